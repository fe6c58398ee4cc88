"""A forecast in words."""

from typing import TYPE_CHECKING

import numpy as np

from .._io.record import Record
from .._storage.codec import LONGEST_LIST
from .._text import columns, to_spread, with_spread

if TYPE_CHECKING:
    from .forecast import Backtest, Prediction

_MOST_CHANNELS = 8
# A band whose width changed by less than this share is said to have stood as it was.
_SLIGHT_CHANGE = 0.05

_DOUBT_TEXTS = {
    "unchecked": (
        "The forecast's band may not hold: the record's segments are too short to check it. Fit a longer "
        "record."
    ),
    "changing": (
        "The forecast's band may not hold, because the record changes as it goes. A band that was set on its "
        "first two thirds held only {held_late:.0%} of the readings in the rest. Fit a steadier or more "
        "recent window."
    ),
    "beyond check": (
        "The forecast's band may not hold beyond {checked}. The record is too short to check it further, and "
        "the operator describes it only roughly. Fit a longer record, or forecast less far."
    ),
    "unusual start": (
        "The forecast's band may not hold, because the last readings before it are unlike the record: the "
        "model misses them by {surprise:.2g} times as much as usual. The band was widened to match."
    ),
    "growing": (
        "The operator has a mode that grows {growth:.3g}-fold over the forecast. The band may not hold, "
        "since a real system's limits soon end such growth."
    ),
}


def duration(steps: int, dt: float | None) -> str:
    """Return a horizon in seconds, or in steps if the time step is unknown."""
    if dt is None:
        return f"{steps:,} step{'' if steps == 1 else 's'}"
    return f"{float(f'{steps * dt:.3g}'):,g} s"


def doubt_text(doubt: str, check: "Backtest | None", dt: float | None, growth: float, surprise: float) -> str:
    """Return the warning for a `BandDoubt`. `surprise` is a ratio of mean squares."""
    return _DOUBT_TEXTS[doubt].format(
        held_late=check and check.held_late,
        checked=check and duration(int(check.steps[-1]), dt),
        growth=growth,
        surprise=surprise**0.5,
    )


def headline(ahead: "Prediction", record: Record) -> str:
    """Return how far the forecast runs, and how far it is of use."""
    steps = len(ahead.time)
    last = ahead.recent_time[-1]
    start = f"{to_spread(last, record.dt)} s" if record.dt else f"row {last:.10g}"
    opening = f"The forecast runs for {duration(steps, record.dt)} from {start}."
    check = ahead.check
    rivals = "both the record's mean and its last value"
    if check is None:
        return opening
    if not check.useful_steps:
        return f"{opening} On the record, it does not beat {rivals}, even one step ahead."
    reach = duration(check.useful_steps, record.dt)
    if check.useful_steps < check.steps[-1]:
        return f"{opening} On the record, it beats {rivals} up to {reach} ahead."
    extent = "all the way" if check.useful_steps == steps else f"for all of the {reach} that could be checked"
    return f"{opening} On the record, it beats {rivals} {extent}."


def about_check(ahead: "Prediction") -> str:
    """Return how often the band held on the record."""
    check = ahead.check
    band = f"{100 * ahead.level:g}% band"
    if check is None:
        return f"The {band} could not be checked on the record."
    held = f"In forecasts from {check.origins:,} of the record's rows, the {band} held"
    if abs(check.widening - 1) < _SLIGHT_CHANGE:
        return f"{held} {check.held:.0%} of the readings."
    change = "widened" if check.widening > 1 else "narrowed"
    return (
        f"{held} {check.held_uncorrected:.0%} of the readings. It was {change} by "
        f"{abs(check.widening - 1):.0%} from those errors, and then held {check.held:.0%}."
    )


def about_blend(ahead: "Prediction", record: Record) -> str:
    """Return how much of the forecast is the operator's, or nothing if all of it is."""
    check = ahead.check
    if check is None or check.operator_weight == 1:
        return ""
    alone = "does not beat those rules"
    if check.useful_steps_of_operator:
        alone = f"beats those rules up to {duration(check.useful_steps_of_operator, record.dt)} ahead"
    return (
        f"The operator describes this record only in part, and by itself it {alone}. It has "
        f"{check.operator_weight:.0%} of the weight, and autoregressions of the readings have the rest."
    )


def sentences(ahead: "Prediction", record: Record) -> list[str]:
    """Return the findings, with the answer first."""
    return list(filter(None, [headline(ahead, record), about_blend(ahead, record), about_check(ahead)]))


def about_band(ahead: "Prediction") -> str:
    """Return what the band is for, and what causes it."""
    shares = ahead.shares
    return (
        f"The forecast's band is for single readings to come. At its end, {shares.noise[-1]:.0%} of its "
        f"variance is from random forces and sensor noise, {shares.operator[-1]:.0%} from the operator's "
        f"error, and {shares.start[-1]:.0%} from the starting state."
    )


def channel_rows(ahead: "Prediction", record: Record, most: int = _MOST_CHANNELS) -> list[list[str]]:
    """Return headings, and for the first channels the last reading and the forecast at three horizons."""
    count = len(ahead.time)
    steps = sorted({1, max(count // 5, 1), count})
    reach = np.ptp(ahead.interval[np.array(steps) - 1, :most], axis=-1) / 2
    rows = [["channel", "last reading", *(f"after {duration(step, record.dt)}" for step in steps)]]
    for channel in range(reach.shape[1]):
        unit = record.units[channel]
        name = f"{record.channels[channel]} ({unit})" if unit else record.channels[channel]
        cells = (
            with_spread(ahead.mean[step - 1, channel], reach[place, channel])
            for place, step in enumerate(steps)
        )
        rows.append([name, to_spread(ahead.recent[-1, channel], reach[0, channel]), *cells])
    return rows


def where_the_rest_is(record: Record) -> str:
    """Return which file holds the whole forecast. Very many channels get no CSV table."""
    home = "forecast.csv" if len(record.channels) <= LONGEST_LIST else "arrays.npz"
    return f"{home} has every channel and step."


def describe(ahead: "Prediction", record: Record, title: str = "") -> str:
    """Return the findings, with a table of the first channels."""
    table = columns(channel_rows(ahead, record))
    if (hidden := ahead.mean.shape[1] - _MOST_CHANNELS) > 0:
        table += (
            f"\nNot shown: {hidden:,} more channel{'' if hidden == 1 else 's'}. {where_the_rest_is(record)}"
        )
    return "\n\n".join(filter(None, [title, "\n".join(sentences(ahead, record)), table]))
