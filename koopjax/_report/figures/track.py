"""The figures of `track`: damping against time, and the spectrogram."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import fft

from ..._results import track_text
from ..._results.track import EventKind, SpanFlag, Track
from . import needs
from .style import BLUE, GREY, INK, ORANGE, PALE, SIZE, SMALL, VERMILION, finish, grid, round_ticks, title

_MOST_PANELS = 6  # Modes with events come first, and then the least damped.

# The spectrogram has about a column for each two pixels, and averages this many channels at most.
_MOST_COLUMNS = 450
_MOST_CHANNELS = 24
_SEGMENTS_PER_SPAN = 4  # A segment of a quarter span resolves a mode's line, and still shows a burst.
_SHOWN_OVER_FASTEST = 1.5  # The frequencies shown reach this far above the fastest oscillation.
_CROWDING_RATIO = 12  # Below the top of a panel divided by this, a mode is squeezed against the axis.


def _shown_modes(result: Track) -> list[int]:
    eventful = {event.mode for event in result.events}
    medians = np.nanmedian(result.damping, axis=0)
    ranked = sorted(range(len(medians)), key=lambda k: (k not in eventful, medians[k]))
    return sorted(ranked[:_MOST_PANELS])


def _time_axis(axes: Axes, result: Track) -> None:
    axes.set_xlim(result.record.time[0], result.time[-1] + 0.01 * (result.time[-1] - result.record.time[0]))
    axes.xaxis.set_major_locator(round_ticks(8))
    axes.set_xlabel("time (s)")


def _damping_panel(axes: Axes, result: Track, k: int) -> None:
    time = result.time
    damping = 100 * result.damping[:, k]
    low, high = 100 * result.damping_interval[:, k].T
    limit = 100 * track_text.limit_of(result)
    interval_label = f"{100 * result.level:g}% interval"
    axes.fill_between(time, low, high, color=BLUE, alpha=0.2, lw=0, label=interval_label)
    axes.plot(time, damping, c=BLUE, lw=1.2, label="damping over the span")
    # A span with no neighbour would leave neither a line nor a band.
    padded = np.pad(np.isfinite(damping), 1)
    alone = padded[1:-1] & ~padded[:-2] & ~padded[2:]
    axes.vlines(time[alone], low[alone], high[alone], color=BLUE, alpha=0.3, lw=2)
    axes.plot(time[alone], damping[alone], ".", c=BLUE, ms=3)
    doubtful = np.isin(result.flags[:, k], [SpanFlag.UNRESOLVED, SpanFlag.FORCED])
    if doubtful.any():
        axes.plot(time[doubtful], damping[doubtful], ".", c=GREY, ms=2.5, label="in doubt")
    recent = 100 * result.recent_damping[:, k]
    if np.isfinite(recent).any():
        axes.plot(time, recent, "v", c=VERMILION, ms=3, label="over its last part")
    axes.axhline(limit, c=VERMILION, lw=1, ls="--", label=f"limit of {limit:g}%")
    axes.axhline(0, c=PALE, lw=0.8, zorder=0)

    for event in result.events:
        if event.mode == k:
            alpha = 0.3 if event.kind == EventKind.GROWTH else 0.12
            edges = event.start - result.step / 2, event.end + result.step / 2
            axes.axvspan(*edges, color=VERMILION, alpha=alpha, lw=0, label=event.kind)
    # A few very wide intervals must not flatten the rest.
    top = max(np.nanquantile(high, 0.95), np.nanmax(damping), limit)
    bottom = min(np.nanquantile(low, 0.05), np.nanmin(np.fmin(damping, recent)), limit, 0)
    axes.set_ylim(bottom - 0.08 * (top - bottom), top + 0.08 * (top - bottom))
    axes.yaxis.set_major_locator(round_ticks(5))
    axes.set_ylabel("damping (%)")
    title(axes, f"Mode {k + 1}, {np.nanmedian(result.frequency[:, k]):.3g} Hz")


def damping_over_time(result: Track) -> Figure:
    """Each mode's damping against the end of the span, with its interval, the limit and its events."""
    needs.expect(result, Track)
    if not result.damping.size:
        raise needs.NothingToDraw("No mode was found. A longer span finds weaker modes.")
    shown = _shown_modes(result)
    figure, panels = grid(len(shown), 1, 1.0 + 1.3 * len(shown), sharex=True)
    for axes, k in zip(panels[:, 0], shown, strict=True):
        _damping_panel(axes, result, k)
    _time_axis(panels[-1, 0], result)
    return finish(figure)


def _short_time_power(result: Track, top: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return times, frequencies up to `top`, and the power of the changes from row to row (time × frequency).

    Changes are blind to drift. Each channel is scaled by its median power, so that units do not matter.
    """
    record = result.record
    dt = record.dt or 1.0
    width = len(record.channels) - record.inputs
    values = record.values[:, : width : -(-width // _MOST_CHANNELS)]
    ticks = np.round((record.time - record.time[0]) / dt).astype(int)
    is_start = np.isin(np.arange(len(ticks)), record.starts)
    size = round(result.span / dt / _SEGMENTS_PER_SPAN)
    # A long record gets several segments for each column, so that no burst falls between two.
    per_column = -(-2 * (ticks[-1] + 1) // (size * _MOST_COLUMNS))
    firsts = np.linspace(0, max(ticks[-1] + 1 - size, 0), _MOST_COLUMNS * per_column).astype(int)
    frequencies = fft.rfftfreq(2 * size, dt)
    frequencies = frequencies[frequencies <= top]
    taper = np.hanning(size)
    power = np.full((len(firsts), len(frequencies), values.shape[1]), np.nan, np.float32)
    scale = np.ptp(values, axis=0) + 1e-300
    for column, first in enumerate(firsts):
        rows = np.arange(*np.searchsorted(ticks, [first, first + size]))
        rows = rows[~is_start[rows]]
        weights = taper[ticks[rows] - first]
        if weights @ weights > taper @ taper / 2:
            changes = (values[rows] - values[rows - 1]) / scale
            segment = np.zeros((size, values.shape[1]))
            segment[ticks[rows] - first] = (changes - changes.mean(axis=0)) * weights[:, None]
            spectrum = fft.rfft(segment, 2 * size, axis=0)[: len(frequencies)]
            power[column] = np.abs(spectrum) ** 2 / (weights @ weights)
    is_known = np.isfinite(power[:, 0, 0])
    if not is_known.any():
        raise needs.NothingToDraw("The record has too many gaps for a spectrogram.")
    usual = np.median(power[is_known], axis=(0, 1))
    mean = np.mean(power / np.where(usual > 0, usual, np.inf), axis=2, dtype=float)
    by_column = np.ma.masked_invalid(mean).reshape(_MOST_COLUMNS, per_column, -1).mean(axis=1)
    centres = (firsts + size / 2).reshape(_MOST_COLUMNS, -1).mean(axis=1)
    return record.time[0] + centres * dt, frequencies, by_column.filled(np.nan)


def _frequency_ranges(result: Track) -> list[tuple[float, float]]:
    """Return the range of each panel, fastest first. Oscillations that lie far apart get two panels."""
    low, high = result.band
    alarms = [event.frequency for event in result.events if not track_text.is_faint(event)]
    found = np.sort([*track_text.typical_frequencies(result), *alarms])
    if not len(found):
        return [(low, high)]
    top = min(high, _SHOWN_OVER_FASTEST * found[-1])
    if top < _CROWDING_RATIO * found[0] or len(found) < 2:
        return [(low, top)]
    below = int(np.argmax(found[1:] / found[:-1]))
    split = min(_SHOWN_OVER_FASTEST * found[below], np.sqrt(found[below] * found[below + 1]))
    return [(split, top), (low, split)]


def _mark_oscillations(axes: Axes, result: Track) -> None:
    middles = result.time - result.span / 2
    for k, column in enumerate(result.frequency.T):
        axes.plot(middles, column, ".-", c=BLUE, lw=0.9, ms=1.2, label="mode, at the middle of each span")
        last = np.flatnonzero(np.isfinite(column))[-1]
        axes.annotate(
            str(k + 1),
            (middles[last], column[last]),
            (4, 0),
            textcoords="offset points",
            va="center",
            size=SMALL,
            c=INK,
            bbox={"fc": "white", "lw": 0, "alpha": 0.8, "pad": 0.8},
        )
    for event in result.events:
        if event.kind == EventKind.FORCED:
            size = 3 if track_text.is_faint(event) else 6
            axes.plot(event.start, event.frequency, ">", c=ORANGE, ms=size, label="forced oscillation starts")
            axes.plot(event.end, event.frequency, "<", c=ORANGE, ms=size, label="ends")


def spectrogram(result: Track) -> Figure:
    """The record's power over time and frequency, with the modes and the forced oscillations drawn on it."""
    needs.expect(result, Track)
    ranges = _frequency_ranges(result)
    times, frequencies, power = _short_time_power(result, result.band[1])
    decibels = 10 * np.log10(np.maximum(power, 1e-12))
    shown = decibels[:, (frequencies >= ranges[-1][0]) & (frequencies <= ranges[0][1])]
    lightest, darkest = np.nanquantile(shown if shown.size else decibels, [0.1, 0.999])
    half_bin = result.band[1] / len(frequencies) / 2
    extent = (times[0], times[-1], -half_bin, frequencies[-1] + half_bin)

    figure, panels = grid(len(ranges), 1, 2.2 + 1.2 * len(ranges), sharex=True)
    for axes, limits in zip(panels[:, 0], ranges, strict=True):
        image = axes.imshow(
            decibels.T,
            origin="lower",
            aspect="auto",
            extent=extent,
            cmap="Greys",
            vmin=lightest,
            vmax=darkest,
        )
        _mark_oscillations(axes, result)
        axes.set_ylim(limits)
        axes.yaxis.set_major_locator(round_ticks(6))
        axes.set_ylabel("frequency (Hz)")
    _time_axis(panels[-1, 0], result)
    bar = figure.colorbar(image, ax=panels[:, 0], pad=0.02, aspect=30, ticks=round_ticks(5))
    bar.set_label("power over the median (dB)", size=SIZE)
    bar.ax.tick_params(labelsize=SMALL)
    return finish(figure)
