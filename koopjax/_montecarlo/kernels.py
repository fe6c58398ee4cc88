"""Compiling and running the two halves of a study's graph: the set-up, and a chunk of realizations."""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from .._runtime.chunks import ChunkKernel, ChunkResult
from .._runtime.compiling import compile_function
from .._runtime.devices import local
from .graph import run_chunk, set_up
from .limits import realization_operations, set_up_operations
from .moments import Accumulator
from .program import Plan, Theory
from .statistics import Draws
from .study import Study


def _chunk_kernel(study: Study, plan: Plan) -> ChunkKernel[Accumulator, Draws]:
    work = study.settings["samples"] * realization_operations(study.program, study.sizes)
    return ChunkKernel(run_chunk, (study.program,), plan, size=study.chunk, devices=study.devices, work=work)


def run_set_up(study: Study, sigma: np.ndarray) -> tuple[Theory, Plan]:
    """Return the theory, on the host, and the plan of the realizations, on this process's first device."""
    # The set-up is the same for all eigen-solvers, so one compilation serves them all.
    eigensolver = None if study.program.eigensolver is None else "lapack"
    program = dataclasses.replace(study.program, eigensolver=eigensolver)
    arguments = (program.sampler.pad(program.model, study.data), sigma)
    work = set_up_operations(program.model, study.sizes)
    kernel = compile_function(set_up, (program,), arguments, local(study.devices)[0], work=work)
    # The chunk compiles in the background while the set-up compiles and runs.
    _chunk_kernel(study, kernel.output_shapes[1])
    theory, plan = kernel(*arguments)
    return jax.device_get(theory), plan


def chunk_runner(study: Study, plan: Plan) -> Callable[[int, int], ChunkResult[Accumulator, Draws]]:
    """Return a function from (start, stop) to each device's accumulator, and the draws that are kept."""
    run = _chunk_kernel(study, plan).bind(plan, study.settings["seed"])
    return partial(run, keep=study.keep)
