"""The real Schur form by Francis's double-shift QR iteration, with the batch on the last axis.

All matrices sweep in step. Each has its own window and shifts, and a reflector outside its window
is exactly the identity, so that no matrix affects another.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from .._lanes import in_turns, nonzero, sums
from .hessenberg import hessenberg

_SWEEPS_PER_ROW = 30
_ODD_SHIFT_EVERY = 10


class Schur(NamedTuple):
    """A = QTQ'. T has blocks of order 1 and 2 on its diagonal, and a block's eigenvalues may be real."""

    form: Float[Array, "p p batch"]
    basis: Float[Array, "rows p batch"]  # Q, with no rows if it was not asked for
    converged: Bool[Array, " batch"]


class _State(NamedTuple):
    stack: Array  # [T; Q], with a spare row and column after T for the last reflector of a sweep
    low: Array
    high: Array  # rows low..high are the lowest block of order 3 or more; high is 0 when none is left
    stalled: Array  # sweeps since high moved
    sweeps: Array


def schur(a: Float[Array, "p p batch"], basis: bool, platform: str) -> Schur:
    """The decomposition of finite matrices (p, p, batch) whose largest entries are about 1."""
    p, _, lanes = a.shape
    rows = jnp.broadcast_to(jnp.eye(p * basis, p, dtype=a.dtype)[..., None], (p * basis, p, lanes))
    if p <= 2:
        return Schur(a, rows, jnp.ones(lanes, bool))
    stack = hessenberg(jnp.concatenate([a, jnp.zeros_like(a[:1]), rows]), platform)
    zero = jnp.zeros(lanes, jnp.int32)
    # The first pass has an empty window, and only deflates.
    start = _State(jnp.pad(stack, ((0, 0), (0, 1), (0, 0))), zero, zero, zero, jnp.int32(0))

    def unfinished(state: _State) -> Array:
        return (state.sweeps == 0) | (state.high > 0).any() & (state.sweeps < _SWEEPS_PER_ROW * max(p, 10))

    sweeps = 1 if platform == "cpu" else max(p // 2, 4)
    end = in_turns(unfinished, lambda state: _deflate(_sweep(state, platform)), start, sweeps)
    return Schur(end.stack[:p, :p], end.stack[p + 1 :, :p], end.high == 0)


def bands(
    t: Float[Array, "rows p batch"],
) -> tuple[Float[Array, "p batch"], Float[Array, "p batch"], Float[Array, "p batch"]]:
    """T[i, i], T[i, i + 1] and T[i + 1, i], each padded to the length of a row."""
    p = t.shape[1]
    flat = t[:p].reshape(p * p, -1)
    diagonal, above, below = (lax.slice_in_dim(flat, first, p * p, p + 1) for first in (0, 1, p))
    return diagonal, jnp.pad(above, ((0, 1), (0, 0))), jnp.pad(below, ((0, 1), (0, 0)))


def block_values(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, ...]:
    """The eigenvalues of [[a, b], [c, d]], and z such that (z, c) is an eigenvector of the first."""
    half = (a - d) / 2
    scale = nonzero(jnp.abs(half) + jnp.sqrt(jnp.abs(b)) * jnp.sqrt(jnp.abs(c)))
    discriminant = (half / scale) ** 2 + (b / scale) * (c / scale)
    root, real = scale * jnp.sqrt(jnp.abs(discriminant)), discriminant >= 0
    z = half + jnp.where(real, jnp.where(half < 0, -root, root), 0)
    # Real eigenvalues as corrections to a and d, so that a small one keeps its digits.
    move = jnp.where(real, b / nonzero(z) * c, 0)
    first, second = jnp.where(real, a + move, d + half), jnp.where(real, d - move, d + half)
    up, down = jnp.where(real, 0, root), jnp.where(real, 0, -root)
    return lax.complex(first, up), lax.complex(second, down), lax.complex(z, up)


def _deflate(state: _State) -> _State:
    """Zero what is negligible below the diagonal, and find the next window."""
    height, width, _ = state.stack.shape
    info = jnp.finfo(state.stack.dtype)
    diagonal, _, below = map(jnp.abs, bands(state.stack))
    # Comparing with its neighbours keeps small eigenvalues accurate. A matrix that stalls gives that up.
    floor = jnp.where(state.stalled > 2 * _ODD_SHIFT_EVERY, info.eps, np.sqrt(info.tiny))
    linked = below > jnp.maximum(info.eps * (diagonal + jnp.roll(diagonal, -1, axis=0)), floor)
    index = np.arange(width, dtype=np.int32)[:, None]
    high = jnp.where(linked[:-1] & linked[1:], index[:-1] + 2, 0).max(axis=0)
    low = jnp.where(~linked & (index < high), index + 1, 0).max(axis=0)
    row = np.arange(height)[:, None, None]
    keep = (row <= index) | (row >= width) | (row == index + 1) & linked
    stalled = jnp.where((high == state.high) & (high > 0), state.stalled + 1, 0)
    return _State(jnp.where(keep, state.stack, 0), low, high, stalled, state.sweeps + 1)


def _first_column(state: _State) -> Float[Array, "3 batch"]:
    """The direction of (T − μ)(T − μ̄)e at the top of the window, for the shift μ from its foot."""
    diagonal, above, below = bands(state.stack)
    index = np.arange(len(diagonal), dtype=np.int32)[:, None]

    def corner(k: Array, further: Array) -> tuple[Array, ...]:
        entries = (diagonal, k), (above, k), (below, k), (diagonal, k + 1), (below, further)
        return sums(*(jnp.where(index == at, band, 0) for band, at in entries))

    a, b, c, d, e = corner(state.high - 1, state.high - 2)
    shift = block_values(a, b, c, d)[1]
    # The usual shifts make no progress on some matrices, such as a cyclic permutation.
    odd = state.stalled % _ODD_SHIFT_EVERY == _ODD_SHIFT_EVERY - 1
    reach = jnp.abs(c) + jnp.abs(e)
    x, y = jnp.where(odd, d + 0.75 * reach, shift.real), jnp.where(odd, 0.66 * reach, shift.imag)

    a, b, c, d, e = corner(state.low, state.low + 1)
    # The shift is subtracted first: expanding the product would cancel when T is near a multiple of I.
    a, d = a - x, d - x
    scale = nonzero(jnp.abs(a) + jnp.abs(y) + jnp.abs(c))
    c = c / scale
    return jnp.stack([a * (a / scale) + y * (y / scale) + b * c, (a + d) * c, e * c])


def _sweep(state: _State, platform: str) -> _State:
    """Chase a bulge down every window. It leaves rounding errors below the subdiagonal."""
    first = _first_column(state)
    top = np.arange(3)[:, None] == 0

    def step(k: Array, stack: Array) -> Array:
        rows = lax.dynamic_slice_in_dim(stack, k, 3, allow_negative_indices=False)
        bulge = lax.dynamic_index_in_dim(rows, k - 1, 1, keepdims=False, allow_negative_indices=False)
        x = jnp.where(k == state.low, first, bulge)
        x = jnp.where((state.low <= k) & (k < state.high), x, 0)
        x = x / nonzero(jnp.abs(x).max(axis=0))
        norm = jnp.sqrt(x[0] * x[0] + x[1] * x[1] + x[2] * x[2])
        signed = jnp.where(x[0] < 0, -norm, norm)
        # The reflector is I − τvv' with v₀ = 1, and u holds τ, v₁ and v₂.
        u = jnp.where(top, x + signed, x) / nonzero(jnp.where(top, signed, x[0] + signed))
        weights = jnp.where(top, 1, u) * u[0]
        rows = rows - weights[:, None] * (rows[0] + rows[1] * u[1] + rows[2] * u[2])
        stack = lax.dynamic_update_slice_in_dim(stack, rows, k, 0, allow_negative_indices=False)
        cols = lax.dynamic_slice_in_dim(stack, k, 3, 1, allow_negative_indices=False)
        cols = cols - weights * (cols[:, 0] + cols[:, 1] * u[1] + cols[:, 2] * u[2])[:, None]
        return lax.dynamic_update_slice_in_dim(stack, cols, k, 1, allow_negative_indices=False)

    if platform != "cpu":  # bounds that depend on the data would cost a trip to the host for each row
        return state._replace(stack=lax.fori_loop(0, state.stack.shape[1] - 2, step, state.stack))
    start = jnp.where(state.high > 0, state.low, state.stack.shape[1]).min()
    return state._replace(stack=lax.fori_loop(start, state.high.max(), step, state.stack))
