"""Sharing the one event loop among partitions, and with the fetches that feed them."""

import asyncio
import time

# Seconds of work before other tasks get theirs. With less, rows would be decoded faster than they
# are applied, and checkpoints would queue behind them.
_TURN = 0.02


class Turns:
    def __init__(self) -> None:
        self.encoding = asyncio.Lock()  # held for one partition's changes, to bound memory
        self._ends = 0.0

    async def take(self) -> None:
        if time.monotonic() > self._ends:
            await asyncio.sleep(0)
            self._ends = time.monotonic() + _TURN
