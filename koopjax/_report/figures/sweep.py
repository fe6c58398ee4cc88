"""Variance, ratio, bias, frequency and damping along one axis of a sweep."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from ..._errors import InputError, check_whole
from ..._results.estimates import Eigenvalues, varies
from ..._results.sweep import Sweep
from ..._results.verdict import AGREES
from . import needs
from .style import BLUE, COLOURS, DASHES, GREY, INK, PALE, SIZE, blank, finish, grid, log_axis, power, title
from .variances import draw_tolerance

_AXIS_LABELS = {"scales": "multiple of sigma", "sigmas": "sigma", "snr": "signal-to-noise (dB)"}
_MOST_MODES = 4  # Each takes a row of panels, and more would not fit a page.
# A standard deviation of damping below this, in percentage points, is the eigensolver's rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class _Cut:
    """The points of a sweep along one of its two axes, with the other held still.

    Attributes:
        result: The sweep.
        points: The flat indices of the points, by rising `x`.
        x: The level, or the length, at each.
        label: What `x` is.
        logarithmic: Whether `x` belongs on a logarithmic axis.
    """

    result: Sweep
    points: np.ndarray
    x: np.ndarray
    label: str
    logarithmic: bool

    def take(self, array: np.ndarray) -> np.ndarray:
        """Return one of the sweep's arrays at these points."""
        own_shape = array.shape[self.result.samples.ndim :]
        return array.reshape(-1, *own_shape)[self.points]

    def take_elements(self, array: np.ndarray) -> np.ndarray:
        """Return an array that is shaped like K as point × element."""
        return self.take(array).reshape(len(self.x), -1)

    @property
    def line_marker(self) -> str:
        """The marker of a theory's line. Through a single point, a line alone would not show."""
        return "_" if len(self.x) == 1 else ""

    def set_up_axis(self, axes: Axes) -> None:
        """Scale and tick a panel's horizontal axis."""
        positive = self.x[self.x > 0]
        if len(self.x) == 1:
            axes.set_xticks(self.x, [power(self.x[0])])
        elif self.logarithmic and len(positive) == len(self.x):
            log_axis(axes, "x", self.x)
        elif self.logarithmic and positive.size:
            # A level of 0 has no logarithm, so it sits one step to the left of the others.
            axes.set_xscale("symlog", linthresh=positive[0], linscale=0.6)
            axes.set_xticks([0, *positive[:: math.ceil(len(positive) / 4)]])
            axes.set_xticks([], minor=True)
            axes.set_xlim(-0.3 * positive[0], 1.5 * positive[-1])
            axes.xaxis.set_major_formatter(FuncFormatter(power))


def _cut(result: Sweep, level: int | None, length: int | None) -> _Cut:
    """Return the cut that a user asked for. By default it runs along the levels, if there are several."""
    needs.expect(result, Sweep)
    if level is not None and length is not None:
        raise InputError("level and length each hold one axis of the sweep still. Give only one of them.")
    points = np.arange(result.samples.size).reshape(len(result.levels), -1)
    level_count, length_count = points.shape
    label = _AXIS_LABELS[result.axis]
    if level is None and (length is not None or level_count > 1 or length_count == 1):
        if length is None:
            length = 0 if result.lengths is None else int(result.lengths.argmax())
        length = check_whole("length, an index,", length, -length_count, length_count - 1)
        if result.lengths is not None:
            label += f", {result.lengths[length]:,} rows"
        order = np.argsort(result.levels)
        return _Cut(result, points[order, length], result.levels[order], label, result.axis != "snr")
    if result.lengths is None:
        raise needs.NothingToDraw("This sweep has one record length. Run it again with lengths.")
    level = check_whole("level, an index,", level or 0, -level_count, level_count - 1)
    order = np.argsort(result.lengths)
    label = f"rows ({label}: {result.levels[level]:.3g})"
    return _Cut(result, points[level, order], result.lengths[order], label, logarithmic=True)


def _draw_variances(axes: Axes, cut: _Cut) -> None:
    """Draw the variances of the two elements that vary most and least over the whole cut."""
    empirical = cut.result.empirical
    measured = np.where(cut.take_elements(varies(empirical)), cut.take_elements(empirical.variance), np.nan)
    log_sizes = np.log(np.nan_to_num(measured, nan=np.finfo(float).tiny)).sum(axis=0)
    extremes = np.unique(np.argsort(log_sizes)[[0, -1]])
    drawn = [measured[:, extremes]]
    lines = axes.plot(cut.x, drawn[0], "o", c=INK, ms=3, zorder=3)
    lines[0].set_label("Monte Carlo")
    for name, theory in cut.result._theories().items():
        predicted = cut.take_elements(theory.variance)[:, extremes]
        lines = axes.plot(
            cut.x, predicted, c=COLOURS[name], ls=DASHES[name], marker=cut.line_marker, ms=16, lw=1.3
        )
        lines[0].set_label(name)
        drawn.append(predicted)
    log_axis(axes, "y", *drawn)
    axes.set_ylabel("variance")
    title(axes, "the elements that vary most and least")


def _draw_bias(axes: Axes, cut: _Cut) -> None:
    empirical = cut.result.empirical
    bias = np.where(cut.take_elements(varies(empirical)), np.abs(cut.take_elements(empirical.bias)), 0)
    largest = bias.max(axis=1)
    median = np.median(bias, axis=1)
    axes.plot(cut.x, largest, "o-", c=INK, ms=3, lw=1)
    axes.plot(cut.x, median, "s:", c=GREY, ms=3, lw=1)
    axes.axhline(1, c=PALE, lw=1, zorder=0)
    log_axis(axes, "y", largest, median, 1)
    axes.set_ylabel("|bias| (standard deviations)")
    title(axes, "bias: the largest (●) and the median (■)")


def _draw_ratios(axes: Axes, cut: _Cut, theories: list[str]) -> None:
    """Draw each theory's lowest and highest ratio to the Monte Carlo, with filled markers where it agrees."""
    tolerance = cut.result.settings["tolerance"]
    draw_tolerance(axes, tolerance)
    drawn = [np.array([1 - tolerance, 1 + tolerance])]
    for name in theories:
        verdicts = [cut.result.verdicts[name][point] for point in cut.points]
        lowest, highest = np.array([(verdict.lowest, verdict.highest) for verdict in verdicts], float).T
        agrees = np.array([verdict.outcome == AGREES for verdict in verdicts])
        colour = COLOURS[name]
        axes.fill_between(cut.x, lowest, highest, color=colour, alpha=0.15, lw=0)
        for edge in (lowest, highest):
            axes.plot(cut.x, edge, c=colour, ls=DASHES[name], lw=1, marker="o", ms=3.5, mfc="white", mew=0.7)
            axes.plot(cut.x[agrees], edge[agrees], "o", c=colour, ms=3.5)
        drawn += [lowest, highest]
    log_axis(axes, "y", *drawn)
    axes.set(xlabel=cut.label, ylabel="theory ÷ Monte Carlo")


def sweep(result: Sweep, *, length: int | None = None, level: int | None = None) -> Figure:
    """Draw the variance, the bias, and each theory's ratio to the Monte Carlo, against noise.

    Where lengths were swept too, `length` is the index of the one to draw, by default the longest.
    Giving `level`, an index into `result.levels`, draws against record length at that level instead.
    """
    cut = _cut(result, level, length)
    figure, ((variances, bias), (all_ratios, analytic_ratios)) = grid(2, 2, 5)
    _draw_variances(variances, cut)
    _draw_bias(bias, cut)
    _draw_ratios(all_ratios, cut, list(result._theories()))
    title(all_ratios, "range of ratios over the elements")
    _draw_ratios(analytic_ratios, cut, ["analytic"])
    title(analytic_ratios, "the analytic theory alone")
    for axes in figure.axes:
        cut.set_up_axis(axes)
    figure.align_ylabels()
    return finish(figure)


def _successors(followed: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
    """Return the index of a different eigenvalue for each of `followed`, matching the closest first."""
    distance = np.abs(followed[:, None] - eigenvalues)
    # The lower member of a pair is the same mode as the upper one, so it is the last resort.
    distance += (eigenvalues.imag < 0) * distance.max()
    successors = np.zeros(len(followed), int)
    for _ in followed:
        mode, index = np.unravel_index(distance.argmin(), distance.shape)
        successors[mode] = index
        distance[mode] = np.inf
        distance[:, index] = np.inf
    return successors


def _follow_modes(eigenvalues: np.ndarray, quietest_first: bool) -> np.ndarray:
    """Return each leading mode's index among the eigenvalues at every point, as mode × point.

    Eigenvalues are numbered by modulus, so a mode's index changes as noise grows. The modes are followed from
    the quiet end. One that noise destroys continues as a real eigenvalue, and not as another of the modes.
    """
    path = eigenvalues if quietest_first else eigenvalues[::-1]
    leading = np.flatnonzero(path[0].imag > 0)
    if not leading.size:
        leading = np.arange(eigenvalues.shape[1])
    indices = [leading[:_MOST_MODES]]
    for before, after in pairwise(path):
        indices.append(_successors(before[indices[-1]], after))
    return np.column_stack(indices if quietest_first else indices[::-1])


def _draw_quantity(
    axes: Axes, cut: _Cut, spectrum: Eigenvalues, track: np.ndarray, field: str, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """Draw one mode's "frequency" or "damping", times `scale`.

    Return its standard deviations by the theory and by the Monte Carlo.
    """

    def along_track(array: np.ndarray) -> np.ndarray:
        return cut.take(array)[np.arange(len(track)), track]

    predicted = scale * along_track(getattr(spectrum.analytic, field))
    measured = scale * along_track(getattr(spectrum.empirical, field))
    predicted_deviation = scale * np.sqrt(along_track(getattr(spectrum.analytic, f"{field}_variance")))
    measured_deviation = scale * np.sqrt(along_track(getattr(spectrum.empirical, f"{field}_variance")))
    # Where first-order theory has broken down, its band would swamp the panel.
    predicted_deviation = np.where(along_track(spectrum.damping_reliable), predicted_deviation, np.nan)
    band = 2 * predicted_deviation
    axes.fill_between(cut.x, predicted - band, predicted + band, color=BLUE, alpha=0.2, lw=0)
    axes.plot(cut.x, predicted, c=BLUE, lw=1.3, label="analytic, ±2 sd")
    bars = 2 * measured_deviation
    axes.errorbar(cut.x, measured, bars, fmt="o", c=INK, ms=2.5, lw=0.8, label="Monte Carlo, ±2 sd")
    return predicted_deviation, measured_deviation


def _draw_damping_deviation(axes: Axes, cut: _Cut, predicted: np.ndarray, measured: np.ndarray) -> None:
    measured = np.where(measured > _ROUNDING, measured, np.nan)
    axes.plot(cut.x, predicted, c=BLUE, lw=1.3, marker=cut.line_marker, ms=16)
    axes.plot(cut.x, measured, "o", c=INK, ms=2.5)
    axes.set_ylabel("sd of damping (points)")
    if not log_axis(axes, "y", predicted, measured):
        blank(axes, "does not vary")


def sweep_modes(result: Sweep, *, length: int | None = None, level: int | None = None) -> Figure:
    """Draw the frequency and damping of up to four leading modes against noise, with `sweep`'s options."""
    cut = _cut(result, level, length)
    spectrum = needs.spectrum(result)
    tracks = _follow_modes(cut.take(spectrum.analytic.mean), quietest_first=result.axis != "snr")
    has_frequency = spectrum.analytic.frequency is not None
    figure, panels = grid(len(tracks), 3 if has_frequency else 2, 0.8 + 1.6 * len(tracks))
    for number, (row, track) in enumerate(zip(panels, tracks, strict=True), 1):
        if has_frequency:
            _draw_quantity(row[0], cut, spectrum, track, "frequency", 1)
            row[0].set_ylabel("frequency (Hz)")
        predicted, measured = _draw_quantity(row[-2], cut, spectrum, track, "damping", 100)
        row[-2].set_ylabel("damping (%)")
        _draw_damping_deviation(row[-1], cut, predicted, measured)
        title(row[0], f"mode {number}")
        for axes in row:
            cut.set_up_axis(axes)
    figure.supxlabel(cut.label, size=SIZE)
    figure.align_ylabels()
    return finish(figure)
