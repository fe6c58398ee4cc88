"""The parts of a comparison: the moments of K, of its eigenvalues and of its eigenvectors."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from .._errors import check_between


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """The mean and variance of each element of K under the noise."""

    mean: np.ndarray
    variance: np.ndarray

    def interval(self, level: float = 0.95) -> np.ndarray:
        """Where each element falls with this probability, as (low, high) on a last axis.

        It is the normal interval round `mean`, so it moves with the bias.
        """
        reach = NormalDist().inv_cdf((1 + check_between("level", level, 0, 1)) / 2) * np.sqrt(self.variance)
        return np.stack([self.mean - reach, self.mean + reach], axis=-1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Empirical(Estimate):
    """The Monte Carlo's moments of K.

    Attributes:
        variance_error: The relative standard error of `variance`, from the fourth moment.
        skewness: The third standardized moment.
        kurtosis: The fourth, which is 3 for a normal law.
        bias: `mean` less the observed operator, in standard deviations.
        mean_square_error: The paper's R, Σ(K − K_obs)²/(N − 1): variance plus squared bias.
    """

    variance_error: np.ndarray
    skewness: np.ndarray
    kurtosis: np.ndarray
    bias: np.ndarray
    mean_square_error: np.ndarray


def varies(estimate: Estimate) -> np.ndarray:
    """True for the elements whose spread is more than rounding."""
    return np.sqrt(estimate.variance) > np.finfo(float).eps * np.abs(estimate.mean)


@dataclass(frozen=True, eq=False, kw_only=True)
class Published(Estimate):
    """The paper's moments of K, and Theorem 1's of the entries in each row of the pseudo-inverse."""

    pinv_mean: np.ndarray
    pinv_variance: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Inputs:
    """The input matrix of a fit with control inputs, y ≈ xK + uB.

    Attributes:
        names: The name of each row of B.
        operator: B, inputs × p: `B[i, j]` carries input i to feature j a step later.
        empirical: Its moments by the Monte Carlo.
        analytic: Its moments by the theory.
    """

    names: tuple[str, ...]
    operator: np.ndarray
    empirical: Empirical
    analytic: Estimate


@dataclass(frozen=True, eq=False, kw_only=True)
class Sources:
    """The analytic variance of each element of K, in parts that sum to it.

    Attributes:
        noise: From the random noise, were it Gaussian.
        tails: What a law other than the Gaussian adds. It may be negative.
        gain: From the gain errors.
        offset: From the offsets.
    """

    noise: np.ndarray
    tails: np.ndarray
    gain: np.ndarray
    offset: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class EigenvalueEstimate:
    """The law of each eigenvalue.

    Attributes:
        mean: Complex.
        covariance: p × 2 × 2, of the real and imaginary parts.
        frequency: In Hz, and the same for both halves of a pair. None when dt is unknown.
        damping: The damping ratio −Re s/|s| of s = log λ: 0.05 is 5%.
    """

    mean: np.ndarray
    covariance: np.ndarray
    frequency: np.ndarray | None
    frequency_variance: np.ndarray | None
    damping: np.ndarray
    damping_variance: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        """E|λ − mean|²."""
        return np.trace(self.covariance, axis1=-2, axis2=-1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Eigenvalues:
    """The eigenvalues of K, matched to those of the analytic mean, by descending modulus.

    Attributes:
        observed: Those of the observed operator, by their own descending modulus.
        skewness: p × 2, of the Monte Carlo's real and imaginary parts.
        kurtosis: Likewise.
        ordered_moments: The paper's view, p × 4: the first four raw moments of the largest real part,
            the second largest, and so on.
        ambiguous: The share of realizations in which each match could have gone another way.
        reliable: False where a gap is too small for the first-order laws of an eigenvalue and its vectors.
        damping_reliable: False there too, and where the eigenvalue is too near 0 or 1 for the laws of its
            frequency and damping.
    """

    observed: np.ndarray
    analytic: EigenvalueEstimate
    empirical: EigenvalueEstimate
    skewness: np.ndarray
    kurtosis: np.ndarray
    ordered_moments: np.ndarray
    ambiguous: np.ndarray
    reliable: np.ndarray
    damping_reliable: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class VectorEstimate(Estimate):
    """Unit eigenvectors, one a column, aligned in phase. `variance` is E|v − mean|² of each entry."""

    @property
    def spread(self) -> np.ndarray:
        """The root-mean-square distance of each vector from its mean: about its angle, in radians."""
        return np.sqrt(self.variance.sum(axis=-2))


@dataclass(frozen=True, eq=False, kw_only=True)
class Vectors:
    analytic: VectorEstimate
    empirical: VectorEstimate


@dataclass(frozen=True, eq=False, kw_only=True)
class Eigenvectors:
    """Under y = xK, a right eigenvector v gives the eigenfunction ψ(x)·v, and a left one is a mode."""

    right: Vectors
    left: Vectors
