"""A fit as a function of Δ, by which the stack's Gram matrix differs from its mean (G4 to G7).

It comes in three shapes. `LeastSquaresFit` is least squares on all features, `FullRankFit` is another
estimator on
them, and `TruncatedFit` is any estimator on a realization's own leading directions. Each gives the
deviation D of `WhiteningTransform`, with the inputs' rows first. Equations are in docs/derivation.md.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float

from ..._noise import covariance as noise
from ...linalg._eigen import copy_barrier
from ..basis import WhiteningTransform, above_rounding, solve_positive, triangular_factor, whiten
from ..model import Model
from ..snapshots import Snapshots, embed, rounding_scales
from . import estimators, subspace
from .features import Features


class Solvers(NamedTuple):
    """How a batch of realizations is to be solved, which the theory and each device choose for themselves."""

    find: subspace.Finder = subspace.smooth
    singly: Callable[[Callable[..., Any]], Callable[..., Any]] = lambda function: function

    def inverse(self, matrix: Array) -> Array:
        return self.singly(lambda one: jnp.linalg.inv(one))(matrix)


class LeastSquaresFit(NamedTuple):
    into_a: Float[Array, "stack k"]  # the whitened regressors
    into_b: Float[Array, "stack fresh"]  # the residuals of the columns of Y that are not copies of X's
    gram: Float[Array, "k k"]  # the mean of A'A, which is the identity up to rounding
    pick: Float[Array, "fresh p"]  # from those columns to the whitened ones

    @property
    def size(self) -> int:
        """The elements of a realization's largest array."""
        return len(self.into_a) ** 2

    def equations(self, delta: Float[Array, "stack stack"]) -> tuple[Array, Array]:
        half = self.into_a.T @ delta
        return self.gram + half @ self.into_a, half @ self.into_b

    def deviation(self, model: Model, delta: Array, solvers: Solvers) -> tuple[Array, Bool[Array, ""]]:
        return solve_positive(*self.equations(delta)) @ self.pick, jnp.array(True)


class FullRankFit(NamedTuple):
    into: Float[Array, "stack joint"]  # the whitened [U, X, Y]
    gram: Float[Array, "joint joint"]
    assumed: Float[Array, "joint joint"]
    centre: Float[Array, "k p"]
    spectrum: tuple[Array, Array] | None  # of total least squares at the mean

    @property
    def size(self) -> int:
        return len(self.into) ** 2

    def deviation(self, model: Model, delta: Array, solvers: Solvers) -> tuple[Array, Bool[Array, ""]]:
        def solve(gram: Array) -> tuple[Array, Array]:
            found = [jnp.array(True)]

            def leading(matrix: Array, count: int) -> Array:
                assert self.spectrum is not None
                values, vectors = self.spectrum
                change = vectors.T @ matrix @ vectors - jnp.diag(values)
                span, found[0] = solvers.find(values, lambda span: change @ span, count)
                return vectors @ span

            order = self.centre.shape[1]
            return estimators.estimate(model.estimator, gram, self.assumed, order, leading), found[0]

        fitted, found = solvers.singly(solve)(self.gram + self.into.T @ delta @ self.into)
        return fitted - self.centre, found


class TruncatedFit(NamedTuple):
    """Directions are rows here, since a CPU multiplies fastest with the few of them on the left."""

    into_u: Float[Array, "inputs stack"]
    into_x: Float[Array, "p stack"]  # along the eigenvectors of the mean X'X
    out_of_x: Float[Array, "stack p"]  # its transpose, as an array of its own
    into_y: Float[Array, "p stack"]
    values: Float[Array, " p"]  # its eigenvalues
    cross: Float[Array, "p p"]  # the mean X'Y
    anchor: Float[Array, "r p"]  # the record's own leading directions
    scale: Float[Array, " r"]  # one over the record's length along each
    root: Float[Array, "stack stack"]  # of the mean Gram matrix
    assumed: Float[Array, "stack stack"]
    centre: Float[Array, "k r"]

    @property
    def size(self) -> int:
        return self.root.size

    def solve(self, model: Model, delta: Array, solvers: Solvers) -> tuple[Array, Array, Bool[Array, ""]]:
        """The operator, and the map from the stack to X in the fit's coordinates."""
        rank = len(self.scale)

        # A transpose that XLA folds into a product sends that to a much slower library.
        def product(vectors: Array) -> Array:
            return copy_barrier(copy_barrier(vectors.T) @ self.into_x @ delta @ self.out_of_x).T

        span, found = solvers.find(self.values, product, rank)
        # The coordinates closest to the record's, so that elements compare across realizations.
        span = copy_barrier((span @ (solvers.inverse(self.anchor @ span) * self.scale)).T)
        into_x, into_y = copy_barrier(span @ self.into_x), copy_barrier(span @ self.into_y)
        if model.estimator == "least-squares" and not model.inputs:
            half = into_x @ delta
            gram = (span * self.values) @ span.T + half @ into_x.T
            return (
                solvers.singly(solve_positive)(gram, span @ self.cross @ span.T + half @ into_y.T),
                into_x,
                found,
            )
        into = jnp.concatenate([self.into_u, into_x, into_y])
        rows = into @ self.root.T
        gram, assumed = rows @ rows.T + into @ delta @ into.T, into @ self.assumed @ into.T
        estimate = partial(estimators.estimate, model.estimator, order=rank)
        return solvers.singly(estimate)(gram, assumed), into_x, found

    def deviation(self, model: Model, delta: Array, solvers: Solvers) -> tuple[Array, Bool[Array, ""]]:
        fitted, _, found = self.solve(model, delta, solvers)
        return fitted - self.centre, found

    def loadings(
        self, model: Model, delta: Array, solvers: Solvers, along: Float[Array, "stack n"]
    ) -> tuple[Array, Array, Array]:
        """The operator, and the regression of the channels on the fit's coordinates."""
        fitted, into_x, found = self.solve(model, delta, solvers)
        half = into_x @ self.root.T @ self.root + into_x @ delta
        return fitted, solvers.singly(solve_positive)(half @ into_x.T, half @ along), found

    def turn(self, model: Model, delta: Array) -> Float[Array, ""]:
        """Of the last direction that is kept towards the next, to first order."""
        rank = len(self.scale)
        if rank == len(self.values):
            return jnp.zeros(())
        return self.into_x[rank] @ delta @ self.into_x[rank - 1] / (self.values[rank - 1] - self.values[rank])


Fit = LeastSquaresFit | FullRankFit | TruncatedFit


class Fitted(NamedTuple):
    fit: Any
    frame: WhiteningTransform
    dependent: Bool[Array, " k"]  # the regressors that are combinations of earlier ones
    basis: Float[Array, "p r"] | None  # the leading directions of a truncated fit
    regressors: Float[Array, "stack k"]  # whitened, at the mean


def _columns(model: Model, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where U, X and Y stand in the stack."""
    place = np.arange((model.delays + 1) * width).reshape(model.delays + 1, model.copies, -1)
    states = place.shape[2] - model.inputs
    return place[:-1, 0, states:].ravel(), place[:-1, 0, :states].ravel(), place[1:, -1, :states].ravel()


def raw_columns(model: Model, features: Features) -> list[Array]:
    """The maps from the stack, in working coordinates, to U, X and Y in the record's own."""
    backward = jnp.kron(jnp.eye(model.delays + 1), features.backward)
    return [backward[:, place] for place in _columns(model, len(features.forward))]


def stack_factor(model: Model, series: Array, data: Snapshots) -> Float[Array, "height stack"]:
    return triangular_factor(embed(series, data.first, model.delays + 1))


def leading_directions(x: Array) -> tuple[Array, Array]:
    """The singular values and right singular vectors, with the largest entry of each positive."""
    _, lengths, directions = jnp.linalg.svd(x, full_matrices=len(x) < x.shape[1])
    largest = jnp.take_along_axis(directions, jnp.abs(directions).argmax(axis=1, keepdims=True), axis=1)
    return jnp.pad(lengths, (0, x.shape[1] - len(lengths))), (directions * jnp.sign(largest)).T


def record_directions(x: Array, sizes: Array) -> tuple[Array, Array]:
    """`leading_directions` of the record itself. The last of `rounding_scales` are those of X."""
    lengths, directions = leading_directions(x)
    along = jnp.linalg.norm(sizes[-x.shape[1] :, None] * directions, axis=0)
    return above_rounding(lengths, along), directions


def truncated_frame(inputs: Array, scale: Array, centre: Array) -> WhiteningTransform:
    left, back, rank = block_diag(inputs, jnp.diag(scale)), jnp.diag(1 / scale), len(scale)
    return WhiteningTransform(left @ centre @ back, left, back, centre[-rank:], jnp.eye(rank), back)


def usable_scale(lengths: Array, rank: int) -> Array:
    # `choose_rank` refuses a rank above the span, but it cannot see traced values.
    return 1 / jnp.where(lengths > 0, lengths, jnp.nan)[:rank]


def _truncated(
    model: Model, raw: list[Array], clean: Array, root: Array, assumed: Array, given: Array
) -> Fitted:
    (u, x, y), rank = raw, model.rank or 0
    lengths, directions = record_directions(clean @ x, given)
    sizes, basis = leading_directions(root @ x)
    inputs = whiten(root @ u, given[: u.shape[1]]).forward if model.inputs else jnp.zeros((0, 0))
    directions, scale = directions[:, :rank], usable_scale(lengths, rank)
    u, x, y = (u @ inputs).T, (x @ basis).T, (y @ basis).T
    cross = (x @ root.T) @ (root @ y.T)
    fit = TruncatedFit(
        u, x, x.T, y, sizes**2, cross, directions.T @ basis, scale, root, assumed, jnp.zeros(())
    )
    centre = lax.stop_gradient(fit.solve(model, jnp.zeros_like(assumed), Solvers())[0])
    regressors = jnp.concatenate([u, x[:rank] / sizes[:rank, None]]).T
    frame = truncated_frame(inputs, scale, centre)
    return Fitted(fit._replace(centre=centre), frame, jnp.zeros(len(centre), bool), directions, regressors)


def build(
    model: Model, features: Features, data: Snapshots, clean: Array, mean: Array, assumed: Array
) -> Fitted:
    """The fit about a Gram matrix with the root `mean`. `clean` is that of the record as it is.

    Only `assumed` carries a derivative; that of the mean is for the caller to pass in Δ.
    """
    clean, root = lax.stop_gradient((clean, mean))
    root = jnp.pad(root, ((0, root.shape[1] - len(root)), (0, 0)))
    raw, places = raw_columns(model, features), _columns(model, len(features.forward))
    if model.rank is not None:
        return _truncated(model, raw, clean, root, assumed, rounding_scales(model, data))

    regressors, p = jnp.concatenate(raw[:2], axis=1), len(places[1])
    basis = whiten(root @ regressors, rounding_scales(model, data))
    forward, back, padding = basis.forward[-p:, -p:], basis.backward[-p:, -p:], basis.padding
    into_a, into_y = regressors @ basis.forward, raw[2] @ forward
    # Under sensor noise all but the newest copy in Y are columns of X, so their fit is exact.
    fresh = p // model.delays if model.shared and model.estimator != "forward-backward" else p
    fit: Fit
    if model.estimator == "least-squares":
        a = root @ into_a
        gram = a.T @ a + padding
        fitted = solve_positive(gram, a.T @ root)
        mean, centre, chosen = basis.forward @ (fitted @ raw[2]), fitted @ into_y, places[2][-fresh:]
        into_b = jnp.eye(len(root))[:, chosen] - into_a @ fitted[:, chosen]
        fit = LeastSquaresFit(into_a, into_b, gram, raw[2][chosen][:, -fresh:] @ forward[-fresh:])
    else:
        into = jnp.concatenate([into_a, into_y], axis=1)
        # Features that carry nothing are fitted as constants, and cleared afterwards.
        idle = jnp.concatenate([padding, padding[:, -p:]], axis=1)
        gram, assumed = (root @ into).T @ (root @ into) + idle.T @ idle, into.T @ assumed @ into
        centre, spectrum = lax.stop_gradient(estimators.estimate(model.estimator, gram, assumed, p)), None
        if model.estimator == "total-least-squares":
            spectrum = estimators.eigen_basis(estimators.against_noise(gram, assumed, len(padding))[1])
        fit, centre = FullRankFit(into, gram, assumed, centre, spectrum), centre - padding[:, -p:]
        mean = basis.forward @ centre @ back
    frame = WhiteningTransform(
        mean, basis.forward, back * (np.arange(p) >= p - fresh), centre[-p:], jnp.eye(p), back
    )
    return Fitted(fit, frame, ~basis.kept, None, into_a)


def mean_root(signal: Float[Array, "height stack"], expected: Float[Array, "stack stack"]) -> Array:
    """A root of the mean Gram matrix, from one of the signal's and the noise's expected share."""
    return triangular_factor(
        lax.stop_gradient(jnp.concatenate([signal, noise.root(lax.stop_gradient(expected))]))
    )
