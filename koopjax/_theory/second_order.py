"""Corrections of relative order 1/m to the variance of K, from the fluctuation of A'A.

With A'A = I + Δ and μ = A'Bv, the deviation is μ − Δμ + Δ²μ − …. In the whitened basis the expected
Gram matrix splits into a share N from noise and a share S = I − N from signal.
"""

import jax.numpy as jnp
from jax import Array

from .._model.basis import solve_positive
from .._model.expansion import Expansion


def _shares(expansion: Expansion) -> tuple[Array, Array, Array]:
    """N, S, and m·E[Δ²]."""
    whole = jnp.eye(len(expansion.gram)) - expansion.padding
    signal = whole - expansion.noise_gram
    fluctuation = (jnp.trace(whole) + 1) * whole - jnp.trace(signal) * signal - signal @ signal
    return expansion.noise_gram, signal, fluctuation


def inflation(expansion: Expansion) -> Array:
    """E[(A'A)⁻¹]: exactly m/(m − p − 1) where noise is all there is, and 1 where signal dominates."""
    identity = jnp.eye(len(expansion.gram))
    return solve_positive(identity - _shares(expansion)[2] / len(expansion.signal), identity)


def leakage(expansion: Expansion) -> Array:
    """The rest of the 1/m term of each element's variance, under independent noise.

    Through Δ, the large variance of noisy directions leaks into quiet ones. The terms are the Gaussian
    pairings of Δ with μ, and their joint third cumulant.
    """
    noise, signal, fluctuation = _shares(expansion)
    pairs, u = len(expansion.signal), expansion.frame.left
    n, s, f = u @ noise, u @ signal, u @ fluctuation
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
