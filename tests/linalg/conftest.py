"""Matrices that are hard for an eigen-solver, and measures of error that need no reference solver."""

import jax
import numpy as np
import pytest
from scipy.linalg import hessenberg
from scipy.optimize import linear_sum_assignment


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


def _families(p, count, dtype=np.float64):
    rng = np.random.default_rng(p)
    info, eye, shift = np.finfo(dtype), np.eye(p), np.eye(p, k=1)
    decades = 8 if dtype == np.float64 else 4

    def normal():
        return rng.normal(size=(count, p, p))

    def powers(low, high, *shape):
        return 10 ** rng.uniform(low, high, (count, *shape))

    g, q, d = normal(), np.linalg.qr(normal())[0], powers(-decades, decades, p, 1)
    permutations = np.array([rng.permutation(eye) for _ in range(count)])
    companions = np.tile(shift.T, (count, 1, 1))
    companions[:, 0] = [-np.poly(rng.uniform(0, 2, p))[1:] for _ in range(count)]
    swaps = np.kron(eye, [[0, 1], [1, 0]])[:p, :p]
    links = (shift.T - shift) * (np.add.outer(np.arange(p), np.arange(p)) % 4 == 3)
    families = {
        "random": g,
        "symmetric": g + g.mT,
        "skew": g - g.mT,
        "orthogonal": q,
        "defective": q @ (eye + shift) @ q.mT,
        "nilpotent": q @ shift @ q.mT,
        "repeated": q @ (eye * rng.integers(0, 3, (count, 1, p))) @ q.mT,
        "rank one": g[:, :, :1] * g[:, :1],
        "permutation": permutations,
        "cycle": np.roll(eye, 1, axis=0) + 0 * g,
        "coupled swaps": swaps + links * powers(-14, -1, 1, 1),
        "zero": 0 * g,
        "near identity": eye + normal() * powers(-18, -2, 1, 1),
        "triangular": permutations @ np.tril(g) @ permutations.mT,
        "nearly triangular": np.triu(g) + normal() * powers(-35, -8, 1, 1),
        "companion": companions,
        "integers": rng.integers(-1, 2, g.shape) * (rng.random(g.shape) < 3 / p),
        "badly scaled": g * d.mT / d,
        # Balancing alone breaks the bound on the next three.
        "badly scaled Hessenberg": np.array([hessenberg(a) for a in g * d.mT / d]),
        "badly scaled rows": g * d,
        "badly scaled sparse": g * powers(-decades, decades, p, p) * (rng.random(g.shape) < 2.5 / p),
        "huge": g * (float(info.max) / 1e3),
        "tiny": g * (float(info.tiny) * 1e16),
    }
    return {name: a.astype(dtype) for name, a in families.items()}


def _realizations(p, count, sigma):
    """Least squares on a noisy ringdown, in the basis that whitens it."""
    rng = np.random.default_rng(p)
    time, pairs = 0.01 * np.arange(401)[:, None], max(1, p // 2 - 1)
    waves = np.exp(time * (-rng.uniform(0.05, 0.5, pairs) + 1j * rng.uniform(2, 4 + pairs, pairs)))
    record = np.hstack([waves.real, waves.imag, time**0, np.exp(-90 * time)]) @ rng.normal(
        size=(2 * pairs + 2, p)
    )
    whiten = np.linalg.inv(np.linalg.qr(np.vstack([record, 20 * sigma * np.eye(p)]), mode="r"))
    noisy = (record + sigma * rng.normal(size=(count, *record.shape))) @ whiten
    x, y = noisy[:, :-1], noisy[:, 1:]
    return np.linalg.solve(x.mT @ x, x.mT @ y)


def _unit_sized(matrices, values):
    """Both over the matrix's 2-norm, in double precision."""
    largest = np.maximum(np.abs(matrices).max(axis=(1, 2)).astype(float), 1e-300)[:, None]
    a = matrices / largest[..., None]
    norm = np.maximum(np.linalg.norm(a, 2, axis=(1, 2)), 1)[:, None]
    return a / norm[..., None], values / largest / norm


class Measure:
    """Worst errors over a batch. Backward errors are in units of p·eps·‖A‖, and NaN never passes."""

    @staticmethod
    def residual(matrices, values, vectors):
        a, values = _unit_sized(matrices, values)
        errors = np.linalg.norm(a @ vectors - vectors * values[:, None], axis=1)
        return errors.max() / (a.shape[-1] * np.finfo(matrices.dtype).eps)

    @staticmethod
    def backward(matrices, values):
        """The least ‖E‖ that makes λ an eigenvalue of A + E is the least singular value of A − λI."""
        a, values = _unit_sized(matrices, values)
        p = a.shape[-1]
        errors = np.linalg.svd(a[:, None] - values[..., None, None] * np.eye(p), compute_uv=False)[..., -1]
        return errors.max() / (p * np.finfo(matrices.dtype).eps)

    @staticmethod
    def distance(values, expected):
        """After matching one-to-one, relative to the spectral radius."""
        gaps = np.abs(values[:, :, None] - expected[:, None])
        radii = np.maximum(np.abs(expected).max(axis=1), np.finfo(float).tiny)
        return np.max([gap[linear_sum_assignment(gap)].max() for gap in gaps] / radii)


@pytest.fixture(scope="session")
def families():
    return _families


@pytest.fixture(scope="session")
def realizations():
    return _realizations


@pytest.fixture(scope="session")
def measure():
    return Measure
