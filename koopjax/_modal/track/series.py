"""From a record to what the spans are cut from: a few components at a modest rate, on an even clock.

The components are the same throughout the record, which is what lets overlapping spans share their sums.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from ..._errors import InputError
from ..._io.record import Record
from ..stochastic.bands import Band, find_peaks
from ..stochastic.disturbances import cut_out, find_disturbed_rows
from ..stochastic.innovations import solve_regularized
from ..stochastic.series import Series
from ..stochastic.subspace import lagged_gram
from ..stochastic.timeline import MISSING, Decimation, Timeline, decimate, true_runs

MIN_SPAN_ROWS = 100
"""The fewest rows in a span: enough for two modes in one channel, at about eight rows for each unknown."""

MIN_CYCLES = 5
"""The fewest cycles in a span at which an oscillation can be told from drift."""

# Electromechanical modes lie below this frequency, in Hz. It is always searched, whatever the spectrum of the
# whole record shows, because a mode may rise out of the noise for only a few seconds.
_ELECTROMECHANICAL_TOP = 2.5

_MAX_CYCLES_PER_SAMPLE = 0.42  # Nearer to the Nyquist frequency, a pole may be an alias.
_HIGHEST_UNASKED = 0.47  # Without decimation the search goes this far, unless the user asks for more.
_SAMPLES_PER_CYCLE = 5  # What the fastest peak of any other band gets.
_MAX_BAND_RATIO = 12  # A band's top over its lowest peak. The past that is fitted must span part of a cycle.
_CLEAR_PEAK = 6.0  # In standard errors. A peak this clear earns a band, or a filter against its alias.
_LOW_PASS_BLOCKS = 6  # The length of that filter, in decimated rows.
_WANTED_SPAN_ROWS = 240  # Decimation leaves a span this many rows, if it has them.
_SURVEY_COMPONENTS = 6  # Peaks and disturbances are sought in this many components.

# More components tell more modes apart by shape, but each makes the chance correlations larger.
_MAX_COMPONENTS = 20
_ROWS_PER_COMPONENT = 45

# A direction is kept if this many rows predict more of it than this share of what they would predict of
# white noise within one span.
_PREDICTION_LAGS = 3
_MIN_SHARE_OF_NOISE_EDGE = 0.5

# White noise of this size, against the leading component's changes, is added. It is far below that of any
# sensor, and keeps the fit of a noise-free simulation from chasing its last digits.
_DITHER = 3e-4
_ROUNDING = 1e-12  # Of a channel's range. A channel that bends by less is a straight line.

# A recorder that loses its feed may repeat the last row. Coarse rounding repeats a few rows too, but not so
# many.
_FROZEN_ROWS = 60

# Gaps are held as empty rows. These limits refuse a record that would be nearly all gap, and fill the memory.
_MAX_CLOCK_OVER_ROWS = 4
_MAX_CELLS = 5e7


@dataclass(frozen=True, eq=False)
class BandSeries:
    """The record as one band is fitted to it.

    Attributes:
        band: The frequencies that it answers for, in cycles for each of the record's rows.
        decimation: The filter that gives its rows.
        channels: The decimated channels, divided by `channel_scales`.
        components: Their leading combinations, without the rows at which something struck the system.
    """

    band: Band
    decimation: Decimation
    channels: Timeline
    components: Timeline

    @property
    def angular_range(self) -> tuple[float, float]:
        """The band in radians for each decimated row."""
        return 2 * np.pi * self.band.low * self.band.step, 2 * np.pi * self.band.high * self.band.step

    def position(self, row: float) -> float:
        """Return the position on the record's clock, in its rows, of the centre of a decimated row."""
        return row * self.band.step + self.decimation.delay

    def gain(self, frequency: float) -> float:
        """Return the share of an amplitude that decimation leaves, at a frequency in radians a new row."""
        return float(abs(self.decimation.gain(np.array(1j * frequency / self.band.step))))

    def rows_within(self, stops: Int[np.ndarray, " spans"], length: int) -> Int[np.ndarray, "spans 2"]:
        """Return the first and stop of the decimated rows that rest on the `length` rows before each stop."""
        step = self.band.step
        return np.column_stack([-((length - stops) // step), stops // step - self.band.blocks + 1])


def channel_scales(record: Record) -> Float[np.ndarray, " channels"]:
    """Return what each output is divided by, so that its squares neither overflow nor vanish."""
    ranges = np.ptp(record.values[:, : len(record.channels) - record.inputs], axis=0)
    return np.where(ranges > 0, ranges, 1.0)


def on_clock(record: Record) -> Timeline:
    """Return the record's centred and scaled outputs with one row for each tick of its clock.

    Gaps are missing rows, and so are the rows in which every channel has frozen.
    """
    width = len(record.channels) - record.inputs
    ticks = np.round(np.diff(record.time, prepend=record.time[0]) / record.dt).clip(min=1)
    length = ticks.sum()
    if length > _MAX_CLOCK_OVER_ROWS * len(ticks) and length * width > _MAX_CELLS:
        raise InputError(
            f"Gaps take up {1 - len(ticks) / length:.1%} of this record's {np.ptp(record.time):,.0f} s. "
            "Track each part by itself, with a window."
        )
    positions = np.cumsum(ticks.astype(int)) - 1
    values = np.zeros((positions[-1] + 1, width))
    values[positions] = record.values[:, :width]
    values -= record.values[:, :width].mean(axis=0)
    values /= channel_scales(record)
    # A dropout lies within one trajectory, and may be bridged. A break with no time lost starts another.
    starts = np.array(record.starts)
    restarts = starts if record.has_runs else starts[ticks[starts] == 1]
    labels = np.full(len(values), MISSING)
    labels[positions] = np.searchsorted(restarts, np.arange(len(positions)), side="right")
    repeats = true_runs((values[1:] == values[:-1]).all(axis=1))
    for first, stop in repeats[repeats[:, 1] - repeats[:, 0] >= _FROZEN_ROWS].tolist():
        labels[first + 1 : stop + 1] = MISSING
    return Timeline(values, labels)


def _levelled(timeline: Timeline, span_rows: int) -> Timeline:
    """Return the timeline in pieces of a span, with any that is louder than most scaled down to their level.

    Otherwise one large event would decide the components for the whole record.
    """
    firsts = np.arange(0, timeline.length - 1, span_rows)
    counts = np.add.reduceat(timeline.linked().astype(int), firsts)
    powers = np.add.reduceat(timeline.differences() ** 2, firsts) / np.maximum(counts, 1)[:, None]
    usual = np.median(powers[counts > 0], axis=0)
    loudness = np.sqrt(np.mean(powers / np.where(usual > 0, usual, np.inf), axis=1)).clip(min=1)
    piece = np.minimum(np.arange(timeline.length) // span_rows, len(firsts) - 1)
    labels = np.where(timeline.present, timeline.labels + piece, MISSING)
    return Timeline(timeline.values / loudness[piece, None], labels)


def _moving_weights(timeline: Timeline, count: int, lags: tuple[int, ...]) -> Float[np.ndarray, "channels k"]:
    """Return the weights of the principal components. A channel that is a straight line gets none."""
    moves = timeline.differences().std(axis=0) > _ROUNDING * np.abs(timeline.values).max(axis=0)
    if moves.all():
        return timeline.principal_weights(count, lags)
    return Timeline(timeline.values * moves, timeline.labels).principal_weights(count, lags)


def plan_bands(timeline: Timeline, dt: float, span_rows: int, low: float, high: float) -> list[Band]:
    """Return bands that share out the range from `low` to `high`, in cycles a row, the slowest first.

    One band reaches the top of the electromechanical range. Faster ones are added for any clear peaks above.
    """
    peaks = find_peaks(timeline.combined(_moving_weights(timeline, _SURVEY_COMPONENTS, (1, 4, 16))))
    clear = np.sort(peaks.frequency[peaks.significance > _CLEAR_PEAK])
    low = max(low, MIN_CYCLES / span_rows)
    max_step = max(span_rows // _WANTED_SPAN_ROWS, 1)

    steps = []
    if low < _ELECTROMECHANICAL_TOP * dt:
        usual_step = _MAX_CYCLES_PER_SAMPLE / (_ELECTROMECHANICAL_TOP * dt)
        steps.append(int(np.clip(max(usual_step, 1 / (_SAMPLES_PER_CYCLE * high)), 1, max_step)))
    is_open = high >= 0.5 and low < _MAX_CYCLES_PER_SAMPLE
    if is_open:
        high = _HIGHEST_UNASKED
    wanted = clear[(clear > low) & (clear < high)]
    if not is_open or not (steps or len(wanted)):
        # An upper end that the user gave is searched in any case, and so is something.
        wanted = np.append(wanted, high)
    while len(beyond := wanted[wanted > (_top(steps[-1]) if steps else 0)]):
        fastest = beyond[beyond <= _MAX_BAND_RATIO * beyond[0]][-1]
        steps.append(int(np.clip(1 / (_SAMPLES_PER_CYCLE * fastest), 1, max_step)))

    bands = []
    for step in steps:
        top = min(_top(step), high)
        would_alias = step > 1 and (clear > 0.5 / step).any()
        bands.append(Band(low, top, step, _LOW_PASS_BLOCKS if would_alias else 1))
        low = top
    return bands


def _top(step: int) -> float:
    """Return the highest frequency, in cycles a row, that can be trusted after decimation by `step`."""
    return _MAX_CYCLES_PER_SAMPLE / step if step > 1 else 0.5


def _decimated(timeline: Timeline, band: Band) -> tuple[Decimation, Timeline]:
    """Return the timeline at the band's rate. Row k starts at row k·step, so gaps keep their length."""
    # A straight line across a dropout of up to one new row is a small error, and saves the rows around it.
    bridged = timeline if timeline.present.all() else timeline.bridged(band.step)
    labels = bridged.labels.copy()
    for stretch in bridged.spans:
        labels[stretch.start : min(stretch.start + -stretch.start % band.step, stretch.stop)] = MISSING
    decimation, packed = decimate(Timeline(bridged.values, labels), band.step, band.blocks)
    rows = decimation.first_rows // band.step
    values = np.zeros((timeline.length // band.step, timeline.values.shape[1]))
    values[rows] = packed.values
    new_labels = np.full(len(values), MISSING)
    new_labels[rows] = packed.labels
    return decimation, Timeline(values, new_labels)


def _predictable_directions(timeline: Timeline, span_rows: int) -> Float[np.ndarray, "k kept"]:
    """Return orthonormal directions of the components, less those that a span cannot tell from noise."""
    width = timeline.values.shape[1]
    stretches = timeline.spans
    # An offset that is left to the Gram matrix would cost it twice as many digits.
    centred = [timeline.values[stretch] - timeline.values[stretch].mean(axis=0) for stretch in stretches]
    lengths = np.array([len(values) for values in centred])
    series = Series(np.vstack(centred).T, np.zeros((0, lengths.sum())), np.cumsum(lengths) - lengths)
    gram = lagged_gram(series, _PREDICTION_LAGS + 1)[0]
    past = slice(_PREDICTION_LAGS * width)
    present = slice(past.stop, None)
    ridge = 1e-12 * np.sum(series.outputs**2) + 1e-300  # Covers the rounding in taking the ramps out.
    root = np.linalg.cholesky(gram[present, present] + ridge * np.eye(width))
    cross = np.linalg.solve(root, gram[present, past])
    shares, vectors = np.linalg.eigh(cross @ solve_regularized(gram[past, past], cross.T))
    # The largest singular value of an m × n matrix of noise seldom exceeds √m + √n + 1.
    noise_edge = (np.sqrt(past.stop) + np.sqrt(width) + 1) ** 2
    kept = shares > noise_edge * max(_MIN_SHARE_OF_NOISE_EDGE / span_rows, 1 / series.length)
    kept[-2:] = True  # One mode fills two directions, and it may show for too short a time to count above.
    if kept.all():
        return np.eye(width)
    return np.linalg.qr(np.linalg.solve(root.T, vectors[:, kept]))[0]


def band_series(timeline: Timeline, band: Band, span_rows: int) -> BandSeries | None:
    """Return the timeline as `band` is fitted to it, or None if too little of it is unbroken and moves."""
    decimation, channels = _decimated(timeline, band)
    span_rows //= band.step
    if channels.linked().sum() < MIN_SPAN_ROWS / 2:
        return None
    count = int(np.clip(span_rows // _ROWS_PER_COMPONENT, 2, _MAX_COMPONENTS))
    survey = channels.combined(_moving_weights(channels, min(count, _SURVEY_COMPONENTS), (1, 3)))
    calm = replace(channels, labels=cut_out(survey, find_disturbed_rows(survey))[0].labels)
    if calm.linked().sum() < MIN_SPAN_ROWS / 2:
        return None

    levelled = _levelled(calm, span_rows)
    weights = _moving_weights(levelled, count, (1, 3))
    if not weights.any():
        return None
    levelled = levelled.combined(weights)
    dither = _DITHER * levelled.differences()[:, 0].std()
    noise = dither * np.random.default_rng(0).standard_normal(levelled.values.shape)
    directions = _predictable_directions(Timeline(levelled.values + noise, levelled.labels), span_rows)
    components = Timeline((calm.values @ weights + noise) @ directions, calm.labels)
    return BandSeries(band, decimation, channels, components)
