"""Noise on records with more channels than rows."""

import tracemalloc

import numpy as np
import pytest
from scipy.signal import lfilter

from koopjax._noise.sensors import resolve_noise


def field(rows, channels, fastest, sigma, rho=0.0):
    generator = np.random.default_rng(0)
    phase = np.outer(np.arange(rows), np.linspace(0.05, fastest, 5))
    noise = lfilter([np.sqrt(1 - rho**2)], [1, -rho], generator.normal(size=(rows + 30, channels)), axis=0)
    return (
        np.hstack([np.sin(phase), np.cos(phase)]) @ generator.normal(size=(10, channels)) + sigma * noise[30:]
    )


@pytest.mark.parametrize(("rows", "channels"), [(60, 600), (150, 5000)])
@pytest.mark.parametrize("fastest", [0.2, 2.5])
def test_equal_sigmas_are_pooled_however_fast_the_dynamics(rows, channels, fastest, make):
    noise = resolve_noise(make(field(rows, channels, fastest, 0.01)), None)
    assert np.ptp(noise.sigma) == 0 and "pooled" in noise.notes[1] and not noise.warnings
    # The signal's 10 patterns are learnt from half the channels, and leak by that ratio.
    assert noise.sigma[0] == pytest.approx(0.01, rel=20 / channels + 4 / np.sqrt(rows * channels))


def test_a_travelling_pulse_is_not_noise(make):
    pulse = np.exp(-(((np.linspace(0, 1, 3000) - np.linspace(0, 1, 100)[:, None]) / 0.05) ** 2))
    noise = resolve_noise(make(pulse + 0.01 * np.random.default_rng(0).normal(size=pulse.shape)), None)
    np.testing.assert_allclose(noise.sigma, 0.01, rtol=0.03)


def test_unequal_sigmas_are_kept(make):
    sigma = np.repeat([0.009, 0.011], 1500)
    found = resolve_noise(make(field(100, 3000, 1.5, sigma)), None).sigma
    np.testing.assert_allclose(np.sqrt(np.mean(found.reshape(2, -1) ** 2, axis=1)), [0.009, 0.011], rtol=0.02)


def test_a_hot_pixel_and_a_mask_stay_out_of_the_pool(make):
    values = field(100, 3000, 1.5, np.where(np.arange(3000) == 700, 1, 0.01))
    values[:, :500] = 0
    found = resolve_noise(make(values), None).sigma
    assert found[700] == pytest.approx(1, rel=0.4) and not found[:500].any() and len(set(found)) == 3


@pytest.mark.parametrize("given", ["ar:0.5", "estimate"])
def test_coloured_noise_is_pooled_too(given, make):
    noise = resolve_noise(make(field(150, 3000, 0.2, 0.01, rho=0.5)), None, noise_filter=given)
    assert np.ptp(noise.sigma) == 0 and noise.sigma[0] == pytest.approx(0.01, rel=0.1)
    assert noise.taps.shape[0] == 3000 and noise.taps.strides[0] == 0


def test_a_map_of_sigmas_has_the_shape_of_a_snapshot(make):
    sigma = np.arange(12.0).reshape(3, 4)
    noise = resolve_noise(make(field(10, 12, 1, 1), shape=(3, 4)), sigma)
    np.testing.assert_array_equal(noise.sigma, sigma.ravel())


@pytest.mark.slow
@pytest.mark.parametrize(
    "sigma", [None, "polynomial", "steady:0:1", "1%", "tve:1%:0.5", "x1*=1,*=difference"]
)
def test_memory_and_messages_stay_small(sigma, make):
    record = make(np.round(field(60, 60_000, 0.2, 0.01), 1))
    tracemalloc.start()
    noise = resolve_noise(record, sigma, noise_filter="ar:0.9", gain="1%", offset=0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * record.values.nbytes
    assert max(map(len, noise.notes + noise.warnings)) < 400


def test_a_short_wide_record_gets_one_sigma(make):
    sigma = resolve_noise(make(field(28, 960, 1.5, 0.005)), None).sigma
    np.testing.assert_allclose(sigma, 0.005, rtol=20 / 960 + 4 / np.sqrt(28 * 960))
