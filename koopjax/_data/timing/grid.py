"""The even grid behind sorted time stamps that may be rounded, jittered or broken by gaps."""

from typing import NamedTuple

import numpy as np


class Grid(NamedTuple):
    """A fitted grid.

    Attributes:
        dt: The step.
        time: Each row's place on the grid.
        linked: Whether each row is one step after the row before.
        quantum: The power of ten to which stamps are rounded, or 0.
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


def _thinned(values: np.ndarray) -> np.ndarray:
    """Enough values for a median, in runs so that a periodic pattern keeps its shares."""
    runs = len(values) // 1000
    return values if runs < 50 else values[: 1000 * runs].reshape(runs, 1000)[:: runs // 25].ravel()


def typical_step(time: np.ndarray) -> float:
    steps = np.abs(np.diff(time))
    return float(np.quantile(_thinned(steps[steps > 0]), 0.5, method="lower")) if (steps > 0).any() else 0.0


def _quantum(steps: np.ndarray, typical: float) -> float:
    sample = steps[(steps > 0) & (steps < 3 * typical)][:2000]
    for power in np.floor(np.log10(1.01 * typical)) - np.arange(3):
        ticks = sample / 10**power
        if np.mean(np.abs(ticks - np.round(ticks)) < 0.01) > 0.98:
            return float(10**power)
    return 0.0


def _evenly_spaced(marks: np.ndarray) -> bool:
    """Rounding repeats in a pattern, and lost samples do not."""
    spacing = np.diff(np.flatnonzero(marks))
    return len(spacing) >= 3 and bool(np.mean(np.abs(spacing - np.median(spacing)) <= 1) >= 0.9)


def _fine_links(steps: np.ndarray, typical: float, quantum: float) -> np.ndarray:
    error = steps - typical
    jitter = 1.4826 * np.median(np.abs(_thinned(error[steps > 0])))
    if quantum and typical < 9.5 * quantum:
        # Rounding gives two step sizes, a quantum apart. A third is a gap.
        ticks = np.round(error / quantum)
        ticks[np.abs(error / quantum - ticks) > 0.1] = np.inf
        linked = ticks == 0
        sides = [(ticks == side) & (steps > 0) for side in (1, -1)]
        other = max(sides, key=np.count_nonzero)
        if typical > 3.5 * quantum:
            return (np.abs(ticks) <= 1) | (np.abs(error) < min(5 * jitter, 0.45 * typical))
        if typical > 1.5 * quantum or (other.mean() > 0.1 and _evenly_spaced(other)):
            linked |= other
        return linked
    tolerance = max(0.02 * typical, 1.5 * quantum, 5 * jitter)
    # A late stamp lengthens one step and shortens the next, unlike a change of step.
    cancels = np.abs(error[1:] + error[:-1]) <= tolerance
    is_late = np.append(cancels, False) | np.append(False, cancels)
    # Stamps rounded in binary, or to a millisecond and then rescaled, show as a common second step size.
    near = np.abs(error) < 0.1 * typical
    outer = near & (np.abs(error) > tolerance)
    is_rounding = outer.mean() > 0.05 and np.mean(outer[1:] & outer[:-1]) < 0.75 * outer.mean()
    return ((np.abs(error) <= tolerance) | is_late | (near & is_rounding)) & (np.abs(error) < 0.5 * typical)


def _coarse_links(steps: np.ndarray, tick: float) -> np.ndarray:
    """Links where several rows share each stamp. A stamp with too few rows has lost a sample."""
    linked = steps < 1.5 * tick
    first = np.flatnonzero(np.append(True, steps > 0))
    count = np.diff(first, append=len(steps) + 1)
    opens = np.append(True, ~linked)[first]
    is_edge = opens | np.append(opens[1:], True)  # these are partly filled by nature
    best, suspect, is_periodic = 0.0, np.zeros(len(count), bool), False
    for span in (1, 2, 5, 10):
        ones = np.ones(span, int)
        if len(count) < 2 * span + 2 or not (whole := np.convolve(is_edge, ones, "valid") == 0).any():
            break
        rows = np.convolve(count, ones, "valid")
        usual = np.quantile(rows[whole], 0.5, method="higher")
        if (agreement := np.mean(rows[whole] == usual)) > best:
            cleared = np.convolve(whole & (rows == usual), ones) > 0
            best, suspect = agreement, (np.convolve(whole, ones) > 0) & ~cleared
            # A lost sample upsets only the sums that include it.
            is_periodic = (rows[whole] != usual).sum() <= 1.5 * span * suspect.sum()
    if best < 0.75 or not is_periodic or _evenly_spaced(suspect & ~np.roll(suspect, 1)):
        # The rate is no simple multiple of the stamps', so only a clear shortfall counts.
        suspect = ~is_edge & (np.abs(count - np.mean(count[~is_edge] if (~is_edge).any() else count)) >= 1.5)
    doubtful = np.repeat(suspect, count)
    return linked & ~doubtful[1:] & ~doubtful[:-1]


def _about_means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    sizes = np.diff(starts, append=len(values))
    return values - np.repeat(np.add.reduceat(values, starts) / sizes, sizes)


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


def fit_grid(time: np.ndarray) -> Grid | None:
    """The grid of sorted stamps by least squares within segments, or None if they have none."""
    steps, typical = np.diff(time), typical_step(time)
    if not 1e-30 < typical < 1e30:
        return None
    quantum = _quantum(steps, typical)
    repeats = steps == 0
    # Repeats at an event come in one burst; those from rounding are all along the record.
    spread = [part.any() for part in np.array_split(repeats, min(8, len(repeats) // 6 + 1))]
    is_coarse = bool(repeats.sum() >= 3 and repeats.mean() > 0.12 and np.mean(spread) > 0.8)
    links = _coarse_links(steps, typical) if is_coarse else _fine_links(steps, typical, quantum)
    if links.sum() < 0.4 * len(links):
        return None
    linked = np.append(False, links)
    starts = np.flatnonzero(~linked)
    row, offset = (
        _about_means(np.arange(len(time), dtype=float), starts),
        _about_means(time - time[0], starts),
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
    return Grid(dt, fitted, linked, typical if is_coarse else quantum, scatter, wander, is_coarse)
