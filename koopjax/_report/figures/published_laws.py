"""The Monte Carlo beside the paper's Marchenko–Pastur and Haar laws."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..._results.law_checks import SpectralDraws
from ..._results.validation import Validation
from ...laws import haar
from . import needs
from .names import labels
from .style import GREEN, GREY, INK, PALE, SERIES, VERMILION, brief, finish, grid, log_axis, remark, title

_LAW = "Marchenko–Pastur (published)"
_CLOUD = 400


def _draws(result: Validation) -> SpectralDraws:
    needs.expect(result, Validation)
    needs.spectrum(result)
    needs.draws(result)
    return result._spectral_draws


def _density(axes: Axes, values: np.ndarray, curve: tuple[np.ndarray, np.ndarray] | None) -> None:
    low, high = values.min(), values.max()
    margin = 1e-6 * (abs(high) or 1)
    heights, edges = np.histogram(values, 30, (low - margin, high + margin), density=True)
    # The outline keeps a cloud visible that is narrower than a pixel.
    axes.stairs(heights, edges, fill=True, fc=PALE, ec=GREY, lw=0.8, label="Monte Carlo")
    top = heights.max()
    if curve is not None:
        x, y = (part[curve[1] > 1e-4 * curve[1].max()] for part in curve)
        if not 0.2 < (factor := top / y.max()) < 5:
            y = y * factor
            remark(axes, f"law's height ×{brief(factor, 2)}", VERMILION)
        axes.plot(x, y, "--", c=VERMILION, lw=1.3, label=_LAW)
        top = max(top, y.max())
    axes.set(yticks=[], ylim=(0, 1.18 * top))
    left, right = axes.get_xlim()
    long = right - left < 0.01 * max(abs(right), 1)
    axes.xaxis.set_major_locator(MaxNLocator(2 if long else 3, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.xaxis.set_major_formatter(lambda value, _: f"{value:.8g}".replace("-", "−"))


def eigenvalue_densities(result: Validation) -> Figure:
    """Densities of the ordered eigenvalues and singular values, under the Marchenko–Pastur law."""
    draws, p = _draws(result), len(result.features)
    needs.spread(result)
    ranks = sorted({0, (p - 1) // 2, p - 1})
    columns = [("all together", list(range(p)))] * (p > 1) + [(f"number {k + 1} of {p}", [k]) for k in ranks]
    figure, panels = grid(2, len(columns), 3.9, max(3.6, 1.8 * len(columns)))
    if draws.law is not None:
        # Denser towards both edges, where the extreme ranks are narrow.
        x = np.sqrt(draws.law.support[1]) * np.sin(np.linspace(0, np.pi / 2, 600)) ** 2
        curves = draws.law.ordered_root_pdf(x, p)
    for (top, bottom), (name, chosen) in zip(panels.T, columns, strict=True):
        curve = None if draws.law is None else (x, curves[chosen].mean(axis=0))
        _density(top, draws.eigenvalues.real[:, chosen], curve)
        _density(bottom, draws.singular[:, chosen], curve)
        title(top, name)
        top.set_xlabel("Re λ")
        bottom.set_xlabel("singular value ÷ √p")
    panels[0, 0].set_ylabel("density of\neigenvalues")
    panels[1, 0].set_ylabel("density of\nsingular values")
    return finish(figure)


def eigenvalue_moments(result: Validation) -> Figure:
    """The first four raw moments of each ordered eigenvalue and singular value, and the law's."""
    draws, p = _draws(result), len(result.features)
    size = 4 if p <= 12 else 2.2
    singular = np.mean(draws.singular[..., None] ** np.arange(1, 5), axis=0)
    series = [
        (needs.spectrum(result).ordered_moments, "Re λ, Monte Carlo", INK, "o"),
        (singular, "singular value ÷ √p, Monte Carlo", GREEN, "s"),
    ]
    if draws.law is not None:
        series.append((draws.law.ordered_root_moments(p), _LAW, VERMILION, "^--"))
    figure, panels = grid(2, 2, 3.9, sharex=True)
    for k, (axes, name) in enumerate(zip(panels.flat, ("first", "second", "third", "fourth"), strict=True)):
        for moments, label, colour, marker in series:
            look: dict[str, Any] = (
                {"mfc": "none", "ms": 1.5 * size, "mew": 0.8} if marker == "s" else {"ms": size}
            )
            axes.plot(np.arange(1, p + 1), moments[:, k], marker, c=colour, lw=1, label=label, **look)
        if k % 2:
            log_axis(axes, "y", *(moments[:, k] for moments, *_ in series))
        axes.set_ylabel(f"{name} moment")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    for axes in panels[1]:
        axes.set_xlabel("place in descending order")
    figure.align_ylabels()
    return finish(figure)


def eigenvectors(result: Validation) -> Figure:
    """Clouds of two entries of the leading eigenfunctions and modes, beside Haar samples.

    Magnitudes are drawn, because an eigenvector has no sign or phase of its own. Vectors are numbered as
    in the paper, by the descending real part of their eigenvalues.
    """
    draws, p = _draws(result), len(result.features)
    if p < 2:
        raise needs.NothingToDraw("With one feature every eigenvector is ±1. Use more channels or delays.")
    # The two halves of a pair have the same magnitudes.
    shown = np.flatnonzero(np.mean(draws.eigenvalues.imag < 0, axis=0) < 0.9)[: len(SERIES)]
    right, left = (np.abs(side[:_CLOUD, :, shown]) for side in (draws.right, draws.left))
    uniform = np.abs(haar(p, len(right))[:, :, shown])
    clouds = {
        "eigenfunctions, Monte Carlo": right,
        "modes, Monte Carlo": left,
        "Haar samples (published)": uniform,
    }
    names = labels(result.features, 22)
    figure, (panels,) = grid(1, 3, 2.85)
    for axes, (name, cloud) in zip(panels, clouds.items(), strict=True):
        heaviest = np.argsort(-cloud.mean(axis=(0, 2)), kind="stable")[:2]
        a, b = (0, 1) if cloud is uniform else sorted(heaviest)
        for column, (k, colour, marker) in enumerate(zip(shown, SERIES, "os^D", strict=False)):
            x, y = cloud[:, a, column], cloud[:, b, column]
            size = 5 if max(np.ptp(x), np.ptp(y)) < 0.02 else 2
            label = f"eigenvector {k + 1}"
            axes.plot(x, y, marker, c=colour, ms=size, mew=0, alpha=0.6, label=label, rasterized=True)
        title(axes, name)
        axes.set(xlim=(-0.04, 1.04), ylim=(-0.04, 1.04), aspect="equal")
        first, second = ("any entry", "another") if cloud is uniform else (names[a], names[b])
        axes.set(xlabel=f"|{first}|", ylabel=f"|{second}|")
    return finish(figure)
