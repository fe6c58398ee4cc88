"""Drawing realizations chunk by chunk, until there are enough."""

import functools
from collections.abc import Iterator

import numpy as np

from .._runtime.chunks import ChunkResult, in_order
from .checkpoint import State
from .kernels import chunk_runner
from .moments import Accumulator, merge_accumulators
from .precision import milestones, worst_error
from .program import Plan
from .statistics import Draws
from .study import Study

# The curve of convergence starts at this count, and gets a point whenever the count has grown by this factor.
_FIRST_CONVERGENCE_POINT = 100
_CONVERGENCE_STEP = 1.15


def _advance(state: State, stop: int, chunk: ChunkResult[Accumulator, Draws], floor: np.ndarray) -> State:
    """Return the state after the chunk that ends at `stop`."""
    accumulator = functools.reduce(merge_accumulators, chunk.summaries, state.accumulator)
    draws = state.draws
    # The kept draws are the first realizations, so a run that resumes with more memory does not skip ahead.
    if chunk.kept and state.kept_count == state.done:
        draws = (*draws, chunk.kept)
    convergence = state.convergence
    if stop >= (_CONVERGENCE_STEP * convergence[-1][0] if convergence else _FIRST_CONVERGENCE_POINT):
        convergence = (*convergence, (stop, worst_error(accumulator, floor)))
    return State(stop, accumulator, draws, convergence)


def stream(study: Study, plan: Plan, state: State, floor: np.ndarray) -> Iterator[State]:
    """Go on from `state`, and yield the state after each chunk.

    Chunks are merged in order, so a resumed run repeats an unbroken one. Variances below `floor` are
    rounding, and do not count towards the precision.
    """
    run = chunk_runner(study, plan)
    stride = study.chunk * len(study.devices)
    precision = study.settings["precision"]
    for milestone in milestones(study.settings["samples"], precision):
        if state.done > milestone:
            continue
        spans = ((start, min(start + stride, milestone)) for start in range(state.done, milestone, stride))
        for stop, chunk in in_order(lambda start, stop: (stop, run(start, stop)), spans, study.lanes):
            state = _advance(state, stop, chunk, floor)
            yield state
        if precision is not None and worst_error(state.accumulator, floor) <= precision:
            return
