"""The eigenvalues, frequencies and damping ratios as a statistic, and the estimates from their moments."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float

from ..._theory.spectral import EigenvalueTheory, frequency_and_damping
from ...linalg import _elementary
from ..moments import AnyArray, Moments
from ..spectrum import squared_distance
from .base import Batch, Centre, Evaluated

# A match is ambiguous unless swapping it with any other would multiply the product of their two distances by
# this much, which is to say that each eigenvalue is twice as near to its own target.
_CLEAR_MARGIN = 4


class Row(enum.IntEnum):
    """The rows of the statistic, in the order that checkpoints store. It has a column for each eigenvalue.

    All but the last are measured from their values at K̄.
    """

    REAL = 0
    IMAGINARY = 1
    PRODUCT = 2  # of those two deviations, for their covariance
    FREQUENCY = 3  # in cycles a sample
    DAMPING = 4
    ORDERED = 5  # the real parts in descending order with no matching, as the paper takes them
    AMBIGUOUS = 6  # 1 where the match could have gone another way


def _ambiguous(matched: Complex[Array, "p batch"], targets: Complex[Array, " p"]) -> Bool[Array, "p batch"]:
    own = squared_distance(matched, targets[:, None])
    to_other_value = squared_distance(matched[None], targets[:, None, None])
    to_other_target = squared_distance(matched[:, None], targets[:, None])
    close = to_other_value * to_other_target <= _CLEAR_MARGIN**2 * own * own[:, None]
    return jnp.any(close & ~jnp.eye(len(targets), dtype=bool)[:, :, None], axis=1)


def _descending(values: Float[Array, "p batch"]) -> Float[Array, "p batch"]:
    """Sort each column by counting the values ahead of each, which vectorizes where `sort` does not."""
    index = jnp.arange(len(values), dtype=jnp.int32)[:, None, None]
    ahead = (values[:, None] > values) | ((values[:, None] == values) & (index < index[:, 0]))
    return jnp.where(ahead.sum(axis=0, dtype=jnp.int32) == index, values, 0).sum(axis=1)


class EigenvalueStatistic(NamedTuple):
    """Accumulates each `Row` of each eigenvalue, and keeps the matched eigenvalues themselves."""

    @classmethod
    def prepare(cls, centre: Centre) -> "EigenvalueStatistic | None":
        return None if centre.eigenvalues is None else cls()

    def evaluate(self, batch: Batch) -> Evaluated:
        at_centre = batch.centre.eigenvalues
        assert at_centre is not None
        values = batch.spectrum.values
        shift = values - at_centre.mean[:, None]
        frequency, damping = frequency_and_damping(values.real, values.imag, _elementary)
        rows = {
            Row.REAL: shift.real,
            Row.IMAGINARY: shift.imag,
            Row.PRODUCT: shift.real * shift.imag,
            Row.FREQUENCY: frequency - at_centre.frequency[:, None],
            Row.DAMPING: damping - at_centre.damping[:, None],
            Row.ORDERED: _descending(values.real) - jnp.sort(at_centre.mean.real, descending=True)[:, None],
            Row.AMBIGUOUS: _ambiguous(values, at_centre.mean),
        }
        return Evaluated(jnp.stack([rows[row] for row in Row]).transpose(2, 0, 1), kept=values.T)


def measured(at_centre: EigenvalueTheory, moments: Moments, lost_freedom: int = 1) -> EigenvalueTheory:
    """Return the means and variances that the moments give, in the form of the theory.

    Sums of squares are divided by the count less `lost_freedom`. The arrays may be NumPy's or traced.
    """
    mean = moments.mean
    divisor = moments.count - lost_freedom
    variance = moments.second / divisor
    joint = (mean[Row.PRODUCT] - mean[Row.REAL] * mean[Row.IMAGINARY]) * moments.count / divisor
    entries: list[AnyArray] = [variance[Row.REAL], joint, joint, variance[Row.IMAGINARY]]
    return at_centre._replace(
        mean=at_centre.mean + mean[Row.REAL] + 1j * mean[Row.IMAGINARY],
        covariance=mean.__array_namespace__().stack(entries, axis=1).reshape(-1, 2, 2),
        frequency=at_centre.frequency + mean[Row.FREQUENCY],
        frequency_variance=variance[Row.FREQUENCY],
        damping=at_centre.damping + mean[Row.DAMPING],
        damping_variance=variance[Row.DAMPING],
    )
