"""The compressed sampler of quadratic EDMD under sensor noise: normal equations from `squared_noise`."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, UInt64

from ..._dmd.expansion import sample_coefficients
from ..._dmd.gram.stack import end_rows
from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots, gather
from ...linalg._small import NormalEquations, in_lanes
from .. import squared_noise
from ..base import cast
from .equations import PlainSource, solve


class SquaredSampler(NamedTuple):
    """A `Sampler` whose cost does not depend on the record's length.

    Attributes:
        sums: Draws the sums of the noise, in units of its own.
        mean_gram: The mean of A'A.
        mean_cross: The mean of A'B.
        to_regressors: Takes noise in those units to its part of A.
        to_prediction: Takes it to what the mean operator predicts of Y from it.
    """

    sums: squared_noise.SumSampler
    mean_gram: Float[Array, "p p"]
    mean_cross: Float[Array, "p p"]
    to_regressors: Float[Array, "p p"]
    to_prediction: Float[Array, "p p"]

    def _draw_equations(self, key: UInt64[Array, ""]) -> NormalEquations:
        """Multiply out P1 of docs/derivation.md in the sums S2."""
        linear, (same_row, next_row), _ = self.sums.draw(key)
        with_starting, with_ending, with_residual = jnp.split(linear, 3, axis=1)
        from_regressors = self.to_regressors.T
        regressors_with_x = with_starting.T + from_regressors @ same_row
        regressors_with_y = with_ending.T + from_regressors @ next_row
        gram = self.mean_gram + regressors_with_x @ self.to_regressors + from_regressors @ with_starting
        cross = self.mean_cross + from_regressors @ with_residual - regressors_with_x @ self.to_prediction
        return NormalEquations(gram, cross + regressors_with_y * self.sums.units)

    def realize(
        self, model: Model, keys: UInt64[Array, " batch"], platform: str, dtype: str
    ) -> Float[Array, "batch p p"]:
        batch_last = in_lanes(platform, len(self.mean_gram))
        draw = jax.vmap(cast(self, dtype)._draw_equations, out_axes=-1 if batch_last else 0)
        return solve(draw(keys), batch_last, platform)


@dataclass(frozen=True)
class Preparer:
    """Builds the sampler.

    Attributes:
        strata: The number of windows of rows that each realization draws one by one.
        draws_ends: Whether the ends of the segments are among those windows in every realization.
    """

    strata: int
    draws_ends: bool

    def __call__(self, model: Model, source: PlainSource, data: Snapshots) -> SquaredSampler:
        expansion = source.expansion
        root = expansion.noise_root
        sigma = root if root.ndim == 1 else root.T @ root
        ends = end_rows(data, 1)[: None if self.draws_ends else 0]
        columns = sample_coefficients(expansion, data)
        sums = squared_noise.prepare(expansion.centred, sigma, columns, data, ends, self.strata)

        summed_weights = gather(expansion.covariance_weights, data).sum(axis=0)
        noise_gram = jnp.tensordot(summed_weights, expansion.covariance_terms, 1)
        noise_cross = expansion.noise_to_regressors.T @ noise_gram @ expansion.noise_to_prediction
        return SquaredSampler(
            sums=sums,
            mean_gram=expansion.gram,
            mean_cross=expansion.signal.T @ expansion.residual - noise_cross,
            to_regressors=sums.units[:, None] * expansion.noise_to_regressors,
            to_prediction=sums.units[:, None] * expansion.noise_to_prediction,
        )
