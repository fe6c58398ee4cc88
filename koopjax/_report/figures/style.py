"""The look of every figure, set on the figure itself so that matplotlib's global state is left alone."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse, StepPatch
from matplotlib.text import Text
from matplotlib.ticker import (
    FixedFormatter,
    FixedLocator,
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    NullLocator,
)
from numpy.typing import ArrayLike

from .names import font_families

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
ORANGE = "#E69F00"
SERIES = (BLUE, ORANGE, GREEN, PURPLE)

INK = "#222222"
GREY = "#8C8C8C"
PALE = "#D4D4D4"

# Each theory looks the same in every figure.
COLOURS = {"analytic": BLUE, "published": VERMILION}
DASHES = {"analytic": "-", "published": "--"}

WIDTH = 7.2  # In inches: both columns of a journal page.
SIZE = 8.5  # In points, for titles and the labels of axes.
SMALL = 7.5  # In points, for ticks and legends.
_REMARK_SIZE = 7  # In points.
_SMALLEST_LEGEND_MARKER = 4  # In points. A smaller marker does not show its colour.

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def canvas(height: float, width: float = WIDTH) -> Figure:
    """Return an empty figure of this size in inches, which lays itself out."""
    return Figure(figsize=(width, height), layout="constrained")


def round_ticks(most_intervals: int, **options: Any) -> MaxNLocator:
    """Return a locator that puts a few ticks at round numbers, whatever the size of the panel."""
    return MaxNLocator(most_intervals, steps=[1, 2, 5, 10], **options)


def dress(axes: Axes) -> Axes:
    """Give a panel the common look: two spines, small type and few ticks."""
    axes.spines[["top", "right"]].set_visible(False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_tick_params(labelsize=SMALL, length=2.5, pad=2)
        axis.set_major_locator(round_ticks(4))
        axis.label.set_fontsize(SIZE)
        axis.get_offset_text().set_fontsize(SMALL)
    return axes


def grid(
    rows: int, columns: int, height: float, width: float = WIDTH, **options: Any
) -> tuple[Figure, np.ndarray]:
    """Return a figure and its rows × columns of dressed panels. `options` go to `Figure.subplots`."""
    figure = canvas(height, width)
    panels = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in panels.flat:
        dress(axes)
    return figure, panels


def title(axes: Axes, text: str) -> None:
    """Give a panel its title."""
    axes.set_title(text, fontsize=SIZE, pad=4)


def remark(axes: Axes, text: str, colour: str = INK, right: bool = False) -> None:
    """Write a few words in a top corner of a panel, over whatever is drawn there."""
    axes.text(
        0.98 if right else 0.03,
        0.98,
        text,
        transform=axes.transAxes,
        ha="right" if right else "left",
        va="top",
        size=_REMARK_SIZE,
        color=colour,
        in_layout=False,
        bbox={"fc": axes.get_facecolor(), "lw": 0, "alpha": 0.8, "pad": 0.5},
    )


def blank(axes: Axes, text: str) -> None:
    """Say why a panel has nothing to show, and remove its ticks."""
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", size=SMALL, c=GREY)
    axes.tick_params(left=False, bottom=False, labelleft=False, labelbottom=False)


def histogram(axes: Axes, heights: np.ndarray, edges: np.ndarray, **look: Any) -> None:
    """Draw a filled histogram. `Axes.stairs` would find its limits slowly, as if each step were a curve."""
    axes.add_artist(StepPatch(heights, edges, fill=True, **{"lw": 0, **look}))
    axes.update_datalim([(edges[0], 0), (edges[-1], heights.max())])
    axes.autoscale_view()


def name_ticks(
    axis: Axis, positions: ArrayLike, names: Sequence[str], size: float, rotation: float = 0
) -> None:
    """Put users' names on the ticks of an axis."""
    axis.set_tick_params(labelsize=size, labelrotation=rotation)
    if all(name.isascii() and "$" not in name for name in names):
        # These need nothing from `literal`, so no tick has to be built for them yet.
        axis.set_major_locator(FixedLocator(np.asarray(positions).tolist()))
        axis.set_major_formatter(FixedFormatter(names))
    else:
        axis.set_ticks(positions, names)


def brief(value: float, digits: int = 3) -> str:
    """Return a number to a few significant digits, with no exponent below a million."""
    return f"{float(f'{value:.{digits}g}'):g}".replace("inf", "∞")


def power(value: float, _position: float | None = None) -> str:
    """Return the label of a tick on a logarithmic axis: plain from 0.01 to 1000, and else a power of ten.

    The exponent is written in superscript characters, because matplotlib's mathtext is slow.
    """
    if value == 0 or 0.01 <= float(f"{abs(value):.3g}") <= 1000:
        return f"{value:.4g}".replace("-", "−")
    mantissa, exponent = f"{value:.3e}".split("e")
    factor = "" if float(mantissa) == 1 else f"{float(mantissa):g}×".replace("-", "−")
    return f"{factor}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"


def log_ticks(axis: Axis, low: float, high: float) -> None:
    """Tick a logarithmic axis. The fewer decades it spans, the more ticks each gets, so there are a few."""
    decades = np.log10(high) - np.log10(low)
    if decades < 0.75:
        axis.set_major_locator(round_ticks(5))
    elif decades < 1.3:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=6))
    elif decades < 2.1:
        axis.set_major_locator(LogLocator(subs=(1, 3), numticks=6))
    else:
        axis.set_major_locator(LogLocator(subs=(1,), numticks=6))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(power))


def log_range(*arrays: ArrayLike, least: float = 1.1) -> tuple[float, float] | None:
    """Return limits around the finite, positive values, or None if there are none.

    Each end has a margin of 5% of the range in the logarithm, and of a factor of `least` or more.
    """
    values = np.concatenate([np.ravel(array) for array in arrays])
    values = values[np.isfinite(values) & (values > 0)]
    if not values.size:
        return None
    margin = max(10 ** (0.05 * np.ptp(np.log10(values))), least)
    return float(values.min() / margin), float(values.max() * margin)


def log_axis(axes: Axes, which: Literal["x", "y"], *arrays: ArrayLike, least: float = 1.1) -> bool:
    """Make an axis logarithmic over these values. If none is positive, change nothing and return False."""
    limits = log_range(*arrays, least=least)
    if limits is None:
        return False
    if which == "x":
        axes.set_xlim(limits)
        axes.set_xscale("log", nonpositive="mask")
    else:
        axes.set_ylim(limits)
        axes.set_yscale("log", nonpositive="mask")
    log_ticks(axes.xaxis if which == "x" else axes.yaxis, *limits)
    return True


def ellipse(centre: tuple[float, float], covariance: np.ndarray, level: float, **look: Any) -> Ellipse:
    """Return the ellipse that holds a bivariate normal with probability `level`. `look` styles it.

    Its squared radius in standard deviations is −2 log(1 − level), a quantile of χ²(2).
    """
    variances, directions = np.linalg.eigh(np.nan_to_num(covariance, posinf=0, neginf=0))
    squared_radius = -2 * np.log1p(-level)
    width, height = 2 * np.sqrt(squared_radius * np.maximum(variances, 0))
    angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
    return Ellipse(centre, width, height, angle=angle, **{"fill": False, "zorder": 3, **look})


def finish(figure: Figure, columns: int = 4) -> Figure:
    """Gather the labelled artists into one legend above the panels, and make all text `literal`."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    if entries:
        legend = figure.legend(
            entries.values(),
            entries,
            loc="outside upper center",
            ncols=columns,
            frameon=False,
            fontsize=SMALL,
        )
        for key in legend.legend_handles:
            # The faint dots of a cloud could not be seen alone.
            if isinstance(key, Line2D) and key.get_markersize() < _SMALLEST_LEGEND_MARKER:
                key.set(markersize=_SMALLEST_LEGEND_MARKER, alpha=1)
    return literal(figure)


def _existing_texts(artist: Artist) -> Iterator[Text]:
    """Yield the texts under an artist. Unlike `findobj`, this does not make each axis build all its ticks."""
    if isinstance(artist, Text):
        yield artist
    elif isinstance(artist, Axis):
        yield artist.label
        yield artist.get_offset_text()
        for tick in artist.majorTicks:
            yield tick.label1
            yield tick.label2
    else:
        for child in artist.get_children():
            yield from _existing_texts(child)


def literal(figure: Figure) -> Figure:
    """Keep every name as text, whatever dollars or backslashes it holds, in fonts that have its characters.

    Ticks that matplotlib builds later are missed, so `name_ticks` builds at once any whose names need this.
    """
    for text in _existing_texts(figure):
        text.set_parse_math(False)
        text.set_usetex(False)
        text.set_fontfamily(font_families(text.get_text()))
    return figure
