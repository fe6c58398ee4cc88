"""How well the variances are known so far, which decides when a run to a precision may stop."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._results.verdict import variance_error
from .moments import Accumulator, skewness_and_kurtosis

# With fewer realizations, the kurtosis that the standard error rests on is itself too uncertain.
_FIRST_CHECK = 1000
# The checks are this many to a doubling, so a run ends at most 19% after it could have.
_CHECKS_A_DOUBLING = 4
# A finer precision would need more realizations than any run may have.
_FINEST_PRECISION = 1e-9


def expected_count(precision: float) -> int:
    """Return the realizations that give the variance of a normal variable this relative standard error."""
    return max(math.ceil(2 / max(precision, _FINEST_PRECISION) ** 2), _FIRST_CHECK)


def milestones(samples: int, precision: float | None) -> Iterator[int]:
    """Yield the counts at which the precision is checked, and then `samples`.

    They are fixed, so that chunks and devices cannot move the end of a run. The first ends a run in which
    nothing varies. No other comes before half the expected count, since reaching the precision that early
    would take a kurtosis below 2 in every element.
    """
    if precision is not None:
        ladder = (round(_FIRST_CHECK * 2 ** (step / _CHECKS_A_DOUBLING), -2) for step in itertools.count())
        for count in itertools.takewhile(lambda count: count < samples, map(int, ladder)):
            if count == _FIRST_CHECK or 2 * count >= expected_count(precision):
                yield count
    yield samples


def worst_error(accumulator: Accumulator, floor: np.ndarray) -> float:
    """Return the largest relative standard error among the variances of K that are above `floor`."""
    moments = accumulator.get("operator")
    if moments is None or moments.count < 2:
        return 1.0
    _, kurtosis = skewness_and_kurtosis(moments)
    return float(variance_error(kurtosis, float(moments.count))[moments.variance > floor].max(initial=0))
