"""What `modes` finds, flags, says and refuses."""

import dataclasses
import doctest

import numpy as np
import pandas as pd
import pytest
from modal.ringdowns import SYSTEMS, Ringdown
from scipy import signal

import koopjax

SYSTEM = SYSTEMS["more modes than channels"]
SIGMA = SYSTEM.sigma(30)
NOISY = SYSTEM.noisy(SIGMA, 0)


def by_frequency(found, name):
    return getattr(found, name)[np.argsort(found.frequency)]


def assert_near_truth(found, system, sigma):
    assert len(found.frequency) == len(system.frequency)
    estimate = np.array([by_frequency(found, "frequency"), by_frequency(found, "damping")])
    assert (np.abs(estimate - [system.frequency, system.damping]) < 4 * system.bound(sigma)).all()


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("sigma", [None, 0])
def test_a_noise_free_record_is_recovered(name, sigma):
    system = SYSTEMS[name]
    found = koopjax.modes(system.record(system.clean), sigma=sigma)
    np.testing.assert_allclose(by_frequency(found, "frequency"), system.frequency, atol=1e-7)
    np.testing.assert_allclose(by_frequency(found, "damping"), system.damping, atol=1e-7)
    np.testing.assert_allclose(by_frequency(found, "amplitude"), np.abs(system.phasors), atol=1e-5)
    np.testing.assert_allclose(found.fitted, system.clean, atol=1e-5)


def test_shapes_energies_and_order():
    found = koopjax.modes(SYSTEM.clean, SYSTEM.dt, 1e-4)
    phasors = np.array(SYSTEM.phasors)
    largest = phasors[np.arange(3), np.abs(phasors).argmax(axis=1)]
    np.testing.assert_allclose(found.shape, phasors / largest[:, None], atol=1e-5)
    terms = (SYSTEM.waves()[:, :, None] * phasors).real
    energy = (terms.var(axis=0) / SYSTEM.clean.var(axis=0)).sum(axis=1)
    np.testing.assert_allclose(found.energy, energy / energy.sum(), atol=1e-5)


def test_units_and_offsets_change_nothing():
    units = np.array([1e5, 1e-4])
    plain = koopjax.modes(NOISY, SYSTEM.dt)
    scaled = koopjax.modes((NOISY + 3e3) * units, SYSTEM.dt)
    np.testing.assert_allclose(scaled.damping_interval, plain.damping_interval, rtol=1e-5)
    np.testing.assert_allclose(scaled.sigma, plain.sigma * units, rtol=1e-5)
    # A standard deviation from n rows has a relative standard error of 1/√(2n).
    np.testing.assert_allclose(plain.sigma, SIGMA, rtol=4 / np.sqrt(2 * len(NOISY)))


def test_drift_and_a_dead_channel_are_not_modes():
    drift = np.exp(-0.2 * SYSTEM.time)[:, None] * [2, -1]
    found = koopjax.modes(np.column_stack([NOISY + drift, np.full(len(NOISY), 60.0)]), SYSTEM.dt)
    assert_near_truth(found, SYSTEM, SIGMA)
    assert found.rates == pytest.approx([-0.2], rel=0.02)
    assert not found.amplitude[:, 2].any()


def test_given_rank_and_delays_are_used():
    found = koopjax.modes(NOISY, SYSTEM.dt, SIGMA, rank=6, delays=40)
    assert (found.rank, found.delays) == (6, 40) and "40 delays" in str(found)
    assert_near_truth(found, SYSTEM, SIGMA)


def test_poles_beyond_the_true_rank_are_flagged():
    found = koopjax.modes(NOISY, SYSTEM.dt, SIGMA, rank=12)
    assert len(found.flags) > 3 and all("noise" in flags for flags in found.flags[3:])
    np.testing.assert_allclose(np.sort(found.frequency[:3]), SYSTEM.frequency, atol=0.005)


def test_separate_records_share_only_their_eigenvalues():
    other = dataclasses.replace(SYSTEM, phasors=tuple(map(tuple, 1j * np.array(SYSTEM.phasors))), offsets=5.0)
    found = koopjax.modes([NOISY, other.noisy(SIGMA, 1)], SYSTEM.dt, SIGMA)
    assert_near_truth(found, SYSTEM, SIGMA)
    bound = (SYSTEM.bound(SIGMA) ** -2 + other.bound(SIGMA) ** -2) ** -0.5
    np.testing.assert_allclose(np.sqrt(by_frequency(found, "covariance")[:, 1, 1]), bound[1], rtol=0.1)


def table(values, time):
    return pd.DataFrame({"time": time, "a": values[:, 0], "b": values[:, 1]})


def test_modes_run_on_through_dropouts():
    values = NOISY.copy()
    values[[100, *range(220, 240)]] = np.nan
    found = koopjax.modes(table(values, SYSTEM.time))
    assert "dropouts (2)" in str(found) and "separate" not in str(found)
    assert_near_truth(found, SYSTEM, SIGMA)


def test_a_jump_in_a_dropout_starts_a_new_stretch():
    values = NOISY + np.where(np.arange(len(NOISY)) > 200, 360, 0)[:, None]
    values[200] = np.nan
    found = koopjax.modes(table(values, SYSTEM.time))
    assert "2 separate stretches" in str(found) and len(found.frequency) == 3


def test_a_clock_that_restarts_is_not_a_dropout():
    system = Ringdown((0.5,), (0.05,), ((1j, -0.5j),))
    runs = np.vstack([system.noisy(0.1, seed) for seed in range(2)])
    found = koopjax.modes(table(runs, np.tile(system.time, 2)))
    assert "2 separate stretches" in str(found)
    assert_near_truth(found, system, 0.1)


def test_min_damping():
    system = Ringdown((0.4, 0.9, 1.5), (0.06, 0.03, -0.004), ((1, 0.5), (0.5j, 1), (0.3, -0.3)))
    found = koopjax.modes(system.clean, system.dt, 0.02, min_damping=0.03)
    assert [found.verdicts[k] for k in np.argsort(found.frequency)] == ["above", "undecided", "below"]
    assert "against 3%" in str(found) and "white sensor noise" in str(found)
    assert koopjax.modes(system.clean, system.dt, 0.02).verdicts == ()


def test_a_sigma_that_is_too_small_is_warned_of():
    assert not koopjax.modes(NOISY, SYSTEM.dt, SIGMA).warnings
    found = koopjax.modes(NOISY, SYSTEM.dt, SIGMA / 5)
    assert "misfit" in found.warnings[0] and all("misfit" in flags for flags in found.flags)
    np.testing.assert_allclose(found.misfit, 5, rtol=4 / np.sqrt(2 * len(NOISY)))


def test_load_noise_leaves_no_mode_unflagged():
    generator = np.random.default_rng(0)
    ambient = signal.lfilter([1], [1, -0.95], generator.standard_normal((600, 3)), axis=0)
    values = ambient + 0.01 * generator.standard_normal((600, 3))
    chosen = koopjax.modes(values, 1 / 30)
    assert chosen.model == "stochastic" and chosen.flagged.all()
    found = koopjax.modes(values, 1 / 30, min_damping=0.03, model="ringdown")
    assert found.flagged.all() and set(found.verdicts) <= {"undecided"}
    assert "misfit" in found.warnings[0]


def test_a_wandering_frequency_is_not_trusted():
    time = np.arange(900) / 30
    chirp = np.cos(2 * np.pi * (time + 0.001 * time**2))[:, None] * [1, -0.5]
    found = koopjax.modes(chirp + 0.003 * np.random.default_rng(0).standard_normal(chirp.shape), 1 / 30)
    assert found.flagged.all() and found.frequency[0] == pytest.approx(1.03, abs=0.03)
    assert found.frequency_interval[0, 0] < 1.015 and found.frequency_interval[0, 1] > 1.045


@pytest.mark.parametrize("values", [NOISY, np.random.default_rng(0).standard_normal((100, 2))])
def test_saved_modes_load_the_same(values, tmp_path):
    found = koopjax.modes(values, SYSTEM.dt, min_damping=0.035)
    found.save(tmp_path)
    loaded = koopjax.load(tmp_path)
    assert str(loaded) == str(found) and (loaded.flags, loaded.verdicts) == (found.flags, found.verdicts)
    with np.load(tmp_path / "arrays.npz") as arrays:
        for name in ("frequency", "damping", "frequency_interval", "damping_interval", "shape"):
            np.testing.assert_array_equal(arrays[name], getattr(found, name))
            np.testing.assert_array_equal(getattr(loaded, name), getattr(found, name))
    assert len(pd.read_csv(tmp_path / "modes.csv")) == len(found.frequency)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": None}, "Give dt"),
        ({"dt": -1}, "dt"),
        ({"values": NOISY.T}, "transpose"),
        ({"values": np.ones((100, 2))}, "constant"),
        ({"values": np.where(NOISY > 1, np.nan, NOISY)}, "finite"),
        ({"sigma": [1, 2, 3]}, "2 channels"),
        ({"level": 95}, "between 0 and 1"),
        ({"min_damping": 3}, "0.03 for 3%"),
        ({"rank": 0}, "rank"),
        ({"rank": 6, "delays": 1}, "at most 2"),
        ({"delays": 1000}, "delays"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(koopjax.InputError, match=message):
        koopjax.modes(**{"values": NOISY, "dt": SYSTEM.dt, **options})


@pytest.mark.parametrize("name", ["modes", "budget"])
def test_docstring_example(name):
    (example,) = doctest.DocTestFinder().find(getattr(koopjax, name))
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
