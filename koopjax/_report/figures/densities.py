"""The density of single elements of K, under the Monte Carlo and both theories."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._errors import InputError
from ..._results.comparison import Comparison, ratio
from ..._results.estimates import Estimate, varies
from ..._results.validation import Validation
from . import needs
from .names import labels
from .style import COLOURS, DASHES, PALE, SIZE, WIDTH, blank, brief, finish, grid, remark, title

Element = tuple[int, int]
_REACH = 5  # standard deviations either side


def theories(result: Comparison) -> dict[str, Estimate]:
    both = {"analytic": result.analytic, "published": result.published}
    return {name: theory for name, theory in both.items() if theory is not None}


def worst_first(theory: np.ndarray, empirical: np.ndarray) -> np.ndarray:
    """Flat indices by how far the ratio of variances is from 1. What cannot be compared comes last."""
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = np.abs(np.log(ratio(theory, empirical)))
    return np.argsort(-np.where(np.isfinite(distance), distance, -1), axis=None, kind="stable")


def normal(x: np.ndarray, mean: float, deviation: float) -> np.ndarray:
    return np.exp(-0.5 * np.clip((x - mean) / deviation, -40, 40) ** 2) / (deviation * np.sqrt(2 * np.pi))


def _telling(result: Validation) -> dict[Element, str]:
    p = len(result.features)
    if p * p <= needs.MOST_PANELS:
        return {divmod(k, p): "" for k in range(p * p)}
    chosen: dict[int, str] = {}
    for name, theory in theories(result).items():
        order = worst_first(theory.variance, result.empirical.variance).tolist()
        chosen |= dict.fromkeys([k for k in order[:4] if k not in chosen][:2], f"worst for {name}")
    order = worst_first(result.analytic.variance, result.empirical.variance).tolist()
    middle = [k for k in order[p * p // 2 - 2 :][:12] if k not in chosen]
    chosen |= dict.fromkeys(middle[: 8 - len(chosen)], "typical")
    return {divmod(k, p): why for k, why in chosen.items()}


def _given(result: Validation, elements: object) -> dict[Element, str]:
    chosen = {}
    for pair in needs.several("elements", elements):
        if np.shape(pair) != (2,):
            raise InputError(f"elements must be (row, column) pairs such as [(0, 1)], not {elements!r:.80}.")
        row, column = (needs.position("feature", item, result.features) for item in pair)
        chosen[row, column] = ""
    return chosen


def draw_element(axes: Axes, result: Validation, at: Element) -> None:
    """In standard deviations from the Monte Carlo's mean, so that all panels share their axes."""
    mean, spread = result.empirical.mean[at], np.sqrt(result.empirical.variance[at])
    if not varies(result.empirical)[at]:
        return blank(axes, f"always {mean:.6g}")
    edges = np.linspace(-_REACH, _REACH, 51 if len(result.draws) > 1500 else 26)
    counts, _ = np.histogram((result.draws[:, at[0], at[1]] - mean) / spread, edges)
    heights = counts / len(result.draws) / (edges[1] - edges[0])
    axes.stairs(heights, edges, fill=True, color=PALE, label="Monte Carlo")
    x = np.linspace(-_REACH, _REACH, 301)
    for name, theory in theories(result).items():
        shift, width = (theory.mean[at] - mean) / spread, np.sqrt(theory.variance[at]) / spread
        if 0 < width < np.inf:
            axes.plot(x, normal(x, shift, width), c=COLOURS[name], ls=DASHES[name], lw=1.3, label=name)
        if name == "published":
            moved = f"\nmean {'+' if shift > 0 else '−'}{brief(abs(shift))} sd" if abs(shift) > 1 else ""
            remark(axes, f"sd ×{brief(width)}{moved}", COLOURS[name], right=True)
    digits = int(np.clip(2 + np.log10(max(abs(mean) / spread, 1)), 2, 6))
    remark(axes, f"{mean:.{digits}g}\n±{spread:.2g}")
    axes.set(xlim=(-_REACH, _REACH), ylim=(-0.015, max(0.66, 1.3 * heights.max())), xticks=[-4, -2, 0, 2, 4])


def densities(result: Validation, elements: Sequence[tuple[str | int, str | int]] | None = None) -> Figure:
    """Histograms of elements of K, under the normal density of each theory.

    `elements` are (row, column) pairs of indices or feature names. By default all are shown up to
    4 × 4, and beyond that the worst for each theory and some typical ones.
    """
    needs.expect(result, Validation)
    needs.spread(result)
    needs.draws(result)
    shown = _telling(result) if elements is None else _given(result, elements)
    columns = len(result.features) if elements is None and len(shown) != 8 else min(len(shown), 4)
    rows = -(-len(shown) // columns)
    height = 0.7 + rows * (1.6 if rows < 3 else 1.25)
    figure, panels = grid(rows, columns, height, WIDTH if columns > 1 else 3.6)
    names = labels(result.features, 19)
    for k, (axes, (at, why)) in enumerate(zip(panels.flat, shown.items(), strict=False)):
        draw_element(axes, result, at)
        source, target = (names[index] for index in at)
        name = source + (" → " if len(source + target) < 18 else "\n→ ") + target
        title(axes, f"{why}:\n{name}" if why else name)
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
        if k + columns < len(shown):
            axes.tick_params(labelbottom=False)
    for axes in panels.flat[len(shown) :]:
        axes.remove()
    figure.supxlabel("standard deviations from the Monte Carlo's mean", size=SIZE)
    figure.supylabel("density", size=SIZE)
    return finish(figure)
