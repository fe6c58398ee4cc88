"""The options of `fit`. Its keywords, flags and study keys all derive from this table.

It imports nothing heavy, because `koopjax --help` reads it.
"""

import dataclasses
from dataclasses import dataclass

from ..._options import Options, option

OF_VALIDATE_ALONE = (
    "noise",
    "estimator",
    "precision",
    "eigenvalues",
    "eigenvectors",
    "checkpoint",
    "overwrite",
)
"""The options that `fit` does not take: it always corrects for real sensors, and its runs are brief."""


@dataclass(frozen=True, kw_only=True)
class FitOptions(Options):
    """The options of `validate`, with the defaults of `fit` and two more."""

    rank: int | float | str | None = option(
        "auto",
        "fit",
        "how many directions of the record to keep: auto (default) keeps those that stand above the noise; "
        "or give a number, a share of the energy below 1, or none for all",
        "R",
        "number",
    )
    detrend: str = option(
        "auto",
        "fit",
        "what to remove from each segment first: auto (default) removes offsets, except before a nonlinear "
        "dictionary; or none, mean or linear",
        "T",
    )
    process_noise: bool = option(
        True,
        "fit",
        "include the random forces on the system, so that the intervals are for its true operator (default "
        "on); when off, they are for the fit that perfect sensors would have given",
        "",
        "switch",
    )
    level: float = option(
        0.95, "fit", "the probability that an interval holds the true value (default 0.95)", "P", "number"
    )
    samples: int | None = option(
        2000, "Monte Carlo", "the number of simulated records (default 2,000)", "N", "number"
    )
    # 2,000 realizations measure a variance to about 3%. Among many elements that cannot confirm a tolerance
    # of 10%, and 25% of a variance is only 12% of an interval's width.
    tolerance: float = option(
        0.25,
        "Monte Carlo",
        "how far the analytic variance may be from the Monte Carlo's and still agree (default 0.25)",
        "T",
        "number",
    )


FIT_FIELDS = {
    field.name: field for field in dataclasses.fields(FitOptions) if field.name not in OF_VALIDATE_ALONE
}
