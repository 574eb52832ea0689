"""From a table's chunks to batch messages, one key each."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import orjson

from agents.files.columns import Selection, fold
from agents.files.decimal_mark import DecimalMark
from agents.files.kinds import Feature
from agents.files.numbers import Cell, is_missing
from agents.files.skipped import Skipped
from agents.files.table import Chunk
from agents.files.values import Outcome, gaps, read_keys

DEFAULT_KEY = "all"
MAX_MESSAGE_BYTES = 450_000  # under half of Kafka's default limit
NUMBER_BYTES = 25  # at most, with its comma


class Batch(NamedTuple):
    """Rows of one key in file order, and the line on which each starts."""

    key: str
    message: dict[str, Any]
    lines: list[int]


class Batcher:
    """Holds what the rows so far have shown of each column."""

    def __init__(
        self,
        selection: Selection,
        reread: Callable[[str], Iterable[list[Cell]]],
        skipped: Skipped,
        *,
        keep_missing: bool,
        fill_down: bool,
    ) -> None:
        self._fill_down = fill_down
        self._last_key: str | None = None
        self._key, self._skipped, self._keep_missing = selection.key, skipped, keep_missing
        self._outcomes = {
            field: (name, Outcome(name))
            for field, name in (("y", selection.target), ("weight", selection.weight))
            if name
        }
        self._features = {
            name: Feature(
                name, partial(reread, name), skipped, is_category=name in selection.categories
            )
            for name in selection.features
        }
        self._spellings: defaultdict[str, dict[str, str]] = defaultdict(dict)

    def batches(self, chunk: Chunk, marks: dict[str, DecimalMark]) -> Iterator[Batch]:
        causes: dict[int, str] = {}
        rest, x = {}, {}
        for field, (name, outcome) in self._outcomes.items():
            cells, plain = chunk.cells[name], chunk.plain.get(name)
            mark = marks[name].of(cells, is_plain=plain is not None)
            rest[field] = outcome.read(cells, mark, plain)
            _find_causes(causes, chunk, name, rest[field], keep_missing=False)
        keys: list[str | None] = [DEFAULT_KEY] * len(chunk.lines)
        if self._key:
            keys = self._read_keys(self._key, chunk.cells[self._key])
            if not all(keys):
                _find_causes(causes, chunk, self._key, keys, keep_missing=False)
            self._find_lookalikes(self._key, keys)
        for name, feature in self._features.items():
            x[name] = feature.read(chunk.cells[name], marks[name], chunk.plain.get(name))
            _find_causes(causes, chunk, name, x[name], keep_missing=self._keep_missing)
            self._find_lookalikes(name, x[name])
        for row in sorted(causes):
            self._skipped.add(causes[row], chunk.lines[row])
            keys[row] = None
        groups: defaultdict[Any, list[int]] = defaultdict(list)
        for row, key in enumerate(keys):
            groups[key].append(row)
        groups.pop(None, None)
        whole = Batch(DEFAULT_KEY, {"x": x, **rest}, list(chunk.lines))
        for key, rows in groups.items():
            yield from _cut(whole._replace(key=key), rows, self._skipped)

    def _read_keys(self, name: str, cells: list[Cell]) -> list[str | None]:
        keys = read_keys(cells)
        if all(keys):
            self._last_key = keys[-1]
            return keys
        empty = [row for row in gaps(keys) if is_missing(cells[row])]
        if self._fill_down:
            for row in empty:
                keys[row] = keys[row - 1] if row else self._last_key
            self._last_key = keys[-1]
        elif keys[0] and 2 * len(empty) >= len(keys):
            self._skipped.doubt(
                "merged", f"If an empty {name!r} stands for the one above it, add --fill-down."
            )
        return keys

    def _find_lookalikes(self, name: str, values: Sequence[Any]) -> None:
        """Keys and levels are exact text, but "ua." beside "UA" is more often a slip."""
        if not isinstance(next(filter(None, values), None), str):
            return
        for value in filter(None, dict.fromkeys(values)):
            if (other := self._spellings[name].setdefault(fold(value).rstrip("."), value)) != value:
                self._skipped.doubt(
                    f"spelling {name}",
                    f"Column {name!r} has both {other[:40]!r} and {value[:40]!r}, "
                    "which stay apart.",
                )


def _find_causes(
    causes: dict[int, str], chunk: Chunk, name: str, values: Sequence[Any], *, keep_missing: bool
) -> None:
    """Notes why each row with no value in this column is skipped, unless it already is."""
    for row in gaps(values):
        if not is_missing(chunk.cells[name][row]):
            causes.setdefault(row, f"{name!r} is unreadable")
        elif not keep_missing:
            causes.setdefault(row, f"{name!r} is missing")


def _is_small(message: dict[str, Any]) -> bool:
    """Whether it holds only numbers, too few to fill a message however they are written."""
    x = message["x"]
    if any(isinstance(next(filter(None, column), None), str) for column in x.values()):
        return False
    numbers = NUMBER_BYTES * len(message["y"]) * (len(x) + 2)
    return numbers + len(orjson.dumps(list(x))) < MAX_MESSAGE_BYTES / 1.1


def _cut(whole: Batch, rows: list[int], skipped: Skipped) -> Iterator[Batch]:
    """These rows of `whole`, in as many messages as it takes for Kafka to accept them."""

    pick = itemgetter(*rows) if len(rows) > 1 else itemgetter(slice(rows[0], rows[0] + 1))

    def take(values: Any) -> Any:
        if isinstance(values, dict):
            return {name: take(column) for name, column in values.items()}
        return values if len(rows) == len(values) else list(pick(values))

    message = take(whole.message)
    parts = 1 if _is_small(message) else len(orjson.dumps(message)) // MAX_MESSAGE_BYTES + 1
    if parts == 1:
        yield whole._replace(message=message, lines=take(whole.lines))
    elif len(rows) == 1:
        skipped.add("too long for one message", whole.lines[rows[0]])
    else:
        step = -(-len(rows) // parts)
        for start in range(0, len(rows), step):
            yield from _cut(whole, rows[start : start + step], skipped)
