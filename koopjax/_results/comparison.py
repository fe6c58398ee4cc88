"""The fields and tables that a validation and a sweep share."""

from dataclasses import dataclass

import numpy as np

from .._io.table import counted
from .base import Result
from .estimates import Eigenvalues, Eigenvectors, Empirical, Estimate, Inputs, Published, Sources


def element_name(features: tuple[str, ...], row: int, column: int, inputs: tuple[str, ...] = ()) -> str:
    """K[i, j] carries feature i now to feature j one step later. The rows of any `inputs` come first."""
    return f"{(inputs + features)[row]} → {features[column]}"


def ratio(theory: np.ndarray, empirical: np.ndarray) -> np.ndarray:
    """Theory over Monte Carlo, and 1 where both are 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(theory == empirical, 1.0, theory / empirical)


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

    def _where(self) -> str:
        """The kind of device, and their number."""
        return f"on {self.device}" if "×" in self.device else f"on 1 × {self.device}"
