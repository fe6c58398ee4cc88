"""`koopjax sweep`: `validate` over a range of noise levels and record lengths."""

from typing import TYPE_CHECKING

from ..command import Command, Invocation
from ..flags import Flag, OptionValues
from . import validate

if TYPE_CHECKING:
    from ..._results.sweep import Sweep

_LEVELS = (
    Flag("scales", "any", "LEVELS", "multiples of --sigma, such as 0.1,1,10"),
    Flag("sigmas", "any", "LEVELS", "standard deviations of the noise, in the channels' own units"),
    Flag("snr", "any", "LEVELS", "signal-to-noise ratios in decibels"),
    Flag("lengths", "any", "LEVELS", "numbers of rows to use; each is run at every noise level"),
)


def _tables(options: OptionValues) -> list[str]:
    return ["levels", *validate.tables(options)]


def _disagrees(result: "Sweep") -> bool:
    from ..._results.verdict import DISAGREES

    return any(verdict.outcome == DISAGREES for verdict in result.verdicts["analytic"])


def _run(invocation: Invocation) -> int:
    from ..analysis import analyse

    return analyse(invocation, _tables, _disagrees)


COMMAND = Command(
    name="sweep",
    summary="How does that change with more or less noise, or a longer record?",
    answers_question=True,
    description=(
        "Show how the error of the operator K grows with the noise, and over what range of noise each "
        "formula predicts it. It runs `koopjax validate` at each level, so its numbers too are for noise "
        "added to the record as given.\n\n"
        "Give the noise levels with one of --scales, --sigmas and --snr. LEVELS is a list A,B,C or a range "
        "FIRST:LAST:COUNT. A range has even ratios, or for --snr even steps."
    ),
    examples=(
        "koopjax sweep three_bus_sweep",
        "koopjax sweep pmu.csv --window 60.1:80 --scales 0.1:10:5",
        "koopjax sweep pmu.csv --snr 20,40,60 --lengths 600,3600",
    ),
    groups={"levels": _LEVELS, **validate.GROUPS},
    resumes=True,
    run=_run,
)
