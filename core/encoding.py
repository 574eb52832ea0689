"""The stored form of an estimator. docs/guarantees.md describes the layout.

Released versions must stay readable: change the layout only with a new version and a migration.
"""

import json
import struct
import zlib
from functools import lru_cache

import numpy as np

from core import _kernel
from core.arrays import Floats
from core.settings import Settings

VERSION = 3
_HEADER = struct.Struct("<4sHIiQI")  # magic, version, settings' length, width, stop, memory
_CHECKSUM = struct.Struct("<I")
_DOUBLE = np.dtype("<f8")


class StateError(ValueError):
    """The bytes are damaged, of another kind of estimator, or from a newer release."""


# Settings, width, stopped_at, memory, the arrays, and the version of their layout.
Stored = tuple[Settings, int | None, int | None, list[float], list[Floats], int]


def encode(
    magic: bytes,
    settings: Settings,
    width: int | None,
    stopped_at: int | None,
    memory: list[float],
    arrays: list[Floats],
) -> bytes:
    text, count = settings.as_json, len(memory)
    header = _HEADER.pack(
        magic, VERSION, len(text), -1 if width is None else width, stopped_at or 0, count
    )
    remembered = struct.pack(f"<{count}d", *memory) if count else b""
    start, packed = header + text + remembered, _kernel.pack(arrays)
    return b"".join((start, packed, _CHECKSUM.pack(zlib.crc32(packed, zlib.crc32(start)))))


def decode(magic: bytes, data: bytes) -> Stored:
    body = memoryview(data)[: -_CHECKSUM.size]
    if len(body) < _HEADER.size or body[:4] != magic:
        raise StateError("the bytes are not the state of this kind of estimator")
    if data[-_CHECKSUM.size :] != _CHECKSUM.pack(zlib.crc32(body)):
        raise StateError("the state is damaged: it fails its checksum")
    _, version, length, width, stopped_at, count = _HEADER.unpack_from(body)
    if version > VERSION:
        raise StateError(
            f"the state has format {version}, from a newer release; upgrade streamci to read it"
        )
    start = _HEADER.size + length
    try:
        settings = _decode_settings(bytes(body[_HEADER.size : start]))
        if version < 1 or not -1 <= width <= settings.column_limit:
            raise ValueError("its header is impossible")
        memory = np.frombuffer(body, _DOUBLE, count, start).tolist() if count else []
        rest = body[start + 8 * count :]
        if version < 3:  # Those formats have one array, with all its zeros.
            arrays = [np.frombuffer(rest, _DOUBLE).astype(np.float64)]
        else:
            arrays = _kernel.unpack(rest)
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise StateError(f"the state is damaged: {error}") from None
    return settings, None if width < 0 else width, stopped_at or None, memory, arrays, version


@lru_cache(maxsize=256)
def _decode_settings(text: bytes) -> Settings:
    return Settings(**json.loads(text))
