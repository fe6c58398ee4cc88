"""The analytic covariance of DMD and quadratic EDMD, which holds with signal.

D ≈ H⁻¹A'B, so θ = u'Dv is a sum over pairs of (a + α)(r + β − γ). Here a and r are the signal and
the residual along u and v, α and γ are forms in the noise of X, and β is one in the noise of Y. The
record enters through a few sums over its rows; after them, nothing depends on its length.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._dmd.basis import solve_positive
from .._dmd.expansion import Expansion, sample_coefficients
from .._dmd.model import Model
from .._dmd.row_sums import weighted_grams
from .._dmd.snapshots import Snapshots, gather
from .._noise import covariance as noise
from . import cumulants, second_order

Covariance = Callable[[Array, Array, Array, Array], Array]
"""(u, v, u2, v2) → Cov(u'Dv, u2'Dv2). It is bilinear: nothing is conjugated."""


class _Sums(NamedTuple):
    """Σ_t weights[t, l] times products of the signal (as it meets γ and β) and the residual."""

    signal: Array  # l, 2, p, 2, p
    mixed: Array  # l, 2, p, p
    residual: Array  # l, p, p


def _weighted_sums(weights: Array, coefficients: Array) -> _Sums:
    p = coefficients.shape[1] // 3
    grams = weighted_grams(weights, coefficients).reshape(-1, 3, p, 3, p)
    return _Sums(grams[:, :2, :, :2], grams[:, :2, :, 2], grams[:, 2, :, 2])


def _sums(model: Model, expansion: Expansion, coefficients: Array) -> _Sums:
    if model.shared:
        return _weighted_sums(expansion.weights, coefficients)
    # With separate draws, β is uncorrelated with α and γ.
    a, r, p = expansion.signal, expansion.residual, len(expansion.gram)
    mixed = jnp.stack([a.T @ r, jnp.zeros((p, p))])
    return _Sums(jnp.kron(jnp.eye(2), a.T @ a).reshape(1, 2, p, 2, p), mixed[None], (r.T @ r)[None])


def closed_form(model: Model, expansion: Expansion, data: Snapshots, sigma: Array) -> Covariance:
    p, parts, weights = len(expansion.gram), expansion.parts, expansion.weights
    coefficients = sample_coefficients(expansion, data)
    sums = _sums(model, expansion, coefficients)
    starting = gather(weights, data)
    same_row, next_row = starting.T @ starting, starting.T @ gather(weights, data, 1)
    inverse = solve_positive(expansion.gram, jnp.eye(p)) - expansion.padding
    inflation = second_order.shares_of(expansion).inflation

    def forms(u: Array, v: Array) -> cumulants.Forms:
        u = second_order.inflated(inverse @ u, inflation)
        return cumulants.Forms(u, v, expansion.into_x @ u, jnp.stack([-expansion.through @ v, v]))

    def covariance(u: Array, v: Array, u2: Array, v2: Array) -> Array:
        one, two = forms(u, v), forms(u2, v2)
        alphas = (parts @ two.alpha) @ one.alpha
        outputs = jnp.einsum("xp,lpq,yq->lxy", one.outputs, parts, two.outputs)
        total = jnp.sum(jnp.tensordot(sums.signal @ two.u, one.u, (2, 0)) * outputs)
        total += ((sums.residual @ two.v) @ one.v) @ alphas
        crossed = []
        for first, second in itertools.permutations((one, two)):
            crossed.append((parts @ second.alpha) @ first.outputs.T)
            total += jnp.sum(((sums.mixed @ second.v) @ first.u) * crossed[-1])
        # The products of two noises: αβ across a pair, and αγ within a row.
        total += alphas @ (next_row @ outputs[:, 1, 1] + same_row @ outputs[:, 0, 0])
        total += crossed[0][:, 0] @ same_row @ crossed[1][:, 0]
        if model.squares_noise and sigma.ndim == 1:
            total += cumulants.excess(moments, sigma, one, two)
        if model.shared and data.trend.shape[1]:
            total -= _absorbed(absorbing, noise.covariance(sigma), one, two)
        return total

    if model.squares_noise and sigma.ndim == 1:
        moments = cumulants.row_moments(starting, gather(coefficients, data))
    if model.shared and data.trend.shape[1]:
        slopes = 2 * expansion.offsets if model.squares_noise else expansion.offsets[:, :0]
        factors = jnp.pad(slopes, ((0, 0), (1, 0)), constant_values=1)
        absorbing = lax.map(lambda term: (factors * term[:, None]).T @ coefficients, data.trend.T)
    return covariance


def _absorbed(absorbing: Array, channel_covariance: Array, *both: cumulants.Forms) -> Array:
    """The first-order variance that never reaches K, because each realization refits its trend."""
    n = len(channel_covariance)
    sums = absorbing.reshape(*absorbing.shape[:2], 3, -1)

    def gradient(forms: cumulants.Forms) -> Array:
        terms = [(sums[:, :, k] @ along, form) for k, (along, form) in enumerate(forms.linear_terms())]
        direct = sum(weight[:, :1] * form[:n] for weight, form in terms)
        return direct + sum(weight[:, 1:] * form[n:] for weight, form in terms if len(form) > n)  # type: ignore[return-value]

    return jnp.sum(gradient(both[0]) @ channel_covariance * gradient(both[1]))
