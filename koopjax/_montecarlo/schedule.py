"""How the realizations of a study are spread over chunks, devices and cores."""

import os
from typing import Any

import jax

from .graph import Program
from .limits import Shape
from .precision import expected_count
from .sizing import chunk_size, even_chunk

# A run to a precision drops the end of a chunk at each check. Near its end they are N/6 apart.
_STRIDES_TO_A_PRECISION = 24


def cpu_lanes() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def schedule(
    program: Program, shape: Shape, devices: tuple[Any, ...], budget: int, settings: dict[str, Any]
) -> tuple[int, int]:
    """The size of a chunk, and the number of chunks in flight at once."""
    on_cpu = program.platform == "cpu"
    # A lone CPU device leaves cores idle, so chunks run side by side. CPU devices share one memory.
    lanes = cpu_lanes() if on_cpu and len(devices) == 1 else 1
    sharing = lanes * (-(-len(devices) // jax.process_count()) if on_cpu else 1)
    most = chunk_size(program, shape, budget // (2 * sharing))
    if on_cpu:  # its chunks are brief, and one size for any N saves compilations
        return most, lanes
    count, precision = settings["samples"], settings["precision"]
    if precision is not None:
        count = -(-min(count, expected_count(precision)) // _STRIDES_TO_A_PRECISION)
    return even_chunk(most, -(-count // len(devices))), lanes
