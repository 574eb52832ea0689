"""From the messages on the interval topic to what each view is told."""

import itertools
import math

import msgspec
import orjson
import pytest

from streamci.view import updates
from streamci.view.queries import Compare, Key, Keys
from streamci.view.store import MOST_POINTS, Arrival, Store
from tests.browser import ODD_KEYS, entry, update


class Topic:
    def __init__(self):
        self._store, self._clock = Store(), itertools.count()

    def send(self, *sent, partition=0):
        bodies = map(orjson.dumps, sent)
        self._store.add(Arrival(updates.read(x), x, partition, next(self._clock)) for x in bodies)

    def ask(self, query):
        with self._store.open() as disk:
            return orjson.loads(msgspec.json.encode(query.answer(disk)))

    def keys(self, **query):
        return [row["key"] for row in self.ask(Keys(**query))["rows"]]

    def history(self, key):
        return [point[0] for point in self.ask(Key(key=key))["rows"][0]["history"]]


@pytest.fixture
def topic():
    return Topic()


@pytest.mark.parametrize(
    "value",
    [
        *(b"", b"\xff", b"[]", b"{}", b'{"other": ' + b"[" * 100_000),
        orjson.dumps(update("k")).replace(b'"k"', b'"\\ud800"'),
        orjson.dumps(update("k")).replace(b'"k"', b'"\xff"'),
        orjson.dumps(update("k", schema=2)),
        orjson.dumps(update("k", 1 << 63)),
        orjson.dumps(update(None)),
        orjson.dumps(update("k", 5, entry("a", half=-1))),
        orjson.dumps(update("k", 5, entry("a") | {"lower": None})),
        orjson.dumps(update("k", 5, entry("a") | {"upper": "2"})),
    ],
    ids=itertools.count(),
)
def test_a_message_that_no_worker_wrote_is_not_read(value):
    assert updates.read(value) is None


def test_a_status_other_than_ok_leaves_no_number_to_act_on(topic):
    topic.send(update("a", 5, entry("x"), entry("y", status="too_few_rows")))
    topic.send(update("b", 5, entry("x"), status="from_a_later_release", new_field=1))
    shown = [row["interval"] for key in "ab" for row in topic.ask(Key(key=key))["rows"]]
    assert shown == [
        entry("x"),
        {"name": "y", "status": "too_few_rows"},
        {"name": "x", "status": "from_a_later_release"},
    ]


def test_the_list_is_searched_filtered_sorted_and_paged(topic):
    topic.send(*(update(f"Shop-{i}", 1000 - i % 120) for i in range(120, 0, -1)))
    topic.send(update("a_b%", 5, model="clicks", status="warming_up"))
    assert topic.keys()[:4] == ["a_b%", "Shop-1", "Shop-2", "Shop-3"]
    assert topic.keys(find="11 shop")[:3] == ["Shop-11", "Shop-110", "Shop-111"]
    for query in ({"find": "%"}, {"find": "CLICK"}, {"model": "clicks"}, {"status": "warming_up"}):
        assert topic.keys(**query) == ["a_b%"]
    assert topic.keys(find="' OR 1 --") == []
    assert topic.keys(sort="rows")[:2] == ["Shop-120", "Shop-1"]
    assert topic.keys(sort="updated")[:2] == ["a_b%", "Shop-1"]
    assert topic.keys(page=3) == topic.keys(page=99) == [f"Shop-{i}" for i in range(100, 121)]
    assert topic.keys(find=" ".join(map(chr, range(0x4E00, 0x4E00 + 1000)))) == []


def test_any_text_is_a_key_of_its_own(topic):
    keys = [*ODD_KEYS, "", "7", "07", "a", "A", "a\0b", "a\0c"]
    topic.send(*(update(key, n) for n, key in enumerate(keys)))
    assert sorted(topic.keys()) == sorted(keys)
    assert [topic.ask(Key(key=key))["update"]["n"] for key in keys] == list(range(len(keys)))


@pytest.mark.parametrize("first", [1, 10**9])
def test_a_long_history_is_thinned_evenly(topic, first):
    topic.send(*(update("k", first + 10 * i) for i in range(3000)))
    counts = topic.history("k")
    assert counts[0] == first and MOST_POINTS // 3 <= len(counts) <= MOST_POINTS
    steps = [math.log(b / a) for a, b in itertools.pairwise([*counts[1:], first + 29_990])]
    assert max(steps) < math.log((first + 29_990) / first) / 8


@pytest.mark.parametrize(
    "change",
    [
        update("k", 0, status="warming_up"),
        update("k", 0, status="deleted"),
        update("k", 35, level=0.9),
        update("k", 35, reference={"arm": "B"}),
        update("k", 35, reference={"arm": "A"}, run=7),
    ],
    ids=["reset", "deleted", "another level", "another reference", "reset and refilled"],
)
def test_a_history_is_of_one_fit(topic, change):
    topic.send(*(update("k", n, reference={"arm": "A"}) for n in (10, 20, 20, 30)))
    assert topic.history("k") == [10, 20]
    topic.send(change, *(update("k", n, reference={"arm": "A"}) for n in (40, 50)))
    assert topic.history("k") == [40]


def test_an_older_update_from_another_partition_neither_wins_nor_revives(topic):
    topic.send(update("k", 20), update("gone", 0, offset=9, status="deleted"), partition=5)
    topic.send(update("k", 10), update("gone", 8), partition=1)
    assert [(row["key"], row["n"]) for row in topic.ask(Keys())["rows"]] == [("k", 20)]
    topic.send(update("k", 30, offset=3), partition=5)  # as from a new input topic
    assert topic.ask(Key(key="k"))["update"]["n"] == 30


def test_a_key_on_two_partitions_is_withheld_until_one_is_deleted(topic):
    topic.send(update("k", 10), update("k", 20), update("k", 5, partition=1))
    assert topic.keys(status="split") == ["k"] and topic.history("k") == []
    compared = topic.ask(Compare(model="default", kind="coefficients", name="a"))
    for answer in (compared, topic.ask(Key(key="k"))):
        assert answer["rows"][0]["interval"] == {"name": "a", "status": "split"}
    topic.send(update("k", 0, partition=1, offset=6, status="deleted"))
    assert topic.keys(status="ok") == ["k"] and topic.history("k") == [10]


def test_a_comparison_keeps_to_one_model_and_kind_and_counts_the_reference_levels(topic):
    def send(key, lift, against="A", **fields):
        topic.send(
            update(key, 9, entry("v[B]", 99), lift=[lift], reference={"v": against}, **fields)
        )

    send("a", entry("v[B]", status="no_baseline"))
    send("b", entry("v[B]", -2))
    send("c", entry("v[B]", 3))
    send("d", entry("v[B]", 0.1))
    send("e", entry("v[C]"))
    send("f", entry("v[B]"), model="other")
    for sort, keys in {"key": "abcde", "highest": "cdbae", "lowest": "bdcae"}.items():
        answer = topic.ask(query := Compare(model="default", kind="lift", name="v[B]", sort=sort))
        assert [row["update"]["key"] for row in answer["rows"]] == list(keys)
    assert answer["sides"] == {"above": 1, "below": 1, "across": 1, "withheld": 2}
    assert answer["doubts"] == []
    send("g", entry("v[B]"), against="C")
    assert topic.ask(query)["doubts"] == ["references"]
