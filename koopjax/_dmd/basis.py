"""The basis in which a fit is well conditioned, however ill conditioned its features are."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

# A feature counts as dependent when a unit combination of the scaled features is this small.
_DEPENDENT = 3e-14
_BLOCK_ELEMENTS = 2**13


class Whitening(NamedTuple):
    forward: Array  # rows @ forward has orthonormal columns, and zero columns where not `kept`
    backward: Array  # rows = (rows @ forward) @ backward
    kept: Array  # False for a feature that is a combination of earlier ones

    @property
    def padding(self) -> Array:
        """What a whitened Gram matrix needs on its diagonal to be invertible."""
        return jnp.diag(~self.kept).astype(self.forward.dtype)


class WhiteningTransform(NamedTuple):
    """How the operator follows from a deviation D in the whitened basis.

    K = mean + left · D · right, and K has the eigenvalues of core + D · turn, which is far better
    conditioned. For an eigenvector v of the latter, left · v is one of K; for a left one, w · back.
    """

    mean: Array
    left: Array
    right: Array
    core: Array
    turn: Array
    back: Array

    @property
    def state(self) -> "WhiteningTransform":
        """Without the inputs, whose rows come first in `mean` and in D."""
        p = len(self.core)
        return self._replace(mean=self.mean[-p:], left=self.left[-p:, -p:])


def triangular_factor(rows: Array) -> Array:
    """R of the QR factorization. Its diagonal is not negative, which makes it continuous in `rows`."""
    count, size = rows.shape
    height = max(_BLOCK_ELEMENTS // size, 4 * size)
    if count > 4 * height:
        # Block by block, in cache, a tall matrix is several times faster.
        whole = count // height * height
        factors = lax.map(partial(jnp.linalg.qr, mode="r"), rows[:whole].reshape(-1, height, size))
        return triangular_factor(jnp.concatenate([factors.reshape(-1, size), rows[whole:]]))
    factor = jnp.linalg.qr(rows, mode="r")
    return factor * jnp.where(jnp.diag(factor) < 0, -1, 1)[:, None]


def above_rounding(lengths: Array, sizes: Array) -> Array:
    """Descending lengths, with zeros for those that are the rounding of the first or of `sizes`."""
    return jnp.where(lengths > jnp.maximum(1e-13 * lengths[0], _DEPENDENT * sizes), lengths, 0)


def whiten(rows: Array, sizes: Array | float = 0.0) -> Whitening:
    """The inverse of the triangular factor of `rows`, which leads to minimum-norm solutions.

    Unlike singular vectors it varies smoothly with the rows, so noise levels that share random
    numbers give smooth curves. Rank is judged on scaled columns and does not depend on units.
    A column that is the small rest of larger numbers has their rounding: `sizes` gives their lengths.
    """
    factor = triangular_factor(lax.stop_gradient(rows))
    size = factor.shape[1]
    lengths = jnp.linalg.norm(factor, axis=0)
    scale = jnp.where(lengths > 0, lengths, 1)
    factor, roughness = factor / scale, jnp.maximum(lax.stop_gradient(sizes) / scale, 1)

    def add_column(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, inverse, kept = state
        rest, recipe = factor[:, j], (jnp.arange(size) == j).astype(factor.dtype)
        for _ in range(2):
            overlap = (rest @ basis) * kept
            rest, recipe = rest - basis @ overlap, recipe - inverse @ overlap
        length = jnp.linalg.norm(rest)
        keep = length > _DEPENDENT * jnp.linalg.norm(recipe * roughness)
        length = jnp.where(keep, length, 1)
        return basis.at[:, j].set(rest / length), inverse.at[:, j].set(recipe / length), kept.at[j].set(keep)

    start = jnp.zeros_like(factor), jnp.zeros((size, size)), jnp.zeros(size, bool)
    basis, inverse, kept = lax.fori_loop(0, size, add_column, start)
    inverse = inverse / scale[:, None]
    # The recipes of dependent features span the null space, which a minimum-norm solution avoids.
    null = inverse / jnp.linalg.norm(inverse, axis=0) * ~kept
    forward = inverse * kept
    forward -= null @ solve_positive(null.T @ null + jnp.diag(kept), null.T @ forward)
    return Whitening(forward, (basis * kept).T @ factor * scale, kept)


@jax.custom_jvp
def kept_white(forward: Array, gram: Array) -> Array:
    """`forward`, with the derivative that keeps `gram`, the Gram matrix in its basis, at the identity."""
    return forward


@kept_white.defjvp
def _kept_white_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return primals[0], -primals[0] @ tangents[1] / 2


def solve_positive(gram: Array, right: Array) -> Array:
    """gram⁻¹ · right for a positive definite `gram`, and NaN for any other."""
    factor = lax.linalg.cholesky(gram)
    half = lax.linalg.triangular_solve(factor, right, left_side=True, lower=True)
    return lax.linalg.triangular_solve(factor, half, left_side=True, lower=True, transpose_a=True)
