"""The record over time, with its trend or fit and what that leaves."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..._io.record import Record
from ..._noise.estimation.residuals import PUBLISHED_ORDER, polynomial_trend
from ..._results.base import Result
from ..._results.budget import Budget
from ..._results.modes import Modes
from ..._results.sweep import Sweep
from . import needs
from .names import labels, shorten
from .style import BLUE, GREY, INK, ORANGE, finish, grid, title

_CHANNELS_SHOWN = 4  # The two extremes, and two typical ones.
_BUCKETS = 700  # About the number of pixels across a panel.
_ROWS_TO_RANK_CHANNELS = 5000  # A sample of this many rows is enough to choose which channels to show.


def deviations(result: Result) -> np.ndarray | None:
    """Return the noise's standard deviation on each channel, or None if the result has no single level.

    Any kind of result may hold it in a field `sigma`, as standard deviations or as a covariance.
    """
    if isinstance(result, Sweep):
        return None
    sigma = result.present_sigma if isinstance(result, Budget) else getattr(result, "sigma", None)
    return sigma if sigma is None or sigma.ndim == 1 else np.sqrt(np.diag(sigma))


def _extreme_rows(values: np.ndarray) -> np.ndarray:
    """Split the rows into buckets, and return the rows of the lowest and the highest value in each."""
    size = math.ceil(len(values) / _BUCKETS)
    buckets = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
    missing = np.isnan(buckets)
    first_rows = size * np.arange(len(buckets))
    lowest = first_rows + np.where(missing, np.inf, buckets).argmin(axis=1)
    highest = first_rows + np.where(missing, -np.inf, buckets).argmax(axis=1)
    return np.concatenate([lowest, highest])


def trace(data: Record, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the times and values of a line through one channel, with NaN between segments.

    A long record is reduced to the extremes of each pixel's worth of rows, so no spike is lost.
    """
    count = len(values)
    starts = np.array(data.starts)
    rows = np.arange(count)
    if count > 4 * _BUCKETS:
        if len(starts) > _BUCKETS:
            # Most of these gaps are narrower than a pixel, and breaking at each would leave no line.
            gaps = np.abs(data.time[starts[1:]] - data.time[starts[1:] - 1])
            starts = np.append(0, starts[1:][gaps > np.ptp(data.time) / _BUCKETS])
        last_rows = (starts - 1) % count
        rows = np.unique(np.concatenate([_extreme_rows(values), starts, last_rows]))
    breaks = np.searchsorted(rows, starts[1:])
    time = data.time[rows].astype(float)
    return np.insert(time, breaks, np.nan), np.insert(values[rows], breaks, np.nan)


def _channel_scores(result: Result) -> tuple[np.ndarray, str, str]:
    """Return a score for each channel, and the words for the highest and the lowest."""
    if isinstance(result, Modes):
        return result.misfit, "worst fit", "best fit"
    values = result.record.values
    variation = values[:: 1 + len(values) // _ROWS_TO_RANK_CHANNELS].std(axis=0)
    sigma = deviations(result)
    if sigma is not None and sigma.all():
        return variation / sigma, "most signal", "least signal"
    return variation, "varies most", "varies least"


def _default_channels(result: Result) -> dict[int, str]:
    """Return the channels to show, each with the reason for it if there was a choice."""
    count = len(result.record.channels)
    if count <= _CHANNELS_SHOWN:
        return dict.fromkeys(range(count), "")
    scores, highest, lowest = _channel_scores(result)
    places = np.linspace(0, len(scores) - 1, _CHANNELS_SHOWN).round().astype(int)
    channels = np.argsort(-scores, kind="stable")[places]
    return dict(zip(channels.tolist(), (highest, "typical", "typical", lowest), strict=True))


def _smooth_curves(result: Result, channels: list[int]) -> tuple[np.ndarray, str]:
    """Return the curves to draw through these channels, time × channel, and their label."""
    if isinstance(result, Modes):
        return result.fitted[:, channels], "fitted modes"
    # If sigma was estimated from the residual of a polynomial, that very polynomial is drawn.
    order = result.settings.get("polynomial_order", PUBLISHED_ORDER)
    chosen = dataclasses.replace(result.record, values=result.record.values[:, channels])
    return polynomial_trend(chosen, order), f"polynomial trend, order {order}"


def record(result: Result, channels: Sequence[str | int] | None = None) -> Figure:
    """Draw channels over time with their polynomial trend (for `modes`, the fit), and the residuals.

    `channels` are names or indices. By default four are shown: the two extremes and two typical ones.
    """
    needs.expect(result, Result)
    data = result.record
    sigma = deviations(result)
    if channels is None:
        shown = _default_channels(result)
    else:
        given = needs.several("channels", channels)
        shown = {needs.position("channel", channel, data.channels): "" for channel in given}
    curves, curve_label = _smooth_curves(result, list(shown))
    # A fit of modes follows the record closely, and would hide it under a thick line.
    curve_width = 0.7 if isinstance(result, Modes) else 1.2
    names = labels(data.channels, 28)
    figure, panels = grid(len(shown), 2, 0.75 + 1.1 * len(shown), sharex=True)
    for (left, right), (channel, reason), curve in zip(panels, shown.items(), curves.T, strict=True):
        values = data.values[:, channel]
        left.plot(*trace(data, values), c=INK, lw=0.7, label="record")
        left.plot(*trace(data, curve), c=ORANGE, lw=curve_width, label=curve_label)
        right.plot(*trace(data, values - curve), c=GREY, lw=0.6, label="residual")
        if sigma is not None and channel < len(sigma) and sigma[channel]:
            right.axhline(2 * sigma[channel], c=BLUE, lw=0.8, ls="--", label="±2σ of sensor noise")
            right.axhline(-2 * sigma[channel], c=BLUE, lw=0.8, ls="--")
        title(left, f"{names[channel]} ({reason})" if reason else names[channel])
        title(right, "residual")
        # Ticks show whole values, such as 60.01 Hz, unless that would take more than six digits.
        left.ticklabel_format(axis="y", useOffset=bool(np.ptp(values) < 1e-6 * abs(values[0])))
        for axes in (left, right):
            axes.set_ylabel(shorten(data.units[channel], 12))
            axes.margins(x=0)
    for axes in panels[-1]:
        axes.set_xlabel("sample" if data.dt is None else "time (s)")
    figure.align_ylabels()
    return finish(figure)
