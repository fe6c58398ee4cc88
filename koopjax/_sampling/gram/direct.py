"""The direct sampler: noise on every sample, and the lag sums of the noisy record."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..._dmd.gram import stack
from ..._dmd.gram.features import lift_row
from ..._dmd.gram.problem import Problem
from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots, remove_trend
from ..._noise import covariance as noise
from ..._noise import filtering, variates
from ..._noise.calibration import CalibrationErrors, misread


def sensor_noise(model: Model, data: Snapshots, root: Array, key: Array) -> Float[Array, "rows sources"]:
    shape = model.copies, filtering.timeline(data)[0], len(root) // model.copies
    source = jnp.concatenate(variates.draws(variates.variate_of(model.distribution), key, shape), axis=1)
    drawn = noise.colour(filtering.filtered(source, data), root)
    return remove_trend(drawn, data.trend) if model.shared else drawn


class Direct(NamedTuple):
    data: Snapshots  # its values are those that the noise is added to
    root: Array
    forward: Float[Array, "f f"]
    signal: Float[Array, "rows f"]
    expected: Float[Array, "stack stack"]

    def _change(self, model: Model, added: Float[Array, "rows sources"]) -> Array:
        if model.linear:
            return stack.change(self.signal, added @ self.forward, self.data, model.delays)
        moved = lift_row(model, self.data.values + added) @ self.forward - self.signal
        return stack.change(self.signal, moved, self.data, model.delays)

    def draw(self, model: Model, key: Array, errors: CalibrationErrors) -> Float[Array, "stack stack"]:
        added = sensor_noise(model, self.data, self.root, key) + misread(self.data, errors)
        return self._change(model, added) - self.expected

    def miscalibrated(self, model: Model, errors: CalibrationErrors) -> Float[Array, "stack stack"]:
        """What these errors alone do to the mean Gram matrix."""
        added = misread(self.data, errors)
        if model.linear:
            return self._change(model, added)
        # They also change how noise passes through the dictionary. One draw, with both signs, shows how.
        probe = sensor_noise(model, self.data, self.root, jnp.uint64(0))
        up, down = (self._change(model, added + part) - self._change(model, part) for part in (probe, -probe))
        return (up + down) / 2


def prepare(problem: Problem, data: Snapshots) -> Direct:
    features = problem.features
    return Direct(
        data._replace(values=features.values),
        features.root,
        features.forward,
        features.signal,
        problem.expected,
    )
