"""The reasons to doubt each pole of one fit. Exponents count in the rows of that fit."""

import numpy as np
from jaxtyping import Complex

from .. import steady
from .pooling import Consensus
from .series import without

_BROAD = 0.25  # the damping ratio beyond which a pole may as well be the background's
_BEND = 0.3  # a standard error over the line's half-width
_BEND_ALONE = 0.5  # the same for a line that overlaps no other
_BEND_LEADING = 0.8  # and for the tallest peak, which was not picked from among the background's
_CROWD = 0.2  # a standard error over the distance to the next pole
_VAGUE = 0.03  # a standard error of the damping ratio
_FEWEST_CYCLES = 3


def _tallest(poles: Consensus) -> int:
    """The resonance with the tallest peak of power times frequency, or −1."""
    best, series, exponents = poles.best, poles.best.fit.series, poles.exponents
    shapes = best.duals @ without(series.outputs, series.known).T
    power = np.sum(np.abs(shapes) ** 2, axis=1) * np.mean(np.abs(best.coordinates) ** 2, axis=1)
    heights = power * exponents.imag / (np.abs(exponents.real) + 2 / series.length)
    heights *= (np.abs(exponents.real) < exponents.imag / 3) & (exponents.imag < np.pi)
    return int(heights.argmax()) if heights.any() else -1


def unresolved(
    exponents: Complex[np.ndarray, " m"], k: int, error: float, rows: int, leading: bool = False
) -> bool:
    """Whether first order fails for pole k, or it may stand for several heavily damped ones."""
    pole, others = exponents[k], np.delete(exponents, k)
    rate, gaps = abs(pole.real), np.abs(others - pole)
    room = np.min(gaps / (rate + np.abs(others.real)), initial=np.inf)  # under 1, two lines overlap
    if error > _CROWD * min(gaps.min(initial=9), pole.imag) or (rate > _BROAD * abs(pole) and room < 1):
        return True
    if not leading and rate + 3 * error > _BROAD * abs(pole) and (room < 2 or error > _BEND * rate):
        return True
    bend = _BEND_LEADING if leading else _BEND_ALONE if room > 2 else _BEND
    # Random forces alone leave this error, however clear the mode is.
    least = np.sqrt(rate / rows + 4 / rows**2)
    return bool(error > max(bend * rate, min(2 * least, _VAGUE * abs(pole))))


def doubts(poles: Consensus) -> list[tuple[str, ...]]:
    """The flags of each pole."""
    rows, tallest, found = poles.best.fit.series.length, _tallest(poles), []
    for k, (pole, error) in enumerate(zip(poles.exponents, poles.errors, strict=True)):
        marks = {"noise": poles.weak[k], "fragile": poles.fragile[k]}
        if not 0 < pole.imag < np.pi:
            marks["unresolved"] = error > _BEND * abs(pole.real) / 3 or len(poles.exponents) > 4
        else:
            marks["slow"] = pole.imag * rows < 2 * np.pi * _FEWEST_CYCLES or abs(pole.real) > pole.imag
            marks["sustained"] = steady.is_sustained(pole, np.sqrt(poles.covariance[k, 0, 0]), rows)
            marks["unresolved"] = not marks["sustained"] and unresolved(
                poles.exponents, k, error, rows, k == tallest
            )
        found.append(tuple(name for name, marked in marks.items() if marked))
    return found
