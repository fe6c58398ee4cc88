"""Eigenvalues of many float64 matrices that resemble each other, in no fixed order and NaN on failure.

The eigenvalues of the first matrix, the pilot, start Aberth's iteration for all. A general solver takes each
matrix that fails the iteration's check, so a batch of unlike matrices costs time, not accuracy.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from .._lanes import MAX_UNROLLED_ORDER, cache_group_size, solve_in_groups
from . import aberth, lapack
from .hessenberg import hessenberg
from .qr import decompose

# From this order on, a CPU reduces one matrix at a time with LAPACK. A group of 32 no longer fits its cache.
_LAPACK_HESSENBERG_FROM = 33
_HESSENBERG_STAGES = 3  # more stages run faster and compile slower
_ENTRIES_PER_LANE = 576  # sets the size of a CPU's groups: 256 matrices up to order 8, and 32 from order 17

# A GPU takes the failures in groups of fixed size: first by more of the iteration, then by QR. A group is
# the batch over one of these divisors. Larger groups waste work, and smaller ones need more trips to the
# host.
_RETRY_DIVISOR = 16
_REPAIR_DIVISOR = 4
_SMALLEST_GROUP = 16
_RETRY_STEPS = 16

_Gather = Callable[[Array], Array]
"""A function that picks a group of matrices from the last axis of an array."""


def on_cpu(matrices: Float[Array, "batch p p"]) -> Complex[Array, "batch p"]:
    """Solve in groups that fit the cache, with LAPACK for the pilot and for each matrix that fails."""
    p = matrices.shape[1]
    pilot = lapack.eigenvalues(matrices[0])[:, None]

    def solve(group: Array) -> Array:
        if p >= _LAPACK_HESSENBERG_FROM:
            reduced_form = jnp.triu(lax.map(lax.linalg.hessenberg, group)[0], -1).transpose(1, 2, 0)
        else:
            stages = _HESSENBERG_STAGES if p > 2 * MAX_UNROLLED_ORDER else 1
            reduced_form = hessenberg(group.transpose(1, 2, 0), "cpu", stages)

        def repair_one(state: tuple[Array, Array]) -> tuple[Array, Array]:
            values, verified = state
            failed = jnp.argmin(verified)
            return values.at[failed].set(lapack.eigenvalues(group[failed])), verified.at[failed].set(True)

        values, verified = aberth.find_roots(reduced_form, pilot, "cpu")
        return lax.while_loop(lambda state: ~state[1].all(), repair_one, (values.T, verified))[0]

    return solve_in_groups(solve, matrices, cache_group_size(p, _ENTRIES_PER_LANE))


def on_gpu(
    matrices: Float[Array, "batch p p"], centres: Complex[Array, " p"], spreads: Float[Array, " p"]
) -> Complex[Array, "batch p"]:
    """Solve the whole batch in plain JAX. Each eigenvalue is expected about a spread from its centre."""
    p = len(centres)
    batch_last = matrices.transpose(1, 2, 0)
    reduced_form = hessenberg(batch_last, "gpu", p if p <= MAX_UNROLLED_ORDER else _HESSENBERG_STAGES)
    pilot = aberth.rough_roots(reduced_form[..., :1], centres, spreads)
    roots = aberth.find_roots(reduced_form, pilot, "gpu")

    def iterate_further(gather: _Gather, values: Array) -> aberth.Roots:
        return aberth.find_roots(gather(reduced_form), gather(values), "gpu", _RETRY_STEPS)

    def solve_by_qr(gather: _Gather, _: Array) -> aberth.Roots:
        values, _ = decompose(gather(batch_last).transpose(2, 0, 1), vectors=False, platform="gpu")
        return aberth.Roots(values.T, jnp.ones(len(values), bool))

    roots = _redo_failures(iterate_further, roots, _RETRY_DIVISOR)
    return _redo_failures(solve_by_qr, roots, _REPAIR_DIVISOR).values.T


def _redo_failures(
    solve: Callable[[_Gather, Array], aberth.Roots], roots: aberth.Roots, divisor: int
) -> aberth.Roots:
    """Run `solve` once on each matrix that failed, a group at a time. It is also given the present values."""
    batch = len(roots.verified)
    group_size = min(batch, max(batch // divisor, _SMALLEST_GROUP))

    def redo_group(state: tuple[aberth.Roots, Bool[Array, " batch"]]) -> tuple[aberth.Roots, Array]:
        roots, done = state
        # Each matrix's slot in the group, and each slot's matrix. An index out of range stands for none.
        slots = jnp.where(done, group_size, jnp.cumsum(~done, dtype=jnp.int32) - 1)
        members = (
            jnp.full(group_size, batch, jnp.int32).at[slots].set(lax.iota(jnp.int32, batch), mode="drop")
        )
        redone = solve(lambda array: array.at[..., members].get(mode="clip"), roots.values)
        # The results are gathered back, because a GPU would scatter complex numbers one at a time.
        spread_out = jax.tree.map(lambda new: new.at[..., slots].get(mode="clip"), redone)
        merged = jax.tree.map(partial(jnp.where, slots < group_size), spread_out, roots)
        return merged, done | (slots < group_size)

    return lax.while_loop(lambda state: ~state[1].all(), redo_group, (roots, roots.verified))[0]
