"""Eigenvalue clouds in the complex plane, with their analytic ellipses."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..._results.estimates import Eigenvalues
from ..._results.validation import Validation
from . import needs
from .densities import normal, worst_first
from .style import BLUE, GREY, INK, PALE, blank, ellipse, finish, grid, power, title

_LEVEL = 0.95
_MOST_POINTS = 12_000
_CLOSE_UPS = 4
_CLOUD: dict[str, Any] = {
    "ls": "",
    "marker": "o",
    "ms": 1.5,
    "mew": 0,
    "c": GREY,
    "alpha": 0.5,
    "rasterized": True,
}


def _plane(axes: Axes, spectrum: Eigenvalues, cloud: np.ndarray, frame: np.ndarray) -> None:
    """Everything, in a square round the points of `frame`."""
    middle = complex(frame.real.min() + frame.real.max(), frame.imag.min() + frame.imag.max()) / 2
    half = 0.56 * max(np.ptp(frame.real), np.ptp(frame.imag), 1e-9)
    # The second set of angles keeps the arc smooth under any zoom on 1.
    angles = np.union1d(np.linspace(-np.pi, np.pi, 361), np.linspace(-1, 1, 101) * min(2 * half, 1))
    axes.plot(np.cos(angles), np.sin(angles), c=INK, lw=0.6, ls=":", label="unit circle")
    axes.plot(cloud.real.ravel(), cloud.imag.ravel(), label="Monte Carlo", **_CLOUD)
    axes.plot(spectrum.observed.real, spectrum.observed.imag, "x", c=INK, ms=4, mew=0.8, label="observed")
    law = spectrum.analytic
    axes.plot(law.mean.real, law.mean.imag, "o", c=BLUE, ms=2.5, mew=0, zorder=4, label="analytic mean")
    for k in np.flatnonzero(spectrum.reliable):
        centre = law.mean[k]
        axes.add_patch(
            ellipse((centre.real, centre.imag), law.covariance[k], _LEVEL, ec=BLUE, in_layout=False)
        )
    axes.set(xlim=(middle.real - half, middle.real + half), ylim=(middle.imag - half, middle.imag + half))
    axes.set(xlabel="Re λ", ylabel="Im λ", aspect="equal")


def _close_up(axes: Axes, spectrum: Eigenvalues, cloud: np.ndarray, k: int) -> None:
    mean, trusted = spectrum.analytic.mean[k], bool(spectrum.reliable[k])
    name = f"analytic λ{k + 1} = {mean.real:.5g}" + (f"+{mean.imag:.3g}j" if mean.imag else "")
    doubt = f"\n{spectrum.ambiguous[k]:.0%} of matches ambiguous" if spectrum.ambiguous[k] >= 0.01 else ""
    title(axes, name + doubt)
    if not np.ptp(cloud.real) > 1e-13 * abs(mean):
        return blank(axes, "does not vary")
    # The power of ten goes into the axis labels, which keeps the ticks short.
    unit = 10 ** np.floor(np.log10(np.abs(cloud - mean).max() / 2))
    offsets, covariance = (cloud - mean) / unit, spectrum.analytic.covariance[k] / unit**2
    times, deviation = "" if unit == 1 else f" (×{power(unit)})", np.sqrt(covariance[0, 0])
    look: dict[str, Any] = {"lw": 1.3, "ls": "-" if trusted else "--", "color": BLUE}
    look["label"] = "analytic law" if trusted else "analytic law, gap too small"
    axes.set_xlabel(f"Re λ − mean{times}")
    if mean.imag or np.mean(offsets.imag != 0) > 0.05:
        axes.plot(offsets.real[:3000], offsets.imag[:3000], **_CLOUD)
        axes.set_ylabel(f"Im λ − mean{times}")
        if not trusted:
            # A law that has broken down can be vast, and must not set the scale.
            axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
        if mean.imag:
            axes.add_patch(ellipse((0, 0), covariance, _LEVEL, in_layout=False, **look))
        else:
            axes.plot([-1.96 * deviation, 1.96 * deviation], [0, 0], **look)
        return None
    heights, edges = np.histogram(offsets.real, 40, density=True)
    axes.stairs(heights, edges, fill=True, color=PALE)
    if 0 < deviation < np.inf:
        x = np.linspace(edges[0], edges[-1], 200)
        axes.plot(x, normal(x, 0, deviation), **look)
    axes.set(yticks=[], ylabel="density (λ is real)", ylim=(0, 1.25 * heights.max()))


def _telling(spectrum: Eigenvalues) -> list[int]:
    """The largest of each pair or real value, and the one that the analytic law fits worst."""
    upper = spectrum.analytic.mean.imag >= 0
    order = worst_first(spectrum.analytic.variance, spectrum.empirical.variance)
    worst = order[(upper & spectrum.reliable)[order]][:1].tolist()
    return sorted(list(dict.fromkeys(worst + np.flatnonzero(upper).tolist()))[:_CLOSE_UPS])


def eigenvalues(result: Validation) -> Figure:
    """Eigenvalue clouds and analytic 95% ellipses: the whole plane, a zoom, and single ones close up."""
    needs.expect(result, Validation)
    spectrum = needs.spectrum(result)
    needs.draws(result)
    assert result.eigenvalue_draws is not None
    shown, means = _telling(spectrum), spectrum.analytic.mean
    cloud = result.eigenvalue_draws[: max(_MOST_POINTS // len(means), 20)]
    rows, columns = (1, 3) if len(shown) == 1 else (2, 2 if len(shown) == 2 else 3)
    figure, panels = grid(rows, columns, 0.5 + 2.3 * rows, 7.2 if columns == 3 else 5.6)
    whole, zoom, *others = panels.flat
    _plane(whole, spectrum, cloud, np.append(cloud, [1, -1, 1j, -1j]))
    title(whole, "all eigenvalues")
    distance = np.abs(means - 1)
    near = distance <= min(0.3, 3 * np.median(distance))
    if near.any():
        _plane(zoom, spectrum, cloud, np.append(cloud[:, near], 1))
    else:
        _plane(zoom, spectrum, cloud, cloud)
    title(zoom, "near 1" if near.any() else "zoomed")
    zoom.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    for axes, k in zip(others, shown, strict=False):
        _close_up(axes, spectrum, result.eigenvalue_draws[:, k], k)
    for axes in others[len(shown) :]:
        axes.remove()
    return finish(figure, columns=3)
