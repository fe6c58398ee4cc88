"""The report of a forecast. That of a fit which holds one shows the same parts."""

from ..._io.record import Record
from ..._results import forecast_text
from ..._results.forecast import Prediction
from ..figures import forecast
from ..parts import RECORD, Entry, Finding, Page, Table

_MOST_ROWS = 30

FIGURES = (
    Entry(
        "forecast",
        "The forecast",
        forecast.forecast,
        "The last readings, and what the operator expects after them. Each reading to come should lie in the "
        "band with the stated probability. The band covers random forces, sensor noise, and the errors of "
        "the operator and of the starting state.",
    ),
    Entry(
        "forecast_check",
        "The forecast, checked on the record",
        forecast.forecast_check,
        "The same forecast was made from earlier rows of the record. On the left is how often its band held "
        "the readings, before and after those errors corrected it. On the right, the forecast is of use "
        "where its error is below those of the two simple rules.",
    ),
)

_TERMS = (
    ("band", "The range in which a single reading to come is expected, with the stated probability."),
    ("operator", "The matrix that carries one row of the record to the next."),
    ("random forces", "What moves the system itself at random, such as the changing loads of a power grid."),
)


def findings(ahead: Prediction, record: Record) -> list[Finding]:
    """Return the statement that opens a forecast's part of a page."""
    tone = "bad" if ahead.doubts else "plain"
    claim, *details = forecast_text.sentences(ahead, record)
    return [Finding(tone, claim, " ".join(details))]


def table(ahead: Prediction, record: Record) -> Table:
    """Return the first channels' forecasts at three horizons."""
    rows = forecast_text.channel_rows(ahead, record, _MOST_ROWS)
    note = f"± is the {100 * ahead.level:g}% band. {forecast_text.where_the_rest_is(record)}"
    return Table("Forecast", note, {heading: cells for heading, *cells in zip(*rows, strict=True)})


PAGE = Page(
    "The readings to come",
    lambda result: findings(result, result.record),
    (*FIGURES, RECORD),
    lambda result: [table(result, result.record)],
    lambda result: {"realizations": f"{result.samples:,}"},
    terms=_TERMS,
)
