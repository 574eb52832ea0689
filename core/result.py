"""Intervals and joint regions, from an estimator's reading."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from core import quantiles
from core.arrays import Floats, as_floats
from core.settings import Settings

# After "ok", in the order in which they speak for a whole model or a contrast.
STATUSES = (
    "ok",
    "diverged",
    "drifting",
    "separated",
    "tied",
    "too_few_rows",
    "unidentified",
    "warming_up",
)
_WITHOUT_ESTIMATE = ("diverged", "drifting", "separated", "unidentified")
# What would add less than this share to a variance, 1% to a width, is left out.
_NEGLIGIBLE = 0.02


class Margins(NamedTuple):
    """What each coefficient's sandwich variance leaves out."""

    slack: list[float]  # the square of a bias that it may have
    jumps: list[float]  # the square of how far one rare, large row of a skewed target moves it
    hessian: Floats  # in the bread's basis, to carry these over to a contrast


class Reading(NamedTuple):
    """What a method knows about each coefficient. Their covariance is bread @ meat @ bread.T."""

    estimate: list[float]
    variance: list[float]
    inflation: list[float]  # the correction that `variance` has and the sandwich has not
    degrees: list[float]
    information: list[float]
    statuses: list[str]
    warming_up: bool = False
    bread: Floats | None = None  # None for the identity
    meat: Floats | None = None  # None in the diagonal form
    margins: Margins | None = None


class Interval(NamedTuple):
    """Numbers that the status withholds are NaN."""

    status: str
    estimate: float
    std_error: float
    lower: float
    upper: float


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

    def __init__(self, settings: Settings, n: int, reading: Reading, stopped_at: int | None):
        self._settings, self._reading = settings, reading
        self.n = n
        self.level = settings.level
        self.stopped_at = stopped_at
        columns = reading.statuses, reading.estimate, reading.variance, reading.degrees
        margins = reading.margins[:2] if reading.margins else ()
        self.intervals = tuple(map(self._interval, *columns, *margins))
        self.statuses = tuple(interval.status for interval in self.intervals)
        self.status = min(self.statuses, key=STATUSES.index, default="warming_up")

    def __repr__(self) -> str:
        return f"Result(n={self.n}, status={self.status!r}, lower={self.lower}, upper={self.upper})"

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
    def covariance(self) -> Floats:
        """The estimate's covariance matrix: the paper's Sigma over n."""
        self._need_matrix("the covariance matrix")
        size = len(self.intervals)
        if self.status != "ok":
            return np.full((size, size), math.nan)
        factor = np.where(np.isnan(self.std_error), math.nan, np.sqrt(self._reading.inflation))
        covariance: Floats = self._sandwich(np.eye(size), range(size)) * np.outer(factor, factor)
        if self._reading.margins:
            np.fill_diagonal(covariance, self.std_error**2)
        return covariance

    def contrast(self, weights: ArrayLike) -> Interval:
        """The interval for the sum of each coefficient times its weight."""
        self._need_matrix("a contrast")
        mix = _one_each(weights, "the weights", len(self.intervals))
        used = np.flatnonzero(mix).tolist()
        if not used:
            raise ValueError("a contrast needs a weight that is not zero")
        status, inflation, degrees = self._weakest(used)
        estimate = sum(float(mix[j]) * self.intervals[j].estimate for j in used)
        if status != "ok":
            return self._interval(status, estimate, 0, degrees)
        variance = inflation * self._sandwich(mix[None, used], used).item()
        slack, jumps = (margin.item() for margin in self._margins(mix[None, used], used))
        return self._interval(status, estimate, max(0.0, variance), degrees, slack, jumps)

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
        covariance = inflation * self._sandwich(np.eye(size), used)
        slack, jumps = self._margins(np.eye(size), used)
        extra = slack + _jump_factor(1 - self.level) * jumps
        if (extra.diagonal() > _NEGLIGIBLE * covariance.diagonal()).any():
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

    def _sandwich(self, mixes: Floats, used: Sequence[int]) -> Floats:
        bread, meat = self._reading.bread, self._reading.meat
        assert meat is not None
        if bread is None:
            return mixes @ meat[np.ix_(used, used)] @ mixes.T
        # Mixing the bread first keeps a prediction far from zero from cancelling twice.
        rows = mixes @ bread[list(used)]
        return rows @ meat @ rows.T

    def _margins(self, mixes: Floats, used: Sequence[int]) -> tuple[Floats, Floats]:
        """Slack and jumps for these mixes: for its information, as much as the worst part has."""
        reading, margins = self._reading, self._reading.margins
        if margins is None or reading.bread is None:
            return np.zeros((len(mixes),) * 2), np.zeros((len(mixes),) * 2)
        rows = mixes @ reading.bread[list(used)]
        unit = rows @ margins.hessian @ rows.T
        slack, jumps = (max(each[j] * reading.information[j] for j in used) for each in margins[:2])
        return slack * unit, jumps * unit

    def _interval(
        self,
        status: str,
        estimate: float,
        variance: float,
        degrees: float,
        slack: float = 0,
        jumps: float = 0,
    ) -> Interval:
        if status in _WITHOUT_ESTIMATE:
            estimate = math.nan
        if self._reading.warming_up and status != "diverged":
            status = "warming_up"
        if status != "ok":
            return Interval(status, estimate, math.nan, math.nan, math.nan)
        std_error = _widened(variance, slack, jumps, 0.05)
        if self._settings.method == "asgd" and not self._settings.always_valid:
            degrees = math.inf  # the paper's intervals are normal
        margin = _widened(variance, slack, jumps, self._tail)
        margin *= critical_value(self._settings, self._tail, degrees)
        return Interval(status, estimate, std_error, estimate - margin, estimate + margin)

    @cached_property
    def _tail(self) -> float:
        """The share of intervals at this n that may miss."""
        tail = 1 - self.level
        if not self._settings.always_valid:
            return tail
        # The normal-mixture boundary of Waudby-Smith et al., rounded up so that quantiles recur.
        rate = (-2 * math.log(tail) + math.log(1 - 2 * math.log(tail))) / self._settings.tightest_at
        mass = self.n * rate
        z = math.sqrt(2 * (mass + 1) / mass * math.log(math.sqrt(mass + 1) / tail))
        return max(1e-100, math.erfc(math.ceil(100 * z) / 100 / math.sqrt(2)))


def _widened(variance: float, slack: float, jumps: float, tail: float) -> float:
    """The standard error with which a normal interval misses as often as `tail` says."""
    extra = slack + _jump_factor(tail) * jumps
    return math.sqrt(variance + max(0.0, extra - _NEGLIGIBLE * variance))


@lru_cache(maxsize=256)
def _jump_factor(tail: float) -> float:
    """The first term is from the Edgeworth expansion of a t statistic (Hall, 1992). The second is
    by simulation: the samples that miss are those that show too little skewness."""
    z = quantiles.two_sided(tail, math.inf)
    return (z**4 + 2 * z**2 - 3) / 9 + 5


def critical_value(settings: Settings, tail: float, degrees: float) -> float:
    """How many standard errors an error exceeds with probability `tail`."""
    if settings.covariance == "random-scaling":
        return quantiles.random_scaling(tail)
    return quantiles.two_sided(tail, math.inf if degrees > 1e9 else max(1, math.floor(degrees)))


def _one_each(values: ArrayLike, name: str, size: int) -> Floats:
    array = as_floats(values, name)
    if array.shape != (size,) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be {size} finite numbers, one for each coefficient")
    return array
