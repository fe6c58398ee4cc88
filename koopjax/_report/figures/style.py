"""The look of every figure, set on the figure itself so that matplotlib's global state is left alone."""

from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from .names import font_families

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, PURPLE, ORANGE = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"
INK, GREY, PALE = "#222222", "#8C8C8C", "#D4D4D4"
COLOURS = {"analytic": BLUE, "published": VERMILION}
DASHES = {"analytic": "-", "published": "--"}
SERIES = (BLUE, ORANGE, GREEN, PURPLE)

WIDTH = 7.2  # inches: both columns of a journal page
SIZE, SMALL = 8.5, 7.5
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def canvas(height: float, width: float = WIDTH) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def dress(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=SMALL, length=2.5, pad=2)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axis.label.set_fontsize(SIZE)
        axis.get_offset_text().set_fontsize(SMALL)
    return axes


def grid(rows: int, columns: int, height: float, width: float = WIDTH, **options: Any) -> tuple[Figure, Any]:
    """A figure and its rows × columns of axes."""
    figure = canvas(height, width)
    panels = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in panels.flat:
        dress(axes)
    return figure, panels


def title(axes: Axes, text: str) -> None:
    axes.set_title(text, fontsize=SIZE, pad=4)


def remark(axes: Axes, text: str, colour: str = INK, right: bool = False) -> None:
    """A few words in a top corner."""
    x, side = (0.98, "right") if right else (0.03, "left")
    words = axes.text(x, 0.98, text, transform=axes.transAxes, ha=side, va="top", size=7, c=colour)
    words.set(in_layout=False, bbox={"fc": axes.get_facecolor(), "lw": 0, "alpha": 0.8, "pad": 0.5})


def blank(axes: Axes, text: str) -> None:
    """Say why a panel has nothing to show."""
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", size=SMALL, c=GREY)
    axes.tick_params(left=False, bottom=False, labelleft=False, labelbottom=False)


def brief(value: float, digits: int = 3) -> str:
    """A few digits, with no exponent below a million."""
    return f"{float(f'{value:.{digits}g}'):g}".replace("inf", "∞")


def power(value: float, _position: Any = None) -> str:
    """A tick of a logarithmic axis. Mathtext would be slow, and would read names as formulas."""
    if value == 0 or 0.00999 < abs(value) < 1001:
        return f"{value:.4g}".replace("-", "−")
    mantissa, exponent = f"{value:.3e}".split("e")
    factor = "" if float(mantissa) == 1 else f"{float(mantissa):g}×".replace("-", "−")
    return f"{factor}10{str(int(exponent)).translate(_RAISED)}"


def log_ticks(axis: Any, low: float, high: float) -> None:
    decades = np.log10(high) - np.log10(low)
    if decades < 0.75:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        steps = (1, 2, 5) if decades < 1.3 else (1, 3) if decades < 2.1 else (1,)
        axis.set_major_locator(LogLocator(subs=steps, numticks=6))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(power))


def log_range(*arrays: Any, least: float = 1.1) -> tuple[float, float] | None:
    """The range of the values that a logarithm can show, widened by a factor of `least` or more."""
    values = np.concatenate([np.ravel(array) for array in arrays])
    values = values[np.isfinite(values) & (values > 0)]
    if not values.size:
        return None
    margin = max(10 ** (0.05 * np.ptp(np.log10(values))), least)
    return float(values.min() / margin), float(values.max() * margin)


def log_axis(axes: Axes, which: Literal["x", "y"], *arrays: Any, least: float = 1.1) -> bool:
    """Make an axis logarithmic over these values. False, and no change, if none is positive."""
    if (limits := log_range(*arrays, least=least)) is None:
        return False
    axes.set(**{f"{which}lim": limits})
    getattr(axes, f"set_{which}scale")("log", nonpositive="mask")
    log_ticks(getattr(axes, f"{which}axis"), *limits)
    return True


def ellipse(centre: tuple[float, float], covariance: np.ndarray, level: float, **look: Any) -> Ellipse:
    """The region that holds a normal pair with this probability."""
    values, vectors = np.linalg.eigh(np.nan_to_num(covariance, posinf=0, neginf=0))
    width, height = 2 * np.sqrt(-2 * np.log1p(-level) * np.maximum(values, 0))
    angle = np.degrees(np.arctan2(vectors[1, 0], vectors[0, 0]))
    return Ellipse(centre, width, height, angle=angle, **{"fill": False, "zorder": 3, **look})


def finish(figure: Figure, columns: int = 4) -> Figure:
    """Gather the labelled artists into one legend above the panels."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries = entries | {k: v for k, v in zip(labels, handles, strict=True) if k not in entries}
    if entries:
        legend = figure.legend(
            entries.values(),
            entries,
            loc="outside upper center",
            ncols=columns,
            frameon=False,
            fontsize=SMALL,
        )
        for handle in legend.legend_handles:
            if isinstance(handle, Line2D) and handle.get_markersize() < 4:
                handle.set(markersize=4, alpha=1)
    return literal(figure)


def literal(figure: Figure) -> Figure:
    """Keep every name as text, whatever dollars or backslashes it holds."""
    for text in figure.findobj(Text):
        text.set(parse_math=False, usetex=False, fontfamily=font_families(text.get_text()))
    return figure
