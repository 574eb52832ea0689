"""Splits lines into rows of cells, also where their quotes break the rules of CSV."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice, tee
from typing import Any, NamedTuple

from streamci import limits
from streamci.errors import StreamciError
from streamci.formats.skipped import Skipped
from streamci.formats.tables.numbers import is_missing, is_outcome
from streamci.formats.tables.table import BLOCK_ROWS, TOP_ROWS, Block, Grid, Row


def too_long(line: int) -> StreamciError:
    return StreamciError(
        f"A cell on line {line} is too long, or its quote is never closed: "
        f"the limit is {limits.CELL_CHARACTERS:,} characters."
    )


class Record(NamedTuple):
    """What the csv module makes of the next lines."""

    cells: list[str] | None  # None if it refuses them
    lines: list[str]
    is_too_long: bool = False


class Splitter:
    """It expects rows of one of the `widths`, with an outcome or nothing in the column `target`."""

    def __init__(self, delimiter: str, widths: set[int], target: int, skipped: Skipped) -> None:
        self._delimiter, self._widths, self._target = delimiter, widths, target
        self._skipped = skipped
        self._lines: Iterator[str] = iter(())
        mark = re.escape(delimiter)
        end = f" *(?={mark}|$)"
        # The insides of a quoted cell: by the rules, with quotes left bare, and none at all.
        self._cell_patterns = [
            re.compile(f'{mark} *(?:"({inside})"{end}|([^{mark}]*))')
            for inside in ('(?:[^"]|"")*+', f'(?:[^"]|"(?!{end}))*+', "(?!)")
        ]

    def blocks(self, lines: Iterator[str], line: int) -> Iterator[Block]:
        """The rows with their line numbers, which start from `line`."""
        self._lines = map(str.strip, lines) if self._delimiter == " " else lines
        while block := list(islice(self._peek(), BLOCK_ROWS)):
            stop = line + len(block)
            if regular := self._regular(block):
                self._advance(len(block))
                yield range(line, stop), regular
                line = stop
                continue
            numbers, rows = [], []
            while line < stop:
                cells, height = self._next_row(line)
                # Between spaces an empty cell leaves no trace, so no row is short at its end only.
                if self._delimiter == " " and 0 < len(cells) < max(self._widths):
                    self._skipped.add("not as many cells as the header", line)
                else:
                    numbers.append(line)
                    rows.append(cells)
                self._advance(height)
                line += height
            yield numbers, rows

    def _peek(self) -> Iterator[str]:
        self._lines, copy = tee(self._lines)
        return copy

    def _advance(self, lines: int) -> None:
        deque(islice(self._lines, lines), maxlen=0)

    def _reader(self, lines: Iterable[str], **dialect: Any) -> Any:
        return csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True, **dialect)

    def _regular(self, lines: list[str]) -> Sequence[Row]:
        """A row for each line, or none if some need a closer look."""
        if grid := self._split_bare(lines):
            return grid
        with suppress(csv.Error):
            rows = list(self._reader(lines, strict=True))
            if len(rows) == len(lines) and set(map(len, rows)) <= {0, max(self._widths)}:
                return rows
        return []

    def _split_bare(self, lines: list[str]) -> Grid | None:
        """Split whole rows that have no quotes or padding, twice as quickly as the csv module."""
        text, mark, width = "".join(lines), self._delimiter, max(self._widths)
        if '"' in text or mark == " " or len(text) > limits.CELL_CHARACTERS:
            return None
        if "\r" in text:
            text = text.replace("\r\n", "\n")
        # Each line break becomes a cell, and must come after as many others.
        text = text.replace("\n", f"{mark}\n{mark}")
        if " " in text and (text[0] == " " or f"{mark} " in text):
            return None
        cells = text.split(mark)
        if cells[width :: width + 1] != ["\n"] * len(lines):
            return None
        return Grid([cells[j : -1 : width + 1] for j in range(width)])

    def _next_row(self, line: int) -> tuple[list[str], int]:
        """The next row's cells, and how many lines it takes."""
        standard = self._parse(strict=True)
        if self._is_sound(standard):
            if len(standard.lines) > 2 and self._swallows_rows(standard):
                self._skipped.warn(
                    "cell of rows",
                    f"The quotes from line {line} to line {line + len(standard.lines) - 1} make "
                    "one cell of what looks like rows. If they are rows, remove the first quote.",
                )
            return standard.cells or [], len(standard.lines)
        if any("\\" in text for text in standard.lines):
            escaped = self._parse(strict=True, escapechar="\\")
            if self._is_sound(escaped):
                return escaped.cells or [], len(escaped.lines)
        if not self._swallows_rows(standard):
            if standard.is_too_long:
                raise too_long(line)
            if standard.cells is not None:
                return standard.cells, len(standard.lines)
        alone = self._split_alone(standard.lines[0])
        if len(alone) not in self._widths:
            lax = self._parse(strict=False)
            if self._is_sound(lax) and not self._swallows_rows(lax):
                return lax.cells or [], len(lax.lines)
        if len(standard.lines) > 1:
            self._skipped.warn(
                "quotes", f"A quote on line {line} is not closed in its cell, and is read as text."
            )
        return alone, 1

    def _parse(self, **dialect: Any) -> Record:
        source, seen = tee(self._peek())
        reader = self._reader(source, **dialect)
        try:
            cells, is_too_long = next(reader), False
        except csv.Error as error:
            cells, is_too_long = None, "limit" in str(error)
        return Record(cells, list(islice(seen, reader.line_num)), is_too_long)

    def _is_sound(self, record: Record) -> bool:
        if len(record.cells or ()) not in self._widths:
            return False
        # A cell with a line break may hold anything, if its row would be broken without it.
        if not self._swallows_rows(record):
            return True
        first = record.lines[0]
        is_wide = len(record.lines) > 2 and len(self._split_alone(first)) > max(self._widths)
        return not (is_wide or self._is_row(first))

    def _swallows_rows(self, record: Record) -> bool:
        later = [text for text in record.lines[1:TOP_ROWS] if text.strip()]
        return 2 * sum(map(self._is_row, later)) > len(later)

    def _is_row(self, text: str) -> bool:
        cells = self._split_alone(text)
        if len(cells) not in self._widths or len(cells) <= self._target:
            return False
        target = cells[self._target].strip('"')
        return is_outcome(target) or is_missing(target)

    def _split_alone(self, text: str) -> list[str]:
        """The line as a row to itself, where a quote that does not pair up is text."""
        # With a delimiter in front, an empty first cell is found like any other.
        text = self._delimiter + text.rstrip("\r\n")
        readings = [
            [quoted.replace('""', '"') or bare for quoted, bare in pattern.findall(text)]
            for pattern in self._cell_patterns
        ]
        return next((cells for cells in readings if len(cells) in self._widths), readings[0])
