"""Both samplers for a wide record (G16, docs/derivation.md).

The compressed one draws the noise in the record's span as it is, and the products of the rest as one
Wishart matrix. With equal sigmas that is exact; otherwise it has the exact mean and covariance.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._dmd.basis import solve_positive
from .._dmd.gram.fit import Solvers
from .._dmd.model import Model
from .._dmd.snapshot_method.fit import SnapshotChange
from .._dmd.snapshot_method.problem import Problem, Shaping
from .._dmd.snapshots import Snapshots
from .._noise import covariance as noise
from .._noise import random
from .._noise.calibration import CalibrationErrors, misread
from .gram.direct import sensor_noise


class Compressed(NamedTuple):
    root: Float[Array, "t t"]
    scale: Float[Array, ""]  # of the noise outside the span
    expected: Float[Array, "rows rows"]
    shaping: Shaping
    outside: Float[Array, "_ 0"]  # its length counts the directions outside the span

    def draw(self, model: Model, key: Array, errors: CalibrationErrors) -> SnapshotChange:
        rows, freedom = len(self.expected), len(self.outside)
        inside = random.normal(random.bits(key, 0), (rows, len(self.root)), jnp.float64) @ self.root
        size = min(rows, freedom)
        lengths = jnp.sqrt(random.chi_square(random.bits(key, 1), freedom - np.arange(size)))
        bartlett = (
            jnp.tril(random.normal(random.bits(key, 2), (rows, size), jnp.float64), -1)
            + jnp.eye(rows, size) * lengths
        )
        both = self.shaping.applied(jnp.concatenate([inside, self.scale * bartlett], axis=1))
        return SnapshotChange(both[:, : len(self.root)], both @ both.T - self.expected)


def compressed(problem: Problem) -> Compressed:
    of_rows, freedom = problem.noise, problem.span.shape[0] - problem.span.shape[1]
    variance = jnp.sqrt(jnp.maximum(of_rows.squares - jnp.sum(of_rows.inside**2), 0) / freedom)
    expected = (jnp.trace(of_rows.inside) + freedom * variance) * of_rows.shaping.covariance
    return Compressed(
        noise.symmetric_root(of_rows.inside),
        jnp.sqrt(variance),
        expected,
        of_rows.shaping,
        jnp.zeros((freedom, 0)),
    )


class Direct(NamedTuple):
    data: Snapshots  # of the state's channels
    root: Array
    span: Float[Array, "n t"]
    expected: Float[Array, "rows rows"]

    def _misread(self, errors: CalibrationErrors) -> Array:
        return misread(
            self.data,
            CalibrationErrors(*(part if part is None else part[: len(self.root)] for part in errors)),
        )

    def draw(self, model: Model, key: Array, errors: CalibrationErrors) -> SnapshotChange:
        if model.shared:
            added = sensor_noise(model, self.data, self.root, key) + self._misread(errors)
        else:
            added = noise.colour(
                random.normal(key, (len(self.expected), len(self.root)), jnp.float64), self.root
            )
        return SnapshotChange(added @ self.span, added @ added.T - self.expected)

    def miscalibrated(self, model: Model, errors: CalibrationErrors) -> SnapshotChange:
        added = self._misread(errors)
        return SnapshotChange(added @ self.span, added @ added.T)


def direct(problem: Problem, data: Snapshots) -> Direct:
    of_rows, group = problem.noise, data.sensors.group
    sensors = data.sensors._replace(group=None if group is None else group[:1])
    expected = of_rows.total * of_rows.shaping.covariance
    return Direct(data._replace(values=problem.values, sensors=sensors), of_rows.root, problem.span, expected)


def channels(
    model: Model, problem: Problem, errors: CalibrationErrors
) -> tuple[Array, Callable[[Array, Array, Array], tuple[Array, Array]]]:
    """The record's leading directions, along which modes are drawn, and how to go on to every channel."""
    fit = problem.fit
    count = min(2 * len(fit.scale) + 8, problem.span.shape[1])
    along = jnp.linalg.svd(fit.record, full_matrices=False)[2][:count].T

    def spread(left: Array, centre: Array, deviations: Array) -> tuple[Array, Array]:
        x, near = fit.solve(model, problem.drift, Solvers()).x, problem.span @ along
        series = (
            jnp.zeros((len(fit.record), len(left)), complex)
            .at[fit.first]
            .set((left @ solve_positive(x.T @ x, x.T)).T)
        )
        mean = series.T @ fit.record

        def beyond(root: Array) -> Array:
            """Each channel's variance under errors with this root, less what the draws hold of it."""
            along, own = (
                (root[:, None] * near, root**2) if root.ndim == 1 else (root @ near, (root**2).sum(0))
            )
            return own - jnp.sum(near * (near @ (along.T @ along)), axis=1)

        def of_states(root: Array) -> Array:
            return root[..., : len(near)]

        power = jnp.sum(jnp.abs(problem.noise.shaping.transposed(series)) ** 2, axis=0)
        mean = mean.real @ problem.span.T + 1j * (mean.imag @ problem.span.T)
        rest = power[:, None] * beyond(problem.noise.root)
        if errors.gain is not None:
            parts = jnp.concatenate([mean.real, mean.imag])
            rest += sum(jnp.split(lax.map(lambda part: beyond(of_states(errors.gain) * part), parts), 2))
        if errors.offset is not None:
            rest += jnp.abs(series.sum(axis=0))[:, None] ** 2 * beyond(of_states(errors.offset))
        deviations = jnp.nan_to_num(deviations)
        covariance = jnp.einsum("nki,nkj->kij", deviations, deviations.conj()).real / (len(deviations) - 1)
        drawn = jnp.stack([jnp.sum(near * (near @ part), axis=1) for part in covariance])
        return mean, jnp.maximum(drawn + rest, 0)

    return along, spread
