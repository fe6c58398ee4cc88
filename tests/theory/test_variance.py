"""The theories of K against the Monte Carlo, which tests/montecarlo checks against NumPy."""

import numpy as np
import pytest
from reference import PAPER_SIGMA, assert_theory_holds, assert_within, critical

import koopjax
from koopjax._results.verdict import judge

FITS = [(d, n) for d in ("identity", "quadratic") for n in ("independent", "sensor")]


@pytest.mark.slow
@pytest.mark.parametrize(("dictionary", "noise"), FITS)
def test_three_bus(three_bus, dictionary, noise):
    sigmas = [np.full(4, 10.0**power) for power in range(-6, -1)] + [PAPER_SIGMA] * (noise == "independent")
    samples = 20_000 if (dictionary, noise) == ("quadratic", "sensor") else 100_000
    swept = koopjax.sweep(three_bus, sigmas=sigmas, dictionary=dictionary, noise=noise, samples=samples)
    assert_theory_holds(swept, 0.03)
    shift = np.abs(swept.analytic.mean - swept.empirical.mean) / np.sqrt(swept.empirical.variance)
    assert shift.max() < 0.25

    if dictionary == "identity":
        spectrum, pair = swept.eigenvalues, (slice(2, 5), 1)
        assert (spectrum.analytic.mean[pair].imag > 0.03).all()
        assert spectrum.damping_reliable[pair].all()
        for name in ("frequency_variance", "damping_variance"):
            theory, found = (getattr(law, name)[pair] for law in (spectrum.analytic, spectrum.empirical))
            np.testing.assert_allclose(theory, found, rtol=0.1)
        theory, found = spectrum.analytic.covariance[pair], spectrum.empirical.covariance[pair]
        deviations = np.sqrt(np.diagonal(found, 0, 1, 2))
        assert np.abs((theory - found) / deviations[:, None] / deviations[:, :, None]).max() < 0.1


def test_eigenvector_variances(three_bus):
    result = koopjax.validate(three_bus, 1e-3, samples=20_000, eigenvectors=True, eigensolver="lapack")
    for side in (result.eigenvectors.right, result.eigenvectors.left):
        assert_within(side.analytic.spread**2, side.empirical.spread**2, np.sqrt(2 / result.samples), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["independent", "sensor"])
def test_ill_conditioned_real_features_in_any_unit(isone, noise):
    options = {"dictionary": "quadratic", "noise": noise, "eigenvalues": False}
    assert np.linalg.cond(np.hstack([isone.values, isone.values**2])) > 1e11
    kilovolts = koopjax.validate(isone, "polynomial", samples=8000, **options)
    assert_theory_holds(kilovolts)

    volts = koopjax.validate(1000 * isone.values, 1000 * kilovolts.sigma, samples=100, **options)
    units = np.repeat([1e3, 1e6], len(isone.channels))
    factor, deviation = units / units[:, None], np.sqrt(kilovolts.analytic.variance)
    np.testing.assert_allclose(volts.analytic.variance / factor**2, kilovolts.analytic.variance, rtol=1e-4)
    assert np.abs((volts.draws / factor - kilovolts.draws[:100]) / deviation).max() < 1e-2


@pytest.mark.parametrize("dictionary", ["identity", "quadratic"])
def test_at_zero_signal_both_theories_are_the_papers_formula(dictionary):
    result = koopjax.validate(
        np.zeros((1001, 4)), PAPER_SIGMA, dictionary=dictionary, noise="independent", samples=100_000
    )
    features = np.concatenate([PAPER_SIGMA**2, 3 * PAPER_SIGMA**4])[: len(result.operator)]
    expected = features / features[:, None] / (1000 - len(features) - 1)
    np.testing.assert_allclose(result.published.variance, expected, rtol=1e-13)
    np.testing.assert_allclose(result.analytic.variance, expected, rtol=1e-12)
    assert_theory_holds(result, 0)
    assert result.verdicts["published"].outcome == result.verdicts["analytic"].outcome == "agrees"


def test_moments_of_the_pseudo_inverse():
    sigma, rng = np.array([0.5, 2.0]), np.random.default_rng(0)
    published = koopjax.validate(
        np.zeros((21, 2)), sigma, samples=2, noise="independent", eigenvalues=False
    ).published
    entries = np.linalg.pinv(sigma * rng.normal(size=(40_000, 20, 2)))[:, :, 0]
    for draws, expected in ((entries, published.pinv_mean), (entries**2, published.pinv_variance)):
        assert (np.abs(draws.mean(axis=0) - expected) < critical(4) * draws.std(axis=0) / 200).all()


def test_the_verdict_rejects_what_is_wrong(three_bus):
    result = koopjax.validate(three_bus, 1e-3, noise="independent")
    published = result.verdicts["published"]
    assert (result.verdicts["analytic"].outcome, published.outcome) == ("agrees", "disagrees")
    assert published.highest > 1e5
    assert "pure noise" in published.reason
    found = result.empirical
    scaled = judge(
        1.3 * result.analytic.variance,
        found.variance,
        found.variance_error,
        0.1,
        "{}{}".format,
        found.variance > 0,
    )
    assert scaled.outcome == "disagrees"
    few = koopjax.validate(three_bus, 1e-3, noise="independent", samples=100)
    assert few.verdicts["analytic"].outcome == "too few samples to tell"


def test_bias_r_and_intervals_follow_from_the_draws(three_bus):
    result = koopjax.validate(three_bus, PAPER_SIGMA, noise="independent", samples=10_000)
    found, errors = result.empirical, result.draws - result.operator
    np.testing.assert_allclose(found.mean_square_error, (errors**2).sum(axis=0) / 9999, rtol=1e-9)
    np.testing.assert_allclose(found.bias, errors.mean(axis=0) / errors.std(axis=0, ddof=1), rtol=1e-9)
    low, high = np.moveaxis(found.interval(0.9), -1, 0)
    inside = ((low < result.draws) & (result.draws < high)).mean(axis=0)
    assert np.abs(inside - 0.9).max() < critical(16) * np.sqrt(0.09 / 10_000)


@pytest.mark.slow
def test_marchenko_pastur_fits_singular_values_and_not_eigenvalues():
    laws = koopjax.validate(
        np.zeros((601, 24)), 1.0, noise="independent", samples=1500, eigensolver="lapack"
    ).law_verdicts
    assert laws["singular values"].outcome == "agrees"
    assert laws["eigenvalues"].outcome == laws["orthogonality"].outcome == "disagrees"
