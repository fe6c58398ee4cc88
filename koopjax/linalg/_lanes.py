"""Helpers for code that keeps the batch on the last axis.

There, neighbouring matrices of the batch fill the lanes of a CPU's vector registers, and the threads of a
GPU. Most of these helpers compute something trivial in the one form that XLA compiles well, and each says
what goes wrong with the obvious form.
"""

import functools
import itertools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_State = TypeVar("_State")
"""An array, or a tuple of arrays, that a loop carries."""

COMPLEX_NAN = complex("nan+nanj")
MAX_UNROLLED_ORDER = 8
"""Up to this order, loops over rows are unrolled. Longer ones would take too long to compile."""

# A CPU does not vectorize a long reduction, so a weighted sum is worth unrolling much further there.
_MAX_UNROLLED_SUM_ON_CPU = 64
_VECTOR_LANES = 8  # float64 values in the widest vector register
# A CPU's group is a multiple of the smallest. Smaller ones would spend their time starting kernels, and
# larger ones would make more matrices wait for the slowest.
_SMALLEST_GROUP = 32
_LARGEST_GROUP = 256


def cache_group_size(order: int, entries_per_lane: int) -> int:
    """Return how many matrices a CPU solves together: those with about 32 × `entries_per_lane` entries."""
    return min(_SMALLEST_GROUP * max(1, entries_per_lane // order**2), _LARGEST_GROUP)


def solve_in_groups(solve: Callable[[jax.Array], _State], matrices: jax.Array, max_size: int) -> _State:
    """Apply `solve` to equal groups of at most `max_size` matrices, so that its arrays stay in cache."""
    count = len(matrices)
    if count <= max_size:
        return solve(matrices)
    groups = -(-count // max_size)
    # A group fills a whole number of vector registers. The last group overlaps the one before it.
    length = min(max_size, -(-count // (_VECTOR_LANES * groups)) * _VECTOR_LANES)
    solve = jax.jit(solve)
    shapes = jax.eval_shape(solve, jax.ShapeDtypeStruct((length, *matrices.shape[1:]), matrices.dtype))

    def step(k: jax.Array, results: _State) -> _State:
        group_results = solve(lax.dynamic_slice_in_dim(matrices, k * length, length))
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, k * length, 0), results, group_results
        )

    empty = jax.tree.map(lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), shapes)
    return lax.fori_loop(0, groups, step, empty)


def take_entry(array: jax.Array, index: jax.Array | int, axis: int = 0) -> jax.Array:
    """Return one entry along an axis. An index out of range is clamped."""
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def sum_rows(*terms: jax.Array, platform: str | None = None) -> tuple[jax.Array, ...]:
    """Return the sum of each array over its first axis.

    On a CPU they are one reduction, the only kernel with many outputs that XLA makes there. A GPU's compiler
    must join them itself: given as one, they can overrun its shared memory and fail to compile.
    """
    if platform is None:
        on_cpu, elsewhere = (functools.partial(sum_rows, platform=name) for name in ("cpu", "gpu"))
        return lax.platform_dependent(*terms, cpu=on_cpu, default=elsewhere)
    if platform != "cpu":
        return tuple(map(reduced, terms))
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(lax.add, a, b)), (0,))


def reduced(terms: jax.Array, operation: Callable[..., jax.Array] = jnp.add) -> jax.Array:
    """Reduce over the first axis. A short reduction is unrolled, so that it fuses with its neighbours."""
    if len(terms) > MAX_UNROLLED_ORDER:
        return operation.reduce(terms, axis=0)  # type: ignore[attr-defined]
    return functools.reduce(operation, jnp.unstack(terms))


def weighted_sum(array: jax.Array, weights: jax.Array, platform: str, axis: int = 0) -> jax.Array:
    """Return Σ array[j] weights[j] over an axis of `array`. It is unrolled unless it is long."""
    if len(weights) > (_MAX_UNROLLED_SUM_ON_CPU if platform == "cpu" else MAX_UNROLLED_ORDER):
        spread = weights.reshape(len(weights), *(1,) * (array.ndim - 2), -1)
        return (jnp.moveaxis(array, axis, 0) * spread).sum(axis=0)
    terms = (lax.index_in_dim(array, j, axis, keepdims=False) * weights[j] for j in range(len(weights)))
    return functools.reduce(jnp.add, terms)


def split_range(steps: int, max_parts: int) -> list[tuple[int, int]]:
    """Split range(steps) into at most `max_parts` nearly equal parts, and return the ends of each."""
    count = max(min(max_parts, steps), 1)
    return list(itertools.pairwise(steps * k // count for k in range(count + 1)))


def while_in_strides(
    unfinished: Callable[[_State], jax.Array | bool],
    step: Callable[[_State], _State],
    state: _State,
    stride: int,
) -> _State:
    """Run a while loop that tests only after each `stride` steps: on a GPU a test is a trip to the host."""

    def several_steps(state: _State) -> _State:
        return lax.fori_loop(0, stride, lambda _, state: step(state), state)

    return lax.while_loop(unfinished, step if stride == 1 else several_steps, state)


def _on_cpu_only(hint: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    """Apply a hint on a CPU only. A GPU's compiler weighs its fusions well, and a hint only adds traffic."""

    @functools.wraps(hint)
    def chosen(value: jax.Array) -> jax.Array:
        return lax.platform_dependent(value, cpu=hint, default=lambda value: value)

    return jax.jit(chosen)


@_on_cpu_only
def fusion_barrier(value: jax.Array) -> jax.Array:
    """Return `value`, and make the compiler compute it only once.

    On a CPU, XLA recomputes cheap operations for every element of a consumer that broadcasts them,
    even across an optimization barrier. It does not do that to a division. This one is by a 1 that XLA
    cannot see and LLVM can, so it costs nothing.
    """
    bits = lax.bitcast_convert_type(lax.stop_gradient(value), f"int{8 * value.dtype.itemsize}")
    return lax.div(value, ((bits | 1) & 1).astype(value.dtype))


def exact_barrier(value: jax.Array) -> jax.Array:
    """Return `value`, the same to the last bit for all that use it, on any device.

    Kernels that recompute a value may round it differently. After a cancellation that is a large error.
    """
    return fusion_barrier(lax.optimization_barrier(value))


@_on_cpu_only
def copy_barrier(value: jax.Array) -> jax.Array:
    """Return `value` for a kernel that must not overwrite it. A NaN or infinity in its first row spreads.

    On a CPU, a kernel that updates an array in place fails its own check for overlap and runs unvectorized.
    Reading the first row again stops XLA from reusing the array.
    """
    first = value[:1]
    return value + (first - first)


def one_if_zero(divisor: jax.Array) -> jax.Array:
    """Return a divisor with its zeros replaced by 1, for a quotient that is 0 or unused there."""
    return jnp.where(divisor == 0, 1, divisor)


def abs_squared(z: jax.Array) -> jax.Array:
    """Return |z|², without the square root that `abs` would take."""
    return z.real * z.real + z.imag * z.imag


def max_part(z: jax.Array) -> jax.Array:
    """Return max(|Re z|, |Im z|), which is |z| within a factor of √2 and has no square to overflow."""
    return jnp.maximum(jnp.abs(z.real), jnp.abs(z.imag))


def times_real(z: jax.Array, factor: jax.Array | float) -> jax.Array:
    """Multiply a complex array by a real one, without the promotion to complex that doubles the work."""
    return lax.complex(z.real * factor, z.imag * factor)


def complex_divide(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return a/b where |b|² is in range. XLA's own division guards against overflow at a high price."""
    return times_real(a * b.conj(), 1 / abs_squared(b))
