"""A column in which each value has a kind of its own, as those of JSON do."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from core.arrays import Flags, Floats
from streamci.block.coded import Coded
from streamci.block.messages import Refusal, as_number, shown
from streamci.formats.tables.numbers import Cell, is_missing

Objects = NDArray[np.object_]
Kinds = NDArray[np.uint8]
NUMBER, BOOLEAN, TEXT, NESTED, MISSING, BAD = range(6)
EXACT_INTEGERS = 2**53
_TRUTHS = {"true": 1.0, "false": 0.0}


class Values:
    """Numbers and objects may be given as functions, which are called only if they are needed."""

    def __init__(
        self,
        kinds: Kinds,
        numbers: Floats | Callable[[], Floats],
        objects: Objects | Callable[[], Objects],
        texts: Coded | None = None,
    ):
        """`texts` has the objects that are text in dictionary encoding, if that is at hand."""
        self.kinds, self._numbers, self._objects, self._texts = kinds, numbers, objects, texts

    def __getitem__(self, rows: NDArray[np.intp]) -> "Values":
        return Values(self.kinds[rows], lambda: self.numbers[rows], self.objects[rows])

    @classmethod
    def of(cls, numbers: Floats | Flags) -> "Values":
        kind, size = BOOLEAN if numbers.dtype == bool else NUMBER, len(numbers)
        return cls(
            np.full(size, kind, np.uint8), numbers.astype(float, copy=False), same(None, size)
        )

    @classmethod
    def all(cls, kind: int, value: object, size: int) -> "Values":
        return cls(np.full(size, kind, np.uint8), np.full(size, math.nan), same(value, size))

    @cached_property
    def numbers(self) -> Floats:
        """Each value's number, or NaN. Text such as "12.50" has one too."""
        return self._numbers() if callable(self._numbers) else self._numbers

    @cached_property
    def objects(self) -> Objects:
        """Each text, the JSON of what is nested, and the Refusal of a row that has no value.

        A number has a text beside it if its format's schema says that it counts time.
        """
        return self._objects() if callable(self._objects) else self._objects

    @cached_property
    def is_given(self) -> Flags:
        return self.kinds < MISSING

    @cached_property
    def levels(self) -> Objects:
        """Each value as text, in which 7 and "7" agree."""
        levels = self.objects
        for kind, text in (NUMBER, _number_text), (BOOLEAN, _truth_text):
            if (rows := self.kinds == kind).any():
                levels = np.array(levels)
                levels[rows] = each_distinct(text, self.numbers[rows].tolist())
        return levels

    @cached_property
    def coded(self) -> Coded:
        """The `levels` of all values but those that are nested, missing or bad."""
        kinds, texts = self.kinds, self._texts
        if texts is None:
            texts = Coded.of(
                self.objects.tolist() if (kinds == TEXT).any() else [None] * len(kinds)
            )
        codes = np.where(kinds == TEXT, texts.codes, np.int32(-1))
        if (rows := kinds == NUMBER).any():
            codes[rows] = texts.table.encode_integers(self.numbers[rows])
        if len(rest := np.flatnonzero((kinds < TEXT) & (codes < 0))):
            codes[rest] = texts.table.encode(self[rest].levels.tolist())
        return Coded(codes, texts.table)

    @cached_property
    def cells(self) -> list[Cell]:
        """The values as a table's cells would hold them."""
        is_fraction = self.kinds == NUMBER
        if is_fraction.any():
            is_fraction &= self.numbers % 1 != 0
        others = choose(
            is_fraction | (self.kinds >= NESTED), Values.all(TEXT, "", len(self.kinds)), self
        )
        cells = np.array(others.levels)
        if is_fraction.any():
            cells[is_fraction] = self.numbers[is_fraction]
        return list(cells)

    @cached_property
    def plain(self) -> Floats | None:
        """The numbers, if a table's reader has found that all cells are bare ones or missing."""
        return None

    def as_numbers(self, name: str) -> "Values":
        """Numbers, with a fault for each value that is neither one nor a word for none."""
        is_wordy = (self.kinds == TEXT) | (self.kinds == NESTED)
        if not is_wordy.any():
            return self
        kinds = np.where(is_wordy, np.uint8(NUMBER), self.kinds)
        found = Values(kinds, self.numbers, lambda: self.objects)
        if (unread := is_wordy & np.isnan(self.numbers)).any():
            is_blank = unread.copy()
            is_blank[unread] = each_distinct(is_missing, self.objects[unread].tolist())
            found = _refuse(found, self, unread & ~is_blank, name, "a number")
            found = choose(is_blank, missing(name, len(kinds)), found)
        return found

    def as_levels(self, name: str) -> "Values":
        """Text, with a fault for each value that is empty or nested."""
        kinds = np.where(self.kinds < NESTED, np.uint8(TEXT), self.kinds)
        found = Values(kinds, np.full(len(kinds), math.nan), lambda: self.levels, self.coded)
        found = _refuse(found, self, kinds == NESTED, name, "text or a number")
        return choose(self.coded.equals(""), missing(name, len(kinds)), found)

    def as_truths(self) -> "Values":
        """True or false, as a condition takes them. Only a bad value stays what it is."""
        truths = self.is_given & (self.numbers != 0)
        if (wordy := self.is_given & np.isnan(self.numbers)).any():
            texts, is_nested = self.objects[wordy], self.kinds[wordy] == NESTED
            truths[wordy] = (texts != "") & ~(is_nested & ((texts == "[]") | (texts == "{}")))
        return choose(self.kinds == BAD, self, Values.of(truths))

    def unless(self, rows: Flags, fault: Refusal) -> "Values":
        return choose(rows, Values.all(BAD, fault, len(rows)), self) if rows.any() else self


def bad(field: str | None, detail: str) -> Refusal:
    return Refusal("bad_value", detail, field=field)


def missing(name: str, size: int) -> Values:
    fault = Refusal("missing_value", f"{name} is absent, null or empty", field=name)
    return Values.all(MISSING, fault, size)


def choose(rows: Flags, these: Values, others: Values) -> Values:
    if not rows.any():
        return others
    if rows.all():
        return these
    return Values(
        np.where(rows, these.kinds, others.kinds),
        lambda: np.where(rows, these.numbers, others.numbers),
        lambda: np.where(rows, these.objects, others.objects),
        next(
            (a._texts for a, b in ((these, others), (others, these)) if TEXT not in b.kinds), None
        ),
    )


def with_numbers_in_text(kinds: Kinds, numbers: Floats, texts: Coded) -> Values:
    def read() -> Floats:
        if (rows := kinds == TEXT).any():
            numbers[rows] = each_distinct(number_in, texts[rows].tolist())
        return numbers

    return Values(kinds, read, lambda: texts.objects, texts)


def same(value: object, size: int) -> Objects:
    return np.broadcast_to(np.array(value, object), size)


def each_distinct(function: Callable[[Any], object], values: Sequence[Any]) -> list[Any]:
    results = {value: function(value) for value in set(values)}
    return list(map(results.__getitem__, values))


def number_in(text: str) -> float:
    number = _TRUTHS.get(text, as_number(text))
    return number if number is not None and math.isfinite(number) else math.nan


def _number_text(number: float) -> str:
    return (
        str(int(number)) if number.is_integer() and abs(number) <= EXACT_INTEGERS else repr(number)
    )


def _truth_text(number: float) -> str:
    return "true" if number else "false"


def _refuse(values: Values, given: Values, rows: Flags, name: str, wanted: str) -> Values:
    if not rows.any():
        return values

    def fault(text: str) -> Refusal:
        return bad(name, f"{name} must be {wanted}, not {shown(text)}")

    faults = np.empty(len(rows), object)
    faults[rows] = each_distinct(fault, given.objects[rows].tolist())
    return choose(rows, Values.all(BAD, faults, len(rows)), values)
