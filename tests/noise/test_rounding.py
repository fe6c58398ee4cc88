"""The step of each channel, and what follows from it."""

import re

import numpy as np
import pytest

import koopjax
from koopjax._cli.inspection import describe
from koopjax._noise.rounding import find_rounding
from koopjax._noise.sigma import resolve_sigma

TIME = np.arange(9000) / 30
WAVE = np.sin(1.7 * TIME) + 0.1 * np.random.default_rng(0).normal(size=len(TIME))


def printed(values, form):
    return np.array([float(form % value) for value in values])


def counted(values, step):
    return np.round(values / step) * step


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        (230 + WAVE, ""),
        (1e-20 * WAVE, ""),
        (np.full(100, 0.25), ""),
        (0.5 * np.arange(100), ""),
        (np.round(230 + WAVE, 2), "0.01"),
        (np.round(1e-9 * WAVE, 12), "1e-12"),
        (counted(WAVE, 0.005), "0.005"),
        (counted(1e6 * WAVE, 1000), "1000"),
        (np.round(60 + 0.02 * WAVE, 3).astype(np.float32), "0.001"),
        (np.round(60 + 0.0008 * WAVE, 3).astype(np.float32), "0.001"),
        (counted(WAVE, np.pi / 1000) + np.e, "0.003142"),
        (printed(counted(230 + WAVE, 0.0091553), "%.3f"), "0.00916"),
        (printed(counted(350 + WAVE, 0.06104).astype(np.float32), "%.8g"), "0.06104"),
        ((230 + WAVE).astype(np.float32), "1.5e-05 (float32)"),
        ((230 + 9 * WAVE).astype(np.float16), "0.125"),
    ],
)
def test_step(values, shown, make):
    assert find_rounding(make(values)).describe(0) == shown


@pytest.mark.parametrize("digits", [3, 6, 9])
def test_significant_digits_give_the_actual_rounding_error(digits, make):
    rounded = printed(30 * WAVE, f"%.{digits}g")
    found = find_rounding(make(rounded))
    assert found.digits[0] == digits
    assert found.floor[0] == pytest.approx((rounded - 30 * WAVE).std(), rel=5 / np.sqrt(3000))


@pytest.mark.parametrize("lowest", [-np.pi, 0])
@pytest.mark.parametrize(
    ("unit", "store", "shown"),
    [
        ("rad", lambda angle: np.round(angle, 4), "0.0001"),
        ("deg", lambda angle: np.round(np.degrees(np.round(angle, 4)), 4), "0.00573"),
        ("deg", lambda angle: printed(np.degrees(angle), "%.7g"), "(7 digits)"),
        ("rad", lambda angle: angle.astype(np.float32).astype(float), "(float32)"),
    ],
)
def test_step_of_an_unwrapped_angle(unit, store, shown, lowest, make):
    stored = store((0.3 * TIME + 0.1 * WAVE - lowest) % (2 * np.pi) + lowest)
    record = make(np.unwrap(stored, period=360 if unit == "deg" else 2 * np.pi), [f"angle/{unit}"])
    assert find_rounding(record).describe(0).endswith(shown)


@pytest.mark.parametrize("rows", [8, 20, 150])
def test_unrounded_values_show_no_step(rows, make):
    generator = np.random.default_rng(1)
    values = generator.normal(size=(rows, 2000)) * 10.0 ** generator.uniform(-6, 3, 2000) + 1
    found = find_rounding(make(values))
    assert (found.step < 1e-3 * values.std(axis=0)).all()


@pytest.mark.parametrize("method", [None, "polynomial:1", "steady:0:10"])
def test_no_estimate_is_below_the_rounding_error(method, make):
    values = np.round(np.where(TIME < 250, 1.0, 1 + 0.003 * WAVE), 3)
    noise = resolve_sigma(make(values), method)
    assert noise.sigma[0] >= 1e-3 / np.sqrt(12) * (1 - 1e-9)
    assert ("least that rounding implies" in " ".join(noise.notes)) == (method != "polynomial:1")


@pytest.mark.parametrize("sigma", [None, 0.001])
def test_two_or_three_levels_warn(sigma, make):
    values = np.round(60 + np.outer(WAVE, [0.001, 0.004, 0]), 3)
    values[5, 0] = 61
    (warning,) = [text for text in resolve_sigma(make(values), sigma).warnings if "three levels" in text]
    assert "of 'x0' sit" in warning


@pytest.mark.slow
@pytest.mark.slow
def test_steps_of_real_pmus(recordings):
    record = koopjax.read(recordings / "isone" / "case3row.mat")
    found, units = find_rounding(record), np.array(record.units)
    np.testing.assert_allclose(found.step[units == "HZ"], 0.001)
    assert {found.describe(k) for k in np.flatnonzero(units == "DEG")} == {"0.0001", "0.00573"}


def test_inspect_shows_the_step_and_warns_of_few_levels(make):
    values = np.round(60 + np.random.default_rng(0).normal(0, [0.02, 0.0004], (600, 2)), 3)
    text = " ".join(describe(make(values, ["F/Hz", "G/Hz"]), "a.csv").split())
    assert re.search(r"mean step difference .* 0 F Hz \S+ 0.001 ", text)
    assert "'G' sit on two or three levels" in text
