"""`koopjax check`: whether this machine's device gives the right numbers, and how fast."""

from ..command import Command, Invocation
from . import validate


def _run(invocation: Invocation) -> int:
    from ..check import run

    return run(invocation.flags)


COMMAND = Command(
    name="check",
    summary="Test that this machine's GPU gives the CPU's numbers, and time it.",
    description=(
        "Run a few small studies on this machine's GPU (or its CPU, if it has no GPU), compare them with a "
        "reference computed on the CPU, and time them. Run it once on a new machine. The exit status is 1 "
        "if the numbers differ."
    ),
    examples=("koopjax check", "koopjax check --device gpu"),
    argument=None,
    groups={"machine": (validate.COMMAND.options["device"],)},
    run=_run,
)
