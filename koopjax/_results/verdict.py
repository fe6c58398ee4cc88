"""The test of whether a theory's variances equal the Monte Carlo's, to within a tolerance."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from .._text import for_stdout, percent

# The values of `Verdict.outcome`. They are stored in files and compared by users' code, so they never change.
AGREES = "agrees"
DISAGREES = "disagrees"
UNDECIDED = "too few samples to tell"
NOT_APPLICABLE = "not applicable"

FALSE_ALARM = 0.01
"""The chance that sampling error alone takes any of the compared values outside its interval."""

# A sample smaller than this is taken to have at least a normal distribution's kurtosis. Small samples
# underrate the kurtosis, and so would overrate their own precision. The size is a judgement.
_SAMPLES_TO_TRUST_KURTOSIS = 1000


@dataclass(frozen=True, repr=False)
class Verdict:
    """The outcome of comparing one theory with the Monte Carlo.

    Attributes:
        outcome: "agrees", "disagrees", "too few samples to tell" or "not applicable".
        lowest: The smallest ratio of the theory's variance to the Monte Carlo's.
        highest: The largest such ratio.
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
        """The range of the ratios as text, such as "0.976 to 1.02", or "" if nothing was compared."""
        if self.lowest is None:
            return ""
        ends = (f"{end:#.3g}".rstrip(".") for end in (self.lowest, self.highest))
        return " to ".join(dict.fromkeys(ends))

    def __repr__(self) -> str:
        # `worst` holds an arrow, which not every output can encode.
        fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return for_stdout(f"Verdict({fields})")


def critical_value(comparisons: int) -> float:
    """Return the normal quantile at which this many two-sided intervals hold jointly (Bonferroni)."""
    return -NormalDist().inv_cdf(FALSE_ALARM / (2 * comparisons))


def variance_error(kurtosis: np.ndarray, count: float) -> np.ndarray:
    """Return the relative standard error of a sample variance, √((κ − (N − 3)/(N − 1)) / N).

    Here κ is the kurtosis, which no distribution has below 1, and N is the number of samples.
    """
    kurtosis = np.maximum(kurtosis, 3 if count < _SAMPLES_TO_TRUST_KURTOSIS else 1)
    return np.sqrt((kurtosis - (count - 3) / (count - 1)) / count)


def judge(
    theory: np.ndarray,
    empirical: np.ndarray,
    error: np.ndarray,
    tolerance: float,
    name: Callable[..., str],
    compared: np.ndarray,
) -> Verdict:
    """Compare a theory's variances with the Monte Carlo's.

    Each ratio of the two gets a confidence interval, and the intervals hold jointly. The theory agrees if
    all of them lie within the tolerance, and disagrees if one lies wholly outside it.

    Args:
        theory: The predicted variances.
        empirical: The Monte Carlo's variances.
        error: Their relative standard errors.
        tolerance: How far from 1 a ratio may be.
        name: Gives the name of an element from its indices.
        compared: True for the elements to compare.
    """
    if not compared.any():
        return Verdict(NOT_APPLICABLE, reason="There is no finite, non-zero variance to compare.")
    error = error[compared]
    # The cube root of a sample variance over its true value is close to normal, with mean 1 − error²/9 and
    # standard deviation error/3 (Wilson and Hilferty).
    root_mean = 1 - error**2 / 9
    root_margin = critical_value(error.size) * error / 3
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = theory[compared] / empirical[compared]
        distance_from_one = np.abs(np.log(ratios))
        low = ratios * np.maximum(root_mean - root_margin, 0) ** 3
        high = ratios * (root_mean + root_margin) ** 3
    reason = ""
    if np.any((low > 1 + tolerance) | (high < 1 - tolerance)):
        outcome = DISAGREES
    elif np.all((low >= 1 - tolerance) & (high <= 1 + tolerance)):
        outcome = AGREES
    else:
        outcome = UNDECIDED
        reason = (
            f"Sampling error allows ±{percent(3 * root_margin.max())} on a ratio, against a tolerance of "
            f"{100 * tolerance:g}%. Draw more samples."
        )
    worst = name(*np.argwhere(compared)[distance_from_one.argmax()])
    return Verdict(outcome, float(ratios.min()), float(ratios.max()), worst, ratios.size, reason)
