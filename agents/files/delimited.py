"""CSV and its relatives."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, chain, islice
from typing import NamedTuple

from agents.errors import StreamciError
from agents.files.columns import Columns
from agents.files.skipped import Skipped
from agents.files.table import BLOCK_ROWS, TOP_ROWS, Block, Table, find_header, from_rows

DELIMITERS = ",;\t|"
DECLARATION = re.compile(r'"?sep=([^"\r\n])"?[,;\t|]*\s*', re.IGNORECASE)
LINE_BREAK = re.compile(r"\r\n?|\n")
MAX_CELL_CHARACTERS = 2**24


class Layout(NamedTuple):
    """How the top of a file reads under one delimiter. The greatest is the best."""

    matches: int
    is_table: bool
    regular_share: float
    width: int
    delimiter: str
    header: list[str]
    rows: list[list[str]]
    header_end: int


def read_delimited(lines: Iterator[str], columns: Columns, skipped: Skipped) -> Table:
    # The default of 128 kB would refuse a file for one long text in a column that nobody uses.
    csv.field_size_limit(MAX_CELL_CHARACTERS)
    top = list(islice(lines, TOP_ROWS))
    delimiters = DELIMITERS
    if declared := DECLARATION.fullmatch(top[0]):
        delimiters, top[0] = declared[1], "\n"
    layout = max(_layout(top, delimiter, columns) for delimiter in delimiters)
    blocks = _blocks(chain(top[layout.header_end :], lines), layout)
    table = from_rows(layout.header, layout.rows, blocks, columns, skipped)
    return table._replace(semicolons=layout.delimiter == ";" and layout.width > 1)


def _layout(top: list[str], delimiter: str, columns: Columns) -> Layout:
    reader = csv.reader(top, delimiter=delimiter, skipinitialspace=True)
    ends, rows = zip(*((reader.line_num, row) for row in reader), strict=True)
    position, matches = find_header(rows, columns)
    header, end = rows[position], ends[position]
    body = [row for row in rows[position + 1 :] if any(row)]
    if body and all(len(row) == len(header) + 1 for row in body) and any(r[-1] for r in body):
        # R's write.table gives its row names no header cell. Ask for more than the extra cell,
        # which an unquoted decimal comma would also make.
        quoted = top[end].startswith(f'"{body[0][0]}"{delimiter}')
        counted = all(row[0] == str(number) for number, row in enumerate(body, 1))
        if quoted or (counted and delimiter != ","):
            header = ["", *header]
    width = len(header)
    share = sum(len(row) == width for row in body) / len(body) if body else 1.0
    return Layout(matches, width > 1 and share > 0.5, share, width, delimiter, header, body, end)


def _blocks(lines: Iterable[str], layout: Layout) -> Iterator[Block]:
    # The added line comes back as an empty row, unless a quote that was left open swallows it.
    reader = csv.reader(chain(lines, ["\n"]), delimiter=layout.delimiter, skipinitialspace=True)
    start = layout.header_end + 1
    while True:
        try:
            rows = list(islice(reader, BLOCK_ROWS))
        except csv.Error:
            raise StreamciError(f"A quote on or after line {start} is never closed.") from None
        if not rows:
            return
        stop = layout.header_end + reader.line_num + 1
        numbers: Sequence[int] = range(start, stop)
        if len(numbers) != len(rows):
            heights = [1 + len(LINE_BREAK.findall(",".join(row))) for row in rows]
            *numbers, end = accumulate(heights, initial=start)
            for line, height, row in zip(numbers, heights, rows, strict=True):
                swallowed_end = end > stop and row is rows[-1]
                if swallowed_end or (height > 1 and len(row) < layout.width):
                    raise StreamciError(f"A quote on line {line} is not closed in its cell.")
        yield numbers, rows
        start = stop
