"""The report of `sweep`."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..._results.estimates import varies
from ..._results.sweep import THEORIES, Sweep
from ..._results.verdict import AGREES, DISAGREES
from ..figures import sweep
from ..parts import RECORD, TONES, Entry, Finding, Page, Table, numbers
from .monte_carlo import TERMS, run_facts


def _against_length(result: Sweep) -> Figure:
    return sweep.sweep(result, level=len(result.levels) // 2)


def _has_both_axes(result: Sweep) -> bool:
    return result.samples.ndim == 2 and min(result.samples.shape) > 1


_GALLERY = (
    Entry(
        "sweep",
        "How the error grows, and where the theories hold",
        sweep.sweep,
        "Above are the variance of K and its bias. Where the bias passes 1, it is a larger error than the "
        "scatter. Below are each theory's lowest and highest ratio to the Monte Carlo. A marker is filled "
        "where the theory agrees.",
    ),
    Entry(
        "sweep_lengths",
        "What a longer record does",
        _against_length,
        "These are the same panels against the number of rows, at the middle level of noise.",
        _has_both_axes,
    ),
    Entry(
        "sweep_modes",
        "How frequency and damping move",
        sweep.sweep_modes,
        "Each row follows one mode through the sweep. A drift of the points is bias, and their bars are "
        "scatter. The analytic band is left out where that theory is unreliable.",
    ),
    RECORD,
)


def _theory_finding(result: Sweep, theory: str, length: int) -> Finding:
    counts = Counter(verdict.outcome for verdict in result._verdicts_at(theory, length))
    # Agreement at any level is good news, since no theory holds at all of them.
    tone = next((TONES[outcome] for outcome in (AGREES, DISAGREES) if counts[outcome]), "plain")
    tally = "; ".join(
        f"“{outcome}” at {count} of {len(result.levels)} levels" for outcome, count in counts.items()
    )
    return Finding(tone, result._where_it_holds(theory, length), f"The verdict is {tally}.")


def _findings(result: Sweep) -> list[Finding]:
    findings = [Finding("plain", *point) for point in result._headline()]
    for theory in THEORIES:
        findings += [_theory_finding(result, theory, length) for length in range(result._length_count())]
    return findings


def _tables(result: Sweep) -> list[Table]:
    headings, *rows = result._rows()
    columns: dict[str, Sequence[str]] = dict(zip(headings, zip(*rows, strict=True), strict=True))
    if "eigenvalues" in result.verdicts:
        columns["eigenvalues"] = [verdict.outcome for verdict in result.verdicts["eigenvalues"]]
        columns["eigenvalues ratio"] = [verdict.ratios for verdict in result.verdicts["eigenvalues"]]
    bias = np.where(varies(result.empirical), np.abs(result.empirical.bias), 0)
    columns["largest bias (sd)"] = numbers(bias.max(axis=(-2, -1)))
    note = (
        "The error of K, its scatter and its bias are shares of the size of K. A ratio is a theory's "
        "variance over the Monte Carlo's, and “eigenvalues” judges the analytic theory on those. levels.csv "
        "holds the verdicts, and elements.csv every element."
    )
    return [Table("Levels", note, columns, tuple(result.verdicts))]


PAGE = Page("How the operator's error grows with noise", _findings, _GALLERY, _tables, run_facts, terms=TERMS)
