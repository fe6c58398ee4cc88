"""How well the moments are known so far, which decides when a run may stop."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._results.verdict import variance_error
from .accumulator import Accumulator
from .moments import Moments

_FIRST_CHECK = 1000


def expected_count(precision: float) -> int:
    """The realizations that give the variance of a normal variable this relative standard error."""
    return max(math.ceil(2 / max(precision, 1e-9) ** 2), _FIRST_CHECK)


def milestones(samples: int, precision: float | None) -> Iterator[int]:
    """Where the precision is checked. They are fixed, so chunks and devices cannot move the end.

    The first ends a run in which nothing varies. No other comes before half the expected count, which
    would take a kurtosis below 2 in every element.
    """
    if precision is not None:
        ladder = (100 * round(_FIRST_CHECK / 100 * 2 ** (step / 4)) for step in itertools.count())
        below_cap = itertools.takewhile(lambda count: count < samples, ladder)
        yield from (n for n in below_cap if n == _FIRST_CHECK or 2 * n >= expected_count(precision))
    yield samples


def shape_of(moments: Moments) -> tuple[np.ndarray, np.ndarray]:
    """Skewness and kurtosis. A value that never varies gets those of a normal law."""
    square = moments.second / moments.count
    varies = square > 1e-150
    square = np.where(varies, square, 1)
    return moments.third / moments.count / square**1.5, np.where(
        varies, moments.fourth / moments.count / square**2, 3
    )


def worst_error(tally: Accumulator | None, floor: np.ndarray) -> float:
    """The largest relative standard error among the variances of K."""
    if tally is None or tally.operator.count < 2:
        return 1.0
    moments = tally.operator
    return float(variance_error(shape_of(moments)[1], moments.count)[moments.variance > floor].max(initial=0))
