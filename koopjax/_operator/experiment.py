"""`experiment`: both theories and the Monte Carlo as one pure JAX function."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from .._dmd.snapshots import Snapshots
from .._errors import InputError, check_whole
from .._io.coerce import as_record
from .._io.inputs import with_inputs
from .._io.record import Record
from .._montecarlo import limits, schedule
from .._montecarlo.graph import run_chunk, set_up
from .._montecarlo.moments import Accumulator, AnyArray, accumulate
from .._montecarlo.program import Program
from .._montecarlo.statistics import BUILT_IN, eigenvalues
from .._noise.covariance import covariance_root
from .._noise.sigma import Noise
from .._options import Options, taking
from .._runtime.compiling import run_compiled
from .._runtime.devices import default_device, platform_of
from .._sampling import routes
from .._theory.spectral import EigenvalueTheory
from ..linalg._platforms import on_its_platform
from .prepare import DEFAULT_SAMPLES, choose_program, pose
from .sensing import noise_of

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
# A traced covariance counts as possible if its root gives it back to this share of the standard deviations.
_ROOT_TOLERANCE = 1e-5


class Estimate(NamedTuple):
    """A mean and a variance, element by element."""

    mean: Array
    variance: Array


class Outcome(NamedTuple):
    """What `experiment` returns. A part that was not asked for, or does not apply, is None.

    Attributes:
        operator: The fit to the record as it was given.
        empirical: The moments of K by the Monte Carlo.
        analytic: Those by the analytic theory.
        published: Those by the paper's formulas.
        empirical_eigenvalues: The complex mean of each eigenvalue, and E|λ − mean|², by the Monte Carlo.
        analytic_eigenvalues: Those by the analytic theory.
        failed: The number of realizations whose operator or eigenvalues were not finite.
    """

    operator: Array
    empirical: Estimate | None
    analytic: Estimate
    published: Estimate | None
    empirical_eigenvalues: Estimate | None
    analytic_eigenvalues: Estimate | None
    failed: Array


class InputMatrix(NamedTuple):
    """The first three fields of an `Outcome`, for the matrix that carries the control inputs."""

    operator: Array
    empirical: Estimate | None
    analytic: Estimate


class DrivenOutcome(NamedTuple):
    """An `Outcome` with one more field, `inputs`, for a fit with control inputs."""

    operator: Array
    empirical: Estimate | None
    analytic: Estimate
    published: Estimate | None
    empirical_eigenvalues: Estimate | None
    analytic_eigenvalues: Estimate | None
    failed: Array
    inputs: InputMatrix


def _with_inputs_apart(outcome: Outcome) -> DrivenOutcome:
    rows, order = outcome.operator.shape
    matrices = outcome[:3]
    of_inputs = jax.tree.map(lambda part: part[: rows - order], matrices)
    of_state = jax.tree.map(lambda part: part[rows - order :], matrices)
    return DrivenOutcome._make([*of_state, *outcome[3:], InputMatrix(*of_inputs)])


def _is_possible(sigma: Array) -> Array:
    """Return where standard deviations are not negative, or whether a covariance has a root."""
    if sigma.ndim == 1:
        return sigma >= 0
    root = covariance_root(lax.stop_gradient(sigma))
    variances = jnp.diag(sigma)
    return jnp.all((root.T @ root - sigma) ** 2 <= _ROOT_TOLERANCE**2 * jnp.outer(variances, variances))


def _of_eigenvalues(values: EigenvalueTheory) -> Estimate:
    return Estimate(values.mean, jnp.trace(values.covariance, 0, 1, 2))


def _unless_too_few(estimate: Estimate, count: AnyArray) -> Estimate:
    return jax.tree.map(lambda part: jnp.where(count > 1, part, jnp.nan), estimate)


def _graph(program: Program, samples: int, chunk: int, data: Snapshots, sigma: Array, seed: Array) -> Outcome:
    """Join the set-up to a loop over the chunks."""
    # Traced values cannot be refused, so a bad one must not give a plausible answer.
    theory, plan = set_up(program, data, jnp.where(_is_possible(sigma), sigma, jnp.nan))
    paper = theory.published
    outcome = Outcome(
        operator=theory.observed.operator,
        empirical=None,
        analytic=Estimate(theory.mean, theory.variance),
        published=None if paper is None else Estimate(paper.mean, paper.variance),
        empirical_eigenvalues=None,
        analytic_eigenvalues=None if theory.eigenvalues is None else _of_eigenvalues(theory.eigenvalues),
        failed=jnp.int64(0),
    )
    if not samples:
        return outcome

    def chunk_from(start: Array) -> Accumulator:
        accumulator, _ = run_chunk(program, plan, seed, start + jnp.arange(chunk), samples)
        return {name: moments for name, moments in accumulator.items() if name in BUILT_IN}

    accumulator = accumulate(chunk_from, samples, chunk)
    moments = accumulator["operator"]
    empirical = Estimate(theory.centre + moments.mean, jnp.asarray(moments.variance))
    outcome = outcome._replace(empirical=_unless_too_few(empirical, moments.count))
    if theory.centre_eigenvalues is not None:
        moments = accumulator["eigenvalues"]
        empirical = _of_eigenvalues(eigenvalues.measured(theory.centre_eigenvalues, moments))
        outcome = outcome._replace(empirical_eigenvalues=_unless_too_few(empirical, moments.count))
    return outcome._replace(failed=samples - jnp.int64(moments.count))


_traced_graph = jax.jit(_graph, static_argnums=(0, 1, 2))


def _no_derivative(*_: object) -> NoReturn:
    raise InputError("The Monte Carlo has no derivative. Differentiate the theory alone, with samples=0.")


def _is_traced(value: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _values_and_record(values: Any, sigma: Any, options: Options) -> tuple[ArrayLike, Record]:
    """Return the values with any inputs last, and their record. Traced values get a stand-in for one."""
    if not _is_traced(values):
        record, _ = with_inputs(as_record(values, options.dt), options.inputs)
        return record.values, record
    if jnp.ndim(values) != 2 or jnp.iscomplexobj(values):
        raise InputError("Traced values must be one real array, time × channels.")
    if sigma is None or isinstance(sigma, str | dict):
        raise InputError("sigma cannot be derived from traced values. Give it as numbers.")
    if isinstance(options.offset, str | dict) or "estimate" in str(options.noise_filter):
        raise InputError("An offset or a filter cannot be derived from traced values. Give it as numbers.")
    # Each channel of the stand-in holds its own index, which shows where the inputs were moved from.
    indices = np.tile(np.arange(values.shape[1], dtype=float), (2, 1))
    record, _ = with_inputs(as_record(indices, options.dt), options.inputs)
    values = values[:, record.values[0].astype(int)] if record.inputs else values
    return values.astype(jnp.float64), record


def _noise_and_sigma(record: Record, sigma: Any, options: Options) -> tuple[Noise, ArrayLike]:
    """Return the noise, and sigma for all channels. The noise shows only where a traced one reaches."""
    if not _is_traced(sigma):
        noise = noise_of(record, sigma, options)
        return noise, noise.sigma
    sigma = jnp.asarray(sigma)
    channels = len(record.channels)
    states = channels - record.inputs
    shapes = ((), (channels,), (channels, channels), (states,), (states, states))
    if sigma.shape not in shapes or jnp.iscomplexobj(sigma):
        raise InputError(
            f"sigma has shape {sigma.shape}. Give one real number, {states} of them, or a covariance."
        )
    sigma = jnp.broadcast_to(sigma, sigma.shape or (states,)).astype(jnp.float64)
    pattern = np.ones(sigma.shape) + (np.eye(len(sigma)) if sigma.ndim == 2 else 0)
    exact_inputs = (0, channels - len(sigma))
    noise = dataclasses.replace(noise_of(record, 1.0, options), sigma=np.pad(pattern, exact_inputs))
    return noise, jnp.pad(sigma, exact_inputs)


def _run(
    values: Any, given_sigma: Any, seed: Array | int, samples: int, options: Options
) -> Outcome | DrivenOutcome:
    values, record = _values_and_record(values, given_sigma, options)
    noise, sigma = _noise_and_sigma(record, given_sigma, options)
    model, data = pose(values, record, noise, options, [noise.sigma])
    model = dataclasses.replace(model, rank=options.rank)  # type: ignore[arg-type]  # The model checks it.
    correlated = noise.sigma.ndim == 2
    sizes = limits.measure(model, data, correlated)

    # One traced number still has known proportions, which is all that the table of routes asks of sigma.
    proportions = None if _is_traced(sigma) and jnp.ndim(jnp.asarray(given_sigma)) else noise.sigma
    known_sigma = None if _is_traced((values, sigma)) else noise.sigma
    route = routes.route_for(model, data, proportions, correlated)
    sampler = routes.choose_sampler(
        route, model, data, known_sigma, requested=options.sampler, dtype=options.dtype
    )

    def static_on(platform: str) -> tuple[Program, int, int]:
        program = choose_program(model, sampler, sizes, options, platform, samples)
        largest = schedule.largest_chunk(program, sizes, schedule.TRACED_MEMORY[platform])
        return program, samples, schedule.even_chunk(largest, max(samples, 1))

    def trace_on(platform: str, *arguments: object) -> Outcome:
        graph = partial(_traced_graph, *static_on(platform))
        # On a CPU a chunk fills the cache, and a batched call of LAPACK can deadlock.
        one_by_one = platform == "cpu" and samples and _is_traced(arguments)
        return (sequential_vmap(graph) if one_by_one else graph)(*arguments)

    arguments = (data, sigma, seed.astype(jnp.uint64) if isinstance(seed, Array) else np.uint64(seed))
    # A new array is a tracer whenever the caller is building a graph, even one with no traced argument here.
    if not _is_traced((arguments, jax.device_put(np.float32(0)))):
        device = default_device()
        static = static_on(platform_of((device,)))
        # Realizations are always optimized, as those of `validate` are.
        work = np.inf if samples else limits.set_up_operations(model, sizes)
        outcome = run_compiled(_graph, static, (sampler.pad(model, data), *arguments[1:]), device, work=work)
    elif not samples:
        outcome = trace_on("cpu", *arguments)  # The theory is the same on both platforms.
    elif _is_traced(arguments):
        monte_carlo = jax.custom_jvp(partial(on_its_platform, trace_on))
        monte_carlo.defjvp(_no_derivative)
        outcome = monte_carlo(*arguments)
    else:
        outcome = on_its_platform(trace_on, *arguments)
    return _with_inputs_apart(outcome) if record.inputs else outcome


@taking(Options, without=_OF_VALIDATE_ALONE)
def experiment(values: Any, sigma: Any, options: Options) -> Any:
    """Both theories and the Monte Carlo of K = X⁺Y in one graph, to `jit`, `vmap` or differentiate.

    `values`, `sigma` and `seed` may be traced; the other options are static and mean what they do in
    `validate`, which gives the same numbers. A rank must be a whole number. With `inputs`, the outcome
    has a last part `inputs`, for the input matrix.

    With `samples=0` only the theories are computed, and the analytic variance is differentiable in the
    standard deviations. That derivative is only approximate for total least squares and for dictionaries
    other than "identity" and "quadratic". Traced values cannot be checked: an impossible sigma, a
    non-finite value or a rank above the record's gives NaN.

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
    seed = options.seed
    caller_has_float64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
    if not caller_has_float64 and _is_traced((values, sigma, seed)):
        raise InputError("experiment needs float64. Call jit, vmap or grad inside `with jax.enable_x64():`.")
    samples = DEFAULT_SAMPLES if options.samples is None else options.samples
    samples = 0 if samples == 0 else check_whole("samples", samples, 2, limits.MAX_SAMPLES)
    if not _is_traced(seed):
        seed = check_whole("seed", np.asarray(seed).tolist(), 0, limits.MAX_SEED)
    with jax.enable_x64():
        outcome = _run(values, sigma, seed, samples, options)
        return outcome if caller_has_float64 else jax.device_get(outcome)
