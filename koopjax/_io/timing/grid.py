"""The even grid behind sorted time stamps that may be rounded, jittered or broken by gaps."""

from typing import NamedTuple

import numpy as np

from .links import about_means, coarse_links, fine_links, recurs_evenly, typical_step


class Grid(NamedTuple):
    """A fitted grid.

    Attributes:
        dt: The step.
        time: Each row's place on the grid.
        linked: Whether each row is one step after the row before.
        quantum: The step to which stamps are rounded, or 0.
        scatter: The range of the stamps about the grid.
        wander: How far the local step strays from `dt`, as a share of it.
        is_coarse: Whether the stamps are rounded to more than a step.
    """

    dt: float
    time: np.ndarray
    linked: np.ndarray
    quantum: float
    scatter: float
    wander: float
    is_coarse: bool


def _rounded(dt: float, tolerance: float) -> float:
    """A whole number of samples a second, or a short decimal, if the stamps cannot tell it from `dt`."""
    for neat in (1 / max(round(1 / dt), 1), float(f"{dt:.3g}")):
        if abs(neat / dt - 1) <= tolerance:
            return neat
    return dt


def _wander(residual: np.ndarray, linked: np.ndarray, block: int) -> float:
    """The largest error of the mean step over `block` rows of one segment."""
    segment = np.cumsum(~linked)
    within = segment[block:] == segment[:-block]
    return float(np.abs(residual[block:] - residual[:-block])[within].max() / block)


def fit_grid(time: np.ndarray, given: float | None = None) -> Grid | None:
    """The grid of sorted stamps by least squares within segments, or None if they have none.

    A `given` step only settles whether double steps are rounding or lost samples.
    """
    steps, typical = np.diff(time), typical_step(time)
    if not 1e-30 < typical < 1e30:
        return None
    repeats = steps == 0
    # Repeats at an event come in one burst; those from rounding are all along the record.
    spread = [part.any() for part in np.array_split(repeats, min(8, len(repeats) // 6 + 1))]
    is_coarse = bool(repeats.sum() >= 3 and repeats.mean() > 0.12 and np.mean(spread) > 0.8)
    is_coarse |= repeats.sum() >= 8 and recurs_evenly(repeats)
    links, quantum = (
        (coarse_links(steps, typical), typical) if is_coarse else fine_links(steps, typical, given)
    )
    if links.sum() < 0.4 * len(links):
        return None
    linked = np.append(False, links)
    starts = np.flatnonzero(~linked)
    row, offset = (
        about_means(np.arange(len(time), dtype=float), starts),
        about_means(time - time[0], starts),
    )
    dt = float(np.sum(row * offset) / np.sum(row * row))
    ticks = np.flatnonzero(~repeats) + 1
    if is_coarse and len(starts) == 1 and 2 <= len(ticks) < 30:
        # The first and last stamps are partly filled, which biases a fit to so few.
        dt = float((time[ticks[-1]] - time[ticks[0]]) / (ticks[-1] - ticks[0]))
    if not dt > 0:
        return None
    scatter = float(np.ptp(offset - dt * row))
    reach = float(2 * row.max())
    if len(starts) > 1 and not is_coarse:
        # If the clock keeps its phase through the gaps, the whole span sharpens the step.
        place = np.append(0, np.cumsum(np.where(links, 1, np.round(steps / dt))))
        place -= place.mean()
        whole = float(np.sum(place * (time - time[0])) / np.sum(place * place))
        if np.ptp(time - whole * place) <= 1.5 * scatter:
            dt, reach = whole, float(np.ptp(place))
    doubt = min(1.5, 6 / np.sqrt(len(time))) * scatter / (reach * dt)
    dt = _rounded(dt, min(max(5e-6, doubt), 0.02))
    residual = offset - dt * row
    drifts = scatter > 1.1 * max(dt, typical)
    block = max(20, int(40 * typical / dt)) if is_coarse else 20
    wander = _wander(residual, linked, min(block, int(2 * row.max()))) / dt if drifts else 0.0
    fitted = time if drifts and not is_coarse else np.maximum.accumulate(time - residual + residual[0])
    return Grid(dt, fitted, linked, quantum, scatter, wander, is_coarse)
