"""The form that every format is brought to, and how rows of cells get there."""

import re
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest
from operator import itemgetter
from typing import NamedTuple

from agents.files.columns import Columns, Selection, fold, named, select
from agents.files.numbers import Cell, evidence, is_number
from agents.files.skipped import Skipped

CHUNK_ROWS = 4096
# Whole rows are held only in blocks that fit the processor's cache, which reads twice as fast.
BLOCK_ROWS = 256
TOP_ROWS = 200  # where the header is looked for
FOOTER_ROWS = 5
TOTAL = re.compile(r"(grand )?(totals?|sum):?")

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
    blocks: Iterable[Block],
    columns: Columns,
    skipped: Skipped,
) -> Table:
    """A table of the numbered rows in `blocks`. `top` is a sample of them."""
    selection = select(list(map(str, header)), columns)
    marks: set[str] = set()
    for cells in zip_longest(*top, fillvalue=""):
        if 2 * sum(map(is_number, cells)) > sum(cell != "" for cell in cells):
            marks.update(evidence(cells)[0])
    chunks = _chunks(_without_totals(blocks, skipped), header, selection, skipped)
    return Table(selection, chunks, frozenset(marks))


def _chunks(
    blocks: Iterable[Block], header: Row, selection: Selection, skipped: Skipped
) -> Iterator[Chunk]:
    lines: list[int] = []
    cells: defaultdict[str, list[Cell]] = defaultdict(list)
    for block in blocks:
        numbers, rows = _whole_rows(block, header, skipped)
        lines += numbers
        for name, position in selection.positions.items():
            cells[name] += map(itemgetter(position), rows)
        if len(lines) >= CHUNK_ROWS:
            yield Chunk(lines, cells)
            lines, cells = [], defaultdict(list)
    if lines:
        yield Chunk(lines, cells)


def _whole_rows(block: Block, header: Row, skipped: Skipped) -> Block:
    lines, rows = block
    if set(map(len, rows)) == {len(header)} and all(map(any, rows)):
        return block
    width = max(position for position, name in enumerate(header, 1) if name != "")
    kept = []
    for index, row in enumerate(rows):
        if len(row) == len(header) or (len(row) >= width and not any(row[width:])):
            if any(row):
                kept.append(index)
        elif any(str(cell).strip() for cell in row):
            skipped.add("not as many cells as the header", lines[index])
    return [lines[index] for index in kept], [rows[index] for index in kept]


def _without_totals(blocks: Iterable[Block], skipped: Skipped) -> Iterator[Block]:
    """Drops a spreadsheet's closing sums, which would pass for one huge observation."""
    held: deque[Block] = deque()  # two, as a footer can straddle blocks
    for block in blocks:
        if any(map(any, block[1])):
            held.append(block)
        if len(held) > 2:
            yield held.popleft()
    end = [(line, row) for block in held for line, row in zip(*block, strict=True) if any(row)]
    for line, row in end[-FOOTER_ROWS:]:
        label = next(filter(None, row))
        # A label that comes up again is a value like any other.
        if TOTAL.fullmatch(fold(str(label))) and sum(label in other for _, other in end) == 1:
            skipped.add("a row of totals", line)
            end.remove((line, row))
    yield [line for line, _ in end], [row for _, row in end]
