"""Sensor noise estimated from the record itself."""

import math
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._text import listing
from ..options import Window, rows_within
from ..record import Record

_ORDERS = (2, 4, 6, 8)
_CLIP = 4.0  # standard deviations; clipping a Gaussian here loses 0.05% of sigma
_MAD = 0.6744897501960817  # the median of |z|
_FEWEST = 8


class Estimate(NamedTuple):
    sigma: np.ndarray
    note: str
    warnings: tuple[str, ...]


def _named(record: Record, mask: np.ndarray) -> str:
    return listing((name for name, hit in zip(record.channels, mask, strict=True) if hit), 3)


def _segment_of_row(record: Record) -> np.ndarray:
    return np.repeat(np.arange(len(record.starts)), np.diff([*record.starts, len(record.values)]))


def _differences(values: np.ndarray, segment: np.ndarray, order: int) -> np.ndarray:
    """Differences within segments, scaled so that white noise keeps its variance."""
    inside = segment[order:] == segment[:-order]
    return np.diff(values, order, axis=0)[inside] / math.sqrt(math.comb(2 * order, order))


def _robust_scale(residual: np.ndarray, floor: float) -> float:
    """The root mean square without outliers. Unlike a median, it is smooth on quantized values."""
    size = np.abs(residual)
    if not size.any():
        return floor
    scale = max(float(np.median(size[size > 0])) / _MAD, floor)
    bound = _CLIP * scale
    for _ in range(3):
        scale = max(bound * math.sqrt(np.mean((size[size <= bound] / bound) ** 2)), floor)
        bound = _CLIP * scale or bound
    return scale


def _far_from_gaussian(residual: np.ndarray) -> bool:
    peak = np.abs(residual).max()
    if peak == 0:
        return False
    square = (residual / peak) ** 2
    excess = np.mean(square**2) / np.mean(square) ** 2 - 3
    return bool(abs(excess) > max(1.0, 8 * math.sqrt(24 / len(residual))))


def _far_from_flat(values: np.ndarray, order: int) -> bool:
    """Whether the spectrum at 1/8 to 1/4 of the rate differs much from that above 3/8 of it."""
    if len(values) < 128:
        return False
    # Differencing first stops the slow signal from leaking; medians ignore single tones.
    steps = np.diff(values[:16384], order)
    amplitude = np.abs(np.fft.rfft(steps * np.hanning(len(steps))))[1:]
    frequency = np.fft.rfftfreq(len(steps))[1:]
    amplitude /= np.sin(np.pi * frequency) ** order
    low, high = (
        np.median(amplitude[(frequency > 1 / 8) & (frequency < 1 / 4)]),
        np.median(amplitude[frequency > 3 / 8]),
    )
    limit = max(1.5, math.exp(5 * math.sqrt(12 / len(steps))))
    return bool(low > limit * high or high > limit * low)


def _shape_warnings(record: Record, sigma: np.ndarray, odd: np.ndarray) -> list[str]:
    warnings = []
    if odd.any():
        warnings.append(
            f"The noise residual of {_named(record, odd)} is far from Gaussian (spikes, steps or coarse "
            "rounding), while the theory and the Monte Carlo assume Gaussian noise."
        )
    if (sigma == 0).any():
        warnings.append(
            f"No noise was found in {_named(record, sigma == 0)}, so sigma is 0 there. Give --sigma if the "
            "sensor is not exact."
        )
    return warnings


def difference(record: Record) -> Estimate:
    """The noise floor at high frequency, from differences of the lowest order that removes the signal."""
    segment = _segment_of_row(record)
    count = {order: int((segment[order:] == segment[:-order]).sum()) for order in (1, *_ORDERS)}
    orders = [order for order in _ORDERS if count[order] >= _FEWEST] or [1]
    if count[orders[0]] < _FEWEST:
        raise InputError(
            f"The noise cannot be estimated from {len(segment)} rows of {len(record.channels)} channels: "
            "too few rows. Give sigma (--sigma), or transpose the array if its channels are in rows."
        )
    longest = int(np.argmax(np.bincount(segment)))
    sigma = np.zeros(len(record.channels))
    held, odd, coloured = np.zeros((3, len(sigma)), bool)
    used = set()
    for index in range(len(sigma)):
        values = np.ascontiguousarray(record.values[:, index])
        steps = np.abs(np.diff(values))[segment[1:] == segment[:-1]]
        still = np.mean(steps == 0)
        # Repeated values show a quantizer, whose rounding error is noise too.
        floor = steps[steps > 0].min() / math.sqrt(12) if 0.05 < still < 1 else 0.0
        order = orders[0]
        residual = _differences(values, segment, order)
        scale = _robust_scale(residual, floor)
        for higher in orders[1:]:
            finer = _differences(values, segment, higher)
            lower = _robust_scale(finer, floor)
            if lower >= scale * (0.96 - 0.5 / math.sqrt(len(finer))):
                break
            order, residual, scale = higher, finer, lower
        used.add(order)
        sigma[index], held[index] = scale, 0.5 < still < 1
        if scale > 0 and not held[index]:
            odd[index] = _far_from_gaussian(residual)
            coloured[index] = _far_from_flat(values[segment == longest], order)
    warnings = _shape_warnings(record, sigma, odd)
    if coloured.any():
        warnings.append(
            f"The noise of {_named(record, coloured)} is far from white: its spectrum is not flat at high "
            "frequency, so the estimate is only the floor there. A datasheet figure (--sigma) may be safer."
        )
    if held.any():
        warnings.append(
            f"Most samples of {_named(record, held)} repeat the one before (quantized or held values), so "
            "the noise is not white; its sigma is at least the smallest step over √12."
        )
    if orders == [1]:
        warnings.append(
            "The segments are too short to separate noise from dynamics, so sigma comes from first "
            "differences and is only an upper bound. Give sigma (--sigma)."
        )
    span = f"{min(used)}" if len(used) == 1 else f"{min(used)} to {max(used)}"
    note = f"Noise was estimated from the record's high frequencies (robust differences of order {span})."
    return Estimate(sigma, note, tuple(warnings))


def _fit(record: Record, order: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Each segment's trend, a mask of the rows where a fit leaves a residual, and its degrees of freedom."""
    trend, fitted, freedom = record.values.copy(), np.zeros(len(record.values), bool), 0
    for start, values in zip(record.starts, record.segments, strict=True):
        rows = len(values)
        if rows > order + 1:
            # Powers of time are too ill-conditioned at order 9.
            basis = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, rows), order))[0]
            trend[start : start + rows] = values[0] + basis @ (basis.T @ (values - values[0]))
            fitted[start : start + rows] = True
            freedom += rows - order - 1
    return trend, fitted, freedom


def polynomial_trend(record: Record, order: int = 9) -> np.ndarray:
    """The least-squares polynomial of each segment, in the shape of `record.values`."""
    return _fit(record, order)[0]


def _from_residual(
    record: Record, residual: np.ndarray, segment: np.ndarray, freedom: int, note: str
) -> Estimate:
    peak = np.abs(residual).max(axis=0)
    unit = residual / np.where(peak > 0, peak, 1.0)
    power = (unit**2).sum(axis=0)
    sigma = peak * np.sqrt(power / freedom)
    lagged = (unit[1:] * unit[:-1])[segment[1:] == segment[:-1]].sum(axis=0) / np.maximum(power, 1.0)
    coloured = np.abs(lagged) > max(0.3, 5 / math.sqrt(freedom))
    warnings = _shape_warnings(record, sigma, np.array([_far_from_gaussian(column) for column in unit.T]))
    if coloured.any():
        warnings.append(
            f"The residual of {_named(record, coloured)} is far from white (lag-1 autocorrelation up to "
            f"{lagged[np.argmax(np.abs(lagged))]:.2f}), so it holds dynamics as well as sensor noise. "
            "--sigma difference estimates the noise alone."
        )
    return Estimate(sigma, note, tuple(warnings))


def polynomial(record: Record, order: int = 9) -> Estimate:
    """The spread about a polynomial fitted to each segment."""
    trend, fitted, freedom = _fit(record, order)
    if freedom < 2:
        raise InputError(
            f"A polynomial of order {order} needs a segment of at least {order + 3} rows. Lower the order "
            "(--sigma polynomial:ORDER) or give sigma."
        )
    note = f"Noise was estimated from the residual of a polynomial fit of order {order}."
    residual = (record.values - trend)[fitted]
    return _from_residual(record, residual, _segment_of_row(record)[fitted], freedom, note)


def steady(record: Record, window: Window) -> Estimate:
    """The spread about the mean over a stretch where nothing happens."""
    inside = rows_within(record.time, record.dt, window, "--sigma steady")
    values, time = record.values[inside], record.time[inside]
    _, first, segment, count = np.unique(
        _segment_of_row(record)[inside], return_index=True, return_inverse=True, return_counts=True
    )
    if len(values) == len(first):
        raise InputError("--sigma steady holds no two rows of one segment. Choose a longer stretch.")
    values = values - values[first][segment]
    residual = values - (np.add.reduceat(values, first) / count[:, None])[segment]
    unit = " s" if record.dt else " samples"
    note = f"Noise was estimated from the variance over {time[0]:.6g} to {time[-1]:.6g}{unit}."
    return _from_residual(record, residual, segment, len(values) - len(first), note)
