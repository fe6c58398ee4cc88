"""The method of snapshots: a truncated fit from XX' and YX', for records with more features than pairs.

Write the record as `record`·Q', where Q is an orthonormal basis of the directions that its rows span. Noise E
then enters the products of rows only through EQ and EE':

    change of the products = EQ · record' + record · (EQ)' + (EE' − its mean)                     (G16)

The products of snapshots are sums of those along diagonals, and (G6) and (G7) apply to XX' as they do to X'X.
Under `independent` noise the rows come twice: first for X, and then for Y. These records are never padded.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float, Int

from ..._noise import filtering
from ..._noise.covariance import covariance_root, symmetric_root
from ...linalg._lanes import copy_barrier, fusion_barrier
from ..gram.stack import lags_between_copies
from ..model import Model
from ..snapshots import Snapshots, detrended, embed, remove_trend, rounding_scales
from ..whitening import (
    WhiteningTransform,
    above_rounding,
    solve_positive,
    square_factor,
    triangular_factor,
    whiten,
    zero_with_gradient_of,
)
from .base import Observed, Solvers
from .truncated import (
    estimate_reduced,
    inverse_singular_values,
    observed_truncated,
    signs_of_largest,
    transposed,
    truncated_transform,
)


class SnapshotChange(NamedTuple):
    """The Δ of this fit.

    Attributes:
        in_span: EQ, the noise within the record's span.
        products: EE', less its mean.
    """

    in_span: Float[Array, "rows t"]
    products: Float[Array, "rows rows"]


def snapshot_products(products: Float[Array, "rows rows"], delays: int) -> Float[Array, "starts starts"]:
    """Turn the products of rows into those of the snapshots that start on them, in log(delays) steps.

    Each is a sum of `delays` entries along a diagonal, found by doubling the number summed.
    """
    if delays == 1:
        return products
    half = delays // 2
    # Without the outer barrier, XLA computes the early steps many times over. Without the inner one, it hands
    # the gradient of all steps as one kernel to a library that crashes on it (JAX 0.10, on a CPU).
    of_half = fusion_barrier(copy_barrier(snapshot_products(products, half)))
    doubled = of_half[:-half, :-half] + of_half[half:, half:]
    return doubled if delays % 2 == 0 else doubled[:-1, :-1] + products[delays - 1 :, delays - 1 :]


def _snapshot_root(root: Array, delays: int) -> Array:
    """Do for a root of the products what `snapshot_products` does for the products, without squaring it.

    Column t of the result stands for the snapshot that starts on row t. The snapshots themselves, which may
    have millions of features, are never formed.
    """
    if delays == 1:
        return root
    half = delays // 2
    of_half = _snapshot_root(root, half)
    starts = root.shape[1] - delays + 1
    parts = [of_half[:, :starts], of_half[:, half : half + starts]]
    if delays % 2:
        parts.append(root[:, delays - 1 :])
    stacked = jnp.concatenate(parts)
    return jnp.linalg.qr(stacked, mode="r") if len(stacked) > starts else stacked


def _row_weights(weights: Float[Array, "pairs r"], data: Snapshots, delays: int, rows: int) -> Array:
    """Return, for each delayed copy, the weights on the record's rows that give its part of X'·weights."""
    copies = np.arange(delays)[:, None]
    return jnp.zeros((delays, rows, weights.shape[1])).at[copies, data.pair_starts + copies].set(weights)


class SnapshotSolution(NamedTuple):
    """The fit to one realization.

    Attributes:
        operator: The whitened operator.
        x: The snapshots of X in the fit's coordinates.
        weights: The fit's directions are X' times these.
        converged: Whether the subspace solver converged.
    """

    operator: Float[Array, "k r"]
    x: Float[Array, "pairs r"]
    weights: Float[Array, "pairs r"]
    converged: Bool[Array, ""]


class SnapshotFit(NamedTuple):
    """The fit as a function of a `SnapshotChange`. It implements `ReducedFit`.

    Attributes:
        record: The record's rows in the basis Q.
        x_starts: The row on which each snapshot of X starts.
        y_starts: The same for Y.
        inputs: The whitened U.
        eigenvectors: Those of the mean XX'.
        eigenvalues: Its eigenvalues, in descending order.
        cross: The mean YX', times `eigenvectors`.
        record_weights: The record's own leading directions are its X' times these.
        anchor: The record's X along those directions, transposed, times `eigenvectors`.
        scale: One over the record's singular value along each of them.
        noise_gram: What the estimator takes noise to add to the Gram matrix of [U, X·V, Y·V].
        centre: The estimate at Δ = 0.
    """

    record: Float[Array, "rows t"]
    x_starts: Int[Array, " pairs"]
    y_starts: Int[Array, " pairs"]
    inputs: Float[Array, "pairs inputs"]
    eigenvectors: Float[Array, "pairs pairs"]
    eigenvalues: Float[Array, " pairs"]
    cross: Float[Array, "pairs pairs"]
    record_weights: Float[Array, "pairs r"]
    anchor: Float[Array, "r pairs"]
    scale: Float[Array, " r"]
    noise_gram: Float[Array, "joint joint"]
    centre: Float[Array, "k r"]

    @property
    def rank(self) -> int:
        return len(self.scale)

    @property
    def largest_array(self) -> int:
        return 4 * len(self.record) ** 2

    @property
    def varying_columns(self) -> int:
        return self.rank

    def _changed_products(self, model: Model, change: SnapshotChange) -> tuple[Array, Array]:
        """Return the first term of (G16) and the whole of it, for the snapshots that start on each row."""
        with_record = change.in_span @ self.record.T.astype(change.in_span.dtype)
        with_record = snapshot_products(with_record, model.delays)
        return with_record, with_record + with_record.T + snapshot_products(change.products, model.delays)

    def _times(self, products: Array, vectors: Float[Array, "pairs c"]) -> Float[Array, "starts c"]:
        """Multiply the columns of `products` that belong to X by `vectors`, in its own precision."""
        on_starts = jnp.zeros((len(products), vectors.shape[1]), products.dtype)
        on_starts = on_starts.at[self.x_starts].set(vectors.astype(products.dtype))
        return (products @ on_starts).astype(vectors.dtype)

    def solve(self, model: Model, change: SnapshotChange, solvers: Solvers) -> SnapshotSolution:
        """Fit one realization."""
        with_record, changed = self._changed_products(model, change)

        def product(vectors: Array) -> Array:
            moved = self._times(changed, self.eigenvectors @ vectors)[self.x_starts]
            return transposed(transposed(moved) @ self.eigenvectors)

        span, converged = solvers.subspace(self.eigenvalues, product, self.rank)
        vectors = self.eigenvectors @ span
        noise_along_anchor = self._times(with_record, self.record_weights)[self.x_starts]
        alignment = solvers.inverse(self.anchor @ span + noise_along_anchor.T @ vectors) * self.scale
        moved = self._times(changed, vectors)
        x = (self.eigenvectors @ (self.eigenvalues[:, None] * span) + moved[self.x_starts]) @ alignment
        y = (self.cross @ span + moved[self.y_starts]) @ alignment
        joint = jnp.concatenate([self.inputs, x, y], axis=1)
        estimate = solvers.unbatched(lambda gram: estimate_reduced(model, gram, self.noise_gram, self.rank))
        return SnapshotSolution(estimate(joint.T @ joint), x, vectors @ alignment, converged)

    def deviation(
        self, model: Model, change: SnapshotChange, solvers: Solvers
    ) -> tuple[Array, Bool[Array, ""]]:
        solution = self.solve(model, change, solvers)
        return solution.operator - self.centre, solution.converged

    def loadings(
        self, model: Model, change: SnapshotChange, solvers: Solvers, along: Float[Array, "t q"]
    ) -> tuple[Array, Array, Bool[Array, ""]]:
        operator, x, _, converged = self.solve(model, change, solvers)
        channels = (self.record @ along + change.in_span @ along.astype(change.in_span.dtype))[self.x_starts]
        return operator, solvers.unbatched(solve_positive)(x.T @ x, x.T @ channels), converged

    def subspace_rotation(self, model: Model, change: SnapshotChange) -> Float[Array, ""]:
        rank = self.rank
        _, changed = self._changed_products(model, change)
        moved = self._times(changed, self.eigenvectors[:, rank - 1 : rank])[self.x_starts, 0]
        return self.eigenvectors[:, rank] @ moved / (self.eigenvalues[rank - 1] - self.eigenvalues[rank])


class RowFilter(NamedTuple):
    """What the noise filter and the detrending do to white noise, as a linear map along the rows.

    Attributes:
        root: The symmetric root of the noise's correlation between rows, or None for white noise.
        trend: The orthonormal basis of the trends that are removed.
    """

    root: Float[Array, "rows rows"] | None
    trend: Float[Array, "rows terms"]

    def _colour(self, series: Array) -> Array:
        return series if self.root is None else self.root.astype(series.real.dtype) @ series

    def apply(self, white: Array) -> Array:
        """Turn white noise into the noise that the fit sees."""
        return remove_trend(self._colour(white), self.trend)

    def apply_transposed(self, weights: Array) -> Array:
        """Turn weights on the noise that the fit sees into weights on white noise."""
        return self._colour(remove_trend(weights, self.trend))

    @property
    def covariance(self) -> Float[Array, "rows rows"]:
        """The covariance between the rows of unit noise."""
        return self.apply(self.apply_transposed(jnp.eye(len(self.trend))))


class RowNoise(NamedTuple):
    """What the fit needs to know of Σ, the covariance of the noise on one row.

    Attributes:
        root: A root of Σ.
        in_span: Q'ΣQ.
        trace: tr Σ.
        trace_of_square: tr Σ².
        diagonal_squares: The part of tr Σ² that pairs a source with itself, through which kurtosis acts.
        row_filter: How the noise is correlated between rows.
    """

    root: Array
    in_span: Float[Array, "t t"]
    trace: Float[Array, ""]
    trace_of_square: Float[Array, ""]
    diagonal_squares: Float[Array, ""]
    row_filter: RowFilter


class SnapshotProblem(NamedTuple):
    """A wide record and its noise, posed as a fit about the expected products of snapshots.

    Attributes:
        values: The state's channels, detrended.
        span: Q.
        noise: The covariance of the noise.
        zero_change: A Δ of zeros that carries the derivative of the expected products in sigma.
        fit: The fit as a function of Δ.
        transform: The map from its deviation to the operator.
        observed: The fit to the record as it was given.
        basis: The record's leading directions, in which the operator is expressed.
        noise_share: The share of X'X that noise supplies, averaged over the directions kept.
    """

    values: Float[Array, "record_rows n"]
    span: Float[Array, "n t"]
    noise: RowNoise
    zero_change: SnapshotChange
    fit: SnapshotFit
    transform: WhiteningTransform
    observed: Observed
    basis: Float[Array, "features r"]
    noise_share: Float[Array, ""]


def _row_filter(model: Model, data: Snapshots) -> RowFilter:
    rows = len(data.values)
    if not model.coloured:
        return RowFilter(None, data.trend if model.shared_noise else jnp.zeros((2 * rows, 0)))
    index = jnp.arange(rows)
    segment = jnp.searchsorted(data.starts, index, side="right")
    correlation = filtering.autocorrelations(data, rows)[0, rows + index - index[:, None]]
    return RowFilter(symmetric_root(correlation * (segment == segment[:, None])), data.trend)


def _state_noise_root(model: Model, sigma: Array) -> Array:
    """Return the root of the noise's covariance on the state's channels. The inputs are exact."""
    states = len(sigma) - model.inputs
    return covariance_root(sigma[:states] if sigma.ndim == 1 else sigma[:states, :states])


def _row_noise(model: Model, data: Snapshots, sigma: Array, span: Array) -> RowNoise:
    root = _state_noise_root(model, sigma)
    if root.ndim == 1:
        root_in_span = root[:, None] * span
        source_products = source_variances = root**2
    else:
        root_in_span = root @ span
        source_products = root @ root.T
        source_variances = jnp.diag(source_products)
    return RowNoise(
        root=root,
        in_span=root_in_span.T @ root_in_span,
        trace=source_variances.sum(),
        trace_of_square=jnp.sum(source_products**2),
        diagonal_squares=jnp.sum(source_variances**2),
        row_filter=_row_filter(model, data),
    )


def _root_spectrum(
    root: Float[Array, "height pairs"],
) -> tuple[Float[Array, " pairs"], Float[Array, "pairs pairs"]]:
    """Return the roots of the eigenvalues of root'·root in descending order, and its eigenvectors."""
    _, singular_values, vectors = jnp.linalg.svd(square_factor(root))
    return singular_values, vectors.T


def _resolved(model: Model, data: Snapshots, singular_values: Array) -> Array:
    """Return the singular values of X, with zeros for those that are only rounding error."""
    of_states = rounding_scales(model, data)[model.inputs * model.delays :]
    total = jnp.maximum(jnp.linalg.norm(of_states), jnp.linalg.norm(singular_values))
    return above_rounding(singular_values, total / len(singular_values) ** 0.5)


def _assumed_noise_gram(
    model: Model, data: Snapshots, weights: Float[Array, "pairs r"], noisy_products: Float[Array, "rows rows"]
) -> Float[Array, "joint joint"]:
    """Return what noise adds to the Gram matrix of [U, X·V, Y·V], where V = X'·weights.

    `noisy_products` is the mean of ZΣZ' for the rows Z of the record.
    """
    row_weights = _row_weights(weights, data, model.delays, len(noisy_products))
    blocks = jnp.einsum("axi,bxj->abij", row_weights, noisy_products @ row_weights)
    correlation = filtering.autocorrelations(data, model.delays)[0]
    lags = lags_between_copies(model.delays - 1) + model.delays
    same = jnp.tensordot(correlation[lags], blocks, 2)
    cross = jnp.tensordot(correlation[lags + 1], blocks, 2) * model.shared_noise
    inputs = model.inputs * model.delays
    return block_diag(jnp.zeros((inputs, inputs)), len(weights) * jnp.block([[same, cross], [cross.T, same]]))


def pose_snapshot_problem(model: Model, data: Snapshots, sigma: Array) -> SnapshotProblem:
    """Pose a truncated fit about the products of snapshots that noise of this sigma gives on average."""
    assert model.rank is not None
    rank = model.rank
    delays = model.delays
    values, controls = jnp.split(lax.stop_gradient(detrended(data)), [len(sigma) - model.inputs], axis=1)
    span, factor = jnp.linalg.qr(values.T)
    signs = jnp.where(jnp.diag(factor) < 0, -1, 1)
    span = span * signs
    record = jnp.tile(factor.T * signs, (model.noise_draws, 1))
    x_starts = data.pair_starts
    y_starts = x_starts + 1 + (0 if model.shared_noise else len(values))
    # These have the same products as X and Y, but at most as many columns as there are snapshots.
    reduced = _snapshot_root(record.T, delays).T
    x = reduced[x_starts]
    y = reduced[y_starts]

    # The record's own leading directions.
    record_values, record_vectors = _root_spectrum(x.T)
    scale = inverse_singular_values(_resolved(model, data, record_values), rank)
    record_weights = record_vectors[:, :rank] * scale
    basis = (values.T @ _row_weights(record_weights, data, delays, len(values))).reshape(-1, rank)
    signs = signs_of_largest(basis)
    basis = basis * signs
    record_weights = record_weights * signs
    directions = x.T @ record_weights
    record_x = x @ directions

    inputs = embed(controls, x_starts, delays)
    input_scales = rounding_scales(model, data)[: model.inputs * delays]
    input_whitening = whiten(inputs, input_scales).forward if model.inputs else jnp.zeros((0, 0))
    inputs = inputs @ input_whitening

    # The expected products, and their eigenvectors.
    noise = _row_noise(model, data, sigma, span)
    row_covariance = noise.row_filter.covariance
    noise_products = snapshot_products(lax.stop_gradient(noise.trace) * row_covariance, delays)[:, x_starts]
    record_root = record_values[:, None] * record_vectors.T
    mean_values, eigenvectors = _root_spectrum(
        jnp.concatenate([record_root, symmetric_root(noise_products[x_starts])])
    )
    cross = y @ (x.T @ eigenvectors) + noise_products[y_starts] @ eigenvectors
    anchor = record_x.T @ eigenvectors

    def estimate_at(coordinates: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        joint, weights, noisy_products = coordinates
        noise_gram = jnp.zeros((joint.shape[1],) * 2)
        if model.solver.uses_noise_gram:
            noise_gram = _assumed_noise_gram(model, data, weights, noisy_products)
        centre = estimate_reduced(model, joint.T @ joint, lax.stop_gradient(noise_gram), rank)
        return centre, noise_gram

    # At Δ = 0 no subspace has to be found, and a loop over the mean and the record is compiled once.
    alignment = jnp.linalg.inv(anchor[:, :rank]) * scale
    leading = eigenvectors[:, :rank]
    mean_joint = [inputs, leading * mean_values[:rank] ** 2 @ alignment, cross[:, :rank] @ alignment]
    record_joint = [inputs, record_x * scale, y @ directions * scale]
    joints = jnp.stack([jnp.concatenate(mean_joint, axis=1), jnp.concatenate(record_joint, axis=1)])
    weights = jnp.stack([leading @ alignment, record_weights * scale])
    weighted = record @ noise.in_span @ record.T
    noisy_products = jnp.stack([weighted + noise.trace_of_square * row_covariance, weighted])
    centres, noise_grams = lax.map(estimate_at, (joints, weights, noisy_products))

    fit = SnapshotFit(
        record=record,
        x_starts=x_starts,
        y_starts=y_starts,
        inputs=inputs,
        eigenvectors=eigenvectors,
        eigenvalues=mean_values**2,
        cross=cross,
        record_weights=record_weights,
        anchor=anchor,
        scale=scale,
        noise_gram=noise_grams[0],
        centre=centres[0],
    )
    record_transform = truncated_transform(input_whitening, scale, centres[1])
    noise_energy = jnp.sum(leading * (noise_products[x_starts] @ leading), axis=0)
    return SnapshotProblem(
        values=values,
        span=span,
        noise=noise,
        zero_change=SnapshotChange(
            jnp.zeros_like(record), zero_with_gradient_of(noise.trace) * row_covariance
        ),
        fit=fit,
        transform=truncated_transform(input_whitening, scale, centres[0]),
        observed=observed_truncated(joints[1], record_transform, centres[1]),
        basis=basis,
        noise_share=jnp.mean(noise_energy / mean_values[:rank] ** 2),
    )


def snapshot_singular_values(
    model: Model, data: Snapshots, sigma: Array
) -> tuple[Float[Array, " pairs"], Float[Array, " pairs"]]:
    """Return the singular values of X, and for each the level of the noise beside it.

    That level is the length that noise would have along one feature, if in every direction of time it were
    as strong as it is along that singular vector.
    """
    states = len(sigma) - model.inputs
    starts = data.pair_starts
    root = _snapshot_root(triangular_factor(detrended(data)[:, :states].T), model.delays)
    singular_values, vectors = _root_spectrum(root[:, starts])
    unit_products = snapshot_products(_row_filter(model, data).covariance, model.delays)[starts][:, starts]
    unit_energy = jnp.abs(jnp.sum(vectors * (unit_products @ vectors), axis=0))
    noise_energy = jnp.sum(_state_noise_root(model, sigma) ** 2) * unit_energy
    noise_lengths = jnp.sqrt(noise_energy * len(starts) / (states * model.delays))
    return _resolved(model, data, singular_values), noise_lengths
