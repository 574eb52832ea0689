"""Each loss's fit to the cells, and how the cells' chance errors move it."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from core.arrays import Flags, Floats
from core.cells.distribution import Distribution
from core.cells.table import Table
from core.settings import Settings

_RUNAWAY = 18  # No finite fit has a log odds or a log rate this far from the others.
# A sample understates the skewness of a long tail, and most where its intervals would miss.
_UNDERSTATED = 1.05


class Fit(NamedTuple):
    """Its error is the sum over cells of each one's `pulls` times the error of its total."""

    estimate: Floats
    pulls: Floats
    variances: Floats  # These are of each cell's total, like the third moments.
    thirds: Floats
    residuals: Callable[[Floats], Floats]  # It turns groups' sums into residuals by group and cell.
    evidence: Floats  # These are each cell's rows, or its events or tail rows if those matter.
    degrees: Floats  # These are of each cell's variance.
    is_tied: bool = False


def fit(settings: Settings, table: Table, X: Floats, spread: float = 1) -> Fit:
    """`spread` multiplies the width over which a quantile's density is estimated."""
    if settings.quantile:
        return _quantile(table, X, settings.quantile, spread)
    return _linear(table, X) if settings.loss == "linear" else _exponential(table, X, settings)


def inverse(X: Floats, weights: Floats) -> Floats:
    return _inverse(X.T @ (weights[:, None] * X))


def solve(matrix: Floats, right: Floats) -> Floats:
    """The matrix is symmetric, and may be singular."""
    return np.asarray(_inverse(matrix) @ right)


def _inverse(matrix: Floats) -> Floats:
    scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    scales = np.outer(scale, scale)
    with suppress(np.linalg.LinAlgError):  # This is many times quicker, if no column is a mix.
        if np.abs(found := np.linalg.inv(matrix / scales)).max() < 1e8:
            return np.asarray(found / scales)
    return np.asarray(np.linalg.pinv(matrix / scales, 1e-12, hermitian=True) / scales)


def identified(X: Floats) -> Flags:
    return _design(X.tobytes(), X.shape)[0]


def rank(X: Floats) -> int:
    return _design(X.tobytes(), X.shape)[1]


@lru_cache(maxsize=256)
def _design(numbers: bytes, shape: tuple[int, ...]) -> tuple[Flags, int]:
    """Which columns are identified, and the rank. It is cached, as most keys have equal cells."""
    X = np.frombuffer(numbers).reshape(shape)
    shares = (np.linalg.pinv(X) @ X).diagonal()
    return shares > 1 - 1e-6, round(shares.sum())


def _linear(table: Table, X: Floats) -> Fit:
    pulls = X @ inverse(X, table["e"])
    estimate = pulls.T @ table["y"]
    origin = pulls.T @ (table.origin * table["e"])
    means = X @ estimate + (X @ origin - table.origin)
    squares = table.squares(means)
    if squares.any():  # A cell that has had no rare, large target yet might have had one.
        squares = np.maximum(
            squares, min((table.cubes(means).sum() / squares.sum()) ** 2, squares.max())
        )
    return _of_means(table, X, estimate + origin, pulls, means, table["e"], squares)


def _exponential(table: Table, X: Floats, settings: Settings) -> Fit:
    """Where the fit would run away, Firth's (1993) half an event for each coefficient stops it."""
    is_logistic, trials, events = settings.loss == "logistic", table["e"], table["y"]
    unit = events.sum() / table["events"].sum()  # This is what one event adds to a total.
    overall = (events.sum() + unit / 2) / (trials.sum() + unit)
    level = np.log(overall / (1 - overall) if is_logistic else overall)
    for is_firth in False, True:
        estimate = inverse(X, trials) @ X.T @ (trials * level)
        for _ in range(100):
            predictors = X @ estimate
            means = 1 / (1 + np.exp(-predictors)) if is_logistic else np.exp(predictors)
            curvatures = trials * means * (1 - means * is_logistic)
            pulls = X @ inverse(X, curvatures)
            added = is_firth * unit / 2 * curvatures * (pulls * X).sum(axis=1)
            step = pulls.T @ (events - trials * means + added * (1 - 2 * means * is_logistic))
            move = np.abs(X @ step).max()
            estimate = estimate + step / max(1, move / 2) / (1 + is_firth / 2)
            if move < 1e-10 or np.abs(predictors - level).max() > _RUNAWAY * (1 + is_firth):
                break
        if move < 1e-6:
            break
    squares = table.squares(means) + unit * added * (
        (1 - means) ** 2 + means**2 if is_logistic else 1
    )
    found = _of_means(table, X, estimate, pulls, means, curvatures, squares)
    # An arm with no events tells much if it should have had many.
    evidence = np.maximum(events, trials * overall)
    if is_logistic:
        evidence = np.minimum(evidence, np.maximum(trials - events, trials * (1 - overall)))
    # The link takes out the skewness of counts, but not that of a longer tail.
    beyond = max(
        0, found.thirds.sum() / _UNDERSTATED / squares.sum() - squares.sum() / curvatures.sum()
    )
    thirds = _UNDERSTATED * beyond * found.variances * (not is_logistic)
    return found._replace(
        evidence=evidence / unit,
        thirds=thirds,
        degrees=np.maximum(found.degrees, trials / unit * is_logistic),
    )


def _of_means(
    table: Table,
    X: Floats,
    estimate: Floats,
    pulls: Floats,
    means: Floats,
    curvatures: Floats,
    squares: Floats,
) -> Fit:
    """A small arm's own rows look tame just when they mislead, so all rows give the skewness."""
    rows, fitted = table["rows"], curvatures * (pulls * X).sum(axis=1)
    variances = squares * rows / np.maximum(rows - fitted, 1e-9)
    jump = _UNDERSTATED * table.cubes(means).sum() / squares.sum() if squares.any() else 0

    def residuals(sums: Floats) -> Floats:
        return np.asarray(sums[:, :, 2].T - means * sums[:, :, 1].T)

    return Fit(estimate, pulls, variances, jump * variances, residuals, rows, rows - fitted)


def _quantile(table: Table, X: Floats, quantile: float, spread: float) -> Fit:
    """With a coefficient for each cell, the bounds are those of the order statistics."""
    weights, cells = table["e"], table.bins[:, 0]
    each = [
        Distribution(table.bins[cells == c, 1:], w, n)
        for c, (w, n) in enumerate(zip(weights, table["rows"], strict=True))
    ]
    rows, noise = weights**2 / table["ee"], quantile * (1 - quantile)
    errors = spread * np.sqrt(noise / rows)
    is_saturated = rank(X) == len(X)
    # Otherwise noise in a density would be noise in a cell's weight, so the windows are wider.
    windows = (
        errors if is_saturated else np.maximum(errors, errors * (rows * noise) ** (1 / 6) / 1.5)
    )
    found = [one.around(quantile, window) for one, window in zip(each, windows, strict=True)]
    values, spreads, jumps, ties = map(np.array, zip(*found, strict=True))
    densities = weights * windows / np.where(spreads > 0, spreads, spreads.max() or 1)
    pulls, chances = X @ inverse(X, densities), np.full(len(X), quantile)
    estimate = pulls.T @ (densities * values)
    if not is_saturated:
        estimate, chances = _solve(each, X, pulls * weights[:, None], quantile, estimate)
    variances = table["ee"] * (chances * (1 - 2 * quantile) + quantile**2)
    thirds = jumps * densities * variances / spread**2 * is_saturated
    degrees = np.where(is_saturated, rows, 8 * rows * windows)
    residuals = partial(_exceedances, each, table.origin, quantile)
    tail_rows = rows * min(quantile, 1 - quantile)
    return Fit(estimate, pulls, variances, thirds, residuals, tail_rows, degrees, bool(ties.any()))


def _exceedances(each: list[Distribution], origin: float, quantile: float, sums: Floats) -> Floats:
    """How many more of each group's rows lie above its cell's quantile than should.

    They were counted above other thresholds, and are carried over by the ratio of the odds.
    """
    _, weights, above, thresholds = sums.transpose(2, 0, 1)
    divisors, tail = np.where(weights > 0, weights, np.inf), 1 - quantile
    below = np.array(
        [e.chances(t) for e, t in zip(each, origin + thresholds / divisors, strict=True)]
    )
    below = np.clip(below, quantile / 5, 1 - tail / 5)
    seen, factors = np.clip(above / divisors + tail, 0, 1), tail / quantile * below / (1 - below)
    counts = weights * seen * factors / (1 - seen + seen * factors)
    return np.asarray((counts - weights * (counts.sum(axis=1) / weights.sum(axis=1))[:, None]).T)


def _solve(
    each: list[Distribution], X: Floats, pulls: Floats, quantile: float, estimate: Floats
) -> tuple[Floats, Floats]:
    """Newton's method on the cells' distribution functions, with steps halved until they help."""

    def chances_at(point: Floats) -> Floats:
        return np.array([one.chances(value) for one, value in zip(each, X @ point, strict=True)])

    chances, size = chances_at(estimate), 1.0
    for _ in range(40):
        step = pulls.T @ (quantile - chances)
        later = chances_at(estimate + size * step)
        # The loss is convex, so it has fallen if its slope along the step has not turned by much.
        if (pulls.T @ (quantile - later)) @ step > -(step @ step) / 2:
            estimate, chances, size = estimate + size * step, later, min(1.0, 1.5 * size)
        else:
            size /= 2
    return estimate, chances
