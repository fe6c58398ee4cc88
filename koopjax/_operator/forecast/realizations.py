"""The operator's error in a forecast, from the fit's realizations rolled forward in the graph.

Each realization filters the recent readings with its own coefficients Θ + δΘ, and then runs on without them.
What is carried is its difference δx from the fit's own path, whose regressors are g = [u, x]:

    [δx a step later, δo] = δx · [A, C] + (g + δx) · δΘ − δo · [K, 0]

K is the filter's gain up to the last reading, and zero after it. Nothing here is linearized.

One compiled program advances a batch of realizations by a block of steps, and returns only their mean square
at each step. So memory does not grow with the realizations or the horizon, and any horizon uses one program.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..._results.fit import Fit
from ..._runtime import devices
from ..._runtime.chunks import in_order
from ..._runtime.compiling import compile_function
from ...linalg._lanes import fusion_barrier
from .kalman import Filtered
from .predictor import Predictor
from .system import Series

# The coefficients of one batch stay in a core's cache up to about 24 states and channels.
_BATCH = 128
_BLOCK = 64
# A product of more terms than this is left to the matrix library, since it would be slow to compile.
_LONGEST_WRITTEN_OUT = 64
# The readings that a realization filters. Under random forces the filter forgets faster than without.
_READINGS_IF_FORCED = 64
_READINGS_IF_UNFORCED = 256
# A realization counts with at most this multiple of the batch's mean square (Huber's estimate of scale, at
# three standard deviations). So a few that are unstable do not set the band, and more than a ninth do.
_LARGEST_SHARE = 9.0
# Each pass lowers the estimate by the share of realizations that are capped, times the multiple above.
_HUBER_PASSES = 6
# A state stops growing here, so that its square is finite.
_LARGEST_STATE = 1e60


class Path(NamedTuple):
    """The fit's own course through the recent readings and the steps after them.

    Attributes:
        regressors: Rows × (inputs + the fit's states).
        gains: K for each of the rows that have a reading, which come first.
    """

    regressors: np.ndarray
    gains: np.ndarray


class _Model(NamedTuple):
    """The matrices that all realizations share. Each acts on a column, with the realizations side by side."""

    dynamics: Float[Array, "states states"]
    observation: Float[Array, "observed states"]
    from_outputs: Float[Array, "observed outputs"]
    readout: Float[Array, "reported observed"]


def _capped_weights(energy: Float[Array, " batch"]) -> Float[Array, " batch"]:
    """Return the factor on each realization's square that caps it at its largest share."""
    # The geometric mean is a start that no single realization can move far.
    scale = _LARGEST_SHARE * jnp.exp(jnp.mean(jnp.log(energy + 1e-300)))
    for _ in range(_HUBER_PASSES):
        scale = jnp.mean(jnp.minimum(energy, _LARGEST_SHARE * scale))
    return jnp.minimum(1, _LARGEST_SHARE * scale / (energy + 1e-300))


def _times(row: Float[Array, " n"], matrix: Float[Array, "n m"]) -> Float[Array, " m"]:
    """Return row · matrix. Written out term by term, it is vectorized across a batch on the last axis."""
    if len(row) > _LONGEST_WRITTEN_OUT:
        return row @ matrix
    first, *others = (row[index : index + 1] * matrix[index] for index in range(len(row)))
    return sum(others, first)


@jax.default_matmul_precision("highest")
def advance_block(
    paired: bool,
    model: _Model,
    changes: Float[Array, "regressors columns batch"],
    differences: Float[Array, "states batch"],
    regressors: Float[Array, "block regressors"],
    gains: Float[Array, "block states observed"],
) -> tuple[Float[Array, "states batch"], Array]:
    """Return δx after a block of steps, and the mean squares of what is reported at each step.

    With `paired`, the means are of the products of all pairs.
    """
    order = changes.shape[1] - model.from_outputs.shape[1]
    inputs = len(changes) - order

    def realization(change: Array, difference: Array, own: Array, gain: Array) -> tuple[Array, Array]:
        # Without the barriers, XLA would fuse the padding into the product, and not vectorize that.
        regressors = fusion_barrier(own + jnp.pad(difference[:order], (inputs, 0)))
        moved = fusion_barrier(_times(regressors, change))
        observed = model.observation @ difference + model.from_outputs @ moved[order:]
        later = model.dynamics @ difference - gain @ observed
        later += jnp.pad(moved[:order], (0, len(difference) - order))
        return jnp.clip(later, -_LARGEST_STATE, _LARGEST_STATE), model.readout @ observed

    def step(differences: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        later, reported = jax.vmap(realization, (-1, -1, None, None), -1)(changes, differences, *row)
        weighted = reported * _capped_weights(jnp.sum(reported**2, axis=0)) / reported.shape[1]
        return later, weighted @ reported.T if paired else jnp.sum(weighted * reported, axis=1)

    return lax.scan(step, differences, (regressors, gains))


def path_from(
    predictor: Predictor, series: Series, filtered: Filtered, origin: int, states_ahead: np.ndarray
) -> Path:
    """Return the path through the readings up to row `origin`, and on through these forecast states."""
    age = series.ages[origin]
    count = min(age + 1, _READINGS_IF_FORCED if predictor.is_forced else _READINGS_IF_UNFORCED)
    rows = np.arange(origin + 1 - count, origin + 1 + len(states_ahead))
    states = np.vstack([filtered.states[rows[:count]], states_ahead])[:, : predictor.system.order]
    inputs = series.inputs[np.minimum(rows, len(series.inputs) - 1)]
    return Path(np.hstack([inputs, states]), predictor.kalman.gain_at(np.arange(age + 1 - count, age + 1)))


class Realizations:
    """A fit's realizations, ready to be rolled along any path. The program compiles in the background."""

    def __init__(self, fit: Fit, predictor: Predictor, device: devices.Device) -> None:
        system = predictor.system
        self._space = fit.state_space
        self._system = system
        self._lanes = devices.core_count() if device.platform == "cpu" else 1
        self.count = len(self._space.draws) if fit.rank else 0
        if not self.count:
            return
        # A wide record's channels are found from the products of its components, which are far fewer.
        self._paired = system.projection is not None
        sizes = np.linalg.norm(system.to_channels, axis=0)
        self._sizes = np.where(sizes > 0, sizes, 1)
        readout = np.eye(len(system.to_channels)) if self._paired else (system.to_channels / self._sizes).T
        matrices = (system.dynamics.T, system.observation.T, system.from_outputs.T, readout)
        model = _Model(*map(jnp.asarray, matrices))
        shapes = (
            (system.states, _BATCH),
            (_BLOCK, len(self._space.coefficients)),
            (_BLOCK, *system.observation.shape),
        )
        # Reading the changes from memory takes most of the time, and they need few digits.
        changes = jax.ShapeDtypeStruct((*self._space.coefficients.shape, _BATCH), np.float32)
        arguments = (model, changes, *(jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes))
        self._kernel = compile_function(advance_block, (self._paired,), arguments, device, chunk=True)
        self._model = self._kernel.place(model)

    def _mean_squares(self, path: Path, first: int) -> np.ndarray:
        """Return the mean squares on the steps ahead, for the batch that begins with this realization."""
        draws = self._space.draws[np.arange(first, first + _BATCH) % self.count]
        changes = self._kernel.place(
            np.moveaxis(draws - self._space.coefficients, 0, -1).astype(np.float32, order="C")
        )
        differences = np.zeros((self._system.states, _BATCH))
        blocks = []
        for start in range(0, len(path.regressors), _BLOCK):
            rows = slice(start, start + _BLOCK)
            regressors = np.zeros((_BLOCK, path.regressors.shape[1]))
            regressors[: len(path.regressors[rows])] = path.regressors[rows]
            gains = np.zeros((_BLOCK, *self._system.observation.shape))
            gains[: len(path.gains[rows])] = path.gains[rows].mT
            differences, squares = self._kernel.call_placed(
                self._model, changes, differences, regressors, gains
            )
            blocks.append(np.asarray(squares))
        return np.concatenate(blocks)[len(path.gains) : len(path.regressors)]

    def variance(self, path: Path, channels: np.ndarray | slice, batch: int | None = None) -> np.ndarray:
        """Return steps × channels: the mean square of the operator's error, from one batch or from all."""
        to_channels = self._system.to_channels[:, channels]
        steps = len(path.regressors) - len(path.gains)
        if not self.count:
            return np.zeros((steps, to_channels.shape[1]))
        firsts = range(0, self.count, _BATCH) if batch is None else [batch * _BATCH]
        spans = ((first, first + _BATCH) for first in firsts)
        total = sum(in_order(lambda first, _: self._mean_squares(path, first), spans, self._lanes))
        squares = np.asarray(total) / len(firsts)
        if self._paired:
            return np.array([np.sum(to_channels * (products @ to_channels), axis=0) for products in squares])
        return (squares * self._sizes**2)[:, channels]
