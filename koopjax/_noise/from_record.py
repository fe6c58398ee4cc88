"""Sigma estimated from the record itself, and never below what its rounding implies.

To add an estimator for `--sigma NAME:ARGUMENT`, write one `SigmaEstimator` function and enter it in
`ESTIMATORS`.
"""

from collections.abc import Callable

import numpy as np

from .._errors import InputError, check_whole
from .._io.options import parse_window
from .._io.record import Record
from .estimation import differences, residuals, wide
from .estimation.selection import Estimate, Selection
from .rounding import rounding_floor

SigmaEstimator = Callable[[Selection, str | None], Estimate]
"""A function of some channels, and of the text after the estimator's name and a colon, if there is one."""

_MAX_POLYNOMIAL_ORDER = 30  # far above the paper's 9; a higher order is more likely a slip than a wish
_AT_FLOOR = 1.000001  # an estimator may itself stop at the rounding floor, to within its own rounding


def _difference(selection: Selection, argument: str | None) -> Estimate:
    if argument is not None:
        raise InputError(f"--sigma difference takes no argument. Leave out ':{argument}'.")
    if selection.is_wide:
        return wide.estimate_wide(selection)
    return differences.estimate_by_differences(selection)


def _polynomial(selection: Selection, argument: str | None) -> Estimate:
    if argument is None:
        return residuals.estimate_about_polynomial(selection, residuals.PUBLISHED_ORDER)
    given = int(argument) if argument.strip().isdecimal() else argument
    order = check_whole("The order in --sigma polynomial:ORDER", given, 0, _MAX_POLYNOMIAL_ORDER)
    return residuals.estimate_about_polynomial(selection, order)


def _steady(selection: Selection, argument: str | None) -> Estimate:
    window = parse_window(argument or "", "The stretch in --sigma steady:START:END")
    if window is None:
        raise InputError("--sigma steady needs a quiet stretch, in seconds. Write steady:START:END.")
    return residuals.estimate_in_steady_window(selection, window)


ESTIMATORS: dict[str, SigmaEstimator] = {
    "difference": _difference,
    "polynomial": _polynomial,
    "steady": _steady,
}
"""The estimators by the word before an entry's first colon, which also becomes `Noise.method`."""


def estimate(entry: str, selection: Selection) -> Estimate:
    """Run the estimator that `entry` names, such as "polynomial:5", and apply the rounding floor."""
    name, colon, argument = entry.partition(":")
    estimated = ESTIMATORS[name](selection, argument if colon else None)
    floor = rounding_floor(selection.record, selection.channels, estimated.sigma)
    sigma = np.maximum(estimated.sigma, floor)
    notes = estimated.notes
    warnings = estimated.warnings
    at_floor = (floor > 0) & (sigma < floor * _AT_FLOOR)
    if at_floor.any():
        notes += (
            f"The sigma of {selection.names(at_floor)} is the least that rounding implies: the step over "
            "√12.",
        )
    if (sigma == 0).any():
        warnings += (
            f"No noise was found in {selection.names(sigma == 0)}, so sigma is 0 there. Give --sigma if the "
            "sensor is not exact.",
        )
    return estimated._replace(sigma=sigma, notes=notes, warnings=warnings)


def difference(record: Record) -> Estimate:
    """Return the default estimate for every channel of a record, taking its noise as white."""
    return estimate("difference", Selection(record, np.arange(len(record.channels))))
