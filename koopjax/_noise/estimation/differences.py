"""The default estimate of sigma: the noise floor at high frequency, from differences of the record.

A difference of order k is a high-pass filter. It removes a slow signal ever more thoroughly as k rises, and
multiplies the noise's variance by a known gain, which for white noise is (2k choose k):

    sigma = robust scale of Δᵏx / √gain

The order is raised until this stops falling, because what remains is then noise.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..filter_design import SPECTRUM_SIZE, power_spectrum
from .selection import Estimate, Selection, distribution_warnings, is_far_from_gaussian

# A difference at lag L is x[t + L] − x[t], and one of order k applies the first k lags of a list in turn.
# Differences of neighbouring rows measure the noise near half the sampling rate.
_NEIGHBOUR_LAGS = (1,) * 8
_ORDERS = (2, 4, 6, 8)
# A filter may leave little noise there, and they would then magnify whatever else is there, such as rounding.
# Differences over two rows ignore that frequency. Their band lies lower and is harder to part from the
# signal, so it takes higher orders. They are used where they find this many times the noise's variance.
_PASSBAND_LAGS = (2,) * 4 + (1,) * 12
_PASSBAND_ORDERS = (*_ORDERS, 12, 16)
_PASSBAND_ADVANTAGE = 4
_FEWEST_DIFFERENCES = 8  # with fewer, a standard deviation is uncertain by more than a quarter
# A higher order has a larger sampling error. It is taken only if it lowers the scale by 4% and by a margin
# for chance, which is the second constant over √n.
_WORTHWHILE_RATIO = 0.96
_CHANCE_MARGIN = 0.5

_CLIP = 4.0  # standard deviations; clipping a Gaussian here loses 0.05% of sigma
_CLIPPING_ROUNDS = 3  # each costs a pass over the values, and the median already starts close
_MEDIAN_ABSOLUTE_GAUSSIAN = 0.6744897501960817  # the median of |z| for a standard normal z
_CALIBRATION_ROWS = 1 << 17  # simulated rows, which fix a gain to a fraction of a percent

# Values that repeat this often are quantized, and their smallest step is taken as the quantum. Beyond the
# second share the rounding is no longer white noise, and the user is warned.
_QUANTIZED_SHARE = 0.05
_HELD_SHARE = 0.5

# The test of whiteness compares the lowest and the highest third of the band above this share of the rate.
_FLAT_BAND_START = 1 / 8
_STOP_BAND_POWER = 0.01  # where the filter leaves less than this share of its peak, nothing is compared
# The thirds differ if their amplitudes do by a factor that matters, and by so many standard errors.
_LEAST_AMPLITUDE_RATIO = 1.5
_FLATNESS_STANDARD_ERRORS = 5
# The variance of the log of that ratio is this, divided by the number of Fourier bins in a third.
_LOG_RATIO_VARIANCE = 1.5
# Fewer rows tell nothing, and more rows or channels would only cost time.
_FEWEST_FLATNESS_ROWS = 128
_MOST_FLATNESS_ROWS = 16384
_MOST_FLATNESS_CHANNELS = 4096


class _Scheme(NamedTuple):
    """The differences that suit one filter.

    Attributes:
        lags: The difference of order k is one at each of the first k lags.
        within_segment: For each order, the mask of the differences that do not cross a gap.
        gain: For each order, the variance of unit noise after its difference.
        is_filtered: Whether the noise is coloured.
    """

    lags: tuple[int, ...]
    within_segment: dict[int, np.ndarray]
    gain: dict[int, float]
    is_filtered: bool


def _differenced(values: np.ndarray, lags: tuple[int, ...]) -> np.ndarray:
    """Return channel × time values after a difference in time at each of these lags."""
    for lag in lags:
        values = values[:, lag:] - values[:, :-lag]
    return values


def _noise_gain(taps: np.ndarray, lags: tuple[int, ...]) -> float:
    """Return the variance of filtered unit noise after a difference at each of these lags."""
    return float(np.sum(_differenced(np.pad(taps, sum(lags))[None], lags) ** 2))


def _clipped_gain(unit_noise: np.ndarray, lags: tuple[int, ...]) -> float:
    """Return the gain as `_robust_scale` finds it on this noise, whose heavy tails it takes for outliers."""
    return float(_robust_scale(_differenced(unit_noise, lags), np.zeros(1))[0] ** 2)


def _choose_scheme(selection: Selection, taps: np.ndarray) -> _Scheme:
    """Return the first scheme that suits the filter and that the segments are long enough for."""
    choices: list[tuple[tuple[int, ...], tuple[int, ...]]] = [
        (_NEIGHBOUR_LAGS, _ORDERS),
        (_NEIGHBOUR_LAGS, (1,)),
    ]
    two_row_lags = (2,) * len(_NEIGHBOUR_LAGS)
    if _noise_gain(taps, two_row_lags) > _PASSBAND_ADVANTAGE * _noise_gain(taps, _NEIGHBOUR_LAGS):
        choices.insert(0, (_PASSBAND_LAGS, _PASSBAND_ORDERS))
    segment = selection.segment_of_row
    for lags, orders in choices:
        within_segment = {}
        for order in orders:
            span = sum(lags[:order])
            mask = segment[span:] == segment[:-span]
            if mask.sum() >= _FEWEST_DIFFERENCES:
                within_segment[order] = mask
        if not within_segment:
            continue
        if selection.source:
            noise = selection.simulate_unit_noise(taps, 1, _CALIBRATION_ROWS)
            gain = {order: _clipped_gain(noise, lags[:order]) for order in within_segment}
        else:
            gain = {order: _noise_gain(taps, lags[:order]) for order in within_segment}
        return _Scheme(lags, within_segment, gain, is_filtered=len(taps) > 1)
    raise InputError(
        f"The noise cannot be estimated from {len(segment)} rows of {len(selection.channels):,} channels: "
        "too few rows. Give sigma (--sigma), or transpose the array if its channels are in rows."
    )


def _robust_scale(residuals: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Return each channel's root mean square without outliers, and at least its `floor`.

    The median of the nonzero sizes gives a first scale, which sigma clipping then refines. Unlike the median
    alone, the result does not jump between the levels of quantized values.
    """
    sizes = np.abs(residuals)
    sizes.sort(axis=1)
    count = sizes.shape[1]
    active = np.arange(len(sizes))
    zeros = np.count_nonzero(sizes == 0, axis=1) if not sizes[:, 0].all() else 0
    # These are the two middle values among the nonzero sizes. They coincide if their number is odd.
    upper, lower = (sizes[active, np.minimum((zeros + count - k) // 2, count - 1)] for k in (0, 1))
    scale = np.maximum((upper + lower) / 2 / _MEDIAN_ABSOLUTE_GAUSSIAN, floor)
    bound = np.where(scale > 0, _CLIP * scale, 1.0)
    for _ in range(_CLIPPING_ROUNDS):
        is_kept = sizes[active] <= bound[active, None]
        relative = np.minimum(sizes[active], bound[active, None])
        relative *= is_kept / bound[active, None]  # in units of the bound, so that no square overflows
        kept_counts = np.count_nonzero(is_kept, axis=1)
        mean_square = np.einsum("ct,ct->c", relative, relative) / kept_counts
        scale[active] = np.maximum(bound[active] * np.sqrt(mean_square), floor[active])
        bound = np.where(scale > 0, _CLIP * scale, bound)
        active = active[(kept_counts < count) | (sizes[active, -1] > bound[active])]  # the others are settled
    return scale


def _lowest_scale(
    values: np.ndarray, scheme: _Scheme, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Raise the order until each channel's scale stops falling.

    Return that scale, its order, and whether the differences of that order are far from Gaussian.
    """
    scale = np.full(len(values), np.inf)
    best_order = np.zeros(len(values), int)
    is_non_gaussian = np.zeros(len(values), bool)
    active = np.arange(len(values))
    previous_order = 0
    for order, within_segment in scheme.within_segment.items():
        values = _differenced(values, scheme.lags[previous_order:order])
        previous_order = order
        residuals = values if within_segment.all() else values[:, within_segment]
        root_gain = math.sqrt(scheme.gain[order])
        new_scale = _robust_scale(residuals, floor[active] * root_gain) / root_gain
        required_ratio = _WORTHWHILE_RATIO - _CHANCE_MARGIN / math.sqrt(residuals.shape[1])
        falls = new_scale < scale[active] * required_ratio
        improved = active[falls]
        scale[improved] = new_scale[falls]
        best_order[improved] = order
        is_non_gaussian[improved] = is_far_from_gaussian(residuals[falls])
        # Filtered noise is weak here, so a decaying signal can hold the scale up for an order or two. For
        # white noise, a channel that has stopped falling is finished.
        if not scheme.is_filtered and not falls.all():
            active = improved
            values = values[falls]
        if not len(active):
            break
    return scale, best_order, is_non_gaussian


def _is_far_from_flat(values: np.ndarray, order: int, taps: np.ndarray) -> np.ndarray:
    """Return whether each channel's spectrum, over the filter's, differs much across the high frequencies."""
    # Differencing first stops the slow signal from leaking, and medians ignore single tones.
    differences = np.diff(values[:, :_MOST_FLATNESS_ROWS], order)
    count = differences.shape[1]
    frequency = np.fft.rfftfreq(count)[1:]
    filter_power = np.interp(frequency, np.fft.rfftfreq(SPECTRUM_SIZE), power_spectrum(taps))
    is_high = frequency > _FLAT_BAND_START
    band = np.flatnonzero(is_high & (filter_power > _STOP_BAND_POWER * filter_power[is_high].max()))
    band_end = frequency[band[-1]] if len(taps) > 1 else 1 / 2
    third = (band_end - _FLAT_BAND_START) / 3
    lowest_third = band[frequency[band] < _FLAT_BAND_START + third]
    highest_third = band[frequency[band] > band_end - third]
    if not len(lowest_third) or not len(highest_third):
        return np.zeros(len(values), bool)
    amplitude = np.abs(np.fft.rfft(differences * np.hanning(count)))[:, 1:]
    expected = np.sin(np.pi * frequency) ** order * np.sqrt(filter_power)
    low, high = (
        np.median(amplitude[:, bins] / expected[bins], axis=1) for bins in (lowest_third, highest_third)
    )
    standard_error = math.sqrt(_LOG_RATIO_VARIANCE / third / count)
    limit = max(_LEAST_AMPLITUDE_RATIO, math.exp(_FLATNESS_STANDARD_ERRORS * standard_error))
    return (low > limit * high) | (high > limit * low)


def _repeats(values: np.ndarray, within_segment: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each channel's share of samples that repeat the one before, and the rounding error they show."""
    is_repeat = values[:, 1:] == values[:, :-1]
    share = np.count_nonzero(is_repeat & within_segment, axis=1) / within_segment.sum()
    is_quantized = (share > _QUANTIZED_SHARE) & (share < 1)
    steps = np.abs(np.diff(values[is_quantized]))
    smallest_step = steps.min(axis=1, where=within_segment & ~is_repeat[is_quantized], initial=np.inf)
    floor = np.zeros(len(values))
    floor[is_quantized] = smallest_step / math.sqrt(12)
    return share, floor


def estimate_by_differences(selection: Selection) -> Estimate:
    """Estimate each channel's sigma, and warn where the noise is coloured, not Gaussian or rounded."""
    schemes = {id(taps): _choose_scheme(selection, taps) for _, taps in selection.filter_groups()}
    segment = selection.segment_of_row
    in_longest_segment = segment == np.argmax(np.bincount(segment))
    within_segment = segment[1:] == segment[:-1]
    test_flatness = np.isin(selection.channels, selection.subsample(_MOST_FLATNESS_CHANNELS).channels)
    test_flatness &= in_longest_segment.sum() >= _FEWEST_FLATNESS_ROWS

    sigma = np.zeros(len(selection.channels))
    orders = np.zeros(len(sigma), int)
    is_held, is_non_gaussian, is_coloured = np.zeros((3, len(sigma)), bool)
    for indices, values, taps in selection.blocks():
        repeat_share, floor = _repeats(values, within_segment)
        sigma[indices], orders[indices], is_non_gaussian[indices] = _lowest_scale(
            values, schemes[id(taps)], floor
        )
        is_held[indices] = (repeat_share > _HELD_SHARE) & (repeat_share < 1)
        for order in np.unique(orders[indices][test_flatness[indices]]):
            tested = test_flatness[indices] & (orders[indices] == order)
            unbroken = values[tested][:, in_longest_segment]
            is_coloured[indices[tested]] = _is_far_from_flat(unbroken, min(order, max(_ORDERS)), taps)

    has_noise = (sigma > 0) & ~is_held
    warnings = distribution_warnings(selection, is_non_gaussian & has_noise)
    is_coloured &= has_noise
    if is_coloured.any():
        warnings.append(
            f"The noise of {selection.names(is_coloured)} is far from {selection.expected_colour} at high "
            "frequency, so the estimate is only the floor there. Describe its colour (--noise-filter, which "
            "may be estimate), or give a datasheet's figure (--sigma)."
        )
    if is_held.any():
        warnings.append(
            f"Most samples of {selection.names(is_held)} repeat the one before (quantized or held values), "
            "so the noise is not white; its sigma is at least the smallest step over √12."
        )
    if (orders == 1).all():
        warnings.append(
            "The segments are too short to separate noise from dynamics, so sigma comes from first "
            "differences and is only an upper bound. Give sigma (--sigma)."
        )
    used = f"{orders.min()}" if orders.min() == orders.max() else f"{orders.min()} to {orders.max()}"
    note = f"Noise was estimated from the record's high frequencies (robust differences of order {used})."
    return Estimate(sigma, (note,), tuple(warnings))
