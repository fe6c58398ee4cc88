"""From a record to its stochastic model: cut out disturbances, subtract tones, and fit each band."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from scipy import signal

from ..._errors import check_whole
from ..._io.record import Record
from ..stretches import TooShortError
from .bands import Band, plan_bands
from .disturbances import cut_out, find_disturbed_rows
from .innovations import Predictor, solve_regularized
from .order_averaging import AveragedPoles
from .orders import fit_series
from .series import Series
from .subspace import Subspace, lagged_gram
from .timeline import Decimation, Timeline, decimate, lay_out, true_runs
from .tones import Tone, ToneRemoval, find_tones, remove_tones

MIN_ROWS = 40
"""The fewest rows, after decimation, to which the model is fitted."""

# Disturbances, tones and peaks are sought in this many principal components, called the survey. They are
# taken over differences at these lags, which span the usual ratios of a mode's period to the time step.
_SURVEY_COMPONENTS = 8
_SURVEY_LAGS = (1, 4, 16)
_LAGS_AFTER_DECIMATION = (1, 3)

# More components tell more modes apart by shape, but each adds two parameters to every state.
_MAX_COMPONENTS = 30
_ROWS_PER_COMPONENT = 10

# Each stretch has an initial state of its own, which a very short one cannot pay for. Those states are
# parameters too, so only the longest stretches are fitted.
_MIN_STRETCH_ROWS = 10
_MAX_STRETCHES = 60
_MIN_RELATIVE_MOTION = 1e-3  # A stretch that moves less, against the liveliest, is a simulation at rest.

_MAX_BRIDGED_CYCLES = 0.15  # A straight line is a fair stand-in for this much of the band's fastest cycle.

# Without some noise the likelihood has no maximum, and the fit would chase a simulation's last digits. So
# white noise of this size, relative to the leading component's differences, is added. It is far below the
# noise of any real sensor.
_DITHER = 3e-4

# A direction is kept if the rows before it predict more of its variance than they would of white noise, and
# in any case if they predict this share.
_PREDICTION_LAGS = 3
_ALWAYS_PREDICTABLE = 0.3

_MAX_PAST_COLUMNS = 400  # Bounds the Gram matrix when the user gives the delays.
_MAX_RANK = 200


def _too_short() -> TooShortError:
    return TooShortError(
        f"The stochastic model needs {MIN_ROWS} rows that move, in undisturbed stretches of at least "
        f"{_MIN_STRETCH_ROWS}. Widen the window, or choose the model 'ringdown'."
    )


@dataclass(frozen=True, eq=False)
class BandFit:
    """The fit of one band, at its own rate.

    Attributes:
        band: The frequencies that it answers for.
        decimation: How its rows come from the timeline's.
        channels: All the output channels, at the rows that were fitted.
        weights: What turns those channels into the outputs of its series.
        poles: Its poles, for one decimated row.
        subspace: The analysis that started the fit.
        disturbances: The positions on the timeline of the disturbances that showed only at this rate.
    """

    band: Band
    decimation: Decimation
    channels: Float[np.ndarray, "rows channels"]
    weights: Float[np.ndarray, "channels p"]
    poles: AveragedPoles
    subspace: Subspace
    disturbances: Int[np.ndarray, " disturbances"]

    @property
    def series(self) -> Series:
        return self.subspace.series

    @property
    def predictor(self) -> Predictor:
        return self.poles.chosen.predictor

    @property
    def order(self) -> int:
        return self.predictor.order


@dataclass(frozen=True, eq=False)
class StochasticModel:
    """All that was fitted to a record.

    Attributes:
        timeline: The record's output channels, without the disturbed rows.
        row_positions: Where each of the record's rows lies on the timeline.
        survey_weights: The weights of the timeline's leading principal components.
        disturbances: The positions of the disturbances that showed at the record's own rate.
        spike_count: The number of lone outliers, which were treated as dropouts.
        tones: The steady forced oscillations.
        tone_removal: Their phasors, and the timeline without them.
        band_fits: The fit of each band, the one with the strongest peak first.
    """

    timeline: Timeline
    row_positions: Int[np.ndarray, " rows"]
    survey_weights: Float[np.ndarray, "channels k"]
    disturbances: Int[np.ndarray, " disturbances"]
    spike_count: int
    tones: list[Tone]
    tone_removal: ToneRemoval
    band_fits: list[BandFit]

    @cached_property
    def channel_scale(self) -> Float[np.ndarray, " channels"]:
        """Each channel's standard deviation about the trend of each stretch, or 1 where it is constant."""
        detrended = np.vstack(
            [signal.detrend(self.timeline.values[span], axis=0) for span in self.timeline.spans]
        )
        scale = np.sqrt(np.mean(detrended**2, axis=0))
        return np.where(scale > 0, scale, 1.0)

    def rows_at(self, positions: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """Return the first row of the record at or after each position on the timeline."""
        return np.searchsorted(self.row_positions, positions).clip(max=len(self.row_positions) - 1)

    @property
    def disturbance_rows(self) -> Int[np.ndarray, " disturbances"]:
        """The record's rows at which disturbances start, at any rate, in order. One may be listed twice."""
        positions = np.concatenate([self.disturbances, *(fit.disturbances for fit in self.band_fits)])
        return self.rows_at(np.sort(positions))


def _with_inputs(timeline: Timeline, inputs: Float[np.ndarray, "time q"]) -> Timeline:
    return Timeline(np.hstack([timeline.values, inputs]), timeline.labels)


def _check_moves(timeline: Timeline, min_steps: int = MIN_ROWS) -> None:
    """Refuse a timeline that has too few rows, or in which nothing moves but along straight lines."""
    if timeline.linked().sum() < min_steps or not timeline.motion().any():
        raise _too_short()


def _predictable_directions(series: Series) -> Float[np.ndarray, "p kept"]:
    """Return orthonormal directions of the outputs, less those that hold white noise alone.

    Such directions would cost parameters and tell nothing.
    """
    output_count = series.output_count
    past_size = _PREDICTION_LAGS * series.signal_count
    gram, degrees_of_freedom = lagged_gram(series, _PREDICTION_LAGS + 1)
    past = slice(past_size)
    present = slice(past_size, past_size + output_count)
    root = np.linalg.cholesky(gram[present, present] + 1e-12 * np.trace(gram) * np.eye(output_count))
    cross = np.linalg.solve(root, gram[present, past])
    predicted_shares, vectors = np.linalg.eigh(cross @ solve_regularized(gram[past, past], cross.T))
    # The largest singular value of an m × n matrix of noise seldom exceeds √m + √n + 1.
    noise_edge = (np.sqrt(past_size) + np.sqrt(output_count) + 1) ** 2 / degrees_of_freedom
    kept = predicted_shares > min(noise_edge, _ALWAYS_PREDICTABLE)
    kept[-1] = True
    if kept.all():
        return np.eye(output_count)
    return np.linalg.qr(np.linalg.solve(root.T, vectors[:, kept]))[0]


def _spans_worth_fitting(timeline: Timeline) -> list[slice]:
    """Return the longest stretches that move at all, in order of time."""
    spans = [span for span in timeline.spans if span.stop - span.start >= _MIN_STRETCH_ROWS]
    motions = [np.diff(timeline.values[span], 2, axis=0).std() for span in spans]
    min_motion = _MIN_RELATIVE_MOTION * max(motions, default=0)
    moving = [span for span, motion in zip(spans, motions, strict=True) if motion > min_motion]
    longest = sorted(moving, key=lambda span: span.start - span.stop)[:_MAX_STRETCHES]
    if sum(span.stop - span.start for span in longest) < MIN_ROWS:
        raise _too_short()
    return sorted(longest, key=lambda span: span.start)


def fit_band(
    timeline: Timeline,
    inputs: Float[np.ndarray, "time q"],
    band: Band,
    delays: int | None = None,
    rank: int | None = None,
) -> BandFit:
    """Decimate a timeline for one band, reduce it to a few components, and fit them."""
    width = timeline.values.shape[1]
    longest_gap = max(int(_MAX_BRIDGED_CYCLES / band.high), band.step // 2, 1)
    bridged = _with_inputs(timeline, inputs).bridged(longest_gap)
    outputs = Timeline(bridged.values[:, :width], bridged.labels)
    decimation, decimated = decimate(outputs, band.step, 1 if inputs.size else band.blocks)
    if decimated.length < MIN_ROWS:
        raise _too_short()
    # Each row of a block is an input of its own, which keeps the model exact.
    block_rows = decimation.first_rows[:, None] + np.arange(band.step)
    block_inputs = bridged.values[:, width:][block_rows].reshape(decimated.length, -1)

    # A slow disturbance may show only at this rate.
    max_components = int(np.clip(decimated.length // _ROWS_PER_COMPONENT, 2, _MAX_COMPONENTS))
    survey = decimated.principal_weights(min(max_components, _SURVEY_COMPONENTS), _LAGS_AFTER_DECIMATION)
    disturbed = find_disturbed_rows(
        _with_inputs(decimated.combined(survey), block_inputs), block_inputs.shape[1]
    )
    decimated, disturbances = cut_out(decimated, disturbed)

    spans = _spans_worth_fitting(decimated.combined(survey))
    rows = np.concatenate([np.arange(span.start, span.stop) for span in spans])
    starts = np.cumsum([0] + [span.stop - span.start for span in spans[:-1]])
    fitted = Timeline(decimated.values[rows], np.searchsorted(starts, np.arange(len(rows)), side="right"))

    _check_moves(fitted, min_steps=1)
    weights = fitted.principal_weights(max_components, _LAGS_AFTER_DECIMATION)
    components = (fitted.values @ weights).T
    dither = _DITHER * fitted.combined(weights[:, :1]).differences().std()
    components = components + dither * np.random.default_rng(0).standard_normal(components.shape)
    directions = _predictable_directions(Series(components, block_inputs[rows].T, starts))
    series = Series(directions.T @ components, block_inputs[rows].T, starts)

    horizon = None
    if delays is not None:
        max_horizon = min(series.longest_span // 4, _MAX_PAST_COLUMNS // series.output_count)
        horizon = int(np.clip(math.ceil(delays / band.step), 2, max_horizon))
    poles, subspace = fit_series(series, horizon, rank)
    return BandFit(
        band=band,
        decimation=Decimation(band.step, decimation.taps, decimation.first_rows[rows]),
        channels=fitted.values,
        weights=weights @ directions,
        poles=poles,
        subspace=subspace,
        disturbances=decimation.first_rows[disturbances],
    )


def identify(
    record: Record,
    band: tuple[float, float],
    *,
    inputs: int = 0,
    delays: int | None = None,
    rank: int | None = None,
) -> StochasticModel:
    """Fit the stochastic model to a record.

    Args:
        record: The record, on even time steps.
        band: The lowest and highest frequency to search, in cycles a row.
        inputs: The number of channels, at the end, that drive the others.
        delays: The rows of past in the subspace start. By default they are chosen.
        rank: The number of states in each band. By default it is chosen.

    Raises:
        TooShortError: If too few rows move to fit the model.
    """
    if delays is not None:
        delays = check_whole("delays", delays, 1, len(record.values) - 6)
    if rank is not None:
        rank = check_whole("rank", rank, 1, _MAX_RANK)
    whole, row_positions = lay_out(record)
    width = whole.values.shape[1] - inputs
    timeline = Timeline(whole.values[:, :width], whole.labels)
    _check_moves(timeline)
    input_values = whole.values[:, width:]
    input_values = input_values / np.maximum(input_values.std(axis=0), 1e-300)

    survey = timeline.combined(timeline.principal_weights(_SURVEY_COMPONENTS, _SURVEY_LAGS))
    disturbed = find_disturbed_rows(_with_inputs(survey, input_values), inputs)
    survey, disturbances = cut_out(survey, disturbed, forgive_spikes=True)
    timeline = Timeline(timeline.values, survey.labels)
    _check_moves(timeline)

    # The components are found again, because the disturbances may have dominated the first ones.
    survey_weights = timeline.principal_weights(_SURVEY_COMPONENTS, _SURVEY_LAGS)
    # What a periodic input drives is no tone. Removing it would take the input's effect out with it.
    tones = [] if inputs else find_tones(timeline.combined(survey_weights))
    tone_removal = remove_tones(timeline, tones)
    remainder = tone_removal.remainder

    # Many modes of many shapes need many rows, and so a higher rate where the record is short.
    rows_wanted = _ROWS_PER_COMPONENT * remainder.count_smooth_components(_MAX_COMPONENTS)
    bands = plan_bands(remainder.combined(survey_weights).bridged(2), *band, rows_wanted)
    return StochasticModel(
        timeline=timeline,
        row_positions=row_positions,
        survey_weights=survey_weights,
        disturbances=disturbances,
        spike_count=len(true_runs(disturbed)) - len(disturbances),
        tones=tones,
        tone_removal=tone_removal,
        band_fits=[fit_band(remainder, input_values, each, delays, rank) for each in bands],
    )
