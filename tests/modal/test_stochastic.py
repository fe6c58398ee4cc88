"""Modes under random loads, kicks and forcing, against the eigenvalues of the simulated system."""

import contextlib

import degenerate
import numpy as np
import pytest
from modal.driven import DT, machines, oscillators, sensed, size
from scipy import stats

import koopjax
from koopjax._io.record import unnamed
from koopjax._modal.stochastic import innovations, order_averaging
from koopjax._modal.stochastic.identify import identify
from koopjax._modal.stochastic.series import Series
from koopjax._modal.stochastic.subspace import Subspace

GRID = oscillators([0.5, 1.2], [0.05, 0.04], 4, seed=3)
PUSH = [1, 0, 0, 1]


def ambient(seed, seconds=300, grid=GRID, extra=0.0):
    """Sensor noise is a tenth of the ambient level, and `extra` is in units of that level."""
    generator = np.random.default_rng(seed)
    clean = grid.ambient(generator, seconds)
    return sensed(generator, clean + size(clean) * extra, 0.1 * size(clean))


def scores(found, truth):
    """The errors in frequency and damping of the nearest mode, in its own standard errors."""
    k = np.abs(found.frequency - truth[0]).argmin()
    return (np.array([found.frequency[k], found.damping[k]]) - truth) / np.sqrt(np.diag(found.covariance[k]))


def assert_found(found, grid=GRID):
    assert np.sum(~found.flagged) == len(grid.truth)
    assert np.abs([scores(found, truth) for truth in grid.truth]).max() < 3.5


@pytest.fixture(scope="module")
def found():
    return koopjax.modes(ambient(0), DT, min_damping=0.01)


def test_ambient_modes_have_the_width_of_their_bound(found):
    assert found.model == "stochastic" and "stochastic model was used" in found.notes[0]
    assert_found(found)
    # By chance, the last half minute of this record hints at a fall in the second mode's damping.
    assert found.damping_interval.min() > 0.01 > found.worst_damping_interval[1, 0]
    assert found.verdicts == ("above", "undecided")
    bound = np.sqrt(found.damping / (2 * np.pi * found.frequency * 300))
    ratios = np.sqrt(found.covariance[:, 1, 1]) / bound
    assert ((ratios > 0.9) & (ratios < 1.4)).all()


def test_shapes_are_the_eigenvectors(found):
    poles, _, shapes = GRID.modal
    for k, frequency in enumerate(found.frequency):
        true = shapes[:, np.abs(poles.imag - 2 * np.pi * frequency).argmin()]
        true = true / true[found.amplitude[k].argmax()]
        half = found.shape_interval[k, :, 1] - np.abs(found.shape[k])
        assert (np.abs(found.shape[k] - true) <= 2 * half + 1e-9).all() and half.max() < 0.05


def test_the_spectrum_of_the_model_is_that_of_the_record(found):
    frequency, seen, modelled = found.spectrum.T
    for low, high in ((0.1, 0.4), (0.4, 0.6), (0.6, 1.1), (1.1, 1.3), (1.3, 2)):
        inside = (frequency > low) & (frequency < high)
        # The mean over a band has a relative error of 1/√(width × seconds), and more at a peak.
        assert np.mean(seen[inside] / modelled[inside]) == pytest.approx(1, abs=4 / np.sqrt(0.2 * 300))


def test_it_is_stored_whole(found, tmp_path):
    found.save(tmp_path)
    again = koopjax.load(tmp_path)
    assert (again.model, again.flags, again.describe()) == (found.model, found.flags, found.describe())
    np.testing.assert_array_equal(again.stabilization, found.stabilization)


def test_units_offsets_and_ramps_change_nothing(found):
    values = ambient(0)
    values = (values + np.outer(np.arange(len(values)), [1e-3, 0, -2e-3, 0])) * [1e-4, 1, 1e5, 7] + 60
    again = koopjax.modes(values, DT)
    np.testing.assert_allclose(again.damping_interval, found.damping_interval, atol=2e-4)
    np.testing.assert_allclose(again.frequency_interval, found.frequency_interval, atol=2e-4)


def test_where_the_ringdown_model_holds_it_is_chosen():
    values = sensed(np.random.default_rng(0), GRID.kick(PUSH, 15), 0.01)
    chosen, forced = (koopjax.modes(values, DT, model=name) for name in ("auto", "ringdown"))
    assert chosen.model == "ringdown"
    np.testing.assert_array_equal(chosen.damping_interval, forced.damping_interval)


@pytest.mark.parametrize("band", [(0.8, 2), "0.8:"])
def test_band_limits_the_search(band):
    found = koopjax.modes(ambient(0), DT, band=band)
    assert found.frequency.min() > 0.8 and np.abs(scores(found, GRID.nearest(1.2))).max() < 3.5


@pytest.mark.parametrize("wander", [0, 0.003])
def test_forcing_is_a_term_of_its_own(wander):
    forcing = GRID.forced(PUSH, 300, 0.55, wander) + 0.3 * GRID.forced(PUSH, 300, 1.65, 3 * wander)
    found = koopjax.modes(ambient(1, extra=forcing), DT, min_damping=0.03)
    assert found.flags[:2] == (("sustained",), ("sustained", "harmonic"))
    assert found.verdicts[:2] == ("below", "undecided")
    low, high = found.frequency_interval[0]
    assert low < 0.55 - 0.8 * wander and 0.55 + 0.8 * wander < high < low + 0.001 + 4 * wander
    assert_found(found)


def test_disturbances_are_found_and_their_ringdowns_used():
    kicks = 30 * (GRID.kick(PUSH, 120, 30) + GRID.kick([0, 1, 1, 0], 120, 80))
    values = ambient(2, 120, extra=kicks)
    found = koopjax.modes(values, DT)
    calm = koopjax.modes(ambient(2, 120), DT)
    assert_found(found)
    np.testing.assert_allclose(found.disturbances, [30, 80], atol=1)
    assert np.ptp(found.damping_interval, axis=1).max() < np.ptp(calm.damping_interval, axis=1).min() / 2
    # The fit follows a ringdown to within a few times the sensors' noise, a hundredth of the kick.
    assert np.std((values - found.fitted)[950:1100]) < 2 * 0.1 * size(ambient(2, 120))


def test_gaps_drifting_angles_and_many_channels():
    grid = oscillators([0.3, 0.7], [0.05, 0.04], 200)
    generator = np.random.default_rng(3)
    values = ambient(3, 200, grid)
    values[:, :100] += size(values) * np.cumsum(np.cumsum(generator.standard_normal(6000)) / 300)[:, None]
    values *= 10.0 ** generator.integers(-3, 4, 200)
    assert_found(koopjax.modes([values[:2000], values[2100:4000], values[4001:]], DT), grid)


def test_a_known_input_is_no_noise():
    generator = np.random.default_rng(4)
    probe = np.repeat(generator.choice([-1.0, 1.0], 400), 9)
    response = GRID.response(np.outer(probe, PUSH))
    values = np.column_stack([ambient(4, 120, extra=10 * response / size(response)), probe])
    known = koopjax.modes(values, DT, inputs=[4])
    blind = koopjax.modes(values[:, :4], DT)
    assert_found(known)
    assert np.ptp(known.damping_interval[0]) < np.ptp(blind.damping_interval[0]) / 3
    with pytest.raises(koopjax.InputError, match="takes no inputs"):
        koopjax.modes(values, DT, inputs=[4], model="ringdown")


def test_runs_of_one_file_share_their_modes(tmp_path):
    runs = [ambient(seed, 40, extra=10 * GRID.kick(PUSH, 40)) for seed in range(3)]
    rows = [np.column_stack([np.full(1200, k), np.arange(1200) * DT, run]) for k, run in enumerate(runs)]
    np.savetxt(tmp_path / "runs.csv", np.vstack(rows), delimiter=",", header="run,time,a,b,c,d", comments="")
    found = koopjax.modes(koopjax.read(tmp_path / "runs.csv"))
    assert_found(found)
    np.testing.assert_allclose(found.damping, koopjax.modes(runs, DT).damping, rtol=1e-3)


def test_noise_of_any_colour_gives_no_unflagged_mode():
    for seed, correlation in enumerate((0.5, 0.9, 0.999)):
        values = sensed(np.random.default_rng(seed), np.zeros((3000, 3)), 1, correlation)
        assert koopjax.modes(values, DT).flagged.all()


@pytest.mark.slow
def test_one_channel_under_loads_is_not_taken_for_coloured_sensors():
    grid = oscillators([0.35, 0.45], [0.057, 0.034], 1, seed=2)
    for seed in range(4):
        found = koopjax.modes(ambient(seed, 20, grid, 20 * grid.kick(PUSH, 20)), DT)
        assert not any("No random force" in note for note in found.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "ssi"}, "model"),
        ({"band": (2, 1)}, "LOW:HIGH"),
        ({"band": "20:30"}, "only up to 15 Hz"),
        ({"samples": -1}, "samples"),
        ({"model": "stochastic"}, "needs 40 rows"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(koopjax.InputError, match=message):
        koopjax.modes(ambient(0, 1), DT, **options)


def _network(seed):
    grid = machines(np.random.default_rng(seed), 3, memory=1)
    return grid, ambient(seed, 180, grid)


def _coloured(seed):
    return GRID, sensed(np.random.default_rng(seed), GRID.kick(PUSH, 15), 0.02, 0.9)


KINDS = {
    "ambient": lambda seed: (GRID, ambient(seed, 180)),
    "ringdown": lambda seed: (GRID, ambient(seed, 20, extra=20 * GRID.kick(PUSH, 20))),
    "coloured sensors": _coloured,
    "slow loads": _network,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_errors_are_as_large_as_the_intervals_say(kind):
    records = 50
    errors = []
    for grid, values in map(KINDS[kind], range(100, 100 + records)):
        found = koopjax.modes(values, DT)
        for truth in grid.truth[grid.truth[:, 1] < 0.2]:
            k = np.abs(found.frequency - truth[0]).argmin()
            errors += [] if found.flags[k] else [scores(found, truth)]
    count = len(errors)
    assert count > 1.6 * records
    assert (np.sum(np.abs(errors) < 1.96, axis=0) >= stats.binom.ppf(0.001, count, 0.95)).all()
    # Intervals may be up to 1.3 times as wide as they need be.
    spread = np.sqrt(np.mean(np.square(errors), axis=0))
    low, high = np.sqrt(stats.chi2.ppf([0.001, 0.999], count) / count)
    assert ((spread > low / 1.3) & (spread < high)).all()


@pytest.mark.slow
def test_the_monte_carlo_confirms_right_intervals():
    found = koopjax.modes(ambient(5, 180), DT, samples=60)
    assert found.confirmed and "Monte Carlo agrees" in found.describe()
    assert found.coverage.min() >= stats.binom.ppf(0.001, 60, 0.95) / 60


@pytest.mark.slow
def test_the_monte_carlo_rejects_intervals_that_are_too_narrow(monkeypatch):
    monkeypatch.setattr(order_averaging, "_overlap_factors", lambda best: np.full(len(best.exponents), 0.05))
    found = koopjax.modes(ambient(5, 180), DT, samples=25)
    assert found.confirmed is False and "DISAGREES" in found.describe()


def _on_background(seed):
    """A ringdown that no load drives, on the ambient motion of another system. Both have 8 channels."""
    generator = np.random.default_rng(seed)
    background = oscillators([0.2, 0.9, 1.6], [0.3, 0.3, 0.25], 8, seed).ambient(generator, 20)
    pole = 2 * np.pi * 0.6 * (1j - 0.05 / np.sqrt(1 - 0.05**2))
    shape = generator.standard_normal(8) + 1j * generator.standard_normal(8)
    wave = np.outer(np.exp(pole * DT * np.arange(600)), shape).real
    return sensed(generator, background / size(background) + 10 * wave, 0.05)


@pytest.mark.slow
def test_a_ringdown_that_no_load_drives_gets_no_wider_an_interval_than_it_needs():
    errors = np.array([scores(koopjax.modes(_on_background(seed), DT), (0.6, 0.05)) for seed in range(40)])
    low, high = np.sqrt(stats.chi2.ppf([0.001, 0.999], errors.size) / errors.size)
    assert low / 1.4 < np.sqrt(np.mean(errors**2)) < high


def test_the_optimizer_takes_no_step_that_is_not_finite(monkeypatch):
    series = Series(ambient(0, 30)[::6].T, np.zeros((0, 150)), np.array([0]))
    start = Subspace(series, 6, 6).predictor(4)
    assert innovations.levenberg_marquardt(start, 3).cost < start.cost
    monkeypatch.setattr(
        innovations.Jacobian, "transpose_times", lambda self, products: products[:, 0] * np.nan
    )
    assert innovations.levenberg_marquardt(start, 3) is start


def test_a_matrix_that_is_not_finite_ends_the_search_for_a_ridge():
    assert np.isnan(innovations.solve_regularized(np.array([[1, np.nan], [np.nan, 1]]), np.ones(2))).all()


@pytest.mark.parametrize("kind", [degenerate.stairs, degenerate.kink, degenerate.noisy_spike])
def test_straight_lines_between_disturbances_are_fitted_or_refused(kind):
    for seed, rows in ((1, 200), (3, 60), (5, 600)):
        values = kind(np.random.default_rng(seed), rows, 3)
        with contextlib.suppress(koopjax.InputError):
            model = identify(unnamed(values, DT), (0, 0.5))
            assert all(np.isfinite(fit.poles.exponents).all() for fit in model.band_fits)
