import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import FALSE_ALARM, critical
from scipy import stats

from koopjax._noise import random


@pytest.fixture(scope="module")
def normals():
    """1,000 positions × 20,000 realizations."""
    with jax.enable_x64():
        keys = random.realization_keys(0, jnp.arange(20_000))
        return np.asarray(jax.jit(lambda keys: random.normal(keys, (1000,), jnp.float64))(keys))


def test_the_bits_are_those_of_splitmix64():
    state, expected = 1234567, []
    for _ in range(5):
        state = z = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        expected.append(z ^ z >> 31)
    with jax.enable_x64():
        assert random.bits(1234567, jnp.arange(5)).tolist() == expected


def test_normals_have_the_right_body_and_tails(normals):
    edges = np.array([-np.inf, -5, -4.5, *np.linspace(-4, 4, 81), 4.5, 5, np.inf])
    expected = normals.size * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(normals, edges)[0], expected).pvalue > FALSE_ALARM
    for power, mean, variance in ((1, 0, 1), (2, 1, 2), (4, 3, 96)):
        assert abs(np.mean(normals**power) - mean) < critical(3) * np.sqrt(variance / normals.size)


@pytest.mark.parametrize("axis", [0, 1])
def test_neighbouring_positions_and_realizations_are_independent(normals, axis):
    for series in (normals, (normals**2 - 1) / 2**0.5):
        for lag in (1, 2, 16):
            assert abs(np.mean(series * np.roll(series, lag, axis))) < critical(6) / np.sqrt(series.size)


def test_the_extreme_bits_give_finite_normals():
    with jax.enable_x64():
        extremes = random.to_normal(jnp.array([0, 2**31, 2**31 - 1, 2**64 - 1], jnp.uint64))
    assert np.abs(extremes).max() == pytest.approx(np.sqrt(64 * np.log(2)), rel=1e-6)


def test_chi_square():
    freedom = np.array([1, 2, 3, 10, 1000, 10**7])
    with jax.enable_x64():
        keys = random.realization_keys(3, jnp.arange(200_000))
        drawn = np.asarray(jax.jit(lambda keys: random.chi_square(keys, freedom))(keys))
    for row, count in zip(drawn, freedom, strict=True):
        assert stats.kstest(row, stats.chi2(count).cdf).pvalue > FALSE_ALARM / len(freedom)
