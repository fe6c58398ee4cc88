"""The two halves of the traced graph: the set-up with both theories, and a chunk of realizations."""

from dataclasses import dataclass
from functools import partial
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
from . import compressed, direct, random, small, spectrum
from .moments import Moments, merge, summarize

_MOST_IN_LANES = 10  # the largest p at which written-out arithmetic is worth compiling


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

    def in_lanes(self, order: int) -> bool:
        """Whether small matrices are laid out with the batch last (see `small`)."""
        return self.platform == "cpu" and order <= _MOST_IN_LANES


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


class Tally(NamedTuple):
    """The moments of the deviations from K̄. Each part counts its own finite realizations."""

    operator: Moments
    eigenvalues: Moments | None
    eigenvectors: Moments | None


class Draws(NamedTuple):
    deviations: Any
    eigenvalues: Any


def merge_tallies(a: Tally, b: Tally) -> Tally:
    return Tally(*(None if x is None or y is None else merge(x, y) for x, y in zip(a, b, strict=True)))  # type: ignore[arg-type]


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
        if program.sampler == "compressed":
            sampler = compressed.prepare(model, expansion, data)
        else:
            sampler = direct.prepare(model, expansion, data, program.in_lanes(len(frame.core)))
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
    sampler = jax.tree.map(lambda x: x.astype(program.dtype) if x.dtype == jnp.float64 else x, plan.sampler)
    if program.sampler == "compressed":
        draw = partial(compressed.realize, sampler, program.pairs)
    else:
        draw = partial(direct.realize, model, sampler)
    if program.in_lanes(len(plan.frame.core)):
        return small.solve_lanes(draw(keys))
    in_turn = on_cpu and program.sampler == "direct"  # one realization's block fills the cache
    return small.solve_batch(lax.map(draw, keys) if in_turn else jax.vmap(draw)(keys), program.platform)


@jax.default_matmul_precision("highest")
def run_chunk(
    program: Program, plan: Plan, seed: Array, indices: Array, stop: Array | int
) -> tuple[Tally, Draws]:
    """The realizations with these indices. Those from `stop` on are computed but not counted."""
    whitened = _realize(program, plan, random.realization_keys(seed, indices))
    deviations = plan.frame.left.astype(whitened.dtype) @ whitened
    if program.model.squares_noise or not program.model.closed_form:
        deviations = deviations @ plan.frame.right.astype(whitened.dtype)
    wanted = indices < stop
    operator = summarize(deviations, wanted)
    if plan.targets is None or program.eigensolver is None:
        return Tally(operator, None, None), Draws(deviations, None)
    found = spectrum.analyse(whitened, plan.frame, plan.targets, program.eigensolver, program.platform)
    vectors = None if found.vectors is None else summarize(found.vectors, wanted)
    return Tally(operator, summarize(found.statistics, wanted), vectors), Draws(deviations, found.values)
