import random
from datetime import UTC, datetime

import pytest

from streamci.block.coded import Coded
from streamci.block.messages import from_iso
from streamci.formats import rfc3339
from tests.events import mapped


def values(text, *times):
    found = mapped([{"t": each, "v": 1} for each in times], target="v", features=[text])
    return found.x.get(text, []), [each.detail for each in found.refusals.values()]


def test_times_are_compared_as_instants():
    later = ["2026-04-01T23:30:00-02:00", "2026-04-02 00:00:00", 1775088000000, "2026-04-02Z"]
    earlier = ["2026-04-02T01:00:00+02:00", 1775087999, "2026-04-01"]
    assert values("t >= '2026-04-02T00:00:00Z'", *later, *earlier) == ([1] * 4 + [0] * 3, [])
    assert values("t == '2026-04-02T02:00:00+02:00'", *later)[0] == [0, 1, 1, 1]


def test_two_fields_are_compared_as_instants():
    event = {"a": "2026-04-02T01:00:00+02:00", "b": "2026-04-01T23:00:00.000Z"}
    assert [mapped([event], target=f"a {op} b").y for op in ("==", ">")] == [[1], [0]]


def test_a_word_is_not_later_than_every_time_but_a_month_still_works():
    assert "different kinds" in values("t >= '2026-04-02'", "never")[1][0]
    assert values("t >= '2026-04'", "2026-04-09T10:00:00Z", "2026-03-31")[0] == [1, 0]


def test_a_time_of_day_has_an_hour_and_no_date():
    assert values("hour(t)", "9:05", "13:30:00.5", "17:00:00+02:00")[0] == [9, 13, 15]
    assert values("t < '10:00'", "9:05", "13:30:00")[0] == [1, 0]
    assert values("day(t)", "13:30:00")[1]


@pytest.mark.parametrize("count", [20544, 46113.5, 9 * 3600 * 10**3, 9 * 3600 * 10**6, "20260401"])
def test_a_count_that_may_be_of_days_or_since_midnight_is_refused_with_its_remedy(count):
    found, (detail,) = values("day(t)", count)
    assert not found and "t * 86400 for days" in detail


def test_those_remedies_work():
    assert values("day(t * 86400)", 20544)[0] == ["2026-04-01"]
    assert values("day((t - 25569) * 86400)", 46113.5)[0] == ["2026-04-01"]
    assert values("hour(+t)", 7200)[0] == [2]


def test_the_compiled_reader_of_times_agrees_with_pythons():
    rng, texts = random.Random(0), []
    for _ in range(20_000):
        moment = datetime.fromtimestamp(rng.uniform(-1e8, 4.2e9), UTC).isoformat(rng.choice("T "))
        text = moment[: rng.choice([19, 20, 23, 26])] + rng.choice(
            ["", "Z", "789Z", "-03:30", "+14:00"]
        )
        at = rng.randrange(2 * len(text))
        texts.append(
            text[:at] + rng.choice("0123469:-+.Zé") + text[at + 1 :] if at < len(text) else text
        )
    coded = Coded.of(texts)
    found = rfc3339.seconds_of(coded.table)[coded.codes]
    read = [
        (text, seconds) for text, seconds in zip(texts, found, strict=True) if seconds == seconds
    ]
    assert len(read) > 8000
    assert [text for text, seconds in read if seconds != from_iso(text)] == []
