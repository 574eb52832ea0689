"""From a file's rows to batch messages, one key each."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import orjson

from streamci.block import by_key
from streamci.files.batches import Rows
from streamci.files.skipped import Skipped

MAX_MESSAGE_BYTES = 450_000  # under half of Kafka's default limit


class Batch(NamedTuple):
    """Rows of one key in file order, and the line on which each starts."""

    key: str
    message: dict[str, Any]
    lines: list[int]


def as_batches(rows: Rows, skipped: Skipped) -> Iterator[Batch]:
    for group in by_key(rows.as_block()):
        lines, fields, x = group.table()
        yield from _cut(Batch((group.key or b"").decode(), {"x": x, **fields}, lines), skipped)


def _cut(batch: Batch, skipped: Skipped) -> Iterator[Batch]:
    """In as many messages as it takes for Kafka to accept them."""
    key, message, lines = batch
    parts = len(orjson.dumps(message)) // MAX_MESSAGE_BYTES + 1
    if parts == 1:
        yield batch
    elif len(lines) == 1:
        skipped.add("too long for one message", lines[0])
    else:
        step = -(-len(lines) // parts)
        for part in (slice(start, start + step) for start in range(0, len(lines), step)):
            yield from _cut(Batch(key, _sliced(message, part), lines[part]), skipped)


def _sliced(columns: Any, part: slice) -> Any:
    if isinstance(columns, dict):
        return {name: _sliced(column, part) for name, column in columns.items()}
    return columns[part]
