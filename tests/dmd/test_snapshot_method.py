"""The products of a wide record's snapshots, which are found without forming the snapshots."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from koopjax._dmd.fits.snapshot_method import snapshot_products, snapshot_singular_values
from koopjax._dmd.model import Model
from koopjax._dmd.snapshots import snapshots
from koopjax._runtime.compiling import run_compiled


def hankel(values, delays):
    return np.hstack([values[k : len(values) - delays + 1 + k] for k in range(delays)])


@pytest.mark.parametrize("delays", [1, 2, 7])
def test_products_and_singular_values_are_those_of_the_snapshots(delays):
    values = np.random.default_rng(0).normal(size=(20, 25))
    stacked = hankel(values, delays)
    products = run_compiled(lambda rows: snapshot_products(rows, delays), (), (values @ values.T,), work=0)
    np.testing.assert_allclose(products, stacked @ stacked.T, atol=1e-11)

    model = Model(delays=delays, rank=1, snapshot_method=True)
    arguments = (snapshots(model, values, [0]), np.ones(25))
    lengths, _ = run_compiled(snapshot_singular_values, (model,), arguments, work=0)
    np.testing.assert_allclose(lengths, np.linalg.svd(stacked[:-1], compute_uv=False))


def test_the_gradient_through_a_hundred_delays():
    """This is the shape of the theory's sums, on which XLA crashes if it may fuse all the steps."""

    def variance(weights, matrix):
        gradient = jax.grad(lambda rows: jnp.sum(weights * snapshot_products(rows, 100)))(matrix) @ matrix
        return jnp.sum(gradient * (gradient @ matrix))

    generator = np.random.default_rng(0)
    weights = generator.normal(size=(301, 301))
    matrix = generator.normal(size=(400, 400))
    gradient = sum(np.pad(weights, (k, 99 - k)) for k in range(100)) @ matrix
    expected = np.sum(gradient * (gradient @ matrix))
    np.testing.assert_allclose(run_compiled(variance, (), (weights, matrix), work=0), expected)
