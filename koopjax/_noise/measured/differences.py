"""The noise floor at high frequency, from differences of the lowest order that removes the signal."""

import math
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..pmu import power
from .selection import Estimate, Selection, colour, far_from_gaussian, shape_warnings

_ORDERS = (2, 4, 6, 8)
_ORDERS_IN_PASSBAND = (*_ORDERS, 12, 16)  # that band lies lower, and is harder to part from the signal
_CLIP = 4.0  # standard deviations; clipping a Gaussian here loses 0.05% of sigma
_MAD = 0.6744897501960817  # the median of |z|
_FEWEST = 8


def _differenced(values: np.ndarray, lags: tuple[int, ...]) -> np.ndarray:
    for lag in lags:
        values = values[:, lag:] - values[:, :-lag]
    return values


def _noise_gain(taps: np.ndarray, lags: tuple[int, ...]) -> float:
    """The variance of unit noise after a difference at each of these lags."""
    return float(np.sum(_differenced(np.pad(taps, sum(lags))[None], lags) ** 2))


def _clipped_gain(noise: np.ndarray, lags: tuple[int, ...]) -> float:
    """The same as `_robust_scale` finds it on this unit noise, whose tails it takes for outliers."""
    return float(_robust_scale(_differenced(noise, lags), np.zeros(1))[0] ** 2)


class _Scheme(NamedTuple):
    """The differences that suit one filter."""

    lags: tuple[int, ...]  # order k applies the first k
    inside: dict[int, np.ndarray]  # for each order, where a difference stays within a segment
    gain: dict[int, float]
    filtered: bool


def _scheme(selection: Selection, taps: np.ndarray) -> _Scheme:
    # Differences of neighbours listen near half the rate. Where the filter leaves little there, they would
    # magnify whatever else is there, such as rounding. Those over two steps are deaf there.
    segment, near, deaf = selection.segment, (1,) * 8, (2,) * 4 + (1,) * 12
    stopped = _noise_gain(taps, (2,) * 8) > 4 * _noise_gain(taps, near)
    for lags, orders in [(deaf, _ORDERS_IN_PASSBAND)] * stopped + [(near, _ORDERS), (near, (1,))]:
        inside = {order: segment[sum(lags[:order]) :] == segment[: -sum(lags[:order])] for order in orders}
        if inside := {order: mask for order, mask in inside.items() if mask.sum() >= _FEWEST}:
            gain = {order: _noise_gain(taps, lags[:order]) for order in inside}
            if selection.source:
                noise = selection.unit_noise(taps, 1, 1 << 17)
                gain = {order: _clipped_gain(noise, lags[:order]) for order in inside}
            return _Scheme(lags, inside, gain, len(taps) > 1)
    raise InputError(
        f"The noise cannot be estimated from {len(segment)} rows of {len(selection.channels):,} channels: "
        "too few rows. Give sigma (--sigma), or transpose the array if its channels are in rows."
    )


def _robust_scale(residual: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Each row's root mean square without outliers. Unlike a median, it is smooth on quantized values."""
    size = np.abs(residual)
    size.sort(axis=1)
    rows, count = np.arange(len(size)), size.shape[1]
    zeros = np.count_nonzero(size == 0, axis=1) if not size[:, 0].all() else 0
    middle = [size[rows, np.minimum((zeros + count - k) // 2, count - 1)] for k in (0, 1)]
    scale = np.maximum((middle[0] + middle[1]) / 2 / _MAD, floor)
    bound = np.where(scale > 0, _CLIP * scale, 1.0)
    for _ in range(3):
        part, kept = np.minimum(size[rows], bound[rows, None]), size[rows] <= bound[rows, None]
        part *= kept / bound[rows, None]
        counts = np.count_nonzero(kept, axis=1)
        mean_square = np.einsum("ct,ct->c", part, part) / counts
        scale[rows] = np.maximum(bound[rows] * np.sqrt(mean_square), floor[rows])
        bound = np.where(scale > 0, _CLIP * scale, bound)
        rows = rows[(counts < count) | (size[rows, -1] > bound[rows])]  # the others are settled
    return scale


def _lowest_scale(
    values: np.ndarray, scheme: _Scheme, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row: the scale at the order past which it stops falling, that order, and an odd shape."""
    scale, used, odd = np.full(len(values), np.inf), np.zeros(len(values), int), np.zeros(len(values), bool)
    rows, reached = np.arange(len(values)), 0
    for order, inside in scheme.inside.items():
        values = _differenced(values, scheme.lags[reached:order])
        residual, reached = values if inside.all() else values[:, inside], order
        gain = math.sqrt(scheme.gain[order])
        lower = _robust_scale(residual, floor[rows] * gain) / gain
        falls = lower < scale[rows] * (0.96 - 0.5 / math.sqrt(residual.shape[1]))
        at = rows[falls]
        scale[at], used[at], odd[at] = lower[falls], order, far_from_gaussian(residual[falls])
        # Filtered noise is weak here, so a decaying signal can hold the scale up for an order or two.
        if not scheme.filtered and not falls.all():
            rows, values = at, values[falls]
        if not len(rows):
            break
    return scale, used, odd


def _far_from_flat(values: np.ndarray, order: int, taps: np.ndarray) -> np.ndarray:
    """Whether the spectrum, over the filter's, differs much between two bands above 1/8 of the rate."""
    # Differencing first stops the slow signal from leaking; medians ignore single tones.
    steps = np.diff(values[:, :16384], order)
    count = steps.shape[1]
    frequency = np.fft.rfftfreq(count)[1:]
    expected = np.interp(frequency, np.fft.rfftfreq(8192), power(taps, 8192))
    heard = np.flatnonzero((frequency > 1 / 8) & (expected > 0.01 * expected[frequency > 1 / 8].max()))
    top = frequency[heard[-1]] if len(taps) > 1 else 1 / 2
    third, band = (top - 1 / 8) / 3, frequency[heard]
    bands = heard[band < 1 / 8 + third], heard[band > top - third]
    if not all(map(len, bands)):
        return np.zeros(len(values), bool)
    amplitude = np.abs(np.fft.rfft(steps * np.hanning(count)))[:, 1:]
    shape = np.sin(np.pi * frequency) ** order * np.sqrt(expected)
    low, high = (np.median(amplitude[:, at] / shape[at], axis=1) for at in bands)
    limit = max(1.5, math.exp(5 * math.sqrt(1.5 / third / count)))
    return (low > limit * high) | (high > limit * low)


def _repeats(values: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of samples that repeat the one before, and the rounding error that they show."""
    same = values[:, 1:] == values[:, :-1]
    still, floor = np.count_nonzero(same & inside, axis=1) / inside.sum(), np.zeros(len(values))
    rows = (still > 0.05) & (still < 1)
    steps = np.abs(np.diff(values[rows]))
    floor[rows] = steps.min(axis=1, where=inside & ~same[rows], initial=np.inf) / math.sqrt(12)
    return still, floor


def difference(selection: Selection) -> Estimate:
    segment = selection.segment
    schemes = {id(taps): _scheme(selection, taps) for _, taps in selection.groups()}
    longest, inside = segment == np.argmax(np.bincount(segment)), segment[1:] == segment[:-1]
    sigma, used = np.zeros(len(selection.channels)), np.zeros(len(selection.channels), int)
    held, odd, coloured = np.zeros((3, len(sigma)), bool)
    # Of very many channels, a sample tells whether the noise is white.
    sampled = np.isin(selection.channels, selection.thinned(4096).channels) & (longest.sum() >= 128)
    for at, values, taps in selection.blocks():
        still, floor = _repeats(values, inside)
        sigma[at], used[at], odd[at] = _lowest_scale(values, schemes[id(taps)], floor)
        held[at] = (still > 0.5) & (still < 1)
        for order in np.unique(used[at][sampled[at]]):
            rows = sampled[at] & (used[at] == order)
            coloured[at[rows]] = _far_from_flat(values[rows][:, longest], min(order, 8), taps)
    judged = (sigma > 0) & ~held
    warnings = shape_warnings(selection, odd & judged)
    if (coloured := coloured & judged).any():
        warnings.append(
            f"The noise of {selection.named(coloured)} is far from {colour(selection)} at high frequency, so "
            "the estimate is only the floor there. Describe its colour (--noise-filter, which may be "
            "estimate), or give a datasheet's figure (--sigma)."
        )
    if held.any():
        warnings.append(
            f"Most samples of {selection.named(held)} repeat the one before (quantized or held values), so "
            "the noise is not white; its sigma is at least the smallest step over √12."
        )
    if (used == 1).all():
        warnings.append(
            "The segments are too short to separate noise from dynamics, so sigma comes from first "
            "differences and is only an upper bound. Give sigma (--sigma)."
        )
    span = " to ".join(dict.fromkeys(str(order) for order in (used.min(), used.max())))
    note = f"Noise was estimated from the record's high frequencies (robust differences of order {span})."
    return Estimate(sigma, (note,), tuple(warnings))
