"""Inputs that break online regression. Each gets the right interval, or a status."""

import numpy as np
import pytest

from core import Model
from tests import data

every_loss = pytest.mark.parametrize("loss", data.LOSSES)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def fit(X, y, loss="linear", **settings):
    model = Model(loss, **settings)
    model.update(X, y)
    return model.result()


def assert_near(result, truth, which=slice(None)):
    assert set(np.array(result.statuses)[which]) == {"ok"}, result.statuses
    assert (abs(result.estimate - truth)[which] < 4 * result.std_error[which]).all(), result


def test_extreme_scales_give_least_squares_in_the_users_units(rng):
    X = np.column_stack([np.arange(9000.0), rng.integers(2, size=9000), rng.normal(size=9000)])
    y = np.round(X @ [0.01, 2, 1] + rng.normal(size=9000), 3)
    y = (y + 1e12) - 1e12
    plain = data.offline("linear", X, y).params
    result = fit(X * [1, 1, 1e-30] + [1.7e9, 0, 0], y + 1e12)
    expected = [plain[0] + 1e12 - 1.7e9 * plain[1], plain[1], plain[2], plain[3] * 1e30]
    np.testing.assert_allclose(result.estimate, expected, rtol=1e-9)
    ordinary = fit(np.add(X, [1.7e9, 0, 0]), y)  # the same origin, which has a say in the batches
    np.testing.assert_allclose(result.std_error, ordinary.std_error * [1, 1, 1, 1e30], 1e-6)


@every_loss
@pytest.mark.parametrize("kind", ["sorted", "trending", "nearly collinear", "growing", "outlier"])
def test_awkward_columns_are_covered(loss, kind):
    hits = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        X, truth = rng.normal(size=(12_000, 2)), np.array([0.2, 0.5, -0.5])
        if kind == "sorted":
            X[:, 0].sort()
        elif kind == "trending":
            X[:, 0], truth[:2] = 1.7e9 + np.arange(12_000), (0.2 - 1.7e5, 1e-4)
        elif kind == "nearly collinear":
            X[:, 1] = X[:, 0] + 1e-4 * X[:, 1]
        elif kind == "growing":
            X[:8000, 0] *= 1e-5
        else:
            X[rng.integers(3), 1], truth[2] = 1e7, 0
        result = fit(X, data.targets(rng, loss, truth[0] + X @ truth[1:]), loss)
        given = np.array(result.statuses) == "ok"
        assert given[: 2 if kind == "outlier" else 3].all(), (seed, result.statuses)
        hits.extend(((result.lower <= truth) & (truth <= result.upper))[given])
    assert np.mean(hits) > 0.88


@pytest.mark.parametrize("far", [15, 50, 120])
@pytest.mark.parametrize("noise", [1, 10])
def test_one_row_far_out_gives_a_wide_interval_that_covers(far, noise, rng):
    hits = []
    for _ in range(400):
        X, y = rng.normal(size=(340, 1)), rng.normal(size=340)
        row = rng.integers(340)
        X[row], y[row] = far, noise * y[row]
        result = fit(X, y)
        hits += [result.lower[1] <= 0 <= result.upper[1]] * (result.statuses[1] == "ok")
    assert len(hits) > 350 and np.mean(hits) > 0.92


@every_loss
@pytest.mark.parametrize("constant", [0, 7])
def test_a_constant_column_is_unidentified_until_it_varies(loss, constant, rng):
    X = rng.normal(size=(7000, 2))
    X[:5000, 1] = 0
    y = data.targets(rng, loss, 0.2 + X @ [0.5, -0.5])
    X[:, 1] += constant
    model = Model(loss)
    model.update(X[:5000], y[:5000])
    assert model.result().statuses == ("unidentified" if constant else "ok", "ok", "unidentified")
    assert np.isnan(model.result().estimate[2])
    model.update(X[5000:], y[5000:])
    assert_near(model.result(), [0.2 + 0.5 * constant, 0.5, -0.5])


@every_loss
def test_collinear_columns_are_marked_and_the_others_are_right(loss, rng):
    a, b = rng.normal(size=(2, 20_000))
    dummies = np.eye(3)[rng.integers(3, size=20_000)]
    y = data.targets(rng, loss, 0.2 + 0.5 * a - 0.5 * b)
    twice = fit(np.column_stack([a, 0.1 * a, b]), y, loss)
    assert twice.statuses == ("ok", "unidentified", "unidentified", "ok")
    assert_near(twice, [0.2, 0, 0, -0.5], [0, 3])
    trap = fit(np.column_stack([dummies, a, b]), y, loss)
    assert trap.statuses == ("unidentified",) * 4 + ("ok", "ok")
    assert_near(trap, [0, 0, 0, 0, 0.5, -0.5], [4, 5])
    assert twice.contrast([0, 1, 0, 1]).status == trap.region().status == "unidentified"


@every_loss
@pytest.mark.parametrize("in_time_order", [True, False])
def test_start_and_end_times_keep_the_duration_between_them(loss, in_time_order, rng):
    start, arm = rng.integers(10**9, size=20_000) + 1.7e12, rng.integers(2, size=20_000)
    duration = rng.integers(200, size=20_000) + 100 * arm
    start = np.sort(start) if in_time_order else start
    y = data.targets(rng, loss, duration / 100 - 1)
    result = fit(np.column_stack([start, start + duration, arm]), y, loss)
    assert_near(result, [0, -0.01, 0.01, 0], [1, 2, 3])


@pytest.mark.parametrize("row", [0, 700, 4000])
@pytest.mark.parametrize("huge", [1e6, 1e12])
def test_one_huge_value_leaves_the_other_coefficients_alone(row, huge):
    X, y = data.rows("logistic", 5000)
    plain = fit(X, y, "logistic", covariance="plug-in")
    X[row, 2], y[row] = huge, 1
    spoilt = fit(X, y, "logistic", covariance="plug-in")
    np.testing.assert_allclose(spoilt.std_error[:3], plain.std_error[:3], rtol=0.15)


def test_a_column_that_differs_by_rounding_alone_is_constant(rng):
    X, y = data.rows(d=2)
    X[:, 1] = rng.choice([0.3, 0.1 + 0.2], len(y))
    assert fit(X, y).statuses == ("unidentified", "ok", "unidentified")


@pytest.mark.parametrize(
    ("loss", "effect"),
    [("linear", 1e6), ("logistic", -3), ("poisson", 8), ("poisson", -2), ("quantile", 1e6)],
)
def test_a_late_category_with_a_large_effect(loss, effect, rng):
    X = np.column_stack([rng.normal(size=60_000), np.arange(60_000) % 10 == 0])
    X[:50_000, 1] = 0
    truth = [0.2, 0.5, effect]
    y = data.targets(rng, loss, 0.2 + X @ truth[1:])
    model = Model(loss)
    model.update(X[:50_000, :1], y[:50_000])
    model.add_columns()
    model.update(X[50_000:50_100], y[50_000:50_100])
    assert model.result().statuses[2] == "too_few_rows"
    assert_near(model.result(), truth, [0, 1])
    model.update(X[50_100:], y[50_100:])
    assert_near(model.result(), truth)
    assert model.result().std_error[2] < 0.3


@pytest.mark.parametrize("loss", ["linear", "quantile"])
@pytest.mark.parametrize("truth", [(0, 2), (5, 0), (0, 0)])
def test_an_exact_fit(loss, truth, rng):
    X = rng.normal(size=(5000, 1))
    result = fit(X, truth[0] + truth[1] * X[:, 0], loss)
    np.testing.assert_allclose(result.estimate, truth, atol=1e-10)
    if not truth[1]:  # the first of a rare event may be still to come
        assert result.status == {"linear": "too_few_rows", "quantile": "tied"}[loss]
    elif loss == "linear":
        assert result.status == "ok"
        assert ((result.lower <= truth) & (truth <= result.upper)).all()
        assert (result.std_error < 1e-12).all()


@pytest.mark.parametrize("n", [100, 600, 5000, 300_000])
def test_separation_is_reported_however_long_it_lasts(n, rng):
    X = rng.normal(size=(n, 2))
    result = fit(X, X[:, 0] > 0, "logistic")
    assert set(result.statuses) == {"separated"}
    assert np.isnan(result.estimate).all()


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
@pytest.mark.parametrize("n", [1000, 300_000])
def test_a_category_without_events_is_separated_alone(loss, n, rng):
    X = np.column_stack([rng.normal(size=n), rng.random(n) < 0.2])
    y = data.targets(rng, loss, 0.2 + 0.5 * X[:, 0]) * (1 - X[:, 1])
    result = fit(X, y, loss)
    assert result.statuses[2] == "separated"
    assert_near(result, [0.2, 0.5, 0], [0, 1])
    X[:, 1] = 1 - X[:, 1]  # the same level as the reference
    assert fit(X, y, loss).statuses == ("separated", "ok", "separated")


def test_labels_may_be_zero_one_or_signs_or_booleans():
    X, y = data.rows("logistic")
    models = [Model("logistic") for _ in range(3)]
    for model, labels in zip(models, [y, 2 * y - 1, y > 0], strict=True):
        model.update(X, labels)
    assert len({model.to_bytes() for model in models}) == 1


@pytest.mark.parametrize(
    ("loss", "y", "why"),
    [("logistic", 2, "label"), ("logistic", 0.5, "label"), ("poisson", -1, "negative")],
)
def test_a_target_that_the_loss_cannot_have_is_refused(loss, y, why):
    with pytest.raises(ValueError, match=why):
        Model(loss).update([[1]], [y])


@pytest.mark.parametrize("loss", ["linear", "logistic", "poisson"])
@pytest.mark.parametrize("scale", [30, 1000])
def test_asgd_on_unscaled_features_has_diverged(loss, scale):
    X, y = data.rows(loss)
    result = fit(X * scale, y, loss, method="asgd")
    assert result.status == "diverged"
    assert np.isnan(result.estimate).all()


def test_asgd_gives_no_interval_where_it_has_barely_moved():
    X, y = data.rows()
    assert fit(X * [1e-3, 1, 0], y, method="asgd").statuses[1:] == (
        "too_few_rows",
        "ok",
        "unidentified",
    )


def test_asgd_marks_collinear_columns():
    X, y = data.rows(d=2)
    result = fit(np.column_stack([X, -X[:, 0]]), y, method="asgd")
    assert result.statuses == ("ok", "unidentified", "ok", "unidentified")


@every_loss
def test_when_a_slope_flips_later_data_says_so_and_half_life_follows(loss):
    X, y = data.rows(loss, 32_000, d=1)
    X[16_000:] *= -1
    model = Model(loss)
    model.update(X[:16_000], y[:16_000])
    model.checks = model.hits = 0
    model.update(X[16_000:], y[16_000:])
    assert model.hits < model.checks
    assert_near(fit(X, y, loss, half_life=1000), [0.2, 0.5])
