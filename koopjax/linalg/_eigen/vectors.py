"""Eigenvalues and eigenvectors from a real Schur form, with the batch on the last axis."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Inexact

from .._lanes import divided, nonzero, pick, scaled, size, squared, sums
from .schur import Schur, bands, block_values


def spectrum(form: Float[Array, "p p batch"]) -> Complex[Array, "p batch"]:
    """The eigenvalues down the diagonal. Of a complex pair, the one above the real axis comes first."""
    diagonal, c, (first, second, _) = _blocks(form)
    single = lax.complex(diagonal, jnp.zeros_like(diagonal))
    return jnp.where(c != 0, first, jnp.where(_previous(c) != 0, _previous(second), single))


def triangular(schur: Schur) -> tuple[Complex[Array, "p p batch"], Complex[Array, "rows p batch"]]:
    """The complex Schur form and its basis, by one rotation for each block of order 2."""
    _, c, (_, _, z) = _blocks(schur.form)
    largest = nonzero(jnp.maximum(size(z), jnp.abs(c)))
    z, c = scaled(z, 1 / largest), c / largest
    length = nonzero(jnp.sqrt(squared(z) + c * c))
    cosine, sine = scaled(z, 1 / length), c / length
    own = jnp.where(c != 0, cosine, jnp.where(_previous(c) != 0, _previous(cosine).conj(), 1))

    def rotate(m: Array) -> Array:
        return m * own + jnp.roll(m, -1, axis=1) * sine - jnp.roll(m * sine, 1, axis=1)

    return _adjoint(rotate(_adjoint(rotate(schur.form)))), rotate(schur.basis)


def eigenvectors(schur: Schur, values: Complex[Array, "p batch"]) -> Complex[Array, "p p batch"]:
    """Right eigenvectors in columns, of any length, for the eigenvalues in the order of `spectrum`."""
    t, basis = triangular(schur)
    identity = jnp.broadcast_to(jnp.eye(len(t), dtype=t.dtype)[..., None], t.shape)
    return product(basis, _solve(t, values, values, identity))


def least_singular(
    t: Complex[Array, "p p batch"], diagonal: Complex[Array, "p batch"], shifts: Complex[Array, "p batch"]
) -> Complex[Array, "p p batch"]:
    """For each shift μ, a column x that nearly minimizes ‖(T − μ)x‖/‖x‖, by inverse iteration."""
    phases = np.exp(2.4j * np.arange(len(t)) ** 2).astype(t.dtype)
    start = jnp.broadcast_to(phases[:, None, None], t.shape)
    # With its rows and columns reversed, the adjoint is upper triangular too.
    left = _solve(_adjoint(t)[::-1, ::-1], diagonal[::-1].conj(), shifts.conj(), start)
    return _solve(t, diagonal, shifts, left[::-1])


def normalized(
    vectors: Complex[Array, "p p batch"], values: Complex[Array, "p batch"]
) -> Complex[Array, "p p batch"]:
    """Unit columns with the largest entry real and positive; real for a real value, conjugate for a pair."""
    vectors = scaled(vectors, 1 / size(vectors).max(axis=0))
    chosen = np.arange(len(vectors))[:, None, None] == squared(vectors).argmax(axis=0)
    vectors = vectors * jnp.where(chosen, vectors, 0).sum(axis=0).conj()
    vectors = lax.complex(vectors.real, jnp.where(chosen | (values.imag == 0), 0, vectors.imag))
    vectors = scaled(vectors, 1 / jnp.sqrt(squared(vectors).sum(axis=0)))
    return jnp.where(values.imag < 0, jnp.roll(vectors, 1, axis=1).conj(), vectors)


def residuals(
    a: Inexact[Array, "p p batch"], values: Complex[Array, "p batch"], vectors: Complex[Array, "p p batch"]
) -> Float[Array, "p batch"]:
    """‖Ax − λx‖/‖x‖ for each column."""
    vectors = scaled(vectors, 1 / size(vectors).max(axis=0))
    errors, lengths = sums(squared(product(a, vectors) - vectors * values), squared(vectors))
    return jnp.sqrt(errors / lengths)


def product(a: Inexact[Array, "i j batch"], b: Inexact[Array, "j k batch"]) -> Inexact[Array, "i k batch"]:
    return jnp.einsum("ijb,jkb->ikb", a, b, precision=lax.Precision.HIGHEST)


def _solve(
    t: Complex[Array, "p p batch"],
    diagonal: Complex[Array, "p batch"],
    shifts: Complex[Array, "p batch"],
    right: Complex[Array, "p p batch"],
) -> Complex[Array, "p p batch"]:
    """Column j is a multiple of (T − shifts[j])⁻¹ right[:, j], with a vanishing pivot moved off zero."""
    p = len(t)
    eps = jnp.finfo(t.dtype).eps
    floor = eps * jnp.maximum(size(shifts), eps)
    row = np.arange(p)[:, None, None]

    def step(n: Array, x: Array) -> Array:
        k = p - 1 - n
        pivot = pick(diagonal, k) - shifts
        entry = divided(pick(x, k), jnp.where(size(pivot) < floor, floor, pivot))
        # A defective matrix would overflow in a few steps.
        shrink = 1 / jnp.maximum(size(entry), 1)
        entry, x = scaled(entry, shrink), scaled(x, shrink)
        return jnp.where(row < k, x - pick(t, k, axis=1)[:, None] * entry, jnp.where(row == k, entry, x))

    return lax.fori_loop(0, p, step, right)


def _blocks(form: Array) -> tuple[Array, Array, tuple[Array, ...]]:
    """The diagonal, the subdiagonal, and `block_values` of the block of order 2 that starts at each row."""
    diagonal, above, below = bands(form)
    return diagonal, below, block_values(diagonal, above, below, jnp.roll(diagonal, -1, axis=0))


def _previous(a: Array) -> Array:
    return jnp.roll(a, 1, axis=0)


def _adjoint(a: Array) -> Array:
    return a.swapaxes(0, 1).conj()
