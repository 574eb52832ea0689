"""The two messages that a topic's readers write to the observation topic.

Their key is not UTF-8, so no release takes them for a model's observations.
"""

import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamci.block.coded import Coded
from streamci.config import ROW_FIELDS, Stream, model_defined_by
from streamci.mapping.rows import MESSAGE_BYTES, Columns
from streamci.repartition.chunks import Chunk, pack, partitions_of

KEY = b"\xffstreamci"
_MAGIC = b"SCR3"
_START = struct.Struct("<4sI")  # The header's length follows the magic.
_FIELDS = {"y", "weight", "variant", "id", *ROW_FIELDS}

Count = Annotated[int, msgspec.Meta(ge=0, lt=1 << 62)]
Partitions = Annotated[int, msgspec.Meta(ge=1, le=1 << 20)]


class Share(msgspec.Struct, frozen=True, array_like=True):
    """Of a topic's partitions, one reader has the `first`, and then every `step`-th."""

    first: Count = 0
    step: Partitions = 1

    @property
    def slice(self) -> slice:
        return slice(self.first, None, self.step)

    def of(self, partitions: int) -> range:
        return range(self.first, partitions, self.step)


class Header(msgspec.Struct):
    """It comes before a chunk's body."""

    model: str  # This is the definition of the model that mapped the rows.
    references: dict[str, str] | None
    share: Share
    positions: list[Count]  # The rows are of no event before these, in the share's partitions.
    fields: list[str]
    x: list[str]
    texts: list[int]


class Watermark(msgspec.Struct):
    """How far one reader has mapped its share of a topic, for some models."""

    share: Share
    partitions: Annotated[int, msgspec.Meta(ge=0, le=1 << 20)]  # The whole topic has so many.
    positions: list[Count]
    time: Count  # It expects no row from before this time, in milliseconds since 1970.
    reached: Count  # This is the latest time of the events that it has mapped.
    events: dict[str, tuple[Count, dict[str, Count]]]  # Each model has used and refused so many.
    is_paused: bool = False


class Watermarks(msgspec.Struct):
    """It ends what a checkpoint of our partition `reader` has written to this partition."""

    reader: int
    marks: list[Watermark]
    handovers: dict[str, dict[str, Any]] = {}  # All are to read for these models, from there on.


class Rows(NamedTuple):
    """What one model has made of a block of events."""

    origins: list[NDArray[Any]]
    """The times by which they are merged, which never fall; and their events' timestamps,
    partitions, offsets, and places in a message."""
    keys: Coded
    columns: Columns


def write_chunks(
    rows: Rows,
    model: str,
    references: dict[str, str] | None,
    place: tuple[Share, list[int]],
    partitions: int,
) -> Iterator[tuple[int, bytes]]:
    """Each message, with the partition of its keys or, for an experiment, of its users."""
    fields = {name: column for name, column in rows.columns.items() if name != "x"}
    values = [*fields.values(), *rows.columns["x"].values()]
    texts = [j for j, column in enumerate(values) if isinstance(column, Coded)]
    header = Header(model, references, *place, [*fields], [*rows.columns["x"]], texts)
    text = msgspec.json.encode(header)
    text += b" " * (-len(text) % 8)
    head = _START.pack(_MAGIC, len(text)) + text
    columns = [
        each if isinstance(each, Coded) else np.ascontiguousarray(each, float)
        for each in (*rows.origins, rows.keys, *values)
    ]
    owners = fields["cluster"] if isinstance(model_defined_by(model), Stream) else rows.keys
    targets = partitions_of(owners.table, partitions).astype(np.min_scalar_type(partitions))
    targets = targets[owners.codes]
    order, ends = np.argsort(targets, kind="stable"), np.cumsum(np.bincount(targets)).tolist()
    most = max(1, MESSAGE_BYTES // (10 * len(columns)))
    for partition, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
        while start < end:
            count = min(most, end - start)
            message = pack(head, columns, order[start : start + count])
            if count > 1 and len(message) > len(head) + MESSAGE_BYTES:  # Its texts are long.
                most = count // 2
                continue
            yield partition, message
            start += count


def write_watermarks(marks: Watermarks) -> bytes:
    return msgspec.json.encode(marks)


def read(value: bytes) -> Watermarks | tuple[Header, Chunk]:
    """Raises ValueError unless a reader could have written it."""
    if not value.startswith(_MAGIC):
        return msgspec.json.decode(value, type=Watermarks)
    end = _START.size + int.from_bytes(value[4 : _START.size], "little")
    if end % 8:
        raise ValueError("its table is not aligned")
    header = _read_header(value[_START.size : end])
    return header, Chunk(value, end, header.fields, header.x, header.texts)


@lru_cache(maxsize=64)
def _read_header(text: bytes) -> Header:
    """The chunks of one block have the same header on every partition."""
    header = msgspec.json.decode(text, type=Header)
    model_defined_by(header.model)
    if len(set(header.x)) < len(header.x) or not {*header.fields} <= _FIELDS:
        raise ValueError("its columns are impossible")
    return header
