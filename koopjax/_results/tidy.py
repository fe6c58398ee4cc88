"""The arrays of a validation or a sweep as tidy tables: one row for each entry, one column for each field."""

import numpy as np

from .base import Table
from .comparison import Comparison, ratio
from .estimates import Eigenvalues, Eigenvectors, Empirical, Estimate

Columns = dict[str, np.ndarray | None]
"""Arrays that broadcast against each other. None stands for a column that is left out."""


def _tidy(columns: Columns, leading: dict[str, np.ndarray], own_axes: int) -> Table:
    """Flatten arrays into columns. Each has the axes of the `leading` columns, then `own_axes` more."""
    arrays = {name: value.reshape(value.shape + (1,) * own_axes) for name, value in leading.items()}
    arrays |= {name: value for name, value in columns.items() if value is not None}
    broadcast = np.broadcast_arrays(*arrays.values())
    return {name: array.ravel() for name, array in zip(arrays, broadcast, strict=True)}


def _matrix(operator: np.ndarray, measured: Empirical, analytic: Estimate) -> Columns:
    """Return the columns that K and the input matrix B share."""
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
    for name, estimate in (("empirical", spectrum.empirical), ("analytic", spectrum.analytic)):
        parts = {
            "real": estimate.mean.real,
            "imaginary": estimate.mean.imag,
            "real_variance": estimate.covariance[..., 0, 0],
            "imaginary_variance": estimate.covariance[..., 1, 1],
            "covariance": estimate.covariance[..., 0, 1],
        }
        for field in ("frequency", "frequency_variance", "damping", "damping_variance"):
            parts[field] = getattr(estimate, field)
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
    by_mode_and_channel = (*result.operator.shape[:-1], -1)
    mean = shapes.mean.reshape(by_mode_and_channel)
    variance = shapes.variance.reshape(by_mode_and_channel)
    # As objects, a million names are repeated by reference.
    channels = np.array(result.record.channels[: mean.shape[-1]], object)
    return {"channel": channels, "real": mean.real, "imaginary": mean.imag, "analytic_variance": variance}


def tidy_tables(result: Comparison, leading: dict[str, np.ndarray]) -> dict[str, Table]:
    """Return the tables by name. `leading` holds the columns that tell a sweep's points apart."""
    features = np.array(result.features)
    numbers = np.arange(1, len(features) + 1)
    elements: Columns = {"from": features[:, None], "to": features, **_elements(result)}
    tables = {"elements": _tidy(elements, leading, 2)}
    if (inputs := result.inputs) is not None:
        moments = _matrix(inputs.operator, inputs.empirical, inputs.analytic)
        tables["inputs"] = _tidy(
            {"from": np.array(inputs.names)[:, None], "to": features, **moments}, leading, 2
        )
    if result.eigenvalues is not None:
        tables["eigenvalues"] = _tidy({"eigenvalue": numbers, **_eigenvalues(result.eigenvalues)}, leading, 1)
    if result.eigenvectors is not None:
        entries: Columns = {"feature": features[:, None], "eigenvalue": numbers}
        tables["eigenvectors"] = _tidy(entries | _eigenvectors(result.eigenvectors), leading, 2)
    if result.shapes is not None:
        tables["shapes"] = _tidy(
            {"eigenvalue": numbers[:, None], **_shapes(result, result.shapes)}, leading, 2
        )
    return tables
