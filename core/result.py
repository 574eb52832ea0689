"""A model's intervals, and what follows from them: contrasts, regions, predictions and lift."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from core import cells, lifts, quantiles, scales
from core.arrays import Floats, as_floats, as_table
from core.confidence import Confidence, jump_factor, std_errors
from core.intervals import NEGLIGIBLE, STATUSES, WITHOUT_ESTIMATE, Interval, as_interval, withheld
from core.lifts import Mean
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
        return tuple(each[0] for each in self._figures)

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
        return np.array(self._widenings)

    @cached_property
    def _widenings(self) -> list[float]:
        reading, ours = self._reading, [each[2] for each in self._figures]
        unclustered = reading.jackknife.unclustered if reading.jackknife else reading.unclustered
        if self._settings.covariance != "cluster" or not unclustered:
            return [each * 0 + 1 for each in ours]
        pairs = zip(ours, std_errors(reading, unclustered), strict=True)
        return [own / plain if plain else own * math.inf for own, plain in pairs]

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
        """For each level, the change from the reference's mean target, over its size.

        The means are over all the rows so far, as if each had that level. For the quantile loss it
        is the change in the quantile. `levels` are the positions of the coefficients of all of a
        category's 0/1 columns. Their products with other columns are found and allowed for.
        """
        check_levels(levels, len(self.intervals))
        self._need_means()
        return self._lifts(lifts.maps_of(levels, self._reading))

    def _need_means(self) -> None:
        if self._reading.means is None or not self._settings.intercept:
            raise ValueError("lift needs some rows, method='newton' and an intercept")

    def _lifts(self, maps: list[Floats]) -> tuple[Interval, ...]:
        """`maps` put a row at the reference level, and then at each other one."""
        self._need_means()
        reading, table = self._reading, self._reading.table
        if reading.pairs is not None:
            return tuple(
                Result(self._settings, self.n, e, None).lift([1])[0] for e in reading.pairs
            )
        arms = [j for each in maps for j in each[:, 0].nonzero()[0].tolist() if j]
        if (
            table
            and arms
            and all(table.mixed[j] or table["rows"] @ table.X[:, j] < 20 for j in arms)
        ):
            if marginal := self._marginal(arms):
                order = [next(k for k, j in enumerate(arms, 1) if e[j, 0]) for e in maps[1:]]
                return marginal.lift(order)
            if reading.given_times:  # A move of the baseline is then no error of the arms' ratio.
                given_times = reading.given_times
                return Result(self._settings, self.n, given_times, self.stopped_at)._lifts(maps)
        means = lifts.means_of(self._settings.loss, reading, maps)
        is_clustered = self._settings.covariance == "cluster"
        factor = max(1.0, self._widenings[0]) ** 2 if is_clustered else 1
        chance = lifts.Composition(self._settings.loss, reading, factor)
        return tuple(
            self._lift([maps[0], matrix], (means[0], means[level]) if means else None, chance)
            for level, matrix in enumerate(maps[1:], 1)
        )

    def _marginal(self, arms: list[int]) -> "Result | None":
        """The arms by themselves, if their lift follows from no coefficient.

        That is so for a mixture's quantile, and for odds or rates whose ratio differs by period.
        """
        table, settings = self._reading.table, self._settings
        if settings.quantile:
            is_needed = bool(settings.period) or len(arms) + 1 < len(self.intervals)
        else:
            is_needed = bool(settings.period and settings.loss != "linear" and self._reading.reach)
        if not (table and is_needed):
            return None
        if (
            self._reading.warming_up
            or table.share < 0.99
            or not all(table.tracked[j] for j in arms)
        ):
            return None
        reading = cells.read(settings, table.only(arms))
        plain = replace(settings, period=None)
        return Result(plain, self.n, reading, self.stopped_at) if reading else None

    def _lift(
        self, maps: list[Floats], means: tuple[Mean, Mean] | None, chance: lifts.Composition
    ) -> Interval:
        """The other columns need no intervals of their own, as their means hardly lean on them."""
        loss, reading = self._settings.loss, self._reading
        change = (maps[1] - maps[0]).dot(np.array(reading.means))
        used = change.nonzero()[0].tolist()
        is_one = len(used) == 1 and change[used[0]] == 1
        own = as_interval(self._figures[used[0]]) if is_one else self.contrast(change)
        if loss == "poisson" and is_one:
            return scales.lift_from_log(own)
        if math.isnan(own.estimate):
            return withheld(own.status)
        if (status := self._figures[0][0]) in WITHOUT_ESTIMATE and status != "unidentified":
            return withheld(status)
        if means is None:
            return withheld("unavailable")
        before, after = means
        if not (
            before.value and (loss in ("linear", "quantile") or before.value * after.value > 0)
        ):
            return withheld("no_baseline")
        lift = after.value / before.value - 1
        extra = chance.variance(maps, lift)
        if loss in ("logistic", "poisson"):
            gradient = after.gradient / after.value - before.gradient / before.value
            ratio = math.log(after.value / before.value)
            return scales.lift_from_log(self._sum(gradient, used, ratio, extra / after.value**2))
        # Chance in the other features moves the baseline, and the difference if it has a product.
        on_own = min(extra, extra and chance.variance(maps, 0))
        on_base = (extra - on_own) / lift**2 if lift else 0
        own = self._sum(change, used, own.estimate, on_own) if on_own else own
        (a, both), (_, b) = reading.covariance(np.array([change, before.gradient])).tolist()
        a, b = a + on_own, b + on_base
        correlation = max(-1.0, min(1.0, both / math.sqrt(a * b))) if a * b > 0 else 0
        baseline = self._sum(before.gradient, used, before.value, on_base)
        return scales.lift_over(own, baseline, correlation)

    def region(self, coefficients: Sequence[int] | None = None) -> Region:
        """The joint region for the coefficients at these positions, or for all."""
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
        level = self._region_level(size)
        if self._settings.method == "asgd" or degrees > 1e6:
            limit = quantiles.chi_square(level, size)
        else:  # Hotelling's T squared: the region's counterpart of Student's t
            spare = math.floor(degrees) - size + 1
            limit = size * (spare + size - 1) / spare * quantiles.fisher(level, size, spare)
        axes = np.sqrt(limit * values)
        unit_ball = size / 2 * math.log(math.pi) - math.lgamma(size / 2 + 1)
        log_volume = unit_ball + float(np.log(axes).sum() + np.log(spread).sum())
        return Region("ok", centre, (vectors / axes).T / spread, log_volume)

    def _region_level(self, size: int) -> float:
        """The region's level at this n, from a normal mixture if it must be always valid."""
        if not self._settings.always_valid:
            return self.level
        mass = self._confidence.mass
        limit = (1 + 1 / mass) * (size * math.log1p(mass) - 2 * math.log(1 - self.level))
        return 1 - max(1e-14, quantiles.chi_square_tail(limit, size))

    def _need_matrix(self, what: str) -> None:
        if self._settings.diagonal:
            raise ValueError(f"{what} needs the full matrix, and this model has diagonal=True")

    def _weakest(self, used: list[int]) -> tuple[str, float, float]:
        """The status, inflation and degrees of freedom of these coefficients together."""
        faults = [status for j in used if (status := self._figures[j][0]) != "ok"]
        return (
            min(faults, key=STATUSES.index) if faults else "ok",
            max(map(self._reading.inflation.__getitem__, used)),
            min(map(self._reading.degrees.__getitem__, used)),
        )

    def _sum(self, mix: Floats, parts: list[int], estimate: float, extra: float = 0) -> Interval:
        """The interval for a weighted sum, which is trusted as far as the weakest of `parts` is."""
        status, inflation, degrees = self._weakest(parts)
        if status != "ok":
            return self._interval(status, estimate, 0, degrees)
        variance, slack, jump = self._reading.spread(mix, inflation, parts)
        return self._interval(status, estimate, max(0.0, variance) + extra, degrees, slack, jump)

    def _interval(self, status: str, estimate: float, *spread: float) -> Interval:
        return as_interval(self._confidence.figures(status, estimate, *spread))


def check_levels(levels: Sequence[int], size: int) -> None:
    if not all(0 < j < size for j in levels):
        raise ValueError(f"levels must be positions from 1 to {size - 1}")


def _one_each(values: ArrayLike, name: str, size: int) -> Floats:
    array = as_floats(values, name)
    if array.shape != (size,) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be {size} finite numbers, one for each coefficient")
    return array
