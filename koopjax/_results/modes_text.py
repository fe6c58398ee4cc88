"""The result of `modes` in words, for the terminal, a notebook and the report.

The findings come first, the most alarming at the top. Then comes the table, and last what its words mean.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from .._text import columns, listing
from .mode_flags import ARTEFACTS, DOUBTS, HEAVY_DAMPING, MEANINGS, Flag, is_major

if TYPE_CHECKING:
    from .modes import Modes

_MOST_PRINTED = 8  # modes, so that the answer fits on one screen; an alarm is printed beyond that
_MOST_NAMED = 4  # frequencies in one sentence

# A flagged mode with more than this damping and less than this share of the energy is not worth a line.
# A sustained one with less than that share gets its line, but no sentence.
_MINOR_DAMPING = 0.1
_MINOR_ENERGY = 0.005

LARGEST_IN = "A mode is largest in the channel where it stands highest above that channel's noise."

_SCOPES = {
    "ringdown": "They treat the record as free decay under white sensor noise (the ringdown model).",
    "stochastic": "They allow for random loads and for sensor noise of any colour (the stochastic model).",
}


class Finding(NamedTuple):
    """One thing that the result shows, and whether it is good news, bad news or neither."""

    tone: Literal["good", "bad", "plain"]
    sentence: str


class Peak(NamedTuple):
    """The peak amplitude of a sustained oscillation, and the index of the channel in which it is reached."""

    amplitude: float
    channel: int


def rounded(value: float, interval: np.ndarray, widening: float = 1) -> tuple[str, str]:
    """Return a value and the half-width of its interval, both to the second digit of the half-width."""
    half_width = widening * max(value - interval[0], interval[1] - value)
    if not 1e-8 <= half_width < 1e3:
        return f"{value:.6g}", f"{half_width:.1g}"
    decimals = max(0, 1 - int(np.floor(np.log10(float(f"{half_width:.2g}")))))
    return f"{value:z.{decimals}f}", f"{half_width:.{decimals}f}"


def with_error(value: float, interval: np.ndarray, widening: float = 1) -> str:
    """Return "value ± half-width"."""
    return " ± ".join(rounded(value, interval, widening))


def frequency_text(result: Modes, k: int) -> str:
    return with_error(result.frequency[k], result.frequency_interval[k], result.widening[k])


def damping_text(result: Modes, k: int) -> str:
    """Return a mode's damping and its half-width, in percent."""
    return with_error(100 * result.damping[k], 100 * result.damping_interval[k], result.widening[k])


def _hertz(result: Modes, k: int) -> str:
    """Return the frequency by which a sentence names a mode."""
    return f"{result.frequency[k]:.3g} Hz"


def _seconds(result: Modes, time: float) -> str:
    """Return a time to about a hundredth of the record's length, and to the second at the coarsest."""
    decimals = max(0, 2 - int(np.floor(np.log10(3 * np.ptp(result.record.time)))))
    return f"{time:z,.{decimals}f} s" if decimals < 7 else f"{time:.3g} s"


def _joined(words: Sequence[str]) -> str:
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"


def _is_at_nyquist(result: Modes, k: int) -> bool:
    return bool(np.isclose(result.frequency[k] * (result.record.dt or 0), 0.5, rtol=1e-7, atol=0))


def _is_alarm(result: Modes, k: int) -> bool:
    """Return whether a mode must be printed however many come before it."""
    is_below = bool(result.verdicts) and result.verdicts[k] == "below"
    return is_below or Flag.GROWING in result.flags[k] or Flag.CHANGING in result.flags[k]


def worth_showing(result: Modes) -> list[int]:
    """Return the modes that deserve a line: all that are large or alarming, and the sound ones."""

    def is_worth_it(k: int) -> bool:
        flags = result.flags[k]
        if not flags or is_major(flags, result.energy[k]) or _is_alarm(result, k):
            return True
        # The leading mode is shown even when its interval reaches into heavy damping.
        vague = (result.damping_interval[k, 1] if k else result.damping[k]) > HEAVY_DAMPING
        minor = k > 0 and result.damping[k] > _MINOR_DAMPING and result.energy[k] < _MINOR_ENERGY
        return ARTEFACTS.isdisjoint(flags) and not (vague or minor or _is_at_nyquist(result, k))

    return [k for k in range(len(result.frequency)) if is_worth_it(k)]


def peak(result: Modes, k: int) -> Peak:
    """Return a sustained oscillation's highest amplitude among the channels of one unit.

    That unit is the one of the channel in which the mode is largest against the noise.
    """
    amplitudes = result.peak_amplitude[k].ravel()
    unit = result.record.units[result.largest_in[k]]
    channel = np.where(np.array(result.record.units) == unit, amplitudes, -1).argmax()
    return Peak(float(amplitudes[channel]), int(channel))


def _recent_damping(result: Modes, k: int) -> str:
    return with_error(100 * result.recent_damping[k], 100 * result.recent_damping_interval[k]) + "%"


def _worst_stretch(result: Modes, k: int) -> str:
    start, end = (_seconds(result, time) for time in result.worst_span[k])
    damping = with_error(100 * result.worst_damping[k], 100 * result.worst_damping_interval[k])
    return f"{damping}% from {start} to {end}"


def _episode(result: Modes, k: int) -> str:
    """Describe a sustained oscillation: when it starts and ends, and how large it gets."""
    start, end = result.forced_span[k]
    starts_inside = start > result.record.time[0]
    ends_inside = end < result.record.time[-1]
    highest = peak(result, k)
    size = f"{highest.amplitude:.3g} {result.record.units[highest.channel]}".rstrip()
    where = f"{size} in {listing([result.record.channels[highest.channel]])}"
    since = f"about {_seconds(result, start)}" if starts_inside else "the start of the record"
    if Flag.GROWING in result.flags[k]:
        return (
            f"An oscillation at {_hertz(result, k)} is growing. It shows from {since}, and reaches {where}."
        )
    if not (starts_inside or ends_inside):
        subject = f"A forced or undamped oscillation at {_hertz(result, k)}"
        return f"{subject} lasts throughout the record. Its amplitude peaks at {where}."
    until = _seconds(result, end) if ends_inside else "the end of the record"
    return (
        f"A forced oscillation at {_hertz(result, k)} lasts from {since} to {until}. Its amplitude peaks at "
        f"{where}, near {_seconds(result, result.peak_time[k])}."
    )


def _growth(result: Modes, k: int) -> str:
    subject = f"The mode at {_hertz(result, k)} is growing"
    if np.isnan(result.change_time[k]):
        damping = f"{damping_text(result, k)}%" if result.damping[k] < 0 else _recent_damping(result, k)
        return f"{subject}: its damping is negative, {damping}."
    since = _seconds(result, result.change_time[k])
    return f"{subject}, since about {since}: its recent damping is {_recent_damping(result, k)}."


def _change(result: Modes, k: int) -> str:
    frequency = with_error(result.recent_frequency[k], result.recent_frequency_interval[k])
    sentence = (
        f"The mode at {_hertz(result, k)} changes, most clearly at about "
        f"{_seconds(result, result.change_time[k])}: its recent damping is {_recent_damping(result, k)}, at "
        f"{frequency} Hz."
    )
    if result.worst_damping[k] < result.recent_damping[k]:
        sentence += f" At its worst it was {_worst_stretch(result, k)}."
    return sentence


def _has_episode(result: Modes, k: int) -> bool:
    """Return whether a mode is sustained, sound, and large enough for a sentence of its own."""
    matters = k == 0 or result.energy[k] >= _MINOR_ENERGY
    return bool(np.isfinite(result.peak_time[k]) and matters and DOUBTS.isdisjoint(result.flags[k]))


def with_events(result: Modes) -> list[int]:
    """Return the modes that grow, change or are sustained, in their order, which has growth first."""
    return [
        k
        for k in worth_showing(result)
        if _has_episode(result, k) or Flag.GROWING in result.flags[k] or np.isfinite(result.change_time[k])
    ]


def _event(result: Modes, k: int) -> Finding:
    if _has_episode(result, k):
        return Finding("bad", _episode(result, k))
    return Finding("bad", _growth(result, k) if Flag.GROWING in result.flags[k] else _change(result, k))


def _leading_mode(result: Modes, k: int) -> Finding:
    values = f"at {frequency_text(result, k)} Hz, with damping {damping_text(result, k)}%"
    if doubts := [flag for flag in result.flags[k] if flag in DOUBTS]:
        return Finding("plain", f"The leading mode is {values}, but it is in doubt ({', '.join(doubts)}).")
    return Finding("plain", f"The leading mode is {values}.")


def _verdicts(result: Modes, shown: Sequence[int], min_damping: float) -> list[Finding]:
    """Return a sentence for each verdict that some mode has, the worst first."""
    limit = f"{100 * min_damping:g}%"
    claims = {
        "below": f"Damping is below {limit} at",
        "undecided": f"The record does not settle whether damping is above {limit} at",
        "above": f"Damping is above {limit} at",
    }
    tones: dict[str, Literal["good", "bad", "plain"]] = {
        "below": "bad",
        "undecided": "plain",
        "above": "good",
    }
    found = []
    for verdict, claim in claims.items():
        if modes := [
            k for k in shown if result.verdicts[k] == verdict and Flag.HARMONIC not in result.flags[k]
        ]:
            named = [_hertz(result, k) for k in modes[:_MOST_NAMED]]
            if len(modes) > _MOST_NAMED:
                named.append(f"{len(modes) - _MOST_NAMED} more")
            found.append(Finding(tones[verdict], f"{claim} {_joined(named)}."))
    for k in shown:
        # The whole record would pass, so the reader needs to hear why the verdict does not.
        passes_on_average = result.damping_interval[k, 0] > min_damping and result.verdicts[k] != "above"
        if passes_on_average and np.isfinite(result.worst_damping[k]) and np.isnan(result.change_time[k]):
            fallen = f"The damping at {_hertz(result, k)} may have fallen: it is {_worst_stretch(result, k)}."
            found.append(Finding("plain", fallen))
    return found


def _without_oscillation(result: Modes, shown: Iterable[int]) -> list[Finding]:
    """Describe the terms that decay, grow or alternate in sign, and so are not oscillations."""
    found = []
    if len(result.rate_interval):
        rates = ", ".join(map(with_error, result.rates, result.rate_interval))
        sentence = (
            f"The record also holds terms exp(rate·t) that do not oscillate, with rates {rates} a second."
        )
        if (result.rate_interval[:, 0] > 0).any():
            sentence += " A rate above 0 means that the record drifts, or is unstable."
        found.append(Finding("plain", sentence))
    for k in (k for k in shown if _is_at_nyquist(result, k)):
        ratios = np.append(result.damping[k], result.damping_interval[k])
        value, *ends = -np.exp(-np.pi * ratios / np.sqrt(np.maximum(1 - ratios**2, 1e-4)))
        eigenvalue = with_error(value, np.sort(ends))
        sentence = f"Mode {k + 1} changes sign at every row: it is the real eigenvalue {eigenvalue}."
        found.append(Finding("plain", sentence))
    return found


def _monte_carlo(result: Modes) -> Finding:
    shares = result.coverage[~result.flagged]
    if not np.isfinite(shares).any():
        return Finding(
            "plain", f"The Monte Carlo of {result.samples:,} records has no unflagged mode to judge."
        )
    span = " to ".join(
        dict.fromkeys(f"{100 * share:.0f}%" for share in (np.nanmin(shares), np.nanmax(shares)))
    )
    held = f"the unflagged modes' intervals held the truth in {span} of {result.samples:,} simulated records"
    if result.confirmed is None:
        return Finding("plain", f"The Monte Carlo has too few samples to tell: {held}.")
    if result.confirmed:
        return Finding("good", f"The Monte Carlo agrees: {held}.")
    return Finding("bad", f"The Monte Carlo DISAGREES: {held}.")


def findings(result: Modes) -> list[Finding]:
    """Return what the result shows, a sentence or two each, with the most alarming first."""
    shown = worth_showing(result)
    real = [k for k in shown if Flag.NOISE not in result.flags[k]]
    found = [_event(result, k) for k in with_events(result)]
    if not found:
        nothing = Finding("plain", "No oscillation stands out from the noise.")
        found = [_leading_mode(result, real[0]) if real else nothing]
    if result.min_damping is not None and real:
        found += _verdicts(result, shown, result.min_damping)
        found.sort(key=lambda finding: finding.tone != "bad")
    found += _without_oscillation(result, shown)
    return [*found, _monte_carlo(result)] if result.samples else found


def interval_scope(result: Modes) -> str:
    """Say what the intervals allow for."""
    return f"The ± are {100 * result.level:g}% intervals. {_SCOPES[result.model]}"


def flag_meanings(result: Modes, shown: Iterable[int]) -> list[str]:
    """Explain each flag that these modes carry."""
    used = {flag for k in shown for flag in result.flags[k]}
    return [f"{flag}: {meaning}." for flag, meaning in MEANINGS.items() if flag in used]


def verdict_heading(min_damping: float) -> str:
    return f"against {100 * min_damping:g}%"


def table_columns(result: Modes, shown: Sequence[int]) -> dict[str, list[str]]:
    """Return the cells of the table of these modes, by heading."""
    cells = {
        "mode": [str(k + 1) for k in shown],
        "frequency (Hz)": [frequency_text(result, k) for k in shown],
        "damping (%)": [damping_text(result, k) for k in shown],
    }
    if any(np.isfinite(result.change_time[k]) for k in shown):
        cells["recent damping (%)"] = [
            _recent_damping(result, k).rstrip("%") if np.isfinite(result.change_time[k]) else ""
            for k in shown
        ]
    if result.min_damping is not None:
        cells[verdict_heading(result.min_damping)] = [result.verdicts[k] for k in shown]
    # A decimal is worth printing once the interval is narrower than two points.
    cells["energy (%)"] = [
        f"{100 * result.energy[k]:.{int(np.ptp(result.energy_interval[k]) < 0.02)}f}" for k in shown
    ]
    largest_in = result.largest_in
    cells["largest in"] = [result.record.channels[largest_in[k]] for k in shown]
    if result.samples:
        cells["held (%)"] = [
            "–" if np.isnan(shares).all() else ", ".join(f"{100 * share:.0f}" for share in shares)
            for shares in result.coverage[list(shown)]
        ]
    cells["flags"] = [", ".join(result.flags[k]) for k in shown]
    return cells


def table_rows(result: Modes, shown: Sequence[int]) -> list[list[str]]:
    """Return the table of these modes as rows, under a row of headings."""
    cells = table_columns(result, shown)
    return [list(cells), *map(list, zip(*cells.values(), strict=True))]


def describe(result: Modes) -> str:
    """Return the text for the terminal."""
    worthwhile = enumerate(worth_showing(result))
    shown = [k for place, k in worthwhile if place < _MOST_PRINTED or _is_alarm(result, k)]
    lines = [finding.sentence for finding in findings(result)]
    if shown:
        lines += ["", columns(table_rows(result, shown))]
    if hidden := len(result.frequency) - len(shown):
        modes = "1 weak or doubtful mode is" if hidden == 1 else f"{hidden} weak or doubtful modes are"
        lines.append(f"{modes} not shown; see modes.csv.")
    if shown or len(result.rate_interval):
        lines += ["", *flag_meanings(result, shown), interval_scope(result)]
    if shown and len(result.record.channels) > 1:
        lines.append(LARGEST_IN)
    return "\n".join(lines)
