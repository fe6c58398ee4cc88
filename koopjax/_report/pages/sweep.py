"""The report of `sweep`."""

from collections import Counter
from collections.abc import Sequence
from itertools import product

import numpy as np
from matplotlib.figure import Figure

from ..._results.estimates import varies
from ..._results.sweep import Sweep
from ..._results.verdict import AGREES, DISAGREES
from ..figures import sweep
from ..parts import RECORD, Entry, Finding, Page, Table, numbers
from .monte_carlo import run_facts


def _by_length(result: Sweep) -> Figure:
    return sweep.sweep(result, level=len(result.levels) // 2)


_GALLERY = (
    Entry(
        "sweep",
        "Variance, bias and ratio",
        sweep.sweep,
        "Below, the lowest and highest ratio of theory to Monte Carlo, with filled markers where the "
        "verdict is “agrees”. Above, the variances themselves and the bias, which outweighs the spread "
        "once it passes 1.",
    ),
    Entry(
        "sweep_lengths",
        "Against record length",
        _by_length,
        "The same panels against the number of rows, at the middle level of noise.",
        lambda result: result.samples.ndim == 2 and min(result.samples.shape) > 1,
    ),
    Entry(
        "sweep_modes",
        "Frequency and damping",
        sweep.sweep_modes,
        "Each row follows one mode through the sweep: a drift of the mean is bias, and the bars are "
        "spread. The analytic spread is left out where first order does not hold.",
    ),
    RECORD,
)


def _findings(result: Sweep) -> list[Finding]:
    found, lengths = [], 1 if result.lengths is None else len(result.lengths)
    cases = product(("analytic", "published"), range(lengths))
    for claim, (theory, k) in zip(result._ranges(), cases, strict=True):
        counts = Counter(verdict.outcome for verdict in result.verdicts[theory][k::lengths])
        tone = "good" if counts[AGREES] else "bad" if counts[DISAGREES] else "plain"
        tally = "; ".join(
            f"{outcome} at {count} of {len(result.levels)} levels" for outcome, count in counts.items()
        )
        found.append(Finding(tone, claim, f"Verdicts: {tally}."))
    return found


def _levels(result: Sweep) -> Table:
    columns: dict[str, Sequence[str]] = {
        name: [f"{rows:,}" for rows in values.flat] if name == "rows" else numbers(values)
        for name, values in result._point_columns().items()
    }
    for name in filter(result.verdicts.__contains__, ("analytic", "published", "eigenvalues")):
        columns[name] = [verdict.outcome for verdict in result.verdicts[name]]
        columns[f"{name} ratio"] = [verdict.ratios for verdict in result.verdicts[name]]
    columns["bias (sd)"] = numbers(
        np.abs(result.empirical.bias * varies(result.empirical)).max(axis=(-2, -1))
    )
    note = (
        "Ratios are of a theory's variances to the Monte Carlo's. The bias is the largest over the elements."
    )
    return Table("Levels", note, columns, tuple(result.verdicts))


PAGE = Page(
    "The Koopman operator as noise grows", _findings, _GALLERY, lambda result: [_levels(result)], run_facts
)
