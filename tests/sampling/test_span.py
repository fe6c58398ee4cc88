import jax
import numpy as np
import pytest

from koopjax._noise import random
from koopjax._sampling.plain import compressed


@pytest.mark.slow
@pytest.mark.parametrize("elements", [2**17, 300])
def test_blocks_give_the_factor_and_shift_of_the_whole(elements, monkeypatch):
    monkeypatch.setattr(compressed, "_BLOCK_ELEMENTS", elements)
    rng = np.random.default_rng(0)
    columns, follows = rng.normal(size=(333, 5)).cumsum(axis=0), rng.random(333) > 0.1
    columns[:, 3], follows[0] = columns[:, 0], False  # this direction is the dither's alone
    with jax.enable_x64():
        factor, shift = jax.jit(lambda a, b: compressed.factor_span([a[:, :2], a[:, 2:]], len(a), b))(
            columns, follows
        )
        pattern = np.asarray(random.normal(jax.numpy.uint64(0), (40, 5), float))
    q, r = np.linalg.qr(
        columns + 1e-8 * np.linalg.norm(columns, axis=0) * np.pad(pattern, ((0, 293), (0, 0))) / 40**0.5
    )
    q, r = q * np.sign(np.diag(r)), r * np.sign(np.diag(r))[:, None]
    np.testing.assert_allclose(factor, r, atol=1e-6 * np.abs(r).max())
    np.testing.assert_allclose(shift, q[:-1].T @ (q * follows[:, None])[1:], atol=1e-6)
