"""Each pole averaged over several model orders, with what first order leaves out of its variance.

The covariance that is reported for a pole is

    Fisher's × a factor for overlapping lines + an unseen neighbour's shift² + the scatter among the orders

"Half-width" is that of the pole's line in the spectrum, which equals its decay rate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import special

from .innovations import Predictor
from .poles import Poles, rms_errors

# The chance that noise alone gives a record a pole that is not called weak. It is shared out over the rows,
# because noise may put such a pole at any frequency.
_FALSE_ALARM = 1e-3

# A pole is fragile unless other orders that hold a majority of the weight have it too.
_MIN_SUPPORT = 0.5

# A pole of another order is the same pole if it lies within this many standard errors, plus this many
# half-widths, plus the record's resolution. A wider reach would average different modes together, and a
# narrower one would hide real movement between the orders.
_MATCH_ERRORS = 3
_MATCH_HALF_WIDTHS = 0.5

# An unseen neighbour is allowed for where a sharp pole has at least two other sharp ones nearby. These five
# values are tuned. They trade the width of intervals on crowded grids against their coverage there.
_SHARP_RATE_OVER_FREQUENCY = 0.25
_NEIGHBOUR_HALF_WIDTHS = 7.0
_MIN_NEIGHBOURS = 2
_SHIFT_HALF_WIDTHS = 0.2
_MAX_SHIFT_ERRORS = 1.5

# Where two lines overlap, the likelihood is not quadratic over the range of the error. The variance doubles
# once the standard error reaches this share of the half-width (tuned).
_DOUBLING_ERROR = 0.5
_OVERLAP_HALF_WIDTHS = 2  # Lines overlap if they are closer than this many times their summed half-widths.
_MIN_E_FOLDINGS = 4  # A line that decays less over the record has the record's width, and not its own.


class Alternative(NamedTuple):
    """The exponents of another fit to the same series, and its weight in the average."""

    weight: float
    exponents: Complex[np.ndarray, " m"]


@dataclass(frozen=True, eq=False)
class AveragedPoles:
    """The poles of the chosen order, each averaged with its matches at the other orders.

    Attributes:
        chosen: The poles of the chosen order alone, in the same sequence.
        exponents: log λ, for one row of the series.
        covariance: Of their real and imaginary parts.
        weak: Whether the pole is no stronger than the best that noise would offer.
        fragile: Whether most of the other orders lack it.
    """

    chosen: Poles
    exponents: Complex[np.ndarray, " m"]
    covariance: Float[np.ndarray, "m 2 2"]
    weak: Bool[np.ndarray, " m"]
    fragile: Bool[np.ndarray, " m"]

    @property
    def errors(self) -> Float[np.ndarray, " m"]:
        return rms_errors(self.covariance)


def _evidence_needed(predictor: Predictor) -> float:
    """Return the fall in deviance that a pair of states fitted to noise exceeds only by a false alarm."""
    series = predictor.series
    quantile = float(special.chdtri(2 * series.parameters_per_state, _FALSE_ALARM / series.length))
    return quantile * series.length / predictor.degrees_of_freedom


def _unseen_neighbour_shifts(poles: Poles) -> Float[np.ndarray, " m"]:
    """Return the standard error that an unseen neighbour adds to each pole.

    Where sharp poles crowd and outnumber the outputs, which then cannot tell them apart by shape, two modes
    within a line's width come out as one between them. That shift is a part of the width. It cannot be many
    times the pole's error, or the fit would have shown both.
    """
    rates = -poles.exponents.real
    frequencies = poles.exponents.imag
    sharp = np.abs(rates) < _SHARP_RATE_OVER_FREQUENCY * frequencies
    nearby = np.abs(frequencies - frequencies[:, None]) < _NEIGHBOUR_HALF_WIDTHS * rates[:, None]
    neighbours = np.sum(sharp & nearby, axis=1) - sharp
    outnumber_outputs = np.count_nonzero(sharp) > poles.predictor.series.output_count
    crowded = (neighbours >= _MIN_NEIGHBOURS) & outnumber_outputs
    return crowded * np.minimum(_SHIFT_HALF_WIDTHS * rates, _MAX_SHIFT_ERRORS * poles.errors)


def _overlap_factors(poles: Poles) -> Float[np.ndarray, " m"]:
    """Return the factor, from 1 to 2, on the variance of each pole whose line overlaps another."""
    rates = np.abs(poles.exponents.real)
    distances = np.abs(poles.exponents - poles.exponents[:, None])
    overlaps_another = np.sum(distances < _OVERLAP_HALF_WIDTHS * (rates + rates[:, None]), axis=1) > 1
    has_own_width = rates * poles.predictor.series.length > _MIN_E_FOLDINGS
    nonlinearity = np.minimum(poles.errors / (_DOUBLING_ERROR * rates + 1e-300), 1)
    return 1 + (overlaps_another & has_own_width) * nonlinearity**2


def _match(poles: Poles, index: int, others: Complex[np.ndarray, " m"]) -> complex | None:
    """Return the pole among `others` that is the same as pole `index`. Each must be the other's nearest."""
    pole = poles.exponents[index]
    nearest = others[np.abs(others - pole).argmin()]
    is_mutual = np.abs(poles.exponents - nearest).argmin() == index
    same_kind = (nearest.imag > 0) == (pole.imag > 0)
    resolution = 1 / poles.predictor.series.length
    reach = _MATCH_ERRORS * poles.errors[index] + _MATCH_HALF_WIDTHS * abs(pole.real) + resolution
    return nearest if is_mutual and same_kind and abs(nearest - pole) < reach else None


def average_over_orders(
    chosen: Poles, chosen_weight: float, alternatives: list[Alternative]
) -> AveragedPoles:
    """Return the weighted mean of each chosen pole and its matches, with their scatter in its covariance."""
    exponents = chosen.exponents.copy()
    covariance = chosen.covariance * _overlap_factors(chosen)[:, None, None]
    covariance += _unseen_neighbour_shifts(chosen)[:, None, None] ** 2 * np.eye(2)
    fragile = np.zeros(len(exponents), bool)
    support_needed = _MIN_SUPPORT * sum(alternative.weight for alternative in alternatives)
    for k, pole in enumerate(chosen.exponents):
        values = [pole]
        weights = [chosen_weight + 1e-9]  # Never quite 0, so that a pole with no match keeps its value.
        for alternative in alternatives:
            if (match := _match(chosen, k, alternative.exponents)) is not None:
                values.append(match)
                weights.append(alternative.weight)
        fragile[k] = sum(weights[1:]) < support_needed
        # Averaging the differences keeps an imaginary part of exactly 0 or π exact.
        exponents[k] = pole + np.average(np.subtract(values, pole), weights=weights)
        deviations = np.subtract(values, exponents[k])
        parts = np.array([deviations.real, deviations.imag])
        covariance[k] += (parts * weights) @ parts.T / sum(weights)
    weak = chosen.evidence < _evidence_needed(chosen.predictor)
    return AveragedPoles(chosen, exponents, covariance, weak, fragile)
