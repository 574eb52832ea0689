import numpy as np
import pytest

from streamci.study import offline_batch_means


def test_batch_ends_follow_the_paper():
    # With alpha = 1/2, M = 10 and e_m = n ((m + 1) / 11)^2.
    expected = [14_000 * k * k // 121 for k in range(1, 12)]
    assert offline_batch_means.batch_ends(14_000, 0.5) == expected


def test_covariance_equals_the_defining_sum():
    n = 3_000
    iterates = 5 + np.random.default_rng(0).normal(size=(n, 3)).cumsum(axis=0)
    ends = offline_batch_means.batch_ends(n, 0.505)
    batches = np.split(iterates, ends[:-1])[1:]
    offsets = [(len(batch), batch.mean(axis=0) - iterates.mean(axis=0)) for batch in batches]
    sigma = sum(size * np.outer(offset, offset) for size, offset in offsets) / len(batches)

    averages = {end: iterates[:end].mean(axis=0) for end in ends}
    found = offline_batch_means.covariance(averages, n, 0.505)
    np.testing.assert_allclose(found, sigma / n, rtol=1e-9)


def test_one_iterate_is_refused():
    with pytest.raises(ValueError, match="too few"):
        offline_batch_means.covariance({1: np.zeros(2)}, 1, 0.505)
