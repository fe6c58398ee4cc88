import doctest

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from koopjax import InputError
from koopjax.linalg import _api, eig, eigvals

BATCH = np.random.default_rng(0).normal(size=(3, 4, 2, 2))


@pytest.mark.slow
def test_numpy_input_keeps_float64_and_changes_no_setting(measure):
    with jax.enable_x64(False):
        values, pairs = eigvals(BATCH), eig(BATCH)
        assert not jax.config.jax_enable_x64
    assert all(type(array) is np.ndarray for array in (values, *pairs))
    assert (values.shape, pairs.vectors.shape, pairs.converged.shape) == ((3, 4, 2), (3, 4, 2, 2), (3, 4))
    flat = BATCH.reshape(-1, 2, 2)
    assert measure.distance(values.reshape(-1, 2), np.linalg.eigvals(flat)) < 1e-14
    assert measure.residual(flat, pairs.values.reshape(-1, 2), pairs.vectors.reshape(flat.shape)) <= 100


@pytest.mark.slow
def test_numpy_input_is_balanced_when_it_needs_to_be():
    np.testing.assert_allclose(np.sort(eigvals([[1, 4e200], [1e-200, 1]])), [-1, 3], rtol=1e-14)


def test_subnormal_and_overflowing_matrices():
    ones = np.ones((2, 2))
    values = eigvals([ones * 1e-315, ones * 1e307, ones * 1e308, ones * np.nan])
    np.testing.assert_allclose(np.sort(values[:2]), [[0, 2e-315], [0, 2e307]], rtol=1e-8)
    assert np.isnan(values[2:]).all()


def test_a_constant_under_jit():
    assert jax.jit(lambda x: x * eigvals(np.diag([2.0, 3.0])).real.sum())(2.0) == 10


@pytest.mark.parametrize(
    ("given", "expected"),
    [("float64", "complex128"), ("float32", "complex64"), ("bfloat16", "complex64"), ("int32", "complex128")],
)
def test_tracers_keep_their_precision(given, expected, x64):
    matrices = jax.ShapeDtypeStruct((6, 2, 2), jnp.dtype(given))
    assert jax.eval_shape(eigvals, matrices).dtype == expected


@pytest.mark.parametrize("zeros", [np.zeros, jnp.zeros])
def test_an_empty_batch(zeros):
    assert eigvals(zeros((0, 2, 2))).shape == (0, 2)
    assert [part.shape for part in eig(zeros((3, 0, 2, 2)))] == [(3, 0, 2), (3, 0, 2, 2), (3, 0)]


@pytest.mark.slow
def test_derivative_where_the_iteration_has_nothing_to_do(x64):
    a, direction, step = np.array([[1.0, 5.0], [0.0, 3.0]]), BATCH[0, 0], 1e-6
    _, slope = jax.jvp(eigvals, (jnp.asarray(a),), (jnp.asarray(direction),))
    ahead, behind = (np.sort(np.linalg.eigvals(a + h * direction)) for h in (step, -step))
    np.testing.assert_allclose(slope, (ahead - behind) / (2 * step), rtol=1e-7)
    with pytest.raises(NotImplementedError, match="eigvals"):
        jax.jvp(eig, (jnp.asarray(a),), (jnp.asarray(direction),))


@pytest.mark.parametrize("solve", [eigvals, eig])
@pytest.mark.parametrize(
    ("matrices", "words"),
    [
        (np.ones(3), "shape"),
        (np.ones((2, 3)), "shape"),
        (np.ones((0, 0)), "shape"),
        (np.eye(2) * 1j, "real numbers"),
        ([["a"]], "real numbers"),
        (None, "real numbers"),
        ([[1, 2], [3]], "equal length"),
        (np.ma.masked_equal(np.eye(2), 0), "masked"),
    ],
)
def test_bad_input(solve, matrices, words):
    with pytest.raises(InputError, match=words):
        solve(matrices)


def test_docstring_examples():
    result = doctest.testmod(_api)
    assert result.attempted and not result.failed
