"""What the pages of `validate` and `sweep` share."""

import numpy as np

from ..._results.sweep import Sweep
from ..._results.validation import Validation

TERMS = (
    (
        "operator K",
        "The matrix that carries one row of the record to the next. Its element “a → b” is the effect of "
        "feature a now on feature b one step later. A feature is a channel, or a function of the channels.",
    ),
    (
        "DMD, EDMD",
        "Dynamic mode decomposition, which fits K to the channels, and its extended form, which adds "
        "features.",
    ),
    (
        "mode",
        "An oscillation, which is a pair of complex eigenvalues λ of K. Its damping ratio says how fast it "
        "dies away.",
    ),
    (
        "Monte Carlo",
        "Adding random noise to the record many times, and fitting K each time. Each fit is a realization.",
    ),
    (
        "scatter, sd",
        "The standard deviation over the realizations. Its square is the variance.",
    ),
    ("bias", "How far the mean of the realizations lies from the fit to the record as given."),
    (
        "analytic, published",
        "Two formulas that predict the variance without a Monte Carlo. The analytic theory is koopjax's own. "
        "The published one is that of the paper that koopjax reproduces, and holds where noise dominates.",
    ),
)


def run_facts(result: Validation | Sweep) -> dict[str, str]:
    """Return the Monte Carlo's rows of the table "Run"."""
    samplers = result.sampler if isinstance(result, Sweep) else [result.sampler]
    counts = sorted({np.min(result.samples), np.max(result.samples)})
    facts = {
        "realizations": " to ".join(f"{count:,}" for count in counts),
        "left out as not finite": f"{np.sum(result.failed):,}",
        "sampler": " and ".join(sorted(set(samplers))),
        "analytic theory": result.theory,
    }
    if isinstance(result, Validation) and result.eigensolver:
        facts["eigensolver"] = result.eigensolver
    return facts
