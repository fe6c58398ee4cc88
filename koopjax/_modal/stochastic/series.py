"""What the innovations model is fitted to: a few components at a modest rate, in unbroken stretches."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int

_RAMP = 30  # rows that a stretch needs to pay for a ramp


def orthonormal(rows: Float[np.ndarray, "k time"]) -> Float[np.ndarray, "rank time"]:
    """Orthonormal rows that span those given."""
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    return vectors[values > 1e-9 * values.max(initial=0)]


@dataclass(frozen=True, eq=False)
class Series:
    """Outputs y and known inputs u. Time is the last axis, and the stretches lie end to end."""

    outputs: Float[np.ndarray, "p time"]
    inputs: Float[np.ndarray, "q time"]
    starts: Int[np.ndarray, " stretches"]

    @property
    def width(self) -> int:
        return len(self.outputs)

    @property
    def length(self) -> int:
        return self.outputs.shape[1]

    @property
    def spans(self) -> list[slice]:
        return [slice(a, b) for a, b in pairwise([*self.starts.tolist(), self.length])]

    @cached_property
    def sources(self) -> Float[np.ndarray, "k time"]:
        """What drives the predictor: y, u, and an impulse that sets the state of each stretch.

        Each is one step late, so that filtering gives the state before the sample is seen.
        """
        # Not quite 0, or the response to an impulse would end in subnormal numbers, which are very slow.
        late = np.full((self.width + len(self.inputs) + len(self.starts), self.length), 1e-60)
        late[: -len(self.starts), 1:] = np.vstack([self.outputs, self.inputs])[:, :-1]
        late[np.arange(-len(self.starts), 0), self.starts] = 1
        return late

    @cached_property
    def trends(self) -> Float[np.ndarray, "terms time"]:
        """An orthonormal basis of each stretch's offset and ramp."""
        rows = []
        for span in self.spans:
            size = span.stop - span.start
            for shape in (np.ones(size), np.linspace(-1, 1, size))[: 1 + (size >= _RAMP)]:
                rows.append(np.zeros(self.length))
                rows[-1][span] = shape / np.linalg.norm(shape)
        return np.array(rows)

    @cached_property
    def known(self) -> Float[np.ndarray, "terms time"]:
        """An orthonormal basis of what reaches the outputs directly: the trends and the inputs."""
        if not len(self.inputs):
            return self.trends
        return np.vstack([self.trends, orthonormal(without(self.inputs, self.trends))])


def without(
    signals: Float[np.ndarray, "*k time"], basis: Float[np.ndarray, "terms time"]
) -> Float[np.ndarray, "*k time"]:
    """The signals less their part in the span of an orthonormal basis."""
    return signals - (signals @ basis.T) @ basis
