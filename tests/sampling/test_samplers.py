"""Both samplers against a NumPy loop. Records share a shape, so that they share compilations."""

from functools import cache

import numpy as np
import pytest
from reference import assert_same_law, assert_theory_holds, critical, loop, ringdown
from scipy import signal

import koopjax

UNEQUAL = np.array([1.0, 0.2, 3.0])
CASES = {
    "zero signal": (0 * ringdown(), UNEQUAL),
    "noise as large as signal": (ringdown(), 0.5 * UNEQUAL),
    "small noise": (ringdown(), 1e-2 * UNEQUAL),
    "tiny noise": (ringdown(), 1e-6 * UNEQUAL),
    "an exact channel": (ringdown(), np.array([0.05, 0, 0.02])),
}
FITS = [(d, n) for d in ("identity", "quadratic") for n in ("independent", "sensor")]
RUNS = [(*fit, s) for fit in FITS for s in ("direct", "compressed") if (*fit, s) != (*FITS[-1], "compressed")]


@cache
def reference(case, dictionary, noise):
    return loop(*CASES[case], 4000, dictionary=dictionary, noise=noise)


@pytest.mark.slow
@pytest.mark.parametrize(("dictionary", "noise", "sampler"), RUNS)
def test_samplers_draw_the_law_of_a_numpy_loop(dictionary, noise, sampler):
    for case, (values, sigma) in CASES.items():
        result = koopjax.validate(
            values, sigma, dictionary=dictionary, noise=noise, sampler=sampler, eigenvalues=False
        )
        assert (result.sampler, result.failed, result.eigenvalues) == (sampler, 0, None)
        assert_same_law(result, reference(case, dictionary, noise))


@pytest.mark.slow
@pytest.mark.parametrize(("dictionary", "noise"), [("identity", "sensor"), *FITS[2:]])
def test_correlated_channels(dictionary, noise):
    covariance = 1e-3 * np.array([[1, 0.8, -0.5], [0.8, 2, 0], [-0.5, 0, 1]])
    result = koopjax.validate(ringdown(), covariance, dictionary=dictionary, noise=noise, eigenvalues=False)
    assert_same_law(result, loop(ringdown(), covariance, 4000, dictionary=dictionary, noise=noise))
    assert_theory_holds(result)


@pytest.mark.slow
@pytest.mark.parametrize(("dictionary", "sampler"), [("identity", "compressed"), ("quadratic", "direct")])
def test_separate_records_are_detrended_apart_and_never_joined(dictionary, sampler):
    records = [ringdown(700, 2, seed=1) + 5, ringdown(500, 2, seed=2) - 3]
    options = {"dictionary": dictionary, "sampler": sampler, "eigenvalues": False}
    result = koopjax.validate(records, 0.02, detrend="linear", **options)
    draws = loop(records, 0.02, 2500, dictionary=dictionary, clean=lambda part: signal.detrend(part, axis=0))
    assert_same_law(result, draws)
    assert_theory_holds(result)


@pytest.mark.slow
def test_snapshot_pairs():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 2))
    y = x @ [[0.9, 0.2], [-0.1, 0.7]]
    result = koopjax.validate(koopjax.Record.from_pairs(x, y), 0.1, eigenvalues=False)
    np.testing.assert_allclose(result.operator, [[0.9, 0.2], [-0.1, 0.7]], atol=1e-13)
    # No sample is in both X and Y, so their noises are independent.
    draws = [
        np.linalg.lstsq(*(part + 0.1 * rng.normal(size=x.shape) for part in (x, y)))[0] for _ in range(4000)
    ]
    assert_same_law(result, np.array(draws))
    assert_theory_holds(result)


@pytest.mark.parametrize("sampler", ["direct", "compressed"])
def test_rank_deficient_data_gives_the_minimum_norm_answer(sampler):
    values, sigma = ringdown(), np.array([0, 0.05, 0])
    values[:, 2] = values[:, 0]
    result = koopjax.validate(values, sigma, sampler=sampler, eigenvalues=False)
    np.testing.assert_allclose(result.operator, np.linalg.pinv(values[:-1], 1e-12) @ values[1:], atol=1e-12)
    assert_same_law(result, loop(values, sigma, 4000, solve=lambda x, y: np.linalg.pinv(x, 1e-12) @ y))
    assert any("duplicates" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["sensor", "independent"])
def test_many_channels(noise):
    values = ringdown(301, 12)
    assert_same_law(
        koopjax.validate(values, 0.05, noise=noise, eigenvalues=False), loop(values, 0.05, 3000, noise=noise)
    )


@pytest.mark.slow
def test_compressed_sensor_noise_holds_on_the_shortest_record_that_it_takes():
    options = {"sigmas": [0.01, 1, 100], "samples": 300_000, "eigenvalues": False}
    fast, exact = (koopjax.sweep(ringdown(101, 2), sampler=name, **options) for name in ("auto", "direct"))
    assert set(fast.sampler) == {"compressed"}
    error = np.hypot(fast.empirical.variance_error, exact.empirical.variance_error)
    assert np.abs(np.log(fast.empirical.variance / exact.empirical.variance) / error).max() < critical(12)
    with pytest.raises(koopjax.InputError, match="needs 100 snapshot pairs"):
        koopjax.validate(ringdown(100, 2), 0.1, sampler="compressed")


@pytest.mark.slow
@pytest.mark.parametrize(
    "values",
    [
        np.zeros((193, 24)),
        signal.lfilter([0.5], [1, -0.9], np.random.default_rng(0).normal(size=(193, 24)), 0),
    ],
    ids=["noise alone", "a smooth record under loud noise"],
)
def test_compressed_sensor_noise_holds_on_a_short_wide_record(values):
    count = 6000
    result, draws = koopjax.validate(values, 1, samples=count, eigenvalues=False), loop(values, 1, count)
    assert result.sampler == "compressed"
    assert_same_law(result, draws)
    ours, theirs = np.linalg.eigvals(result.draws), np.linalg.eigvals(draws)
    for extreme in (lambda each: np.abs(each).max(axis=1), lambda each: each.real.min(axis=1)):
        for share in (0.02, 0.5, 0.98):
            below = np.mean(extreme(ours) < np.quantile(extreme(theirs), share))
            assert abs(below - share) < critical(6) * np.sqrt(2 * share * (1 - share) / count)


def test_a_short_wide_record_is_compressed_only_within_the_range_that_was_tested():
    values = ringdown(201, 24)
    with pytest.raises(koopjax.InputError, match="needs 192 snapshot pairs"):
        koopjax.validate(values[:192], 0.1, sampler="compressed")
    with pytest.raises(koopjax.InputError, match="needs 360 snapshot pairs"):
        koopjax.validate([values[:11]] * 20, 0.1, sampler="compressed")


def test_a_realization_depends_on_the_seed_and_its_number_alone():
    def run(**options):
        return koopjax.validate(ringdown(), 0.1, eigenvalues=False, **{"samples": 3001} | options)

    whole, pieces = run(), run(memory="1MB")
    np.testing.assert_allclose(pieces.draws, whole.draws[: len(pieces.draws)], rtol=1e-12)
    for name in ("mean", "variance", "kurtosis"):
        np.testing.assert_allclose(
            getattr(pieces.empirical, name), getattr(whole.empirical, name), rtol=1e-10
        )
    np.testing.assert_allclose(whole.empirical.variance, whole.draws.var(axis=0, ddof=1), rtol=1e-10)
    np.testing.assert_array_equal(run(samples=10).draws, whole.draws[:10])
    assert not np.isin(run(seed=1).draws, whole.draws).any()
