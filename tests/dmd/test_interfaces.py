"""What every fit and every noise distribution promises to the code that uses it."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from reference import Experiment, stirred

from koopjax import InputError
from koopjax._dmd import subspace
from koopjax._dmd.fits.base import Solvers
from koopjax._dmd.gram import stack
from koopjax._dmd.model import Model
from koopjax._dmd.problem import pose_problem
from koopjax._dmd.snapshots import snapshots
from koopjax._noise import distribution, random
from koopjax._runtime.compiling import run_compiled

VALUES = stirred(120, 3)
NOISE = 0.02 * np.random.default_rng(3).normal(size=VALUES.shape)


def test_unknown_names_are_refused_with_the_nearest_known_one():
    with pytest.raises(InputError, match="total-least-squares"):
        Model(estimator="total-least-square")
    with pytest.raises(InputError, match="laplace"):
        distribution.parse_distribution("laplacian")


def test_a_new_distribution_is_one_class_and_one_line(monkeypatch):
    @dataclass(frozen=True)
    class Coin(distribution.Distribution):
        example = "coin"

        def moments(self, rows):
            return np.ones(3)

        def variate(self, random_bits):
            return jnp.where(random.to_signed_integer(random_bits) < 0, -1, 1).astype(jnp.float32)

    monkeypatch.setattr(distribution, "DISTRIBUTIONS", [*distribution.DISTRIBUTIONS, Coin])
    coin = distribution.parse_distribution("coin")
    assert set(coin.fixed_draws(100)) == {-1, 1}
    # The cumulants of ±1 are the Taylor coefficients of log cosh.
    assert snapshots(Model(distribution=coin), VALUES, [0]).cumulants.tolist() == [-2, 16, -272]


def operators_of_noisy_record(model, data, noise):
    """Return the operator of the record plus `noise`, from a Δ in float64 and from one in float32."""
    problem = pose_problem(model, data, jnp.full(3, 0.02))
    fit, transform, *_ = problem.posed

    def operator(dtype):
        added = (noise @ problem.features.forward).astype(dtype)
        change = stack.change(problem.features.signal, added, data, model.delays)
        assert change.dtype == dtype
        change -= problem.noise_gram.astype(dtype)
        deviation, _ = fit.deviation(model, change, Solvers(subspace.by_decomposition))
        return transform.mean + transform.left @ deviation @ transform.right

    return operator(jnp.float64), operator(jnp.float32), transform.mean


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"delays": 2}, {"estimator": "total-least-squares"}, {"delays": 3, "rank": 3}], ids=str
)
def test_a_fit_of_the_change_is_the_fit_of_the_noisy_record(options):
    model = Model(**options)
    arguments = (snapshots(model, VALUES, [0, 70]), NOISE)
    double, single, mean = map(
        np.asarray, run_compiled(operators_of_noisy_record, (model,), arguments, work=0)
    )
    noisy = np.split(VALUES + NOISE, [70])
    expected = Experiment(np.split(VALUES, [70]), 0.02, **options).fit(noisy, noisy).operator
    np.testing.assert_allclose(double, expected, atol=1e-9)
    np.testing.assert_allclose(single, expected, atol=1e-4 * np.abs(expected - mean).max())
