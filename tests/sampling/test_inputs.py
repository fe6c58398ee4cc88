"""Control inputs: against PyDMD's DMDc, the NumPy loop and the theory."""

import numpy as np
import pytest
from reference import Experiment, assert_matches_loop, assert_theory_matches

import koopjax

K, B = np.array([[0.9, 0.3], [-0.3, 0.9]]), np.array([[0.5, -0.2], [0.1, 0.3]])


def driven(feedback=0.0, rows=401):
    """A switch, two states and a smooth input, in that order. With feedback the last follows the state."""
    rng, values = np.random.default_rng(0), np.zeros((rows, 4))
    values[:, 0] = np.repeat(rng.integers(2, size=rows), 7)[:rows]
    for t in range(rows):
        values[t, 1:3] = values[t - 1, 1:3] @ K + values[t - 1, [0, 3]] @ B if t else 1
        values[t, 3] = -feedback * values[t, 1] if feedback else rng.normal()
    return values


CLEAN = driven()
MEASURED = CLEAN + np.random.default_rng(1).normal(size=CLEAN.shape) * [0, 0.05, 0.05, 0]


def run(values, sigma, **options):
    return koopjax.validate(values, sigma, inputs=[0, 3], samples=40_000, eigensolver="lapack", **options)


@pytest.mark.slow
def test_the_fit_is_that_of_dmdc():
    from pydmd import DMDc

    exact = run(CLEAN, 0.03)
    np.testing.assert_allclose(exact.operator, K, atol=1e-12)
    np.testing.assert_allclose(exact.inputs.operator, B, atol=1e-12)

    result = run(MEASURED, 0.03)
    peer = DMDc(svd_rank=-1, svd_rank_omega=-1).fit(MEASURED[:, 1:3].T, MEASURED[:-1, [0, 3]].T)
    np.testing.assert_allclose(np.sort_complex(result.eigenvalues.observed), np.sort_complex(peer.eigs))
    np.testing.assert_allclose(result.inputs.operator.T, peer.B)
    assert (result.sampler, result.inputs.names) == ("compressed", result.record.channels[2:])
    assert not any("feedback" in warning for warning in result.warnings)


@pytest.mark.parametrize("sigma", [0.03, np.array([0, 0.03, 0.06, 0.2])], ids=["exact", "noisy"])
def test_inputs_are_exact_unless_sigma_names_them(sigma):
    result = run(MEASURED, sigma)
    assert_matches_loop(result, Experiment(MEASURED, sigma, inputs=[0, 3]))
    assert_theory_matches(result)


def test_an_input_under_feedback_is_named():
    values = driven(0.4) + np.random.default_rng(1).normal(size=CLEAN.shape) * [0, 0.03, 0.03, 0]
    result = run(values, 0.03)
    (warning,) = (text for text in result.warnings if "feedback" in text)
    switch, follower = map(repr, result.inputs.names)
    assert follower in warning and switch not in warning


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        ("compressed", {"delays": 2, "detrend": "mean", "noise_filter": "ar:0.6", "gain": 0.002}),
        ("compressed", {"delays": 2, "rank": 2, "estimator": "total-least-squares"}),
        ("direct", {"estimator": "forward-backward", "dictionary": "quadratic"}),
    ],
    ids=["delays", "rank", "squares"],
)
def test_inputs_combine(sampler, options):
    segments, sigma = [MEASURED[:150], MEASURED[150:]], np.array([0, 0.02, 0.03, 0.05])
    result = run(segments, sigma, sampler=sampler, **options)
    assert_matches_loop(result, Experiment(segments, sigma, inputs=[0, 3], **options))
    assert_theory_matches(result)
