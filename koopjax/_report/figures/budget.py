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
    cells = figure.add_gridspec(2, height_ratios=[1.3, height + 0.6])
    above, below = figure.add_subfigure(cells[0]), figure.add_subfigure(cells[1])
    widths, share, factor = map(dress, [above.subplots(), *below.subplots(1, 2)])

    scale, unit = _UNITS[result.target]
    bars = {"today": result.present, "planned, theory": result.achieved}
    bars |= {"planned, Monte Carlo": result.simulated} if result.samples else {}
    values = scale * np.array(list(bars.values()))
    widths.barh(list(bars), values, 0.6, color=[PALE, BLUE, GREY][: len(bars)])
    if result.samples:
        widths.errorbar(values[2], 2, xerr=2 * scale * result.simulated_error, c=INK, lw=1, capsize=2)
    widths.axvline(scale * result.wanted, c=VERMILION, ls="--", lw=1.2)
    title(widths, f"wanted (dashed): ±{scale * result.wanted:.3g}")
    widths.set_yticks(range(len(bars)), [f"{name}: ±{v:.3g}" for name, v in zip(bars, values, strict=True)])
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
    factor.plot(needed, rows, "o", c=BLUE, ms=4.5, label="cheapest plan")
    if np.isfinite(result.uniform_scale):
        factor.axvline(result.uniform_scale, c=GREY, ls=":", label="every sigma scaled alike")
    log_axis(factor, "x", needed, 1, result.uniform_scale)
    factor.set(yticks=rows, yticklabels=[], xlabel="sigma needed ÷ sigma today")
    for axes in (share, factor):
        axes.set_ylim(len(rows) - 0.5, -0.5)
    below.legend(loc="outside lower right", ncols=2, frameon=False, fontsize=SMALL)
    return literal(figure)
