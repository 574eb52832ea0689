"""What a key's change puts in a checkpoint: dead letters, an update, and the new state."""

import time

import orjson

from agents import limits
from agents.checkpoint.checkpointer import Checkpointer
from agents.keys import storage
from agents.monitoring.board import Summary, summarise
from agents.monitoring.metrics import Metrics, Tally
from agents.notices import notice
from agents.worker import directory
from agents.worker.change import Change
from agents.worker.directory import Directory
from agents.worker.models import Models
from agents.worker.turns import Turns


class Outbox:
    """The metrics hear of a checkpoint's content only once it has committed."""

    def __init__(
        self,
        number: int,
        checkpointer: Checkpointer,
        models: Models,
        known: Directory,
        metrics: Metrics,
        turns: Turns,
    ):
        self._number, self._checkpointer, self._models = number, checkpointer, models
        self._known, self._metrics, self._turns = known, metrics, turns

    def begin(self) -> None:
        self._started, self._tally = time.monotonic(), Tally()
        self._summaries: dict[str, Summary] = {}
        self._checkpointer.begin()

    async def send(self, change: Change, announce: bool) -> None:
        """With `announce`, a stored key has an update even if nothing changed."""
        key = change.key
        for cause, letter in change.letters:
            await self._checkpointer.send_dead_letter(key and key[: limits.KEY_BYTES], letter)
            self._tally.refuse(cause, letter)
            await self._turns.take()
        if key and (change.had_effect or (announce and change.stored)):
            await self._send_key(key, change)

    async def commit(self, position: int) -> None:
        await self._checkpointer.commit(position)
        self._metrics.count(self._tally, time.monotonic() - self._started)
        for name, summary in self._summaries.items():
            self._models.board.put(name, summary)

    async def _send_key(self, key: bytes, change: Change) -> None:
        state, known, number = change.state, self._known, self._number
        if not (state.exists and change.stored and known.holds(key, number)):
            held = directory.HELD if state.exists else None
            await self._checkpointer.send_directory_entry(directory.entry(key, number), held)
            known.note(key, number, state.exists)
        if not state.exists and (others := known.partitions(key)):
            where = f"on partition {number}, but lives on in partition {others[0]}"
            notice("stray delete", f"Key {state.key!r} was deleted {where}.")
        update = self._models.report(key, state)
        await self._checkpointer.send_update(key, orjson.dumps(update))
        if change.had_effect:
            encoded = storage.encode(state) if state.exists else None
            await self._checkpointer.store(key, change.stored, encoded)
        self._tally.add(state)
        self._summaries[update["key"]] = summarise(update, state.truth)
