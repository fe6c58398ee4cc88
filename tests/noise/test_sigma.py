"""Noise estimates and the ways of giving sigma."""

import dataclasses

import numpy as np
import pytest
from scipy.signal import lfilter

from koopjax import InputError, Record
from koopjax._io.coerce import as_record
from koopjax._noise.estimation.residuals import polynomial_trend
from koopjax._noise.sigma import resolve_sigma

ROWS = 6000
TIME = np.arange(ROWS)[:, None] / 30
SIGMA = np.array([1e-3, 1.0, 50.0])
NOISE = SIGMA * np.random.default_rng(0).normal(size=(ROWS, 3))
# Five standard errors of a deviation from differences up to order 8, which inflate it by up to 1.9.
TOLERANCE = 5 * 1.9 / np.sqrt(2 * ROWS)
PHASOR = dataclasses.replace(
    as_record(np.tile([200.0, 10.0, 60.0], (20, 1))),
    channels=("V1", "V1 angle", "F"),
    units=("kV", "deg", "Hz"),
)


@pytest.mark.parametrize(("amplitude", "hertz"), [(0, 1), (100, 0.3), (100, 1), (1e4, 1), (300, 2.5)])
def test_default_recovers_sigma_under_an_oscillation(amplitude, hertz):
    noise = resolve_sigma(as_record(amplitude * SIGMA * np.sin(2 * np.pi * hertz * TIME) + NOISE), None)
    np.testing.assert_allclose(noise.sigma, SIGMA, rtol=TOLERANCE)
    assert (noise.method, noise.warnings) == ("difference", ())
    assert "No sigma was given" in noise.notes[0]


def test_default_ignores_spikes_and_warns():
    values = NOISE.copy()
    values[::200] += 80 * SIGMA
    noise = resolve_sigma(as_record(values), None)
    np.testing.assert_allclose(noise.sigma, SIGMA, rtol=TOLERANCE)
    assert "far from Gaussian" in noise.warnings[0]


@pytest.mark.parametrize("method", ["difference", "polynomial:2", "steady:0:"])
def test_estimates_do_not_cross_segments(method):
    parts = [part + 1e3 * index * SIGMA for index, part in enumerate(np.split(NOISE, 500))]
    noise = resolve_sigma(as_record([*parts, NOISE[:2]]), method)
    np.testing.assert_allclose(noise.sigma, SIGMA, rtol=TOLERANCE)


def test_quantized_channel_has_its_rounding_error():
    noise = resolve_sigma(as_record(np.round(60 + 0.01 * np.sin(TIME / 9), 3)), None)
    assert noise.sigma[0] == pytest.approx(1e-3 / np.sqrt(12))
    assert "quantized" in noise.warnings[0]


def test_constant_channel_is_named():
    noise = resolve_sigma(as_record(np.column_stack([NOISE[:, 1], np.full(ROWS, 0.1)])), None)
    assert noise.sigma[1] == 0
    assert "No noise was found in 'x1'" in noise.warnings[0]


def test_pairs_give_only_a_bound():
    noise = resolve_sigma(Record.from_pairs(NOISE[::2], NOISE[1::2]), None)
    np.testing.assert_allclose(noise.sigma, SIGMA, rtol=TOLERANCE)
    assert "upper bound" in noise.warnings[0]


@pytest.mark.parametrize("method", ["difference", "polynomial", "steady:0:"])
def test_coloured_noise_warns(method):
    noise = resolve_sigma(as_record(lfilter([1], [1, -0.9], NOISE, axis=0)), method)
    assert "far from white" in " ".join(noise.warnings)


def test_polynomial_removes_its_own_order():
    trend = 1e4 * SIGMA * (1 + np.polynomial.Chebyshev.basis(9)(TIME / 100 - 1))
    np.testing.assert_allclose(polynomial_trend(as_record(trend)) / SIGMA, trend / SIGMA, atol=1e-7)
    noise = resolve_sigma(as_record(trend + NOISE), "polynomial")
    np.testing.assert_allclose(noise.sigma, SIGMA, rtol=5 / np.sqrt(2 * ROWS))
    assert (resolve_sigma(as_record(trend + NOISE), "polynomial:5").sigma > 100 * SIGMA).all()


def test_steady_is_the_sample_deviation_in_its_window():
    noise = resolve_sigma(as_record(NOISE + 1e3 * (TIME >= 20), dt=1 / 30), "steady:10:20")
    np.testing.assert_allclose(noise.sigma, NOISE[300:600].std(axis=0, ddof=1))


@pytest.mark.parametrize(
    ("sigma", "expected"),
    [
        (0.5, [0.5, 0.5, 0.5]),
        ("0.5", [0.5, 0.5, 0.5]),
        ([1, 0, 3], [1, 0, 3]),
        ("1, 0,3e-3", [1, 0, 0.003]),
        (np.diag([4, 0, 9]), [2, 0, 3]),
        ({"V1": 1, "V*": 2, "*": 3}, [1, 2, 3]),
        ("*=3,V*=2,V1=0.1%", [0.2, 2, 3]),
        ({"V*": "tve:1%", "F": 0.005}, [2 / np.sqrt(2), np.degrees(0.01) / np.sqrt(2), 0.005]),
    ],
)
def test_given_sigma(sigma, expected):
    np.testing.assert_allclose(resolve_sigma(PHASOR, sigma).sigma, np.array(expected, float), strict=True)


def test_tve_is_the_rms_vector_error():
    size, angle, _ = resolve_sigma(PHASOR, "V*=tve:1%,F=0").sigma
    draws = np.random.default_rng(0).normal(size=(2, 40_000))
    error = np.abs((200 + size * draws[0]) * np.exp(1j * np.radians(angle * draws[1])) - 200) / 200
    assert np.sqrt(np.mean(error**2)) == pytest.approx(0.01, rel=5 / np.sqrt(4 * 40_000))


def test_covariance_is_judged_at_each_channels_scale():
    scale = np.outer([1e6, 1e-6, 1e-6], [1e6, 1e-6, 1e-6])
    good, bad = (scale * np.array([[1, 0, 0], [0, 1, r], [0, r, 1]]) for r in (1.0, 1.01))
    np.testing.assert_array_equal(resolve_sigma(PHASOR, good).sigma, good)
    with pytest.raises(InputError, match="semidefinite"):
        resolve_sigma(PHASOR, bad)


@pytest.mark.parametrize(
    ("sigma", "cause"),
    [
        (-1, "negative"),
        ("-1%", "negative"),
        ("nan", "finite"),
        (1j, "real numbers"),
        (True, "real numbers"),
        ([1, 2], "2 values, but there are 3"),
        (np.ones((2, 2)), "shape"),
        (np.tril(np.ones((3, 3))), "symmetric"),
        ("polynomal", "Did you mean 'polynomial'"),
        ("polynomial:x", "order"),
        ("polynomial:25", "at least 28 rows"),
        ("steady", "START:END"),
        ("steady:50:60", "runs from"),
        ("V1=1", "no value for 'V1 angle', 'F'"),
        ("W=1", "nothing matches 'W'"),
        ("tve:1", "percentage"),
        ("tve:1%", "'F' is not part of a phasor"),
        ("1%", "is an angle"),
    ],
)
def test_bad_sigma(sigma, cause):
    with pytest.raises(InputError, match=cause):
        resolve_sigma(PHASOR, sigma)
