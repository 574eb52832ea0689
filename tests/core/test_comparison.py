import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from core import Model
from core.comparison import Estimates, _p_values, compare, q_values


def normal_keys(estimates, errors):
    half, p_values = 1.959964 * errors, 2 * stats.norm.sf(np.abs(estimates) / errors)
    ones = np.ones(len(estimates))
    bounds = estimates - half, estimates + half
    return Estimates(estimates, errors * ones, *bounds, p_values, 0.95 * ones, 0 * ones)


def test_q_values_are_benjamini_and_hochbergs():
    p_values = np.random.default_rng(0).random(500).round(2) ** 3
    assert q_values(p_values) == pytest.approx(multipletests(p_values, method="fdr_bh")[1])


@pytest.mark.parametrize("is_one_way", [False, True])
def test_the_median_does_as_well_as_the_true_value_would(is_one_way):
    rng, differs, found = np.random.default_rng(1), np.arange(2000) < 100, []
    for _ in range(40):
        errors = rng.uniform(0.5, 1.5, 2000)
        truths = 7 + 4 * differs * (1 if is_one_way else rng.choice([-1, 1], 2000))
        estimates = rng.normal(truths, errors)
        ours = compare(normal_keys(estimates, errors), "fleet").q_values <= 0.05
        ideal = multipletests(normal_keys(estimates - 7, errors).p_value, method="fdr_bh")[0]
        found.append([((e & ~differs).sum() / e.sum(), e[differs].mean()) for e in (ours, ideal)])
    (rate, power), (ideal_rate, ideal_power) = np.mean(found, axis=0)
    assert rate <= ideal_rate + 0.003 and power >= 0.95 * ideal_power


def test_the_median_of_a_few_keys_is_not_taken_as_exact():
    """Without its error, a precise key would often seem to differ from its noisy neighbours."""
    rng, errors = np.random.default_rng(2), np.array([0.01, 1, 1, 1, 1, 1, 1, 1])
    fleets = (normal_keys(rng.normal(0, errors), errors) for _ in range(400))
    assert np.mean([compare(each, "fleet").q_values.min() <= 0.05 for each in fleets]) <= 0.07


@pytest.mark.parametrize("always_valid", [False, True])
@pytest.mark.parametrize("rows", [300, 4000])
def test_a_value_at_a_bound_has_the_intervals_level(rows, always_valid):
    rng, model = np.random.default_rng(3), Model(always_valid=always_valid)
    model.update(rng.integers(2, size=(rows, 1)), rng.gamma(4, size=rows))
    lift = model.result().lift([1])[0]
    key = Estimates(*np.array([[*lift[1:], lift.p_value, 0.95, always_valid]]).T)
    for bound in lift.lower, lift.upper:
        assert _p_values(key, bound + 1e-9 * (bound - lift.estimate), 0) == pytest.approx(0.05, 0.1)


@pytest.mark.parametrize(("off", "keys"), [(1, 3), (2, 6), (3, 10), (12, 40), (45, 100)])
def test_a_wide_outage_does_not_hide_itself(off, keys):
    is_off = np.arange(keys) < off
    estimates = np.random.default_rng(4).normal(1000.0 * is_off)
    assert list(compare(normal_keys(estimates, 1), "fleet").q_values <= 0.05) == list(is_off)
