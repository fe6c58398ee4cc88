"""The public functions: they check the input, choose the precision and restore the batch's shape."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from ._eigen import Eigenpairs, decompose, eigenpairs, eigenvalues, needs_balance

# A short batch is padded to this many entries, which cost little to solve, or to this many matrices.
_PADDED_ENTRIES = 4096
_PADDED_MATRICES = 256


def eigvals(matrices: Any) -> Any:
    """Return the eigenvalues of real matrices (..., p, p), as a complex array (..., p).

    The QR algorithm runs on the whole batch at once in plain JAX, so it stays on the device and works
    under `jit`, `vmap` and `grad`. Each λ is an exact eigenvalue of a nearby matrix:

        det(A + E − λI) = 0        ‖E‖ ≤ 100 p eps ‖A‖

    A matrix that is not finite, or does not converge, gives p NaNs and raises no error. The values are
    not sorted. Real ones have imaginary part exactly 0; complex ones come as adjacent, exactly
    conjugate pairs, the upper one first.

    A JAX array gives a JAX array of its own precision. A NumPy array or a list gives a NumPy array,
    computed in float64 (unless it is float32) even while JAX's x64 mode is off.

    >>> eigvals([[[0, -2], [2, 0]], [[3, 1], [0, 5]]])
    array([[0.+2.j, 0.-2.j],
           [3.+0.j, 5.+0.j]])
    """
    array = _as_real_matrices(matrices)
    batch = _flatten_batch(array)
    values = (
        _solve_numpy_batch(batch, vectors=False)[0]
        if isinstance(array, np.ndarray)
        else eigenvalues(batch, "jax")
    )
    return values.reshape(array.shape[:-1])


def eig(matrices: Any) -> Eigenpairs:
    """Return the eigenvalues (..., p), right eigenvectors (..., p, p) and status (...) of real matrices.

    The vectors are columns of unit length, with their largest entry real and positive:

        ‖Av − λv‖ ≤ 100 p eps ‖A‖        for v = vectors[..., :, j] and λ = values[..., j]

    Those of a defective matrix are nearly parallel. Where `converged` is False, both are NaN. Order and
    precision are as in `eigvals`, but there is no derivative.

    >>> values, vectors, converged = eig([[2, 3], [0, 6]])
    >>> values.real, vectors[:, 1].real.round(6), bool(converged)
    (array([2., 6.]), array([0.6, 0.8]), True)
    """
    array = _as_real_matrices(matrices)
    if isinstance(array, np.ndarray):
        values, vectors = _solve_numpy_batch(_flatten_batch(array), vectors=True)
        converged = ~np.isnan(values[:, 0])
    else:
        values, vectors, converged = eigenpairs(_flatten_batch(array), "jax")
    shape = array.shape
    return Eigenpairs(values.reshape(shape[:-1]), vectors.reshape(shape), converged.reshape(shape[:-2]))


def _as_real_matrices(matrices: Any) -> Any:
    """Return a float32 or float64 array of square matrices: NumPy's, unless the input holds JAX arrays."""
    try:
        holds_jax_arrays = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(matrices))
        array: Any = jnp.asarray(matrices) if holds_jax_arrays else np.asarray(matrices)
    except (TypeError, ValueError):
        raise InputError("matrices must be an array of numbers, with rows of equal length.") from None
    if np.ma.is_masked(matrices):
        raise InputError("matrices has masked entries. Fill them, with NaN if they are unknown.")
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise InputError(f"matrices must hold real numbers, not {array.dtype}.")
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or array.shape[-1] == 0:
        raise InputError(f"matrices must have shape (..., p, p) with p ≥ 1, not {array.shape}.")
    if holds_jax_arrays:
        return array.astype(jnp.promote_types(jnp.result_type(array, float), jnp.float32))
    return array.astype(np.float32 if array.dtype == np.float32 else np.float64, copy=False)


def _flatten_batch(array: Any) -> Any:
    return array.reshape(math.prod(array.shape[:-2]), *array.shape[-2:])


def _solve_numpy_batch(batch: np.ndarray, vectors: bool) -> tuple[np.ndarray, np.ndarray]:
    """Solve a NumPy batch in its own precision, and return its values and vectors as NumPy arrays."""
    count, p, _ = batch.shape
    # Compiling takes seconds, so batches of similar length share one shape. Zeros converge at once.
    next_power_of_two = 1 << (count - 1).bit_length()
    shortest = min(_PADDED_ENTRIES // p**2, _PADDED_MATRICES)
    padded = np.zeros((max(next_power_of_two, shortest, 1), p, p), batch.dtype)
    # XLA reads a subnormal number as zero, so tiny matrices are scaled up here.
    exponents = np.maximum(-np.frexp(np.abs(batch).max(axis=(1, 2)))[1], 0)[:, None]
    padded[:count] = np.ldexp(batch, exponents[..., None])
    # The caller may be tracing, and a constant should still give a constant.
    with jax.enable_x64(), jax.ensure_compile_time_eval():
        placed = jnp.asarray(padded)
        decomposition = decompose(
            placed, vectors, bool(needs_balance(placed)), placed.devices().pop().platform
        )
        values, columns = (np.array(array)[:count] for array in decomposition)
    values.real = np.ldexp(values.real, -exponents)
    values.imag = np.ldexp(values.imag, -exponents)
    return values, columns
