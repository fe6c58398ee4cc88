"""Householder reduction to Hessenberg form, with the batch on the last axis."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._lanes import combined, copy_barrier, fusion_barrier, pick, pinned, stages, sums


def hessenberg(
    stack: Float[Array, "rows p batch"], platform: str, parts: int = 1
) -> Float[Array, "rows p batch"]:
    """[Q'AQ; ZQ] for `stack` = [A; Z].

    Rounding errors are left below the subdiagonal. A should be of about unit size: a column whose
    squares would underflow is taken to be zero. Finished columns are set aside after each of the `parts`,
    so more parts run faster and compile slower.
    """
    p, finished = stack.shape[1], []
    if p <= 2:
        return stack
    for first, last in stages(p - 2, parts):
        step = partial(_reflected, first, platform)
        stack = step(0, stack) if last == first + 1 else lax.fori_loop(0, last - first, step, stack)
        done, stack = jnp.split(stack, [last - first], axis=1)
        finished.append(done)
    return jnp.concatenate([*finished, stack], axis=1)


def _reflected(
    first: int, platform: str, k: Array | int, a: Float[Array, "rows columns batch"]
) -> Float[Array, "rows columns batch"]:
    """Clear column k of `a`, which holds the columns from `first` on. The reflector is I − vv'."""
    height, width, _ = a.shape
    square, index, info = a[first : first + width], np.arange(width)[:, None], jnp.finfo(a.dtype)
    x = pinned(pick(square, k, axis=1))
    tail, head = sums(jnp.where(index > k + 1, x * x, 0), jnp.where(index == k + 1, x, 0), platform=platform)
    norm = jnp.sqrt(tail + head * head)
    signed = jnp.where(head < 0, -norm, norm)
    weight = fusion_barrier(jnp.where(tail > info.tiny / info.eps**2, lax.rsqrt(signed * (signed + head)), 0))
    v = fusion_barrier(jnp.where(index > k + 1, x, jnp.where(index == k + 1, head + signed, 0)) * weight)
    tall = jnp.pad(v, ((first, height - first - width), (0, 0)))
    left = fusion_barrier(combined(square[1:], v[1:], platform))
    both = fusion_barrier(sums(left * v, platform=platform)[0])
    right = fusion_barrier(combined(a[:, 1:], v[1:], platform, axis=1) - both * tall)
    return (copy_barrier(a) if platform == "cpu" else a) - tall[:, None] * left - right[:, None] * v
