"""The stored form of an estimator. docs/python.md describes the layout.

Released versions must stay readable: change the layout only with a new version and a migration.
"""

import json
import struct
import zlib
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from core.arrays import Floats
from core.settings import Settings

VERSION = 2
_HEADER = struct.Struct("<4sHIiQI")  # magic, version, settings' length, width, stop, memory
_CHECKSUM = struct.Struct("<I")


class StateError(ValueError):
    """The bytes are damaged, of another kind of estimator, or from a newer release."""


class Stored(NamedTuple):
    settings: Settings
    width: int | None
    stopped_at: int | None
    memory: list[float]
    numbers: Floats
    version: int = VERSION  # of the numbers' layout


def encode(magic: bytes, stored: Stored) -> bytes:
    settings = _encode_settings(stored.settings)
    width = -1 if stored.width is None else stored.width
    count = len(stored.memory)
    body = b"".join(
        (
            _HEADER.pack(magic, VERSION, len(settings), width, stored.stopped_at or 0, count),
            settings,
            struct.pack(f"<{count}d", *stored.memory),
            stored.numbers.astype("<f8", copy=False).tobytes(),
        )
    )
    return body + _CHECKSUM.pack(zlib.crc32(body))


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
    try:
        settings = _decode_settings(bytes(body[_HEADER.size : _HEADER.size + length]))
        numbers = np.frombuffer(body[_HEADER.size + length :], "<f8").astype(np.float64)
        if version < 1 or not -1 <= width <= settings.column_limit or count > len(numbers):
            raise ValueError("its header is impossible")
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise StateError(f"the state is damaged: {error}") from None
    memory = numbers[:count].tolist()
    return Stored(
        settings, None if width < 0 else width, stopped_at or None, memory, numbers[count:], version
    )


@lru_cache(maxsize=256)
def _encode_settings(settings: Settings) -> bytes:
    """All of them, so that a later release may change a default."""
    return json.dumps(settings.as_dict, separators=(",", ":")).encode()


@lru_cache(maxsize=256)
def _decode_settings(text: bytes) -> Settings:
    return Settings(**json.loads(text))
