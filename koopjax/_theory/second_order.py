"""Corrections of relative order 1/m to the variance of K, from the fluctuation of A'A.

With A'A = I + Δ and μ = A'Bv, the deviation is μ − Δμ + Δ²μ − …. In the whitened basis the expected
Gram matrix splits into a share N from noise and a share S = I − N from signal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Inexact

from .._dmd.basis import solve_positive
from .._dmd.expansion import Expansion
from .._dmd.model import Model
from .._dmd.snapshots import Snapshots, gather
from .._noise import covariance as noises
from . import fluctuation


class Shares(NamedTuple):
    noise: Float[Array, "k k"]
    padding: Float[Array, "k k"]  # marks the regressors that carry nothing
    pairs: int

    @property
    def signal(self) -> Float[Array, "k k"]:
        return jnp.eye(len(self.noise)) - self.padding - self.noise

    @property
    def squared(self) -> Float[Array, "k k"]:
        """m · E[E²] (P4)."""
        whole, signal = self.signal + self.noise, self.signal
        return (jnp.trace(whole) + 1) * whole - jnp.trace(signal) * signal - signal @ signal

    @property
    def inflation(self) -> Float[Array, "k k"]:
        """E[(A'A)⁻¹]: exactly m/(m − p − 1) where noise is all there is, and 1 where signal dominates."""
        identity = jnp.eye(len(self.noise))
        return solve_positive(identity - self.squared / self.pairs, identity)

    def with_excess(
        self, variance: Float[Array, "k p"], excess: Float[Array, "k p"], left: Float[Array, "k k"]
    ) -> Float[Array, "k p"]:
        """An inflated variance with the whole term of order 1/m, of which the inflation holds a part."""
        inflated = jnp.sum(left * (left @ self.inflation), axis=1, keepdims=True)
        counted = jnp.sum(left * (left @ self.squared), axis=1, keepdims=True) / self.pairs
        return bounded(variance, excess - variance * counted / jnp.where(inflated > 0, inflated, 1))


def shares_of(expansion: Expansion) -> Shares:
    return Shares(expansion.noise_gram, expansion.padding, len(expansion.signal))


def inflated(u: Inexact[Array, " k"], inflation: Float[Array, "k k"]) -> Inexact[Array, " k"]:
    """A direction of D's rows, lengthened by the root of the inflation along it."""
    length = (u.conj() @ u).real
    return u * jnp.sqrt(
        jnp.where(length > 0, (u.conj() @ inflation @ u).real, 1) / jnp.where(length > 0, length, 1)
    )


def bounded(variance: Float[Array, "k p"], term: Float[Array, "k p"]) -> Float[Array, "k p"]:
    """On a very short record the series may overshoot; it must not turn a variance negative."""
    return jnp.maximum(variance + term, variance / 2)


def zero_with_gradient_of(deviation: Float[Array, "k p"]) -> Float[Array, "k p"]:
    """Zeros that keep its derivative: at the mean, D itself is only rounding."""
    return deviation - lax.stop_gradient(deviation)


def completed(
    model: Model, expansion: Expansion, data: Snapshots, variance: Float[Array, "p p"]
) -> Float[Array, "p p"]:
    """The inflated variance of each element, with the rest of its term of order 1/m."""
    if not model.shared:
        return bounded(variance, leakage(expansion))
    if len(variance) > fluctuation.MOST_REGRESSORS:
        return variance
    return shares_of(expansion).with_excess(variance, shared_excess(expansion, data), expansion.frame.left)


def shared_excess(expansion: Expansion, data: Snapshots) -> Float[Array, "p p"]:
    """The whole term of order 1/m under sensor noise, with squared noise taken at its mean covariance."""
    right, into_x = expansion.frame.right, expansion.into_x
    covariance = jnp.tensordot(gather(expansion.weights, data).mean(axis=0), expansion.parts, 1)
    now = jnp.concatenate([into_x, -expansion.through @ right], axis=1)
    forms = noises.smooth_root(covariance) @ jnp.stack([now, jnp.concatenate([0 * into_x, right], axis=1)])
    series = jnp.concatenate([expansion.signal, expansion.residual @ right], axis=1)
    return fluctuation.excess(series, forms, jnp.ones((len(right), 1)), expansion.frame.left)


def leakage(expansion: Expansion) -> Array:
    """The rest of the 1/m term of each element's variance, under independent noise.

    Through Δ, the large variance of noisy directions leaks into quiet ones. The terms are the Gaussian
    pairings of Δ with μ, and their joint third cumulant.
    """
    shares = shares_of(expansion)
    noise, signal = shares.noise, shares.signal
    pairs, u = len(expansion.signal), expansion.frame.left
    n, s, f = u @ noise, u @ signal, u @ shares.squared
    # m·Cov(μ) = ρN + ωI − cc', for each column of K.
    c = expansion.signal.T @ expansion.residual
    rho = jnp.sum(expansion.residual**2, axis=0)
    omega = pairs * jnp.sum(expansion.through * (expansion.parts[0] @ expansion.through), axis=0)

    def dot(a: Array, b: Array) -> Array:
        return jnp.sum(a * b, axis=1, keepdims=True)

    def spread(a: Array, b: Array) -> Array:
        return rho * dot(a @ noise, b) + omega * dot(a, b) - (a @ c) * (b @ c)

    uu, un, us, nn, ns = dot(u, u), dot(u, n), dot(u, s), dot(n, n), dot(n, s)
    uc, nc, sc, ssc = u @ c, n @ c, s @ c, s @ signal @ c
    cc, csc = jnp.sum(c * c, axis=0), jnp.sum(c * (signal @ c), axis=0)
    of_noise, of_signal = jnp.trace(noise), jnp.trace(signal)

    everywhere = rho * of_noise + omega * (of_noise + of_signal) - cc
    in_signal = rho * jnp.sum(signal * noise) + omega * of_signal - csc
    squared = uu * everywhere + spread(u, u) - us * in_signal - spread(s, s)
    squared += sc**2 + 2 * uc * ssc + uc**2 * jnp.sum(signal**2)
    crossed = spread(f, u) + us * (of_signal * cc + csc) + uc * (of_signal * sc + ssc)
    crossed += sc**2 + cc * dot(s, s) + 2 * uc * ssc
    cumulant = rho * (un * of_noise + nn) + omega * (uu * of_noise + un * of_signal + 2 * ns + nn)
    cumulant += uc * (4 * sc - 4 * nc + uc * (of_signal - of_noise)) + (us - un) * cc
    counted = spread(u, u) * dot(u, f) / jnp.where(uu > 0, uu, 1)  # by `inflation`
    return (squared + 2 * crossed - 2 * cumulant - counted) / pairs**2
