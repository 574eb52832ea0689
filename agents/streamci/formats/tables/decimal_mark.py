"""Whether a column's 1.234 is a little over one, or over a thousand."""

from collections.abc import Callable, Iterable

from streamci.errors import StreamciError
from streamci.formats.contents import Contents
from streamci.formats.skipped import Skipped
from streamci.formats.tables.numbers import THOUSANDS, Cell, evidence, joined, measure, parse

# This gives a column's cells again from the top, chunk by chunk. For a pipe it gives none.
Reread = Callable[[], Iterable[list[Cell]]]


class DecimalMark:
    """The mark of one column in one file."""

    def __init__(
        self, name: str, table: Contents, given: str | None, reread: Reread, skipped: Skipped
    ) -> None:
        self._name, self._table, self._reread, self._skipped = name, table, reread, skipped
        self._mark, self._is_given = given, given is not None
        self._is_proved = False
        self._example = ""  # the cell that settled the mark

    def of(self, cells: list[Cell], *, is_plain: bool) -> str:
        """The mark, now that these cells have been seen too. Plain ones have no comma."""
        if not self._is_given and not (is_plain and self._is_proved and self._mark == "."):
            text = joined(cells)
            telling = THOUSANDS[self._mark] if self._mark and self._is_proved else ".,"
            if any(mark in text for mark in telling):
                self._settle(list(dict.fromkeys(cells)))
        return self._mark or "."

    def _settle(self, cells: list[Cell]) -> None:
        proofs, doubtful = evidence(cells)
        if not proofs and doubtful and not self._is_proved:
            if mark := self._usual(doubtful, cells):
                self._adopt({mark: doubtful[0]})
                return
            proofs = next(filter(None, (evidence(set(c))[0] for c in self._reread())), {})
            if not proofs:
                raise self._ambiguity(f"{doubtful[0]!r}, which can be read in two ways")
        self._is_proved |= bool(proofs)
        self._adopt(proofs)

    def _adopt(self, marks: dict[str, str]) -> None:
        if self._mark:
            marks[self._mark] = self._example
        if len(marks) > 1:
            raise self._ambiguity(f"both {marks['.']!r} and {marks[',']!r}")
        if marks:
            self._mark, self._example = marks.popitem()

    def _usual(self, doubtful: list[str], cells: list[Cell]) -> str | None:
        """The mark for cells like 1,234 when none of their own column proves one."""
        marks, delimiter = self._table.marks, self._table.delimiter
        points = [cell for cell in doubtful if "." in cell]
        if points and _look_like_thousands(points, cells):
            return "," if marks == {","} else None
        if marks == {","}:
            return "," if delimiter == ";" or not points else None
        if marks == {"."}:
            return "."
        if len(points) < len(doubtful) or delimiter == ";":
            return None
        if delimiter != "," and len(points) > 2:
            self._skipped.warn(
                f"mark {self._name}",
                f"Column {self._name!r} has only numbers like {points[0]!r}, read as having a "
                "decimal point. If the point marks thousands, add --decimal comma.",
            )
        return "."

    def _ambiguity(self, what: str) -> StreamciError:
        return StreamciError(
            f"Column {self._name!r} has {what}. Add --decimal point or --decimal comma."
        )


def _look_like_thousands(points: list[str], cells: list[Cell]) -> bool:
    """A writer of three fixed decimals would put 987 as 987.000, and few prices have three."""
    whole = [parse(cell, ".") for cell in cells if isinstance(cell, str) and "." not in cell]
    largest = max(map(abs, filter(None, whole)), default=0)
    is_padded = any(cell.endswith("0") for cell in points)
    is_money = measure(points[0], ".")[1] not in ("", "%", "$", "£")
    return largest >= 100 or (largest > 0 and is_padded) or is_money
