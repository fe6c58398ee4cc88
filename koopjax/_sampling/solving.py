"""Solving a fit for a whole batch of changes of the Gram matrix, in the way that suits the device."""

from collections.abc import Callable
from functools import partial
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Bool, Float, PyTree

from .._dmd import subspace
from .._dmd.fits.base import Solvers
from .._dmd.model import Model
from ..linalg import _small
from ..linalg._batches import in_batches

# A CPU works on as many realizations at once as keep their largest arrays within its second-level cache.
_CACHE_ELEMENTS = 2**15
# The iteration stops when this share of a realization's rotation of its subspace is left undone. The error
# that remains is that share of a standard deviation, far below any run's sampling error.
_SUBSPACE_TOLERANCE = 3e-4
# cuSOLVER decomposes symmetric matrices up to this order in one call, and larger ones one after another.
_LARGEST_BATCHED_ORDER = 32
# A GPU decomposes a group of matrices at a time, and each group costs a round trip to the host. Where its
# library is batched a group is this share of the batch. Elsewhere a spare place in a group costs a whole
# decomposition, so groups are small.
_BATCHED_GROUP_SHARE = 4
_UNBATCHED_GROUP_SIZE = 8


class Solvable(Protocol):
    """The part of `GramFit` that a batch needs. Its result may be any pytree of arrays."""

    @property
    def largest_array(self) -> int:
        """The number of elements in the largest array of one realization."""
        ...

    def deviation(self, model: Model, change: PyTree[Array], solvers: Solvers) -> tuple[PyTree[Array], Array]:
        """Return the result at this change of the Gram matrix, and whether its subspace converged."""
        ...


@runtime_checkable
class LinearFit(Protocol):
    """A fit that is one linear solve. Its systems are solved together, which is faster for small ones."""

    @property
    def to_columns(self) -> Float[Array, "varying p"]:
        """The map from the solution of the normal equations to the deviation D."""
        ...

    def normal_equations(self, change: Array) -> tuple[Float[Array, "k k"], Float[Array, "k varying"]]:
        """Return their matrix and right-hand side."""
        ...


def solve_all(
    model: Model, fit: Solvable, change_of: Callable[[Array], PyTree[Array]], items: Array, platform: str
) -> PyTree[Array]:
    """Return the fit's deviation for each item, which `change_of` turns into a change of the Gram matrix."""
    batch_size = max(_CACHE_ELEMENTS // fit.largest_array, 1) if platform == "cpu" else len(items)
    if isinstance(fit, LinearFit):
        equations_of = in_batches(lambda item: fit.normal_equations(change_of(item)), batch_size)
        equations = _small.NormalEquations(*equations_of(items))
        if _small.in_lanes(platform, equations.gram.shape[-1]):
            batch_last = jax.tree.map(lambda part: jnp.moveaxis(part, 0, -1), equations)
            return _small.solve_lanes(batch_last) @ fit.to_columns
        return _small.solve_batch(equations, platform) @ fit.to_columns
    solvers = solvers_for(platform)
    return in_batches(lambda item: fit.deviation(model, change_of(item), solvers)[0], batch_size)(items)


def solvers_for(platform: str) -> Solvers:
    """Return solvers for use under `vmap`, whose search for the leading subspace always succeeds.

    The subspace is found by iteration from that of the mean. The iteration fails when the gap at the rank is
    no larger than the noise, and those realizations are decomposed in full.
    """
    # JAX spreads a batched LAPACK call over XLA's threads, which deadlocks when chunks run side by side.
    unbatched = sequential_vmap if platform == "cpu" else lambda function: function
    iterate = subspace.iterative(_SUBSPACE_TOLERANCE, unbatched(lambda matrix: jnp.linalg.eigh(matrix)))
    replace_failed = sequential_vmap(_replace_failed) if platform == "cpu" else _replace_failed_in_groups

    def find(eigenvalues: Array, product: subspace.Product, rank: int) -> tuple[Array, Array]:
        span, converged = iterate(eigenvalues, product, rank)

        def decompose() -> Array:
            matrix = jnp.diag(eigenvalues) + product(jnp.eye(len(eigenvalues)))
            return replace_failed(span, matrix, ~converged)

        return lax.cond(_any_in_batch(~converged), decompose, lambda: span), jnp.array(True)

    return Solvers(find, unbatched)


@custom_vmap
def _any_in_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Return the flag or, under `vmap`, one flag for the whole batch.

    A condition that differs across a batch makes JAX run both of its branches. This one stays a true branch.
    """
    return flag


@_any_in_batch.def_vmap
def _any_in_batch_rule(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _any_in_batch(flags.any()), False


def _leading_vectors(matrix: Float[Array, "p p"], rank: int) -> Float[Array, "p r"]:
    return jnp.linalg.eigh(matrix)[1][:, : -rank - 1 : -1]


def _replace_failed(
    span: Float[Array, "p r"], matrix: Float[Array, "p p"], failed: Bool[Array, ""]
) -> Float[Array, "p r"]:
    """Return `span` or, if the iteration failed, the leading eigenvectors of `matrix`."""
    return lax.cond(failed, lambda: _leading_vectors(matrix, span.shape[1]), lambda: span)


_replace_failed_in_groups = custom_vmap(_replace_failed)


@_replace_failed_in_groups.def_vmap
def _replace_failed_in_groups_rule(size: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
    """Gather the realizations that failed, and decompose them a group at a time."""
    spans, matrices, failed = (
        argument if is_batched else jnp.broadcast_to(argument, (size, *argument.shape))
        for argument, is_batched in zip(arguments, batched, strict=True)
    )
    _, order, rank = spans.shape
    library_batches = order <= _LARGEST_BATCHED_ORDER
    group_size = -(-size // _BATCHED_GROUP_SHARE) if library_batches else min(size, _UNBATCHED_GROUP_SIZE)
    # The queue ends in indices that are out of range, whose results are dropped.
    queue = jnp.flatnonzero(failed, size=size + group_size, fill_value=size)

    def decompose_group(group: Array, spans: Array) -> Array:
        members = lax.dynamic_slice_in_dim(queue, group * group_size, group_size)
        vectors = jax.vmap(partial(_leading_vectors, rank=rank))(matrices.at[members].get(mode="clip"))
        return spans.at[members].set(vectors, mode="drop")

    return lax.fori_loop(0, -(-failed.sum() // group_size), decompose_group, spans), True
