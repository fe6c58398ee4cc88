"""Least squares on all features, as a function of Δ.

With A the map from the stack to the whitened regressors, and B that to the residuals of the mean fit,

    D = (I + A'ΔA)⁻¹ · A'ΔB · to_columns                                                          (G4)

No large sums are subtracted, so a small deviation keeps its digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from ..gram.features import RecordColumns, column_indices
from ..model import Model
from ..whitening import solve_positive
from .base import PosedFit, Solvers
from .full_rank import count_varying_columns, whitened_columns


class LeastSquaresFit(NamedTuple):
    """The terms of (G4). It implements `GramFit`.

    Attributes:
        to_regressors: A.
        to_residuals: B, for the columns of Y that are not also columns of X.
        gram: The mean Gram matrix of the whitened regressors, which is the identity up to rounding.
        to_columns: The map from those columns of Y to the whitened ones.
    """

    to_regressors: Float[Array, "stack k"]
    to_residuals: Float[Array, "stack varying"]
    gram: Float[Array, "k k"]
    to_columns: Float[Array, "varying p"]

    @property
    def largest_array(self) -> int:
        return len(self.to_regressors) ** 2

    @property
    def varying_columns(self) -> int:
        return len(self.to_columns)

    def normal_equations(self, change: Float[Array, "stack stack"]) -> tuple[Array, Array]:
        """Return I + A'ΔA and A'ΔB, for a caller that solves a whole batch of them at once."""
        to_regressors = self.to_regressors.astype(change.dtype)
        half = to_regressors.T @ change
        right_side = half @ self.to_residuals.astype(change.dtype)
        return self.gram + half @ to_regressors, right_side.astype(self.gram.dtype)

    def deviation(self, model: Model, change: Array, solvers: Solvers) -> tuple[Array, Bool[Array, ""]]:
        return solve_positive(*self.normal_equations(change)) @ self.to_columns, jnp.array(True)


def pose_least_squares(
    model: Model, columns: RecordColumns, root: Float[Array, "stack stack"], scales: Float[Array, " k"]
) -> PosedFit:
    """Pose least squares about the Gram matrix root'·root. `scales` are the `rounding_scales`."""
    whitened = whitened_columns(columns, root, scales)
    regressors = root @ whitened.to_regressors
    gram = regressors.T @ regressors + whitened.whitening.dependent_diagonal
    # The regression of every column of the stack on the whitened regressors.
    coefficients = solve_positive(gram, regressors.T @ root)

    varying = count_varying_columns(model, columns.y.shape[1])
    _, _, y_indices = column_indices(model, len(root) // (model.delays + 1))
    newest = y_indices[-varying:]
    to_residuals = jnp.eye(len(root))[:, newest] - whitened.to_regressors @ coefficients[:, newest]
    to_columns = columns.y[newest][:, -varying:] @ whitened.state_forward[-varying:]

    mean = whitened.whitening.forward @ (coefficients @ columns.y)
    return PosedFit(
        fit=LeastSquaresFit(whitened.to_regressors, to_residuals, gram, to_columns),
        transform=whitened.transform(mean, coefficients @ whitened.to_y, varying),
        dependent=~whitened.whitening.independent,
        basis=None,
        to_regressors=whitened.to_regressors,
    )
