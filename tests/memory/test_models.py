"""What a worker does, and says, when a model's settings or keys are not as they should be."""

import gc
import time
from collections import Counter

import orjson
import pytest

from streamci import limits
from streamci.kafka import compression
from streamci.repartition.messages import KEY
from streamci.sources.topics import merge
from streamci.sources.topics.output import Output
from streamci.worker import assignment
from tests.memory.group import NAMES
from tests.memory.history import iso

MEAN = {"name": "m", "topic": "t", "target": "y"}
KEYED = MEAN | {"key": "k"}


def test_a_start_in_the_future_is_waited_for(simulate):
    async def story(group):
        await group.start([MEAN | {"start": iso(time.time() + 30)}])
        group.send("t", 0, [{"y": 1}] * 5)
        await group.wait(30.1)
        group.send("t", 0, [{"y": 2}] * 7)
        await group.wait(5)
        group.send("t", 1, [{"y": 2}] * 3, [1] * 3)
        await group.settle()
        assert group.counts() == {"m": 10}

    simulate(story)


def test_many_models_ask_where_to_start_as_often_as_one_does(simulate):
    async def story(group, count):
        await group.start([MEAN | {"name": f"m{i}", "start": "latest"} for i in range(count)])
        await group.wait(0.5)
        assert group.workers["a"].holdings.is_ready
        return Counter(type(each).__name__ for each in group.log.requests)["OffsetRequest"]

    assert simulate(lambda e: story(e, 50), t=200) == simulate(lambda e: story(e, 1), t=2)


def test_a_model_waits_while_workers_disagree_on_its_loss_but_not_on_its_level(simulate, caplog):
    async def story(group):
        observed = {"keys": "o-*"}
        await group.start([KEYED, observed], "a")
        await group.start([KEYED | {"loss": "poisson"}, observed | {"loss": "poisson"}], "b")
        group.send("t", 0, [{"y": 1, "k": k} for k in range(9)])
        await group.wait(9)
        for worker in group.workers.values():
            assert worker.metric("mapping_doubts", doubt="unshared") == [1, 1]
        assert not group.updates() and "has other settings for it" in caplog.text
        await group.stop("b")
        await group.start([KEYED | {"level": 0.9}, observed], "b")
        await group.settle()
        assert [each["loss"] for each in group.latest().values()] == ["linear"] * 9

    simulate(story)


def test_new_reporting_settings_reach_quiet_keys_once(simulate):
    async def story(group):
        other = {"keys": "o-*"}
        group.send("t", 0, [{"y": i % 7, "k": i % 3} for i in range(300)])
        group.observe("o-1", {"y": [1, 2]})
        for level, repeats in (0.95, None), (0.95, 0), (0.8, 3), (0.8, 0):
            before = len(group.updates())
            await group.start([KEYED | {"level": level}, other])
            await group.wait(9)
            await group.stop()
            assert repeats in (None, len(group.updates()) - before)
            assert [group.latest()[f"m/{k}"]["level"] for k in range(3)] == [level] * 3

    simulate(story)


def test_a_key_for_each_event_is_warned_of_and_can_be_limited(simulate, caplog):
    async def story(group):
        group.send("t", 0, [{"y": 1, "k": i} for i in range(2500)])
        await group.start([KEYED, KEYED | {"name": "few", "max_keys": 2490}])
        await group.settle()
        assert sorted(group.workers["a"].metric("mapping_doubts", doubt="keys")) == [1, 1]
        assert "new keys" in caplog.text
        assert sum(key.startswith("few") for key in group.latest()) == 2490
        letters = group.dead_letters()
        assert [(e["cause"], "mapped" in e) for e in letters] == [("too_many_keys", False)] * 10

        kept = next(key for key in group.latest() if key.startswith("few"))
        group.observe(kept, {"command": "delete"})
        await group.settle()
        group.send("t", 0, [{"y": 1, "k": "new"}] * 9000)
        await group.settle()
        assert group.counts()["few/new"] == 9000
        assert not group.workers["a"].metric("mapping_doubts", doubt="keys")

    simulate(story)


def test_a_change_of_references_is_no_dead_letter_for_a_key_that_had_no_room(simulate):
    async def story(group):
        await group.start([KEYED | {"features": ["c"], "max_keys": 1}])
        for k, level, count in (0, "x", 1), (1, "x", 1), (0, "y", 25):
            group.send("t", 0, [{"y": 1, "k": k, "c": level}] * count)
            await group.wait(5)
        return group.latest(), group.dead_letters()

    updates, letters = simulate(story)
    assert [each["reference"] for each in updates.values()] == [{"c": "y"}]
    assert [each["cause"] for each in letters] == ["too_many_keys"]


def test_an_event_that_where_cannot_judge_does_not_hide_that_none_meets_it(simulate, caplog):
    async def story(group):
        group.send("t", 0, [{"y": 1, "kind": "view"}] * 50 + [{"y": 1, "kind": {"a": [1]}}])
        await group.start([MEAN | {"where": "kind == 'buy'"}])
        await group.wait(5)
        assert "meets where" in caplog.text and len(group.dead_letters()) == 1

    simulate(story)


def test_rows_of_release_1_1_start_no_default_model_when_theirs_is_gone(simulate):
    async def story(group):
        group.log.append(NAMES.keys, 0, b"model m", b"{}")
        group.observe("m/1", {"y": [1], "events": {"partition": [0], "offset": [0]}})
        await group.start([])
        await group.settle()
        assert not group.updates() and "config lacks" in group.dead_letters()[0]["detail"]

    simulate(story)


@pytest.mark.parametrize(
    "value", [None, b"SCR3\0\0\0\0", b'{"reader":0,"marks":[{}]}', b"[" * 9999]
)
def test_a_message_that_only_poses_as_a_readers_is_a_dead_letter(simulate, value):
    async def story(group):
        group.log.append(NAMES.observations, 0, KEY, value)
        await group.start([])
        await group.settle()
        assert [each["cause"] for each in group.dead_letters()] == ["bad_key"]

    simulate(story)


@pytest.mark.parametrize("codec", [1, 2, 3, 4])
@pytest.mark.parametrize("topic", ["t", NAMES.observations])
def test_each_event_of_a_batch_past_the_limit_is_refused_and_counted(
    simulate, monkeypatch, codec, topic
):
    monkeypatch.setattr(limits, "BATCH_BYTES", 100_000)
    compression._buffer.cache_clear()

    async def story(group):
        for count in 5, 30, 6:
            records = [(b"m", orjson.dumps({"y": 1, "pad": "x" * 9000}), 0)] * count
            group.log.topics[topic][0].append(records, codec)
        await group.start([MEAN] if topic == "t" else [])
        await group.settle()
        letters = group.dead_letters()
        assert [each["source"]["offset"] for each in letters] == list(range(5, 35))
        assert {(each["cause"], each["truncated"]) for each in letters} == {("too_large", True)}
        assert "batch.size" in letters[0]["detail"] and group.counts() == {"m": 11}

    try:
        simulate(story)
    finally:
        compression._buffer.cache_clear()


@pytest.mark.parametrize("codec", [0, 4])
def test_the_queues_hold_a_bounded_number_of_decompressed_bytes(simulate, monkeypatch, codec):
    monkeypatch.setattr(merge, "_BYTE_BUDGET", budget := 400_000)
    merges, peak, grow = {}, [0], merge.Queue._grow

    def measure(queue, size):
        grow(queue, size)
        merges[id(queue._merge)] = queue._merge
        peak[0] = max(peak[0], sum(each.size for each in merges.values()))

    monkeypatch.setattr(merge.Queue, "_grow", measure)

    async def story(group):
        for number in list(range(40)) * 2:  # Each batch is half of the whole budget.
            group.send("t", number, [{"y": 1, "pad": "x" * 2000}] * 100, codec=codec)
        await group.start([MEAN])
        await group.settle()
        assert group.counts() == {"m": 8000} and budget / 2 < peak[0] < 3 * budget

    simulate(story, t=40)


def test_refusals_of_every_kind_leave_no_garbage_that_needs_the_collector(simulate):
    model = KEYED | {"features": ["c"], "cluster": "u", "where": "w > 0", "max_keys": 2}

    async def rounds(group, count):
        for _ in range(count):
            good = {"y": 1, "k": 0, "c": "c0", "u": 1, "w": 1}
            changes = {"y": None}, {"y": "?"}, {"y": 1e99}, {"c": "new"}, {"w": "?"}, {"u": [1]}
            changes += {"k": "x" * 2000}, {"k": "third"}, {"c": "x" * 300}, {"w": 0}, {}
            group.send("t", 1, [*(good | each for each in changes), b"{", b"\xff", None, b"[1]"])
            for message in b"{", {"y": None}, {"y": 1, "x": {"a": "?"}}, {"y": [1, "?", 1e99]}:
                group.observe("other", message)
            group.observe("", {"y": 1})
            await group.wait(1)

    async def story(group):
        events = [{"y": 1, "k": k, "c": f"c{c}", "u": c, "w": 1} for k in (0, 1) for c in range(51)]
        group.send("t", 0, events)
        await group.start([model])
        await rounds(group, 8)
        gc.collect()
        gc.disable()
        try:
            await rounds(group, 10)
            gc.set_debug(gc.DEBUG_SAVEALL)
            gc.collect()
            garbage = Counter(type(each).__name__ for each in gc.garbage)
        finally:
            gc.set_debug(0)
            gc.garbage.clear()
            gc.enable()
        assert len({each["cause"] for each in group.dead_letters()}) >= 8
        assert not garbage, dict(garbage)

    simulate(story)


@pytest.mark.parametrize(
    ("models", "event", "rows"),
    [
        ([MEAN | {"name": f"m{i}"} for i in range(12)], {"y": 1}, 1),
        ([MEAN | {"each": "y"}], {"y": [1] * 100}, 100),
        ([MEAN], [{"y": 1}] * 30, 30),
    ],
    ids=["many models", "each", "lists"],
)
def test_a_blocks_rows_are_bounded_however_many_an_event_makes(
    simulate, monkeypatch, models, event, rows
):
    monkeypatch.setattr(assignment, "_OUTPUT_ROOM", 3 * (budget := 60_000))
    sizes, write = [], Output.write
    monkeypatch.setattr(Output, "write", lambda *them: sizes.append(them[0].size) or write(*them))

    async def story(group):
        for number in range(4):
            group.send("t", number, [{"y": [1] if rows == 100 else 1}] * 200 + [event] * 400)
        await group.start(models)
        await group.settle()
        assert group.counts() == {each["name"]: 800 + 1600 * rows for each in models}
        assert group.log.events[models[0]["name"], "used"] == 800 + 1600 * rows
        assert budget / 2 < max(sizes) < 4 * budget

    simulate(story)
