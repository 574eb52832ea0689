"""Rows that are sorted, start badly or change get the offline fit, or a true status."""

import numpy as np
import pytest

from core import Model
from tests import data

CURVED = ["logistic", "poisson", "quantile"]


def fit(X, y, loss, **settings):
    model = Model(loss, **settings)
    model.update(X, y)
    return model.result()


def assert_offline_or_drifting(X, y, loss):
    result, offline = fit(X, y, loss), data.offline(loss, X, y)
    assert set(result.statuses) <= {"ok", "drifting"}
    assert not (abs(result.estimate - offline.params) > result.std_error + 1e-6).any(), result
    return result


@pytest.mark.parametrize("loss", CURVED)
@pytest.mark.parametrize("n", [1500, 20_000])
@pytest.mark.parametrize("sign", [1, -1])
def test_rows_sorted_by_their_target(loss, n, sign):
    X, y = data.rows(loss, n)
    order = (sign * y).argsort(kind="stable")
    assert_offline_or_drifting(X[order], y[order], loss)


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
@pytest.mark.parametrize("sign", [1, -1])
def test_rare_events_that_come_all_first_or_all_last(loss, sign):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100_000, 8))
    y = data.targets(rng, loss, X @ data.slopes(8) - 5.5)
    order = (sign * y).argsort(kind="stable")
    result = assert_offline_or_drifting(X[order], y[order], loss)
    assert not (result.std_error < 0.85 * data.offline(loss, X, y).bse).any()


def test_a_far_tail_whose_rows_keep_falling_is_drifting():
    rng = np.random.default_rng(0)
    for _ in range(10):
        X = rng.normal(size=(100_000, 5))
        y = X[:, 0] + rng.lognormal(0, 1.5, len(X))
        order = (-y).argsort()
        assert fit(X[order], y[order], "quantile", quantile=0.999).status == "drifting"


@pytest.mark.parametrize("loss", CURVED)
def test_rows_sorted_by_a_feature_whose_effect_is_not_straight(loss):
    rng = np.random.default_rng(0)
    X = np.sort(rng.normal(size=(20_000, 1)), axis=0)
    assert_offline_or_drifting(X, data.targets(rng, loss, np.sin(2 * X[:, 0])), loss)


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_first_stretch_of_zeros_waits_and_is_outgrown(loss):
    X, y = data.rows(loss, 400_000)
    y[:1000] = 0
    assert fit(X[:1000], y[:1000], loss).status == "separated"
    assert_offline_or_drifting(X[:10_000], y[:10_000], loss)
    assert assert_offline_or_drifting(X, y, loss).status == "ok"


@pytest.mark.parametrize("loss", data.LOSSES)
def test_identical_first_rows_wait_and_are_outgrown(loss):
    X, y = data.rows(loss, 200_000)
    X[:2000], y[:2000] = 0, {"logistic": 1, "poisson": 1}.get(loss, 0.2)
    assert "ok" not in fit(X[:2000], y[:2000], loss).statuses[1:]
    assert assert_offline_or_drifting(X, y, loss).status == "ok"


@pytest.mark.parametrize(("before", "after"), [(30, 0.5), (0.5, 30)])
@pytest.mark.parametrize("half_lives", [2, 6, 9, 12])
def test_a_rate_that_has_changed_is_the_weighted_blend(before, after, half_lives):
    y = np.random.default_rng(0).poisson([before] * 6000 + [after] * 500 * half_lives)
    result = fit(np.empty((len(y), 0)), y, "poisson", half_life=500)
    blend = np.average(y, weights=2 ** (np.arange(len(y)) / 500))
    assert result.status == "ok"
    assert result.estimate[0] == pytest.approx(np.log(blend), abs=1e-3)
