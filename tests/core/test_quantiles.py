import math

import pytest
from scipy import stats

from core import quantiles

PROBABILITIES = [0.001, 0.3, 0.5, 0.75, 0.95, 0.975, 0.9999, 1 - 1e-9]


@pytest.mark.parametrize("p", PROBABILITIES)
def test_normal(p):
    assert quantiles.normal(p) == pytest.approx(stats.norm.ppf(p), rel=1e-12)
    assert quantiles.two_sided(p, math.inf) == pytest.approx(stats.norm.isf(p / 2), rel=1e-12)


@pytest.mark.parametrize("p", PROBABILITIES)
@pytest.mark.parametrize("degrees", [1, 2, 3.5, 10, 61, 2000, 2001, 20_000])
def test_student_chi_square_and_fisher(p, degrees):
    tail, student = 1 - p, stats.t.isf((1 - p) / 2, degrees)
    assert quantiles.two_sided(tail, degrees) == pytest.approx(student, rel=1e-8)
    assert quantiles.chi_square(p, degrees) == pytest.approx(stats.chi2.ppf(p, degrees), rel=1e-8)
    assert quantiles.fisher(p, 5, degrees) == pytest.approx(stats.f.ppf(p, 5, degrees), rel=1e-6)


@pytest.mark.parametrize(
    ("tail", "value"), [(0.2, 3.875), (0.1, 5.323), (0.05, 6.747), (0.02, 8.613)]
)
def test_random_scaling_matches_abadir_and_paruolos_table(tail, value):
    assert quantiles.random_scaling(tail) == pytest.approx(value, abs=6e-4)
