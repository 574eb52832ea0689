"""What a model's cells hold at one moment."""

from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from core import _kernel
from core.arrays import Floats

if TYPE_CHECKING:
    from core.recent import Slices

_SQUARES = [_kernel.SUM_NAMES.index(name) for name in ("yy", "ye", "ee")]


class Table:
    """The lists and `X` have an entry for the constant, and then one for each column.

    A column is *tracked* if it has held only 0 and 1, is *mixed* if its ones lie among the rows as
    if at random, and has *moved* if its mean has changed over time. It *meets* if its ones
    have neighbours that are zero, as they have in a ramp and not in a switchback.
    """

    def __init__(self, cells: "_kernel.Cells | Slices", rows: int):
        self.tracked, self.mixed, self.moved, self.meets = cells.judge()
        self.origin, self._sums, self.stretches, self.buckets, self.bins, ids = cells.tables()
        self._patterns, self._ids = self._sums[:, 0], ids
        self._matrix: Floats | None = None  # It gives the columns from the patterns' bits.
        self._bits = len(self.tracked) - 1
        has_numbers = isinstance(cells, _kernel.Cells) and any(self.moved) and not all(self.tracked)
        self._column_sums = cells.column_sums() if has_numbers else None  # type: ignore[union-attr]
        self.is_sorted = cells.is_sorted  # Such an order, by the target, says nothing of time.
        self.share = cells.n / rows  # The cells have seen this share of the model's rows.

    @classmethod
    def of_sums(cls, X: Floats, **sums: Floats) -> "Table":
        """A table of cells that were summed elsewhere. It has no stretches, clusters or bins."""
        table = cls.__new__(cls)
        table._sums = np.transpose([sums.get(name, X[:, 0]) for name in _kernel.SUM_NAMES])
        table.X, table.origin = X, 0
        return table

    @property
    def is_whole(self) -> bool:
        return self.share == 1 and all(self.tracked)

    @property
    def is_binary(self) -> bool:
        return are_binary(self._sums, self.origin)

    @cached_property
    def X(self) -> Floats:
        return self._columns(self._patterns)

    def __getitem__(self, name: str) -> Floats:
        """One of the sums that `_kernel/tallies.pxd` describes, for each cell."""
        return self._sums[:, _kernel.SUM_NAMES.index(name)]

    def squares(self, means: Floats) -> Floats:
        """Each cell's sum of squared, weighted residuals about these means."""
        return np.maximum(self["yy"] - 2 * means * self["ye"] + means**2 * self["ee"], 0)

    def cubes(self, means: Floats) -> Floats:
        return self["yyy"] - means * (
            3 * self["yye"] - means * (3 * self["yee"] - means * self["eee"])
        )

    @cached_property
    def means(self) -> Floats:
        return self["y"] / np.where(self["e"] > 0, self["e"], np.inf)

    def explained(self, slopes: Floats) -> Floats | float:
        """By stretch, what these slopes on the numeric columns add to the mean target."""
        if (sums := self._column_sums) is None:
            return 0.0
        means = (sums if self._matrix is None else sums @ self._matrix.T) / sums[:, :1]
        return np.asarray(means @ np.where(self.tracked, 0, np.nan_to_num(slopes)))[:, None]

    @property
    def cluster_count(self) -> int:
        """How many clusters are in the sample, which holds them all while they are few."""
        return len(self._ids)

    def clusters_across(self, columns: list[int]) -> int:
        """How many sampled clusters have had more than one value in some of these columns."""
        varied = self._ids[:, 2].astype(np.int64)
        if self._matrix is None:  # Each column is then one bit.
            return int(np.count_nonzero(varied & sum(1 << j - 1 for j in set(columns))))
        first = self._ids[:, 1].astype(np.int64)
        changes = self._columns(first) != self._columns(first ^ varied)
        return int(changes[:, columns].any(axis=1).sum())

    def clusters_by_column(self) -> list[float]:
        """How many sampled clusters had a 1 in each column, in their first row."""
        return list(self._columns(self._ids[:, 1]).sum(axis=0).tolist())

    def recoded(self, matrix: Floats) -> "Table":
        """A copy with the columns that this matrix gives. Cells that become equal stay apart."""
        table, parts = copy(self), [np.flatnonzero(row[1:]) + 1 for row in matrix[1:]]
        table._matrix = matrix if self._matrix is None else matrix @ self._matrix
        table.X = table._columns(self._patterns)
        table.tracked = [True, *(all(self.tracked[j] for j in each) for each in parts)]
        table.mixed = [False, *(all(self.mixed[j] for j in each) for each in parts)]
        table.moved = [False, *(any(self.moved[j] for j in each) for each in parts)]
        table.meets = [False, *(all(self.meets[j] for j in each) for each in parts)]
        return table

    def only(self, columns: list[int]) -> "Table":
        """The table that a model of just the constant and these columns would have."""
        table = self.recoded(np.eye(len(self.tracked))[[0, *columns]])
        table.X, first, cells = np.unique(table.X, axis=0, return_index=True, return_inverse=True)
        merge = np.eye(len(first))[:, cells.ravel()]
        table._sums, table._patterns = merge @ self._sums, self._patterns[first]
        table.stretches, table.buckets = (
            np.tensordot(merge, e, 1) for e in (self.stretches, self.buckets)
        )
        table.bins = np.column_stack([cells.ravel()[self.bins[:, 0].astype(int)], self.bins[:, 1:]])
        vars(table).pop("means", None)
        return table

    def _columns(self, patterns: np.ndarray) -> Floats:
        return columns_of(patterns, self._bits, self._matrix)


def columns_of(patterns: np.ndarray, width: int, matrix: Floats | None) -> Floats:
    """The constant and each pattern's bits, or the columns that the matrix gives from those."""
    found = np.ones((len(patterns), width + 1))
    found[:, 1:] = patterns.astype(np.int64)[:, None] >> np.arange(width) & 1
    return found if matrix is None else found @ matrix.T


def are_binary(sums: Floats, origin: float) -> bool:
    """Whether every target of these cells is 0 or 1, so that y (y - 1) sums to zero."""
    yy, ye, ee = sums[:, _SQUARES].sum(axis=0).tolist()
    return bool(abs(yy + (2 * origin - 1) * ye + origin * (origin - 1) * ee) <= 1e-12 * ee)
