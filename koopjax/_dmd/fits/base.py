"""The interface of a fit, which is all that the theory and the samplers know of it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ..model import Model
from ..subspace import SubspaceSolver, differentiable
from ..whitening import WhiteningTransform

Change = TypeVar("Change", contravariant=True)
"""The form of Δ: one matrix, or a `SnapshotChange` for the method of snapshots."""

Function = TypeVar("Function", bound=Callable[..., object])


class Unbatching(Protocol):
    """A decorator that says how a function with LAPACK calls is to be run under `vmap`."""

    def __call__(self, function: Function, /) -> Function: ...


def _unchanged(function: Function, /) -> Function:
    return function


class Solvers(NamedTuple):
    """The numerical methods that a fit uses. The defaults are those of the theory.

    Attributes:
        subspace: Finds the leading eigenvectors of a perturbed diagonal matrix.
        unbatched: Wraps the small dense solves. A CPU takes them one at a time, and a GPU in batches.
    """

    subspace: SubspaceSolver = differentiable
    unbatched: Unbatching = _unchanged

    def inverse(self, matrix: Array) -> Array:
        """Return the inverse of one small matrix."""
        return self.unbatched(lambda one: jnp.linalg.inv(one))(matrix)


class GramFit(Protocol[Change]):
    """A fit as a function of Δ. It is a pytree of arrays, so it can pass between compiled programs.

    Δ may come in float32. A fit multiplies by it in that precision, and does the rest in float64.
    """

    @property
    def largest_array(self) -> int:
        """The number of elements in the largest array of one realization, which sets the size of a batch."""

    @property
    def varying_columns(self) -> int:
        """How many columns of K, counted from the last, depend on Δ. The others only shift delayed copies."""

    def deviation(self, model: Model, change: Change, solvers: Solvers) -> tuple[Array, Bool[Array, ""]]:
        """Return the deviation D of the fit's `WhiteningTransform`, and whether `solvers.subspace` converged.

        D is zero at Δ = 0. With the default solvers it is differentiable there.
        """


class ReducedFit(GramFit[Change], Protocol[Change]):
    """A fit that keeps only the leading directions of each realization."""

    @property
    def rank(self) -> int:
        """The number of directions kept."""

    def loadings(
        self, model: Model, change: Change, solvers: Solvers, along: Array
    ) -> tuple[Array, Array, Bool[Array, ""]]:
        """Return the whitened operator, the loadings, and whether `solvers.subspace` converged.

        The loadings are the regression of the columns that `along` selects on the fit's coordinates (G17).
        """

    def subspace_rotation(self, model: Model, change: Change) -> Float[Array, ""]:
        """Return the angle by which the last direction kept turns towards the next, to first order."""


class Observed(NamedTuple):
    """The fit to the record as it was given, with no noise added.

    Attributes:
        operator: The rows of the inputs, and then K.
        whitened: A well-conditioned matrix with the eigenvalues of K.
        dependent: True for each regressor that is a combination of earlier ones.
        relative_residual: The length of the one-step error over that of K = 0. It is at most 1 for least
            squares. Above 1, the operator predicts worse than no operator at all.
    """

    operator: Float[Array, "k p"]
    whitened: Float[Array, "p p"]
    dependent: Bool[Array, " k"]
    relative_residual: Float[Array, ""]


class PosedFit(NamedTuple):
    """A fit about one Gram matrix of the stack, with what is needed to interpret it.

    Attributes:
        fit: The fit as a function of Δ.
        transform: The map from its deviation to the operator.
        dependent: True for each regressor that is a combination of earlier ones.
        basis: The record's leading directions, in which a truncated fit is expressed, or else None.
        to_regressors: The map from the stack to the regressors, whitened at Δ = 0.
    """

    fit: GramFit[Array]
    transform: WhiteningTransform
    dependent: Bool[Array, " k"]
    basis: Float[Array, "features p"] | None
    to_regressors: Float[Array, "stack k"]


def relative_residual(
    regressors: Float[Array, "rows k"], targets: Float[Array, "rows p"], operator: Float[Array, "k p"]
) -> Float[Array, ""]:
    """Return ‖targets − regressors · operator‖ / ‖targets‖, or 0 if there is nothing to predict."""
    regressors, targets, operator = lax.stop_gradient((regressors, targets, operator))
    length = jnp.linalg.norm(targets)
    return jnp.linalg.norm(targets - regressors @ operator) / jnp.where(length > 0, length, jnp.inf)


def multiply(left: Array, change: Array, right: Array) -> Array:
    """Return left · change · right, computed in the precision of `change` and returned in that of `left`."""
    return (left.astype(change.dtype) @ change @ right.astype(change.dtype)).astype(left.dtype)
