"""The sums of a per-user table, by bin of entry time and by arm."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from core import _kernel
from core.arrays import Floats

Integers = NDArray[np.int64]
MOST_BINS = 96
# A cell starts with its users, those of them who were also seen in another arm, those whose total
# is not zero, and all the squares that have gone in or out, which bound the rounding error.
USERS, SEVERAL, ACTED, TURNOVER, _MOMENTS = range(5)
_FORESIGHT = 0.4  # `_fewer` counts a bin as at least this full, relative to steady traffic.
_ORIGIN = 1 << 47  # This is added to times in milliseconds, so that all of them are positive.
_NO_BINS, _EMPTY = np.zeros(0, np.int64), np.zeros((0, 0, SEVERAL + 1))


class Variables(NamedTuple):
    """A user has a total, may have a second to divide it by, and may have both from before."""

    has_denominator: bool
    has_before: bool

    @property
    def chosen(self) -> list[int]:
        """The places of the totals in use, among: total, denominator, and both from before."""
        return [0, 1, 2, 3] if all(self) else [0, *[1] * self[0], *[2] * self[1]]

    @property
    def width(self) -> int:
        return _MOMENTS + len(_products(len(self.chosen)))

    def of_rows(self, signs: Floats, totals: Floats) -> Floats:
        """What each user adds to a cell, or with a sign of -1 takes from it. USERS is left at 0."""
        values = [np.ones(len(signs)), *(totals[:, j].copy() for j in self.chosen)]
        found = np.zeros((self.width, len(signs)))
        found[ACTED], found[TURNOVER] = signs * (values[1] != 0), values[1] ** 2
        for column, (i, j, k) in enumerate(_products(len(self.chosen)), _MOMENTS):
            found[column] = signs * values[i] * values[j] * values[k]
        return found

    def moments(self, cells: Floats) -> Floats:
        """Each cell's sums of all products of three, among the constant and then the variables."""
        count = len(self.chosen)
        places = {each: j for j, each in enumerate(_products(count), _MOMENTS)} | {(0, 0, 0): USERS}
        columns = [places[tuple(sorted(each))] for each in product(range(count + 1), repeat=3)]
        return cells[:, columns].reshape(len(cells), *[count + 1] * 3)


@lru_cache
def _products(count: int) -> Sequence[tuple[int, ...]]:
    return list(combinations_with_replacement(range(count + 1), 3))[1:]


class Sums:
    """A bin is a power of two long, and starts at a multiple of that, so two never half overlap.

    The emptiest neighbours are merged, as in a q-digest (Shrivastava et al., 2004). So the bins
    have about as many users each, and a few wrong clocks cost them no resolution.
    """

    def __init__(
        self, starts: Integers = _NO_BINS, ends: Integers = _NO_BINS, cells: Floats = _EMPTY
    ):
        self.starts, self.ends = starts, ends
        self.cells = cells  # Its axes are the bin, the arm and the sum. It is never changed.

    def with_users(self, times: Floats, arms: Integers) -> "Sums":
        """A copy with bins for users who enter at these times, in seconds. It counts none yet."""
        moments, users = np.unique(_moments(times), return_counts=True)
        grown = self._in(*_outermost([self.starts, moments], [self.ends, moments + 1]))
        sizes = grown.cells[:, :, USERS].sum(axis=1)
        np.add.at(sizes, grown._bins(moments), users)
        return grown._in(*_fewer(grown.starts, grown.ends, sizes), arms=int(arms.max()) + 1)

    def of_rows(self, times: Floats, arms: Integers, columns: Floats) -> "Sums":
        """The sums of just these rows, in the same bins. Every time must lie in one of the bins."""
        bins, count = self.cells.shape[:2]
        places = self._bins(_moments(times)) * count + arms
        cells = np.array([np.bincount(places, each, bins * count) for each in columns], float).T
        return Sums(self.starts, self.ends, cells.reshape(bins, count, len(columns)))

    def plus(self, other: "Sums") -> "Sums":
        bounds = _outermost([self.starts, other.starts], [self.ends, other.ends])
        _, arms, width = np.maximum(self.cells.shape, other.cells.shape)
        cells = sum(each._in(*bounds, arms, width).cells for each in (self, other))
        return Sums(*bounds, np.asarray(cells))

    def thinned(self) -> "Sums":
        """A copy with at most `MOST_BINS` bins. It has no empty one, just as if it were stored."""
        used = self._used()
        return used._in(*_fewer(used.starts, used.ends, used.cells[:, :, USERS].sum(axis=1)))

    def widened(self, width: int) -> "Sums":
        """A copy padded to `width` sums in a cell. A metric with no event yet has only counts."""
        return self._in(self.starts, self.ends, width=width)

    def with_arms(self, places: list[int], count: int) -> "Sums":
        """A copy with `count` arms, in which arm j is at `places[j]`, or left out if that is -1."""
        bins, arms, width = self.cells.shape
        cells = np.zeros((bins, count + 1, width))
        cells[:, places[:arms]] = self.cells
        return Sums(self.starts, self.ends, cells[:, :count])

    def to_bytes(self) -> bytes:
        """Bins with nothing in them are left out, as they are in most changes."""
        used = self._used()
        arrays = used.cells.shape[1:], used.starts, used.ends, used.cells
        return _kernel.pack([np.ascontiguousarray(each, float).ravel() for each in arrays])

    @classmethod
    def from_bytes(cls, data: bytes) -> "Sums":
        """Raises ValueError unless `to_bytes` could have given them."""
        shape, *bounds, cells = _kernel.unpack(data)
        if not all(
            ((e >= 0) & (e < 4 * _ORIGIN) & (e == e.round())).all() for e in (shape, *bounds)
        ):
            raise ValueError("its bins are impossible")
        (arms, width), starts, ends = (each.astype(np.int64) for each in (shape, *bounds))
        sizes = ends - starts
        is_dyadic = (sizes > 0).all() and not ((sizes & sizes - 1) | (starts & sizes - 1)).any()
        if not (is_dyadic and (starts[1:] >= ends[:-1]).all() and np.isfinite(cells).all()):
            raise ValueError("its bins are impossible")
        if len(starts) > 4 * MOST_BINS or not SEVERAL < width <= Variables(True, True).width:
            raise ValueError("it has an impossible size")
        return cls(starts, ends, cells.reshape(len(starts), arms, width))

    def _used(self) -> "Sums":
        is_used = self.cells.any(axis=(1, 2))
        return Sums(self.starts[is_used], self.ends[is_used], self.cells[is_used])

    def _bins(self, moments: Integers) -> Integers:
        return np.searchsorted(self.starts, moments, "right") - 1

    def _in(self, starts: Integers, ends: Integers, arms: int = 0, width: int = 0) -> "Sums":
        """The same sums in bins that contain the present ones, padded to `arms` and `width`."""
        _, own_arms, own_width = self.cells.shape
        shape = len(starts), max(arms, own_arms), max(width, own_width)
        found = Sums(starts, ends, np.zeros(shape))
        cells, bins = found.cells[:, :own_arms, :own_width], found._bins(self.starts)
        if (bins[1:] > bins[:-1]).all():  # No bins merge, and this is much quicker.
            cells[bins] += self.cells
        else:
            np.add.at(cells, bins, self.cells)
        return found


def _moments(times: Floats) -> Integers:
    return np.floor(1000 * times).astype(np.int64) + _ORIGIN


def _outermost(starts: list[Integers], ends: list[Integers]) -> tuple[Integers, Integers]:
    """Those of the bins that lie within no other, in order."""
    first, last = np.concatenate(starts), np.concatenate(ends)
    order = np.lexsort((-last, first))
    first, last = first[order], last[order]
    is_outer = first >= np.maximum.accumulate(np.r_[0, last])[:-1]
    return first[is_outer], last[is_outer]


def _fewer(starts: Integers, ends: Integers, users: Floats) -> tuple[Integers, Integers]:
    """Merge the neighbours whose smallest common bin is emptiest, down to at most `MOST_BINS`.

    A bin is never split again, and one made for a few times in the future will fill up later. So a
    bin counts as holding at least a part of the users that steady traffic would give it.
    """
    if len(starts) <= MOST_BINS:
        return starts, ends
    levels = np.frexp(starts[:-1] ^ (ends[1:] - 1))[1].astype(np.int64)
    first = starts[:-1] >> levels << levels
    last, before = first + (1 << levels), np.r_[0, np.cumsum(np.maximum(users, 0))]
    sizes = before[np.searchsorted(starts, last)] - before[np.searchsorted(starts, first)]
    early, late = starts[np.searchsorted(before[1:], np.array([0.1, 0.9]) * before[-1])]
    shares = np.minimum(1, (last - first) / (np.maximum(last, late + 1) - early)) * (last > early)
    sizes = np.maximum(sizes, _FORESIGHT * shares * before[-1])
    chosen = np.lexsort((levels, sizes))[: len(starts) - MOST_BINS]
    return _outermost([starts, first[chosen]], [ends, last[chosen]])
