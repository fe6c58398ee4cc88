"""Which steps between sorted stamps are one sample, whatever the stamps were rounded to."""

import numpy as np

_REPORTING_RATES = np.array([10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 200, 240])


def is_reporting_rate(step: float) -> bool:
    """Whether a step in seconds is that of one of the rates at which PMUs report."""
    return bool((np.abs(_REPORTING_RATES * step - 1) < 0.01).any())


def about_means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    sizes = np.diff(starts, append=len(values))
    return values - np.repeat(np.add.reduceat(values, starts) / sizes, sizes)


def _thinned(values: np.ndarray) -> np.ndarray:
    """Enough values for a median, in runs so that a periodic pattern keeps its shares."""
    runs = len(values) // 1000
    return values if runs < 50 else values[: 1000 * runs].reshape(runs, 1000)[:: runs // 25].ravel()


def typical_step(time: np.ndarray) -> float:
    steps = np.abs(np.diff(time))
    return float(np.quantile(_thinned(steps[steps > 0]), 0.5, method="lower")) if (steps > 0).any() else 0.0


def _decimal_quantum(steps: np.ndarray, typical: float) -> float:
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


def _regular_links(steps: np.ndarray, typical: float, quantum: float) -> np.ndarray:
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


def coarse_links(steps: np.ndarray, tick: float) -> np.ndarray:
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


def recurs_evenly(marks: np.ndarray) -> bool:
    """Whether the marks keep one spacing over most of the record."""
    return _evenly_spaced(marks) and bool(np.ptp(np.flatnonzero(marks)) > len(marks) / 2)


def _has_two_sizes(steps: np.ndarray) -> bool:
    """Whether the steps are n and n + 1 of some quantum, however seldom one of them comes."""
    low, quantum = steps.min(), np.ptp(steps)
    if not 0 < quantum < 0.3 * low:
        return False
    ticks = steps / quantum
    longer = np.count_nonzero(steps > low + quantum / 2)
    return bool(np.abs(ticks - np.round(ticks)).max() < 0.02 and 3 <= longer <= len(steps) - 3)


def _rounding_links(steps: np.ndarray, typical: float, linked: np.ndarray) -> tuple[np.ndarray, float]:
    """The links with those steps added that rounding explains, and its quantum if it has just one.

    Whatever the quantum, rounding errors do not add up: the stamps stay in a band about a straight line,
    no wider than their steps differ. Steps that truly differ carry the stamps out of it.
    """
    near = (np.abs(steps - typical) < 0.55 * typical) & (steps > 0)
    if not (near & ~linked).any():
        return linked, 0.0
    error = np.abs(steps - (mean := steps[near].mean()))
    odd = (error < 0.5 * mean) & ~linked
    if _has_two_sizes(steps[near]):
        wider = linked | near
    elif odd.sum() >= 4 and (recurs_evenly(odd) or odd.sum() >= max(8, 0.02 * len(steps))):
        # Rounding's sizes recur. One that stands alone is an uneven step.
        wider = linked | (odd & (error <= 1.1 * np.sort(error[odd])[-4]))
    else:
        return linked, 0.0
    starts = np.flatnonzero(np.append(True, ~wider))
    row = about_means(np.arange(len(steps) + 1.0), starts)
    offset = about_means(np.append(0, np.cumsum(steps)), starts)
    residual = offset - row * np.sum(row * offset) / np.sum(row * row)
    band = np.maximum.reduceat(residual, starts) - np.minimum.reduceat(residual, starts)
    spread = float(np.ptp(steps[wider]))
    fits = np.repeat(band <= 1.5 * spread, np.diff(starts, append=len(row)))[1:]
    if fits.mean() < 0.8:
        return linked, 0.0
    sizes = len(np.unique(np.round(_thinned(steps[wider]) / spread, 2)))
    return linked | (wider & fits), 1.5 * spread if sizes <= 6 else 0.0


def _is_just_faster(steps: np.ndarray, typical: float, dt: float | None) -> bool:
    """Whether double steps come from a clock that ticks only a little faster than the samples come.

    Samples lost in a pattern look the same, so the rate that each reading gives has to decide.
    """
    double = np.abs(steps / typical - 2) < 0.1
    if not double.any() or not recurs_evenly(double):
        return False
    mean = float(steps[steps < 2.1 * typical].mean())
    return abs(mean / dt - 1) < 0.005 if dt else is_reporting_rate(mean) and not is_reporting_rate(typical)


def fine_links(steps: np.ndarray, typical: float, dt: float | None) -> tuple[np.ndarray, float]:
    """The links where each row has a stamp of its own, and the stamps' quantum or 0."""
    if _is_just_faster(steps, typical, dt):
        return (steps > 0.5 * typical) & (steps < 2.1 * typical), 1.1 * typical
    quantum = _decimal_quantum(steps, typical)
    linked, other = _rounding_links(steps, typical, _regular_links(steps, typical, quantum))
    return linked, max(quantum, other)
