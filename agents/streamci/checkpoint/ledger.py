"""The record that ends each checkpoint: how far the input is applied, and to which models."""

from dataclasses import dataclass, field
from typing import Any

import orjson

from streamci.kafka.cluster import Topic
from streamci.keys import storage

KEY = b"\xffledger"  # not UTF-8, so no model's key


@dataclass
class Ledger:
    topic_id: str
    partitions: int
    position: int = 0  # the first input offset that is not applied
    keys: int = 0
    digest: int = 0  # the sum of the stored states' checksums
    bookmarks: dict[str, Any] = field(default_factory=dict)  # of the models whose topics it reads
    clock: list[list[float]] = field(default_factory=list)  # seconds served, and the position then
    merge: dict[str, Any] = field(default_factory=dict)  # watermarks, and the rows that they hold
    reported: dict[str, int] = field(default_factory=dict)  # each model's digest in its updates
    owes_updates: bool = False  # Some keys' updates have been put off for a backlog.

    @property
    def topic(self) -> Topic:
        return Topic(self.topic_id, self.partitions)

    def count(self, state: bytes | None, sign: int = 1) -> None:
        if state is not None:
            self.keys += sign
            self.digest += sign * int.from_bytes(state[-4:], "little")

    def to_bytes(self) -> bytes:
        used = {
            name: e for name, e in vars(self).items() if e or name in ("position", "keys", "digest")
        }
        return orjson.dumps({"format": storage.VERSION, **used})

    @classmethod
    def from_bytes(cls, data: bytes | None) -> "Ledger | None":
        """The stored ledger, or None if it is absent or cannot be read."""
        try:
            fields = orjson.loads(data or b"")
            if (version := fields.pop("format")) > storage.VERSION:
                raise storage.newer_release("The changelog", version)
            ledger = cls(**fields)
        except (ValueError, TypeError, KeyError, AttributeError):
            return None
        return ledger if type(ledger.position) is int and ledger.position >= 0 else None
