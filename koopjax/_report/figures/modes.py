"""Damping against frequency, and mode shapes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..._results.modes import Modes
from . import needs
from .names import labels
from .style import BLUE, GREY, PALE, SMALL, VERMILION, canvas, dress, ellipse, finish, power, title

_LEADING = 3
_NUMBERED = 10
_CHANNELS = 8


def mode_count(result: Modes) -> int:
    needs.expect(result, Modes)
    if not len(result.frequency):
        raise needs.NothingToDraw("No mode was found. Choose a window that holds an oscillation.")
    return len(result.frequency)


def mode_name(result: Modes, k: int) -> str:
    frequency, damping = (text.partition(" ±")[0] for text in result._estimates(k))
    frequency, damping = (
        min(frequency, f"{float(frequency):.4g}", key=len),
        min(damping, f"{float(damping):.3g}", key=len),
    )
    return f"mode {k + 1}: {frequency} Hz, {damping}%"


def _outline(result: Modes, k: int, widening: float = 1, **look: Any) -> Any:
    covariance = result.covariance[k] * np.outer([1, 100], [1, 100]) * widening**2
    return ellipse((result.frequency[k], 100 * result.damping[k]), covariance, result.level, **look)


def _points(axes: Axes, result: Modes) -> None:
    for flagged, label, face in ((False, "mode", BLUE), (True, "flagged mode", "white")):
        if (some := np.flatnonzero(result.flagged == flagged)).size:
            x, y = result.frequency[some], 100 * result.damping[some]
            axes.plot(x, y, "o", c=BLUE, mfc=face, ms=4.5, zorder=4, label=label)


def _number(axes: Axes, result: Modes) -> None:
    """Put each number at the first corner of its point that is clear, or else at the clearest."""
    axes.autoscale_view()
    points = np.column_stack([result.frequency, 100 * result.damping])
    places = axes.transData.transform(points) * 72 / axes.figure.dpi
    taken, corners = places, np.array([[6, 6], [-6, 6], [6, -7], [-6, -7]])
    for k in range(min(len(points), _NUMBERED)):
        room = np.linalg.norm(places[k] + corners[:, None] - taken, axis=2).min(axis=1)
        corner = corners[np.minimum(room, 8).argmax()]
        taken = np.vstack([taken, places[k] + corner])
        look: dict[str, Any] = {"size": SMALL, "ha": "center", "va": "center", "zorder": 5}
        axes.annotate(str(k + 1), tuple(points[k]), tuple(corner), textcoords="offset points", **look)


def damping(result: Modes) -> Figure:
    """Every mode's damping against its frequency with confidence ellipses, and the leading ones close up."""
    count = mode_count(result)
    leading = min(count, _LEADING)
    figure = canvas(4.9 if leading > 1 else 2.9)
    mosaic: Any = [["all"] * leading, list("012"[:leading])] if leading > 1 else [["all", "0"]]
    panels = figure.subplot_mosaic(mosaic, height_ratios=[3, 2] if leading > 1 else None)
    for axes in panels.values():
        dress(axes).set(xlabel="frequency (Hz)", ylabel="damping (%)")
    whole, name = panels["all"], f"{100 * result.level:g}% ellipse"
    if np.abs(result.damping).max() > 0.4:
        # One heavily damped mode would flatten the few percent that matter.
        whole.set_yscale("symlog", linthresh=10, linscale=2)
        whole.set_yticks([-100, -30, -10, -5, 0, 5, 10, 30, 100])
        whole.yaxis.set_major_formatter(power)
        whole.set_ylabel("damping (%), log beyond ±10")
    _points(whole, result)
    whole.axhline(0, c=PALE, lw=1, zorder=0)
    if result.min_damping is not None:
        least = 100 * result.min_damping
        whole.axhline(least, c=VERMILION, ls="--", lw=1, label=f"least damping, {least:g}%")
    for k in range(count):
        if result.frequency_interval[k, 0] == 0:
            continue  # Its ellipse would be a streak across the plot.
        # An unresolved mode's ellipse can be vast, and must not set the scale.
        add = whole.add_artist if result.flagged[k] else whole.add_patch
        add(_outline(result, k, ec=BLUE, lw=0.8, alpha=0.3 if result.flagged[k] else 1, in_layout=False))
    whole.margins(0.06, 0.12)
    whole.set_xlim(0, max(whole.get_xlim()[1], 1.15 * result.frequency.max()))
    whole.locator_params("x", nbins=7)
    _number(whole, result)
    for k in range(leading):
        axes = panels[str(k)]
        axes.add_patch(_outline(result, k, ec=BLUE, lw=1.3, label=name))
        if 1 < (widening := result.widening[k]) < np.inf:
            axes.add_patch(_outline(result, k, widening, ec=GREY, ls="--", label="widened for misfit"))
        axes.plot(result.frequency[k], 100 * result.damping[k], "+", c=BLUE, ms=4, mew=0.6)
        axes.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
        axes.ticklabel_format(useOffset=False)
        title(axes, f"mode {k + 1}" + (" (flagged)" if result.flags[k] else ""))
    return finish(figure, columns=5)


def _compass(axes: Any, shape: np.ndarray) -> None:
    angle, size = np.angle(shape), np.abs(shape)
    axes.vlines(angle, 0, size, color=BLUE, lw=0.8, alpha=0.7)
    axes.plot(angle, size, "o", c=BLUE, ms=3)
    axes.set(ylim=(0, 1.08), yticks=[0.5, 1], yticklabels=[])
    axes.set_xticks(np.arange(4) * np.pi / 2, ["0°", "", "180°", "−90°"], size=7)
    axes.tick_params(pad=0)
    axes.grid(color=PALE)
    axes.spines["polar"].set_visible(False)


def _with_interval(axes: Axes, values: np.ndarray, interval: np.ndarray) -> None:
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
        largest = np.argsort(-np.abs(shape), kind="stable")[:_CHANNELS]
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
