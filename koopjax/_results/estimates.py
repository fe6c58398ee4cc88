"""The parts of a validation or a sweep: the moments of K, of its eigenvalues and of its eigenvectors.

"Empirical" always means measured by the Monte Carlo, "analytic" predicted by koopjax's theory, and
"published" predicted by the paper's formula. The names of the fields are stored in files, and never change.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from .._errors import check_between


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """The mean and variance under the noise of each entry of an array, most often of K."""

    mean: np.ndarray
    variance: np.ndarray

    def interval(self, level: float = 0.95) -> np.ndarray:
        """Return where each entry of a noisy fit falls with this probability, as (low, high) on a last axis.

        It is the normal interval around `mean`, so it moves with the bias. It is no confidence interval
        for the noise-free value.
        """
        level = check_between("level", level, 0, 1)
        half_width = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(self.variance)
        return np.stack([self.mean - half_width, self.mean + half_width], axis=-1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Empirical(Estimate):
    """The Monte Carlo's moments of K.

    Attributes:
        variance_error: The relative standard error of `variance`, from the fourth moment.
        skewness: The third standardized moment.
        kurtosis: The fourth standardized moment, which is 3 for a normal distribution.
        bias: `mean` less the observed operator, in standard deviations.
        mean_square_error: The paper's R, Σ(K − K_obs)²/(N − 1): variance plus squared bias.
    """

    variance_error: np.ndarray
    skewness: np.ndarray
    kurtosis: np.ndarray
    bias: np.ndarray
    mean_square_error: np.ndarray


def varies(estimate: Estimate) -> np.ndarray:
    """Return True for each entry whose standard deviation is more than the rounding of its mean."""
    return np.sqrt(estimate.variance) > np.finfo(float).eps * np.abs(estimate.mean)


@dataclass(frozen=True, eq=False, kw_only=True)
class Published(Estimate):
    """The moments of K by the paper's formula.

    Attributes:
        pinv_mean: The mean of the entries in each row of the data's pseudo-inverse, by the paper's Theorem 1.
        pinv_variance: Their variance.
    """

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
        tails: What a distribution other than the Gaussian adds. It may be negative.
        gain: From the gain errors.
        offset: From the offsets.
    """

    noise: np.ndarray
    tails: np.ndarray
    gain: np.ndarray
    offset: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class EigenvalueEstimate:
    """The moments of each of the p eigenvalues λ of K under the noise.

    Attributes:
        mean: The complex mean.
        covariance: The covariance of the real and imaginary parts, p × 2 × 2.
        frequency: The frequency in Hz, the same for both members of a pair. None when dt is unknown.
        frequency_variance: Its variance, or None likewise.
        damping: The damping ratio −Re s/|s| of s = log λ: 0.05 is 5%.
        damping_variance: Its variance.
    """

    mean: np.ndarray
    covariance: np.ndarray
    frequency: np.ndarray | None
    frequency_variance: np.ndarray | None
    damping: np.ndarray
    damping_variance: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        """The total variance of each eigenvalue, E|λ − mean|²."""
        return np.trace(self.covariance, axis1=-2, axis2=-1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Eigenvalues:
    """The eigenvalues of K, matched to those of the analytic mean, by descending modulus.

    Attributes:
        observed: The eigenvalues of the fit to the record as given, by their own descending modulus.
        analytic: Their moments by first-order perturbation theory.
        empirical: Their moments by the Monte Carlo.
        skewness: The skewness of the Monte Carlo's real and imaginary parts, p × 2.
        kurtosis: Their kurtosis, p × 2.
        ordered_moments: The paper's view, p × 4: the first four raw moments of the largest real part,
            the second largest, and so on.
        ambiguous: The share of realizations in which each eigenvalue could be taken for a neighbour.
        reliable: False where an eigenvalue is too close to another for first-order theory to describe it
            and its vectors.
        damping_reliable: False there too, and where the eigenvalue is too near 0 or 1 for that theory to
            describe its frequency and damping.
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
    """The moments of the left or the right eigenvectors, by the theory and by the Monte Carlo."""

    analytic: VectorEstimate
    empirical: VectorEstimate


@dataclass(frozen=True, eq=False, kw_only=True)
class Eigenvectors:
    """Under y = xK, a right eigenvector v gives the eigenfunction ψ(x)·v, and a left one is a mode."""

    right: Vectors
    left: Vectors
