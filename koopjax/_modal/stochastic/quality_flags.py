"""The reasons to doubt each pole of one fit.

Exponents count in the rows of that fit. "Half-width" is that of the pole's line in the spectrum, which equals
its decay rate. The thresholds of `unresolved` are tuned. Each trades the share of true modes that are flagged
against the coverage of the intervals of those that are not.
"""

import numpy as np
from jaxtyping import Complex

from .. import steady
from .order_averaging import AveragedPoles

# Beyond this damping ratio a pole may as well belong to the background, or stand for several modes.
_BROAD_DAMPING = 0.25

# The largest standard error, in half-widths, at which a first-order interval is trusted. A line that is
# clear of all others may have more. So may the tallest peak, as it was not picked from among chance peaks.
_MAX_ERROR = 0.3
_MAX_ERROR_IF_ISOLATED = 0.5
_MAX_ERROR_IF_TALLEST = 0.8
_MAX_ERROR_IF_REAL = 0.1  # A pole that does not oscillate is easily confused with drift.

# The largest standard error as a share of the distance to the next pole, or to the real axis.
_MAX_ERROR_OVER_DISTANCE = 0.2

# A narrow line is excused those limits if its error is within this many times the least that random loads
# allow, and its damping ratio is still known to within this standard error.
_MAX_ERROR_OVER_BOUND = 2
_MAX_DAMPING_ERROR = 0.03

# Distances between two poles, over the sum of their half-widths.
_OVERLAPPING = 1
_ISOLATED = 2

_MIN_CYCLES = 3  # With fewer in the record, an oscillation cannot be told from drift.
_MAX_POLES_FOR_REAL = 4  # In a larger model, real poles mostly shape the background.


def _tallest_peak(poles: AveragedPoles) -> int | None:
    """Return the resonance with the tallest peak of power times frequency, if there is a resonance."""
    chosen = poles.chosen
    series = chosen.predictor.series
    rates = np.abs(poles.exponents.real)
    frequencies = poles.exponents.imag
    shapes = chosen.dual_coordinates @ series.detrended_outputs.T
    powers = np.sum(np.abs(shapes) ** 2, axis=1) * np.mean(np.abs(chosen.coordinates) ** 2, axis=1)
    heights = powers * frequencies / (rates + 2 / series.length)
    heights *= (rates < frequencies / 3) & (frequencies < np.pi)
    return int(heights.argmax()) if heights.any() else None


def is_unresolved(
    exponents: Complex[np.ndarray, " m"], index: int, error: float, rows: int, is_tallest: bool = False
) -> bool:
    """Return whether a first-order interval fails for one pole, or it may stand for several broad ones."""
    pole = exponents[index]
    others = np.delete(exponents, index)
    rate = abs(pole.real)
    distances = np.abs(others - pole)
    separation = np.min(distances / (rate + np.abs(others.real) + 1e-300), initial=np.inf)

    if error > _MAX_ERROR_OVER_DISTANCE * distances.min(initial=pole.imag):
        return True
    broad_rate = _BROAD_DAMPING * abs(pole)
    if rate > broad_rate and separation < _OVERLAPPING:
        return True
    may_be_broad = rate + 3 * error > broad_rate
    if may_be_broad and not is_tallest and (separation < _ISOLATED or error > _MAX_ERROR * rate):
        return True

    if is_tallest:
        half_widths = _MAX_ERROR_IF_TALLEST
    elif separation > _ISOLATED:
        half_widths = _MAX_ERROR_IF_ISOLATED
    else:
        half_widths = _MAX_ERROR
    # Random loads alone leave this error, however clear the mode is.
    bound = np.sqrt(rate / rows + 4 / rows**2)
    excused = min(_MAX_ERROR_OVER_BOUND * bound, _MAX_DAMPING_ERROR * abs(pole))
    return bool(error > max(half_widths * rate, excused))


def flags_of(poles: AveragedPoles) -> list[tuple[str, ...]]:
    """Return the flags of each pole."""
    rows = poles.chosen.predictor.series.length
    tallest = _tallest_peak(poles)
    flags = []
    for k, (pole, error) in enumerate(zip(poles.exponents, poles.errors, strict=True)):
        applies = {"noise": poles.weak[k], "fragile": poles.fragile[k]}
        if 0 < pole.imag < np.pi:
            cycles = pole.imag * rows / (2 * np.pi)
            sustained = steady.is_sustained(pole, np.sqrt(poles.covariance[k, 0, 0]), rows)
            applies["slow"] = cycles < _MIN_CYCLES or abs(pole.real) > pole.imag
            applies["sustained"] = sustained
            applies["unresolved"] = not sustained and is_unresolved(
                poles.exponents, k, error, rows, k == tallest
            )
        else:
            is_vague = error > _MAX_ERROR_IF_REAL * abs(pole.real)
            applies["unresolved"] = is_vague or len(poles.exponents) > _MAX_POLES_FOR_REAL
        flags.append(tuple(name for name, is_set in applies.items() if is_set))
    return flags
