"""Dictionary, noise model, estimator, delays and rank in pairs: against the NumPy loop, and the theory."""

import numpy as np
import pytest
from reference import Experiment, assert_matches_loop, assert_theory_matches, ringdown, stirred

import koopjax

TLS, FB, NC = "total-least-squares", "forward-backward", "noise-corrected"
TWO, FOUR = stirred(401, 2), stirred(401, 4)
SEGMENTS = [FOUR[:150] + 3, FOUR[150:] - 2]
UNEQUAL = np.array([0.01, 0.02, 0.04, 0.03])
CORRELATED = np.outer(UNEQUAL, UNEQUAL) * (0.4 * np.eye(4) + 0.6)


def case(name, values, sigma, sampler, *, quick=False, **options):
    return pytest.param(values, sigma, sampler, options, id=name, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize(
    ("values", "sigma", "sampler", "options"),
    [
        case("delays on a clean record", ringdown(401, 2), 0.01, "compressed", delays=2, quick=True),
        case(
            "rank, segments",
            SEGMENTS,
            CORRELATED,
            "compressed",
            delays=3,
            rank=4,
            estimator=TLS,
            detrend="linear",
        ),
        case(
            "rank, independent", TWO, 0.05, "compressed", delays=5, rank=2, estimator=NC, noise="independent"
        ),
        case("delays, corrected", TWO, 0.02, "direct", delays=2, estimator=NC, detrend="mean"),
        case(
            "backward, independent",
            SEGMENTS,
            UNEQUAL,
            "direct",
            estimator=FB,
            noise="independent",
            detrend="mean",
        ),
        case(
            "squares, independent",
            TWO,
            UNEQUAL[1:3],
            "compressed",
            dictionary="quadratic",
            delays=2,
            noise="independent",
        ),
        case("squares, rank", TWO, 0.03, "direct", dictionary="quadratic", delays=3, rank=5, estimator=FB),
        case("polynomial, total", TWO, UNEQUAL[:2], "direct", dictionary="polynomial:2", estimator=TLS),
        case(
            "cubic, independent", TWO[:, :1], 0.05, "direct", dictionary="polynomial:3", noise="independent"
        ),
    ],
)
def test_a_fit(values, sigma, sampler, options):
    result = koopjax.validate(values, sigma, sampler=sampler, samples=40_000, eigensolver="lapack", **options)
    assert_matches_loop(result, Experiment(values, sigma, **options))
    assert_theory_matches(result)
