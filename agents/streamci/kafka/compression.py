"""Decompresses a record batch in bounded memory, however much it claims or turns out to hold."""

from collections.abc import Callable, Iterator
from functools import cache

import cramjam
import numpy as np

from streamci import limits

_XERIAL = b"\x82SNAPPY\0"
_KEPT_BYTES = 16 << 20  # A buffer of which more was used goes back to the operating system.


class TooLarge(ValueError):
    def __init__(self) -> None:
        super().__init__(f"it decompresses to over {limits.BATCH_BYTES >> 20} MiB")


def decompress(codec: int, data: memoryview) -> memoryview:
    """The result is valid only until the next call, so one thread must make them all."""
    if codec not in _CODECS:
        raise ValueError(f"there is no compression codec {codec}")
    buffer, size = _buffer(), limits.BATCH_BYTES
    try:
        size = _CODECS[codec](data, buffer)
    except cramjam.DecompressionError as error:
        raise (TooLarge() if "whole buffer" in str(error) else error) from None
    finally:
        if size > _KEPT_BYTES:
            _buffer.cache_clear()
    return buffer[:size]


@cache
def _buffer() -> memoryview:
    """It takes memory only as far as it has been written to."""
    return np.empty(limits.BATCH_BYTES, np.uint8).data


def _snappy(data: memoryview, buffer: memoryview) -> int:
    size = 0
    for block in _snappy_blocks(data):
        if size + cramjam.snappy.decompress_raw_len(block) > len(buffer):
            raise TooLarge
        size += cramjam.snappy.decompress_raw_into(block, buffer[size:])
    return size


def _snappy_blocks(data: memoryview) -> Iterator[memoryview]:
    """Java ignores the two versions in the header, and Redpanda wrote them in the wrong order."""
    if data[: len(_XERIAL)] != _XERIAL:
        yield data
        return
    data = data[16:]
    while data:
        end = 4 + int.from_bytes(data[:4])
        yield data[4:end]
        data = data[end:]


_CODECS: dict[int, Callable[[memoryview, memoryview], int]] = {
    1: cramjam.gzip.decompress_into,
    2: _snappy,
    3: cramjam.lz4.decompress_into,
    4: cramjam.zstd.decompress_into,
}
