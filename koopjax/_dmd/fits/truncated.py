"""Any estimator on a realization's own leading directions, as a function of Δ.

Each realization finds the span V of the leading eigenvectors of its X'X, as `subspace` describes (G6). Any
basis of that span gives the same eigenvalues. So that the elements of K compare across realizations, it gets
the basis that is closest to the record's own leading directions, the `anchor`:

    V ← V · (anchor · V)⁻¹ · scale        K = estimate on X·V and Y·V                             (G7)
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float

from ...linalg._lanes import copy_barrier
from .. import subspace
from ..gram.features import RecordColumns, column_indices
from ..model import Model
from ..whitening import WhiteningTransform, above_rounding, solve_positive, whiten
from .base import Observed, PosedFit, Solvers, multiply, relative_residual


def estimate_reduced(model: Model, gram: Array, noise_gram: Array, rank: int) -> Float[Array, "k r"]:
    """Apply the model's estimator to the small Gram matrix of [U, X·V, Y·V]."""
    return model.solver.estimate(gram, noise_gram, rank, subspace.leading_eigenvectors)


def transposed(matrix: Array) -> Array:
    """Return the transpose as an array of its own. XLA is much slower if it folds one into a product."""
    return copy_barrier(matrix.T)


def _one_row_later(model: Model, to_x: Float[Array, "r stack"]) -> Float[Array, "r stack"]:
    """Turn a map from the stack to some directions of X into the map to the same directions of Y."""
    _, x_indices, y_indices = column_indices(model, to_x.shape[1] // (model.delays + 1))
    shift = int(y_indices[0] - x_indices[0])
    return jnp.pad(to_x[:, :-shift], ((0, 0), (shift, 0)))


class TruncatedFit(NamedTuple):
    """The terms of (G7). It implements `ReducedFit`.

    X and Y are written in the eigenvectors of the mean X'X. The maps from the stack have one row for each
    direction, because a CPU multiplies fastest with the few directions on the left.

    Attributes:
        to_inputs: The map from the stack to the whitened U.
        to_x: The map from the stack to X.
        to_x_transposed: The same, stored transposed.
        eigenvalues: Those of the mean X'X, in descending order.
        cross: The mean X'Y.
        anchor: The record's own leading directions.
        scale: One over the record's singular value along each of them.
        root: A root of the mean Gram matrix of the stack.
        assumed_noise: What the estimator takes noise to add to that matrix.
        centre: The estimate at Δ = 0.
    """

    to_inputs: Float[Array, "inputs stack"]
    to_x: Float[Array, "p stack"]
    to_x_transposed: Float[Array, "stack p"]
    eigenvalues: Float[Array, " p"]
    cross: Float[Array, "p p"]
    anchor: Float[Array, "r p"]
    scale: Float[Array, " r"]
    root: Float[Array, "stack stack"]
    assumed_noise: Float[Array, "stack stack"]
    centre: Float[Array, "k r"]

    @property
    def rank(self) -> int:
        return len(self.scale)

    @property
    def largest_array(self) -> int:
        return self.root.size

    @property
    def varying_columns(self) -> int:
        return self.rank

    def _leading_basis(self, change: Array, solvers: Solvers) -> tuple[Float[Array, "p r"], Bool[Array, ""]]:
        """Return the V of (G7), and whether the search for it converged."""
        to_x = self.to_x.astype(change.dtype)
        to_x_transposed = self.to_x_transposed.astype(change.dtype)

        def product(vectors: Array) -> Array:
            rows = transposed(vectors.astype(change.dtype))
            return copy_barrier(rows @ to_x @ change @ to_x_transposed).T.astype(vectors.dtype)

        span, converged = solvers.subspace(self.eigenvalues, product, self.rank)
        return copy_barrier(span @ (solvers.inverse(self.anchor @ span) * self.scale)), converged

    def _least_squares(self, model: Model, change: Array, solvers: Solvers, basis: Array) -> Array:
        """Return the whitened operator by least squares with no inputs, which needs only X'X and X'Y."""
        rank = self.rank
        rows = transposed(basis)
        # Past its first `rank` entries V is of the order of Δ, so there the precision of Δ is enough for the
        # mean X'Y too. One product then serves both, and it is the only large one besides that with Δ.
        cross_of_rest = self.cross.at[:rank].set(0)
        constants = jnp.concatenate([self.to_x, cross_of_rest], axis=1).astype(change.dtype)
        to_reduced_x, from_rest = jnp.split(rows.astype(change.dtype) @ constants, [len(change)], axis=1)
        to_reduced = jnp.concatenate([to_reduced_x, _one_row_later(model, to_reduced_x)])
        changed_gram, changed_cross = jnp.split(to_reduced_x @ change @ transposed(to_reduced), 2, axis=1)

        mean_rows = [rows * self.eigenvalues, rows[:, :rank] @ self.cross[:rank] + from_rest]
        mean_gram, mean_cross = jnp.split(jnp.concatenate(mean_rows) @ basis, 2)
        return solvers.unbatched(solve_positive)(mean_gram + changed_gram, mean_cross + changed_cross)

    def _estimate(self, model: Model, change: Array, solvers: Solvers, basis: Array) -> Float[Array, "k r"]:
        """Return the whitened operator on the directions `basis`."""
        if model.least_squares and not model.inputs:
            return self._least_squares(model, change, solvers, basis)
        to_reduced_x = transposed(basis) @ self.to_x
        to_joint = jnp.concatenate([self.to_inputs, to_reduced_x, _one_row_later(model, to_reduced_x)])
        from_joint = transposed(to_joint)
        joint = to_joint @ self.root.T
        gram = joint @ joint.T + multiply(to_joint, change, from_joint)
        noise_gram = to_joint @ self.assumed_noise @ from_joint
        estimate = solvers.unbatched(lambda gram, noise: estimate_reduced(model, gram, noise, self.rank))
        return estimate(gram, noise_gram)

    def deviation(self, model: Model, change: Array, solvers: Solvers) -> tuple[Array, Bool[Array, ""]]:
        basis, converged = self._leading_basis(change, solvers)
        return self._estimate(model, change, solvers, basis) - self.centre, converged

    def loadings(
        self, model: Model, change: Array, solvers: Solvers, along: Float[Array, "stack n"]
    ) -> tuple[Array, Array, Bool[Array, ""]]:
        basis, converged = self._leading_basis(change, solvers)
        operator = self._estimate(model, change, solvers, basis)
        to_reduced_x = transposed(basis) @ self.to_x
        half = to_reduced_x @ self.root.T @ self.root + to_reduced_x.astype(change.dtype) @ change
        return operator, solvers.unbatched(solve_positive)(half @ to_reduced_x.T, half @ along), converged

    def subspace_rotation(self, model: Model, change: Array) -> Float[Array, ""]:
        rank = self.rank
        if rank == len(self.eigenvalues):
            return jnp.zeros(())
        coupling = self.to_x[rank] @ change @ self.to_x[rank - 1]
        return coupling / (self.eigenvalues[rank - 1] - self.eigenvalues[rank])


def signs_of_largest(vectors: Float[Array, "n count"]) -> Float[Array, " count"]:
    """Return the sign of each column's largest entry, which fixes the sign of a singular vector."""
    return jnp.sign(jnp.take_along_axis(vectors, jnp.abs(vectors).argmax(axis=0)[None], axis=0))[0]


def _singular_directions(x: Float[Array, "stack p"]) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    """Return the singular values, and the right singular vectors as columns."""
    _, singular_values, directions = jnp.linalg.svd(x, full_matrices=False)
    return singular_values, directions.T


def record_directions(x: Float[Array, "stack p"], scales: Array) -> tuple[Array, Array]:
    """Return the singular values of the record's X, zero where they are rounding, and their directions.

    `x` is a root of X'X, and `scales` are the `rounding_scales`.
    """
    singular_values, directions = _singular_directions(x)
    column_scales = jnp.maximum(scales[-x.shape[1] :], jnp.linalg.norm(x, axis=0))
    scales_along = jnp.linalg.norm(column_scales[:, None] * directions, axis=0)
    return above_rounding(singular_values, scales_along), directions * signs_of_largest(directions)


def inverse_singular_values(singular_values: Array, rank: int) -> Float[Array, " r"]:
    """Return `TruncatedFit.scale`. A rank above the record's gives NaN, since traced values cannot raise."""
    return 1 / jnp.where(singular_values > 0, singular_values, jnp.nan)[:rank]


def truncated_transform(input_whitening: Array, scale: Array, centre: Array) -> WhiteningTransform:
    """Return the transform from the whitened coordinates to those of the record's leading directions."""
    rank = len(scale)
    left = block_diag(input_whitening, jnp.diag(scale))
    right = jnp.diag(1 / scale)
    return WhiteningTransform(left @ centre / scale, left, right, centre[-rank:], jnp.eye(rank), right)


def observed_truncated(joint: Array, transform: WhiteningTransform, centre: Array) -> Observed:
    """Return the `Observed` of a truncated fit. `joint` is a root of the Gram matrix of [U, X·V, Y·V]."""
    regressors = len(centre)
    targets = joint[:, regressors:] @ transform.right
    residual = relative_residual(joint[:, :regressors], targets, centre @ transform.right)
    return Observed(transform.mean, transform.whitened_mean, jnp.zeros(regressors, bool), residual)


def pose_truncated(
    model: Model,
    columns: RecordColumns,
    roots: Float[Array, "2 stack stack"],
    scales: Array,
    assumed_noise: Float[Array, "stack stack"],
) -> tuple[PosedFit, Observed]:
    """Pose a truncated fit about the mean Gram matrix, and fit the record as it was given.

    `roots` holds a root of each of those two Gram matrices, and `scales` are the `rounding_scales`.
    """
    assert model.rank is not None
    rank = model.rank
    mean_root, record_root = roots
    record_values, directions = record_directions(record_root @ columns.x, scales)
    directions = directions[:, :rank]
    scale = inverse_singular_values(record_values, rank)
    mean_values, eigenvectors = _singular_directions(mean_root @ columns.x)
    anchor = directions.T @ eigenvectors
    inputs = columns.inputs.shape[1]

    def estimate_at(root_and_basis: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        root, basis = root_and_basis
        whitening = whiten(root @ columns.inputs, scales[:inputs]).forward if inputs else jnp.zeros((0, 0))
        to_joint = jnp.concatenate([columns.inputs @ whitening, columns.x @ basis, columns.y @ basis], axis=1)
        joint = root @ to_joint
        noise_gram = to_joint.T @ lax.stop_gradient(assumed_noise) @ to_joint
        return estimate_reduced(model, joint.T @ joint, noise_gram, rank), whitening, joint

    # At Δ = 0 no subspace has to be found, and a loop over the two Gram matrices is compiled once.
    mean_basis = eigenvectors[:, :rank] @ jnp.linalg.inv(anchor[:, :rank])
    bases = jnp.stack([mean_basis, directions]) * scale
    centres, input_whitenings, joints = lax.map(estimate_at, (roots, bases))

    to_inputs = (columns.inputs @ input_whitenings[0]).T
    to_x = (columns.x @ eigenvectors).T
    fit = TruncatedFit(
        to_inputs=to_inputs,
        to_x=to_x,
        to_x_transposed=to_x.T,
        eigenvalues=mean_values**2,
        cross=(to_x @ mean_root.T) @ (mean_root @ _one_row_later(model, to_x).T),
        anchor=anchor,
        scale=scale,
        root=mean_root,
        assumed_noise=assumed_noise,
        centre=centres[0],
    )
    posed = PosedFit(
        fit=fit,
        transform=truncated_transform(input_whitenings[0], scale, centres[0]),
        dependent=jnp.zeros(inputs + rank, bool),
        basis=directions,
        to_regressors=jnp.concatenate([to_inputs, to_x[:rank] / mean_values[:rank, None]]).T,
    )
    record_transform = truncated_transform(input_whitenings[1], scale, centres[1])
    return posed, observed_truncated(joints[1], record_transform, centres[1])
