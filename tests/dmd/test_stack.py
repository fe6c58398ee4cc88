"""The Gram matrix of the delayed copies, against the stack itself."""

import jax
import numpy as np
import pytest

from koopjax._dmd.gram import stack
from koopjax._dmd.model import Model
from koopjax._dmd.snapshots import padded_to, snapshots
from koopjax._runtime.compiling import run_compiled


def changes(delays, data, signal, mean, readings):
    """Return Δ for a batch, with the arithmetic before it that a direct sampler has."""
    return jax.vmap(lambda reading: stack.change(signal, reading - mean, data, delays))(readings)


@pytest.mark.parametrize(("width", "delays", "starts"), [(6, 1, [0]), (3, 5, [0]), (2, 2, [0, 20, 22])])
def test_the_change_of_the_gram_matrix_in_an_optimized_program(width, delays, starts):
    """JAX 0.10 compiles the first case wrongly if it may fuse the shifted copies with what comes before."""
    generator = np.random.default_rng(0)
    signal, mean, *readings = generator.normal(size=(5, 64, width))
    data = snapshots(Model(delays=delays), signal[:60], starts)
    first_rows = data.pair_starts
    data = padded_to(data, 64, len(first_rows) + 4)
    found = run_compiled(changes, (delays,), (data, signal, mean, np.array(readings)), work=1e15)

    def gram(series):
        stacked = np.hstack([series[first_rows + copy] for copy in range(delays + 1)])
        return stacked.T @ stacked

    expected = [gram(signal + reading - mean) - gram(signal) for reading in readings]
    np.testing.assert_allclose(found, expected, atol=1e-10)
