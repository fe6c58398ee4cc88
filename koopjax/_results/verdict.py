"""Whether a theory's variances are those of the Monte Carlo."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from .._text import percent

AGREES, DISAGREES, UNDECIDED, NOT_APPLICABLE = (
    "agrees",
    "disagrees",
    "too few samples to tell",
    "not applicable",
)

FALSE_ALARM = 0.01
"""The chance that sampling error alone takes any of the compared values outside its interval."""


@dataclass(frozen=True)
class Verdict:
    """One theory against the Monte Carlo.

    Attributes:
        outcome: "agrees", "disagrees", "too few samples to tell" or "not applicable".
        lowest: The smallest ratio of the theory's variance to the Monte Carlo's.
        highest: The largest.
        worst: The element whose ratio is farthest from 1.
        compared: The number of elements compared.
        reason: Why the outcome is not "agrees", where that is known.
    """

    outcome: str
    lowest: float | None = None
    highest: float | None = None
    worst: str = ""
    compared: int = 0
    reason: str = ""

    @property
    def ratios(self) -> str:
        ends = () if self.lowest is None else (f"{self.lowest:#.3g}", f"{self.highest:#.3g}")
        return " to ".join(dict.fromkeys(end.rstrip(".") for end in ends))


def critical_value(comparisons: int) -> float:
    return -NormalDist().inv_cdf(FALSE_ALARM / (2 * comparisons))


def variance_error(kurtosis: np.ndarray, count: float) -> np.ndarray:
    """The relative standard error of a sample variance."""
    # A small sample underrates the kurtosis, which would overrate its own precision.
    kurtosis = np.maximum(kurtosis, 3 if count < 1000 else 1)
    return np.sqrt((kurtosis - (count - 3) / (count - 1)) / count)


def judge(
    theory: np.ndarray,
    empirical: np.ndarray,
    error: np.ndarray,
    tolerance: float,
    name: Callable[..., str],
    compared: np.ndarray,
) -> Verdict:
    """Compare variances where `compared` holds. `name` labels an element from its indices.

    Each ratio gets a confidence interval, and the intervals hold jointly. The theory agrees if all lie
    within the tolerance, and disagrees if one lies wholly outside.
    """
    if not compared.any():
        return Verdict(NOT_APPLICABLE, reason="There is no finite, non-zero variance to compare.")
    with np.errstate(divide="ignore"):
        ratio, error = theory[compared] / empirical[compared], error[compared]
        distance = np.abs(np.log(ratio))
    # The cube root of a sample variance is close to normal (Wilson and Hilferty).
    centre, reach = 1 - error**2 / 9, critical_value(ratio.size) * error / 3
    with np.errstate(invalid="ignore"):
        low, high = ratio * np.maximum(centre - reach, 0) ** 3, ratio * (centre + reach) ** 3
    reason = ""
    if np.any((low > 1 + tolerance) | (high < 1 - tolerance)):
        outcome = DISAGREES
    elif np.all((low >= 1 - tolerance) & (high <= 1 + tolerance)):
        outcome = AGREES
    else:
        outcome = UNDECIDED
        reason = (
            f"Sampling error allows ±{percent(3 * reach.max())} on a ratio, against a tolerance of "
            f"{100 * tolerance:g}%. Draw more samples."
        )
    worst = name(*np.argwhere(compared)[distance.argmax()])
    return Verdict(outcome, float(ratio.min()), float(ratio.max()), worst, ratio.size, reason)
