"""The figures of a forecast: the readings to come with their band, and its check on the record."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..._errors import InputError
from ..._results.base import Result
from ..._results.fit import Fit
from ..._results.forecast import Forecast, Prediction
from . import needs
from .names import labels, shorten
from .style import BLUE, GREEN, GREY, INK, ORANGE, PALE, VERMILION, finish, grid, log_axis, title

_CHANNELS_SHOWN = 4
# A band of more steps than this is drawn by its extremes in as many pieces, about one for each pixel.
_BAND_POINTS = 1000


def _prediction_of(result: Result) -> Prediction:
    needs.expect(result, Result)
    if isinstance(result, Forecast):
        return result
    if isinstance(result, Fit) and result.prediction is not None:
        return result.prediction
    raise InputError(
        f"This needs a forecast, not the result of {result.kind} alone. Make one with "
        "koopjax.fit(values).forecast(steps)."
    )


def forecast(result: Result, channels: Sequence[int | str] | int | str | None = None) -> Figure:
    """Draw the last readings, the forecast and its band, for these channels or for four evenly spaced.

    If the forecast starts inside the record, the readings that followed are drawn too.
    """
    ahead = _prediction_of(result)
    record = result.record
    steps, count = ahead.mean.shape
    if channels is None:
        chosen = np.unique(np.linspace(0, count - 1, _CHANNELS_SHOWN).round().astype(int)).tolist()
    else:
        names = record.channels[:count]
        chosen = [needs.position("channel", given, names) for given in needs.several("channels", channels)]
    followed = slice(0)
    if ahead.start_row is not None:
        end = next((start for start in record.starts if start > ahead.start_row), len(record.values))
        followed = slice(ahead.start_row + 1, min(ahead.start_row + 1 + steps, end))

    figure, panels = grid(len(chosen), 1, 0.8 + 1.25 * len(chosen), sharex=True)
    pieces = np.arange(0, steps, -(-steps // _BAND_POINTS))
    titles = labels([record.channels[channel] for channel in chosen], 60)
    for axes, channel, name in zip(panels[:, 0], chosen, titles, strict=True):
        low = np.minimum.reduceat(ahead.interval[:, channel, 0], pieces)
        high = np.maximum.reduceat(ahead.interval[:, channel, 1], pieces)
        # A single point would draw nothing without a marker.
        marker = "." if len(ahead.recent) == 1 else ""
        axes.plot(ahead.recent_time, ahead.recent[:, channel], c=INK, lw=0.7, marker=marker, label="readings")
        axes.plot(record.time[followed], record.values[followed, channel], c=INK, lw=0.7)
        axes.plot(
            ahead.time, ahead.mean[:, channel], c=BLUE, lw=1.1, marker="." * (steps == 1), label="forecast"
        )
        band = f"{100 * ahead.level:g}% band"
        axes.fill_between(
            ahead.time[pieces], low, high, color=BLUE, alpha=0.2, lw=2 * (steps == 1), label=band
        )
        axes.axvline(ahead.recent_time[-1], c=PALE, lw=0.8, zorder=0)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.set_ylabel(shorten(record.units[channel], 12))
        axes.margins(x=0.01)
        title(axes, name)
    panels[-1, 0].set_xlabel("time (s)" if record.dt else "row")
    return finish(figure)


def forecast_check(result: Result) -> Figure:
    """Draw, by horizon, how often the band held on the record, and the errors beside two simple rules'."""
    ahead = _prediction_of(result)
    check = ahead.check
    if check is None:
        raise needs.NothingToDraw("The record's segments are too short to check a forecast on.")
    dt = result.record.dt
    horizons = check.steps * (dt or 1)
    marker = "." if len(horizons) < 10 else ""
    figure, panels = grid(1, 2, 2.8)
    left, right = panels[0]
    left.axhline(100 * ahead.level, c=INK, lw=0.6, ls=":", label="stated level")
    left.plot(
        horizons, 100 * check.uncorrected_by_step, c=GREY, lw=1, marker=marker, label="model's own band"
    )
    left.plot(horizons, 100 * check.held_by_step, c=BLUE, lw=1.2, marker=marker, label="forecast")
    lowest = min(check.uncorrected_by_step.min(), check.held_by_step.min(), ahead.level - 0.1)
    left.set_ylim(100 * lowest - 1, 100.5)
    title(left, "readings in the band (%)")

    right.plot(horizons, check.error_of_mean, c=ORANGE, lw=1, ls="--", marker=marker, label="record's mean")
    right.plot(
        horizons, check.error_of_last_value, c=VERMILION, lw=1, ls="-.", marker=marker, label="last value"
    )
    right.plot(horizons, check.error, c=BLUE, lw=1.2, marker=marker)
    if check.operator_weight < 1:
        right.plot(horizons, check.error_of_operator, c=GREEN, lw=1, marker=marker, label="operator alone")
    log_axis(right, "y", check.error, check.error_of_operator, check.error_of_mean, check.error_of_last_value)
    title(right, "error, over the channels' standard deviation")
    for axes in (left, right):
        axes.set_xlabel("seconds ahead" if dt else "steps ahead")
        axes.set_xlim(left=0)
    return finish(figure, columns=6)
