"""Gives back the memory that the worker has finished with, which would otherwise stay resident."""

import asyncio
import ctypes
import gc
import mmap
import time
from pathlib import Path

_TRIM_BYTES = 600 << 20  # Below this, reusing free pages is quicker than giving them back.


def tune_collector() -> None:
    """The garbage collector need not walk the libraries, nor run for each few hundred rows."""
    gc.freeze()
    gc.set_threshold(20_000)


async def collect_garbage() -> None:
    """Python's collector goes by the count of objects, and a closed connection is few but large."""
    while True:
        started = time.monotonic()
        gc.collect()
        await asyncio.sleep(max(10, 200 * (time.monotonic() - started)))


async def trim_heap() -> None:
    """glibc keeps the gaps that large blocks leave between small keys, up to 400 MiB of them."""
    trim, status = getattr(ctypes.CDLL(None), "malloc_trim", None), Path("/proc/self/statm")
    while trim and status.exists():
        started = time.monotonic()
        if int(status.read_text().split()[1]) * mmap.PAGESIZE > _TRIM_BYTES:
            trim(0)
        await asyncio.sleep(max(0.5, 30 * (time.monotonic() - started)))
