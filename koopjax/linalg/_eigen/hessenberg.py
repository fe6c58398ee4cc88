"""Householder reduction to upper Hessenberg form, with the batch on the last axis.

Step k clears column k below the subdiagonal with the reflector P = I − vv', where ‖v‖² = 2:

    A ← PAP = A − v (v'A) − (Av − (v'Av) v) v'
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._lanes import (
    copy_barrier,
    exact_barrier,
    fusion_barrier,
    split_range,
    sum_rows,
    take_entry,
    weighted_sum,
)


def hessenberg(
    stack: Float[Array, "rows p batch"], platform: str, stages: int = 1
) -> Float[Array, "rows p batch"]:
    """Return [Q'AQ; ZQ] for `stack` = [A; Z], where Q is orthogonal and Q'AQ is upper Hessenberg.

    Rounding errors are left below the subdiagonal. A should be of about unit size: a column whose squares
    would underflow is taken to be zero. Finished columns are set aside after each of the `stages`, so more
    stages run faster and compile slower.
    """
    p = stack.shape[1]
    if p <= 2:
        return stack
    finished = []
    for first, last in split_range(p - 2, stages):
        step = partial(_clear_column, first, platform)
        stack = step(0, stack) if last == first + 1 else lax.fori_loop(0, last - first, step, stack)
        columns, stack = jnp.split(stack, [last - first], axis=1)
        finished.append(columns)
    return jnp.concatenate([*finished, stack], axis=1)


def _clear_column(
    first: int, platform: str, k: Array | int, stack: Float[Array, "rows columns batch"]
) -> Float[Array, "rows columns batch"]:
    """Apply the reflector that clears column k of `stack`, which holds the columns from `first` on."""
    height, width, _ = stack.shape
    active = stack[first : first + width]
    row = np.arange(width)[:, None]
    limits = jnp.finfo(stack.dtype)

    column = exact_barrier(take_entry(active, k, axis=1))
    tail_squares, head = sum_rows(
        jnp.where(row > k + 1, column * column, 0), jnp.where(row == k + 1, column, 0), platform=platform
    )
    norm = jnp.sqrt(tail_squares + head * head)
    signed_norm = jnp.where(head < 0, -norm, norm)  # with the sign of the head, their sum cannot cancel
    has_tail = tail_squares > limits.tiny / limits.eps**2  # below this, the squares have lost digits
    normalizer = fusion_barrier(jnp.where(has_tail, lax.rsqrt(signed_norm * (signed_norm + head)), 0))
    direction = jnp.where(row > k + 1, column, jnp.where(row == k + 1, head + signed_norm, 0))
    v = fusion_barrier(direction * normalizer)

    padded_v = jnp.pad(v, ((first, height - first - width), (0, 0)))
    v_a = fusion_barrier(weighted_sum(active[1:], v[1:], platform))
    v_a_v = fusion_barrier(sum_rows(v_a * v, platform=platform)[0])
    right_factor = fusion_barrier(weighted_sum(stack[:, 1:], v[1:], platform, axis=1) - v_a_v * padded_v)
    old = copy_barrier(stack) if platform == "cpu" else stack
    return old - padded_v[:, None] * v_a - right_factor[:, None] * v
