"""Pooling residual deviations that rest on few rows."""

import numpy as np
import pytest

from koopjax._noise.estimation.pooling import pool_deviations


def estimates(sigma, rows):
    return sigma * np.sqrt(np.random.default_rng(1).chisquare(rows, len(sigma)) / rows)


@pytest.mark.parametrize("rows", [8, 24, 200])
def test_equal_sigmas_become_one_and_a_hot_or_dead_channel_keeps_its_own(rows):
    own = estimates(np.array([1.0, 0.0] + [0.005] * 900), rows)
    pooled = pool_deviations(own, rows)
    np.testing.assert_array_equal(pooled[:2], own[:2])
    np.testing.assert_allclose(pooled[2:], 0.005, rtol=4 / np.sqrt(2 * rows * 900))


def test_unequal_sigmas_come_closer_to_the_truth():
    sigma = np.geomspace(0.004, 0.008, 900)
    own = estimates(sigma, 20)
    before, after = (np.log(found / sigma) for found in (own, pool_deviations(own, 20)))
    # Theory gives a ratio of 0.78 for these variances, and an unbiased mean within 0.16/√900.
    assert after.std() < 0.85 * before.std()
    assert abs(after.mean()) < 0.02


def test_channels_in_different_units_and_few_channels_are_left_alone():
    own = estimates(np.repeat([1e-4, 1e3], 20), 100)
    np.testing.assert_allclose(pool_deviations(own, 100), own, rtol=0.01)
    np.testing.assert_array_equal(pool_deviations(own[:8], 100), own[:8])
