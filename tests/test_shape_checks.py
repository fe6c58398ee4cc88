"""The hook that checks shapes is in force."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import Array
from jaxtyping import Float, TypeCheckError, jaxtyped
from shape_checks import checker

from koopjax._montecarlo import moments


@jaxtyped(typechecker=checker)
def product(
    a: Float[Array, "m n"], b: Float[Array, " n"] | None, keep: int
) -> tuple[Float[Array, " m"], int]:
    return (a[:, 0] if b is None else a @ b)[:keep], keep


def test_the_core_is_imported_through_it():
    assert "jaxtyping" in type(moments.__loader__).__module__


@pytest.mark.parametrize("b", [jnp.ones(3), np.ones(3), None])
def test_right_shapes_pass(b):
    assert product(np.ones((2, 3)), b, np.int64(2))[0].shape == (2,)


@pytest.mark.parametrize(("b", "keep"), [(np.ones(2), 2), (np.ones(3, int), 2), (np.ones(3), 1)])
def test_a_wrong_argument_or_result_fails(b, keep):
    with pytest.raises(TypeCheckError):
        product(np.ones((2, 3)), b, keep)
