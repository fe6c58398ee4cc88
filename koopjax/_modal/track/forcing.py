"""Forced oscillations that hide among the modes, and how all forced oscillations are kept out of them.

Left among the modes, a forced oscillation reads as one without damping, and pulls a neighbour's damping down.
A search of the whole band (`tones`) finds most steady ones before the spans are fitted. It misses bursts,
tones that wander, and tones that lie on a mode and share its shape. All of these come out of the spans as
sharp poles, which have next to no damping. So each run of sharp poles is isolated as one signal, and
examined:

1. Its envelope may be that of a forcing, by the rules that `modes` uses. A spline then follows that envelope.
2. Failing that, the test for a sinusoid is tried on this one signal near this one frequency, where it is
keener.

The spans that hold what is found are fitted again, with its waveform beside their trends. A run that passes
neither test stays among the modes, where it raises an alarm of its own.

Times count in decimated rows, and frequencies in radians a row.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float, Int

from ..._io.record import unnamed
from ..history.forcing import Envelope, envelope_of
from ..history.isolation import Isolator, ModeSignal
from ..stochastic.timeline import MISSING, Timeline
from .spans import Pole, likeness
from .tones import Sighting, Tone, find_sightings, join_sightings, scan_windows

# A pole may be a forcing if it has less damping than this, or decays by fewer e-foldings over its span.
_SHARP_DAMPING = 0.02
_SHARP_E_FOLDINGS = 3.0
_MAX_WANDER = 0.06  # Of the frequency. Poles within it may be parts of one forcing.
_REPEATED_SHARE = 0.6  # Two forcings are one if they share this much of one of them.
_NEGLIGIBLE_SCORE = 20.0  # A tone that scores less within a span is too weak for its switching to matter.
_SAME_LINE_BINS = 2.0  # A sharp pole within this many Fourier bins of a forcing is what is left of it.
_LEFTOVER = 1.5  # What is left of a tone has at most this many times its amplitude. A larger pole is a mode.
_SAME_SHAPE = 0.7  # The likeness above which shape cannot tell a pole from a forcing.
_OVERLAP_HALF_WIDTHS = 2.0  # A mode's line reaches this far to either side.

# An amplitude that varies by less than this share over this many cycles is held by a forcing. Under random
# loads it varies by 52% in the long run.
_LEVEL_VARIATION = 0.1
_LEVEL_CYCLES = 40
_SWELLING = 1.3  # An envelope whose peak is this many times its median is no steady tone.
_CLEAR_CONTRAST = 10.0  # One whose peak is this many times its level at other times shows its own edges.
_GROWTH_CYCLES = 8  # Growth at the end is judged between the last two stretches of this many cycles.
_PEAK_CYCLES = 3  # A burst's amplitude is measured over this many cycles on each side of its peak.

# The beamformer is told of white noise with this share of the oscillation's power. Otherwise a slight error
# in the shape of a strong oscillation would make it cancel that oscillation itself.
_BEAMFORMER_LOADING = 0.01

# The envelope is smoothed, and so rounded off over this many cycles on each side of a start or an end.
_SWITCHING_CYCLES = 3
_CYCLES_PER_KNOT = 8  # The spline through an envelope has at most one knot for this many cycles.
_CYCLES_PER_SAMPLE = 4  # What a mode adds to an envelope is taken as independent after this many cycles.

# A spline with knots that are closer than this many of a mode's decay times takes part of that mode with it.
_HARMLESS_KNOT_SPACING = 6.0

# The test on one signal: the lengths of its windows in spans, their overlap, the lags of its autoregression,
# and its threshold, which modes with 1% damping under random loads seldom reach in hours (tuned).
_WINDOW_SPANS = (1, 1.5, 2.2)
_WINDOW_OVERLAP = 6
_LAGS = 12
_THRESHOLD = 30.0

# Such a tone is given up if a pole with less than this damping stays on it in most of the spans that it
# fills.
_UNEXPLAINED_DAMPING = 0.025


@dataclass(frozen=True, eq=False)
class Burst:
    """A forced oscillation whose amplitude or frequency varies.

    Attributes:
        first: Its first row.
        stop: The row after its last.
        frequency: Its mean frequency.
        strongest: The rows around its peak, over which its amplitude is measured.
        core: The rows over which it is strong, and is followed by `waveform`.
        waveform: Its complex waveform over those rows.
        knot_spacing: The rows between the knots of the spline that gives that waveform.
    """

    first: int
    stop: int
    frequency: float
    strongest: Sighting
    core: slice
    waveform: Complex[np.ndarray, " rows"]
    knot_spacing: float

    @property
    def switching(self) -> tuple[slice, slice]:
        """The rows before and after the core, in which it starts and ends."""
        rows = round(2 * _SWITCHING_CYCLES * 2 * np.pi / self.frequency)
        return slice(self.core.start - rows, self.core.start), slice(self.core.stop, self.core.stop + rows)

    def takes_part_of(self, pole: Pole) -> bool:
        """Return whether its waveform follows its envelope so closely that it holds some of a nearby mode."""
        reach = _OVERLAP_HALF_WIDTHS * pole.rate + _MAX_WANDER * self.frequency
        is_near = abs(pole.frequency - self.frequency) < reach
        return is_near and self.knot_spacing * pole.rate < _HARMLESS_KNOT_SPACING

    def waveforms(self, first: int, stop: int) -> Float[np.ndarray, "terms rows"]:
        """Return the terms that fit it over a range of rows. They are 0 outside its core."""
        rows = np.arange(max(first, self.core.start), min(stop, self.core.stop))
        wave = np.zeros(stop - first, complex)
        wave[rows - first] = self.waveform[rows - self.core.start]
        return np.array([wave.real, wave.imag]) / (np.abs(wave).max() or 1.0)


Forcing = Tone | Burst


def phasors(forcing: Forcing, timeline: Timeline) -> Complex[np.ndarray, " channels"]:
    """Return a forcing's phasor in each channel where it is strongest. Differences keep drift out."""
    first, stop, frequency, *_ = forcing.strongest
    part = Timeline(timeline.values[first:stop], timeline.labels[first:stop])
    wave = np.diff(np.exp(1j * frequency * np.arange(part.length)))
    regressors = np.column_stack([wave.real, -wave.imag, np.ones(len(wave))]) * part.linked()[:, None]
    real, imaginary, _ = np.linalg.lstsq(regressors, part.differences())[0]
    return real + 1j * imaginary


def waveforms(forcings: Sequence[Forcing], first: int, stop: int) -> Float[np.ndarray, "terms rows"]:
    """Return the terms that fit all the forcings over a range of rows."""
    present = (each.waveforms(first, stop) for each in forcings if each.first < stop and each.stop > first)
    return np.vstack([np.zeros((0, stop - first)), *present])


def without_switching(timeline: Timeline, forcings: Sequence[Forcing], span_rows: int) -> Timeline:
    """Return the timeline less the rows in which a strong forcing starts or ends."""
    labels = timeline.labels.copy()
    for forcing in forcings:
        if isinstance(forcing, Tone) and forcing.strongest.score_per_row * span_rows < _NEGLIGIBLE_SCORE:
            continue
        starting, ending = forcing.switching
        if forcing.first > 0:
            labels[max(starting.start, 0) : starting.stop] = MISSING
        if forcing.stop < timeline.length:
            labels[ending] = MISSING
    return replace(timeline, labels=labels)


def _is_sharp(pole: Pole) -> bool:
    return pole.damping < _SHARP_DAMPING or pole.rate * pole.rows < _SHARP_E_FOLDINGS


def sharp_runs(poles: Sequence[Pole], ranges: Int[np.ndarray, "spans 2"]) -> list[list[Pole]]:
    """Gather the sharp poles, which are in the order of their spans, into runs at one frequency."""
    runs: list[list[Pole]] = []
    open_runs: list[list[Pole]] = []
    for pole in poles:
        if not (_is_sharp(pole) and pole.strength > 1):
            continue
        open_runs = [run for run in open_runs if ranges[pole.span, 0] <= ranges[run[-1].span, 1]]
        near = (run for run in open_runs if abs(run[-1].frequency / pole.frequency - 1) < _MAX_WANDER)
        if (run := next(near, None)) is None:
            run = []
            runs.append(run)
            open_runs.append(run)
        run.append(pole)
    return runs


def _beamformer(
    timeline: Timeline, frequency: float, shape: Complex[np.ndarray, " components"]
) -> Float[np.ndarray, "components 1"]:
    """Return the combination of components that holds the largest share of an oscillation with this shape."""
    changes = timeline.differences(int(np.clip(round(np.pi / frequency), 1, max(timeline.length - 1, 1))))
    covariance = changes.T @ changes
    parts = np.column_stack([shape.real, shape.imag]) / (np.linalg.norm(shape) + 1e-300)
    loading = _BEAMFORMER_LOADING * np.trace(parts.T @ covariance @ parts) + 1e-200
    solved = np.linalg.solve(covariance + loading * np.eye(len(covariance)), parts)
    weights = solved @ np.linalg.eigh(parts.T @ solved)[1][:, -1:]
    return weights / (np.abs(weights).max() or 1.0)


def _isolated(
    timeline: Timeline, frequency: float, shape: Complex[np.ndarray, " components"], first: int, stop: int
) -> ModeSignal:
    """Return an oscillation over a range of rows, as one signal whose positions are the timeline's rows."""
    first = max(first, 0)
    rows = first + np.flatnonzero(timeline.present[first:stop])
    first = int(rows[0])
    part = Timeline(timeline.values[first : rows[-1] + 1], timeline.labels[first : rows[-1] + 1])
    changes = part.combined(_beamformer(part, frequency, shape)).differences()
    # The isolator would shorten long gaps. It is given them filled in, and they are marked again afterwards.
    filled = np.append(0, changes.cumsum())[:, None]
    signal = Isolator(unnamed(filled, 1.0)).isolate(1j * frequency, np.ones(1, complex))
    blocks = part.labels[signal.offset :].reshape(-1, signal.step)
    labels = np.where((blocks == blocks[:, :1]).all(axis=1), blocks[:, 0], MISSING)
    return replace(signal, samples=Timeline(signal.samples.values, labels), offset=first + signal.offset)


def _is_still_growing(envelope: Envelope) -> bool:
    """Return whether an oscillation is rising as the signal ends. It may then be an instability."""
    amplitude = envelope.amplitude
    reach = round(_GROWTH_CYCLES * envelope.signal.period)
    if envelope.course.ends_inside or len(amplitude) < 2 * reach:
        return False
    peaks_at_end = envelope.course.peak >= len(amplitude) - reach
    return bool(
        peaks_at_end and amplitude[-reach:].mean() > _SWELLING * amplitude[-2 * reach : -reach].mean()
    )


def _is_forced(envelope: Envelope) -> bool:
    core = envelope.amplitude[envelope.course.core]
    is_long = len(core) > _LEVEL_CYCLES * envelope.signal.period
    return bool(
        (is_long and core.std() < _LEVEL_VARIATION * core.mean())
        or (envelope.is_forced_burst() and not envelope.grows_visibly())
        or envelope.is_wandering_forcing()
    )


def _smooth_logarithm(
    values: Complex[np.ndarray, " samples"], period: float, wanted: Float[np.ndarray, " rows"]
) -> tuple[Complex[np.ndarray, " rows"], float]:
    """Return a cubic spline through an envelope's logarithm at the `wanted` samples, and its knots' spacing.

    The number of knots is chosen by Schwarz's criterion. The envelope is 0 where it is not known.
    """
    from scipy.interpolate import make_lsq_spline

    samples = np.arange(len(values), dtype=float)
    known = np.flatnonzero(values)
    logarithm = np.column_stack(
        [
            np.interp(samples, known, np.log(np.abs(values[known]))),
            np.interp(samples, known, np.unwrap(np.angle(values[known]))),
        ]
    )
    independent = len(values) / period / _CYCLES_PER_SAMPLE
    most = max(len(values) / period / _CYCLES_PER_KNOT, 1)
    fits = []
    for pieces in np.unique(np.geomspace(1, most, 12).astype(int)):
        spline = make_lsq_spline(
            samples, logarithm, np.pad(np.linspace(0, samples[-1], pieces + 1), 3, "edge")
        )
        residual = np.sum((logarithm - spline(samples))[known] ** 2) + 1e-300
        fits.append((independent * np.log(residual) + pieces * np.log(independent + 2), pieces, spline))
    _, pieces, spline = min(fits, key=lambda fit: fit[0])
    return spline(wanted) @ [1, 1j], len(values) / pieces


def _burst_of(envelope: Envelope, length: int) -> Burst | None:
    """Return the burst with this envelope, on a timeline of `length` rows, unless it is too brief."""
    signal = envelope.signal
    course = envelope.course
    reach = round(_SWITCHING_CYCLES * signal.period)
    count = signal.samples.length
    core = slice(
        course.core.start + reach * course.starts_inside, course.core.stop - reach * course.ends_inside
    )
    if np.count_nonzero(envelope.values[core]) < 2 * signal.period:
        core = course.core
    if np.count_nonzero(envelope.values[core]) < 8:  # Twice what a cubic needs.
        return None

    def row_of(sample: int) -> int:
        row = round(signal.position(min(max(sample, 0), count)))
        return 0 if row < signal.step else row

    def mean_frequency(samples: slice) -> float:
        frequencies, weights = envelope.frequencies(samples)
        return float(np.average(frequencies, weights=weights)) / signal.step

    core_rows = slice(row_of(core.start), row_of(core.stop))
    samples = (
        np.arange(core_rows.start, core_rows.stop) - signal.offset - (signal.step - 1) / 2
    ) / signal.step
    logarithm, spacing = _smooth_logarithm(envelope.values[core], signal.period, samples - core.start)
    peak_reach = round(_PEAK_CYCLES * signal.period)
    peak = slice(max(course.peak - peak_reach, 0), course.peak + peak_reach)
    return Burst(
        first=row_of(course.active.start),
        stop=min(row_of(course.active.stop), length),
        frequency=mean_frequency(course.core),
        strongest=Sighting(row_of(peak.start), row_of(peak.stop), mean_frequency(peak)),
        core=core_rows,
        waveform=np.exp(logarithm + 1j * envelope.carrier * samples),
        knot_spacing=spacing * signal.step,
    )


def _tones_in(signal: ModeSignal, span_rows: int, length: int) -> list[Tone]:
    """Return the steady tones near the frequency of one signal, on a timeline of `length` rows."""
    windows = scan_windows(signal.samples.length, span_rows // signal.step, _WINDOW_SPANS, _WINDOW_OVERLAP)
    near = signal.exponent.imag * (1 - _MAX_WANDER), signal.exponent.imag * (1 + _MAX_WANDER)

    def row_of(sample: int | None) -> int | None:
        return None if sample is None else round(signal.position(sample))

    sightings = [
        Sighting(
            first=round(signal.position(each.first)),
            stop=round(signal.position(each.stop)),
            frequency=each.frequency / signal.step,
            score_per_row=each.score_per_row / signal.step,
            onset=row_of(each.onset),
            ending=row_of(each.ending),
        )
        for each in find_sightings(signal.samples, windows, _LAGS, near, _THRESHOLD)
    ]
    return join_sightings(sightings, span_rows, length)


def examine_run(timeline: Timeline, run: list[Pole], ranges: Int[np.ndarray, "spans 2"]) -> Sequence[Forcing]:
    """Return the forcings behind a run of sharp poles, of which there are none if it is a mode."""
    span_rows = int(ranges[0, 1] - ranges[0, 0])
    frequency = float(np.median([pole.frequency for pole in run]))
    shape = max(run, key=lambda pole: pole.strength).shape
    first = ranges[run[0].span, 0] - span_rows
    signal = _isolated(timeline, frequency, shape, first, ranges[run[-1].span, 1] + span_rows)
    if signal.samples.linked().sum() < 2 * _LAGS:
        return []
    envelope = envelope_of(signal).cleared()
    burst = _burst_of(envelope, timeline.length) if _is_forced(envelope) else None
    found: Sequence[Forcing] = [burst] if burst else _tones_in(signal, span_rows, timeline.length)
    if _is_still_growing(envelope):
        return [each for each in found if each.stop < signal.position(envelope.course.core.start)]
    return found


def examine_tone(timeline: Timeline, tone: Tone, span_rows: int) -> Forcing | None:
    """Return the tone, or the burst of which it is an average, or None if it is still growing."""
    signal = _isolated(
        timeline, tone.frequency, phasors(tone, timeline), tone.first - span_rows, tone.stop + span_rows
    )
    if signal.samples.linked().sum() < 2 * _LAGS:
        return tone
    envelope = envelope_of(signal, recentre=False).cleared()
    course = envelope.course
    amplitude = envelope.amplitude
    swells = amplitude[course.peak] > _SWELLING * np.median(amplitude[course.active])
    is_new = tone.first > timeline.length - 2 * span_rows and tone.stop > timeline.length - span_rows / 2
    if is_new and _is_still_growing(envelope):
        return None
    quiet = np.delete(amplitude, course.active)
    stands_alone = len(quiet) > 0 and amplitude[course.peak] > _CLEAR_CONTRAST * np.median(quiet)
    if swells and (envelope.is_forced_burst() or (stands_alone and not envelope.decays_visibly())):
        return _burst_of(envelope, timeline.length) or tone
    return tone


def explains_its_pole(
    forcing: Forcing, by_span: Sequence[Sequence[Pole] | None], ranges: Int[np.ndarray, "spans 2"]
) -> bool:
    """Return whether the spans that were fitted beside a forcing are rid of the sharp pole that led to it."""
    if isinstance(forcing, Burst):
        return True  # Its envelope has vouched for it.
    overlaps = np.minimum(ranges[:, 1], forcing.stop) - np.maximum(ranges[:, 0], forcing.first)
    stays = [
        any(
            pole.damping < _UNEXPLAINED_DAMPING
            and abs(pole.frequency / forcing.frequency - 1) < _MAX_WANDER / 2
            for pole in by_span[span] or ()
            if pole.strength > 1
        )
        for span in np.flatnonzero(overlaps >= overlaps.max() - abs(overlaps.max()) / 4).tolist()
    ]
    return bool(np.mean(stays) < 0.5)


def _shared_rows(one: Forcing, other: Forcing) -> int:
    """Return the number of rows in which both are present, or −1 if they lie apart in frequency."""
    if abs(one.frequency / other.frequency - 1) > _MAX_WANDER / 2:
        return -1
    return min(one.stop, other.stop) - max(one.first, other.first)


def distinct(forcings: Sequence[Forcing]) -> list[Forcing]:
    """Return the forcings less any that mostly repeats a longer one. A burst comes before a tone."""
    kept: list[Forcing] = []
    for forcing in sorted(forcings, key=lambda each: (isinstance(each, Tone), each.first - each.stop)):
        if all(
            _shared_rows(forcing, other) < _REPEATED_SHARE * (forcing.stop - forcing.first) for other in kept
        ):
            kept.append(forcing)
    return kept


def episodes(forcings: Sequence[Forcing]) -> list[Forcing]:
    """Return the forcings with those that overlap in time and in frequency made one, for reporting."""
    joined: list[Forcing] = []
    for forcing in sorted(forcings, key=lambda each: each.first):
        for k, other in enumerate(joined):
            if _shared_rows(forcing, other) >= 0:
                # A burst's envelope gives its peak, which a sinusoid averages away.
                leader = min(
                    other, forcing, key=lambda each: (isinstance(each, Tone), each.first - each.stop)
                )
                joined[k] = replace(leader, first=other.first, stop=max(other.stop, forcing.stop))
                break
        else:
            joined.append(forcing)
    return joined


def separate(
    timeline: Timeline, poles: Sequence[Pole], forcings: Sequence[Forcing], ranges: Int[np.ndarray, "spans 2"]
) -> tuple[list[Pole], set[Pole]]:
    """Return the poles that are not what is left of a forcing, and those of them that one may still bias."""
    spans = np.array([pole.span for pole in poles], int)
    leftovers = set()
    biased = set()
    for forcing in forcings:
        phasor = phasors(forcing, timeline)
        amplitude = np.linalg.norm(phasor)
        wander = _MAX_WANDER * forcing.frequency
        overlaps = (ranges[:, 0] < forcing.stop) & (ranges[:, 1] > forcing.first)
        for index in np.flatnonzero(overlaps[spans]).tolist():
            pole = poles[index]
            is_latest = ranges[pole.span, 1] > timeline.length - pole.rows / 2
            # What outgrows a steady tone as the record ends is an alarm of its own.
            outgrows = is_latest and isinstance(forcing, Tone) and pole.is_rising
            if outgrows or pole.amplitude > _LEFTOVER * amplitude:
                continue
            distance = abs(pole.frequency - forcing.frequency)
            is_alike = likeness(phasor / (amplitude + 1e-300), pole.shape) > _SAME_SHAPE
            is_on_line = distance < 2 * np.pi * _SAME_LINE_BINS / pole.rows
            if _is_sharp(pole) and (is_on_line or (is_alike and distance < wander)):
                leftovers.add(pole)
            elif isinstance(forcing, Burst) and forcing.takes_part_of(pole):
                biased.add(pole)
    return [pole for pole in poles if pole not in leftovers], biased - leftovers
