"""The general fits against textbook NumPy versions, and the plain ones against other packages."""

import jax.numpy as jnp
import numpy as np
import pytest
from reference import (
    assert_same_law,
    assert_theory_holds,
    assert_within,
    critical,
    least_squares,
    loop,
    ringdown,
)
from scipy import linalg

import koopjax

NOISY = ringdown() + 0.02 * np.random.default_rng(5).normal(size=(301, 3))


def total_least_squares(x, y):
    signal = np.linalg.svd(np.hstack([x, y]), full_matrices=False).Vh[: x.shape[1]]
    return np.linalg.solve(*np.hsplit(signal, 2))


def forward_backward(x, y):
    forward, backward = np.linalg.lstsq(x, y)[0], np.linalg.lstsq(y, x)[0]
    return forward @ np.linalg.inv(linalg.sqrtm(backward @ forward)).real


def noise_corrected(x, y):
    return np.linalg.solve(x.T @ x - len(x) * 0.02**2 * np.eye(x.shape[1]), x.T @ y)


def hankel(values, delays):
    return np.hstack([values[k : len(values) - delays + 1 + k] for k in range(delays)])


def truncated(x, y, rank):
    basis = np.linalg.svd(x, full_matrices=False).Vh[:rank].T
    return np.sort_complex(np.linalg.eigvals(np.linalg.lstsq(x @ basis, y @ basis)[0]))


@pytest.mark.slow
def test_the_observed_operator_is_that_of_pydmd_and_deeptime(three_bus):
    from deeptime.decomposition import EDMD
    from pydmd import DMD

    values = three_bus.values
    plain = koopjax.validate(three_bus, 1e-3)
    peer = DMD(svd_rank=-1).fit(values.T)
    np.testing.assert_allclose(
        np.sort_complex(plain.eigenvalues.observed), np.sort_complex(peer.eigs), atol=1e-10
    )
    np.testing.assert_allclose(
        plain.operator.T, (peer.modes * peer.eigs) @ np.linalg.inv(peer.modes), atol=1e-9
    )

    lifted = koopjax.validate(three_bus, 1e-3, dictionary="quadratic", noise="independent")
    model = EDMD(lambda x: np.hstack([x, x**2])).fit((values[:-1], values[1:])).fetch_model()
    np.testing.assert_allclose(
        lifted.operator, model.operator, atol=1e-4
    )  # deeptime squares the condition number
    np.testing.assert_allclose(
        np.sort_complex(lifted.eigenvalues.observed), np.sort_complex(model.eigenvalues), atol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("solve", [total_least_squares, forward_backward, noise_corrected])
def test_estimators(solve):
    name = solve.__name__.replace("_", "-")
    result = koopjax.validate(NOISY, 0.02, estimator=name, samples=4000, eigenvalues=False)
    np.testing.assert_allclose(result.operator, solve(NOISY[:-1], NOISY[1:]), atol=1e-9)
    assert_same_law(result, loop(NOISY, 0.02, 2000, solve=solve))
    assert (result.theory, result.published, result.verdicts["published"].outcome) == (
        "autodiff",
        None,
        "not applicable",
    )

    # On a clean linear record, each of them removes nearly all the bias of least squares.
    truth = least_squares(ringdown()[:-1], ringdown()[1:])
    clean = koopjax.validate(ringdown(), 0.02, estimator=name, samples=4000, eigenvalues=False)
    means = np.array([truth, clean.empirical.mean, loop(ringdown(), 0.02, 500).mean(axis=0)])
    # Forward-backward corrects K up to a small change of basis, so it promises only the eigenvalues.
    for true, ours, plain in [np.sort_complex(np.linalg.eigvals(means)), means][
        : 1 + (solve != forward_backward)
    ]:
        assert np.linalg.norm(ours - true) < 0.05 * np.linalg.norm(plain - true)
    assert_theory_holds(koopjax.validate(ringdown(), 0.002, estimator=name, samples=4000, eigenvalues=False))


@pytest.mark.slow
def test_delays_share_their_noise_and_truncation_finds_more_modes_than_channels():
    t, rng = np.arange(200)[:, None], np.random.default_rng(0)
    values = np.exp(-0.01 * t) * np.cos(0.3 * t) + 0.5 * np.exp(-0.005 * t) * np.cos(0.8 * t + 1)
    result = koopjax.validate(values, 0.01, delays=12, rank="auto", samples=4000)
    assert result.basis.shape == (12, 4)
    expected = np.exp([-0.005 + 0.8j, -0.005 - 0.8j, -0.01 + 0.3j, -0.01 - 0.3j])
    np.testing.assert_allclose(result.eigenvalues.observed, expected, atol=1e-10)

    copies = (hankel(values + 0.01 * rng.normal(size=values.shape), 12) for _ in range(4000))
    draws = np.array([truncated(rows[:-1], rows[1:], 4) for rows in copies])
    order = np.argsort(result.eigenvalues.analytic.mean)
    assert_within(result.eigenvalues.empirical.variance[order], draws.var(axis=0), np.sqrt(4 / 4000), 0)
    assert_within(result.eigenvalues.analytic.variance[order], draws.var(axis=0), np.sqrt(2 / 4000), 0.05)
    assert_theory_holds(result)
    assert len(koopjax.validate(values, 0.01, delays=12, rank=0.9999, samples=4000).operator) == 4


@pytest.mark.slow
def test_the_two_area_mode_needs_delays(recordings):
    record = koopjax.read(recordings / "kundur" / "sbtranpma1.mat", variable="mac_spd", window="1:")
    law = koopjax.validate(record, 1e-6, delays=50, rank=8, samples=20, detrend="mean").eigenvalues.analytic
    assert np.abs(law.frequency - 0.5495).min() < 0.01


@pytest.mark.slow
def test_a_polynomial_dictionary_has_cross_terms_and_a_constant():
    values = np.random.default_rng(0).normal(size=(301, 2))

    def monomials(rows):
        a, b = rows.T
        return np.stack([a**0, a, b, a * a, a * b, b * b], axis=1)

    result = koopjax.validate(values, 0.01, dictionary="polynomial:2", samples=4000, eigenvalues=False)
    a, b = result.record.channels
    assert result.features == ("1", a, b, f"{a}^2", f"{a}*{b}", f"{b}^2")
    draws = loop(values, 0.01, 2000, solve=lambda x, y: np.linalg.lstsq(monomials(x), monomials(y))[0])
    np.testing.assert_allclose(result.empirical.mean[:, 0], np.eye(6)[0], atol=1e-12)
    assert_within(result.empirical.variance[:, 1:], draws.var(axis=0)[:, 1:], np.sqrt(2 / 2000 + 2 / 4000), 0)
    assert_within(result.analytic.variance[:, 1:], draws.var(axis=0)[:, 1:], np.sqrt(2 / 2000), 0.05)
    assert result.verdicts["analytic"].compared == 30


@pytest.mark.slow
def test_a_users_function_and_realizations_that_leave_its_domain():
    values = 1 + np.random.default_rng(0).uniform(size=(200, 2))
    values[7, 0] = 0.1
    options = {"dictionary": jnp.log, "samples": 4000}
    result = koopjax.validate(values, 0.001, **options)
    np.testing.assert_allclose(
        result.operator, np.linalg.lstsq(np.log(values[:-1]), np.log(values[1:]))[0], atol=1e-12
    )
    assert_theory_holds(result)

    # That one sample is now one standard deviation above 0.
    broken = koopjax.validate(values, 0.1, **options)
    assert abs(broken.failed / 4000 - 0.1587) < critical(1) * np.sqrt(0.1587 * 0.8413 / 4000)
    assert len(broken.draws) == 4000 - broken.failed
    np.testing.assert_allclose(broken.empirical.variance, broken.draws.var(axis=0, ddof=1), rtol=1e-9)
    assert any("not finite" in warning for warning in broken.warnings)
