"""Sigma estimated from the record itself, and never below what its rounding implies."""

import numpy as np

from .._errors import InputError, check_whole
from .._io.options import parse_window
from .._io.record import Record
from .measured import differences, residuals, wide
from .measured.selection import Estimate, Selection
from .rounding import rounding_floor


def _unbounded(text: str, selection: Selection) -> Estimate:
    method, colon, rest = text.partition(":")
    if method == "steady" and (window := parse_window(rest, "The stretch in --sigma steady:START:END")):
        return residuals.steady(selection, window)
    if method == "polynomial":
        order = (int(rest) if rest.strip().isdecimal() else rest) if colon else 9
        return residuals.polynomial(
            selection, check_whole("The order in --sigma polynomial:ORDER", order, 0, 30)
        )
    if colon:
        raise InputError(f"--sigma difference takes no argument. Leave out ':{rest}'.")
    return wide.estimate_wide(selection) if selection.is_wide else differences.difference(selection)


def estimate(text: str, selection: Selection) -> Estimate:
    """By the estimator that `text` names: difference, polynomial[:ORDER] or steady:START:END."""
    found = _unbounded(text, selection)
    floor = rounding_floor(selection.record, selection.channels, found.sigma)
    sigma, notes, warnings = np.maximum(found.sigma, floor), list(found.notes), list(found.warnings)
    if (raised := (floor > 0) & (sigma < floor * 1.000001)).any():
        notes.append(
            f"The sigma of {selection.named(raised)} is the least that rounding implies: the step over √12."
        )
    if (sigma == 0).any():
        warnings.append(
            f"No noise was found in {selection.named(sigma == 0)}, so sigma is 0 there. Give --sigma if the "
            "sensor is not exact."
        )
    return Estimate(sigma, tuple(notes), tuple(warnings))


def difference(record: Record) -> Estimate:
    return estimate("difference", Selection(record, np.arange(len(record.channels))))
