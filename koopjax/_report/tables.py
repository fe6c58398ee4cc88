"""The tables of a report's numbers, as text."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._results.base import Result
from .._results.budget import Budget
from .._results.comparison import element_name, ratio
from .._results.estimates import Eigenvalues
from .._results.modes import _MEANINGS, Modes, _with_error
from .._results.sweep import Sweep
from .._results.validation import Validation
from .figures.budget import channel_order
from .figures.densities import theories, worst_first
from .figures.needs import varies
from .figures.style import brief

_MOST_ELEMENTS = 64


class Table(NamedTuple):
    heading: str
    note: str
    columns: dict[str, Sequence[str]]


def numbers(values: np.ndarray | Sequence[float], digits: int = 3) -> list[str]:
    return [brief(value, digits).replace("nan", "–") for value in np.ravel(values)]


def _resolved(values: np.ndarray, spread: np.ndarray) -> list[str]:
    """Each value to the second digit of its spread."""
    with np.errstate(divide="ignore", invalid="ignore"):
        digits = np.floor(np.log10(np.abs(values))) - np.floor(np.log10(spread)) + 2
    digits = np.clip(np.nan_to_num(digits, nan=6, posinf=6), 2, 15).astype(int)
    return [
        f"{value:#.{count}g}".replace(".e", "e").rstrip(".")
        for value, count in zip(values, digits, strict=True)
    ]


def _elements(result: Validation) -> Table:
    measured, p = result.empirical, len(result.features)
    flat, note = np.arange(p * p), ""
    if p * p > _MOST_ELEMENTS:
        order = worst_first(result.analytic.variance, measured.variance)
        flat = np.concatenate([order[:16], order[p * p // 2 :][:8]])
        note = f" Here are the analytic theory's 16 worst, then 8 typical; elements.csv has all {p * p:,}."
    at = np.unravel_index(flat, (p, p))
    spread, (low, high) = np.sqrt(measured.variance[at]), measured.interval()[at].T
    columns: dict[str, Sequence[str]] = {
        "element": [element_name(result.features, *pair) for pair in zip(*at, strict=True)],
        "observed": _resolved(result.operator[at], spread),
        "95% low": _resolved(low, spread),
        "95% high": _resolved(high, spread),
        "sd": numbers(spread),
        "bias (sd)": numbers(np.where(varies(result), measured.bias, 0)[at]),
    }
    for name, theory in theories(result).items():
        columns[f"{name} ÷ Monte Carlo"] = numbers(ratio(theory.variance, measured.variance)[at])
    meaning = (
        "Intervals are the Monte Carlo's mean ± 1.96 sd, so they move with the bias. Ratios are of variances."
    )
    return Table("Elements of K", meaning + note, columns)


def _spread(mean: np.ndarray, variance: np.ndarray) -> list[str]:
    spread = np.sqrt(variance)
    texts = zip(_resolved(mean, spread), mean, spread, strict=True)
    return [f"{text} ± {sd:.2g}" if sd > 1e-12 * abs(value) else f"{value:.6g}" for text, value, sd in texts]


def _eigenvalues(result: Validation, spectrum: Eigenvalues) -> Table:
    law, upper = spectrum.empirical, np.flatnonzero(spectrum.analytic.mean.imag >= 0)
    pairs = [f" ± {abs(law.mean[k].imag):.6f}j" if spectrum.analytic.mean[k].imag else "" for k in upper]
    columns: dict[str, Sequence[str]] = {
        "eigenvalue": [f"λ{k + 1}" for k in upper],
        "mean": [f"{law.mean[k].real:.6f}{pair}" for k, pair in zip(upper, pairs, strict=True)],
        "sd": numbers(np.sqrt(law.variance[upper]), 2),
    }
    if law.frequency is not None and law.frequency_variance is not None:
        columns["frequency (Hz)"] = _spread(law.frequency[upper], law.frequency_variance[upper])
    columns["damping (%)"] = _spread(100 * law.damping[upper], 1e4 * law.damping_variance[upper])
    columns["analytic ÷ Monte Carlo"] = numbers(ratio(spectrum.analytic.variance, law.variance)[upper])
    columns["ambiguous"] = [f"{share:.1%}" for share in spectrum.ambiguous[upper]]
    trust = spectrum.reliable.astype(int) + spectrum.damping_reliable
    columns["first order"] = [("gap too small", "not for damping", "holds")[k] for k in trust[upper]]
    if result.eigenvectors is not None:
        for name, side in (("eigenfunction", result.eigenvectors.right), ("mode", result.eigenvectors.left)):
            columns[f"{name} spread (rad)"] = numbers(side.empirical.spread[upper], 2)
    note = "The Monte Carlo's means ± 1 sd, by descending modulus, with one row for each conjugate pair."
    return Table("Eigenvalues", note, columns)


def _laws(result: Validation) -> Table:
    verdicts = result.law_verdicts
    columns: dict[str, Sequence[str]] = {
        "compared": list(verdicts),
        "law": ["Marchenko–Pastur" if name.endswith("values") else "Haar" for name in verdicts],
        "verdict": [verdict.outcome for verdict in verdicts.values()],
        "distance": numbers([verdict.distance for verdict in verdicts.values()], 2),
        "sampling margin": numbers([verdict.margin for verdict in verdicts.values()], 2),
        "realizations": [f"{verdict.draws:,}" for verdict in verdicts.values()],
    }
    note = (
        "Distance is the largest gap between two distribution functions, from 0 to 1. For orthogonality it "
        "is the mean |cosine| between eigenvectors."
    )
    return Table("The published spectral laws", note, columns)


def _levels(result: Sweep) -> Table:
    columns: dict[str, Sequence[str]] = {
        name: [f"{rows:,}" for rows in values.flat] if name == "rows" else numbers(values)
        for name, values in result._leading().items()
    }
    for name in filter(result.verdicts.__contains__, ("analytic", "published", "eigenvalues")):
        columns[name] = [verdict.outcome for verdict in result.verdicts[name]]
        columns[f"{name} ratio"] = [verdict.ratios for verdict in result.verdicts[name]]
    columns["bias (sd)"] = numbers(np.abs(result.empirical.bias * varies(result)).max(axis=(-2, -1)))
    note = (
        "Ratios are of a theory's variances to the Monte Carlo's. The bias is the largest over the elements."
    )
    return Table("Levels", note, columns)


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
    return Table("Modes", f"Most important first, with {100 * result.level:g}% intervals.{meanings}", columns)


def _plan(result: Budget) -> Table:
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
    return Table("Sensors", "Sigmas are in each channel's own unit.", columns)


def tables(result: Result) -> list[Table]:
    if isinstance(result, Validation):
        spectrum = [] if result.eigenvalues is None else [_eigenvalues(result, result.eigenvalues)]
        return [_elements(result), *spectrum, *([_laws(result)] if result.law_verdicts else [])]
    if isinstance(result, Sweep):
        return [_levels(result)]
    if isinstance(result, Modes):
        return [_modes(result)] if len(result.frequency) else []
    assert isinstance(result, Budget)
    return [_plan(result)]
