"""The report of `budget`."""

from collections.abc import Sequence

from ..._results.budget import Budget, channel_order, findings
from ..figures import budget
from ..parts import RECORD, Entry, Finding, Page, Table, numbers

_GALLERY = (
    Entry(
        "budget",
        "The plan",
        budget.budget,
        "Above is the interval today and with the planned sensors. Below is what each channel adds to "
        "today's variance, and the factor on its noise: points left of 1 are sensors to improve.",
    ),
    RECORD,
)


def _findings(result: Budget) -> list[Finding]:
    """Return the findings, with each that is neither good nor bad as the detail of the one before."""
    found: list[Finding] = []
    for tone, sentence in findings(result):
        if tone == "plain" and found:
            found[-1] = found[-1]._replace(detail=f"{found[-1].detail} {sentence}".lstrip())
        else:
            found.append(Finding(tone, sentence))
    return found


def _sensors(result: Budget) -> Table:
    order = channel_order(result)
    values = {
        "share of variance (%)": 100 * result.share,
        "sigma today": result.present_sigma,
        "sigma needed": result.sigma,
        "factor": result.sigma / result.present_sigma,
        "cost": result.costs,
        "least allowed": result.min_sigma,
        "most allowed": result.max_sigma,
    }
    columns: dict[str, Sequence[str]] = {"channel": [result.record.channels[c] for c in order]}
    columns |= {name: numbers(column[order]) for name, column in values.items()}
    note = "Sigma is the standard deviation of a sensor's noise, in the channel's own unit."
    return Table("Sensors", note, columns)


PAGE = Page("Sensor budget", _findings, _GALLERY, lambda result: [_sensors(result)])
