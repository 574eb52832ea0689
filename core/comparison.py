"""Which of many keys differ, at a bounded false discovery rate.

The q-values are Benjamini and Hochberg's (1995). An always-valid p-value is one over an e-value, so
for those it is the e-BH procedure, which holds whenever one stops (Wang and Ramdas, 2022).
"""

import math
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from core import quantiles
from core.arrays import Floats
from core.confidence import jump_factor, student_tail

Against = Literal["zero", "fleet"]
_DEGREES = [math.inf, *np.unique(np.geomspace(1, 2000, 80).round())[::-1].tolist()]


class Estimates(NamedTuple):
    """Each has a number for each key, as its update gives them. A p-value may be NaN."""

    estimate: Floats
    std_error: Floats
    lower: Floats
    upper: Floats
    p_value: Floats
    level: Floats
    always_valid: Floats


class Comparison(NamedTuple):
    value: float  # The keys are compared with this.
    p_values: Floats
    q_values: Floats


def compare(keys: Estimates, against: Against) -> Comparison:
    """The fleet's value is the median of the estimates."""
    if against == "zero" or not len(keys.estimate):
        p_values = keys.p_value if np.isfinite(keys.p_value).all() else _p_values(keys, 0, 0)
        return Comparison(0, p_values, q_values(p_values))
    value, shift = float(np.median(keys.estimate)), 0.0
    # However far off a key is, it pulls on the median no more than one that is nearly off.
    near = np.clip(keys.estimate - value, -3 * keys.std_error, 3 * keys.std_error)
    for _ in range(2):  # The median is in doubt by chance, and by the pull of the keys that differ.
        share = min(0.5, 0.5 / math.sqrt(len(keys.estimate)) + shift)
        error = float(np.ptp(np.quantile(near, [0.5 - share, 0.5 + share]))) / 2
        found = q_values(p_values := _p_values(keys, value, error))
        differs = found <= 1 - keys.level
        if not (shift := abs(float(np.mean(differs * np.sign(keys.estimate - value)))) / 2):
            break
    return Comparison(value, p_values, found)


def q_values(p_values: Floats) -> Floats:
    """For each key, the lowest false discovery rate at which it would be found to differ."""
    order, found = np.argsort(p_values)[::-1], np.empty(len(p_values))
    rates = p_values[order] * len(order) / np.arange(len(order), 0, -1)
    found[order] = np.minimum.accumulate(np.minimum(rates, 1))
    return found


def _p_values(keys: Estimates, value: float, error: float) -> Floats:
    """Against a value that has this standard error. The intervals' bounds show their skew."""
    above, below = keys.upper - keys.estimate, keys.estimate - keys.lower
    gap, tail = value - keys.estimate, 1 - keys.level
    with np.errstate(all="ignore"):
        # A confidence sequence's p-value is at most this, wherever it is tightest.
        ratios = np.nan_to_num(gap**2 / (np.where(gap > 0, above, below) ** 2 + (3 * error) ** 2))
        found = np.where(ratios < 1, 1, tail**ratios)
        # Each bound is z sqrt(variance + jump * bound) away, and the standard error has both in it.
        lean = jump_factor(0.05) * (above - below) ** 2
        squares = above * below + np.sqrt((above * below) ** 2 + 4 * keys.std_error**2 * lean)
        squares = np.nan_to_num(squares / (2 * keys.std_error**2), posinf=0)
        for level in np.unique(keys.level[keys.always_valid == 0]).tolist():
            rows = np.flatnonzero((keys.level == level) & (keys.always_valid == 0))
            critical = _critical_values(level)
            places = np.searchsorted(critical, np.sqrt(squares[rows]) - 1e-3).clip(
                0, len(critical) - 1
            )
            z = np.maximum(np.sqrt(squares[rows]), critical[0])
            variance = above[rows] * below[rows]
            leant = np.maximum(variance + (above - below)[rows] * gap[rows], 0.75**2 * variance)
            distances = np.nan_to_num(np.abs(gap[rows]) / np.sqrt(leant / z**2 + error**2))
            degrees = np.array(_DEGREES)[places]
            found[rows] = list(
                map(student_tail, distances.clip(0, 1e100).tolist(), degrees.tolist())
            )
    return found


@lru_cache(maxsize=16)
def _critical_values(level: float) -> Floats:
    return np.array([quantiles.two_sided(1 - level, each) for each in _DEGREES])
