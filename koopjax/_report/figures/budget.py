"""Which sensors matter, and how much better they must be."""

import numpy as np
from matplotlib.figure import Figure

from ..._results.budget import Budget
from . import needs
from .names import labels
from .style import BLUE, GREY, INK, PALE, SMALL, VERMILION, canvas, dress, literal, log_axis, title

_SHOWN = 16
_UNITS = {"damping": (100, " (points of damping)"), "frequency": (1, " (Hz)"), "operator": (1, "")}


def channel_order(result: Budget) -> np.ndarray:
    """Those that must improve most come first, then those that matter most."""
    return np.lexsort((-np.abs(result.share), (result.sigma / result.present_sigma).round(3)))


def budget(result: Budget) -> Figure:
    """The half-width today and as planned, each channel's share of the variance, and the sigma it needs."""
    needs.expect(result, Budget)
    order, total = channel_order(result)[:_SHOWN], len(result.share)
    rows, height = np.arange(len(order)), 0.5 + 0.19 * len(order)
    figure = canvas(2.4 + height)
    cells = figure.add_gridspec(2, 2, height_ratios=[0.8, height])
    widths, share, factor = (
        dress(figure.add_subplot(cell)) for cell in (cells[0, :], cells[1, 0], cells[1, 1])
    )

    scale, unit = _UNITS[result.target]
    bars = {"today": result.present, "theory": result.achieved}
    bars |= {"Monte Carlo": result.simulated} if result.samples else {}
    values = scale * np.array(list(bars.values()))
    ends = np.nan_to_num(values, posinf=0)
    widths.barh(list(bars), ends, 0.6, color=[PALE, BLUE, GREY][: len(bars)])
    if np.isfinite(result.simulated):
        widths.errorbar(values[2], 2, xerr=2 * scale * result.simulated_error, c=INK, lw=1, capsize=2)
        ends[2] += 2 * scale * result.simulated_error
    for row, (value, end) in enumerate(zip(values, ends, strict=True)):
        text = f"±{value:.3g}" if np.isfinite(value) else "loses the mode"
        words = widths.annotate(text, (end, row), (4, 0), textcoords="offset points", va="center", size=SMALL)
        words.set_bbox({"fc": "white", "lw": 0, "pad": 0.5})
    widths.margins(x=0.12)
    widths.axvline(scale * result.wanted, c=VERMILION, ls="--", lw=1.2)
    missed = "" if result.feasible else ", which is out of reach"
    title(widths, f"today, and with the plan below; wanted (dashed): ±{scale * result.wanted:.3g}{missed}")
    widths.set_yticks(range(len(bars)), list(bars))
    widths.set_xlabel(f"half-width of the {100 * result.level:g}% interval{unit}")
    widths.invert_yaxis()

    names = labels(result.record.channels, 28)
    share.barh(rows, 100 * result.share[order], 0.6, color=GREY)
    share.set_yticks(rows, [names[c] for c in order], size=SMALL)
    share.set_xlabel("share of today's variance (%)")
    title(share, f"{len(order)} of {total} channels" if total > len(order) else "")

    needed = (result.sigma / result.present_sigma)[order]
    factor.axvline(1, c=INK, lw=0.7)
    factor.hlines(rows, 1, needed, color=BLUE, lw=1.2)
    factor.plot(needed, rows, "o", c=BLUE, ms=4.5, label="cheapest plan" if result.feasible else "best plan")
    if np.isfinite(result.uniform_scale):
        factor.axvline(result.uniform_scale, c=GREY, ls=":", label="every sigma scaled alike")
    log_axis(factor, "x", needed, 1, result.uniform_scale)
    factor.set(yticks=rows, yticklabels=[], xlabel="sigma needed ÷ sigma today")
    for axes in (share, factor):
        axes.set_ylim(len(rows) - 0.5, -0.5)
    figure.legend(loc="outside lower right", ncols=2, frameon=False, fontsize=SMALL)
    return literal(figure)
