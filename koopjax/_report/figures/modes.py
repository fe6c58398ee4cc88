"""The figures of each mode: damping against frequency, and the mode's shape as a compass."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.ticker import MaxNLocator

from ..._results.modes import Modes
from ..._results.modes_text import rounded
from . import needs
from .names import labels
from .style import BLUE, GREY, PALE, SMALL, VERMILION, canvas, dress, ellipse, finish, power, title

# What fits on the figure and stays legible.
_CLOSE_UPS = 3
_NUMBERED_MODES = 10
_LISTED_CHANNELS = 8
_LABEL_CORNERS = np.array([[6, 6], [-6, 6], [6, -7], [-6, -7]])  # points from a marker, the best first
_LABEL_ROOM = 8  # points around a label that count as clear

_FLATTENING_DAMPING = 0.4  # on a linear axis, one mode above this would flatten the few percent that matter


def mode_count(result: Modes) -> int:
    """Return the number of modes, or refuse to draw a result that has none."""
    needs.expect(result, Modes)
    if not len(result.frequency):
        raise needs.NothingToDraw("No mode was found. Choose a window that holds an oscillation.")
    return len(result.frequency)


def mode_name(result: Modes, k: int) -> str:
    """Return a panel's title, with no more digits than the intervals support and a title has room for."""
    frequency, _ = rounded(result.frequency[k], result.frequency_interval[k], result.widening[k])
    damping, _ = rounded(100 * result.damping[k], 100 * result.damping_interval[k], result.widening[k])
    frequency = min(frequency, f"{result.frequency[k]:.4g}", key=len)
    damping = min(damping, f"{100 * result.damping[k]:.3g}", key=len)
    return f"mode {k + 1}: {frequency} Hz, {damping}%"


def _confidence_ellipse(result: Modes, k: int, widening: float = 1, **look: Any) -> Ellipse:
    covariance = result.covariance[k] * np.outer([1, 100], [1, 100]) * widening**2
    return ellipse((result.frequency[k], 100 * result.damping[k]), covariance, result.level, **look)


def _draw_markers(axes: Axes, result: Modes) -> None:
    for flagged, label, face in ((False, "mode", BLUE), (True, "flagged mode", "white")):
        chosen = result.flagged == flagged
        if chosen.any():
            points = result.frequency[chosen], 100 * result.damping[chosen]
            axes.plot(*points, "o", c=BLUE, mfc=face, ms=4.5, zorder=4, label=label)


def _draw_recent_values(axes: Axes, result: Modes) -> None:
    """Lead an arrow from each changing mode's average to its recent value, which gets an error bar."""
    for k in np.flatnonzero(np.isfinite(result.change_time)):
        average = (result.frequency[k], 100 * result.damping[k])
        recent = (result.recent_frequency[k], 100 * result.recent_damping[k])
        axes.vlines(recent[0], *(100 * result.recent_damping_interval[k]), color=VERMILION, lw=1)
        axes.plot(*recent, "D", c=VERMILION, ms=4, zorder=4, label="recent value")
        axes.annotate("", recent, average, arrowprops={"arrowstyle": "->", "color": GREY, "lw": 0.8})


def _number_markers(axes: Axes, result: Modes) -> None:
    """Put each mode's number at the first corner of its marker that is clear, or else at the clearest."""
    axes.autoscale_view()
    points = np.column_stack([result.frequency, 100 * result.damping])
    on_page = axes.transData.transform(points) * 72 / axes.figure.dpi
    occupied = on_page
    look: dict[str, Any] = {"size": SMALL, "ha": "center", "va": "center", "zorder": 5}
    for k in range(min(len(points), _NUMBERED_MODES)):
        room = np.linalg.norm(on_page[k] + _LABEL_CORNERS[:, None] - occupied, axis=2).min(axis=1)
        corner = _LABEL_CORNERS[np.minimum(room, _LABEL_ROOM).argmax()]
        occupied = np.vstack([occupied, on_page[k] + corner])
        axes.annotate(str(k + 1), tuple(points[k]), tuple(corner), textcoords="offset points", **look)


def _draw_all_modes(axes: Axes, result: Modes) -> None:
    if np.abs(result.damping).max() > _FLATTENING_DAMPING:
        axes.set_yscale("symlog", linthresh=10, linscale=2)
        axes.set_yticks([-100, -30, -10, -5, 0, 5, 10, 30, 100])
        axes.yaxis.set_major_formatter(power)
        axes.set_ylabel("damping (%), log beyond ±10")
    _draw_markers(axes, result)
    _draw_recent_values(axes, result)
    axes.axhline(0, c=PALE, lw=1, zorder=0)
    if result.min_damping is not None:
        limit = 100 * result.min_damping
        axes.axhline(limit, c=VERMILION, ls="--", lw=1, label=f"least damping, {limit:g}%")
    # An ellipse that reaches 0 Hz would be a streak across the plot.
    for k in np.flatnonzero(result.frequency_interval[:, 0] > 0).tolist():
        flagged = result.flagged[k]
        outline = _confidence_ellipse(
            result, k, ec=BLUE, lw=0.8, alpha=0.3 if flagged else 1, in_layout=False
        )
        # A flagged mode's ellipse can be vast. As a plain artist it does not set the scale.
        (axes.add_artist if flagged else axes.add_patch)(outline)
    axes.margins(0.06, 0.12)
    axes.set_xlim(0, max(axes.get_xlim()[1], 1.15 * result.frequency.max()))
    axes.locator_params("x", nbins=7)
    _number_markers(axes, result)


def _draw_close_up(axes: Axes, result: Modes, k: int) -> None:
    axes.add_patch(_confidence_ellipse(result, k, ec=BLUE, lw=1.3, label=f"{100 * result.level:g}% ellipse"))
    if 1 < (widening := result.widening[k]) < np.inf:
        axes.add_patch(_confidence_ellipse(result, k, widening, ec=GREY, ls="--", label="widened for misfit"))
    axes.plot(result.frequency[k], 100 * result.damping[k], "+", c=BLUE, ms=4, mew=0.6)
    axes.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(useOffset=False)
    title(axes, f"mode {k + 1}" + (" (flagged)" if result.flags[k] else ""))


def damping(result: Modes) -> Figure:
    """Every mode's damping against its frequency with confidence ellipses, and the leading ones close up."""
    close_ups = [str(k) for k in range(min(mode_count(result), _CLOSE_UPS))]
    if len(close_ups) > 1:
        figure = canvas(4.9)
        layout: Any = [["all"] * len(close_ups), close_ups]
        panels = figure.subplot_mosaic(layout, height_ratios=[3, 2])
    else:
        figure = canvas(2.9)
        layout = [["all", *close_ups]]
        panels = figure.subplot_mosaic(layout)
    for axes in panels.values():
        dress(axes).set(xlabel="frequency (Hz)", ylabel="damping (%)")
    _draw_all_modes(panels["all"], result)
    for k, name in enumerate(close_ups):
        _draw_close_up(panels[name], result, k)
    return finish(figure, columns=5)


def _compass(axes: Any, shape: np.ndarray) -> None:
    """Draw one spoke for each channel on polar axes."""
    angle = np.angle(shape)
    size = np.abs(shape)
    axes.vlines(angle, 0, size, color=BLUE, lw=0.8, alpha=0.7)
    axes.plot(angle, size, "o", c=BLUE, ms=3)
    axes.set(ylim=(0, 1.08), yticks=[0.5, 1], yticklabels=[])
    axes.set_xticks(np.arange(4) * np.pi / 2, ["0°", "", "180°", "−90°"], size=7)
    axes.tick_params(pad=0)
    axes.grid(color=PALE)
    axes.spines["polar"].set_visible(False)


def _with_interval(axes: Axes, values: np.ndarray, interval: np.ndarray) -> None:
    """Draw one row for each value, with its interval as a bar."""
    rows = np.arange(len(values))
    axes.hlines(rows, *interval.T, color=BLUE, lw=1.2)
    axes.plot(values, rows, "o", c=BLUE, ms=3.5)
    axes.set(ylim=(len(rows) - 0.5, -0.5), yticks=rows, yticklabels=[])
    axes.grid(axis="y", color=PALE, lw=0.4)


def compasses(result: Modes, chosen: Sequence[int]) -> Figure:
    """A compass of all channels, and magnitude and phase with intervals for the largest eight."""
    names = labels(result.record.channels, 24)
    figure = canvas(0.4 + 1.85 * len(chosen))
    cells = figure.add_gridspec(len(chosen), 3)
    for row, k in enumerate(chosen):
        shape = result.shape[k]
        compass = figure.add_subplot(cells[row, 0], projection="polar")
        _compass(compass, shape)
        title(compass, mode_name(result, k))
        size, phase = (dress(figure.add_subplot(cells[row, column])) for column in (1, 2))
        largest = np.argsort(-np.abs(shape), kind="stable")[:_LISTED_CHANNELS]
        _with_interval(size, np.abs(shape[largest]), result.shape_interval[k, largest])
        _with_interval(
            phase, np.angle(shape[largest], deg=True), np.degrees(result.phase_interval[k, largest])
        )
        size.set_yticklabels([names[c] for c in largest])
        size.set_xlim(0, 1.1)
        phase.set(xlim=(-195, 195), xticks=[-180, -90, 0, 90, 180])
        if result.flags[k]:
            title(size, "flagged: " + ", ".join(result.flags[k]))
    size.set_xlabel("magnitude, largest = 1")
    phase.set_xlabel("phase (degrees)")
    return finish(figure)
