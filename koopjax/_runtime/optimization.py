"""How much work it takes for optimizing a CPU program to pay.

Without LLVM's optimizations a program compiles three to five times faster. A set-up then runs about half as
fast, and a chunk of realizations up to eight times slower. The choice also changes the rounding, and the
same call must give the same bits, so it depends on the call alone and never on what ran before it.

This module does not import JAX, so the command can make its choice before it knows that it needs JAX.
"""

from typing import NamedTuple


class BriefWork(NamedTuple):
    """The numbers of operations below which a program is compiled without optimization.

    Attributes:
        single: For a program that runs once in a call, such as the set-up.
        chunks: For all the chunks of a call together.
    """

    single: float
    chunks: float


# A Python caller may repeat a call many times, so no call should lose more than some hundredths of a second.
# Chunks are always optimized. They round in float32, so a run that was extended past a threshold would
# differ from an unbroken one in the seventh digit, and so would a command from the same call in Python.
REPEATED_CALLS = BriefWork(single=1e7, chunks=0)
# A command makes one call. For 1,800 rows of 22 channels with 10 delays, a set-up of 6e9 operations, it
# loses one second in running and saves seven in compiling.
ONE_CALL = BriefWork(single=1e10, chunks=0)

_limits = REPEATED_CALLS


def set_brief_work(limits: BriefWork) -> None:
    """Choose the thresholds for the whole process."""
    global _limits
    _limits = limits


def is_brief(work: float, *, chunk: bool) -> bool:
    """Return whether so many operations take less time than optimizing their program would."""
    return work < (_limits.chunks if chunk else _limits.single)


def is_one_call() -> bool:
    """Return whether this process makes one analysis and ends, so that no compilation is used twice."""
    return _limits == ONE_CALL
