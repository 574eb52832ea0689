"""Formats whose cells have types: JSON Lines, Parquet and xlsx."""

import difflib
import math
import warnings
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import chain, islice
from typing import IO, Any, TypeVar

import orjson

from agents.errors import StreamciError
from agents.files.columns import Columns, fold, named, select
from agents.files.numbers import Cell
from agents.files.skipped import Skipped
from agents.files.table import CHUNK_ROWS, TOP_ROWS, Chunk, Table, find_header, from_rows
from agents.keys.messages import nulls_for_nan

Item = TypeVar("Item")


def read_json_lines(lines: Iterator[str], columns: Columns, skipped: Skipped) -> Table:
    blocks = _blocks(_records(lines, skipped))
    first = next(blocks, None)
    if first is None:
        raise StreamciError("No line is a whole JSON object. JSON Lines has one object a line.")
    header = list(dict.fromkeys(name for _, record in first for name in record))
    if len(first) == CHUNK_ROWS:
        # Writers leave null fields out, so a name that is not just a typo may yet turn up.
        seen = list(map(fold, header))
        late = (n for n in named(columns) if not difflib.get_close_matches(fold(n), seen, 1, 0.8))
        header += dict.fromkeys(late)
    selection = select(header, columns)

    def chunks() -> Iterator[Chunk]:
        for block in chain([first], blocks):
            numbers, records = zip(*block, strict=True)
            if columns.features is None and (new := set().union(*records).difference(header)):
                raise StreamciError(
                    f"The field {min(new)!r} first appears after line {numbers[0] - 1}. "
                    "Name the fields to use with --features."
                )
            cells = {
                name: [_cell(record.get(header[position])) for record in records]
                for name, position in selection.positions.items()
            }
            yield Chunk(numbers, cells)

    return Table(selection, chunks())


def read_parquet(file: IO[bytes], columns: Columns) -> Table:
    try:
        import pyarrow.parquet
    except ImportError:
        raise _missing_extra("parquet") from None
    try:
        parquet = pyarrow.parquet.ParquetFile(file)
    except pyarrow.ArrowException as error:
        raise _damaged("Parquet", error) from None
    header = parquet.schema_arrow.names
    selection = select(header, columns)
    fields = {name: header[position] for name, position in selection.positions.items()}

    def chunks() -> Iterator[Chunk]:
        start = 1
        try:
            for batch in parquet.iter_batches(CHUNK_ROWS, columns=list(fields.values())):
                cells = {n: list(map(_cell, batch[f].to_pylist())) for n, f in fields.items()}
                yield Chunk(range(start, start + len(batch)), cells)
                start += len(batch)
        except (pyarrow.ArrowException, ValueError) as error:
            raise _damaged("Parquet", error) from None

    return Table(selection, chunks())


def read_xlsx(file: IO[bytes], columns: Columns, skipped: Skipped) -> Table:
    try:
        import openpyxl
    except ImportError:
        raise _missing_extra("xlsx") from None
    try:
        # Its warnings are about styles and extensions, which we do not read.
        with warnings.catch_warnings(action="ignore"):
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
    except Exception as error:  # openpyxl lets the errors of its parsers through
        raise _damaged("xlsx", error) from None
    titles = ", ".join(repr(sheet.title) for sheet in sheets)
    if columns.sheet is not None:
        sheets = [sheet for sheet in sheets if fold(sheet.title) == fold(columns.sheet)]
        if not sheets:
            raise StreamciError(f"There is no --sheet {columns.sheet!r}. The sheets are {titles}.")
    tops = {sheet: list(islice(_sheet_rows(sheet), TOP_ROWS)) for sheet in sheets}
    headers = {s: find_header(top, columns) for s, top in tops.items() if any(map(any, top))}
    if not headers:
        raise StreamciError("The sheet is empty.")
    sheet = max(headers, key=lambda sheet: headers[sheet].matches)
    position, matches = headers[sheet]
    if matches and sum(header.matches == matches for header in headers.values()) > 1:
        raise StreamciError(f"Several sheets have these columns. Choose with --sheet: {titles}.")
    header, *top = tops[sheet][position:]
    # A row ends at its last filled cell. Cells cannot slip sideways as they can in a CSV file.
    padding: list[Cell] = [""] * len(header)
    rows = enumerate(((row + padding)[: len(header)] for row in _sheet_rows(sheet)), 1)
    blocks = (
        ([line for line, _ in block], [row for _, row in block])
        for block in _blocks(islice(rows, position + 1, None))
    )
    return from_rows(header, top, blocks, columns, skipped)


def _sheet_rows(sheet: Any) -> Iterator[list[Cell]]:
    sheet.reset_dimensions()  # some writers declare too small a range, which would cut rows off
    try:
        for row in sheet.iter_rows(values_only=True):
            yield list(map(_cell, row))
    except Exception as error:
        raise _damaged("xlsx", error) from None


def _records(lines: Iterator[str], skipped: Skipped) -> Iterator[tuple[int, dict[str, Any]]]:
    for number, line in enumerate(lines, 1):
        try:
            record = orjson.loads(line)
        except orjson.JSONDecodeError:
            try:
                record = orjson.loads(nulls_for_nan(line.encode(errors="surrogatepass")))
            except orjson.JSONDecodeError:
                record = None
        if isinstance(record, dict):
            yield number, record
        elif line.strip():
            skipped.add("not a JSON object", number)


def _blocks(items: Iterable[Item]) -> Iterator[list[Item]]:
    items = iter(items)
    return iter(lambda: list(islice(items, CHUNK_ROWS)), [])


def _cell(value: object) -> Cell:
    """The text that a CSV file would hold, except that a fraction stays a float."""
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        return f"{value:.0f}" if value.is_integer() and abs(value) <= 2**53 else value
    if value is None:
        return ""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, Decimal):
        return str(int(value)) if value == int(value) else float(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    # No column accepts infinity, so a nested value is skipped as unreadable.
    return math.inf if isinstance(value, list | dict) else str(value)


def _missing_extra(extra: str) -> StreamciError:
    return StreamciError(
        f'This file needs the {extra} extra. In the clone, run: pip install ".[{extra}]"'
    )


def _damaged(kind: str, error: Exception) -> StreamciError:
    return StreamciError(f"The {kind} file is damaged or cut short: {str(error)!r}.")
