"""The pace of one partition that this worker owns: when its waiting records are applied."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from itertools import chain

from agents.errors import Interrupted
from agents.keys import storage
from agents.monitoring.progress import Progress
from agents.worker.change import Change
from agents.worker.inbox import Inbox, weigh
from agents.worker.models import Models
from agents.worker.outbox import Outbox
from agents.worker.turns import Turns

INTERVAL = 1.0  # seconds from one checkpoint to the next
_BUSY_KEY = 64 << 10  # bytes of records that take more memory than a decoded model does


class Partition:
    def __init__(
        self, inbox: Inbox, models: Models, outbox: Outbox, progress: Progress, turns: Turns
    ):
        self.inbox, self.models, self._outbox = inbox, models, outbox
        self._progress, self._turns = progress, turns
        self._busy: dict[bytes | None, Change] = {}
        self._to_announce: set[bytes] = set()
        self._survey = models.survey()
        self._closing = False

    async def run(self, report: Callable[[int], Awaitable[bool]]) -> None:
        """Checkpoint every second, and once more when asked to close. Report each new position."""
        reported = None
        while True:
            closing, started = self._closing, time.monotonic()
            if self.inbox.position != self._progress.position or self._to_announce:
                await self._checkpoint()
            self._progress.doing = "waiting for its leader to answer a fetch"
            if reported != (at := self._progress.position) and await report(at):
                reported = at
            if closing:
                return
            if self.inbox.fault and self.inbox.position == at:
                raise Interrupted(self.inbox.fault)
            await self._wait_until(started + INTERVAL)

    def close(self) -> None:
        self._closing = True
        self.inbox.stirred.set()

    def announce(self, key: bytes) -> None:
        """Emit the key's update again, though it has no new rows."""
        self._to_announce.add(key)

    async def _checkpoint(self) -> None:
        self._progress.doing = "applying its records"
        async with self._turns.encoding:
            position, records = self.inbox.position, self.inbox.drain()
            announced, self._to_announce = self._to_announce, set()
            self._outbox.begin()
            for key in dict.fromkeys(chain(records, self._busy, announced)):
                change = self._busy.pop(key, None) or self.models.load(key)
                for _ in change.apply(records.pop(key, [])):
                    await self._turns.take()
                await self._outbox.send(change, key in announced)
                await self._turns.take()
        self._progress.doing = "committing a checkpoint"
        await self._outbox.commit(position)
        self._progress.commit(position)

    async def _wait_until(self, due: float) -> None:
        """Or until memory runs short. Spare time goes to the keys that the metrics lack."""
        inbox = self.inbox
        self._to_announce.update(next(self._survey, []))  # even if there is no time to spare
        while (left := due - time.monotonic()) > 0 and not (self._closing or inbox.fault):
            if inbox.is_full:
                await self._apply_busy_keys()
                if inbox.is_full or inbox.size > inbox.room / 2:
                    return
            elif (outdated := next(self._survey, None)) is not None:
                self._to_announce.update(outdated)
                await asyncio.sleep(0)
            else:
                inbox.stirred.clear()
                with suppress(TimeoutError):
                    await asyncio.wait_for(inbox.stirred.wait(), left)

    async def _apply_busy_keys(self) -> None:
        """Turn records into models where that frees memory, to spare an early checkpoint."""
        inbox = self.inbox
        for key in [key for key, records in inbox.records.items() if weigh(records) > _BUSY_KEY]:
            records, is_new = inbox.records.pop(key), key not in self._busy
            change = self._busy[key] = self._busy.get(key) or self.models.load(key)
            inbox.size -= weigh(records)
            for letters in change.apply(records):
                inbox.size += letters
                await self._turns.take()
            if is_new:
                inbox.size += 3 * len(storage.encode(change.state))
