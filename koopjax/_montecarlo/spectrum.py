"""Each realization's eigenvalues and eigenvectors, matched one-to-one to those of the mean operator K̄."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float, Int

from .._dmd.whitening import WhiteningTransform
from ..linalg._eigen import eigenpairs, eigenvalues, eigenvalues_near, reduced
from ..linalg._small import times


class Spectrum(NamedTuple):
    """The spectra of a batch, in the order of the eigenvalues of K̄. A matrix that failed gives NaN.

    Attributes:
        values: The eigenvalues, with the batch last so that arithmetic on them vectorizes.
        vectors: The right eigenvectors in the whitened basis, one a row, if they were asked for.
    """

    values: Complex[Array, "p batch"]
    vectors: Complex[Array, "batch p p"] | None


def squared_distance(a: Array, b: Array) -> Array:
    """Return |a − b|², without the root that `abs` takes."""
    return (a.real - b.real) ** 2 + (a.imag - b.imag) ** 2


def _order_of_choosing(targets: Complex[Array, " p"], variances: Float[Array, " p"]) -> Int[Array, " p"]:
    """Return the targets by rising variance, with the upper of a conjugate pair first.

    A pair's variances differ only by rounding, so both are given the larger. Otherwise rounding would decide
    which of them takes the nearer of two real eigenvalues.
    """
    conjugate = jnp.argmin(squared_distance(targets[:, None], targets.conj()), axis=1)
    is_pair = targets.imag != 0
    shared = jnp.where(is_pair, jnp.maximum(variances, variances[conjugate]), variances)
    return jnp.lexsort((-targets.imag, shared))


def match(
    values: Complex[Array, "p batch"], targets: Complex[Array, " p"], variances: Float[Array, " p"]
) -> Int[Array, "p batch"]:
    """Return, for each target, the index of its eigenvalue.

    Each target takes the nearest eigenvalue that is left. The steadiest choose first, so that a wandering
    eigenvalue cannot take a steady one's place. A real target is equally far from both of a complex pair, and
    takes the upper, whatever the solver's order.
    """
    p = len(targets)
    index = jnp.arange(p, dtype=jnp.int32)[:, None]
    order = _order_of_choosing(jnp.asarray(targets), jnp.asarray(variances))

    def choose(taken: Array, target: Array) -> tuple[Array, Array]:
        distance = jnp.where(taken, jnp.inf, squared_distance(values, target))
        preference = jnp.where(values.imag < 0, index + p, index)
        is_nearest = distance == reduced(distance, jnp.minimum)
        best = reduced(jnp.where(is_nearest, preference, 2 * p - 1), jnp.minimum)
        chosen = jnp.where(best < p, best, best - p)
        return taken | (index == chosen), chosen

    _, chosen = lax.scan(choose, jnp.zeros(values.shape, bool), jnp.asarray(targets)[order])
    return chosen[jnp.argsort(order)]


def matched_spectrum(
    whitened: Float[Array, "batch p p"],
    transform: WhiteningTransform,
    targets: Complex[Array, " p"],
    variances: Float[Array, " p"],
    *,
    solver: str,
    platform: str,
    with_vectors: bool,
) -> Spectrum:
    """Return the spectrum of each deviation D, given the eigenvalues of K̄ and their predicted variances.

    It is found in float64 whatever D is in, since a shift may be far below float32's resolution of λ.
    """
    changes = times(whitened.astype(jnp.float64), transform.output_whitening, platform)
    matrices = transform.whitened_mean + changes
    vectors = None
    if with_vectors:
        values, vectors, _ = eigenpairs(matrices, solver, platform)
    elif solver == "aberth" and platform != "cpu":
        # First order overstates the spread of crowded eigenvalues, which the size of a change bounds.
        bound = jnp.sum(changes[0] ** 2) / len(variances)
        values = eigenvalues_near(matrices, targets, jnp.sqrt(jnp.fmin(variances, bound)))
    else:
        values = eigenvalues(matrices, solver, platform)
    chosen = match(values.T, targets, variances)
    if vectors is not None:
        vectors = jnp.take_along_axis(vectors.mT, chosen.T[:, :, None], axis=1)
    return Spectrum(jnp.take_along_axis(values.T, chosen, axis=0, mode="promise_in_bounds"), vectors)
