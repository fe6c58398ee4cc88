import jax
import numpy as np
import pytest
from reference import ringdown
from scipy import optimize, stats

import koopjax
from koopjax._montecarlo.spectrum import match
from koopjax._theory.spectral import frequency_and_damping


@pytest.fixture(scope="module", params=["lapack", "jax"])
def result(request, three_bus):
    return koopjax.validate(three_bus, 1e-2, samples=3000, eigenvectors=True, eigensolver=request.param)


@pytest.fixture(scope="module")
def by_numpy(result):
    """The eigenvalues and right eigenvectors of each draw, matched by optimal assignment."""
    values, vectors = np.linalg.eig(result.draws)
    targets = result.eigenvalues.analytic.mean[:, None]
    order = np.array([optimize.linear_sum_assignment(np.abs(row - targets))[1] for row in values])
    return np.take_along_axis(values, order, 1), np.take_along_axis(vectors, order[:, None], 2)


@pytest.mark.slow
def test_eigenvalue_statistics_are_those_of_numpy_on_the_same_draws(result, by_numpy):
    values, found = by_numpy[0], result.eigenvalues
    np.testing.assert_allclose(result.eigenvalue_draws, values, atol=1e-11)
    np.testing.assert_allclose(found.empirical.mean, values.mean(axis=0), atol=1e-12)
    covariances = [np.cov(column.real, column.imag) for column in values.T]
    np.testing.assert_allclose(found.empirical.covariance, covariances, rtol=1e-6, atol=1e-20)
    np.testing.assert_allclose(found.skewness[:, 0], stats.skew(values.real), atol=1e-6)
    np.testing.assert_allclose(found.kurtosis[:, 0], stats.kurtosis(values.real, fisher=False), atol=1e-6)
    rates = np.log(values) / 0.01
    for name, draws in (
        ("frequency", np.abs(rates.imag) / (2 * np.pi)),
        ("damping", -rates.real / np.abs(rates)),
    ):
        np.testing.assert_allclose(getattr(found.empirical, name), draws.mean(axis=0), atol=1e-9)
        np.testing.assert_allclose(
            getattr(found.empirical, f"{name}_variance"), draws.var(0, ddof=1), 1e-6, 1e-20
        )
    ordered = np.sort(values.real)[:, ::-1, None]
    np.testing.assert_allclose(found.ordered_moments, (ordered ** np.arange(1, 5)).mean(axis=0), atol=1e-10)


def test_eigenvector_statistics_are_those_of_numpy_on_the_same_draws(result, by_numpy):
    vectors, mean, values = result.eigenvectors, result.analytic.mean, result.eigenvalues.analytic.mean
    np.testing.assert_allclose(
        mean @ vectors.right.analytic.mean, vectors.right.analytic.mean * values, atol=1e-10
    )
    np.testing.assert_allclose(
        mean.T @ vectors.left.analytic.mean, vectors.left.analytic.mean * values, atol=1e-10
    )
    for found, draws in ((vectors.right, by_numpy[1]), (vectors.left, np.linalg.inv(by_numpy[1]).mT)):
        overlap = (draws * found.analytic.mean.conj()).sum(axis=1, keepdims=True)
        aligned = draws * np.exp(-1j * np.angle(overlap)) / np.linalg.norm(draws, axis=1, keepdims=True)
        np.testing.assert_allclose(found.empirical.mean, aligned.mean(axis=0), atol=1e-9)
        np.testing.assert_allclose(found.empirical.variance, aligned.var(axis=0, ddof=1), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 4, 13])
def test_the_default_solver_of_long_runs_agrees_with_numpy(channels):
    samples = 410_000 // channels**2
    for sigma in (1e-6, 0.05, 30):
        result = koopjax.validate(ringdown(channels=channels), sigma, samples=samples, noise="independent")
        assert result.eigensolver == ("aberth" if channels > 1 else "lapack")
        found, expected = result.eigenvalue_draws, np.linalg.eigvals(result.draws)
        distances = np.abs(found[:, :, None] - expected[:, None])
        assert max(distances.min(axis=1).max(), distances.min(axis=2).max()) < 1e-10


def test_matching_is_one_to_one_and_a_steady_eigenvalue_keeps_its_own():
    targets, spreads = np.array([0.9, 0.8 + 0j]), np.array([1e-2, 1e-8])
    # The first has wandered past the second, and is now farther from its own place than that one is.
    values = np.array([[0.8001], [0.7 + 0j]])
    assert jax.device_get(match(values, targets, spreads)).ravel().tolist() == [1, 0]
    pair = np.array([[0.85 + 0.1j, 0.85 - 0.1j], [0.85 - 0.1j, 0.85 + 0.1j]])
    assert jax.device_get(match(pair, targets, spreads)).tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize("rounding", [-1e-15, 0, 1e-15])
def test_the_upper_of_a_pair_chooses_first_whatever_the_rounding_of_their_variances(rounding):
    targets = np.array([0.8 + 0.01j, 0.8 - 0.01j])
    # The pair has split into two real eigenvalues, and both targets are nearer to the second.
    values = np.array([[0.7 + 0j], [0.81 + 0j]])
    with jax.enable_x64():
        chosen = jax.device_get(match(values, targets, 1e-3 * np.array([1, 1 + rounding])))
    assert chosen.ravel().tolist() == [1, 0]


def test_crowded_eigenvalues_are_flagged_and_their_matches_called_ambiguous(three_bus):
    options = {"samples": 3000, "eigenvectors": True, "eigensolver": "lapack"}
    clear, crowded = (koopjax.validate(three_bus, sigma, **options).eigenvalues for sigma in (1e-3, 100))
    assert clear.reliable.all()
    assert not clear.ambiguous.any()
    assert not crowded.reliable.any()
    assert crowded.ambiguous.min() > 0.2


def test_frequency_and_damping_of_special_eigenvalues():
    values = np.array([0, 1, 0.5, 2, -1, -0.5, 1j])
    frequency, damping = frequency_and_damping(values.real, values.imag)
    np.testing.assert_allclose(frequency, [0, 0, 0, 0, 0.5, 0.5, 0.25], atol=1e-7)
    np.testing.assert_allclose(
        damping, [1, 0, 1, -1, 0, np.log(2) / np.hypot(np.log(2), np.pi), 0], atol=1e-7
    )


@pytest.mark.slow
def test_a_distant_cluster_does_not_discredit_the_leading_eigenvalues(isone):
    result = koopjax.validate(isone, samples=8000)
    assert result.eigenvalues.reliable[:2].all()
    assert not result.eigenvalues.reliable[result.eigenvalues.ambiguous > 0.05].any()
    assert result.verdicts["eigenvalues"].outcome == "agrees"
