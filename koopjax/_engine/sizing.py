"""How many realizations a chunk holds."""

from . import small
from .choices import Shape, realization_bytes
from .graph import Program

_CPU_CHUNK_SAMPLES = 2**24
_LARGEST_CHUNK = 2**17


def chunk_size(program: Program, shape: Shape, spare_bytes: int) -> int:
    """The realizations in flight on one device: what fits in cache on a CPU, or in memory elsewhere."""
    fitting = min(spare_bytes // realization_bytes(program, shape), _LARGEST_CHUNK)
    if on_cpu := program.platform == "cpu":
        lanes = program.model.closed_form and small.in_lanes(program.platform, shape.order)
        fitting = min(
            fitting, max((2**15 if lanes else 2**16) // shape.order**2, 32 if shape.order < 100 else 2), 2048
        )
        if program.sampler == "direct":
            # A chunk is also the step of progress and of checkpoints, so it must not take long.
            brief = max(_CPU_CHUNK_SAMPLES // (shape.rows * shape.features), 8 if lanes else 2)
            fitting = min(fitting, brief, 128)
    size = 1 << (max(1, fitting).bit_length() - 1)
    # Rows whose length is a power of two compete for the same cache lines.
    return size * 29 // 256 * 8 if on_cpu and size >= 128 else size
