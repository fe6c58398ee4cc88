"""`koopjax budget`: the sensor accuracy that a wanted interval needs."""

from typing import TYPE_CHECKING

from ..command import Command, Invocation
from ..flags import OUTPUT, READING, Flag
from . import modes, validate

if TYPE_CHECKING:
    from ..._results.budget import Budget

_TARGET = (
    Flag("half_width", "number", "W", "the wanted ±: a ratio for damping (0.003 is 0.3 points), or Hz"),
    Flag("target", "text", "T", "damping (default), frequency, or operator for elements of K"),
    Flag("near", "number", "HZ", "aim at the mode nearest this frequency (default: the leading mode)"),
    Flag("elements", "any", "I:J,...", "the elements of K, by index from 0 or by channel (default: all)"),
    Flag("costs", "any", "C,...", "the relative price of each channel's sensor"),
    Flag("min_sigma", "any", "S[,S...]", "the best sensors to be had"),
    Flag("max_sigma", "any", "S[,S...]", "the worst sensors to be allowed"),
    modes.LEVEL,
    Flag("samples", "number", "N", "records in the confirming Monte Carlo; 0 skips it"),
    modes.SEED,
)
_GROUPS = {
    "target": _TARGET,
    "sensors": validate.GROUPS["sensors"],
    "fit": (*modes.MODEL, validate.COMMAND.options["dictionary"]),
}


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
    groups={**_GROUPS, "reading": READING, "output": OUTPUT},
    run=_run,
)
