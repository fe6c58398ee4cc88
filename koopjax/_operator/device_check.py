"""The same realizations on a device and on the CPU, compared and timed."""

import time
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np

from ..linalg import eigvals
from .validate import validate

_SIGMA, _COMPARED, _TIMED_SECONDS = 0.01, 1000, 1.5
# In units of the spread. The normals are float32, and their last bits differ between devices.
_ALLOWED = {"float64": 1e-3, "float32": 0.05}


class Case(NamedTuple):
    channels: int
    options: dict[str, Any]


CASES = {
    "compressed, p = 4": Case(4, {"sampler": "compressed"}),
    "compressed, p = 24": Case(24, {"sampler": "compressed"}),
    "compressed, float32": Case(4, {"sampler": "compressed", "dtype": "float32"}),
    "direct, p = 4": Case(4, {"sampler": "direct"}),
    "5 delays, rank 4": Case(4, {"delays": 5, "rank": 4}),
}


class Finding(NamedTuple):
    """Differences are the largest over all realizations, in units of the spread."""

    operator: float | None
    eigenvalues: float
    allowed: float
    rate: float  # realizations a second, once compiled

    @property
    def passed(self) -> bool:
        return all(each is None or each <= self.allowed for each in (self.operator, self.eigenvalues))


def _ringdown(channels: int) -> np.ndarray:
    waves = np.exp(np.arange(1001)[:, None] * (-0.002 + 0.2j * np.arange(1, channels // 2 + 1)))
    mixing = np.eye(channels) + 0.2 * np.random.default_rng(0).normal(size=(channels, channels))
    return np.hstack([waves.real, waves.imag]) @ mixing


def _difference(found: Any, expected: Any) -> float:
    if found.shape != expected.shape:  # some realizations failed
        return np.inf
    return float(np.max(np.abs(found - expected) / expected.std(axis=0)))


def _rate(values: np.ndarray, options: dict[str, Any]) -> float:
    """Over the chunks after the first, so that compiling and the set-up are left out."""
    marks: list[tuple[float, int]] = []

    def mark(done: int, _: int) -> None:
        marks.append((time.perf_counter(), done))
        if marks[-1][0] > marks[0][0] + _TIMED_SECONDS:
            raise TimeoutError

    with suppress(TimeoutError):
        validate(values, _SIGMA, samples=10**12, progress=mark, **options)
    (began, first), (ended, last) = marks[0], marks[-1]
    return (last - first) / (ended - began)


def check_case(case: Case, device: str) -> Finding:
    """The reference is the CPU in float64, with LAPACK's eigenvalues."""
    values = _ringdown(case.channels)
    options: dict[str, Any] = case.options | {"device": device}
    reference: dict[str, Any] = options | {"device": "cpu", "dtype": "float64", "eigensolver": "lapack"}
    # Enough realizations that a CPU picks the solver of long runs.
    samples = max(_COMPARED, 200_000 // case.channels**2)
    found, expected = (validate(values, _SIGMA, samples=samples, **each) for each in (options, reference))
    # A truncated K is written in directions whose signs a device is free to choose.
    signs = 1 if found.basis is None else np.sign(np.sum(found.basis * expected.basis, axis=0))
    return Finding(
        _difference(found.draws * np.outer(signs, signs), expected.draws),
        _difference(found.eigenvalue_draws, expected.eigenvalue_draws),
        _ALLOWED[options.get("dtype", "float64")],
        _rate(values, options),
    )


def check_qr(device: Any) -> Finding:
    """The general solver, which takes the matrices that the fast one cannot, against NumPy."""
    matrices = np.random.default_rng(0).normal(size=(2**14, 8, 8))
    with jax.enable_x64():
        placed = jax.device_put(matrices, device)
        found = np.asarray(eigvals(placed))[:_COMPARED]
        began = time.perf_counter()
        jax.block_until_ready(eigvals(placed))
        rate = len(matrices) / (time.perf_counter() - began)
    expected = np.linalg.eigvals(matrices[:_COMPARED])
    gaps = np.abs(found[:, :, None] - expected[:, None])
    worst = np.maximum(gaps.min(axis=1), gaps.min(axis=2)).max()
    return Finding(None, float(worst / expected.std()), 1e-9, rate)
