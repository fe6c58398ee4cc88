"""The general fit: any dictionary, delays, rank truncation and estimator, as a function of the noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from . import noise
from .basis import Frame, whiten
from .dictionary import lift
from .estimators import dominant, estimate
from .model import Model
from .snapshots import Snapshots, detrended, embed, remove_trend, sizes_with_trend


class Pipeline(NamedTuple):
    data: Snapshots  # detrended
    root: Array
    noise_rows: Array  # their Gram matrix is what noise adds to that of [X, Y], on average
    basis: Array  # whitens the features; under truncation, their right singular vectors
    left: Array
    back: Array
    padding: Array


def _on_features(model: Model) -> bool:
    return not model.shared and model.dictionary == "quadratic"


def noise_shape(model: Model, pipeline: Pipeline) -> tuple[int, int, int]:
    """The shape of the standard normals that one realization takes."""
    return (1 if model.shared else 2, len(pipeline.data.values), len(pipeline.root))


def _noise_rows(model: Model, data: Snapshots, root: Array) -> Array:
    rows = noise.as_matrix(root)
    if not _on_features(model) and model.dictionary != "identity":

        def slope(direction: Array) -> Array:
            tangent = jnp.broadcast_to(direction, data.values.shape)
            moved = jax.jvp(lambda values: lift(model.dictionary, values), (data.values,), (tangent,))[1]
            return jnp.linalg.qr(moved, mode="r") / len(moved) ** 0.5

        rows = jnp.linalg.qr(jnp.concatenate(lax.map(slope, lax.stop_gradient(rows))), mode="r")
    rows, lags = rows * len(data.first) ** 0.5, model.delays
    if not model.shared:
        return jnp.kron(jnp.eye(2 * lags), rows)
    # Y is X one step later, so all but one of its delayed copies carry noise that X has too.
    same = jnp.eye(lags + 1)
    return jnp.kron(jnp.concatenate([same[:, :-1], same[:, 1:]], axis=1), rows)


def assemble(model: Model, data: Snapshots, sigma: Array, *, noisy: bool = True) -> Pipeline:
    """Fix the basis: for noisy copies of the record, or for the record as it is."""
    sizes, data = sizes_with_trend(model, data), data._replace(values=detrended(data))
    root = noise.root(noise.feature_sigma(model.dictionary, sigma) if _on_features(model) else sigma)
    noise_rows = _noise_rows(model, data, root)
    x = embed(lift(model.dictionary, data.values), data.first, model.delays)
    if model.rank is None:
        basis = whiten(jnp.concatenate([x, noise_rows[:, : x.shape[1]]]) if noisy else x, sizes)
        return Pipeline(data, root, noise_rows, basis.forward, basis.forward, basis.backward, basis.padding)
    factor = jnp.linalg.qr(lax.stop_gradient(x), mode="r")
    _, lengths, directions = jnp.linalg.svd(factor, full_matrices=True)
    largest = jnp.take_along_axis(directions, jnp.abs(directions).argmax(axis=1, keepdims=True), axis=1)
    # `choose_rank` refuses a rank above the span, but it cannot see traced values.
    lengths = jnp.where(lengths > 1e-14 * lengths[0], lengths, jnp.nan)[: model.rank]
    scaling = jnp.diag(1 / lengths), jnp.diag(lengths), jnp.zeros((model.rank, model.rank))
    return Pipeline(data, root, noise_rows, (directions * jnp.sign(largest)).T, *scaling)


def _noisy_features(model: Model, pipeline: Pipeline, normals: Array) -> Array:
    values, drawn = pipeline.data.values, noise.colour(normals, pipeline.root)
    if _on_features(model):
        return lift(model.dictionary, values) + drawn
    return lift(
        model.dictionary, values + (remove_trend(drawn, pipeline.data.trend) if model.shared else drawn)
    )


def fit(model: Model, pipeline: Pipeline, normals: Array, *, expected: bool = False) -> Array:
    """The operator, in the whitened basis, of the record with this noise.

    `expected` adds the noise's average effect on the Gram matrix, which is the source of bias.
    """
    series = [_noisy_features(model, pipeline, part) for part in normals]
    x = embed(series[0], pipeline.data.first, model.delays)
    y = embed(series[-1], pipeline.data.first + 1, model.delays)
    if expected:
        noise_x, noise_y = jnp.split(pipeline.noise_rows, 2, axis=1)
        x, y = jnp.concatenate([x, noise_x]), jnp.concatenate([y, noise_y])
    basis = pipeline.basis
    x = x @ basis
    if model.rank is not None:
        # This realization's own subspace, in the coordinates closest to those of the record's. The
        # eigenvalues are those of truncated DMD, and the elements compare across realizations.
        span = dominant(x.T @ x, model.rank)
        span = span @ jnp.linalg.solve(span[: model.rank], pipeline.left)
        x, basis = x @ span, basis @ span
    joint = jnp.concatenate([x, y @ basis], axis=1)
    return estimate(model.estimator, joint, pipeline.noise_rows @ block_diag(basis, basis), pipeline.padding)


def frame_of(pipeline: Pipeline, core: Array) -> Frame:
    left, back = pipeline.left, pipeline.back
    return Frame(left @ core @ back, left, back, core, jnp.eye(len(core)), back)
