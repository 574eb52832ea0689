"""Intervals on the target's own scale: predictions, and one prediction over another."""

import math

from core.intervals import Interval, withheld
from core.settings import Loss


def expected(loss: Loss, predictor: float) -> float:
    if loss == "logistic":
        return 1 / (1 + _exp(-predictor))
    return _exp(predictor) if loss == "poisson" else predictor


def prediction(loss: Loss, predictor: Interval) -> Interval:
    if loss not in ("logistic", "poisson"):
        return predictor
    estimate, lower, upper = (
        expected(loss, x) for x in (predictor.estimate, predictor.lower, predictor.upper)
    )
    slope = estimate * (1 - estimate) if loss == "logistic" else estimate
    return Interval(predictor.status, estimate, slope * predictor.std_error, lower, upper)


def lift_from_log(log_ratio: Interval) -> Interval:
    status, ratio, std_error, lower, upper = prediction("poisson", log_ratio)
    lift = Interval(status, ratio - 1, std_error, lower - 1, upper - 1)
    return lift.with_p_value(log_ratio.p_value)


def lift_over(difference: Interval, baseline: Interval, correlation: float) -> Interval:
    """Fieller's (1954) interval: each lift at which difference - lift * baseline could be zero."""
    if difference.status != "ok":
        lift = difference.estimate / baseline.estimate if baseline.estimate else math.nan
        return withheld(difference.status, lift)
    if not (baseline.lower > 0 or baseline.upper < 0):
        return withheld("no_baseline")
    base = baseline.estimate
    lift = difference.estimate / base
    own, others = ((each.upper - each.estimate) / base for each in (difference, baseline))
    certainty = 1 - others**2
    centre = (lift - correlation * own * others) / certainty
    squares = (own - correlation * lift * others) ** 2
    squares += others**2 * (1 - correlation**2) * (lift**2 - own**2)
    margin = math.sqrt(max(0.0, squares)) / certainty

    own, others = difference.std_error / base, lift * baseline.std_error / base
    std_error = math.sqrt(max(0.0, own**2 - 2 * correlation * own * others + others**2))
    found = Interval("ok", lift, std_error, centre - margin, centre + margin)
    return found.with_p_value(difference.p_value)


def _exp(x: float) -> float:
    return math.inf if x > 709 else math.exp(x)
