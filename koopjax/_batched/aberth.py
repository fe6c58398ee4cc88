"""Eigenvalues as the roots of characteristic polynomials, by Aberth's iteration. The batch is last.

One evaluation of χ (`hyman`) at nodes near the roots gives the iteration all that it needs, so its state
is p numbers a matrix. A second, with the roots as nodes, polishes and checks them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from .hyman import corrections
from .lanes import copied, divided, scaled, squared, stored, sums

_MAX_STEPS = 40
# Convergence is cubic: after a step of a thousandth of the gap, what is left suits the check.
_LAST_STEP = 1e-3
# With fewer than one matrix in this many left, a step on all costs more than another solver on those.
_STRAGGLERS = 128
_STEPS_PER_GPU_TURN = 3
_PILOT_ROUNDS, _PILOT_STEPS = 6, 8


def roots(
    h: Float[Array, "p p batch"], pilot: Complex[Array, " p"], platform: str
) -> tuple[Complex[Array, "batch p"], Bool[Array, " batch"]]:
    """The eigenvalues of Hessenberg matrices, from those of one like them, and which passed the check."""
    nodes, start = _guesses(pilot)
    z = jnp.broadcast_to(nodes, h.shape[1:])
    if platform == "cpu":
        # A loop rather than two calls, so that the recurrence is compiled once.
        def evaluate(k: Array, state: tuple) -> tuple:
            w = corrections(h, state[0], platform)
            z, limit = jnp.where(k == 0, start, state[0]), jnp.where(k == 0, _MAX_STEPS, 0)
            return _iterate(nodes, w, z, limit, platform), w

        z, w = lax.fori_loop(0, 2, evaluate, (z, z))
    else:
        z = _iterate(
            nodes, corrections(h, z, platform), jnp.broadcast_to(start, z.shape), _MAX_STEPS, platform
        )
        w = corrections(h, z, platform)
    values, good = _checked(z - w, w, jnp.sqrt((h * h).sum(axis=(0, 1))), platform)
    return values.T, good


def rough_roots(
    h: Float[Array, "p p"], centres: Complex[Array, " p"], spreads: Float[Array, " p"]
) -> Complex[Array, " p"]:
    """A pilot for `roots` with no library call and no question to the host. It need not be accurate."""

    def improve(_: Array, pilot: Array) -> Array:
        nodes, start = _guesses(pilot)
        w = corrections(h[..., None], nodes, "gpu")
        found = lax.fori_loop(0, _PILOT_STEPS, lambda _, z: _step(nodes, w, z, "gpu")[0], start)[:, 0]
        return jnp.where(jnp.isfinite(found).all(), found, pilot)

    return lax.fori_loop(0, _PILOT_ROUNDS, improve, centres + spreads * _directions(len(h)))


def _directions(p: int) -> np.ndarray:
    """Not symmetric about the real axis, or a complex pair could never part into two real roots."""
    return np.exp(0.7j + 2.4j * np.arange(p))


def _guesses(pilot: Array) -> tuple[Array, Array]:
    """Nodes and starting points near the pilot's eigenvalues, as columns."""
    pilot = pilot[:, None]
    offset = jnp.sqrt(_squared_gaps(pilot).min(axis=0)) * _directions(len(pilot))[:, None]
    return pilot + 0.3 * offset, pilot - 0.05 * offset


def _step(nodes: Array, w: Array, z: Array, platform: str) -> tuple[Array, Array]:
    """z − 1/(χ'/χ − Σ 1/(z − zⱼ)), and the number of matrices that have not settled."""
    p = len(z)
    # On a CPU XLA vectorizes a reduction only when it is short, so the sums over j take two stages.
    width = min(p, 4) if platform == "cpu" else p
    spare = -p % width
    own = np.eye(p + spare, p).reshape(width, -1, p, 1)

    def across(a: Array, fill: float) -> tuple[Array, ...]:
        parts = (jnp.pad(part, ((0, spare), (0, 0)), constant_values=fill) for part in (a.real, a.imag))
        return tuple((stored(part) if spare else part).reshape(width, -1, 1, a.shape[1]) for part in parts)

    # A padded root is so far away that it adds nothing.
    (sx, sy), (wx, wy), (zx, zy) = across(nodes, 1e100), across(w, 0), across(z, 1e100)
    ax, ay, bx, by = z.real - sx, z.imag - sy, z.real - zx, z.imag - zy
    r, q = 1 / (ax * ax + ay * ay), (1 - own) / (bx * bx + by * by + own)
    rx, ry = ax * r, -ay * r
    tx, ty = wx * rx - wy * ry, wx * ry + wy * rx
    terms: tuple = tx, ty, tx * rx - ty * ry, tx * ry + ty * rx, rx - bx * q, ry + by * q, q
    *parts, crowding = sums(*sums(*terms, platform=platform), platform=platform)
    value, slope, poles = map(lax.complex, parts[::2], parts[1::2])
    move = divided(1 + value, poles * (1 + value) - slope)
    moving = (squared(move) * crowding > _LAST_STEP**2).any(axis=0).sum()
    return (copied(z) if platform == "cpu" else z) - move, moving


def _iterate(nodes: Array, w: Array, z: Array, limit: Array | int, platform: str) -> Array:
    """Steps until only stragglers move. A GPU asks less often, because that is a trip to the host."""
    lanes, steps = z.shape[1], 1 if platform == "cpu" else _STEPS_PER_GPU_TURN

    def turn(state: tuple) -> tuple:
        z, moving, count = state
        for _ in range(steps):
            z, moving = _step(nodes, w, z, platform)
        return z, moving, count + steps

    def worthwhile(state: tuple) -> Array:
        _, moving, count = state
        return (moving > lanes // _STRAGGLERS) & (count < limit)

    return lax.while_loop(worthwhile, turn, (z, lanes, 0))[0]


def _checked(z: Array, w: Array, norm: Array, platform: str) -> tuple[Array, Array]:
    """The roots as exact conjugate pairs, and whether they are right, given their last correction w.

    Corrections far below the least gap put one root beside each z, within about Σ|w|²/gap. That
    must be below eps‖H‖, like the backward error of the recurrence. So must the effect of pairing.
    """
    gap = _squared_gaps(z).min(axis=(0, 1))
    mirror = z.conj()[:, None]
    close = squared(z - mirror) < gap / 16
    parts = (jnp.where(close, part, 0) for part in (mirror.real, mirror.imag))
    mate = lax.complex(*sums(*parts, platform=platform))
    error, spectrum = sums(squared(w) + squared(z - mate), squared(z), platform=platform)
    accurate = (error < gap / (64 * len(z))) & (error < np.finfo(float).eps * norm * jnp.sqrt(gap))
    # Nothing here scales or balances. Balancing cannot take the norm below that of the eigenvalues.
    scaled_well = (norm > 1e-50) & (norm < 1e50) & (norm * norm < 1e4 * spectrum)
    return scaled(z + mate, 0.5), accurate & scaled_well


def _squared_gaps(z: Array) -> Array:
    return jnp.where(np.eye(len(z), dtype=bool)[..., None], np.inf, squared(z - z[:, None]))
