"""Any estimator on all features, as a function of Δ.

With J the map from the stack to the whitened [U, X, Y],

    D = estimate(gram + J'ΔJ) − centre                                                            (G5)
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from .. import subspace
from ..gram.features import RecordColumns
from ..model import Model
from ..whitening import Whitening, WhiteningTransform, whiten
from .base import PosedFit, Solvers, multiply


class WhitenedColumns(NamedTuple):
    """The columns of a fit on all features, in the basis that whitens its regressors.

    Attributes:
        whitening: That of [U, X].
        to_regressors: The map from the stack to the whitened [U, X].
        to_y: The map from the stack to Y, in the same basis as X.
    """

    whitening: Whitening
    to_regressors: Float[Array, "stack k"]
    to_y: Float[Array, "stack p"]

    @property
    def state_forward(self) -> Float[Array, "p p"]:
        """The block of the whitening that belongs to X."""
        order = self.to_y.shape[1]
        return self.whitening.forward[-order:, -order:]

    @property
    def state_backward(self) -> Float[Array, "p p"]:
        """The inverse of `state_forward`."""
        order = self.to_y.shape[1]
        return self.whitening.backward[-order:, -order:]

    def transform(self, mean: Array, centre: Array, varying: int) -> WhiteningTransform:
        """Return the transform about the operator `mean`, which is `centre` in the whitened basis."""
        order = self.to_y.shape[1]
        return WhiteningTransform(
            mean=mean,
            left=self.whitening.forward,
            right=self.state_backward * (np.arange(order) >= order - varying),
            whitened_mean=centre[-order:],
            output_whitening=jnp.eye(order),
            left_inverse=self.state_backward,
        )


def whitened_columns(columns: RecordColumns, root: Array, scales: Array) -> WhitenedColumns:
    """Whiten the regressors under the Gram matrix root'·root, and take Y into the same basis."""
    to_regressors = jnp.concatenate([columns.inputs, columns.x], axis=1)
    whitening = whiten(root @ to_regressors, scales)
    order = columns.y.shape[1]
    to_y = columns.y @ whitening.forward[-order:, -order:]
    return WhitenedColumns(whitening, to_regressors @ whitening.forward, to_y)


def count_varying_columns(model: Model, order: int) -> int:
    """Return how many columns of K noise can move. Under sensor noise, older copies in Y are columns of X."""
    return order // model.delays if model.shared_noise and model.solver.keeps_shifts else order


class FullRankFit(NamedTuple):
    """The terms of (G5). It implements `GramFit`.

    Attributes:
        to_joint: J.
        gram: The mean Gram matrix of the whitened [U, X, Y].
        noise_gram: What the estimator takes noise to add to it.
        centre: The estimate at Δ = 0.
        eigensystem: If the estimator asks for leading eigenvectors, the decomposition of the matrix that it
            passes at Δ = 0. Those of a realization are found as a perturbation of it.
    """

    to_joint: Float[Array, "stack joint"]
    gram: Float[Array, "joint joint"]
    noise_gram: Float[Array, "joint joint"]
    centre: Float[Array, "k p"]
    eigensystem: tuple[Array, Array] | None

    @property
    def largest_array(self) -> int:
        return len(self.to_joint) ** 2

    @property
    def varying_columns(self) -> int:
        return self.centre.shape[1]

    def deviation(self, model: Model, change: Array, solvers: Solvers) -> tuple[Array, Bool[Array, ""]]:
        def estimate(gram: Array) -> tuple[Array, Array]:
            converged = jnp.array(True)

            def leading(matrix: Array, count: int) -> Array:
                nonlocal converged
                assert self.eigensystem is not None
                eigenvalues, eigenvectors = self.eigensystem
                perturbation = eigenvectors.T @ matrix @ eigenvectors - jnp.diag(eigenvalues)
                basis, converged = solvers.subspace(eigenvalues, lambda v: perturbation @ v, count)
                return eigenvectors @ basis

            operator = model.solver.estimate(gram, self.noise_gram, self.centre.shape[1], leading)
            return operator, converged

        gram = self.gram + multiply(self.to_joint.T, change, self.to_joint)
        operator, converged = solvers.unbatched(estimate)(gram)
        return operator - self.centre, converged


def pose_full_rank(
    model: Model,
    columns: RecordColumns,
    root: Float[Array, "stack stack"],
    scales: Float[Array, " k"],
    assumed_noise: Float[Array, "stack stack"],
) -> PosedFit:
    """Pose the model's estimator about the Gram matrix root'·root. `scales` are the `rounding_scales`."""
    whitened = whitened_columns(columns, root, scales)
    order = columns.y.shape[1]
    to_joint = jnp.concatenate([whitened.to_regressors, whitened.to_y], axis=1)
    joint = root @ to_joint
    # A dependent feature is zero in this basis. It is fitted as a constant, and cleared afterwards.
    dependent_diagonal = whitened.whitening.dependent_diagonal
    constants = jnp.concatenate([dependent_diagonal, dependent_diagonal[:, -order:]], axis=1)
    gram = joint.T @ joint + constants.T @ constants
    noise_gram = to_joint.T @ assumed_noise @ to_joint

    eigensystem = None

    def leading(matrix: Array, count: int) -> Array:
        nonlocal eigensystem
        eigensystem = subspace.descending_eigh(matrix)
        return eigensystem[1][:, :count]

    centre = model.solver.estimate(lax.stop_gradient(gram), lax.stop_gradient(noise_gram), order, leading)
    cleared = centre - dependent_diagonal[:, -order:]
    mean = whitened.whitening.forward @ cleared @ whitened.state_backward
    return PosedFit(
        fit=FullRankFit(to_joint, gram, noise_gram, centre, eigensystem),
        transform=whitened.transform(mean, cleared, count_varying_columns(model, order)),
        dependent=~whitened.whitening.independent,
        basis=None,
        to_regressors=whitened.to_regressors,
    )
