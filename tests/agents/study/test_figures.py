import numpy as np
import pytest

from core import Model
from streamci.study import figures


def test_copies_within_a_run_do_not_shrink_the_error():
    hits = np.array([1.0, 0, 1, 1])
    assert figures.mean(np.tile(hits[:, None], 20))[:2] == pytest.approx((0.75, 0.25))


def test_withheld_intervals_are_neither_hits_nor_misses():
    hits = np.array([[np.nan, 1, 1], [np.nan, np.nan, 0], [np.nan, 1, 1]])
    assert figures.mean(hits).value == pytest.approx(0.8)
    assert figures.worst(hits).value == pytest.approx(2 / 3)
    assert str(figures.mean(hits[:, 0])) == str(figures.worst(hits[:, :1])) == "-"


def test_covers_tells_hits_misses_and_withheld_apart():
    rng = np.random.default_rng(0)
    model = Model()
    model.update(np.c_[rng.normal(size=500), np.zeros(500)], rng.normal(size=500))
    result = model.result()
    np.testing.assert_array_equal(
        figures.covers(result, [result.estimate[0], 9, 0]), [1, 0, np.nan]
    )


def test_a_slopes_error_is_its_spread_over_repeated_studies():
    sizes = np.array([10, 100, 1000])
    studies = np.random.default_rng(0).exponential(size=(1000, 200, 3)) * sizes**-0.25
    slopes, errors, _ = np.transpose([figures.slope(sizes, study) for study in studies])
    assert slopes.mean() == pytest.approx(-0.25, abs=0.005)
    assert errors.mean() == pytest.approx(slopes.std(), rel=0.1)
