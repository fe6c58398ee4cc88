"""The parts of a forecast against independent references. Nothing here compiles the fit."""

import numpy as np
import pytest
from operators.forecast.known import DYNAMICS, OBSERVATION, known_fit, simulate
from scipy import linalg, signal

from koopjax._operator.forecast.autoregression import fit_autoregression
from koopjax._operator.forecast.kalman import design_filter, estimate_noise, run_recurrence, steady_covariance
from koopjax._operator.forecast.predictor import build_predictor
from koopjax._operator.forecast.realizations import Realizations, path_from
from koopjax._operator.forecast.system import build_system
from koopjax._runtime.devices import host_device


@pytest.mark.parametrize("rows", [1, 2, 17, 100])
def test_the_blocked_recurrence_equals_the_plain_one(rows):
    generator = np.random.default_rng(rows)
    transition = generator.normal(size=(3, 3)) / 2
    pushes = generator.normal(size=(rows, 3))
    restarts = generator.random(rows) < 0.05
    expected = pushes.copy()
    for row in range(1, rows):
        expected[row] += 0 if restarts[row] else expected[row - 1] @ transition
    np.testing.assert_allclose(run_recurrence(transition, pushes, restarts), expected, rtol=1e-9, atol=1e-12)


def test_doubling_solves_the_riccati_equation():
    process = np.array([[1.0, 0.3], [0.3, 0.2]])
    sensor = np.diag([0.5, 1.0, 2.0])
    found = steady_covariance(DYNAMICS, OBSERVATION @ np.linalg.solve(sensor, OBSERVATION.T), process)
    expected = linalg.solve_discrete_are(DYNAMICS, OBSERVATION, process, sensor)
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_maximum_likelihood_finds_the_forces_and_the_sensor_noise():
    system, series = build_system(known_fit(simulate(0, 20_000, forces=0.1, sigma=0.2)))
    forces, sensor = estimate_noise(system, series)
    # Each variance has a standard error of 1 to 3% here.
    np.testing.assert_allclose(forces, 0.1**2 * np.eye(2), atol=0.1 * 0.1**2)
    np.testing.assert_allclose(
        system.to_channels.T @ sensor @ system.to_channels, 0.04 * np.eye(3), atol=0.002
    )


def test_without_forces_their_estimate_is_negligible():
    system, series = build_system(known_fit(simulate(1, 2000, forces=0, sigma=0.05, kick=1)))
    assert np.trace(estimate_noise(system, series)[0]) < 1e-3 * 0.05**2


def test_the_filter_equals_the_textbook_one_in_every_segment():
    runs = [simulate(seed, rows, forces=0.1, sigma=0.2) for seed, rows in enumerate((200, 3, 60))]
    system, series = build_system(known_fit(runs, trend="none"))
    forces, sensor = estimate_noise(system, series)
    found = design_filter(system, forces, sensor).run(series).next_states
    for start, length in zip(series.starts, series.lengths, strict=True):
        state = np.zeros(2)
        covariance = 1e4 * np.eye(2)
        for observed in series.observed[start : start + length]:
            seen = system.observation.T @ covariance
            gain = np.linalg.solve(seen @ system.observation + sensor, seen)
            state = (state + (observed - state @ system.observation) @ gain) @ DYNAMICS
            covariance = DYNAMICS.T @ (covariance - seen.T @ gain) @ DYNAMICS + forces
            covariance = (covariance + covariance.T) / 2
        np.testing.assert_allclose(found[start + length - 1], state, atol=2e-3)


def test_white_innovations_get_no_autoregression():
    for seed in range(20):
        innovations = np.random.default_rng(seed).normal(size=(400, 1 + seed % 5))
        assert fit_autoregression(innovations, np.arange(400), 1).lags == 0


def test_correlated_innovations_give_their_shocks_covariance():
    shocks = np.random.default_rng(0).normal(size=(5000, 2)) * [1, 100]
    found = fit_autoregression(signal.lfilter([1], [1, -1.2, 0.5], shocks, axis=0), np.arange(5000), 1)
    np.testing.assert_allclose(np.diag(found.covariance), np.mean(shocks**2, axis=0), rtol=0.03)
    np.testing.assert_allclose(np.diag(found.weights[-2:]), 1.2, atol=0.06)


def test_the_graph_equals_each_realization_filtered_and_rolled_in_numpy():
    fitted = known_fit(simulate(2, 50, forces=0.1, sigma=0.2, kick=3), trend="none", spread=0.002)
    system, series = build_system(fitted)
    predictor, filtered = build_predictor(fitted, system, series)
    states = np.array([state[0] for state, _ in predictor.roll(series, filtered, np.array([49]), 70)])
    path = path_from(predictor, series, filtered, 49, states)
    found = Realizations(fitted, predictor, host_device()).variance(path, slice(None))

    forecasts = []
    for draw in fitted.state_space.draws:
        state = series.first_states[0]
        for observed, gain in zip(series.observed, path.gains, strict=True):
            state = state @ draw[:, :2] + (observed - state @ draw[:, 2:] @ system.from_outputs) @ gain
        forecasts.append(
            [state @ np.linalg.matrix_power(draw[:, :2], step) @ draw[:, 2:] for step in range(70)]
        )
    expected = np.mean((np.array(forecasts) - states @ OBSERVATION) ** 2, axis=0)
    # The graph caps the few largest realizations, which takes off a few percent at most.
    np.testing.assert_allclose(found, expected, rtol=0.05)
