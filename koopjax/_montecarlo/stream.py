"""Drawing realizations chunk by chunk, until there are enough."""

import functools
import itertools
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from .accumulator import Accumulator, Draws, merge_accumulators
from .checkpoint import State
from .graph import Plan
from .kernels import chunk_runner
from .precision import milestones, worst_error
from .study import Study


def _advance(state: State, start: int, stop: int, tallies: list[Accumulator], draws: Draws | None) -> State:
    tally = functools.reduce(merge_accumulators, tallies if state.tally is None else [state.tally, *tallies])
    # Draws are a prefix of the realizations; a run resumed with more memory does not skip ahead.
    kept = (*state.draws, draws) if draws is not None and state.kept == start else state.draws
    return State(stop, tally, kept, state.convergence)


def stream(study: Study, plan: Plan, state: State, floor: np.ndarray) -> Iterator[State]:
    """The state after each chunk. Chunks are merged in order, so a resumed run repeats an unbroken one."""
    run, stride = chunk_runner(study, plan), study.chunk * len(study.devices)
    precision = study.settings["precision"]
    pool = ThreadPoolExecutor(study.lanes)
    try:
        for milestone in milestones(study.settings["samples"], precision):
            if state.done > milestone:
                continue
            spans = (
                (start, min(start + stride, milestone)) for start in range(state.done, milestone, stride)
            )
            running: deque[tuple[tuple[int, int], Future]] = deque()
            while True:
                for span in itertools.islice(spans, 2 * study.lanes - len(running)):
                    running.append((span, pool.submit(run, *span)))
                if not running:
                    break
                (start, stop), future = running.popleft()
                state = _advance(state, start, stop, *future.result())
                if stop >= 100 and (not state.convergence or stop >= 1.15 * state.convergence[-1][0]):
                    state = state._replace(
                        convergence=(*state.convergence, (stop, worst_error(state.tally, floor)))
                    )
                yield state
            if precision is not None and worst_error(state.tally, floor) <= precision:
                return
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
