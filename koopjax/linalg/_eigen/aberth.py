"""Eigenvalues of Hessenberg matrices as the roots of their characteristic polynomials, by Aberth's iteration.

The polynomial χ of a p × p matrix H is never expanded into coefficients, which would lose accuracy. Its
values at p distinct nodes s determine it, through the Weierstrass corrections w:

    χ(z) = Π(z − sⱼ) f(z)        f(z) = 1 + Σ wⱼ/(z − sⱼ)        wⱼ = χ(sⱼ) / Π(sⱼ − sₖ) over k ≠ j

1. Hyman's recurrence evaluates χ at nodes near the roots, in float64 and O(p³) operations.
2. Aberth's iteration solves the secular equation f(z) = 0, in float32 and O(p²) operations a step.
3. χ is evaluated again with those roots as nodes, which polishes them to float64 and bounds their error.

Unlike the QR algorithm, every matrix takes the same steps, so a batch vectorizes. The batch is the last axis.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from .._lanes import (
    MAX_UNROLLED_ORDER,
    abs_squared,
    complex_divide,
    copy_barrier,
    exact_barrier,
    fusion_barrier,
    max_part,
    reduced,
    sum_rows,
    times_real,
)

Points = Complex[Array, "p #batch"]
"""p points in the complex plane for each matrix. Points that all matrices share have a batch of one."""

# Up to this order Hyman's recurrence is unrolled. Its code grows as p², so beyond it a loop takes over.
_MAX_UNROLLED_RECURRENCE = 12
# A product outside this range has lost digits to underflow or is about to overflow, so its matrix fails.
_SMALLEST_PRODUCT = 1e-250
_LARGEST_PRODUCT = 1e300

# A matrix that has not converged after so many steps is left to a general solver.
_MAX_STEPS = 40
# Convergence is cubic, so after a step of this share of the gap to the nearest root, what remains is small
# enough for `_polish`.
_LAST_STEP = 0.02
# With fewer than one matrix in this many left, a step on all costs more than going on with those alone.
_STRAGGLERS = {"cpu": 64, "gpu": 32}
_STEPS_PER_TEST = {"cpu": 1, "gpu": 3}  # on a GPU each test of convergence is a trip to the host
# The fixed work for a pilot on a GPU. A poor pilot costs steps later, but no accuracy.
_PILOT_ROUNDS = 4
_PILOT_STEPS = 8
# In gaps to the nearest root. A node lies this far from its pilot root: under a half, so that no two nodes
# meet. The iteration starts back from there, just beyond the pilot root, clear of the pole at the node.
_NODE_DISTANCE = 0.3
_START_DISTANCE = -0.35
# A CPU vectorizes a reduction only when it is short. At order 80, steps that sum in stages of 4, 4 and 5
# terms ran about four times as fast as with stages of 4 and 20.
_CPU_SUM_WIDTH = 4
_MIDDLE_STAGES_FROM = 48  # the order at which they broke even; at 30 they gained nothing
_MIDDLE_STAGE_WIDTHS = (3, 4, 5)
_WIDEST_LAST_STAGE = 6
_FAR = 1e15  # a padded root lies so far away that it adds nothing, yet its square fits in float32

# Nothing here scales a matrix, so its norm must be moderate for its fourth power to stay in range.
_SMALLEST_NORM = 1e-50
_LARGEST_NORM = 1e50
# Nothing here balances a matrix either. Balancing cannot take ‖H‖² below Σ|λ|², so under this ratio of the
# two it could gain two digits at the most.
_MAX_NONNORMALITY = 1e4


class Roots(NamedTuple):
    """The roots found for a batch of matrices.

    Attributes:
        values: The eigenvalues, in no fixed order.
        verified: Whether they passed the check of their accuracy. The others need another solver.
    """

    values: Points
    verified: Bool[Array, " batch"]


def find_roots(
    hessenberg: Float[Array, "p p batch"], pilot: Points, platform: str, steps: int | None = None
) -> Roots:
    """Return the eigenvalues of Hessenberg matrices, starting from the rough ones in `pilot`.

    The iteration takes so many `steps`, or else goes on until only stragglers move.
    """
    polynomials = _characteristic_polynomials(hessenberg)
    nodes, start = _nodes_and_start(pilot)
    roots = jnp.broadcast_to(nodes, hessenberg.shape[1:])

    def iterate(corrections: Array, max_steps: Array | int) -> Array:
        equation = _secular_equation(nodes, corrections)
        offsets = jnp.broadcast_to(start, roots.shape)
        if steps is None:
            return nodes + _iterate_to_convergence(equation, offsets, max_steps, platform)
        return nodes + _iterate_fixed(equation, offsets, steps)

    if platform == "cpu":
        # Two passes of a loop rather than two calls, so that the recurrence is compiled once. The first
        # evaluates χ at the nodes and iterates. The second only evaluates χ at the roots found.
        def evaluate(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            points, _ = state
            corrections = _weierstrass_corrections(polynomials, points, platform)
            moved = jnp.where(index == 0, iterate(corrections, jnp.where(index == 0, _MAX_STEPS, 0)), points)
            return moved, corrections

        roots, corrections = lax.fori_loop(0, 2, evaluate, (roots, roots))
    else:
        roots = iterate(_weierstrass_corrections(polynomials, roots, platform), _MAX_STEPS)
        corrections = _weierstrass_corrections(polynomials, roots, platform)
    column_squares = sum_rows(hessenberg * hessenberg, platform=platform)
    norm = jnp.sqrt(sum_rows(*column_squares, platform=platform)[0])
    return _pair_and_verify(_polish(roots, corrections, platform), corrections, norm, platform)


def rough_roots(
    hessenberg: Float[Array, "p p 1"], centres: Complex[Array, " p"], spreads: Float[Array, " p"]
) -> Complex[Array, "p 1"]:
    """Return a rough pilot for `find_roots`, with no library call and no trip to the host."""
    polynomials = _characteristic_polynomials(hessenberg)

    def improve(_: Array, pilot: Array) -> Array:
        nodes, start = _nodes_and_start(pilot)
        equation = _secular_equation(nodes, _weierstrass_corrections(polynomials, nodes, "gpu"))
        improved = nodes + _iterate_fixed(equation, start, _PILOT_STEPS)
        return jnp.where(jnp.isfinite(improved).all(), improved, pilot)

    scattered = centres + spreads * _directions(len(hessenberg))
    return lax.fori_loop(0, _PILOT_ROUNDS, improve, scattered[:, None])


def _directions(p: int) -> Complex[np.ndarray, " p"]:
    """Return p unit numbers, each turned by about the golden angle from the last.

    They must not be symmetric about the real axis, or a complex pair could never part into two real roots.
    """
    return np.exp(0.7j + 2.4j * np.arange(p))


def _squared_gaps(points: Points) -> Float[Array, "p p batch"]:
    """Return |zᵢ − zⱼ|², with infinity on the diagonal."""
    diagonal = np.eye(len(points), dtype=bool)[..., None]
    return jnp.where(diagonal, np.inf, abs_squared(points - points[:, None]))


def _nodes_and_start(pilot: Points) -> tuple[Points, Points]:
    """Return nodes near the pilot's eigenvalues, and the offsets from them at which the iteration starts."""
    gaps = jnp.sqrt(_squared_gaps(pilot).min(axis=0)) * _directions(len(pilot))[:, None]
    return pilot + _NODE_DISTANCE * gaps, (_START_DISTANCE * gaps).astype(jnp.complex64)


# Hyman's recurrence solves (s − H)x = αe₁ from the last row up, with xₚ = 1:
#
#     xₖ₋₁ = (s xₖ − Σ Hₖⱼ xⱼ over j ≥ k) / Hₖ,ₖ₋₁
#
# The first row gives α, and χ(s) is α times the product of the subdiagonal. An entry of x is held as its real
# and imaginary parts, which vectorize better than complex numbers.


class _Polynomials(NamedTuple):
    """Hessenberg matrices, laid out for Hyman's recurrence.

    Attributes:
        rows: H with the batch last if it is small. Otherwise the batch is first, and zeros above and to the
            left fill H up to whole panels of rows.
        inverse_subdiagonal: 1, and then the reciprocal of each entry below the diagonal.
    """

    rows: Float[Array, "_ _ _"]
    inverse_subdiagonal: Float[Array, "p batch"]


def _panel_height(p: int) -> int:
    """Return the height of the fewest equal panels, none above `MAX_UNROLLED_ORDER`, that cover p rows."""
    panels = -(-p // MAX_UNROLLED_ORDER)
    return -(-p // panels)


def _characteristic_polynomials(hessenberg: Float[Array, "p p batch"]) -> _Polynomials:
    p = len(hessenberg)
    subdiagonal = lax.slice_in_dim(hessenberg.reshape(p * p, -1), p, p * p, p + 1)
    inverses = 1 / jnp.pad(subdiagonal, ((1, 0), (0, 0)), constant_values=1)
    if p <= _MAX_UNROLLED_RECURRENCE:
        return _Polynomials(hessenberg, inverses)
    padding = -p % _panel_height(p)
    return _Polynomials(
        jnp.pad(hessenberg.transpose(2, 0, 1), ((0, 0), (padding, 0), (padding, 0))), inverses
    )


def _weierstrass_corrections(polynomials: _Polynomials, nodes: Points, platform: str) -> Points:
    """Return wⱼ = χ(sⱼ) / Π(sⱼ − sₖ), or NaN where the product left the range of floats."""
    p = len(nodes)
    inverses = polynomials.inverse_subdiagonal
    alpha = (_hyman_unrolled if p <= _MAX_UNROLLED_RECURRENCE else _hyman_in_panels)(polynomials, nodes)
    # Like α, the product is divided by the subdiagonal, a factor at a time, which keeps it in range.
    if platform != "cpu" and p > MAX_UNROLLED_ORDER:
        diagonal = np.eye(p, dtype=bool)[..., None]
        product = times_real(jnp.where(diagonal, 1, nodes - nodes[:, None]), inverses[:, None]).prod(axis=0)
    else:  # unrolled, which a CPU vectorizes
        product = jnp.ones_like(nodes)
        for k in range(p):
            product *= times_real(jnp.where(np.arange(p)[:, None] == k, 1, nodes - nodes[k]), inverses[k])
    in_range = (max_part(product) > _SMALLEST_PRODUCT) & (max_part(product) < _LARGEST_PRODUCT)
    rescale = 1 / jnp.where(in_range, max_part(product), np.nan)
    return complex_divide(times_real(alpha, rescale), times_real(product, rescale))


def _hyman_through_block(
    x: Array, known_part: Callable[[Array, int], Array], block: Array, inverse_subdiagonal: Array
) -> tuple[Array, list[Array]]:
    """Run the recurrence up through a block on H's diagonal, from the entry `x` of its last row.

    `known_part(x, k)` is s·x less what the columns after the block add to its row k. Return the entry of x
    above the block, and the list of those in it.
    """
    entries: list[Array] = []
    for k in reversed(range(len(block))):
        entries.insert(0, x)
        remainder = known_part(x, k)
        for j, entry in enumerate(entries, k):
            remainder -= entry * block[k, j]
        x = exact_barrier(remainder * inverse_subdiagonal[k])
    return x, entries


def _hyman_unrolled(polynomials: _Polynomials, nodes: Points) -> Points:
    """Return α at each node, treating the whole matrix as one block."""
    one = jnp.broadcast_to(np.array([1.0, 0.0])[:, None, None], (2, *nodes.shape))
    cross_terms = jnp.stack([-nodes.imag, nodes.imag])
    alpha, _ = _hyman_through_block(one, lambda x, _: nodes.real * x + cross_terms * x[::-1], *polynomials)
    return lax.complex(alpha[0], alpha[1])


def _hyman_in_panels(polynomials: _Polynomials, nodes: Points) -> Points:
    """Return α at each node, a panel of rows at a time. Later columns enter by one matrix product."""
    p, batch = nodes.shape
    height = _panel_height(p)
    padded = polynomials.rows.shape[1]
    real = nodes.real.T
    imaginary = nodes.imag.T
    # In parts, s·x is `direct_terms * x + cross_terms * swapped x`.
    direct_terms = fusion_barrier(real[:, None])
    cross_terms = fusion_barrier(jnp.stack([-imaginary, imaginary], axis=1))
    inverses = jnp.pad(polynomials.inverse_subdiagonal, ((padded - p, 0), (0, 0)))[..., None, None]

    def solve_panel(panels_done: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, solved = state  # entries of x that are not yet solved are zero
        first_row = padded - height * (panels_done + 1)

        def in_panel(array: Array, axis: int) -> Array:
            return lax.dynamic_slice_in_dim(array, first_row, height, axis, allow_negative_indices=False)

        rows = in_panel(polynomials.rows, 1)
        later_columns = jnp.matmul(rows, solved, precision="highest").reshape(batch, height, 2, p)
        block = in_panel(rows, 2).transpose(1, 2, 0)[..., None, None]

        def known_part(x: Array, k: int) -> Array:
            return direct_terms * x + cross_terms * x[:, ::-1] - later_columns[:, k]

        x, entries = _hyman_through_block(x, known_part, block, in_panel(inverses, 0))
        panel = jnp.stack(entries, axis=1).reshape(batch, height, 2 * p)
        return x, lax.dynamic_update_slice_in_dim(solved, panel, first_row, 1, allow_negative_indices=False)

    one = jnp.broadcast_to(np.array([1.0, 0.0])[:, None], (batch, 2, p))
    x, solved = lax.fori_loop(0, padded // height, solve_panel, (one, jnp.zeros((batch, padded, 2 * p))))
    alpha = x if padded == p else solved[:, padded - p - 1].reshape(x.shape)
    return lax.complex(alpha[:, 0], alpha[:, 1]).T


# Aberth's iteration on the secular equation. Complex arithmetic is written out in real and imaginary parts,
# named _re and _im, so that all the sums of a step fuse into one kernel.


class _SecularEquation(NamedTuple):
    """f in float32, which halves the cost of a step.

    A root is held as its offset from its own node, so that a tight cluster keeps its digits.

    Attributes:
        node_gaps_re: The real part of sᵢ − sⱼ, at [j, i].
        node_gaps_im: Its imaginary part.
        corrections: The Weierstrass corrections w.
    """

    node_gaps_re: Float[Array, "p p #batch"]
    node_gaps_im: Float[Array, "p p #batch"]
    corrections: Points


def _secular_equation(nodes: Points, corrections: Points) -> _SecularEquation:
    gaps = (nodes - nodes[:, None]).astype(jnp.complex64)
    return _SecularEquation(gaps.real, gaps.imag, corrections.astype(jnp.complex64))


def _sum_over_nodes(
    terms: Callable[..., tuple[Array, ...]], platform: str, *arrays: Array
) -> tuple[Array, ...]:
    """Return Σⱼ terms(is_own, *(array[j] for array in arrays)) for each root i, where is_own is 1 if i = j.

    The first two arrays are the parts of a position, and are padded with `_FAR`. The others are padded with
    zeros. On a GPU a short sum is unrolled, and fuses with what follows. A CPU vectorizes a reduction only
    when it is short, so there the sum takes several stages.
    """
    p = len(arrays[0])
    is_own = np.eye(p, dtype=arrays[0].dtype)[..., None]
    by_node = [array[:, None] if array.ndim == 2 else array for array in arrays]
    if platform != "cpu":
        if p > MAX_UNROLLED_ORDER:
            return sum_rows(*terms(is_own, *by_node), platform=platform)
        each_node = (terms(is_own[j], *(array[j] for array in by_node)) for j in range(p))
        return tuple(reduce(jnp.add, summands) for summands in zip(*each_node, strict=True))
    widths = _stage_widths(p)
    padding = math.prod(widths) - p

    def padded(array: Array | np.ndarray, fill: float) -> Array | np.ndarray:
        if not padding:
            return array
        return fusion_barrier(jnp.pad(array, ((0, padding), (0, 0), (0, 0)), constant_values=fill))

    def in_blocks(array: Array | np.ndarray, width: int) -> Array:
        return cast(Array, array.reshape(width, -1, *array.shape[1:]))

    blocks = (in_blocks(padded(array, _FAR if k < 2 else 0), widths[0]) for k, array in enumerate(by_node))
    sums = sum_rows(*terms(in_blocks(padded(is_own, 0), widths[0]), *blocks), platform=platform)
    for width in widths[1:-1]:
        sums = sum_rows(*(in_blocks(partial_sums, width) for partial_sums in sums), platform=platform)
    return sum_rows(*sums, platform=platform)


def _stage_widths(p: int) -> list[int]:
    """Return the number of terms that each stage of a CPU's sum adds. Their product is p or a little more."""
    widths = [min(p, _CPU_SUM_WIDTH)]
    remaining = -(-p // widths[0])
    while p >= _MIDDLE_STAGES_FROM and remaining > _WIDEST_LAST_STAGE:
        # The widest stage among those that need the least padding.
        widths.append(min(_MIDDLE_STAGE_WIDTHS, key=lambda width: (-remaining % width, -width)))
        remaining = -(-remaining // widths[-1])
    return [*widths, remaining]


def _aberth_step(
    equation: _SecularEquation, offsets: Points, platform: str
) -> tuple[Points, Bool[Array, " batch"]]:
    """Move every root once, and say for each matrix whether some root's step was large against its gaps.

        z ← z − 1 / (χ'/χ − Σ 1/(z − zⱼ))        χ'/χ = Σ 1/(z − sⱼ) + f'/f

    The first sum, over the other roots zⱼ, is what keeps two approximations from finding the same root.
    """

    def terms(
        is_own: Array,
        gap_re: Array,
        gap_im: Array,
        w_re: Array,
        w_im: Array,
        other_re: Array,
        other_im: Array,
    ) -> tuple[Array, ...]:
        from_node_re = offsets.real + gap_re  # z − sⱼ
        from_node_im = offsets.imag + gap_im
        from_root_re = from_node_re - other_re  # z − zⱼ
        from_root_im = from_node_im - other_im
        node_closeness = 1 / (from_node_re * from_node_re + from_node_im * from_node_im)
        root_closeness = (1 - is_own) / (from_root_re * from_root_re + from_root_im * from_root_im + is_own)
        pole_re = from_node_re * node_closeness  # 1/(z − sⱼ)
        pole_im = -from_node_im * node_closeness
        value_re = w_re * pole_re - w_im * pole_im  # wⱼ/(z − sⱼ)
        value_im = w_re * pole_im + w_im * pole_re
        return (
            value_re,
            value_im,
            value_re * pole_re - value_im * pole_im,  # wⱼ/(z − sⱼ)²
            value_re * pole_im + value_im * pole_re,
            pole_re - from_root_re * root_closeness,  # 1/(z − sⱼ) − 1/(z − zⱼ)
            pole_im + from_root_im * root_closeness,
            root_closeness,  # 1/|z − zⱼ|²
        )

    gaps_re, gaps_im, corrections = equation
    *parts, crowding = _sum_over_nodes(
        terms, platform, gaps_re, gaps_im, corrections.real, corrections.imag, offsets.real, offsets.imag
    )
    f_less_one, minus_derivative, poles = map(lax.complex, parts[::2], parts[1::2])
    step = complex_divide(1 + f_less_one, poles * (1 + f_less_one) - minus_derivative)
    moving = reduced(abs_squared(step) * crowding > _LAST_STEP**2, jnp.logical_or)
    return (copy_barrier(offsets) if platform == "cpu" else offsets) - step, moving


def _iterate_fixed(equation: _SecularEquation, offsets: Points, steps: int) -> Points:
    """Take so many steps with no test of convergence, as suits a GPU."""
    return lax.fori_loop(
        0, steps, lambda _, moved: _aberth_step(equation, moved, "gpu")[0], offsets, unroll=2
    )


def _iterate_to_convergence(
    equation: _SecularEquation, offsets: Points, max_steps: Array | int, platform: str
) -> Points:
    """Step until only a few stragglers among the matrices still move, or `max_steps` are taken."""
    batch = offsets.shape[1]
    stride = _STEPS_PER_TEST[platform]

    def advance(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        offsets, _, steps_taken = state
        for _ in range(stride):
            offsets, moving = _aberth_step(equation, offsets, platform)
        return offsets, moving.sum(dtype=jnp.int32), steps_taken + stride

    def is_worthwhile(state: tuple[Array, Array, int]) -> Array:
        _, moving_count, steps_taken = state
        return (moving_count > batch // _STRAGGLERS[platform]) & (steps_taken < max_steps)

    return lax.while_loop(is_worthwhile, advance, (offsets, jnp.int32(batch), 0))[0]


def _polish(nodes: Points, corrections: Points, platform: str) -> Points:
    """Return the roots in float64, from nodes that are already close to them.

        zᵢ = sᵢ − wᵢ / (1 + Σ wⱼ/(sᵢ − wᵢ − sⱼ) over j ≠ i)

    That is one step of a fixed-point iteration on f(z) = 0. It leaves an error of about |w|⁴/gap³.
    """
    estimates = nodes - corrections

    def terms(is_own: Array, node_re: Array, node_im: Array, w_re: Array, w_im: Array) -> tuple[Array, Array]:
        gap_re = estimates.real - node_re
        gap_im = estimates.imag - node_im
        closeness = (1 - is_own) / (gap_re * gap_re + gap_im * gap_im + is_own)
        return (w_re * gap_re + w_im * gap_im) * closeness, (w_im * gap_re - w_re * gap_im) * closeness

    others = _sum_over_nodes(terms, platform, nodes.real, nodes.imag, corrections.real, corrections.imag)
    return nodes - complex_divide(corrections, 1 + lax.complex(*others))


def _pair_and_verify(
    roots: Points, corrections: Points, norm: Float[Array, " batch"], platform: str
) -> Roots:
    """Make the roots exact conjugate pairs, and check them by their last corrections w and the norm ‖H‖.

    Corrections far below the least gap put one true root beside each approximation, within about
    (Σ|w|²)²/gap³. That must be below eps‖H‖, like the backward error of the recurrence. So must the effect of
    pairing, which is of second order in the distance from a root to the conjugate of its mate.
    """
    squared_gap = reduced(reduced(_squared_gaps(roots), jnp.minimum), jnp.minimum)
    conjugates = roots.conj()[:, None]
    is_mate = abs_squared(roots - conjugates) < squared_gap / 16  # within a quarter gap there is at most one
    mate_parts = (jnp.where(is_mate, part, 0) for part in (conjugates.real, conjugates.imag))
    mirrored_mate = lax.complex(*sum_rows(*mate_parts, platform=platform))
    correction_squares, pairing_squares, root_squares = sum_rows(
        abs_squared(corrections), abs_squared(roots - mirrored_mate), abs_squared(roots), platform=platform
    )
    allowed = np.finfo(float).eps * norm * jnp.sqrt(squared_gap)
    # By Cauchy and Schwarz, this keeps Σ|w| below an eighth of the gap.
    is_isolated = correction_squares + pairing_squares < squared_gap / (64 * len(roots))
    is_accurate = is_isolated & (
        correction_squares * (correction_squares / squared_gap) + pairing_squares < allowed
    )
    is_well_scaled = (
        (norm > _SMALLEST_NORM) & (norm < _LARGEST_NORM) & (norm * norm < _MAX_NONNORMALITY * root_squares)
    )
    return Roots(times_real(roots + mirrored_mate, 0.5), is_accurate & is_well_scaled)
