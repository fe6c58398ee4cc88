"""What the innovations model is fitted to: a few components at a modest rate, in unbroken stretches."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int

# A shorter stretch gets an offset but no ramp, which would take too large a share of its few rows.
_MIN_ROWS_FOR_RAMP = 30

# Stands for 0 in the sources. The response to an impulse would otherwise decay into subnormal numbers, on
# which arithmetic is very slow.
_ALMOST_ZERO = 1e-60


def orthonormal_rows(rows: Float[np.ndarray, "k time"]) -> Float[np.ndarray, "rank time"]:
    """Return orthonormal rows that span those given."""
    _, singular_values, vectors = np.linalg.svd(rows, full_matrices=False)
    return vectors[singular_values > 1e-9 * singular_values.max(initial=0)]


def project_out(
    signals: Float[np.ndarray, "*k time"], basis: Float[np.ndarray, "terms time"]
) -> Float[np.ndarray, "*k time"]:
    """Return the signals less their part in the span of an orthonormal basis."""
    return signals - (signals @ basis.T) @ basis


@dataclass(frozen=True, eq=False)
class Series:
    """Outputs and known inputs, with time on the last axis and the stretches end to end.

    Attributes:
        outputs: The measured signals y.
        inputs: The known signals u that drive them. There may be none.
        starts: The first row of each stretch.
    """

    outputs: Float[np.ndarray, "p time"]
    inputs: Float[np.ndarray, "q time"]
    starts: Int[np.ndarray, " stretches"]

    @property
    def output_count(self) -> int:
        return len(self.outputs)

    @property
    def signal_count(self) -> int:
        """The number of outputs and inputs together."""
        return len(self.outputs) + len(self.inputs)

    @property
    def length(self) -> int:
        return self.outputs.shape[1]

    @property
    def spans(self) -> list[slice]:
        return [slice(first, stop) for first, stop in pairwise([*self.starts.tolist(), self.length])]

    @property
    def longest_span(self) -> int:
        return max(span.stop - span.start for span in self.spans)

    @property
    def parameters_per_state(self) -> int:
        """What each state adds to a model: a column of C, and a gain for each source."""
        return self.output_count + len(self.sources)

    @cached_property
    def sources(self) -> Float[np.ndarray, "k time"]:
        """What drives the predictor: y, u, and for each stretch an impulse that sets its initial state.

        y and u are one row late, so that filtering gives the state before the row is seen.
        """
        sources = np.full((self.signal_count + len(self.starts), self.length), _ALMOST_ZERO)
        sources[: self.signal_count, 1:] = np.vstack([self.outputs, self.inputs])[:, :-1]
        sources[self.signal_count + np.arange(len(self.starts)), self.starts] = 1
        return sources

    @cached_property
    def trends(self) -> Float[np.ndarray, "terms time"]:
        """An orthonormal basis of each stretch's offset and ramp."""
        basis = []
        for span in self.spans:
            size = span.stop - span.start
            shapes = [np.ones(size)]
            if size >= _MIN_ROWS_FOR_RAMP:
                shapes.append(np.linspace(-1, 1, size))
            for shape in shapes:
                row = np.zeros(self.length)
                row[span] = shape / np.linalg.norm(shape)
                basis.append(row)
        return np.array(basis)

    @cached_property
    def direct_terms(self) -> Float[np.ndarray, "terms time"]:
        """An orthonormal basis of what reaches the outputs without passing a state: trends and inputs."""
        if not len(self.inputs):
            return self.trends
        return np.vstack([self.trends, orthonormal_rows(project_out(self.inputs, self.trends))])

    @cached_property
    def detrended_outputs(self) -> Float[np.ndarray, "p time"]:
        """The outputs less the direct terms."""
        return project_out(self.outputs, self.direct_terms)
