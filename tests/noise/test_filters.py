"""Coloured noise: the filters, and sigma estimated under them."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import fftconvolve, firwin, lfilter

from koopjax import InputError
from koopjax._noise.sensors import resolve_noise

PMU = ["V/kV", "V angle/deg", "F/Hz", "dF/Hz/s"]
M_CLASS = {30: (60, 5.02, 306), 50: (50, 7.75, 142), 60: (60, 8.19, 164)}


def pmu_noise(rate, rows, seed=0):
    """Magnitude, angle, frequency and ROCOF of a noisy three-phase waveform, each scaled to sigma 1."""
    system, corner, order = M_CLASS[rate]
    every = 16 * system // rate
    turn = np.exp(2j * np.pi * (np.arange(rows * every + order + 2)[:, None] / 16 - np.arange(3) / 3))
    waves = turn.real + 1e-3 * np.random.default_rng(seed).normal(size=turn.shape)
    phasor = fftconvolve((waves / turn).sum(axis=1), firwin(order + 1, 2 * corner, fs=16 * system), "valid")
    angle = np.angle(phasor)
    frames = np.column_stack([abs(phasor[1:-1]), angle[1:-1], angle[2:] - angle[:-2], np.diff(angle, 2)])[
        ::every
    ]
    return (frames - frames.mean(axis=0)) / frames.std(axis=0)


def ringdown(rate, rows, size):
    after = np.maximum(np.arange(rows) - rows // 3, 0)[:, None] / rate
    return size * np.exp(after * 2 * np.pi * np.array([0.3, 0.7, 1.6]) * (1j - 0.03)).imag.sum(
        1, keepdims=True
    )


def lags(taps, count):
    return np.pad(np.correlate(taps, taps, "full")[len(taps) - 1 :], (0, count))[1 : count + 1]


def white(rows, channels, seed=0):
    return np.random.default_rng(seed).normal(size=(rows, channels))


def filtered(rows, channels, taps, rho=0.0):
    scale = np.sqrt(1 - rho**2) / np.linalg.norm(taps)
    return scale * lfilter(taps, [1, -rho], white(rows + 1000, channels), axis=0)[1000:]


@pytest.mark.parametrize(
    ("grade", "rate", "correlations", "phasor", "frequency"),
    [
        ("P", 30, [0, 0], 1.0, 0.98),
        ("P", 60, [0.25, 0], 1.49, 0.006),
        ("M", 30, [0.49, -0.11], 1.70, 0.06),
        ("M", 50, [0.55, -0.04], 1.89, 0.03),
        ("M", 60, [0.64, 0.05], 2.14, 0.03),
    ],
)
def test_reference_filters_have_their_known_figures(grade, rate, correlations, phasor, frequency, make):
    taps = resolve_noise(make(white(30, 4), PMU, rate), 1, noise_filter=f"pmu:{grade}").taps
    at_one_hertz = abs(taps @ np.exp(2j * np.pi * np.arange(taps.shape[1]) / rate)) ** 2
    np.testing.assert_allclose(lags(taps[0], 2), correlations, atol=0.006)
    np.testing.assert_allclose(at_one_hertz[:3], [phasor, phasor, frequency], rtol=0.01, atol=0.003)
    np.testing.assert_allclose(np.linalg.norm(taps, axis=1), 1)
    assert taps.shape[1] <= 10


@pytest.mark.parametrize("rate", M_CLASS)
def test_m_class_is_that_of_a_demodulated_waveform(rate, make):
    noise = pmu_noise(rate, rows := 10_000)
    taps = resolve_noise(make(noise, PMU, rate), 1, noise_filter="pmu:M").taps
    measured = np.array([np.mean(noise[lag:] * noise[:-lag], axis=0) for lag in range(1, 6)]).T
    # Bartlett's variance of a correlation is below 3 / rows here.
    np.testing.assert_allclose([lags(row, 5) for row in taps], measured, atol=4 * np.sqrt(3 / rows))


@pytest.mark.parametrize("rate", M_CLASS)
@pytest.mark.parametrize("size", [0, 30, 1000])
def test_sigma_is_recovered_under_m_class(rate, size, make):
    record = make(pmu_noise(rate, 6000) + ringdown(rate, 6000, size), PMU, rate)
    for method in (None, f"steady:0:{1900 / rate}", *["polynomial"] * (size == 0)):
        noise = resolve_noise(record, method, noise_filter="pmu:M")
        np.testing.assert_allclose(noise.sigma, 1, rtol=0.1)
        assert size or not noise.warnings
    assert (resolve_noise(record, None).sigma[:2] < 0.6).all()


def test_rounding_in_the_stop_band_is_not_magnified(make):
    noise = resolve_noise(make(np.round(pmu_noise(60, 6000)), PMU, 60), None, noise_filter="pmu:M")
    np.testing.assert_allclose(noise.sigma, np.sqrt(1 + 1 / 12), rtol=0.1)


@pytest.mark.parametrize(
    ("text", "taps", "rho"),
    [("ar:0.8", [1], 0.8), ("ar:0.99", [1], 0.99), ("ar:-0.5", [1], -0.5), ("1,1,1,1", [1] * 4, 0)],
)
def test_sigma_is_recovered_under_a_stated_filter(text, taps, rho, make):
    noise = resolve_noise(
        make(filtered(6000, 3, taps, rho) + ringdown(30, 6000, 100)), None, noise_filter=text
    )
    np.testing.assert_allclose(noise.sigma, 1, rtol=0.1)


@pytest.mark.parametrize("method", ["polynomial:3", "steady:0:"])
def test_a_trend_takes_its_share_of_slow_noise(method, make):
    record = make(filtered(24_000, 1, [1], 0.9), starts=tuple(range(0, 24_000, 20)))
    # 1,200 segments, each worth at least one independent value.
    assert resolve_noise(record, method, noise_filter="ar:0.9").sigma[0] == pytest.approx(
        1, abs=4 / 2400**0.5
    )
    assert resolve_noise(record, method).sigma[0] < 0.75


def test_a_wrong_filter_warns(make):
    noise = resolve_noise(make(white(6000, 1)), None, noise_filter="pmu:M")
    assert "far from the stated filter's" in noise.warnings[0]


def test_a_stated_law_counts_its_tails(make):
    def outliers(count, seed=1):
        generator = np.random.default_rng(seed)
        return generator.normal(size=count) * np.where(generator.random(count) < 0.01, 10, 1) / np.sqrt(1.99)

    record = make(outliers(6000, seed=2))
    noise = resolve_noise(record, None, source=outliers)
    assert (noise.sigma[0], noise.warnings) == (pytest.approx(1, rel=0.06), ())
    assert resolve_noise(record, None).sigma[0] < 0.85


@pytest.mark.parametrize("rho", [0.3, -0.8, 0.95, 0.998])
def test_autoregressive_taps_keep_the_spectrum(rho, make):
    (taps,) = resolve_noise(make(white(30, 1)), 1, noise_filter=f"ar:{rho}").taps
    exact = (1 - rho**2) / abs(np.fft.rfft([1, -rho], 8192)) ** 2
    np.testing.assert_allclose(abs(np.fft.rfft(taps, 8192)) ** 2, exact, rtol=0.0101)


@pytest.mark.parametrize("given", [None, "white", "ar:0", [2.0], [0, 3, 0], "fir:1", "pmu:P", {"x0": None}])
def test_white_filters_change_nothing(given, make):
    record = make(white(300, 2))
    noise = resolve_noise(record, None, noise_filter=given)
    assert noise.taps is None
    np.testing.assert_array_equal(noise.sigma, resolve_noise(record, None).sigma)


@pytest.mark.parametrize(
    "given",
    [
        "a=fir:3,4,c=4,-3",
        "*=white, c=fir:4,-3, a=3,4",
        "fir:3,4,white,fir:4,-3",
        {"a": np.array([3, 4]), "c": [4, -3]},
        pd.Series({"c": "4,-3", "a": "3,4"}),
        [[3, 4], None, "4,-3"],
        np.array([[3, 4], [1, 0], [4, -3]]),
    ],
)
def test_each_channel_has_its_own_filter(given, make):
    noise = resolve_noise(make(white(30, 3), "abc"), 1, noise_filter=given)
    np.testing.assert_allclose(noise.taps, [[0.6, 0.8], [1, 0], [0.8, -0.6]])


@pytest.mark.parametrize(
    "given", [[3, 4], (3.0, 4.0), np.array([3, 4]), pd.Series([3, 4]), "3,4", " FIR:3, 4"]
)
def test_plain_numbers_are_taps_even_if_there_is_one_for_each_channel(given, make):
    np.testing.assert_allclose(
        resolve_noise(make(white(30, 2)), 1, noise_filter=given).taps, [[0.6, 0.8]] * 2
    )


def test_a_frequency_is_known_by_its_readings_or_when_told(make):
    record = make([230, 60, 0] + 0.01 * white(30, 3))
    noise = resolve_noise(record, 1, noise_filter="*=pmu:M,x2=pmu:M:frequency")
    assert noise.notes == (
        "The noise filter is pmu:M:phasor at 30 frames a second for 'x0'; pmu:M:frequency at 30 frames a "
        "second for 'x1', 'x2'.",
    )


@pytest.mark.parametrize(
    ("given", "rate", "cause"),
    [
        ("ar:1", 30, "between -1 and 1"),
        ("ar:nan", 30, "between -1 and 1"),
        ("ar:0.9999", 30, "offset"),
        (0.8, 30, "write ar:0.8"),
        ("0.8", 30, "write ar:0.8"),
        ("pink", 30, "Unknown noise_filter"),
        ("", 30, "Unknown noise_filter"),
        ([0, 0], 30, "not all zero"),
        ([], 30, "not all zero"),
        ([1, np.inf], 30, "finite"),
        ([1j, 1], 30, "cannot be"),
        (np.ones(5000), 30, "5,000 taps"),
        (np.ones((3, 2)), 30, "3 values, but there are 2"),
        ("y=ar:0.5", 30, "--noise-filter: nothing matches"),
        ("pmu", 30, "pmu:P or pmu:M"),
        ("pmu:M", None, "--dt"),
        ("pmu:M", 33, "no reference filter for 33 frames"),
        ("estimate", 30, "so few rows"),
    ],
)
def test_bad_filter(given, rate, cause, make):
    with pytest.raises(InputError, match=cause):
        resolve_noise(make(white(30, 2), rate=rate), 1, noise_filter=given)


@pytest.mark.parametrize(("taps", "rho"), [([1], 0.0), ([1], 0.6), ([1, 0.5, 0.25], 0.0), ([1, -0.7], 0.0)])
def test_estimate_finds_the_colour_above_a_ringdown(taps, rho, make):
    noise = filtered(18_000, 2, taps, rho)
    found = resolve_noise(make(noise + ringdown(30, 18_000, 100)), None, noise_filter="estimate")
    np.testing.assert_allclose(found.sigma, 1, rtol=0.1)
    assert "above 3 Hz" in found.notes[-1] and "extrapolated" in found.notes[-1]
    if taps == [1] and not rho:
        assert found.taps is None
    else:
        expected = np.mean(noise[1:] * noise[:-1], axis=0)
        np.testing.assert_allclose([lags(row, 1)[0] for row in found.taps], expected, atol=0.06)


def test_estimate_knows_a_pmu_and_passes_over_a_tone(make):
    tone = 3 * np.sin(2 * np.pi * 4 * np.arange(6000) / 30)[:, None]
    record = make(pmu_noise(30, 6000) + ringdown(30, 6000, 100) + tone, PMU)
    found, stated = (resolve_noise(record, 1, noise_filter=text).taps for text in ("estimate", "pmu:M"))
    np.testing.assert_allclose([lags(row, 3) for row in found], [lags(row, 3) for row in stated], atol=0.03)


def test_estimate_warns_where_the_band_holds_only_dynamics(make):
    found = resolve_noise(make(white(6000, 1).cumsum().cumsum()), 1, noise_filter="estimate")
    assert "dynamics may reach that high" in found.warnings[0]
