"""Stamps that show when samples arrived, and stamps that are exact but unevenly spaced."""

import numpy as np
import pandas as pd
import pytest

import koopjax


def swing(seconds):
    return np.exp(-0.05 * seconds) * np.cos(2 * np.pi * 0.7 * seconds + 0.4)


def read(stamps, signal, **options):
    return koopjax.read(pd.DataFrame({"time [s]": stamps, "V": signal}), **options)


def arrivals(samples, rate, burst, rng, latency=0.0):
    """The stamps of samples that are sent `burst` at a time, and logged an eighth of a step apart."""
    number = samples // burst
    place_in_burst = np.arange(len(samples)) - np.searchsorted(number, number)
    delay = rng.uniform(0, latency, number.max() + 1)[number]
    return number * burst / rate + delay + place_in_burst / rate / 8


@pytest.mark.parametrize(
    ("rate", "burst", "latency"), [(50, 50, 0), (30, 8, 0), (60, 30, 0.05), (25, 4, 0.01)]
)
def test_bunched_stamps_give_the_true_rate(rate, burst, latency):
    rng = np.random.default_rng(burst)
    samples = np.arange(1500)
    signal = swing(samples / rate) + rng.normal(0, 1e-3, 1500)
    record = read(arrivals(samples, rate, burst, rng, latency), signal)
    assert (record.dt, record.starts, len(record.warnings)) == (1 / rate, (0,), 1)
    np.testing.assert_array_equal(record.values[:, 0], signal)


@pytest.mark.parametrize("lost", [[710], np.arange(700, 750)], ids=["one sample", "one burst"])
def test_no_pair_spans_a_loss_among_bunched_stamps(lost):
    samples = np.delete(np.arange(1500), lost)
    record = read(arrivals(samples, 50, 50, np.random.default_rng(0)), swing(samples / 50))
    assert (record.dt, len(record.starts)) == (0.02, 2)
    np.testing.assert_allclose(record.values[:, 0], swing(record.time), atol=1e-9)


def test_true_bursts_keep_their_own_rate():
    stamps = arrivals(np.arange(1500), 25, 50, np.random.default_rng(0))
    record = read(stamps, swing(stamps))
    assert (record.dt, len(record.starts)) == (0.005, 30)


STEPS = {
    "phone": lambda rng: rng.choice([12, 18, 20, 20, 20, 21, 25, 40], 1500) / 1000,
    "uniform": lambda rng: rng.uniform(0.01, 0.03, 1500),
    "slight": lambda rng: rng.uniform(0.018, 0.022, 1500),
    "poisson": lambda rng: rng.exponential(0.02, 1500),
    "solver": lambda rng: np.linspace(0.01, 0.03, 1500),
}


@pytest.mark.parametrize("kind", STEPS)
def test_irregular_samples_are_interpolated_at_their_true_times(kind):
    stamps = np.cumsum(STEPS[kind](np.random.default_rng(1)))
    record = read(stamps, swing(stamps))
    assert record.dt == pytest.approx(np.diff(stamps).mean(), rel=0.02)
    assert len(record.values) > 0.85 * np.ptp(stamps) / record.dt
    for times in np.split(record.time, record.starts[1:]):
        np.testing.assert_allclose(np.diff(times), record.dt)
    # A cubic's error is of the order (ω h)⁴ / 24, and the longest bridged step h is about 0.08 s.
    np.testing.assert_allclose(record.values[:, 0], swing(record.time), atol=7e-4)
    assert any("resampled" in note for note in record.notes)


@pytest.mark.parametrize("seed", range(10))
def test_a_record_that_is_mostly_noise_is_resampled_too(seed):
    rng = np.random.default_rng(seed)
    stamps = np.cumsum(STEPS["phone"](rng))
    signal = np.exp(-0.5 * stamps) * np.cos(20 * stamps) + rng.normal(0, 0.02, 1500)
    assert read(stamps, signal).starts == (0,)


def test_resampling_unwraps_first_holds_switches_and_bridges_no_gap():
    stamps = np.cumsum(STEPS["phone"](np.random.default_rng(2)))
    stamps[900:] += 5
    angle = (100 * stamps + 180) % 360 - 180
    table = pd.DataFrame({"time": stamps, "V": swing(stamps), "angle [deg]": angle, "valve": stamps // 4 % 2})
    record = koopjax.read(table, inputs="valve", window=":20")
    np.testing.assert_allclose(record.values[:, 1], 100 * record.time, atol=1e-6)
    assert set(record.values[:, 2]) == {0, 1}
    whole = koopjax.read(table, dt=0.02)
    assert (whole.dt, len(whole.starts), len(whole.switches.values)) == (0.02, 2, len(whole.values))
    assert not ((whole.time > stamps[899]) & (whole.time < stamps[900])).any()
    np.testing.assert_allclose(whole.values[:, 0], swing(whole.time), atol=7e-4)


def test_even_samples_with_late_stamps_and_losses_are_not_resampled():
    rng = np.random.default_rng(3)
    samples = np.flatnonzero(rng.random(1500) > 0.03)
    signal = swing(samples / 50)
    record = read(samples / 50 + 0.008 * (rng.random(len(samples)) < 0.1), signal)
    assert np.isin(record.values[:, 0], signal).all()


@pytest.mark.slow
def test_modes_of_an_irregular_ringdown():
    rng = np.random.default_rng(4)
    stamps = np.cumsum(STEPS["phone"](rng))
    found = koopjax.modes(read(stamps, swing(stamps) + rng.normal(0, 0.02, 1500)))
    # With this noise, the standard errors are about 4e-5 Hz and 6e-5 of damping.
    assert found.frequency[0] == pytest.approx(0.7, abs=2e-4)
    assert found.damping[0] == pytest.approx(0.05 / np.hypot(0.05, 2 * np.pi * 0.7), abs=3e-4)
