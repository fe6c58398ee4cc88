"""The compressed sampler of quadratic EDMD under sensor noise: the normal equations from `squares.sums`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, UInt64

from ..._dmd.expansion import Expansion, sample_coefficients
from ..._dmd.gram.stack import end_rows
from ..._dmd.snapshots import Snapshots, gather
from ...linalg._small import Equations
from ..squares import sums
from ..squares.extent import ended_segments


class Squared(NamedTuple):
    sums: sums.Sums
    gram: Float[Array, "p p"]  # these two are the means of A'A and A'B
    cross: Float[Array, "p p"]
    whitening: Float[Array, "p p"]  # `into_x` and `through`, for noise in `sums.units`
    prediction: Float[Array, "p p"]

    def realize(self, key: UInt64[Array, ""]) -> Equations:
        """P1 of docs/derivation.md, multiplied out in the sums S2."""
        linear, (same_row, next_row), _ = self.sums.draw(key)
        (starting, ending, residual), whitening = jnp.split(linear, 3, axis=1), self.whitening.T
        with_noise = starting.T + whitening @ same_row
        gram = self.gram + with_noise @ self.whitening + whitening @ starting
        cross = self.cross + whitening @ residual - with_noise @ self.prediction
        return Equations(gram, cross + (ending.T + whitening @ next_row) * self.sums.units)


def prepare(expansion: Expansion, data: Snapshots) -> Squared:
    root, into_x, through = expansion.root, expansion.into_x, expansion.through
    sigma = root if root.ndim == 1 else root.T @ root
    ends = end_rows(data, 1)[: 2 * ended_segments(True, data)]
    drawn = sums.prepare(expansion.offsets, sigma, sample_coefficients(expansion, data), data, ends)
    total = jnp.tensordot(gather(expansion.weights, data).sum(axis=0), expansion.parts, 1)
    cross = expansion.signal.T @ expansion.residual - into_x.T @ total @ through
    return Squared(drawn, expansion.gram, cross, *(drawn.units[:, None] * part for part in (into_x, through)))
