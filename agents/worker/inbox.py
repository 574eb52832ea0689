"""A partition's rows from their fetch until they are applied."""

import asyncio
from collections.abc import Callable, Sequence

from streamci.block import Block, decode
from streamci.config import ORIGINS, OWN_FIELDS
from streamci.kafka.records import Fetch
from streamci.monitoring.progress import Progress
from streamci.notices import is_new, log

_ROOM_A_KEY = 1000  # caps the keys in a checkpoint, and so its time


class Inbox:
    """It stops asking for records when it is full, which bounds memory if the output is slow."""

    def __init__(
        self,
        position: int,
        room: Callable[[], int],
        progress: Progress,
        paths: Sequence[tuple[str]] = (),
    ):
        self.position, self._room, self._progress = position, room, progress
        self._paths, self._block = paths, Block(paths)
        self.fault: str | None = None
        self.stirred = asyncio.Event()

    @property
    def is_full(self) -> bool:
        return max(self._block.size, _ROOM_A_KEY * self._block.key_count) > self._room()

    @property
    def is_ready(self) -> bool:
        """Whether its rows should not wait for the next checkpoint."""
        return self.is_full or self._block.is_ripe

    @property
    def wants(self) -> int | None:
        return None if self.is_full or self.fault else self.position

    def take(self, fetch: Fetch) -> None:
        # Anything else would repeat records or leave a gap. It is fetched again from here.
        if fetch.start != self.position:
            return
        if fetch.records:
            decode(fetch.records, self._block)
        self.position, self.fault = fetch.end, fetch.fault
        if fetch.ends:
            self._progress.hear(fetch.ends)
        if self.is_ready or self.fault:
            self.stirred.set()

    def drain(self) -> Block:
        block, self._block = self._block, Block(self._paths)
        known = {*OWN_FIELDS, *(name for (name,) in self._paths), ORIGINS}
        if ignored := [name for name in block.other_fields if name not in known and is_new(name)]:
            log.warning(
                f"Observations have fields that are ignored: {', '.join(map(repr, ignored))}. A "
                "feature belongs in x. Or read such events from a topic of their own, by --topic."
            )
        return block
