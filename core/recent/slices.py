"""A window's cells, with their sums kept apart for each slice of time.

A *part* is one cell in one slice. Parts add up in any order, so a window slides by dropping some.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from core import _kernel
from core.arrays import Flags, Floats
from core.cells.table import columns_of
from core.quantiles import chi_square_tail

SLICES = 15
# A part's row has its slice, a cell's sums, the sum of its thresholds, and for each column two
# numbers that say how well it is mixed.
SLICE, PATTERN, ROWS = range(3)
E, Y, YY, YE, EE = (1 + _kernel.SUM_NAMES.index(name) for name in ("e", "y", "yy", "ye", "ee"))
THRESHOLDS = 1 + len(_kernel.SUM_NAMES)
MIXING = THRESHOLDS + 1
BUCKETS, _SAMPLED = 64, 256
_RARELY, _SURELY_MOVED = 1e-4, 8


@dataclass(frozen=True)
class Slices:
    parts: Floats
    buckets: Floats  # They are by part, as a cell's are, and are empty unless rows are clustered.
    bins: Floats  # Each has its part's number, its weight, and its lowest and highest target.
    ids: Floats  # This is a sample of the clusters, as a cell's is, each with its latest slice.
    origin: float = 0
    untracked: int = 0  # These bits are the columns that have held other values than 0 and 1.
    newest: float = 0  # The clock is in this slice.
    matrix: Floats | None = None  # It gives other columns from the model's.

    is_sorted = False

    @classmethod
    def empty(cls, width: int, is_clustered: bool) -> "Slices":
        buckets = np.empty((0, BUCKETS * is_clustered, 4))
        return cls(np.empty((0, MIXING + 2 * width)), buckets, np.empty((0, 4)), np.empty((0, 4)))

    @classmethod
    def of_cells(cls, cells: _kernel.Cells, place: float, quantile: float | None) -> "Slices":
        origin, sums, stretches, buckets, bins, ids = cells.tables()
        meetings = cells.mixing().ravel()
        parts = np.zeros((len(sums), MIXING + len(meetings)))
        parts[:, SLICE], parts[:, PATTERN:THRESHOLDS] = place, sums[:, : THRESHOLDS - PATTERN]
        parts[0, MIXING:] = meetings
        if quantile:
            parts[:, THRESHOLDS] = stretches[:, :, 3].sum(axis=1) + origin * parts[:, E]
            buckets[:, :, 3] += origin * buckets[:, :, 1]
            bins = _kernel.thinned(bins, quantile)
        dated = np.empty((len(ids), 4))
        dated[:, :3], dated[:, 3] = ids, place
        return cls(parts, buckets, bins, dated)

    def joined(self, other: "Slices") -> "Slices":
        bins, ids = self.bins, self.ids
        if len(other.bins):
            bins = np.concatenate([bins, other.bins])
            bins[len(self.bins) :, 0] += len(self.parts)
        if len(other.ids):
            ids = _sampled(np.concatenate([ids, other.ids]))
        parts = np.concatenate([self.parts, other.parts])
        return Slices(parts, np.concatenate([self.buckets, other.buckets]), bins, ids)

    def between(self, first: float, last: float) -> "Slices":
        is_kept = (first <= self.parts[:, SLICE]) & (self.parts[:, SLICE] <= last)
        bins, ids = self.bins, self.ids
        if len(bins):
            bins = bins.compress(is_kept[bins[:, 0].astype(int)], axis=0)
            bins[:, 0] = np.cumsum(is_kept)[bins[:, 0].astype(int)] - 1
        if len(ids):
            ids = ids[(first <= ids[:, 3]) & (ids[:, 3] <= last)]
        parts, buckets = self.parts[is_kept], self.buckets[is_kept]
        return replace(self, parts=parts, buckets=buckets, bins=bins, ids=ids)

    def merged(self, quantile: float | None) -> "Slices":
        """A copy with just one part for each cell and slice."""
        names, numbers = np.unique(self.parts[:, :ROWS], axis=0, return_inverse=True)
        parts, buckets, bins = self._summed(numbers.ravel(), len(names))
        parts[:, :ROWS] = names
        bins = _kernel.thinned(bins, quantile) if quantile else bins
        return replace(self, parts=parts, buckets=buckets, bins=bins)

    def _summed(self, numbers: np.ndarray, count: int) -> tuple[Floats, Floats, Floats]:
        bins = self.bins.copy()
        bins[:, 0] = numbers[bins[:, 0].astype(int)]
        return by_number(self.parts, numbers, count), by_number(self.buckets, numbers, count), bins

    @property
    def width(self) -> int:
        return int(self.parts.shape[1] - MIXING) // 2

    @cached_property
    def _patterns(self) -> np.ndarray:
        return self.parts[:, PATTERN].astype(np.int64) & ~self.untracked

    @cached_property
    def X(self) -> Floats:
        """Each part's columns, from the constant on."""
        return columns_of(self._patterns, self.width, self.matrix)

    @cached_property
    def tracked(self) -> Flags:
        found = ~columns_of(np.array([self.untracked]), self.width, None)[0].astype(bool)
        found[0] = True
        return found if self.matrix is None else np.asarray(np.abs(self.matrix) @ ~found == 0)

    # The rest lets a `Table` read the slices as it reads a model's cells.

    @property
    def n(self) -> int:
        return int(self.parts[:, ROWS].sum())

    def tables(self) -> tuple[float, Floats, Floats, Floats, Floats, Floats]:
        patterns, cells = np.unique(self._patterns, return_inverse=True)
        sums, buckets, bins = self._summed(cells, len(patterns))
        sums[:, PATTERN], places, count = patterns, *self._places
        totals = self.parts[:, [ROWS, E, Y, THRESHOLDS]]
        stretches = by_number(totals, cells * count + places, len(sums) * count)
        stretches = stretches.reshape(len(sums), count, 4)
        return self.origin, sums[:, PATTERN:THRESHOLDS], stretches, buckets, bins, self.ids

    @cached_property
    def _places(self) -> tuple[np.ndarray, int]:
        slices, places = np.unique(self.parts[:, SLICE], return_inverse=True)
        return places, len(slices)

    def judge(self) -> tuple[list[bool], list[bool], list[bool], list[bool]]:
        """Shares have moved if they differ among the slices by far more than among neighbours."""
        met, expected = self.parts[:, MIXING:].sum(axis=0).reshape(-1, 2).T
        counts = by_number(self.parts[:, [ROWS]] * self.X, *self._places)
        rows, total, degrees = counts[:, :1], self.n, len(counts) - 1
        shares, overall = counts[:, 1:] / rows, counts[:, 1:].sum(axis=0) / total
        unit = np.maximum(overall * (1 - overall), 1e-300)
        spreads = (rows * (shares - overall) ** 2).sum(axis=0) / unit / max(degrees, 1)
        steps = np.diff(shares, axis=0) ** 2 / (1 / rows[1:] + 1 / rows[:-1]) / unit
        usual = np.sort(steps, axis=0)[degrees // 2] / 0.455 if degrees >= 3 else 0 * unit
        is_random = met > expected * (0.998 - 3.5 * (2 / (15 * total)) ** 0.5)
        is_plain = is_random & (usual < 2) & (not self.buckets.size)
        moved = [
            bool(spread > 2 and chi_square_tail(spread * degrees, degrees) < _RARELY)
            and bool(plain or spread > _SURELY_MOVED * max(1, step))
            for spread, step, plain in zip(spreads, usual, is_plain, strict=True)
        ]
        mixed = is_random & (expected > 0) & ~np.array(moved, bool) & (total >= 128)
        meets = met > 0.1 * total * unit
        return self.tracked.tolist(), [False, *mixed], [False, *moved], [False, *meets]


def by_number(values: Floats, numbers: np.ndarray, count: int) -> Floats:
    """The sum of the values that have each number, in their order."""
    sums = np.zeros((count, *values.shape[1:]))
    np.add.at(sums, numbers, values)
    return sums


def _sampled(ids: Floats) -> Floats:
    """Each cluster once, and only those with the lowest hashes."""
    ids = ids[np.argsort(ids[:, 0], kind="stable")]
    _, starts, counts = np.unique(ids[:, 0], return_index=True, return_counts=True)
    found, firsts, varied = ids[starts], ids[:, 1].astype(np.int64), ids[:, 2].astype(np.int64)
    found[:, 2] = np.bitwise_or.reduceat(varied | firsts ^ firsts[starts].repeat(counts), starts)
    found[:, 3] = np.maximum.reduceat(ids[:, 3], starts)
    return np.asarray(found[:_SAMPLED])
