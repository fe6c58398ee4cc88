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
from .style import (
    GREEN,
    GREY,
    INK,
    PALE,
    SERIES,
    VERMILION,
    WIDTH,
    brief,
    finish,
    grid,
    histogram,
    log_axis,
    remark,
    round_ticks,
    title,
)

_LAW_LABEL = "Marchenko–Pastur (published)"
_POINTS_IN_A_CLOUD = 400  # More would hide the clouds of the other eigenvectors.
# The law's curve is drawn where it is above this share of its peak.
_VISIBLE_DENSITY = 1e-4
# The curve is scaled to the histogram if their heights differ by more than this factor.
_LARGEST_HEIGHT_RATIO = 5
# An eigenvalue below the real axis in this share of realizations is the second member of a pair.
_USUALLY_CONJUGATE = 0.9


def _spectral_draws(result: Validation) -> SpectralDraws:
    needs.expect(result, Validation)
    needs.spectrum(result)
    needs.draws(result)
    return result._spectral_draws


def _draw_density(axes: Axes, values: np.ndarray, curve: tuple[np.ndarray, np.ndarray] | None) -> None:
    """Draw a histogram of `values`, and the law's density `curve` (x, y) over it."""
    margin = 1e-6 * (abs(values.max()) or 1)  # So that equal values still have a range.
    heights, edges = np.histogram(values, 30, (values.min() - margin, values.max() + margin), density=True)
    # The outline keeps a histogram visible that is narrower than a pixel.
    histogram(axes, heights, edges, fc=PALE, ec=GREY, lw=0.8, label="Monte Carlo")
    top = heights.max()
    if curve is not None:
        x, density = curve
        visible = density > _VISIBLE_DENSITY * density.max()
        factor = top / density.max()
        if not 1 / _LARGEST_HEIGHT_RATIO < factor < _LARGEST_HEIGHT_RATIO:
            density = density * factor
            remark(axes, f"law's height ×{brief(factor, 2)}", VERMILION)
        axes.plot(x[visible], density[visible], "--", c=VERMILION, lw=1.3, label=_LAW_LABEL)
        top = max(top, density.max())
    axes.set(yticks=[], ylim=(0, 1.18 * top))
    left, right = axes.get_xlim()
    needs_many_digits = right - left < 0.01 * max(abs(right), 1)
    axes.xaxis.set_major_locator(round_ticks(2 if needs_many_digits else 3, min_n_ticks=1))
    axes.xaxis.set_major_formatter(lambda value, _: f"{value:.8g}".replace("-", "−"))


def eigenvalue_densities(result: Validation) -> Figure:
    """Draw densities of the ordered eigenvalues and singular values, under the Marchenko–Pastur law."""
    draws = _spectral_draws(result)
    needs.spread(result)
    size = len(result.features)
    columns = {"all together": list(range(size))} if size > 1 else {}
    columns |= {f"number {rank + 1} of {size}": [rank] for rank in sorted({0, (size - 1) // 2, size - 1})}
    figure, panels = grid(2, len(columns), 3.9, WIDTH * max(len(columns), 2) / 4)
    if draws.law is not None:
        # The points are denser towards both edges, where the densities of the extreme ranks are narrow.
        x = np.sqrt(draws.law.support[1]) * np.sin(np.linspace(0, np.pi / 2, 600)) ** 2
        density_by_rank = draws.law.ordered_root_pdf(x, size)
    for (top, bottom), (heading, ranks) in zip(panels.T, columns.items(), strict=True):
        curve = None if draws.law is None else (x, density_by_rank[ranks].mean(axis=0))
        _draw_density(top, draws.eigenvalues.real[:, ranks], curve)
        _draw_density(bottom, draws.singular[:, ranks], curve)
        title(top, heading)
        top.set_xlabel("Re λ")
        bottom.set_xlabel("singular value ÷ √p")
    panels[0, 0].set_ylabel("density of\neigenvalues")
    panels[1, 0].set_ylabel("density of\nsingular values")
    return finish(figure)


def eigenvalue_moments(result: Validation) -> Figure:
    """Draw the first four raw moments of each ordered eigenvalue and singular value, and the law's."""
    draws = _spectral_draws(result)
    size = len(result.features)
    marker_size = 4 if size <= 12 else 2.2
    # Each series is its moments, place × order, and their look.
    series: list[tuple[np.ndarray, dict[str, Any]]] = [
        (
            needs.spectrum(result).ordered_moments,
            {"label": "Re λ, Monte Carlo", "c": INK, "marker": "o", "ls": "", "ms": marker_size},
        ),
        (
            np.mean(draws.singular[..., None] ** np.arange(1, 5), axis=0),
            {"label": "singular value ÷ √p, Monte Carlo", "c": GREEN, "marker": "s", "ls": ""}
            | {"ms": 1.5 * marker_size, "mfc": "none", "mew": 0.8},
        ),
    ]
    if draws.law is not None:
        law_look = {"label": _LAW_LABEL, "c": VERMILION, "marker": "^", "ls": "--", "ms": marker_size}
        series.append((draws.law.ordered_root_moments(size), law_look))
    figure, panels = grid(2, 2, 3.9, sharex=True)
    for column, (axes, ordinal) in enumerate(
        zip(panels.flat, ("first", "second", "third", "fourth"), strict=True)
    ):
        for moments, look in series:
            axes.plot(np.arange(1, size + 1), moments[:, column], lw=1, **look)
        if ordinal in ("second", "fourth"):  # Only even moments are sure to be positive.
            log_axis(axes, "y", *(moments[:, column] for moments, _ in series))
        axes.set_ylabel(f"{ordinal} moment")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    for axes in panels[1]:
        axes.set_xlabel("place in descending order")
    figure.align_ylabels()
    return finish(figure)


def _draw_vector_cloud(axes: Axes, magnitudes: np.ndarray, entries: list[int], shown: np.ndarray) -> None:
    """Draw two `entries` of each vector against each other. `magnitudes` is draw × entry × vector."""
    for column, (index, colour, marker) in enumerate(zip(shown, SERIES, "os^D", strict=False)):
        x, y = magnitudes[:, entries, column].T
        is_tight = max(np.ptp(x), np.ptp(y)) < 0.02  # Small markers would hide such a cloud.
        look: dict[str, Any] = {"c": colour, "ms": 5 if is_tight else 2, "mew": 0, "alpha": 0.6}
        axes.plot(x, y, marker, label=f"eigenvector {index + 1}", rasterized=True, **look)
    axes.set(xlim=(-0.04, 1.04), ylim=(-0.04, 1.04), aspect="equal")


def eigenvectors(result: Validation) -> Figure:
    """Draw clouds of two entries of the leading eigenfunctions and modes, beside Haar samples.

    Magnitudes are drawn, because an eigenvector has no sign or phase of its own. Vectors are numbered as
    in the paper, by the descending real part of their eigenvalues.
    """
    draws = _spectral_draws(result)
    size = len(result.features)
    if size < 2:
        raise needs.NothingToDraw("With one feature every eigenvector is ±1. Use more channels or delays.")
    # Both members of a pair have the same magnitudes, so one is enough.
    shown = np.flatnonzero(np.mean(draws.eigenvalues.imag < 0, axis=0) < _USUALLY_CONJUGATE)[: len(SERIES)]
    names = labels(result.features, 22)
    figure, ((right, left, published),) = grid(1, 3, 2.85)
    for axes, heading, vectors in ((right, "eigenfunctions", draws.right), (left, "modes", draws.left)):
        magnitudes = np.abs(vectors[:_POINTS_IN_A_CLOUD, :, shown])
        largest = sorted(np.argsort(-magnitudes.mean(axis=(0, 2)), kind="stable")[:2].tolist())
        _draw_vector_cloud(axes, magnitudes, largest, shown)
        title(axes, f"{heading}, Monte Carlo")
        axes.set(xlabel=f"|{names[largest[0]]}|", ylabel=f"|{names[largest[1]]}|")
    _draw_vector_cloud(published, np.abs(haar(size, len(magnitudes))[:, :, shown]), [0, 1], shown)
    title(published, "Haar samples (published)")
    published.set(xlabel="|any entry|", ylabel="|another|")
    return finish(figure)
