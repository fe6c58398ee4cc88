"""The result of `track`: each mode's frequency and damping over time, and the events of the record."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from . import track_text
from .base import Result, Table
from .track_terms import USUAL_LIMIT, EventKind, SpanFlag

__all__ = ["USUAL_LIMIT", "Event", "EventKind", "SpanFlag", "Track"]


@dataclass(frozen=True, kw_only=True)
class Event:
    """A spell of low damping, of growth or of forced oscillation. Times are in the seconds of `record.time`.

    Attributes:
        kind: "low damping", "growth" or "forced oscillation".
        start: When a forced oscillation starts. For the other kinds, the end of the first span that shows it,
            so the change itself came up to one span earlier.
        end: When a forced oscillation ends, or the end of the last span that shows the other kinds.
        frequency: In Hz.
        mode: The mode's column in the result's arrays, or None for a forced oscillation.
        damping: The mode's median damping ratio over those spans, or NaN for a forced oscillation.
        amplitude: A forced oscillation's amplitude where it is strongest, in the unit of `channel`, or NaN.
        relative_amplitude: That amplitude over the channel's usual motion, which is its median change over a
            thirtieth of a span. It has no unit, and so ranks the forced oscillations.
        channel: The channel in which a forced oscillation stands out most, or empty.
    """

    kind: str
    start: float
    end: float
    frequency: float
    mode: int | None = None
    damping: float = math.nan
    amplitude: float = math.nan
    relative_amplitude: float = math.nan
    channel: str = ""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Track(Result):
    """What `koopjax.track` returns: arrays with a row for each span and a column for each mode.

    The modes are in order of frequency, and there may be none. Where a mode is not seen, its numbers are NaN
    and its words are empty. An interval is (low, high) on the last axis.

    Attributes:
        time: The end of each span, in the seconds of `record.time`.
        frequency: The damped frequency, in Hz.
        frequency_interval: Time × mode × 2.
        damping: The damping ratio over the span: 0.05 is 5%, and a negative ratio means growth.
        damping_interval: Time × mode × 2.
        recent_damping: The damping over the last part of the span where it has clearly fallen, and else NaN.
        flags: "growing", "changing", "forced", "unresolved" or nothing.
        verdicts: "above", "below" or "undecided". All are empty without `min_damping`.
        fitted: Whether each span had enough unbroken rows to be fitted.
        events: The spells of low damping, growth and forced oscillation, in the order of their starts.
        span: The length of each span, in seconds.
        step: The seconds from one span to the next.
        band: The lowest and the highest frequency that was searched, in Hz.
        level: The probability that an interval holds the true value.
        min_damping: The damping ratio that `verdicts` refer to, or None.
    """

    kind: ClassVar[str] = "track"

    time: np.ndarray
    frequency: np.ndarray
    frequency_interval: np.ndarray
    damping: np.ndarray
    damping_interval: np.ndarray
    recent_damping: np.ndarray
    flags: np.ndarray
    verdicts: np.ndarray
    fitted: np.ndarray
    events: tuple[Event, ...]
    span: float
    step: float
    band: tuple[float, float]
    level: float
    min_damping: float | None

    def describe(self) -> str:
        return track_text.describe(self)

    def _overview(self) -> tuple[list[str], Sequence[Sequence[str]]]:
        sentences = [finding.sentence for finding in track_text.findings(self)]
        return sentences, track_text.as_rows(track_text.mode_columns(self))

    def _method_notes(self) -> list[str]:
        return [track_text.method(self)]

    def tables(self) -> dict[str, Table]:
        span_count, mode_count = self.damping.shape
        spans: dict[str, Any] = {
            "time": np.repeat(self.time, mode_count),
            "mode": np.tile(np.arange(1, mode_count + 1), span_count),
        }
        for name in ("frequency", "damping"):
            low, high = getattr(self, f"{name}_interval").reshape(-1, 2).T
            spans |= {name: getattr(self, name).ravel(), f"{name}_low": low, f"{name}_high": high}
        spans["recent_damping"] = self.recent_damping.ravel()
        spans["flag"] = self.flags.ravel().tolist()
        if self.min_damping is not None:
            spans["verdict"] = self.verdicts.ravel().tolist()

        events: dict[str, Any] = {"kind": [event.kind for event in self.events]}
        for name in ("start", "end", "frequency", "damping", "amplitude", "relative_amplitude"):
            events[name] = np.array([getattr(event, name) for event in self.events], float)
        events["mode"] = np.array([math.nan if each.mode is None else each.mode + 1 for each in self.events])
        events["largest_in"] = [event.channel for event in self.events]
        return {"spans": spans, "events": events}
