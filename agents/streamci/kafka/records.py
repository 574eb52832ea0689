"""What a fetch gives, and to whom."""

from typing import NamedTuple, Protocol

from streamci.block import Records
from streamci.kafka.metadata import Ends

TopicPartition = tuple[str, int]
FETCH_BYTES = 2 << 20  # No reader asks for more at once.


class Fetch(NamedTuple):
    """The records from offset `start` up to `end`."""

    reader: "Reader"
    start: int
    end: int
    records: Records
    ends: Ends | None  # It is None if the broker answered with an error.
    fault: str | None  # This is why nothing can be read from `end` on.


class Reader(Protocol):
    @property
    def wants(self) -> int | None:
        """The offset to fetch from, or None to wait."""

    @property
    def fetch_bytes(self) -> int:
        """After so many decompressed bytes a fetch ends, with at most as many again or a record."""

    def take(self, fetch: Fetch) -> None: ...
