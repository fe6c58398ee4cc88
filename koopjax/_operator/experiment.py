"""Theory and Monte Carlo as one pure function."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from .._dmd.snapshots import Snapshots
from .._errors import InputError, check_whole
from .._io.coerce import as_record
from .._io.inputs import with_inputs
from .._io.record import Record
from .._montecarlo import choices, limits, sizing
from .._montecarlo.accumulator import Accumulator, merge_accumulators
from .._montecarlo.graph import run_chunk, set_up
from .._montecarlo.program import Program
from .._montecarlo.spectrum import STATISTICS
from .._noise.covariance import root
from .._noise.sigma import Noise
from .._options import Options, taking
from ..linalg._platforms import on_its_platform
from . import sensing

_OF_VALIDATE_ALONE = (
    "precision",
    "tolerance",
    "eigenvectors",
    "device",
    "memory",
    "checkpoint",
    "overwrite",
    "progress",
)
_REAL, _IMAGINARY = STATISTICS.index("real"), STATISTICS.index("imaginary")


class Estimate(NamedTuple):
    mean: Array
    variance: Array


class Outcome(NamedTuple):
    """What `experiment` returns. A part that was not asked for, or does not apply, is None."""

    operator: Array
    empirical: Estimate | None
    analytic: Estimate
    published: Estimate | None
    empirical_eigenvalues: Estimate | None  # complex means, and E|λ − mean|²
    analytic_eigenvalues: Estimate | None
    failed: Array  # realizations whose operator or eigenvalues were not finite


class InputMatrix(NamedTuple):
    operator: Array
    empirical: Estimate | None
    analytic: Estimate


class DrivenOutcome(NamedTuple):
    """An `Outcome` with one more part, for a fit with control inputs."""

    operator: Array
    empirical: Estimate | None
    analytic: Estimate
    published: Estimate | None
    empirical_eigenvalues: Estimate | None
    analytic_eigenvalues: Estimate | None
    failed: Array
    inputs: InputMatrix


def _with_inputs_apart(outcome: Outcome) -> DrivenOutcome:
    inputs, whole = len(outcome.operator) - outcome.operator.shape[1], outcome[:3]
    of_inputs, of_state = (
        jax.tree.map(lambda part, rows=rows: part[rows], whole)
        for rows in (slice(inputs), slice(inputs, None))
    )
    return DrivenOutcome._make([*of_state, *outcome[3:], InputMatrix(*of_inputs)])


def _possible(sigma: Array) -> Array:
    """Where standard deviations are not negative, or whether a covariance has a root."""
    if sigma.ndim == 1:
        return sigma >= 0
    factor, variances = root(lax.stop_gradient(sigma)), jnp.diag(sigma)
    return jnp.all((factor.T @ factor - sigma) ** 2 <= 1e-10 * jnp.outer(variances, variances))


def _no_derivative(*_: Any) -> NoReturn:
    raise InputError("The Monte Carlo has no derivative. Differentiate the theory alone, with samples=0.")


@partial(jax.jit, static_argnums=(0, 1, 2))
def _graph(program: Program, samples: int, chunk: int, data: Snapshots, sigma: Array, seed: Array) -> Outcome:
    # Traced values cannot be refused, so a bad one must not give a plausible answer.
    theory, plan = set_up(program, data, jnp.where(_possible(sigma), sigma, jnp.nan))
    law, paper = theory.eigenvalues, theory.published
    pull = 0 if theory.pull is None else theory.pull[_REAL] + 1j * theory.pull[_IMAGINARY]
    outcome = Outcome(
        operator=theory.observed.operator,
        empirical=None,
        analytic=Estimate(theory.mean, theory.variance),
        published=None if paper is None else Estimate(paper.mean, paper.variance),
        empirical_eigenvalues=None,
        analytic_eigenvalues=None
        if law is None
        else Estimate(law.mean + pull, jnp.trace(law.covariance, 0, 1, 2)),
        failed=jnp.int64(0),
    )
    if not samples:
        return outcome

    def tally_from(start: Array | int) -> Accumulator:
        return run_chunk(program, plan, seed, start + jnp.arange(chunk), samples)[0]

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(tally_from, 0))
    tally = lax.fori_loop(
        0, -(-samples // chunk), lambda k, sofar: merge_accumulators(sofar, tally_from(k * chunk)), empty
    )

    def estimate(count: Array, mean: Array, variance: Array) -> Estimate:
        return Estimate(jnp.where(count > 1, mean, jnp.nan), jnp.where(count > 1, variance, jnp.nan))

    moments = tally.operator
    outcome = outcome._replace(
        empirical=estimate(moments.count, theory.centre + moments.mean, moments.variance)
    )
    if law is not None and tally.eigenvalues is not None:
        moments = tally.eigenvalues
        mean = law.mean + moments.mean[_REAL] + 1j * moments.mean[_IMAGINARY]
        variance = moments.variance[_REAL] + moments.variance[_IMAGINARY]
        outcome = outcome._replace(empirical_eigenvalues=estimate(moments.count, mean, variance))
    return outcome._replace(failed=samples - moments.count.astype(jnp.int64))


def _traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _record(values: Any, sigma: Any, options: Options) -> tuple[Any, Record]:
    """The values with any inputs last, and their record. Traced values get one that holds their order."""
    if not _traced(values):
        record = with_inputs(as_record(values, options.dt), options.inputs)[0]
        return record.values, record
    if jnp.ndim(values) != 2 or jnp.iscomplexobj(values):
        raise InputError("Traced values must be one real array, time × channels.")
    if sigma is None or isinstance(sigma, str | dict):
        raise InputError("sigma cannot be derived from traced values. Give it as numbers.")
    if isinstance(options.offset, str | dict) or "estimate" in str(options.noise_filter):
        raise InputError("An offset or a filter cannot be derived from traced values. Give it as numbers.")
    order = np.tile(np.arange(values.shape[1], dtype=float), (2, 1))
    record = with_inputs(as_record(order, options.dt), options.inputs)[0]
    values = values[:, record.values[0].astype(int)] if record.inputs else values
    return values.astype(jnp.float64), record


def _noise(record: Record, sigma: Any, options: Options) -> tuple[Noise, Any]:
    """And sigma itself. A traced one is stood in for by a pattern of which channels it reaches."""
    if not _traced(sigma):
        noise = sensing.noise_of(record, sigma, options)
        return noise, noise.sigma
    n, sigma = len(record.channels), jnp.asarray(sigma)
    states = n - record.inputs
    if sigma.shape not in ((), (n,), (n, n), (states,), (states, states)) or jnp.iscomplexobj(sigma):
        raise InputError(
            f"sigma has shape {sigma.shape}. Give one real number, {states} of them, or a covariance."
        )
    sigma = jnp.broadcast_to(sigma, sigma.shape or (states,)).astype(jnp.float64)
    pattern = np.ones(sigma.shape) + (np.eye(len(sigma)) if sigma.ndim == 2 else 0)
    noise = dataclasses.replace(
        sensing.noise_of(record, 1.0, options), sigma=np.pad(pattern, (0, n - len(sigma)))
    )
    return noise, jnp.pad(sigma, (0, n - len(sigma)))


@taking(Options, without=_OF_VALIDATE_ALONE)
def experiment(values: Any, sigma: Any, options: Options) -> Any:
    """Both theories and the Monte Carlo of K = X⁺Y in one graph, to `jit`, `vmap` or differentiate.

    `values`, `sigma` and `seed` may be traced; the other options are static and mean what they do in
    `validate`, which gives the same numbers. A rank must be a whole number. With `inputs`, the outcome
    has a last part `inputs`, for the input matrix.

    With `samples=0` only the theories are computed, and the
    analytic variance is differentiable in the standard deviations. That derivative is only approximate
    for total least squares and for dictionaries other than "identity" and "quadratic". Traced values
    cannot be checked: an impossible sigma, a non-finite value or a rank above the record's gives NaN.

    The work is in float64, so transform this function inside `with jax.enable_x64():`. A plain call
    outside that scope returns NumPy arrays.

    Args:
        OPTIONS

    >>> import jax, numpy as np, koopjax
    >>> values = np.random.default_rng(0).normal(size=(200, 2)).cumsum(axis=0)
    >>> with jax.enable_x64():
    ...     run = jax.jit(jax.vmap(lambda sigma: koopjax.experiment(values, sigma, samples=500)))
    ...     run(np.array([0.01, 0.1, 1.0])).empirical.variance.shape
    (3, 2, 2)
    """
    seed, double = options.seed, jax.dtypes.canonicalize_dtype(np.float64) == np.float64
    if not double and _traced((values, sigma, seed)):
        raise InputError("experiment needs float64. Call jit, vmap or grad inside `with jax.enable_x64():`.")
    samples = choices.DEFAULT_SAMPLES if options.samples is None else options.samples
    samples = 0 if samples == 0 else check_whole("samples", samples, 2, limits.MAX_SAMPLES)
    if not _traced(seed):
        seed = check_whole("seed", np.asarray(seed).tolist(), 0, limits.MAX_SEED)
    with jax.enable_x64():
        unknown = _traced(sigma) and np.ndim(sigma) > 0
        values, record = _record(values, sigma, options)
        noise, sigma = _noise(record, sigma, options)
        model, data = sensing.posed(values, record, noise, options)
        model = dataclasses.replace(model, rank=options.rank)  # type: ignore[arg-type]
        model = limits.widened(model, data, model.rank is not None, sensing.noisy_inputs(record, noise.sigma))
        shape = limits.measure(model, data, sigma.ndim == 2)
        even = not unknown and choices.spread_evenly(noise.sigma, record.inputs)
        programs = {
            platform: choices.choose_program(model, data, shape, options, platform, samples, even)
            for platform in sizing.TRACED_MEMORY
        }

        def run_on(platform: str, *arguments: Any) -> Outcome:
            most = sizing.chunk_size(programs[platform], shape, sizing.TRACED_MEMORY[platform])
            run: Any = partial(_graph, programs[platform], samples, sizing.even_chunk(most, max(samples, 1)))
            # On a CPU a chunk fills the cache, and batched LAPACK calls can deadlock (`_batched.lapack`).
            return (sequential_vmap(run) if platform == "cpu" and samples and _traced(arguments) else run)(
                *arguments
            )

        arguments = data, sigma, jnp.asarray(seed).astype(jnp.uint64)
        # The theory alone is the same on both platforms, so it is traced only once.
        run: Any = partial(on_its_platform, run_on) if samples else partial(run_on, "cpu")
        if samples and _traced(arguments):
            run = jax.custom_jvp(run)
            run.defjvp(_no_derivative)
        outcome = run(*arguments)
        outcome = _with_inputs_apart(outcome) if record.inputs else outcome
        return outcome if double else jax.device_get(outcome)
