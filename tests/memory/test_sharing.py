"""A topic's partitions are shared among the workers, and its rows still come in time order."""

import time

import numpy as np
import pytest

from core import Model
from streamci.errors import StreamciError
from streamci.monitoring.metrics import Metrics
from streamci.sources.topics import merge
from streamci.worker import assignment
from tests.memory.group import NAMES
from tests.memory.log import NOW, Partition

WEEK = 7 * 86_400
MEAN = {"name": "m", "topic": "t", "target": "y"}


@pytest.fixture(autouse=True)
def small_budgets(monkeypatch):
    monkeypatch.setattr(merge, "BLOCK", 512)
    monkeypatch.setattr(assignment, "_AHEAD_ROOM", 600_000)


def fill(group, events, times, partitions):
    for number in range(len(group.log.topics["t"])):
        own = np.flatnonzero(partitions == number)
        for part in np.array_split(own, len(own) // 200 + 1) if len(own) else ():
            group.send("t", number, [events[i] for i in part], times[part])


def held_rows(group):
    partitions = [each for own in group.workers.values() for each in own.holdings.open.values()]
    held = [
        each for own in partitions for chunks in own.inbox.merger._held.values() for each in chunks
    ]
    return sum(len(each.chunk.order) - each.released for each in held)


def test_a_weeks_backlog_gives_the_fit_of_its_rows_in_time_order_with_any_workers(simulate):
    rng, count = np.random.default_rng(0), 20_000
    times = NOW - WEEK + 30.0 * np.arange(count)
    canary = rng.random(count) < 0.2
    wander = np.convolve(rng.normal(size=count + 49), np.ones(50), "valid") / 7
    y = 20 + wander + rng.normal(size=count) + 9 * canary * (times > times[-1] - 3 * 3600)
    events = [{"y": e, "arm": "AB"[b]} for e, b in zip(y.tolist(), canary.tolist(), strict=True)]
    partitions = rng.choice(5, count, p=[0.55, 0.3, 0.1, 0.05, 0])
    arms = MEAN | {"features": ["arm"], "lift": "arm"}
    gated = arms | {"name": "gated", "window": "6h", "gate": {"worse": "higher", "margin": 0.05}}

    async def story(group, workers, kills):
        fill(group, events, times, partitions)
        await group.start([arms, gated], *workers)
        for name in kills:
            await group.wait(0.9)
            await group.stop(name, gently=False)
            await group.start([arms, gated], name)
        await group.settle()
        readers = {
            scan for e in group.workers.values() for s in e.metrics.sources for scan in s._scans
        }
        assert len(readers) == 3
        return group.latest()

    offline = Model()
    offline.update(canary[:, None], y)
    for workers, kills in ("a", ""), ("abc", ""), ("abc", "abca"):
        latest = simulate(lambda group: story(group, workers, kills), t=5)  # noqa: B023
        found = latest["m"]["coefficients"]
        assert [each["estimate"] for each in found] == offline.result().estimate.tolist()
        assert [each["std_error"] for each in found] == offline.result().std_error.tolist()
        assert (latest["gated"]["gate"]["verdict"], latest["gated"]["late"]) == ("fail", 0)


def test_after_an_outage_rows_wait_for_the_last_reader_and_take_bounded_memory(simulate):
    async def story(group):
        for number in range(3):
            group.send("t", number, [{"y": 1}] * 20)
        await group.start([MEAN], "a", "b")
        await group.settle()
        await group.stop()
        await group.wait(3600)
        count = 30_000
        fill(
            group,
            [{"y": 1}] * count,
            time.time() - np.linspace(3000, 0, count),
            np.arange(count) % 3,
        )
        group.log.silent = {("t", 2)}
        await group.start([MEAN], "a", "b")
        await group.wait(20)
        assert group.counts() == {"m": 60} and 5000 < held_rows(group) < 600_000 / 56
        await group.wait(25)  # The others go on without a partition whose leader stays silent.
        assert group.counts() == {"m": 20_060}
        group.log.silent = set()
        await group.settle()
        assert group.counts() == {"m": 30_060}

    simulate(story, t=3)


@pytest.mark.parametrize("clock", [None, -0.001, 1, NOW - 1e8, NOW + 1e9])
def test_an_idle_or_badly_dated_partition_holds_up_no_live_rows(simulate, clock):
    async def story(group):
        group.send("t", 0, [{"y": 1}])
        await group.start([MEAN], "a", "b")
        await group.settle()
        sent = 1
        for pause in [2.2] * 10 + [60, 2.2]:
            await group.wait(pause - 2.2)
            group.send("t", 0, [{"y": 1}] * 50)
            if clock:
                group.send("t", 1, [{"y": 1}] * 50, [clock] * 50)
            sent += 100 if clock else 50
            await group.wait(2.2 if pause < 10 else 3)
            assert group.counts() == {"m": sent}

    simulate(story)


def test_a_quiet_topic_makes_no_checkpoints(simulate):
    async def story(group):
        group.send("t", 1, [{"y": 1}] * 5)
        await group.start([MEAN], "a", "b")
        await group.wait(20)
        before = len(group.log.values(NAMES.changelog))
        await group.wait(60)
        assert len(group.log.values(NAMES.changelog)) == before

    simulate(story)


def test_rows_that_are_held_when_their_model_is_removed_are_applied(simulate):
    async def story(group):
        group.send("t", 0, [{"y": 1}], [NOW - 99])
        group.send("t", 1, [{"y": 1}], [NOW - 99])
        await group.start([MEAN])
        await group.settle()
        await group.stop()
        await group.wait(60)
        group.send("t", 0, [{"y": 1}] * 100)
        group.log.silent = {("t", 1)}
        await group.start([MEAN])
        await group.wait(5)
        assert held_rows(group) == 100
        await group.stop(gently=False)
        await group.start([])
        await group.settle()
        assert (group.latest()["m"]["model"], group.counts()) == ("m", {"m": 102})

    simulate(story, t=2)


def test_one_schema_holds_for_readers_whose_partitions_would_choose_others(simulate):
    async def story(group):
        for number, (arm, count) in enumerate([("A", 400), ("B", 100), ("C", 100), (7, 100)]):
            events = [{"y": i % 3, "arm": arm, "k": arm} for i in range(count)]
            group.send("t", number, events, NOW - 99 + np.arange(count) / count)
        await group.start([MEAN | {"features": ["arm"]}], "a", "b", "c")
        await group.settle()
        update = group.latest()["m"]
        assert (update["n"], update["reference"]) == (600, {"arm": "A"})
        assert len(group.dead_letters()) == 100
        assert "14% of the model's events" in update["warnings"][0]["text"]

    simulate(story)


def test_no_event_is_read_twice_when_the_changelog_is_lost(simulate):
    async def story(group):
        for number in range(4):
            group.send("t", number, [{"y": 1}] * 10)
        await group.start([MEAN])
        await group.settle()
        await group.stop()
        group.log.topics[NAMES.changelog] = [Partition() for _ in range(3)]
        await group.start([MEAN])
        with pytest.raises(StreamciError, match="has lost how far model 'm' has read t"):
            await group.wait(5)
        await group.stop(gently=False)
        group.failures.clear()
        await group.start([MEAN], accept_loss=True)
        await group.wait(5)
        for number in range(4):
            group.send("t", number, [{"y": 1}])
        await group.settle()
        assert group.counts() == {"m": 44}

    simulate(story)


def test_a_backlog_in_tiered_storage_is_read_though_it_takes_longer_than_a_fetch_waits(simulate):
    async def story(group):
        group.log.remote_seconds = 4
        for number in range(4):
            group.send("t", number, [{"y": 1}] * 50)
        await group.start([MEAN])
        await group.settle()
        assert group.counts() == {"m": 200}

    simulate(story)


def test_updates_that_a_backlog_puts_off_come_from_the_next_owner(simulate, monkeypatch):
    async def story(group):
        for number in range(4):
            group.send("t", number, [{"y": 1, "k": k} for k in range(3000)])
        with monkeypatch.context() as patch:
            patch.setattr(Metrics, "is_catching_up", True)
            await group.start([MEAN | {"key": "k"}])
            await group.settle()
            assert len(group.states()) == 3000 > len(group.counts())
            await group.stop(gently=False)
        await group.start([MEAN | {"key": "k"}], "b")
        await group.wait(10)
        assert group.counts() == {f"m/{k}": 4 for k in range(3000)}
        announced = len(group.updates())
        await group.stop()
        await group.start([MEAN | {"key": "k"}], "b")
        await group.wait(10)
        assert len(group.updates()) == announced

    simulate(story)
