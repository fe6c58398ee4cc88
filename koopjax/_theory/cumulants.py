"""What the skew and kurtosis of squared sensor noise add to the covariance of K.

On a channel with offset d and noise σz, a form f in the feature noise is
σ(f₁ + 2d·f₂)z + σ²f₂(z² − 1). Uncorrelated channels are independent, so their cumulants add.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Forms(NamedTuple):
    """The ingredients of θ = u'A'Bv."""

    u: Array
    v: Array
    alpha: Array  # how the noise of X enters A·u
    outputs: Array  # how the noise of X (−γ) and of Y (β) enters B·v

    def linear_terms(self) -> list[tuple[Array, Array]]:
        """For each block of the sample coefficients, its direction and the form that it multiplies."""
        return [(self.u, self.outputs[0]), (self.u, self.outputs[1]), (self.v, self.alpha)]


class RowMoments(NamedTuple):
    """Sums over the rows of X of 1, each d and each d²: alone, and times each sample coefficient."""

    plain: Array
    weighted: Array


def row_moments(weights: Array, coefficients: Array) -> RowMoments:
    weighted = weights.T @ coefficients
    return RowMoments(weights.sum(axis=0), weighted.reshape(len(weighted), 3, -1))


def _joint(sums: Array, sigma: Array, *forms: Array) -> Array:
    """The joint cumulant of three or four forms, summed over channels and rows."""
    n, order = len(sigma), len(forms)
    count, by_offset, by_square = sums[0], sums[1 : n + 1], sums[n + 1 :]
    lines, squares = [form[:n] for form in forms], [form[n:] for form in forms]

    def product(which: list[int]) -> Array:
        return jnp.prod(jnp.stack([squares[k] for k in which]), axis=0)

    everything = product(list(range(order)))
    two_linear = 0 * everything
    for f, g in itertools.combinations(range(order), 2):
        mixed = lines[f] * squares[g] + squares[f] * lines[g]
        both = lines[f] * lines[g] * count + 2 * mixed * by_offset + 4 * squares[f] * squares[g] * by_square
        two_linear += both * product([k for k in range(order) if k not in (f, g)])
    with_linear, without = (2, 8) if order == 3 else (8, 48)
    return jnp.sum(
        sigma ** (2 * order - 2) * (with_linear * two_linear + without * count * sigma**2 * everything)
    )


def excess(moments: RowMoments, sigma: Array, one: Forms, two: Forms) -> Array:
    """The covariance of the two θ, less what it would be if the feature noise were Gaussian."""
    total = _joint(moments.plain, sigma, one.alpha, one.outputs[0], two.alpha, two.outputs[0])
    for first, second in itertools.permutations((one, two)):
        for k, (along, form) in enumerate(first.linear_terms()):
            total += _joint(moments.weighted[:, k] @ along, sigma, form, second.alpha, second.outputs[0])
    return total
