"""How the realizations of a study are spread over chunks, devices and cores, and which eigen-solver runs."""

from typing import NamedTuple

from .._runtime import hosts, optimization
from .._runtime.devices import Device, core_count
from .._sampling.routes import Formulation
from ..linalg._eigen import faster_solver
from ..linalg._small import in_lanes
from .limits import Sizes, realization_bytes, realization_operations
from .precision import expected_count
from .program import Program

TRACED_MEMORY = {"cpu": 2**28, "gpu": 2**31}
"""The bytes for a chunk inside a graph of the caller's, where the device cannot be asked."""

# A chunk is also the step of progress, checkpoints and interruption, so it must not take long. This many
# operations take a second or less on a GPU that is slow in float64.
_GPU_CHUNK_OPERATIONS = 2e11
_MAX_GPU_CHUNK = 2**17
# A CPU's chunk holds about this many elements of K, so that its arrays stay in cache. Arithmetic that is
# written out across the vector lanes has more arrays alive at once.
_CPU_CHUNK_ELEMENTS = 2**16
_CPU_CHUNK_ELEMENTS_IN_LANES = 2**15
_MAX_CPU_CHUNK = 2048
# The eigen-solver for long runs starts each chunk with one call of LAPACK, which costs as much as several of
# its own matrices. So up to about this order, where it is used, a chunk has at least this many.
_MIN_SOLVER_CHUNK = 64
_MAX_GROUPED_ORDER = 100
# The direct sampler draws at most this many samples, or realizations, in a chunk on a CPU.
_CPU_CHUNK_SAMPLES = 2**24
_MAX_DIRECT_CPU_CHUNK = 128
_VECTOR_LANES = 8
# A run to a precision drops the end of a chunk at each check, and near its end the checks are N/6 apart. With
# this many chunks in N, at most a quarter of the work is wasted.
_STRIDES_TO_A_PRECISION = 24

# LAPACK takes about 0.2 µs longer for each element of K than Aberth's iteration does, and that takes a second
# or more to compile (bench/eigen.py). A command makes one call, so it compiles only to save about a second. A
# Python caller may repeat a call many times, so there no call may lose more than some hundredths of one.
_ELEMENTS_WORTH_COMPILING_ONCE = 5e6
_ELEMENTS_WORTH_COMPILING = 4e5


class Schedule(NamedTuple):
    """How chunks are run.

    Attributes:
        chunk: The number of realizations in one device's chunk.
        lanes: The number of chunks in flight at once.
    """

    chunk: int
    lanes: int


def choose_eigensolver(order: int, realizations: int, platform: str, eigenvectors: bool) -> str:
    """Return the solver that finishes this many matrices soonest, the time to compile it included."""
    worth_compiling = (
        _ELEMENTS_WORTH_COMPILING_ONCE if optimization.is_one_call() else _ELEMENTS_WORTH_COMPILING
    )
    if platform == "cpu" and realizations * order**2 < worth_compiling:
        return "lapack"
    return faster_solver(order, platform, eigenvectors)


def _round_down(count: float, significant_bits: int) -> int:
    """Keep so many leading bits, so that similar counts share a compilation."""
    count = max(int(count), 1)
    dropped = max(count.bit_length() - significant_bits, 0)
    return count >> dropped << dropped


def even_chunk(largest: int, count: int) -> int:
    """Return a size of at most `largest` whose whole chunks hold `count` and at most an eighth more.

    It has four significant bits, so that similar counts share a compilation.
    """
    chunks = -(-count // largest)
    size = -(-count // chunks)
    grain = 1 << max(size.bit_length() - 4, 0)
    return min(-(-size // grain) * grain, largest)


def largest_chunk(program: Program, sizes: Sizes, spare_bytes: int) -> int:
    """Return the most realizations in flight on one device: what fits in cache on a CPU, or in memory."""
    fitting = spare_bytes // realization_bytes(program, sizes)
    if program.platform != "cpu":
        brief = _GPU_CHUNK_OPERATIONS / realization_operations(program, sizes)
        return _round_down(min(fitting, brief, _MAX_GPU_CHUNK), significant_bits=2)

    lanes = program.sampler.formulation is Formulation.CLOSED_FORM and in_lanes("cpu", sizes.order)
    in_cache = (_CPU_CHUNK_ELEMENTS_IN_LANES if lanes else _CPU_CHUNK_ELEMENTS) // sizes.order**2
    fewest = _MIN_SOLVER_CHUNK if sizes.order < _MAX_GROUPED_ORDER else 2
    fitting = min(fitting, max(in_cache, fewest), _MAX_CPU_CHUNK)
    if program.sampler.name == "direct":
        brief = max(_CPU_CHUNK_SAMPLES // (sizes.rows * sizes.features), _VECTOR_LANES if lanes else 2)
        fitting = min(fitting, brief, _MAX_DIRECT_CPU_CHUNK)
    size = _round_down(fitting, significant_bits=1)
    # Long rows whose length is a power of two compete for the same cache lines, so they are a little shorter.
    return size * 29 // 32 // _VECTOR_LANES * _VECTOR_LANES if size >= _MAX_DIRECT_CPU_CHUNK else size


def schedule(
    program: Program,
    sizes: Sizes,
    devices: tuple[Device, ...],
    budget: int,
    samples: int,
    precision: float | None,
) -> Schedule:
    """Fit the chunks in flight into the memory budget. Each lane holds two: one running and one finished."""
    if program.platform == "cpu":
        # A lone CPU device leaves cores idle, so chunks run side by side. CPU devices share one memory.
        lanes = core_count() if len(devices) == 1 else 1
        sharing = lanes * -(-len(devices) // hosts.count())
        # Its chunks are brief, and one size for any number of samples saves compilations.
        return Schedule(largest_chunk(program, sizes, budget // (2 * sharing)), lanes)
    if precision is not None:
        samples = -(-min(samples, expected_count(precision)) // _STRIDES_TO_A_PRECISION)
    return Schedule(even_chunk(largest_chunk(program, sizes, budget // 2), -(-samples // len(devices))), 1)
