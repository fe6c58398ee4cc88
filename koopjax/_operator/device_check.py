"""The same realizations on a device and on the CPU, compared and timed, for `koopjax check`."""

import time
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np

from .._runtime.devices import Device
from ..linalg import eigvals
from .validate import validate

_SIGMA = 0.01
_ROWS = 1001
_COMPARED = 1000
_TIMED_SECONDS = 1.5
# The difference allowed, in standard deviations. The normals are float32 in either precision, and their last
# bits differ between devices.
_ALLOWED = {"float64": 1e-3, "float32": 0.05}
# The QR solver works in float64 throughout, on matrices that are not defective.
_ALLOWED_IN_QR = 1e-9


class Case(NamedTuple):
    """A fit to compare.

    Attributes:
        channels: Those of the record, which is a ringdown with half as many modes.
        options: The keywords of `validate`.
        samples: The realizations to draw. A CPU needs many before it picks the eigen-solver of long runs.
        record_noise: The standard deviation of noise that the record holds itself.
        share: The share of realizations that must agree. Where a rank cuts between directions of noise, a few
            have next to no gap there, and any rounding moves them far.
    """

    channels: int
    options: dict[str, Any]
    samples: int = _COMPARED
    record_noise: float = 0.0
    share: float = 1.0


CASES = {
    "compressed, p = 4": Case(4, {"sampler": "compressed"}, samples=320_000),
    "compressed, p = 24": Case(24, {"sampler": "compressed"}, samples=9000),
    "compressed, float32": Case(4, {"sampler": "compressed", "dtype": "float32"}),
    "direct, p = 4": Case(4, {"sampler": "direct"}),
    "5 delays, rank 4": Case(4, {"delays": 5, "rank": 4}),
    "3 delays, rank in the noise": Case(4, {"delays": 3, "rank": 8}, record_noise=_SIGMA, share=0.9),
}


class Finding(NamedTuple):
    """The outcome of one comparison. Differences are in standard deviations.

    Attributes:
        operator: The largest difference in an element of K, if K was compared.
        eigenvalues: The largest difference in an eigenvalue.
        allowed: The limit on both.
        rate: The realizations a second, once compiled.
    """

    operator: float | None
    eigenvalues: float
    allowed: float
    rate: float

    @property
    def passed(self) -> bool:
        """Whether both differences are within the limit."""
        return all(each is None or each <= self.allowed for each in (self.operator, self.eigenvalues))


def _ringdown(case: Case) -> np.ndarray:
    generator = np.random.default_rng(0)
    waves = np.exp(np.arange(_ROWS)[:, None] * (-0.002 + 0.2j * np.arange(1, case.channels // 2 + 1)))
    mixing = np.eye(case.channels) + 0.2 * generator.normal(size=(case.channels, case.channels))
    values = np.hstack([waves.real, waves.imag]) @ mixing
    return values + case.record_noise * generator.normal(size=values.shape)


def _difference(found: np.ndarray, expected: np.ndarray, share: float) -> float:
    """Return the difference, in standard deviations, that this share of the realizations stay within."""
    if found.shape != expected.shape:  # Some realizations failed.
        return np.inf
    differences = np.abs(found - expected) / expected.std(axis=0)
    return float(np.quantile(differences.reshape(len(found), -1).max(axis=1), share))


def _rate(values: np.ndarray, options: dict[str, Any]) -> float:
    """Return the realizations a second over the chunks after the first, which leaves out the set-up."""
    marks: list[tuple[float, int]] = []

    def mark(done: int, _: int) -> None:
        marks.append((time.perf_counter(), done))
        if marks[-1][0] > marks[0][0] + _TIMED_SECONDS:
            raise TimeoutError

    with suppress(TimeoutError):
        validate(values, _SIGMA, samples=10**12, progress=mark, **options)
    began, first = marks[0]
    ended, last = marks[-1]
    return (last - first) / (ended - began)


def check_case(case: Case, device: str) -> Finding:
    """Compare the device with the CPU, which uses its default precision and LAPACK's eigenvalues."""
    values = _ringdown(case)
    options: dict[str, Any] = case.options | {"device": device}
    reference: dict[str, Any] = options | {"device": "cpu", "dtype": "float64", "eigensolver": "lapack"}
    found = validate(values, _SIGMA, samples=case.samples, **options)
    expected = validate(values, _SIGMA, samples=_COMPARED, **reference)
    assert found.eigenvalue_draws is not None and expected.eigenvalue_draws is not None
    # A truncated K is written in directions whose signs a device is free to choose.
    signs = 1 if found.basis is None else np.sign(np.sum(found.basis * expected.basis, axis=0))
    return Finding(
        operator=_difference(found.draws[:_COMPARED] * np.outer(signs, signs), expected.draws, case.share),
        eigenvalues=_difference(found.eigenvalue_draws[:_COMPARED], expected.eigenvalue_draws, case.share),
        allowed=_ALLOWED[options.get("dtype", "float64")],
        rate=_rate(values, options),
    )


def check_qr(device: Device) -> Finding:
    """Compare the general eigen-solver, which takes the matrices that the fast one cannot, with NumPy."""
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
    return Finding(None, float(worst / expected.std()), _ALLOWED_IN_QR, rate)
