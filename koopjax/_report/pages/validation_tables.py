"""The tables in the report of `validate`."""

from collections.abc import Sequence

import numpy as np

from ..._results.comparison import element_name, ratio
from ..._results.estimates import Eigenvalues, Empirical, Estimate, Inputs, Sources, varies
from ..._results.law_checks import HAAR_COMPARISONS
from ..._results.validation import Validation, mean_eigenvalue_text
from ..._text import to_spread, with_spread
from ..figures.densities import worst_first
from ..parts import Table, numbers

# A matrix with more elements than this is too long to read, so only some of them are listed.
_MOST_ELEMENTS = 64
_WORST_LISTED = 16
_TYPICAL_LISTED = 8

_Indices = tuple[np.ndarray, ...]
"""The rows and the columns of some elements of a matrix."""

_Columns = dict[str, Sequence[str]]


def _elements_to_list(theory: Estimate, measured: Empirical, file: str) -> tuple[_Indices, str]:
    """Return the elements to list, and a sentence that names the `file` of the rest, if any."""
    count = measured.variance.size
    if count <= _MOST_ELEMENTS:
        return np.unravel_index(np.arange(count), measured.variance.shape), ""
    ranking = worst_first(theory.variance, measured.variance)
    chosen = np.concatenate([ranking[:_WORST_LISTED], ranking[count // 2 :][:_TYPICAL_LISTED]])
    note = (
        f" These are the {_WORST_LISTED} elements that the analytic theory predicts worst, then "
        f"{_TYPICAL_LISTED} typical ones; {file} has all {count:,}."
    )
    return np.unravel_index(chosen, measured.variance.shape), note


def _measured_columns(operator: np.ndarray, measured: Empirical, listed: _Indices) -> _Columns:
    deviations = np.sqrt(measured.variance[listed])
    low, high = measured.interval()[listed].T

    def rounded(values: np.ndarray) -> list[str]:
        return [to_spread(value, deviation) for value, deviation in zip(values, deviations, strict=True)]

    return {
        "record as given": rounded(operator[listed]),
        "95% low": rounded(low),
        "95% high": rounded(high),
        "sd": numbers(deviations),
        "bias (sd)": numbers(np.where(varies(measured), measured.bias, 0)[listed]),
    }


def _source_table(result: Validation, sources: Sources, listed: _Indices, names: list[str]) -> Table:
    totals = result.analytic.variance[listed]
    columns: _Columns = {"element": names, "sd": numbers(np.sqrt(totals))}
    for name, variance in vars(sources).items():
        if variance.any():
            parts = zip(variance[listed], totals, strict=True)
            columns[name] = [f"{part / total:.1%}" if total else "–" for part, total in parts]
    note = (
        "These are shares of the analytic variance, for the same elements. “noise” is the random noise if it "
        "were Gaussian, and “tails” is what its actual distribution adds or takes away."
    )
    return Table("Variance by source", note, columns)


def _element_tables(result: Validation) -> list[Table]:
    measured = result.empirical
    listed, rest = _elements_to_list(result.analytic, measured, "elements.csv")
    names = [element_name(result.features, row, column) for row, column in zip(*listed, strict=True)]
    columns: _Columns = {"element": names, **_measured_columns(result.operator, measured, listed)}
    for name, theory in result._theories().items():
        columns[f"{name} ÷ Monte Carlo"] = numbers(ratio(theory.variance, measured.variance)[listed])
    note = (
        "95% of the noisy fits fall between low and high. That range moves with the bias, so it is no "
        f"interval for the true value. The ratios are of variances.{rest}"
    )
    found = [Table("Elements of K", note, columns)]
    sources = result.sources
    if sources is not None and (sources.tails.any() or sources.gain.any() or sources.offset.any()):
        found.append(_source_table(result, sources, listed, names))
    return found


def _input_table(result: Validation, inputs: Inputs) -> Table:
    listed, rest = _elements_to_list(inputs.analytic, inputs.empirical, "inputs.csv")
    names = [
        element_name(result.features, row, column, inputs.names) for row, column in zip(*listed, strict=True)
    ]
    columns: _Columns = {
        "element": names,
        **_measured_columns(inputs.operator, inputs.empirical, listed),
        "analytic ÷ Monte Carlo": numbers(ratio(inputs.analytic.variance, inputs.empirical.variance)[listed]),
    }
    note = f"In the model y ≈ xK + uB, B is the effect of each input u one step later.{rest}"
    return Table("Input matrix B", note, columns)


def _mode_cells(means: np.ndarray, variances: np.ndarray, is_pair: np.ndarray) -> list[str]:
    """Return "mean ± standard deviation" for each pair. A real eigenvalue has no frequency or damping."""
    return [
        with_spread(mean, deviation) if is_mode else ""
        for mean, deviation, is_mode in zip(means, np.sqrt(variances), is_pair, strict=True)
    ]


def _reliability(spectrum: Eigenvalues, index: int) -> str:
    if not spectrum.reliable[index]:
        return "no"
    return "yes" if spectrum.damping_reliable[index] else "not for damping"


def _eigenvalue_table(result: Validation, spectrum: Eigenvalues) -> Table:
    """Return a row for each real eigenvalue or conjugate pair, with its moments and their reliability."""
    moments = spectrum.empirical
    listed = np.flatnonzero(spectrum.analytic.mean.imag >= 0).tolist()
    columns: _Columns = {
        "eigenvalue": [f"λ{index + 1}" for index in listed],
        "mean": [mean_eigenvalue_text(spectrum, index) for index in listed],
        "sd": numbers(np.sqrt(moments.variance[listed]), 2),
    }
    is_pair = spectrum.analytic.mean.imag[listed] > 0
    if moments.frequency is not None and moments.frequency_variance is not None:
        columns["frequency (Hz)"] = _mode_cells(
            moments.frequency[listed], moments.frequency_variance[listed], is_pair
        )
    columns["damping (%)"] = _mode_cells(
        100 * moments.damping[listed], 100**2 * moments.damping_variance[listed], is_pair
    )
    columns["confused with another"] = [f"{share:.1%}" for share in spectrum.ambiguous[listed]]
    columns["analytic ÷ Monte Carlo"] = numbers(ratio(spectrum.analytic.variance, moments.variance)[listed])
    columns["theory reliable"] = [_reliability(spectrum, index) for index in listed]
    if result.eigenvectors is not None:
        for name, side in (("eigenfunction", result.eigenvectors.right), ("mode", result.eigenvectors.left)):
            columns[f"{name} scatter (rad)"] = numbers(side.empirical.spread[listed], 2)
    note = (
        "These are the Monte Carlo's means ± 1 standard deviation, largest first, with one row for each "
        "conjugate pair. The theory is unreliable for an eigenvalue that is too near another, and for the "
        "damping of one that is too near 0 or 1. eigenvalues.csv also has the theory's values."
    )
    return Table("Eigenvalues", note, columns)


def _law_table(result: Validation) -> Table:
    verdicts = result.law_verdicts
    columns: _Columns = {
        "compared": list(verdicts),
        "law": ["Haar" if name in HAAR_COMPARISONS else "Marchenko–Pastur" for name in verdicts],
        "verdict": [verdict.outcome for verdict in verdicts.values()],
        "distance": numbers([verdict.distance for verdict in verdicts.values()], 2),
        "sampling margin": numbers([verdict.margin for verdict in verdicts.values()], 2),
        "realizations": [f"{verdict.draws:,}" for verdict in verdicts.values()],
    }
    note = (
        "The distance is the largest gap between the law's distribution function and the Monte Carlo's, from "
        "0 to 1. For orthogonality it is the mean |cosine| between eigenvectors. The margin is how much of "
        "it chance could explain."
    )
    return Table("The paper's laws of eigenvalues and eigenvectors", note, columns, ("verdict",))


def tables(result: Validation) -> list[Table]:
    """Return the tables that apply to this result, in the order of the page."""
    found = [] if result.eigenvalues is None else [_eigenvalue_table(result, result.eigenvalues)]
    found += _element_tables(result)
    if result.inputs is not None:
        found.append(_input_table(result, result.inputs))
    if result.law_verdicts:
        found.append(_law_table(result))
    return found
