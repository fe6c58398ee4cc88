"""`koopjax modes`: the frequency and damping of a system's oscillations."""

from ..command import Command, Invocation
from ..flags import READING, SIGMA, WRITING, Flag

SEED = Flag("seed", "number", "K", "the random seed (default 0)")
LEVEL = Flag("level", "number", "P", "the probability that an interval holds the truth (default 0.95)")
MODEL = (
    Flag("model", "text", "M", "auto (default), ringdown or stochastic"),
    Flag("delays", "number", "D", "time-shifted copies of the record (default: chosen)"),
    Flag("rank", "number", "R", "the number of eigenvalues (default: chosen)"),
)
_FIT = (
    SIGMA,
    Flag("band", "any", "LOW:HIGH", "the frequencies to search, in Hz"),
    Flag("min_damping", "number", "Z", "judge each mode against this ratio (0.03 is 3%)"),
    LEVEL,
    *MODEL,
    Flag("samples", "number", "N", "records in a Monte Carlo of the intervals (default 0)"),
    SEED,
)


def _run(invocation: Invocation) -> int:
    from ..analysis import analyse

    return analyse(invocation, lambda options: ["modes", "shapes", "channels"])


COMMAND = Command(
    name="modes",
    summary="What are the frequency and damping of this system's oscillations?",
    answers_question=True,
    description=(
        "Find the oscillations (modes) in one noisy record. Each gets a frequency, a damping ratio and a "
        "shape, with intervals for their true values, and a flag if there is reason to doubt it.\n\n"
        "The record may be a ringdown, which is the decay after a disturbance, or ambient data, in which "
        "random loads keep the system moving. The model is chosen from the record."
    ),
    examples=(
        "koopjax modes pmu.csv",
        "koopjax modes pmu.csv --window 60.1:80 --min-damping 0.03",
    ),
    groups={"fit": _FIT, "reading": READING, "output": WRITING},
    run=_run,
)
