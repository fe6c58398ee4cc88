"""Householder reduction to Hessenberg form, with the batch on the last axis."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .lanes import copied, pick, stored, sums

_LONGEST_UNROLLED = 64


def hessenberg(stack: jax.Array) -> jax.Array:
    """[Q'AQ; ZQ] for `stack` = [A; Z], of shape (p + any, p, batch).

    Rounding errors are left below the subdiagonal. A should be of about unit size: a column whose
    squares would underflow is taken to be zero.
    """
    height, p, _ = stack.shape
    index = np.arange(p)[:, None]
    info = jnp.finfo(stack.dtype)

    def step(k: jax.Array, a: jax.Array) -> jax.Array:
        x = pick(a[:p], k, axis=1)
        tail, head = sums(jnp.where(index > k + 1, x * x, 0), jnp.where(index == k + 1, x, 0))
        norm = jnp.sqrt(tail + head * head)
        signed = jnp.where(head < 0, -norm, norm)
        # The reflector is I − vv'.
        weight = jnp.where(tail > info.tiny / info.eps**2, lax.rsqrt(signed * (signed + head)), 0)
        v = stored(jnp.where(index > k + 1, x, jnp.where(index == k + 1, head + signed, 0)) * weight)
        tall = jnp.pad(v, ((0, height - p), (0, 0)))
        left = stored(_combine(a[:p], v))
        both = stored(sums(left * v)[0])
        right = stored(_combine(a, v, axis=1) - both * tall)
        return copied(a) - tall[:, None] * left - right[:, None] * v

    return lax.fori_loop(0, p - 2, step, stack) if p > 2 else stack


def _combine(array: jax.Array, weights: jax.Array, axis: int = 0) -> jax.Array:
    """Σ array[j] weights[j] over an axis, written out: on a CPU, a long reduction is not vectorized."""
    if len(weights) > _LONGEST_UNROLLED:
        return (jnp.moveaxis(array, axis, 0) * weights[:, None]).sum(axis=0)
    terms = (lax.index_in_dim(array, j, axis, keepdims=False) * weights[j] for j in range(len(weights)))
    return functools.reduce(jnp.add, terms)
