"""Steady tones: the sinusoids in a record, with their starts and ends.

In windows of several lengths, a test asks at every frequency whether a sinusoid improves a vector
autoregression of the signals:

    score(ω) = 2n · |E·c|² / (n − |Q·c|²)        c[t] = exp(−iωt)

Here the n-column matrices Q and E are orthonormal bases of the regressors and of the errors. Without a tone
the score is χ² with two degrees of freedom for each signal. A mode under random loads does not raise it,
however lightly damped, as the autoregression already holds the mode.

Times count in rows, and frequencies in radians a row.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.polynomial.legendre import legvander
from scipy import fft, linalg, ndimage, optimize, special

from ..stochastic.innovations import solve_regularized
from ..stochastic.series import project_out
from ..stochastic.timeline import Timeline, true_runs
from .spans import nuisance_basis, windows_of

# The lengths of the windows, in spans. Short ones find brief or wandering tones, and long ones weak tones.
_WINDOW_SPANS = (0.5, 1, 2, 4)
_MAX_WINDOW_ROWS = 4500  # Bounds the time in a fast band, where this is already a thousand cycles.
_MIN_CYCLES = 10  # With fewer in a window, a sinusoid cannot be told from a swing of the loads.
_MIN_CYCLES_PER_STRETCH = 2
_MIN_ROWS_PER_REGRESSOR = 4
_PADDING = 4  # The score is first taken at this many frequencies for each Fourier bin.
_MAX_TONES = 10  # In one window: a forcing with its harmonics, and a few more.
_MAX_PASSES = 4  # Each pass fits the tones of those before, which may have hidden a weaker one.
_APART = 0.25  # In radians. Peaks this far apart are different tones, and one pass takes them together.

# A score must pass the level that noise reaches in one window with this chance, times an allowance for what
# the autoregression leaves of the modes and for the heavier tails of real noise (tuned).
_FALSE_ALARM = 1e-4
_ALLOWANCE = 1.3

# The score of a strong tone is a very narrow peak, which the first grid can miss. It lies where the
# regressors hold at least this share of a sinusoid.
_STRONG_LEVERAGE = 0.5

_SAME_FREQUENCY = 0.03  # Two sightings are of one tone within this share of their frequency.
_EDGE_SPANS = 0.4  # The sightings of a tone may disagree on its start or its end by this share of a span.
_OUTSHONE = 2.5  # A sighting with this many times less score a row than one that overlaps it is a smear.

# A tone that scores this much within a span is so strong that its drift shows. It gets a linear envelope, and
# a degree more for each radian by which its phase strays.
_STRONG_SCORE = 300.0
_MAX_DEGREE = 8


class Sighting(NamedTuple):
    """A sinusoid that one window shows.

    Attributes:
        first: The first row of the window at which it is present.
        stop: The row after the last.
        frequency: Its frequency.
        score_per_row: Its score, over the number of those rows.
        onset: The row at which it starts, if that is in or near the window.
        ending: The row after its end, if that is.
    """

    first: int
    stop: int
    frequency: float
    score_per_row: float = 0.0
    onset: int | None = None
    ending: int | None = None


@dataclass(frozen=True, eq=False)
class Tone:
    """One steady tone, from its start to its end.

    Attributes:
        first: Its first row.
        stop: The row after its last.
        frequency: Its mean frequency.
        sightings: The sinusoids that stand for it.
    """

    first: int
    stop: int
    frequency: float
    sightings: tuple[Sighting, ...]

    @property
    def strongest(self) -> Sighting:
        """Where its amplitude is measured. A long sighting is preferred, as chance can favour a short one."""
        return max(self.sightings, key=lambda each: each.score_per_row * np.sqrt(each.stop - each.first))

    @property
    def switching(self) -> tuple[slice, slice]:
        """The cycle on each side of its start and of its end, which no sinusoid fits."""
        cycle = round(2 * np.pi / self.frequency)
        return slice(self.first - cycle, self.first + cycle), slice(self.stop - cycle, self.stop + cycle)

    def _sightings_within(self, first: int, stop: int) -> list[tuple[int, Sighting]]:
        """Return the sightings that overlap a range, each after the number of rows that it shares."""
        overlaps = ((min(stop, each.stop) - max(first, each.first), each) for each in self.sightings)
        return [(rows, each) for rows, each in overlaps if rows > 0]

    def waveforms(self, first: int, stop: int) -> Float[np.ndarray, "terms rows"]:
        """Return the terms that fit it over a range of rows. They are 0 where it is absent."""
        sightings = self._sightings_within(first, stop)
        if not sightings or min(self.stop, stop) - max(self.first, first) < 2:
            return np.zeros((0, stop - first))
        present = slice(max(self.first - first, 0), min(self.stop, stop) - first)
        rows = present.stop - present.start
        frequencies = np.array([each.frequency for _, each in sightings])
        weights = [shared**2 / (each.stop - each.first) * each.score_per_row for shared, each in sightings]
        carrier = np.average(frequencies, weights=weights)
        stray = rows * np.sqrt(np.average((frequencies - carrier) ** 2, weights=weights))
        is_strong = rows * max(each.score_per_row for _, each in sightings) > _STRONG_SCORE
        degree = min(is_strong + int(stray), _MAX_DEGREE)
        waves = np.zeros((degree + 1, stop - first), complex)
        waves[:, present] = legvander(np.linspace(-1, 1, rows), degree).T * np.exp(
            1j * carrier * np.arange(rows)
        )
        return np.vstack([waves.real, waves.imag])


def _sinusoids(frequencies: Sequence[float], rows: int) -> Float[np.ndarray, "terms rows"]:
    phases = np.outer(frequencies, np.arange(rows))
    return np.vstack([np.cos(phases), np.sin(phases)])


def _orthonormal(signals: Float[np.ndarray, "k rows"]) -> Float[np.ndarray, "k rows"]:
    """Return orthonormal rows, of which the first j span the first j signals."""
    gram = signals @ signals.T
    root = np.linalg.cholesky(gram + (1e-12 * np.trace(gram) + 1e-200) * np.eye(len(gram)))
    return linalg.solve_triangular(root, signals, lower=True, check_finite=False)


def _best_sinusoids(
    signals: Float[np.ndarray, "columns rows"],
    nuisance: Float[np.ndarray, "rank rows"],
    is_whole: Bool[np.ndarray, " rows"],
    width: int,
    angular_range: tuple[float, float],
    threshold: float,
) -> list[tuple[float, float]]:
    """Return the score and the frequency of each significant peak, the highest first.

    The last `width` signals are predicted from the others.
    """
    rows = int(is_whole.sum())
    basis = np.vstack([nuisance, _orthonormal(project_out(signals, nuisance))])
    freedom = rows - len(basis) + width

    def scores_of(powers: np.ndarray) -> np.ndarray:
        unexplained = np.maximum(rows - powers[:-width].sum(axis=0), 1e-9 * rows)
        return 2 * freedom * powers[-width:].sum(axis=0) / unexplained

    def powers_at(frequency: float) -> np.ndarray:
        return np.sum((basis @ _sinusoids([frequency], len(is_whole)).T) ** 2, axis=1)

    size = fft.next_fast_len(_PADDING * len(is_whole), real=True)
    spacing = 2 * np.pi / size
    margin = 2 * np.pi * _MIN_CYCLES / rows
    # Each stretch has a trend of its own, which takes up anything slower than a few cycles in it.
    low = max(angular_range[0], margin, 2 * np.pi * _MIN_CYCLES_PER_STRETCH * len(true_runs(is_whole)) / rows)
    high = min(angular_range[1], np.pi - margin)
    bins = np.arange(int(low / spacing) + 1, int(high / spacing))
    if not len(bins):
        return []
    powers = np.abs(fft.rfft(basis.astype(np.float32), size)[:, bins]).astype(float) ** 2
    scores = scores_of(powers)
    leverage = powers[len(nuisance) :].sum(axis=0) / rows
    apart = max(round(_APART / spacing), 1)

    def peaks(values: np.ndarray, least: float) -> Float[np.ndarray, " peaks"]:
        is_peak = values == ndimage.maximum_filter1d(values, 2 * apart + 1)
        return spacing * bins[is_peak & (values > least)]

    def refined(peak: float) -> float:
        return optimize.minimize_scalar(
            lambda frequency: -powers_at(frequency).sum(),
            bounds=(peak - spacing, peak + spacing),
            options={"xatol": 1e-4 * spacing},
        ).x

    candidates = [*peaks(scores, threshold), *map(refined, peaks(leverage, _STRONG_LEVERAGE))]
    scored = sorted(((float(scores_of(powers_at(each))), float(each)) for each in candidates), reverse=True)
    found: list[tuple[float, float]] = []
    for score, frequency in scored:
        if score > threshold and all(abs(frequency - other) > _APART for _, other in found):
            found.append((score, frequency))
    return found


def _best_run(gains: Float[np.ndarray, " rows"]) -> tuple[int, int]:
    """Return the first and the stop of the run of rows with the largest sum."""
    running = np.append(0, np.cumsum(gains))
    stop = int((running - np.minimum.accumulate(running)).argmax())
    return int(running[: stop + 1].argmin()), stop


def _sightings_in_window(
    timeline: Timeline,
    first: int,
    stop: int,
    lags: int,
    angular_range: tuple[float, float],
    threshold: float | None,
) -> Iterator[Sighting]:
    """Yield the sinusoids of one window, each with the rows over which it makes the record likelier."""
    width = timeline.values.shape[1]
    windows, is_whole = windows_of(timeline, first, stop, lags + 1)
    rows = int(is_whole.sum())
    if rows < max(_MIN_ROWS_PER_REGRESSOR * windows.shape[1], len(is_whole) / 2):
        return
    threshold = threshold or _ALLOWANCE * special.chdtri(2 * width, _FALSE_ALARM / rows)
    found: list[tuple[float, float]] = []
    for _ in range(_MAX_PASSES):
        nuisance = nuisance_basis(is_whole, _sinusoids([frequency for _, frequency in found], len(is_whole)))
        more = _best_sinusoids(windows.T, nuisance, is_whole, width, angular_range, threshold)
        found = (found + more)[:_MAX_TONES]
        if not more or len(found) == _MAX_TONES:
            break
    if not found:
        return

    # The autoregression that is fitted beside the tones whitens all else, and leaves each tone as a sinusoid.
    tones = _sinusoids([frequency for _, frequency in found], len(is_whole))
    background = project_out(windows.T, nuisance_basis(is_whole, tones))
    errors = _orthonormal(background)[-width:] * np.sqrt(rows)
    whitener = solve_regularized(background @ background.T, background @ errors.T, 1e-14).T

    # A start or an end shows best from a window that the tone fills, so the rows around it are searched too.
    margin = (stop - first) // 2
    origin = max(first - margin, 0)
    around, is_known = windows_of(timeline, origin, stop + margin, lags + 1)
    whitened = project_out(whitener @ around.T, nuisance_basis(is_known, np.zeros((0, len(is_known)))))
    own = slice(first - origin, first - origin + len(is_whole))
    for score, frequency in found:
        wave = _sinusoids([frequency], len(is_known)) * is_known
        tone = 2 / rows * whitened[:, own] @ wave[:, own].T @ wave
        gains = np.sum(tone * (whitened - tone / 2), axis=0)
        begins, ends = _best_run(gains[own])
        if (ends - begins) * frequency < 2 * np.pi * _MIN_CYCLES:
            continue
        onset, ending = _best_run(gains)
        cycle = 2 * np.pi / frequency
        yield Sighting(
            first=first + begins,
            stop=first + ends + lags,
            frequency=frequency,
            score_per_row=score / (ends - begins),
            onset=origin + onset + lags if onset > cycle else None,
            ending=origin + ending + lags if ending < len(gains) - cycle else None,
        )


def _clearest_edge(edges: list[tuple[float, int | None]], outermost: int, span_rows: int) -> int:
    """Return the edge with the highest score among those that lie near the outermost one."""
    reach = _EDGE_SPANS * span_rows
    near = [(score, row) for score, row in edges if row is not None and abs(row - outermost) < reach]
    return max(near, default=(0.0, outermost))[1]


def _is_same_tone(one: Sighting, other: Sighting, slack: float) -> bool:
    """Return whether two sightings agree in frequency and lie within `slack` rows of each other."""
    is_near = abs(one.frequency - other.frequency) < _SAME_FREQUENCY * one.frequency
    return is_near and one.first < other.stop + slack and other.first < one.stop + slack


def join_sightings(sightings: list[Sighting], span_rows: int, length: int) -> list[Tone]:
    """Return one tone for each chain of sightings, on a timeline of `length` rows."""
    chains: list[list[Sighting]] = []
    for sighting in sorted(sightings):
        for chain in reversed(chains):
            if any(_is_same_tone(sighting, other, span_rows / 4) for other in reversed(chain)):
                chain.append(sighting)
                break
        else:
            chains.append([sighting])
    tones = []
    for chain in chains:
        firsts, stops, frequencies, scores = np.array([each[:4] for each in chain]).T
        # A smear is a long window's view of a brief tone. Beside a brief peak, a long weak tone is none.
        is_smear = [
            (
                (np.minimum(stops, each.stop) - np.maximum(firsts, each.first) > (each.stop - each.first) / 2)
                & (scores > _OUTSHONE * each.score_per_row)
            ).any()
            for each in chain
        ]
        kept = tuple(each for each, smear in zip(chain, is_smear, strict=True) if not smear)
        # Beyond the others, a faint sighting is more likely an edge that ran on than a fainter spell.
        sharp = [each for each in kept if _OUTSHONE * each.score_per_row > np.median(scores)]
        first = min(each.first for each in sharp)
        stop = max(each.stop for each in sharp)
        onset = _clearest_edge([(each.score_per_row, each.onset) for each in kept], first, span_rows)
        ending = _clearest_edge([(each.score_per_row, each.ending) for each in kept], stop, span_rows)
        if ending - onset > (stop - first) / 3:
            first = onset
            stop = ending
        # An edge within a cycle or two of the record's own cannot be told from it.
        margin = max(4 * np.pi / frequencies[0], span_rows / 40)
        tones.append(
            Tone(
                first=first if first > margin else 0,
                stop=stop if stop < length - margin else length,
                frequency=float(np.average(frequencies, weights=scores * (stops - firsts))),
                sightings=kept,
            )
        )
    return tones


def scan_windows(
    length: int, span_rows: int, spans: Sequence[float] = _WINDOW_SPANS, overlap: int = 2
) -> list[tuple[int, int]]:
    """Return the first and stop of windows so many spans long. Each row is in `overlap` of a size."""
    windows = []
    for size in sorted({min(int(each * span_rows), length, _MAX_WINDOW_ROWS) for each in spans}):
        count = -(-overlap * (length - size) // size) + 1
        windows += [
            (first, first + size) for first in np.linspace(0, length - size, count).astype(int).tolist()
        ]
    return windows


def find_sightings(
    timeline: Timeline,
    windows: Iterable[tuple[int, int]],
    lags: int,
    angular_range: tuple[float, float],
    threshold: float | None = None,
) -> list[Sighting]:
    """Return the sinusoids that these windows show. The default threshold suits a search of a whole band."""
    return [
        sighting
        for first, stop in windows
        for sighting in _sightings_in_window(timeline, first, stop, lags, angular_range, threshold)
    ]
