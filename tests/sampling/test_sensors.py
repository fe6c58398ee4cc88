"""Filters, distributions and calibration, alone and in pairs: against the NumPy loop, and the theory."""

from functools import partial

import numpy as np
import pytest
from reference import Experiment, assert_matches_loop, assert_theory_matches, critical, stirred

import koopjax

TWO, THREE = stirred(401, 2), stirred(401, 3)
SEGMENTS = [TWO[:100] + 3, TWO[100:250] - 2, TWO[250:]]
UNEQUAL = np.array([0.03, 0.06])
CORRELATED = np.outer(UNEQUAL, UNEQUAL) * (0.4 * np.eye(2) + 0.6)
EACH_ITS_OWN = ["pmu:M:phasor", "pmu:M:frequency", "ar:-0.5"]
EVERYTHING = {"noise_filter": "ar:0.6", "distribution": "laplace", "gain": 0.002, "offset": 0.01}


def case(name, values, sigma, sampler, *, quick=False, **options):
    return pytest.param(values, sigma, sampler, options, id=name, marks=() if quick else pytest.mark.slow)


def run(values, sigma, **options):
    return koopjax.validate(
        values, sigma, **{"samples": 40_000, "eigensolver": "lapack", "dt": 1 / 30} | options
    )


# Cases with the same record and the same kinds of options share a graph.
@pytest.mark.parametrize(
    ("values", "sigma", "sampler", "options"),
    [
        case("ar", TWO, 0.05, "compressed", noise_filter="ar:0.8", quick=True),
        case("a filter each", THREE, 0.05, "compressed", noise_filter=EACH_ITS_OWN),
        case(
            "fir, segments",
            SEGMENTS,
            CORRELATED,
            "compressed",
            noise_filter="fir:1,0.8,-0.3",
            delays=2,
            detrend="linear",
        ),
        case(
            "filter, gain, squares",
            SEGMENTS,
            UNEQUAL,
            "direct",
            noise_filter="ar:0.7",
            gain=0.004,
            dictionary="quadratic",
            detrend="mean",
        ),
        case(
            "filter, offset, rank",
            TWO,
            UNEQUAL,
            "compressed",
            noise_filter="ar:0.5",
            offset=0.01,
            delays=4,
            rank=2,
            estimator="noise-corrected",
        ),
        case("gain, offset", TWO + 1, 0.02, "compressed", gain=0.005, offset=0.01),
        case(
            "gain, offset, delays",
            SEGMENTS,
            0.02,
            "compressed",
            gain=CORRELATED / 100,
            offset=UNEQUAL / 3,
            delays=2,
        ),
        case("uniform, squares", TWO, 0.15, "direct", distribution="uniform", dictionary="quadratic"),
        case(
            "student, delays", SEGMENTS, UNEQUAL, "direct", distribution="student:5", delays=2, detrend="mean"
        ),
        case("outliers", TWO, CORRELATED, "direct", distribution="outliers:0.01:10"),
        case(
            "outliers, squares",
            TWO,
            0.03,
            "direct",
            distribution="outliers:0.01:10",
            dictionary="quadratic",
            offset=0.005,
        ),
        case("everything", TWO, 0.1, "direct", **EVERYTHING),
    ],
)
def test_sensor_errors(values, sigma, sampler, options):
    result = run(values, sigma, sampler=sampler, **options)
    assert_matches_loop(result, Experiment(values, sigma, **options))
    assert_theory_matches(result, 0.1 if "distribution" in options else 0.05)
    if result.sources is not None:
        np.testing.assert_allclose(sum(vars(result.sources).values()), result.analytic.variance, rtol=1e-9)


@pytest.mark.slow
def test_a_gain_error_moves_the_elements_but_not_the_eigenvalues():
    result = run(TWO, 0.0, gain=0.01)
    # K becomes G⁻¹KG, so an element off the diagonal moves by the difference of two gains.
    expected = 2 * 0.01**2 * result.operator**2 * (1 - np.eye(2))
    np.testing.assert_allclose(result.analytic.variance, expected, rtol=2e-3, atol=1e-20)
    np.testing.assert_allclose(result.sources.gain, result.analytic.variance, atol=1e-20)
    np.testing.assert_allclose(
        result.empirical.variance, expected, rtol=critical(2) * (2 / 40_000) ** 0.5, atol=1e-20
    )
    assert np.abs(result.eigenvalue_draws - result.eigenvalues.observed).max() < 1e-10
    assert result.eigenvalues.analytic.variance.max() < 1e-20


@pytest.mark.slow
def test_each_source_is_the_variance_that_it_adds():
    options = {"sampler": "direct"} | EVERYTHING
    whole = run(TWO, 0.1, **options)
    white = koopjax.experiment(TWO, 0.1, noise_filter="ar:0.6", samples=0, eigenvalues=False)
    np.testing.assert_allclose(whole.sources.noise, white.analytic.variance, rtol=0.01)
    for name in ("gain", "offset"):
        doubled = run(TWO, 0.1, **options | {name: 2 * options[name]})
        added = doubled.analytic.variance - whole.analytic.variance
        part = getattr(doubled.sources, name) - getattr(whole.sources, name)
        np.testing.assert_allclose(added, part, rtol=0.02, atol=1e-3 * whole.analytic.variance.min())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "options"), [("direct", EVERYTHING), ("compressed", {"noise_filter": "ar:0.8"})]
)
def test_a_realization_depends_on_the_seed_and_its_index_alone(sampler, options):
    def draws(**changes):
        return run(TWO, 0.1, sampler=sampler, **options, **changes).draws[:100]

    np.testing.assert_allclose(draws(samples=100, memory="1MB"), draws(), rtol=1e-10)
    assert (draws(seed=1) != draws()).all()


@pytest.mark.slow
def test_sweep_and_experiment_give_the_numbers_of_validate():
    options = {"samples": 2000, "eigenvalues": False} | EVERYTHING
    one, traced = koopjax.validate(TWO, 0.1, **options), koopjax.experiment(TWO, 0.1, **options)
    swept = koopjax.sweep(TWO, 0.05, scales=[1, 2], **options)
    for part in ("empirical", "analytic"):
        for moment in ("mean", "variance"):
            wanted, of_sweep, of_experiment = (
                getattr(getattr(r, part), moment) for r in (one, swept, traced)
            )
            np.testing.assert_allclose(of_sweep[1], wanted, rtol=1e-7)
            np.testing.assert_allclose(of_experiment, wanted, rtol=1e-7)
    np.testing.assert_allclose(swept.sources.gain[1], one.sources.gain, rtol=1e-7)


@pytest.mark.slow
def test_options_at_their_defaults_change_no_number():
    plain = koopjax.validate(TWO, 0.05, samples=100)
    same = koopjax.validate(
        TWO, 0.05, samples=100, noise_filter="white", distribution="gaussian", gain=0, offset=0
    )
    np.testing.assert_array_equal(same.draws, plain.draws)
    np.testing.assert_array_equal(same.analytic.variance, plain.analytic.variance)


@pytest.mark.parametrize("entry", [koopjax.validate, koopjax.experiment, partial(koopjax.sweep, scales=[1])])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(
            ({name: value, "noise": "independent"}, "no sensor makes it")
            for name, value in EVERYTHING.items()
        ),
        ({"distribution": "student:4"}, "no fourth moment"),
        ({"distribution": "outliers:2:10"}, "between 0 and 1"),
        ({"distribution": "laplas"}, "laplace"),
        ({"distribution": "laplace", "sampler": "compressed"}, "Gaussian noise only"),
        ({"noise_filter": "pmu:M"}, "Give dt"),
        ({"noise_filter": ["ar:0.5", "white"]}, "different noise filters"),
        ({"gain": -0.1}, "negative"),
    ],
)
def test_what_makes_no_sense_is_refused_with_the_reason(entry, options, message):
    with pytest.raises(koopjax.InputError, match=message):
        entry(TWO, CORRELATED, **options)


@pytest.mark.slow
def test_gain_errors_that_swamp_squared_features_get_a_warning():
    options = {"dictionary": "quadratic", "sampler": "direct", "samples": 10, "eigenvalues": False}
    for gain, warned in ((0.03, True), (0.001, False)):
        result = koopjax.validate(205 + 0.02 * TWO[:, :1], 0.002, gain=gain, **options)
        assert any("loses its precision" in text for text in result.warnings) == warned
