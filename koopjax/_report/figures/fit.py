"""The figures of a fit: what the correction does to the eigenvalues, the operator, and the mode shapes."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._results.fit import Fit
from ..._results.fit_tables import excludes_zero
from ..._results.fit_text import frequency_unit, oscillations
from . import needs
from .fields import Field, draw_fields
from .names import labels
from .style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PALE,
    SMALL,
    VERMILION,
    ellipse,
    finish,
    grid,
    power,
    round_ticks,
    title,
)

_CLOSE_UPS = 3
_MOST_NAMES = 24  # More names than this would overlap along an axis.
_MOST_MARKED = 40  # In a larger matrix, the mark of an element would hide its colour.


def leading_modes(result: Fit) -> list[int]:
    """Return the oscillations by energy, reliable ones first, and then the real eigenvalues likewise."""
    needs.expect(result, Fit)
    if not result.rank:
        raise needs.NothingToDraw("Nothing in this record stands above the noise, so it has no operator.")
    real = np.flatnonzero(result.eigenvalues.imag == 0)
    groups = (oscillations(result), real[np.argsort(-result.energy[real], kind="stable")])
    return [int(index) for group in groups for index in sorted(group, key=lambda k: not result.reliable[k])]


def _name(result: Fit, index: int) -> str:
    value = result.eigenvalues[index]
    name = f"λ{index + 1} = {value.real:.4g}"
    if value.imag:
        name = f"{result.frequency[index]:.3g} {frequency_unit(result)}, {100 * result.damping[index]:.2g}%"
    return name if result.reliable[index] else f"{name} (not reliable)"


def _draw_eigenvalues(axes: Axes, result: Fit, indices: np.ndarray) -> None:
    """Draw these eigenvalues, each joined to its uncorrected value, within limits that hold them all."""
    corrected = result.eigenvalues[indices]
    uncorrected = result.uncorrected_eigenvalues[indices]
    reliable = result.reliable[indices]
    ends = np.stack([uncorrected, corrected])
    axes.plot(ends.real, ends.imag, c=PALE, lw=0.8)
    axes.plot(uncorrected.real, uncorrected.imag, "x", c=VERMILION, ms=5, label="plain least squares")
    axes.plot(corrected.real[reliable], corrected.imag[reliable], "o", c=BLUE, ms=3.5, label="corrected")
    if not reliable.all():
        doubted = corrected[~reliable]
        axes.plot(doubted.real, doubted.imag, "o", c=GREY, mfc="none", ms=4, label="corrected, not reliable")
    level = result.settings["level"]
    for index in indices[reliable]:
        centre = result.eigenvalues[index]
        region = ellipse((centre.real, centre.imag), result.eigenvalue_covariance[index], level, ec=BLUE)
        axes.add_patch(region)
    axes.plot([], [], c=BLUE, lw=1, label=f"{100 * level:g}% region")
    axes.margins(0.15)
    axes.autoscale_view()
    axes.autoscale(False)

    # The arc is drawn finely only where it can be seen, so that it is smooth in a close-up.
    corners = np.add.outer(axes.get_xlim(), 1j * np.array(axes.get_ylim()))
    angles = np.linspace(np.angle(corners).min(), np.angle(corners).max(), 200)
    if corners.real.min() < 0:
        angles = np.linspace(-np.pi, np.pi, 400)
    axes.plot(np.cos(angles), np.sin(angles), c=INK, lw=0.6, ls=":", label="no damping")
    axes.set_xlabel("real part")
    axes.ticklabel_format(useOffset=False)
    axes.xaxis.set_major_locator(round_ticks(3))


def correction(result: Fit) -> Figure:
    """Draw the eigenvalues before and after the correction for noise, with close-ups of the strongest."""
    close_ups = [index for index in leading_modes(result) if result.reliable[index]][:_CLOSE_UPS]
    figure, panels = grid(1, 1 + len(close_ups), 2.7, width=7.2 if close_ups else 4.5)
    overview, *others = panels[0]
    _draw_eigenvalues(overview, result, np.flatnonzero(result.eigenvalues.imag >= 0))
    overview.set_ylabel("imaginary part")
    title(overview, "all eigenvalues")
    for axes, index in zip(others, close_ups, strict=True):
        _draw_eigenvalues(axes, result, np.array([index]))
        title(axes, _name(result, index))
    return finish(figure, columns=5 if close_ups else 2)


def _draw_matrix(axes: Axes, matrix: np.ndarray, limit: float, names: Sequence[str]) -> None:
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit)
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.04, 1)), format=power)
    bar.locator = round_ticks(4)
    bar.ax.tick_params(labelsize=SMALL, length=2, pad=1)
    axes.spines[:].set_visible(True)
    axes.set_xlabel("to")
    axes.set_ylabel("from")
    if len(names) <= _MOST_NAMES:
        axes.set_xticks(range(len(names)), labels(names, 12), rotation=90, size=6)
        axes.set_yticks(range(len(names)), labels(names, 12), size=6)


def operator(result: Fit) -> Figure:
    """Draw K with its significant elements marked, and how far plain least squares is from it."""
    leading_modes(result)
    figure, panels = grid(1, 2, 3.5)
    left, right = panels[0]
    significant = excludes_zero(result.operator_interval)
    # The diagonal is near 1 for any finely sampled system, and would hide the rest.
    change = result.operator - np.eye(len(significant))
    marked = len(change) <= _MOST_MARKED
    _draw_matrix(left, change if marked else change * significant, np.abs(change).max() or 1, result.features)
    title(left, "K − I" if marked else "K − I, where K is significant")
    if marked:
        rows, columns = np.nonzero(significant)
        left.plot(columns, rows, "o", c=INK, mec="white", mew=0.5, ms=3.5, label="K differs from zero")

    reach = np.ptp(result.operator_interval, axis=-1) / 2
    # An exact element has a width of rounding, which is no yardstick.
    measurable = reach > 1e-9 * np.abs(result.operator).max()
    bias = np.divide(
        result.uncorrected_operator - result.operator, reach, out=np.zeros_like(reach), where=measurable
    )
    _draw_matrix(right, bias, max(np.abs(bias).max(), 1), result.features)
    title(right, "error of plain least squares, in units of ±")
    return finish(figure)


def fit_shapes(result: Fit, chosen: Sequence[int]) -> Figure:
    """Draw the shapes of these modes: with error bars for a few channels, and as fields for many."""
    reach = (
        result.shape_interval.real[..., 1] - result.shapes.real,
        result.shape_interval.imag[..., 1] - result.shapes.imag,
    )
    channels = result.shapes.shape[1]
    if channels > _MOST_NAMES or len(result.record.shape) > 1:
        fields = [
            Field(_name(result, k), result.shapes[k], np.maximum(reach[0][k], reach[1][k])) for k in chosen
        ]
        return draw_fields(result.record, fields, f"± at {100 * result.settings['level']:g}%")

    # Each channel is shown beside its own motion, so that channels in small units can be seen.
    motion = result.record.values[:, :channels].std(axis=0)
    weights = np.divide(1, motion, out=np.zeros(channels), where=motion > 0)
    figure, panels = grid(len(chosen), 1, 0.9 + 1.3 * len(chosen), sharex=True)
    places = np.arange(channels)
    for axes, index in zip(panels[:, 0], chosen, strict=True):
        scale = weights / (np.abs(result.shapes[index] * weights).max() or 1)
        shape = result.shapes[index] * scale
        parts = (("in phase", shape.real, BLUE, -0.18), ("a quarter cycle ahead", shape.imag, ORANGE, 0.18))
        for (label, heights, colour, shift), errors in zip(parts, reach, strict=True):
            # The bars of an undetermined mode run off the panel.
            bars = np.minimum(errors[index], np.finfo(float).max ** 0.5) * scale
            axes.bar(places + shift, heights, 0.36, color=colour, label=label)
            axes.errorbar(places + shift, heights, np.minimum(bars, 3), ls="none", c=INK, lw=0.8, capsize=1.5)
        axes.axhline(0, c=PALE, lw=0.8)
        axes.set_ylim(-1.15, 1.15)
        title(axes, _name(result, index))
    panels[-1, 0].set_xticks(
        places, labels(result.record.channels[:channels], 14), rotation=90 * (channels > 8)
    )
    return finish(figure)
