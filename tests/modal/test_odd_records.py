"""Records that are exact, rounded, uneven, replayed or without oscillation."""

import dataclasses

import numpy as np
import pytest
from modal.ringdowns import SYSTEMS, wave

import koopjax
from koopjax._results.modes_text import worth_showing

TIME = np.arange(600) / 30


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


def test_the_terminal_shows_every_poorly_damped_mode():
    shapes = np.exp(2j * np.pi * np.random.default_rng(2).random((10, 4)))
    values = sum(wave(TIME, 0.5 * (k + 1), 0.04, shape) for k, shape in enumerate(shapes[:9]))
    values += wave(TIME, 6, 0.02, 0.3 * shapes[9])
    found = koopjax.modes(values + noise((600, 4)), 1 / 30, min_damping=0.03)
    assert found.verdicts == ("above",) * 9 + ("below",)
    first_line, *_ = lines = found.describe().splitlines()
    assert first_line == "Damping is below 3% at 6 Hz."
    assert [int(line.split()[0]) for line in lines if line[:1].isdigit()] == [1, 2, 3, 4, 5, 6, 7, 8, 10, 1]


def test_a_replayed_record_is_fitted_once_and_gets_no_verdict():
    once = wave(TIME[:300], 0.8, 0.05, [1, -0.6j]) + noise((300, 2), 0.01)
    found = koopjax.modes(np.tile(once, (6, 1)), 1 / 30, min_damping=0.03)
    assert found.record.repeats_every == 300 and found.verdicts == ("undecided",)
    np.testing.assert_allclose(
        found.damping_interval, koopjax.modes(once, 1 / 30).damping_interval, rtol=1e-3
    )
    assert np.isfinite(found.fitted[:300]).all() and np.isnan(found.fitted[300:]).all()


def test_a_note_on_the_record_changes_no_number():
    record = SYSTEMS["dropouts"].record(SYSTEMS["dropouts"].noisy(0.02, 0))
    noted = dataclasses.replace(record, notes=("The time restarts, and the runs apart are not.",))
    np.testing.assert_array_equal(
        koopjax.modes(noted).damping_interval, koopjax.modes(record).damping_interval
    )


def test_a_coarsely_rounded_oscillation_is_no_staircase():
    found = koopjax.modes(np.round(3 * wave(TIME, 0.3, 0.01, [1, 1j])), 1 / 30)
    assert found.frequency[0] == pytest.approx(0.3, rel=0.01)
