"""A seeded history of changes to the models, the workers and the keys, while events keep coming."""

import asyncio
import random
import time
from collections import Counter, defaultdict
from datetime import UTC, datetime

import numpy as np
import orjson
import pytest

from streamci.config import Config
from streamci.keys import storage
from tests.memory.group import NAMES
from tests.memory.log import NOW
from tests.observations import mapped_rows, replay

BUSY = 4  # So many shops have an event twice a second.
START = NOW - 60


def iso(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat()


def _fitted(state):
    """Its bytes, but for the level, which is that of the last worker that reported it."""
    if state.estimator:
        state.estimator.report_with(level=0.95)
    return storage.encode(state)


MODELS = {
    "clicks": {"loss": "logistic", "cluster": "user", "features": ["arm"], "key": "shop"},
    "timed": {"start": iso(START), "key": "shop"},
    "brief": {"expire_after": "6s", "key": "shop"},
    "sales": {"where": "kind == 'buy'", "features": ["size"]},
}


class History:
    def __init__(self, group, seed):
        self.group, self.rng = group, random.Random(seed)
        self.models = {e: {"name": e, "topic": "t", "target": "y"} | MODELS[e] for e in MODELS}
        self.present = set(self.rng.sample(sorted(MODELS), 3))  # A worker that starts gets these.
        self.firsts = []  # Each partition has `timed` start at this offset.
        self.shops, self.commanded = BUSY, set()
        for partition in range(len(group.log.topics["t"])):
            self._begin(partition)

    async def run(self, steps):
        group, trickle = self.group, asyncio.create_task(self._trickle())
        await group.start(self._tables(), "a", "b")
        kinds = [self.restart, self.toggle, self.change, self.join_or_leave, self.command]
        kinds += [self.toggle, self.roll, self.burst, self.outage, self.new_shop, self.grow]
        for _ in range(steps):
            await self.rng.choice(kinds)()
            await group.wait(self.rng.choice([0.05, 0.3, 1, 2, 2, 9]) * (0.5 + self.rng.random()))
        self.present = set(MODELS)
        await self.roll()
        await group.wait(20)
        trickle.cancel()
        self.expired = {e["key"] for e in group.updates() if e["status"] == "deleted"}
        await group.settle()
        await group.stop()
        self.check()

    def _tables(self):
        return [dict(self.models[name]) for name in sorted(self.present)]

    def _begin(self, partition):
        self.firsts.append(5)
        self.group.send("t", partition, [self._event() for _ in range(5)], [START - 9] * 5)
        self.group.send("t", partition, [self._event()])

    def _event(self, shop=None):
        rng = self.rng
        return {
            "y": "?" if shop is None and rng.random() < 0.05 else rng.randrange(2),
            "shop": rng.randrange(BUSY) if shop is None else shop,
            "kind": rng.choice(["buy", "view"]),
            "arm": rng.choice("AB"),
            "size": rng.random(),
            "user": rng.randrange(50),
        }

    def _send(self, events):
        """Some have a clock that is years slow or fast, or no timestamp."""
        times = [
            self.rng.choice([time.time()] * 5 + [NOW - 1e8, NOW + 1e8, -0.001]) for _ in events
        ]
        self.group.send("t", self.rng.randrange(len(self.firsts)), events, times)

    async def _trickle(self):
        while True:
            for shop in range(BUSY):
                self._send([self._event(shop)])
            await asyncio.sleep(0.5)

    async def restart(self, name=None):
        name = name or self.rng.choice(sorted(self.group.workers))
        await self.group.stop(name, gently=self.rng.random() < 0.5)
        await self.group.start(self._tables(), name)

    async def toggle(self):
        """One worker gains or loses a model, so that the workers' configs differ."""
        self.present ^= {self.rng.choice(sorted(MODELS))}
        await self.restart()

    async def change(self):
        self.models["sales"] |= {"loss": self.rng.choice(["linear", "poisson"])}
        self.models["clicks"] |= {"level": self.rng.choice([0.9, 0.95, 0.99])}
        if any(key.startswith("timed") for key in self.group.latest()):
            self.models["timed"] |= {"start": iso(time.time() + self.rng.choice([-1, 3600]))}
        await self.restart()

    async def roll(self):
        for name in sorted(self.group.workers):
            await self.restart(name)

    async def join_or_leave(self):
        if (name := self.rng.choice("abc")) not in self.group.workers:
            await self.group.start(self._tables(), name)
        elif len(self.group.workers) > 1:
            await self.group.stop(name, gently=self.rng.random() < 0.5)

    async def outage(self):
        await self.group.stop(gently=self.rng.random() < 0.5)
        await self.burst()
        await self.group.wait(15)
        await self.group.start(self._tables(), "a", "b")

    async def command(self):
        if keys := sorted(self.group.latest()):
            self.commanded.add(key := self.rng.choice(keys))
            self.group.observe(key, {"command": self.rng.choice(["reset", "delete"])})

    async def burst(self):
        for _ in range(8):
            self._send([self._event() for _ in range(self.rng.randrange(1, 80))])

    async def new_shop(self):
        self.shops += 1
        self._send([self._event(self.shops) for _ in range(5)])

    async def grow(self):
        """The topic gains a partition, all of whose events are after any start."""
        if len(self.firsts) < 6:
            self.group.log.topics["t"].append(type(self.group.log.topics["t"][0])())
            self.firsts.append(0)
            self.group.send("t", len(self.firsts) - 1, [self._event()])

    def check(self):
        group, rows = self.group, defaultdict(list)
        for message in group.log.values(NAMES.observations):
            for key, row in mapped_rows(*message):
                rows[key].append((row["partition"], row["offset"]))
        events = {
            (number, offset): orjson.loads(value)
            for number, partition in enumerate(group.log.topics["t"])
            for offset, _, value, _ in partition.records
        }
        expected = {}
        for name in MODELS:
            expected |= self._check_outcomes(name, events, rows)
        self._check_keys(expected, events)

    def _check_outcomes(self, name, events, rows):
        """Each event is one row, one dead letter or filtered, and is counted once as that."""
        outcomes, wanted = defaultdict(list), defaultdict(list)
        for place, event in events.items():
            if name == "timed" and place[1] < self.firsts[place[0]]:
                continue
            is_filtered = name == "sales" and event["kind"] != "buy"
            outcome = "filtered" if is_filtered else "refused" if event["y"] == "?" else "used"
            outcomes[outcome].append(place)
            if outcome == "used":
                wanted[name if name == "sales" else f"{name}/{event['shop']}"].append(place)
        found = {key: sorted(own) for key, own in rows.items() if key.startswith(name)}
        assert found == wanted, f"the rows of {name} are not its events"
        letters = [e["source"] for e in self.group.dead_letters() if name in e["models"]]
        assert sorted((e["partition"], e["offset"]) for e in letters) == outcomes["refused"]
        counted = {at[1]: count for at, count in self.group.log.events.items() if at[0] == name}
        assert +Counter(counted) == +Counter({e: len(own) for e, own in outcomes.items()})
        return wanted

    def _check_keys(self, expected, events):
        group, latest = self.group, self.group.latest()
        for update in group.updates():
            name = update["key"].partition("/")[0]
            if update["n"]:
                assert update["model"] == name, f"{update['key']} is under another model"
                assert (update["loss"] == "logistic") == (name == "clicks")
                assert (update["covariance"] == "cluster") == (name == "clicks")
        # With no config at all, the messages alone give the same bits.
        messages = {n: [r[:3] for r in e.records] for n, e in enumerate(group.log.topics[NAMES[0]])}
        states, refused, _ = replay(Config(), messages)
        replayed = {key: _fitted(each) for key, each in states.items() if each.exists}
        stored = {
            key.decode(): _fitted(storage.decode(key.decode(), Config().fallback, state))
            for key, state in group.states().items()
        }
        wrong = {key for key, _ in replayed.items() ^ stored.items()}
        assert not (wrong or refused), f"{wrong} differ from a replay, which refuses {refused}"
        busy = {f"brief/{shop}" for shop in range(BUSY)}
        assert self.expired & busy <= self.commanded, "a busy key has expired"
        assert {key for key in expected if key.startswith("brief")} - busy <= self.expired
        for key in expected.keys() - self.commanded - {e for e in latest if e.startswith("brief")}:
            update, own = latest[key], [events[place] for place in expected[key]]
            assert update["n"] == len(own)
            assert update["level"] == self.models[update["model"]].get("level", 0.95)
            if key.startswith("timed") and update["status"] == "ok":
                mean = np.mean([each["y"] for each in own])
                assert update["coefficients"][0]["estimate"] == pytest.approx(mean)
