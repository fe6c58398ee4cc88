"""The work of `Fit.forecast`, from the request to the result."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from ..._errors import InputError
from ..._progress import stage
from ..._results.base import origin
from ..._results.fit import Fit
from ..._results.forecast import Backtest, BandDoubt, Forecast, VarianceShares
from ..._results.forecast_text import doubt_text
from ..._runtime import devices
from ..._runtime.memory import reporting_exhaustion
from ..._runtime.threads import single_threaded_blas
from ..fit.windows import inverse_root
from .backtest import ROUNDING, Correction, Forecaster, backtest, blended_variance, capped, critical_values
from .fallback import fit_fallback
from .kalman import Filtered
from .predictor import Predictor, build_predictor
from .realizations import Realizations, path_from
from .request import Start, count_steps, future_inputs, resolve_start
from .system import Series, System, build_system, features_of, groups_of

MAX_STATES = 400
"""The highest rank. Estimating the noise solves some dozens of Riccati equations of that size."""

# A forecast is refused if its fastest mode would grow by more than this, since its variance would overflow.
_LARGEST_GROWTH = 1e50
# Growth by more than this over the horizon is worth a warning, since no real system grows freely for long.
_NOTABLE_GROWTH = 10.0
# The innovations of this many of the latest readings are compared with the record's.
_RECENT_READINGS = 30
# Those of a segment's first rows are large by right, so this many windows of them are left out.
_SETTLING_WINDOWS = 12
# The others count as unusual if their mean square is this many times the record's, and that is beyond chance.
_UNUSUAL_SQUARE = 2.5
_UNUSUAL_BY_CHANCE = 1e-4
# A band that was set on the early part of the record is doubted if it missed this many times too often on the
# rest: 20% of the readings, for a 95% band. Chance alone seldom does that, even on a short record.
_TOO_MANY_MISSES = 4.0
# A model counts as wrong about its own errors if the record widened its band by more than this.
_NOTABLE_WIDENING = 1.25
# The report shows this many readings before the start, or twice the horizon if that is more.
_SHOWN_READINGS = 100


class _Course(NamedTuple):
    """The forecast itself, before it has a band.

    Attributes:
        series: The readings at the start, with the known causes running on to the horizon.
        filtered: What the filter made of them.
        states: Steps × states.
        motion: Steps × channels: the forecast less its trend.
        trend: Steps × channels.
        leverage: For each step, the variance of the equilibrium over that of one fitted to a single row.
    """

    series: Series
    filtered: Filtered
    states: np.ndarray
    motion: np.ndarray
    trend: np.ndarray
    leverage: np.ndarray


def _growth(system: System, steps: int) -> float:
    """Return the factor by which the fastest mode grows over the horizon, or refuse that horizon."""
    rate = np.log(np.abs(np.linalg.eigvals(system.dynamics)).max(initial=1))
    if rate * steps > np.log(_LARGEST_GROWTH):
        raise InputError(
            f"This operator grows by {np.expm1(rate):.2%} a step, so it can be followed for at most "
            f"{int(np.log(_LARGEST_GROWTH) / rate):,} steps, not {steps:,}."
        )
    return float(np.exp(rate * steps))


def _follow(fit: Fit, predictor: Predictor, start: Start, inputs: np.ndarray) -> _Course:
    """Filter the readings at the start, and run on for as many steps as `inputs` has rows."""
    system = predictor.system
    count = len(start.values)
    channels = system.to_channels.shape[1]
    rows = start.first_row + np.arange(count + len(inputs))
    # New readings share the equilibrium of the part of the record whose level is nearest to theirs.
    distances = np.abs(system.trend.levels - start.values.mean(axis=0))[:, :channels]
    sizes = np.linalg.norm(system.to_channels, axis=0)
    nearest = np.argmin(distances @ np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0))
    group = int(nearest if start.rows is None else groups_of(fit, rows[:1])[0])
    groups = np.full(len(rows), group)
    trend = system.trend.at(rows, groups)

    readings = start.values[:, :channels] - trend[:count, :channels]
    all_inputs = np.vstack([start.values[:, channels:], inputs]) - trend[:, channels:]
    features = features_of(fit, readings, start.rows)
    series = system.series(readings, features, all_inputs, np.zeros(1, int), groups, start.first_row)
    filtered = predictor.kalman.run(series)
    states = np.empty((len(inputs), system.states))
    observed = np.empty((len(inputs), len(system.to_channels)))
    for step, parts in enumerate(predictor.roll(series, filtered, np.array([count - 1]), len(inputs))):
        states[step], observed[step] = parts
    leverage = system.trend.leverage(rows[count:], group)
    return _Course(
        series, filtered, states, observed @ system.to_channels, trend[count:, :channels], leverage
    )


def _surprise(forecaster: Forecaster, course: _Course) -> float:
    """Return how many times the record's mean square the latest innovations have, or 1 if that is usual."""
    _, predictor, _, series, filtered, *_ = forecaster
    first = min(predictor.settled, _SETTLING_WINDOWS * predictor.system.delays)
    recent = course.filtered.innovations[first:][-_RECENT_READINGS:]
    usual = filtered.innovations[series.ages >= predictor.settled]
    whitening = inverse_root(usual.T @ usual / len(usual))
    whitened = recent @ whitening
    if not whitened.size:
        return 1.0
    ratio = float(np.mean(whitened**2))
    by_chance = special.chdtri(whitened.size, _UNUSUAL_BY_CHANCE) / whitened.size
    return ratio if ratio > max(_UNUSUAL_SQUARE, by_chance) else 1.0


def _doubts(
    check: Backtest | None, predictor: Predictor, steps: int, level: float, growth: float, surprise: float
) -> list[BandDoubt]:
    """Return the reasons why the band may not hold."""
    doubts = []
    if check is None:
        doubts.append(BandDoubt.UNCHECKED)
    else:
        if 1 - check.held_late > _TOO_MANY_MISSES * (1 - level) and check.held_late < level - 0.05:
            doubts.append(BandDoubt.CHANGING)
        is_approximate = predictor.innovations.lags or check.widening > _NOTABLE_WIDENING
        if steps > check.steps[-1] and is_approximate:
            doubts.append(BandDoubt.BEYOND_CHECK)
    if surprise > 1:
        doubts.append(BandDoubt.UNUSUAL_START)
    if growth > _NOTABLE_GROWTH:
        doubts.append(BandDoubt.GROWING)
    return doubts


def _notes(fit: Fit, predictor: Predictor, start: Start) -> list[str]:
    notes = []
    if not fit.rank:
        notes.append("The fit has no operator, so the forecast is the record's mean, with its noise.")
    if predictor.innovations.lags:
        notes.append(
            "The operator's errors are correlated from row to row, so the forecast also predicts those, from "
            f"the last {predictor.innovations.lags}."
        )
    if count := predictor.system.stabilized:
        notes.append(
            f"{count} of the eigenvalues are not reliable and would grow, which the record does not bear "
            "out. The forecast lets them decay at the same rate."
        )
    if start.borrowed:
        notes.append(
            f"With delays, the state needs the segment's first {len(start.values)} rows. So the first "
            f"{start.borrowed} of the forecast's rows are the readings themselves."
        )
    if start.rows is None and predictor.system.trend.terms > 1:
        notes.append(
            "The record's linear trend was applied to the new readings by their time. An array counts as "
            "beginning when the record did; pass a Record to say otherwise."
        )
    return notes


def _prepare(fit: Fit, steps: int, readings: int, device: devices.Device) -> tuple[Forecaster, float]:
    """Model the record for forecasts from so many readings. The operator's growth is returned too."""
    system, series = build_system(fit)
    growth = _growth(system, steps)
    predictor, filtered = build_predictor(fit, system, series)
    realizations = Realizations(fit, predictor, device)
    variance = predictor.noise_variance(steps)
    # White innovations show that the operator describes the record, and then nothing can improve on it.
    fallback = fit_fallback(system, series) if predictor.innovations.lags else None
    if fallback is not None and readings < fallback.lags:
        fallback = None
    of_fallback = (
        np.zeros((steps, 1)) if fallback is None else fallback.variance(steps) + system.unobserved_variance
    )
    return Forecaster(fit, predictor, realizations, series, filtered, variance, fallback, of_fallback), growth


def _combine(
    forecaster: Forecaster, course: _Course, correction: Correction, surprise: float
) -> tuple[np.ndarray, np.ndarray, VarianceShares]:
    """Return the forecast, the half-width of its band, and the band's causes."""
    fit, predictor, realizations, _, _, variance, fallback, of_fallback = forecaster
    system = predictor.system
    readings = len(course.series.observed)
    steps = np.arange(1, len(course.states) + 1)
    weight = correction.weight.at(steps)
    motion = course.motion
    if fallback is not None:
        rolled = itertools.islice(fallback.roll(course.series, np.array([readings - 1])), len(steps))
        motion = weight * motion + (1 - weight) * (np.vstack(list(rolled)) @ fallback.to_channels)
    mean = motion + course.trend

    path = path_from(predictor, course.series, course.filtered, readings - 1, course.states)
    sizes = np.linalg.norm(system.to_channels, axis=0)
    of_operator = correction.operator.at(steps) * capped(
        realizations.variance(path, slice(None)), course.motion, sizes
    )
    of_operator = weight**2 * (of_operator + course.leverage[:, None] * variance.equilibrium)
    if system.projection is not None:
        # A wide record's pattern across the channels was fitted to the same noisy rows.
        extent = np.sum((course.states @ system.observation) ** 2, axis=1) / len(fit.record.values)
        of_operator += extent[:, None] * system.unobserved_variance
    of_start = predictor.start_variance(readings, len(steps), slice(None))
    of_noise = blended_variance(weight, surprise * variance.noise, surprise * of_fallback)
    total = (
        blended_variance(weight, surprise * variance.noise + of_start, surprise * of_fallback) + of_operator
    )

    critical = critical_values(
        fit.settings["level"], steps, len(fit.record.values), not predictor.innovations.lags
    )
    reach = critical[:, None] * correction.width.at(steps) * np.sqrt(total) + ROUNDING * np.abs(mean)
    operator_share = np.mean(of_operator / total, axis=1)
    noise_share = np.mean(of_noise / total, axis=1)
    start_share = np.maximum(1 - operator_share - noise_share, 0)
    return mean, reach, VarianceShares(operator=operator_share, start=start_share, noise=noise_share)


@reporting_exhaustion()
def forecast(fit: Fit, steps: int | str, start: Any, inputs: Any) -> Forecast:
    """Return the forecast. `Fit.forecast` describes the arguments."""
    record = fit.record
    count = count_steps(steps, record)
    if fit.rank > MAX_STATES:
        raise InputError(
            f"A forecast takes a fit of rank {MAX_STATES} at most, and this one has {fit.rank:,}. Fit again "
            "with a lower rank."
        )
    begin = resolve_start(start, record, fit.settings["delays"])
    future = future_inputs(inputs, record, begin.recorded_inputs, count)
    # Rows that were borrowed to fill the first window are not forecast. At least one step always is.
    ahead = max(count - begin.borrowed, 1)
    future = np.vstack([future, future[-1:]])[min(begin.borrowed, count) :][:ahead]
    level = fit.settings["level"]
    device = devices.local(devices.find_devices("cpu" if fit.settings["device"] == "cpu" else "auto"))[0]

    with jax.enable_x64(), single_threaded_blas(), stage("forecasting"):
        forecaster, growth = _prepare(fit, ahead, len(begin.values), device)
        predictor = forecaster.predictor
        check, correction = backtest(forecaster)
        course = _follow(fit, predictor, begin, future)
        surprise = _surprise(forecaster, course)
        mean, reach, shares = _combine(forecaster, course, correction, surprise)

    def with_borrowed(by_step: np.ndarray) -> np.ndarray:
        return np.concatenate([np.repeat(by_step[:1], begin.borrowed, axis=0), by_step])[:count]

    known = len(begin.values) - begin.borrowed
    channels = mean.shape[1]
    mean = np.vstack([begin.values[known:, :channels], mean])[:count]
    reach = with_borrowed(reach)
    shown = slice(max(known - max(_SHOWN_READINGS, 2 * count), 0), known)
    doubts = _doubts(check, predictor, ahead, level, growth, surprise)
    return Forecast(
        **origin(record),
        settings=fit.settings | {"forecast": count},
        device=devices.describe((device,)),
        notes=tuple(_notes(fit, predictor, begin)),
        warnings=tuple(doubt_text(doubt, check, record.dt, growth, surprise) for doubt in doubts),
        time=begin.time[known - 1] + (record.dt or 1.0) * np.arange(1, count + 1),
        mean=mean,
        interval=np.stack([mean - reach, mean + reach], axis=-1),
        level=level,
        check=check,
        doubts=tuple(map(str, doubts)),
        shares=VarianceShares(**{name: with_borrowed(part) for name, part in vars(shares).items()}),
        samples=forecaster.realizations.count,
        start_row=None if begin.rows is None else begin.rows.start + known - 1,
        recent_time=begin.time[shown].copy(),
        recent=begin.values[shown, :channels].copy(),
    )
