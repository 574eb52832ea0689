"""The pace of one partition that this worker owns: when its rows are applied, and committed."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass

from streamci.checkpoint.checkpointer import Checkpointer, Participant
from streamci.errors import Interrupted
from streamci.monitoring import heartbeat
from streamci.monitoring.metrics import Metrics
from streamci.monitoring.progress import Progress
from streamci.repartition.merger import first_needed
from streamci.sources.topics.source import Sources
from streamci.units.stage import Stage
from streamci.worker.applier import Applier
from streamci.worker.inbox import Inbox
from streamci.worker.models import Models

INTERVAL = 1.0  # So many seconds pass from one checkpoint to the next.
# Under a backlog they are further apart, so that reporting and storing keys takes only this share
# of a worker's time. Their updates tell of old rows then, and more often would delay the new ones.
_KEYS_SHARE, _LONGEST_INTERVAL = 0.04, 5.0
_BUSY = 0.3  # A checkpoint takes so many seconds, with its wait for others, in a busy worker.


@dataclass(eq=False)
class Partition:
    inbox: Inbox
    models: Models
    applier: Applier
    sources: Sources
    stage: Stage | None
    others: list[Participant]
    checkpointer: Checkpointer
    progress: Progress
    metrics: Metrics

    async def run(self, report: Callable[[int, str], Awaitable[bool]]) -> None:
        """Checkpoint every second, and once more when asked to close. Report its progress."""
        inbox, applier, progress = self.inbox, self.applier, self.progress
        reported, beaten, self._survey = None, -math.inf, self.models.survey()
        self._last, self._interval = -math.inf, INTERVAL
        while True:
            closing, started, position = inbox.is_closing, time.monotonic(), progress.position
            is_done = await self._step(started if closing or inbox.fault else self._due)
            self.checkpointer.turn.end()
            if is_done:
                self._last = started
                self._interval = interval(progress, time.monotonic() - started, position)
                at = first_needed(*applier.place)
                is_due = reported != at or started > beaten + heartbeat.SECONDS
                if is_due and await report(at, heartbeat.write(self._read_at)):
                    reported, beaten = at, started
                applier.to_announce.update(next(self._survey, []))  # even with no time to spare
                applier.to_announce.update(self.models.gatekeeper.outdated())
            progress.doing = "waiting for its leader to answer a fetch"
            if closing:
                return
            if inbox.fault and inbox.position == progress.position:
                raise Interrupted(inbox.fault)
            await self._wait_until_due()

    def close(self) -> None:
        self.inbox.is_closing = True
        self.inbox.stirred.set()

    def announce(self, key: bytes) -> None:
        """Emit the key's update again, though it has no new rows."""
        self.applier.to_announce.add(key)

    @property
    def feeders(self) -> list[Sources | Stage]:
        """They write rows for others, and may call for a checkpoint before one is due."""
        return [*filter(None, [self.stage]), self.sources]

    @property
    def _read_at(self) -> float:
        """All the input that it had by this time is in its updates, or on its way to others'."""
        if self.checkpointer.ledger.owes_updates or any(
            e in self.models.config.on_topics for e in self.metrics.unshared
        ):
            return -math.inf
        read = (each for feeder in self.feeders for _, each in feeder.progress() if each.ends)
        return min(each.read_at for each in (self.progress, *read))

    @property
    def _due(self) -> float:
        """The time of the next checkpoint."""
        seconds = self._interval
        if self.metrics.is_catching_up:
            all_keys = self.applier.write_seconds * len(self.metrics.progress)
            seconds = min(max(seconds, all_keys / _KEYS_SHARE), _LONGEST_INTERVAL)
        return self._last + seconds

    async def _step(self, due: float) -> bool:
        """Do what is called for now, and say if that was all that a due checkpoint does."""
        applier, sources, started = self.applier, self.sources, time.monotonic()
        if self.inbox.position != applier.place.position and (
            self.inbox.is_ready or started >= due
        ):
            self.progress.doing = "applying its records"
            await applier.apply()
        self.progress.doing = "committing a checkpoint"
        if not (applier.spilled or time.monotonic() >= due):
            if not (
                pressing := [each for each in self.feeders if each.is_pressing and each.has_news()]
            ):
                return False
            # Readers wait for each other's checkpoints, which need not cost every key an update.
            if not (self.checkpointer.is_open or self.models.has_news):
                await self.checkpointer.commit(pressing, started)
                return False
        sources.map_the_rest()
        await self.checkpointer.turn.pause()
        participants: list[Participant] = [applier, *self.feeders, *self.others]
        if any(each.has_news() for each in participants):
            await self.checkpointer.commit(participants, started)
            self.progress.commit(applier.place.position)
        return True

    async def _wait_until_due(self) -> None:
        """Or until there is work. Spare time goes to the keys that the metrics lack."""
        inbox = self.inbox
        while (left := self._due - time.monotonic()) > 0:
            if (
                inbox.is_closing
                or inbox.fault
                or inbox.is_ready
                or any(e.is_pressing for e in self.feeders)
            ):
                return
            if (outdated := next(self._survey, None)) is not None:
                self.applier.to_announce.update(outdated)
                await asyncio.sleep(0)
            else:
                inbox.stirred.clear()
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(left, INTERVAL)):
                        await inbox.stirred.wait()


def interval(progress: Progress, took: float, before: int) -> float:
    """The next checkpoint starts early by what the last took, as its first row waits for both.

    Not in a worker that is busy, or has more waiting than it took in since the position `before`.
    Fewer checkpoints help that one more.
    """
    ends, position = progress.ends, progress.position
    is_behind = ends is not None and ends.stable - position > position - before
    return INTERVAL if is_behind or took > _BUSY else INTERVAL - took
