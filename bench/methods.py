"""The ways to run the experiment. Each makes a function from N to some draws of K and their eigenvalues."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from cases import Case

import koopjax
from koopjax._runtime.devices import core_count
from koopjax._noise import random
from koopjax._runtime.compiling import compiler_options
from koopjax.linalg._eigen import eigenvalues, faster_solver

Run = Callable[[int], Any]
_BATCH_BYTES = 2**21  # so that a batch stays in cache


def _noisy(case: Case, numpy: Any = np) -> tuple[Callable, tuple[int, int]]:
    """A function from a source of normals to X and Y, and their shape."""
    values, sigma = case.load()

    def lift(rows: Any) -> Any:
        return rows if case.dictionary == "identity" else numpy.concatenate([rows, rows**2], axis=-1)

    clean = np.asarray(lift(values))
    on_features = np.concatenate([sigma, 3**0.5 * sigma**2])[: clean.shape[1]]

    def pairs(normal: Callable) -> tuple[Any, Any]:
        if case.noise == "independent":
            x, y = (rows + on_features * normal(rows.shape) for rows in (clean[:-1], clean[1:]))
            return x, y
        features = lift(values + sigma * normal(values.shape))
        return features[..., :-1, :], features[..., 1:, :]

    return pairs, clean[1:].shape


def _loop(fit: Callable, case: Case) -> Run:
    (pairs, _), generator = _noisy(case), np.random.default_rng(0)
    return lambda count: tuple(
        zip(*(fit(*pairs(generator.standard_normal)) for _ in range(count)), strict=True)
    )


def _pinv(x: np.ndarray, y: np.ndarray) -> tuple:
    operator = np.linalg.pinv(x) @ y
    return operator, np.linalg.eigvals(operator)


def _pydmd(x: np.ndarray, y: np.ndarray) -> tuple:
    from pydmd import DMD

    fit = DMD(svd_rank=-1).fit(x.T, y.T)
    return ((fit.modes * fit.eigs) @ np.linalg.inv(fit.modes)).real.T, fit.eigs


def _deeptime(x: np.ndarray, y: np.ndarray) -> tuple:
    from deeptime.decomposition import DMD

    fit = DMD(mode="standard").fit((x, y)).fetch_model()
    return np.linalg.solve(fit.modes, fit.eigenvalues[:, None] * fit.modes).real, fit.eigenvalues


def _batches(count: int, size: int) -> Iterator[int]:
    return (min(size, count - start) for start in range(0, count, size))


def gram(case: Case) -> Run:
    (pairs, shape), generator = _noisy(case), np.random.default_rng(0)

    def batch(size: int) -> tuple:
        x, y = pairs(lambda each: generator.standard_normal((size, *each)))
        operators = np.linalg.solve(x.mT @ x, x.mT @ y)
        return operators, np.linalg.eigvals(operators)

    size = max(1, _BATCH_BYTES // (8 * shape[0] * shape[1]))
    return lambda count: tuple(map(np.concatenate, zip(*map(batch, _batches(count, size)), strict=True)))


def naive_jax(case: Case) -> Run:
    pairs, shape = _noisy(case, jnp)
    size = max(1, min(256, 2**24 // (8 * shape[0] * shape[1])))

    @jax.jit
    @jax.vmap
    def batch(index: jax.Array) -> tuple:
        keys = iter(jax.random.split(jax.random.key(index)))
        x, y = pairs(lambda each: jax.random.normal(next(keys), each))
        operator = jnp.linalg.pinv(x) @ y
        return operator, jnp.linalg.eigvals(operator)

    def run(count: int) -> tuple:
        parts = [jax.device_get(batch(start + np.arange(size))) for start in range(0, count, size)]
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    run.step = size  # type: ignore[attr-defined]
    return run


def ours(sampler: str, case: Case) -> Run:
    values, sigma = case.load()

    def run(count: int) -> tuple:
        options = {"dictionary": case.dictionary, "noise": case.noise, "sampler": sampler}
        result = koopjax.validate(values, sigma, samples=count, **options)
        return result.draws, result.eigenvalue_draws

    return run


def _on_every_core(kernel: Callable, argument: Any, size: int) -> Run:
    """Repeat a compiled kernel that does `size` realizations' work, on a thread for each core."""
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
    """The normals that the sampler needs, from its own generator, into a buffer that stays in cache."""
    (rows, p), shared = _noisy(case)[1], case.noise == "sensor"
    if sampler == "compressed":
        each = (5 if shared else 4) * p * p
    else:
        each = rows * (case.load()[0].shape[1] if shared else 2 * p)
    block = 2**14 if jax.default_backend() == "cpu" else 2**22
    size = max(1, 256 * block // each)

    def kernel(key: jax.Array) -> jax.Array:
        def draw(k: jax.Array, _: jax.Array) -> jax.Array:
            return random.normal(random.bits(key, k), (block,), jnp.float32)

        return jax.lax.fori_loop(0, round(size * each / block), draw, jnp.zeros(block, jnp.float32))

    return _on_every_core(kernel, jnp.uint64(0), size)


def eigenvalues_alone(case: Case) -> Run:
    """The engine's solver on real realizations, in the whitened basis that the engine gives them."""
    values, sigma = case.load()
    p = _noisy(case)[1][1]
    options = {"dictionary": case.dictionary, "noise": case.noise, "eigenvalues": False}
    draws = koopjax.validate(values, sigma, samples={4: 1856, 8: 464}.get(p, 64), **options).draws
    factor = np.linalg.qr(_noisy(case)[0](np.random.default_rng(0).standard_normal)[0], mode="r")
    solver = faster_solver(p, jax.default_backend())
    matrices = jnp.asarray(factor @ draws @ np.linalg.inv(factor))
    return _on_every_core(partial(eigenvalues, solver=solver), matrices, len(draws))


LOOP = "NumPy loop"
PEERS: dict[str, Callable[[Case], Run]] = {
    LOOP: partial(_loop, _pinv),
    "NumPy Gram": gram,
    "PyDMD": partial(_loop, _pydmd),
    "deeptime": partial(_loop, _deeptime),
    "jit(vmap(pinv))": naive_jax,
}
SAMPLERS = {f"koopjax {name}": partial(ours, name) for name in ("direct", "compressed")}
FLOORS = {f"normals, {name}": partial(normals_alone, name) for name in ("direct", "compressed")}
FLOORS["eigenvalues"] = eigenvalues_alone
METHODS = PEERS | SAMPLERS | FLOORS
