"""Mode shapes over many channels: as pictures where they fill a grid, and otherwise as profiles."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._io.record import Record
from .names import labels
from .style import BLUE, PALE, SMALL, finish, grid, name_ticks, power, round_ticks, title

_MOST_NAMED_CHANNELS = 24  # More names than this would overlap under a profile.
_MOST_POINTS = 1000  # A longer profile is drawn as the range of each run of channels.
_MOST_ELONGATION = 6  # A picture with longer sides than this ratio is stretched to fill its panel.


class Field(NamedTuple):
    """One mode over the channels of a record.

    Attributes:
        name: Its heading.
        values: Its complex entry for each channel.
        error: The uncertainty of each entry, on the same scale.
    """

    name: str
    values: np.ndarray
    error: np.ndarray


def _normalizing_factor(values: np.ndarray) -> np.ndarray:
    """Return the factor that makes the largest entry 1. A mode has no phase or size of its own."""
    largest = values[np.abs(values).argmax()]
    return 1 / largest if largest else np.ones_like(largest)


def _plane(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the plane of a grid along its two longest axes, through the middle of any others."""
    kept = np.argsort(shape, kind="stable")[-2:]
    index = tuple(slice(None) if axis in kept else length // 2 for axis, length in enumerate(shape))
    return values.reshape(shape)[index]


def _draw_picture(axes: Axes, plane: np.ndarray, signed: bool) -> None:
    """Draw a plane as an image: from −1 to 1 if it is `signed`, and otherwise from 0 to its largest."""
    high = 1 if signed else np.max(plane, where=np.isfinite(plane), initial=0) or 1
    image = axes.imshow(
        plane,
        cmap="RdBu_r" if signed else "viridis",
        vmin=-high if signed else 0,
        vmax=high,
        aspect="equal" if max(plane.shape) < _MOST_ELONGATION * min(plane.shape) else "auto",
    )
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.04, 1)), format=power)
    bar.locator = round_ticks(3)
    bar.ax.tick_params(labelsize=SMALL, length=2, pad=1)
    axes.spines[:].set_visible(True)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(round_ticks(3, integer=True))


def _draw_profile(axes: Axes, values: np.ndarray, names: Sequence[str], signed: bool) -> None:
    """Draw values along the channels: as named bars if they are few, and otherwise as a band."""
    axes.axhline(0, c=PALE, lw=0.8)
    if len(values) <= _MOST_NAMED_CHANNELS:
        axes.bar(np.arange(len(values)), values, color=BLUE)
        name_ticks(axes.xaxis, np.arange(len(values)), labels(names, 12), 6, rotation=90)
    else:
        starts = np.arange(0, len(values), math.ceil(len(values) / _MOST_POINTS))
        low = np.minimum.reduceat(values, starts)
        high = np.maximum.reduceat(values, starts)
        axes.fill_between(starts, low, high, color=BLUE, lw=0.8)
        axes.set_xlabel("channel")
    axes.yaxis.set_major_formatter(power)
    axes.set_ylim(-1.1 if signed else 0, 1.1 if signed else None)


def draw_fields(record: Record, fields: Sequence[Field], error_name: str) -> Figure:
    """Draw a row for each mode: its real part, its imaginary part, and its uncertainty."""
    is_grid = sum(side > 1 for side in record.shape) > 1
    height, width = _plane(fields[0].error, record.shape).shape if is_grid else (4, 5)
    row_inches = 0.65 + 1.5 * np.clip(height / width, 0.3, 1.3)
    figure, panels = grid(len(fields), 3, 0.1 + len(fields) * row_inches)
    for row, field in zip(panels, fields, strict=True):
        factor = _normalizing_factor(field.values)
        values = factor * field.values
        error = np.abs(factor) * field.error
        parts = {f"{field.name}\nreal part": values.real, "imaginary part": values.imag, error_name: error}
        for axes, (heading, part) in zip(row, parts.items(), strict=True):
            title(axes, heading)
            if is_grid:
                _draw_picture(axes, _plane(part, record.shape), part is not error)
            else:
                _draw_profile(axes, part, record.channels[: len(part)], part is not error)
    return finish(figure)
