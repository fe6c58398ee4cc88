"""The tables in the report of `validate`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._results.comparison import element_name, ratio
from ..._results.estimates import Eigenvalues, Empirical, Estimate, Inputs, varies
from ..._results.validation import Validation
from ..._text import to_spread, with_spread
from ..figures.densities import theories, worst_first
from ..parts import Table, numbers

_MOST_ELEMENTS = 64


def _resolved(values: np.ndarray, spread: np.ndarray) -> list[str]:
    return [to_spread(*pair) for pair in zip(values, spread, strict=True)]


def _listed(theory: Estimate, measured: Empirical, file: str) -> tuple[Any, str]:
    """The indices of the elements to list, and a sentence if those are not all."""
    count = measured.variance.size
    flat, note = np.arange(count), ""
    if count > _MOST_ELEMENTS:
        order = worst_first(theory.variance, measured.variance)
        flat = np.concatenate([order[:16], order[count // 2 :][:8]])
        note = f" Here are the analytic theory's 16 worst, then 8 typical; {file} has all {count:,}."
    return np.unravel_index(flat, measured.variance.shape), note


def _measured(operator: np.ndarray, measured: Empirical, at: Any) -> dict[str, Sequence[str]]:
    spread, (low, high) = np.sqrt(measured.variance[at]), measured.interval()[at].T
    return {
        "observed": _resolved(operator[at], spread),
        "95% low": _resolved(low, spread),
        "95% high": _resolved(high, spread),
        "sd": numbers(spread),
        "bias (sd)": numbers(np.where(varies(measured), measured.bias, 0)[at]),
    }


def _elements(result: Validation) -> list[Table]:
    measured = result.empirical
    at, note = _listed(result.analytic, measured, "elements.csv")
    names = {"element": [element_name(result.features, *pair) for pair in zip(*at, strict=True)]}
    columns = names | _measured(result.operator, measured, at)
    for name, theory in theories(result).items():
        columns[f"{name} ÷ Monte Carlo"] = numbers(ratio(theory.variance, measured.variance)[at])
    meaning = (
        "Intervals are the Monte Carlo's mean ± 1.96 sd, so they move with the bias. Ratios are of variances."
    )
    found = [Table("Elements of K", meaning + note, columns)]
    parts = {} if result.sources is None else vars(result.sources)
    if any(part.any() for name, part in parts.items() if name != "noise"):
        total = result.analytic.variance[at]
        shares = {
            name: [
                f"{part / whole:.1%}" if whole else "–" for part, whole in zip(source[at], total, strict=True)
            ]
            for name, source in parts.items()
            if source.any()
        }
        meaning = (
            "Shares of the analytic variance, for the same elements. “noise” is the random noise were it "
            "Gaussian, and “tails” is what another distribution adds or takes away."
        )
        found.append(Table("Variance by source", meaning, {**names, "sd": numbers(np.sqrt(total)), **shares}))
    return found


def _inputs(result: Validation, inputs: Inputs) -> Table:
    at, note = _listed(inputs.analytic, inputs.empirical, "inputs.csv")
    columns = {
        "element": [f"{inputs.names[i]} → {result.features[j]}" for i, j in zip(*at, strict=True)],
        **_measured(inputs.operator, inputs.empirical, at),
        "analytic ÷ Monte Carlo": numbers(ratio(inputs.analytic.variance, inputs.empirical.variance)[at]),
    }
    return Table("Input matrix B", f"In y ≈ xK + uB, the effect of each input a step later.{note}", columns)


def _spread(mean: np.ndarray, variance: np.ndarray) -> list[str]:
    spread = np.sqrt(variance)
    return [
        with_spread(value, sd) if sd > 1e-12 * abs(value) else f"{value:.6g}"
        for value, sd in zip(mean, spread, strict=True)
    ]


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
    inputs = [] if result.inputs is None else [_inputs(result, result.inputs)]
    return [*_elements(result), *inputs, *spectrum, *([_laws(result)] if result.law_verdicts else [])]
