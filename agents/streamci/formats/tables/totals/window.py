"""Some thousands of rows as numbers and labels, and the evidence that one of them is a total.

Evidence is in digits: 3 means that a row of plain data would add up as well once in 1,000 tries.
"""

import math
import re
from collections import Counter
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from core.arrays import Floats
from streamci.formats.tables.columns import fold
from streamci.formats.tables.numbers import (
    Cell,
    evidence,
    is_missing,
    is_number,
    parse,
    plain_values,
)
from streamci.formats.tables.table import TOP_ROWS, Chunk, Table

Rows = np.ndarray[Any, np.dtype[np.intp]]

ENOUGH = 4.5  # With this much evidence, rows are left out.
MOST_COLUMNS = 12  # If a total shows in any column, it shows in the first few.
SAMPLE_ROWS = 50
TOWERING = 8  # Even the top of a sorted column is seldom this many times its largest neighbour.
# A word proves nothing, as there is a company named Total. It only adds to the arithmetic.
WORD = re.compile(r"\b((sub)?totals?|sum)\b", re.IGNORECASE)
WORD_ALONE = re.compile(r"(grand |sub-?)?(totals?|sum):?")


class Look(IntEnum):
    """How a row's labels set it apart."""

    ORDINARY = 0
    ALONE = 1  # a label that its neighbours do not have, in a column where labels repeat
    ODD = 2  # a gap where others have a value, text among numbers, or such a label only once


class Scale(NamedTuple):
    """How to read a column of numbers."""

    mark: str
    unit: float  # the step between its values, such as 0.01


def find_scales(table: Table, chunk: Chunk, given_mark: str | None) -> dict[str, Scale]:
    scales, binding = {}, table.binding
    ids = binding.columns_of([*binding.keys, binding.cluster, binding.time])
    for name in dict.fromkeys([*binding.used, *chunk.cells]):
        cells = chunk.cells[name]
        sample = [cell for cell in cells[:TOP_ROWS] if not is_missing(cell)]
        if name not in ids and 2 * sum(map(is_number, sample)) > len(sample):
            proofs, _ = evidence(sample + cells[-SAMPLE_ROWS:])
            mark = given_mark or max(proofs or table.marks, default=".")
            scales[name] = Scale(mark, _unit(_as_numbers(cells[:: 1 + len(cells) // 2000], mark)))
            if len(scales) == MOST_COLUMNS:
                break
    return scales


def tallies(values: Floats) -> Floats:
    """What each row adds to a run's sum, sum of sizes, and counts of non-zero and of all values."""
    filled = ~np.isnan(values)
    values = np.where(filled, values, 0)
    return np.stack([values, abs(values), values != 0, filled], axis=-2)


class Window:
    def __init__(self, chunk: Chunk, scales: dict[str, Scale]) -> None:
        plain = {
            name: plain_values(chunk.cells[name], ".")
            for name in scales
            if scales[name].mark == "."
        }
        self.chunk = chunk._replace(
            plain={n: each for n, each in plain.items() if each is not None}
        )
        # Column by column in memory, where sums down the rows are several times quicker.
        self.values = np.array(
            [_as_numbers(chunk.cells[name], scales[name].mark, plain.get(name)) for name in scales]
        ).T
        self.units = np.array([scale.unit for scale in scales.values()])
        self.labels = [cells for name, cells in chunk.cells.items() if name not in scales]
        self._looks: dict[int, Look] = {}

    def adds_up(self, values: Floats, sums: Floats, terms: Floats) -> Any:
        """Whether they agree as well as figures do that were each rounded for show."""
        size = abs(values)
        rounding = np.minimum(self.units * np.sqrt(terms), size / 50) + 1e-6 * size
        return abs(values - sums) < np.where(terms > 1, rounding, self.units / 100)

    def weigh(self, row: int, run: Floats, members: Rows, *, closes: bool) -> float:
        """The evidence that `row` sums up a run, from its `tallies` and its nearest rows."""
        values, near = self.values[row], self.values[members[-SAMPLE_ROWS:]]
        is_odd = self.look(row) == Look.ODD and not self.are_odd(members[-2:])
        found = self._as_sums(
            values, run, near, is_stale=closes and (is_odd or self.towers(row, members))
        )
        if not closes:  # any row of the run could have been the one that adds up
            # A look adds to the arithmetic, but is nothing without it.
            return (
                found
                - math.log10(max(1, run[2].max()))
                + is_odd * min(2 * max(0, found), self._oddity)
            )
        if self._is_called_total(row, run[0]):
            return max(found + 1 + self._oddity, ENOUGH)
        if not is_odd:
            return found + 1
        means = self._as_means(values, run, near)
        if run[3].max() > 5 and not np.isnan(means[~np.isnan(values)]).any():
            found = max(found, _together(means[~np.isnan(means)].tolist()) - 1)
        return found + 1 + self._oddity

    def weigh_group(self, rows: Rows, run: Floats, members: Rows) -> float:
        """The evidence that these rows together sum up a run."""
        values, near = self.values[rows], self.values[members[-SAMPLE_ROWS:]]
        sums = np.where(np.isnan(values).all(axis=0), np.nan, np.nansum(values, axis=0))
        found = self._as_sums(sums, run, near, parts=len(rows))
        return found - 1 + self.are_odd(rows) * self._oddity

    def look(self, row: int) -> Look:
        if row not in self._looks:
            self._looks[row] = self._look(row)
        return self._looks[row]

    def towers(self, row: int, members: Rows) -> bool:
        """Whether it is several times the largest of the nearest members, in some column."""
        largest = np.nan_to_num(abs(self.values[members[-SAMPLE_ROWS:]])).max(axis=0)
        return bool(((abs(self.values[row]) > TOWERING * largest) & (largest > 0)).any())

    def are_odd(self, rows: Rows) -> bool:
        return all(self.look(int(row)) == Look.ODD for row in rows[:SAMPLE_ROWS])

    def is_rare_copy(self, row: int, other: int) -> bool:
        """Whether it repeats the other row, in a value that the table seldom has."""
        pairs = zip(self.values[row], self.values[other], self._frequencies, strict=True)
        counts = [seen[a] if a == b else 0 for a, b, seen in pairs if not np.isnan(a + b)]
        return 0 < min(counts, default=0) <= 3

    def _as_sums(
        self, values: Floats, run: Floats, near: Floats, *, parts: int = 1, is_stale: bool = False
    ) -> float:
        sums, sizes, terms, _ = run
        agrees = self.adds_up(values, sums, terms)
        if is_stale:  # a row may have been changed since
            agrees |= (abs(values - sums) < abs(values) / 50) & (terms > 5)
        compared = ~np.isnan(values) & (terms > 0) & (sizes > 0)
        digits = [
            self._digits(values[j], run[:, j], near[~np.isnan(near[:, j]), j], j, parts)
            for j in np.flatnonzero(compared & agrees).tolist()
        ]
        if not digits:
            return -math.inf
        # Beside its sums a total may have averages, as of prices, and cells that are neither.
        means = self._as_means(values, run, near)[compared & ~agrees]
        digits += np.minimum(max(digits), means[~np.isnan(means)]).tolist()
        return _together(digits) - math.log10(compared.sum() / len(digits))

    def _digits(self, value: float, run: Floats, near: Floats, column: int, parts: int) -> float:
        """How closely the value agrees with the sum, and how seldom a plain one is so large."""
        total, size, terms, _ = run
        if terms < 2 or not value:  # a copy of a neighbour, which plain data is full of
            return 0
        if len(near) > 2 and np.allclose(np.sort(near / value)[-3:], [1 / 8, 1 / 4, 1 / 2], 0.02):
            return 0  # in a series that doubles, as doses do, each is the sum of those before
        # 100 + 200 = 300 is no more of a surprise than 1 + 2 = 3.
        unit = self.units[column]
        step = unit * max(1, math.gcd(*map(int, np.round(np.append(near, value) / unit))))
        each, mean = abs(value) / parts, size / terms
        beyond = max(1, each / abs(near).max(initial=mean))
        closeness = max(1, abs(value) / (step + 2 * abs(value - total)))
        closeness = min(closeness, self._varieties[column] * beyond)
        rarity = max(1, each / mean) * beyond
        if (others := self._frequencies[column][value] - 1) > 0:
            return math.log10(min(closeness * rarity, len(self.values) / others * beyond**2))
        return math.log10(closeness * rarity)

    def _as_means(self, values: Floats, run: Floats, near: Floats) -> Floats:
        """For each column, the evidence that the value is the run's average, or else NaN."""
        means = run[0] / np.maximum(run[3], 1)
        spreads = [np.std(column[~np.isnan(column)].tolist() or 0) for column in near.T]
        agrees = abs(values - means) <= 0.51 * self.units
        return np.where(agrees, np.log10(np.maximum(1, spreads / self.units)), np.nan)

    def _is_called_total(self, row: int, sums: Floats) -> bool:
        """Whether its label says total and its size or shape agrees, though it may not add up."""
        labels = [(cells, cells[row]) for cells in self.labels]
        if not any(
            WORD_ALONE.fullmatch(fold(str(c))) and cells.count(c) == 1 for cells, c in labels
        ):
            return False
        is_large = bool((abs(self.values[row]) > 0.9 * abs(sums))[sums != 0].any())
        return is_large or self._has_odd_shape(row)

    def _look(self, row: int) -> Look:
        if self._has_odd_shape(row):
            return Look.ODD
        look = Look.ORDINARY
        for cells, counts in zip(self.labels, self._label_counts, strict=True):
            label, repeats = cells[row], 2 * len(counts) <= len(cells)
            if WORD.search(str(label)) or (repeats and counts[label] == 1):
                return Look.ODD
            if repeats and cells[max(0, row - 1) : row + 2].count(label) == 1:
                look = Look.ALONE
        return look

    def _has_odd_shape(self, row: int) -> bool:
        return any(_shape(cells[row]) != usual for cells, usual in self._shapes)

    @cached_property
    def _oddity(self) -> float:
        """The evidence in an odd look, which is little where many rows have one."""
        rows = range(0, len(self.values), 1 + len(self.values) // TOP_ROWS)
        odd = sum(self.look(row) == Look.ODD for row in rows)
        return min(2, 1.5 * math.log10(len(rows) / max(1, odd)))

    @cached_property
    def _shapes(self) -> list[tuple[list[Cell], str]]:
        columns = list(self.chunk.cells.values())[: 2 * MOST_COLUMNS]
        return [(c, Counter(map(_shape, c[:TOP_ROWS])).most_common(1)[0][0]) for c in columns]

    @cached_property
    def _label_counts(self) -> list[Counter[Cell]]:
        return list(map(Counter, self.labels))

    @cached_property
    def _varieties(self) -> list[float]:
        """For each column, one in how many pairs of its non-zero values are equal."""
        varieties = []
        for seen in self._frequencies:
            counts = [count for value, count in seen.items() if abs(value) > 0]
            equal = sum(count * (count - 1) for count in counts)
            varieties.append(sum(counts) ** 2 / equal if equal else math.inf)
        return varieties

    @cached_property
    def _frequencies(self) -> list[Counter[float]]:
        return [Counter(column.tolist()) for column in self.values.T]


def _together(digits: list[float]) -> float:
    """Combine the columns' evidence. Those after the best add little, as few are independent."""
    best, *others = sorted(digits, reverse=True) or [-math.inf]
    return best + min(2, sum(min(1, each) for each in others))


def _shape(cell: Cell) -> str:
    if is_missing(cell):
        return "gap"
    return "number" if is_number(cell) else "code" if str(cell).lstrip()[0].isdigit() else "text"


def _as_numbers(cells: list[Cell], mark: str, column: Floats | None = None) -> Floats:
    if column is None:
        known = {cell: parse(cell, mark) for cell in set(cells)}
        column = np.array(list(map(known.__getitem__, cells)), float)
    return np.where(abs(column) > 1e100, np.nan, column)


def _unit(values: Floats) -> float:
    """The step between most values. An average's extra decimals and float32 noise are ignored."""
    values = abs(values[abs(values) > 0])
    for decimals in range(7):
        noise = min(1e-6 * values.max(initial=0), 10.0 ** (-3 - decimals))
        if (abs(values - np.round(values, decimals)) > noise).sum() <= len(values) / 10:
            return 10.0**-decimals
    return max(1e-100, 1e-6 * float(np.median(values)))
