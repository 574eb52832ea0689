"""Lift: how much the mean target would change if all the rows had one level, and not another.

A category is described by *maps*: for its reference and then each other level, the matrix that puts
a row at that level.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from core.arrays import Floats
from core.sandwich import Reading
from core.settings import Loss

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_SPREADS = np.linspace(0, 3, 31) ** 2


class Mean(NamedTuple):
    """The mean target over all rows if they had one level, and its slope in the coefficients."""

    value: float
    gradient: Floats


def maps_of(levels: Sequence[int], reading: Reading) -> list[Floats]:
    """The maps for 0/1 columns at these positions, allowing for their products with others."""
    size = len(reading.estimate)
    factors = {j: (j, 0) for j in levels}
    if size > len(levels) + 2 and (gram := reading.gram()) is not None:
        factors |= _products(levels, gram)
    maps = [np.eye(size) for _ in range(len(levels) + 1)]
    for matrix, own in zip(maps, (None, *levels), strict=True):
        for column, (level, other) in factors.items():
            matrix[column] = np.eye(size)[other] * (level == own)
    return maps


def _products(levels: Sequence[int], gram: Floats) -> dict[int, tuple[int, int]]:
    """Column k is a times c if the sums of k, a k and a c agree, and those of k k and k c."""
    found, scales = {}, np.sqrt(np.abs(gram.diagonal()))
    others = [k for k in range(1, len(gram)) if k not in levels and scales[k] > 0]
    for k, a in ((k, a) for k in others for a in levels):
        near = 1e-7 * scales[k] * scales[0]
        for c in others if abs(gram[0, k] - gram[a, k]) < near else ():
            is_alike = abs(gram[k, k] - gram[k, c]) < 1e-7 * scales[k] * scales[c]
            if c != k and is_alike and abs(gram[a, c] - gram[0, k]) < near:
                found[k] = a, c
    return found


def means_of(loss: Loss, reading: Reading, maps: list[Floats]) -> list[Mean] | None:
    """The mean target under each map, or None if the model lacks the sums for them."""
    assert reading.means is not None
    estimate, table = _finite(reading.estimate), reading.table
    if loss in ("linear", "quantile"):
        tilt = reading.totals.tilt if reading.totals else 0
        means = np.array(reading.means)
        rows = [each.dot(means) for each in maps]
        return [Mean(float(row.dot(estimate)) + tilt, row) for row in rows]
    if all((each[:, 1:] == 0).all() for each in maps):  # The category is all that the model has.
        return [_over(loss, each[None, :, 0], np.ones(1), estimate) for each in maps]
    if table and table.is_whole and not (reading.totals and reading.totals.gram is not None):
        return [_over(loss, table.X @ each.T, table["e"], estimate) for each in maps]
    return _from_curves(loss, reading, maps, estimate)


class Composition:
    """The other features' means are those of a sample, and chance in them is chance in a lift."""

    def __init__(self, loss: Loss, reading: Reading, factor: float):
        """`factor` multiplies the variance, to allow for clustered rows."""
        self._loss, self._reading, self._factor = loss, reading, factor
        self._estimate = _finite(reading.estimate)

    def variance(self, maps: list[Floats], lift: float) -> float:
        """The variance of the second map's mean less (1 + lift) times the first's."""
        loss, estimate, table = self._loss, self._estimate, self._reading.table
        if loss in ("logistic", "poisson"):
            if not (table and table.is_whole):
                return 0.0
            before, after = (_expected(loss, table.X @ each.T @ estimate)[0] for each in maps)
            gaps = after - (1 + lift) * before
            gaps -= table["e"] @ gaps / table["e"].sum()
            return self._factor * float(table["ee"] @ gaps**2 / table["e"].sum() ** 2)
        before, after = estimate.dot(maps[0]), estimate.dot(maps[1])
        slopes = (after - (1 + lift) * before if lift else after - before)[1:]
        if not len(slopes.nonzero()[0]):
            return 0.0
        variance = max(0.0, float(slopes.dot(self._spread).dot(slopes)))
        return self._factor * variance / self._reading.rows

    @cached_property
    def _spread(self) -> Floats:
        """The covariance of the columns."""
        gram, size = self._reading.gram(), len(self._estimate) - 1
        if gram is None or not gram[0, 0] > 0:
            return np.zeros((size, size))
        moments = gram / gram[0, 0]
        return np.asarray(moments[1:, 1:] - np.multiply.outer(moments[0, 1:], moments[0, 1:]))


def _finite(numbers: list[float]) -> Floats:
    return np.array([each if math.isfinite(each) else 0.0 for each in numbers])


def _expected(loss: Loss, predictors: Floats) -> tuple[Floats, Floats]:
    with np.errstate(over="ignore"):
        means = np.exp(predictors) if loss == "poisson" else 1 / (1 + np.exp(-predictors))
        return means, means if loss == "poisson" else means / (1 + np.exp(predictors))


def _over(loss: Loss, X: Floats, weights: Floats, estimate: Floats) -> Mean:
    means, slopes = _expected(loss, X @ estimate)
    return Mean(float(weights @ means / weights.sum()), weights * slopes @ X / weights.sum())


def _from_curves(
    loss: Loss, reading: Reading, maps: list[Floats], estimate: Floats
) -> list[Mean] | None:
    """Each arm's rows are taken to have normal predictors, with its mean chance and curvature."""
    gram, totals = reading.gram(), reading.totals
    columns = [np.flatnonzero(each[:, 0] - maps[0][:, 0]) for each in maps[1:]]
    if gram is None or any(len(each) != 1 for each in columns) or not (totals or loss == "poisson"):
        return None
    arms = np.eye(len(gram))[[0, *np.concatenate(columns)]]
    arms[0] -= arms[1:].sum(axis=0)
    spread = (gram - np.outer(gram[0], gram[0]) / gram[0, 0]) / gram[0, 0]
    values, gradients = np.zeros(len(maps)), np.zeros((len(maps), len(gram)))
    for own, arm in zip(maps, arms, strict=True):
        if not (sums := arm @ gram)[0] > 0:
            continue
        row, weights, predictors = sums / sums[0], sums[:1], np.zeros(1)
        if totals and loss == "logistic":
            trials = float(arm @ totals.trials)
            weights = trials * _WEIGHTS
            predictors = _normal_predictors(arm @ totals.events / trials, sums[0] / trials)
        for level, matrix in enumerate(maps):
            change = (matrix - own).T @ estimate
            shift = change @ row + (change @ spread @ change / 2 if loss == "poisson" else 0)
            means, slopes = _expected(loss, predictors + shift)
            values[level] += weights @ means
            gradients[level] += weights @ slopes * (matrix @ row)
    return list(map(Mean, values.tolist(), gradients))


def _normal_predictors(chance: float, curvature: float) -> Floats:
    chance = min(max(chance, curvature, 1e-12), 1 - max(curvature, 1e-12))

    def centres(spreads: Floats) -> tuple[Floats, Floats]:
        found = math.log(chance / (1 - chance)) * np.sqrt(1 + spreads**2 / 3)
        for _ in range(8):
            means, slopes = _expected("logistic", found[:, None] + np.outer(spreads, _NODES))
            mean, slope = means @ _WEIGHTS, slopes @ _WEIGHTS
            gap = np.log(chance / (1 - chance)) - np.log(mean / (1 - mean))
            found = found + np.clip(gap * mean * (1 - mean) / slope, -5, 5)
        return found, slope

    with np.errstate(all="ignore"):
        curvatures = np.minimum.accumulate(np.nan_to_num(centres(_SPREADS)[1]))
        spread = np.interp([-curvature], -curvatures, _SPREADS)
        return np.asarray(centres(spread)[0] + spread * _NODES)
