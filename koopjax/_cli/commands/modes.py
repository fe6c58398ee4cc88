"""`koopjax modes`: the frequency and damping of a system's oscillations."""

from ..._modal.options import ModesOptions
from ..command import Command, Invocation
from ..flags import READING, SIGMA, WRITING, flag_groups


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
    groups={"sensors": (SIGMA,), **flag_groups(ModesOptions), "reading": READING, "output": WRITING},
    run=_run,
)
