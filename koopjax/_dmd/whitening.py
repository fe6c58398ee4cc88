"""Whitening: the change of basis in which a fit is well conditioned, however ill conditioned its features.

Real channels sit on large means and move together, so the normal equations would lose most of their digits.
Every fit therefore factors its regressors once, as X = QR, and works with X·R⁻¹.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

# Features count as dependent when a combination of them is this small beside the features themselves. It lies
# above the tolerance, about 1e-13, to which a simulator's outputs may repeat each other, and below real
# information: the smallest such combination of 22 ISO New England voltages and their squares is 1e-9.
_RANK_TOLERANCE = 1e-12
# An SVD cannot resolve singular values this far below the largest, whatever the scales of the columns.
_SVD_RESOLUTION = 1e-13
# Lets Cholesky's method pass over the zero pivots of a projector. It is far above rounding, and far below
# the squared pivot of a feature that is independent of those before it.
_PIVOT_JITTER = 1e-10
# A tall matrix is factored in blocks of about this many elements (64 kB), which stay in a CPU's cache.
_BLOCK_ELEMENTS = 2**13
# Each block has at least this many rows for each column, and there are more than this many blocks.
# Otherwise the second pass, over the blocks' factors, would cost more than the blocks save.
_LEAST_BLOCK_RATIO = 4


class Whitening(NamedTuple):
    """A basis in which the columns of a matrix `rows` are orthonormal.

    Attributes:
        forward: rows·forward has orthonormal columns, and a zero column for each dependent feature.
        backward: The way back, with rows = (rows·forward)·backward.
        independent: False for each feature that is a combination of earlier ones.
    """

    forward: Float[Array, "k k"]
    backward: Float[Array, "k k"]
    independent: Bool[Array, " k"]

    @property
    def dependent_diagonal(self) -> Float[Array, "k k"]:
        """Ones on the diagonal at the dependent features, which make a whitened Gram matrix invertible."""
        return jnp.diag(~self.independent).astype(self.forward.dtype)


class WhiteningTransform(NamedTuple):
    """How an operator follows from its deviation D in the whitened basis.

        operator = mean + left · D · right

    The operator and D have k rows: first those of the control inputs, and then the p rows of K. For the
    latter, K is similar to the far better conditioned matrix `whitened_mean + D · output_whitening`. If v
    and w are right and left eigenvectors of that matrix, then left·v and w·left_inverse are those of K.

    Attributes:
        mean: The operator K̄ of the expected Gram matrix.
        left: The whitening of the regressors.
        right: The map from the columns of D to the columns of K.
        whitened_mean: K̄ in the whitened basis.
        output_whitening: The map from the columns of D to the whitened basis.
        left_inverse: The inverse of the block of `left` that belongs to K.
    """

    mean: Float[Array, "k p"]
    left: Float[Array, "k k"]
    right: Float[Array, "p p"]
    whitened_mean: Float[Array, "p p"]
    output_whitening: Float[Array, "p p"]
    left_inverse: Float[Array, "p p"]

    @property
    def state(self) -> "WhiteningTransform":
        """The transform of K alone, without the rows of the inputs."""
        order = len(self.whitened_mean)
        return self._replace(mean=self.mean[-order:], left=self.left[-order:, -order:])


def triangular_factor(rows: Array) -> Array:
    """Return R of the QR factorization. Its diagonal is not negative, which makes it continuous in `rows`."""
    count, width = rows.shape
    height = max(_BLOCK_ELEMENTS // width, _LEAST_BLOCK_RATIO * width)
    if count > _LEAST_BLOCK_RATIO * height:
        blocks = jnp.pad(rows, ((0, -count % height), (0, 0))).reshape(-1, height, width)
        return triangular_factor(lax.map(partial(jnp.linalg.qr, mode="r"), blocks).reshape(-1, width))
    factor = jnp.linalg.qr(rows, mode="r")
    return factor * jnp.where(jnp.diag(factor) < 0, -1, 1)[:, None]


def square_factor(rows: Float[Array, "rows k"]) -> Float[Array, "k k"]:
    """Return `triangular_factor`, filled up with zeros where there are fewer rows than columns."""
    factor = triangular_factor(rows)
    return jnp.pad(factor, ((0, rows.shape[1] - len(factor)), (0, 0)))


def above_rounding(singular_values: Array, scales: Array) -> Array:
    """Return descending singular values, with zeros from the first one that is only rounding error.

    `scales` is the length of the numbers that went into each, or into all.
    """
    floor = jnp.maximum(_SVD_RESOLUTION * singular_values[0], _RANK_TOLERANCE * scales)
    resolved = singular_values > floor
    first_lost = jnp.argmin(jnp.append(resolved, False))
    return jnp.where(jnp.arange(len(resolved)) < first_lost, singular_values, 0)


def _null_space(factor: Float[Array, "k k"], scales: Array | float) -> tuple[Array, Bool[Array, " k"]]:
    """Return an orthonormal basis of the null space, filled up with zeros, and the independent features.

    The rank comes from the singular values of the scaled columns, so it does not depend on their units. A
    test of one column at a time would not do: after one column that barely passes, it rejects sound ones.
    """
    size = len(factor)
    scale = jnp.maximum(jnp.linalg.norm(factor, axis=0), scales)
    scale = jnp.where(scale > 0, scale, 1)
    _, singular_values, directions = jnp.linalg.svd(factor / scale)
    # The root of the size bounds the largest singular value.
    null = singular_values[::-1] <= _RANK_TOLERANCE * size**0.5
    scaled_basis = directions[::-1].T * null
    basis = jnp.linalg.qr(scaled_basis / scale[:, None]).Q * null

    # In the projector onto the row space, a feature that depends on earlier ones has a zero pivot.
    projector = (1 + _PIVOT_JITTER) * jnp.eye(size) - scaled_basis @ scaled_basis.T
    pivots = jnp.diag(lax.linalg.cholesky(projector, symmetrize_input=False))
    smaller_pivots = jnp.sum(pivots < pivots[:, None], axis=1)
    return basis, smaller_pivots >= null.sum()


def whiten_factor(factor: Float[Array, "k k"], scales: Array | float = 0.0) -> Whitening:
    """Return the whitening of any matrix that has this triangular factor. See `whiten`."""
    factor, scales = lax.stop_gradient((factor, scales))
    size = len(factor)
    null, independent = _null_space(factor, scales)
    # The independent features, projected off the null space, are factored anew. So the whitened columns are
    # orthonormal wherever the rank was cut, and least squares in them can never do worse than K = 0.
    projection = (jnp.eye(size) - null @ null.T) * independent
    projected = (factor - factor @ null @ null.T) * independent
    orthonormal, triangle = jnp.linalg.qr(jnp.concatenate([projected, jnp.diag(~independent)]))
    signs = jnp.where(jnp.diag(triangle) < 0, -1, 1) * independent
    forward = lax.linalg.triangular_solve(triangle, projection) * signs
    return Whitening(forward, (orthonormal[:size] * signs).T @ factor, independent)


def whiten(rows: Float[Array, "rows k"], scales: Array | float = 0.0) -> Whitening:
    """Return the whitening of `rows`. Least squares in this basis gives the minimum-norm solution.

    With independent columns, `forward` is the inverse of the triangular factor. Unlike singular vectors,
    that varies smoothly with the rows, so a sweep over noise levels gives smooth curves. A column that is
    the small rest of larger numbers carries their rounding errors, and `scales` gives their lengths.
    """
    return whiten_factor(square_factor(lax.stop_gradient(rows)), scales)


@jax.custom_jvp
def staying_white(forward: Array, gram: Array) -> Array:
    """Return `forward`, with the derivative that holds `gram`, its Gram matrix, at the identity."""
    return forward


@staying_white.defjvp
def _staying_white_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    forward, _ = primals
    _, gram_tangent = tangents
    return forward, -forward @ gram_tangent / 2


def zero_with_gradient_of(value: Array) -> Array:
    """Return value − stop_gradient(value): the result is zero, and its gradient is that of `value`."""
    return value - lax.stop_gradient(value)


def solve_positive(matrix: Array, right_side: Array) -> Array:
    """Return matrix⁻¹ · right_side for a positive definite matrix, and NaN for any other."""
    factor = lax.linalg.cholesky(matrix)
    half = lax.linalg.triangular_solve(factor, right_side, left_side=True, lower=True)
    return lax.linalg.triangular_solve(factor, half, left_side=True, lower=True, transpose_a=True)
