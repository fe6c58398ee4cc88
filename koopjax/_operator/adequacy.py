"""What a record's spectrum shows that its fit does not: oscillations that need delays, and noise of its own.

Both checks run on the host, on a bounded part of the record, and take milliseconds. Their thresholds are
judgements that favour silence: each should speak only of what a plot of the record would make plain.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

# The checks read the start of the longest segment, on evenly spaced channels.
_MAX_ROWS = 2**13
_MAX_CHANNELS = 32
_MIN_ROWS = 32

# A plain oscillation completes this many cycles, and holds this share of the variance within this relative
# band or two bins, which is the main lobe of the window. It stands this many times above both its flanks.
_MIN_CYCLES = 4
_MIN_VARIANCE_SHARE = 0.05
_RELATIVE_BAND = 0.1
_LOBE_BINS = 2
_PROMINENCE = 10

# A fit has an oscillation of angular frequency ω if an eigenvalue's angle is within this share of ω, and its
# rate of decay is below this share of ω. Noise alone can damp a mode that much, and that is another fault.
_MAX_FREQUENCY_ERROR = 0.2
_MAX_DECAY = 0.6
# Delays are suggested only if they bring an eigenvalue λ to within |log λ − iω| / ω of this. That distance is
# about the damping ratio, or the relative error in frequency.
_WELL_HELD = 0.2
# The suggested delays are the fewest that come within this much of the best that any number does.
_NEARLY_BEST = 0.02
_DELAYS_TO_TRY = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
# A trial fit has at most this many features, and at least this many pairs for each.
_MAX_TRIAL_FEATURES = 256
_PAIRS_A_FEATURE = 3

# A channel is visibly noisy when its floor of noise is above this share of its standard deviation (50 dB).
_VISIBLE_NOISE = 3e-3


class MissingDelays(NamedTuple):
    """Oscillations that a record plainly has and its fit lacks.

    Attributes:
        frequencies: Theirs, in cycles a sample.
        delays: A number of delays with which the fit holds them.
    """

    frequencies: tuple[float, ...]
    delays: int


def _excerpt(
    values: Float[np.ndarray, "rows n"], starts: Sequence[int]
) -> Float[np.ndarray, "time channels"]:
    bounds = np.array([*starts, len(values)])
    longest = np.diff(bounds).argmax()
    step = -(-values.shape[1] // _MAX_CHANNELS)
    return values[bounds[longest] : bounds[longest + 1], ::step][:_MAX_ROWS]


def _power_shares(excerpt: Float[np.ndarray, "time channels"]) -> Float[np.ndarray, "bins varying"]:
    """Return the Hann periodogram of each channel that varies about a line, scaled to sum to 1."""
    largest = np.abs(excerpt).max(axis=0)
    scaled = excerpt / np.where(largest > 0, largest, 1)
    line = np.linalg.qr(np.vander(np.linspace(-1, 1, len(scaled)), 2)).Q
    rest = scaled - line @ (line.T @ scaled)
    rest = rest[:, np.abs(rest).max(axis=0) > 1e3 * np.finfo(float).eps]
    power = np.abs(np.fft.rfft(rest * np.hanning(len(rest))[:, None], axis=0)) ** 2
    return power / np.maximum(power.sum(axis=0), np.finfo(float).tiny)


def _plain_oscillations(excerpt: Float[np.ndarray, "time channels"]) -> list[float]:
    """Return the frequencies, in cycles a sample, of the peaks that stand clear in the mean spectrum."""
    shares = _power_shares(excerpt)
    if not shares.size:
        return []
    power = shares.mean(axis=1)
    unclaimed = power.copy()
    frequencies = []
    # Each peak claims its band, and no more than this many bands can each hold the least share.
    for _ in range(round(1 / _MIN_VARIANCE_SHARE)):
        peak = int(unclaimed.argmax())
        reach = max(_LOBE_BINS, round(_RELATIVE_BAND * peak))
        band = np.arange(max(peak - reach, 0), min(peak + reach + 1, len(power)))
        share = unclaimed[band].sum()
        unclaimed[band] = 0
        below = power[max(peak // 2 - _LOBE_BINS, 1) : band[0]]
        above = power[band[-1] + 1 : 2 * (peak + _LOBE_BINS)]
        if peak < _MIN_CYCLES or share < _MIN_VARIANCE_SHARE or not (below.size and above.size):
            continue
        if share / len(band) > _PROMINENCE * max(np.median(below), np.median(above)):
            frequencies.append(float(np.average(band, weights=power[band])) / len(excerpt))
    return sorted(frequencies)


def _relative_errors(
    eigenvalues: Complex[np.ndarray, " p"], frequencies: Sequence[float]
) -> Complex[np.ndarray, "peaks nonzero"]:
    """Return (log λ − iω) / ω for each frequency and each eigenvalue but zero."""
    angles = 2 * np.pi * np.array(frequencies)[:, None]
    return (np.log(eigenvalues[eigenvalues != 0].astype(complex)) - 1j * angles) / angles


def _trial_eigenvalues(excerpt: np.ndarray, delays: int, rank: int | None) -> Complex[np.ndarray, " p"]:
    """Return the eigenvalues of least-squares DMD with these delays and this rank."""
    snapshots = np.hstack([excerpt[delay : len(excerpt) - delays + 1 + delay] for delay in range(delays)])
    left, lengths, directions = np.linalg.svd(snapshots[:-1], full_matrices=False)
    spanned = int(np.sum(lengths > 1e3 * np.finfo(float).eps * lengths[0]))
    kept = spanned if rank is None else min(rank, spanned)
    return np.linalg.eigvals(left[:, :kept].T @ (snapshots[1:] @ directions[:kept].T) / lengths[:kept, None])


def missing_delays(
    values: Float[np.ndarray, "rows n"],
    starts: Sequence[int],
    eigenvalues: Complex[np.ndarray, " p"],
    delays: int,
    rank: int | None = None,
) -> MissingDelays | None:
    """Return the oscillations that a fit lacks, if more delays would make it hold them, and otherwise None.

    An oscillation takes two states. Channels that all move in phase with it, as in a standing wave, supply
    only one, and delayed copies supply the other.

    Args:
        values: The state's channels as the fit sees them, after any detrending.
        starts: The first row of each segment.
        eigenvalues: Those of the fit.
        delays: The number that it has.
        rank: Its rank, if it must keep that with more delays.
    """
    excerpt = _excerpt(values, starts)
    if len(excerpt) < _MIN_ROWS:
        return None
    frequencies = _plain_oscillations(excerpt)
    errors = _relative_errors(eigenvalues, frequencies)
    held = ((np.abs(errors.imag) < _MAX_FREQUENCY_ERROR) & (np.abs(errors.real) < _MAX_DECAY)).any(axis=1)
    missed = np.array(frequencies)[~held].tolist()
    if not missed:
        return None

    # A rank keeps the strongest directions, which depend on the channels' units. Without one, nothing does.
    largest = np.abs(excerpt).max(axis=0 if rank is None else None)
    excerpt = excerpt / np.where(largest > 0, largest, 1)
    worst_miss = {}
    for trial in _DELAYS_TO_TRY:
        features = trial * excerpt.shape[1]
        affordable = (
            features <= _MAX_TRIAL_FEATURES and _PAIRS_A_FEATURE * (rank or features) < len(excerpt) - trial
        )
        if trial > delays and affordable:
            errors = _relative_errors(_trial_eigenvalues(excerpt, trial, rank), missed)
            worst_miss[trial] = np.abs(errors).min(axis=1, initial=np.inf).max()
            if worst_miss[trial] <= _NEARLY_BEST:
                break
    best = min(worst_miss.values(), default=np.inf)
    if best > _WELL_HELD:
        return None
    return MissingDelays(
        tuple(missed), next(d for d, miss in worst_miss.items() if miss <= best + _NEARLY_BEST)
    )


def is_visibly_noisy(values: Float[np.ndarray, "rows n"], starts: Sequence[int]) -> bool:
    """Return whether at least half of the channels that vary stand on a plain floor of noise.

    The floor is the median of the periodogram above a quarter of the sampling rate, which lines and slow
    motion do not reach.
    """
    excerpt = _excerpt(values, starts)
    if len(excerpt) < _MIN_ROWS:
        return False
    shares = _power_shares(excerpt)
    # The periodogram of white noise is exponential, so its median is log 2 times its mean.
    noise_share = np.median(shares[len(shares) // 2 :], axis=0) / np.log(2) * len(shares)
    return bool(shares.size and np.mean(noise_share > _VISIBLE_NOISE**2) >= 0.5)
