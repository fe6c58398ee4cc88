"""Eigenvalues and eigenvectors from a real Schur form, with the batch on the last axis.

Rotations turn the real form into a complex triangular one, A = UTU*. Back substitution then solves
(T − λ)x = 0 for each eigenvalue, and Ux is an eigenvector of A.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Inexact

from .._lanes import abs_squared, complex_divide, max_part, one_if_zero, sum_rows, take_entry, times_real
from .schur import Schur, block_eigenvalues, tridiagonal_bands


def schur_eigenvalues(form: Float[Array, "p p batch"]) -> Complex[Array, "p batch"]:
    """Return the eigenvalues down the diagonal. Of a complex pair, the upper one comes first."""
    diagonal, c, (first, second, _) = _diagonal_blocks(form)
    single = lax.complex(diagonal, jnp.zeros_like(diagonal))
    return jnp.where(c != 0, first, jnp.where(_shift_down(c) != 0, _shift_down(second), single))


def complex_schur(schur: Schur) -> tuple[Complex[Array, "p p batch"], Complex[Array, "rows p batch"]]:
    """Return the complex Schur form and its basis, by one Givens rotation for each block of order 2."""
    _, c, (_, _, z) = _diagonal_blocks(schur.form)
    largest = one_if_zero(jnp.maximum(max_part(z), jnp.abs(c)))
    z = times_real(z, 1 / largest)
    c = c / largest
    length = one_if_zero(jnp.sqrt(abs_squared(z) + c * c))
    cosine = times_real(z, 1 / length)
    sine = c / length
    rotation_diagonal = jnp.where(
        c != 0, cosine, jnp.where(_shift_down(c) != 0, _shift_down(cosine).conj(), 1)
    )

    def rotate(m: Array) -> Array:
        return m * rotation_diagonal + jnp.roll(m, -1, axis=1) * sine - jnp.roll(m * sine, 1, axis=1)

    return _adjoint(rotate(_adjoint(rotate(schur.form)))), rotate(schur.basis)


def eigenvectors(schur: Schur, values: Complex[Array, "p batch"]) -> Complex[Array, "p p batch"]:
    """Return right eigenvectors in columns, of any length, in the order of `schur_eigenvalues`."""
    t, basis = complex_schur(schur)
    identity = jnp.broadcast_to(jnp.eye(len(t), dtype=t.dtype)[..., None], t.shape)
    return lane_matmul(basis, _back_substitute(t, values, values, identity))


def least_singular_vectors(
    t: Complex[Array, "p p batch"], diagonal: Complex[Array, "p batch"], shifts: Complex[Array, "p batch"]
) -> Complex[Array, "p p batch"]:
    """Return for each shift μ a column x that nearly minimizes ‖(T − μ)x‖/‖x‖, by inverse iteration."""
    # Irregular phases make a start that is unlikely to be orthogonal to the vector sought.
    phases = np.exp(2.4j * np.arange(len(t)) ** 2).astype(t.dtype)
    start = jnp.broadcast_to(phases[:, None, None], t.shape)
    # With its rows and columns reversed, the adjoint is upper triangular too.
    left = _back_substitute(_adjoint(t)[::-1, ::-1], diagonal[::-1].conj(), shifts.conj(), start)
    return _back_substitute(t, diagonal, shifts, left[::-1])


def normalize_vectors(
    vectors: Complex[Array, "p p batch"], values: Complex[Array, "p batch"]
) -> Complex[Array, "p p batch"]:
    """Scale each column to unit length, with its largest entry real and positive.

    The vector of a real eigenvalue becomes exactly real, and those of a complex pair exactly conjugate.
    """
    vectors = times_real(vectors, 1 / max_part(vectors).max(axis=0))
    is_largest = np.arange(len(vectors))[:, None, None] == abs_squared(vectors).argmax(axis=0)
    vectors = vectors * jnp.where(is_largest, vectors, 0).sum(axis=0).conj()
    vectors = lax.complex(vectors.real, jnp.where(is_largest | (values.imag == 0), 0, vectors.imag))
    vectors = times_real(vectors, 1 / jnp.sqrt(abs_squared(vectors).sum(axis=0)))
    return jnp.where(values.imag < 0, jnp.roll(vectors, 1, axis=1).conj(), vectors)


def relative_residuals(
    a: Inexact[Array, "p p batch"], values: Complex[Array, "p batch"], vectors: Complex[Array, "p p batch"]
) -> Float[Array, "p batch"]:
    """Return ‖Ax − λx‖/‖x‖ for each column x and its value λ."""
    vectors = times_real(vectors, 1 / max_part(vectors).max(axis=0))
    errors, lengths = sum_rows(abs_squared(lane_matmul(a, vectors) - vectors * values), abs_squared(vectors))
    return jnp.sqrt(errors / lengths)


def lane_matmul(
    a: Inexact[Array, "i j batch"], b: Inexact[Array, "j k batch"]
) -> Inexact[Array, "i k batch"]:
    """Return a @ b for each matrix, in full precision on every device."""
    return jnp.einsum("ijb,jkb->ikb", a, b, precision=lax.Precision.HIGHEST)


def _back_substitute(
    t: Complex[Array, "p p batch"],
    diagonal: Complex[Array, "p batch"],
    shifts: Complex[Array, "p batch"],
    right_sides: Complex[Array, "p p batch"],
) -> Complex[Array, "p p batch"]:
    """Return in column j a multiple of (T − shifts[j])⁻¹ right_sides[:, j].

    A pivot that vanishes is moved off zero by a rounding error, so a shift may be an exact eigenvalue.
    """
    p = len(t)
    eps = jnp.finfo(t.dtype).eps
    floor = eps * jnp.maximum(max_part(shifts), eps)
    row = np.arange(p)[:, None, None]

    def step(n: Array, x: Array) -> Array:
        k = p - 1 - n
        pivot = take_entry(diagonal, k) - shifts
        entry = complex_divide(take_entry(x, k), jnp.where(max_part(pivot) < floor, floor, pivot))
        # A defective matrix would overflow in a few steps.
        shrink = 1 / jnp.maximum(max_part(entry), 1)
        entry = times_real(entry, shrink)
        x = times_real(x, shrink)
        return jnp.where(
            row < k, x - take_entry(t, k, axis=1)[:, None] * entry, jnp.where(row == k, entry, x)
        )

    return lax.fori_loop(0, p, step, right_sides)


def _diagonal_blocks(form: Array) -> tuple[Array, Array, tuple[Array, ...]]:
    """Return the diagonal, the subdiagonal, and `block_eigenvalues` of the 2 × 2 block at each row."""
    diagonal, above, below = tridiagonal_bands(form)
    return diagonal, below, block_eigenvalues(diagonal, above, below, jnp.roll(diagonal, -1, axis=0))


def _shift_down(a: Array) -> Array:
    return jnp.roll(a, 1, axis=0)


def _adjoint(a: Array) -> Array:
    return a.swapaxes(0, 1).conj()
