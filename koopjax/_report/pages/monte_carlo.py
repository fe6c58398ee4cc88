"""What the pages of `validate` and `sweep` share."""

import numpy as np

from ..._results.sweep import Sweep
from ..._results.validation import Validation


def run_facts(result: Validation | Sweep) -> dict[str, str]:
    samplers = result.sampler if isinstance(result, Sweep) else [result.sampler]
    counts = sorted({np.min(result.samples), np.max(result.samples)})
    facts = {
        "realizations": " to ".join(f"{count:,}" for count in counts),
        "not finite": f"{np.sum(result.failed):,}",
        "sampler": " and ".join(sorted(set(samplers))),
        "analytic theory": result.theory,
    }
    if isinstance(result, Validation) and result.eigensolver:
        facts["eigensolver"] = result.eigensolver
    return facts
