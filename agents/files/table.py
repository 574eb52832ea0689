"""The form that every format is brought to, and how rows of cells get there."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest
from operator import itemgetter
from typing import NamedTuple

from agents.files.columns import Columns, Selection, fold, named, select
from agents.files.numbers import Cell, evidence, is_number
from agents.files.skipped import Skipped

CHUNK_ROWS = 4096
TOP_ROWS = 200  # where the header is looked for
FOOTER_ROWS = 5
TOTAL = re.compile(r"(grand )?(totals?|sum):?")

Row = Sequence[Cell]


class Chunk(NamedTuple):
    """Consecutive rows, as the cells of each selected column."""

    lines: Sequence[int]
    cells: dict[str, list[Cell]]


class Table(NamedTuple):
    selection: Selection
    chunks: Iterator[Chunk]
    marks: frozenset[str] = frozenset()  # the decimal marks that its top rows prove
    semicolons: bool = False  # as saved where 1.234 may well mean 1234


class Header(NamedTuple):
    position: int
    matches: int  # how many of the user's names it has


def find_header(top: Sequence[Row], columns: Columns) -> Header:
    """The first row with the most of the user's names, where a title is too narrow to count."""
    wanted = set(map(fold, named(columns)))
    filled = [sum(cell != "" for cell in row) for row in top]
    usual = max(Counter(filter(None, filled)).most_common(1), default=(0, 0))[0]
    matches = [len(wanted.intersection(fold(str(cell)) for cell in row)) for row in top]
    position = max(range(len(top)), key=lambda i: (matches[i], 2 * filled[i] > usual))
    return Header(position, matches[position])


def from_rows(
    header: Row,
    top: Sequence[Row],
    blocks: Iterable[tuple[Sequence[int], Sequence[Row]]],
    columns: Columns,
    skipped: Skipped,
) -> Table:
    """A table of the numbered rows in `blocks`. `top` is a sample of them."""
    selection = select(list(map(str, header)), columns)
    marks: set[str] = set()
    for cells in zip_longest(*top, fillvalue=""):
        if 2 * sum(map(is_number, cells)) > sum(cell != "" for cell in cells):
            marks.update(evidence(cells)[0])

    def chunks() -> Iterator[Chunk]:
        for block in blocks:
            lines, rows = _data_rows(*block, header, skipped)
            if rows:
                positions = selection.positions.items()
                yield Chunk(lines, {name: list(map(itemgetter(i), rows)) for name, i in positions})

    return Table(selection, chunks(), frozenset(marks))


def _data_rows(
    lines: Sequence[int], rows: Sequence[Row], header: Row, skipped: Skipped
) -> tuple[Sequence[int], Sequence[Row]]:
    totals = _totals_row(rows)
    if totals is None and set(map(len, rows)) == {len(header)} and all(map(any, rows)):
        return lines, rows
    width = max(position for position, name in enumerate(header, 1) if name != "")
    kept = []
    for index, row in enumerate(rows):
        if index == totals:
            skipped.add("a row of totals", lines[index])
        elif len(row) == len(header) or (len(row) >= width and not any(row[width:])):
            if any(row):
                kept.append(index)
        elif any(str(cell).strip() for cell in row):
            skipped.add("not as many cells as the header", lines[index])
    return [lines[index] for index in kept], [rows[index] for index in kept]


def _totals_row(rows: Sequence[Row]) -> int | None:
    """A spreadsheet's closing sums would pass for one huge observation."""
    for index in range(max(0, len(rows) - FOOTER_ROWS), len(rows)):
        label = next(filter(None, rows[index]), "")
        # A label that comes up again is a value like any other.
        if TOTAL.fullmatch(fold(str(label))) and sum(label in row for row in rows) == 1:
            return index
    return None
