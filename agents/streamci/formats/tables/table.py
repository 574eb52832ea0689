"""The form that CSV, xlsx and Parquet are all brought to."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress, islice
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

from core.arrays import Flags, Floats
from streamci.formats.tables.columns import Binding
from streamci.formats.tables.numbers import Cell

CHUNK_ROWS = 4096
# Whole rows are held only in blocks that fit the processor's cache, which reads twice as fast.
BLOCK_ROWS = 256
TOP_ROWS = 200  # The header is looked for in this many rows.

Item = TypeVar("Item")
Row = Sequence[Cell]
Block = tuple[Sequence[int], Sequence[Row]]  # line numbers, and their rows


class Grid(Sequence[Row]):
    """Rows of one width, held as columns."""

    def __init__(self, columns: Sequence[Sequence[Cell]]) -> None:
        self.columns = columns

    def __len__(self) -> int:
        return len(self.columns[0])

    def __getitem__(self, index: Any) -> Any:
        cells = [column[index] for column in self.columns]
        return Grid(cells) if isinstance(index, slice) else cells


def column_of(rows: Sequence[Row], position: int) -> Iterable[Cell]:
    return rows.columns[position] if isinstance(rows, Grid) else map(itemgetter(position), rows)


def cells_of(rows: Sequence[Row], index: int) -> Iterable[Cell]:
    return map(itemgetter(index), rows.columns) if isinstance(rows, Grid) else rows[index]


class Chunk(NamedTuple):
    """Consecutive rows, as the cells of each selected column."""

    lines: Sequence[int]
    cells: dict[str, list[Cell]]
    plain: Mapping[str, Floats] = {}  # columns that a step has read already, with a decimal point

    def pick(self, kept: Flags, part: slice = slice(None)) -> "Chunk":
        if len(kept) == len(self.lines) and kept.all():
            return self
        keep = kept.tolist()
        cells = {name: list(compress(column[part], keep)) for name, column in self.cells.items()}
        return Chunk(list(compress(self.lines[part], keep)), cells)


class Table(NamedTuple):
    binding: Binding
    chunks: Iterator[Chunk]
    marks: frozenset[str] = frozenset()  # the decimal marks that its top rows prove
    delimiter: str = ","  # with any other, 1.234 may well mean 1234
    is_text: bool = False  # whether it is known that no cell has a type


def in_lists(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    items = iter(items)
    return iter(lambda: list(islice(items, size)), [])
