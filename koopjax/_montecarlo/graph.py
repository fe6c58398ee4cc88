"""The two halves of the traced graph: the set-up with both theories, and a chunk of realizations."""

import jax
import jax.numpy as jnp
from jax import Array

from .._dmd.expansion import expand
from .._dmd.observed import observe
from .._dmd.snapshots import Snapshots
from .._noise import random
from .._sampling.plain import sampling as plain
from .._theory import second_order, spectral
from .._theory.closed_form import closed_form
from .._theory.published import published
from . import general, spectrum
from .accumulator import Accumulator, Draws, count
from .program import Plan, Program, Theory

__all__ = ["Plan", "Program", "Theory", "run_chunk", "set_up"]


def _closed(program: Program, data: Snapshots, sigma: Array) -> tuple[Theory, Plan]:
    model = program.model
    expansion = expand(model, data, sigma)
    frame, covariance = expansion.frame, closed_form(model, expansion, data, sigma)
    sampler = plain.prepare(model, expansion, data, program.sampler, program.platform)

    targets, values, vectors = None, None, None
    if program.eigensolver is not None:
        reference = spectral.decompose(frame)
        values = spectral.eigenvalue_theory(reference, *spectral.second_moments(frame, reference, covariance))
        if program.eigenvectors:
            vectors = spectral.eigenvector_theory(
                frame, reference, lambda u, v: covariance(u, v, u.conj(), v.conj()).real, jax.vmap
            )
        targets = spectrum.Targets(reference, values, None if vectors is None else vectors.mean)
    variance = jax.vmap(lambda u: jax.vmap(lambda v: covariance(u, v, u, v))(frame.right.T))(frame.left)
    variance = second_order.completed(model, expansion, data, jnp.maximum(variance, 0))
    share = jnp.trace(expansion.noise_gram) / len(frame.core)
    return Theory(observe(model, data), frame.mean, variance, share, values, vectors), Plan(
        sampler, frame, targets
    )


@jax.default_matmul_precision("highest")
def set_up(program: Program, data: Snapshots, sigma: Array) -> tuple[Theory, Plan]:
    model = program.model
    theory, plan = (_closed if model.closed_form else general.set_up)(program, data, sigma)
    if model.plain:
        theory = theory._replace(published=published(model, theory.observed.operator, sigma, program.pairs))
    return theory, plan


@jax.default_matmul_precision("highest")
def run_chunk(
    program: Program, plan: Plan, seed: Array, indices: Array, stop: Array | int
) -> tuple[Accumulator, Draws]:
    """The realizations with these indices. Those from `stop` on are computed but not counted."""
    model, keys = program.model, random.realization_keys(seed, indices)
    if model.closed_form:
        whitened = plain.realize(model, plan.sampler, keys, program.pairs, program.dtype, program.platform)
    else:
        whitened = plan.sampler.realize(model, keys, program.platform)
    return count(
        whitened,
        plan.frame,
        plan.targets,
        indices < stop,
        solver=program.eigensolver,
        platform=program.platform,
        mixed=model.squares_noise or not model.closed_form,
    )
