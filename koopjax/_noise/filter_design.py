"""The taps of the standard noise filters: autoregressive, moving-average and those of the reference PMU.

All taps have unit norm, so that filtered noise keeps its variance.

The reference phasor measurement unit (PMU) of IEEE C37.118.1 samples the waveform 16 times a cycle, and
low-passes the demodulated signal with a window w. Frequency and its rate of change (ROCOF) are the first and
second central differences of the resulting angle, sample by sample. Frames are every D-th sample. So when the
waveform carries white noise, the frames' autocorrelation at lag l is that of w, or of its difference, at lag
l·D. Spectral factorization turns that autocorrelation into taps at the frame rate.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._errors import InputError

WHITE = np.ones(1)
"""The taps that leave white noise white."""

SPECTRUM_SIZE = 8192
"""The length of the FFT on which spectra are compared: twice the longest filter that a user may give."""

# A filter is cut where its spectrum is within 1% of the exact one. In a stop band, where that would take many
# taps for no effect, a small share of the mean power is allowed as well.
_RELATIVE_TOLERANCE = 0.01
_STOP_BAND_TOLERANCE = 1e-4
_MAX_FACTOR_TAPS = 64
_SMALLEST_POWER = 1e-9  # keeps the logarithm finite at a zero of the spectrum

_SAMPLES_PER_CYCLE = 16  # of the grid's waveform, as in the standard's reference PMU
_RATE_TOLERANCE = 0.005  # lets dt be written as 0.0333 or 0.0167


class _MClassFilter(NamedTuple):
    """The standard's low-pass filter for the measurement class at one frame rate."""

    system_hertz: int
    reference_hertz: float
    order: int


# By frames a second. At 10 frames, the 50 Hz system's filter (1.779 Hz, order 806) is the same to a part in a
# thousand.
_M_CLASS = {
    10: _MClassFilter(60, 1.78, 968),
    12: _MClassFilter(60, 2.125, 816),
    15: _MClassFilter(60, 2.64, 662),
    20: _MClassFilter(60, 3.5, 502),
    25: _MClassFilter(50, 4.355, 338),
    30: _MClassFilter(60, 5.02, 306),
    50: _MClassFilter(50, 7.75, 142),
    60: _MClassFilter(60, 8.19, 164),
    100: _MClassFilter(50, 14.1, 66),
    120: _MClassFilter(60, 16.25, 70),
}

PMU_QUANTITIES = {"phasor": [1.0], "frequency": [1.0, 0.0, -1.0], "rocof": [1.0, -2.0, 1.0]}
"""What a PMU reports, each with the difference that makes it from the filtered phasor."""


def power_spectrum(taps: np.ndarray, size: int = SPECTRUM_SIZE) -> np.ndarray:
    """Return the spectrum of filtered unit white noise, at the frequencies of a real FFT of `size`."""
    return np.abs(np.fft.rfft(taps, size)) ** 2


def minimum_phase_taps(spectrum: np.ndarray) -> np.ndarray:
    """Return the minimum-phase filter of a spectrum of mean 1, cut as short as the tolerances allow.

    Of all filters with that spectrum, this one has its power earliest. Its cepstrum is the causal half of the
    log spectrum's (Kolmogorov's method).
    """
    cepstrum = np.fft.irfft(np.log(np.maximum(spectrum, _SMALLEST_POWER)))
    cepstrum[0] /= 2
    taps = np.fft.irfft(np.exp(np.fft.rfft(cepstrum[: SPECTRUM_SIZE // 2], SPECTRUM_SIZE)))
    tolerance = _RELATIVE_TOLERANCE * spectrum + _STOP_BAND_TOLERANCE
    for length in range(1, _MAX_FACTOR_TAPS + 1):
        shortened = taps[:length] / np.linalg.norm(taps[:length])
        if (np.abs(power_spectrum(shortened) - spectrum) <= tolerance).all():
            break
    return shortened


def autoregressive_length(rho: float) -> int:
    """Return the number L of taps that AR(1) noise needs. Cutting there changes its spectrum by 2|ρ|ᴸ."""
    return math.ceil(math.log(_RELATIVE_TOLERANCE / 2) / math.log(abs(rho))) if rho else 1


def autoregressive_taps(rho: float) -> np.ndarray:
    """Return the taps 1, ρ, ρ², … of AR(1) noise, whose successive samples have the correlation ρ."""
    taps = rho ** np.arange(autoregressive_length(rho))
    return taps / np.linalg.norm(taps)


def moving_average_taps(reflections: tuple[float, ...]) -> np.ndarray:
    """Return the taps for reflection coefficients, which from −1 to 1 reach every minimum-phase filter."""
    taps = np.ones(1)
    for reflection in reflections:
        taps = np.append(taps, 0) + reflection * np.append(0, taps[::-1])
    return taps / np.linalg.norm(taps)


def pmu_rate(dt: float | None) -> int | None:
    """Return the standard frame rate that has this time step, if there is one."""
    return next((rate for rate in _M_CLASS if dt and abs(rate * dt - 1) < _RATE_TOLERANCE), None)


def require_pmu_rate(dt: float | None) -> int:
    """Return the standard frame rate that has this time step, or refuse the record."""
    if dt is None:
        raise InputError(
            "A PMU's filter depends on its reporting rate, and this record has no time. Give dt (--dt 1/30)."
        )
    if (rate := pmu_rate(dt)) is None:
        raise InputError(
            f"IEEE C37.118.1 has no reference filter for {1 / dt:.6g} frames a second, only for "
            f"{', '.join(map(str, _M_CLASS))}. Check dt (--dt), or give --noise-filter as estimate, ar:RHO "
            "or fir:TAPS."
        )
    return rate


def _pmu_autocorrelation(pmu_class: str, rate: int, quantity: str) -> np.ndarray:
    """Return the autocorrelation of a reported quantity's noise, from lag 0, in frames."""
    system_hertz, reference_hertz, order = _M_CLASS[rate]
    sampling_hertz = _SAMPLES_PER_CYCLE * system_hertz
    if pmu_class == "P":  # a triangle of two cycles
        window = np.bartlett(2 * _SAMPLES_PER_CYCLE + 1)
    else:  # a sinc under a Hamming window
        from_centre = np.arange(order + 1) - order / 2
        window = np.sinc(4 * reference_hertz / sampling_hertz * from_centre) * np.hamming(order + 1)
    response = np.convolve(window, PMU_QUANTITIES[quantity])
    covariances = np.correlate(response, response, "full")[len(response) - 1 :: sampling_hertz // rate]
    return covariances / covariances[0]


@functools.cache
def pmu_taps(pmu_class: str, rate: int, quantity: str) -> np.ndarray:
    """Return the taps of the reference PMU's noise, for class "P" (protection) or "M" (measurement)."""
    autocorrelation = _pmu_autocorrelation(pmu_class, rate, quantity)
    return minimum_phase_taps(2 * np.fft.rfft(autocorrelation, SPECTRUM_SIZE).real - 1)
