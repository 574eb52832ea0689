"""One partition that this worker owns: applying its records, and checkpointing the result."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import orjson

from agents import limits
from agents.cluster import Cluster
from agents.config import Config
from agents.keys import storage, updates
from agents.keys.messages import Refusal, read_key
from agents.keys.state import KeyState
from agents.worker import directory, ledger, topics
from agents.worker.board import Board, Summary, summarise
from agents.worker.change import Change
from agents.worker.directory import Directory
from agents.worker.faults import Interrupted
from agents.worker.inbox import Inbox, weigh
from agents.worker.ledger import Ledger
from agents.worker.metrics import Metrics, Tally
from agents.worker.notices import notice
from agents.worker.replica import Replica
from agents.worker.writer import Writer

INTERVAL = 1.0  # seconds from one checkpoint to the next
_BUSY_KEY = 64 << 10  # bytes of records that take more memory than a decoded model does
_TURN = 0.001  # seconds of work before other tasks get theirs; a fetch needs dozens of turns


class Shared(NamedTuple):
    """What all of a worker's partitions use."""

    cluster: Cluster
    layout: topics.Layout
    config: Config
    directory: Directory
    metrics: Metrics
    report: Callable[[int, int], Awaitable[bool]]  # a partition's position, to the group
    turn: asyncio.Lock  # one partition's changes are encoded at a time, to bound memory


class Partition:
    def __init__(
        self, number: int, shared: Shared, replica: Replica, writer: Writer, at: Ledger, room: int
    ):
        self.number, self._shared, self._replica, self._writer = number, shared, replica, writer
        self._names, self._ledger = shared.cluster.connection.topics, at
        self.inbox, self.board = Inbox(at.position, room), Board()
        self.checkpointed = at.position
        self._busy: dict[bytes | None, Change] = {}
        self._to_announce: set[bytes] = set()
        self._survey = replica.pages()
        self._closing = False
        self._turn_ends = 0.0

    async def run(self) -> None:
        """Checkpoint every second, and once more when asked to close."""
        reported = 0
        while True:
            closing, started = self._closing, time.monotonic()
            await self._checkpoint()
            self._shared.metrics.progress(self.number)
            if reported != (at := self.checkpointed) and await self._shared.report(self.number, at):
                reported = at
            if closing:
                return
            if self.inbox.out_of_range:
                raise Interrupted(f"Kafka no longer has offset {self.inbox.position}")
            await self._wait_until(started + INTERVAL)

    def close(self) -> None:
        self._closing = True
        self.inbox.stirred.set()

    def announce(self, key: bytes) -> None:
        """Emit the key's update again, though it has no new rows."""
        self._to_announce.add(key)

    def latest_update(self, key: bytes) -> updates.Update | None:
        stored = self._replica.get(key)
        return None if stored is None else self._report(key, self._decode(key.decode(), stored))

    async def _checkpoint(self) -> None:
        """Updates, dead letters, states and the input position become visible together."""
        if self.inbox.position == self.checkpointed and not self._to_announce:
            await self._check_input()
            return
        tally = Tally()
        async with self._shared.turn:
            started, position = time.monotonic(), self.inbox.position
            self._writer.begin()
            summaries = await self._send_changes(tally)
        self._ledger.position = position
        await self._check_input()
        entry = ledger.KEY, self._ledger.to_bytes()
        changelog_end = await self._writer.commit(*entry)
        self._replica.put(*entry)
        self._replica.write(changelog_end)

        self.checkpointed = position
        self._shared.metrics.count(tally, time.monotonic() - started)
        for name, summary in summaries.items():
            self.board.put(name, summary)

    async def _check_input(self) -> None:
        """Whatever was fetched before now came from the topic that the ledger knows."""
        now = await asyncio.to_thread(self._shared.cluster.describe, self._names.observations)
        topics.check_input(self._names.observations, self._ledger.topic, now)

    async def _send_changes(self, tally: Tally) -> dict[str, Summary]:
        records, announced, self._to_announce = self.inbox.drain(), self._to_announce, set()
        summaries: dict[str, Summary] = {}
        for key in dict.fromkeys(chain(records, self._busy, announced)):
            change = self._busy.pop(key, None) or self._load(key)
            for _ in change.apply(records.pop(key, [])):
                await self._take_turns()
            await self._send_dead_letters(change, tally)
            if key and (change.had_effect or (key in announced and change.stored)):
                update = await self._send_key(key, change)
                tally.add(change.state)
                summaries[update["key"]] = summarise(update, change.state.truth)
            await self._take_turns()
        return summaries

    async def _wait_until(self, due: float) -> None:
        """Or until memory runs short. Spare time goes to the keys that the metrics lack."""
        inbox = self.inbox
        self._review(next(self._survey, []))  # even if there is no time to spare
        while (left := due - time.monotonic()) > 0 and not (self._closing or inbox.out_of_range):
            if inbox.is_full:
                await self._apply_busy_keys()
                if inbox.is_full or inbox.size > inbox.room / 2:
                    return
            elif page := next(self._survey, None):
                self._review(page)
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
            change = self._busy[key] = self._busy.get(key) or self._load(key)
            inbox.size -= weigh(records)
            for letters in change.apply(records):
                inbox.size += letters
                await self._take_turns()
            if is_new:
                inbox.size += 3 * len(storage.encode(change.state))

    def _load(self, key: bytes | None) -> Change:
        try:
            name = read_key(key)
        except Refusal as refusal:
            nobody = KeyState("", self._shared.config.fallback)
            return Change(key, self.number, nobody, None, refusal.with_traceback(None))
        stored = self._replica.get(name.encode())
        return Change(key, self.number, self._decode(name, stored), stored)

    async def _send_dead_letters(self, change: Change, tally: Tally) -> None:
        target = self.number % self._shared.layout.dead_letters.partitions
        key = change.key and change.key[: limits.KEY_BYTES]
        for cause, letter in change.letters:
            await self._writer.send(self._names.dead_letters, target, key, letter)
            tally.dead_letters[cause] += 1
            await self._take_turns()

    async def _send_key(self, key: bytes, change: Change) -> updates.Update:
        state, known = change.state, self._shared.directory
        if not (state.exists and change.stored and known.holds(key, self.number)):
            held = directory.HELD if state.exists else None
            await self._writer.send(self._names.keys, 0, directory.entry(key, self.number), held)
            known.note(key, self.number, state.exists)
        if not state.exists and (others := known.partitions(key)):
            where = f"on partition {self.number}, but lives on in partition {others[0]}"
            notice("stray delete", f"Key {state.key!r} was deleted {where}.")
        update = self._report(key, state)
        target = self.number % self._shared.layout.intervals.partitions
        await self._writer.send(self._names.intervals, target, key, orjson.dumps(update))
        if change.had_effect:
            encoded = storage.encode(state) if state.exists else None
            self._ledger.count(change.stored, -1)
            self._ledger.count(encoded)
            await self._writer.send(self._names.changelog, self.number, key, encoded)
            self._replica.put(key, encoded)
        return update

    def _review(self, page: list[tuple[bytes, bytes]]) -> None:
        """Put stored keys on the board, and say what is amiss with any."""
        known = self._shared.directory
        for key, stored in page:
            state = self._decode(key.decode(errors="replace"), stored)
            if outdated := ", ".join(updates.outdated_settings(state)):
                notice(
                    (state.config.name, outdated),
                    f"Key {state.key!r}, and maybe others of model {state.config.name!r}, started "
                    f"with another {outdated} than the config has. Reset a key to change that.",
                )
            self.board.put(state.key, summarise(self._report(key, state), state.truth))
            if state.damage or known.is_split(key) or not known.holds(key, self.number):
                self.announce(key)

    def _decode(self, name: str, stored: bytes | None) -> KeyState:
        state = storage.decode(name, self._shared.config.model_for(name), stored)
        if state.damage:  # its update must outrank the last good one
            state.offset = self.checkpointed - 1
        return state

    def _report(self, key: bytes, state: KeyState) -> updates.Update:
        update = updates.report(state, self.number, self._shared.directory.is_split(key))
        if (status := update["status"]) in ("split", "damaged"):
            notice(status, f"Key {state.key!r} is {status}. {update['advice']}")
        return update

    async def _take_turns(self) -> None:
        if time.monotonic() > self._turn_ends:
            await asyncio.sleep(0)
            self._turn_ends = time.monotonic() + _TURN
