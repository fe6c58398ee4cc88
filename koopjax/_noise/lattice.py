"""The coarsest grid that a set of numbers lies on. Every function takes one set in each row."""

import numpy as np

_DIGITS = 10  # the most that can be told from the error of float64 arithmetic
_SLACK = 1e-12  # that error, relative to a number's power of ten


def _total(array: np.ndarray) -> np.ndarray:
    return array.sum(axis=1, keepdims=True)


def _decade(size: np.ndarray) -> np.ndarray:
    return 10.0 ** np.floor(np.log10(np.where(size > 1e-280, size, 1.0)) + 1e-13)


def _counts(values: np.ndarray, decade: np.ndarray, lost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have at most `_DIGITS` digits from `decade` down, and their values in the last digit."""
    unit = decade / 10.0 ** (_DIGITS - 1)
    scaled, slack = values / unit, (_SLACK * decade + lost) / unit
    counts = np.rint(scaled)
    rows = np.flatnonzero((np.abs(scaled - counts) < slack).all(axis=1))
    return rows, (counts[rows] * (slack[rows] < 0.4)).astype(np.int64)


def _shortest(step: np.ndarray, doubt: np.ndarray) -> np.ndarray:
    """The shortest decimal within the doubt, so that 1 mHz stored as float32 is 0.001."""
    found, decade = step, _decade(step)
    for digits in (4, 3, 2, 1):
        short = np.round(step / decade, digits - 1) * decade
        found = np.where(np.abs(short - step) <= doubt, short, found)
    return found


def _common_step(gaps: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The step of which the gaps are multiples to within `error`, or 0."""
    apart = np.diff(np.sort(gaps, axis=1), prepend=0.0)
    step, doubt = apart.min(axis=1, keepdims=True, where=apart > 2 * error, initial=np.inf), 4 * error
    for _ in range(5):  # the short gaps sharpen the step until it can count the long ones
        multiple = np.rint(gaps / step)
        sure = (multiple > 0) & (multiple <= np.maximum(step / (3 * doubt), 1))
        sure &= np.abs(gaps - multiple * step) <= error + multiple * doubt
        steps = np.maximum(_total(multiple * sure), 1)
        step = np.where(_total(sure), _total(gaps * sure) / steps, step)
        doubt = np.where(_total(sure), error * np.sqrt(_total(sure)) / steps, doubt)
    filled = _total(gaps > 0)
    misses = _total(np.abs(gaps - np.rint(gaps / step) * step) > 1.5 * error)
    # It counts if it could hardly be chance, or if the values keep returning to a few levels. Among many
    # gaps a few may miss, as where an angle wrapped.
    chance = np.minimum(3 * error / step, 1)
    telling = (chance ** (0.9 * filled - 1) < 1e-8) | (4 * filled < gaps.shape[1])
    doubt = error / steps  # the errors of neighbouring gaps cancel
    return _shortest(step, doubt) * (telling & (chance < 0.75) & (misses <= filled // 100))


def steps_of(values: np.ndarray, lost: np.ndarray | None = None) -> np.ndarray:
    """The step, its significant digits and its float's bits, as three rows. See `Rounding`.

    `lost` is a column: the error that earlier arithmetic on larger numbers left in the values.
    """
    values, lost = np.sort(values, axis=1), np.zeros((len(values), 1)) if lost is None else lost
    size, gaps, found = np.abs(values), np.diff(values), np.zeros((3, len(values)))
    peak = size.max(axis=1, keepdims=True)
    top = _decade(peak)
    slack = _SLACK * top + lost
    gaps[gaps < slack] = 0.0

    def offer(rows: np.ndarray, steps: np.ndarray, digits: np.ndarray | int = 0, bits: int = 0) -> None:
        step = top[rows, 0] * np.sqrt(np.mean((steps / top[rows]) ** 2, axis=1))
        coarser = step > 1.01 * found[0, rows]
        found[:, rows[coarser]] = np.array(np.broadcast_arrays(step, digits, bits))[:, coarser]

    rows, counts = _counts(values, top, lost)
    offer(rows, np.gcd.reduce(np.diff(counts), axis=1, keepdims=True) * top[rows] / 10.0 ** (_DIGITS - 1))
    error, decade = slack.copy(), _decade(size)
    rows, counts = _counts(values, decade, lost)
    common = np.gcd.reduce(counts, axis=1, keepdims=True)
    digits = _DIGITS - _total(common % 10 ** np.arange(1, _DIGITS) == 0)
    offer(rows, decade[rows] * (size[rows] > slack[rows]) / 10.0 ** (digits - 1), digits[:, 0])
    error[rows] += top[rows] / 10.0 ** (digits - 1)
    for bits, kind in ((32, np.float32), (16, np.float16)):
        stored = np.minimum(size, np.finfo(kind).max / 2).astype(kind)
        rows = np.flatnonzero((np.abs(stored - size) <= slack).all(axis=1) & (stored.max(axis=1) > 0))
        offer(rows, np.spacing(stored[rows]).astype(float), 0, bits)
    error += found[2, :, None].astype(bool) * np.spacing(np.minimum(peak, 1e38).astype(np.float32))
    # A converter's counts may lie under any of these, and may have been scaled in float32 on the way.
    least = gaps.min(axis=1, keepdims=True, where=gaps > 0, initial=np.inf)
    for allowed in (error, error + 2.4e-7 * peak):
        rows = np.flatnonzero((least > 3 * allowed) & np.isfinite(least))
        offer(rows, _common_step(gaps[rows], allowed[rows]))
    # A constant or an even ramp lies on many grids, and shows none.
    return found * (np.ptp(gaps, axis=1) > 2 * slack[:, 0])
