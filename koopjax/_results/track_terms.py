"""The words in which `track` reports: the kinds of event, and the flags on a mode in one span."""

import enum

USUAL_LIMIT = 0.03
"""The damping ratio below which an event is listed when the user gives no limit of their own."""


class EventKind(enum.StrEnum):
    """What an event is, the most alarming first. A result holds the plain strings, which equal these."""

    GROWTH = "growth"
    LOW_DAMPING = "low damping"
    FORCED = "forced oscillation"


class SpanFlag(enum.StrEnum):
    """A remark about one mode in one span. Where several apply, the gravest is given."""

    GROWING = "growing"
    FORCED = "forced"
    CHANGING = "changing"
    UNRESOLVED = "unresolved"


MEANINGS: dict[str, str] = {
    SpanFlag.GROWING: "its amplitude is rising, over the span or over the last part of it",
    SpanFlag.FORCED: "an unsteady forced oscillation lies on it, and could not be fitted wholly apart",
    SpanFlag.CHANGING: "its damping has fallen within the span, so the span's average is too high",
    SpanFlag.UNRESOLVED: "it is weak, or close to another mode, and may stand for several",
}
