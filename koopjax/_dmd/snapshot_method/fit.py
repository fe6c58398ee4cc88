"""The truncated fit from XX' and YX' (G16, docs/derivation.md).

The record is `record` · Q', with Q an orthonormal basis of the channels that it spans. Noise E enters only
through EQ and EE'. Under `independent` noise the rows come twice: for X, and then for Y.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from ..basis import solve_positive
from ..gram import estimators
from ..gram.fit import Solvers
from ..model import Model


class SnapshotChange(NamedTuple):
    inside: Float[Array, "rows t"]  # EQ
    products: Float[Array, "rows rows"]  # EE', less its mean


def delayed(products: Float[Array, "rows rows"], delays: int) -> Float[Array, "starts starts"]:
    """From the products of rows to those of the snapshots that start on them, in log(delays) steps."""
    if delays == 1:
        return products
    half = delays // 2
    part = delayed(products, half)
    both = part[:-half, :-half] + part[half:, half:]
    return both if delays % 2 == 0 else both[:-1, :-1] + products[delays - 1 :, delays - 1 :]


class Solved(NamedTuple):
    fitted: Float[Array, "k r"]
    x: Float[Array, "pairs r"]  # the snapshots in the fit's coordinates
    weights: Float[Array, "pairs r"]  # X' times these are the fit's directions
    found: Bool[Array, ""]


class SnapshotFit(NamedTuple):
    record: Float[Array, "rows t"]
    first: Int[Array, " pairs"]  # the row on which each snapshot of X starts
    later: Int[Array, " pairs"]  # and each of Y
    inputs: Float[Array, "pairs inputs"]  # whitened
    basis: Float[Array, "pairs pairs"]  # the eigenvectors of the mean XX'
    values: Float[Array, " pairs"]
    cross: Float[Array, "pairs pairs"]  # the mean YX', times `basis`
    directions: Float[Array, "d t r"]  # the record's own leading ones
    anchor: Float[Array, "r pairs"]  # the record along those, times `basis`
    scale: Float[Array, " r"]
    assumed: Float[Array, "joint joint"]
    centre: Float[Array, "k r"]

    @property
    def size(self) -> int:
        return 4 * len(self.record) ** 2

    def _moved(self, model: Model, delta: SnapshotChange) -> Array:
        half = delta.inside @ self.record.T
        return delayed(half + half.T + delta.products, model.delays)

    def _times(self, moved: Array, vectors: Array) -> Array:
        return moved @ jnp.zeros((len(moved), vectors.shape[1])).at[self.first].set(vectors)

    def solve(self, model: Model, delta: SnapshotChange, solvers: Solvers) -> Solved:
        rank, moved, copies = len(self.scale), self._moved(model, delta), jnp.arange(model.delays)[:, None]
        span, found = solvers.find(
            self.values, lambda v: self.basis.T @ self._times(moved, self.basis @ v)[self.first], rank
        )
        vectors = self.basis @ span
        along = (delta.inside @ self.directions)[copies, self.first + copies].sum(axis=0)
        # The coordinates closest to the record's, so that elements compare across realizations.
        aligned = solvers.inverse(self.anchor @ span + along.T @ vectors) * self.scale
        both = self._times(moved, vectors)
        x = (self.basis @ (self.values[:, None] * span) + both[self.first]) @ aligned
        rows = jnp.concatenate([self.inputs, x, (self.cross @ span + both[self.later]) @ aligned], axis=1)
        fitted = solvers.singly(lambda gram: estimators.estimate(model.estimator, gram, self.assumed, rank))(
            rows.T @ rows
        )
        return Solved(fitted, x, vectors @ aligned, found)

    def deviation(
        self, model: Model, delta: SnapshotChange, solvers: Solvers
    ) -> tuple[Array, Bool[Array, ""]]:
        solved = self.solve(model, delta, solvers)
        return solved.fitted - self.centre, solved.found

    def loadings(
        self, model: Model, delta: SnapshotChange, solvers: Solvers, along: Float[Array, "t q"]
    ) -> tuple[Array, Array, Array]:
        """The operator, and the regression of the channels `along` some directions on the coordinates."""
        fitted, x, _, found = self.solve(model, delta, solvers)
        channels = ((self.record + delta.inside) @ along)[self.first]
        return fitted, solvers.singly(solve_positive)(x.T @ x, x.T @ channels), found

    def turn(self, model: Model, delta: SnapshotChange) -> Float[Array, ""]:
        rank = len(self.scale)
        coupling = (
            self.basis[:, rank]
            @ self._times(self._moved(model, delta), self.basis[:, rank - 1 : rank])[self.first, 0]
        )
        return coupling / (self.values[rank - 1] - self.values[rank])
