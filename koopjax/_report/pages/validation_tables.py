"""The tables in the report of `validate`."""

from collections.abc import Sequence

import numpy as np

from ..._results.comparison import element_name, ratio
from ..._results.estimates import Eigenvalues
from ..._results.validation import Validation
from ..figures.densities import theories, worst_first
from ..figures.needs import varies
from ..parts import Table, numbers

_MOST_ELEMENTS = 64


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
    return Table("The published spectral laws", note, columns, ("verdict",))


def tables(result: Validation) -> list[Table]:
    spectrum = [] if result.eigenvalues is None else [_eigenvalues(result, result.eigenvalues)]
    return [_elements(result), *spectrum, *([_laws(result)] if result.law_verdicts else [])]
