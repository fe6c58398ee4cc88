"""`koopjax track`: the frequency and damping of a system's oscillations over time."""

from ..._modal.track.options import TrackOptions
from ..command import Command, Invocation
from ..flags import READING, WRITING, flag_groups


def _run(invocation: Invocation) -> int:
    from ..analysis import analyse

    return analyse(invocation, lambda options: ["spans", "events"])


COMMAND = Command(
    name="track",
    summary="How do the frequency and damping of its oscillations change over time?",
    answers_question=True,
    description=(
        "Follow each oscillation (mode) through a long record, as a mode meter does. Each gets a frequency "
        "and a damping ratio, with intervals, in every one of a series of overlapping spans.\n\n"
        "Spells of low damping, growth and forced oscillations are listed as events, with their times."
    ),
    examples=(
        "koopjax track pmu.csv --span 30",
        "koopjax track pmu.csv --span 60 --step 5 --band 0.1:1 --min-damping 0.03",
    ),
    groups={
        **flag_groups(TrackOptions),
        "reading": tuple(flag for flag in READING if flag.name != "inputs"),
        "output": WRITING,
    },
    run=_run,
)
