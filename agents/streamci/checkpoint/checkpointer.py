"""One partition's checkpoints: its output, its states and its input position, all or nothing."""

import asyncio
import time
from collections.abc import Iterable
from typing import Protocol

from streamci.checkpoint import ledger
from streamci.checkpoint.ledger import Ledger
from streamci.checkpoint.replica import Replica
from streamci.checkpoint.turn import Turn
from streamci.checkpoint.writer import BY_KEY, PATIENCE, Writer
from streamci.errors import Interrupted
from streamci.kafka import topics
from streamci.kafka.watch import Watch
from streamci.keys import holders, storage
from streamci.monitoring.metrics import Metrics, Tally


class Participant(Protocol):
    """Work that a partition's checkpoints carry, and so make exactly once."""

    def has_news(self) -> bool: ...

    async def write(self, checkpointer: "Checkpointer") -> None:
        """Send what it has made, and put in the ledger how far it has come."""


class Checkpointer:
    """Whatever is sent goes into the open transaction, or begins one."""

    def __init__(
        self,
        number: int,
        watch: Watch,
        writer: Writer,
        replica: Replica,
        at: Ledger,
        to: Metrics,
        turn: Turn,
    ):
        self._number, self._watch, self._writer, self._metrics = number, watch, writer, to
        self._names, self._replica, self.ledger = watch.connection.topics, replica, at
        self.tally, self.is_open, self.turn = Tally(), False, turn
        self._others: dict[Replica, Ledger] = {}  # These stores have changed too.

    async def commit(self, participants: Iterable[Participant], started: float) -> None:
        """After a fault before step 4, the next owner does it all again from the last ledger."""
        # 1. Each participant sends its part: the keys their states, updates and dead letters, the
        #    per-user stage its users and their changes, the sources their rows and watermarks,
        #    and expiry its commands.
        for participant in participants:
            await participant.write(self)
        self.turn.end()
        # 2. A broker confirms that all that was fetched came from the topic that the ledger knows.
        now = (await self._confirm()).observations
        known = topics.check_input(self._names.observations, self.ledger.topic, now)
        self.ledger.topic_id = known.id
        # 3. Each store's ledger ends its part of the transaction, and Kafka commits that.
        stores, self._others = {self._replica: self.ledger} | self._others, {}
        entries = {replica.topic: each.to_bytes() for replica, each in stores.items()}
        ends = await self._begin().commit(ledger.KEY, entries)
        tally, self.tally, self.is_open = self.tally, Tally(), False
        # 4. The local copies follow. If that fails, they are read again from their changelogs.
        for replica in stores:
            replica.put(ledger.KEY, entries[replica.topic])
            replica.write(ends[replica.topic])
        # 5. Only now do the metrics count what was done.
        self._metrics.count(tally, time.monotonic() - started)

    async def open(self, marked: holders.Marked) -> None:
        """Store where we start. Without that, rows that Kafka deletes unread would go unnoticed."""
        if str(self._number) not in marked.upgraded:
            entry = holders.format_entry(self._number)
            await self.send_directory_entry(entry, b"%d" % storage.VERSION)
        if self.is_open or self._replica.get(ledger.KEY) != self.ledger.to_bytes():
            await self.commit((), time.monotonic())

    async def send_update(self, key: bytes, update: bytes) -> None:
        target = self._number % self._watch.layout.intervals.partitions
        self.tally.updates += 1
        await self._begin().send(self._names.intervals, target, key, update)

    async def send_dead_letter(self, key: bytes | None, cause: str, letter: bytes) -> None:
        target = self._number % self._watch.layout.dead_letters.partitions
        self.tally.refuse(cause, letter)
        await self._begin().send(self._names.dead_letters, target, key, letter)

    async def send_observation(self, key: bytes, value: bytes, partition: int = BY_KEY) -> None:
        await self._begin().send(self._names.observations, partition, key, value)

    async def send_to_users(self, key: bytes, value: bytes, partition: int) -> None:
        """Send to the units topic. A worker whose config has no experiment sends nothing."""
        if self._watch.layout.units:
            await self._begin().send(
                self._watch.connection.stage_topics.units, partition, key, value
            )

    async def store_in(
        self, replica: Replica, at: Ledger, records: dict[bytes, bytes | None]
    ) -> None:
        """Write to a store other than the keys'. Its ledger must have counted these records."""
        self._others[replica], send = at, self._begin().send
        for key, record in records.items():
            await send(replica.topic, self._number, key, record)
            replica.put(key, record)

    async def send_directory_entry(self, entry: bytes, value: bytes | None) -> None:
        await self._begin().send(self._names.keys, 0, entry, value)

    async def store(self, key: bytes, was: bytes | None, state: bytes | None) -> None:
        self.ledger.count(was, -1)
        self.ledger.count(state)
        await self._begin().send(self._names.changelog, self._number, key, state)
        self._replica.put(key, state)

    async def _confirm(self) -> topics.Layout:
        try:
            async with asyncio.timeout(PATIENCE):
                return await self._watch.confirm()
        except TimeoutError:
            raise Interrupted("Kafka does not answer") from None

    def _begin(self) -> Writer:
        if not self.is_open:
            self.is_open = True
            self._writer.begin()
        return self._writer
