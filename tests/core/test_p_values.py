import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from core import Model
from core.confidence import student_tail
from tests import data


@pytest.mark.parametrize("degrees", [1, 2, 7, 63, 5000, 1e8, np.inf])
@pytest.mark.parametrize("t", [0, 1e-8, 0.5, 2, 9, 30, np.inf])
def test_students_tail(t, degrees):
    assert student_tail(t, degrees) == pytest.approx(2 * stats.t.sf(t, degrees), 1e-6)


@pytest.mark.parametrize("variant", data.VARIANTS)
@pytest.mark.parametrize("always_valid", [False, True])
def test_a_p_value_is_small_just_when_its_interval_leaves_out_zero(variant, always_valid):
    settings, sides = data.VARIANTS[variant], set()
    if "half_life" in settings or settings.get("covariance") == "random-scaling":
        always_valid = False
    model = Model(**settings, level=0.9, always_valid=always_valid)
    X, y = data.rows(model.settings.loss, 2000, d=5)
    for start in range(0, 2000, 40):
        model.update(X[start : start + 40], y[start : start + 40])
        result = model.result()
        np.testing.assert_array_equal(np.isnan(result.p_value), np.isnan(result.lower))
        excludes = (result.lower > 0) | (result.upper < 0)
        np.testing.assert_array_equal(result.p_value < 0.1, excludes)
        sides |= set(excludes[~np.isnan(result.lower)])
    assert sides == {False, True}


def test_with_no_effect_p_values_are_uniform():
    p_values = []
    for seed in range(600):
        model = Model()
        model.update(*data.rows(n=1500, seed=seed))
        p_values.append(model.result().p_value[2])
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_an_always_valid_p_value_holds_at_its_smallest():
    smallest = []
    for seed in range(150):
        (X, y), model, path = data.rows(n=5000, seed=seed), Model(always_valid=True), []
        for start in range(0, 5000, 100):
            model.update(X[start : start + 100], y[start : start + 100])
            path.append(model.result().p_value[2])
        smallest.append(min(path))
    assert all(np.mean(np.less(smallest, p)) <= p for p in (0.05, 0.2, 0.5))
    assert min(smallest) < 0.2


def test_an_interval_still_unpacks_as_five():
    model = Model()
    model.update(*data.rows())
    interval = pickle.loads(pickle.dumps(model.result().contrast([0, 0, 1, 0])))
    _, _, _, lower, upper = interval
    assert lower < upper and interval.p_value == pytest.approx(model.result().p_value[2])


def test_a_frame_lends_its_names_and_is_read_by_them():
    X, y = data.rows(d=2)
    frame, model, plain = pd.DataFrame(X, columns=["price", "a\x1bb"]), Model(), Model()
    model.update(frame[:1000], y[:1000])
    model.update(frame[1000:].iloc[:, ::-1], y[1000:])
    plain.update(X, y)
    assert model.to_bytes() == plain.to_bytes()
    assert model.result().predict(frame[:2].iloc[:, ::-1]) == plain.result().predict(X[:2])
    names = [line.split()[0] for line in model.result().summary().splitlines()]
    assert names == ["3,000", "coefficient", "intercept", "price", r"'a\x1bb'"]
    assert "x1" in plain.result().summary() and "0 rows" in Model().result().summary()
