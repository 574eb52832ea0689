"""From an estimate and its variance to an interval and a p-value."""

import math
from functools import lru_cache
from typing import NamedTuple

from core import quantiles
from core.settings import Settings

# After "ok", in the order in which they speak for a whole model or a contrast.
STATUSES = (
    "ok",
    "diverged",
    "drifting",
    "separated",
    "tied",
    "too_few_clusters",
    "too_few_rows",
    "unidentified",
    "warming_up",
)
WITHOUT_ESTIMATE = ("diverged", "drifting", "separated", "unidentified")
# What would add less than this share to a variance, 1% to a width, is left out.
NEGLIGIBLE = 0.02


class _Bounds(NamedTuple):
    status: str
    estimate: float
    std_error: float
    lower: float
    upper: float


class Interval(_Bounds):
    """Numbers that the status withholds are NaN.

    `p_value` is two-sided, against zero. It is an attribute only, so this unpacks as five values.
    """

    p_value = math.nan

    def with_p_value(self, p_value: float) -> "Interval":
        self.p_value = p_value
        return self


def withheld(status: str, estimate: float = math.nan) -> Interval:
    return Interval(status, estimate, math.nan, math.nan, math.nan)


class Confidence:
    """How wide intervals must be, for a model's settings after `n` rows."""

    def __init__(self, settings: Settings, n: int):
        self._settings = settings
        self._tail = tail = 1 - settings.level  # the share of intervals at this n that may miss
        if settings.always_valid and n:
            # The normal-mixture boundary of Waudby-Smith et al., rounded up so that quantiles recur
            rate = -2 * math.log(tail) + math.log(1 - 2 * math.log(tail))
            self._mass = mass = n * (rate / settings.tightest_at)
            z = math.sqrt(2 * (mass + 1) / mass * math.log(math.sqrt(mass + 1) / tail))
            self._tail = max(1e-100, math.erfc(math.ceil(100 * z) / 100 / math.sqrt(2)))

    def interval(
        self, estimate: float, variance: float, degrees: float, slack: float = 0, jumps: float = 0
    ) -> Interval:
        settings = self._settings
        if settings.method == "asgd" and not settings.always_valid:
            degrees = math.inf  # the paper's intervals are normal
        unit = _widened(variance, slack, jumps, self._tail)
        margin = unit * critical_value(settings, self._tail, degrees)
        std_error = _widened(variance, slack, jumps, 0.05)
        interval = Interval("ok", estimate, std_error, estimate - margin, estimate + margin)
        distance = abs(estimate) / unit if unit else math.inf if estimate else 0
        return interval.with_p_value(self._p_value(distance, degrees))

    def _p_value(self, distance: float, degrees: float) -> float:
        if self._settings.covariance == "random-scaling":
            return quantiles.random_scaling_tail(distance)
        p_value = quantiles.student_tail(distance, _whole(degrees))
        if not self._settings.always_valid or p_value == 0:
            return p_value
        # One over the mixture's likelihood ratio, which ever passes 1 / p with a chance under p.
        z, mass = math.floor(-100 * quantiles.normal(max(p_value / 2, 1e-320))) / 100, self._mass
        return min(1.0, math.sqrt(mass + 1) * math.exp(-z * z * mass / (2 * (mass + 1))))


def critical_value(settings: Settings, tail: float, degrees: float) -> float:
    """How many standard errors an error exceeds with probability `tail`."""
    if settings.covariance == "random-scaling":
        return quantiles.random_scaling(tail)
    return quantiles.two_sided(tail, _whole(degrees))


@lru_cache(maxsize=256)
def jump_factor(tail: float) -> float:
    """The first term is from the Edgeworth expansion of a t statistic (Hall, 1992). The second is
    by simulation: the samples that miss are those that show too little skewness."""
    z = quantiles.two_sided(tail, math.inf)
    return (z**4 + 2 * z**2 - 3) / 9 + 5


def _widened(variance: float, slack: float, jumps: float, tail: float) -> float:
    """The standard error with which a normal interval misses as often as `tail` says."""
    extra = slack + jump_factor(tail) * jumps
    return math.sqrt(variance + max(0.0, extra - NEGLIGIBLE * variance))


def _whole(degrees: float) -> float:
    return math.inf if degrees > 1e9 else max(1, math.floor(degrees))
