"""Each pole pooled with its like at other orders, and what first order leaves out of its variance."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import special

from .innovations import Predictor
from .poles import Poles

_NEAR, _SHIFT = 7.0, 0.2  # of a line's half-width
_FALSE_ALARM = 1e-3
_SUPPORT = 0.5  # the share of the other fits that must have a pole
_BENT = 0.5  # a standard error over the half-width, at which an overlapped line's variance doubles


@dataclass(frozen=True, eq=False)
class Consensus:
    """The poles of the best order, each pooled with its like at the other orders.

    Attributes:
        exponents: For each row of the series.
        covariance: Of their real and imaginary parts.
        weak: No stronger than the best that noise would offer.
        fragile: Missing at the other orders.
    """

    best: Poles
    exponents: Complex[np.ndarray, " m"]
    covariance: Float[np.ndarray, "m 2 2"]
    weak: Bool[np.ndarray, " m"]
    fragile: Bool[np.ndarray, " m"]

    @property
    def errors(self) -> Float[np.ndarray, " m"]:
        return np.sqrt(np.trace(self.covariance, axis1=1, axis2=2) / 2)


def _evidence_needed(fit: Predictor) -> float:
    series = fit.series
    freedom = 2 * (series.width + len(series.sources))
    return float(special.chdtri(freedom, _FALSE_ALARM / series.length)) * series.length / fit.freedom


def _hidden(best: Poles) -> Float[np.ndarray, " m"]:
    """The standard error that an unseen neighbour adds to each pole.

    Where sharp poles crowd and outnumber the outputs, which then cannot tell them by shape, two modes within
    a line's width come out as one between them. That shift is a part of the width, and cannot be many times
    the pole's error, or the fit would have shown both.
    """
    rates, turns = -best.exponents.real, best.exponents.imag
    sharp = np.abs(rates) < turns / 4
    neighbours = np.sum(sharp & (np.abs(turns - turns[:, None]) < _NEAR * rates[:, None]), axis=1) - sharp
    crowded = (neighbours >= 2) & (np.count_nonzero(sharp) > best.fit.series.width)
    return crowded * np.minimum(_SHIFT * rates, 1.5 * best.errors)


def _bending(best: Poles) -> Float[np.ndarray, " m"]:
    """The factor on each pole's variance for second order, which matters where a line overlaps another."""
    rates, gaps = np.abs(best.exponents.real), np.abs(best.exponents - best.exponents[:, None])
    overlapped = np.sum(gaps < 2 * (rates + rates[:, None]), axis=1) > 1
    broad = rates * best.fit.series.length > 4  # a narrower line has the record's width, not its own
    return 1 + (overlapped & broad) * np.minimum(best.errors / (_BENT * rates + 1e-300), 1) ** 2


def pooled(best: Poles, rivals: list[tuple[float, np.ndarray]], weight: float) -> Consensus:
    """`rivals` are weights and exponents. `weight` is that of the best fit's own."""
    exponents, covariance = best.exponents.copy(), best.covariance * _bending(best)[:, None, None]
    covariance += _hidden(best)[:, None, None] ** 2 * np.eye(2)
    fragile = np.zeros(len(exponents), bool)
    for k, pole in enumerate(best.exponents):
        values, weights = [pole], [weight + 1e-9]
        reach = 3 * best.errors[k] + abs(pole.real) / 2 + 1 / best.fit.series.length
        for share, other in rivals:
            like = other[np.abs(other - pole).argmin()]
            mutual = np.abs(best.exponents - like).argmin() == k and (like.imag > 0) == (pole.imag > 0)
            if mutual and abs(like - pole) < reach:
                values, weights = [*values, like], [*weights, share]
        fragile[k] = sum(weights[1:]) < _SUPPORT * sum(share for share, _ in rivals)
        exponents[k] = pole + np.average(np.subtract(values, pole), weights=weights)
        moved = np.array([np.real(values - exponents[k]), np.imag(values - exponents[k])])
        covariance[k] += (moved * weights) @ moved.T / sum(weights)
    return Consensus(best, exponents, covariance, best.evidence < _evidence_needed(best.fit), fragile)
