"""The report of `budget`."""

from collections.abc import Sequence

import numpy as np

from ..._results.budget import Budget
from ..._text import listing
from ..figures import budget
from ..parts import RECORD, Entry, Finding, Page, Table, numbers

_GALLERY = (
    Entry(
        "budget",
        "The plan",
        budget.budget,
        "Above, the interval today and with the planned sensors. Below, what each channel adds to "
        "today's variance, and the factor on its sigma: points left of 1 are sensors to improve.",
    ),
    RECORD,
)


def _findings(result: Budget) -> list[Finding]:
    width = result._width
    detail = (
        f"The {100 * result.level:g}% interval of {result.subject} is {width(result.present)} today, and "
        f"{width(result.wanted)} is wanted. The {'plan' if result.feasible else 'best within the bounds'} "
        f"gives {width(result.achieved)}."
    )
    claim = "The target can be met." if result.feasible else "The target cannot be met."
    found = [Finding("good" if result.feasible else "bad", claim, detail)]
    factor = result.sigma / result.present_sigma
    better = [result.record.channels[c] for c in np.argsort(factor) if factor[c] < 0.999]
    claim = f"Better sensors are needed on {len(better)} of {len(factor)} channels."
    detail = f"Most in need first: {listing(better)}. " if better else ""
    if np.isfinite(result.uniform_scale):
        detail += f"Scaling every sigma alike would take a factor of {result.uniform_scale:.3g}."
    found.append(Finding("plain", claim if better else "The plan improves no sensor.", detail))
    found += [Finding("plain", *result._limits())] if result.model else []
    if result.confirmed is None:
        return [*found, Finding("plain", "No Monte Carlo was run to confirm it.")]
    claim = f"The Monte Carlo {'agrees' if result.confirmed else 'disagrees'} with the theory."
    detail = f"It gives {width(result.simulated)} over {result.samples:,} noisy records."
    if np.isinf(result.simulated):
        detail = f"With the planned sensors it loses the mode, over {result.samples:,} noisy records."
    return [*found, Finding("good" if result.confirmed else "bad", claim, detail)]


def _plan(result: Budget) -> Table:
    order = budget.channel_order(result)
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
    return Table("Sensors", "Sigmas are in each channel's own unit.", columns)


PAGE = Page("Sensor budget", _findings, _GALLERY, lambda result: [_plan(result)])
