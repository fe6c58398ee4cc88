"""From the theory and the accumulated moments to the estimates that a result holds."""

from typing import TypeVar

import numpy as np

from .._montecarlo.moments import Accumulator, Moments, skewness_and_kurtosis
from .._montecarlo.program import Theory
from .._montecarlo.statistics import BUILT_IN
from .._montecarlo.statistics.eigenvalues import Row, measured
from .._results.estimates import (
    EigenvalueEstimate,
    Eigenvalues,
    Eigenvectors,
    Empirical,
    Estimate,
    VectorEstimate,
    Vectors,
)
from .._results.verdict import variance_error
from .._theory.spectral import EigenvalueTheory, EigenvectorTheory

_Part = TypeVar("_Part", bound=Estimate)


def of_operator(theory: Theory, moments: Moments, floor: np.ndarray) -> Empirical:
    """Return the Monte Carlo's estimates for every element. A variance below `floor` is only rounding."""
    skewness, kurtosis = skewness_and_kurtosis(moments)
    variance = np.asarray(moments.variance)
    # The two large terms are subtracted first, so that a small mean deviation keeps its digits.
    shift = (np.asarray(theory.centre) - theory.observed.operator) + moments.mean
    varies = variance > floor
    return Empirical(
        mean=np.asarray(theory.centre + moments.mean),
        variance=variance,
        variance_error=variance_error(kurtosis, float(moments.count)),
        skewness=skewness,
        kurtosis=kurtosis,
        bias=np.where(varies, shift / np.sqrt(np.where(varies, variance, 1)), 0),
        mean_square_error=variance + shift**2 * moments.count / (moments.count - 1),
    )


def in_rows(estimate: _Part, rows: slice) -> _Part:
    """Return the estimate for some rows of the operator."""
    return type(estimate)(**{name: np.asarray(value)[rows] for name, value in vars(estimate).items()})


def _raw_moments(moments: Moments, row: Row, origin: np.ndarray) -> np.ndarray:
    """Return the first four moments about zero, of a row that was measured from `origin`."""
    mean = origin + moments.mean[row]
    second, third, fourth = (part[row] / moments.count for part in moments[2:])
    raw = [
        mean,
        second + mean**2,
        third + 3 * mean * second + mean**3,
        fourth + 4 * mean * third + 6 * mean**2 * second + mean**4,
    ]
    return np.stack(raw, axis=1)


def _in_hertz(values: EigenvalueTheory, dt: float | None) -> EigenvalueEstimate:
    return EigenvalueEstimate(
        mean=np.asarray(values.mean),
        covariance=np.asarray(values.covariance),
        frequency=None if dt is None else np.asarray(values.frequency) / dt,
        frequency_variance=None if dt is None else np.asarray(values.frequency_variance) / dt**2,
        damping=np.asarray(values.damping),
        damping_variance=np.asarray(values.damping_variance),
    )


def of_eigenvalues(theory: Theory, moments: Moments, dt: float | None) -> Eigenvalues:
    """Return the observed eigenvalues, with the theory's and the Monte Carlo's estimates."""
    at_centre = theory.centre_eigenvalues
    assert at_centre is not None and theory.eigenvalues is not None
    observed = np.linalg.eigvals(theory.observed.whitened).astype(complex)
    skewness, kurtosis = skewness_and_kurtosis(moments)
    parts = [Row.REAL, Row.IMAGINARY]
    return Eigenvalues(
        observed=observed[np.lexsort((-observed.imag, -np.abs(observed)))],
        analytic=_in_hertz(theory.eigenvalues, dt),
        empirical=_in_hertz(measured(at_centre, moments), dt),
        skewness=skewness[parts].T,
        kurtosis=kurtosis[parts].T,
        ordered_moments=_raw_moments(moments, Row.ORDERED, np.sort(at_centre.mean.real)[::-1]),
        ambiguous=np.asarray(moments.mean[Row.AMBIGUOUS]),
        reliable=np.asarray(theory.eigenvalues.reliable),
        damping_reliable=np.asarray(theory.eigenvalues.damping_reliable),
    )


def of_eigenvectors(theory: EigenvectorTheory, moments: Moments) -> Eigenvectors:
    """Return both estimates of the right and the left eigenvectors, with one vector a column."""
    centre = np.asarray(theory.mean)
    predicted_variance = np.asarray(theory.variance)
    mean = np.asarray(centre + moments.mean[0] + 1j * moments.mean[1])
    variance = np.asarray(moments.variance).sum(axis=0)
    right, left = (
        Vectors(
            analytic=VectorEstimate(mean=centre[side].T, variance=predicted_variance[side].T),
            empirical=VectorEstimate(mean=mean[side].T, variance=variance[side].T),
        )
        for side in range(2)
    )
    return Eigenvectors(right=right, left=left)


def of_other_statistics(accumulator: Accumulator) -> dict[str, Estimate]:
    """Return the mean and variance of each registered statistic that has no field of its own."""
    return {
        name: Estimate(
            mean=np.where(moments.count > 0, moments.mean, np.nan),
            variance=np.asarray(moments.second) / np.where(moments.count > 1, moments.count - 1, np.nan),
        )
        for name, moments in accumulator.items()
        if name not in BUILT_IN
    }
