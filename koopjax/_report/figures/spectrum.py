"""The spectrum of a record beside that of its model, and the stabilization diagram."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._results.modes import Modes
from ..._results.modes_text import worth_showing
from . import needs
from .style import BLUE, GREY, INK, ORANGE, PALE, SMALL, VERMILION, finish, grid, log_axis

_MARKED_MODES = 10  # More lines and numbers would hide the spectrum.
_LABEL_WIDTH = 0.02  # of the axis; numbers closer than this are stacked
_LABEL_LEVELS = 3  # So many stacked numbers fit above the panel.

# How far a pole may move from one order to the next and still count as the same. They only colour the dots.
_SAME_FREQUENCY = 0.01  # of the frequency
_SAME_DAMPING = 0.25  # of the damping
_SAME_DAMPING_FLOOR = 0.002  # so that a damping near 0 can pass too


def _stored_rows(result: Modes, field: str) -> np.ndarray:
    """Return the data of a figure, which a stored result may lack."""
    needs.expect(result, Modes)
    rows = getattr(result, field)
    if not len(rows):
        raise needs.NothingToDraw(
            f"This result holds no {field}. Run modes again, on a record that oscillates."
        )
    return rows


def _mark_modes(axes: Axes, result: Modes) -> float:
    """Mark and number the leading modes, and return the highest frequency worth showing."""
    shown = worth_showing(result)[:_MARKED_MODES]
    highest = 0.5 / (result.record.dt or 1)
    if shown:
        highest = min(highest, 2 * result.frequency[shown].max())
    previous = -np.inf
    level = 0
    for k in sorted(shown, key=lambda k: result.frequency[k]):
        frequency = result.frequency[k]
        style, label = (":", "flagged mode") if result.flags[k] else ("-", "mode")
        axes.axvline(frequency, c=VERMILION, lw=0.7, ls=style, alpha=0.6, zorder=1, label=label)
        level = (level + 1) % _LABEL_LEVELS if frequency - previous < _LABEL_WIDTH * highest else 0
        previous = frequency
        axes.annotate(
            str(k + 1),
            (frequency, 1),
            (0, 2 + 8 * level),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            ha="center",
            size=SMALL,
            c=VERMILION,
        )
    axes.set(xlim=(0, highest), xlabel="frequency (Hz)")
    axes.locator_params("x", nbins=8)
    return highest


def spectrum(result: Modes) -> Figure:
    """Draw the record's power spectrum, the fitted model's over it, and the leading modes."""
    frequency, measured, modelled = _stored_rows(result, "spectrum").T
    figure, ((axes,),) = grid(1, 1, 3.1)
    visible = frequency <= _mark_modes(axes, result)
    axes.plot(frequency, measured, c=INK, lw=0.7, label="record")
    axes.plot(frequency, modelled, c=ORANGE, lw=1.3, label=f"{result.model} model")
    log_axis(axes, "y", measured[visible], modelled[visible])
    axes.set_ylabel("power of the scaled channels (1/Hz)")
    return finish(figure)


def stabilization(result: Modes) -> Figure:
    """Draw the poles of the starting DMD at each order, marked by whether the order before had them too."""
    order, frequency, damping = _stored_rows(result, "stabilization").T
    # Each matrix is poles × poles: a row says which poles of the order before match that row's pole.
    of_order_before = np.array([order[order < n].max(initial=0) for n in order])[:, None] == order
    same_frequency = of_order_before & (np.abs(frequency - frequency[:, None]) <= _SAME_FREQUENCY * frequency)
    same_damping = np.abs(damping - damping[:, None]) <= _SAME_DAMPING * np.abs(damping) + _SAME_DAMPING_FLOOR
    keeps_frequency = same_frequency.any(axis=1)
    keeps_both = (same_frequency & same_damping).any(axis=1)

    figure, ((axes,),) = grid(1, 1, 3.4)
    _mark_modes(axes, result)
    for chosen, label, look in (
        (~keeps_frequency, "new", {"c": PALE, "ms": 2.5}),
        (keeps_frequency & ~keeps_both, "same frequency", {"c": GREY, "mfc": "white", "ms": 3.5}),
        (keeps_both, "same frequency and damping", {"c": BLUE, "ms": 3.5}),
    ):
        axes.plot(frequency[chosen], order[chosen], "o", label=label, **look)
    axes.set(ylabel="order", ylim=(0, order.max() + 2))
    return finish(figure, columns=5)
