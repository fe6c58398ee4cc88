"""The options of `track`, from which its flags and study keys derive.

The module imports nothing heavy, because `koopjax --help` reads it.
"""

# ruff: noqa: RUF009  (`_option` returns a dataclass field)

from dataclasses import dataclass, field
from typing import Any, Literal


def _option(default: object, text: str, placeholder: str, kind: Literal["number", "any"]) -> Any:
    return field(
        default=default, metadata={"group": "fit", "help": text, "placeholder": placeholder, "kind": kind}
    )


@dataclass(frozen=True, kw_only=True)
class TrackOptions:
    """The keywords of `track`."""

    span: float = _option(
        180,
        "the seconds of record behind each estimate: a longer span gives narrower intervals, and a shorter "
        "one follows changes sooner (default 180)",
        "SECONDS",
        "number",
    )
    step: float | None = _option(
        None, "the seconds from one span to the next (default: span / 18)", "SECONDS", "number"
    )
    band: Any = _option(
        None,
        "the frequencies to search, in Hz, such as 0.1:1 (default: up to 2.5 Hz, and any clear peak above)",
        "LOW:HIGH",
        "any",
    )
    min_damping: float | None = _option(
        None,
        "judge each mode in each span against this damping ratio (0.03 is 3%); without it, there are no "
        "verdicts, and events use 3%",
        "Z",
        "number",
    )
    level: float = _option(
        0.95, "the probability that an interval holds the true value (default 0.95)", "P", "number"
    )
