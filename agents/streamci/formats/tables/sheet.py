"""Picks a table's rows out of a sheet, which may go on with new headers and other tables."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, compress, filterfalse, pairwise, takewhile, zip_longest

from streamci.errors import StreamciError
from streamci.formats.skipped import Skipped
from streamci.formats.tables.columns import Binding, Columns, bind, fold
from streamci.formats.tables.likeness import FEW, labels_go_on, numbers_go_on
from streamci.formats.tables.numbers import PLAIN, Cell, evidence, is_missing, is_number, is_outcome
from streamci.formats.tables.table import (
    CHUNK_ROWS,
    TOP_ROWS,
    Block,
    Chunk,
    Grid,
    Row,
    Table,
    cells_of,
    column_of,
)

YEAR = re.compile(r"(19|20)\d\d")
ROWS_AHEAD = 20  # This many rows below a new header show what table it starts.
MOST_GAPS = 3  # More gaps than this are taken to separate the groups of one table.


def from_rows(
    header: Row, top: Sequence[Row], blocks: Iterable[Block], columns: Columns, skipped: Skipped
) -> Table:
    """A table of the numbered rows in `blocks`. `top` is a sample of them."""
    binding = bind(list(map(str, header)), columns)
    marks: set[str] = set()
    for cells in zip_longest(*top, fillvalue=""):
        if _holds_numbers(cells):
            marks.update(evidence(cells)[0])
    sheet = _Sheet(_Layout(header, binding, top), binding, columns.tables, skipped)
    return Table(binding, sheet.chunks(blocks), frozenset(marks))


class _Layout:
    """What a header, and a sample of the rows below it, say of the rows to come."""

    def __init__(self, header: Row, binding: Binding, sample: Sequence[Row]) -> None:
        self.names = [fold(str(cell)) for cell in header]
        self.positions = binding.positions
        self.target = self.positions[binding.used[0]]
        self.width = _extent(header)
        sample = [row for row in sample if len(row) > self.target and is_outcome(row[self.target])]
        columns = list(zip_longest(*sample, fillvalue=""))[: self.width]
        self.numbers = {j for j, cells in enumerate(columns) if _holds_numbers(cells)}
        self.words = {
            j: set(cells) - {""}
            for j, cells in enumerate(columns)
            if any(cells) and not any(map(is_number, cells))
        }
        # Some writers leave off a row's empty last cells.
        self._is_ragged = sum(len(row) < self.width for row in sample) > max(2, len(sample) / 20)
        self._last_used = max(self.positions[name] for name in binding.used)

    def fits(self, row: Row) -> bool:
        """Whether its numbers and its words are where the sample has them."""
        return all(
            j not in (self.words if is_number(cell) else self.numbers) or is_missing(cell)
            for j, cell in enumerate(row)
        )

    def whole(self, row: Row) -> Row | None:
        """The row at the header's width, unless its cells may have slipped sideways."""
        if len(row) == len(self.names):
            return row
        if len(row) >= self.width:
            is_safe = not any(row[self.width :])
        elif self._is_ragged:
            is_safe = len(row) > self.target and self.fits(row)
        else:
            # With numbers alone to the end, nothing would show which one is lacking.
            lacks_words = not self.numbers.issuperset(range(len(row), self.width))
            is_safe = len(row) > self._last_used and lacks_words and self.fits(row)
        return [*row, *[""] * len(self.names)][: len(self.names)] if is_safe else None

    def may_be_header(self, row: Iterable[Cell]) -> bool:
        return all(cell in self.names or not is_number(cell) for cell in row)


class _Sheet:
    def __init__(
        self, layout: _Layout, binding: Binding, tables: str | None, skipped: Skipped
    ) -> None:
        self._layout, self._binding, self._skipped = layout, binding, skipped
        self._tables = tables
        self._lines: list[int] = []
        self._cells: defaultdict[str, list[Cell]] = defaultdict(list)
        self._earlier: defaultdict[str, list[Cell]] = defaultdict(list)  # of the last chunk
        self._other: Row | None = None  # the header of the other table that the rows are in
        self._has_rows = False  # under the current header
        self._after_gap = False  # A gap is a blank line or a title.
        self._is_spaced = False  # If the last row followed a gap too, a gap means nothing.
        self._gaps = 0  # This counts the gaps that had rows on both sides.

    def chunks(self, blocks: Iterable[Block]) -> Iterator[Chunk]:
        for (lines, rows), (_, following) in pairwise(chain(blocks, [([], [])])):
            if self._is_regular(rows):
                self._keep(lines, rows)
                self._has_rows, self._after_gap, self._is_spaced = True, False, False
            else:
                rows = [*rows, *following[:ROWS_AHEAD]]
                for index, line in enumerate(lines):
                    self._take(line, rows, index)
            if len(self._lines) >= CHUNK_ROWS:
                yield Chunk(self._lines, self._cells)
                self._lines, self._earlier, self._cells = [], self._cells, defaultdict(list)
        if self._lines:
            yield Chunk(self._lines, self._cells)

    def _is_regular(self, rows: Sequence[Row]) -> bool:
        layout = self._layout
        widths = {len(rows.columns)} if isinstance(rows, Grid) else set(map(len, rows))
        if self._other or self._after_gap or widths != {len(layout.names)}:
            return False
        targets = list(column_of(rows, layout.target))
        texts = {cell for cell in set(targets) if type(cell) is str}
        unusual = (cell for cell in texts if not cell.lstrip("-").isdecimal())  # spares the regex
        odd = {
            cell
            for cell in (*filterfalse(PLAIN.fullmatch, unusual), layout.names[layout.target])
            if cell in texts and (fold(cell) in layout.names or not is_outcome(cell))
        }
        suspects = compress(range(len(rows)), map(odd.__contains__, targets)) if odd else ()
        return not any(layout.may_be_header(cells_of(rows, index)) for index in suspects)

    def _keep(self, lines: Iterable[int], rows: Sequence[Row]) -> None:
        self._lines += lines
        for name, position in self._layout.positions.items():
            self._cells[name] += column_of(rows, position)

    def _take(self, line: int, rows: Sequence[Row], index: int) -> None:
        row, layout = rows[index], self._layout
        filled = sum(bool(str(cell).strip()) for cell in row)
        if not filled:
            self._after_gap = True
            return
        is_words = layout.may_be_header(row)
        below = rows[index + 1 :] if is_words else []
        if is_words and self._follow_header(line, row, below):
            return
        if is_words:
            is_other = filled > 1 and self._starts_another_table(line, row, below)
        else:
            is_apart = self._after_gap and not self._is_spaced and self._has_rows
            is_other = is_apart and (_has_years(row) or self._breaks_off(line, rows, index))
        if is_other:
            self._other = row
        elif self._other and self._is_ours_again(row, self._other):
            self._other = None
        if self._other:
            self._skipped.add("outside the table", line)
        elif whole := layout.whole(row):
            self._keep([line], [whole])
            self._has_rows |= is_outcome(whole[layout.target])
        else:
            self._skipped.add("not as many cells as the header", line)
        if is_words and filled == 1 < layout.width:
            self._after_gap = True
        else:
            self._after_gap, self._is_spaced = False, self._after_gap

    def _follow_header(self, line: int, row: Row, below: Sequence[Row]) -> bool:
        """Takes a row that names all our columns as the header, as in files joined end to end."""
        names, layout = [fold(str(cell)) for cell in row], self._layout
        old = {name: layout.names[layout.positions[name]] for name in self._binding.used}
        shared = set(names).intersection(layout.names) - {""}
        # One name alone could be an answer, as y is.
        if not shared.issuperset(old.values()) or (len(shared) < 2 and is_outcome(min(shared))):
            return False
        is_same_table = set(names) == set(layout.names)
        is_apart = self._after_gap and not self._is_spaced
        is_new = bool(self._other) or (self._has_rows and (is_apart or not is_same_table))
        if is_new and self._tables == "first":
            return False
        if names != layout.names:
            if any(names.count(name) > 1 for name in old.values()):
                return False
            positions = {
                name: names.index(old[name]) if name in old else min(position, len(row) - 1)
                for name, position in layout.positions.items()
            }
            sample = list(takewhile(lambda row: not layout.may_be_header(row), below))
            self._layout = _Layout(row, self._binding._replace(positions=positions), sample)
        if is_new and not self._tables:
            sides = self._sides(below)
            is_alike = all(numbers_go_on(*sides[name]) for name in old if name in sides)
            self._read_on(
                f"Line {line} starts another table that has your columns",
                is_alike=is_alike and not (sides and is_apart and not is_same_table),
            )
        self._other, self._has_rows, self._after_gap = None, False, False
        return True

    def _starts_another_table(self, line: int, row: Row, below: Sequence[Row]) -> bool:
        layout = self._layout
        names = [fold(str(cell)) for cell in row if not is_missing(cell)]
        target = row[layout.target] if len(row) > layout.target else ""
        is_named = any(name in layout.names and not is_outcome(name) for name in names)
        if not self._has_rows or len(names) < 2 or len(set(names)) < len(names):
            return False  # such as a row of units
        if is_named:
            return True
        if is_outcome(target) or any(c in layout.words.get(j, ()) for j, c in enumerate(row)):
            return False
        if (self._after_gap and not self._is_spaced) or len(row) != len(layout.names):
            return True
        if len(layout.numbers) < 2 or len(names) < layout.width - 1:
            return False
        if not self._tables and (sides := self._sides(below)):
            self._read_on(
                f"Line {line} looks like the header of another table",
                is_alike=all(numbers_go_on(*s) and labels_go_on(*s) for s in sides.values()),
            )
        return self._tables == "first"

    def _breaks_off(self, line: int, rows: Sequence[Row], index: int) -> bool:
        """Whether to leave out these rows below a gap, as another table that has no header."""
        self._gaps += 1
        if self._other or self._tables == "all" or self._gaps > MOST_GAPS:
            return False
        below = list(takewhile(any, rows[index : index + ROWS_AHEAD]))
        sides = self._sides(below) if len(below) >= FEW else {}  # a total is unlike the rest too
        if all(numbers_go_on(*sides[name]) for name in self._binding.used if name in sides):
            return False
        if not self._tables:
            self._skipped.warn(
                "tables",
                f"The rows below the gap at line {line - 1} are unlike those above. If they are "
                "another table, add --tables first.",
            )
        return self._tables == "first"

    def _sides(self, below: Sequence[Row]) -> dict[str, tuple[list[Cell], list[Cell]]]:
        """Each column's last cells above a header, and its first below, if there are any."""
        layout = self._layout
        rows = [
            whole
            for row in filter(any, below[:ROWS_AHEAD])
            if (whole := layout.whole(row)) and is_outcome(whole[layout.target])
        ]
        return {
            name: (
                [*self._earlier[name][-TOP_ROWS:], *self._cells[name]][-TOP_ROWS:],
                list(column_of(rows, position)),
            )
            for name, position in layout.positions.items()
            if rows
        }

    def _read_on(self, what: str, *, is_alike: bool) -> None:
        if not is_alike:
            raise StreamciError(
                f"{what}. Add --tables first to leave it out, or --tables all to read both as one."
            )
        self._skipped.warn(
            "tables", f"{what}. Both are read as one. To leave it out, add --tables first."
        )

    def _is_ours_again(self, row: Row, other: Row) -> bool:
        is_wider = _extent(row) > _extent(other)
        is_our_width = len(row) == len(self._layout.names) != len(other)
        return (is_wider or is_our_width) and self._layout.whole(row) is not None


def _has_years(row: Row) -> bool:
    """Whether its only numbers are years in a run, as in the header of a report."""
    numbers = [str(cell).strip() for cell in row if is_number(cell)]
    if len(numbers) < 2 or not all(map(YEAR.fullmatch, numbers)):
        return False
    return {int(b) - int(a) for a, b in pairwise(numbers)} in ({1}, {-1})


def _extent(row: Row) -> int:
    return max((position for position, cell in enumerate(row, 1) if cell != ""), default=0)


def _holds_numbers(cells: Sequence[Cell]) -> bool:
    return 2 * sum(map(is_number, cells)) > len(cells) - sum(map(is_missing, cells))
