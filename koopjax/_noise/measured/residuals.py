"""The paper's two estimates: the spread about a polynomial, and about the mean of a quiet stretch."""

import math

import numpy as np

from ..._errors import InputError
from ..._io.options import Window, rows_within
from ..._io.record import Record
from .selection import Estimate, Selection, colour, far_from_gaussian, shape_warnings

Pieces = list[tuple[np.ndarray, np.ndarray]]
"""For each length of stretch: the rows of those stretches, and an orthonormal basis of their trend."""


def _pieces(starts: np.ndarray, lengths: np.ndarray, order: int) -> Pieces:
    """Of the stretches that are long enough to leave a residual."""
    return [
        (
            starts[lengths == length, None] + np.arange(length),
            # Powers of time are too ill-conditioned at order 9.
            np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, length), order))[0],
        )
        for length in np.unique(lengths[lengths > order + 1])
    ]


def _segments(record: Record, order: int) -> Pieces:
    return _pieces(np.array(record.starts), np.diff([*record.starts, len(record.values)]), order)


def _residual(stretches: np.ndarray, basis: np.ndarray) -> np.ndarray:
    flat = (stretches - stretches[..., :1]).reshape(-1, len(basis))
    return (flat - flat @ basis @ basis.T).reshape(stretches.shape)


def polynomial_trend(record: Record, order: int = 9) -> np.ndarray:
    """The least-squares polynomial of each segment, in the shape of `record.values`."""
    trend = record.values.copy()
    for rows, basis in _segments(record, order):
        trend.T[:, rows] -= _residual(record.values.T[:, rows], basis)
    return trend


def captured(basis: np.ndarray, taps: np.ndarray) -> float:
    """The expected square of filtered unit noise's products with the columns of `basis`."""
    return float(sum(np.sum(np.convolve(column, taps) ** 2) for column in basis.T))


def _spread(selection: Selection, pieces: Pieces, note: str) -> Estimate:
    # The degrees of freedom: a trend takes more from slow noise than from white.
    freedom = {
        id(taps): sum(rows.size - len(rows) * captured(basis, taps) for rows, basis in pieces)
        for _, taps in selection.groups()
    }
    sigma, lagged, excess = np.zeros((3, len(selection.channels)))
    odd = np.zeros(len(sigma), bool)
    for at, values, taps in selection.blocks():
        parts = [_residual(values[:, rows], basis) for rows, basis in pieces]
        residual = np.hstack([part.reshape(len(at), -1) for part in parts])
        peak = np.abs(residual).max(axis=1)
        unit = np.where(peak > 0, peak, 1.0)[:, None]
        power = np.sum((residual / unit) ** 2, axis=1)
        sigma[at], odd[at] = peak * np.sqrt(power / freedom[id(taps)]), far_from_gaussian(residual)
        for part in parts:
            part /= unit[:, None]
            lagged[at] += np.einsum("cst,cst->c", part[..., 1:], part[..., :-1]) / np.maximum(power, 1.0)
        limit = max(0.3, 5 / math.sqrt(freedom[id(taps)]))
        excess[at] = (peak > 0) * np.abs(lagged[at] - taps[1:] @ taps[:-1]) / limit
    warnings = shape_warnings(selection, odd)
    if (excess > 1).any():
        warnings.append(
            f"The residual of {selection.named(excess > 1)} is far from {colour(selection)} (lag-1 "
            f"autocorrelation up to {lagged[np.argmax(excess)]:.2f}), so it holds dynamics as well as sensor "
            "noise. --sigma difference estimates the noise alone."
        )
    return Estimate(sigma, (note,), tuple(warnings))


def polynomial(selection: Selection, order: int) -> Estimate:
    """The spread about a polynomial fitted to each segment."""
    pieces = _segments(selection.record, order)
    if sum(rows.size - len(rows) * (order + 1) for rows, _ in pieces) < 2:
        raise InputError(
            f"A polynomial of order {order} needs a segment of at least {order + 3} rows. Lower the order "
            "(--sigma polynomial:ORDER) or give sigma."
        )
    note = f"Noise was estimated from the residual of a polynomial fit of order {order}."
    return _spread(selection, pieces, note)


def steady(selection: Selection, window: Window) -> Estimate:
    """The spread about the mean over a stretch where nothing happens."""
    record = selection.record
    rows = np.flatnonzero(rows_within(record.time, record.dt, window, "--sigma steady"))
    _, first, lengths = np.unique(selection.segment[rows], return_index=True, return_counts=True)
    if not (pieces := _pieces(rows[first], lengths, 0)):
        raise InputError("--sigma steady holds no two rows of one segment. Choose a longer stretch.")
    start, end, unit = record.time[rows[0]], record.time[rows[-1]], "s" if record.dt else "samples"
    note = f"Noise was estimated from the variance over {start:.6g} to {end:.6g} {unit}."
    return _spread(selection, pieces, note)
