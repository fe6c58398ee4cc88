"""From streamed moments and raw theory to the estimates that a result holds."""

from typing import TypeVar

import numpy as np

from .._montecarlo.graph import Theory
from .._montecarlo.moments import Moments
from .._montecarlo.precision import shape_of
from .._montecarlo.spectrum import STATISTICS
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
    skewness, kurtosis = shape_of(moments)
    offset, varies = (
        (np.asarray(theory.centre) - theory.observed.operator) + moments.mean,
        moments.variance > floor,
    )
    return Empirical(
        mean=theory.centre + moments.mean,
        variance=moments.variance,
        variance_error=variance_error(kurtosis, moments.count),
        skewness=skewness,
        kurtosis=kurtosis,
        bias=np.where(varies, offset / np.sqrt(np.where(varies, moments.variance, 1)), 0),
        mean_square_error=moments.variance + offset**2 * moments.count / (moments.count - 1),
    )


def in_rows(estimate: _Part, rows: slice) -> _Part:
    return type(estimate)(**{name: np.asarray(value)[rows] for name, value in vars(estimate).items()})


def _raw_moments(moments: Moments, row: int, origin: np.ndarray) -> np.ndarray:
    mean = origin + moments.mean[row]
    second, third, fourth = (part[row] / moments.count for part in moments[2:])
    raw = [mean, second + mean**2, third + 3 * mean * second + mean**3]
    return np.stack([*raw, fourth + 4 * mean * third + 6 * mean**2 * second + mean**4], axis=1)


def of_eigenvalues(law: EigenvalueTheory, theory: Theory, moments: Moments, dt: float | None) -> Eigenvalues:
    def estimate(mean: np.ndarray, covariance: np.ndarray, *polar: np.ndarray) -> EigenvalueEstimate:
        frequency, frequency_variance, damping, damping_variance = polar
        return EigenvalueEstimate(
            mean=mean,
            covariance=covariance,
            frequency=None if dt is None else frequency / dt,
            frequency_variance=None if dt is None else frequency_variance / dt**2,
            damping=damping,
            damping_variance=damping_variance,
        )

    mean, variance = (dict(zip(STATISTICS, part, strict=True)) for part in (moments.mean, moments.variance))
    joint = (mean["product"] - mean["real"] * mean["imaginary"]) * moments.count / (moments.count - 1)
    empirical = estimate(
        law.mean + mean["real"] + 1j * mean["imaginary"],
        np.stack([variance["real"], joint, joint, variance["imaginary"]], axis=1).reshape(-1, 2, 2),
        law.frequency + mean["frequency"],
        variance["frequency"],
        law.damping + mean["damping"],
        variance["damping"],
    )
    observed, (skewness, kurtosis) = (
        np.linalg.eigvals(theory.observed.core).astype(complex),
        shape_of(moments),
    )
    pull = dict(
        zip(STATISTICS, np.zeros(len(STATISTICS)) if theory.pull is None else theory.pull, strict=True)
    )
    pulled = law._replace(
        mean=law.mean + (pull["real"] + 1j * pull["imaginary"] * (law.mean.imag != 0)),
        frequency=law.frequency + pull["frequency"],
        damping=law.damping + pull["damping"],
    )
    return Eigenvalues(
        observed=observed[np.lexsort((-observed.imag, -np.abs(observed)))],
        analytic=estimate(*map(np.asarray, pulled[:6])),
        empirical=empirical,
        skewness=skewness[:2].T,
        kurtosis=kurtosis[:2].T,
        ordered_moments=_raw_moments(moments, STATISTICS.index("ordered"), np.sort(law.mean.real)[::-1]),
        ambiguous=mean["ambiguous"],
        reliable=np.asarray(law.reliable),
        damping_reliable=np.asarray(law.damping_reliable),
    )


def of_eigenvectors(law: EigenvectorTheory, moments: Moments) -> Eigenvectors:
    centre, expected = np.asarray(law.mean), np.asarray(law.variance)
    mean, variance = centre + moments.mean[0] + 1j * moments.mean[1], moments.variance.sum(axis=0)
    right, left = (
        Vectors(
            analytic=VectorEstimate(mean=centre[side].T, variance=expected[side].T),
            empirical=VectorEstimate(mean=mean[side].T, variance=variance[side].T),
        )
        for side in range(2)
    )
    return Eigenvectors(right=right, left=left)
