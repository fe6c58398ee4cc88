"""The result of `track` in words, for the terminal, a notebook and the report.

The events come first, the most alarming at the top. Then comes a table of the modes, and what its words mean.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._text import columns, listing
from .modes_text import Finding, with_error
from .track_terms import MEANINGS, USUAL_LIMIT, EventKind

if TYPE_CHECKING:
    from .track import Event, Track

_MOST_EVENTS = 6  # are put into words, so that the answer fits on one screen

# A forced oscillation below this share of its channel's usual motion could not be seen in a plot of the
# record.
_FAINT = 0.5
_MOST_NAMED = 4  # frequencies in one sentence


def limit_of(result: Track) -> float:
    """Return the damping ratio that the events of low damping refer to."""
    return USUAL_LIMIT if result.min_damping is None else result.min_damping


def typical_frequencies(result: Track) -> np.ndarray:
    """Return each mode's median frequency, by which sentences and figures name it."""
    return np.array([np.nanmedian(column) for column in result.frequency.T])


def is_faint(event: Event) -> bool:
    """Return whether an event is a forced oscillation too small to be an alarm."""
    return event.relative_amplitude < _FAINT


def _percent(ratio: float) -> str:
    return f"{100 * ratio:z.1f}%"


def _limit_text(result: Track) -> str:
    return f"{100 * limit_of(result):g}%"


def seconds(result: Track, time: float) -> str:
    """Return a time to about a hundredth of a span, and to the second at the coarsest."""
    decimals = max(0, 1 - math.floor(math.log10(result.span)))
    return f"{time:z,.{decimals}f} s"


def _is_ongoing(result: Track, event: Event) -> bool:
    slack = result.span / 20 if event.kind == EventKind.FORCED else 0
    return bool(event.end >= result.time[-1] - slack)


def _when(result: Track, event: Event) -> str:
    start = seconds(result, event.start)
    if event.start == event.end:
        return (
            f"in the {'last span, which ends' if _is_ongoing(result, event) else 'span that ends'} at {start}"
        )
    end = "the end of the record" if _is_ongoing(result, event) else seconds(result, event.end)
    return f"from {start} to {end}"


def amplitude_text(result: Track, event: Event) -> str:
    """Return a forced oscillation's amplitude with its unit and its channel."""
    unit = result.record.units[result.record.channels.index(event.channel)]
    return f"{f'{event.amplitude:.3g} {unit}'.strip()} in {listing([event.channel])}"


def _sentence(result: Track, event: Event) -> str:
    when = _when(result, event)
    if event.mode is None:
        amplitude = amplitude_text(result, event)
        return f"Forced oscillation at {event.frequency:.3g} Hz {when}, with an amplitude of {amplitude}."
    mode = f"mode {event.mode + 1} ({event.frequency:.3g} Hz)"
    if event.kind == EventKind.GROWTH:
        return f"Growth: {mode} is growing {when}, with a damping of about {_percent(event.damping)}."
    return f"Low damping: {mode} is below {_limit_text(result)} {when}, at about {_percent(event.damping)}."


def _named(frequencies: np.ndarray) -> str:
    names = ", ".join(f"{frequency:.3g}" for frequency in frequencies[:_MOST_NAMED])
    more = f" and {len(frequencies) - _MOST_NAMED} more" if len(frequencies) > _MOST_NAMED else ""
    return f"{names} Hz{more}"


def _latest_verdicts(result: Track) -> Finding:
    """Return what the last span says of every mode."""
    verdicts = result.verdicts[-1]
    limit = _limit_text(result)
    words = {"below": f"below {limit}", "undecided": "undecided", "": "not seen", "above": f"above {limit}"}
    parts = [
        f"{text} at {_named(typical_frequencies(result)[verdicts == verdict])}"
        for verdict, text in words.items()
        if (verdicts == verdict).any()
    ]
    sentence = f"In the last span the damping is {'; '.join(parts)}."
    if (verdicts == "below").any():
        return Finding("bad", sentence)
    return Finding("good" if (verdicts == "above").all() else "plain", sentence)


def _without_alarm(result: Track) -> Finding:
    nor_forced = "" if result.events else ", and no oscillation is forced"
    if not result.damping.size:
        low, high = result.band
        return Finding(
            "plain",
            f"No mode stands out of the noise between {low:.3g} and {high:.3g} Hz{nor_forced}. That does not "
            "show the system to be well damped. A longer span finds weaker modes.",
        )
    medians = np.nanmedian(result.damping, axis=0)
    least = int(medians.argmin())
    return Finding(
        "plain",
        f"No mode is growing or stays clearly below {_limit_text(result)} damping{nor_forced}. The least "
        f"damped is mode {least + 1} ({typical_frequencies(result)[least]:.3g} Hz), at about "
        f"{_percent(medians[least])}.",
    )


def _by_alarm(result: Track) -> list[Event]:
    """Return the events by kind. Within one, the largest come first, or those that last to the end."""

    def rank(event: Event) -> tuple[float, ...]:
        within_kind = -event.relative_amplitude if event.mode is None else not _is_ongoing(result, event)
        return list(EventKind).index(EventKind(event.kind)), within_kind, event.start

    return sorted(result.events, key=rank)


def findings(result: Track) -> list[Finding]:
    """Return what the result shows, with the most alarming first."""
    ranked = _by_alarm(result)
    faint = [event.frequency for event in ranked if is_faint(event)]
    alarms = [event for event in ranked if not is_faint(event)]
    # The first of each kind is always among those that are put into words.
    leaders = {event.kind: k for k, event in reversed(list(enumerate(alarms)))}.values()
    worded = sorted(range(len(alarms)), key=lambda k: k not in leaders)[:_MOST_EVENTS]
    found = [Finding("bad", _sentence(result, alarms[k])) for k in sorted(worded)]
    if len(alarms) > len(worded):
        found.append(Finding("plain", f"events.csv lists all {len(ranked):,} events."))
    if all(event.mode is None for event in alarms):
        found.append(_without_alarm(result))
    if faint:
        found.append(
            Finding(
                "plain",
                f"Faint forced oscillation, far below the channels' usual motion: {_named(np.array(faint))}. "
                "events.csv has the times.",
            )
        )
    if result.min_damping is not None and result.damping.size:
        found.append(_latest_verdicts(result))
    if missing := int(np.sum(~result.fitted)):
        found.append(
            Finding(
                "plain",
                f"Gaps leave too few rows in {missing:,} of the {len(result.time):,} spans, so nothing is "
                "known of those.",
            )
        )
    return found


def verdict_heading(result: Track) -> str:
    return f"last vs {_limit_text(result)}"


def mode_columns(result: Track) -> dict[str, list[str]]:
    """Return the table of modes: each over the whole record, and in the last span."""
    modes = range(result.damping.shape[1])
    seen = np.isfinite(result.damping)

    def latest(k: int) -> str:
        if not seen[-1, k]:
            return "not seen"
        text = with_error(100 * result.damping[-1, k], 100 * result.damping_interval[-1, k])
        recent = result.recent_damping[-1, k]
        return text if np.isnan(recent) else f"{text}, lately {100 * recent:z.1f}"

    lowest = [int(np.nanargmin(result.damping[:, k])) for k in modes]
    table = {
        "mode": [str(k + 1) for k in modes],
        "frequency (Hz)": [f"{frequency:#.3g}" for frequency in typical_frequencies(result)],
        "seen in": [f"{seen[:, k].mean():.0%}" for k in modes],
        "damping (%): median": [f"{100 * np.nanmedian(result.damping[:, k]):z.1f}" for k in modes],
        "lowest": [
            f"{100 * result.damping[span, k]:z.1f} at {seconds(result, result.time[span])}"
            for k, span in enumerate(lowest)
        ],
        "last span": [latest(k) for k in modes],
    }
    if result.min_damping is not None:
        table[verdict_heading(result)] = result.verdicts[-1].tolist()
    if (result.flags[-1] != "").any():
        table["flag"] = result.flags[-1].tolist()
    return table


def as_rows(table: dict[str, list[str]]) -> list[Sequence[str]]:
    """Return a table's headings and then its rows."""
    return [list(table), *zip(*table.values(), strict=True)]


def explanations(result: Track) -> list[str]:
    """Return the sentences that explain the table of modes."""
    flags = [f"{flag}: {meaning}." for flag, meaning in MEANINGS.items() if flag in result.flags[-1]]
    return [
        f"± is the half-width of a {100 * result.level:g}% interval. The lowest of many spans is low by "
        "chance too.",
        *flags,
    ]


def method(result: Track) -> str:
    """Return a sentence on the spans and the frequencies that were searched."""
    count = len(result.time)
    spans = f"{count:,} spans of {result.span:.4g} s, every {result.step:.4g} s," if count > 1 else "One span"
    low, high = result.band
    return (
        f"{spans} {'were' if count > 1 else 'was'} searched from {low:.3g} to {high:.3g} Hz. The times of "
        "low damping and growth are the ends of the spans that show them."
    )


def describe(result: Track) -> str:
    """Return the findings, the table of modes and its explanation."""
    paragraphs = ["\n".join(finding.sentence for finding in findings(result))]
    if result.damping.size:
        paragraphs += [columns(as_rows(mode_columns(result))), "\n".join(explanations(result))]
    return "\n\n".join(paragraphs)
