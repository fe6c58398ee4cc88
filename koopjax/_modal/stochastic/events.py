"""Disturbances and spikes: the rows that an autoregression can predict from neither side."""

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special

from .innovations import solve
from .timeline import Timeline, runs

_CHANCE = 1e-4  # of a false alarm in a Gaussian record
_HEAVY_TAILS = 2.0  # what real noise may add to that limit
_NEARBY = 41  # rows whose errors set the local scale
_SPIKE = 4  # rows


def _surprises(line: Timeline, inputs: int) -> Float[np.ndarray, "2 time"]:
    """Each row's error over its limit, from the rows before and from those after, or NaN without any."""
    rows, width = line.values.shape
    lags, outputs = int(np.clip(rows // (12 * width), 1, max(3, 12 // width))), width - inputs
    found = np.full((2, rows), np.nan)
    if rows < lags + 2:
        return found
    whole = np.flatnonzero(sliding_window_view(line.linked(), lags + 1).all(axis=1))
    if len(whole) < 6 * lags * width:
        return found
    windows = sliding_window_view(line.changes(), lags + 1, axis=0)[whole].swapaxes(1, 2)
    limit = _HEAVY_TAILS * special.chdtri(outputs, _CHANCE / len(whole)) / special.chdtri(outputs, 0.5)
    for surprise, ordered, places in zip(
        found, (windows[:, ::-1], windows), (whole + lags + 1, whole), strict=True
    ):
        flat, calm = ordered.reshape(len(whole), -1), np.ones(len(whole), bool)
        for _ in range(3):
            gram = flat[calm].T @ flat[calm]
            errors = flat[:, :outputs] - flat[:, outputs:] @ solve(
                gram[outputs:, outputs:], gram[outputs:, :outputs]
            )
            floor = 1e-7 * np.trace(gram[:outputs, :outputs]) * np.eye(outputs)
            size = np.sum(errors.T * solve(errors[calm].T @ errors[calm] + floor, errors.T), axis=0)
            usual = np.maximum(ndimage.percentile_filter(size, 60, _NEARBY, mode="mirror"), np.median(size))
            # In a simulation without noise, the usual error can be nothing at all.
            surprise[places] = size / (limit * np.maximum(usual, 0.1 * size[calm].mean()) + 1e-300)
            before, calm = calm, ~ndimage.maximum_filter1d(surprise[places] > 1, 2 * lags + 1)
            if (calm == before).all() or calm.sum() < 3 * lags * width:
                break
    return found


def disturbed(line: Timeline, inputs: int = 0) -> Bool[np.ndarray, " time"]:
    """The rows at which something struck. The last `inputs` channels are known, and are not tested."""
    surprises = _surprises(line, inputs)
    ahead, behind = ndimage.maximum_filter1d(~(surprises <= 0.25), 3, axis=1)
    struck = ahead & behind & ndimage.maximum_filter1d((surprises > 1).any(axis=0), 3)
    # A kick that only shows forwards in time is cut where it first shows.
    for first, stop in runs(ndimage.maximum_filter1d(surprises[0] > 1, 3)).tolist():
        if not struck[max(first - 2, 0) : stop].any():
            struck[min(first + 1, stop - 1)] = True
    return struck & line.seen


def cut(line: Timeline, struck: Bool[np.ndarray, " time"], mend: bool = False) -> tuple[Timeline, np.ndarray]:
    """The timeline without those rows, and the first row of each disturbance.

    With `mend`, a spike after which the record runs on as before counts as a dropout.
    """
    found = runs(struck)
    if mend and len(found):
        changes = {lag: line.changes(lag).std(axis=0) for lag in range(2, _SPIKE + 2)}
        jumps = [
            not (a > 0 and b < len(struck) and b - a <= _SPIKE)
            or (np.abs(line.values[b] - line.values[a - 1]) > 4 * changes[b - a + 1]).any()
            for a, b in found.tolist()
        ]
        found = found[jumps]
    later = np.searchsorted(found[:, 0], np.arange(len(struck)), side="right")
    return Timeline(line.values, np.where(line.seen & ~struck, line.labels + later, -1)), found[:, 0]
