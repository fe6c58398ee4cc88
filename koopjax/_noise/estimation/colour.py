"""A low-order filter for each channel's noise, fitted to the band above the dynamics.

The spectrum of each candidate filter is scaled to the channel's Welch spectrum. With r the ratio of the two
at each frequency, it is judged by Whittle's likelihood and Schwarz's penalty for its k parameters:

    loss = Σ weight (r − 1 − log r) + (k/2) log n

The candidates are a fixed grid, so no fit can fail to converge. Below the band the dynamics can only add
power, so there a candidate loses in full only where it claims more power than the record holds.

Where a threshold below has no derivation, it is a judgement, and its comment says what it trades off.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._io.record import Record
from .. import filter_design
from ..filter_design import WHITE, power_spectrum
from .selection import Selection

# The band starts above the electromechanical modes, but within these shares of the rate: lower would let the
# dynamics leak in, and higher would leave too much to extrapolate.
_DYNAMICS_HERTZ = 3.0
_LOWEST_BAND_START = 0.05
_HIGHEST_BAND_START = 0.1

# Welch's frames. Longer ones resolve the band's edge better, and more of them show a disturbance better.
_SHORTEST_FRAME = 32
_PREFERRED_SHORTEST_FRAME = 64
_LONGEST_FRAME = 256
_MOST_FRAMES = 256
_FEWEST_VALUES = 128
_KAISER_BETA = 9  # side lobes low enough that strong dynamics do not leak into the band
_LOWEST_BAND_BIN = 5  # that window blurs by three bins
# Frames overlap and the window blurs, so this many bins hold as much as one independent spectral value.
_BINS_PER_VALUE = 4.5
_SAMPLE_CHANNELS = 1024  # a wide record's one filter is fitted to this many channels, which bounds the cost

# A frame is disturbed, by a step or a spike, if it has this many times the median frame's power in the whole
# band, or in the band's lowest fifth, which scatters more. Lower values would cut the noise's own tail.
_DISTURBED_BAND_RATIO = 2.5
_DISTURBED_EDGE_RATIO = 4
# Below the band, a frame holds a ringdown if it has this many times the power of a quiet frame.
_RINGDOWN_RATIO = 20
_QUIET_QUANTILE = 0.2

_STRONGEST_RHO = 0.95  # beyond this, the band cannot tell one AR(1) filter from another
_RHO_POINTS = 191  # steps of 0.01
_REFLECTION_POINTS = {1: 101, 2: 41, 3: 17}  # by order; coarser as the order multiplies the candidates
_WHITE_SHARES = np.geomspace(1e-4, 0.5, 24)  # of white noise, such as rounding, on top of a PMU's

_DYNAMICS_COST = 5.0  # the loss past which power below the band is put down to dynamics
_MOST_EVIDENCE = 3000  # spectral values; with more, the grid's own coarseness would call for parameters
# A bin is a tone or a fast mode, and no noise, above the median by this factor plus so many standard errors.
_TONE_RATIO = 1.5
_TONE_STANDARD_ERRORS = 6
_TONE_ROUNDS = 3

# A fit is doubtful if its mean loss is over twice the variance of a bin, with this allowance for the grid.
_GRID_MISFIT = 0.03
# The tail of the dynamics looks like slow noise. So a fit is also doubtful if its lag-1 autocorrelation is
# slow and the spectrum goes on rising just below the band, or if it is so slow that the band shows little.
_SLOW_AUTOCORRELATION = 0.5
_RISING_RATIO = 3
_VERY_SLOW_AUTOCORRELATION = 0.84
_TINY = 1e-300  # stands for zero under a logarithm or a division


class FittedFilter(NamedTuple):
    """The best candidate.

    Attributes:
        label: Its name, as the user could state it.
        taps: Its impulse response, of unit norm.
        is_doubtful: Whether even this one describes the band poorly, or may be describing the dynamics.
    """

    label: str
    taps: np.ndarray
    is_doubtful: bool


class _Candidate(NamedTuple):
    """A filter on the grid, with the number of parameters that it is penalized for."""

    label: str
    taps: np.ndarray
    parameters: int
    is_pmu: bool = False


@functools.cache
def _candidates(pmu_rate: int | None) -> list[_Candidate]:
    """Return the grid, with white noise first. The PMU filters are on it only at a standard frame rate."""
    candidates = [_Candidate("white", WHITE, 0)]
    for rho in np.linspace(-_STRONGEST_RHO, _STRONGEST_RHO, _RHO_POINTS).round(2):
        candidates.append(_Candidate(f"ar:{rho:g}", filter_design.autoregressive_taps(rho), 1))
    for order, points in _REFLECTION_POINTS.items():
        grid = np.sin(np.linspace(-1, 1, points) * math.pi / 2)  # denser near ±1, where spectra have zeros
        # The extra parameter keeps a moving average from standing in for AR(1) on a tie.
        parameters = order + (order > 1)
        for reflections in itertools.product(grid, repeat=order):
            taps = filter_design.moving_average_taps(reflections)
            candidates.append(_Candidate("fir:" + ",".join(f"{tap:.2g}" for tap in taps), taps, parameters))
    for pmu_class, quantity in itertools.product("PM" if pmu_rate else "", filter_design.PMU_QUANTITIES):
        label = f"pmu:{pmu_class}:{quantity}"
        taps = filter_design.pmu_taps(pmu_class, pmu_rate, quantity)
        candidates.append(_Candidate(label, taps, 1, is_pmu=True))
        # A shorter filter plus white noise is already among the moving averages.
        for share in _WHITE_SHARES if len(taps) > max(_REFLECTION_POINTS) else ():
            mixed = filter_design.minimum_phase_taps((1 - share) * power_spectrum(taps) + share)
            candidates.append(
                _Candidate(f"{label} with {100 * share:.2g}% of white noise", mixed, 1, is_pmu=True)
            )
    return candidates


def band_start(dt: float | None) -> float:
    """Return the frequency at which the fitted band starts, as a share of the rate."""
    if not dt:
        return _HIGHEST_BAND_START
    return min(max(_DYNAMICS_HERTZ * dt, _LOWEST_BAND_START), _HIGHEST_BAND_START)


class _Frames(NamedTuple):
    """Overlapping frames of first differences, which with a steep window keep the dynamics from leaking.

    A spectrum is held in cells: the octaves below the band, from the highest, then each bin of the band.

    Attributes:
        rows: The record's rows, as frame × sample.
        window: The weight of each sample.
        cell_of_bin: The matrix, bin × cell, that sums bins into cells.
        octaves: The number of cells below the band.
    """

    rows: np.ndarray
    window: np.ndarray
    cell_of_bin: np.ndarray
    octaves: int

    def spectra(self, values: np.ndarray) -> np.ndarray:
        """Return the periodograms of these channels, each on its own scale, as channel × frame × cell."""
        differences = values[:, self.rows + 1] - values[:, self.rows]
        peak = np.abs(differences).max(axis=(1, 2), keepdims=True)
        windowed = differences / np.where(peak > 0, peak, 1.0) * self.window
        return np.abs(np.fft.rfft(windowed)) ** 2 @ self.cell_of_bin

    def expected_spectra(self, candidates: list[_Candidate]) -> np.ndarray:
        """Return the mean of `spectra` under each candidate, blurred by the window, as candidate × cell."""
        size = 2 * _LONGEST_FRAME
        length = len(self.window)
        taps = np.zeros((len(candidates), size))
        for row, candidate in zip(taps, candidates, strict=True):
            row[: len(candidate.taps)] = candidate.taps
        first_difference = np.array([1.0, -1.0])
        covariances = np.fft.irfft(power_spectrum(taps, size) * power_spectrum(first_difference, size))
        tapered = covariances[:, :length] * np.correlate(self.window, self.window, "full")[length - 1 :]
        return (2 * np.fft.rfft(tapered).real - tapered[:, :1]) @ self.cell_of_bin


def _lay_out_frames(record: Record, sharing_channels: int) -> _Frames:
    """Cut the segments into frames that overlap by three quarters.

    `sharing_channels` is the number of channels that one filter is fitted to. The more, the fewer rows do.
    """
    lengths = np.diff([*record.starts, len(record.values)]) - 1
    size = int(min(max(lengths.max() // 4, _PREFERRED_SHORTEST_FRAME), _LONGEST_FRAME, lengths.max()))
    if size < _SHORTEST_FRAME or lengths[lengths >= size].sum() * sharing_channels < _FEWEST_VALUES:
        raise InputError(
            f"A filter cannot be estimated from so few rows: it needs more than {_FEWEST_VALUES}, in "
            f"segments of more than {_SHORTEST_FRAME}. Choose a longer window, or state it (--noise-filter "
            "pmu:M)."
        )
    offsets = [np.arange(0, length - size + 1, size // 4) for length in lengths]
    starts = np.concatenate([first + offset for first, offset in zip(record.starts, offsets, strict=True)])
    starts = starts[:: math.ceil(len(starts) / _MOST_FRAMES)]
    bins = np.arange(size // 2 + 1)
    edge = max(math.ceil(band_start(record.dt) * size), _LOWEST_BAND_BIN)
    octaves = [(bins >= edge / 2 ** (k + 1)) & (bins < edge / 2**k) for k in range(int(math.log2(edge)))]
    cell_of_bin = np.column_stack([*octaves, bins[:, None] == bins[edge:-1]]).astype(float)
    return _Frames(
        starts[:, None] + np.arange(size), np.kaiser(size, _KAISER_BETA), cell_of_bin, len(octaves)
    )


class _Spectrum(NamedTuple):
    """Mean power over the frames that no step or spike disturbs.

    Attributes:
        band: In each bin of the band.
        below: In each octave below the band.
        quiet_below: The same, without the frames in which a ringdown stands out.
        frames: The number of frames averaged.
    """

    band: np.ndarray
    below: np.ndarray
    quiet_below: np.ndarray
    frames: int


def _average_frames(spectra: np.ndarray, octaves: int) -> _Spectrum:
    """Average periodograms, given as frame × cell, over the undisturbed frames."""
    relative = spectra[:, octaves:] / np.maximum(np.median(spectra[:, octaves:], axis=0), _TINY)
    band_power = relative.mean(axis=1)
    edge_power = relative[:, : max(relative.shape[1] // 5, 1)].mean(axis=1)
    is_calm = band_power <= _DISTURBED_BAND_RATIO * np.median(band_power)
    is_calm &= edge_power <= _DISTURBED_EDGE_RATIO * np.median(edge_power)
    below, band = np.hsplit(spectra[is_calm] if is_calm.any() else spectra, [octaves])
    is_quiet = below <= _RINGDOWN_RATIO * np.quantile(below, _QUIET_QUANTILE, axis=0)
    return _Spectrum(band.mean(axis=0), below.mean(axis=0), below.mean(axis=0, where=is_quiet), len(band))


def _whittle_loss(ratio: np.ndarray) -> np.ndarray:
    """Return the loss for a spectral value that is `ratio` times its expectation. It is 0 at a ratio of 1."""
    return ratio - 1 - np.log(np.maximum(ratio, _TINY))


def _best_candidate(
    spectrum: _Spectrum, frame_weights: np.ndarray, expected: np.ndarray, candidates: list[_Candidate]
) -> FittedFilter:
    """Return the candidate with the least loss.

    `frame_weights` is the number of independent values that one frame gives each cell, and `expected` holds
    the candidates' spectra.
    """
    if not spectrum.band.all():  # there is no noise to describe
        return FittedFilter("white", WHITE, is_doubtful=False)
    octaves = len(spectrum.below)
    weights = frame_weights * min(spectrum.frames, _MOST_EVIDENCE / frame_weights.sum())
    evidence = weights[octaves:].sum()
    bin_error = math.sqrt(min(1 / (_BINS_PER_VALUE * weights[-1]), 1.0))  # relative
    penalty = np.array([candidate.parameters for candidate in candidates]) * math.log(2 * evidence) / 2
    # Of filters that fit alike, the one that puts less of its power where it cannot be seen is the safer.
    penalty -= np.log(np.mean(expected[:, octaves:] / expected[0, octaves:], axis=1)) / 2

    ratio = spectrum.band / expected[:, octaves:]
    is_noise = np.ones(len(spectrum.band), bool)
    for _ in range(_TONE_ROUNDS):
        scale = ratio[:, is_noise].mean(axis=1, keepdims=True)
        misfit = _whittle_loss(ratio[:, is_noise] / scale).mean(axis=1)
        claimed_below = scale * expected[:, :octaves]
        overclaimed = _whittle_loss(np.minimum(spectrum.quiet_below / claimed_below, 1.0)) @ weights[:octaves]
        unexplained = _whittle_loss(np.maximum(spectrum.below / claimed_below, 1.0)) @ weights[:octaves]
        loss = evidence * misfit + overclaimed + np.minimum(unexplained, _DYNAMICS_COST) + penalty
        index = int(np.argmin(loss))
        is_tone = ratio[index] > np.median(ratio[index]) * (_TONE_RATIO + _TONE_STANDARD_ERRORS * bin_error)
        if (is_tone == ~is_noise).all():
            break
        is_noise = ~is_tone

    best = candidates[index]
    autocorrelation = 0.0 if best.is_pmu else best.taps[1:] @ best.taps[:-1]
    rises_below = spectrum.quiet_below[0] > _RISING_RATIO * claimed_below[index, 0]
    is_doubtful = (
        misfit[index] > 2 * bin_error**2 + _GRID_MISFIT
        or (autocorrelation > _SLOW_AUTOCORRELATION and rises_below)
        or autocorrelation > _VERY_SLOW_AUTOCORRELATION
    )
    return FittedFilter(best.label, best.taps, bool(is_doubtful))


def _shared_spectrum(selection: Selection, frames: _Frames) -> _Spectrum:
    """Average all channels as further frames, each scaled by its own level in the upper half of the band."""
    spectra = np.concatenate([frames.spectra(block.values) for block in selection.blocks()])
    upper_half = spectra[..., (frames.octaves - spectra.shape[2]) // 2 :]
    level = upper_half.mean(axis=(1, 2), keepdims=True)
    is_used = (level > 0).ravel() | (not level.any())
    scaled = spectra / np.where(level > 0, level, 1.0)
    return _average_frames(np.concatenate(scaled[is_used]), frames.octaves)


def fit_filters(selection: Selection) -> list[tuple[np.ndarray, FittedFilter]]:
    """Return positions of channels, each with their filter. All channels of a wide record share one."""
    if selection.is_wide:
        sample = selection.subsample(_SAMPLE_CHANNELS)
        frames = _lay_out_frames(selection.record, len(sample.channels))
        spectra = [(selection.channels, _shared_spectrum(sample, frames))]
    else:
        frames = _lay_out_frames(selection.record, 1)
        spectra = [
            (selection.channels[[index]], _average_frames(periodograms, frames.octaves))
            for block in selection.blocks()
            for index, periodograms in zip(block.indices, frames.spectra(block.values), strict=True)
        ]
    candidates = _candidates(filter_design.pmu_rate(selection.record.dt))
    expected = frames.expected_spectra(candidates)
    weights = frames.cell_of_bin.sum(axis=0) / _BINS_PER_VALUE
    return [
        (channels, _best_candidate(spectrum, weights, expected, candidates)) for channels, spectrum in spectra
    ]
