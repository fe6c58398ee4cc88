"""Intervals against the Cramér–Rao bound and against repeated noise. bench/coverage.py has the full table."""

from functools import partial

import numpy as np
import pytest
from modal.ringdowns import SYSTEMS, Ringdown, by_koopjax, score
from scipy import stats

import koopjax

CHANCE = 1e-4  # that a correct method fails one comparison


def assert_covers(covered, level=0.95):
    low, high = stats.binom.interval(1 - CHANCE, len(covered), level)
    counts = np.sum(covered, axis=0)
    assert (low <= counts).all() and (counts <= high).all(), counts


@pytest.mark.parametrize("name", SYSTEMS)
def test_widths_are_at_the_cramer_rao_bound(name):
    system = SYSTEMS[name]
    sigma = system.sigma(25)
    found = koopjax.modes(system.record(system.clean), sigma=sigma, level=0.9)
    widths = np.ptp([found.frequency_interval, found.damping_interval], axis=-1)[:, found.frequency.argsort()]
    np.testing.assert_allclose(widths, 2 * stats.norm.ppf(0.95) * system.bound(sigma), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "given"), [("more modes than channels", False), ("close modes", True)])
def test_coverage_at_15_db(name, given):
    assert_covers(score(SYSTEMS[name], 15, 200, partial(by_koopjax, given=given)).covered)


@pytest.mark.slow
def test_every_interval_matches_the_spread_under_correlated_noise():
    system = Ringdown((0.5, 1.2), (0.06, 0.03), ((1, 0.6j), (-0.3 + 0.2j, 0.7)), 150, 1 / 15)
    records = 300
    covariance = 0.02**2 * np.array([[1, 1.2], [1.2, 4]])
    noise = np.random.default_rng(0).multivariate_normal([0, 0], covariance, (records, system.rows))

    def quantities(found):
        low, high = (np.abs(found.frequency - frequency).argmin() for frequency in system.frequency)
        names = ("frequency", "damping", "amplitude", "energy")
        parts = [getattr(found, f"{name}_interval")[[low, high]].reshape(-1, 2) for name in names]
        parts += [bounds[[low, high], [1, 0]] for bounds in (found.shape_interval, found.phase_interval)]
        return np.vstack(parts)

    truth = quantities(koopjax.modes(system.clean, system.dt, covariance))
    found = np.array([quantities(koopjax.modes(system.clean + e, system.dt, covariance)) for e in noise])
    ratio = found.mean(axis=2).std(axis=0) / (np.ptp(truth, axis=1) / (2 * stats.norm.ppf(0.975)))
    np.testing.assert_allclose(ratio, 1, atol=stats.norm.isf(CHANCE / 2) / np.sqrt(2 * records))
    assert_covers((found[..., 0] <= truth.mean(axis=1)) & (truth.mean(axis=1) <= found[..., 1]))


@pytest.mark.slow
def test_a_weak_mode_is_covered_or_flagged():
    found = score(SYSTEMS["close modes"], -5, 100, partial(by_koopjax, given=False))
    misled = np.sum(~found.covered & found.trusted[:, None], axis=0)
    assert misled.max() <= stats.binom.isf(CHANCE, 100, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [1.0, None])
def test_pure_noise_gives_no_unflagged_mode(sigma):
    records = np.random.default_rng(0).standard_normal((100, 200, 3))
    assert np.mean([koopjax.modes(values, 1 / 30, sigma).flagged.all() for values in records]) >= 0.95
