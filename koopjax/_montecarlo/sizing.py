"""How many realizations a chunk holds."""

from ..linalg import _small as small
from .graph import Program
from .limits import Shape, realization_bytes

_CPU_CHUNK_SAMPLES = 2**24
_LARGEST_CHUNK = 2**17
_GPU_CHUNK_OPERATIONS = 2 * 10**11  # a second or less, on a GPU that is slow in float64
TRACED_MEMORY = {"cpu": 2**28, "gpu": 2**31}
"""The bytes for a chunk inside a graph of the caller's, where the device cannot be asked."""


def _operations(program: Program, shape: Shape) -> int:
    """Roughly those of one realization."""
    side = shape.features if program.model.closed_form else shape.stack
    length = max(shape.rows, shape.channels) if program.sampler == "direct" else 10 * side
    return length * side * (4 * side + 100) + 50 * shape.order**3


def even_chunk(most: int, count: int) -> int:
    """A size of at most `most` whose whole chunks hold `count` and at most an eighth more.

    It has four significant bits, so that similar counts share a compilation.
    """
    size = -(-count // -(-count // most))
    grain = 1 << max(size.bit_length() - 4, 0)
    return min(-(-size // grain) * grain, most)


def chunk_size(program: Program, shape: Shape, spare_bytes: int) -> int:
    """The most realizations in flight on one device: what fits in cache on a CPU, or in memory elsewhere.

    A chunk is also the step of progress and of checkpoints, so it must not take long.
    """
    fitting = min(spare_bytes // realization_bytes(program, shape), _LARGEST_CHUNK)
    if on_cpu := program.platform == "cpu":
        lanes = program.model.closed_form and small.in_lanes(program.platform, shape.order)
        fitting = min(
            fitting, max((2**15 if lanes else 2**16) // shape.order**2, 32 if shape.order < 100 else 2), 2048
        )
        if program.sampler == "direct":
            brief = max(_CPU_CHUNK_SAMPLES // (shape.rows * shape.features), 8 if lanes else 2)
            fitting = min(fitting, brief, 128)
    else:
        fitting = min(fitting, _GPU_CHUNK_OPERATIONS // _operations(program, shape))
    size = 1 << (max(1, fitting).bit_length() - 1)
    # Rows whose length is a power of two compete for the same cache lines.
    return size * 29 // 256 * 8 if on_cpu and size >= 128 else size
