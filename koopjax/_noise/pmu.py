"""The noise that the reference PMU of IEEE C37.118.1 reports when its waveform carries white noise.

The PMU samples 16 times a cycle and low-passes the demodulated waveform with a window w. Frequency and
ROCOF are the first and second central differences of that angle, sample by sample. Frames are every
D-th sample, so their autocorrelation at lag l is that of w, or of its difference, at lag l·D.
"""

import functools

import numpy as np

from .._errors import InputError

# Frames a second: the system's frequency, and the M-class filter's reference frequency (Hz) and order.
# At 10 frames, the 50 Hz system's filter (1.779 Hz, order 806) is the same to a part in a thousand.
_M_CLASS = {
    10: (60, 1.78, 968),
    12: (60, 2.125, 816),
    15: (60, 2.64, 662),
    20: (60, 3.5, 502),
    25: (50, 4.355, 338),
    30: (60, 5.02, 306),
    50: (50, 7.75, 142),
    60: (60, 8.19, 164),
    100: (50, 14.1, 66),
    120: (60, 16.25, 70),
}
QUANTITIES = {"phasor": [1.0], "frequency": [1.0, 0.0, -1.0], "rocof": [1.0, -2.0, 1.0]}
_GRID = 8192


def standard_rate(dt: float | None) -> int | None:
    return next((rate for rate in _M_CLASS if dt and abs(rate * dt - 1) < 0.005), None)


def frame_rate(dt: float | None) -> int:
    if dt is None:
        raise InputError(
            "A PMU's filter depends on its reporting rate, and this record has no time. Give dt (--dt 1/30)."
        )
    if (rate := standard_rate(dt)) is None:
        raise InputError(
            f"IEEE C37.118.1 has no reference filter for {1 / dt:.6g} frames a second, only for "
            f"{', '.join(map(str, _M_CLASS))}. Check dt (--dt), or give --noise-filter as estimate, ar:RHO "
            "or fir:TAPS."
        )
    return rate


def autocorrelation(grade: str, rate: int, quantity: str) -> np.ndarray:
    """From lag 0, in frames, for class "P" or "M"."""
    system, corner, order = _M_CLASS[rate]
    sampling = 16 * system
    if grade == "P":
        window = np.bartlett(33)  # two cycles
    else:
        window = np.sinc(4 * corner / sampling * (np.arange(order + 1) - order / 2)) * np.hamming(order + 1)
    window = np.convolve(window, QUANTITIES[quantity])
    lags = np.correlate(window, window, "full")[len(window) - 1 :: sampling // rate]
    return lags / lags[0]


def power(taps: np.ndarray, size: int = _GRID) -> np.ndarray:
    """The spectrum of filtered unit white noise, at the frequencies of a real FFT of `size`."""
    return np.abs(np.fft.rfft(taps, size)) ** 2


def shortest_taps(spectrum: np.ndarray) -> np.ndarray:
    """The minimum-phase filter of a spectrum of mean 1, cut where it is within 1% of it (and 1e-4).

    Of all filters with that spectrum, this one has its power earliest. Its cepstrum is the causal half
    of the log spectrum's.
    """
    cepstrum = np.fft.irfft(np.log(np.maximum(spectrum, 1e-9)))
    cepstrum[0] /= 2
    taps = np.fft.irfft(np.exp(np.fft.rfft(cepstrum[: _GRID // 2], _GRID)))
    for length in range(1, 65):
        cut = taps[:length] / np.linalg.norm(taps[:length])
        if (np.abs(power(cut) - spectrum) <= 0.01 * spectrum + 1e-4).all():
            break
    return cut


@functools.cache
def reference_taps(grade: str, rate: int, quantity: str) -> np.ndarray:
    return shortest_taps(2 * np.fft.rfft(autocorrelation(grade, rate, quantity), _GRID).real - 1)
