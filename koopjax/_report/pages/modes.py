"""The report of `modes`."""

from collections.abc import Sequence

from ..._results.modes import MEANINGS, Modes, with_error
from ..figures import modes, spectrum
from ..figures.shapes import is_field, shapes
from ..parts import RECORD, TONES, Entry, Finding, Page, Table

_GALLERY = (
    Entry(
        "spectrum",
        "The spectrum",
        spectrum.spectrum,
        "The power of the record, averaged over its channels, under that of the fitted model. Numbers mark "
        "the modes. A peak that the model misses is one that it has not explained.",
        lambda result: len(result.spectrum) > 0,
    ),
    Entry(
        "stabilization",
        "Stabilization diagram",
        spectrum.stabilization,
        "The poles of the starting DMD as its order grows. A mode of the system stays in one column, with "
        "the same damping; poles that only fit noise wander.",
        lambda result: len(result.stabilization) > 0,
    ),
    Entry(
        "damping",
        "Damping against frequency",
        modes.damping,
        "Modes are numbered by importance, and those below 0 grow. An ellipse holds the true frequency "
        "and damping together; hollow markers carry a flag.",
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
        caption="The fit over the record (left), and what it leaves (right). The stochastic model leaves "
        "all that is faster than its band. Where that is white sensor noise, about 95% stays within ±2σ.",
    ),
)


def _findings(result: Modes) -> list[Finding]:
    rest = [Finding("plain", line) for line in result._plain_terms()]
    if not (shown := result._worth_showing()):
        return [Finding("plain", "No oscillation stands out from the noise."), *rest]
    frequency, damping = result._estimates(first := shown[0])
    detail = "".join(f"It is flagged “{flag}”: {MEANINGS[flag]}. " for flag in result.flags[first])
    detail += f"Modes found: {len(result.frequency)}, of which {result.flagged.sum()} flagged."
    found = [Finding("plain", f"The leading mode is at {frequency} Hz, with damping {damping}%.", detail)]
    if result.min_damping is not None:
        verdicts, least = result.verdicts, f"{100 * result.min_damping:g}%"
        claim = (
            f"Its damping is {verdicts[first].replace('undecided', 'not clearly above or below')} {least}."
        )
        counts = ", ".join(f"{verdicts.count(word)} {word}" for word in ("above", "below", "undecided"))
        found.append(Finding(TONES.get(verdicts[first], "plain"), claim, f"Of all the modes: {counts}."))
    if result.samples:
        tone = {True: "good", False: "bad", None: "plain"}[result.confirmed]
        found.append(Finding(tone, result._check()))
    return [
        *found,
        *rest,
        Finding("plain", result._scope(), "They leave out nonlinearity and a system that changes."),
    ]


def _modes(result: Modes) -> Table:
    headings, *rows = result._rows(range(len(result.frequency)))
    columns: dict[str, Sequence[str]] = dict(zip(headings, zip(*rows, strict=True), strict=True))
    columns["amplitude there"] = [
        f"{with_error(sizes.flat[c], ends.reshape(-1, 2)[c])} {result.record.units[c]}"
        for sizes, ends in zip(result.amplitude, result.amplitude_interval, strict=True)
        for c in [sizes.argmax()]
    ]
    columns["flags"] = columns.pop("flags")
    used = {flag for flags in result.flags for flag in flags}
    meanings = "".join(f" “{flag}”: {text}." for flag, text in MEANINGS.items() if flag in used)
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
    run=lambda result: {"model": result.model, "delays": str(result.delays), "rank": str(result.rank)},
    channels=lambda result: {"residual ÷ sigma": result.misfit},
)
