"""The public functions: they check the input, choose the precision and restore the batch's shape."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from ._eigen import Eigenpairs, decompose, eigenpairs, eigenvalues, needs_balance


def eigvals(matrices: Any) -> Any:
    """The eigenvalues of real matrices (..., p, p), as a complex array (..., p).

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
    array = _checked(matrices)
    batch = _flat(array)
    values = _on_host(batch, vectors=False)[0] if isinstance(array, np.ndarray) else eigenvalues(batch, "jax")
    return values.reshape(array.shape[:-1])


def eig(matrices: Any) -> Eigenpairs:
    """The eigenvalues (..., p), right eigenvectors (..., p, p) and status (...) of real matrices.

    The vectors are columns of unit length, with their largest entry real and positive:

        ‖Av − λv‖ ≤ 100 p eps ‖A‖        for v = vectors[..., :, j] and λ = values[..., j]

    Those of a defective matrix are nearly parallel. Where `converged` is False, both are NaN. Order and
    precision are as in `eigvals`, but there is no derivative.

    >>> values, vectors, converged = eig([[2, 3], [0, 6]])
    >>> values.real, vectors[:, 1].real.round(6), bool(converged)
    (array([2., 6.]), array([0.6, 0.8]), True)
    """
    array = _checked(matrices)
    if isinstance(array, np.ndarray):
        values, vectors = _on_host(_flat(array), vectors=True)
        converged = ~np.isnan(values[:, 0])
    else:
        values, vectors, converged = eigenpairs(_flat(array), "jax")
    shape = array.shape
    return Eigenpairs(values.reshape(shape[:-1]), vectors.reshape(shape), converged.reshape(shape[:-2]))


def _checked(matrices: Any) -> Any:
    """A float32 or float64 array of square matrices: NumPy's, unless the input holds JAX arrays."""
    try:
        traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(matrices))
        array: Any = jnp.asarray(matrices) if traced else np.asarray(matrices)
    except (TypeError, ValueError):
        raise InputError("matrices must be an array of numbers, with rows of equal length.") from None
    if np.ma.is_masked(matrices):
        raise InputError("matrices has masked entries. Fill them, with NaN if they are unknown.")
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise InputError(f"matrices must hold real numbers, not {array.dtype}.")
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or array.shape[-1] == 0:
        raise InputError(f"matrices must have shape (..., p, p) with p ≥ 1, not {array.shape}.")
    if traced:
        return array.astype(jnp.promote_types(jnp.result_type(array, float), jnp.float32))
    return array.astype(np.float32 if array.dtype == np.float32 else np.float64, copy=False)


def _flat(array: Any) -> Any:
    return array.reshape(math.prod(array.shape[:-2]), *array.shape[-2:])


def _on_host(batch: np.ndarray, vectors: bool) -> tuple[np.ndarray, np.ndarray]:
    count, p, _ = batch.shape
    # Compiling takes seconds, so batches of similar length share one shape. Zeros converge at once.
    padded = np.zeros((max(1 << (count - 1).bit_length(), min(4096 // p**2, 256), 1), p, p), batch.dtype)
    # XLA reads a subnormal number as zero, so tiny matrices are scaled up here.
    boost = np.maximum(-np.frexp(np.abs(batch).max(axis=(1, 2)))[1], 0)[:, None]
    padded[:count] = np.ldexp(batch, boost[..., None])
    # The caller may be tracing, and a constant should still give a constant.
    with jax.enable_x64(), jax.ensure_compile_time_eval():
        placed = jnp.asarray(padded)
        found = decompose(placed, vectors, bool(needs_balance(placed)), placed.devices().pop().platform)
        values, columns = (np.array(array)[:count] for array in found)
    values.real, values.imag = np.ldexp(values.real, -boost), np.ldexp(values.imag, -boost)
    return values, columns
