"""Linear systems under random loads, kicks and forcing, with their true modes."""

import os
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from scipy import signal

DT = 1 / 30


@dataclass(frozen=True, eq=False)
class Grid:
    """x' = Ax + Bu and y = Cx, with u held over each step. It is simulated mode by mode."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray

    @cached_property
    def modal(self):
        poles, vectors = np.linalg.eig(self.a)
        kept = (poles.imag >= 0) & (np.abs(poles) > 1e-5)
        pushes = np.linalg.solve(vectors, self.b)[kept] * (np.expm1(poles[kept] * DT) / poles[kept])[:, None]
        return poles[kept], pushes, (self.c @ vectors)[:, kept] * (1 + (poles[kept].imag > 0))

    @property
    def truth(self):
        """Modes × (frequency, damping)."""
        poles = self.modal[0][self.modal[0].imag > 0]
        return np.column_stack([poles.imag / (2 * np.pi), -poles.real / np.abs(poles)])

    def nearest(self, frequency):
        return self.truth[np.abs(self.truth[:, 0] - frequency).argmin()]

    def response(self, loads):
        poles, pushes, shapes = self.modal
        drives = zip(np.exp(poles * DT), pushes @ loads.T, strict=True)
        return (shapes @ np.array([signal.lfilter([0, 1], [1, -z], drive) for z, drive in drives])).real.T

    def ambient(self, generator, seconds, settling=30):
        loads = generator.standard_normal((round((seconds + settling) / DT), self.b.shape[1]))
        return self.response(loads)[round(settling / DT) :]

    def kick(self, direction, seconds, at=0.0):
        """The response to a pulse of load that ends at time `at`, with a peak of 1."""
        loads = np.zeros((round(seconds / DT) + 1, self.b.shape[1]))
        loads[round(at / DT)] = direction
        response = self.response(loads)[1:]
        return response / np.abs(response).max()

    def forced(self, direction, seconds, frequency, wander=0.0):
        """The response to a sinusoid whose frequency swings by ±`wander`, with a root mean square of 1."""
        time = np.arange(-30, seconds - DT / 2, DT)
        phase = 2 * np.pi * DT * np.cumsum(frequency + wander * np.sin(2 * np.pi * time / (0.8 * seconds)))
        response = self.response(np.outer(np.cos(phase), direction))[-round(seconds / DT) :]
        return response / size(response)


def size(values):
    return np.sqrt(values.var(axis=0).mean())


def sensed(generator, values, sigma, correlation=0.0):
    """With AR(1) sensor noise of standard deviation `sigma`."""
    white = generator.standard_normal((len(values) + 200, values.shape[1]))
    return values + sigma * signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white, 0)[200:]


def oscillators(frequencies, dampings, channels, seed=0):
    """A small system with these modes and random shapes, under as many loads as it has states."""
    generator = np.random.default_rng(seed)
    a = np.zeros((2 * len(frequencies),) * 2)
    for k, (frequency, damping) in enumerate(zip(frequencies, dampings, strict=True)):
        turn = 2 * np.pi * frequency
        rate = -turn * damping / np.sqrt(1 - damping**2)
        a[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] = [[rate, turn], [-turn, rate]]
    return Grid(a, generator.standard_normal(a.shape), generator.standard_normal((channels, len(a))))


@cache
def public_grid(name, a="A", b="B", c="C", channels=None):
    with np.load(Path(os.environ["KOOPJAX_TEST_DATA"]) / "grids" / f"{name}.npz") as arrays:
        rows = slice(None) if channels is None else np.linspace(0, len(arrays[c]) - 1, channels).astype(int)
        return Grid(arrays[a], arrays[b], arrays[c][rows])


def machines(generator, count, memory=0.0):
    """The speeds of a random network of machines, under loads that last `memory` seconds."""
    ties = np.triu(generator.uniform(0.3, 3, (count, count)) * (generator.random((count, count)) < 0.3), 2)
    ties += np.diag(generator.uniform(0.3, 3, count - 1), 1)
    ties += ties.T
    inertia = generator.uniform(1, 4, count)
    stiffness = (np.diag(ties.sum(axis=1)) - ties) / inertia[:, None]
    stiffness *= (2 * np.pi * generator.uniform(1, 1.8)) ** 2 / np.linalg.eigvals(stiffness).real.max()
    none = np.zeros((count, count))
    each = np.eye(count)
    friction = generator.uniform(0.1, 0.8, count)
    a = np.block([[none, each], [-stiffness, -np.diag(friction)]])
    b = np.vstack([none, np.diag(1 / inertia)])
    c = np.hstack([none, each])
    if not memory:
        return Grid(a, b, c)
    a = np.block([[a, b], [0 * b.T, -np.diag(generator.uniform(0.7, 1.4, count)) / memory]])
    return Grid(a, np.vstack([0 * b, each]), np.hstack([c, none]))
