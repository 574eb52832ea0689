"""The records of APP.keys: which partitions hold each key, and what each model's rows mean."""

from dataclasses import dataclass, field

HELD = b"1"


def entry(key: bytes, partition: int) -> bytes:
    """The record key that says a partition holds a key. Its value is HELD, or null once deleted."""
    return b"%d %b" % (partition, key)


def read_entry(text: bytes) -> tuple[bytes, int] | None:
    partition, _, key = text.partition(b" ")
    return (key, int(partition)) if partition.isdigit() and len(partition) < 6 else None


def model_entry(name: str) -> bytes:
    """Its value is the model's mapping, from its first row on."""
    return b"model " + name.encode()


def schema_entry(name: str) -> bytes:
    """Its value is the model's schema, once that is final and the topic is shared."""
    return b"schema " + name.encode()


def format_entry(partition: int) -> bytes:
    """Its value is the format of the partition's ledger, from format 3 on."""
    return b"format %d" % partition


@dataclass
class Marked:
    """What the records that are of no key have said."""

    mappings: dict[str, bytes] = field(default_factory=dict)
    schemas: dict[str, bytes] = field(default_factory=dict)
    upgraded: dict[str, bytes] = field(default_factory=dict)

    def read(self, text: bytes, value: bytes) -> None:
        kind, _, name = text.decode(errors="replace").partition(" ")
        kinds = {"model": self.mappings, "schema": self.schemas, "format": self.upgraded}
        kinds.get(kind, {})[name] = value
