"""The two halves of the traced graph: the set-up with both theories, and a chunk of realizations."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._model import pipeline
from .._model.basis import Frame
from .._model.expansion import expand
from .._model.model import Model
from .._model.observed import Observed, observe
from .._model.snapshots import Snapshots
from .._theory import spectral
from .._theory.closed_form import Covariance, closed_form
from .._theory.propagation import propagate
from .._theory.published import Published, published
from .._theory.second_order import leakage
from . import random, spectrum
from .plain import sampling as plain
from .tally import Draws, Tally, count


@dataclass(frozen=True)
class Program:
    """Everything that shapes the graph. Sigma, the seed and the record's values do not."""

    model: Model
    pairs: int
    sampler: str
    eigensolver: str | None  # None switches the spectrum off
    eigenvectors: bool = False
    dtype: str = "float64"
    platform: str = "cpu"


class Theory(NamedTuple):
    observed: Observed
    mean: Array
    variance: Array
    published: Published | None
    noise_share: Array | None  # the part of X'X that noise supplies, averaged over directions
    eigenvalues: spectral.EigenvalueLaw | None
    eigenvectors: spectral.VectorLaw | None
    basis: Array | None  # of a truncated fit: features × rank


class Plan(NamedTuple):
    """What realizations need from the record."""

    sampler: Any
    frame: Frame
    targets: spectrum.Targets | None


def _one_by_one(function: Any) -> Any:
    # A backward pass holds arrays as long as the record, so they are not batched.
    return lambda *arguments: lax.map(lambda row: function(*row), arguments)


def _element_variances(frame: Frame, covariance: Covariance, over: spectral.Map) -> Array:
    variances = over(lambda u: over(lambda v: covariance(u, v, u, v))(frame.right.T))(frame.left)
    return jnp.maximum(variances, 0)


@jax.default_matmul_precision("highest")
def set_up(program: Program, data: Snapshots, sigma: Array) -> tuple[Theory, Plan]:
    model = program.model
    observed, paper, share, basis = observe(model, data, sigma), None, None, None
    sampler: Any
    over: spectral.Map
    if model.closed_form:
        expansion = expand(model, data, sigma)
        frame, covariance, over = expansion.frame, closed_form(model, expansion, data, sigma), jax.vmap
        paper = published(model, observed.operator, sigma, program.pairs)
        share = jnp.trace(expansion.noise_gram) / len(frame.core)
        sampler = plain.prepare(model, expansion, data, program.sampler, program.platform)
    else:
        sampler = pipeline.assemble(model, data, sigma)
        core, covariance = propagate(model, sampler)
        frame, over = pipeline.frame_of(sampler, core), _one_by_one
        basis = None if model.rank is None else sampler.basis[:, : model.rank]

    targets, values, vectors = None, None, None
    if program.eigensolver is not None:
        reference = spectral.decompose(frame)
        values = spectral.eigenvalue_law(frame, reference, covariance, over)
        vectors = spectral.vector_law(frame, reference, covariance, over) if program.eigenvectors else None
        targets = spectrum.Targets(reference, values, None if vectors is None else vectors.mean)
    variance = _element_variances(frame, covariance, over)
    if model.closed_form and not model.shared:
        # On a very short record the series may overshoot; it must not turn a variance negative.
        variance = jnp.maximum(variance + leakage(expansion), variance / 2)
    theory = Theory(observed, frame.mean, variance, paper, share, values, vectors, basis)
    return theory, Plan(sampler, frame, targets)


def _realize(program: Program, plan: Plan, keys: Array) -> Array:
    """The deviation D for each key."""
    model, on_cpu = program.model, program.platform == "cpu"
    if not model.closed_form:

        def fit(key: Array) -> Array:
            normals = random.normal(key, pipeline.noise_shape(model, plan.sampler), jnp.float64)
            return pipeline.fit(model, plan.sampler, normals) - plan.frame.core

        return lax.map(fit, keys) if on_cpu else jax.vmap(fit)(keys)
    return plain.realize(model, plan.sampler, keys, program.pairs, program.dtype, program.platform)


@jax.default_matmul_precision("highest")
def run_chunk(
    program: Program, plan: Plan, seed: Array, indices: Array, stop: Array | int
) -> tuple[Tally, Draws]:
    """The realizations with these indices. Those from `stop` on are computed but not counted."""
    whitened = _realize(program, plan, random.realization_keys(seed, indices))
    mixed = program.model.squares_noise or not program.model.closed_form
    return count(
        whitened,
        plan.frame,
        plan.targets,
        indices < stop,
        solver=program.eigensolver,
        platform=program.platform,
        mixed=mixed,
    )
