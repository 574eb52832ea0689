"""From a column's cells to its values, and to the numbers that people mean by them."""

import math
import re
import unicodedata
from collections import Counter
from typing import Any

import numpy as np

from core.arrays import Floats
from streamci.formats.tables.numbers import (
    LABELS,
    TARGET_PAIRS,
    Cell,
    is_missing,
    is_number,
    measure,
    plain_values,
    unwrap,
)
from streamci.formats.tables.typed import Nested
from streamci.formats.values import NESTED, NUMBER, TEXT, Values

# Excel's accounting format pads its zero to the width of the cents, and other numbers by one.
PADDED_DASH = re.compile(r" *- {2,}")
PADDED_NUMBER = re.compile(r".*(\d |\))")


def as_text(cell: Cell) -> str | None:
    if isinstance(cell, str):
        # Fixed-width exports pad with NULs, and macOS writes accents apart from their letters.
        return unicodedata.normalize("NFC", unwrap(cell.rstrip("\0"))) or None
    return repr(cell) if abs(cell) < 2**53 else None  # beyond this, two IDs can be one float


def values_of(cells: list[Cell], plain: Floats | None, is_text: bool = False) -> Values:
    """Every cell is text, unless a format with types has made it a fraction or a list."""
    kinds, numbers = np.full(len(cells), TEXT, np.uint8), np.full(len(cells), np.nan)
    objects: Any = cells
    if not is_text and set(map(type, cells)) != {str}:
        kinds[:], numbers[:], objects = zip(*map(_typed, cells), strict=True)
    values = Values(kinds, numbers, lambda: np.array(objects, object))
    if plain is None and cells and is_number(cells[0]):
        plain = plain_values(cells, ".")
    values.cells, values.plain = cells, plain
    return values


def _typed(cell: Cell) -> tuple[int, float, str | None]:
    if isinstance(cell, Nested):
        return NESTED, math.nan, cell.as_json()
    if isinstance(cell, float) and math.isfinite(cell):
        return NUMBER, cell, None
    return TEXT, math.nan, str(cell)


class Numbers:
    """A column of numbers or of yes and no. A cell that is neither comes out as NaN."""

    def __init__(self) -> None:
        self.unit = ""  # one for the column, so that euros are not added to dollars
        self._bare = 0  # numbers with no unit, other than 0
        self._labels = LABELS
        self._labels_lead = 0  # cells like yes and no, less numbers other than 0 and 1

    def read(self, cells: list[Cell], mark: str, plain: Floats | None) -> Floats:
        if plain is None or mark != ".":
            plain = plain_values(cells, mark)
        if plain is not None and self.unit != "%":
            is_read = np.isfinite(plain)
            nonzero = int(np.count_nonzero(plain[is_read]))
            self._bare += nonzero
            self._labels_lead -= nonzero - int(np.count_nonzero(plain == 1))
            return np.where(is_read, plain, np.nan)
        counts = Counter(cells)
        known = self._in_one_unit(counts, mark)
        labels = {c: self._labels[w] for c in known if (w := _word(c)) in self._labels}
        for cell, count in counts.items():
            self._labels_lead += count * ((cell in labels) - (known[cell] not in (None, 0, 1)))
        if self._labels_lead > 0:  # a "no" among prices is a stray word, not a zero
            known |= labels
        if dashes := [cell for cell in known if PADDED_DASH.fullmatch(str(cell))]:
            numbers = [str(cell) for cell, value in known.items() if value]
            if numbers and all(map(PADDED_NUMBER.fullmatch, numbers)):
                known |= dict.fromkeys(dashes, 0.0)
        return np.array(list(map(known.__getitem__, cells)), float)

    def _in_one_unit(self, counts: Counter[Cell], mark: str) -> dict[Cell, float | None]:
        measures = {cell: measure(cell, mark) for cell in counts}
        units: Counter[str] = Counter()
        for cell, (value, unit) in measures.items():
            if value or unit:
                units[unit] += counts[cell]
        self._bare += units.pop("", 0)
        if units and not self.unit:
            unit, count = units.most_common(1)[0]
            self.unit = unit if unit != "%" or count >= self._bare else ""
        # A bare 5 among dollars is $5, but 0.05 among percentages may be 5%.
        allowed = ("%",) if self.unit == "%" else ("", self.unit)
        return {
            cell: value if unit in allowed or value == 0 else None
            for cell, (value, unit) in measures.items()
        }


class Outcome(Numbers):
    """A target or a weight. As it cannot be a category, more pairs of words mean yes and no."""

    def __init__(self) -> None:
        super().__init__()
        self.misfit: str | None = None  # This word shows that the column cannot be an outcome.
        self._has_values = False
        self._words: set[str] = set()  # These are gathered until the column proves to have values.

    def read(self, cells: list[Cell], mark: str, plain: Floats | None) -> Floats:
        if not self._has_values:
            self._choose_labels({_word(cell) for cell in set(cells) if not is_missing(cell)})
        values = super().read(cells, mark, plain)
        if not self._has_values:
            read = set(values[~np.isnan(values)].tolist())
            self._has_values = len(read) > 1 or bool(read and not self._words & set(self._labels))
            if not self._has_values and len(self._words) > 1:
                self.misfit = min(self._words - {*self._labels, "0", "1"}, default=None)
        return values

    def _choose_labels(self, words: set[str]) -> None:
        self._words |= words
        for yes, no in TARGET_PAIRS:
            if {yes, no} <= self._words or self._words in ({yes}, {no}):
                self._labels = self._labels | {yes: 1.0, no: 0.0}


def _word(cell: Cell) -> str:
    return str(cell).strip().lower()
