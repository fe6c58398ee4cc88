"""What validate says of a fit that cannot be trusted, lacks delays, or is of a noisy record."""

import re

import numpy as np
import pytest
from reference import ringdown
from scipy import signal

import koopjax
from koopjax._operator import adequacy

TIME = np.arange(600)[:, None]


def standing_waves(seed, angles=(0.054, 0.168, 0.222), noise=0.01):
    """Each channel moves in phase with each wave, so the channels hold one of its two states."""
    generator = np.random.default_rng(seed)
    waves = np.cos(TIME * np.array(angles) + generator.uniform(0, 6, len(angles)))
    mixing = np.linalg.qr(generator.normal(size=(len(angles), len(angles)))).Q
    return waves @ mixing + noise * generator.normal(size=waves.shape)


def dmd_eigenvalues(values, delays=1):
    snapshots = np.hstack([values[k : len(values) - delays + 1 + k] for k in range(delays)])
    return np.linalg.eigvals(np.linalg.lstsq(snapshots[:-1], snapshots[1:])[0])


@pytest.mark.parametrize("seed", range(6))
def test_the_suggested_delays_give_the_fit_every_oscillation(seed):
    generator = np.random.default_rng(seed)
    angles = (np.array([0.08, 0.3, 1.1]) * generator.uniform(0.8, 1.3, 3))[: 1 + seed % 3]
    values = standing_waves(seed, angles, noise=(0, 0.05)[seed % 2]) * 10.0 ** generator.integers(-5, 5)
    missing = adequacy.missing_delays(values, [0], dmd_eigenvalues(values), 1)
    np.testing.assert_allclose(2 * np.pi * np.array(missing.frequencies), angles, rtol=0.05)
    eigenvalues = dmd_eigenvalues(values, missing.delays)
    assert np.all(np.abs(np.log(eigenvalues + 0j) - 1j * angles[:, None]).min(axis=1) < 0.05 * angles)
    assert adequacy.missing_delays(values, [0], eigenvalues, missing.delays) is None


def test_records_without_a_missed_oscillation_get_no_suggestion():
    generator = np.random.default_rng(0)
    records = [
        ringdown(600, 4),
        TIME * [1.0, 2.0],
        np.ones((600, 2)),
        np.exp(-TIME * [0.01, 0.1]),
        1.0 * (TIME > 300),
    ]
    for _ in range(100):
        white = generator.normal(size=(generator.integers(40, 2000), generator.integers(1, 4)))
        records.append(signal.lfilter([1], [1, -generator.choice([0, 0.9, 1, -0.9])], white, axis=0))
    for values in records:
        assert adequacy.missing_delays(values, [0], dmd_eigenvalues(values), 1) is None


def test_a_floor_of_noise_is_told_from_fast_or_sudden_signal(three_bus):
    noise = np.random.default_rng(0).normal(size=(600, 4))
    for clean in (
        ringdown(600, 4),
        three_bus.values[:600],
        np.cos(TIME * [0.1, 1.0, 2.0, 3.0]),
        TIME * np.ones(4),
    ):
        assert not adequacy.is_visibly_noisy(clean, [0])
        assert adequacy.is_visibly_noisy(clean + 0.01 * clean.std(axis=0) * noise, [0])


def test_validate_names_the_delays_and_fit():
    result = koopjax.validate(standing_waves(0), 0.01, dt=0.1, samples=100)
    exponents = np.log(dmd_eigenvalues(standing_waves(0), result.delays_needed) + 0j)
    assert np.abs(exponents - 1j * np.array([[0.054], [0.168], [0.222]])).min(axis=1).max() < 0.003
    about_delays, about_noise = result.warnings
    hertz = [float(number) for number in re.findall(r"0\.\d+", about_delays)]
    np.testing.assert_allclose(hertz, np.array([0.054, 0.168, 0.222]) / (0.2 * np.pi), rtol=0.01)
    assert f"--delays {result.delays_needed}" in about_delays
    assert "koopjax fit" in about_noise
    clean = koopjax.validate(ringdown(600, 3), 0.01, dt=0.1, samples=100)
    assert (clean.delays_needed, clean.warnings) == (None, ())


@pytest.mark.slow
def test_a_fit_that_predicts_worse_than_no_operator_is_reported():
    """With the noise's whole share taken out, the Gram matrix of pure noise is nearly singular."""
    values = np.random.default_rng(0).normal(size=(300, 3))
    sigma = 0.999 * np.linalg.svd(values[:-1], compute_uv=False)[-1] / 299**0.5
    result = koopjax.validate(values, sigma, estimator="noise-corrected", samples=20, eigenvalues=False)
    ratio = np.linalg.norm(values[1:] - values[:-1] @ result.operator) / np.linalg.norm(values[1:])
    assert ratio > 2
    assert f"is {ratio:.3g} times that of K = 0" in result.warnings[0]
