"""The compressed sampler of `quadratic` under sensor noise: against a NumPy loop and `direct`."""

import jax
import numpy as np
import pytest
from reference import Experiment, assert_matches_loop, assert_same_law, critical, loop, ringdown, stirred
from scipy import signal
from studies import study_of

import koopjax
from koopjax._montecarlo import graph

ROWS = 1601
TWO, UNEQUAL = stirred(ROWS, 2), np.array([0.03, 0.06])
SEGMENTS = [TWO[:500] + 3, TWO[500:] - 2]
CORRELATED = np.outer(UNEQUAL, UNEQUAL) * (0.2 * np.eye(2) + 0.8)
AMBIENT = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(ROWS, 2)), axis=0)
KILOVOLTS = 205 + 0.01 * AMBIENT[:, :1] + 0.001 * AMBIENT
RECORDS = {
    "zero signal": (0 * TWO, UNEQUAL),
    "noise as large as signal": (TWO, 10 * UNEQUAL),
    "tiny noise": (ringdown(ROWS, 2), 1e-5 * UNEQUAL),
    "an exact channel": (TWO, np.array([0.05, 0])),
    "spikes": (AMBIENT + 30 * (np.arange(ROWS) % 97 == 5)[:, None], 10 * UNEQUAL),
    "ill conditioned": (KILOVOLTS, UNEQUAL / 30),
}


def run(values, sigma, **options):
    result = koopjax.validate(values, sigma, dictionary="quadratic", eigensolver="lapack", **options)
    assert (result.sampler, result.failed) == (options.get("sampler", "compressed"), 0)
    return result


@pytest.mark.slow
@pytest.mark.parametrize("record", RECORDS)
def test_a_plain_fit_has_the_law_of_a_numpy_loop(record):
    assert_same_law(
        run(*RECORDS[record], samples=10_000), loop(*RECORDS[record], 2500, dictionary="quadratic")
    )


@pytest.mark.slow
def test_a_realization_depends_on_the_seed_and_its_number_alone():
    whole = run(TWO, UNEQUAL, samples=10_000).draws
    np.testing.assert_allclose(run(TWO, UNEQUAL, samples=7).draws, whole[:7], rtol=1e-11)
    assert not np.isin(run(TWO, UNEQUAL, samples=10_000, seed=1).draws, whole).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "sigma", "options"),
    [
        (SEGMENTS, 25 * CORRELATED, {"detrend": "linear"}),
        # Noise this loud shows whether the mean Gram matrix has the squares' exact covariance.
        (SEGMENTS, 50 * CORRELATED, {"delays": 2, "rank": 5, "detrend": "mean"}),
        (stirred(ROWS, 3), 0.03, {"inputs": [2], "estimator": "total-least-squares", "gain": 0.01}),
        (TWO / 3 + 0.2, 10 * UNEQUAL, {"gain": 0.03, "offset": 0.05}),
    ],
    ids=["detrended segments", "delays and a rank", "inputs", "calibration"],
)
def test_other_fits_have_the_law_of_a_numpy_loop(values, sigma, options):
    result = run(values, sigma, samples=10_000, **options)
    assert_matches_loop(result, Experiment(values, sigma, dictionary="quadratic", **options), 2500)


@pytest.mark.slow
@pytest.mark.parametrize("record", ["zero signal", "spikes", "ill conditioned"])
def test_the_eigenvalues_have_the_tails_of_the_direct_sampler(record):
    """The two end rows alone decide the eigenvalue at 1 of the ill conditioned record."""
    ours, theirs = (
        np.sort(
            np.abs([run(*RECORDS[record], samples=10_000, seed=k, **how).eigenvalue_draws for k in range(4)])
        )
        for how in ({}, {"sampler": "direct"})
    )
    low, high = np.quantile(theirs, [0.01, 0.99], axis=(0, 1))
    shares = np.mean([ours < low, ours > high], axis=(1, 2))
    assert np.abs(shares - 0.01).max() < critical(shares.size) * np.sqrt(2 * 0.01 * 0.99 / 40_000)


@pytest.mark.slow
def test_a_real_record_with_many_gaps_has_the_law_of_a_numpy_loop(isone):
    values = np.array_split(isone.values[:, :6], 20)
    assert_same_law(run(values, 0.005, samples=5000), loop(values, 0.005, 2000, dictionary="quadratic"))


@pytest.mark.parametrize(
    ("values", "sigma", "options", "reason"),
    [
        (TWO[:800], 0.1, {}, "needs 816 snapshot pairs here, and there are 799"),
        (stirred(ROWS, 10), 0.1, {}, "needs 1800 snapshot pairs"),
        (np.array_split(TWO, 5), 0.1, {"detrend": "linear"}, "needs 2000 snapshot pairs"),
        (TWO, 0.1, {"noise_filter": "ar:0.5"}, "white noise only"),
        (TWO, 0.1, {"distribution": "laplace"}, "Gaussian noise only"),
        (TWO, 0.1, {"gain": 0.04}, "gain errors of at most 3%"),
        (stirred(ROWS, 13), np.eye(13) + 1, {}, "13 correlated channels has too large a covariance"),
    ],
)
def test_it_is_refused_with_the_reason(values, sigma, options, reason):
    with pytest.raises(koopjax.InputError, match=reason):
        koopjax.validate(values, sigma, dictionary="quadratic", sampler="compressed", **options)


@pytest.mark.parametrize("rank", [None, 2])
def test_auto_falls_back_on_a_short_record(rank):
    samplers = [
        study_of(values, UNEQUAL, dictionary="quadratic", rank=rank).program.sampler.name
        for values in (TWO, TWO[:800])
    ]
    assert samplers == ["compressed", "direct"]


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_realizations_are_one_graph_with_no_decomposition(platform):
    study = study_of(
        TWO, UNEQUAL, platform, dictionary="quadratic", delays=2, detrend="mean", eigenvalues=False
    )
    program = study.program
    data = study.data
    with jax.enable_x64():
        plan = jax.eval_shape(lambda data: graph.set_up(program, data, jax.numpy.asarray(UNEQUAL))[1], data)
        traced = jax.jit(graph.run_chunk, static_argnums=0).trace(
            program, plan, np.uint64(0), np.arange(8), 8
        )
        text = traced.lower(lowering_platforms=(platform.replace("gpu", "cuda"),)).as_text()
    assert "stablehlo.dot_general" in text
    assert not [word for word in ("callback", "syevd", "syevj", "gesdd", "gesvd") if word in text]
