"""The spectrum of a record under that of its model, and the stabilization diagram."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._results.modes import Modes
from . import needs
from .style import BLUE, GREY, INK, ORANGE, PALE, SMALL, VERMILION, finish, grid, log_axis

_MARKED = 10
_STEADY = 0.01, 0.25  # how far frequency and damping may move from one order to the next, as shares


def _stored(result: Modes, name: str) -> np.ndarray:
    needs.expect(result, Modes)
    if not len(rows := getattr(result, name)):
        raise needs.NothingToDraw(
            f"This result holds no {name}. Run modes again, on a record that oscillates."
        )
    return rows


def _marked(axes: Axes, result: Modes) -> float:
    """Mark the leading modes, and return the highest frequency worth showing."""
    shown, (low, high) = result._worth_showing()[:_MARKED], (0.0, float(result.spectrum[-1, 0]))
    if shown:
        high = min(high, 2 * result.frequency[shown].max())
    last, level = -np.inf, 0
    for k in sorted(shown, key=lambda k: result.frequency[k]):
        frequency = result.frequency[k]
        axes.axvline(
            frequency,
            c=VERMILION,
            lw=0.7,
            ls=":" if result.flags[k] else "-",
            alpha=0.6,
            zorder=1,
            label="flagged mode" if result.flags[k] else "mode",
        )
        last, level = frequency, (level + 1) % 3 if frequency - last < 0.02 * high else 0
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
    axes.set(xlim=(low, high), xlabel="frequency (Hz)")
    axes.locator_params("x", nbins=8)
    return high


def spectrum(result: Modes) -> Figure:
    """The record's power spectrum, the fitted model's over it, and the leading modes."""
    frequency, seen, modelled = _stored(result, "spectrum").T
    figure, ((axes,),) = grid(1, 1, 3.1)
    inside = frequency <= _marked(axes, result)
    axes.plot(frequency, seen, c=INK, lw=0.7, label="record")
    axes.plot(frequency, modelled, c=ORANGE, lw=1.3, label=f"{result.model} model")
    log_axis(axes, "y", seen[inside], modelled[inside])
    axes.set_ylabel("power of the scaled channels (1/Hz)")
    return finish(figure)


def stabilization(result: Modes) -> Figure:
    """The poles of the starting DMD at each order, marked by whether the order before had them too."""
    order, frequency, damping = _stored(result, "stabilization").T
    before = np.array([order[order < n].max(initial=0) for n in order])[:, None] == order
    in_frequency = before & (np.abs(frequency - frequency[:, None]) <= _STEADY[0] * frequency)
    in_both = in_frequency & (np.abs(damping - damping[:, None]) <= _STEADY[1] * np.abs(damping) + 0.002)
    steady, partly = in_both.any(axis=1), in_frequency.any(axis=1)
    figure, ((axes,),) = grid(1, 1, 3.4)
    _marked(axes, result)
    for some, label, look in (
        (~partly, "new", {"c": PALE, "ms": 2.5}),
        (partly & ~steady, "same frequency", {"c": GREY, "mfc": "white", "ms": 3.5}),
        (steady, "same frequency and damping", {"c": BLUE, "ms": 3.5}),
    ):
        axes.plot(frequency[some], order[some], "o", label=label, **look)
    axes.set(ylabel="order", ylim=(0, order.max() + 2))
    return finish(figure, columns=5)
