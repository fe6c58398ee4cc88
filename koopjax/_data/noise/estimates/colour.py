"""A low-order filter for each channel's noise, fitted to the band above the dynamics.

Each candidate filter's spectrum is scaled to the channel's, and judged by Whittle's likelihood with
Schwarz's penalty for its parameters. The candidates are a fixed grid, so no fit can fail to converge.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from ...._errors import InputError
from .. import pmu
from .selection import WHITE, Selection

_SHORTEST_FRAME, _LONGEST_FRAME = 32, 256
_FEWEST_VALUES = 128
_MOST_FRAMES = 256
_DYNAMICS = 3.0  # Hz; electromechanical modes lie below
_STRONGEST = 0.95  # beyond this, the band cannot tell one AR(1) filter from another
_MOST_EVIDENCE = 3000  # spectral values; with more, the grid's own coarseness would call for parameters


class Candidate(NamedTuple):
    label: str
    taps: np.ndarray
    parameters: int


class Colour(NamedTuple):
    """The best candidate, and whether even that one describes the band poorly."""

    label: str
    taps: np.ndarray
    doubtful: bool


def autoregressive_length(rho: float) -> int:
    """The taps that leave the spectrum within 1% of the endless filter's."""
    return math.ceil(math.log(0.005) / math.log(abs(rho))) if rho else 1


def autoregressive(rho: float) -> np.ndarray:
    taps = rho ** np.arange(autoregressive_length(rho))
    return taps / np.linalg.norm(taps)


def _moving_average(reflections: tuple[float, ...]) -> np.ndarray:
    """Reflection coefficients from -1 to 1 reach every minimum-phase filter of their order."""
    taps = np.ones(1)
    for reflection in reflections:
        taps = np.append(taps, 0) + reflection * np.append(0, taps[::-1])
    return taps / np.linalg.norm(taps)


@functools.cache
def _candidates(rate: int | None) -> list[Candidate]:
    found = [Candidate("white", WHITE, 0)]
    for rho in np.linspace(-_STRONGEST, _STRONGEST, 191).round(2):
        found.append(Candidate(f"ar:{rho:g}", autoregressive(rho), 1))
    for order, points in ((1, 101), (2, 41), (3, 17)):
        grid = np.sin(np.linspace(-1, 1, points) * math.pi / 2)
        for reflections in itertools.product(grid, repeat=order):
            taps = _moving_average(reflections)
            # The extra parameter keeps a moving average from standing in for AR(1) on a tie.
            found.append(
                Candidate("fir:" + ",".join(f"{tap:.2g}" for tap in taps), taps, order + (order > 1))
            )
    for grade, quantity in itertools.product("PM" if rate else "", pmu.QUANTITIES):
        label, taps = f"pmu:{grade}:{quantity}", pmu.reference_taps(grade, rate, quantity)
        found.append(Candidate(label, taps, 1))
        for share in np.geomspace(1e-4, 0.5, 24) if len(taps) > 3 else ():  # rounding, say, adds white noise
            mixed = pmu.shortest_taps((1 - share) * pmu.power(taps) + share)
            found.append(Candidate(f"{label} with {100 * share:.2g}% of white noise", mixed, 1))
    return found


def lowest_frequency(dt: float | None) -> float:
    """Where the band starts, as a share of the rate."""
    return min(max(_DYNAMICS * dt, 0.05), 0.1) if dt else 0.1


class _Band(NamedTuple):
    """Overlapping frames of first differences, and the part of their spectrum that is used."""

    rows: np.ndarray  # frame × sample
    window: np.ndarray
    bins: np.ndarray

    def spectra(self, values: np.ndarray) -> np.ndarray:
        """Channel × frame × bin. Differences and a steep window keep the dynamics from leaking in."""
        steps = values[:, self.rows + 1] - values[:, self.rows]
        peak = np.abs(steps).max(axis=(1, 2), keepdims=True)
        return np.abs(np.fft.rfft(steps / np.where(peak > 0, peak, 1.0) * self.window)[..., self.bins]) ** 2

    def expected(self, candidates: list[Candidate]) -> np.ndarray:
        """Candidate × bin: the mean of `spectra`, blurred by the window as it is."""
        size = 2 * _LONGEST_FRAME
        taps = np.array([np.pad(one.taps, (0, size - len(one.taps))) for one in candidates])
        lags = np.fft.irfft(pmu.power(taps, size) * pmu.power(np.array([1.0, -1.0]), size))
        length = len(self.window)
        lags = lags[:, :length] * np.correlate(self.window, self.window, "full")[length - 1 :]
        return (2 * np.fft.rfft(lags).real - lags[:, :1])[:, self.bins]


def _band(selection: Selection, sharing: int) -> _Band:
    record = selection.record
    lengths = np.diff([*record.starts, len(record.values)]) - 1
    size = int(min(max(lengths.max() // 4, 64), _LONGEST_FRAME, lengths.max()))
    if size < _SHORTEST_FRAME or lengths[lengths >= size].sum() * sharing < _FEWEST_VALUES:
        raise InputError(
            f"A filter cannot be estimated from so few rows: it needs {_FEWEST_VALUES}, in segments of more "
            f"than {_SHORTEST_FRAME}. Choose a longer window, or state the filter (--noise-filter pmu:M)."
        )
    starts = np.concatenate(
        [
            first + np.arange(0, length - size + 1, size // 4)
            for first, length in zip(record.starts, lengths, strict=True)
        ]
    )
    starts = starts[:: -(-len(starts) // _MOST_FRAMES)]
    frequency = np.fft.rfftfreq(size)
    # The window blurs by three bins.
    bins = np.flatnonzero((frequency >= max(lowest_frequency(record.dt), 5 / size)) & (frequency < 0.5))
    return _Band(starts[:, None] + np.arange(size), np.kaiser(size, 9), bins)


def _average(spectra: np.ndarray) -> tuple[np.ndarray, int]:
    """Over the frames that no step, spike or burst disturbs, and their number."""
    level = np.mean(spectra / np.maximum(np.median(spectra, axis=0), 1e-300), axis=1)
    calm = level <= 2.5 * np.median(level)
    return spectra[calm].mean(axis=0), int(calm.sum())


def _best(spectrum: np.ndarray, evidence: float, shapes: np.ndarray, candidates: list[Candidate]) -> Colour:
    """`evidence` is the number of independent values behind the whole spectrum."""
    if not spectrum.all():
        return Colour("white", WHITE, False)
    evidence, kept = min(evidence, _MOST_EVIDENCE), np.ones(len(spectrum), bool)
    penalty = np.array([one.parameters for one in candidates]) * math.log(2 * evidence) / 2
    scatter = math.sqrt(min(len(spectrum) / evidence, 1.0))
    for _ in range(3):
        ratio = spectrum[kept] / shapes[:, kept]
        misfit = np.log(ratio.mean(axis=1)) - np.log(ratio).mean(axis=1)
        index = int(np.argmin(evidence * misfit + penalty))
        # A tone or a fast mode stands far above the rest, and is no noise.
        excess = spectrum / shapes[index]
        peaks = excess > np.median(excess) * (1.5 + 6 * scatter)
        if (peaks == ~kept).all():
            break
        kept = ~peaks
    best = candidates[index]
    doubtful = misfit[index] > scatter**2 + 0.03 or best.label == f"ar:{_STRONGEST}"
    return Colour(best.label, best.taps, bool(doubtful))


def fit_colours(selection: Selection) -> list[tuple[np.ndarray, Colour]]:
    """The positions of channels, each with their filter. A wide record's channels share one."""
    sample = selection.thinned(1024) if selection.is_wide else selection
    band = _band(sample, len(sample.channels) if selection.is_wide else 1)
    candidates = _candidates(pmu.standard_rate(selection.record.dt))
    shapes = band.expected(candidates)
    # Frames that overlap by three quarters under this window are nearly independent, neighbouring bins not.
    worth = len(band.bins) / 4.5
    averages = [_average(one) for _, values, _ in sample.blocks() for one in band.spectra(values)]
    if selection.is_wide:
        # Each channel counts alike, and the median passes over those in which the dynamics are strong.
        total = np.array([spectrum for spectrum, _ in averages if spectrum.all()]).reshape(-1, len(band.bins))
        relative = total / np.exp(np.log(total).mean(axis=1, keepdims=True))
        spectrum = np.median(relative, axis=0) if len(total) else np.zeros(len(band.bins))
        return [(selection.channels, _best(spectrum, worth * len(total) / 2, shapes, candidates))]
    return [
        (selection.channels[k : k + 1], _best(spectrum, worth * frames, shapes, candidates))
        for k, (spectrum, frames) in enumerate(averages)
    ]
