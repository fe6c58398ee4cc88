"""The leading eigenvectors of M = diag(eigenvalues) + Δ, for a symmetric Δ that is known by its products.

The eigenvalues descend. Write the leading subspace as the span of [I; T], where T is its *tilt*. It is
invariant when (M[I; T])_rest = T·(M[I; T])_top, which is a Riccati equation. Dividing that equation's
residual by the gaps between the eigenvalues gains one order in Δ at each step (G6):

    T ← T + ((M[I; T])_rest − T·(M[I; T])_top) / (eigenvalues_top − eigenvalues_rest)

Three solvers share one signature, `SubspaceSolver`. The theory uses `differentiable`. Realizations use
`iterative`, and `by_decomposition` where that does not converge.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from .whitening import zero_with_gradient_of

# This many directions past the rank are diagonalized with the leading ones, because their gaps are the
# smallest and would slow the iteration most. More would make each realization's eigenproblem dearer.
_EXTRA_DIRECTIONS = 4
# The iteration gives up after this many steps. More would spare a few decompositions, but a batch waits for
# its slowest member.
_MOST_STEPS = 30
# It also gives up when a step is more than this share of the one before, since 30 such steps gain only
# three digits. The first few steps are spared, because their ratio has not settled.
_SLOWEST_RATIO = 0.8
_STEPS_OF_GRACE = 4

Product = Callable[[Array], Array]
"""A function that multiplies Δ by a matrix of column vectors."""

SubspaceSolver = Callable[[Array, Product, int], tuple[Array, Array]]
"""A function from (eigenvalues, product, rank) to a basis of the subspace, and whether it converged."""


def _inverse_gaps(eigenvalues: Array, rank: int) -> Array:
    """Return 1/(λ_top − λ_rest) for each pair, and zero where there is no gap."""
    gaps = eigenvalues[:rank] - eigenvalues[rank:, None]
    return jnp.where(gaps > 0, 1 / jnp.where(gaps > 0, gaps, 1), 0)


def _riccati_step(tilt: Array, image: Array, inverse_gaps: Array) -> Array:
    """Return what (G6) adds to the tilt. `image` is M·[I; tilt]."""
    rank = tilt.shape[1]
    return (image[rank:] - tilt @ image[:rank]) * inverse_gaps


def differentiable(
    eigenvalues: Float[Array, " p"], product: Product, rank: int
) -> tuple[Float[Array, "p r"], Bool[Array, ""]]:
    """Take two steps, so that the first and second derivatives at Δ = 0 are exact."""
    inverse_gaps = _inverse_gaps(eigenvalues, rank)
    tilt = product(jnp.eye(len(eigenvalues), rank))[rank:] * inverse_gaps
    basis = jnp.concatenate([jnp.eye(rank), tilt])
    tilt += _riccati_step(tilt, eigenvalues[:, None] * basis + product(basis), inverse_gaps)
    return jnp.concatenate([jnp.eye(rank), tilt]), jnp.array(True)


def by_decomposition(
    eigenvalues: Float[Array, " p"], product: Product, rank: int
) -> tuple[Float[Array, "p r"], Bool[Array, ""]]:
    """Decompose the whole matrix, which is right for a Δ of any size."""
    _, vectors = jnp.linalg.eigh(jnp.diag(eigenvalues) + product(jnp.eye(len(eigenvalues))))
    return vectors[:, : -rank - 1 : -1], jnp.array(True)


class _Iteration(NamedTuple):
    """The state of the iteration.

    Attributes:
        steps: The number of steps taken.
        tilt: The current T.
        step_length: The length of the last step, for each column of T.
        ratio: That length over the one before it.
    """

    steps: Int[Array, ""]
    tilt: Float[Array, "rest r"]
    step_length: Float[Array, " r"]
    ratio: Float[Array, " r"]


def iterative(tolerance: float, eigh: Callable[[Array], tuple[Array, Array]]) -> SubspaceSolver:
    """Return a solver that iterates until the error left is `tolerance` times the tilt.

    It uses `eigh` only on a small leading corner of the matrix, and starts from that corner's eigenvectors.
    """

    def solve(eigenvalues: Array, product: Product, rank: int) -> tuple[Array, Array]:
        size = len(eigenvalues)
        corner = min(size, rank + _EXTRA_DIRECTIONS)
        columns = product(jnp.eye(size, corner))
        ascending, rotation = eigh(jnp.diag(eigenvalues[:corner]) + columns[:corner])
        corner_values = ascending[::-1]
        rotation = rotation[:, ::-1]
        if corner == size:
            return rotation[:, :rank], jnp.array(True)

        inverse_gaps = _inverse_gaps(jnp.concatenate([corner_values, eigenvalues[corner:]]), rank)
        coupling = columns[corner:] @ rotation[:, :rank]
        first_tilt = jnp.pad(coupling, ((corner - rank, 0), (0, 0))) * inverse_gaps
        first_length = jnp.linalg.norm(first_tilt, axis=0)

        def basis_of(tilt: Array) -> Array:
            top = rotation[:, :rank] + rotation[:, rank:] @ tilt[: corner - rank]
            return jnp.concatenate([top, tilt[corner - rank :]])

        def converged(state: _Iteration) -> Array:
            # The steps to come are taken to form a geometric series.
            ratio = jnp.minimum(state.ratio, _SLOWEST_RATIO)
            remaining = state.step_length * ratio / (1 - ratio)
            return jnp.all(remaining <= tolerance * first_length + jnp.finfo(first_length.dtype).eps)

        def should_continue(state: _Iteration) -> Array:
            gaining = (state.steps < _STEPS_OF_GRACE) | (state.ratio[-1] < _SLOWEST_RATIO)
            finite = jnp.isfinite(state.step_length.sum())
            return ~converged(state) & gaining & finite & (state.steps < _MOST_STEPS)

        def advance(state: _Iteration) -> _Iteration:
            basis = basis_of(state.tilt)
            image = eigenvalues[:, None] * basis + product(basis)
            image = jnp.concatenate([rotation.T @ image[:corner], image[corner:]])
            step = _riccati_step(state.tilt, image, inverse_gaps)
            length = jnp.linalg.norm(step, axis=0)
            ratio = length / (state.step_length + jnp.finfo(length.dtype).tiny)
            return _Iteration(state.steps + 1, state.tilt + step, length, ratio)

        start = _Iteration(jnp.array(0), first_tilt, first_length, jnp.ones_like(first_length))
        state = lax.while_loop(should_continue, advance, start)
        # Where a gap has closed the steps are zero, which must not be taken for convergence.
        gap_is_open = corner_values[rank - 1] > eigenvalues[corner]
        return basis_of(state.tilt), converged(state) & gap_is_open

    return solve


def descending_eigh(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """Return the eigenvalues, largest first, and the eigenvectors. They carry no derivative."""
    eigenvalues, eigenvectors = jnp.linalg.eigh(lax.stop_gradient(matrix))
    return eigenvalues[::-1], eigenvectors[:, ::-1]


def leading_eigenvectors(matrix: Float[Array, "n n"], count: int) -> Float[Array, "n count"]:
    """Return the leading eigenvectors. Only their span is differentiated, which needs just one gap."""
    eigenvalues, eigenvectors = descending_eigh(matrix)
    change = zero_with_gradient_of(matrix)
    basis, _ = differentiable(eigenvalues, lambda v: eigenvectors.T @ (change @ (eigenvectors @ v)), count)
    return eigenvectors @ basis
