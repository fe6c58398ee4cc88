"""Disturbances and spikes: the rows that an autoregression can predict from neither side.

A fault or a switching is a force far beyond the random loads. Left in, it would count as one huge prediction
error and dominate the fit. Cut out, it only starts a new stretch, whose ringdown sharpens the estimates.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special

from .innovations import solve_regularized
from .timeline import MISSING, Timeline, true_runs

# The limit on a row's squared error is the one that a Gaussian record passes with this chance, times an
# allowance for the heavier tails of real noise. A false alarm costs a few rows and one more initial state.
_FALSE_ALARM = 1e-4
_HEAVY_TAIL_ALLOWANCE = 2.0

# An error is compared with this percentile of the errors around it, so that a stretch of stronger noise is
# not taken for a disturbance. The window must be several times as long as a disturbance.
_LOCAL_ROWS = 41
_LOCAL_PERCENTILE = 60

_MAX_SPIKE_ROWS = 4  # A longer outlier is a disturbance, even if the record runs on as before.
_JUMP_DEVIATIONS = 4  # A change across a spike of more standard deviations than this is a jump.
_SUSPECT_SHARE = 0.25  # Beside a row over the limit, rows over this share of it belong to the disturbance.
_REFITS = 3  # Each refit leaves out the outliers that the one before found.


def _error_ratios(timeline: Timeline, input_count: int) -> Float[np.ndarray, "2 time"]:
    """Return each row's squared prediction error over its limit, from the rows before and from those after.

    The ratio is NaN where a row has too few neighbours on that side.
    """
    rows, width = timeline.values.shape
    output_count = width - input_count
    # About 12 coefficients an equation, but at least 3 lags, as far as 12 rows a coefficient allow.
    lags = int(np.clip(rows // (12 * width), 1, max(3, 12 // width)))
    ratios = np.full((2, rows), np.nan)
    if rows < lags + 2:
        return ratios
    unbroken = np.flatnonzero(sliding_window_view(timeline.linked(), lags + 1).all(axis=1))
    if len(unbroken) < 6 * lags * width:
        return ratios

    windows = sliding_window_view(timeline.differences(), lags + 1, axis=0)[unbroken].swapaxes(1, 2)
    ratios[0, unbroken + lags + 1] = _predict_first_rows(windows[:, ::-1], output_count)
    ratios[1, unbroken] = _predict_first_rows(windows, output_count)
    return ratios


def _predict_first_rows(
    windows: Float[np.ndarray, "count rows channels"], output_count: int
) -> Float[np.ndarray, " count"]:
    """Regress the outputs in each window's first row on the rest, and return the errors over their limits."""
    count, window_rows, width = windows.shape
    lags = window_rows - 1
    flat = windows.reshape(count, -1)
    targets = slice(output_count)
    regressors = slice(output_count, None)
    extreme_over_median = special.chdtri(output_count, _FALSE_ALARM / count) / special.chdtri(
        output_count, 0.5
    )
    limit = _HEAVY_TAIL_ALLOWANCE * extreme_over_median

    calm = np.ones(count, bool)
    for _ in range(_REFITS):
        calm_rows = flat[calm]
        gram = calm_rows.T @ calm_rows
        coefficients = solve_regularized(gram[regressors, regressors], gram[regressors, targets])
        errors = flat[:, targets] - flat[:, regressors] @ coefficients
        # In a simulation without noise, the usual error can be nothing at all. Hence both floors.
        floor = (1e-7 * np.trace(gram[targets, targets]) + 1e-100) * np.eye(output_count)
        covariance = errors[calm].T @ errors[calm] + floor
        squared = np.sum(errors.T * solve_regularized(covariance, errors.T), axis=0)
        local = ndimage.percentile_filter(squared, _LOCAL_PERCENTILE, _LOCAL_ROWS, mode="mirror")
        usual = np.maximum(local, max(np.median(squared), 0.1 * squared[calm].mean()))
        ratios = squared / (limit * usual + 1e-100)

        previous = calm
        calm = ~ndimage.maximum_filter1d(ratios > 1, 2 * lags + 1)
        if (calm == previous).all() or calm.sum() < 3 * lags * width:
            break
    return ratios


def find_disturbed_rows(timeline: Timeline, input_count: int = 0) -> Bool[np.ndarray, " time"]:
    """Return the rows at which something struck. The last `input_count` channels are known, not tested."""
    ratios = _error_ratios(timeline, input_count)
    # A row that cannot be predicted for lack of neighbours (NaN) counts as suspect from that side.
    suspect_forwards, suspect_backwards = ndimage.maximum_filter1d(~(ratios <= _SUSPECT_SHARE), 3, axis=1)
    beside_outlier = ndimage.maximum_filter1d((ratios > 1).any(axis=0), 3)
    disturbed = suspect_forwards & suspect_backwards & beside_outlier
    # A kick that only shows forwards in time is cut where it first shows.
    for first, stop in true_runs(ndimage.maximum_filter1d(ratios[0] > 1, 3)).tolist():
        if not disturbed[max(first - 2, 0) : stop].any():
            disturbed[min(first + 1, stop - 1)] = True
    return disturbed & timeline.present


def cut_out(
    timeline: Timeline, disturbed: Bool[np.ndarray, " time"], *, forgive_spikes: bool = False
) -> tuple[Timeline, Int[np.ndarray, " disturbances"]]:
    """Return the timeline without the disturbed rows, and the first row of each disturbance.

    A new trajectory starts after each disturbance. With `forgive_spikes`, a short one after which the record
    runs on as before counts as a dropout instead.
    """
    runs = true_runs(disturbed)
    if forgive_spikes and len(runs):
        usual_change = {lag: timeline.differences(lag).std(axis=0) for lag in range(2, _MAX_SPIKE_ROWS + 2)}

        def is_spike(first: int, stop: int) -> bool:
            if first == 0 or stop == timeline.length or stop - first > _MAX_SPIKE_ROWS:
                return False
            change = np.abs(timeline.values[stop] - timeline.values[first - 1])
            return not (change > _JUMP_DEVIATIONS * usual_change[stop - first + 1]).any()

        runs = runs[[not is_spike(first, stop) for first, stop in runs.tolist()]]
    first_rows = runs[:, 0]
    disturbances_so_far = np.searchsorted(first_rows, np.arange(timeline.length), side="right")
    labels = np.where(timeline.present & ~disturbed, timeline.labels + disturbances_so_far, MISSING)
    return Timeline(timeline.values, labels), first_rows
