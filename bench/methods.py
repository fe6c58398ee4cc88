"""The ways to run the Monte Carlo experiment that `speed.py` times.

Each method takes a case and returns a function from a number of realizations to draws of K and their
eigenvalues. `PEERS` are what a user could write or install instead, `SAMPLERS` are koopjax's own, and
`FLOORS` time one unavoidable part of the work alone. A function with the attribute `step` works in batches of
that size.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from cases import Case

import koopjax
from koopjax._noise import random
from koopjax._runtime.compiling import compiler_options
from koopjax._runtime.devices import core_count
from koopjax.linalg._eigen import eigenvalues, faster_solver

Run = Callable[[int], Any]
Draws = tuple[np.ndarray, np.ndarray]

_NUMPY_BATCH_BYTES = 2**21  # so that a batch stays in the cache
_JAX_BATCH_BYTES = 2**24  # larger, because each call of a compiled function has a fixed cost
_MOST_IN_A_JAX_BATCH = 256


class NoisyPairs(NamedTuple):
    """A case's snapshot matrices under noise.

    Attributes:
        draw: Takes a function from a shape to standard normals, and returns X and Y.
        rows: The number of snapshot pairs.
        features: The number of columns of X and of Y.
    """

    draw: Callable[[Callable], tuple[Any, Any]]
    rows: int
    features: int

    def batch_size(self, budget_bytes: int) -> int:
        return max(1, budget_bytes // (8 * self.rows * self.features))


def _noisy_pairs(case: Case, numpy: ModuleType = np) -> NoisyPairs:
    values, sigma = case.load()

    def lift(rows: Any) -> Any:
        return rows if case.dictionary == "identity" else numpy.concatenate([rows, rows**2], axis=-1)

    clean = np.asarray(lift(values))
    # Independent noise goes on the features, and the square of a normal has the mean square 3σ⁴.
    feature_sigma = np.concatenate([sigma, 3**0.5 * sigma**2])[: clean.shape[1]]

    def draw(normal: Callable) -> tuple[Any, Any]:
        if case.noise == "independent":
            x, y = (rows + feature_sigma * normal(rows.shape) for rows in (clean[:-1], clean[1:]))
            return x, y
        features = lift(values + sigma * normal(values.shape))
        return features[..., :-1, :], features[..., 1:, :]

    return NoisyPairs(draw, *clean[1:].shape)


def _joined(batches: list[Draws]) -> Draws:
    operators, spectra = zip(*batches, strict=True)
    return np.concatenate(operators), np.concatenate(spectra)


def _one_by_one(fit: Callable[[np.ndarray, np.ndarray], Draws], case: Case) -> Run:
    """Fit each realization by itself, in a Python loop."""
    pairs = _noisy_pairs(case)
    generator = np.random.default_rng(0)

    def run(count: int) -> tuple:
        fits = (fit(*pairs.draw(generator.standard_normal)) for _ in range(count))
        return tuple(zip(*fits, strict=True))

    return run


def _fit_by_pinv(x: np.ndarray, y: np.ndarray) -> Draws:
    operator = np.linalg.pinv(x) @ y
    return operator, np.linalg.eigvals(operator)


def _fit_by_pydmd(x: np.ndarray, y: np.ndarray) -> Draws:
    from pydmd import DMD

    fit = DMD(svd_rank=-1).fit(x.T, y.T)
    return ((fit.modes * fit.eigs) @ np.linalg.inv(fit.modes)).real.T, fit.eigs


def _fit_by_deeptime(x: np.ndarray, y: np.ndarray) -> Draws:
    from deeptime.decomposition import DMD

    fit = DMD(mode="standard").fit((x, y)).fetch_model()
    return np.linalg.solve(fit.modes, fit.eigenvalues[:, None] * fit.modes).real, fit.eigenvalues


def batched_normal_equations(case: Case) -> Run:
    """Solve the normal equations in NumPy, for a batch of realizations at a time."""
    pairs = _noisy_pairs(case)
    generator = np.random.default_rng(0)
    size = pairs.batch_size(_NUMPY_BATCH_BYTES)

    def batch(count: int) -> Draws:
        x, y = pairs.draw(lambda shape: generator.standard_normal((count, *shape)))
        operators = np.linalg.solve(x.mT @ x, x.mT @ y)
        return operators, np.linalg.eigvals(operators)

    return lambda count: _joined([batch(min(size, count - start)) for start in range(0, count, size)])


def naive_jax(case: Case) -> Run:
    """Apply `jit` and `vmap` to the pseudo-inverse, as a newcomer to JAX would."""
    pairs = _noisy_pairs(case, jnp)
    size = min(_MOST_IN_A_JAX_BATCH, pairs.batch_size(_JAX_BATCH_BYTES))

    @jax.jit
    @jax.vmap
    def batch(index: jax.Array) -> tuple[jax.Array, jax.Array]:
        keys = iter(jax.random.split(jax.random.key(index)))
        x, y = pairs.draw(lambda shape: jax.random.normal(next(keys), shape))
        operator = jnp.linalg.pinv(x) @ y
        return operator, jnp.linalg.eigvals(operator)

    def run(count: int) -> Draws:
        return _joined([jax.device_get(batch(start + np.arange(size))) for start in range(0, count, size)])

    run.step = size  # type: ignore[attr-defined]
    return run


def by_koopjax(sampler: str, case: Case) -> Run:
    """Call `validate`, which also computes both theories."""
    values, sigma = case.load()
    options = {"dictionary": case.dictionary, "noise": case.noise, "sampler": sampler}

    def run(count: int) -> Draws:
        result = koopjax.validate(values, sigma, samples=count, **options)
        return result.draws, result.eigenvalue_draws

    return run


def _on_every_core(kernel: Callable, argument: jax.Array, size: int) -> Run:
    """Repeat a compiled kernel that does the work of `size` realizations, on a thread for each core."""
    platform = jax.default_backend()
    compiled = jax.jit(kernel).lower(argument).compile(compiler_options(platform, chunk=True))

    def call(_: int) -> None:
        with jax.enable_x64():
            jax.block_until_ready(compiled(argument))

    def run(count: int) -> None:
        with ThreadPoolExecutor(core_count() if platform == "cpu" else 1) as pool:
            list(pool.map(call, range(count // size)))

    run.step = size  # type: ignore[attr-defined]
    return run


def normals_alone(sampler: str, case: Case) -> Run:
    """Draw only the normals that the sampler needs, by its own generator, into a buffer within the cache."""
    _, rows, features = _noisy_pairs(case)
    shared_noise = case.noise == "sensor"
    if sampler == "compressed":
        per_realization = (5 if shared_noise else 4) * features**2
    else:
        per_realization = rows * (case.load()[0].shape[1] if shared_noise else 2 * features)
    block = 2**14 if jax.default_backend() == "cpu" else 2**22
    size = max(1, 256 * block // per_realization)

    def kernel(key: jax.Array) -> jax.Array:
        def draw(index: jax.Array, _: jax.Array) -> jax.Array:
            return random.normal(random.bits(key, index), (block,), jnp.float32)

        blocks = round(size * per_realization / block)
        return jax.lax.fori_loop(0, blocks, draw, jnp.zeros(block, jnp.float32))

    return _on_every_core(kernel, jnp.uint64(0), size)


def eigenvalues_alone(case: Case) -> Run:
    """Run only the engine's eigen-solver, on real realizations in the whitened basis that it is given."""
    values, sigma = case.load()
    pairs = _noisy_pairs(case)
    batch_size = {4: 1856, 8: 464}.get(pairs.features, 64)
    options = {"dictionary": case.dictionary, "noise": case.noise, "eigenvalues": False}
    draws = koopjax.validate(values, sigma, samples=batch_size, **options).draws
    x, _ = pairs.draw(np.random.default_rng(0).standard_normal)
    whitening = np.linalg.qr(x, mode="r")
    matrices = jnp.asarray(whitening @ draws @ np.linalg.inv(whitening))
    solver = faster_solver(pairs.features, jax.default_backend())
    return _on_every_core(partial(eigenvalues, solver=solver), matrices, len(draws))


LOOP = "NumPy loop"
PEERS: dict[str, Callable[[Case], Run]] = {
    LOOP: partial(_one_by_one, _fit_by_pinv),
    "NumPy Gram": batched_normal_equations,
    "PyDMD": partial(_one_by_one, _fit_by_pydmd),
    "deeptime": partial(_one_by_one, _fit_by_deeptime),
    "jit(vmap(pinv))": naive_jax,
}
SAMPLERS = {f"koopjax {name}": partial(by_koopjax, name) for name in ("direct", "compressed")}
FLOORS = {f"normals, {name}": partial(normals_alone, name) for name in ("direct", "compressed")}
FLOORS["eigenvalues"] = eigenvalues_alone
METHODS = PEERS | SAMPLERS | FLOORS
