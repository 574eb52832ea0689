"""A key's stored size follows what it has seen."""

import numpy as np
import pytest

from core import Settings

KINDS = {
    "plain": {},
    "logistic": {"loss": "logistic"},
    "poisson": {"loss": "poisson"},
    "quantile": {"loss": "quantile"},
    "period": {"period": "1h"},
    "quantile period": {"loss": "quantile", "period": "1h"},
    "half-life": {"half_life": "1h"},
    "window": {"window": "15m"},
    "quantile window": {"loss": "quantile", "window": "15m"},
    "window and period": {"window": "15m", "period": "5m"},
}


def row(i, width):
    """One column is 0 or 1, so that the key has cells too."""
    x = {f"f{j}": value for j, value in enumerate(np.random.default_rng(i).random(width).tolist())}
    return {"x": x | {"f0": i % 2}, "y": 1 - i % 2, "user": f"u{i}", "at": 1.8e9 + i}


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_clustered_key_starts_small_and_grows_with_its_rows(new_key, kind, is_wide):
    width = Settings(**KINDS[kind], covariance="cluster").column_limit if is_wide else 5
    key = new_key(**KINDS[kind], cluster="user", time="at")
    assert not key.send(row(0, width))
    first = len(key.stored)
    assert first < 5000
    assert not key.send(*(row(i, width) for i in range(1, 11)))
    assert first < len(key.stored) < first + 10 * (24 * width + 500)
