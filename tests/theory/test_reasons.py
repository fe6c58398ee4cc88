"""A verdict that disagrees names the real cause."""

import numpy as np
import pytest
from reference import critical, eigenvalue_error, ringdown

import koopjax

pytestmark = pytest.mark.slow


def reason(values, sigma, **options):
    verdict = koopjax.validate(values, sigma, eigenvalues=False, **options).verdicts["analytic"]
    assert verdict.outcome == "disagrees"
    return verdict.reason


def test_a_missing_rank():
    """The advice must also work: with a rank, the same record and noise agree."""
    values = ringdown(60, 2)
    assert "Give a rank" in reason(values, 1e-4, delays=10, tolerance=0.03)
    with_rank = koopjax.validate(values, 1e-4, delays=10, rank=2, eigenvalues=False)
    assert with_rank.verdicts["analytic"].outcome == "agrees"


def test_a_rank_that_is_too_high_or_splits_a_pair():
    t = np.arange(201)[:, None] * 2 * np.pi / 20
    values = np.hstack([3 * np.cos(t), 3 * np.sin(t), np.cos(3 * t), np.sin(3 * t)])
    assert "Rank 3 cuts between" in reason(values, 0.01, rank=3, samples=4000)


def test_sigma_at_the_resolution_of_the_record(recordings):
    record = koopjax.read(recordings / "kundur" / "sbtranpma1.mat", variable="mac_spd", window="1:")
    result = koopjax.validate(record, delays=20, rank=8, samples=10_000, eigenvalues=False)
    assert any("floating-point resolution" in warning for warning in result.warnings)
    # Noise is never added to the samples, so it is not lost in their rounding.
    assert result.verdicts["analytic"].outcome == "agrees"


def test_eigenvalues_that_second_order_moves_are_not_called_reliable():
    """A weak mode beside a strong one. No eigenvalue is near another, so only curvature can spoil them."""
    waves = np.exp(np.arange(300)[:, None] * np.array([-0.002 + 0.3j, -0.004 + 0.8j])) * [1, 0.1]
    values = np.hstack([waves.real, waves.imag]) @ np.random.default_rng(0).normal(size=(4, 4))
    for sigma, count in ((0.005, 4), (0.15, 2)):
        result = koopjax.validate(values, sigma, delays=6, rank=4, eigensolver="lapack")
        law = result.eigenvalues
        assert law.reliable.sum() <= count and law.reliable.all() == (count == 4)
        variances = (part.variance[law.reliable] for part in (law.analytic, law.empirical))
        assert np.all(
            np.abs(np.divide(*variances) - 1) < 0.1 + critical(4) * eigenvalue_error(result)[law.reliable]
        )
