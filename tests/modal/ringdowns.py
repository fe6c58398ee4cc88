"""Linear systems with known modes, their Cramér–Rao bound, and the scoring of intervals on them."""

import dataclasses
import zlib
from typing import NamedTuple

import numpy as np

import koopjax


def wave(time, frequency, damping, shape):
    """One mode over time, in channels with the complex amplitudes `shape`."""
    pole = 2 * np.pi * frequency * (1j - damping / np.sqrt(1 - damping**2))
    return np.multiply.outer(np.exp(pole * time), shape).real


@dataclasses.dataclass(frozen=True)
class Ringdown:
    frequency: tuple[float, ...]
    damping: tuple[float, ...]
    phasors: tuple[tuple[complex, ...], ...]
    rows: int = 450
    dt: float = 1 / 30
    noise: tuple[float, ...] | float = 1.0
    offsets: tuple[float, ...] | float = 0.0

    @property
    def time(self):
        return self.dt * np.arange(self.rows)

    def waves(self, frequency=None, damping=None):
        f = np.array(self.frequency if frequency is None else frequency)
        z = np.array(self.damping if damping is None else damping)
        return np.exp(self.time[:, None] * 2 * np.pi * f * (1j - z / np.sqrt(1 - z**2)))

    @property
    def clean(self):
        return (self.waves() @ np.array(self.phasors)).real + np.array(self.offsets)

    def sigma(self, snr):
        """Sigmas in the ratios `noise`, such that signal variance over noise variance is `snr` dB in all."""
        ratios = np.broadcast_to(self.noise, len(self.phasors[0]))
        return ratios * np.sqrt(self.clean.var(axis=0).sum() / np.sum(ratios**2)) * 10 ** (-snr / 20)

    def noisy(self, sigma, seed):
        clean = self.clean
        return clean + sigma * np.random.default_rng(seed).standard_normal(clean.shape)

    def record(self, values):
        names = tuple(f"x{c}" for c in range(values.shape[1]))
        return koopjax.Record(values, self.dt, names, ("",) * len(names), self.time)

    def bound(self, sigma):
        """The least standard deviations of (frequency, damping) × mode, from the full Jacobian."""
        point = np.array([self.frequency, self.damping])
        count = len(self.frequency)
        columns = []
        for step in 1e-6 * np.eye(2 * count).reshape(-1, 2, count):
            change = (self.waves(*(point + step)) - self.waves(*(point - step))) / 2e-6
            columns.append(((change @ np.array(self.phasors)).real / sigma).ravel())
        linear = np.column_stack([self.waves().real, self.waves().imag, np.ones(len(self.time))])
        jacobian = np.column_stack([*columns, np.kron(linear, np.eye(len(self.phasors[0])))])
        return np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian))[: 2 * count]).reshape(2, count)


@dataclasses.dataclass(frozen=True)
class Gappy(Ringdown):
    missing: tuple[int, ...] = ()

    @property
    def time(self):
        return np.delete(super().time, self.missing)

    def record(self, values):
        starts = np.flatnonzero(np.diff(self.time, prepend=-1) > 1.5 * self.dt)
        return dataclasses.replace(super().record(values), starts=tuple(starts.tolist()))


SYSTEMS = {
    "more modes than channels": Ringdown(
        (0.35, 0.8, 1.3), (0.05, 0.04, 0.03), ((1, -0.7 + 0.2j), (0.5j, 0.8), (0.6, 0.3 - 0.4j))
    ),
    "close modes": Ringdown((0.60, 0.66), (0.04, 0.05), ((1, 0.6, -0.5j), (0.7j, -0.8, 0.6))),
    "unequal sigmas": Ringdown(
        (0.55, 1.1), (0.034, 0.08), ((0.3, 0.5, -1, -0.8), (0.5, -0.6j, 0.9, -1)), noise=(0.1, 0.3, 1, 3)
    ),
    "offsets": Ringdown(
        (0.25, 0.9), (0.1, -0.005), ((1, 0.8j, -0.6), (0.15, 0.3, 0.2j)), offsets=(205, -60, 1000)
    ),
    "one channel": Ringdown((0.4, 0.75), (0.06, 0.04), ((1,), (0.7j,)), rows=300),
    "dropouts": Gappy(
        (0.45, 1.0), (0.05, 0.03), ((1, -0.6j), (0.4, 0.7)), missing=(40, 41, *range(130, 160), 300)
    ),
}

# Two of these modes lie a fifteenth of a Fourier bin apart, as the two-area system's local modes do.
TWINS = Ringdown(
    (0.55, 1.082, 1.09),
    (0.034, 0.0805, 0.0815),
    ((0.3, 0.25, -0.5, -0.45), (0.6, -0.7, 0.1, -0.1), (0.1, -0.1, 0.6j, -0.7j)),
    rows=270,
)


class Found(NamedTuple):
    frequency: np.ndarray
    intervals: np.ndarray  # (frequency, damping) × mode × 2
    flagged: np.ndarray


class Score(NamedTuple):
    """By record and true mode. A mode that was not found is neither covered nor trusted."""

    covered: np.ndarray  # record × (frequency, damping) × mode
    width: np.ndarray  # likewise, over the width at the Cramér–Rao bound
    trusted: np.ndarray


def by_koopjax(system, sigma, values, given):
    found = koopjax.modes(system.record(values), sigma=sigma if given else None)
    # One of the systems truly grows, and to say so is no doubt about the interval.
    flagged = np.array([bool(set(flags) - {"growing"}) for flags in found.flags], bool)
    return Found(found.frequency, np.array([found.frequency_interval, found.damping_interval]), flagged)


def score(system, snr, records, method):
    sigma = system.sigma(snr)
    truth = np.array([system.frequency, system.damping])
    bound = system.bound(sigma)
    cell = zlib.crc32(repr((system, snr)).encode())
    shape = (records, *truth.shape)
    result = Score(np.zeros(shape, bool), np.full(shape, np.nan), np.zeros(shape[::2], bool))
    for index in range(records):
        found = method(system, sigma, system.noisy(sigma, (cell, index)))
        distance = np.abs(found.frequency[:, None] - truth[0])
        for k in range(truth.shape[1] if len(distance) else 0):
            nearest = distance[:, k].argmin()
            if distance[nearest].argmin() == k:
                low, high = found.intervals[:, nearest].T
                result.covered[index, :, k] = (low <= truth[:, k]) & (truth[:, k] <= high)
                result.width[index, :, k] = (high - low) / (2 * 1.959964 * bound[:, k])
                result.trusted[index, k] = not found.flagged[nearest]
    return result
