"""The law of the white source behind the noise. Every law is symmetric, with mean 0 and variance 1."""

import math
from dataclasses import dataclass

import numpy as np

from .._errors import InputError, suggest

_FORMS = {"gaussian": 0, "laplace": 0, "uniform": 0, "student": 1, "outliers": 2}  # numbers that follow
_EXAMPLES = ("gaussian", "laplace", "uniform", "student:5", "outliers:0.01:10")
_GAUSSIAN = np.array([3.0, 15.0, 105.0])


@dataclass(frozen=True)
class Distribution:
    kind: str = "gaussian"
    numbers: tuple[float, ...] = ()

    @property
    def gaussian(self) -> bool:
        return self.kind == "gaussian"

    def __str__(self) -> str:
        return ":".join([self.kind, *(f"{number:.12g}" for number in self.numbers)])

    def moments(self, rows: int) -> np.ndarray:
        """The fourth, sixth and eighth.

        Those of Student's t stop at √rows. A draw beyond that outweighs the rest of the record's noise,
        and K, which is a ratio, does not follow it.
        """
        if self.kind == "laplace":
            return np.array([6.0, 90.0, 2520.0])
        if self.kind == "uniform":
            return np.array([9 / 5, 27 / 7, 9.0])
        if self.kind == "outliers":
            share, size = self.numbers
            mixed = 1 - share + share * size ** np.array([2.0, 4, 6, 8])
            return _GAUSSIAN * mixed[1:] / mixed[0] ** np.array([2, 3, 4])
        if self.kind == "student":
            z = np.sinh(np.linspace(0, math.asinh(max(rows, 100) ** 0.5), 4000))
            density = np.exp(-(self.numbers[0] + 1) / 2 * np.log1p(z**2 / (self.numbers[0] - 2)))
            sums = np.trapezoid(density * z ** np.arange(0, 9, 2)[:, None], z)
            return sums[2:] / sums[0] / (sums[1] / sums[0]) ** np.array([2, 3, 4])
        return _GAUSSIAN

    def cumulants(self, rows: int) -> tuple[float, float, float]:
        """The fourth, sixth and eighth, which a filter scales by the sums of those powers of its taps."""
        m4, m6, m8 = self.moments(rows)
        return m4 - 3, m6 - 15 * m4 + 30, m8 - 28 * m6 - 35 * m4**2 + 420 * m4 - 630


def parse_distribution(text: object) -> Distribution:
    kind, *rest = text.strip().lower().split(":") if isinstance(text, str) else [""]
    if kind not in _FORMS:
        raise InputError(f"Unknown distribution {text!r}. {suggest(text, _EXAMPLES)}")
    example = next(form for form in _EXAMPLES if form.startswith(kind))
    try:
        numbers = tuple(map(float, rest))
    except ValueError:
        numbers = (math.nan,)
    if len(numbers) != _FORMS[kind] or not np.isfinite(numbers).all():
        raise InputError(f"The distribution {text!r} is not well formed. Write it as in {example}.")
    if kind == "student" and numbers[0] <= 4:
        raise InputError(
            f"Student's t with {numbers[0]:g} degrees of freedom has no fourth moment, so X'X has no "
            "variance. Use more than 4, or outliers:SHARE:SIZE for heavier tails."
        )
    if kind == "outliers" and not (0 < numbers[0] < 1 and 1 <= numbers[1] <= 1e6):
        raise InputError(
            f"In {text!r} the share of outliers must lie between 0 and 1, and their size, in standard "
            f"deviations of the other samples, from 1 to a million. Write it as in {example}."
        )
    return Distribution(kind, numbers)
