"""`Fit.forecast` on systems whose future is known."""

import dataclasses
import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from degenerate import draw, each_kind, result_or_refusal
from operators.fit.cases import CASES, Case
from operators.forecast.known import DT, DYNAMICS, OBSERVATION, known_fit, simulate
from pages import Page, figures
from scipy import linalg

import koopjax
from koopjax._cli.main import main
from koopjax._results.forecast import BandDoubt


def reach(ahead):
    return np.ptp(ahead.interval, axis=-1) / 2


def held(ahead, readings):
    return np.mean(np.abs(readings - ahead.mean) <= reach(ahead))


@pytest.fixture(scope="module")
def ambient():
    return known_fit(simulate(0, 8000, forces=0.1, sigma=0.2) + np.array([230, -5, 0]))


@pytest.fixture(scope="module")
def ringdown():
    return known_fit(simulate(1, 200, forces=0, sigma=0.01, kick=1), forced=False)


def test_under_forces_the_band_is_the_optimal_filters(ambient):
    covariance = linalg.solve_discrete_are(DYNAMICS, OBSERVATION, 0.01 * np.eye(2), 0.04 * np.eye(3))
    expected = []
    for _ in range(60):
        expected.append(1.96 * np.sqrt(np.diag(OBSERVATION.T @ covariance @ OBSERVATION) + 0.04))
        covariance = DYNAMICS.T @ covariance @ DYNAMICS + 0.01 * np.eye(2)
    ahead = ambient.forecast(60)
    # The check's 400 forecasts place a width to about 5%, and only ever add to it.
    np.testing.assert_allclose(reach(ahead), expected, rtol=0.15)
    assert np.mean(reach(ahead) / expected) == pytest.approx(1.02, abs=0.04)
    assert ahead.check.held_uncorrected == pytest.approx(0.95, abs=0.015)
    assert ahead.check.useful_steps == 60
    assert not ahead.warnings


def test_the_forecast_stops_being_useful_when_the_mode_is_forgotten(ambient):
    # The mode keeps exp(−0.03 h) of its variance, which is 2% after 130 steps. The record measures that
    # share s to about 2 √(s ÷ 160), so it is three standard errors from zero only up to 50 steps.
    assert 50 < ambient.forecast(600).check.useful_steps < 250


def test_a_ringdown_settles_at_its_equilibrium_with_the_sensors_band(ringdown):
    ahead = ringdown.forecast(400)
    clean = simulate(1, 600, forces=0, sigma=0, kick=1)[200:]
    assert np.abs(ringdown.record.values.mean(axis=0)).max() > 0.01
    assert np.abs(ahead.mean - clean).max() < 0.004
    np.testing.assert_allclose(reach(ahead), 1.96 * 0.01, rtol=0.3)
    np.testing.assert_allclose(ahead.time, DT * np.arange(200, 600))


def test_a_linear_trend_is_continued():
    drift = np.outer(np.arange(700), [0.01, -0.02, 0])
    values = simulate(2, 700, forces=0, sigma=0.01, kick=1) + drift
    ahead = known_fit(values[:500], trend="linear", forced=False).forecast(200)
    assert np.abs(ahead.mean - drift[500:]).max() < 0.006
    assert held(ahead, values[500:]) > 0.92


def test_a_row_a_time_and_the_same_readings_start_alike(ambient):
    values = ambient.record.values
    by_row = ambient.forecast("2s", start=300)
    frame = pandas.DataFrame(values[:301], columns=["x0", "x1", "x2"])[["x2", "x0", "x1"]]
    for start in (30.0, "30 s", 300 - len(values), np.array(300), values[:301], frame):
        ahead = ambient.forecast(20, start=start)
        np.testing.assert_allclose(ahead.interval, by_row.interval)
        np.testing.assert_allclose(ahead.time, ambient.record.time[301:321])


def test_the_record_is_reconstructed_from_its_first_row(ringdown):
    ahead = ringdown.forecast(199, start=0)
    assert held(ahead, ringdown.record.values[1:]) > 0.9
    assert ahead.shares.start[0] > 0.3 > 0.1 > ringdown.forecast(1).shares.start[0]


def test_another_run_is_predicted_and_the_operators_error_grows_with_its_size():
    fitted = known_fit(simulate(1, 200, forces=0, sigma=0.01, kick=1), forced=False, spread=1e-4)
    runs = [simulate(3, 80, forces=0, sigma=0.01, kick=kick) for kick in (1, 100)]
    small, large = (fitted.forecast(60, start=run[:20]) for run in runs)
    assert held(large, runs[1][20:]) > 0.95
    assert small.shares.operator[-1] < 0.1 < 0.9 < large.shares.operator[-1]


def test_future_inputs_drive_the_forecast():
    inputs = 5 + np.random.default_rng(0).normal(size=(460, 1))
    values = simulate(4, 460, forces=0, sigma=0.01, inputs=inputs)
    fitted = known_fit(values[:400], forced=False)
    clean = simulate(4, 460, forces=0, sigma=0, inputs=inputs)[:, :3]
    assert np.abs(fitted.forecast(60, inputs=inputs[400:]).mean - clean[400:]).max() < 0.005
    assert np.abs(fitted.forecast(60, start=199).mean - clean[200:260]).max() < 0.005
    with pytest.raises(koopjax.InputError, match="future values"):
        fitted.forecast(60)
    with pytest.raises(koopjax.InputError, match="each of the 60 steps"):
        fitted.forecast(60, inputs=inputs[:59])


@pytest.mark.slow
def test_a_mode_that_the_fit_lacks_is_still_forecast():
    other = linalg.expm(np.array([[-0.01, 0.8], [-0.8, -0.01]]))
    hidden = simulate(6, 6000, forces=0.1, sigma=0, dynamics=other)[:, ::-1]
    values = simulate(5, 6000, forces=0.1, sigma=0.2) + hidden
    fitted = known_fit(values[:3000])
    origins = range(3100, 5900, 200)
    forecasts = [fitted.forecast(10, start=values[row - 100 : row]) for row in origins]
    readings = np.array([values[row : row + 10] for row in origins])
    errors = readings - [ahead.mean for ahead in forecasts]
    assert errors.std() < 0.7 * hidden.std()
    assert 0.9 < np.mean(np.abs(errors) <= [reach(ahead) for ahead in forecasts]) < 0.995


def test_unstable_realizations_leave_the_band_finite_and_a_few_leave_it_alone(ambient):
    def with_unstable(count):
        draws = ambient.state_space.draws.copy()
        draws[:: len(draws) // count, :, :2] *= 3
        return dataclasses.replace(ambient, state_space=dataclasses.replace(ambient.state_space, draws=draws))

    usual = reach(ambient.forecast(800))
    np.testing.assert_allclose(reach(with_unstable(4).forecast(800)), usual, rtol=0.02)
    assert (reach(with_unstable(128).forecast(800)) < 1.5 * usual).all()


def test_growth_is_followed_and_warned_of_unless_it_is_doubtful():
    growing = 1.03 * DYNAMICS
    values = simulate(7, 500, forces=0, sigma=0.01, kick=1, dynamics=growing)
    fitted = known_fit(values[:200], forced=False, dynamics=growing)
    ahead = fitted.forecast(300)
    np.testing.assert_allclose(ahead.mean, values[200:], atol=1e-3 * np.abs(values).max())
    assert BandDoubt.GROWING in ahead.doubts
    with pytest.raises(koopjax.InputError, match=r"at most 7,9\d\d steps"):
        fitted.forecast(10_000)
    noise = simulate(8, 300, forces=0, sigma=1)
    assert np.abs(known_fit(noise, dynamics=growing, reliable=False).forecast(10_000).interval).max() < 10


def test_a_record_that_gets_rougher_is_warned_of():
    values = simulate(9, 3000, forces=0.1, sigma=0.2) * np.where(np.arange(3000) < 2000, 1, 4)[:, None]
    assert BandDoubt.CHANGING in known_fit(values).forecast(20).doubts


def test_rougher_new_readings_widen_the_band(ambient):
    rough = 4 * simulate(10, 200, forces=0.1, sigma=0.2) + np.array([230, -5, 0])
    ahead = ambient.forecast(20, start=rough)
    assert ahead.doubts == (BandDoubt.UNUSUAL_START,)
    np.testing.assert_allclose(reach(ahead), 4 * reach(ambient.forecast(20)), rtol=0.25)


def test_a_record_too_short_to_check_says_so():
    ahead = known_fit(simulate(11, 12, forces=0, sigma=0.01, kick=1)).forecast(5)
    assert ahead.check is None
    assert ahead.doubts == (BandDoubt.UNCHECKED,)
    assert np.isfinite(ahead.interval).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0,), "from 1 to 100,000"),
        ((100_001,), "from 1 to 100,000"),
        ((2.5,), "whole number"),
        (("soon",), "such as 5s"),
        (("-1s",), "above 0 s"),
        (("9h",), "at most 100,000 rows"),
        ((5, 200), "from -200 to 199"),
        ((5, 99.0), "outside the record"),
        ((5, True), "must be a row"),
        ((5, np.zeros((9, 2))), "3 channels"),
        ((5, np.full((9, 3), np.nan)), "start"),
        ((5, koopjax.Record.from_pairs(np.eye(3), 2 * np.eye(3), dt=1)), "one time step"),
        ((5, None, np.zeros((5, 1))), "no inputs"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(ringdown, arguments, message):
    with pytest.raises(koopjax.InputError, match=message):
        ringdown.forecast(*arguments)


def test_a_forecast_prints_and_saves(ringdown, tmp_path):
    ahead = ringdown.forecast(30)
    ahead.save(tmp_path)
    loaded = koopjax.load(tmp_path)
    assert isinstance(loaded, koopjax.Forecast)
    assert repr(loaded) == repr(ahead)
    assert "runs for 3 s" in ahead._repr_html_()
    table = pandas.read_csv(tmp_path / "forecast.csv")
    np.testing.assert_allclose(table["high"].to_numpy().reshape(30, 3), ahead.interval[..., 1])
    assert ahead.frames()["forecast_check"]["step"].max() == 30


def test_a_stored_forecast_opens():
    folder = Path(__file__).parents[2] / "results" / "format_3_forecast"
    ahead = koopjax.load(folder)
    table = pandas.read_csv(folder / "forecast.csv")
    np.testing.assert_allclose(ahead.mean.ravel(), table["mean"])
    assert ahead.check.useful_steps == 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [Case(2, decibels=20, options={"delays": 10}), CASES["AR noise, loads, estimated"]],
    ids=["delays", "filtered noise and loads"],
)
def test_bands_hold_on_fitted_systems(case):
    scores = []
    for seed in range(16):
        trial = dataclasses.replace(case, rows=case.rows + 40).trial(np.random.default_rng([7, seed]))
        ahead = koopjax.fit(trial.values[:-40], trial.sigma, samples=128, **trial.options).forecast(40)
        scores.append(np.abs(trial.values[-40:] - ahead.mean) / reach(ahead))
    # Under loads a record's errors count as about six independent ones, so the share has an error of 2%.
    assert np.mean(np.array(scores) <= 1) > 0.9
    assert np.quantile(scores, 0.95) > 1 / 1.3


@pytest.mark.slow
def test_a_dictionary_forecasts_a_nonlinear_system_after_loading(tmp_path):
    """The features x, y and x² evolve linearly, though x and y alone do not."""

    def run(x, y):
        rows = [(x, y)]
        for _ in range(59):
            x, y = rows[-1]
            rows.append((0.97 * x, 0.8 * y + 0.3 * x**2))
        return np.array(rows)

    generator = np.random.default_rng(0)
    clean = [run(*generator.uniform(-2, 2, 2)) for _ in range(9)]
    noisy = [part + 0.002 * generator.normal(size=part.shape) for part in clean]
    fitted = koopjax.fit(noisy[:8], 0.002, dictionary=lambda row: jnp.append(row, row[0] ** 2), samples=128)
    assert np.abs(fitted.forecast(50, start=noisy[8][:10]).mean - clean[8][10:]).max() < 0.01
    fitted.save(tmp_path)
    loaded = koopjax.load(tmp_path)
    np.testing.assert_array_equal(loaded.forecast(9, start=5).interval, fitted.forecast(9, start=5).interval)
    with pytest.raises(koopjax.InputError, match="not saved"):
        loaded.forecast(9, start=noisy[8])


def test_noise_alone_is_forecast_as_its_mean():
    values = 7 + np.random.default_rng(0).normal(size=(2000, 2))
    fitted = koopjax.fit(values, 1.0)
    ahead = fitted.forecast(5)
    assert fitted.rank == ahead.check.useful_steps == 0
    np.testing.assert_allclose(ahead.mean - values.mean(axis=0), 0, atol=0.01)
    np.testing.assert_allclose(reach(ahead), 1.96, rtol=0.15)


@pytest.mark.slow
@each_kind
def test_a_degenerate_record_gives_a_finite_band_or_a_refusal(kind):
    def forecast(values):
        return koopjax.fit(values, samples=100).forecast(20)

    ahead = result_or_refusal(forecast, draw(kind, 0, rows=45, channels=2))
    assert ahead is None or np.isfinite(ahead.interval).all()


@pytest.mark.slow
def test_the_command_forecasts_with_future_inputs_and_the_report_is_redrawn(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    inputs = np.random.default_rng(0).normal(size=(420, 1))
    values = simulate(4, 420, forces=0, sigma=0.01, inputs=inputs)
    frame = pandas.DataFrame(values, columns=["a", "b", "c", "u"])
    frame[:400].to_csv("run.csv", index=False)
    frame[400:][["u"]].to_csv("next.csv", index=False)
    command = ["fit", "run.csv", "--dt", "0.1", "--inputs", "u", "--forecast", "2s", "--out", "run"]
    assert main(command) == 2
    assert "--future-inputs" in capsys.readouterr().err
    assert main([*command, "--future-inputs", "next.csv", "--samples", "128", "--no-report"]) == 0
    assert "The forecast runs for 2 s" in capsys.readouterr().out
    table = pandas.read_csv("run/forecast.csv")
    assert np.abs(table["mean"] - values[400:, :3].ravel()).max() < 0.05
    assert main(["report", "run"]) == 0
    assert {"forecast.png", "forecast_check.png"} <= figures(tmp_path / "run")
    assert "95% band held" in Page(tmp_path / "run").text
    again = koopjax.load("run").forecast(20, inputs=inputs[400:])
    np.testing.assert_allclose(again.mean.ravel(), table["mean"])


@pytest.mark.slow
@pytest.mark.skipif("KOOPJAX_TEST_DATA" not in os.environ, reason="KOOPJAX_TEST_DATA names no recordings")
def test_real_ambient_voltages_are_forecast_without_a_warning():
    values = koopjax.read(Path(os.environ["KOOPJAX_TEST_DATA"]) / "isone" / "voltage.csv").values[:1600]
    fitted = koopjax.fit(values[:1100], dt=1 / 30, samples=128)
    origins = range(1100, 1600, 50)
    forecasts = [fitted.forecast(50, start=values[:row]) for row in origins]
    readings = np.array([values[row : row + 50] for row in origins])
    errors = readings - [ahead.mean for ahead in forecasts]
    assert np.mean(np.abs(errors) <= [reach(ahead) for ahead in forecasts]) > 0.88
    assert errors.std() < (readings - values[np.array(origins) - 1, None]).std()
    assert not forecasts[0].doubts
