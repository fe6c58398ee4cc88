"""The report of `modes`."""

from collections.abc import Sequence

from ..._results import modes_text
from ..._results.modes import Modes
from ..figures import modes, spectrum, timeline
from ..figures.shapes import is_field, shapes
from ..parts import RECORD, Entry, Finding, Page, Table

_GALLERY = (
    Entry(
        "timeline",
        "What happens when",
        timeline.timeline,
        "The record over time, in the channel that shows the leading mode best. A mode that grows, changes "
        "or is forced gets a panel of its own, with everything at other frequencies filtered out.",
    ),
    Entry(
        "spectrum",
        "The spectrum",
        spectrum.spectrum,
        "The power of the record at each frequency, averaged over its channels, and that of the fitted "
        "model. Numbers mark the modes. A peak that the model misses is one that it has not explained.",
        lambda result: len(result.spectrum) > 0,
    ),
    Entry(
        "damping",
        "Damping against frequency",
        modes.damping,
        "Modes are numbered by importance, and those below 0 grow. An ellipse holds the true frequency and "
        "damping together. Hollow markers carry a flag, and an arrow leads to the recent value of a mode "
        "that changes.",
    ),
    Entry(
        "shapes",
        "Mode shapes",
        shapes,
        "Each spoke is a channel: those that point the same way swing together, and opposite ones swing "
        "against each other. Beside it are the channels with the highest amplitudes, each in its own unit.",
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
        caption="The fit over the record (left), and what it leaves (right). If that is white sensor noise, "
        "about 95% of it stays between the dashed lines. The stochastic model also leaves whatever is "
        "faster than the frequencies that it searched.",
    ),
    Entry(
        "stabilization",
        "Stabilization diagram",
        spectrum.stabilization,
        "The frequencies that models of growing size (order) find in the record. A mode of the system stays "
        "in one column and keeps its damping, while terms that only fit noise wander.",
        lambda result: len(result.stabilization) > 0,
    ),
)


def _findings(result: Modes) -> list[Finding]:
    return [Finding(tone, sentence) for tone, sentence in modes_text.findings(result)]


def _amplitude(result: Modes, k: int, channel: int) -> str:
    amplitude = result.amplitude[k].flat[channel]
    interval = result.amplitude_interval[k].reshape(-1, 2)[channel]
    return f"{modes_text.with_error(amplitude, interval)} {result.record.units[channel]}"


def _tables(result: Modes) -> list[Table]:
    every = range(len(result.frequency))
    if not every:
        return []
    columns: dict[str, Sequence[str]] = dict(modes_text.table_columns(result, every))
    columns["amplitude there"] = [
        _amplitude(result, k, channel) for k, channel in zip(every, result.largest_in, strict=True)
    ]
    columns["flags"] = columns.pop("flags")
    explanations = [
        "The most important mode comes first.",
        modes_text.interval_scope(result),
        modes_text.LARGEST_IN,
        *modes_text.flag_meanings(result, every),
    ]
    verdicts = () if result.min_damping is None else (modes_text.verdict_heading(result.min_damping),)
    return [Table("Modes", " ".join(explanations), columns, verdicts, ("flags",))]


PAGE = Page(
    "Oscillation modes",
    _findings,
    _GALLERY,
    _tables,
    run=lambda result: {"model": result.model, "delays": str(result.delays), "rank": str(result.rank)},
    channels=lambda result: {"residual ÷ sigma": result.misfit},
)
