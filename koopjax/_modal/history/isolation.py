"""One oscillation of a record as a single signal, at about eight samples a cycle.

The signal is the combination w'y of the channels that holds the largest share of the oscillation:

    w maximizes |w'φ|² / w'Rw

where φ is its shape and R the covariance of the record near its frequency. This is the minimum-variance
beamformer. It cancels the other oscillations as far as their shapes allow.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float, Int

from ..._io.record import Record
from ..stochastic.innovations import solve_regularized
from ..stochastic.timeline import MISSING, Timeline, lay_out

# More samples a cycle would let sensor noise dominate each step, and fewer would alias the faster modes.
_SAMPLES_PER_CYCLE = 8

# The beamformer works on principal components. It fits the noise if it has few rows for each.
_MAX_COMPONENTS = 30
_ROWS_PER_COMPONENT = 20
_COMPONENT_LAGS = (1, 4, 16)

# The ridge on R, whose diagonal is scaled to 1. Without it, a slight error in the shape of a very clean
# oscillation would make the beamformer cancel the oscillation itself.
_BEAMFORMER_RIDGE = 1e-4

_MAX_BRIDGED_ROWS = 3  # Dropouts this short are interpolated, so that they do not cost a whole block.


@dataclass(frozen=True, eq=False)
class ModeSignal:
    """Block means of the combination of channels that shows one oscillation best.

    Attributes:
        samples: A timeline of one channel. Each unbroken stretch is free of offset and ramp.
        inputs: The record's known inputs, in the same blocks.
        step: The number of the record's rows in each block.
        offset: The position on the record's timeline at which the first block starts.
        exponent: The oscillation's exponent for one block.
    """

    samples: Timeline
    inputs: Float[np.ndarray, "blocks q"]
    step: int
    offset: int
    exponent: complex

    @property
    def period(self) -> float:
        """The number of blocks in a cycle."""
        return 2 * np.pi / self.exponent.imag

    def position(self, block: float) -> float:
        """Return the position on the record's timeline at which a block starts."""
        return self.offset + block * self.step


class Isolator:
    """A record, prepared for isolating any number of its oscillations.

    Attributes:
        outputs: The timeline of the channels that are not inputs. A new trajectory starts at each
            disturbance.
    """

    def __init__(self, record: Record, disturbance_rows: tuple[int, ...] = ()) -> None:
        whole, self._row_positions = lay_out(record)
        self._times = record.time
        whole = whole.bridged(_MAX_BRIDGED_ROWS)
        disturbances = self._row_positions[list(disturbance_rows)]
        disturbances_so_far = np.searchsorted(disturbances, np.arange(whole.length), side="right")
        labels = np.where(whole.present, whole.labels + disturbances_so_far, MISSING)
        width = len(record.channels) - record.inputs
        self.outputs = Timeline(whole.values[:, :width], labels)
        self._weights = self.outputs.principal_weights(_MAX_COMPONENTS, _COMPONENT_LAGS)
        self._components_and_inputs = np.hstack(
            [self.outputs.values @ self._weights, whole.values[:, width:]]
        )
        self._blocks_by_step: dict[int, Timeline] = {}

    def seconds(self, position: float) -> float:
        """Return the time, in seconds of `Record.time`, of a position on the timeline."""
        return float(np.interp(position, self._row_positions, self._times))

    def row(self, position: float) -> int:
        """Return the row of the record that is nearest to a position on the timeline."""
        return round(np.interp(position, self._row_positions, np.arange(len(self._times))))

    def _blocks(self, step: int) -> Timeline:
        """Return means over `step` rows. The last block ends with the record, whose end matters most."""
        if step not in self._blocks_by_step:
            offset = self.outputs.length % step
            labels: Int[np.ndarray, "blocks step"] = self.outputs.labels[offset:].reshape(-1, step)
            means = self._components_and_inputs[offset:].reshape(len(labels), step, -1).mean(axis=1)
            is_whole = (labels == labels[:, :1]).all(axis=1)
            self._blocks_by_step[step] = Timeline(means, np.where(is_whole, labels[:, 0], MISSING))
        return self._blocks_by_step[step]

    def isolate(self, exponent: complex, phasor: Complex[np.ndarray, " channels"]) -> ModeSignal:
        """Return the signal of the oscillation with this exponent, for one row, and this shape."""
        period = 2 * np.pi / exponent.imag
        step = int(np.clip(round(period / _SAMPLES_PER_CYCLE), 1, self.outputs.length))
        blocks = self._blocks(step)
        available = self._weights.shape[1]
        count = min(max(int(blocks.present.sum()) // _ROWS_PER_COMPONENT, 2), available)
        components = Timeline(blocks.values[:, :count], blocks.labels)

        # Differences over half a cycle pass the oscillation's frequency best, and stop drift.
        near_frequency = components.differences(max(round(period / step / 2), 1))
        shape = phasor @ self._weights[:, :count]
        parts = np.column_stack([shape.real, shape.imag])
        solved = solve_regularized(near_frequency.T @ near_frequency, parts, _BEAMFORMER_RIDGE)
        weights = solved @ np.linalg.eigh(parts.T @ solved)[1][:, -1]
        combined = components.values @ (weights / (np.abs(weights).max() or 1.0))

        samples = np.zeros((blocks.length, 1))
        for span in blocks.spans:
            ramp = np.linspace(-1, 1, span.stop - span.start)
            centred = combined[span] - combined[span].mean()
            samples[span, 0] = centred - ramp * (ramp @ centred) / (ramp @ ramp)
        return ModeSignal(
            samples=Timeline(samples, blocks.labels),
            inputs=blocks.values[:, available:],
            step=step,
            offset=self.outputs.length % step,
            exponent=exponent * step,
        )
