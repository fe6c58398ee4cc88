"""Forecasts from earlier rows of the record, and the correction of the band by their errors.

The band's variance has two parts: that which the model leaves even if its operator is right, and the
operator's error. For each channel and each octave of the horizon, the errors on the record set two factors:

1. The operator's part is scaled to what the errors leave room for. The realizations of a weakly determined
   fit can be far wilder than its forecasts turn out to be.
2. The band is then widened until it holds the stated share of the errors, or narrowed if it is far too wide.

Where a `Fallback` is in use, the same errors first set the operator's weight in the blend, for each octave.

The model was fitted to the same record, so these errors are a little smaller than those to come. That is why
the operator's part is never scaled to nothing, and why the band is narrowed only with a wide margin.
"""

from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._results.fit import Fit
from ..._results.forecast import Backtest
from .fallback import Fallback
from .kalman import Filtered
from .predictor import NoiseVariance, Predictor
from .realizations import Realizations, path_from
from .system import Series, groups_of

# These bound the work and the memory. Forecasts from nearby rows have nearly the same errors, and so have
# nearby steps, so more of either would add little.
_MOST_ORIGINS = 400
_STEPS_IN_AN_OCTAVE = 8
_MOST_CHANNELS = 100
_LONGEST_HORIZON = 4096
# The operator's error is worked out at this many of the origins, and stands for their neighbours too.
_OPERATOR_ORIGINS = 6
# A horizon is checked only if the record holds this many forecasts of that length that do not overlap, and
# at least the second number of forecasts in all.
_LEAST_SEPARATE_FORECASTS = 3
_LEAST_ORIGINS = 20
# The operator's part may always be this share of the squared errors, for what a record cannot show of the
# model's overfitting. Without random forces it may also rise to the second multiple of the realizations'
# mean square, which the one true error exceeds about once in a hundred fits.
_LEAST_OPERATOR_SHARE = 0.25
_MOST_OPERATOR_FACTOR = 6.6
# A band is narrowed only so far that it stays this many times as wide as the record needed.
_NARROWING_MARGIN = 1.5
# A forecast beats a simple rule if its mean square error is below this share of the rule's.
_BEATS = 0.98
# The share of the origins, counted from the last, on which a band set by the earlier ones is tried.
_LATE_SHARE = 1 / 3
# Errors below this share of a channel's values are rounding, which every band holds.
ROUNDING = 1e-12
# This keeps the variance of a channel that is all zeros from being a divisor of zero.
_TINY_VARIANCE = 1e-280
# The operator's error counts with at most this many times the size of the record and of the forecast. A band
# that wide says nothing, and unstable realizations would make it astronomical.
_LARGEST_OPERATOR_ERROR = 10.0


class Forecaster(NamedTuple):
    """All that forecasts of one length need.

    Attributes:
        fit: The fit.
        predictor: Its model.
        realizations: Its realizations.
        series: Its record, in the model's terms.
        filtered: What the filter made of that.
        variance: The model's variances, for each step.
        fallback: The forecast to blend with the operator's, or None.
        fallback_variance: Its variance, as steps × channels. It is zero if there is none.
    """

    fit: Fit
    predictor: Predictor
    realizations: Realizations
    series: Series
    filtered: Filtered
    variance: NoiseVariance
    fallback: Fallback | None
    fallback_variance: np.ndarray


class ByOctave(NamedTuple):
    """Values for each octave of the horizon.

    Attributes:
        steps: The middle of each octave.
        values: Octaves × channels, or one column for all channels.
    """

    steps: np.ndarray
    values: np.ndarray

    def at(self, steps: np.ndarray) -> np.ndarray:
        """Return the values on these steps, by interpolation. Past the last octave, its values hold."""
        places = np.interp(np.log(steps), np.log(self.steps), np.arange(len(self.steps)))
        lower = places.astype(int)
        upper = np.minimum(lower + 1, len(self.steps) - 1)
        share = (places - lower)[:, None]
        return (1 - share) * self.values[lower] + share * self.values[upper]


_ONES = ByOctave(np.ones(1), np.ones((1, 1)))


class Correction(NamedTuple):
    """What the record's errors ask for.

    Attributes:
        operator: The factor on the variance of the operator's error.
        width: The factor on the band's width.
        weight: The operator's weight in the blend with the fallback.
    """

    operator: ByOctave = _ONES
    width: ByOctave = _ONES
    weight: ByOctave = _ONES


class _Errors(NamedTuple):
    """Forecasts on the record. The arrays are origins × steps × channels, but for the first two.

    Attributes:
        steps: The steps ahead that were checked.
        inside: Origins × steps: whether that row is in the origin's segment.
        errors: The readings less the forecasts.
        noise: The variance if the operator is right.
        operator: The variance of the operator's error.
    """

    steps: np.ndarray
    inside: np.ndarray
    errors: np.ndarray
    noise: np.ndarray
    operator: np.ndarray

    def of_origins(self, chosen: slice) -> "_Errors":
        return _Errors(self.steps, *(part[chosen] for part in self[1:]))

    def octaves(self) -> Iterator[tuple[float, np.ndarray]]:
        """Yield the middle step of each octave, and which origins and steps belong to it."""
        octaves = np.ceil(np.log2(self.steps))
        for octave in np.unique(octaves[self.inside.any(axis=0)]):
            yield np.exp(np.log(self.steps[octaves == octave]).mean()), self.inside & (octaves == octave)

    def held(self, correction: Correction, critical: float) -> np.ndarray:
        """Return for each step how many of the origins' bands held, on average over the channels."""
        operator = correction.operator.at(self.steps)
        width = correction.width.at(self.steps)
        holds = self.errors**2 <= (critical * width) ** 2 * (self.noise + operator * self.operator)
        return np.sum(holds.mean(axis=2) * self.inside, axis=0)


def capped(operator: np.ndarray, forecast: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the variance of the operator's error within its limit. `forecast` is less its trend."""
    reach = np.maximum(np.maximum.accumulate(np.abs(forecast), axis=0), sizes)
    return np.minimum(operator, (_LARGEST_OPERATOR_ERROR * reach) ** 2)


def _horizon(room: np.ndarray, wanted: int) -> int:
    """Return the longest horizon that can be checked, given the rows that follow each possible origin."""
    if len(room) < _LEAST_ORIGINS:
        return 0
    steps = np.arange(1, min(wanted, _LONGEST_HORIZON) + 1)
    origins = len(room) - np.searchsorted(np.sort(room), steps)
    return int(np.sum(origins >= np.maximum((_LEAST_SEPARATE_FORECASTS - 1) * steps, _LEAST_ORIGINS)))


def _evenly(count: int, most: int) -> np.ndarray:
    """Return up to `most` indices below `count`, evenly spaced."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _scattered(count: int, most: int) -> np.ndarray:
    """Return up to `most` indices below `count`, one from each equal part, so as to match no period."""
    if count <= most:
        return np.arange(count)
    parts = np.arange(most)
    offsets = np.random.default_rng(0).random(most)
    return np.unique(((parts + offsets) * count / most).astype(int))


def _checked_steps(horizon: int) -> np.ndarray:
    """Return every one of the first steps, then ever fewer, and the last."""
    count = int(_STEPS_IN_AN_OCTAVE * np.log2(horizon)) + 2
    return np.unique(np.geomspace(1, horizon, count).round().astype(int))


def _correction(found: _Errors, level: float, is_forced: bool, pooled: bool) -> Correction:
    """Return the factors that these errors ask for. With `pooled`, all channels get the same."""
    critical = NormalDist().inv_cdf((1 + level) / 2)
    middles = []
    factors = []
    widths = []
    for middle, chosen in found.octaves():
        squares = found.errors[chosen] ** 2
        noise = found.noise[chosen]
        operator = found.operator[chosen]
        if pooled:
            scale = noise.mean(axis=0)
            squares, noise, operator = ((part / scale).reshape(-1, 1) for part in (squares, noise, operator))
        seen = squares.mean(axis=0)
        room = np.maximum(seen - noise.mean(axis=0), _LEAST_OPERATOR_SHARE * seen)
        claimed = operator.mean(axis=0)
        factor = np.divide(room, claimed, out=np.ones_like(room), where=claimed > 0)
        # Only errors that the noise cannot explain are a reason to scale the operator's part up.
        excess = np.divide(seen - noise.mean(axis=0), claimed, out=np.ones_like(room), where=claimed > 0)
        factor = np.minimum(factor, 1 if is_forced else np.clip(excess, 1, _MOST_OPERATOR_FACTOR))
        needed = np.sqrt(np.quantile(squares / (noise + factor * operator), level, axis=0)) / critical
        width = np.maximum(needed, np.minimum(_NARROWING_MARGIN * needed, 1))
        middles.append(middle)
        factors.append(factor)
        widths.append(np.where(needed > 0, width, 1))
    if not middles:
        return Correction()
    return Correction(*(ByOctave(np.array(middles), np.array(part)) for part in (factors, widths)))


def _detrended(forecaster: Forecaster, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """Return these rows and channels of the record, less their trend."""
    fit = forecaster.fit
    trend = forecaster.predictor.system.trend.at(rows, groups_of(fit, rows), channels)
    return fit.record.values[:, channels][rows] - trend


def _operator_errors(
    forecaster: Forecaster, origins: np.ndarray, room: np.ndarray, steps: np.ndarray, channels: np.ndarray
) -> _Errors:
    """Forecast from these rows, each of which has `room` rows after it in its segment."""
    fit, predictor, realizations, series, filtered, variance, *_ = forecaster
    system = predictor.system
    horizon = int(steps[-1])
    to_channels = system.to_channels[:, channels]
    examples = _evenly(len(origins), _OPERATOR_ORIGINS)
    forecasts = np.empty((len(origins), len(steps), len(channels)))
    example_states = np.empty((len(examples), horizon, system.states))
    places = {int(step): place for place, step in enumerate(steps)}
    for index, (states, observed) in enumerate(predictor.roll(series, filtered, origins, horizon)):
        example_states[:, index] = states[examples]
        if index + 1 in places:
            forecasts[:, places[index + 1]] = observed @ to_channels

    sizes = np.linalg.norm(to_channels, axis=0)
    operator = []
    start = []
    by_readings: dict[int, np.ndarray] = {}
    for batch, example in enumerate(examples):
        path = path_from(predictor, series, filtered, origins[example], example_states[batch])
        operator.append(
            capped(realizations.variance(path, channels, batch)[steps - 1], forecasts[example], sizes)
        )
        readings = min(series.ages[origins[example]] + 1, len(predictor.kalman.gains))
        if readings not in by_readings:
            by_readings[readings] = predictor.start_variance(readings, horizon, channels)[steps - 1]
        start.append(by_readings[readings])
    nearest = np.abs(np.arange(len(origins))[:, None] - examples).argmin(axis=1)

    errors = _detrended(forecaster, origins[:, None] + np.minimum(steps, room[:, None]), channels) - forecasts
    values = fit.record.values[:, channels]
    rounding = (ROUNDING * np.abs(values).max(axis=0)) ** 2 + _TINY_VARIANCE
    noise = variance.noise[steps - 1][:, channels] + np.array(start)[nearest] + rounding
    return _Errors(steps, steps <= room[:, None], errors, noise, np.array(operator)[nearest])


def _blended(
    forecaster: Forecaster, alone: _Errors, origins: np.ndarray, room: np.ndarray, channels: np.ndarray
) -> tuple[_Errors, ByOctave]:
    """Return the errors of the blend with the fallback, and the operator's weight, by least squares."""
    fallback = forecaster.fallback
    if fallback is None:
        return alone, _ONES
    steps = alone.steps
    to_channels = fallback.to_channels[:, channels]
    rolled = zip(range(1, steps[-1] + 1), fallback.roll(forecaster.series, origins), strict=False)
    forecasts = np.stack([observed @ to_channels for step, observed in rolled if step in steps], axis=1)
    errors = _detrended(forecaster, origins[:, None] + np.minimum(steps, room[:, None]), channels) - forecasts

    middles = []
    weights = []
    for middle, chosen in alone.octaves():
        # Each channel counts in units of the smaller of its two errors.
        scale = np.minimum(*(np.mean(part[chosen] ** 2, axis=0) for part in (errors, alone.errors)))
        scale += alone.noise.min(axis=(0, 1)) * np.finfo(float).eps
        apart = errors[chosen] - alone.errors[chosen]
        distance = np.sum(apart**2 / scale)
        middles.append(middle)
        weights.append(np.clip(np.sum(errors[chosen] * apart / scale) / distance, 0, 1) if distance else 1)
    by_octave = ByOctave(np.array(middles), np.array(weights, float)[:, None])
    weight = by_octave.at(steps)
    blend = alone._replace(
        errors=weight * alone.errors + (1 - weight) * errors,
        noise=blended_variance(weight, alone.noise, forecaster.fallback_variance[steps - 1][:, channels]),
        operator=weight**2 * alone.operator,
    )
    return blend, by_octave


def blended_variance(weight: np.ndarray, of_operator: np.ndarray, of_fallback: np.ndarray) -> np.ndarray:
    """Return the variance of a blend whose two errors are in step, which is the most that it can be."""
    return (weight * np.sqrt(of_operator) + (1 - weight) * np.sqrt(of_fallback)) ** 2 + _TINY_VARIANCE


def _simple_errors(
    forecaster: Forecaster, origins: np.ndarray, steps: np.ndarray, channels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the errors of forecasting the record's mean, and of forecasting its last value."""
    values = forecaster.fit.record.values[:, channels]
    later = values[np.minimum(origins[:, None] + steps, len(values) - 1)]
    # Where each segment had a mean of its own removed, that is the fair rival.
    trend = forecaster.predictor.system.trend
    means = values.mean(axis=0)
    if trend.terms:
        means = trend.levels[:, channels][groups_of(forecaster.fit, origins), None]
    return later - means, later - values[origins, None]


def backtest(forecaster: Forecaster) -> tuple[Backtest | None, Correction]:
    """Check forecasts of the forecaster's length on the record. One that is too short gives no check."""
    fit, predictor, _, series, _, variance, *_ = forecaster
    ages = series.ages
    room = np.repeat(series.lengths, series.lengths) - ages - 1
    candidates = np.flatnonzero((ages + 1 >= predictor.settled) & (room > 0))
    horizon = _horizon(room[candidates], len(variance.noise))
    if not horizon:
        return None, Correction()
    origins = candidates[_scattered(len(candidates), _MOST_ORIGINS)]
    horizon = min(horizon, int(room[origins].max()))
    steps = _checked_steps(horizon)
    channel_count = variance.noise.shape[1]
    channels = _evenly(channel_count, _MOST_CHANNELS)
    alone = _operator_errors(forecaster, origins, room[origins], steps, channels)
    found, weight = _blended(forecaster, alone, origins, room[origins], channels)

    level = fit.settings["level"]
    critical = NormalDist().inv_cdf((1 + level) / 2)
    pooled = len(channels) < channel_count
    correction = _correction(found, level, predictor.is_forced, pooled)
    split = round(len(origins) * (1 - _LATE_SHARE))
    from_early = _correction(found.of_origins(slice(split)), level, predictor.is_forced, pooled)
    late = found.of_origins(slice(split, None))

    # Each checked step stands for the steps since the one before it.
    spans = np.diff(steps, prepend=0)
    counts = found.inside.sum(axis=0)
    held_by_step = found.held(correction, critical) / counts
    uncorrected_by_step = found.held(Correction(), critical) / counts
    spread = fit.record.values[:, channels].std(axis=0)
    units = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)

    def relative(errors: np.ndarray) -> np.ndarray:
        return np.sqrt(np.sum(np.mean((errors * units) ** 2, axis=2) * found.inside, axis=0) / counts)

    error_of_mean, error_of_last = map(relative, _simple_errors(forecaster, origins, steps, channels))

    def useful_steps(errors: np.ndarray) -> int:
        beats = relative(errors) ** 2 < _BEATS * np.minimum(error_of_mean, error_of_last) ** 2
        return int(steps[np.logical_and.accumulate(beats)].max(initial=0))

    check = Backtest(
        origins=len(origins),
        steps=steps,
        held=float(np.average(held_by_step, weights=spans)),
        held_uncorrected=float(np.average(uncorrected_by_step, weights=spans)),
        held_late=float(late.held(from_early, critical) @ spans / (late.inside.sum(axis=0) @ spans)),
        held_by_step=held_by_step,
        uncorrected_by_step=uncorrected_by_step,
        widening=float(np.average(correction.width.at(steps).mean(axis=1), weights=spans)),
        error=relative(found.errors),
        error_of_operator=relative(alone.errors),
        error_of_mean=error_of_mean,
        error_of_last_value=error_of_last,
        useful_steps=useful_steps(found.errors),
        useful_steps_of_operator=useful_steps(alone.errors),
        operator_weight=float(np.average(weight.at(steps)[:, 0], weights=spans)),
    )
    return check, correction._replace(weight=weight)


def critical_values(level: float, steps: np.ndarray, rows: int, is_exact: bool) -> np.ndarray:
    """Return the band's half-width in standard deviations, for each step.

    These are Student's quantiles, since the variance is an estimate. If the model describes the record
    (`is_exact`), every row counts towards it. Otherwise only forecasts that do not overlap do.
    """
    freedom = np.full(len(steps), rows) if is_exact else rows / steps
    return special.stdtrit(np.maximum(freedom, _LEAST_SEPARATE_FORECASTS), (1 + level) / 2)
