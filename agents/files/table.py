"""The form that every format is brought to."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple, TypeVar

from agents.files.columns import Selection
from agents.files.numbers import Cell

CHUNK_ROWS = 4096
# Whole rows are held only in blocks that fit the processor's cache, which reads twice as fast.
BLOCK_ROWS = 256
TOP_ROWS = 200  # where the header is looked for

Item = TypeVar("Item")
Row = Sequence[Cell]
Block = tuple[Sequence[int], Sequence[Row]]  # line numbers, and their rows


class Chunk(NamedTuple):
    """Consecutive rows, as the cells of each selected column."""

    lines: Sequence[int]
    cells: dict[str, list[Cell]]


class Table(NamedTuple):
    selection: Selection
    chunks: Iterator[Chunk]
    marks: frozenset[str] = frozenset()  # the decimal marks that its top rows prove
    delimiter: str = ","  # with any other, 1.234 may well mean 1234


def in_lists(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    items = iter(items)
    return iter(lambda: list(islice(items, size)), [])
