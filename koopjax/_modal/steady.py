"""What makes an oscillation a sustained one, or the harmonic of another.

Exponents count in rows, and frequencies are in radians a row.
"""

import numpy as np
from jaxtyping import Float, Int

# A sustained oscillation's rate is within this many standard errors of 0.
_ZERO_RATE_ERRORS = 3

# That means something only if the record would show even a little damping: the standard error of the damping
# ratio must be under this, a sixth of the 3% that grid operators commonly ask for.
_MAX_DAMPING_ERROR = 0.005

_MAX_E_FOLDINGS = 12  # A rate that gives more over the record is never called 0, however large its error.

_HIGHEST_HARMONIC = 12
_NORMAL_95 = 1.96

# If the intervals together span more than this share of the fundamental to either side, a fifth of all
# frequencies would pass for a harmonic.
_MAX_TOLERANCE = 0.1

_SAME_FREQUENCY_ERRORS = 3


def is_sustained(exponent: complex, rate_error: float, rows: int) -> bool:
    """Return whether the record shows no damping, although it would show even a little."""
    rate = abs(exponent.real)
    return bool(
        rate < _ZERO_RATE_ERRORS * rate_error
        and rate_error < _MAX_DAMPING_ERROR * exponent.imag
        and rate * rows < _MAX_E_FOLDINGS
    )


def is_harmonic(
    frequency: float, error: float, fundamental: float, fundamental_error: float, *, allow_vague: bool = False
) -> bool:
    """Return whether the 95% interval of a frequency meets that of a multiple of the fundamental.

    Intervals so wide that they would often meet by chance count only with `allow_vague`.
    """
    multiple = round(frequency / fundamental)
    tolerance = _NORMAL_95 * (error + multiple * fundamental_error)
    is_near = abs(frequency - multiple * fundamental) <= tolerance
    is_telling = allow_vague or tolerance <= _MAX_TOLERANCE * fundamental
    return bool(2 <= multiple <= _HIGHEST_HARMONIC and is_near and is_telling)


def multiples(
    frequencies: Float[np.ndarray, " terms"], errors: Float[np.ndarray, " terms"], rows: int
) -> Int[np.ndarray, " terms"]:
    """Return which multiple of a stronger term each sustained term is, or 0. They are given strongest first.

    A multiple of 1 means that the record cannot tell the two apart.
    """
    found = np.zeros(len(frequencies), int)
    for k, (frequency, error) in enumerate(zip(frequencies, errors, strict=True)):
        for base in np.flatnonzero(found[:k] == 0):
            resolution = _SAME_FREQUENCY_ERRORS * np.hypot(error, errors[base]) + 1 / rows
            is_repeat = abs(frequency - frequencies[base]) < resolution
            if is_repeat or is_harmonic(frequency, error, frequencies[base], errors[base]):
                found[k] = max(round(frequency / frequencies[base]), 1)
                break
    return found
