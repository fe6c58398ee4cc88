"""Eigenvalue clouds in the complex plane, with their analytic ellipses."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._results.estimates import Eigenvalues
from ..._results.validation import Validation
from . import needs
from .densities import normal, worst_first
from .style import (
    BLUE,
    GREY,
    INK,
    PALE,
    WIDTH,
    blank,
    ellipse,
    finish,
    grid,
    histogram,
    power,
    round_ticks,
    title,
)

_LEVEL = 0.95  # The share of a cloud that its ellipse should hold.
_HALF_WIDTH = 1.96  # Of a normal interval at that level, in standard deviations.
_CLOSE_UPS = 4  # With the whole plane and the zoom, these fill two rows of three panels.
# More points than these add only drawing time: in the whole plane, and in a close-up.
_MOST_POINTS = 12_000
_MOST_POINTS_CLOSE_UP = 3000
# The zoom shows the eigenvalues within this distance of 1, where a finely sampled record's modes lie.
_NEAR_ONE = 0.3
# A close-up mentions confusion with a neighbour from this share of realizations.
_NOTABLE_AMBIGUITY = 0.01
# A real eigenvalue is drawn in the plane if it leaves the real axis in this share of realizations.
_OFTEN_COMPLEX = 0.05
# A cloud narrower than this share of its eigenvalue is the eigensolver's rounding.
_ROUNDING = 1e-13

_CLOUD: dict[str, Any] = {
    "ls": "",
    "marker": "o",
    "ms": 1.5,
    "mew": 0,
    "c": GREY,
    "alpha": 0.5,
    "rasterized": True,
}


def _draw_plane(axes: Axes, spectrum: Eigenvalues, cloud: np.ndarray, framed: np.ndarray) -> None:
    """Draw all the eigenvalues, and show the square of the complex plane around the points `framed`."""
    middle = complex(framed.real.min() + framed.real.max(), framed.imag.min() + framed.imag.max()) / 2
    half_side = 0.56 * max(np.ptp(framed.real), np.ptp(framed.imag), 1e-9)
    # The second set of angles keeps the arc smooth under any zoom on 1.
    angles = np.union1d(np.linspace(-np.pi, np.pi, 361), np.linspace(-1, 1, 101) * min(2 * half_side, 1))
    axes.plot(np.cos(angles), np.sin(angles), c=INK, lw=0.6, ls=":", label="unit circle")
    axes.plot(cloud.real.ravel(), cloud.imag.ravel(), label="Monte Carlo", **_CLOUD)
    observed = spectrum.observed
    axes.plot(observed.real, observed.imag, "x", c=INK, ms=4, mew=0.8, label="record as given")
    theory = spectrum.analytic
    axes.plot(theory.mean.real, theory.mean.imag, "o", c=BLUE, ms=2.5, mew=0, zorder=4, label="analytic mean")
    for index in np.flatnonzero(spectrum.reliable):
        centre = (theory.mean[index].real, theory.mean[index].imag)
        axes.add_artist(ellipse(centre, theory.covariance[index], _LEVEL, ec=BLUE, in_layout=False))
    axes.set_xlim(middle.real - half_side, middle.real + half_side)
    axes.set_ylim(middle.imag - half_side, middle.imag + half_side)
    axes.set(xlabel="Re λ", ylabel="Im λ", aspect="equal")


def _draw_real_density(axes: Axes, offsets: np.ndarray, deviation: float, look: dict[str, Any]) -> None:
    heights, edges = np.histogram(offsets, 40, density=True)
    histogram(axes, heights, edges, color=PALE)
    if 0 < deviation < np.inf:
        x = np.linspace(edges[0], edges[-1], 200)
        axes.plot(x, normal(x, 0, deviation), **look)
    axes.set(yticks=[], ylabel="density (λ is real)", ylim=(0, 1.25 * heights.max()))


def _draw_close_up(axes: Axes, spectrum: Eigenvalues, cloud: np.ndarray, index: int) -> None:
    """Draw the realizations of one eigenvalue around its analytic mean, with the theory's prediction."""
    mean = spectrum.analytic.mean[index]
    is_reliable = bool(spectrum.reliable[index])
    heading = f"λ{index + 1} = {mean.real:.5g}" + (f"+{mean.imag:.3g}j" if mean.imag else "")
    if spectrum.ambiguous[index] >= _NOTABLE_AMBIGUITY:
        heading += f"\nconfused in {spectrum.ambiguous[index]:.0%} of fits"
    title(axes, heading)
    if not np.ptp(cloud.real) > _ROUNDING * abs(mean):
        blank(axes, "does not vary")
        return
    # The power of ten goes into the axis labels, which keeps the ticks short.
    unit = 10 ** np.floor(np.log10(np.abs(cloud - mean).max() / 2))
    unit_text = "" if unit == 1 else f" (×{power(unit)})"
    offsets = (cloud - mean) / unit
    covariance = spectrum.analytic.covariance[index] / unit**2
    deviation = np.sqrt(covariance[0, 0])
    look: dict[str, Any] = {
        "lw": 1.3,
        "ls": "-" if is_reliable else "--",
        "color": BLUE,
        "label": "analytic theory" if is_reliable else "analytic, unreliable here",
    }
    axes.set_xlabel(f"Re λ − mean{unit_text}")
    if not mean.imag and np.mean(offsets.imag != 0) <= _OFTEN_COMPLEX:
        _draw_real_density(axes, offsets.real, deviation, look)
        return
    drawn = offsets[:_MOST_POINTS_CLOSE_UP]
    axes.plot(drawn.real, drawn.imag, **_CLOUD)
    axes.set_ylabel(f"Im λ − mean{unit_text}")
    if not is_reliable:
        # A prediction that has broken down can be vast, and must not set the scale.
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
    if mean.imag:
        axes.add_patch(ellipse((0, 0), covariance, _LEVEL, in_layout=False, **look))
    else:
        axes.plot([-_HALF_WIDTH * deviation, _HALF_WIDTH * deviation], [0, 0], **look)


def _close_up_indices(spectrum: Eigenvalues) -> list[int]:
    """Choose the reliable eigenvalue that the theory fits worst, then the largest. A pair counts once."""
    is_upper = spectrum.analytic.mean.imag >= 0
    ranking = worst_first(spectrum.analytic.variance, spectrum.empirical.variance)
    worst = ranking[(is_upper & spectrum.reliable)[ranking]][:1]
    candidates = dict.fromkeys([*worst.tolist(), *np.flatnonzero(is_upper).tolist()])
    return sorted(list(candidates)[:_CLOSE_UPS])


def eigenvalues(result: Validation) -> Figure:
    """Draw eigenvalue clouds and analytic 95% ellipses: the whole plane, a zoom, and single ones close up."""
    needs.expect(result, Validation)
    spectrum = needs.spectrum(result)
    needs.draws(result)
    assert result.eigenvalue_draws is not None
    shown = _close_up_indices(spectrum)
    means = spectrum.analytic.mean
    cloud = result.eigenvalue_draws[: max(_MOST_POINTS // len(means), 20)]
    rows = 1 if len(shown) == 1 else 2
    columns = 2 if len(shown) == 2 else 3
    figure, panels = grid(rows, columns, 0.5 + 2.3 * rows, WIDTH if columns == 3 else 5.6)
    whole, zoom, *others = panels.flat

    _draw_plane(whole, spectrum, cloud, np.append(cloud, [1, -1, 1j, -1j]))
    title(whole, "all eigenvalues")

    distance = np.abs(means - 1)
    is_near = distance <= min(_NEAR_ONE, 3 * np.median(distance))
    _draw_plane(zoom, spectrum, cloud, np.append(cloud[:, is_near], 1) if is_near.any() else cloud)
    title(zoom, "near 1" if is_near.any() else "zoomed")
    zoom.xaxis.set_major_locator(round_ticks(3))

    for axes, index in zip(others, shown, strict=False):
        _draw_close_up(axes, spectrum, result.eigenvalue_draws[:, index], index)
    for axes in others[len(shown) :]:
        axes.remove()
    return finish(figure, columns=3)
