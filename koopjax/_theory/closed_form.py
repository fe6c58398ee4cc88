"""The analytic covariance of a plain fit under white Gaussian noise, in closed form.

The mean of A'A in (P1) is the identity, so D ≈ A'B. For directions u and v, write a = signal·u and
r = residual·v. Let α be the noise in A·u, and let β and −γ be what the noise of Y and of X adds to B·v. Then

    θ = u'Dv ≈ Σ_t (a + α)(r + β − γ) = Σ_t [a(β − γ) + rα] + Σ_t [αβ − αγ − their means]         (P2)

Each of α, β and γ is a linear *form* in one row of noise, so pairing them gives the covariance of two such θ
(P3). The record enters through a few sums over its rows. After those, no cost depends on its length.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Inexact

from .._dmd.expansion import Expansion, sample_coefficients
from .._dmd.model import Model
from .._dmd.row_sums import weighted_grams
from .._dmd.snapshots import Snapshots, gather
from .._dmd.whitening import solve_positive
from .._noise.covariance import covariance_matrix
from . import finite_sample

Covariance = Callable[[Array, Array, Array, Array], Array]
"""A function from (u, v, u₂, v₂) to Cov(u'Dv, u₂'Dv₂). It is bilinear: nothing is conjugated."""


class _Forms(NamedTuple):
    """The ingredients of one θ = u'A'Bv.

    Attributes:
        u: The direction in the regressors.
        v: The direction in the outputs.
        regressor: The form α.
        outputs: The forms −γ and β.
    """

    u: Inexact[Array, " p"]
    v: Inexact[Array, " p"]
    regressor: Inexact[Array, " p"]
    outputs: Inexact[Array, "2 p"]

    def linear_terms(self) -> list[tuple[Array, Array]]:
        """Return, for each block of `sample_coefficients`, its direction and the form that it multiplies."""
        return [(self.u, self.outputs[0]), (self.u, self.outputs[1]), (self.v, self.regressor)]


class _RecordSums(NamedTuple):
    """Sums over the rows of products of `sample_coefficients`, under each of the covariance's weights.

    Attributes:
        signal: Products of the two blocks of signal, which meet −γ and β, with each other.
        mixed: Their products with the residual, which meets α.
        residual: The residual's products with itself.
    """

    signal: Float[Array, "terms 2 p 2 p"]
    mixed: Float[Array, "terms 2 p p"]
    residual: Float[Array, "terms p p"]


def _record_sums(model: Model, expansion: Expansion, coefficients: Array) -> _RecordSums:
    order = len(expansion.gram)
    if model.shared_noise:
        grams = weighted_grams(expansion.covariance_weights, coefficients).reshape(-1, 3, order, 3, order)
        return _RecordSums(grams[:, :2, :, :2], grams[:, :2, :, 2], grams[:, 2, :, 2])
    # With separate draws for X and Y, β is uncorrelated with α and γ.
    signal = expansion.signal
    residual = expansion.residual
    return _RecordSums(
        signal=jnp.kron(jnp.eye(2), signal.T @ signal).reshape(1, 2, order, 2, order),
        mixed=jnp.stack([signal.T @ residual, jnp.zeros((order, order))])[None],
        residual=(residual.T @ residual)[None],
    )


def _joint_cumulant(weight_sums: Array, sigma: Array, *forms: Array) -> Array:
    """Return the joint cumulant of three or four forms in squared noise, summed over channels and rows.

    On a channel with the centred value d and the noise σz, a form f is σ(f₁ + 2d·f₂)·z + σ²f₂·(z² − 1).
    `weight_sums` holds the sums over the rows of 1, of each d, and of each d².
    """
    n = len(sigma)
    order = len(forms)
    sum_of_ones = weight_sums[0]
    sum_of_values = weight_sums[1 : n + 1]
    sum_of_squares = weight_sums[n + 1 :]
    linear = [form[:n] for form in forms]
    square = [form[n:] for form in forms]

    def product_of_squares(which: list[int]) -> Array:
        return jnp.prod(jnp.stack([square[k] for k in which]), axis=0)

    # Only terms with no factor z, or with two, have a cumulant.
    all_squares = product_of_squares(list(range(order)))
    two_linear = jnp.zeros_like(all_squares)
    for f, g in itertools.combinations(range(order), 2):
        coefficients_of_z = (
            linear[f] * linear[g] * sum_of_ones
            + 2 * (linear[f] * square[g] + square[f] * linear[g]) * sum_of_values
            + 4 * square[f] * square[g] * sum_of_squares
        )
        two_linear += coefficients_of_z * product_of_squares([k for k in range(order) if k not in (f, g)])
    # With q = z² − 1: κ(z, z, q) = 2 and κ(q, q, q) = 8; κ(z, z, q, q) = 8 and κ(q, q, q, q) = 48.
    with_two_z, with_no_z = (2, 8) if order == 3 else (8, 48)
    by_channel = with_two_z * two_linear + with_no_z * sum_of_ones * sigma**2 * all_squares
    return jnp.sum(sigma ** (2 * order - 2) * by_channel)


def _cumulant_term(
    weights: Float[Array, "pairs terms"], coefficients: Float[Array, "pairs three_p"], sigma: Array
) -> Callable[[_Forms, _Forms], Array]:
    """Return what the skewness and kurtosis of squared noise add to the covariance of two θ.

    The channels must be uncorrelated. They are then independent, so their cumulants add.
    """
    weight_sums = weights.sum(axis=0)
    coefficient_sums = (weights.T @ coefficients).reshape(len(weight_sums), 3, -1)

    def term(one: _Forms, two: _Forms) -> Array:
        total = _joint_cumulant(
            weight_sums, sigma, one.regressor, one.outputs[0], two.regressor, two.outputs[0]
        )
        for first, second in itertools.permutations((one, two)):
            for block, (direction, form) in enumerate(first.linear_terms()):
                sums = coefficient_sums[:, block] @ direction
                total += _joint_cumulant(sums, sigma, form, second.regressor, second.outputs[0])
        return total

    return term


def _trend_term(
    model: Model, expansion: Expansion, data: Snapshots, coefficients: Array, sigma: Array
) -> Callable[[_Forms, _Forms], Array]:
    """Return the (negative) covariance that is lost because each realization fits its own trend."""
    channel_covariance = covariance_matrix(sigma)
    n = len(channel_covariance)
    # The derivatives of a channel's features in its reading: 1, and for its square 2d.
    derivatives = jnp.ones((len(coefficients), 1))
    if model.squares_noise:
        derivatives = jnp.concatenate([derivatives, 2 * expansion.centred], axis=1)
    sums = lax.map(lambda trend: (derivatives * trend[:, None]).T @ coefficients, data.trend.T)
    sums = sums.reshape(*sums.shape[:2], 3, -1)

    def gradient(forms: _Forms) -> Array:
        """Return the derivative of θ in each trend coefficient of each channel."""
        total = jnp.zeros((len(sums), n))
        for block, (direction, form) in enumerate(forms.linear_terms()):
            weights = sums[:, :, block] @ direction
            total += weights[:, :1] * form[:n]
            if model.squares_noise:
                total += weights[:, 1:] * form[n:]
        return total

    return lambda one, two: -jnp.sum(gradient(one) @ channel_covariance * gradient(two))


def plain_covariance(model: Model, expansion: Expansion, data: Snapshots, sigma: Array) -> Covariance:
    """Return the covariance (P3) as a function of two pairs of directions, with the inflation of (P4)."""
    terms = expansion.covariance_terms
    coefficients = sample_coefficients(expansion, data)
    sums = _record_sums(model, expansion, coefficients)
    x_weights = gather(expansion.covariance_weights, data)
    same_row = x_weights.T @ x_weights
    next_row = x_weights.T @ gather(expansion.covariance_weights, data, 1)
    inverse_gram = solve_positive(expansion.gram, jnp.eye(len(expansion.gram))) - expansion.dependent_diagonal
    inflation = finite_sample.plain_shares(expansion).inflation

    further_terms = []
    if model.squares_noise and sigma.ndim == 1:
        further_terms.append(_cumulant_term(x_weights, gather(coefficients, data), sigma))
    if model.shared_noise and data.has_trend:
        further_terms.append(_trend_term(model, expansion, data, coefficients, sigma))

    def forms(u: Array, v: Array) -> _Forms:
        u = finite_sample.inflate(inverse_gram @ u, inflation)
        outputs = jnp.stack([-expansion.noise_to_prediction @ v, v])
        return _Forms(u, v, expansion.noise_to_regressors @ u, outputs)

    def covariance(u: Array, v: Array, u2: Array, v2: Array) -> Array:
        one = forms(u, v)
        two = forms(u2, v2)
        # The covariances of the forms, for each term of the noise's covariance.
        of_regressors = (terms @ two.regressor) @ one.regressor
        of_outputs = jnp.einsum("xp,lpq,yq->lxy", one.outputs, terms, two.outputs)
        outputs_with_regressor = (terms @ two.regressor) @ one.outputs.T
        regressor_with_outputs = (terms @ one.regressor) @ two.outputs.T

        linear = (
            jnp.sum(jnp.tensordot(sums.signal @ two.u, one.u, (2, 0)) * of_outputs)
            + ((sums.residual @ two.v) @ one.v) @ of_regressors
            + jnp.sum(((sums.mixed @ two.v) @ one.u) * outputs_with_regressor)
            + jnp.sum(((sums.mixed @ one.v) @ two.u) * regressor_with_outputs)
        )
        # The products of two noises are αβ, across a pair, and αγ, within a row.
        quadratic = (
            of_regressors @ (next_row @ of_outputs[:, 1, 1] + same_row @ of_outputs[:, 0, 0])
            + outputs_with_regressor[:, 0] @ same_row @ regressor_with_outputs[:, 0]
        )
        return sum((term(one, two) for term in further_terms), linear + quadratic)

    return covariance
