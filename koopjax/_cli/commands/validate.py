"""`koopjax validate`: how far noise of a given size would move a fit."""

from typing import TYPE_CHECKING

from ..._options import Options
from ..command import Command, Invocation
from ..flags import HOSTS, OUTPUT, READING, SIGMA, FlagGroups, OptionValues, flag_groups

if TYPE_CHECKING:
    from ..._results.validation import Validation

_SHARED = flag_groups(Options)

GROUPS: FlagGroups = {
    "sensors": (SIGMA, *_SHARED["sensors"]),
    "fit": _SHARED["fit"],
    "Monte Carlo": _SHARED["Monte Carlo"],
    "reading": READING,
    "output": OUTPUT,
    "machine": _SHARED["machine"],
    "several hosts": HOSTS,
}


def tables(options: OptionValues) -> list[str]:
    """Return the names of the CSV tables that these options may lead to."""
    expected = {
        "elements": True,
        "eigenvalues": options.get("eigenvalues", True),
        "eigenvectors": options.get("eigenvectors", False),
        "inputs": "inputs" in options,
        "shapes": "rank" in options,
    }
    return [name for name, is_written in expected.items() if is_written]


def _disagrees(result: "Validation") -> bool:
    from ..._results.verdict import DISAGREES

    return result.verdicts["analytic"].outcome == DISAGREES


def _run(invocation: Invocation) -> int:
    from ..analysis import analyse

    return analyse(invocation, tables, _disagrees)


COMMAND = Command(
    name="validate",
    summary="How would noise of this size move a fit, and do the formulas predict it?",
    answers_question=True,
    description=(
        "Show how far sensor noise of a given size would move the operator K, the matrix that carries one "
        "row of the record to the next.\n\n"
        "It takes the record as exact, adds random noise to it many times, and fits K to each noisy copy. "
        "This is the Monte Carlo, and each copy is a realization. It reports the scatter and the bias of K "
        "and of its modes, and whether two formulas predict that scatter: koopjax's own analytic theory, and "
        "the published formula, which holds where noise dominates.\n\n"
        "These numbers are for noise added to the record as given. For the operator behind the noise that is "
        "already in a record, use `koopjax fit`."
    ),
    examples=(
        "koopjax validate three_bus",
        "koopjax validate pmu.csv --window 60.1:80 --sigma 0.1%",
        "koopjax validate pmu.csv --window 60.1:80 --delays 8 --rank 5",
    ),
    groups=GROUPS,
    resumes=True,
    run=_run,
)
