"""Stamps that keep to no even grid, for one of two opposite reasons.

- **Bunched stamps** show when samples arrived, a burst at a time. The sampling itself was even, so the values
  are kept and the times are replaced.
- **Irregular stamps** show when samples were truly taken, as in a phone's log or the output of a solver with
  a variable step. The times are right, so the values are interpolated onto an even grid.

The stamps alone cannot tell which is meant, so the signals decide: they are smooth against the true time.
"""

import dataclasses
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..patterns import is_majority, is_whole, voting_signals
from ..record import Record, Switches
from ..table import Column, Log, counted, finite
from .grid import GAP_FACTOR, Grid, decimal_quantum, neat_step
from .order import Order
from .steps import centred_in_segments, occurs_throughout, robust_sigma

# Stamps may be bunched if at least so many pauses take up at least this share of the time. With fewer
# pauses, too little is known about how the signals move across them.
_MIN_PAUSES = 5
_MIN_PAUSED_SHARE = 0.3
# A signal can vote on bunching if a real pause would move it this many times as far as one step does. It
# votes that no time passed if it moves less than `_CONTINUOUS_FACTOR` times as far.
_TELLING_FACTOR = 3
_CONTINUOUS_FACTOR = 1.8
# A given dt within this share of the bunched stamps' mean step says that the rows are evenly spaced.
_GIVEN_STEP_TOLERANCE = 0.02
# A burst that ends this many standard deviations later than is usual, and stays so, has lost samples.
_LOSS_SIGMAS = 5
# A delay in delivery does not build up, so the bursts end within this many pauses of an even grid.
_MAX_DELAY_PAUSES = 4

# A step is irregular if it is further than this, in steps, from a whole number of steps. From
# `_MIN_IRREGULAR_SHARE` of such steps on, splitting at each would leave only short segments.
_WHOLE_STEP_TOLERANCE = 0.1
_MIN_IRREGULAR_SHARE = 0.02
# Steps are erratic if `_MIN_ERRATIC_SHARE` of them differ from the one before by this share of a step.
_ERRATIC_CHANGE = 0.05
_MIN_ERRATIC_SHARE = 0.25
# Jitter about a grid gives successive steps this correlation, and a random walk gives them none.
_JITTER_CORRELATION = -0.5
# Nothing is interpolated across a step this many times the mean one. It is a gap, and splits the record.
_MAX_BRIDGED_STEPS = 4
# With a larger share of gaps and repeated stamps than this, no one step suits the record.
_MAX_BREAK_SHARE = 0.05
# Interpolation errors are compared on this many rows at least, and at most.
_MIN_TESTED_ROWS = 30
_MAX_TESTED_ROWS = 20_000
# A signal's interpolation error against the stamps, over that against the row numbers, speaks for the
# stamps below the first ratio and against them above the second. Noise alone gives 1.
_FAVOURS_STAMPS = 0.9
_FAVOURS_ROWS = 1.1
# A signal can be interpolated if the error is below this share of its standard deviation.
_MAX_RELATIVE_ERROR = 0.5
# A given dt within this factor of the mean step is the step to resample to. Any other corrects a unit.
_MAX_GIVEN_RATIO = 1.5


def _mean_size(moves: np.ndarray) -> float:
    """Return the mean absolute value, without the largest tenth, which events and lost samples may cause."""
    sizes = np.abs(finite(moves))
    return float(sizes[sizes <= np.quantile(sizes, 0.9, method="higher")].mean()) if len(sizes) else np.nan


def _signals_ignore_pauses(columns: list[Column], rows: np.ndarray, is_pause: np.ndarray, lag: int) -> bool:
    """Return whether the signals move across a pause by one step's worth, and not by `lag` steps' worth."""
    votes = []
    for column in voting_signals(columns):
        data = column.data[rows]
        with np.errstate(invalid="ignore"):
            moves = np.diff(data)
            if_paused = _mean_size(data[lag:] - data[:-lag])
        in_burst = _mean_size(moves[~is_pause])
        if if_paused > _TELLING_FACTOR * in_burst:
            votes.append(_mean_size(moves[is_pause]) < _CONTINUOUS_FACTOR * in_burst)
    return is_majority(votes)


def _bursts_with_loss(end_times: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return, for each burst after the first, whether samples were lost in it or just before it.

    A loss makes every later burst end later than its rows explain. A slow delivery delays only one.
    """
    durations = np.diff(end_times)
    dt = np.median(durations / sizes[1:])
    added_delay = durations - dt * sizes[1:]
    threshold = max(dt / 2, _LOSS_SIGMAS * robust_sigma(added_delay))
    delay = np.append(0, np.cumsum(added_delay))
    # The least delay over three bursts is that of a prompt delivery.
    padded = np.pad(delay, 2, mode="edge")
    least_delay = np.lib.stride_tricks.sliding_window_view(padded, 3).min(axis=1)
    lasting_delay = least_delay[3:] - least_delay[:-3]
    return (added_delay > threshold) & (lasting_delay > threshold)


def fit_bunched_grid(order: Order, columns: list[Column], given_dt: float | None) -> Grid | None:
    """Return the even grid behind stamps that show when bursts of samples arrived, or None if they do not."""
    time = order.time
    steps = np.diff(time)
    mean_step = float(steps.mean())
    is_pause = steps > GAP_FACTOR * mean_step
    if order.run.any() or is_pause.sum() < _MIN_PAUSES or not occurs_throughout(is_pause):
        return None
    pause = float(np.median(steps[is_pause]))
    if pause * is_pause.sum() < _MIN_PAUSED_SHARE * np.ptp(time):
        return None
    burst_step = float(steps[~is_pause].mean())
    lag = int(min(round(pause / burst_step) if burst_step else np.inf, len(time) // 4))
    is_as_given = given_dt is not None and abs(given_dt / mean_step - 1) < _GIVEN_STEP_TOLERANCE
    if not is_as_given and not _signals_ignore_pauses(columns, order.rows, is_pause, lag):
        return None

    # The last sample of a burst has waited least, so its stamp is the best. The final burst may be cut short.
    ends = np.flatnonzero(is_pause)
    has_loss = _bursts_with_loss(time[ends], np.diff(ends, prepend=-1))
    first_bursts = np.flatnonzero(np.append(True, has_loss))
    row = centred_in_segments(ends.astype(float), first_bursts)
    offset = centred_in_segments(time[ends], first_bursts)
    if not row.any():
        return None
    dt = float(np.sum(row * offset) / np.sum(row * row))
    scatter = float(np.ptp(offset - dt * row))
    if scatter > _MAX_DELAY_PAUSES * pause:
        return None
    dt = neat_step(dt, scatter / (np.ptp(row) * dt))

    linked = np.arange(len(time)) > 0
    advance = linked.astype(float)
    for before, end in zip(ends[:-1][has_loss], ends[1:][has_loss], strict=True):
        # Nothing shows where in the burst the loss was, so none of its rows is linked.
        linked[before + 1 : end + 1] = False
        advance[before + 1] += round((time[end] - time[before]) / dt) - (end - before)
    on_grid = time[0] + dt * np.cumsum(advance)
    return Grid(dt, on_grid, linked, quantum=0.0, scatter=scatter, wander=0.0, is_coarse=False)


def explain_bunching(grid: Grid, log: Log) -> None:
    """Log that the stamps were bunched, and where samples were lost."""
    log.warnings.append(
        "The stamps come in bursts and seem to show when the samples arrived, so the rows were taken as "
        f"evenly spaced, at {1 / grid.dt:.6g} Hz. If that rate is wrong, give --time none with --dt."
    )
    if losses := np.count_nonzero(grid.linked[:-1] & ~grid.linked[1:]):
        log.notes.append(f"Split at {counted(int(losses), 'place')} where a burst has lost samples.")


class Resampling(NamedTuple):
    """How irregular samples are to be resampled.

    Attributes:
        dt: The step of the new grid.
        linked: Whether it is safe to interpolate between each row and the row before it.
    """

    dt: float
    linked: np.ndarray


def _cubic_weights(time: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return weights on five rows about each centre, which give its error from a cubic through the others.

    They are those of a fourth divided difference, scaled to unit length so that white noise gives errors of
    the same size whatever the spacing.
    """
    nodes = time[centres[:, None] + np.arange(-2, 3)]
    nodes = (nodes - nodes[:, :1]) / (nodes[:, -1:] - nodes[:, :1])
    distances = nodes[:, :, None] - nodes[:, None, :] + np.eye(5)
    weights = 1 / distances.prod(axis=2)
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)


def _compare_smoothness(order: Order, linked: np.ndarray, columns: list[Column]) -> tuple[np.ndarray, bool]:
    """Return each signal's interpolation error against the stamps over that against the row numbers.

    The second result is whether any signal is smooth enough to be interpolated.
    """
    is_unbroken = np.convolve(linked[1:], np.ones(4, int), "valid") == 4
    centres = np.flatnonzero(is_unbroken) + 2
    centres = centres[:: len(centres) // _MAX_TESTED_ROWS + 1]
    if len(centres) < _MIN_TESTED_ROWS:
        return np.zeros(0), False
    by_stamps = _cubic_weights(order.time, centres)
    by_rows = _cubic_weights(np.arange(5.0), np.array([2]))
    neighbours = order.rows[centres[:, None] + np.arange(-2, 3)]
    ratios = []
    is_smooth = False
    for column in voting_signals(columns):
        values = column.data[neighbours]
        known = finite(values[:, 2])
        if len(known) < _MIN_TESTED_ROWS or not np.ptp(known):
            continue
        with np.errstate(invalid="ignore"):
            error = _mean_size(np.sum(by_stamps * values, axis=1))
            error_by_rows = _mean_size(np.sum(by_rows * values, axis=1))
        if error_by_rows > 0:
            ratios.append(error / error_by_rows)
            is_smooth |= bool(error < _MAX_RELATIVE_ERROR * known.std())
    return np.array(ratios), is_smooth


def _is_shredded(grid: Grid, steps: np.ndarray, is_within_run: np.ndarray) -> bool:
    """Return whether the grid breaks, all along the record, at steps that no lost sample explains."""
    whole_steps = steps / grid.dt
    is_fractional = np.abs(whole_steps - np.round(whole_steps)) > _WHOLE_STEP_TOLERANCE
    is_irregular = is_fractional & ~grid.linked[1:] & is_within_run
    return bool(is_irregular.mean() >= _MIN_IRREGULAR_SHARE and occurs_throughout(is_irregular))


def _is_random_walk(grid: Grid, steps: np.ndarray) -> bool:
    """Return whether the steps are erratic and their errors add up, unlike jitter or a changing rate."""
    rounding = decimal_quantum(steps, grid.dt)
    is_erratic = np.abs(np.diff(steps)) > max(_ERRATIC_CHANGE * grid.dt, GAP_FACTOR * rounding)
    if is_erratic.mean() < _MIN_ERRATIC_SHARE:
        return False
    links = grid.linked[1:]
    errors = np.where(links, steps - steps[links].mean(), 0)
    return bool(grid.wander or errors[1:] @ errors[:-1] > _JITTER_CORRELATION / 2 * (errors @ errors))


def plan_resampling(
    order: Order, grid: Grid | None, columns: list[Column], given_dt: float | None
) -> Resampling | None:
    """Return how to resample rows whose stamps are exact but irregular, or None if they should not be.

    `grid` is the best even grid for the stamps, or None if there is no usable one.
    """
    if grid and grid.is_coarse:
        return None
    if grid and not grid.wander and np.mean(~grid.linked[1:]) < _MIN_IRREGULAR_SHARE:
        return None
    steps = np.diff(order.time)
    is_within_run = np.diff(order.run) == 0
    has_no_grid = grid is None or _is_shredded(grid, steps, is_within_run) or _is_random_walk(grid, steps)
    if grid and not has_no_grid and not grid.wander:
        return None
    moves = steps[is_within_run & (steps > 0)]
    if len(moves) < _MIN_TESTED_ROWS:
        return None
    mean_step = float(moves[moves <= _MAX_BRIDGED_STEPS * np.quantile(moves, 0.9)].mean())
    links = is_within_run & (steps > 0) & (steps <= _MAX_BRIDGED_STEPS * mean_step)
    if np.mean(is_within_run & ~links) > _MAX_BREAK_SHARE:
        return None
    if given_dt and not 1 / _MAX_GIVEN_RATIO < given_dt / mean_step < _MAX_GIVEN_RATIO:
        return None
    linked = np.append(False, links)
    ratios, is_smooth = _compare_smoothness(order, linked, columns)
    if not is_smooth or np.median(ratios) > _FAVOURS_ROWS:
        return None
    # Resampling changes the noise, so a grid that merely drifts is given up only on clear evidence.
    if not has_no_grid and ratios.min() > _FAVOURS_STAMPS:
        return None
    return Resampling(given_dt or float(f"{mean_step:.3g}"), linked)


def explain_resampling(plan: Resampling, time: np.ndarray, log: Log) -> None:
    """Log that the record is resampled, and what that does to it."""
    low, high = np.percentile(np.diff(time)[plan.linked[1:]], [5, 95])
    log.notes.append(
        f"The stamps are irregular, with steps mostly from {low:.3g} s to {high:.3g} s, so the record was "
        f"resampled at {1 / plan.dt:.6g} Hz by a cubic spline."
    )
    if breaks := np.count_nonzero(~plan.linked[1:]):
        log.notes.append(f"Split at {counted(int(breaks), 'place')}: a gap, a repeated stamp or a new run.")
    log.warnings.append(
        "The record was resampled from irregular stamps. That keeps frequencies and damping well below half "
        "the sampling rate, but it smooths the noise, so an estimated sigma may be too low."
    )


def _well_spaced(time: np.ndarray, dt: float) -> np.ndarray:
    """Return rows that are at least dt / 4 apart. A spline through closer ones would amplify their noise."""
    half_step = np.floor((time - time[0]) / (dt / 2))
    rows = np.flatnonzero(np.diff(half_step, prepend=-1))
    return rows[np.diff(time[rows], prepend=-np.inf) >= dt / 4]


def resample(record: Record) -> Record:
    """Return a record whose `time` holds irregular stamps, interpolated onto a grid of step `dt`.

    Each segment is interpolated on its own. 0/1 columns and whole-numbered inputs hold their last value.
    """
    from scipy.interpolate import make_interp_spline

    assert record.dt is not None
    origin = record.time[0]
    place = (record.time - origin) / record.dt
    places = []
    segments = []
    held_rows = []
    for start, stop in pairwise([*record.starts, len(place)]):
        rows = start + _well_spaced(place[start:stop], 1.0)
        # A place that two segments share, at a repeated stamp, goes to the later one.
        targets = np.arange(np.ceil(place[start]), np.ceil(place[stop - 1]))
        if len(rows) < 2 or len(targets) < 2:
            continue
        spline = make_interp_spline(place[rows], record.values[rows], k=min(3, len(rows) - 1))
        places.append(targets)
        segments.append(spline(targets))
        held_rows.append(start + np.searchsorted(place[start:stop], targets, side="right") - 1)
    if not segments:
        raise InputError(
            "No stretch of complete rows is long enough to resample. Leave out the channels with missing "
            "values (--channels), or choose another --window."
        )
    values = np.concatenate(segments)
    held = np.concatenate(held_rows)
    width = values.shape[1]
    for channel in range(width - record.inputs, width):
        if is_whole(record.values[:, channel]):
            values[:, channel] = record.values[held, channel]
    switches = record.switches and Switches(record.switches.names, record.switches.values[held])
    return dataclasses.replace(
        record,
        values=values,
        time=origin + record.dt * np.concatenate(places),
        starts=tuple(np.cumsum([0, *map(len, places[:-1])]).tolist()),
        switches=switches,
    )
