"""Eigenvalues of many similar matrices, as the roots of their characteristic polynomials. For CPUs.

LAPACK solves the first matrix, and its eigenvalues start an Aberth iteration for all of them. The
polynomial χ is never expanded. Hyman's recurrence evaluates it from the Hessenberg form at p nodes s,
which gives

    χ(z) = Π(z − sⱼ) (1 + Σ wⱼ/(z − sⱼ))        wⱼ = χ(sⱼ) / Π(sⱼ − sₖ) over k ≠ j

A second evaluation, with the roots as nodes, polishes and checks them. LAPACK takes each matrix
that fails the check, so a batch of unlike matrices costs time, not accuracy.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import lapack
from .hessenberg import hessenberg
from .lanes import copied, divided, in_groups, pick, scaled, size, squared, stored, sums

_MAX_STEPS = 40
# Convergence is cubic: after a step of a thousandth of the gap, what is left suits the check.
_LAST_STEP = 1e-3
# One call of LAPACK costs about as much as a step on this many matrices.
_STEPS_PER_CALL = 128
_LAPACK_HESSENBERG_FROM = 29
_COLUMNS_PER_BLOCK = 8


def eigenvalues(matrices: jax.Array) -> jax.Array:
    """Float64 (batch, p, p) with p ≥ 2, to (batch, p) in no fixed order. NaN on failure."""
    nodes, start = _guesses(lapack.eigenvalues(matrices[0]))
    most = 16 * max(1, min(16, 1152 // len(nodes) ** 2))
    return in_groups(lambda group: _repaired(group, *_roots(group, nodes, start)), matrices, most)


def _guesses(pilot: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Nodes and starting points near the pilot's eigenvalues.

    Neither set is symmetric about the real axis, or a complex pair could never part into two real roots.
    """
    offset = jnp.sqrt(_squared_gaps(pilot[:, None]).min(axis=0)[:, 0]) * np.exp(
        0.7j + 2.4j * np.arange(len(pilot))
    )
    return pilot + 0.3 * offset, pilot - 0.05 * offset


def _roots(matrices: jax.Array, nodes: jax.Array, start: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The roots (batch, p), and for each matrix whether they passed the check."""
    lanes, p, _ = matrices.shape
    if p >= _LAPACK_HESSENBERG_FROM:
        h = jnp.triu(lax.map(lax.linalg.hessenberg, matrices)[0], -1).transpose(1, 2, 0)
    else:
        h = hessenberg(matrices.transpose(1, 2, 0))

    # A loop rather than two calls, so that the recurrence is compiled once.
    def evaluate(k: jax.Array, state: tuple) -> tuple:
        z, _ = state
        w = _weierstrass(h, z)
        return _iterate(nodes, w, jnp.where(k == 0, start[:, None], z), jnp.where(k == 0, _MAX_STEPS, 0)), w

    z = jnp.broadcast_to(nodes[:, None], (p, lanes))
    z, w = lax.fori_loop(0, 2, evaluate, (z, z))
    values, good = _checked(z - w, w, jnp.sqrt((h * h).sum(axis=(0, 1))))
    return values.T, good


def _weierstrass(h: jax.Array, z: jax.Array) -> jax.Array:
    """The corrections w at the nodes z, or NaN where a product left the range of floats.

    Hyman's recurrence solves (z − H)x = αe₁ from the last row up, and χ(z) is α times the subdiagonal.
    """
    p = len(h)
    index = np.arange(p)[:, None]
    blocks = -(-p // _COLUMNS_PER_BLOCK)
    width = -(-p // blocks)
    spare = blocks * width - p

    def step(n: jax.Array, state: tuple) -> tuple:
        xs, x, product = state
        k = p - 1 - n
        xs = lax.dynamic_update_index_in_dim(xs, x, k + spare, 0, allow_negative_indices=False)
        row = pick(h, k)
        inverse = 1 / jnp.where(k > 0, pick(row, k - 1), 1)
        row = jnp.pad(row, ((spare, 0), (0, 0)))

        # In blocks of columns, to skip those left of the diagonal.
        def subtract(block: jax.Array | int, rest: jax.Array) -> jax.Array:
            rest = copied(rest)
            for j in range(width):
                rest -= scaled(pick(xs, block * width + j), pick(row, block * width + j))
            return rest

        first = lax.div(k + spare, width)
        rest = lax.fori_loop(first, blocks, subtract, z * x) if blocks > 1 else subtract(0, z * x)
        product = copied(product) * jnp.where(index == k, 1, z - pick(z, k))
        return xs, scaled(rest, inverse), scaled(product, inverse)

    one = jnp.ones_like(z)
    _, value, product = lax.fori_loop(0, p, step, (jnp.zeros((p + spare, *z.shape), z.dtype), one, one))
    shrink = 1 / jnp.where((size(product) > 1e-250) & (size(product) < 1e300), size(product), np.nan)
    return divided(scaled(value, shrink), scaled(product, shrink))


def _iterate(nodes: jax.Array, w: jax.Array, z: jax.Array, limit: jax.Array) -> jax.Array:
    """Aberth steps, z ← z − 1/(χ'/χ − Σ 1/(z − zⱼ)), until LAPACK is cheaper for the matrices left."""
    p, lanes = z.shape
    # XLA vectorizes a reduction only when it is short, so the sums over j take two stages.
    width = min(p, 4)
    spare = -p % width
    own = np.eye(p + spare, p).reshape(width, -1, p, 1)

    def across(a: jax.Array, fill: float) -> tuple[jax.Array, ...]:
        parts = (jnp.pad(part, ((0, spare), (0, 0)), constant_values=fill) for part in (a.real, a.imag))
        return tuple((stored(part) if spare else part).reshape(width, -1, 1, a.shape[1]) for part in parts)

    # A padded root is so far away that it adds nothing.
    (sx, sy), (wx, wy) = across(nodes[:, None], 1e100), across(w, 0)

    def step(state: tuple) -> tuple:
        z, _, count = state
        zx, zy = across(z, 1e100)
        ax, ay, bx, by = z.real - sx, z.imag - sy, z.real - zx, z.imag - zy
        r, q = 1 / (ax * ax + ay * ay), (1 - own) / (bx * bx + by * by + own)
        rx, ry = ax * r, -ay * r
        tx, ty = wx * rx - wy * ry, wx * ry + wy * rx
        terms = tx, ty, tx * rx - ty * ry, tx * ry + ty * rx, rx - bx * q, ry + by * q, q
        *parts, crowding = sums(*sums(*terms))
        value, slope, poles = map(lax.complex, parts[::2], parts[1::2])
        move = divided(1 + value, poles * (1 + value) - slope)
        return copied(z) - move, (squared(move) * crowding > _LAST_STEP**2).any(axis=0).sum(), count + 1

    def worthwhile(state: tuple) -> jax.Array:
        _, moving, count = state
        return (moving > lanes // _STEPS_PER_CALL) & (count < limit)

    return lax.while_loop(worthwhile, step, (z, lanes, 0))[0]


def _checked(z: jax.Array, w: jax.Array, norm: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The roots as exact conjugate pairs, and whether they are right, given their last correction w.

    Corrections far below the least gap put one root beside each z, within about Σ|w|²/gap. That
    must be below eps‖H‖, like the backward error of the recurrence. So must the effect of pairing.
    """
    gap = _squared_gaps(z).min(axis=(0, 1))
    mirror = z.conj()[:, None]
    close = squared(z - mirror) < gap / 16
    mate = lax.complex(*sums(jnp.where(close, mirror.real, 0), jnp.where(close, mirror.imag, 0)))
    error, spectrum = sums(squared(w) + squared(z - mate), squared(z))
    accurate = (error < gap / (64 * len(z))) & (error < np.finfo(float).eps * norm * jnp.sqrt(gap))
    # Nothing here scales or balances. Balancing cannot take the norm below that of the eigenvalues.
    scaled_well = (norm > 1e-50) & (norm < 1e50) & (norm * norm < 1e4 * spectrum)
    return scaled(z + mate, 0.5), accurate & scaled_well


def _repaired(matrices: jax.Array, values: jax.Array, good: jax.Array) -> jax.Array:
    def step(state: tuple) -> tuple:
        values, good = state
        k = jnp.argmin(good)
        return values.at[k].set(lapack.eigenvalues(matrices[k])), good.at[k].set(True)

    return lax.while_loop(lambda state: ~state[1].all(), step, (values, good))[0]


def _squared_gaps(z: jax.Array) -> jax.Array:
    return jnp.where(np.eye(len(z), dtype=bool)[..., None], np.inf, squared(z - z[:, None]))
