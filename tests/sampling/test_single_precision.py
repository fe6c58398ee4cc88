"""float32 against float64 on the same random numbers, realization by realization."""

import numpy as np
import pytest
from reference import ROUNDING, ringdown, stirred
from studies import study_of

import koopjax
from koopjax._sampling import routes
from koopjax._sampling.single_precision import MAX_SIGNAL_TO_NOISE

CLEAN = ringdown(801, 4)


def largest_difference(found, expected):
    """In standard deviations, over the elements of K and the eigenvalues that stand apart."""
    reliable = expected.eigenvalues.reliable
    pairs = [
        (found.draws, expected.draws),
        (found.eigenvalue_draws[:, reliable], expected.eigenvalue_draws[:, reliable]),
    ]
    varying = [(a[:, b.var(axis=0) > ROUNDING], b[:, b.var(axis=0) > ROUNDING]) for a, b in pairs]
    return max(np.max(np.abs(a - b) / b.std(axis=0), initial=0) for a, b in varying)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "options"),
    [
        (CLEAN, {"delays": 4}),
        (CLEAN, {"delays": 6, "rank": 4, "sampler": "direct"}),
        (CLEAN @ np.random.default_rng(0).normal(size=(4, 16)), {}),
        (CLEAN[:30] @ np.random.default_rng(0).normal(size=(4, 80)), {"rank": 4}),
    ],
    ids=["delays", "rank", "plain", "wide"],
)
def test_at_the_bound_of_its_rule_float32_moves_a_realization_by_little(values, options, monkeypatch):
    """The records are clean, so that most directions hold only noise, which is the worst case."""
    sigma = 1.01 * np.linalg.norm(values) / len(values) ** 0.5 / MAX_SIGNAL_TO_NOISE
    assert study_of(values, sigma, **options).program.sampler.dtype == "float32"
    single = koopjax.validate(values, sigma, samples=100, **options)
    monkeypatch.setattr(routes, "float32_suffices", lambda *_: False)
    double = koopjax.validate(values, sigma, samples=100, **options)
    assert 0 < largest_difference(single, double) < 0.01
    np.testing.assert_allclose(single.empirical.variance, double.empirical.variance, rtol=1e-3, atol=1e-24)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"delays": 2, "rank": 3, "gain": 0.001, "noise_filter": "ar:0.5", "estimator": "total-least-squares"},
        {"dictionary": "quadratic", "rank": 3, "detrend": "mean"},
        {"dictionary": "polynomial:2", "distribution": "laplace"},
    ],
    ids=["sensors", "squares", "polynomial"],
)
def test_float32_can_be_demanded_of_any_fit(options):
    single, double = (
        koopjax.validate(stirred(1001, 2), 0.02, samples=100, dtype=dtype, **options)
        for dtype in ("float32", "float64")
    )
    assert 0 < largest_difference(single, double) < 0.01
    assert single.warnings == double.warnings
    assert single.verdicts["analytic"].compared == double.verdicts["analytic"].compared


@pytest.mark.slow
def test_demanded_float32_warns_where_delays_leave_it_too_few_digits():
    result = koopjax.validate(CLEAN[:, :2], 1e-9, delays=4, samples=100, dtype="float32", eigenvalues=False)
    assert any("float32 rounding" in warning for warning in result.warnings)
