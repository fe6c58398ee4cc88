"""The compressed sampler of any fit whose features are linear in the noise. No cost depends on the rows.

What is linear in the noise is drawn exactly, in the span of the record's shifts (G8). The noise's own lag
products come from `lag_products`. Equations are in docs/derivation.md.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ..._dmd.gram import span, stack
from ..._dmd.gram.problem import Problem
from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots
from ..._noise import random
from ..._noise.calibration import CalibrationErrors
from . import lag_products
from .validity import LIGHT_LOAD, SamplerSettings

_BAND = 100


class Record(NamedTuple):
    """What calibration errors need of it. A column of ones follows the features, to carry an offset."""

    lag_sums: Float[Array, "copies a a"]
    ends: Float[Array, "ends d a"]
    forward: Float[Array, "f f"]
    backward: Float[Array, "f f"]

    def misread(self, errors: CalibrationErrors) -> Float[Array, "a f"]:
        """The errors add a row times this to the row."""
        size = len(self.forward)
        gain = (
            jnp.zeros((size, size)) if errors.gain is None else (self.backward * errors.gain) @ self.forward
        )
        return gain if errors.offset is None else jnp.concatenate([gain, errors.offset[None] @ self.forward])

    def change(self, added: Float[Array, "a f"]) -> tuple[Array, Array, Array]:
        """The whole map from a row to its reading, and what `misread` adds to the lag sums and the ends."""
        size = len(self.forward)
        reading = jnp.eye(len(added), size) + added
        return reading, added.T @ self.lag_sums @ reading + self.lag_sums[:, :size] @ added, self.ends @ added

    def miscalibrated(self, model: Model, errors: CalibrationErrors) -> Float[Array, "stack stack"]:
        _, first, at_ends = self.change(self.misread(errors))
        return stack.moved(span.in_a_row(first), self.ends[:, :, : len(self.forward)], at_ends)


class Compressed(NamedTuple):
    record: Record
    factors: list[Float[Array, "g _ _"]]  # lower triangular, as bands of rows without their zeros
    slopes: Float[Array, "sources f"]
    light: lag_products.LagProducts
    skewed: lag_products.LagProducts | None  # dearer, and valid under a greater load
    loaded: Bool[Array, ""]  # whether that is needed
    group: Array | None  # each source's filter

    def draw(self, model: Model, key: Array, errors: CalibrationErrors) -> Float[Array, "stack stack"]:
        (sources, size), delays = self.slopes.shape, model.delays

        def normals(stream: int, *shape: int) -> Array:
            return random.normal(random.bits(key, stream), (*shape, sources), jnp.float64)

        within = normals(0, self.factors[-1].shape[2])
        bands = [span.by_source(band, within[: band.shape[2]], self.group) for band in self.factors]
        sums = jnp.concatenate(bands) @ self.slopes
        at_ends, behind, ahead = span.parted(sums, delays, self.record.ends.shape[2])

        def own_products(products: lag_products.LagProducts) -> Array:
            sizes = [part.shape[2] for part in products.explicit]
            blocks = [within[:count] for count in sizes[:1]] + [normals(2, count) for count in sizes[1:]]
            return products.draw(blocks, normals(1, delays + 1, sources), self.group)

        if (skewed := self.skewed) is None:
            first = own_products(self.light)
        else:
            first = lax.cond(self.loaded, lambda: own_products(skewed), lambda: own_products(self.light))
        first = self.slopes.T @ first @ self.slopes
        if errors.shape[0]:
            reading, misread, misread_ends = self.record.change(self.record.misread(errors))
            first, at_ends = first + misread, at_ends + misread_ends
            behind, ahead = reading.T @ behind, reading.T @ ahead
        return stack.moved(span.in_a_row(first + behind + ahead.mT), self.record.ends[:, :, :size], at_ends)


def describe_record(
    model: Model, problem: Problem, data: Snapshots, roots: CalibrationErrors
) -> tuple[Record, Array]:
    """And the series that it sums."""
    features, delays = problem.features, model.delays
    ones = roots.offset is not None or (model.squares_noise and roots.gain is not None)
    series = jnp.pad(features.signal, ((0, 0), (0, int(ones))), constant_values=1)
    sums = (
        stack.lag_sums(series, series, data, delays).reshape(series.shape[1], delays + 1, -1).swapaxes(0, 1)
    )
    return Record(sums, series[stack.end_rows(data, delays)], features.forward, features.backward), series


def prepare(
    model: Model,
    problem: Problem,
    data: Snapshots,
    roots: CalibrationErrors,
    recipe: SamplerSettings,
    load: Array,
) -> Compressed:
    record, series = describe_record(model, problem, data, roots)
    columns = span.columns(series, data, model.delays)
    lower, count = span.factors(columns, data, model.shared).mT, min(-(-columns.shape[1] // _BAND), 6)
    edges = [columns.shape[1] * k // count for k in range(count + 1)]
    bands = [lower[:, start:stop, :stop] for start, stop in itertools.pairwise(edges)]
    light = lag_products.prepare(model, data, columns[:, : recipe.explicit], 0)
    skewed = lag_products.prepare(model, data, columns, recipe.ring) if recipe.ring else None
    return Compressed(
        record, bands, problem.features.slopes[:, 0, 0], light, skewed, load > LIGHT_LOAD, data.sensors.group
    )
