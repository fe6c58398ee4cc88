"""A wide record and its noise, posed as a fit about the mean products of snapshots."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from ..._noise import covariance as noise
from ..._noise import filtering
from ..basis import WhiteningTransform, above_rounding, triangular_factor, whiten
from ..gram.fit import Solvers, truncated_frame, usable_scale
from ..model import Model
from ..observed import Observed
from ..snapshots import Snapshots, detrended, embed, remove_trend, rounding_scales
from .fit import SnapshotChange, SnapshotFit, delayed


class Shaping(NamedTuple):
    """What a filter and the detrending do to white noise, along the rows."""

    root: Any  # symmetric, or None for white noise
    trend: Float[Array, "rows terms"]

    def applied(self, white: Array) -> Array:
        return remove_trend(white if self.root is None else self.root @ white, self.trend)

    def transposed(self, weights: Array) -> Array:
        weights = remove_trend(weights, self.trend)
        return weights if self.root is None else self.root @ weights

    @property
    def covariance(self) -> Float[Array, "rows rows"]:
        return self.applied(self.transposed(jnp.eye(len(self.trend))))


class RowNoise(NamedTuple):
    root: Array  # of Σ, the covariance of one row
    inside: Float[Array, "t t"]  # Q'ΣQ
    total: Float[Array, ""]  # tr Σ
    squares: Float[Array, ""]  # tr Σ²
    own: Float[Array, ""]  # the part of that which pairs a source with itself
    shaping: Shaping


class Problem(NamedTuple):
    values: Float[Array, "_ n"]  # the state's channels, detrended
    span: Float[Array, "n t"]  # Q
    noise: RowNoise
    drift: SnapshotChange
    fit: SnapshotFit
    frame: WhiteningTransform
    observed: Observed
    basis: Float[Array, "features r"]
    noise_share: Float[Array, ""]


def _shaping(model: Model, data: Snapshots) -> Shaping:
    rows = len(data.values)
    if not model.coloured:
        return Shaping(None, data.trend if model.shared else jnp.zeros((2 * rows, 0)))
    segment, steps = jnp.searchsorted(data.starts, jnp.arange(rows), side="right"), jnp.arange(rows)
    correlation = filtering.autocorrelations(data, rows)[0, rows + steps - steps[:, None]]
    return Shaping(noise.symmetric_root(correlation * (segment == segment[:, None])), data.trend)


def _state_root(model: Model, sigma: Array) -> Array:
    states = len(sigma) - model.inputs
    return noise.root(sigma[:states] if sigma.ndim == 1 else sigma[:states, :states])


def _row_noise(model: Model, data: Snapshots, sigma: Array, span: Array) -> RowNoise:
    root = _state_root(model, sigma)
    along, squares = (root[:, None] * span, root**2) if root.ndim == 1 else (root @ span, root @ root.T)
    own = squares if root.ndim == 1 else jnp.diag(squares)
    return RowNoise(
        root, along.T @ along, own.sum(), jnp.sum(squares**2), jnp.sum(own**2), _shaping(model, data)
    )


def _left_directions(
    root: Float[Array, "height pairs"],
) -> tuple[Float[Array, " pairs"], Float[Array, "pairs pairs"]]:
    pairs = root.shape[1]
    _, lengths, vectors = jnp.linalg.svd(
        triangular_factor(jnp.pad(root, ((0, max(0, pairs - len(root))), (0, 0))))
    )
    return lengths, vectors.T


def _assumed(model: Model, data: Snapshots, fit: SnapshotFit, weights: Array, weighted: Array) -> Array:
    """What noise adds to the Gram matrix of the coordinates. `weighted` is the mean of ZΣZ'."""
    copies = np.arange(model.delays)
    laid = (
        jnp.zeros((model.delays, len(weighted), weights.shape[1]))
        .at[copies[:, None], fit.first + copies[:, None]]
        .set(weights)
    )
    blocks, correlation = (
        jnp.einsum("axi,bxj->abij", laid, weighted @ laid),
        filtering.autocorrelations(data, model.delays)[0],
    )
    same, cross = (
        jnp.tensordot(correlation[model.delays + step + copies - copies[:, None]], blocks, 2)
        for step in (0, 1)
    )
    cross *= model.shared
    return block_diag(
        jnp.zeros((fit.inputs.shape[1],) * 2), len(weights) * jnp.block([[same, cross], [cross.T, same]])
    )


def pose_problem(model: Model, data: Snapshots, sigma: Array) -> Problem:
    rank, delays, first, states = model.rank or 0, model.delays, data.first, len(sigma) - model.inputs
    values, driving = jnp.split(lax.stop_gradient(detrended(data)), [states], axis=1)
    span, factor = jnp.linalg.qr(values.T)
    signs = jnp.where(jnp.diag(factor) < 0, -1, 1)
    span, record = span * signs, jnp.tile(factor.T * signs, (model.copies, 1))
    later, of_rows = first + 1 + (0 if model.shared else len(values)), _row_noise(model, data, sigma, span)
    x, y, covariance = embed(record, first, delays), embed(record, later, delays), of_rows.shaping.covariance

    lengths, own = _left_directions(x.T)
    given, of_states = jnp.split(rounding_scales(model, data), [model.inputs * delays])
    scale = usable_scale(above_rounding(lengths, jnp.linalg.norm(of_states)), rank)
    directions = (x.T @ own[:, :rank] * scale).reshape(delays, -1, rank)
    basis = (span @ directions).reshape(-1, rank)
    signs = jnp.sign(jnp.take_along_axis(basis, jnp.abs(basis).argmax(axis=0)[None], axis=0))[0]
    basis, directions = basis * signs, directions * signs
    u = embed(driving, first, delays)
    inputs = whiten(u, given).forward if model.inputs else jnp.zeros((0, 0))
    zero = SnapshotChange(jnp.zeros_like(record), jnp.zeros_like(covariance))

    def about(
        vectors: Array, sizes: Array, of_noise: Array | float, weighted: Array
    ) -> tuple[SnapshotFit, WhiteningTransform]:
        cross, anchor = y @ (x.T @ vectors) + of_noise, (x @ directions.reshape(-1, rank)).T @ vectors
        joint = jnp.zeros((len(inputs) + 2 * rank,) * 2)
        fit = SnapshotFit(
            record,
            first,
            later,
            u @ inputs,
            vectors,
            sizes**2,
            cross,
            directions,
            anchor,
            scale,
            joint,
            joint[:-rank, :rank],
        )
        if model.estimator in ("total-least-squares", "noise-corrected"):
            weights = fit.solve(model.by_least_squares, zero, Solvers()).weights
            fit = fit._replace(assumed=_assumed(model, data, fit, weights, weighted))
        centre = lax.stop_gradient(fit.solve(model, zero, Solvers()).fitted)
        return fit._replace(centre=centre), truncated_frame(inputs, scale, centre)

    expected, weighted = (
        delayed(lax.stop_gradient(of_rows.total) * covariance, delays),
        record @ of_rows.inside @ record.T,
    )
    within = expected[first][:, first]
    sizes, vectors = _left_directions(
        jnp.concatenate([lengths[:, None] * own.T, noise.symmetric_root(within)])
    )
    fit, frame = about(
        vectors, sizes, expected[later][:, first] @ vectors, weighted + of_rows.squares * covariance
    )
    seen = about(own, lengths, 0.0, weighted)[1]
    share = jnp.mean(jnp.sum(vectors[:, :rank] * (within @ vectors[:, :rank]), axis=0) / sizes[:rank] ** 2)
    drift = zero._replace(products=(of_rows.total - lax.stop_gradient(of_rows.total)) * covariance)
    observed = Observed(seen.mean, seen.core, jnp.zeros(len(seen.mean), bool))
    return Problem(values, span, of_rows, drift, fit, frame, observed, basis, share)


def singular_values(
    model: Model, data: Snapshots, sigma: Array
) -> tuple[Float[Array, " pairs"], Float[Array, " pairs"]]:
    """Those of X, and the length that noise would have along one feature if it were like that along each."""
    states, first = len(sigma) - model.inputs, data.first
    lengths, vectors = _left_directions(
        embed(triangular_factor(detrended(data)[:, :states].T).T, first, model.delays).T
    )
    within = delayed(_shaping(model, data).covariance, model.delays)[first][:, first]
    power = jnp.sum(_state_root(model, sigma) ** 2) * jnp.abs(jnp.sum(vectors * (within @ vectors), axis=0))
    of_states = rounding_scales(model, data)[model.inputs * model.delays :]
    return above_rounding(lengths, jnp.linalg.norm(of_states)), jnp.sqrt(
        power * len(first) / (states * model.delays)
    )
