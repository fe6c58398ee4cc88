"""The density of single elements of K, under the Monte Carlo and both theories."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator

from ..._errors import InputError
from ..._results.comparison import ratio
from ..._results.estimates import varies
from ..._results.validation import Validation
from . import needs
from .names import labels
from .style import COLOURS, DASHES, PALE, SIZE, WIDTH, blank, brief, finish, grid, histogram, remark, title

Element = tuple[int, int]
"""The row and the column of an element of K."""

_DEVIATIONS_SHOWN = 5  # On either side of the mean.
# From this many realizations, the bins can be a fifth of a standard deviation wide and not look ragged.
_DRAWS_FOR_FINE_BINS = 1500
# A large K gets this many panels: two for each theory's worst elements, and the rest for typical ones.
_PANELS_OF_A_LARGE_OPERATOR = 8
_WORST_PER_THEORY = 2
_MOST_COLUMNS = 4
_NAME_WIDTH = 19  # In characters, as fits above a panel.


def worst_first(theory: np.ndarray, empirical: np.ndarray) -> np.ndarray:
    """Return flat indices by how far the ratio of variances is from 1. What cannot be compared comes last."""
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = np.abs(np.log(ratio(theory, empirical)))
    return np.argsort(-np.where(np.isfinite(distance), distance, -1), axis=None, kind="stable")


def normal(x: np.ndarray, mean: float, deviation: float) -> np.ndarray:
    """Return the density of a normal distribution at `x`."""
    # Beyond 40 standard deviations the density is 0 in float64, and the square could overflow.
    standardized = np.clip((x - mean) / deviation, -40, 40)
    return np.exp(-0.5 * standardized**2) / (deviation * np.sqrt(2 * np.pi))


def _default_elements(result: Validation) -> dict[Element, str]:
    """Return the elements to show, each with the reason for it if there was a choice."""
    size = len(result.features)
    if size**2 <= needs.MOST_PANELS:
        return {divmod(flat, size): "" for flat in range(size**2)}
    rankings = {
        name: worst_first(theory.variance, result.empirical.variance).tolist()
        for name, theory in result._theories().items()
    }
    chosen: dict[int, str] = {}
    for name, ranking in rankings.items():
        worst = [flat for flat in ranking if flat not in chosen][:_WORST_PER_THEORY]
        chosen |= dict.fromkeys(worst, f"worst for {name}")
    typical = [flat for flat in rankings["analytic"][size**2 // 2 - 2 :] if flat not in chosen]
    chosen |= dict.fromkeys(typical[: _PANELS_OF_A_LARGE_OPERATOR - len(chosen)], "typical")
    return {divmod(flat, size): reason for flat, reason in chosen.items()}


def _given_elements(result: Validation, elements: object) -> dict[Element, str]:
    chosen = {}
    for pair in needs.several("elements", elements):
        if np.shape(pair) != (2,):
            raise InputError(f"elements must be (row, column) pairs such as [(0, 1)], not {elements!r:.80}.")
        row, column = (needs.position("feature", item, result.features) for item in pair)
        chosen[row, column] = ""
    return chosen


def _draw_element(axes: Axes, result: Validation, element: Element) -> None:
    """Draw one density, in standard deviations from the Monte Carlo's mean so that all panels compare."""
    mean = result.empirical.mean[element]
    deviation = np.sqrt(result.empirical.variance[element])
    if not varies(result.empirical)[element]:
        blank(axes, f"always {mean:.6g}")
        return
    bins = 50 if len(result.draws) > _DRAWS_FOR_FINE_BINS else 25
    edges = np.linspace(-_DEVIATIONS_SHOWN, _DEVIATIONS_SHOWN, bins + 1)
    counts, _ = np.histogram((result.draws[:, *element] - mean) / deviation, edges)
    heights = counts / len(result.draws) / (edges[1] - edges[0])
    histogram(axes, heights, edges, color=PALE, label="Monte Carlo")

    x = np.linspace(-_DEVIATIONS_SHOWN, _DEVIATIONS_SHOWN, 301)
    for name, theory in result._theories().items():
        shift = (theory.mean[element] - mean) / deviation
        width = np.sqrt(theory.variance[element]) / deviation
        if 0 < width < np.inf:
            axes.plot(x, normal(x, shift, width), c=COLOURS[name], ls=DASHES[name], lw=1.3, label=name)
        if name == "published":
            # This curve is often too wide or too far off to be seen in the panel, so it is also put in words.
            moved = f"\nmean {'+' if shift > 0 else '−'}{brief(abs(shift))} sd" if abs(shift) > 1 else ""
            remark(axes, f"sd ×{brief(width)}{moved}", COLOURS[name], right=True)
    digits = int(np.clip(2 + np.log10(max(abs(mean) / deviation, 1)), 2, 6))
    remark(axes, f"{mean:.{digits}g}\n±{deviation:.2g}")
    axes.set_xlim(-_DEVIATIONS_SHOWN, _DEVIATIONS_SHOWN)
    axes.set_ylim(-0.015, max(0.66, 1.3 * heights.max()))  # This leaves room for the remarks.
    axes.xaxis.set_major_locator(FixedLocator([-4, -2, 0, 2, 4]))


def densities(result: Validation, elements: Sequence[tuple[str | int, str | int]] | None = None) -> Figure:
    """Draw histograms of elements of K, under the normal density of each theory.

    `elements` are (row, column) pairs of indices or feature names. By default all are shown up to
    4 × 4, and beyond that the worst for each theory and some typical ones.
    """
    needs.expect(result, Validation)
    needs.spread(result)
    needs.draws(result)
    shown = _default_elements(result) if elements is None else _given_elements(result, elements)
    is_whole_matrix = elements is None and len(shown) == len(result.features) ** 2
    columns = len(result.features) if is_whole_matrix else min(len(shown), _MOST_COLUMNS)
    rows = math.ceil(len(shown) / columns)
    height = 0.7 + rows * (1.6 if rows < 3 else 1.25)
    figure, panels = grid(rows, columns, height, WIDTH if columns > 1 else WIDTH / 2)
    names = labels(result.features, _NAME_WIDTH)
    for place, (axes, (element, reason)) in enumerate(zip(panels.flat, shown.items(), strict=False)):
        _draw_element(axes, result, element)
        source, target = (names[index] for index in element)
        arrow = " → " if len(source + target) < _NAME_WIDTH - 1 else "\n→ "
        title(axes, f"{reason}:\n{source}{arrow}{target}" if reason else f"{source}{arrow}{target}")
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
        if place + columns < len(shown):
            axes.tick_params(labelbottom=False)
    for axes in panels.flat[len(shown) :]:
        axes.remove()
    figure.supxlabel("standard deviations (sd) from the Monte Carlo's mean", size=SIZE)
    figure.supylabel("density", size=SIZE)
    return finish(figure)
