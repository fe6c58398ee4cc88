"""Theory and Monte Carlo as one pure function."""

from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from .._data.coerce import as_record
from .._data.noise.sigma import resolve_sigma
from .._errors import InputError, check_whole, refusing_unknown_options
from .._model.dictionary import Dictionary
from .._model.model import Model
from .._model.noise import root
from .._model.snapshots import Snapshots, snapshots
from . import choices
from .graph import Program, run_chunk, set_up
from .sizing import chunk_size
from .spectrum import STATISTICS
from .tally import Tally, merge_tallies

_MEMORY = 2**28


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
    outcome = Outcome(
        operator=theory.observed.operator,
        empirical=None,
        analytic=Estimate(theory.mean, theory.variance),
        published=None if paper is None else Estimate(paper.mean, paper.variance),
        empirical_eigenvalues=None,
        analytic_eigenvalues=None if law is None else Estimate(law.mean, jnp.trace(law.covariance, 0, 1, 2)),
        failed=jnp.int64(0),
    )
    if not samples:
        return outcome

    def tally_from(start: Array | int) -> Tally:
        return run_chunk(program, plan, seed, start + jnp.arange(chunk), samples)[0]

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(tally_from, 0))
    tally = lax.fori_loop(
        0, -(-samples // chunk), lambda k, sofar: merge_tallies(sofar, tally_from(k * chunk)), empty
    )

    def estimate(count: Array, mean: Array, variance: Array) -> Estimate:
        return Estimate(jnp.where(count > 1, mean, jnp.nan), jnp.where(count > 1, variance, jnp.nan))

    moments = tally.operator
    outcome = outcome._replace(
        empirical=estimate(moments.count, theory.mean + moments.mean, moments.variance)
    )
    if law is not None and tally.eigenvalues is not None:
        moments, real, imaginary = tally.eigenvalues, STATISTICS.index("real"), STATISTICS.index("imaginary")
        mean = law.mean + moments.mean[real] + 1j * moments.mean[imaginary]
        variance = moments.variance[real] + moments.variance[imaginary]
        outcome = outcome._replace(empirical_eigenvalues=estimate(moments.count, mean, variance))
    return outcome._replace(failed=samples - moments.count.astype(jnp.int64))


def _traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _inputs(values: Any, sigma: Any) -> tuple[Any, tuple[int, ...], Any]:
    """The values, segment starts and sigma, checked as far as they are known."""
    if _traced(values):
        if jnp.ndim(values) != 2 or jnp.iscomplexobj(values):
            raise InputError("Traced values must be one real array, time × channels.")
        record, values = as_record(np.zeros((2, values.shape[1]))), values.astype(jnp.float64)
        if sigma is None or isinstance(sigma, str | dict):
            raise InputError("sigma cannot be derived from traced values. Give it as numbers.")
    else:
        record = as_record(values)
        values = record.values
    if not _traced(sigma):
        return values, record.starts, resolve_sigma(record, sigma).sigma
    n, sigma = values.shape[1], jnp.asarray(sigma)
    if sigma.shape not in ((), (n,), (n, n)) or jnp.iscomplexobj(sigma):
        raise InputError(
            f"sigma has shape {sigma.shape}. Give one real number, {n} of them, or a covariance."
        )
    return values, record.starts, jnp.broadcast_to(sigma, sigma.shape or (n,)).astype(jnp.float64)


@refusing_unknown_options
def experiment(
    values: Any,
    sigma: Any,
    *,
    samples: int = 20_000,
    seed: Any = 0,
    dictionary: Dictionary = "identity",
    noise: str = "sensor",
    sampler: str = "auto",
    estimator: str = "least-squares",
    delays: int = 1,
    rank: int | None = None,
    detrend: str = "none",
    eigenvalues: bool = True,
    eigensolver: str = "auto",
    dtype: str = "float64",
) -> Outcome:
    """Both theories and the Monte Carlo of K = X⁺Y in one graph, to `jit`, `vmap` or differentiate.

    `values`, `sigma` and `seed` may be traced; the other options are static and mean what they do in
    `validate`, which gives the same numbers. With `samples=0` only the theories are computed, and the
    analytic variance is differentiable in the standard deviations. That derivative is only approximate
    for total least squares and for dictionaries other than "identity" and "quadratic". Traced values
    cannot be checked: an impossible sigma, a non-finite value or a rank above the record's gives NaN.

    The work is in float64, so transform this function inside `with jax.enable_x64():`. A plain call
    outside that scope returns NumPy arrays.

    >>> import jax, numpy as np, koopjax
    >>> values = np.random.default_rng(0).normal(size=(200, 2)).cumsum(axis=0)
    >>> with jax.enable_x64():
    ...     run = jax.jit(jax.vmap(lambda sigma: koopjax.experiment(values, sigma, samples=500)))
    ...     run(np.array([0.01, 0.1, 1.0])).empirical.variance.shape
    (3, 2, 2)
    """
    wide = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
    if not wide and _traced((values, sigma, seed)):
        raise InputError("experiment needs float64. Call jit, vmap or grad inside `with jax.enable_x64():`.")
    samples = 0 if samples == 0 else check_whole("samples", samples, 2, choices.MAX_SAMPLES)
    if not _traced(seed):
        seed = check_whole("seed", np.asarray(seed).tolist(), 0, choices.MAX_SEED)
    with jax.enable_x64():
        model, platform = Model(dictionary, noise, estimator, delays, rank, detrend), jax.default_backend()
        values, starts, sigma = _inputs(values, sigma)
        data = snapshots(model, values, starts)
        shape = choices.measure(model, data, sigma.ndim == 2)
        program = choices.choose_program(
            model,
            data,
            shape,
            sampler=sampler,
            eigenvalues=eigenvalues,
            eigenvectors=False,
            eigensolver=eigensolver,
            dtype=dtype,
            platform=platform,
            samples=samples,
        )
        chunk = min(chunk_size(program, shape, _MEMORY), max(samples, 1))
        run: Any = partial(_graph, program, samples, chunk)
        arguments = data, sigma, jnp.asarray(seed).astype(jnp.uint64)
        # On a CPU a chunk fills the cache already, and batched LAPACK calls can deadlock (`_batched.lapack`).
        if samples and _traced(arguments):
            run = jax.custom_jvp(sequential_vmap(run) if platform == "cpu" else run)
            run.defjvp(_no_derivative)
        outcome = run(*arguments)
        return outcome if wide else jax.device_get(outcome)
