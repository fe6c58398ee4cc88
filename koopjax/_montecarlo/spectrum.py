"""Each realization's eigenvalues and eigenvectors, matched one-to-one to those of K̄."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from .._dmd.basis import WhiteningTransform
from .._theory.spectral import Eigendecomposition, EigenvalueTheory, frequency_and_damping
from ..linalg import _elementary as elementary
from ..linalg._eigen import eigenpairs, eigenvalues, eigenvalues_near, reduced
from ..linalg._small import times

STATISTICS = ("real", "imaginary", "product", "frequency", "damping", "ordered", "ambiguous")
"""The rows of `Matched.statistics`. All but the last are deviations from the values of K̄."""

# A match is ambiguous unless every swap would multiply the product of the two distances by this much.
_CLEAR = 4


class Targets(NamedTuple):
    reference: Eigendecomposition
    law: EigenvalueTheory
    units: Array | None  # the unit eigenvectors of K̄, when eigenvectors are wanted


class Matched(NamedTuple):
    values: Array  # realization × p
    statistics: Array  # realization × STATISTICS × p
    vectors: Array | None  # deviations: realization × (real, imaginary) × (right, left) × p × p


def _distances(a: Array, b: Array) -> Array:
    return (a.real - b.real) ** 2 + (a.imag - b.imag) ** 2


def match(
    values: Complex[Array, "p batch"], targets: Complex[Array, " p"], spreads: Float[Array, " p"]
) -> Int[Array, "p batch"]:
    """For each target, the index of its eigenvalue.

    Targets choose in order of rising spread, so a wandering eigenvalue cannot take a steady one's place.
    A real target is equally far from both of a complex pair. It takes the upper, whatever the solver's order.
    """
    p = len(targets)
    index, order = jnp.arange(p, dtype=jnp.int32)[:, None], jnp.argsort(spreads)

    def choose(taken: Array, target: Array) -> tuple[Array, Array]:
        distance = jnp.where(taken, jnp.inf, _distances(values, target))
        rank = jnp.where(values.imag < 0, index + p, index)
        first = reduced(jnp.where(distance == reduced(distance, jnp.minimum), rank, 2 * p - 1), jnp.minimum)
        chosen = jnp.where(first < p, first, first - p)
        return taken | (index == chosen), chosen

    _, chosen = lax.scan(choose, jnp.zeros(values.shape, bool), targets[order])
    return chosen[jnp.argsort(order)]


def _ambiguous(matched: Complex[Array, "p batch"], targets: Complex[Array, " p"]) -> Bool[Array, "p batch"]:
    own = _distances(matched, targets[:, None])
    swapped = _distances(matched[None], targets[:, None, None]) * _distances(
        matched[:, None], targets[:, None]
    )
    others = ~jnp.eye(len(targets), dtype=bool)[:, :, None]
    return jnp.any(others & (swapped <= _CLEAR**2 * own * own[:, None]), axis=1)


def _descending(values: Float[Array, "p batch"]) -> Float[Array, "p batch"]:
    """Columns sorted by counting, which vectorizes where `sort` does not."""
    index = jnp.arange(len(values), dtype=jnp.int32)[:, None, None]
    ahead = (values[:, None] > values) | ((values[:, None] == values) & (index < index[:, 0]))
    return jnp.where(ahead.sum(axis=0, dtype=jnp.int32) == index, values, 0).sum(axis=1)


def _aligned(vectors: Array, frame: WhiteningTransform, units: Array, platform: str) -> Array:
    inverse = lax.map(jnp.linalg.inv, vectors) if platform == "cpu" else jnp.linalg.inv(vectors)
    both = jnp.stack([vectors @ frame.left.T, inverse.mT @ frame.back], axis=1)
    overlap = (both * units.conj()).sum(axis=3, keepdims=True)
    phase = jnp.where(overlap == 0, 1, overlap.conj() / jnp.abs(overlap))
    deviation = both * phase / jnp.linalg.norm(both, axis=3, keepdims=True) - units
    return jnp.stack([deviation.real, deviation.imag], axis=1)


def analyse(
    deviations: Float[Array, "batch p p"],
    frame: WhiteningTransform,
    targets: Targets,
    solver: str,
    platform: str,
) -> Matched:
    """The spectrum of a batch of deviations D. A matrix that did not converge gives NaN.

    It is found in float64 whatever D is in, since a shift may be far below float32's resolution of λ.
    """
    reference, law = targets.reference, targets.law
    changes = times(deviations.astype(jnp.float64), frame.turn, platform)
    matrices, variances = frame.core + changes, jnp.trace(law.covariance, axis1=1, axis2=2)
    if targets.units is not None:
        values, vectors, _ = eigenpairs(matrices, solver, platform)
    elif solver == "aberth" and platform != "cpu":
        # First order overstates the spread of crowded eigenvalues, which the size of a change bounds.
        bound = jnp.sum(changes[0] ** 2) / len(variances)
        values = eigenvalues_near(matrices, reference.values, jnp.sqrt(jnp.fmin(variances, bound)))
    else:
        values = eigenvalues(matrices, solver, platform)
    chosen = match(values.T, reference.values, variances)
    matched = jnp.take_along_axis(values.T, chosen, axis=0, mode="promise_in_bounds")
    aligned = None
    if targets.units is not None:
        vectors = jnp.take_along_axis(vectors.mT, chosen.T[:, :, None], axis=1)
        aligned = _aligned(vectors, frame, targets.units, platform)

    shift = matched - reference.values[:, None]
    frequency, damping = frequency_and_damping(matched.real, matched.imag, elementary)
    rows = [
        shift.real,
        shift.imag,
        shift.real * shift.imag,
        frequency - law.frequency[:, None],
        damping - law.damping[:, None],
        _descending(matched.real) - jnp.sort(reference.values.real, descending=True)[:, None],
        _ambiguous(matched, reference.values),
    ]
    return Matched(matched.T, jnp.stack(rows).transpose(2, 0, 1), aligned)
