"""How well the moments are known so far, which decides when a run may stop."""

import numpy as np

from .._engine.moments import Moments
from .._engine.tally import Tally
from .._results.verdict import variance_error


def shape_of(moments: Moments) -> tuple[np.ndarray, np.ndarray]:
    """Skewness and kurtosis. A value that never varies gets those of a normal law."""
    square = moments.second / moments.count
    varies = square > 1e-150
    square = np.where(varies, square, 1)
    return moments.third / moments.count / square**1.5, np.where(
        varies, moments.fourth / moments.count / square**2, 3
    )


def worst_error(tally: Tally | None, floor: np.ndarray) -> float:
    """The largest relative standard error among the variances of K."""
    if tally is None or tally.operator.count < 2:
        return 1.0
    moments = tally.operator
    return float(variance_error(shape_of(moments)[1], moments.count)[moments.variance > floor].max(initial=0))
