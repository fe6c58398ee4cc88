"""Noisy records with a known operator, for measuring how often the intervals of `fit` hold it.

Every record has a system of its own, drawn at random: two modes between 0.3 and 1.6 Hz with 2 to 8% damping,
sampled at 30 Hz, and mixed into the channels. Nothing here uses koopjax's own simulators.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg, signal

DT = 1 / 30
# The reference M-class filter of IEEE C37.118.1, for 30 frames a second from 960 samples a second.
_M_CLASS_TAPS = 307
_M_CLASS_CUTOFF = 5.02


@dataclass
class Trial:
    """One noisy record, the options to fit it with, and the truth.

    Attributes:
        values: What `fit` is given.
        sigma: The true standard deviation of the noise on each channel.
        options: For `fit`, without sigma.
        eigenvalues: The true ones.
        shapes: Eigenvalues × channels.
        operator_in: Takes the fit's `basis` to the true K, with any input matrix above it.
    """

    values: Any
    sigma: np.ndarray
    options: dict[str, Any]
    eigenvalues: np.ndarray
    shapes: np.ndarray
    operator_in: Callable[[np.ndarray | None], np.ndarray | None]


@dataclass(frozen=True)
class Case:
    """A kind of record.

    Attributes:
        channels: The number of sensors.
        rows: The length of each run.
        decibels: Each channel's signal over its noise.
        kick: The size of the initial state.
        loads: The size of the motion that random forces sustain.
        stated: The stated sigma over the true one, or None to have it estimated.
        runs: The number of separate records.
        inputs: The number of control inputs.
        mixed_units: Whether the channels get offsets and scales that differ by orders of magnitude.
        options: For `fit`. The noise options also shape the noise that is added.
    """

    channels: int = 4
    rows: int = 600
    decibels: float = 25
    kick: float = 1.0
    loads: float = 0.0
    stated: float | None = 1.0
    runs: int = 1
    inputs: int = 0
    mixed_units: bool = False
    options: dict[str, Any] = field(default_factory=dict)

    def trial(self, generator: np.random.Generator) -> Trial:
        dynamics = _random_dynamics(generator)
        mixing = _random_mixing(generator, self.channels)
        offsets = np.zeros(self.channels)
        if self.mixed_units:
            mixing = mixing * 10 ** generator.uniform(-2, 2, self.channels)
            offsets = np.linalg.norm(mixing, axis=0) * generator.uniform(-1000, 1000, self.channels)
        control = 0.1 * generator.normal(size=(self.inputs, len(dynamics)))
        forces = _forces(generator, dynamics, self.loads)

        drives = [generator.normal(size=(self.rows, self.inputs)) for _ in range(self.runs)]
        clean = [self._states(generator, dynamics, forces, drive @ control) @ mixing for drive in drives]
        sigma = np.concatenate(clean).std(axis=0) * 10 ** (-self.decibels / 20)
        gains = 1 + self.options.get("gain", 0) * generator.normal(size=self.channels)
        runs = [
            np.hstack([gains * run + offsets + sigma * _noise(generator, run.shape, self.options), drive])
            for run, drive in zip(clean, drives, strict=True)
        ]
        options = {"dt": DT, **self.options}
        if self.inputs:
            options["inputs"] = list(range(self.channels, self.channels + self.inputs))
        values = runs if self.runs > 1 else runs[0]
        if not options.get("process_noise", True):
            return noise_free_fit(values, clean[0], sigma, options)

        delays = options.get("delays", 1)
        loadings = np.hstack([np.linalg.matrix_power(dynamics, lag) @ mixing for lag in range(delays)])

        def operator_in(basis: np.ndarray | None) -> np.ndarray | None:
            change = loadings if basis is None else loadings @ basis
            if change.shape != dynamics.shape or (self.inputs and delays > 1):
                return None
            return np.vstack([control @ change, np.linalg.solve(change, dynamics @ change)])

        eigenvalues, vectors = np.linalg.eig(dynamics.T)
        return Trial(values, sigma, options, eigenvalues, vectors.T @ mixing, operator_in)

    def _states(
        self, generator: np.random.Generator, dynamics: np.ndarray, forces: np.ndarray, pushes: np.ndarray
    ) -> np.ndarray:
        """Return the states of one run, which starts from the kick plus the steady random motion."""
        angles = generator.uniform(0, 2 * np.pi, len(dynamics) // 2)
        start = self.kick * np.stack([np.cos(angles), np.sin(angles)], axis=1).ravel()
        start += self.loads * generator.normal(size=len(dynamics))
        pushes = pushes + generator.normal(size=pushes.shape) @ forces
        eigenvalues, vectors = np.linalg.eig(dynamics)
        modal = np.vstack([start, pushes[:-1]]) @ vectors
        responses = [signal.lfilter([1], [1, -value], modal[:, k]) for k, value in enumerate(eigenvalues)]
        return (np.transpose(responses) @ np.linalg.inv(vectors)).real


@dataclass(frozen=True)
class MeasuredCase:
    """ISO New England's voltages during their oscillation, taken as a noise-free record."""

    sigma: float
    options: dict[str, Any]
    stated: float | None = 1.0

    def trial(self, generator: np.random.Generator) -> Trial:
        path = Path(os.environ["KOOPJAX_TEST_DATA"]) / "isone" / "voltage.csv"
        if path not in _RECORDINGS:
            _RECORDINGS[path] = np.loadtxt(path, delimiter=",", skiprows=1)[1800:3600, 1:]
        clean = _RECORDINGS[path] - _RECORDINGS[path].mean(axis=0)
        values = clean + self.sigma * generator.normal(size=clean.shape)
        options = {"dt": DT, "process_noise": False, **self.options}
        return noise_free_fit(values, clean, np.full(clean.shape[1], self.sigma), options)


_RECORDINGS: dict[Path, np.ndarray] = {}


def noise_free_fit(
    values: np.ndarray, clean: np.ndarray, sigma: np.ndarray, options: dict[str, Any]
) -> Trial:
    """Return a trial whose truth is plain DMD or EDMD of the noise-free record."""
    features = np.hstack([clean, clean**2]) if options.get("dictionary") == "quadratic" else clean
    delays = options.get("delays", 1)
    stacked = np.hstack([features[lag : len(features) - delays + 1 + lag] for lag in range(delays)])
    before = stacked[:-1]
    after = stacked[1:]
    rank = options.get("rank")
    rank = rank if isinstance(rank, int) else np.linalg.matrix_rank(before, 1e-9 * np.linalg.norm(before))
    directions = np.linalg.svd(before, full_matrices=False).Vh[:rank].T
    reduced = np.linalg.lstsq(before @ directions, after @ directions)[0]

    def operator_in(basis: np.ndarray | None) -> np.ndarray | None:
        change = directions.T if basis is None else directions.T @ basis
        return np.linalg.solve(change, reduced @ change) if change.shape == reduced.shape else None

    eigenvalues, vectors = np.linalg.eig(reduced.T)
    shapes = (vectors.T @ directions.T)[:, : clean.shape[1]]
    return Trial(values, sigma, options, eigenvalues, shapes, operator_in)


def _random_dynamics(generator: np.random.Generator) -> np.ndarray:
    blocks = []
    for low, high in ((0.3, 0.7), (0.9, 1.6)):
        speed = 2 * np.pi * generator.uniform(low, high)
        damping = generator.uniform(0.02, 0.08)
        decay = damping * speed / np.sqrt(1 - damping**2)
        blocks.append(linalg.expm(DT * np.array([[-decay, speed], [-speed, -decay]])))
    return linalg.block_diag(*blocks)


def _random_mixing(generator: np.random.Generator, channels: int) -> np.ndarray:
    """Return states × channels, with singular values from 1 down to 0.5, so that every state is seen."""
    left, _, right = np.linalg.svd(generator.normal(size=(4, channels)), full_matrices=False)
    return left * np.linspace(1, 0.5, len(right)) @ right


def _forces(generator: np.random.Generator, dynamics: np.ndarray, size: float) -> np.ndarray:
    """Return the map from white noise to correlated pushes, which sustain a motion of about this size."""
    mixing = generator.normal(size=(4, 4)) + 1.5 * np.eye(4)
    steady = linalg.solve_discrete_lyapunov(dynamics.T, mixing.T @ mixing)
    by_mode = np.repeat(np.diag(steady).reshape(-1, 2).mean(axis=1), 2)
    return size * mixing / np.sqrt(by_mode)


def _noise(generator: np.random.Generator, shape: tuple[int, ...], options: dict[str, Any]) -> np.ndarray:
    """Return noise of unit variance, with the filter and the distribution that the options name."""
    rows, channels = shape
    noise_filter = options.get("noise_filter", "")
    if noise_filter == "pmu:M":
        # White noise on the waveform passes the M-class filter, and every 32nd sample is reported.
        taps = signal.firwin(_M_CLASS_TAPS, 2 * _M_CLASS_CUTOFF, fs=960, window="hamming")
        source = generator.normal(size=(32 * rows + _M_CLASS_TAPS, channels))
        return signal.upfirdn(taps, source, down=32, axis=0)[10 : 10 + rows] / np.linalg.norm(taps)
    if options.get("distribution") == "student:5":
        return generator.standard_t(5, shape) * (3 / 5) ** 0.5
    if noise_filter.startswith("ar:"):
        pole = float(noise_filter[3:])
        source = generator.normal(size=(rows + 200, channels)) * (1 - pole**2) ** 0.5
        return signal.lfilter([1], [1, -pole], source, axis=0)[200:]
    return generator.normal(size=shape)


_AMBIENT: dict[str, Any] = {"rows": 3600, "kick": 0.0, "loads": 1.0}
_SENSORS_ALONE = {"process_noise": False}
_DELAYS = {"delays": 10}

CASES: dict[str, Case | MeasuredCase] = {
    "ringdown, 40 dB": Case(decibels=40),
    "ringdown, 25 dB": Case(),
    "ringdown, 15 dB": Case(decibels=15),
    "ringdown, 40 dB, estimated": Case(decibels=40, stated=None),
    "ringdown, 15 dB, estimated": Case(decibels=15, stated=None),
    "ringdown, sigma 30% too high": Case(stated=1.3),
    "ringdown under loads, estimated": Case(8, decibels=35, loads=0.05, stated=None, mixed_units=True),
    "loads, 40 dB": Case(decibels=40, **_AMBIENT),
    "loads, 15 dB": Case(decibels=15, **_AMBIENT),
    "loads, 40 dB, estimated": Case(decibels=40, stated=None, **_AMBIENT),
    "loads, 15 dB, estimated": Case(decibels=15, stated=None, **_AMBIENT),
    "loads, sigma 30% too high": Case(decibels=20, stated=1.3, **_AMBIENT),
    "loads, sensors alone": Case(decibels=20, options=_SENSORS_ALONE, **_AMBIENT),
    "loads, sensors alone, estimated": Case(decibels=20, stated=None, options=_SENSORS_ALONE, **_AMBIENT),
    "rank, 8 channels, 15 dB": Case(8, decibels=15),
    "rank, loads, mixed units, estimated": Case(8, decibels=20, stated=None, mixed_units=True, **_AMBIENT),
    "delays, ringdown": Case(2, decibels=20, options=_DELAYS),
    "delays, ringdown, sensors alone": Case(2, decibels=20, options=_DELAYS | _SENSORS_ALONE | {"rank": 4}),
    "delays, loads": Case(2, decibels=25, options=_DELAYS, **_AMBIENT),
    "delays, loads, estimated": Case(2, decibels=15, stated=None, options=_DELAYS, **_AMBIENT),
    "quadratic": Case(decibels=25, options={"dictionary": "quadratic", "rank": None} | _SENSORS_ALONE),
    "quadratic, estimated": Case(
        decibels=25, stated=None, options={"dictionary": "quadratic", "rank": None} | _SENSORS_ALONE
    ),
    "inputs": Case(decibels=20, inputs=2),
    "inputs, loads, estimated": Case(rows=1800, decibels=20, inputs=2, loads=0.5, stated=None),
    "five runs": Case(rows=150, decibels=20, runs=5, stated=None),
    "wide, 2,000 channels, 0 dB": Case(2000, rows=300, decibels=0, stated=None),
    "AR noise": Case(decibels=20, options={"noise_filter": "ar:0.7"}),
    "AR noise, loads, estimated": Case(
        decibels=15, stated=None, options={"noise_filter": "ar:0.7"}, **_AMBIENT
    ),
    "PMU noise, estimated": Case(decibels=20, stated=None, options={"noise_filter": "pmu:M"}),
    "PMU noise, loads, estimated": Case(
        decibels=20, stated=None, options={"noise_filter": "pmu:M"}, **_AMBIENT
    ),
    "heavy tails, estimated": Case(decibels=20, stated=None, options={"distribution": "student:5"}),
    "gain errors": Case(decibels=30, options={"gain": 0.01}),
    "ISO-NE, 3 delays, rank 4": MeasuredCase(0.03, {"delays": 3, "rank": 4}),
    "two channels, no delays": Case(2, decibels=25),
    "two channels, loads, no delays": Case(2, decibels=25, **_AMBIENT),
}
