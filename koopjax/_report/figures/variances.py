"""The variances of all elements of K at once, and how precisely the Monte Carlo knows them."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure

from ..._results.comparison import ratio
from ..._results.validation import Validation
from . import needs, style
from .densities import theories
from .names import labels
from .style import BLUE, COLOURS, GREY, INK, PALE, SIZE, SMALL, finish, grid, log_axis, log_range, title

_MOST_TICKS = 24
_DIVERGING = LinearSegmentedColormap.from_list(
    "ratio", ["#2D004B", "#8073AC", "#F7F7F7", "#E08214", "#7F3B08"]
)


def _usable(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values > 0)


def _span(values: np.ndarray) -> str:
    shown = values[_usable(values)]
    return (
        " to ".join(dict.fromkeys(style.brief(v) for v in (shown.min(), shown.max())))
        if shown.size
        else "none"
    )


def _maps(
    figure: Figure, panels: Any, maps: dict[str, np.ndarray], label: str, limits: Any, colours: Any
) -> None:
    norm = LogNorm(*limits)
    for axes, (name, values) in zip(panels, maps.items(), strict=True):
        shown = np.ma.masked_where(~_usable(values), values)
        image = axes.imshow(shown, norm=norm, cmap=colours.with_extremes(bad=GREY), interpolation="nearest")
        axes.spines[:].set(visible=True, color=PALE)
        title(axes, f"{name}\n{_span(values)}")
    bar = figure.colorbar(image, ax=list(panels), shrink=0.9, aspect=16, pad=0.02)
    bar.set_label(label, size=SIZE)
    bar.ax.tick_params(labelsize=SMALL)
    style.log_ticks(bar.ax.yaxis, *limits)


def variances(result: Validation) -> Figure:
    """Heat maps of the variance of each element of K, and of each theory's ratio to the Monte Carlo."""
    needs.expect(result, Validation)
    needs.spread(result)
    measured, p = result.empirical, len(result.features)
    expected = {name: theory.variance for name, theory in theories(result).items()}
    ratios = {"the paper's R": measured.mean_square_error, **expected}
    ratios = {name: ratio(values, measured.variance) for name, values in ratios.items()}
    reach = np.exp(max(np.abs(np.log(r[_usable(r)])).max(initial=np.log(2)) for r in ratios.values()))
    figure, panels = grid(2, len(ratios), 5.2, style.WIDTH if len(ratios) > 2 else 5.6)
    maps = {"Monte Carlo": measured.variance, **expected}
    _maps(figure, panels[0], maps, "variance", log_range(*maps.values(), least=2.5), colormaps["viridis"])
    _maps(figure, panels[1], ratios, "÷ Monte Carlo's variance", (1 / reach, reach), _DIVERGING)
    ticks, names = np.arange(0, p, -(-p // _MOST_TICKS)), labels(result.features, 14)
    size = 7 if len(ticks) <= 16 else 5.5
    for axes in panels.flat:
        axes.set(xticks=[], yticks=[])
    for axes in panels[:, 0]:
        axes.set_yticks(ticks, [names[k] for k in ticks], size=size)
        axes.set_ylabel("from (row)")
    for axes in panels[1]:
        axes.set_xticks(ticks, [names[k] for k in ticks], size=size, rotation=90)
        axes.set_xlabel("to (column)")
    return finish(figure)


def draw_agreement(axes: Axes, result: Validation) -> None:
    measured = result.empirical.variance.ravel()
    expected = {name: theory.variance.ravel() for name, theory in theories(result).items()}
    few = measured.size <= 100
    for name, values in reversed(expected.items()):
        look: dict[str, Any] = {"ms": 4 if few else 1.8, "mew": 0, "rasterized": not few}
        if few and name == "published":
            look |= {"ms": 6.5, "mew": 0.9, "mfc": "none"}  # hollow, to show where both theories coincide
        axes.plot(measured, values, "o" if name == "analytic" else "^", c=COLOURS[name], label=name, **look)
    log_axis(axes, "x", measured, least=2.5)
    log_axis(axes, "y", measured, *expected.values(), least=2.5)
    axes.plot(axes.get_xlim(), axes.get_xlim(), c=INK, lw=0.7, zorder=1, label="theory = Monte Carlo")
    axes.set(xlabel="variance by Monte Carlo", ylabel="variance by theory")


def agreement(result: Validation) -> Figure:
    """Each theory's variances against the Monte Carlo's, and the analytic theory's ratio close up."""
    needs.expect(result, Validation)
    needs.spread(result)
    figure, ((whole, close),) = grid(1, 2, 3.1)
    draw_agreement(whole, result)
    measured, tolerance = result.empirical, result.settings["tolerance"]
    kept = _usable(measured.variance) & _usable(result.analytic.variance)
    x, y = measured.variance[kept], ratio(result.analytic.variance, measured.variance)[kept]
    close.axhspan(1 - tolerance, 1 + tolerance, color=PALE, alpha=0.6, lw=0, label=f"±{100 * tolerance:g}%")
    close.axhline(1, c=INK, lw=0.7)
    if x.size <= 100:
        close.errorbar(x, y, 2 * y * measured.variance_error[kept], fmt="o", c=BLUE, ms=3.5, lw=0.8)
    else:
        close.plot(x, y, "o", c=BLUE, ms=1.8, mew=0, rasterized=True)
    log_axis(close, "x", x, least=2.5)
    close.set(xlabel="variance by Monte Carlo", ylabel="analytic ÷ Monte Carlo")
    return finish(figure)


def convergence(result: Validation) -> Figure:
    """The largest relative standard error of a variance, against the number of realizations."""
    needs.expect(result, Validation)
    needs.spread(result)
    count, error = result.convergence.T
    figure, ((axes,),) = grid(1, 1, 2.6, 4.6)
    axes.plot(count, error, "o-", c=INK, ms=3, lw=1, label="Monte Carlo")
    ends = np.array([min(count[0], count[-1] / 10), count[-1]])
    ideal = np.sqrt(2 / ends)
    axes.plot(ends, ideal, "--", c=BLUE, lw=1, label="√(2/N), for a normal law")
    if (wanted := result.settings.get("precision")) is not None:
        axes.axhline(wanted, c=style.GREEN, ls=":", label="wanted precision")
    log_axis(axes, "x", ends, least=1.2)
    log_axis(axes, "y", error, ideal, wanted or 0)
    axes.set(xlabel="realizations, N", ylabel="largest relative standard\nerror of a variance")
    return finish(figure)
