"""Records that are exact, rounded, uneven, without oscillation, or very wide."""

import numpy as np
import pytest

import koopjax
from koopjax import plots
from koopjax._results.modes_text import worth_showing

TIME = np.arange(600) / 30


def wave(time, frequency, damping, shape):
    pole = 2 * np.pi * frequency * (1j - damping / np.sqrt(1 - damping**2))
    return np.multiply.outer(np.exp(pole * time), shape).real


def noise(shape, sigma=1e-3):
    return sigma * np.random.default_rng(0).standard_normal(shape)


def from_file(folder, time, values, digits=17):
    table = np.column_stack([time, values])
    np.savetxt(
        folder / "a.csv", table, ["%.9f", *[f"%.{digits}g"] * 3], ",", header="time,a,b,c", comments=""
    )
    return koopjax.read(folder / "a.csv")


def test_rounding_makes_no_modes(tmp_path):
    values = wave(TIME, 0.5, 0.08, [1, 0.5j, -2]) + wave(TIME, 1.2, 0.05, [0.3j, 1, 1])
    found = koopjax.modes(from_file(tmp_path, TIME, values, 6), min_damping=0.03)
    np.testing.assert_allclose([found.frequency, found.damping], [[0.5, 1.2], [0.08, 0.05]], rtol=1e-5)
    assert found.verdicts == ("above", "above")


def test_exact_but_uneven_stamps_make_no_modes(tmp_path):
    time = TIME + np.random.default_rng(1).uniform(-0.005, 0.005, 600)
    values = wave(time, 1.5, 0.04, [1, 2j, -0.5]) + noise((600, 3))
    found = koopjax.modes(from_file(tmp_path, time, values))
    np.testing.assert_allclose([found.frequency, found.damping], [[1.5], [0.04]], rtol=2e-3)
    np.testing.assert_allclose(found.sigma, 1e-3, rtol=0.15)


def test_decay_and_growth_have_intervals():
    values = np.exp(np.outer(TIME, [-0.3, 0.15])) @ [[1, 2, -1], [0.5, -1, 1]] + noise((600, 3))
    found = koopjax.modes(values, 1 / 30)
    half = np.ptp(found.rate_interval, axis=1) / 2
    assert (np.abs(found.rates - [-0.3, 0.15]) < 2 * half).all() and half.max() < 1e-3
    assert not len(found.frequency) and "unstable" in found.describe()


def test_a_negative_eigenvalue_is_one_real_term():
    found = koopjax.modes(np.outer((-0.97) ** np.arange(200), [1, 2, 1]) + noise((200, 3)), 1.0)
    np.testing.assert_allclose(found.amplitude, [[1, 2, 1]], rtol=2e-3)
    assert found.rank == 1 and found.frequency_interval.max() == 0.5
    assert "real eigenvalue -0.9700" in found.describe() or "real eigenvalue -0.9699" in found.describe()


def test_a_negligible_mode_gets_no_verdict():
    values = wave(TIME, 0.5, 0.05, [1, 1j, 2]) + wave(TIME, 2, 0.005, [1e-3, -1e-3, 1e-3j])
    found = koopjax.modes(values + noise((600, 3), 1e-4), 1 / 30, min_damping=0.03)
    assert found.flags == ((), ("faint",)) and found.verdicts == ("above", "undecided")
    assert worth_showing(found) == [0]


def test_a_field_gives_its_modes_as_pictures_with_pointwise_intervals():
    y, x = np.mgrid[:40, :60]
    shape = np.exp(0.3j * x - ((y - 20) / 12) ** 2)
    found = koopjax.modes(wave(TIME[:150], 1.5, 0.02, shape) + noise((150, 40, 60), 0.05), 1 / 30)
    assert found.shape.shape == (1, 40, 60) and found.amplitude_interval.shape == (1, 40, 60, 2)
    assert abs(found.damping[0] - 0.02) < np.ptp(found.damping_interval[0]) < 1e-3
    low, high = np.moveaxis(found.amplitude_interval[0], -1, 0)
    held = (low <= np.abs(shape)) & (np.abs(shape) <= high)
    assert held.mean() == pytest.approx(0.95, abs=4 * np.sqrt(0.05 * 0.95 / held.size))
    pictures = [image for axes in plots.shapes(found).axes for image in axes.images]
    assert pictures and all(image.get_array().shape == (40, 60) for image in pictures)
    assert len(str(found)) < 2000


def test_the_terminal_shows_every_poorly_damped_mode():
    shapes = np.exp(2j * np.pi * np.random.default_rng(2).random((10, 4)))
    values = sum(wave(TIME, 0.5 * (k + 1), 0.04, shape) for k, shape in enumerate(shapes[:9]))
    values += wave(TIME, 6, 0.02, 0.3 * shapes[9])
    found = koopjax.modes(values + noise((600, 4)), 1 / 30, min_damping=0.03)
    assert found.verdicts == ("above",) * 9 + ("below",)
    first_line, *_ = lines = found.describe().splitlines()
    assert first_line == "Damping is below 3% at 6 Hz."
    assert [int(line.split()[0]) for line in lines if line[:1].isdigit()] == [1, 2, 3, 4, 5, 6, 7, 8, 10, 1]
