"""What holds for every loss, method and covariance."""

import copy
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from core import Model, _kernel
from tests import data

every_variant = pytest.mark.parametrize("options", data.VARIANTS.values(), ids=data.VARIANTS)
N = 2600


def awkward_rows(options):
    """With weights, an outlier, and a column that wakes up late."""
    X, y = data.rows(options.get("loss"), N, d=4)
    X[:1500, 3] = 0
    X[900, 1] = 8
    return X, y, np.random.default_rng(1).choice([0, 0.5, 1, 2], N)


def fitted(options, *rows):
    model = Model(**options)
    model.update(*rows)
    return model


@every_variant
@settings(max_examples=12)
@given(st.dictionaries(st.integers(0, N), st.sets(st.sampled_from(["read", "save"])), max_size=12))
def test_cutting_saving_and_reading_change_no_bit(options, cuts):
    X, y, weight = awkward_rows(options)
    model = Model(**options)
    for start, end in pairwise([0, *sorted(cuts), N]):
        model.update(np.asfortranarray(X[start:end]), y[start:end], weight[start:end])
        if "read" in cuts.get(end, ()):
            model.result()
        if "save" in cuts.get(end, ()):
            model = Model.from_bytes(model.to_bytes())
    whole = fitted(options, X, y, weight)
    assert model.to_bytes() == whole.to_bytes()
    np.testing.assert_array_equal(model.result().upper, whole.result().upper)


@every_variant
def test_saving_after_every_row_changes_no_bit(options):
    X, y, weight = awkward_rows(options)
    model = Model(**options)
    for i in range(N):
        model.update(X[i : i + 1], y[i : i + 1], weight[i : i + 1])
        model = Model.from_bytes(model.to_bytes())
    assert model.to_bytes() == fitted(options, X, y, weight).to_bytes()


@every_variant
@pytest.mark.parametrize("d", [4, 12, 18, 36])
def test_every_vector_path_gives_the_portable_bits(options, d):
    states = set()
    for path in _kernel.vector_paths():  # the widest comes last, and so stays in use
        _kernel.use_vector_path(path)
        states.add(fitted(options, *data.rows(options.get("loss"), 1500, d=d)).to_bytes())
    assert len(states) == 1


@every_variant
def test_inputs_are_neither_changed_nor_kept(options):
    rows = awkward_rows(options)
    model = fitted(options, *rows)
    state = model.to_bytes()
    for given_array, fresh in zip(rows, awkward_rows(options), strict=True):
        np.testing.assert_array_equal(given_array, fresh)
        given_array[:] = 0
    assert model.to_bytes() == state == copy.deepcopy(model).to_bytes()


@every_variant
def test_the_state_stays_small_and_finds_the_truth(options):
    model = fitted(options, *data.rows(options.get("loss"), 60_000))
    result = model.result()
    assert len(model.to_bytes()) < 24_000
    assert set(result.statuses) == {"ok"}
    width = (result.upper - result.lower)[-3:]
    assert (abs(result.estimate[-3:] - data.slopes(3)) < 1.5 * width).all()
    assert (width < 0.4).all()


@every_variant
@pytest.mark.parametrize("n", [0, 1, 2])
def test_a_new_model_is_warming_up(options, n):
    result = fitted(options, *data.rows(options.get("loss"), n)).result()
    assert (result.n, result.status) == (n, "warming_up")
    assert np.isnan([result.std_error, result.lower, result.upper]).all()


@every_variant
@pytest.mark.parametrize(
    ("part", "value", "message"),
    [
        (0, np.nan, "row 7: column 0 is nan"),
        (0, 1e300, "row 7: column 0 is 1e.300: the limit"),
        (1, np.inf, "row 7: y is inf"),
        (1, -1e300, "row 7: y is -1e.300"),
        (2, -1, "row 7: weight is -1"),
    ],
)
def test_a_bad_value_is_refused_and_changes_nothing(options, part, value, message):
    rows = awkward_rows(options)
    model = fitted(options, *rows)
    state = model.to_bytes()
    rows[part][7] = value
    with pytest.raises(ValueError, match=message):
        model.update(*rows)
    assert model.to_bytes() == state


@every_variant
def test_weight_zero_changes_nothing(options):
    X, y, weight = awkward_rows(options)
    counted = weight > 0
    without = fitted(options, X[counted], y[counted], weight[counted])
    assert fitted(options, X, y, weight).to_bytes() == without.to_bytes()


@every_variant
def test_an_added_column_is_a_column_of_zeros(options):
    options = {**options, "freeze": False}  # the narrower model would freeze first
    X, y, _ = awkward_rows(options)
    model = fitted(options, X[:1500, :3], y[:1500])
    model.add_columns(1)
    model.update(X[1500:], y[1500:])
    grown, whole = model.result(), fitted(options, X, y).result()
    assert (abs(grown.estimate - whole.estimate)[:3] <= 0.3 * whole.std_error[:3]).all()
    assert grown.statuses == whole.statuses
