"""What a validation and a sweep share: the moments of K by the Monte Carlo, beside those by theory."""

from dataclasses import dataclass, field

import numpy as np

from .base import Result
from .estimates import Eigenvalues, Eigenvectors, Empirical, Estimate, Inputs, Published, Sources

ADDED_NOISE = "These numbers are for noise added to the record as given, which is taken as exact."
NOISE_ALREADY_THERE = (
    "If the record is noisy already, `koopjax fit` gives the operator behind that noise, with intervals."
)


def element_name(features: tuple[str, ...], row: int, column: int, inputs: tuple[str, ...] = ()) -> str:
    """Name the element K[row, column], which carries one feature now to another one step later.

    The rows of any `inputs` come before those of the features.
    """
    return f"{(inputs + features)[row]} → {features[column]}"


def ratio(theory: np.ndarray, empirical: np.ndarray) -> np.ndarray:
    """Return the theory's values over the Monte Carlo's, and 1 where both are 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(theory == empirical, 1.0, theory / empirical)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Result):
    """How noise added to a record moves the operator K, by the Monte Carlo and by two theories.

    Attributes:
        features: The name of each row and column of K.
        sigma: The noise: a standard deviation for each channel, or a covariance.
        operator: K_obs, the operator fitted to the record as given.
        empirical: The moments of K by the Monte Carlo.
        analytic: Its moments by koopjax's theory, which holds where there is signal.
        published: Its moments by the paper's formula, or None for a fit that it does not cover.
        theory: How `analytic` was found: "closed form" or "autodiff".
        eigenvalues: The moments of the eigenvalues, or None if they were switched off.
        eigenvectors: The moments of the eigenvectors, or None unless they were asked for.
        basis: Features × rank: the directions in which a truncated K is written. Otherwise None.
        inputs: The input matrix, or None without control inputs.
        sources: `analytic.variance` by source, or None where it was not split.
        shapes: The modes of a truncated fit in the record's own channels, in the order of `eigenvalues`:
            a complex `mean` and the theory's E|v − mean|² as `variance`. Each is rank × channels, or
            rank × height × width for a record of that shape. Otherwise None.
        statistics: The Monte Carlo's mean and variance of any further statistics of K, by name.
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
    statistics: dict[str, Estimate] = field(default_factory=dict)

    def _theories(self) -> dict[str, Estimate]:
        """Return the theories that cover this fit, by name."""
        if self.published is None:
            return {"analytic": self.analytic}
        return {"analytic": self.analytic, "published": self.published}

    def _squared_errors(self, moments: Empirical) -> np.ndarray:
        """Return the mean square error of each element of K or B.

        A noise-corrected fit lies apart from its realizations by the correction. That is no error, so only
        its variance counts.
        """
        return moments.variance if self._is_noise_corrected() else moments.mean_square_error

    def _is_noise_corrected(self) -> bool:
        return self.settings["estimator"] == "noise-corrected"

    def _title(self) -> str:
        settings = self.settings
        parts = ["DMD" if settings["dictionary"] == "identity" else f"EDMD ({settings['dictionary']})"]
        if settings["estimator"] != "least-squares":
            parts.append(settings["estimator"])
        if settings["delays"] > 1:
            parts.append(f"{settings['delays']} delays")
        if self.basis is not None:
            parts.append(f"rank {len(self.features)}")
        parts += [self._size(), f"{settings['noise']} noise"]
        return self._with_source(", ".join(parts))

    def _devices(self) -> str:
        """Return the number and the kind of the devices. `device` holds the number only for several."""
        return self.device if "×" in self.device else f"1 × {self.device}"
