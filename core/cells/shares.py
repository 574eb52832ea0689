"""Whether a level's share of the rows has moved together with the baseline."""

import math

import numpy as np

from core.arrays import Flags, Floats
from core.cells.fits import identified, inverse
from core.cells.table import Table
from core.sandwich import Reading
from core.settings import Settings

# An effect is confounded if its estimates overall and within stretches differ by the first number
# of standard errors of their difference, and by the second number of the effect's standard errors.
_SIGNIFICANT, _MATERIAL = 2.5, 0.5


def with_confounding(settings: Settings, reading: Reading, table: Table) -> Reading:
    """The reading with its table, and without the effects that a moved share has spoilt."""
    if not any(table.moved) or reading.warming_up:
        return reading._replace(table=table)
    plain = reading.jackknife.unclustered if reading.jackknife else reading.unclustered
    variances = zip(reading.variance, plain or reading.variance, strict=True)
    ratios = [a / b for a, b in variances if b > 0 and settings.covariance == "cluster"]
    first, mean = int(not settings.intercept), table["y"].sum() / table["e"].sum()
    steepness = {"linear": 1, "logistic": mean * (1 - mean), "poisson": mean}.get(settings.loss, 0)
    slopes = steepness * np.r_[[0.0] * first, reading.estimate]
    found = _confounded(table, math.sqrt(max([1, *ratios])), slopes)[first:]
    pairs = zip(reading.statuses, found, strict=True)
    statuses = ["confounded" if is_found and old == "ok" else old for old, is_found in pairs]
    return reading._replace(statuses=statuses, table=table)


def _confounded(table: Table, widening: float, slopes: Floats) -> Flags:
    """For each column, whether comparing within short stretches gives another effect than overall.

    This is Hausman's (1978) test, on least squares fits of the target or of its being in the tail.
    What the numeric columns explain of a stretch's baseline, by these `slopes`, is taken out first.
    """
    tracked, moved = np.array(table.tracked), np.array(table.moved)
    found = np.zeros(len(moved), bool)
    # A numeric column that moves may be the very thing that the baseline has moved with.
    if table.is_sorted or not moved.any() or (moved & ~tracked).any():
        return found
    _, exposures, targets, _ = table.stretches.transpose(2, 1, 0)
    totals, X = exposures.sum(axis=1, keepdims=True), table.X[:, 1:]
    stretches, cells = np.nonzero(exposures)
    weights, means = (
        exposures[stretches, cells],
        (targets / np.maximum(exposures, 1e-300) - table.explained(slopes))[stretches, cells],
    )
    centres = [
        weights @ X[cells] / weights.sum(),
        (exposures @ X / np.maximum(totals, 1e-300))[stretches],
    ]
    overall, within = (X[cells] - each for each in centres)
    within[np.abs(within) < 1e-12] = 0
    pulls = [weights[:, None] * each @ inverse(each, weights) for each in (overall, within)]

    squares = table.squares(table.means).sum()
    unit = widening**2 * squares / weights.sum()
    gap = (pulls[0] - pulls[1]).T @ means
    own, of_gap = (
        unit * (e**2 / weights[:, None]).sum(axis=0) for e in (pulls[0], pulls[0] - pulls[1])
    )
    found[1:] = (
        identified(within) & (gap**2 > _SIGNIFICANT**2 * of_gap) & (gap**2 > _MATERIAL**2 * own)
    )
    return np.asarray(found & moved & table.meets)
