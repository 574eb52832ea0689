"""A model's intervals, and what follows from them: contrasts, regions, predictions and lift."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from core import quantiles, scales
from core.arrays import Floats, as_floats, as_table
from core.confidence import Confidence, jump_factor
from core.intervals import NEGLIGIBLE, STATUSES, WITHOUT_ESTIMATE, Interval, as_interval, withheld
from core.sandwich import Reading
from core.settings import Settings
from core.table import table


@dataclass(frozen=True)
class Region:
    """A joint confidence ellipsoid. Unless the status is "ok", it has no numbers."""

    status: str
    _centre: Floats
    _whiten: Floats | None = None  # maps the region onto the unit ball
    _log_volume: float = math.nan

    @property
    def volume(self) -> float:
        return math.inf if self._log_volume > 709 else math.exp(self._log_volume)

    @property
    def side(self) -> float:
        """The side of a cube of the same volume, which stays in range where the volume may not."""
        return math.exp(self._log_volume / max(1, len(self._centre)))

    def contains(self, point: ArrayLike) -> bool | None:
        """Whether the point is inside, or None if there is no region."""
        if self._whiten is None:
            return None
        offset = _one_each(point, "the point", len(self._centre)) - self._centre
        return bool(np.linalg.norm(self._whiten @ offset) <= 1)


class Result:
    """A model's intervals after `n` rows. The intercept comes first in every array."""

    def __init__(
        self,
        settings: Settings,
        n: int,
        reading: Reading,
        stopped_at: int | None,
        columns: list[str] | None = None,
    ):
        self._settings, self._reading, self._columns = settings, reading, columns
        self._confidence = Confidence(settings, n, reading.warming_up)
        self.n = n
        self.level = settings.level
        self.stopped_at = stopped_at
        self._figures, self.status = self._confidence.of_each(reading, reading.variance)

    def __repr__(self) -> str:
        return f"Result(n={self.n}, status={self.status!r}, lower={self.lower}, upper={self.upper})"

    @cached_property
    def intervals(self) -> tuple[Interval, ...]:
        return tuple(map(as_interval, self._figures))

    @cached_property
    def statuses(self) -> tuple[str, ...]:
        return tuple(interval.status for interval in self.intervals)

    @cached_property
    def estimate(self) -> Floats:
        return np.array([interval.estimate for interval in self.intervals])

    @cached_property
    def std_error(self) -> Floats:
        return np.array([interval.std_error for interval in self.intervals])

    @cached_property
    def lower(self) -> Floats:
        return np.array([interval.lower for interval in self.intervals])

    @cached_property
    def upper(self) -> Floats:
        return np.array([interval.upper for interval in self.intervals])

    @cached_property
    def p_value(self) -> Floats:
        return np.array([interval.p_value for interval in self.intervals])

    @cached_property
    def widening(self) -> Floats:
        """Each standard error over what it would be without `covariance="cluster"`."""
        reading = self._reading
        if not reading.jackknife:
            return self.std_error * 0 + 1
        plain, _ = self._confidence.of_each(reading, reading.jackknife.unclustered)
        with np.errstate(all="ignore"):
            ours, theirs = ([each[2] for each in found] for found in (self._figures, plain))
            return np.array(ours, np.float64) / np.array(theirs, np.float64)

    @cached_property
    def covariance(self) -> Floats:
        """The estimate's covariance matrix: the paper's Sigma over n."""
        self._need_matrix("the covariance matrix")
        size = len(self.intervals)
        if self.status != "ok":
            return np.full((size, size), math.nan)
        given, factor = np.flatnonzero(~np.isnan(self.std_error)), np.sqrt(self._reading.inflation)
        covariance, block = np.full((size, size), math.nan), np.ix_(given, given)
        inflation = np.outer(factor, factor)[block]
        covariance[block] = self._reading.covariance(np.eye(size)[given], inflation)
        if self._reading.margins:
            np.fill_diagonal(covariance, self.std_error**2)
        return covariance

    def summary(self) -> str:
        """A table of the coefficients, named after a data frame's columns if the model had one."""
        settings, count = self._settings, len(self.intervals)
        names = ["intercept"] * settings.intercept + (self._columns or [])
        names += [f"x{j - settings.intercept}" for j in range(len(names), count)]
        kind = "always-valid intervals" if settings.always_valid else "intervals"
        title = f"{self.n:,} rows, {100 * self.level:g}% {kind}"
        return f"{title}\n{table(names[:count], self.intervals)}"

    def contrast(self, weights: ArrayLike) -> Interval:
        """The interval for the sum of each coefficient times its weight."""
        self._need_matrix("a contrast")
        mix = _one_each(weights, "the weights", len(self.intervals))
        used = np.flatnonzero(mix).tolist()
        if not used:
            raise ValueError("a contrast needs a weight that is not zero")
        return self._sum(mix, used, sum(float(mix[j]) * self.intervals[j].estimate for j in used))

    def predict(self, X: ArrayLike) -> tuple[Interval, ...]:
        """For each row, the expected target (or its quantile) for one unit of exposure."""
        rows, _ = as_table(X, self._columns)
        constant, loss = [1.0] * self._settings.intercept, self._settings.loss
        if rows.shape[1] != (width := len(self.intervals) - len(constant)) or not self.n:
            raise ValueError(f"X has {rows.shape[1]} columns, but the model has {max(0, width)}")
        if not np.isfinite(rows).all():
            raise ValueError("X must hold finite numbers")
        return tuple(scales.prediction(loss, self.contrast([*constant, *row])) for row in rows)

    def lift(self, levels: Sequence[int]) -> tuple[Interval, ...]:
        """Each level's prediction over the reference's, less 1, with other columns at their means.

        `levels` are the positions of the coefficients of all of a category's 0/1 columns.
        """
        reference = self._means()
        if not all(0 < j < len(self.intervals) for j in levels):
            raise ValueError(f"levels must be positions from 1 to {len(self.intervals) - 1}")
        reference[list(levels)] = 0
        return tuple(self._lift(np.eye(len(reference))[j], reference) for j in levels)

    def _means(self) -> Floats:
        if self._reading.means is None or not self._settings.intercept:
            raise ValueError("lift needs some rows, method='newton' and an intercept")
        return np.array(self._reading.means)

    def _lift(self, level: Floats, reference: Floats) -> Interval:
        """The other columns need no intervals of their own, as their means hardly lean on them."""
        loss, used = self._settings.loss, np.flatnonzero(level).tolist()
        is_one = len(used) == 1 and level[used[0]] == 1
        own = self.intervals[used[0]] if is_one else self.contrast(level)
        if loss == "poisson":
            return scales.lift_from_log(own)
        if math.isnan(own.estimate):
            return withheld(own.status)
        if self.statuses[0] in WITHOUT_ESTIMATE and self.statuses[0] != "unidentified":
            return withheld(self.statuses[0])
        base = float(reference @ self._reading.estimate)
        if loss == "logistic":
            before, after = (scales.expected(loss, x) for x in (base, base + own.estimate))
            if not before * after > 0:
                return withheld("no_baseline")
            gradient = (1 - after) * level + (before - after) * reference
            return scales.lift_from_log(self._sum(gradient, used, math.log(after / before)))
        (a, both), (_, b) = self._reading.covariance(np.array([level, reference])).tolist()
        correlation = max(-1.0, min(1.0, both / math.sqrt(a * b))) if a * b > 0 else 0
        return scales.lift_over(own, self._sum(reference, used, base), correlation)

    def region(self, coefficients: Sequence[int] | None = None) -> Region:
        """The joint region, at a fixed n, for the coefficients at these positions or for all."""
        self._need_matrix("a joint region")
        if self._settings.covariance == "random-scaling":
            raise ValueError("covariance='random-scaling' has no critical value for a joint region")
        used = list(range(len(self.intervals)) if coefficients is None else coefficients)
        size, centre = len(used), self.estimate[used]
        status, inflation, degrees = self._weakest(used) if used else ("warming_up", 1, 0)
        if status != "ok":
            return Region(status, centre)
        mixes = np.eye(len(self.intervals))[used]
        covariance = self._reading.covariance(mixes, inflation)
        slack, jumps = self._reading.left_out(mixes, used)
        extra = slack + jump_factor(1 - self.level) * jumps
        if (extra.diagonal() > NEGLIGIBLE * covariance.diagonal()).any():
            covariance += extra
        if degrees < size or not (covariance.diagonal() > 0).all():
            return Region("singular", centre)
        spread = np.sqrt(covariance.diagonal())
        values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
        if not values[0] > 1e-13 * values[-1]:
            return Region("singular", centre)
        if self._settings.method == "asgd" or degrees > 1e6:
            limit = quantiles.chi_square(self.level, size)
        else:  # Hotelling's T squared: the region's counterpart of Student's t
            spare = math.floor(degrees) - size + 1
            limit = size * (spare + size - 1) / spare * quantiles.fisher(self.level, size, spare)
        axes = np.sqrt(limit * values)
        unit_ball = size / 2 * math.log(math.pi) - math.lgamma(size / 2 + 1)
        log_volume = unit_ball + float(np.log(axes).sum() + np.log(spread).sum())
        return Region("ok", centre, (vectors / axes).T / spread, log_volume)

    def _need_matrix(self, what: str) -> None:
        if self._settings.diagonal:
            raise ValueError(f"{what} needs the full matrix, and this model has diagonal=True")

    def _weakest(self, used: list[int]) -> tuple[str, float, float]:
        """The status, inflation and degrees of freedom of these coefficients together."""
        faults = [self.statuses[j] for j in used if self.statuses[j] != "ok"]
        return (
            min(faults, key=STATUSES.index, default="ok"),
            max(self._reading.inflation[j] for j in used),
            min(self._reading.degrees[j] for j in used),
        )

    def _sum(self, mix: Floats, parts: list[int], estimate: float) -> Interval:
        """It is trusted as far as the weakest of these coefficients is."""
        status, inflation, degrees = self._weakest(parts)
        if status != "ok":
            return self._interval(status, estimate, 0, degrees)
        variance = self._reading.covariance(mix[None], inflation).item()
        slack, jumps = (each.item() for each in self._reading.left_out(mix[None], parts))
        return self._interval(status, estimate, max(0.0, variance), degrees, slack, jumps)

    def _interval(self, status: str, estimate: float, *doubts: float) -> Interval:
        return as_interval(self._confidence.figures(status, estimate, *doubts))


def _one_each(values: ArrayLike, name: str, size: int) -> Floats:
    array = as_floats(values, name)
    if array.shape != (size,) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be {size} finite numbers, one for each coefficient")
    return array
