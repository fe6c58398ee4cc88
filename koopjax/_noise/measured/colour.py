"""A low-order filter for each channel's noise, fitted to the band above the dynamics.

Each candidate filter's spectrum is scaled to the channel's, and judged by Whittle's likelihood with
Schwarz's penalty for its parameters. The candidates are a fixed grid, so no fit can fail to converge. Below
the band the dynamics can only add power, so a candidate loses where it claims more than the record holds.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._io.record import Record
from .. import pmu
from .selection import WHITE, Selection

_SHORTEST_FRAME, _LONGEST_FRAME = 32, 256
_FEWEST_VALUES = 128
_MOST_FRAMES = 256
_BLUR = 4.5  # bins of overlapping frames that are worth one independent value
_DYNAMICS_COST = 5.0  # the loss past which power below the band is put down to dynamics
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


class _Frames(NamedTuple):
    """Overlapping frames of first differences, which with a steep window keep the dynamics from leaking."""

    rows: np.ndarray  # frame × sample
    window: np.ndarray
    pooling: np.ndarray  # bin × cell: a cell is one of the octaves below the band, or one bin of the band
    below: int  # the number of those octaves

    def spectra(self, values: np.ndarray) -> np.ndarray:
        """Channel × frame × cell."""
        steps = values[:, self.rows + 1] - values[:, self.rows]
        peak = np.abs(steps).max(axis=(1, 2), keepdims=True)
        return np.abs(np.fft.rfft(steps / np.where(peak > 0, peak, 1.0) * self.window)) ** 2 @ self.pooling

    def expected(self, candidates: list[Candidate]) -> np.ndarray:
        """Candidate × cell: the mean of `spectra`, blurred by the window as it is."""
        size, length = 2 * _LONGEST_FRAME, len(self.window)
        taps = np.zeros((len(candidates), size))
        for row, one in zip(taps, candidates, strict=True):
            row[: len(one.taps)] = one.taps
        lags = np.fft.irfft(pmu.power(taps, size) * pmu.power(np.array([1.0, -1.0]), size))
        lags = lags[:, :length] * np.correlate(self.window, self.window, "full")[length - 1 :]
        return (2 * np.fft.rfft(lags).real - lags[:, :1]) @ self.pooling


def _frames(record: Record, sharing: int) -> _Frames:
    lengths = np.diff([*record.starts, len(record.values)]) - 1
    size = int(min(max(lengths.max() // 4, 64), _LONGEST_FRAME, lengths.max()))
    if size < _SHORTEST_FRAME or lengths[lengths >= size].sum() * sharing < _FEWEST_VALUES:
        raise InputError(
            f"A filter cannot be estimated from so few rows: it needs more than {_FEWEST_VALUES}, in "
            f"segments of more than {_SHORTEST_FRAME}. Choose a longer window, or state it (--noise-filter "
            "pmu:M)."
        )
    offsets = [np.arange(0, length - size + 1, size // 4) for length in lengths]
    starts = np.concatenate([first + offset for first, offset in zip(record.starts, offsets, strict=True)])
    starts = starts[:: -(-len(starts) // _MOST_FRAMES)]
    bins = np.arange(size // 2 + 1)
    edge = max(math.ceil(lowest_frequency(record.dt) * size), 5)  # the window blurs by three bins
    octaves = [(bins >= edge / 2 ** (k + 1)) & (bins < edge / 2**k) for k in range(int(math.log2(edge)))]
    pooling = np.column_stack([*octaves, bins[:, None] == bins[edge:-1]]).astype(float)
    return _Frames(starts[:, None] + np.arange(size), np.kaiser(size, 9), pooling, len(octaves))


class _Spectrum(NamedTuple):
    """Means over the frames that no step or spike disturbs."""

    band: np.ndarray
    below: np.ndarray
    quiet: np.ndarray  # below the band too, but without the frames in which a ringdown stands out
    frames: int


def _average(spectra: np.ndarray, below: int) -> _Spectrum:
    band = spectra[:, below:] / np.maximum(np.median(spectra[:, below:], axis=0), 1e-300)
    whole, lowest = band.mean(axis=1), band[:, : max(band.shape[1] // 5, 1)].mean(axis=1)
    calm = (whole <= 2.5 * np.median(whole)) & (lowest <= 4 * np.median(lowest))
    low, band = np.hsplit(spectra[calm] if calm.any() else spectra, [below])
    quiet = low.mean(axis=0, where=low <= 20 * np.quantile(low, 0.2, axis=0))
    return _Spectrum(band.mean(axis=0), low.mean(axis=0), quiet, len(band))


def _surprise(ratio: np.ndarray) -> np.ndarray:
    """Whittle's loss for a value that is `ratio` times its expectation."""
    return ratio - 1 - np.log(np.maximum(ratio, 1e-300))


def _best(spectrum: _Spectrum, worth: np.ndarray, shapes: np.ndarray, candidates: list[Candidate]) -> Colour:
    """`worth` is the number of independent values that one frame gives each cell."""
    if not spectrum.band.all():
        return Colour("white", WHITE, False)
    below, worth = len(spectrum.below), worth * min(spectrum.frames, _MOST_EVIDENCE / worth.sum())
    evidence, scatter = worth[below:].sum(), math.sqrt(min(1 / (_BLUR * worth[-1]), 1.0))
    penalty = np.array([one.parameters for one in candidates]) * math.log(2 * evidence) / 2
    # Of filters that fit alike, the one that puts less of its power where it cannot be seen is the safer.
    penalty -= np.log(np.mean(shapes[:, below:] / shapes[0, below:], axis=1)) / 2
    ratio, kept = spectrum.band / shapes[:, below:], np.ones(len(spectrum.band), bool)
    for _ in range(3):
        scale = ratio[:, kept].mean(axis=1, keepdims=True)
        misfit, low = _surprise(ratio[:, kept] / scale).mean(axis=1), scale * shapes[:, :below]
        lacking = _surprise(np.minimum(spectrum.quiet / low, 1.0)) @ worth[:below]
        beyond = _surprise(np.maximum(spectrum.below / low, 1.0)) @ worth[:below]
        index = int(np.argmin(evidence * misfit + lacking + np.minimum(beyond, _DYNAMICS_COST) + penalty))
        # A tone or a fast mode stands far above the rest, and is no noise.
        peaks = ratio[index] > np.median(ratio[index]) * (1.5 + 6 * scatter)
        if (peaks == ~kept).all():
            break
        kept = ~peaks
    best = candidates[index]
    # The tail of the dynamics looks like slow noise, and goes on rising just below the band.
    slowness = 0.0 if best.label.startswith("pmu") else best.taps[1:] @ best.taps[:-1]
    rising = slowness > 0.5 and spectrum.quiet[0] > 3 * low[index, 0]
    doubtful = misfit[index] > 2 * scatter**2 + 0.03 or rising or slowness > 0.84
    return Colour(best.label, best.taps, bool(doubtful))


def fit_colours(selection: Selection) -> list[tuple[np.ndarray, Colour]]:
    """The positions of channels, each with their filter. A wide record's channels share one."""
    sample = selection.thinned(1024) if selection.is_wide else selection
    frames = _frames(sample.record, len(sample.channels) if selection.is_wide else 1)
    candidates = _candidates(pmu.standard_rate(selection.record.dt))
    shapes, worth = frames.expected(candidates), frames.pooling.sum(axis=0) / _BLUR
    if selection.is_wide:
        # The channels serve as further frames, each scaled by its own level in the upper half of the band.
        spectra = np.concatenate([frames.spectra(values) for _, values, _ in sample.blocks()])
        level = spectra[..., (frames.below - spectra.shape[2]) // 2 :].mean(axis=(1, 2), keepdims=True)
        spectra = (spectra / np.where(level > 0, level, 1.0))[(level > 0).ravel() | (not level.any())]
        found = [(selection.channels, _average(np.concatenate(spectra), frames.below))]
    else:
        found = [
            (selection.channels[[place]], _average(spectra, frames.below))
            for at, values, _ in sample.blocks()
            for place, spectra in zip(at, frames.spectra(values), strict=True)
        ]
    return [(channels, _best(spectrum, worth, shapes, candidates)) for channels, spectrum in found]
