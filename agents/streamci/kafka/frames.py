"""Has aiokafka read each answer straight into a buffer of its own. It overrides private names.

The original copies each byte four times, and needs the interpreter's lock for every 256 kB.
"""

import asyncio
import weakref
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from aiokafka import conn
from aiokafka.protocol.fetch import FetchRequest

_LENGTH = 4  # Each answer starts with its length, in so many bytes.
_LONGEST_STRING = 32_767  # Only records can be longer, in the answer to a fetch.
_StreamProtocol = conn.AIOKafkaProtocol


def install() -> None:
    """aiokafka looks these up by name."""
    conn.AIOKafkaConnection, conn.AIOKafkaProtocol = _Connection, Frames
    conn.io = SimpleNamespace(BytesIO=_Cursor)


class Frames(asyncio.BufferedProtocol):
    """It takes the bytes, and leaves all else to aiokafka's protocol.

    It must not inherit from that one, because uvloop would then ignore its buffers.
    """

    def __init__(self, *arguments: Any, **keywords: Any):
        self._stream = _StreamProtocol(*arguments, **keywords)
        for name in vars(asyncio.BaseProtocol).keys() | {"eof_received"}:
            if not name.startswith("_"):
                setattr(self, name, getattr(self._stream, name))
        self.on_frame: Callable[[memoryview], None] = lambda _: None
        self._length = self._buffer = self._room = memoryview(bytearray(_LENGTH))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def get_buffer(self, _: int) -> memoryview:
        return self._room

    def buffer_updated(self, count: int) -> None:
        self._room = self._room[count:]
        while not self._room:
            if (full := self._buffer) is self._length:
                # The length may be nonsense, but this takes memory only as bytes come.
                self._buffer = self._room = np.empty(int.from_bytes(full), np.uint8).data
            else:
                self._buffer = self._room = self._length
                self.on_frame(full)


class _Connection(conn.AIOKafkaConnection):  # type: ignore[misc]
    def _create_reader_task(self) -> Any:
        owner = weakref.ref(self)  # A connection that is dropped must still be closed.

        def handle(frame: memoryview) -> None:
            if (connection := owner()) and connection.connected():
                request = connection._requests[0][1]
                is_fetch = request is not None and request.API_KEY == FetchRequest.API_KEY
                connection._handle_frame(frame if is_fetch else bytes(frame))

        self._protocol.on_frame = handle
        return super()._create_reader_task()


class _Cursor:
    def __init__(self, frame: memoryview | bytes):
        self._frame, self._at = frame, 0

    def read(self, count: int) -> memoryview | bytes:
        self._at += count
        part = self._frame[self._at - count : self._at]
        return part if count > _LONGEST_STRING else bytes(part)
