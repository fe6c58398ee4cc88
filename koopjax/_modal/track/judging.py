"""Each mode's intervals, flags and verdicts in every span, and the events that they show.

A span's estimate is an average, which hides a fall of damping in its last seconds. So a verdict also looks at
the last parts of the span, and "above" is withheld as soon as one of them gives reason to doubt it.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from ..._results.track import Event, EventKind, SpanFlag
from ..model_fit import frequency_and_damping
from ..stochastic.timeline import true_runs
from .identity import is_firm
from .spans import SUSPECT_FALL, Pole, likeness

# The fall of damping within a span, in standard errors, that is flagged. Chance reaches it in few spans of
# 1,000.
_CLEAR_FALL = 3.2
_CLEAR_GROWTH = 2.6  # In standard errors, so that a mode with no damping at all seldom reaches it.

# A pole may stand for several modes if its line overlaps another's, by lying within this many times their
# summed half-widths, and their shapes are this alike. It may too if its error is this many times the least
# that random loads allow, and more than this share of its half-width (tuned).
_OVERLAP_HALF_WIDTHS = 1.0
_SAME_SHAPE = 0.8
_MAX_ERROR_OVER_BOUND = 2.5
_MAX_ERROR_OVER_RATE = 0.3


# With this many spans in one length, neighbours share most of their rows. An alarm that neither neighbour
# shares is then a slip of one fit, and no event.
_CLOSE_SPANS = 6


class Reading(NamedTuple):
    """One mode in one span.

    Attributes:
        frequency: In Hz.
        frequency_half_width: Of its interval.
        damping: The damping ratio.
        damping_half_width: Of its interval.
        lowest_damping: The damping, or that over the last part of the span if it has clearly fallen there.
        flag: What there is to remark, or nothing.
        verdict: "above", "below" or "undecided", against the limit.
    """

    frequency: float
    frequency_half_width: float
    damping: float
    damping_half_width: float
    lowest_damping: float
    flag: str
    verdict: str


NOT_SEEN = Reading(np.nan, np.nan, np.nan, np.nan, np.nan, "", "")


def _is_unresolved(pole: Pole, others: Collection[Pole]) -> bool:
    rate = abs(pole.rate)
    bound = np.sqrt(rate / pole.rows + 4 / pole.rows**2)
    if pole.error > max(_MAX_ERROR_OVER_BOUND * bound, _MAX_ERROR_OVER_RATE * rate):
        return True
    return any(
        abs(other.frequency - pole.frequency) < _OVERLAP_HALF_WIDTHS * (rate + abs(other.rate))
        and likeness(pole.shape, other.shape) > _SAME_SHAPE
        for other in others
        if other is not pole
    )


def read_pole(
    pole: Pole, others: Collection[Pole], is_biased: bool, dt: float, level: float, limit: float
) -> Reading:
    """Return what a pole says of its mode.

    Args:
        pole: The pole.
        others: The poles of the other modes in its span.
        is_biased: Whether a forcing that could not be fitted lies on its line.
        dt: The seconds in one of the rows that its exponent counts in.
        level: The probability of the intervals.
        limit: The damping ratio that the verdict refers to.
    """
    quantile = special.ndtri((1 + level) / 2)
    (frequency, damping), jacobian = frequency_and_damping(pole.exponent, dt)
    frequency_half_width, half_width = quantile * pole.error * np.linalg.norm(jacobian, axis=1)

    def ratio(rate: float) -> float:
        return float(rate / np.hypot(rate, pole.frequency))

    suspect = [part for part in pole.recent if part.fall > SUSPECT_FALL]
    fallen = [part for part in suspect if part.fall > _CLEAR_FALL]
    growing = [part for part in suspect if part.rate < -_CLEAR_GROWTH * part.error]
    # Growth that has stopped, as when the span holds a rise and then a decay, is no longer reported.
    has_stopped = any(part.rate > _CLEAR_GROWTH * part.error for part in pole.recent)
    grows = bool(growing) or (pole.rate < -_CLEAR_GROWTH * pole.error and not has_stopped)
    clearest = max(fallen + growing, key=lambda part: part.fall, default=None)

    flag = ""
    if not is_firm(pole):
        flag = SpanFlag.UNRESOLVED
    elif grows:
        flag = SpanFlag.GROWING
    elif is_biased:
        flag = SpanFlag.FORCED
    elif fallen:
        flag = SpanFlag.CHANGING
    elif _is_unresolved(pole, others):
        flag = SpanFlag.UNRESOLVED

    upper = min([damping + half_width, *(ratio(part.rate + quantile * part.error) for part in fallen)])
    lower = min([damping - half_width, *(ratio(part.rate - quantile * part.error) for part in suspect)])
    if flag == SpanFlag.FORCED or not is_firm(pole):
        verdict = "undecided"
    elif upper < limit or (grows and limit >= 0):
        verdict = "below"
    else:
        # Of two modes that pass for one, either may have less damping than the pair shows.
        verdict = "above" if lower > limit and flag != SpanFlag.UNRESOLVED else "undecided"
    lowest = min(damping, ratio(clearest.rate)) if clearest else damping
    return Reading(frequency, frequency_half_width, damping, half_width, lowest, str(flag), verdict)


def _spells(
    is_alarm: Bool[np.ndarray, " spans"], is_clear: Bool[np.ndarray, " spans"], reach: float
) -> Iterator[slice]:
    """Yield the runs of alarms. Two are one if they are within `reach` spans and none between is clear."""
    spell = None
    for first, stop in true_runs(is_alarm).tolist():
        if spell is not None and first - spell.stop < reach and not is_clear[spell.stop : first].any():
            spell = slice(spell.start, stop)
            continue
        if spell is not None:
            yield spell
        spell = slice(first, stop)
    if spell is not None:
        yield spell


def events_of_mode(
    mode: int, readings: Sequence[Reading], time: Float[np.ndarray, " spans"], spans_per_length: float
) -> Iterator[Event]:
    """Yield the spells in which one mode is growing, and those in which its damping is below the limit."""
    verdicts = np.array([reading.verdict for reading in readings])
    grows = np.array([reading.flag == SpanFlag.GROWING for reading in readings])
    for kind, is_alarm in ((EventKind.GROWTH, grows), (EventKind.LOW_DAMPING, verdicts == "below")):
        for spell in _spells(is_alarm, verdicts == "above", spans_per_length):
            is_lone = spell.stop - spell.start == 1 and spell.start > 0 and spell.stop < len(time)
            if is_lone and spans_per_length >= _CLOSE_SPANS:
                continue
            alarms = [readings[k] for k in np.flatnonzero(is_alarm[spell]) + spell.start]
            if kind is EventKind.LOW_DAMPING and all(each.flag == SpanFlag.GROWING for each in alarms):
                continue
            yield Event(
                kind=str(kind),
                start=float(time[spell.start]),
                end=float(time[spell.stop - 1]),
                frequency=float(np.median([each.frequency for each in alarms])),
                mode=mode,
                damping=float(np.median([each.lowest_damping for each in alarms])),
            )
