"""Array helpers for code that keeps the batch on the last axis, where it fills the vector lanes."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

NAN = complex("nan+nanj")
SHORT = 8  # up to this order, loops over rows are written out
_LONGEST_ON_CPU = 64


def in_groups(solve: Callable[[jax.Array], Any], matrices: jax.Array, most: int) -> Any:
    """`solve` on equal groups of at most `most` matrices, so that its arrays stay in cache."""
    count = len(matrices)
    if count <= most:
        return solve(matrices)
    groups = -(-count // most)
    # A whole number of vector registers. The last group overlaps the one before it.
    length = min(most, -(-count // (8 * groups)) * 8)
    solve = jax.jit(solve)
    shapes = jax.eval_shape(solve, jax.ShapeDtypeStruct((length, *matrices.shape[1:]), matrices.dtype))

    def step(k: jax.Array, results: Any) -> Any:
        found = solve(lax.dynamic_slice_in_dim(matrices, k * length, length))
        return jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, k * length, 0), results, found)

    empty = jax.tree.map(lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), shapes)
    return lax.fori_loop(0, groups, step, empty)


def pick(array: jax.Array, index: jax.Array | int, axis: int = 0) -> jax.Array:
    """One entry along an axis. An index out of range is clamped."""
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def sums(*terms: jax.Array, platform: str | None = None) -> tuple[jax.Array, ...]:
    """Several sums over the first axis. This is the one kernel with many outputs that XLA makes on a CPU.

    A GPU's compiler must join them itself: given as one, they can overrun its shared memory and not compile.
    """
    if platform is None:
        on_cpu, elsewhere = (functools.partial(sums, platform=name) for name in ("cpu", "gpu"))
        return lax.platform_dependent(*terms, cpu=on_cpu, default=elsewhere)
    if platform != "cpu":
        return tuple(map(reduced, terms))
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(lax.add, a, b)), (0,))


def reduced(terms: jax.Array, operation: Callable[..., jax.Array] = jnp.add) -> jax.Array:
    """A reduction over the first axis. A short one is written out, to fuse with what is around it."""
    if len(terms) > SHORT:
        return operation.reduce(terms, axis=0)  # type: ignore[attr-defined]
    return functools.reduce(operation, jnp.unstack(terms))


def combined(array: jax.Array, weights: jax.Array, platform: str, axis: int = 0) -> jax.Array:
    """Σ array[j] weights[j] over an axis of `array`. A CPU does not vectorize a long reduction."""
    if len(weights) > (_LONGEST_ON_CPU if platform == "cpu" else SHORT):
        spread = weights.reshape(len(weights), *(1,) * (array.ndim - 2), -1)
        return (jnp.moveaxis(array, axis, 0) * spread).sum(axis=0)
    terms = (lax.index_in_dim(array, j, axis, keepdims=False) * weights[j] for j in range(len(weights)))
    return functools.reduce(jnp.add, terms)


def stages(steps: int, most: int) -> list[tuple[int, int]]:
    """At most `most` equal parts of range(steps). Each is a loop of its own, on arrays of its own size."""
    count = max(min(most, steps), 1)
    return list(itertools.pairwise(steps * k // count for k in range(count + 1)))


def in_turns(
    unfinished: Callable[[Any], jax.Array], step: Callable[[Any], Any], state: Any, steps: int
) -> Any:
    """A loop that asks only after every few steps, because on a GPU the question is a trip to the host."""
    turn = step if steps == 1 else lambda state: lax.fori_loop(0, steps, lambda _, state: step(state), state)
    return lax.while_loop(unfinished, turn, state)


def _on_cpu_only(hint: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    """A GPU's compiler weighs its fusions well, and a hint would only cost it traffic."""

    @functools.wraps(hint)
    def chosen(value: jax.Array) -> jax.Array:
        return lax.platform_dependent(value, cpu=hint, default=lambda value: value)

    return jax.jit(chosen)


@_on_cpu_only
def fusion_barrier(value: jax.Array) -> jax.Array:
    """`value`, computed once.

    On a CPU, XLA recomputes cheap operations for every element of a consumer that broadcasts them,
    even across an optimization barrier. It does not do that to a division. This one is by a 1 that XLA
    cannot see and LLVM can, so it costs nothing.
    """
    bits = lax.bitcast_convert_type(lax.stop_gradient(value), f"int{8 * value.dtype.itemsize}")
    return lax.div(value, ((bits | 1) & 1).astype(value.dtype))


def pinned(value: jax.Array) -> jax.Array:
    """`value`, the same to the last bit for all that use it, on any device.

    Kernels that recompute a value may round it differently. After a cancellation that is a large error.
    """
    return fusion_barrier(lax.optimization_barrier(value))


@_on_cpu_only
def copy_barrier(value: jax.Array) -> jax.Array:
    """`value`, for a kernel that must not overwrite it. What is not finite in its first row spreads.

    On a CPU, a kernel that updates an array in place fails its own check for overlap and runs unvectorized.
    Reading the first row again stops XLA from reusing the array.
    """
    first = value[:1]
    return value + (first - first)


def nonzero(divisor: jax.Array) -> jax.Array:
    return jnp.where(divisor == 0, 1, divisor)


def squared(z: jax.Array) -> jax.Array:
    return z.real * z.real + z.imag * z.imag


def size(z: jax.Array) -> jax.Array:
    """|z| within a factor of √2, with no square to overflow."""
    return jnp.maximum(jnp.abs(z.real), jnp.abs(z.imag))


def scaled(z: jax.Array, factor: jax.Array | float) -> jax.Array:
    """A complex array times a real one, without the promotion that doubles the work."""
    return lax.complex(z.real * factor, z.imag * factor)


def divided(a: jax.Array, b: jax.Array) -> jax.Array:
    """a/b for complex arrays, where |b|² is in range. XLA's own division guards that at a high price."""
    return scaled(a * b.conj(), 1 / squared(b))
