"""Decides whether a column holds numbers or categories, and converts its cells."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import cast

from agents import limits
from agents.errors import StreamciError
from agents.files.numbers import CURRENCY, THOUSANDS, Cell, evidence, is_number, parse
from agents.files.table import Table

MANY = 20  # enough cells to tell a pattern from an accident
MISSING = {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "null", "NULL", "\\N"}
# Among words these could be levels: "None", or "Na" for sodium.
MISSING_NUMBER = {word.lower() for word in MISSING} | {"none", "-", "?", "."}
LABELS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
DATE = re.compile(
    r"\d{4}-\d\d(-\d\d|$)|\d{1,4}([-/.])\d\d?\2\d{2,4}\b|\d{4}/\d\d?/\d|\d\d?:\d\d(:|$| ?[AP]M)"
    r"|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}\b|[A-Za-z]{3,9} \d\d?, \d{4}"
)
MEASUREMENT = re.compile(r"[-+]?(\d[\d.,]*\s?%|\d+[.,]\d+\s?[^\d\s.,+-]{1,4})$")


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.strip().lower() in MISSING_NUMBER


def as_text(cell: Cell) -> str | None:
    if isinstance(cell, str):
        # Fixed-width exports pad with NULs, and macOS writes accents apart from their letters.
        return unicodedata.normalize("NFC", cell.rstrip("\0").strip()) or None
    return repr(cell) if abs(cell) < 2**53 else None  # beyond this, two IDs can be one float


def read_keys(cells: list[Cell]) -> list[str | None]:
    keys = {cell: as_text(cell) for cell in set(cells)}
    return list(map(keys.__getitem__, cells))


class Numbers:
    """A column of numbers or of yes and no. A cell that is neither comes out as None."""

    def __init__(self, name: str, table: Table, mark: str | None) -> None:
        self._name = name
        self._table = table
        self._mark = mark
        self._mark_is_given = mark is not None
        self._example = ""  # the cell that settled the mark
        self._currency = ""
        self._labels_lead = 0  # cells like yes and no, less numbers other than 0 and 1

    def read(self, cells: list[Cell]) -> Sequence[float | None]:
        try:
            text = "".join(cast(list[str], cells))  # several times faster than filtering first
        except TypeError:
            text = "".join([cell for cell in cells if isinstance(cell, str)])
        if "$" in text or not text.isascii():
            # Only the column's first sign is dropped, so that euros are not added to dollars.
            self._currency = self._currency or "".join(CURRENCY.findall(text)[:1])
            cells = [c.replace(self._currency, "") if isinstance(c, str) else c for c in cells]
        marks = THOUSANDS[self._mark] if self._mark else ".,"
        if not self._mark_is_given and (self._mark == "," or any(m in text for m in marks)):
            self._settle_mark(cells)
        mark = self._mark or "."
        # float() also takes "1_0", "nan" and "inf".
        if "_" not in text and THOUSANDS[mark] not in text:
            with suppress(ValueError):
                values = list(map(float, cells))
                if math.isfinite(sum(values)):
                    self._labels_lead -= len(values) - values.count(0.0) - values.count(1.0)
                    return values
        known = {cell: parse(cell, mark) for cell in set(cells)}
        labels = {c: LABELS[word] for c in known if (word := str(c).strip().lower()) in LABELS}
        for cell, count in Counter(cells).items():
            self._labels_lead += count * ((cell in labels) - (known[cell] not in (None, 0, 1)))
        if self._labels_lead > 0:  # a "no" among prices is a stray word, not a zero
            known |= labels
        return list(map(known.__getitem__, cells))

    def _settle_mark(self, cells: list[Cell]) -> None:
        proofs, doubtful = evidence(dict.fromkeys(cells))
        if self._mark:
            proofs[self._mark] = self._example
        elif not proofs:
            proofs = {self._usual_mark(cell): cell for cell in doubtful}
        if len(proofs) > 1:
            raise self._doubt(f"both {proofs['.']!r} and {proofs[',']!r}")
        if proofs:
            self._mark, self._example = proofs.popitem()

    def _usual_mark(self, cell: str) -> str:
        """The mark for a cell like 1,234 when its own column does not tell."""
        marks, semicolons = self._table.marks, self._table.semicolons
        if marks == {","}:
            if semicolons or "," in cell:
                return ","
        elif marks == {"."} or ("." in cell and not semicolons):
            return "."
        raise self._doubt(f"{cell!r}, which can be read in two ways")

    def _doubt(self, what: str) -> StreamciError:
        return StreamciError(
            f"Column {self._name!r} has {what}. Add --decimal point or --decimal comma."
        )


class Feature:
    """A feature's column. Its first values decide its kind, and later ones must bear that out."""

    def __init__(self, name: str, numbers: Numbers, *, is_category: bool) -> None:
        self._name = name
        self._numbers = numbers
        self._declared = is_category
        self._is_category = True if is_category else None
        self._levels: Counter[str] = Counter()
        self._taken_as_missing: set[str | None] = set()

    def read(self, cells: list[Cell]) -> Sequence[float | str | None]:
        if self._is_category is None:
            self._decide(cells)
        if self._is_category:
            return self._read_categories(cells)
        values = self._numbers.read(cells)
        if values.count(None) > MANY:
            words = _present([c for c, value in zip(cells, values, strict=True) if value is None])
            if words.total() > MANY and len(words) > 1 and self._holds_categories(_present(cells)):
                raise self._mixed(words)
        return values

    def _decide(self, cells: list[Cell]) -> None:
        self._is_category = self._holds_categories(_present(cells))
        if self._is_category is None:
            self._taken_as_missing.update(as_text(cell) for cell in cells if is_missing(cell))
        elif self._is_category and (lost := self._taken_as_missing - {None, *MISSING}):
            raise StreamciError(
                f"Column {self._name!r} starts with a long run of {lost.pop()!r}, which was read "
                "as missing, and then has words. Name it in --categories."
            )

    def _read_categories(self, cells: list[Cell]) -> list[str | None]:
        known = {cell: as_text(cell) for cell in set(cells)}
        known = {cell: None if text in MISSING else text for cell, text in known.items()}
        values = list(map(known.__getitem__, cells))
        if not self._declared:
            before = len(self._levels)
            self._levels.update(filter(None, values))
            if len(self._levels) > before:
                self._check_levels()
        return values

    def _check_levels(self) -> None:
        levels = self._levels
        if _mostly(DATE, levels):
            what = "dates or times"
        elif _mostly(MEASUREMENT, levels):
            what = "numbers with a unit"
        elif len(levels) > limits.LEVELS:
            what = f"over {limits.LEVELS} different values"
        elif len(levels) >= max(MANY, 0.9 * levels.total()):
            what = "a different value in almost every row"
        elif not self._holds_categories(levels):
            raise self._mixed(levels)
        else:
            return
        raise StreamciError(
            f"Column {self._name!r} has {what}, such as {levels.most_common(1)[0][0][:40]!r}. "
            "Leave it out with --features, or name it in --categories if each value is one."
        )

    def _holds_categories(self, counts: Counter[str]) -> bool | None:
        if not counts:
            return None
        words = Counter({cell: count for cell, count in counts.items() if not is_number(cell)})
        if all(word.lower() in LABELS for word in words):
            return False
        numbers, distinct = counts.total() - words.total(), len(counts) - len(words)
        few_words = words.total() <= max(2, counts.total() / 10) and words.total() <= numbers
        if few_words or (len(words) <= 2 and distinct >= MANY):
            return False
        if words.total() > numbers and len(words) >= distinct:
            return True
        raise self._mixed(words)

    def _mixed(self, counts: Counter[str]) -> StreamciError:
        word = next(cell for cell, _ in counts.most_common() if not is_number(cell))
        return StreamciError(
            f"Column {self._name!r} mixes numbers with text such as {word[:40]!r}. "
            "Name it in --categories, leave it out with --features, or empty those cells."
        )


def _present(cells: list[Cell]) -> Counter[str]:
    present: Counter[str] = Counter()
    for cell, count in Counter(cells).items():
        if not is_missing(cell) and (text := as_text(cell)):
            present[text] += count
    return present


def _mostly(pattern: re.Pattern[str], levels: Counter[str]) -> bool:
    return 2 * sum(n for level, n in levels.items() if pattern.match(level)) > levels.total()
