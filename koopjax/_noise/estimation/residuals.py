"""The paper's two estimates of sigma: the spread about a polynomial, and about the mean of a quiet window.

Both project each stretch of n rows off an orthonormal trend basis B, and divide by what that leaves of unit
noise with the filter h. For white noise the divisor is the usual n − (order + 1):

    sigma² = Σ ‖x − BB'x‖² / Σ (n − Σⱼ ‖Bⱼ ∗ h‖²)
"""

import math
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._io.options import Window, rows_within
from ..._io.record import Record
from .selection import Estimate, Selection, distribution_warnings, is_far_from_gaussian

PUBLISHED_ORDER = 9
"""The order of the polynomial in the paper."""

# A residual holds dynamics if its lag-1 autocorrelation is this far from the filter's, and so many standard
# errors too. The first stops a long record from being faulted for a slight colour.
_LEAST_AUTOCORRELATION_EXCESS = 0.3
_AUTOCORRELATION_STANDARD_ERRORS = 5


class _Stretches(NamedTuple):
    """All the stretches of one length, which share a trend basis.

    Attributes:
        rows: Their rows in the record, as stretch × time.
        basis: Orthonormal polynomials, as time × (order + 1).
    """

    rows: np.ndarray
    basis: np.ndarray


def _group_stretches(starts: np.ndarray, lengths: np.ndarray, order: int) -> list[_Stretches]:
    """Group by length those stretches that are long enough to leave a residual."""
    groups = []
    for length in np.unique(lengths[lengths > order + 1]):
        # Legendre polynomials, because powers of time are too ill-conditioned at order 9.
        polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, length), order)
        rows = starts[lengths == length, None] + np.arange(length)
        groups.append(_Stretches(rows, np.linalg.qr(polynomials)[0]))
    return groups


def _group_segments(record: Record, order: int) -> list[_Stretches]:
    return _group_stretches(np.array(record.starts), np.diff([*record.starts, len(record.values)]), order)


def _detrended(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Remove the trend along the last axis. Subtracting the first value keeps a constant exactly zero."""
    shifted = (values - values[..., :1]).reshape(-1, len(basis))
    return (shifted - shifted @ basis @ basis.T).reshape(values.shape)


def polynomial_trend(record: Record, order: int = PUBLISHED_ORDER) -> np.ndarray:
    """Return the least-squares polynomial of each segment, in the shape of `record.values`."""
    trend = record.values.copy()
    for rows, basis in _group_segments(record, order):
        trend.T[:, rows] -= _detrended(record.values.T[:, rows], basis)
    return trend


def noise_in_basis(basis: np.ndarray, taps: np.ndarray) -> float:
    """Return E‖B'e‖² for filtered unit noise e. A slow basis takes more of slow noise than of white."""
    return float(sum(np.sum(np.convolve(column, taps) ** 2) for column in basis.T))


def _estimate_about_trend(selection: Selection, groups: list[_Stretches], note: str) -> Estimate:
    """Estimate sigma from the residuals of these stretches, and warn where they do not look like noise."""
    degrees_of_freedom = {
        id(taps): sum(rows.size - len(rows) * noise_in_basis(basis, taps) for rows, basis in groups)
        for _, taps in selection.filter_groups()
    }
    sigma, autocorrelation, excess_over_limit = np.zeros((3, len(selection.channels)))
    is_non_gaussian = np.zeros(len(sigma), bool)
    for indices, values, taps in selection.blocks():
        freedom = degrees_of_freedom[id(taps)]
        parts = [_detrended(values[:, rows], basis) for rows, basis in groups]
        residuals = np.hstack([part.reshape(len(indices), -1) for part in parts])
        peak = np.abs(residuals).max(axis=1)
        scale = np.where(peak > 0, peak, 1.0)[:, None]
        squares = np.sum((residuals / scale) ** 2, axis=1)  # at least 1, unless the residual is zero
        sigma[indices] = peak * np.sqrt(squares / freedom)
        is_non_gaussian[indices] = is_far_from_gaussian(residuals)
        for part in parts:
            part /= scale[:, None]
            lagged_products = np.einsum("cst,cst->c", part[..., 1:], part[..., :-1])
            autocorrelation[indices] += lagged_products / np.maximum(squares, 1.0)
        limit = max(_LEAST_AUTOCORRELATION_EXCESS, _AUTOCORRELATION_STANDARD_ERRORS / math.sqrt(freedom))
        expected = taps[1:] @ taps[:-1]
        excess_over_limit[indices] = (peak > 0) * np.abs(autocorrelation[indices] - expected) / limit
    warnings = distribution_warnings(selection, is_non_gaussian)
    holds_dynamics = excess_over_limit > 1
    if holds_dynamics.any():
        worst = autocorrelation[np.argmax(excess_over_limit)]
        warnings.append(
            f"The residual of {selection.names(holds_dynamics)} is far from {selection.expected_colour} "
            f"(lag-1 autocorrelation up to {worst:.2f}), so it holds dynamics as well as sensor noise. "
            "--sigma difference estimates the noise alone."
        )
    return Estimate(sigma, (note,), tuple(warnings))


def estimate_about_polynomial(selection: Selection, order: int) -> Estimate:
    """Estimate sigma as the spread about a polynomial fitted to each segment."""
    groups = _group_segments(selection.record, order)
    if sum(rows.size - len(rows) * (order + 1) for rows, _ in groups) < 2:
        raise InputError(
            f"A polynomial of order {order} needs a segment of at least {order + 3} rows. Lower the order "
            "(--sigma polynomial:ORDER) or give sigma."
        )
    note = f"Noise was estimated from the residual of a polynomial fit of order {order}."
    return _estimate_about_trend(selection, groups, note)._replace(polynomial_order=order)


def estimate_in_steady_window(selection: Selection, window: Window) -> Estimate:
    """Estimate sigma as the spread about each segment's mean, within a window where nothing happens."""
    record = selection.record
    rows = np.flatnonzero(rows_within(record.time, record.dt, window, "--sigma steady"))
    _, firsts, lengths = np.unique(selection.segment_of_row[rows], return_index=True, return_counts=True)
    groups = _group_stretches(rows[firsts], lengths, order=0)
    if not groups:
        raise InputError("--sigma steady holds no two rows of one segment. Choose a longer stretch.")
    start, end = record.time[rows[[0, -1]]]
    unit = "s" if record.dt else "samples"
    note = f"Noise was estimated from the variance over {start:.6g} to {end:.6g} {unit}."
    return _estimate_about_trend(selection, groups, note)
