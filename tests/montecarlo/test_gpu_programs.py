"""The programs of a GPU, run on the CPU. They draw the same numbers, so they must give the same results."""

import jax
import numpy as np
import pytest
from reference import ringdown, stirred

import koopjax
from koopjax._runtime import devices
from koopjax.linalg._platforms import on_its_platform

COVARIANCE = 1e-3 * np.array([[1, 0.8, -0.5], [0.8, 2, 0], [-0.5, 0, 1]])
DUPLICATED = ringdown()[:, [0, 1, 0]]
TLS = "total-least-squares"
DIRECT = {"sampler": "direct", "eigenvalues": False}
CASES = {
    "compressed": (ringdown(), 0.3, {}),
    "compressed, many channels": (ringdown(301, 13), 0.3, {}),
    "float32": (ringdown(), 1e-4, DIRECT | {"dtype": "float32", "dictionary": "quadratic"}),
    "eigenvectors": (ringdown(), 0.01, {"eigenvectors": True}),
    "an eigenvalue that only QR finds": (DUPLICATED, [0, 0.05, 0], {}),
    "direct": (ringdown(), [0.1, 0, 0.3], DIRECT | {"noise": "independent", "dictionary": "quadratic"}),
    "direct, many channels": ([ringdown(101, 11), ringdown(60, 11)], 0.1, DIRECT),
    "direct, in blocks": ([ringdown(4000), ringdown(500) + 5], COVARIANCE, DIRECT | {"detrend": "linear"}),
    "direct, squared": (ringdown(301, 5) + 100, [0.1, 0, 1, 1e-4, 0.1], DIRECT | {"dictionary": "quadratic"}),
    "direct, squared and correlated": (ringdown(), COVARIANCE, DIRECT | {"dictionary": "quadratic"}),
    "delays and a rank": (stirred(), 0.1, {"delays": 4, "rank": 3, "sampler": "compressed"}),
    "delays, direct": (stirred(), 0.05, DIRECT | {"delays": 3, "gain": 1e-3}),
    "a rank that noise blurs": (stirred(101, 9), 0.3, DIRECT | {"rank": 3, "estimator": TLS}),
    "wide": (stirred(20, 30), 0.02, {"rank": 3, "eigenvalues": False}),
}
QUICK = ("direct",)


@pytest.mark.parametrize(
    "case", [case if case in QUICK else pytest.param(case, marks=pytest.mark.slow) for case in CASES]
)
def test_a_gpu_program_gives_the_realizations_of_the_cpu(case, monkeypatch):
    values, sigma, options = CASES[case]
    expected = koopjax.validate(values, sigma, samples=300, **options | {"dtype": "float64"})
    monkeypatch.setattr(devices, "platform_of", lambda _: "gpu")
    found = koopjax.validate(values, sigma, samples=300, **options)
    assert (found.failed, found.sampler) == (0, expected.sampler)
    share = 1e-3 if "dtype" in options else 1e-5  # of the spread; the last bit of a normal may differ

    def assert_same(ours, theirs):
        assert (np.abs(ours - theirs) <= share * theirs.std(axis=0) + 1e-13).all()

    assert_same(found.draws, expected.draws)
    np.testing.assert_allclose(found.empirical.variance, expected.empirical.variance, share, 1e-26)
    np.testing.assert_allclose(found.empirical.kurtosis, expected.empirical.kurtosis, 10 * share)
    if expected.eigenvalues is not None:
        assert found.eigensolver in ("aberth", "jax")
        assert_same(found.eigenvalue_draws, expected.eigenvalue_draws)
        spreads = (run.eigenvalues.empirical.covariance[:, 0, 0] for run in (found, expected))
        np.testing.assert_allclose(*spreads, share, 1e-26)
    if expected.eigenvectors is not None:
        spreads = (run.eigenvectors.right.empirical.variance for run in (found, expected))
        np.testing.assert_allclose(*spreads, share)


def test_the_program_follows_the_platform_that_it_is_lowered_for(monkeypatch):
    def run(x):
        return on_its_platform(lambda platform, x: jax.lax.sin(x) if platform == "cpu" else jax.lax.cos(x), x)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert run(0.0) == jax.jit(run)(0.0) == jax.jit(lambda: run(0.0))() == 0
    text = jax.jit(run).trace(0.0).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.cosine" in text
    assert "stablehlo.sine" not in text
