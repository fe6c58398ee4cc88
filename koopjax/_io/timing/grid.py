"""Fit an even grid to sorted time stamps that may be rounded, jittered or broken by gaps.

The model is

    stamp[i] = start of the row's segment + dt · i + error[i]

where the error is rounding or jitter, and so does not accumulate. The fit has two stages. First each step
between stamps is classed as a *link*, which is one sample long, or as a break between segments. Then dt is
fitted by least squares within the segments.

Stamps are *coarse* if they are rounded to more than a step, so that several rows share each, and otherwise
*fine*. The *quantum* is the amount to which they are rounded.
"""

from typing import NamedTuple

import numpy as np

from .steps import (
    centred_in_segments,
    is_evenly_spaced,
    is_reporting_rate,
    occurs_throughout,
    recurs_evenly,
    robust_sigma,
    thinned,
    typical_step,
)

# Stamps are coarse if more than this share of them repeat, all along the record.
COARSE_REPEAT_SHARE = 0.12
# A step this many times the usual one is nearer to two steps than to one, so a sample is missing.
GAP_FACTOR = 1.5
# With a smaller share of links than this, the stamps have no one step.
_MIN_LINK_SHARE = 0.4
# Outside this range a step is no physical time, and its square would overflow or underflow.
_STEP_RANGE = (1e-30, 1e30)

# A step may differ from the typical one by this share, or by this many standard deviations of the jitter.
_STEP_TOLERANCE = 0.02
_JITTER_SIGMAS = 5
# A step counts as a whole number of quanta if it is this close to one, in quanta.
_QUANTUM_TOLERANCE = 0.01
# The steps that are examined for a decimal quantum, and the share of them that must be multiples of it.
_QUANTUM_PROBE_STEPS = 2000
_MIN_QUANTISED_SHARE = 0.98
# Up to this many quanta in a step, rounding errors are a large part of it and are counted in whole quanta.
_FEW_QUANTA = 9.5
# Above this many quanta in a step, an error of one quantum either way cannot be a lost sample.
_SAFE_QUANTA = 3.5
# Rounding keeps the stamps in a band no wider than their steps differ. This factor is the margin on that.
_BAND_MARGIN = 1.5
# The share of the rows that must keep to that band before odd steps are put down to rounding.
_MIN_SHARE_IN_BAND = 0.8
# Rounding, even twice over, gives few sizes of step. Jitter gives more than this many.
_MAX_ROUNDED_SIZES = 6

# Under coarse stamps the rows are counted over so many stamps, until the count is the same nearly always.
# At 25 Hz with stamps of 0.1 s, for example, every two stamps hold five rows.
_COUNTING_SPANS = (1, 2, 5, 10)
_MIN_COUNT_AGREEMENT = 0.75
# With fewer coarse stamps than this, the partly filled first and last ones bias a least-squares fit.
_FEW_COARSE_STAMPS = 30

# dt is rounded to a neat value by at least this share, for stamps of six digits, and at most by that.
_NEAT_STEP_TOLERANCE = (5e-6, 0.02)
# Stamps drift if they stray from the grid by more than this many steps or quanta, which rounding cannot do.
_DRIFT_FACTOR = 1.1
# The local step is averaged over this many rows, or this many coarse stamps, to even out rounding.
_LOCAL_ROWS = 20
_LOCAL_COARSE_STAMPS = 40


class Grid(NamedTuple):
    """An even grid that was fitted to stamps.

    Attributes:
        dt: The step.
        time: Each row's place on the grid.
        linked: Whether each row is one step after the row before it.
        quantum: The amount to which the stamps are rounded, or 0.
        scatter: The range of the stamps about the grid.
        wander: How far the local step strays from `dt`, as a share of it, or 0 if the stamps do not drift.
        is_coarse: Whether the stamps are rounded to more than a step.
    """

    dt: float
    time: np.ndarray
    linked: np.ndarray
    quantum: float
    scatter: float
    wander: float
    is_coarse: bool


def decimal_quantum(steps: np.ndarray, typical: float) -> float:
    """Return the largest power of ten of which the steps are multiples, or 0 if there is none near a step."""
    sample = steps[(steps > 0) & (steps < 3 * typical)][:_QUANTUM_PROBE_STEPS]
    for power in np.floor(np.log10((1 + _QUANTUM_TOLERANCE) * typical)) - np.arange(3):
        quanta = sample / 10**power
        if np.mean(np.abs(quanta - np.round(quanta)) < _QUANTUM_TOLERANCE) > _MIN_QUANTISED_SHARE:
            return float(10**power)
    return 0.0


def _links_of_few_quanta(steps: np.ndarray, typical: float, quantum: float) -> np.ndarray:
    """Return the links where a step is a few quanta long. Rounding gives two sizes, and a third is a gap."""
    error = steps - typical
    quanta = np.round(error / quantum)
    is_between_quanta = np.abs(error / quantum - quanta) > 0.1
    quanta[is_between_quanta] = np.inf
    if typical > _SAFE_QUANTA * quantum:
        jitter_limit = min(_JITTER_SIGMAS * robust_sigma(error[steps > 0]), 0.45 * typical)
        return (np.abs(quanta) <= 1) | (np.abs(error) < jitter_limit)
    neighbouring_sizes = [(quanta == side) & (steps > 0) for side in (1, -1)]
    is_second_size = max(neighbouring_sizes, key=np.count_nonzero)
    # Where a step is a single quantum, one of two quanta is a lost sample, unless it comes in a pattern.
    is_pattern = is_second_size.mean() > 0.1 and is_evenly_spaced(is_second_size)
    if typical > GAP_FACTOR * quantum or is_pattern:
        return (quanta == 0) | is_second_size
    return quanta == 0


def _links_of_many_quanta(steps: np.ndarray, typical: float, quantum: float) -> np.ndarray:
    """Return the links where rounding is small beside a step: those steps that are near the typical one."""
    error = steps - typical
    jitter = robust_sigma(error[steps > 0])
    tolerance = max(_STEP_TOLERANCE * typical, 1.5 * quantum, _JITTER_SIGMAS * jitter)
    is_usual = np.abs(error) <= tolerance
    # One late stamp lengthens a step and shortens the next, unlike a change of step.
    cancels_next = np.abs(error[1:] + error[:-1]) <= tolerance
    has_late_stamp = np.append(cancels_next, False) | np.append(False, cancels_next)
    # Stamps rounded in binary, or rounded and then rescaled, show a second size of step within a tenth of
    # the first. It is common and scattered, whereas the steps of another rate follow one another.
    is_near = np.abs(error) < 0.1 * typical
    is_second_size = is_near & ~is_usual
    share = is_second_size.mean()
    is_rounding = share > 0.05 and np.mean(is_second_size[1:] & is_second_size[:-1]) < 0.75 * share
    return (is_usual | has_late_stamp | (is_near & is_rounding)) & (np.abs(error) < 0.5 * typical)


def _has_two_sizes(steps: np.ndarray) -> bool:
    """Return whether the steps are n and n + 1 quanta for some n above 3, however seldom one size comes."""
    shortest = steps.min()
    quantum = np.ptp(steps)
    if not 0 < quantum < 0.3 * shortest:
        return False
    quanta = steps / quantum
    are_whole = np.abs(quanta - np.round(quanta)).max() < 2 * _QUANTUM_TOLERANCE
    longer = np.count_nonzero(steps > shortest + quantum / 2)
    return bool(are_whole and 3 <= longer <= len(steps) - 3)


def _stays_in_band(steps: np.ndarray, links: np.ndarray, width: float) -> np.ndarray:
    """Return, for each step, whether its segment's stamps stay in a band of this width about a line."""
    starts = np.flatnonzero(np.append(True, ~links))
    row = centred_in_segments(np.arange(len(steps) + 1.0), starts)
    time = centred_in_segments(np.append(0, np.cumsum(steps)), starts)
    residual = time - row * np.sum(row * time) / np.sum(row * row)
    band = np.maximum.reduceat(residual, starts) - np.minimum.reduceat(residual, starts)
    return np.repeat(band <= width, np.diff(starts, append=len(row)))[1:]


def _add_rounding_links(steps: np.ndarray, typical: float, links: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the links with the steps added that rounding explains, and a bound on its quantum or 0.

    Whatever the quantum, rounding errors do not add up, so the stamps stay in a band about a straight line.
    Steps that truly differ carry the stamps out of it.
    """
    is_near = (np.abs(steps - typical) < 0.55 * typical) & (steps > 0)
    if not (is_near & ~links).any():
        return links, 0.0
    mean_step = steps[is_near].mean()
    error = np.abs(steps - mean_step)
    is_odd = (error < 0.5 * mean_step) & ~links
    # The sizes that rounding gives recur. One that is seen fewer than four times is an uneven step.
    odd_count = is_odd.sum()
    if _has_two_sizes(steps[is_near]):
        proposed = links | is_near
    elif odd_count >= 4 and (recurs_evenly(is_odd) or odd_count >= max(8, 0.02 * len(steps))):
        fourth_largest = np.sort(error[is_odd])[-4]
        proposed = links | (is_odd & (error <= 1.1 * fourth_largest))
    else:
        return links, 0.0
    spread = float(np.ptp(steps[proposed]))
    is_in_band = _stays_in_band(steps, proposed, _BAND_MARGIN * spread)
    if is_in_band.mean() < _MIN_SHARE_IN_BAND:
        return links, 0.0
    sizes = len(np.unique(np.round(thinned(steps[proposed]) / spread, 2)))
    return links | (proposed & is_in_band), _BAND_MARGIN * spread if sizes <= _MAX_ROUNDED_SIZES else 0.0


def _is_clock_just_faster(steps: np.ndarray, typical: float, given_dt: float | None) -> bool:
    """Return whether double steps come from a clock that ticks only a little faster than samples come.

    Samples that are lost in a pattern look the same, so the rate that each reading gives has to decide.
    """
    is_double = np.abs(steps / typical - 2) < 0.1
    if not is_double.any() or not recurs_evenly(is_double):
        return False
    mean_step = float(steps[steps < 2.1 * typical].mean())
    if given_dt:
        return abs(mean_step / given_dt - 1) < 0.005
    return is_reporting_rate(mean_step) and not is_reporting_rate(typical)


def _fine_links(steps: np.ndarray, typical: float, given_dt: float | None) -> tuple[np.ndarray, float]:
    """Return the links where each row has a stamp of its own, and the stamps' quantum or 0."""
    if _is_clock_just_faster(steps, typical, given_dt):
        is_one_or_two_ticks = (steps > 0.5 * typical) & (steps < 2.1 * typical)
        return is_one_or_two_ticks, 1.1 * typical
    quantum = decimal_quantum(steps, typical)
    if typical < _FEW_QUANTA * quantum:
        links = _links_of_few_quanta(steps, typical, quantum)
    else:
        links = _links_of_many_quanta(steps, typical, quantum)
    links, other_quantum = _add_rounding_links(steps, typical, links)
    return links, max(quantum, other_quantum)


def _miscounted_stamps(counts: np.ndarray, is_edge: np.ndarray) -> np.ndarray:
    """Return which coarse stamps hold too few or too many rows.

    `counts` is the number of rows under each stamp. `is_edge` marks the stamps beside a gap or an end of the
    record, which are partly filled by nature.
    """
    best_agreement = 0.0
    is_suspect = np.zeros(len(counts), bool)
    is_explained = False
    for span in _COUNTING_SPANS:
        window = np.ones(span, int)
        if len(counts) < 2 * span + 2:
            break
        is_inner = np.convolve(is_edge, window, "valid") == 0
        if not is_inner.any():
            break
        sums = np.convolve(counts, window, "valid")
        is_usual = sums == np.quantile(sums[is_inner], 0.5, method="higher")
        agreement = is_usual[is_inner].mean()
        if agreement > best_agreement:
            best_agreement = agreement
            is_cleared = np.convolve(is_inner & is_usual, window) > 0
            is_suspect = (np.convolve(is_inner, window) > 0) & ~is_cleared
            # A lost sample upsets only the `span` sums that include it.
            is_explained = (~is_usual[is_inner]).sum() <= 1.5 * span * is_suspect.sum()
    is_pattern = is_evenly_spaced(is_suspect & ~np.roll(is_suspect, 1))
    if best_agreement >= _MIN_COUNT_AGREEMENT and is_explained and not is_pattern:
        return is_suspect
    # The rate is no simple multiple of the stamps' own. Counts then differ by one without any loss.
    mean_count = np.mean(counts[~is_edge] if (~is_edge).any() else counts)
    return ~is_edge & (np.abs(counts - mean_count) >= 1.5)


def _coarse_links(steps: np.ndarray, quantum: float) -> np.ndarray:
    """Return the links where several rows share each stamp. Rows under a miscounted stamp have none."""
    links = steps < GAP_FACTOR * quantum
    first_rows = np.flatnonzero(np.append(True, steps > 0))
    counts = np.diff(first_rows, append=len(steps) + 1)
    opens_segment = np.append(True, ~links)[first_rows]
    is_edge = opens_segment | np.append(opens_segment[1:], True)
    is_doubtful = np.repeat(_miscounted_stamps(counts, is_edge), counts)
    return links & ~is_doubtful[1:] & ~is_doubtful[:-1]


def _are_coarse(repeats: np.ndarray) -> bool:
    """Return whether stamps repeat because of rounding. Repeats at an event come in one burst."""
    count = repeats.sum()
    if count >= 3 and repeats.mean() > COARSE_REPEAT_SHARE and occurs_throughout(repeats):
        return True
    return bool(count >= 8 and recurs_evenly(repeats))


def neat_step(dt: float, uncertainty: float) -> float:
    """Return a whole rate's step or a short decimal, if that is within the share `uncertainty` of `dt`."""
    tolerance = float(np.clip(uncertainty, *_NEAT_STEP_TOLERANCE))
    for neat in (1 / max(round(1 / dt), 1), float(f"{dt:.3g}")):
        if abs(neat / dt - 1) <= tolerance:
            return neat
    return dt


def _largest_local_error(residual: np.ndarray, linked: np.ndarray, rows: int) -> float:
    """Return the largest error of the mean step over so many rows of one segment."""
    segment = np.cumsum(~linked)
    is_within = segment[rows:] == segment[:-rows]
    return float(np.abs(residual[rows:] - residual[:-rows])[is_within].max() / rows)


def fit_grid(time: np.ndarray, given_dt: float | None = None) -> Grid | None:
    """Return the grid behind sorted stamps, or None if they have none.

    `given_dt` only settles whether double steps are rounding or lost samples.
    """
    steps = np.diff(time)
    typical = typical_step(time)
    if not _STEP_RANGE[0] < typical < _STEP_RANGE[1]:
        return None
    repeats = steps == 0
    is_coarse = _are_coarse(repeats)
    if is_coarse:
        quantum = typical
        links = _coarse_links(steps, quantum)
    else:
        links, quantum = _fine_links(steps, typical, given_dt)
    if links.sum() < _MIN_LINK_SHARE * len(links):
        return None

    linked = np.append(False, links)
    starts = np.flatnonzero(~linked)
    row = centred_in_segments(np.arange(len(time), dtype=float), starts)
    offset = centred_in_segments(time - time[0], starts)
    dt = float(np.sum(row * offset) / np.sum(row * row))
    ticks = np.flatnonzero(~repeats) + 1
    if is_coarse and len(starts) == 1 and 2 <= len(ticks) < _FEW_COARSE_STAMPS:
        dt = float((time[ticks[-1]] - time[ticks[0]]) / (ticks[-1] - ticks[0]))
    if not dt > 0:
        return None
    scatter = float(np.ptp(offset - dt * row))
    longest_segment = int(2 * row.max())
    baseline_steps = float(longest_segment)
    if len(starts) > 1 and not is_coarse:
        # If the clock keeps its phase through the gaps, a fit over the whole span is sharper.
        place = np.append(0, np.cumsum(np.where(links, 1, np.round(steps / dt))))
        place -= place.mean()
        overall_dt = float(np.sum(place * (time - time[0])) / np.sum(place * place))
        if np.ptp(time - overall_dt * place) <= _BAND_MARGIN * scatter:
            dt = overall_dt
            baseline_steps = float(np.ptp(place))
    # With errors spread evenly over `scatter`, the slope's relative standard error is about
    # scatter / (span · √rows). Six of those are allowed, but no more than the two ends alone can explain.
    uncertainty = min(_BAND_MARGIN, 6 / np.sqrt(len(time))) * scatter / (baseline_steps * dt)
    dt = neat_step(dt, uncertainty)

    residual = offset - dt * row
    drifts = scatter > _DRIFT_FACTOR * max(dt, typical)
    wander = 0.0
    if drifts:
        rows = max(_LOCAL_ROWS, int(_LOCAL_COARSE_STAMPS * typical / dt)) if is_coarse else _LOCAL_ROWS
        wander = _largest_local_error(residual, linked, min(rows, longest_segment)) / dt
    on_grid = time if drifts and not is_coarse else np.maximum.accumulate(time - residual + residual[0])
    return Grid(dt, on_grid, linked, quantum, scatter, wander, is_coarse)
