"""What a key's change puts in a checkpoint: dead letters, an update, and the new state."""

import time

import orjson

from streamci import limits
from streamci.block.messages import Refused
from streamci.checkpoint.checkpointer import Checkpointer
from streamci.keys import storage
from streamci.keys.dead_letters import dead_letter
from streamci.monitoring.board import Summary, summarise
from streamci.monitoring.metrics import Metrics, Tally
from streamci.notices import notice
from streamci.worker import directory
from streamci.worker.change import Change
from streamci.worker.directory import Directory
from streamci.worker.models import Models


class Outbox:
    """The metrics hear of a checkpoint's content only once it has committed."""

    def __init__(
        self,
        number: int,
        checkpointer: Checkpointer,
        models: Models,
        known: Directory,
        metrics: Metrics,
    ):
        self._number, self._checkpointer, self._models = number, checkpointer, models
        self._known, self._metrics = known, metrics
        self._is_open = False

    def begin(self) -> None:
        """Open a checkpoint, unless one is open."""
        if not self._is_open:
            self._is_open, self._tally = True, Tally()
            self._summaries: dict[str, Summary] = {}
            self._checkpointer.begin()

    async def send_letter(self, key: bytes | None, refused: Refused) -> None:
        letter = orjson.dumps(dead_letter(key, self._number, refused))
        await self._checkpointer.send_dead_letter(key and key[: limits.KEY_BYTES], letter)
        self._tally.refuse(refused.refusals[0].cause, letter)

    async def commit(self, position: int, started: float) -> None:
        await self._checkpointer.commit(position)
        self._is_open = False
        self._metrics.count(self._tally, time.monotonic() - started)
        for name, summary in self._summaries.items():
            self._models.board.put(name, summary)

    async def send(self, change: Change) -> None:
        """The key's update, and its state if that has changed."""
        key, state, known, number = change.key, change.state, self._known, self._number
        if not (state.exists and change.stored and known.holds(key, number)):
            held = directory.HELD if state.exists else None
            await self._checkpointer.send_directory_entry(directory.entry(key, number), held)
            known.note(key, number, state.exists)
        if not state.exists and (others := known.partitions(key)):
            where = f"on partition {number}, but lives on in partition {others[0]}"
            notice("stray delete", f"Key {state.key!r} was deleted {where}.")
        update = self._models.report(key, state)
        await self._checkpointer.send_update(key, orjson.dumps(update))
        self._tally.add(state)
        if change.had_effect:
            encoded = storage.encode(state) if state.exists else None
            await self._checkpointer.store(key, change.stored, encoded)
            change.settle(encoded)
        self._summaries[update["key"]] = summarise(update, state.truth)
