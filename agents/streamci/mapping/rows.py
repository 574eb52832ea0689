"""Columns of rows, and the batch messages that they make."""

from collections.abc import Iterator
from typing import Any

import orjson

MESSAGE_BYTES = 450_000  # This is under half of Kafka's default limit.
Columns = dict[str, Any]  # It holds arrays or lists, or more of its own kind.


def cut(batch: Columns) -> Iterator[tuple[slice, bytes]]:
    """Split a batch into messages small enough for Kafka, each with the slice of its rows."""
    waiting = [slice(0, len(batch["y"]))]
    while waiting:
        rows = waiting.pop()
        count, part = rows.stop - rows.start, batch
        if count < len(batch["y"]):
            part = picked(batch, rows)
        message = orjson.dumps(part, option=orjson.OPT_SERIALIZE_NUMPY)
        if len(message) < MESSAGE_BYTES or count == 1:
            yield rows, message
        else:
            step = -(-count // (len(message) // MESSAGE_BYTES + 1))
            starts = reversed(range(rows.start, rows.stop, step))
            waiting += (slice(start, min(start + step, rows.stop)) for start in starts)


def picked(columns: Columns, rows: Any) -> Columns:
    return {n: picked(c, rows) if type(c) is dict else c[rows] for n, c in columns.items()}
