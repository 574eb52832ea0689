import numpy as np
import pytest

from streamci.study.simulation import Design, autoregressive, mean_model_variances


@pytest.mark.parametrize("loss", ["linear", "logistic"])
def test_the_score_has_mean_zero_at_the_truth(loss):
    X, y = Design(loss, 3).rows(np.random.default_rng(0), 100_000)
    predictor = X @ [0, 0.5, 1]
    residual = y - (predictor if loss == "linear" else 1 / (1 + np.exp(-predictor)))
    assert abs(X.T @ residual / len(y)).max() < 4 * residual.std() / np.sqrt(len(y))


def test_autoregressive_columns_follow_the_recursion():
    shocks = np.random.default_rng(0).standard_normal((300, 2))
    series = autoregressive(np.random.default_rng(0), 300, 2, 0.9)
    np.testing.assert_array_equal(series[0], shocks[0])
    np.testing.assert_allclose(series[1:], 0.9 * series[:-1] + 0.19**0.5 * shocks[1:], atol=1e-12)


def test_mean_model_variance_is_the_sum_of_each_rows_squared_weight():
    iterate, total = np.zeros(50), np.zeros(50)
    for i, row in enumerate(np.eye(50), 1):
        iterate += 0.5 * i**-0.505 * (row - iterate)
        total += iterate
    np.testing.assert_allclose(
        mean_model_variances([1, 50], 0.5, 0.505), [0.25, total @ total / 50]
    )
