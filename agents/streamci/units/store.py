"""The users' records as one checkpoint sees them: those that are stored, under its own changes."""

from collections.abc import Iterator
from typing import Protocol
from zlib import adler32

from streamci.checkpoint.ledger import Ledger

Page = list[tuple[bytes, bytes]]


class Records(Protocol):
    """A partition's replica, or the temporary store of `fit` and `peek`."""

    def get_all(self, keys: list[bytes]) -> list[bytes | None]: ...

    def pages(self, prefix: bytes) -> Iterator[Page]: ...


class Store:
    """Each record ends in the Adler-32 of its key and of itself, which the ledger sums."""

    def __init__(self, records: Records, ledger: Ledger):
        self.records, self._ledger = records, ledger
        self.written: dict[bytes, bytes | None] = {}
        self.size = 0

    def get(self, keys: list[bytes]) -> list[bytes | None]:
        return list(map(self.written.get, keys, self.records.get_all(keys)))

    def scan(self, prefix: bytes) -> Iterator[bytes]:
        """The records that were stored before this checkpoint."""
        return (record for page in self.records.pages(prefix) for _, record in page)

    def put(self, key: bytes, was: bytes | None, body: bytes | None) -> None:
        ledger = self._ledger
        if was is not None:
            ledger.keys -= 1
            ledger.digest -= int.from_bytes(was[-4:], "little")
        if body is not None:
            checksum = adler32(body, adler32(key))
            body += checksum.to_bytes(4, "little")
            ledger.keys += 1
            ledger.digest += checksum
            self.size += len(body)
        self.written[key] = body

    def pop_written(self) -> dict[bytes, bytes | None]:
        written, self.written, self.size = self.written, {}, 0
        return written
