"""Each realization's eigenvalues and eigenvectors, matched one-to-one to those of K̄."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._batched import eigenpairs, eigenvalues
from .._model.basis import Frame
from .._theory.spectral import EigenvalueLaw, Reference, frequency_and_damping

STATISTICS = ("real", "imaginary", "product", "frequency", "damping", "ordered", "ambiguous")
"""The rows of `Matched.statistics`. All but the last are deviations from the values of K̄."""

# A match is ambiguous unless every swap would multiply the product of the two distances by this much.
_CLEAR = 4


class Targets(NamedTuple):
    reference: Reference
    law: EigenvalueLaw
    units: Array | None  # the unit eigenvectors of K̄, when eigenvectors are wanted


class Matched(NamedTuple):
    values: Array  # realization × p
    statistics: Array  # realization × STATISTICS × p
    vectors: Array | None  # deviations: realization × (real, imaginary) × (right, left) × p × p


def _distances(a: Array, b: Array) -> Array:
    return (a.real - b.real) ** 2 + (a.imag - b.imag) ** 2


def match(values: Array, targets: Array, spreads: Array) -> Array:
    """For each target, the index of its eigenvalue. `values` is p × realization, as is the result.

    Targets choose in order of rising spread, so a wandering eigenvalue cannot take a steady one's place.
    """
    p = len(targets)
    index, order = jnp.arange(p, dtype=jnp.int32)[:, None], jnp.argsort(spreads)

    def choose(taken: Array, target: Array) -> tuple[Array, Array]:
        distance = jnp.where(taken, jnp.inf, _distances(values, target))
        chosen = jnp.where(distance == distance.min(axis=0), index, p - 1).min(axis=0)
        return taken | (index == chosen), chosen

    _, chosen = lax.scan(choose, jnp.zeros(values.shape, bool), targets[order])
    return chosen[jnp.argsort(order)]


def _ambiguous(matched: Array, targets: Array) -> Array:
    own = _distances(matched, targets[:, None])
    swapped = _distances(matched[None], targets[:, None, None]) * _distances(
        matched[:, None], targets[:, None]
    )
    others = ~jnp.eye(len(targets), dtype=bool)[:, :, None]
    return jnp.any(others & (swapped <= _CLEAR**2 * own * own[:, None]), axis=1)


def _descending(values: Array) -> Array:
    """Columns sorted by counting, which vectorizes where `sort` does not."""
    index = jnp.arange(len(values), dtype=jnp.int32)[:, None, None]
    ahead = (values[:, None] > values) | ((values[:, None] == values) & (index < index[:, 0]))
    return jnp.where(ahead.sum(axis=0, dtype=jnp.int32) == index, values, 0).sum(axis=1)


def _refine(matched: Array, vectors: Array, deviations: Array, frame: Frame, reference: Reference) -> Array:
    """Recover shifts that are below float32's resolution.

    In the eigenbasis of K̄, the change E and an eigenvector a obey (λ − λ̄ⱼ)aⱼ = (Ea)ⱼ, and the entries of E
    keep their own precision, however small. So iterating on that sharpens λ, wherever it converges.
    """
    left, targets = reference.left.astype(vectors.dtype), reference.values
    change = left @ deviations @ (frame.turn @ reference.right.T).astype(vectors.dtype)
    own, parts = jnp.eye(len(targets), dtype=bool), left @ vectors.mT
    mostly_own = jnp.abs(parts).sum(axis=1) < 2 * jnp.abs(jnp.diagonal(parts, axis1=1, axis2=2))
    parts /= jnp.diagonal(parts, axis1=1, axis2=2)[:, None]
    gaps, shifts = (targets - targets[:, None]).astype(vectors.dtype), []
    for _ in range(4):
        pushed = change @ parts
        shifts.append(jnp.diagonal(pushed, axis1=1, axis2=2))
        parts = jnp.where(own, 1, pushed / (gaps + shifts[-1][:, None]))
    refined = targets + shifts[-1]
    sharper = mostly_own & (jnp.abs(shifts[-1] - shifts[-2]) < jnp.finfo(vectors.dtype).eps / 8)
    return jnp.where(sharper, jnp.where(matched.imag == 0, refined.real, refined), matched)


def _aligned(vectors: Array, frame: Frame, units: Array, platform: str) -> Array:
    inverse = lax.map(jnp.linalg.inv, vectors) if platform == "cpu" else jnp.linalg.inv(vectors)
    both = jnp.stack([vectors @ frame.left.T, inverse.mT @ frame.back], axis=1)
    overlap = (both * units.conj()).sum(axis=3, keepdims=True)
    phase = jnp.where(overlap == 0, 1, overlap.conj() / jnp.abs(overlap))
    deviation = both * phase / jnp.linalg.norm(both, axis=3, keepdims=True) - units
    return jnp.stack([deviation.real, deviation.imag], axis=1)


def analyse(deviations: Array, frame: Frame, targets: Targets, solver: str, platform: str) -> Matched:
    """The spectrum of a batch of deviations D. A matrix that did not converge gives NaN."""
    reference, law, single = targets.reference, targets.law, deviations.dtype == jnp.float32
    matrices = frame.core.astype(deviations.dtype) + deviations @ frame.turn.astype(deviations.dtype)
    with_vectors = single or targets.units is not None
    if with_vectors:
        values, vectors, _ = eigenpairs(matrices, solver)
    else:
        values = eigenvalues(matrices, solver)
    values = values.T.astype(jnp.complex128)
    chosen = match(values, reference.values, jnp.trace(law.covariance, axis1=1, axis2=2))
    matched = jnp.take_along_axis(values, chosen, axis=0, mode="promise_in_bounds")
    aligned = None
    if with_vectors:
        vectors = jnp.take_along_axis(vectors.mT, chosen.T[:, :, None], axis=1)
        if single:
            matched = _refine(matched.T, vectors, deviations, frame, reference).T
        if targets.units is not None:
            aligned = _aligned(vectors.astype(jnp.complex128), frame, targets.units, platform)

    shift = matched - reference.values[:, None]
    frequency, damping = frequency_and_damping(matched.real, matched.imag)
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
