"""`koopjax budget`: the sensor accuracy that a wanted interval needs."""

from typing import TYPE_CHECKING

from ..._modal.options import BudgetOptions
from ..command import Command, Invocation
from ..flags import OUTPUT, READING, SIGMA, flag_groups

if TYPE_CHECKING:
    from ..._results.budget import Budget

_OWN = flag_groups(BudgetOptions)


def _disagrees(result: "Budget") -> bool:
    return result.confirmed is False


def _run(invocation: Invocation) -> int:
    from ..analysis import analyse

    return analyse(invocation, lambda options: ["budget"], _disagrees)


COMMAND = Command(
    name="budget",
    summary="How good must the sensors be?",
    answers_question=True,
    description=(
        "Find the cheapest sensors that give a damping ratio, a frequency or elements of the operator K to "
        "the accuracy that you ask for with --half-width.\n\n"
        "It says how much noise each channel may have, and checks that plan on simulated records. Where "
        "better sensors cannot meet the target for a mode, it says how long a record would."
    ),
    examples=(
        "koopjax budget pmu.csv --window 60.1:80 --half-width 0.002",
        "koopjax budget pmu.csv --target frequency --near 1.1 --half-width 0.001",
    ),
    groups={"target": _OWN["target"], "sensors": (SIGMA,), **_OWN, "reading": READING, "output": OUTPUT},
    run=_run,
)
