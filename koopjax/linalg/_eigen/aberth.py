"""Eigenvalues as the roots of characteristic polynomials, by Aberth's iteration. The batch is last.

One evaluation of χ (`hyman`) at nodes near the roots gives the iteration (`secular`) all that it needs, so
its state is p numbers a matrix. A second, with the roots as nodes, polishes and checks them in float64.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from .._lanes import reduced, scaled, squared, sums
from . import hyman, secular

_MAX_STEPS = 40
# With fewer than one matrix in this many left, a step on all costs more than going on with those alone.
_STRAGGLERS = {"cpu": 64, "gpu": 32}
_STEPS_PER_TURN = {"cpu": 1, "gpu": 3}  # on a GPU each question is a trip to the host
_PILOT_ROUNDS, _PILOT_STEPS = 4, 8


class Roots(NamedTuple):
    values: Complex[Array, "p batch"]
    good: Bool[Array, " batch"]  # whether they passed the check


def roots(
    h: Float[Array, "p p batch"], pilot: Complex[Array, "p #batch"], platform: str, steps: int | None = None
) -> Roots:
    """The eigenvalues of Hessenberg matrices, from rough ones.

    The iteration takes so many `steps`, or else goes on until only stragglers move.
    """
    chi, (nodes, start) = hyman.polynomials(h), _guesses(pilot)
    z = jnp.broadcast_to(nodes, h.shape[1:])

    def iterate(w: Array, limit: Array | int) -> Array:
        f, offsets = secular.equation(nodes, w), jnp.broadcast_to(start, z.shape)
        return nodes + (
            _settled(f, offsets, limit, platform) if steps is None else _stepped(f, offsets, steps)
        )

    if platform == "cpu":
        # A loop rather than two calls, so that the recurrence is compiled once.
        def evaluate(k: Array, state: tuple) -> tuple:
            w = hyman.corrections(chi, state[0], platform)
            return jnp.where(k == 0, iterate(w, jnp.where(k == 0, _MAX_STEPS, 0)), state[0]), w

        z, w = lax.fori_loop(0, 2, evaluate, (z, z))
    else:
        z = iterate(hyman.corrections(chi, z, platform), _MAX_STEPS)
        w = hyman.corrections(chi, z, platform)
    norm = jnp.sqrt(sums(*sums(h * h, platform=platform), platform=platform)[0])
    return _checked(secular.polished(z, w, platform), w, norm, platform)


def rough_roots(
    h: Float[Array, "p p 1"], centres: Complex[Array, " p"], spreads: Float[Array, " p"]
) -> Complex[Array, "p 1"]:
    """A pilot for `roots` with no library call and no question to the host. It need not be accurate."""
    chi = hyman.polynomials(h)

    def improve(_: Array, pilot: Array) -> Array:
        nodes, start = _guesses(pilot)
        f = secular.equation(nodes, hyman.corrections(chi, nodes, "gpu"))
        found = nodes + _stepped(f, start, _PILOT_STEPS)
        return jnp.where(jnp.isfinite(found).all(), found, pilot)

    return lax.fori_loop(0, _PILOT_ROUNDS, improve, (centres + spreads * _directions(len(h)))[:, None])


def _directions(p: int) -> Complex[np.ndarray, " p"]:
    """Not symmetric about the real axis, or a complex pair could never part into two real roots."""
    return np.exp(0.7j + 2.4j * np.arange(p))


def _guesses(pilot: Complex[Array, "p batch"]) -> tuple[Complex[Array, "p batch"], Complex[Array, "p batch"]]:
    """Nodes near the pilot's eigenvalues, and the offsets from them at which the iteration starts."""
    offset = jnp.sqrt(_squared_gaps(pilot).min(axis=0)) * _directions(len(pilot))[:, None]
    return pilot + 0.3 * offset, (-0.35 * offset).astype(jnp.complex64)


def _stepped(
    f: secular.Equation, offsets: Complex[Array, "p batch"], steps: int
) -> Complex[Array, "p batch"]:
    return lax.fori_loop(0, steps, lambda _, d: secular.aberth_step(f, d, "gpu")[0], offsets, unroll=2)


def _settled(
    f: secular.Equation, offsets: Complex[Array, "p batch"], limit: Array | int, platform: str
) -> Complex[Array, "p batch"]:
    lanes, steps = offsets.shape[1], _STEPS_PER_TURN[platform]

    def turn(state: tuple) -> tuple:
        offsets, _, count = state
        for _ in range(steps):
            offsets, moving = secular.aberth_step(f, offsets, platform)
        return offsets, moving.sum(dtype=jnp.int32), count + steps

    def worthwhile(state: tuple) -> Array:
        _, moving, count = state
        return (moving > lanes // _STRAGGLERS[platform]) & (count < limit)

    return lax.while_loop(worthwhile, turn, (offsets, jnp.int32(lanes), 0))[0]


def _checked(
    z: Complex[Array, "p batch"], w: Complex[Array, "p batch"], norm: Float[Array, " batch"], platform: str
) -> Roots:
    """The roots as exact conjugate pairs, and whether they are right, given their last correction w.

    Corrections far below the least gap put one root beside each z, within about (Σ|w|²)²/gap³. That must
    be below eps‖H‖, like the backward error of the recurrence. So must the effect of pairing, which is of
    second order in the distance from a root to its mate.
    """
    gap = reduced(reduced(_squared_gaps(z), jnp.minimum), jnp.minimum)  # squared, as are the sums
    mirror = z.conj()[:, None]
    close = squared(z - mirror) < gap / 16
    parts = (jnp.where(close, part, 0) for part in (mirror.real, mirror.imag))
    mate = lax.complex(*sums(*parts, platform=platform))
    moved, unpaired, spectrum = sums(squared(w), squared(z - mate), squared(z), platform=platform)
    allowed = np.finfo(float).eps * norm * jnp.sqrt(gap)
    accurate = (moved + unpaired < gap / (64 * len(z))) & (moved * (moved / gap) + unpaired < allowed)
    # Nothing here scales or balances. Balancing cannot take the norm below that of the eigenvalues.
    scaled_well = (norm > 1e-50) & (norm < 1e50) & (norm * norm < 1e4 * spectrum)
    return Roots(scaled(z + mate, 0.5), accurate & scaled_well)


def _squared_gaps(z: Complex[Array, "p batch"]) -> Float[Array, "p p batch"]:
    return jnp.where(np.eye(len(z), dtype=bool)[..., None], np.inf, squared(z - z[:, None]))
