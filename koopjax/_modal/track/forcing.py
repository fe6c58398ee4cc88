"""Forced oscillations: when they are present, and how they are kept out of the modes.

Left among the modes, a forced oscillation reads as one without damping, and pulls a neighbour's damping down.
There are two searches.

*Steady tones* are sought before the modes. In windows of several lengths, a score test asks at every frequency
whether a sinusoid improves a vector autoregression of the components:

    score(ω) = 2n · |E·c|² / (n − |Q·c|²)        c[t] = exp(−iωt)

Here the n-column matrices Q and E are orthonormal bases of the regressors and of the errors. Without a tone the
score is χ² with two degrees of freedom for each component. A mode under random loads does not raise it, however
lightly damped, as the autoregression already holds the mode. Each span then fits the tone beside its trends.

*Bursts and wandering tones* are no sinusoid over any window. They come out of the spans as poles with next to no
damping, and their envelope tells them from a mode, by the rules that `modes` uses.

Times count in decimated rows, and frequencies in radians a row.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from numpy.polynomial.legendre import legvander
from scipy import fft, linalg, ndimage, optimize, special

from ..._io.record import unnamed
from ..history.forcing import envelope_of
from ..history.isolation import Isolator
from ..stochastic.innovations import solve_regularized
from ..stochastic.series import project_out
from ..stochastic.timeline import MISSING, Timeline
from .spans import Pole, choose_horizon, likeness, nuisance_basis, windows_of

# The lengths of the windows, in spans. Short ones find brief or wandering tones, and long ones weak tones.
_WINDOW_SPANS = (0.5, 1, 2, 4)
_MAX_WINDOW_ROWS = 4500  # Bounds the time in a fast band, where this is already a thousand cycles.
_MIN_CYCLES = 10  # With fewer in a window, a sinusoid cannot be told from a swing of the loads.
_MIN_ROWS_PER_REGRESSOR = 4
_PADDING = 4  # The score is first taken at this many frequencies for each Fourier bin.
_MAX_TONES = 10  # In one window: a forcing with its harmonics, and a few more.
_MAX_PASSES = 4  # Each pass fits the tones of those before, which may have hidden a weaker one.
_APART = 0.25  # In radians. Peaks this far apart are different tones, and one pass takes them together.

# A score must pass the level that noise reaches in one window with this chance, times an allowance for what the
# autoregression leaves of the modes and for the heavier tails of real noise (tuned).
_FALSE_ALARM = 1e-4
_ALLOWANCE = 1.3

# The score of a strong tone is a very narrow peak, which the first grid can miss. It lies where the regressors
# hold at least this share of a sinusoid.
_STRONG_LEVERAGE = 0.5

_SAME_FREQUENCY = 0.03  # Two sightings are of one tone within this share of their frequency.
_EDGE_SPANS = 0.4  # The sightings of a tone may disagree on its start or its end by this share of a span.
_OUTSHONE = 3.0  # A sighting with this many times less score a row than one that overlaps it is a smear.

# A tone that scores this much within a span is so strong that its drift shows. It gets a linear envelope, and
# a degree more for each radian by which its phase strays.
_STRONG_SCORE = 300.0
_DEGREES_PER_RADIAN = 1.0
_MAX_DEGREE = 8

# A pole may be a forcing if it has less damping than this, or decays by fewer e-foldings over its span.
_SHARP_DAMPING = 0.02
_SHARP_E_FOLDINGS = 3.0
_MAX_WANDER = 0.06  # Of the frequency. Poles within it may be parts of one forcing.
_SAME_LINE_BINS = 2.0  # A sharp pole within this many Fourier bins of a forcing is what is left of it.
_LEFTOVER = 1.5  # What is left of a tone has at most this many times its amplitude. A larger pole is a mode.
_SAME_SHAPE = 0.7  # The likeness above which shape cannot tell a pole from a forcing.
_OVERLAP_HALF_WIDTHS = 2.0  # A mode's line reaches this far to either side.

# An amplitude that varies by less than this share over this many cycles is held by a forcing. Under random loads
# it varies by 52% in the long run.
_LEVEL_VARIATION = 0.1
_LEVEL_CYCLES = 40
_PEAK_CYCLES = 3  # A burst's amplitude is measured over this many cycles on each side of its peak.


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
class Forcing:
    """One forced oscillation, from its start to its end.

    Attributes:
        first: Its first row.
        stop: The row after its last.
        frequency: Its mean frequency.
        strongest: The rows over which its amplitude and its shape are measured.
        sightings: The sinusoids that stand for it. A burst or a wandering tone has none.
    """

    first: int
    stop: int
    frequency: float
    strongest: Sighting
    sightings: tuple[Sighting, ...] = ()

    def phasors(self, timeline: Timeline) -> Complex[np.ndarray, " channels"]:
        """Return its phasor in each channel where it is strongest, from differences, which ignore drift."""
        first, stop, frequency, *_ = self.strongest
        part = Timeline(timeline.values[first:stop], timeline.labels[first:stop])
        wave = np.diff(np.exp(1j * frequency * np.arange(part.length)))
        regressors = np.column_stack([wave.real, -wave.imag, np.ones(len(wave))]) * part.linked()[:, None]
        real, imaginary, _ = np.linalg.lstsq(regressors, part.differences())[0]
        return real + 1j * imaginary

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
        is_strong = max(shared * each.score_per_row for shared, each in sightings) > _STRONG_SCORE
        degree = min(is_strong + int(_DEGREES_PER_RADIAN * stray), _MAX_DEGREE)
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
    low = max(angular_range[0], margin)
    high = min(angular_range[1], np.pi - margin)
    bins = np.arange(int(low / spacing) + 1, int(high / spacing))
    if not len(bins):
        return []
    powers = np.abs(fft.rfft(basis.astype(np.float32), size)[:, bins]).astype(float) ** 2
    scores = scores_of(powers)
    leverage = powers[len(nuisance) :].sum(axis=0) / rows
    threshold = _ALLOWANCE * special.chdtri(2 * width, _FALSE_ALARM / rows)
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
    timeline: Timeline, first: int, stop: int, lags: int, angular_range: tuple[float, float]
) -> Iterator[Sighting]:
    """Yield the sinusoids of one window, each with the rows over which it makes the record likelier."""
    width = timeline.values.shape[1]
    windows, is_whole = windows_of(timeline, first, stop, lags + 1)
    rows = int(is_whole.sum())
    if rows < max(_MIN_ROWS_PER_REGRESSOR * windows.shape[1], len(is_whole) / 2):
        return
    found: list[tuple[float, float]] = []
    for _ in range(_MAX_PASSES):
        nuisance = nuisance_basis(is_whole, _sinusoids([frequency for _, frequency in found], len(is_whole)))
        more = _best_sinusoids(windows.T, nuisance, is_whole, width, angular_range)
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
    whitened = project_out(whitener @ around.T, nuisance_basis(is_known, np.zeros((0, 0))))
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


def _joined(sightings: list[Sighting], span_rows: int, lags: int, length: int) -> list[Forcing]:
    """Return one forcing for each chain of sightings of the same tone."""
    chains: list[list[Sighting]] = []
    for sighting in sorted(sightings):
        for chain in reversed(chains):
            if any(_is_same_tone(sighting, other, span_rows / 4) for other in reversed(chain)):
                chain.append(sighting)
                break
        else:
            chains.append([sighting])
    forcings = []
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
        forcings.append(
            Forcing(
                first=first if first > 2 * lags else 0,
                stop=stop if stop < length - lags else length,
                frequency=float(np.average(frequencies, weights=scores * (stops - firsts))),
                strongest=max(kept, key=lambda each: each.score_per_row * np.sqrt(each.stop - each.first)),
                sightings=kept,
            )
        )
    return forcings


def scan_windows(length: int, span_rows: int) -> list[tuple[int, int]]:
    """Return the first and stop of the windows in which tones are sought. Those of a size overlap by half."""
    sizes = {min(int(spans * span_rows), length, _MAX_WINDOW_ROWS) for spans in _WINDOW_SPANS}
    return [
        (first, first + size)
        for size in sorted(sizes)
        for first in np.linspace(0, length - size, -(-2 * (length - size) // size) + 1).astype(int).tolist()
    ]


def find_tones(
    timeline: Timeline, windows: Iterator[tuple[int, int]], span_rows: int, angular_range: tuple[float, float]
) -> list[Forcing]:
    """Return the steady tones that these windows of the components show."""
    lags = choose_horizon(timeline, span_rows)
    sightings = [
        sighting
        for first, stop in windows
        for sighting in _sightings_in_window(timeline, first, stop, lags, angular_range)
    ]
    return _joined(sightings, span_rows, lags, timeline.length)


def without_switching(timeline: Timeline, tones: Sequence[Forcing]) -> Timeline:
    """Return the timeline less the cycle on each side of a tone's start and end, which no sinusoid fits."""
    labels = timeline.labels.copy()
    for tone in tones:
        cycle = round(2 * np.pi / tone.frequency)
        for edge in (tone.first, tone.stop):
            if cycle < edge < timeline.length - cycle:
                labels[edge - cycle : edge + cycle] = MISSING
    return replace(timeline, labels=labels)


def _is_sharp(pole: Pole) -> bool:
    return pole.damping < _SHARP_DAMPING or pole.rate * pole.rows < _SHARP_E_FOLDINGS


def _burst_behind(timeline: Timeline, run: list[Pole], first: int, stop: int) -> Forcing | None:
    """Return the forcing behind a run of sharp poles, if their envelope over these rows is that of one."""
    labels = timeline.labels[first:stop]
    rows = np.flatnonzero(labels != MISSING)
    starts = np.flatnonzero((np.diff(rows, prepend=-2) > 1) | (np.diff(labels[rows], prepend=MISSING) != 0))
    record = replace(
        unnamed(timeline.values[first + rows], 1.0), time=(first + rows).astype(float), starts=tuple(starts)
    )
    isolator = Isolator(record)
    clearest = max(run, key=lambda pole: pole.strength)
    signal = isolator.isolate(1j * np.median([pole.frequency for pole in run]), clearest.shape)
    envelope = envelope_of(signal).cleared()
    course = envelope.course
    core = envelope.amplitude[course.core]
    is_level = len(core) > _LEVEL_CYCLES * signal.period and core.std() < _LEVEL_VARIATION * core.mean()
    # What is still growing when the record ends may be an instability, and stays among the modes.
    is_burst = envelope.is_forced_burst() and not envelope.grows_visibly()
    if not (is_level or is_burst or envelope.is_wandering_forcing()):
        return None

    def row_of(sample: float) -> int:
        return round(isolator.seconds(signal.position(sample)))

    def mean_frequency(samples: slice) -> float:
        frequencies, weights = envelope.frequencies(samples)
        return float(np.average(frequencies, weights=weights)) / signal.step

    reach = round(_PEAK_CYCLES * signal.period)
    peak = slice(max(course.peak - reach, 0), course.peak + reach)
    strongest = Sighting(row_of(peak.start), row_of(peak.stop), mean_frequency(peak))
    return Forcing(
        row_of(course.active.start), row_of(course.active.stop) + 1, mean_frequency(course.core), strongest
    )


def find_bursts(
    timeline: Timeline, poles: Sequence[Pole], ranges: Int[np.ndarray, "spans 2"]
) -> list[Forcing]:
    """Return the bursts and wandering tones among the poles, which are in the order of their spans."""
    span_rows = int(ranges[0, 1] - ranges[0, 0])
    runs: list[list[Pole]] = []
    open_runs: list[list[Pole]] = []
    for pole in poles:
        if not (_is_sharp(pole) and pole.strength > 1):
            continue
        open_runs = [run for run in open_runs if ranges[pole.span, 0] - ranges[run[-1].span, 1] < 1]
        near = (run for run in open_runs if abs(run[-1].frequency / pole.frequency - 1) < _MAX_WANDER)
        if (run := next(near, None)) is None:
            run = []
            runs.append(run)
            open_runs.append(run)
        run.append(pole)
    found = (
        _burst_behind(
            timeline, run, max(ranges[run[0].span, 0] - span_rows, 0), ranges[run[-1].span, 1] + span_rows
        )
        for run in runs
    )
    return [forcing for forcing in found if forcing is not None]


def merged(forcings: Sequence[Forcing]) -> list[Forcing]:
    """Return the forcings with those that overlap in time and in frequency made one, for reporting."""
    joined: list[Forcing] = []
    for forcing in sorted(forcings, key=lambda each: each.first):
        for k, other in enumerate(joined):
            if forcing.first <= other.stop and abs(forcing.frequency / other.frequency - 1) < _MAX_WANDER:
                # A burst's envelope gives its peak, which a sinusoid averages away.
                leader = min(other, forcing, key=lambda each: (bool(each.sightings), each.first - each.stop))
                joined[k] = replace(leader, first=other.first, stop=max(other.stop, forcing.stop))
                break
        else:
            joined.append(forcing)
    return joined


def separate(
    timeline: Timeline, poles: Sequence[Pole], forcings: Sequence[Forcing], ranges: Int[np.ndarray, "spans 2"]
) -> tuple[list[Pole], set[Pole]]:
    """Return the poles that are not those of a forcing, and those among them that a forcing may still bias."""
    spans = np.array([pole.span for pole in poles], int)
    forced = set()
    biased = set()
    for forcing in forcings:
        phasors = forcing.phasors(timeline)
        amplitude = np.linalg.norm(phasors)
        shape = phasors / (amplitude + 1e-300)
        overlaps = (ranges[:, 0] < forcing.stop) & (ranges[:, 1] > forcing.first)
        for index in np.flatnonzero(overlaps[spans]):
            pole = poles[index]
            if forcing.sightings and pole.amplitude > _LEFTOVER * amplitude:
                continue
            distance = abs(pole.frequency - forcing.frequency)
            is_alike = likeness(shape, pole.shape) > _SAME_SHAPE
            wander = _MAX_WANDER * forcing.frequency
            if _is_sharp(pole) and distance < max(2 * np.pi * _SAME_LINE_BINS / pole.rows, is_alike * wander):
                forced.add(pole)
            elif is_alike and not forcing.sightings and distance < _OVERLAP_HALF_WIDTHS * pole.rate + wander:
                biased.add(pole)
    return [pole for pole in poles if pole not in forced], biased - forced
