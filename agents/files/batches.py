"""From a table's chunks to batch messages, one key each."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import orjson

from agents.errors import StreamciError
from agents.files.columns import Columns, fold
from agents.files.numbers import Cell
from agents.files.skipped import Skipped
from agents.files.source import open_file, read_table
from agents.files.table import Chunk, Table
from agents.files.values import Feature, Numbers, is_missing, read_keys

DEFAULT_KEY = "all"
MAX_MESSAGE_BYTES = 450_000  # under half of Kafka's default limit
MARKS = {"point": ".", "comma": ",", None: None}


class Batch(NamedTuple):
    """Rows of one key in file order, and the line on which each starts."""

    key: str
    message: dict[str, Any]
    lines: list[int]


def read_batches(
    path: Path,
    columns: Columns,
    skipped: Skipped,
    *,
    keep_missing: bool = False,
    most_features: int = 256,
    on_progress: Callable[[int, int | None], None] | None = None,
) -> Iterator[Batch]:
    """Streams a file, or standard input for "-", and tallies the rows it cannot use.

    With `keep_missing`, a missing feature is passed on as None. `on_progress` gets the bytes
    read and the size of a file, or the lines read and None for a pipe.
    """
    with open_file(path) as file, ExitStack() as stack:
        size = path.stat().st_size if path != Path("-") and path.is_file() else None
        table = read_table(file, columns, skipped, stack)
        start = list(islice(table.chunks, 2))
        if not start:
            raise StreamciError(
                " ".join(["The file has no rows to read below its header.", *skipped.summary()])
            )
        features = table.selection.features
        if columns.features is None:
            empty = _empty(features, iter(start))
            if empty and len(start) > 1:
                # Only a file can be read twice. In a long pipe the column may yet be filled.
                empty = _empty_in_file(empty, path, columns) if size else []
            features = [name for name in features if name not in empty]
        if len(features) > most_features:
            raise StreamciError(
                f"{len(features)} features are too many. Name up to {most_features} in --features."
            )
        table = table._replace(
            selection=table.selection._replace(features=features), chunks=chain(start, table.chunks)
        )
        for batch in _batches(table, MARKS[columns.decimal], skipped, keep_missing):
            yield batch
            if on_progress:
                on_progress(file.tell() if size else batch.lines[-1], size)
        if on_progress and size:
            on_progress(size, size)


def _empty(names: list[str], chunks: Iterator[Chunk]) -> list[str]:
    while names and (chunk := next(chunks, None)):
        names = [name for name in names if all(map(is_missing, chunk.cells[name]))]
    return names


def _empty_in_file(names: list[str], path: Path, columns: Columns) -> list[str]:
    with open_file(path) as file, ExitStack() as stack:
        return _empty(names, read_table(file, columns, Skipped(), stack).chunks)


def _batches(
    table: Table, mark: str | None, skipped: Skipped, keep_missing: bool
) -> Iterator[Batch]:
    selection = table.selection
    outcomes = {
        field: (name, Numbers(name, table, mark))
        for field, name in (("y", selection.target), ("weight", selection.weight))
        if name
    }
    features = {
        name: Feature(name, Numbers(name, table, mark), is_category=name in selection.categories)
        for name in selection.features
    }
    spellings: defaultdict[str, dict[str, str]] = defaultdict(dict)
    for index, chunk in enumerate(table.chunks):
        rest = {field: column.read(chunk.cells[name]) for field, (name, column) in outcomes.items()}
        x = {name: column.read(chunk.cells[name]) for name, column in features.items()}
        keys = read_keys(chunk.cells[selection.key]) if selection.key else None
        causes: dict[int, str] = {}
        for field, (name, _) in outcomes.items():
            if index == 0:
                _require_numbers(name, chunk.cells[name], rest[field])
            _find_causes(causes, chunk, name, rest[field], keep_missing=False)
        if selection.key and keys:
            _find_causes(causes, chunk, selection.key, keys, keep_missing=False)
        for name, values in x.items():
            _find_causes(causes, chunk, name, values, keep_missing=keep_missing)
        for name, column in (*x.items(), (selection.key or "", keys or ())):
            if isinstance(next(filter(None, column), None), str):
                _find_lookalikes(name, column, spellings[name], skipped)
        groups: defaultdict[Any, list[int]] = defaultdict(list)
        for row, key in enumerate(keys or [DEFAULT_KEY] * len(chunk.lines)):
            if row in causes:
                skipped.add(causes[row], chunk.lines[row])
            else:
                groups[key].append(row)
        whole = Batch(DEFAULT_KEY, {"x": x, **rest}, list(chunk.lines))
        for key, rows in groups.items():
            yield from _cut(whole._replace(key=key), rows, skipped)


def _require_numbers(name: str, cells: list[Cell], values: Sequence[float | None]) -> None:
    words = {cell for cell in cells if not is_missing(cell)} if set(values) == {None} else ()
    if len(words) > 1:
        raise StreamciError(
            f"Column {name!r} must hold numbers, true and false, or yes and no, "
            f"but has {min(map(str, words))[:40]!r}. Check --target, --weight and --decimal."
        )


def _find_causes(
    causes: dict[int, str], chunk: Chunk, name: str, values: Sequence[Any], *, keep_missing: bool
) -> None:
    """Notes why each row with no value in this column is skipped, unless it already is."""
    if None not in values:
        return
    for row in [row for row, value in enumerate(values) if value is None]:
        if not is_missing(chunk.cells[name][row]):
            causes.setdefault(row, f"{name!r} is unreadable")
        elif not keep_missing:
            causes.setdefault(row, f"{name!r} is missing")


def _find_lookalikes(
    name: str, values: Sequence[Any], spellings: dict[str, str], skipped: Skipped
) -> None:
    """Keys and levels are exact text, but "ua." beside "UA" is more often a slip."""
    for value in filter(None, dict.fromkeys(values)):
        if (other := spellings.setdefault(fold(value).rstrip("."), value)) != value:
            doubt = f"Column {name!r} has both {other[:40]!r} and {value[:40]!r}, which stay apart."
            skipped.doubts.setdefault(name, doubt)


def _cut(whole: Batch, rows: list[int], skipped: Skipped) -> Iterator[Batch]:
    """These rows of `whole`, in as many messages as it takes for Kafka to accept them."""

    def take(values: Any) -> Any:
        if isinstance(values, dict):
            return {name: take(column) for name, column in values.items()}
        return values if len(rows) == len(values) else [values[row] for row in rows]

    message = take(whole.message)
    parts = len(orjson.dumps(message)) // MAX_MESSAGE_BYTES + 1
    if parts == 1:
        yield Batch(whole.key, message, take(whole.lines))
    elif len(rows) == 1:
        skipped.add("too long for one message", whole.lines[rows[0]])
    else:
        step = -(-len(rows) // parts)
        for start in range(0, len(rows), step):
            yield from _cut(whole, rows[start : start + step], skipped)
