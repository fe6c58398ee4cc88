"""Modes that change or grow, and forcings that come, go and wander, against what was simulated."""

import numpy as np
import pytest
from modal.changing import changing, forcing, step
from modal.driven import DT, oscillators, sensed, size
from scipy import stats

import koopjax
from koopjax._io.record import unnamed
from koopjax._modal import steady
from koopjax._modal.history.change import ChangeTest, FalseAlarms
from koopjax._modal.history.isolation import Isolator

GRID = oscillators([0.45, 1.1], [0.08, 0.09], 3, seed=5)
PUSH = [1, 0, 0, 1]
LEVEL = size(GRID.ambient(np.random.default_rng(0), 600))


def record(seed, seconds, extra=0.0, **changes):
    """Sensor noise is a tenth of the steady ambient level, and `extra` is in units of that level."""
    generator = np.random.default_rng(seed)
    return sensed(generator, changing(GRID, generator, seconds, **changes) + LEVEL * extra, 0.1 * LEVEL)


def modes_of(values, **options):
    return koopjax.modes(values, DT, min_damping=0.03, **options)


def only_near(found, frequency):
    (k,) = np.flatnonzero(np.abs(found.frequency / frequency - 1) < 0.15)
    return k


def assert_agrees(value, interval, truth):
    """Within 3.5 standard errors, which a right interval misses once in 2,000 times."""
    assert abs(value - truth) < 3.5 / 1.96 * np.ptp(interval) / 2


def assert_steady_mode(found, frequency, damping):
    k = only_near(found, frequency)
    assert found.flags[k] == ()
    assert_agrees(found.damping[k], found.damping_interval[k], damping)


def test_a_late_fall_in_damping_is_dated_and_not_judged_above():
    found = modes_of(record(1, 900, damping=step(0.08, 0.01, 750)))
    k = only_near(found, 0.45)
    assert found.flags[k] == ("changing",) and found.verdicts[k] != "above"
    # The amplitude takes 1/(2πfζ) = 35 s to build up.
    assert found.change_time[k] == pytest.approx(750, abs=70)
    assert_agrees(found.recent_damping[k], found.recent_damping_interval[k], 0.01)
    assert_steady_mode(found, 1.1, 0.09)


def test_a_spell_of_low_damping_is_the_worst_stretch_and_not_the_recent_one():
    found = modes_of(record(2, 900, damping=lambda t: np.where(abs(t - 400) < 120, 0.01, 0.08)))
    k = only_near(found, 0.45)
    assert found.flags[k] == ("changing",) and found.verdicts[k] != "above"
    np.testing.assert_allclose(found.worst_span[k], [280, 520], atol=70)
    assert_agrees(found.worst_damping[k], found.worst_damping_interval[k], 0.01)
    assert_agrees(found.recent_damping[k], found.recent_damping_interval[k], 0.08)


@pytest.mark.parametrize("last", [30, 100])
def test_a_growing_mode_leads_in_one_piece(last):
    found = modes_of(record(3, 300, damping=step(0.08, -0.03, 300 - last)))
    assert only_near(found, 0.45) == 0
    assert found.flags[0] == ("growing", "changing") and found.verdicts[0] == "below"
    assert found.change_time[0] == pytest.approx(300 - last, abs=25)
    assert found.recent_damping[0] == pytest.approx(-0.03, abs=0.012)


def test_growth_is_found_across_gaps_and_in_any_units():
    values = record(3, 300, damping=step(0.08, -0.03, 270)) * [1e-3, 1, 1e4] + 50
    found = modes_of([values[:3000], values[3050:6000], values[6001:]])
    assert only_near(found, 0.45) == 0 and "growing" in found.flags[0]


def test_a_ringdown_that_grows_throughout_is_growing_and_not_changing():
    time = np.arange(600) * DT
    found = modes_of(
        sensed(np.random.default_rng(0), (np.exp(0.06 * time) * np.cos(3 * time))[:, None], 0.02)
    )
    assert (found.model, found.flags) == ("ringdown", (("growing",),))


@pytest.mark.parametrize("model", ["auto", "ringdown"])
def test_a_ringdown_that_loses_its_damping_is_not_judged_above(model):
    time = np.arange(1800) * DT
    wave = np.exp(-np.cumsum(np.where(time < 12, 0.06, 0.005)) * 3 * DT) * np.cos(3 * time)
    found = modes_of(sensed(np.random.default_rng(0), np.outer(wave, [1, -0.5]), 0.002), model=model)
    assert found.frequency[0] == pytest.approx(3 / (2 * np.pi), abs=0.01)
    assert "changing" in found.flags[0] and found.verdicts[0] == "below"
    assert found.recent_damping[0] == pytest.approx(0.005, abs=0.002)


def test_a_drifting_mode_is_one_mode_with_its_own_damping():
    found = modes_of(record(4, 600, damping=lambda _: 0.02, frequency=lambda t: 1 - 0.15 * t / 600))
    assert only_near(found, 0.42) == 0 and found.flags[0] == ("changing",)
    assert_agrees(found.damping[0], found.damping_interval[0], 0.02)
    assert found.recent_frequency[0] < 0.41 < found.frequency_interval[0, 1]


def test_stronger_loads_are_no_change_in_the_modes():
    found = modes_of(record(5, 600, load=step(1, 3, 400)))
    assert_steady_mode(found, 0.45, 0.08)
    assert_steady_mode(found, 1.1, 0.09)


def test_a_burst_has_a_start_an_end_and_a_peak():
    burst = 4 * forcing(GRID, PUSH, 400, 0.7, envelope=lambda t: np.exp(-(((t - 150) / 12) ** 2)))
    found = modes_of(record(6, 400, burst))
    k = only_near(found, 0.7)
    assert found.flags[k] == ("sustained",)
    # The envelope is between 2% and 25% of its peak from 14 to 24 s away from it.
    np.testing.assert_allclose(found.forced_span[k], [150 - 19, 150 + 19], atol=6)
    assert found.peak_time[k] == pytest.approx(150, abs=4)
    peaks = LEVEL * np.abs(burst).max(axis=0)
    np.testing.assert_allclose(found.peak_amplitude[k], peaks, atol=0.1 * peaks.max())
    assert_steady_mode(found, 0.45, 0.08)


def test_a_wandering_forcing_is_one_oscillation_whose_interval_spans_the_wander():
    tone = 3 * forcing(GRID, PUSH, 400, 0.7, wander=lambda t: 1 + 0.05 * np.sin(2 * np.pi * t / 200))
    found = modes_of(record(7, 400, tone))
    k = only_near(found, 0.7)
    assert found.flags[k] == ("sustained",)
    np.testing.assert_allclose(found.frequency_interval[k], [0.665, 0.735], atol=0.01)
    np.testing.assert_allclose(found.forced_span[k], [0, 400], atol=0.1)
    assert_steady_mode(found, 0.45, 0.08)


def test_a_kick_is_no_forcing():
    found = modes_of(record(8, 200, 30 * GRID.kick(PUSH, 200, 100)))
    assert_steady_mode(found, 0.45, 0.08)
    assert np.isnan(found.forced_span).all()


def test_a_wandering_fundamental_is_sustained_with_its_harmonic():
    def tone(frequency):
        return forcing(GRID, PUSH, 300, frequency, wander=lambda t: 1 + 0.015 * np.sin(2 * np.pi * t / 90))

    found = modes_of(record(9, 300, 3 * tone(0.7) + tone(2.1)))
    assert found.flags[only_near(found, 0.7)] == ("sustained",)
    assert found.flags[only_near(found, 2.1)] == ("sustained", "harmonic")


@pytest.mark.parametrize(
    ("frequency", "error", "expected"),
    [(3.005, 0.001, True), (3.02, 0.001, False), (1.001, 0.001, False), (3.02, 0.1, False)],
)
def test_a_harmonic_is_a_multiple_within_narrow_intervals(frequency, error, expected):
    assert steady.is_harmonic(frequency, error, 1.0, 0.001) is expected


@pytest.mark.slow
def test_the_rates_of_false_alarms_and_of_detection():
    """The mode's true pole and shape are given, which saves fitting 350 records."""
    poles, _, shapes = GRID.modal

    def test_of(values):
        return ChangeTest(Isolator(unnamed(values, DT)).isolate(poles[0] * DT, shapes[:, 0]))

    steady_tests = [test_of(record(seed, 200)) for seed in range(100, 350)]
    for alarms in (FalseAlarms(0.06), FalseAlarms(0, 0.06, 0), FalseAlarms(0, 0, 0.06)):
        count = sum(test.search(alarms) is not None for test in steady_tests)
        assert count <= stats.binom.ppf(0.999, len(steady_tests), 0.06)

    growing = (record(seed, 200, damping=step(0.08, -0.03, 180)) for seed in range(400, 500))
    detected = sum(test_of(values).search(FalseAlarms(0.06)) is not None for values in growing)
    assert detected >= stats.binom.ppf(0.001, 100, 0.95)


@pytest.mark.slow
def test_the_iso_new_england_event(recordings):
    whole = koopjax.modes(koopjax.read(recordings / "isone/voltage.csv"), min_damping=0.03)
    np.testing.assert_allclose(whole.forced_span[0], [50, 125], atol=7)
    assert whole.peak_amplitude[0].max() == pytest.approx(0.96, abs=0.05)
    assert (whole.frequency[np.array(whole.verdicts) == "below"] < 2).sum() == 1

    onset = koopjax.modes(koopjax.read(recordings / "isone/voltage.csv", window="0:65"), min_damping=0.03)
    assert onset.frequency[0] == pytest.approx(1.14, abs=0.02)
    assert "growing" in onset.flags[0] and onset.verdicts[0] == "below"


@pytest.mark.slow
def test_the_naspi_forcing_starts_at_30_s(recordings):
    found = koopjax.modes(koopjax.read(recordings / "naspi/Case1_BusVolMag.txt"))
    assert found.forced_span[0, 0] == pytest.approx(30, abs=4)
