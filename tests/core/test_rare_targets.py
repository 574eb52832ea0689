"""Rare and skewed targets, above all in a small arm, whose own rows look tame when they mislead."""

import numpy as np
import pytest

from core import Model

TARGETS = {
    "conversions": lambda rng, n: rng.random(n) < 0.008,
    "failures": lambda rng, n: rng.random(n) > 0.008,
    "revenue": lambda rng, n: (rng.random(n) < 0.04) * rng.lognormal(3, 1.2, n),
    "long tail": lambda rng, n: rng.lognormal(0, 1.8, n),
}


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(("always_valid", "looks"), [(False, [3000]), (True, 1.3 ** np.r_[12:38])])
def test_an_arm_with_no_effect_is_not_found_to_have_one(target, always_valid, looks):
    rng, missed, given = np.random.default_rng(0), 0, 0
    for _ in range(150):
        model, intervals = Model(always_valid=always_valid), []
        for n in np.diff(np.r_[0, looks].astype(int)):
            model.update(rng.random((n, 1)) < 0.06, TARGETS[target](rng, n))
            intervals.append(model.result().intervals[1])
        missed += any(each.lower > 0 or each.upper < 0 for each in intervals)
        given += intervals[-1].status == "ok"
    assert given > 0.95 * 150 and missed < 0.07 * given


def test_equal_arms_with_many_events_are_not_widened():
    rng = np.random.default_rng(0)
    arm, y = rng.integers(2, size=100_000), rng.random(100_000) < 0.01
    model = Model(covariance="plug-in")
    model.update(arm[:, None], y)
    textbook = np.sqrt(sum(y[arm == k].var() / (arm == k).sum() for k in (0, 1)))
    assert model.result().std_error[1] == pytest.approx(textbook, rel=0.02)


@pytest.mark.parametrize("events", [0, 3])
def test_a_target_that_has_hardly_varied_gets_no_interval(events):
    model = Model()
    model.update(np.arange(5000)[:, None] % 2, np.arange(5000) < events)
    assert model.result().statuses == ("too_few_rows",) * 2


def test_the_intercept_of_a_wide_model_of_rare_events():
    rng, intervals = np.random.default_rng(0), []
    for _ in range(100):
        X, model = rng.normal(size=(15_000, 40)), Model("logistic")
        model.update(X, rng.logistic(size=len(X)) < X[:, :4].sum(axis=1) / 3 - 4.5)
        intervals.append(model.result().intervals[0])
    held = [each.lower <= -4.5 <= each.upper for each in intervals if each.status == "ok"]
    assert len(held) > 90 and np.mean(held) > 0.9
