"""The sentences that a validation opens with, against a NumPy loop."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import koopjax
from koopjax._results.estimates import Inputs, Sources
from koopjax._results.headline import headline, operator_error

TIME = np.arange(120)[:, None] / 30
VALUES = np.exp(-0.2 * TIME) * np.cos(2.2 * np.pi * TIME + [0, 1])


@pytest.fixture(scope="module")
def result():
    return koopjax.validate(VALUES, 0.02, dt=1 / 30, samples=4000)


def numbers(text):
    return [float(found) for found in re.findall(r"\d+(?:\.\d+)?", text)]


@pytest.mark.slow
def test_it_says_how_far_the_operator_and_its_mode_move(result):
    noisy = VALUES + 0.02 * np.random.default_rng(0).normal(size=(4000, *VALUES.shape))
    exact, fits = (np.linalg.pinv(v[..., :-1, :]) @ v[..., 1:, :] for v in (VALUES, noisy))
    rates = np.log(np.linalg.eigvals(fits)[:, 0])
    damping = -100 * rates.real / np.abs(rates)
    operator, mode, advice = headline(result)
    # Two printed digits, and 1% of sampling error.
    moved = 100 * np.sqrt(np.mean((fits - exact) ** 2) / np.mean(exact**2))
    assert numbers(operator.claim) == [pytest.approx(moved, rel=0.08)]
    hertz, before, after, spread = numbers(mode.claim)
    assert (hertz, before) == pytest.approx((1.1, 20 / np.hypot(0.2, 2.2 * np.pi)), abs=0.01)
    assert after == pytest.approx(damping.mean(), abs=0.1 * damping.std())
    assert spread == pytest.approx(damping.std(), rel=0.08)
    assert "total-least-squares" in advice.claim
    assert result.describe().splitlines()[2] == operator.claim


def test_the_channels_units_do_not_matter(result):
    units = np.array([1e5, 1e-2])
    rescaled = koopjax.validate(VALUES * units, 0.02 * units, dt=1 / 30, samples=4000)
    assert headline(rescaled) == headline(result)


def test_advice_follows_the_largest_part_of_the_error():
    quiet = koopjax.validate(VALUES, 1e-4, dt=1 / 30, samples=4000)
    assert "budget" in headline(quiet)[-1].claim
    noise, tails, gain, offset = np.multiply.outer([0.25, -0.05, 0.8, 0], quiet.analytic.variance)
    *points, advice = headline(
        replace(quiet, sources=Sources(noise=noise, tails=tails, gain=gain, offset=offset))
    )
    assert points[1].claim == "The variance of K by source: random noise 20%, gain errors 80%."
    assert "calibrate" in advice.claim


def test_it_names_the_input_that_is_known_least(result):
    size = np.sqrt(result.empirical.mean_square_error) * [[100], [20]]
    inputs = Inputs(names=("u", "w"), operator=size, empirical=result.empirical, analytic=result.analytic)
    assert "the input 'w' by 5%" in headline(replace(result, inputs=inputs))[1].claim


def test_a_fit_that_lacks_delays_says_so_first(result):
    first = replace(result, delays_needed=12).describe().splitlines()[2]
    assert first.startswith("The record oscillates")
    assert numbers(first) == [12]


def test_the_error_of_k_splits_into_scatter_and_bias():
    operator = np.array([[0.9, 0.2], [-0.2, 0.9]])
    variance = (0.03 * operator) ** 2
    error = operator_error(operator, variance + (0.04 * operator) ** 2, variance)
    assert error == pytest.approx((0.05, 0.03, 0.04))
    assert operator_error(0 * operator, variance, variance).total == np.inf


@pytest.mark.parametrize(("axis", "order"), [("scales", [0, 1]), ("snr", [1, 0])])
def test_a_sweep_opens_with_its_quietest_and_noisiest_levels(axis, order):
    swept = replace(koopjax.load(Path(__file__).parent / "format_1" / "sweep"), axis=axis)
    # The two channels have like sizes, so balancing their units changes little.
    squares = swept.empirical.mean_square_error.sum(axis=(1, 2)) / np.sum(swept.operator**2, axis=(1, 2))
    expected = np.column_stack([100 * np.sqrt(squares), swept.levels])[order].ravel()
    assert numbers(swept.describe().splitlines()[2]) == pytest.approx(expected, rel=0.05)


def test_a_decay_and_a_record_without_noise():
    decays = np.array([0.98, 0.9]) ** np.arange(120)[:, None]
    found = headline(koopjax.validate(decays, 1e-3, dt=1 / 30, samples=4000))
    assert numbers(found[1].claim)[:2] == pytest.approx([0.98, 0.98], abs=1e-3)
    assert len(headline(koopjax.validate(decays, 0, dt=1 / 30, samples=4000))) == 1


@pytest.mark.parametrize(("device", "shown"), [("cpu", "1 × cpu"), ("8 × A100 on 2 hosts",) * 2])
@pytest.mark.parametrize("kind", ["validate", "sweep"])
def test_the_summary_names_the_devices_and_their_number(kind, device, shown):
    stored = koopjax.load(Path(__file__).parent / "format_1" / kind)
    assert f" on {shown}," in repr(replace(stored, device=device))
