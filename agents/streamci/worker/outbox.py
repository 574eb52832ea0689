"""What a key's change puts in a checkpoint: dead letters, an update, and the new state."""

from functools import partial

import msgspec
import orjson

from streamci import limits
from streamci.block.messages import Refused, RefusedRow
from streamci.checkpoint.checkpointer import Checkpointer
from streamci.kafka.fetcher import Fetcher
from streamci.keys import holders, storage
from streamci.keys.dead_letters import Letter, dead_letters
from streamci.keys.updates import Update
from streamci.monitoring.board import Summary, summarise
from streamci.monitoring.metrics import Metrics
from streamci.notices import notice
from streamci.sources.topics.originals import with_originals
from streamci.units.messages import DROP, Drop
from streamci.worker.arrears import Arrears
from streamci.worker.change import Change
from streamci.worker.directory import Directory
from streamci.worker.models import Models

_MOST_WAITING = 10_000  # So many letters may wait for their events to be fetched again.


class Outbox:
    def __init__(
        self,
        number: int,
        checkpointer: Checkpointer,
        models: Models,
        known: Directory,
        fetcher: Fetcher,
        metrics: Metrics,
    ):
        self._number, self._checkpointer, self._models = number, checkpointer, models
        self._known, self._fetcher, self._metrics = known, fetcher, metrics
        self.arrears = Arrears(partial(metrics.has_backlog, number), len(metrics.progress))
        self._is_open = self._is_catching_up = False
        self._summaries: dict[bytes, Summary] = {}
        self._mapped: list[Letter] = []

    def begin(self) -> None:
        """Start on the keys' next checkpoint, unless that has been done."""
        if not self._is_open:
            self._is_open, self._is_catching_up = True, self._metrics.is_catching_up
            self.arrears.begin()

    async def end(self) -> None:
        if self._mapped:
            self._checkpointer.turn.end()  # No other partition should wait for these fetches.
            await self._send_originals()
        put = partial(self._models.board.put, self._summaries)
        self._checkpointer.tally.afterwards.append(put)
        self._is_open, self._summaries, self.arrears.chosen = False, {}, set()

    async def send_letter(self, key: bytes | None, refused: Refused | RefusedRow) -> None:
        for each in dead_letters(key, self._number, refused, self._models.config):
            if "mapped" in each:
                self._mapped.append(each)
            else:
                await self._send_letter(key, each)
        if len(self._mapped) >= _MOST_WAITING:
            await self._send_originals()

    async def _send_originals(self) -> None:
        letters, self._mapped = self._mapped, []
        async for key, letter in with_originals(self._fetcher, letters):
            await self._send_letter(key, letter)

    async def _send_letter(self, key: bytes | None, letter: Letter) -> None:
        key, text = key and key[: limits.KEY_BYTES], orjson.dumps(letter)
        await self._checkpointer.send_dead_letter(key, letter["cause"], text)

    async def send_drop(self, drop: Drop) -> None:
        for partition in range(self._checkpointer.ledger.partitions):
            await self._checkpointer.send_to_users(DROP, msgspec.json.encode(drop), partition)

    async def send(self, changes: list[Change]) -> None:
        """Each key's update unless that is put off, and its state if that has changed."""
        checkpointer, holds = self._checkpointer, self._known.holds
        for change in changes:
            if not (change.state.exists and change.stored and holds(change.key, self._number)):
                await self._tell_directory(change)
        updates = [self._update_of(change) for change in changes]
        for change, update in zip(changes, updates, strict=True):
            checkpointer.tally.add(change.state, is_new=change.stored is None)
            if update:
                await checkpointer.send_update(change.key, orjson.dumps(update))
                self._summaries[change.key] = summarise(update, change.state.truth)
        changed = [change for change in changes if change.had_effect]
        states = [storage.encode(each.state) if each.state.exists else None for each in changed]
        for change, state in zip(changed, states, strict=True):
            await checkpointer.store(change.key, change.stored, state)
            change.settle(state)

    def _update_of(self, change: Change) -> Update | None:
        key, state = change.key, change.state
        if not (
            (state.estimator or state.users)
            and (self._is_catching_up or state.config.settings.window)
        ):
            self.arrears.keys.pop(key, None)
            return self._models.report(key, state)
        if not self.arrears.allows(key):
            return None
        with self.arrears.paying():
            return self._models.report(key, state)

    async def _tell_directory(self, change: Change) -> None:
        key, exists, known, number = change.key, change.state.exists, self._known, self._number
        held = holders.HELD if exists else None
        await self._checkpointer.send_directory_entry(holders.entry(key, number), held)
        known.note(key, number, exists)
        if not exists and (others := known.partitions(key)):
            where = f"on partition {number}, but lives on in partition {others[0]}"
            notice("stray delete", f"Key {change.state.key!r} was deleted {where}.")
