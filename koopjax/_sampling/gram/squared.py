"""The compressed sampler of any fit on [x, x²] under sensor noise: the Gram matrix from `squares.sums`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, UInt64

from ..._dmd.basis import triangular_factor
from ..._dmd.gram import span, stack
from ..._dmd.gram.problem import Problem
from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots
from ..._noise.calibration import CalibrationErrors
from ..squares import sums
from ..squares.unit import unit_noise
from .compressed import Record, describe_record

_RIDGE = 1e-5  # below this the shifts are not whitened further, or rounding would settle the draws


def _lifted(
    model: Model, first: Float[Array, " n"], cross: Float[Array, " n"], second: Float[Array, " n"]
) -> Float[Array, "p f"]:
    """The map from [x, x²] to [first · x, cross · x + second · x²], without the squares of inputs."""
    n, states = len(first), len(first) - model.inputs
    whole = jnp.diag(jnp.concatenate([first, second])) + jnp.diag(cross, n)
    return whole[:, np.r_[:states, n : n + states, states:n]]


class Squared(NamedTuple):
    sums: sums.Sums
    record: Record
    factor: Float[Array, "c c"]  # from the coefficients of `sums` to the shifts of the signal
    centre: Float[Array, " n"]
    forward: Float[Array, "p f"]  # from noise in `sums.units` to the working coordinates
    mean: Float[Array, "p p"]  # of the products within a row. For correlated channels G3's is not exact
    bent: Float[Array, "p p"]  # the part of it that the noise's own squares supply
    expected: Float[Array, "stack stack"]

    def _miscalibrated(
        self, model: Model, errors: CalibrationErrors
    ) -> tuple[Float[Array, "p f"], Float[Array, "p p"], Float[Array, "a f"]]:
        """(S7), docs/derivation.md. `forward`, `mean`, and what `Record.change` takes."""
        record, n = self.record, len(self.centre)
        gain, offset = (jnp.zeros(n) if part is None else part for part in errors)
        scale, growth, states = 1 + gain, gain * (2 + gain), n - model.inputs
        slope = 2 * (scale * self.centre + offset)
        forward = self.sums.units[:, None] * (_lifted(model, jnp.ones(n), slope, scale) @ record.forward)
        mean = self.mean + self.bent * (1 / jnp.tile(jnp.outer(scale, scale), (2, 2)) - 1)
        order = np.r_[:states, n : n + states, states:n]
        moved = record.backward @ _lifted(model, gain, 2 * scale * offset, growth)[order]
        constant = jnp.concatenate([offset, offset**2 - growth * self.sums.units[:n] ** 2])[order]
        return forward, mean, jnp.concatenate([moved, constant[None]]) @ record.forward

    def draw(
        self, model: Model, key: UInt64[Array, ""], errors: CalibrationErrors
    ) -> Float[Array, "stack stack"]:
        linear, products, at_ends = self.sums.draw(key)
        forward, mean, (count, delays, columns) = self.forward, self.mean, self.record.ends.shape
        size = forward.shape[1]
        if errors.shape[0]:
            forward, mean, added = self._miscalibrated(model, errors)
        # Block d + k is the sum of the noise times the signal k rows later.
        linear = (forward.T @ linear @ self.factor).reshape(size, -1, columns).swapaxes(0, 1)
        first = forward.T @ products.at[0].add(mean) @ forward
        at_ends = (at_ends.T @ forward).reshape(count, delays, size)
        if errors.shape[0]:
            reading, misread, misread_ends = self.record.change(added)
            linear, first, at_ends = linear @ reading, first + misread, at_ends + misread_ends
        first += linear[delays:] + linear[delays::-1].mT
        return stack.moved(span.in_a_row(first), self.record.ends[:, :, :size], at_ends) - self.expected


def _whitened(columns: Float[Array, "rows c"]) -> tuple[Float[Array, "rows c"], Float[Array, "c c"]]:
    """Shifts of a smooth record nearly repeat each other, and a covariance of their sums would lose them."""
    lengths = jnp.linalg.norm(columns, axis=0)
    ridge = jnp.diag(jnp.where(lengths > 0, _RIDGE * lengths, 1))
    factor = triangular_factor(jnp.concatenate([columns, ridge]))
    return lax.linalg.triangular_solve(factor, columns), factor


def prepare(
    model: Model,
    problem: Problem,
    data: Snapshots,
    sigma: Float[Array, "n *correlated"],
    roots: CalibrationErrors,
) -> Squared:
    features, delays, paired = problem.features, model.delays, stack.paired(data)[:, None]
    record, series = describe_record(model, problem, data, roots)
    shifts = [
        stack.shifted(series * paired, lag) if lag < 0 else stack.shifted(series, lag) * paired
        for lag in range(-delays, delays + 1)
    ]
    coefficients, factor = _whitened(lax.stop_gradient(jnp.concatenate(shifts, axis=1)))
    centre = features.values.mean(axis=0)
    offsets, ones = features.values - centre, jnp.ones_like(centre)
    drawn = sums.prepare(offsets, sigma, coefficients, data, stack.end_rows(data, delays))
    unit = unit_noise(offsets, sigma)
    bent = 2 * len(data.first) * jnp.outer(unit.bends, unit.bends) * unit.correlation**2
    mean = unit.correlation * ((unit.slopes * paired).T @ unit.slopes) + bent
    # The squares get back 2 · centre · e.
    forward = unit.units[:, None] * (_lifted(model, ones, 2 * centre, ones) @ features.forward)
    return Squared(drawn, record, factor, centre, forward, mean, bent, problem.expected)
