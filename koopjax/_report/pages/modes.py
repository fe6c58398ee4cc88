"""The report of `modes`."""

from collections.abc import Sequence

from ..._results.modes import _MEANINGS, Modes, _with_error
from ..figures import modes
from ..figures.shapes import is_field, shapes
from ..parts import RECORD, TONES, Entry, Finding, Page, Table

_GALLERY = (
    Entry(
        "damping",
        "Damping against frequency",
        modes.damping,
        "Modes are numbered by importance, and those below 0 grow. An ellipse holds the true frequency "
        "and damping together, allowing for sensor noise alone; hollow markers carry a flag.",
    ),
    Entry(
        "shapes",
        "Mode shapes",
        shapes,
        "Each spoke is a channel: those that point the same way swing together, and opposite ones "
        "swing against each other. Beside it are the largest channels, with their intervals.",
        lambda result: not is_field(result),
    ),
    Entry(
        "shapes",
        "Mode shapes",
        shapes,
        "Each mode over the record's channels, scaled so that its largest entry is 1. On the right is the "
        "half-width of each entry's interval, on that scale.",
        is_field,
    ),
    RECORD._replace(
        heading="The fit over the record",
        caption="The fitted modes over the record (left), and what they leave (right). In a good fit "
        "the residual has no pattern, and about 95% of it stays within ±2σ.",
    ),
)


def _findings(result: Modes) -> list[Finding]:
    if not (count := len(result.frequency)):
        return [Finding("plain", result.describe())]
    frequency = _with_error(result.frequency[0], result.frequency_interval[0])
    damping = _with_error(100 * result.damping[0], 100 * result.damping_interval[0])
    detail = "".join(f"It is flagged “{flag}”: {_MEANINGS[flag]}. " for flag in result.flags[0])
    detail = detail.replace("about that much", f"about {result.widening[0]:.3g} times")
    detail += f"Modes found: {count}, of which {result.flagged.sum()} flagged."
    found = [Finding("plain", f"The leading mode is at {frequency} Hz, with damping {damping}%.", detail)]
    if result.min_damping is not None:
        verdicts, least = result.verdicts, f"{100 * result.min_damping:g}%"
        claim = f"Its damping is {verdicts[0].replace('undecided', 'not clearly above or below')} {least}."
        counts = ", ".join(f"{verdicts.count(word)} {word}" for word in ("above", "below", "undecided"))
        found.append(Finding(TONES.get(verdicts[0], "plain"), claim, f"Of all the modes: {counts}."))
    scope = "They leave out load noise, nonlinearity and a system that changes."
    claim = f"The ± are {100 * result.level:g}% intervals, and cover sensor noise alone."
    return [*found, Finding("plain", claim, scope)]


def _modes(result: Modes) -> Table:
    rows = [result._row(k) for k in range(len(result.frequency))]
    headings = ("mode", "frequency (Hz)", "damping (%)", "energy (%)", "largest in", "flags")
    columns: dict[str, Sequence[str]] = dict(zip(headings, zip(*rows, strict=True), strict=True))
    columns["amplitude there"] = [
        f"{_with_error(result.amplitude[k, c], result.amplitude_interval[k, c])} {result.record.units[c]}"
        for k, c in enumerate(result.amplitude.argmax(axis=1))
    ]

    if result.min_damping is not None:
        columns[f"against {100 * result.min_damping:g}%"] = result.verdicts
    columns["flags"] = columns.pop("flags")
    used = {flag for flags in result.flags for flag in flags}
    meanings = "".join(f" “{flag}”: {text}." for flag, text in _MEANINGS.items() if flag in used)
    return Table(
        "Modes",
        f"Most important first, with {100 * result.level:g}% intervals.{meanings}",
        columns,
        tuple(name for name in columns if name.startswith("against")),
        ("flags",),
    )


PAGE = Page(
    "Oscillation modes",
    _findings,
    _GALLERY,
    lambda result: [_modes(result)] if len(result.frequency) else [],
    run=lambda result: {"delays": str(result.delays), "rank": str(result.rank)},
    channels=lambda result: {"residual ÷ sigma": result.misfit},
)
