"""The fields and tables that a validation and a sweep share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.table import counted
from .base import Result, Table
from .estimates import Eigenvalues, Eigenvectors, Empirical, Estimate, Inputs, Published, Sources


def element_name(features: tuple[str, ...], row: int, column: int) -> str:
    """K[i, j] carries feature i now to feature j one step later."""
    return f"{features[row]} → {features[column]}"


def ratio(theory: np.ndarray, empirical: np.ndarray) -> np.ndarray:
    """Theory over Monte Carlo, and 1 where both are 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(theory == empirical, 1.0, theory / empirical)


def _tidy(columns: dict[str, Any], leading: dict[str, np.ndarray], depth: int) -> Table:
    """One row for each entry of arrays whose last `depth` axes follow those of the leading columns."""
    front = {name: value.reshape(value.shape + (1,) * depth) for name, value in leading.items()}
    present = front | {name: value for name, value in columns.items() if value is not None}
    return dict(
        zip(present, (array.ravel() for array in np.broadcast_arrays(*present.values())), strict=True)
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Result):
    """Theory beside Monte Carlo.

    Attributes:
        features: The name of each row and column of K.
        sigma: The noise: a standard deviation for each channel, or a covariance.
        operator: K_obs, fitted to the record as given.
        empirical: The Monte Carlo.
        analytic: The theory that holds with signal.
        published: The paper's formula, or None for a fit that it does not cover.
        theory: How `analytic` was found: "closed form" or "autodiff".
        eigenvalues: None if they were switched off.
        eigenvectors: None unless they were asked for.
        basis: Features × rank: the directions in which a truncated K is written. Otherwise None.
        inputs: The input matrix, or None without control inputs.
        sources: `analytic.variance` by source, or None where it was not split.
        shapes: The modes of a truncated fit in the record's own channels, in the order of `eigenvalues`:
            a complex `mean` and the theory's E|v − mean|² as `variance`. Each is rank × channels, or
            rank × height × width for a record of that shape. Otherwise None.
    """

    features: tuple[str, ...]
    sigma: np.ndarray
    operator: np.ndarray
    empirical: Empirical
    analytic: Estimate
    published: Published | None
    theory: str
    eigenvalues: Eigenvalues | None
    eigenvectors: Eigenvectors | None
    basis: np.ndarray | None
    inputs: Inputs | None = None
    sources: Sources | None = None
    shapes: Estimate | None = None

    def _title(self) -> str:
        settings, record = self.settings, self.record
        parts = ["DMD" if settings["dictionary"] == "identity" else f"EDMD ({settings['dictionary']})"]
        parts += [settings["estimator"]] if settings["estimator"] != "least-squares" else []
        parts += [f"{settings['delays']} delays"] if settings["delays"] > 1 else []
        parts += [f"rank {len(self.features)}"] if self.basis is not None else []
        parts += [
            f"{len(record.values):,} rows × {counted(len(record.channels), 'channel')}",
            f"{settings['noise']} noise",
        ]
        return (f"{record.source}: " if record.source else "") + ", ".join(parts)

    def _tables(self, leading: dict[str, np.ndarray]) -> dict[str, Table]:
        names, measured = np.array(self.features), self.empirical
        low, high = np.moveaxis(measured.interval(), -1, 0)
        elements: dict[str, Any] = {
            "from": names[:, None],
            "to": names,
            "operator": self.operator,
            "empirical_mean": measured.mean,
            "empirical_variance": measured.variance,
            "variance_error": measured.variance_error,
            "low_95": low,
            "high_95": high,
            "bias": measured.bias,
            "mean_square_error": measured.mean_square_error,
            "analytic_mean": self.analytic.mean,
        }
        for name, theory in (("analytic", self.analytic), ("published", self.published)):
            if theory is not None:
                elements[f"{name}_variance"] = theory.variance
                elements[f"{name}_ratio"] = ratio(theory.variance, measured.variance)
        tables = {"elements": _tidy(elements, leading, 2)}
        numbers = np.arange(1, len(names) + 1)
        if (spectrum := self.eigenvalues) is not None:
            values: dict[str, Any] = {"eigenvalue": numbers}
            for name, law in (("empirical", spectrum.empirical), ("analytic", spectrum.analytic)):
                parts = {"real": law.mean.real, "imaginary": law.mean.imag}
                parts |= {
                    "real_variance": law.covariance[..., 0, 0],
                    "imaginary_variance": law.covariance[..., 1, 1],
                }
                parts |= {"covariance": law.covariance[..., 0, 1]}
                for field in ("frequency", "frequency_variance", "damping", "damping_variance"):
                    parts[field] = getattr(law, field)
                values |= {f"{name}_{field}": value for field, value in parts.items()}
            values |= {
                field: getattr(spectrum, field) for field in ("ambiguous", "reliable", "damping_reliable")
            }
            tables["eigenvalues"] = _tidy(values, leading, 1)
        if self.eigenvectors is not None:
            entries: dict[str, Any] = {"feature": names[:, None], "eigenvalue": numbers}
            for side, vectors in (("right", self.eigenvectors.right), ("left", self.eigenvectors.left)):
                entries[f"{side}_real"] = vectors.empirical.mean.real
                entries[f"{side}_imaginary"] = vectors.empirical.mean.imag
                entries[f"{side}_empirical_variance"] = vectors.empirical.variance
                entries[f"{side}_analytic_variance"] = vectors.analytic.variance
            tables["eigenvectors"] = _tidy(entries, leading, 2)
        return tables
