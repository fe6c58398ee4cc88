"""The coarsest grid that a set of numbers lies on. Every function takes one set in each row.

Four kinds of grid are tried, and the coarsest that fits is kept: fixed decimals, a fixed number of
significant digits, the spacing of float32 or float16, and the multiples of an arbitrary step, as a
converter's counts are.
"""

import numpy as np

COARSER = 1.01
"""One step is coarser than another only beyond this ratio. On a tie, the simpler explanation stands."""

_DIGITS = 10  # the most that can be told from the error of float64 arithmetic
_ARITHMETIC_ERROR = 1e-12  # that error, relative to a number's power of ten
_SMALLEST_SIZE = 1e-280  # smaller numbers count as zero, since their last digit would underflow
_LOG_ROUNDING = 1e-13  # keeps an exact power of ten in its own decade
_LARGEST_DIGIT_ERROR = 0.4  # of the last digit; near a half, any number would pass as a whole count
_LARGEST_FLOAT32 = 1e38  # a little below the true limit, so that the spacing there is still finite
_FLOAT32_SCALING_ERROR = 2.4e-7  # two units in the last place, for counts that were scaled in float32

_STEP_REFINEMENTS = 5  # each sharpens the step, so that the next can count longer gaps
# An arbitrary step is believed if the gaps would fit it by chance less often than this, or if the values keep
# returning to a few levels, so that under one gap in four is nonzero.
_CHANCE_OF_FALSE_STEP = 1e-8
_GAPS_PER_LEVEL = 4
_EVIDENCE_SHARE = 0.9  # of the gaps, discounted because the step was fitted to them
_LARGEST_CHANCE_PER_GAP = 0.75  # beyond, nearly any gap fits, and fitting shows nothing
_GAPS_PER_MISS = 100  # among many gaps a few may miss, as where an angle wrapped


def _row_sums(array: np.ndarray) -> np.ndarray:
    return array.sum(axis=1, keepdims=True)


def _decade(size: np.ndarray) -> np.ndarray:
    """Return the largest power of ten that is at most `size`, or 1 for zero."""
    return 10.0 ** np.floor(np.log10(np.where(size > _SMALLEST_SIZE, size, 1.0)) + _LOG_ROUNDING)


def _decimal_counts(
    values: np.ndarray, decade: np.ndarray, prior_error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows with at most `_DIGITS` digits from `decade` down, and their digits as integers."""
    last_digit = decade / 10.0 ** (_DIGITS - 1)
    scaled = values / last_digit
    tolerance = (_ARITHMETIC_ERROR * decade + prior_error) / last_digit
    counts = np.rint(scaled)
    rows = np.flatnonzero((np.abs(scaled - counts) < tolerance).all(axis=1))
    return rows, (counts[rows] * (tolerance[rows] < _LARGEST_DIGIT_ERROR)).astype(np.int64)


def _shortest_decimal(step: np.ndarray, uncertainty: np.ndarray) -> np.ndarray:
    """Return the shortest decimal within the uncertainty, so that 1 mHz stored as float32 is 0.001."""
    shortest = step
    decade = _decade(step)
    for digits in (4, 3, 2, 1):
        rounded = np.round(step / decade, digits - 1) * decade
        shortest = np.where(np.abs(rounded - step) <= uncertainty, rounded, shortest)
    return shortest


def _common_step(gaps: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return the step of which the gaps are multiples to within `error`, or 0 if there is none.

    The first guess is the least real difference between two gaps, each of which is off by up to `error`. The
    short gaps then sharpen the step, until it is precise enough to count the long ones.
    """
    differences = np.diff(np.sort(gaps, axis=1), prepend=0.0)
    step = differences.min(axis=1, keepdims=True, where=differences > 2 * error, initial=np.inf)
    uncertainty = 4 * error
    for _ in range(_STEP_REFINEMENTS):
        multiples = np.rint(gaps / step)
        # A multiple is certain while the step's uncertainty adds up to less than a third of a step.
        is_certain = (multiples > 0) & (multiples <= np.maximum(step / (3 * uncertainty), 1))
        is_certain &= np.abs(gaps - multiples * step) <= error + multiples * uncertainty
        certain_count = _row_sums(is_certain)
        steps_counted = np.maximum(_row_sums(multiples * is_certain), 1)
        step = np.where(certain_count, _row_sums(gaps * is_certain) / steps_counted, step)
        uncertainty = np.where(certain_count, error * np.sqrt(certain_count) / steps_counted, uncertainty)

    nonzero_count = _row_sums(gaps > 0)
    # A gap fits within 1.5 errors on either side of a multiple, which is 3 errors in each step.
    misses = _row_sums(np.abs(gaps - np.rint(gaps / step) * step) > 1.5 * error)
    chance_per_gap = np.minimum(3 * error / step, 1)
    is_significant = chance_per_gap ** (_EVIDENCE_SHARE * nonzero_count - 1) < _CHANCE_OF_FALSE_STEP
    has_few_levels = _GAPS_PER_LEVEL * nonzero_count < gaps.shape[1]
    fits = (chance_per_gap < _LARGEST_CHANCE_PER_GAP) & (misses <= nonzero_count // _GAPS_PER_MISS)
    # The errors of neighbouring gaps cancel, so the step is as precise as one error over all the steps.
    return _shortest_decimal(step, error / steps_counted) * ((is_significant | has_few_levels) & fits)


def find_steps(values: np.ndarray, prior_error: np.ndarray | None = None) -> np.ndarray:
    """Return the step, its significant digits and its float's bits, as 3 × sets.

    The three rows are the fields `step`, `digits` and `bits` of `rounding.Rounding`.
    `prior_error` is a column: the error that earlier arithmetic on larger numbers left in the values.
    """
    if prior_error is None:
        prior_error = np.zeros((len(values), 1))
    values = np.sort(values, axis=1)
    sizes = np.abs(values)
    peak = sizes.max(axis=1, keepdims=True)
    top_decade = _decade(peak)
    tolerance = _ARITHMETIC_ERROR * top_decade + prior_error
    gaps = np.diff(values)
    gaps[gaps < tolerance] = 0.0
    best = np.zeros((3, len(values)))

    def keep_if_coarser(
        rows: np.ndarray, steps: np.ndarray, digits: np.ndarray | int = 0, bits: int = 0
    ) -> None:
        """Enter a grid for these rows. Where its steps vary with the value, their root mean square counts."""
        step = top_decade[rows, 0] * np.sqrt(np.mean((steps / top_decade[rows]) ** 2, axis=1))
        is_coarser = step > COARSER * best[0, rows]
        best[:, rows[is_coarser]] = np.array(np.broadcast_arrays(step, digits, bits))[:, is_coarser]

    # Fixed decimals.
    rows, counts = _decimal_counts(values, top_decade, prior_error)
    common_count = np.gcd.reduce(np.diff(counts), axis=1, keepdims=True)
    keep_if_coarser(rows, common_count * top_decade[rows] / 10.0 ** (_DIGITS - 1))

    # Significant digits. `error` collects how far these roundings may have moved a converter's counts.
    error = tolerance.copy()
    decades = _decade(sizes)
    rows, counts = _decimal_counts(values, decades, prior_error)
    common_count = np.gcd.reduce(counts, axis=1, keepdims=True)
    digits = _DIGITS - _row_sums(common_count % 10 ** np.arange(1, _DIGITS) == 0)
    is_nonzero = sizes[rows] > tolerance[rows]
    keep_if_coarser(rows, decades[rows] * is_nonzero / 10.0 ** (digits - 1), digits[:, 0])
    error[rows] += top_decade[rows] / 10.0 ** (digits - 1)

    # Short floats.
    for bits, dtype in ((32, np.float32), (16, np.float16)):
        stored = np.minimum(sizes, np.finfo(dtype).max / 2).astype(dtype)
        rows = np.flatnonzero((np.abs(stored - sizes) <= tolerance).all(axis=1) & (stored.max(axis=1) > 0))
        keep_if_coarser(rows, np.spacing(stored[rows]).astype(float), bits=bits)
    is_short_float = best[2, :, None].astype(bool)
    error += is_short_float * np.spacing(np.minimum(peak, _LARGEST_FLOAT32).astype(np.float32))

    # A converter's counts may lie under any of these. They show only where the gaps are clear of the error.
    least_gap = gaps.min(axis=1, keepdims=True, where=gaps > 0, initial=np.inf)
    for allowed in (error, error + _FLOAT32_SCALING_ERROR * peak):
        rows = np.flatnonzero((least_gap > 3 * allowed) & np.isfinite(least_gap))
        keep_if_coarser(rows, _common_step(gaps[rows], allowed[rows]))

    # A constant or an even ramp lies on many grids, and shows none.
    return best * (np.ptp(gaps, axis=1) > 2 * tolerance[:, 0])
