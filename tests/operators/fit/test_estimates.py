"""The parts of `fit` that run once, against formulas and against the truth over many records."""

import numpy as np
import pytest
from operators.fit.cases import CASES, Case
from scipy import stats

from koopjax._operator import sensing
from koopjax._operator.fit.feature_noise import NoiseSources, lift_noise
from koopjax._operator.fit.options import FitOptions
from koopjax._operator.fit.problem import pose_fit, prepare_signal
from koopjax._operator.fit.surrogate import make_surrogate
from koopjax._operator.fit.trend import choose_trend
from koopjax._operator.fit.windows import window_gram, window_starts
from koopjax._operator.prepare import record_for


def posed(case, seed):
    """Return a trial and its problem, in which the noise level counts in units of the true variance."""
    trial = case.trial(np.random.default_rng(seed))
    options = FitOptions(**trial.options)
    record = record_for(trial.values, options)
    noise = sensing.noise_of(record, trial.sigma, options)
    plain = FitOptions(**trial.options | {"detrend": "none"})
    model, _ = sensing.describe_fit(record.values, record, noise, plain)
    signal = prepare_signal(record, noise, model, options, stated=case.stated is not None)
    return trial, pose_fit(signal, model, options)


@pytest.mark.parametrize(
    "name",
    [
        "loads, 15 dB, estimated",
        "AR noise, loads, estimated",
        "PMU noise, loads, estimated",
        "inputs, loads, estimated",
    ],
)
def test_process_noise_is_not_counted_as_sensor_noise(name):
    levels = [posed(CASES[name], seed)[1].signal.sensors.level for seed in range(15)]
    scores = np.array([(level.factors - 1) / level.errors for level in levels])
    # Even if the four channels of a record erred together, the mean of 15 would have a deviation of 0.26.
    assert abs(scores.mean()) < 0.75
    assert 0.6 < scores.std() < 1.4
    assert np.median([level.errors for level in levels]) < 0.2


@pytest.mark.parametrize(
    ("case", "present"), [(Case(), False), (Case(inputs=2), False), (Case(decibels=40, loads=0.01), True)]
)
def test_process_noise_is_found_only_where_there_is_some(case, present):
    """In the last case the random motion is weaker than the sensor noise."""
    wrong = sum((posed(case, seed)[1].process_noise is not None) != present for seed in range(20))
    assert wrong <= stats.binom.ppf(0.999, 20, 0.05)


def test_instruments_remove_the_bias_of_delays_under_process_noise():
    """Plain DMD of these records, even without sensor noise, gives about half the damping."""
    case = Case(2, rows=6000, decibels=40, kick=0, loads=1, options={"delays": 10, "rank": 4})
    ratios = []
    for seed in range(10):
        trial, problem = posed(case, seed)
        found = np.linalg.eigvals(problem.regression.dynamics)
        assert problem.regression.instruments is not None
        truths = trial.eigenvalues[trial.eigenvalues.imag > 0]
        ratios += [
            np.log(abs(found[np.abs(found - truth).argmin()])) / np.log(abs(truth)) for truth in truths
        ]
    assert abs(np.mean(ratios) - 1) < 3.5 * np.std(ratios) / len(ratios) ** 0.5 < 0.2


@pytest.mark.parametrize("pole", [0.0, 0.6])
def test_the_noise_gram_of_a_dictionary_is_that_of_a_simulation(pole):
    generator = np.random.default_rng(0)
    clean = generator.normal(size=(40, 2)) + 1
    sigma = np.array([0.3, 0.5])
    first_rows = window_starts(40, (0,), 3)

    def features(values):
        return np.hstack([values, values**2])

    correlation = pole ** np.arange(40)
    lifted = lift_noise(
        features, clean, NoiseSources(np.diag(sigma), np.tile(correlation, (2, 1))), 3, first_rows, 3
    )
    colour = np.linalg.cholesky(correlation[np.abs(np.subtract.outer(np.arange(40), np.arange(40)))])
    noises = colour @ generator.normal(size=(2000, 40, 2)) * sigma
    grams = [
        sum(window_gram(features(clean + sign * noise), first_rows, 3) for sign in (1, -1)) / 2
        for noise in noises
    ]
    expected = np.mean(grams, axis=0) - window_gram(features(clean), first_rows, 3)
    assert np.all(np.abs(lifted.gram - expected) < 4.5 * np.std(grams, axis=0) / 2000**0.5)


def test_the_surrogate_has_the_lagged_products_of_the_signal():
    generator = np.random.default_rng(1)
    time = np.arange(3000)
    clean = np.stack([np.cos(0.2 * time), np.sin(0.2 * time) + np.cos(0.5 * time)], axis=1)
    noisy = clean + 0.5 * generator.normal(size=clean.shape)
    surrogate = make_surrogate(noisy, (0,), NoiseSources(0.5 * np.eye(2), np.ones((2, 1))), 1)
    first_rows = window_starts(3000, (0,), 3)
    # The noise adds 0.25 to the diagonal, and leaves an error of about 2 · 0.5 ÷ √3000 = 0.018.
    np.testing.assert_allclose(
        window_gram(surrogate, first_rows, 3) / 3000, window_gram(clean, first_rows, 3) / 3000, atol=0.06
    )


def test_the_mean_is_removed_where_it_is_an_offset():
    ringdown = Case().trial(np.random.default_rng(0)).values

    def kind(values, **changes):
        return choose_trend("auto", values, (0,), **{"linear_model": True, "always": False} | changes).kind

    assert kind(ringdown) == "none"
    assert kind(ringdown + np.array([0, 0, 0.2, 0])) == kind(ringdown, always=True) == "mean"
    assert kind(ringdown + 100, linear_model=False) == "none"


def test_short_runs_get_means_of_their_own_only_where_those_differ():
    runs = np.array(Case(rows=60, runs=5).trial(np.random.default_rng(0)).values)
    starts = tuple(range(0, 300, 60))
    for offsets, groups in ((0, (0,)), (10 * np.arange(5)[:, None, None], starts)):
        trend = choose_trend("auto", np.concatenate(runs + offsets), starts, linear_model=True, always=True)
        assert trend.starts == groups
