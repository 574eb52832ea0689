import random
import re
import time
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


@pytest.mark.parametrize("count", [20544, 46113.5, 9 * 3600 * 10**3, 9 * 3600 * 10**6, "20269401"])
def test_a_count_that_may_be_of_days_or_since_midnight_is_refused_with_its_remedy(count):
    found, (detail,) = values("day(t)", count)
    assert not found and "t * 86400 for days" in detail


def test_those_remedies_work():
    assert values("day(t * 86400)", 20544)[0] == ["2026-04-01"]
    assert values("day((t - 25569) * 86400)", 46113.5)[0] == ["2026-04-01"]
    assert values("hour(+t)", 7200)[0] == [2]


@pytest.fixture
def clock(monkeypatch):
    return lambda now: monkeypatch.setattr(time, "time", lambda: now)


@pytest.mark.parametrize("kind", [int, str])
@pytest.mark.parametrize("digits", [8, 10, 12, 14, 17])
def test_a_date_in_bare_digits_is_refused_with_remedies_that_work(clock, digits, kind):
    clock(1.8e9)
    stamp = kind("20260131125959999"[:digits])
    found, (detail,) = values("hour(t)", stamp)
    assert not found and f"looks like {'yyyymmddhhmmssfff'[:digits]};" in detail
    day, *hour = re.findall(r"(?:write|day,) (\S.*?) for its", detail)
    assert values(day, stamp)[0] == ["20260131"]
    assert [values(each, stamp)[0] for each in hour] == [[12]] * (digits > 8)
    assert "different kinds" in values("t >= '2026-01-01'", stamp)[1][0]


@pytest.mark.parametrize("unit", [1, 10**3, 10**6, 10**9])
@pytest.mark.parametrize("now", [1_801_011_200, 2_026_013_112])
def test_a_count_of_today_is_read_even_if_it_spells_a_date(clock, now, unit):
    clock(now)
    assert values("seconds(t)", now * unit) == ([pytest.approx(now, abs=1e-3)], [])


def test_a_count_that_spells_a_date_can_be_declared_a_count():
    assert values("day(+t)", 202601311200)[0] == ["1976-06-02"]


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
