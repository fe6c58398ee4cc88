"""The real Schur form A = QTQ' by Francis's double-shift QR iteration, with the batch on the last axis.

After the reduction to Hessenberg form, each sweep makes a bulge at the top of the window that is still
unreduced, and chases it down with 3 × 3 reflectors. That is a QR step with the shifts μ and μ̄, in real
arithmetic. An entry below the diagonal that has become negligible is set to zero, and the window shrinks.

All matrices sweep in step. Each has its own window and shifts, and a reflector outside its window is exactly
the identity, so that no matrix affects another.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from .._lanes import one_if_zero, sum_rows, while_in_strides
from .hessenberg import hessenberg

# These follow LAPACK's dlahqr: it gives up after 30 max(p, 10) sweeps, and tries an
# exceptional shift after every 10 without progress. That shift is d + (0.75 ± 0.66i) s, where s sums the last
# two subdiagonal entries.
_SWEEPS_PER_ROW = 30
_FEWEST_ROWS_COUNTED = 10
_EXCEPTIONAL_SHIFT_REAL = 0.75
_EXCEPTIONAL_SHIFT_IMAGINARY = 0.66
_EXCEPTIONAL_SHIFT_EVERY = 10


class Schur(NamedTuple):
    """The decomposition A = QTQ'.

    Attributes:
        form: T, with blocks of order 1 and 2 on its diagonal. A block's eigenvalues may be real.
        basis: Q, with no rows if it was not asked for.
        converged: For each matrix, whether every block of order 3 or more was reduced.
    """

    form: Float[Array, "p p batch"]
    basis: Float[Array, "rows p batch"]
    converged: Bool[Array, " batch"]


class _Iteration(NamedTuple):
    """The state between sweeps.

    Attributes:
        stack: [T; Q], with a spare row and column after T for the last reflector of a sweep.
        low: The first row of each matrix's window, which is its lowest unreduced block of order 3 or more.
        high: The last row of that window, or 0 when none is left.
        stalled: For each matrix, the sweeps since `high` last moved.
        sweeps: The sweeps made in all.
    """

    stack: Array
    low: Array
    high: Array
    stalled: Array
    sweeps: Array


def schur(a: Float[Array, "p p batch"], basis: bool, platform: str) -> Schur:
    """Decompose finite matrices whose largest entries are about 1. With `basis`, accumulate Q too."""
    p, _, batch = a.shape
    rows = jnp.broadcast_to(jnp.eye(p * basis, p, dtype=a.dtype)[..., None], (p * basis, p, batch))
    if p <= 2:
        return Schur(a, rows, jnp.ones(batch, bool))
    stack = hessenberg(jnp.concatenate([a, jnp.zeros_like(a[:1]), rows]), platform)
    zero = jnp.zeros(batch, jnp.int32)
    # The first pass has an empty window, and only deflates.
    start = _Iteration(jnp.pad(stack, ((0, 0), (0, 1), (0, 0))), zero, zero, zero, jnp.int32(0))

    def unfinished(state: _Iteration) -> Array:
        return (state.sweeps == 0) | (state.high > 0).any() & (
            state.sweeps < _SWEEPS_PER_ROW * max(p, _FEWEST_ROWS_COUNTED)
        )

    stride = 1 if platform == "cpu" else max(p // 2, 4)
    end = while_in_strides(unfinished, lambda state: _deflate(_sweep(state, platform)), start, stride)
    return Schur(end.stack[:p, :p], end.stack[p + 1 :, :p], end.high == 0)


def tridiagonal_bands(
    t: Float[Array, "rows p batch"],
) -> tuple[Float[Array, "p batch"], Float[Array, "p batch"], Float[Array, "p batch"]]:
    """Return T[i, i], T[i, i + 1] and T[i + 1, i], each padded to the length of a row."""
    p = t.shape[1]
    flat = t[:p].reshape(p * p, -1)
    diagonal, above, below = (lax.slice_in_dim(flat, first, p * p, p + 1) for first in (0, 1, p))
    return diagonal, jnp.pad(above, ((0, 1), (0, 0))), jnp.pad(below, ((0, 1), (0, 0)))


def block_eigenvalues(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, ...]:
    """Return both eigenvalues of [[a, b], [c, d]], and z such that (z, c) is an eigenvector of the first.

        λ = (a + d)/2 ± √(((a − d)/2)² + bc)

    The discriminant is scaled, so that it neither overflows nor underflows.
    """
    half = (a - d) / 2
    scale = one_if_zero(jnp.abs(half) + jnp.sqrt(jnp.abs(b)) * jnp.sqrt(jnp.abs(c)))
    discriminant = (half / scale) ** 2 + (b / scale) * (c / scale)
    root = scale * jnp.sqrt(jnp.abs(discriminant))
    real = discriminant >= 0
    z = half + jnp.where(real, jnp.where(half < 0, -root, root), 0)
    # Real eigenvalues are found as corrections to a and d, so that a small one keeps its digits.
    correction = jnp.where(real, b / one_if_zero(z) * c, 0)
    first = jnp.where(real, a + correction, d + half)
    second = jnp.where(real, d - correction, d + half)
    up = jnp.where(real, 0, root)
    down = jnp.where(real, 0, -root)
    return lax.complex(first, up), lax.complex(second, down), lax.complex(z, up)


def _deflate(state: _Iteration) -> _Iteration:
    """Zero what is negligible below the diagonal, and find the next window."""
    height, width, _ = state.stack.shape
    limits = jnp.finfo(state.stack.dtype)
    diagonal, _, below = map(jnp.abs, tridiagonal_bands(state.stack))
    # Comparing with its neighbours keeps small eigenvalues accurate. A matrix that stalls gives that up.
    floor = jnp.where(state.stalled > 2 * _EXCEPTIONAL_SHIFT_EVERY, limits.eps, np.sqrt(limits.tiny))
    is_coupled = below > jnp.maximum(limits.eps * (diagonal + jnp.roll(diagonal, -1, axis=0)), floor)
    index = np.arange(width, dtype=np.int32)[:, None]
    high = jnp.where(is_coupled[:-1] & is_coupled[1:], index[:-1] + 2, 0).max(axis=0)
    low = jnp.where(~is_coupled & (index < high), index + 1, 0).max(axis=0)
    row = np.arange(height)[:, None, None]
    keep = (row <= index) | (row >= width) | (row == index + 1) & is_coupled
    stalled = jnp.where((high == state.high) & (high > 0), state.stalled + 1, 0)
    return _Iteration(jnp.where(keep, state.stack, 0), low, high, stalled, state.sweeps + 1)


def _first_column(state: _Iteration) -> Float[Array, "3 batch"]:
    """Return the direction of (T − μ)(T − μ̄)e₁ in the window, for the shift μ from its last 2 × 2 block."""
    diagonal, above, below = tridiagonal_bands(state.stack)
    index = np.arange(len(diagonal), dtype=np.int32)[:, None]

    def corner(k: Array, further: Array) -> tuple[Array, ...]:
        """Return the 2 × 2 block at row k, row by row, and the subdiagonal entry in column `further`."""
        entries = (diagonal, k), (above, k), (below, k), (diagonal, k + 1), (below, further)
        return sum_rows(*(jnp.where(index == at, band, 0) for band, at in entries))

    a, b, c, d, e = corner(state.high - 1, state.high - 2)
    shift = block_eigenvalues(a, b, c, d)[1]
    # The usual shifts make no progress on some matrices, such as a cyclic permutation.
    is_exceptional = state.stalled % _EXCEPTIONAL_SHIFT_EVERY == _EXCEPTIONAL_SHIFT_EVERY - 1
    coupling = jnp.abs(c) + jnp.abs(e)
    shift_re = jnp.where(is_exceptional, d + _EXCEPTIONAL_SHIFT_REAL * coupling, shift.real)
    shift_im = jnp.where(is_exceptional, _EXCEPTIONAL_SHIFT_IMAGINARY * coupling, shift.imag)

    a, b, c, d, e = corner(state.low, state.low + 1)
    # The shift is subtracted first: expanding the product would cancel when T is near a multiple of I.
    a = a - shift_re
    d = d - shift_re
    scale = one_if_zero(jnp.abs(a) + jnp.abs(shift_im) + jnp.abs(c))
    c = c / scale
    return jnp.stack([a * (a / scale) + shift_im * (shift_im / scale) + b * c, (a + d) * c, e * c])


def _sweep(state: _Iteration, platform: str) -> _Iteration:
    """Chase a bulge down every window. It leaves rounding errors below the subdiagonal."""
    first = _first_column(state)
    top = np.arange(3)[:, None] == 0

    def step(k: Array, stack: Array) -> Array:
        """Reflect rows, then columns, k to k + 2, so as to start the bulge or to move it down by one."""
        rows = lax.dynamic_slice_in_dim(stack, k, 3, allow_negative_indices=False)
        bulge = lax.dynamic_index_in_dim(rows, k - 1, 1, keepdims=False, allow_negative_indices=False)
        x = jnp.where(k == state.low, first, bulge)
        x = jnp.where((state.low <= k) & (k < state.high), x, 0)
        x = x / one_if_zero(jnp.abs(x).max(axis=0))
        norm = jnp.sqrt(x[0] * x[0] + x[1] * x[1] + x[2] * x[2])
        signed = jnp.where(x[0] < 0, -norm, norm)
        # The reflector is I − τvv' with v₀ = 1, and u holds τ, v₁ and v₂.
        u = jnp.where(top, x + signed, x) / one_if_zero(jnp.where(top, signed, x[0] + signed))
        weights = jnp.where(top, 1, u) * u[0]
        rows = rows - weights[:, None] * (rows[0] + rows[1] * u[1] + rows[2] * u[2])
        stack = lax.dynamic_update_slice_in_dim(stack, rows, k, 0, allow_negative_indices=False)
        columns = lax.dynamic_slice_in_dim(stack, k, 3, 1, allow_negative_indices=False)
        columns = columns - weights * (columns[:, 0] + columns[:, 1] * u[1] + columns[:, 2] * u[2])[:, None]
        return lax.dynamic_update_slice_in_dim(stack, columns, k, 1, allow_negative_indices=False)

    if platform != "cpu":  # bounds that depend on the data would cost a trip to the host for each row
        return state._replace(stack=lax.fori_loop(0, state.stack.shape[1] - 2, step, state.stack))
    start = jnp.where(state.high > 0, state.low, state.stack.shape[1]).min()
    return state._replace(stack=lax.fori_loop(start, state.high.max(), step, state.stack))
