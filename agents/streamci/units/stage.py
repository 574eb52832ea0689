"""One partition of the per-user stage, which is exactly once by that partition's checkpoints."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Iterator
from typing import NamedTuple

from core.durations import seconds_in
from streamci import limits
from streamci.checkpoint.checkpointer import Checkpointer
from streamci.checkpoint.ledger import Ledger
from streamci.checkpoint.replica import Replica
from streamci.checkpoint.turn import Turn
from streamci.config import STAGE, Stream
from streamci.errors import Interrupted
from streamci.kafka.fetcher import Fetcher
from streamci.monitoring.progress import Progress
from streamci.notices import notice
from streamci.repartition import messages
from streamci.repartition.merger import Merger
from streamci.repartition.messages import Share, Watermark, Watermarks
from streamci.sources.topics.arrivals import Report
from streamci.tasks import together
from streamci.units.experiment import Experiment
from streamci.units.intake import Intake
from streamci.units.store import Page, Store

_WRITTEN_BYTES = 8 << 20  # A checkpoint takes about as many rows as rewrite so much of the store.
_SWEEPS = 8  # The store is swept so many times in the length of `lateness`.


class _Sweep(NamedTuple):
    pages: Iterator[Page]
    cutoffs: dict[str, float]  # Each metric's events are forgotten if they were stored before it.


class Stage:
    def __init__(
        self,
        intake: Intake,
        replica: Replica,
        ledger: Ledger,
        streams: dict[str, list[Stream]],
        merger: Merger,
        sweep_seconds: float,
    ):
        """`streams` has the assignments and then the metrics of each experiment being read.

        A checkpoint spends about `sweep_seconds` on sweeping, while a sweep is under way.
        """
        self._intake, self._replica, self._ledger = intake, replica, ledger
        self._streams, self._sweep_seconds = streams, sweep_seconds
        self._merger, self._number = merger, intake.place[1]
        self._store, self._experiments = Store(replica, ledger), dict[str, Experiment]()
        self._sweeps: dict[str, _Sweep] = {}
        self._told: dict[Stream, list[str]] | None = None  # It has sent these warnings.
        self._has_more = False  # The last checkpoint had no room for all its rows.
        self._most_rows, self._overflowing = 5000, set[str]()
        for name in self._streams:
            self._experiment(name)

    @property
    def is_pressing(self) -> bool:
        return self._intake.is_full or self._has_more

    def has_news(self) -> bool:
        intake = self._intake
        is_behind = intake.size or intake.position != self._ledger.position or intake.fault
        return bool(is_behind or self._sweeps) or self._warnings() != self._told

    async def write(self, checkpointer: Checkpointer) -> None:
        if not self.has_news():
            return
        if self._intake.fault and not self._intake.size:
            raise Interrupted(self._intake.fault)
        await checkpointer.turn.begin()
        # 1. The users' records are swept, and take the new rows.
        self._sweep()
        await self._join(checkpointer.turn)
        # 2. The keys are sent what has changed in their sums.
        self._told = self._warnings()
        for experiment in self._experiments.values():
            await self._send_changes(experiment, checkpointer)
        # 3. The records go to the store's changelog, and its position to every partition.
        await checkpointer.store_in(self._replica, self._ledger, self._store.pop_written())
        await self._send_watermark(checkpointer)

    async def run(
        self, fetcher: Fetcher, wait_for: Callable[[Stream], Awaitable[None]], report: Report
    ) -> None:
        fetcher.add(self._intake, self._intake.place)
        try:
            sweeps = (self._keep_sweeping(each, wait_for) for each in self._streams.values())
            await together(self._keep_reporting(report), *sweeps)
        finally:
            fetcher.remove(self._intake)

    def progress(self) -> Iterator[tuple[tuple[str, str], Progress]]:
        yield (self._intake.place[0], str(self._number)), self._intake.progress

    def warnings(self) -> list[tuple[str, str, str]]:
        return [(name, "overflow", "") for name in self._overflowing]

    def _experiment(self, name: str) -> Experiment:
        if name not in self._experiments:
            self._experiments[name] = Experiment(name, self._number, self._store)
            for metric in self._streams.get(name, [])[1:]:
                self._experiments[name].accounts.number_of(metric)
        return self._experiments[name]

    async def _join(self, turn: Turn) -> None:
        drops, batch = self._intake.drain(self._most_rows)
        self._ledger.position, size = self._intake.position, self._store.size
        self._has_more = bool(self._intake.size)
        for drop in drops:
            experiment = self._experiment(name := drop.key.partition("/")[0])
            accounts = experiment.accounts
            accounts.drop(drop, self._streams.get(name, [])[1:] or accounts.metrics)
            if not (name in self._streams or accounts.has_users):  # Nothing can need its events.
                everything = {each.name: math.inf for each in accounts.metrics}
                self._sweeps[name] = _Sweep(experiment.pages(), everything)
        for name in batch.experiments:
            for _ in self._experiment(name).join(batch, time.time()):
                await turn.pause()
        if batch.rows > 1000:
            each_row = max(50, (self._store.size - size) // batch.rows)
            self._most_rows = min(2 * self._most_rows, max(1000, _WRITTEN_BYTES // each_row))

    def _sweep(self) -> None:
        end = time.monotonic() + self._sweep_seconds
        for name, sweep in list(self._sweeps.items()):
            while time.monotonic() < end and self._store.size < _WRITTEN_BYTES:
                if not (page := next(sweep.pages, None)):
                    del self._sweeps[name]
                    break
                self._experiments[name].sweep(page, sweep.cutoffs)

    def _warnings(self) -> dict[Stream, list[str]]:
        found, refusals_of = {}, self._merger.refusals_of
        for name, (_, *metrics) in self._streams.items():
            shared = refusals_of(name, "the assignments")
            for each in metrics:
                own = refusals_of(each.name, "the metric's events")
                found[each] = list(filter(None, [shared, own]))
        return found

    async def _send_changes(self, experiment: Experiment, checkpointer: Checkpointer) -> None:
        name, warnings = experiment.name, self._told or {}
        own = {metric: texts for metric, texts in warnings.items() if metric.experiment == name}
        for key, changes in experiment.accounts.settle(own, time.time()):
            await checkpointer.send_observation(key.encode(), changes.to_message())
        experiment.accounts.save()
        if experiment.outcomes[name, "overflow"]:
            self._overflowing.add(name)
            notice(("overflow", name), f"Experiment {name!r}: {limits.OVERFLOW}")
        checkpointer.tally.joined.update(experiment.outcomes)
        experiment.outcomes.clear()

    async def _send_watermark(self, checkpointer: Checkpointer) -> None:
        """Tell every partition how far this one has read, which gates and expiry wait for."""
        count, position = self._ledger.partitions, self._ledger.position
        mark = Watermark(Share(self._number, count), count, [position], 0, 0, {STAGE: (0, {})})
        message = messages.write_watermarks(Watermarks(-1 - self._number, [mark]))
        for partition in range(count):
            await checkpointer.send_observation(messages.KEY, message, partition)
        checkpointer.tally.afterwards.append(lambda: self._intake.progress.commit(position))

    async def _keep_reporting(self, report: Report) -> None:
        reported = None
        while True:
            position = self._intake.progress.position
            if position != reported and await report({self._intake.place: position}):
                reported = position
            await asyncio.sleep(1)

    async def _keep_sweeping(
        self, streams: list[Stream], wait_for: Callable[[Stream], Awaitable[None]]
    ) -> None:
        """Start each sweep once all input so far has been joined, so a backlog is never late."""
        name, lateness = streams[0].name, seconds_in(streams[0].lateness) or 0
        experiment, accounts = self._experiments[name], self._experiments[name].accounts
        while True:
            await asyncio.sleep(1)
            if (now := time.time()) < accounts.table.swept + lateness / _SWEEPS:
                continue
            rounds_ended = accounts.rounds_ended
            await wait_for(streams[0])
            # A metric that has left the config may come back, and go on from where it was.
            metrics = streams[1:] if accounts.has_users else accounts.metrics
            cutoffs = {each.name: now - lateness - (each.mapping.before or 0) for each in metrics}
            self._sweeps[name] = _Sweep(experiment.pages(), cutoffs)
            while name in self._sweeps:
                await asyncio.sleep(1)
            # If a round ended meanwhile, the sweep may have missed its users, and is due again.
            if rounds_ended == accounts.rounds_ended:
                accounts.table.swept = now
