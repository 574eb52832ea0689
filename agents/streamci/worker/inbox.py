"""A partition's rows from their fetch until they are applied."""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from streamci.block import Block
from streamci.config import ORIGINS, OWN_FIELDS, REMARKS
from streamci.kafka.records import FETCH_BYTES, Fetch
from streamci.monitoring.progress import Progress
from streamci.notices import is_new, log
from streamci.repartition.merger import Merger, first_needed

_ROOM_A_KEY = 625  # caps the keys in a checkpoint, and so its time
_SECONDS_A_KEY = 1e-4  # about what it takes to load, report and store one


class Place(NamedTuple):
    """How far a partition's input has been taken, and which rows from before there are held."""

    position: int
    merge: dict[str, Any]


class Inbox:
    """It stops asking for records when it is full, which bounds memory if the output is slow.

    `room` gives the bytes that it may hold: while it waits, and once it is the next to be applied.
    """

    def __init__(
        self,
        place: Place,
        room: Callable[[], tuple[int, int]],
        progress: Progress,
        paths: Sequence[tuple[str]] = (),
    ):
        self.position, self._room, self._progress = place.position, room, progress
        self.merger, self._next = Merger(place.merge, place.position), first_needed(*place)
        self._paths, self._block = paths, Block(paths)
        self.fault: str | None = None
        self.stirred = asyncio.Event()
        self.is_closing = self._is_next = False

    @property
    def is_full(self) -> bool:
        block, (waiting, topped_up) = self._block, self._room()
        keys_recur = block.message_count >= 2 * block.key_count
        room = topped_up if self._is_next and keys_recur else waiting
        return block.size > room or _ROOM_A_KEY * block.key_count > waiting

    @property
    def is_ready(self) -> bool:
        """Whether its rows should not wait for the next checkpoint."""
        return self.is_full or self._block.is_ripe

    @property
    def wants(self) -> int | None:
        return None if self.is_full or self.fault else self._next

    @property
    def fetch_bytes(self) -> int:
        return min(FETCH_BYTES, self._room()[0] // 2)

    @property
    def place(self) -> Place:
        return Place(self.position, self.merger.stored())

    def take(self, fetch: Fetch) -> None:
        # Anything else would repeat records or leave a gap. It is fetched again from here.
        if fetch.start != self._next:
            return
        if fetch.records:
            self.merger.take(fetch.records, self._block)
        self._next, self.position, self.fault = (
            fetch.end,
            max(self.position, fetch.end),
            fetch.fault,
        )
        if fetch.ends:
            self._progress.keep_up(fetch.end >= fetch.ends.stable)
            self._progress.hear(fetch.ends)
        if self.is_ready or self.fault or self._is_next:
            self.stirred.set()

    async def top_up(self) -> None:
        """Under a backlog, wait for more rows of its keys, but no longer than the keys will take.

        A key costs as much as a hundred rows do, so it had better be turned to for many at once.
        """
        started, self._is_next = time.monotonic(), True
        try:
            while self._has_backlog and not (self.is_ready or self.fault or self.is_closing):
                left = started + _SECONDS_A_KEY * self._block.key_count - time.monotonic()
                if left <= 0:
                    return
                self.stirred.clear()
                with suppress(TimeoutError):
                    await asyncio.wait_for(self.stirred.wait(), left)
        finally:
            self._is_next = False

    @property
    def _has_backlog(self) -> bool:
        ends = self._progress.ends
        return ends is not None and ends.stable > self.position

    def drain(self) -> Block:
        block, self._block = self._block, self._block.successor()
        known = {*OWN_FIELDS, *(name for (name,) in self._paths), ORIGINS, REMARKS}
        if ignored := [name for name in block.other_fields if name not in known and is_new(name)]:
            log.warning(
                f"Observations have fields that are ignored: {', '.join(map(repr, ignored))}. A "
                "feature belongs in x. Or read such events from a topic of their own, by --topic."
            )
        return block
