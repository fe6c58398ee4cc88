"""Mode shapes over many channels: as pictures where they fill a grid, and otherwise as profiles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..._io.record import Record
from .names import labels
from .style import BLUE, PALE, SMALL, finish, grid, power, title

_NAMED = 24
_MOST_POINTS = 1000


class Field(NamedTuple):
    """One mode, with an entry for each channel."""

    name: str
    values: np.ndarray  # complex
    error: np.ndarray


def _upright(values: np.ndarray) -> np.ndarray:
    """A mode has no phase or size of its own. This factor makes its largest entry 1."""
    largest = values[np.abs(values).argmax()]
    return 1 / largest if largest else np.ones_like(largest)


def _plane(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The two longest axes of a grid, through the middle of any others."""
    kept = np.argsort(shape, kind="stable")[-2:]
    return values.reshape(shape)[tuple(slice(None) if k in kept else n // 2 for k, n in enumerate(shape))]


def _picture(axes: Axes, plane: np.ndarray, signed: bool) -> None:
    high = 1 if signed else np.max(plane, where=np.isfinite(plane), initial=0) or 1
    image = axes.imshow(
        plane,
        cmap="RdBu_r" if signed else "viridis",
        vmin=-high if signed else 0,
        vmax=high,
        aspect="equal" if max(plane.shape) < 6 * min(plane.shape) else "auto",
    )
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.04, 1)), format=power)
    bar.locator = MaxNLocator(3, steps=[1, 2, 5, 10])
    bar.ax.tick_params(labelsize=SMALL, length=2, pad=1)
    axes.spines[:].set_visible(True)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(3, integer=True, steps=[1, 2, 5, 10]))


def _profile(axes: Axes, values: np.ndarray, names: Sequence[str], signed: bool) -> None:
    axes.axhline(0, c=PALE, lw=0.8)
    if len(values) <= _NAMED:
        axes.bar(np.arange(len(values)), values, color=BLUE)
        axes.set_xticks(range(len(values)), labels(names, 12), rotation=90, size=6)
    else:
        starts = np.arange(0, len(values), -(-len(values) // _MOST_POINTS))
        low, high = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
        axes.fill_between(starts, low, high, color=BLUE, lw=0.8)
        axes.set_xlabel("channel")
    axes.yaxis.set_major_formatter(power)
    axes.set_ylim(-1.1 if signed else 0, 1.1 if signed else None)


def draw_fields(record: Record, fields: Sequence[Field], error_name: str) -> Figure:
    """A row for each mode: its real part, its imaginary part, and its uncertainty."""
    pictured = sum(side > 1 for side in record.shape) > 1
    height, width = _plane(fields[0].error, record.shape).shape if pictured else (4, 5)
    figure, panels = grid(
        len(fields), 3, 0.1 + len(fields) * (0.65 + 1.5 * np.clip(height / width, 0.3, 1.3))
    )
    for row, field in zip(panels, fields, strict=True):
        factor = _upright(field.values)
        values, error = factor * field.values, np.abs(factor) * field.error
        parts = {f"{field.name}\nreal part": values.real, "imaginary part": values.imag, error_name: error}
        for axes, (heading, part) in zip(row, parts.items(), strict=True):
            title(axes, heading)
            if pictured:
                _picture(axes, _plane(part, record.shape), part is not error)
            else:
                _profile(axes, part, record.channels[: len(part)], part is not error)
    return finish(figure)
