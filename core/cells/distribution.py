"""One cell's targets, as its histogram has them."""

import numpy as np

from core import _kernel
from core.arrays import Floats

_Z = 1.96
_LUMP = 4  # This many equal targets are taken to be a tie and not a coincidence.


class Distribution:
    def __init__(self, bins: Floats, weight: float, rows: float):
        """Each bin has its weight, and its lowest and its highest target."""
        weights, self._low, self._high = _kernel.disjoint(bins).T
        shares = weights / weight
        self._ends, self._shares = np.cumsum(shares), shares
        self._is_lump = (self._low == self._high) & (shares * rows >= _LUMP)
        half_row = np.minimum(shares, 1 / rows) / 2
        self._chances = _pairs(self._ends - shares + half_row, self._ends - half_row)
        self._values = _pairs(self._low, self._high)

    def chances(self, values: Floats) -> Floats:
        """The share of the targets that lie below each."""
        return np.interp(values, self._values, self._chances, 0, 1)

    def around(self, quantile: float, error: float) -> tuple[float, float, float, bool]:
        """The quantile, its standard error and jump for this `error`, and whether it is tied.

        The standard error and jump reproduce Woodruff's (1952) interval, whose bounds are order
        statistics. For rounded targets, it holds the quantile both with the rounding and without.
        """
        wanted = quantile + _Z * error * np.array([-1, 0, 1])
        low, value, high = np.interp(wanted, self._chances, self._values).tolist()
        at = min(int(np.searchsorted(self._ends, quantile)), len(self._ends) - 1)
        near = slice(max(0, at - 1), at + 2)
        if self._is_lump[at]:
            if len(self._low[near]) == 1 or self._is_lump[near].sum() < 2:
                return value, max(value - low, high - value) / _Z, 0, low == high
            half = np.diff(self._low[near]).min() / 2
            smooth = (
                _pairs(self._ends - self._shares, self._ends),
                _pairs(self._low - half, self._high + half),
            )
            bounds = np.interp(wanted[::2], *smooth)
            return (
                value,
                max(value - min(low, bounds[0]), max(high, bounds[1]) - value) / _Z,
                0,
                False,
            )
        # The two sides are noisy, and a long tail explains only so much of their difference.
        width, reach = high - low, np.clip(wanted[2] - wanted[0], 0, 1) / 2
        lean = np.clip((high + low - 2 * value) / (width or 1), -0.6, 0.6)
        seen = (min(wanted[2], self._chances[-1]) - max(wanted[0], self._chances[0])) / 2
        width *= min(reach / seen, 2) if seen > 0 else 1
        return value, width / 2 * np.sqrt(1 - lean**2) / _Z, lean * width / _Z**2, False


def _pairs(first: Floats, second: Floats) -> Floats:
    return np.column_stack([first, second]).ravel()
