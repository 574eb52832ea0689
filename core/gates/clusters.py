"""How much the hosts or users of a window's rows add to the variance of each of two arms."""

import math
from typing import NamedTuple

import numpy as np

from core import groups
from core.arrays import Flags, Floats
from core.recent.slices import BUCKETS, EE, YE, YY, E, Slices, Y


class Clustering(NamedTuple):
    effects: Floats  # Each multiplies an arm's variance.
    overall: float  # This multiplies that of their difference.
    degrees: float
    is_lasting: bool  # The clusters are so few that each must last, as hosts do.


_INDEPENDENT = Clustering(np.ones(2), 1, math.inf, False)


def design_effects(slices: Slices, arms: tuple[Flags, Flags]) -> Clustering | None:
    """The two arms' design effects, or None if neither arm has enough clusters.

    An arm with only a few, such as one canary host, is taken to vary as the other's do.
    """
    if not slices.buckets.size:
        return _INDEPENDENT
    found = [_of_arm(slices.parts[arm], slices.buckets[arm]) for arm in arms]
    effects, degrees, sizes = map(np.array, zip(*found, strict=True))
    is_few = degrees < groups.FEWEST_DEGREES
    if is_few.all():
        return None
    if is_few.any():
        # Ids that share a bucket look like one larger cluster.
        usual = sizes[~is_few] / (1 + (len(slices.ids) - 1) / BUCKETS)
        effects[is_few] = 1 + (effects[~is_few] - 1) * np.maximum(1, sizes[is_few] / usual)
    rows = np.array([slices.parts[arm, E].sum() for arm in arms])
    shares = effects / rows / (effects / rows).sum()
    together = degrees.max() if is_few.any() else 1 / (shares**2 / degrees).sum()
    overall = np.average(effects, weights=1 / rows)
    return Clustering(effects, float(overall), float(together), len(slices.ids) <= BUCKETS)


def _of_arm(parts: Floats, buckets: Floats) -> tuple[float, float, float]:
    """Its design effect, the degrees of freedom of that, and the size of a typical row's bucket."""
    means = parts[:, Y] / np.where(parts[:, E] > 0, parts[:, E], np.inf)
    squares = (parts[:, YY] - means * (2 * parts[:, YE] - means * parts[:, EE])).sum()
    residuals = (buckets[:, :, 2] - means[:, None] * buckets[:, :, 1]).sum(axis=0)
    rows = buckets[:, :, 0].sum(axis=0)
    variance, degrees = groups.spread_of(residuals[:, None], rows[:, None])
    effect = max(1.0, variance.item() / squares) if squares > 0 else 1.0
    return effect, degrees.item(), rows @ rows / rows.sum()
