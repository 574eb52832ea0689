"""Sharing the one event loop among partitions, and with the fetches that feed them."""

import asyncio
import time
from typing import Self

_TIME_SLICE = 0.01  # A turn pauses for other tasks after so many seconds.
# A fetch or a commit takes many rounds of the loop, and must not wait a time slice for each.
_ROUNDS = 10


class Turn:
    """One partition at a time works on its keys and users, which bounds the worker's memory.

    It keeps its turn from one step of a checkpoint to the next. Were it to queue again with its
    transaction open, that would hold back all that other partitions write to the same topics.
    """

    def __init__(self, shared: asyncio.Lock):
        self._shared, self._is_held, self._slice_ends = shared, False, 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.end()

    async def begin(self) -> None:
        """Wait for the turn, unless the partition has it."""
        if not self._is_held:
            self._is_held = await self._shared.acquire()
            self._slice_ends = time.monotonic() + _TIME_SLICE

    def end(self) -> None:
        if self._is_held:
            self._is_held = False
            self._shared.release()

    @property
    def should_pause(self) -> bool:
        return time.monotonic() > self._slice_ends

    async def pause(self) -> None:
        """Let other tasks run, if the time slice is used up."""
        if self.should_pause:
            for _ in range(_ROUNDS):
                await asyncio.sleep(0)
            self._slice_ends = time.monotonic() + _TIME_SLICE
