"""The report of `track`."""

from collections.abc import Sequence

from ..._results import track_text
from ..._results.track import Track
from ..._results.track_terms import MEANINGS
from ..figures import track
from ..parts import Entry, Finding, Page, Table

_MOST_EVENTS = 100  # keep the page short

_GALLERY = (
    Entry(
        "damping",
        "Damping against time",
        track.damping_over_time,
        "Each value is the average over the span that ends at that time, so a sudden change takes up to one "
        "span to show in full. Neighbouring spans share most of their rows, so chance moves the line in slow "
        "waves. Of more than six modes, those with events and the least damped are drawn.",
    ),
    Entry(
        "spectrogram",
        "Spectrogram",
        track.spectrogram,
        "The power of the changes from row to row, with all channels scaled alike. A mode is a broad, "
        "mottled band that narrows and darkens as it loses damping. A forced oscillation is a thin, even "
        "line. Gaps are blank.",
    ),
)


def _findings(result: Track) -> list[Finding]:
    return [Finding(tone, sentence) for tone, sentence in track_text.findings(result)]


def _event_table(result: Track) -> Table:
    events = result.events[:_MOST_EVENTS]
    columns: dict[str, Sequence[str]] = {
        "event": [event.kind for event in events],
        "from": [track_text.seconds(result, event.start) for event in events],
        "to": [track_text.seconds(result, event.end) for event in events],
        "frequency (Hz)": [f"{event.frequency:#.3g}" for event in events],
        "mode": ["" if event.mode is None else str(event.mode + 1) for event in events],
        "damping (%)": ["" if event.mode is None else f"{100 * event.damping:z.1f}" for event in events],
        "amplitude": [track_text.amplitude_text(result, event) if event.channel else "" for event in events],
    }
    note = "The times of low damping and growth are the ends of the first and the last span that show them."
    if len(result.events) > len(events):
        note += f" These are the first {_MOST_EVENTS}; events.csv has all {len(result.events):,}."
    return Table("Events", note, {name: cells for name, cells in columns.items() if any(cells)})


def _tables(result: Track) -> list[Table]:
    tables = [_event_table(result)] if result.events else []
    if result.damping.size:
        note = " ".join([*track_text.explanations(result), "spans.csv has every span."])
        verdicts = () if result.min_damping is None else (track_text.verdict_heading(result),)
        tables.append(Table("Modes", note, dict(track_text.mode_columns(result)), verdicts))
    return tables


PAGE = Page(
    "Modes over time",
    _findings,
    _GALLERY,
    _tables,
    terms=(
        ("span", "The stretch of the record behind one estimate."),
        (
            "damping ratio",
            "How fast a swing dies away. At 5% it loses 27% in each cycle, and below 0 it grows.",
        ),
        ("forced oscillation", "One that something drives at a fixed rhythm, such as a faulty controller."),
        *((str(flag), f"Of a mode in one span: {meaning}.") for flag, meaning in MEANINGS.items()),
    ),
)
