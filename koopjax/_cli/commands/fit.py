"""`koopjax fit`: the operator behind one noisy record."""

from ..._operator.fit.options import FIT_FIELDS, FitOptions
from ..command import Command, Invocation
from ..flags import READING, SIGMA, WRITING, OptionValues, flag_groups

_OWN = {
    group: tuple(flag for flag in flags if flag.name in FIT_FIELDS)
    for group, flags in flag_groups(FitOptions).items()
}


def _tables(options: OptionValues) -> list[str]:
    """Return the names of the CSV tables that these options may lead to."""
    return ["eigenvalues", "elements", "shapes", "channels", *(["inputs"] if "inputs" in options else [])]


def _run(invocation: Invocation) -> int:
    from ..analysis import analyse

    return analyse(invocation, _tables)


COMMAND = Command(
    name="fit",
    summary="What is the operator behind this noisy record, and what will it do next?",
    answers_question=True,
    description=(
        "Find the operator K behind one noisy record: the matrix that carries one row to the next. Sensor "
        "noise biases a plain least-squares fit towards too much damping, and this corrects for it.\n\n"
        "K, its eigenvalues, and each mode's frequency, damping and shape come with intervals for their true "
        "values. The uncorrected values stand beside them. What the record cannot determine is marked as not "
        "reliable, with the reason.\n\n"
        "Without --sigma, the sensor noise is estimated from the record. A stated sigma is checked against "
        "it."
    ),
    examples=(
        "koopjax fit pmu.csv --window 60.1:80",
        "koopjax fit pmu.csv --window 60.1:80 --channels V1,V2 --delays 10",
    ),
    groups={
        "sensors": (
            SIGMA._replace(
                help=f"{SIGMA.help.partition('. To estimate')[0]} (default: estimated from the record)"
            ),
            *_OWN["sensors"],
        ),
        "fit": _OWN["fit"],
        "Monte Carlo": _OWN["Monte Carlo"],
        "reading": READING,
        "output": WRITING,
        "machine": _OWN["machine"],
    },
    run=_run,
)
