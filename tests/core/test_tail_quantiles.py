"""Latency percentiles by arm: long tails, whole milliseconds, and more features."""

import numpy as np
import pytest
from scipy.stats import norm

from core import Model


def latencies(rng, n, sigma):
    """The treated arm is 10% slower."""
    arm = rng.integers(2, size=n)
    return arm[:, None], 80 * (1 + 0.1 * arm) * rng.lognormal(0, sigma, n)


def fit(X, y, quantile, **settings):
    model = Model("quantile", quantile=quantile, **settings)
    model.update(X, y)
    return model.result()


def assert_calibrated(results, truth):
    ok = np.array([result.statuses for result in results]) == "ok"
    held = np.array([(r.lower <= truth) & (truth <= r.upper) for r in results])
    assert ok.mean() > 0.95 and held[ok].mean() > 0.91, (ok.mean(), held[ok].mean())


@pytest.mark.parametrize(
    ("quantile", "sigma", "n"),
    [(0.99, 0.4, 15_000), (0.99, 1.2, 15_000), (0.999, 0.7, 120_000), (0.01, 1, 15_000)],
)
@pytest.mark.slow
def test_a_tail_covers_and_is_as_precise_as_the_order_statistic(quantile, sigma, n):
    rng, results, ours, offline = np.random.default_rng(0), [], [], []
    control = 80 * np.exp(sigma * norm.ppf(quantile))
    for _ in range(120):
        X, y = latencies(rng, n, sigma)
        results.append(fit(X, y, quantile))
        ours.append(results[-1].estimate[0] - control)
        offline.append(np.quantile(y[X[:, 0] == 0], quantile) - control)
    assert_calibrated(results, [control, 0.1 * control])
    assert np.nanmean(np.square(ours)) < 1.25**2 * np.mean(np.square(offline))


@pytest.mark.parametrize("settings", [{}, {"half_life": 10_000}])
def test_a_tail_with_several_features(settings):
    rng, slopes, results = np.random.default_rng(0), [5, 0, -3, 1, 0, 8], []
    for _ in range(50):
        X = rng.normal(size=(40_000, 6))
        results.append(fit(X, X @ slopes + rng.exponential(20, len(X)), 0.99, **settings))
    assert_calibrated(results, [20 * np.log(100), *slopes])


@pytest.mark.parametrize("quantile", [0.5, 0.95, 0.99])
@pytest.mark.parametrize("step", [1, 5])
def test_a_rounded_targets_interval_holds_the_quantile_with_and_without_rounding(quantile, step):
    rng, results = np.random.default_rng(0), []
    for _ in range(60):
        X, y = latencies(rng, 60_000, 0.3)
        results.append(fit(X, step * np.round(y / step), quantile))
    arms = 80 * np.exp(0.3 * norm.ppf(quantile)) * np.array([1, 1.1])
    for control, treated in arms, step * np.round(arms / step):
        assert_calibrated(results, [control, treated - control])


def test_rounding_costs_nothing_where_a_numeric_feature_blurs_the_steps():
    rng, results = np.random.default_rng(0), []
    for _ in range(60):
        X = np.column_stack([rng.integers(2, size=30_000), rng.normal(size=30_000)])
        results.append(fit(X, np.round(X @ [0.4, 9] + rng.normal(0, 5, len(X))), 0.5))
    assert_calibrated(results, [0, 0.4, 9])
    assert np.median([result.std_error[1] for result in results]) < 0.1


def test_a_quantile_on_a_lump_of_equal_targets_is_tied():
    rng = np.random.default_rng(0)
    X, y = latencies(rng, 20_000, 1)
    assert fit(X, y * (rng.random(len(y)) < 0.2), 0.5).status == "tied"


def test_a_tail_with_no_rows_in_it_yet_is_withheld():
    assert fit(*latencies(np.random.default_rng(0), 2000, 1), 0.999).status == "too_few_rows"
