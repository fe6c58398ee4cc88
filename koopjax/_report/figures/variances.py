"""The variances of all elements of K at once, and how precisely the Monte Carlo knows them."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure

from ..._results.comparison import ratio
from ..._results.validation import Validation
from . import needs
from .names import labels
from .style import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    INK,
    PALE,
    SIZE,
    SMALL,
    WIDTH,
    brief,
    finish,
    grid,
    log_axis,
    log_range,
    log_ticks,
    name_ticks,
    title,
)

_MOST_NAMED_FEATURES = 24  # More names than this would overlap beside a heat map.
_FEW_ELEMENTS = 100  # Up to this many points get large markers and error bars.
# A range of variances has at least this factor of margin, so that sampling error does not fill a panel.
_LEAST_MARGIN = 2.5
# For the same reason, the colours of the ratios reach at least this factor on either side of 1.
_LEAST_RATIO_RANGE = 2
_RATIO_COLOURS = LinearSegmentedColormap.from_list(
    "ratio", ["#2D004B", "#8073AC", "#F7F7F7", "#E08214", "#7F3B08"]
)


def _has_logarithm(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values > 0)


def _range_text(values: np.ndarray) -> str:
    shown = values[_has_logarithm(values)]
    if not shown.size:
        return "none"
    return " to ".join(dict.fromkeys([brief(shown.min()), brief(shown.max())]))


def _draw_heat_maps(
    figure: Figure,
    panels: np.ndarray,
    maps: dict[str, np.ndarray],
    label: str,
    limits: tuple[float, float],
    colours: Colormap,
) -> None:
    """Draw a row of heat maps on one logarithmic scale, with its colour bar."""
    norm = LogNorm(*limits)
    colours = colours.with_extremes(bad=GREY)
    for axes, (name, values) in zip(panels, maps.items(), strict=True):
        shown = np.ma.masked_where(~_has_logarithm(values), values)
        # Enlarging the colours, not the numbers, spares a logarithm for every pixel.
        image = axes.imshow(
            shown, norm=norm, cmap=colours, interpolation="nearest", interpolation_stage="rgba"
        )
        axes.spines[:].set(visible=True, color=PALE)
        title(axes, f"{name}\n{_range_text(values)}")
    bar = figure.colorbar(image, ax=list(panels), shrink=0.9, aspect=16, pad=0.02)
    bar.set_label(label, size=SIZE)
    bar.ax.tick_params(labelsize=SMALL)
    log_ticks(bar.ax.yaxis, *limits)


def _name_features(panels: np.ndarray, features: tuple[str, ...]) -> None:
    """Name the rows of K beside the left panels, and its columns under the bottom ones."""
    ticks = np.arange(0, len(features), math.ceil(len(features) / _MOST_NAMED_FEATURES))
    short_names = labels(features, 14)
    names = [short_names[tick] for tick in ticks]
    size = 7 if len(ticks) <= 16 else 5.5
    for axes in panels.flat:
        axes.set(xticks=[], yticks=[])
    for axes in panels[:, 0]:
        name_ticks(axes.yaxis, ticks, names, size)
        axes.set_ylabel("from (row)")
    for axes in panels[1]:
        name_ticks(axes.xaxis, ticks, names, size, rotation=90)
        axes.set_xlabel("to (column)")


def variances(result: Validation) -> Figure:
    """Draw heat maps of the variance of each element of K, and of each theory's ratio to the Monte Carlo."""
    needs.expect(result, Validation)
    needs.spread(result)
    measured = result.empirical
    predicted = {name: theory.variance for name, theory in result._theories().items()}
    figure, panels = grid(2, 1 + len(predicted), 5.2, WIDTH if len(predicted) > 1 else 5.6)

    maps = {"Monte Carlo": measured.variance, **predicted}
    limits = log_range(*maps.values(), least=_LEAST_MARGIN)
    assert limits is not None  # Some element varies.
    _draw_heat_maps(figure, panels[0], maps, "variance", limits, colormaps["viridis"])

    compared = {"mean square error": measured.mean_square_error, **predicted}
    ratios = {name: ratio(values, measured.variance) for name, values in compared.items()}
    logarithms = np.concatenate([np.log(values[_has_logarithm(values)]) for values in ratios.values()])
    largest = np.exp(np.abs(logarithms).max(initial=np.log(_LEAST_RATIO_RANGE)))
    _draw_heat_maps(
        figure, panels[1], ratios, "÷ Monte Carlo's variance", (1 / largest, largest), _RATIO_COLOURS
    )

    _name_features(panels, result.features)
    return finish(figure)


def _draw_theories(axes: Axes, result: Validation) -> None:
    """Draw each theory's variances against the Monte Carlo's."""
    measured = result.empirical.variance.ravel()
    predicted = {name: theory.variance.ravel() for name, theory in result._theories().items()}
    are_few = measured.size <= _FEW_ELEMENTS
    for name, values in reversed(predicted.items()):
        look: dict[str, Any] = {"ms": 4 if are_few else 1.8, "mew": 0, "rasterized": not are_few}
        if are_few and name == "published":
            look |= {"ms": 6.5, "mew": 0.9, "mfc": "none"}  # Hollow, to show where both theories coincide.
        axes.plot(measured, values, "o" if name == "analytic" else "^", c=COLOURS[name], label=name, **look)
    log_axis(axes, "x", measured, least=_LEAST_MARGIN)
    log_axis(axes, "y", measured, *predicted.values(), least=_LEAST_MARGIN)
    axes.plot(axes.get_xlim(), axes.get_xlim(), c=INK, lw=0.7, zorder=1, label="theory = Monte Carlo")
    axes.set(xlabel="variance by Monte Carlo", ylabel="variance by theory")


def draw_tolerance(axes: Axes, tolerance: float) -> None:
    """Shade the band of ratios in which a theory agrees."""
    axes.axhspan(1 - tolerance, 1 + tolerance, color=PALE, alpha=0.6, lw=0, label=f"±{100 * tolerance:g}%")


def _draw_analytic_ratios(axes: Axes, result: Validation) -> None:
    measured = result.empirical
    kept = _has_logarithm(measured.variance) & _has_logarithm(result.analytic.variance)
    variance = measured.variance[kept]
    ratios = ratio(result.analytic.variance, measured.variance)[kept]
    draw_tolerance(axes, result.settings["tolerance"])
    axes.axhline(1, c=INK, lw=0.7)
    if variance.size <= _FEW_ELEMENTS:
        standard_errors = ratios * measured.variance_error[kept]
        axes.errorbar(variance, ratios, 2 * standard_errors, fmt="o", c=BLUE, ms=3.5, lw=0.8)
    else:
        axes.plot(variance, ratios, "o", c=BLUE, ms=1.8, mew=0, rasterized=True)
    log_axis(axes, "x", variance, least=_LEAST_MARGIN)
    axes.set(xlabel="variance by Monte Carlo", ylabel="analytic ÷ Monte Carlo")


def agreement(result: Validation) -> Figure:
    """Draw each theory's variances against the Monte Carlo's, and the analytic theory's ratio close up."""
    needs.expect(result, Validation)
    needs.spread(result)
    figure, ((whole, close_up),) = grid(1, 2, 3.1)
    _draw_theories(whole, result)
    _draw_analytic_ratios(close_up, result)
    return finish(figure)


def convergence(result: Validation) -> Figure:
    """Draw the largest relative standard error of a variance, against the number of realizations."""
    needs.expect(result, Validation)
    needs.spread(result)
    counts, errors = result.convergence.T
    figure, ((axes,),) = grid(1, 1, 2.6, 4.6)
    axes.plot(counts, errors, "o-", c=INK, ms=3, lw=1, label="Monte Carlo")
    ends = np.array([min(counts[0], counts[-1] / 10), counts[-1]])  # At least a decade.
    normal_errors = np.sqrt(2 / ends)
    axes.plot(ends, normal_errors, "--", c=BLUE, lw=1, label="√(2/N), if K is normal")
    wanted = result.settings.get("precision")
    if wanted is not None:
        axes.axhline(wanted, c=GREEN, ls=":", label="wanted precision")
    log_axis(axes, "x", ends, least=1.2)
    log_axis(axes, "y", errors, normal_errors, wanted or 0)
    axes.set(xlabel="realizations, N", ylabel="largest relative standard\nerror of a variance")
    return finish(figure)
