"""Records with more channels than rows, and the shapes of modes: against the NumPy loop and PyDMD."""

import numpy as np
import pytest
from reference import Experiment, assert_matches_loop, assert_theory_matches, critical, matched, stirred

import koopjax
from koopjax._montecarlo.mode_shapes import DRAWS

pytestmark = pytest.mark.filterwarnings("ignore:Input data condition number")


def field(rows=24, height=10, width=16):
    """Two damped waves that travel over a grid, as measured."""
    t, y, x = np.ogrid[:rows, :height, :width]
    slow = np.exp(-0.01 * t - (y - 3) ** 2 / 20) * np.cos(0.5 * t - 0.4 * x)
    fast = 0.5 * np.exp(-0.03 * t - (x - 9) ** 2 / 40) * np.cos(1.3 * t - 0.7 * y)
    return slow + fast + 0.03 * np.random.default_rng(0).normal(size=slow.shape)


FIELD = field()
FLAT = FIELD.reshape(len(FIELD), -1)
UNEQUAL = np.linspace(0.04, 0.08, FLAT.shape[1])


def run(values, sigma, **options):
    return koopjax.validate(
        values, sigma, **{"rank": 4, "samples": 20_000, "eigensolver": "lapack"} | options
    )


def assert_shapes_match(result, fits):
    """Each mode of the loop is scaled so that its part along the reported one is 1."""
    shapes = result.shapes.mean.reshape(len(result.operator), -1)
    modes = []
    for operator, loadings in zip(*fits, strict=True):
        values, left = np.linalg.eig(operator[: len(shapes)].T)
        found = left.T[matched(values, result.eigenvalues.empirical.mean)] @ loadings
        modes.append(found / np.sum(found * shapes.conj(), axis=1, keepdims=True))
    mean, variance, z = np.mean(modes, axis=0), np.var(modes, axis=0, ddof=1), critical(shapes.size)
    np.testing.assert_allclose(np.linalg.norm(shapes, axis=1), 1)
    # The reported mean is the mode at the mean Gram matrix, which may miss by a small part of the spread.
    assert (np.abs(shapes - mean) / np.sqrt(variance)).max() < 0.1 + z / np.sqrt(len(modes))
    ratios = result.shapes.variance.reshape(shapes.shape) / variance
    error = np.sqrt(2 / len(modes) + 2 / DRAWS)
    assert np.abs(np.log(ratios)).max() < z * error
    assert np.abs(np.log(ratios).mean(axis=1)).max() < critical(len(shapes)) * error


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.06, UNEQUAL], ids=["equal", "unequal"])
def test_a_field(sigma):
    from pydmd import DMD

    result, experiment = run(FIELD, sigma), Experiment(FLAT, sigma, rank=4)
    assert result.sampler == "compressed"
    assert result.shapes.mean.shape == result.shapes.variance.shape == (4, *FIELD.shape[1:])
    peer = DMD(svd_rank=4).fit(FLAT.T)
    np.testing.assert_allclose(np.sort_complex(result.eigenvalues.observed), np.sort_complex(peer.eigs))
    assert result.eigenvalues.reliable.all()
    assert_shapes_match(result, assert_matches_loop(result, experiment, 2000))
    assert_theory_matches(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "sigma", "sampler", "options"),
    [
        (
            [FLAT[:11] + 1, FLAT[11:]],
            UNEQUAL,
            "compressed",
            {"delays": 2, "detrend": "mean", "noise_filter": "ar:0.6"},
        ),
        (
            FLAT[:, ::4],
            UNEQUAL[::4] ** 2 * 8,
            "direct",
            {"distribution": "laplace", "gain": 0.02, "offset": 0.01, "estimator": "total-least-squares"},
        ),
        (
            FLAT[:, ::2],
            0.05,
            "compressed",
            {"noise": "independent", "estimator": "noise-corrected", "delays": 2},
        ),
    ],
    ids=["delays, segments, filter", "tails, calibration", "independent"],
)
def test_wide_records_combine(values, sigma, sampler, options):
    result = run(values, sigma, **options)
    assert result.sampler == sampler
    assert_shapes_match(
        result, assert_matches_loop(result, Experiment(values, sigma, rank=4, **options), 2000)
    )
    assert_theory_matches(result, 0.1 if "distribution" in options else 0.05)


@pytest.mark.slow
def test_the_shapes_of_a_narrow_record():
    values = stirred(201, 4) @ np.random.default_rng(0).normal(size=(4, 6))
    sigma, options = np.linspace(0.03, 0.1, 6), {"rank": 4, "delays": 2}
    result = run(values.reshape(-1, 2, 3), sigma, **options)
    assert result.shapes.mean.shape == (4, 2, 3)
    assert_shapes_match(result, assert_matches_loop(result, Experiment(values, sigma, **options)))


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((150, 5000), {}, "Give a rank"),
        ((4, 900), {}, "probably transposed"),
        ((8, 2**20 + 1), {"rank": 2}, "limit is 1,048,576"),
        ((40, 5000), {"rank": 2, "dictionary": "quadratic"}, "need the identity dictionary"),
        ((600, 5000), {"rank": 513}, "limit is 512"),
    ],
)
def test_what_is_past_a_limit_is_refused_before_any_work(shape, options, message, monkeypatch):
    monkeypatch.setattr("koopjax._operator.validate.run_levels", None)
    with pytest.raises(koopjax.InputError, match=message) as refusal:
        koopjax.validate(np.random.default_rng(0).normal(size=shape), 0.1, **options)
    assert len(str(refusal.value)) < 400
    assert ("transposed" in str(refusal.value)) == ("transposed" in message)
