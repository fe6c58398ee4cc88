"""Variance, ratio, bias, frequency and damping along one axis of a sweep."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from ..._errors import InputError, check_whole
from ..._results.estimates import varies
from ..._results.sweep import Sweep
from ..._results.verdict import AGREES
from . import needs, style
from .densities import theories
from .style import BLUE, COLOURS, DASHES, INK, PALE, blank, finish, grid, log_axis, title

AXIS_NAMES = {"scales": "scale on sigma", "sigmas": "sigma", "snr": "signal-to-noise (dB)"}
_MODES = 4


@dataclass(frozen=True, eq=False)
class _Cut:
    """The points of a sweep along one axis, with the other held."""

    result: Sweep
    points: np.ndarray  # flat indices of (level, length), by rising x
    x: np.ndarray
    label: str
    logarithmic: bool

    def take(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(-1, *array.shape[self.result.samples.ndim :])[self.points]

    def lay_out(self, axes: Axes, labelled: bool) -> None:
        positive = self.x[self.x > 0]
        if len(self.x) == 1:
            axes.set_xticks(self.x, [style.power(self.x[0])])
        elif self.logarithmic and len(positive) == len(self.x):
            log_axis(axes, "x", self.x)
        elif self.logarithmic and positive.size:
            # A level of 0 has no logarithm, so it sits one step to the left of the others.
            axes.set_xscale("symlog", linthresh=positive[0], linscale=0.6)
            axes.set_xticks([0, *positive[:: -(-len(positive) // 4)]])
            axes.set_xticks([], minor=True)
            axes.set_xlim(-0.3 * positive[0], 1.5 * positive[-1])
            axes.xaxis.set_major_formatter(FuncFormatter(style.power))
        axes.set_xlabel(self.label if labelled else "")


def _cut(result: Sweep, level: int | None, length: int | None) -> _Cut:
    needs.expect(result, Sweep)
    points = np.arange(result.samples.size).reshape(len(result.levels), -1)
    (levels, lengths), name = points.shape, AXIS_NAMES[result.axis]
    if level is not None and length is not None:
        raise InputError("level and length each hold one axis of the sweep still. Give only one of them.")
    if level is None and (length is not None or levels > 1 or lengths == 1):
        longest = 0 if result.lengths is None else int(result.lengths.argmax())
        k = check_whole("length, an index,", longest if length is None else length, -lengths, lengths - 1)
        label = name + ("" if result.lengths is None else f", {result.lengths[k]:,} rows")
        order = np.argsort(result.levels)
        return _Cut(result, points[order, k], result.levels[order], label, result.axis != "snr")
    if result.lengths is None:
        raise needs.NothingToDraw("This sweep has one record length. Run it again with lengths.")
    k = check_whole("level, an index,", level or 0, -levels, levels - 1)
    order = np.argsort(result.lengths)
    return _Cut(
        result, points[k, order], result.lengths[order], f"rows ({name}: {result.levels[k]:.3g})", True
    )


def _ratios(axes: Axes, cut: _Cut, names: list[str]) -> None:
    tolerance = cut.result.settings["tolerance"]
    axes.axhspan(1 - tolerance, 1 + tolerance, color=PALE, alpha=0.6, lw=0, label=f"±{100 * tolerance:g}%")
    shown: list[Any] = [1 - tolerance, 1 + tolerance]
    for name in names:
        verdicts = [cut.result.verdicts[name][k] for k in cut.points]
        low, high = np.array([(v.lowest, v.highest) for v in verdicts], dtype=float).T
        agrees, colour = np.array([v.outcome == AGREES for v in verdicts]), COLOURS[name]
        axes.fill_between(cut.x, low, high, color=colour, alpha=0.15, lw=0)
        for edge in (low, high):
            axes.plot(cut.x, edge, c=colour, ls=DASHES[name], lw=1, marker="o", ms=3.5, mfc="white", mew=0.7)
            axes.plot(cut.x[agrees], edge[agrees], "o", c=colour, ms=3.5)
        shown += [low, high]
    log_axis(axes, "y", *shown)
    axes.set_ylabel("theory ÷ Monte Carlo")


def sweep(result: Sweep, *, length: int | None = None, level: int | None = None) -> Figure:
    """Variance, each theory's ratio to the Monte Carlo, and bias, against noise.

    Where lengths were swept too, `length` is the index of the one to draw, by default the longest.
    Giving `level`, an index into `result.levels`, draws against record length at that level instead.
    """
    cut = _cut(result, level, length)
    figure, panels = grid(2, 2, 5)
    spread, bias, both, close = panels.flat
    moves = cut.take(varies(result.empirical)).reshape(len(cut.x), -1)
    measured = np.where(moves, cut.take(result.empirical.variance).reshape(moves.shape), np.nan)
    order = np.argsort(np.log(np.nan_to_num(measured, nan=1e-300)).sum(axis=0))
    ends, shown = np.unique(order[[0, -1]]), [measured[:, order[[0, -1]]]]
    spread.plot(cut.x, measured[:, ends], "o", c=INK, ms=3, zorder=3)[0].set_label("Monte Carlo")
    for name, theory in theories(result).items():
        shown.append(cut.take(theory.variance).reshape(len(cut.x), -1)[:, ends])
        marker = "_" if len(cut.x) == 1 else ""
        lines = spread.plot(cut.x, shown[-1], c=COLOURS[name], ls=DASHES[name], marker=marker, ms=16, lw=1.3)
        lines[0].set_label(name)
    log_axis(spread, "y", *shown)
    spread.set_ylabel("variance")
    title(spread, "the widest and the narrowest element")

    shifts = np.where(moves, np.abs(cut.take(result.empirical.bias)).reshape(moves.shape), 0)
    largest, typical = shifts.max(axis=1), np.median(shifts, axis=1)
    bias.plot(cut.x, largest, "o-", c=INK, ms=3, lw=1)
    bias.plot(cut.x, typical, "s:", c=style.GREY, ms=3, lw=1)
    bias.axhline(1, c=PALE, lw=1, zorder=0)
    log_axis(bias, "y", largest, typical, 1)
    bias.set_ylabel("|bias| (standard deviations)")
    title(bias, "bias: the largest (●) and the median (■)")

    _ratios(both, cut, list(theories(result)))
    title(both, "range of ratios over the elements")
    _ratios(close, cut, ["analytic"])
    title(close, "the analytic theory alone")
    for k, axes in enumerate(panels.flat):
        cut.lay_out(axes, k > 1)
    figure.align_ylabels()
    return finish(figure)


def _follow(means: np.ndarray, quiet_first: bool) -> list[np.ndarray]:
    """Each leading mode's index at every point. Numbers go by modulus, so they change as noise grows."""
    path = means if quiet_first else means[::-1]
    leading = np.flatnonzero(path[0].imag > 0)
    tracks = []
    for k in (leading if leading.size else np.arange(means.shape[1]))[:_MODES]:
        track = [k]
        for before, after in pairwise(path):
            track.append(np.abs(after - before[track[-1]]).argmin())
        tracks.append(np.array(track if quiet_first else track[::-1]))
    return tracks


def sweep_modes(result: Sweep, *, length: int | None = None, level: int | None = None) -> Figure:
    """Frequency and damping of up to four leading modes, against noise. The options are those of `sweep`."""
    cut = _cut(result, level, length)
    spectrum = needs.spectrum(result)
    means = cut.take(spectrum.analytic.mean)
    tracks = _follow(means, quiet_first=result.axis != "snr")
    quantities = [("frequency", "frequency (Hz)", 1)] * (spectrum.analytic.frequency is not None)
    quantities.append(("damping", "damping (%)", 100))
    figure, panels = grid(len(tracks), len(quantities) + 1, 0.8 + 1.6 * len(tracks))
    for number, (row, track) in enumerate(zip(panels, tracks, strict=True), 1):
        at = np.arange(len(track)), track
        for axes, (field, label, unit) in zip(row, quantities, strict=False):
            centre, mean, expected, found = (
                cut.take(getattr(law, field + suffix))[at]
                for suffix in ("", "_variance")
                for law in (spectrum.analytic, spectrum.empirical)
            )
            centre, mean, found = unit * centre, unit * mean, unit * np.sqrt(found)
            # Where first order has broken down, its band would swamp the panel.
            expected = np.where(cut.take(spectrum.damping_reliable)[at], unit * np.sqrt(expected), np.nan)
            axes.fill_between(
                cut.x, centre - 2 * expected, centre + 2 * expected, color=BLUE, alpha=0.2, lw=0
            )
            axes.plot(cut.x, centre, c=BLUE, lw=1.3, label="analytic, ±2 sd")
            axes.errorbar(cut.x, mean, 2 * found, fmt="o", c=INK, ms=2.5, lw=0.8, label="Monte Carlo, ±2 sd")
            axes.set_ylabel(label)
        row[-1].plot(cut.x, expected, c=BLUE, lw=1.3, marker="_" if len(cut.x) == 1 else "", ms=16)
        found = np.where(found > 1e-12, found, np.nan)  # less is the eigensolver's rounding
        row[-1].plot(cut.x, found, "o", c=INK, ms=2.5)
        row[-1].set_ylabel("sd of damping (points)")
        if not log_axis(row[-1], "y", expected, found):
            blank(row[-1], "does not vary")
        title(row[0], f"mode {number}")
        for axes in row:
            cut.lay_out(axes, False)
    figure.supxlabel(cut.label, size=style.SIZE)
    figure.align_ylabels()
    return finish(figure)
