import csv

import numpy as np
import pytest
import statsmodels.api as sm

from core import Model
from streamci.cli.study import study
from streamci.study.sweep import exact, findings, scenarios, trials
from streamci.study.sweep.population import Population
from tests import data


def test_a_quick_slice_finds_no_wrong_interval_marked_ok(tmp_path, capsys):
    study("sweep", quick=True, out=tmp_path)
    with (tmp_path / "sweep.csv").open(encoding="utf-8") as file:
        pooled = next(csv.DictReader(file))
    assert (pooled["Family"], pooled["Scenarios"]) == ("all", "150")
    assert 0.935 < float(pooled["Coverage"]) < 0.975
    assert float(pooled["always_valid, whole path"]) > 0.94
    assert float(pooled["Farthest"]) < 10
    assert float(pooled["ok of those"]) > 0.9
    assert float(pooled["Error / offline"]) < 1.25
    printed = capsys.readouterr().out
    assert all(f"The worst by {way}" in printed for way in ("coverage", "share ok", "error"))


@pytest.mark.slow
def test_a_quick_slice_of_clustered_streams_covers(tmp_path):
    study("clusters", quick=True, out=tmp_path)
    with (tmp_path / "clusters.csv").open(encoding="utf-8") as file:
        pooled = next(csv.DictReader(file))
    assert 0.935 < float(pooled["Coverage"]) < 0.98 and float(pooled["ok"]) > 0.6
    assert float(pooled["always_valid, whole path"]) > 0.94


def test_the_sweep_catches_a_method_that_is_overconfident(monkeypatch):
    monkeypatch.setattr(trials, "Model", lambda **settings: Model(level=0.7, **settings))
    drawn = [scenarios.draw(0, number, most_rows=2000) for number in range(30)]
    assert findings.coverage([trials.run(s) for s in drawn if not s.always_valid]).value < 0.85


@pytest.mark.parametrize("loss", data.LOSSES)
def test_the_offline_fits_are_those_of_statsmodels(loss):
    X, y = data.rows(loss, 20_000)
    quantile, offline = 0.5 if loss == "quantile" else None, data.offline(loss, X, y)
    ours = exact.fit(sm.add_constant(X), y, np.ones(len(y)), loss, quantile, np.zeros(4))
    np.testing.assert_allclose(ours.estimate, offline.params, atol=1e-4 if quantile else 1e-8)
    np.testing.assert_allclose(
        ours.covariance.diagonal(), offline.bse**2, 0.2 if quantile else 1e-5
    )


def test_each_populations_truth_is_where_its_offline_fits_centre():
    drawn = [scenarios.draw(0, number, most_rows=20_000) for number in range(300)]
    errors = []
    for scenario in (each for each in drawn if each.is_steady and each.shape != "rounded"):
        population = Population(scenario)
        fit = trials.fit_offline(scenario, population, *population.sample(scenario.generator(1)))
        if fit.events[0] > 100:
            errors.append(np.mean(abs(fit.estimate - fit.truth) < 1.96 * fit.std_error))
    assert len(errors) > 15 and np.mean(errors) > 0.9
