"""A verdict that disagrees names the real cause."""

import numpy as np
import pytest
from reference import ringdown

import koopjax

pytestmark = pytest.mark.slow


def reason(values, sigma, **options):
    verdict = koopjax.validate(values, sigma, eigenvalues=False, **options).verdicts["analytic"]
    assert verdict.outcome == "disagrees"
    return verdict.reason


def test_a_missing_rank():
    said = reason(ringdown(60, 2), 1e-4, delays=10, tolerance=0.03)
    assert "Give a rank" in said and "too large" not in said


def test_a_rank_that_is_too_high_or_splits_a_pair():
    t = np.arange(201)[:, None] * 2 * np.pi / 20
    values = np.hstack([3 * np.cos(t), 3 * np.sin(t), np.cos(3 * t), np.sin(3 * t)])
    assert "Rank 3 cuts between" in reason(values, 0.01, rank=3, samples=4000)


def test_sigma_at_the_resolution_of_the_record(recordings):
    record = koopjax.read(recordings / "kundur" / "sbtranpma1.mat", variable="mac_spd", window="1:")
    result = koopjax.validate(record, delays=20, rank=8, samples=2000, eigenvalues=False)
    print(result.sigma, result.verdicts, result.warnings)
    assert "floating-point resolution" in reason(
        record, 5e-17, delays=20, rank=8, samples=2000, sampler="direct"
    )
