"""The record over time, with the events that `modes` found in it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import fft

from ..._results import modes_text
from ..._results.modes import Flag, Modes
from . import needs
from .names import labels, shorten
from .record import trace
from .style import BLUE, GREY, INK, ORANGE, VERMILION, finish, grid, title

_MOST_EVENT_PANELS = 3  # With the record above them, these fill a page.
# The standard deviation of the Gaussian filter, over the mode's frequency. It follows an envelope that
# changes within a cycle or two, and leaves 0.03% of a wave at twice the frequency.
_RELATIVE_BANDWIDTH = 0.25


def _band_passed(result: Modes, k: int, channel: int) -> np.ndarray:
    """Return the channel with everything far from the mode's frequency filtered out."""
    centre = result.frequency[k] * (result.record.dt or 1)
    filtered = []
    for segment in result.record.segments:
        values = segment[:, channel]
        # Filtering the changes from row to row keeps drift and offsets from ringing at the ends.
        size = fft.next_fast_len(2 * len(values), real=True)
        cycles = fft.rfftfreq(size)[1:]
        spectrum = fft.rfft(np.diff(values, prepend=values[0]), size)
        spectrum[0] = 0
        spectrum[1:] *= np.exp(-0.5 * ((cycles / centre - 1) / _RELATIVE_BANDWIDTH) ** 2)
        # This undoes the gain and the phase that taking changes has at the mode's frequency.
        spectrum[1:] /= 1 - np.exp(-2j * np.pi * centre)
        filtered.append(fft.irfft(spectrum, size)[: len(values)])
    return np.concatenate(filtered)


def _mark_events(axes: Axes, result: Modes, k: int) -> None:
    """Shade where mode k is sustained or least damped, and mark when it peaks or changes."""
    if np.isfinite(result.peak_time[k]):
        axes.axvspan(*result.forced_span[k], color=ORANGE, alpha=0.18, lw=0, label="sustained oscillation")
        axes.axvline(result.peak_time[k], c=ORANGE, lw=1.2, label="its peak")
    if np.isfinite(result.change_time[k]):
        axes.axvspan(
            *result.worst_span[k], color=VERMILION, alpha=0.12, lw=0, label="stretch of least damping"
        )
        axes.axvline(result.change_time[k], c=VERMILION, lw=1.2, ls="--", label="the mode changes")


def timeline(result: Modes) -> Figure:
    """Draw the channel that shows the leading mode best, and below it each mode that is not steady."""
    needs.expect(result, Modes)
    record = result.record
    names = labels(record.channels, 40)
    largest_in = result.largest_in
    eventful = modes_text.with_events(result)[:_MOST_EVENT_PANELS]
    figure, panels = grid(1 + len(eventful), 1, 2.1 + 1.25 * len(eventful), sharex=True)
    whole, *by_mode = panels[:, 0]

    channel = int(largest_in[0]) if len(result.frequency) else 0
    whole.plot(*trace(record, record.values[:, channel]), c=INK, lw=0.6)
    whole.set_ylabel(shorten(record.units[channel], 12))
    title(whole, names[channel])
    for time in result.disturbances:
        whole.axvline(time, c=GREY, lw=0.8, ls=":", zorder=0, label="disturbance")

    for axes, k in zip(by_mode, eventful, strict=True):
        is_sustained = np.isfinite(result.peak_time[k])
        channel = modes_text.peak(result, k).channel if is_sustained else int(largest_in[k])
        axes.plot(*trace(record, _band_passed(result, k, channel)), c=BLUE, lw=0.6)
        axes.set_ylabel(shorten(record.units[channel], 12))
        events = [flag for flag in (Flag.GROWING, Flag.CHANGING, Flag.SUSTAINED) if flag in result.flags[k]]
        title(axes, f"mode {k + 1} ({', '.join(events)}): {names[channel]} near {result.frequency[k]:.3g} Hz")
        _mark_events(axes, result, k)
    if eventful:
        _mark_events(whole, result, eventful[0])

    whole.set_xlim(record.time.min(), record.time.max())
    whole.ticklabel_format(axis="y", useOffset=False)
    panels[-1, 0].set_xlabel("time (s)")
    panels[-1, 0].locator_params("x", nbins=9)
    figure.align_ylabels()
    return finish(figure, columns=5)
