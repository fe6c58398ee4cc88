"""The arrays of a validation or a sweep as tidy tables."""

from typing import Any

import numpy as np

from .base import Table
from .comparison import Comparison, ratio
from .estimates import Eigenvalues, Eigenvectors, Empirical, Estimate

Columns = dict[str, Any]
"""Arrays that broadcast against each other. None stands for a column that is left out."""


def _tidy(columns: Columns, leading: dict[str, np.ndarray], depth: int) -> Table:
    """One row for each entry of arrays whose last `depth` axes follow those of the leading columns."""
    front = {name: value.reshape(value.shape + (1,) * depth) for name, value in leading.items()}
    present = front | {name: value for name, value in columns.items() if value is not None}
    return dict(
        zip(present, (array.ravel() for array in np.broadcast_arrays(*present.values())), strict=True)
    )


def _matrix(operator: np.ndarray, measured: Empirical, analytic: Estimate) -> Columns:
    low, high = np.moveaxis(measured.interval(), -1, 0)
    return {
        "operator": operator,
        "empirical_mean": measured.mean,
        "empirical_variance": measured.variance,
        "variance_error": measured.variance_error,
        "low_95": low,
        "high_95": high,
        "bias": measured.bias,
        "mean_square_error": measured.mean_square_error,
        "analytic_mean": analytic.mean,
        "analytic_variance": analytic.variance,
        "analytic_ratio": ratio(analytic.variance, measured.variance),
    }


def _elements(result: Comparison) -> Columns:
    columns = _matrix(result.operator, result.empirical, result.analytic)
    if result.published is not None:
        columns["published_variance"] = result.published.variance
        columns["published_ratio"] = ratio(result.published.variance, result.empirical.variance)
    if result.sources is not None:
        columns |= {f"variance_from_{name}": part for name, part in vars(result.sources).items()}
    return columns


def _eigenvalues(spectrum: Eigenvalues) -> Columns:
    columns: Columns = {}
    for name, law in (("empirical", spectrum.empirical), ("analytic", spectrum.analytic)):
        parts = {
            "real": law.mean.real,
            "imaginary": law.mean.imag,
            "real_variance": law.covariance[..., 0, 0],
            "imaginary_variance": law.covariance[..., 1, 1],
            "covariance": law.covariance[..., 0, 1],
        }
        for field in ("frequency", "frequency_variance", "damping", "damping_variance"):
            parts[field] = getattr(law, field)
        columns |= {f"{name}_{field}": value for field, value in parts.items()}
    flags = ("ambiguous", "reliable", "damping_reliable")
    return columns | {field: getattr(spectrum, field) for field in flags}


def _eigenvectors(sides: Eigenvectors) -> Columns:
    columns: Columns = {}
    for side, vectors in (("right", sides.right), ("left", sides.left)):
        columns[f"{side}_real"] = vectors.empirical.mean.real
        columns[f"{side}_imaginary"] = vectors.empirical.mean.imag
        columns[f"{side}_empirical_variance"] = vectors.empirical.variance
        columns[f"{side}_analytic_variance"] = vectors.analytic.variance
    return columns


def _shapes(result: Comparison, shapes: Estimate) -> Columns:
    mean, variance = (
        part.reshape(*result.operator.shape[:-1], -1) for part in (shapes.mean, shapes.variance)
    )
    # As objects, a million names are repeated by reference.
    channels = np.array(result.record.channels[: mean.shape[-1]], object)
    return {"channel": channels, "real": mean.real, "imaginary": mean.imag, "analytic_variance": variance}


def tidy_tables(result: Comparison, leading: dict[str, np.ndarray]) -> dict[str, Table]:
    """`leading` has the columns that tell a sweep's points apart."""
    names, numbers = np.array(result.features), np.arange(1, len(result.features) + 1)
    found = {"elements": ({"from": names[:, None], "to": names} | _elements(result), 2)}
    if (inputs := result.inputs) is not None:
        ends = {"from": np.array(inputs.names)[:, None], "to": names}
        found["inputs"] = ends | _matrix(inputs.operator, inputs.empirical, inputs.analytic), 2
    if result.eigenvalues is not None:
        found["eigenvalues"] = {"eigenvalue": numbers} | _eigenvalues(result.eigenvalues), 1
    if result.eigenvectors is not None:
        entries = {"feature": names[:, None], "eigenvalue": numbers}
        found["eigenvectors"] = entries | _eigenvectors(result.eigenvectors), 2
    if result.shapes is not None:
        found["shapes"] = {"eigenvalue": numbers[:, None]} | _shapes(result, result.shapes), 2
    return {name: _tidy(columns, leading, depth) for name, (columns, depth) in found.items()}
