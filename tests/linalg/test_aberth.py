"""The staged sums of Aberth's iteration, at orders that need several stages and padding."""

import jax
import numpy as np
import pytest

from koopjax.linalg._eigen import aberth


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("p", [7, 53, 80, 91])
def test_a_staged_sum_equals_the_plain_one(p):
    x, y, weights = np.random.default_rng(p).normal(size=(3, p, 2))

    def terms(is_own, node_x, node_y, weight):
        return ((1 - is_own) / (1 + (x - node_x) ** 2 + node_y**2) + weight,)

    (found,) = jax.jit(lambda *arrays: aberth._sum_over_nodes(terms, "cpu", *arrays))(x, y, weights)
    (each,) = terms(np.eye(p)[..., None], x[:, None], y[:, None], weights[:, None])
    np.testing.assert_allclose(found, each.sum(axis=0), rtol=0, atol=1e-12)
