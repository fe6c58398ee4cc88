"""Running a list of noise levels under one checkpoint and one progress count."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np

from .._io.record import Record
from .._montecarlo.checkpoint import State
from .._montecarlo.checkpointer import open_checkpointer
from .._montecarlo.study import Study
from .._noise.sigma import Noise
from .._options import Options
from .._progress import stage
from .._results.base import origin
from .._runtime import devices
from .._runtime.threads import single_threaded_blas
from .._storage.identity import identify
from .noise_level import run_level
from .prepare import prepare, rounded


def _share_done(state: State, samples: int, precision: float | None) -> float:
    """A run to a precision ends before its cap, since the standard error falls as 1/√N."""
    if precision is None or not state.convergence:
        return state.done / samples
    count, error = state.convergence[-1]
    return state.done / max(min(samples, count * (error / precision) ** 2), state.done)


def _as_begun(
    runs: list[tuple[Study, np.ndarray]], noise: Noise, options: Options, swept: bool
) -> list[tuple[Study, np.ndarray]]:
    """With the sampler and the centre of release 1, whose checkpoint this run goes on from."""
    levels = [sigma for _, sigma in runs] if swept else []
    fixed = dataclasses.replace(options, rank=runs[0][0].program.model.rank)
    again = {
        study: prepare(study.record, noise, fixed, levels, format_1=True)
        for study in {study for study, _ in runs}
    }
    return [(again[study], sigma) for study, sigma in runs]


def run_levels(
    kind: str,
    record: Record,
    noise: Noise,
    runs: list[tuple[Study, np.ndarray]],
    options: Options,
    **swept: Any,
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The fields that every result has, and those of each (study, sigma) in `runs`."""
    first, common = runs[0][0], origin(record)
    settings = {"sigma": rounded(noise.sigma), "sigma_method": noise.method, **swept, **first.settings}
    samples, found = settings["samples"], []
    identity = identify(kind, common["input_hash"], settings)
    remedy = "a lower --samples" if options.precision is None else "a coarser --precision"
    with (
        single_threaded_blas(),
        open_checkpointer(options, identity, len(runs), samples) as journal,
        stage("the Monte Carlo", len(runs) * samples, remedy=remedy) as advance,
    ):

        def report(level: int, state: State) -> None:
            journal.record(level, state)
            advance(round((level + _share_done(state, samples, options.precision)) * samples))
            if options.progress is not None:
                options.progress(level * samples + state.done, len(runs) * samples)

        if journal.format == 1:
            runs = _as_begun(runs, noise, options, bool(swept))
        for level, (study, sigma) in enumerate(runs):
            found.append(run_level(study, sigma, journal.states[level], partial(report, level)))

    notes = [*record.notes, *noise.notes, *first.notes]
    if journal.resumed:
        notes.append(f"{journal.resumed:,} realizations came from the checkpoint.")
    warnings = [
        *record.warnings,
        *noise.warnings,
        *devices.idle_gpu_warnings(options.device, first.devices),
        *(text for level in found for text in level.pop("warnings")),
    ]
    common |= {"settings": settings, "device": devices.describe(first.devices)}
    return common | {"notes": tuple(notes), "warnings": tuple(dict.fromkeys(warnings))}, found
