"""What makes an oscillation a sustained one, or the harmonic of another. Exponents count in rows."""

import numpy as np
from jaxtyping import Float, Int

_UNDAMPED = 0.005  # the damping ratio that a sustained term's standard error stays under
_MOST_DECAY = 12  # e-foldings over the record
_HIGHEST_HARMONIC = 12


def is_sustained(exponent: complex, error: float, rows: int) -> bool:
    """Whether the record shows no damping, though it would show even a little. `error` is the real part's."""
    return bool(
        abs(exponent.real) < 3 * error < 3 * _UNDAMPED * exponent.imag
        and abs(exponent.real) * rows < _MOST_DECAY
    )


def multiples(
    turns: Float[np.ndarray, " terms"], errors: Float[np.ndarray, " terms"], rows: int
) -> Int[np.ndarray, " terms"]:
    """For sustained terms, strongest first: which multiple of a stronger one each is, or 0 if none."""
    found = np.zeros(len(turns), int)
    for k, turn in enumerate(turns):
        for base in np.flatnonzero(found[:k] == 0):
            times = int(np.clip(round(turn / turns[base]), 1, _HIGHEST_HARMONIC))
            if abs(turn - times * turns[base]) < 3 * np.hypot(errors[k], times * errors[base]) + 1 / rows:
                found[k] = times
                break
    return found
