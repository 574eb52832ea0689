"""Clustered rows, against an offline jackknife and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm

from core import Model, RowError
from core._kernel import bucket_of
from streamci.study import tables
from tests import data


def users(rng, loss="linear", count=400, rows=6000, arm=0.5):
    """An A/A test by user. The rows of each lie all along the stream."""
    ids = rng.integers(count, size=rows)
    X = np.column_stack([(rng.random(count) < arm)[ids], rng.normal(size=rows)])
    return X, data.targets(rng, loss, rng.normal(0, 0.7, count)[ids] + X[:, 1] / 2), ids


def fit(X, y, ids, weight=None, exposure=None, **settings):
    model = Model(covariance="cluster", **settings)
    model.update(X, y, weight, cluster=ids, exposure=exposure)
    return model.result()


def jackknife(A, y, ids, weight):
    def solve(kept):
        return np.linalg.lstsq((A.T * weight**0.5).T[kept], (y * weight**0.5)[kept])[0]

    buckets, whole = np.array([int(bucket_of(each)) for each in ids.tolist()]), solve(slice(None))
    changes = np.array([solve(buckets != bucket) - whole for bucket in np.unique(buckets)])
    return whole, changes.T @ changes * (1 - 1 / len(changes))


@pytest.mark.parametrize(("count", "rows"), [(40, 200), (400, 6000), (3000, 60_000)])
@pytest.mark.parametrize("settings", [{}, {"half_life": 20_000}, {"intercept": False}])
def test_least_squares_has_the_offline_jackknifes_covariance(count, rows, settings):
    rng = np.random.default_rng(0)
    (X, y, ids), given = users(rng, count=count, rows=rows), rng.uniform(0.5, 2, rows)
    X[:, 1] += 100
    weight = given * 0.5 ** (np.arange(rows)[::-1] / settings.get("half_life", np.inf))
    A = sm.add_constant(X) if settings.get("intercept", True) else X
    estimate, covariance = jackknife(A, y, ids, weight)
    result = fit(X, y, ids, given, **settings)
    reading = result._reading
    np.testing.assert_allclose(result.estimate, estimate, rtol=1e-8)
    ours = reading.bread @ reading.jackknife.meat @ reading.bread.T
    np.testing.assert_allclose(ours, covariance, rtol=1e-8)
    larger = np.maximum(covariance.diagonal(), reading.jackknife.unclustered)
    np.testing.assert_allclose(reading.variance, larger, rtol=1e-8)


@pytest.mark.parametrize("by", ["aircraft", "day"])
@pytest.mark.parametrize("loss", ["linear", "logistic", "poisson"])
def test_the_flights_have_the_clustered_errors_of_statsmodels(by, loss):
    flights = tables.flights().dropna(subset="arr_delay").sample(120_000, random_state=0)
    ids = flights.tailnum if by == "aircraft" else 100 * flights.month + flights.day
    X = flights[["distance", "hour"]].assign(ewr=flights.origin == "EWR").astype(float)
    late = flights.arr_delay
    y, family = {
        "linear": (late, sm.families.Gaussian),
        "logistic": (1.0 * (late > 15), sm.families.Binomial),
        "poisson": (late.clip(0), sm.families.Poisson),
    }[loss]
    groups = {"groups": ids.factorize()[0]}
    offline = sm.GLM(y, sm.add_constant(X), family()).fit(cov_type="cluster", cov_kwds=groups)
    result = fit(X, y, ids, loss=loss)
    assert (abs(result.estimate - offline.params) < 0.2 * offline.bse).all()
    # 64 buckets leave a standard error in doubt by 9%.
    np.testing.assert_allclose(result.std_error, offline.bse, rtol=0.27)


@pytest.mark.parametrize("loss", data.LOSSES)
def test_an_a_a_test_by_user_covers_only_with_cluster(loss):
    rng, clustered, plain = np.random.default_rng(0), [], []
    for _ in range(200):
        X, y, ids = users(rng, loss, count=200)
        model = Model(loss)
        model.update(X, y)
        plain.append(model.result().p_value[1])
        clustered.append(fit(X, y, ids, loss=loss).p_value[1])
    assert np.mean(np.greater(clustered, 0.05)) > 0.92 > 0.8 > np.mean(np.greater(plain, 0.05))


def test_contrasts_regions_and_widening_follow_the_clusters():
    rng, regions = np.random.default_rng(0), []
    for _ in range(200):
        result = fit(*users(rng))
        regions.append(result.region().contains([0, 0, 0.5]))
    assert np.mean(regions) > 0.92
    assert result.contrast([0, 1, 0]) == pytest.approx(result.intervals[1])
    assert result.widening[1] > 2 > 1.3 > result.widening[2] >= 1


def test_a_shock_in_time_still_counts():
    rng = np.random.default_rng(0)
    y, X = np.repeat(rng.normal(size=1000), 50), np.empty((50_000, 0))
    assert fit(X, y, np.arange(50_000)).std_error[0] == pytest.approx(1000**-0.5, rel=0.25)


@pytest.mark.parametrize("loss", data.LOSSES)
def test_too_few_clusters_are_named_however_many_rows_there_are(loss):
    rng = np.random.default_rng(0)
    ids = rng.integers(300, size=60_000)
    X = np.column_stack([ids < 3, rng.normal(size=len(ids))])
    y = data.targets(rng, loss, X[:, 1] / 2)
    assert fit(X, y, ids, loss=loss).statuses == ("ok", "too_few_clusters", "ok")
    assert fit(X[:, 1:], y, "one", loss=loss).status == "too_few_clusters"


def test_an_id_is_its_text():
    X, y, ids = users(np.random.default_rng(0), rows=1000)
    ids, states = ids - 200, set()
    for form in ids, ids.tolist(), ids.astype(str), ids.astype(float), [*ids[:-1], str(ids[-1])]:
        model = Model(covariance="cluster")
        model.update(X, y, cluster=form)
        states.add(model.to_bytes())
    assert len(states) == 1
    assert all(bucket_of(n) == bucket_of(str(n)) for n in (0, -(2**63), 2**63 - 1))


@pytest.mark.parametrize("ids", [range(64_000), [f"user-{n:07}" for n in range(0, 4_096_000, 64)]])
def test_ids_spread_evenly_over_the_buckets(ids):
    counts = np.bincount([int(bucket_of(each)) for each in ids], minlength=64)
    assert ((counts - 1000) ** 2 / 1000).sum() < 110  # chi-square with 63 degrees


def test_the_state_does_not_grow_with_the_clusters():
    X, y = data.rows(n=50_000)
    few, many = Model(covariance="cluster"), Model(covariance="cluster")
    few.update(X, y, cluster=np.arange(50_000) % 1000)
    many.update(X, y, cluster=np.arange(50_000))
    assert len(few.to_bytes()) == len(many.to_bytes())
    assert many.checks == 0


@pytest.mark.parametrize("bad", [None, float("nan"), "", 1.5, b"x", [1]])
def test_a_row_without_its_id_is_refused_by_name(bad):
    model = Model(covariance="cluster")
    with pytest.raises(RowError, match="row 1: cluster is"):
        model.update([[1], [2]], [1, 2], cluster=["a", bad])
    assert model.n == 0


def test_ids_and_the_setting_come_together():
    with pytest.raises(ValueError, match="needs each row's id"):
        Model(covariance="cluster").update([[1]], [1])
    with pytest.raises(ValueError, match="needs a model made with covariance='cluster'"):
        Model().update([[1]], [1], cluster=[1])
    with pytest.raises(ValueError, match="cluster has the shape"):
        Model(covariance="cluster").update([[1]], [1], cluster=[1, 2])
    with pytest.raises(ValueError, match="limit of 50"):
        Model(covariance="cluster").update(np.ones((1, 51)), [1], cluster=1)
