"""The roots of f(z) = 1 + Σ wⱼ/(z − sⱼ), which are those of χ (`hyman`). The batch is last."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from .._lanes import SHORT, copy_barrier, divided, fusion_barrier, reduced, squared, sums

_FAR = 1e15  # a padded root is so far away that it adds nothing
# Convergence is cubic: after a step of this share of the gap, what is left suits `polished`.
_LAST_STEP = 0.02


def _sum_over_others(term: Callable[..., tuple], platform: str, *arrays: Array) -> tuple[Array, ...]:
    """Σⱼ term(own, *(array[j] for array in arrays)), where `own` is 1 in row j. The first two are padded far.

    On a GPU a short sum is written out, and fuses with what follows. A CPU vectorizes a reduction only
    when it is short, so there it takes two stages.
    """
    p = len(arrays[0])
    own, parts = (
        np.eye(p, dtype=arrays[0].dtype)[..., None],
        [a[:, None] if a.ndim == 2 else a for a in arrays],
    )
    if platform != "cpu":
        if p > SHORT:
            return sums(*term(own, *parts), platform=platform)
        terms = (term(own[j], *(part[j] for part in parts)) for j in range(p))
        return tuple(reduce(jnp.add, each) for each in zip(*terms, strict=True))
    width = min(p, 4)
    spare = -p % width

    def in_blocks(part: Any, fill: float) -> Array:
        part = (
            fusion_barrier(jnp.pad(part, ((0, spare), (0, 0), (0, 0)), constant_values=fill))
            if spare
            else part
        )
        return part.reshape(width, -1, *part.shape[1:])

    blocks = (in_blocks(part, _FAR if k < 2 else 0) for k, part in enumerate(parts))
    return sums(*sums(*term(in_blocks(own, 0), *blocks), platform=platform), platform=platform)


class Equation(NamedTuple):
    """f in float32, which halves the cost of a step. A root is held as its offset from its own node, so
    that a tight cluster keeps its digits."""

    apart_real: Float[Array, "p p #batch"]  # sᵢ − sⱼ at [j, i]
    apart_imaginary: Float[Array, "p p #batch"]
    w: Complex[Array, "p batch"]


def equation(nodes: Complex[Array, "p #batch"], w: Complex[Array, "p batch"]) -> Equation:
    apart = (nodes - nodes[:, None]).astype(jnp.complex64)
    return Equation(apart.real, apart.imag, w.astype(jnp.complex64))


def aberth_step(
    f: Equation, offsets: Complex[Array, "p batch"], platform: str
) -> tuple[Complex[Array, "p batch"], Bool[Array, " batch"]]:
    """z − 1/(χ'/χ − Σ 1/(z − zⱼ)), and whether some root's step was large against its gaps."""

    def term(own: Array, sx: Array, sy: Array, wx: Array, wy: Array, dx: Array, dy: Array) -> tuple:
        ax, ay = offsets.real + sx, offsets.imag + sy  # z − sⱼ
        bx, by = ax - dx, ay - dy  # z − zⱼ
        r, q = 1 / (ax * ax + ay * ay), (1 - own) / (bx * bx + by * by + own)
        rx, ry = ax * r, -ay * r
        tx, ty = wx * rx - wy * ry, wx * ry + wy * rx
        return tx, ty, tx * rx - ty * ry, tx * ry + ty * rx, rx - bx * q, ry + by * q, q

    *parts, crowding = _sum_over_others(
        term, platform, *f[:2], f.w.real, f.w.imag, offsets.real, offsets.imag
    )
    value, slope, poles = map(lax.complex, parts[::2], parts[1::2])
    step = divided(1 + value, poles * (1 + value) - slope)
    moving = reduced(squared(step) * crowding > _LAST_STEP**2, jnp.logical_or)
    return (copy_barrier(offsets) if platform == "cpu" else offsets) - step, moving


def polished(
    nodes: Complex[Array, "p batch"], w: Complex[Array, "p batch"], platform: str
) -> Complex[Array, "p batch"]:
    """The roots, when the nodes are close to them: sᵢ − wᵢ/(1 + Σ wⱼ/(sᵢ − wᵢ − sⱼ)) over j ≠ i.

    That is one turn of a fixed point, which leaves an error of about |w|⁴/gap³.
    """
    near = nodes - w

    def term(own: Array, sx: Array, sy: Array, wx: Array, wy: Array) -> tuple:
        ax, ay = near.real - sx, near.imag - sy
        r = (1 - own) / (ax * ax + ay * ay + own)
        return (wx * ax + wy * ay) * r, (wy * ax - wx * ay) * r

    pull = lax.complex(*_sum_over_others(term, platform, nodes.real, nodes.imag, w.real, w.imag))
    return nodes - divided(w, 1 + pull)
