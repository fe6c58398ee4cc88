"""The figure of a budget: the interval before and after, which sensors matter, and how good they must be."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._results.budget import Budget, channel_order
from . import needs
from .names import labels
from .style import BLUE, GREY, INK, PALE, SMALL, VERMILION, canvas, dress, literal, log_axis, title

_SHOWN_CHANNELS = 16
_SCALE_AND_UNIT = {"damping": (100, " (points of damping)"), "frequency": (1, " (Hz)"), "operator": (1, "")}


def _draw_widths(axes: Axes, result: Budget) -> None:
    """Draw the half-width today, by the theory and by the Monte Carlo, against the wanted one."""
    scale, unit = _SCALE_AND_UNIT[result.target]
    bars = {"today": result.present, "theory": result.achieved}
    if result.samples:
        bars["Monte Carlo"] = result.simulated
    widths = scale * np.array(list(bars.values()))
    bar_ends = np.nan_to_num(widths, posinf=0)
    axes.barh(list(bars), bar_ends, 0.6, color=[PALE, BLUE, GREY][: len(bars)])
    if np.isfinite(result.simulated):
        two_errors = 2 * scale * result.simulated_error
        axes.errorbar(widths[-1], len(bars) - 1, xerr=two_errors, c=INK, lw=1, capsize=2)
        bar_ends[-1] += two_errors
    for row, (width, end) in enumerate(zip(widths, bar_ends, strict=True)):
        text = f"±{width:.3g}" if np.isfinite(width) else "loses the mode"
        label = axes.annotate(text, (end, row), (4, 0), textcoords="offset points", va="center", size=SMALL)
        label.set_bbox({"fc": "white", "lw": 0, "pad": 0.5})
    axes.margins(x=0.12)
    axes.axvline(scale * result.wanted, c=VERMILION, ls="--", lw=1.2)
    missed = "" if result.feasible else ", which is out of reach"
    title(axes, f"today, and with the plan below; wanted (dashed): ±{scale * result.wanted:.3g}{missed}")
    axes.set_yticks(range(len(bars)), list(bars))
    axes.set_xlabel(f"half-width of the {100 * result.level:g}% interval{unit}")
    axes.invert_yaxis()


def _draw_shares(axes: Axes, result: Budget, channels: np.ndarray) -> None:
    rows = np.arange(len(channels))
    names = labels(result.record.channels, 28)
    axes.barh(rows, 100 * result.share[channels], 0.6, color=GREY)
    axes.set_yticks(rows, [names[c] for c in channels], size=SMALL)
    axes.set(xlabel="share of today's variance (%)", ylim=(len(rows) - 0.5, -0.5))
    title(axes, f"{len(channels)} of {len(names)} channels" if len(names) > len(channels) else "")


def _draw_factors(axes: Axes, result: Budget, channels: np.ndarray) -> None:
    rows = np.arange(len(channels))
    factors = (result.sigma / result.present_sigma)[channels]
    axes.axvline(1, c=INK, lw=0.7)
    axes.hlines(rows, 1, factors, color=BLUE, lw=1.2)
    axes.plot(factors, rows, "o", c=BLUE, ms=4.5, label="cheapest plan" if result.feasible else "best plan")
    if np.isfinite(result.uniform_scale):
        axes.axvline(result.uniform_scale, c=GREY, ls=":", label="every sigma scaled alike")
    log_axis(axes, "x", factors, 1, result.uniform_scale)
    axes.set(yticks=rows, yticklabels=[], xlabel="sigma needed ÷ sigma today", ylim=(len(rows) - 0.5, -0.5))


def budget(result: Budget) -> Figure:
    """The half-width today and as planned, each channel's share of the variance, and the sigma it needs."""
    needs.expect(result, Budget)
    channels = channel_order(result)[:_SHOWN_CHANNELS]
    lower_height = 0.5 + 0.19 * len(channels)
    figure = canvas(2.4 + lower_height)
    cells = figure.add_gridspec(2, 2, height_ratios=[0.8, lower_height])
    _draw_widths(dress(figure.add_subplot(cells[0, :])), result)
    _draw_shares(dress(figure.add_subplot(cells[1, 0])), result, channels)
    _draw_factors(dress(figure.add_subplot(cells[1, 1])), result, channels)
    figure.legend(loc="outside lower right", ncols=2, frameon=False, fontsize=SMALL)
    return literal(figure)
