"""Running the realizations of any Monte Carlo program in chunks, on all the devices of a study.

The program is a pure JAX function

    function(*static, shared, seed, indices, stop) -> (summary, per_realization)

`shared` holds what all realizations need, and `indices` numbers those of one chunk. A realization must
depend only on the seed and its own index, so that results do not depend on the devices. Indices from `stop`
on only fill the last chunk, and must not count in the summary. `summary` is a small pytree, such as moments.
Each array of `per_realization` has one row for each index. Either may be None.

Devices never talk to each other. Each returns its own summary, and only those cross between hosts.
"""

import math
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import hosts
from .compiling import DEVICE_AXIS, PyTree, Shapes, compile_function
from .devices import Device, local
from .memory import reporting_exhaustion

_Summary = TypeVar("_Summary")
_Rows = TypeVar("_Rows")
_Result = TypeVar("_Result")


class ChunkResult(NamedTuple, Generic[_Summary, _Rows]):
    """What one chunk on every device gives, as NumPy arrays.

    Attributes:
        summaries: One for each device, in the order of their realizations.
        kept: The rows of the realizations that were to be kept, or None if there are none.
    """

    summaries: list[_Summary]
    kept: _Rows | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Packed:
    """A summary as one array for each type, since every array costs a separate copy from the device.

    Attributes:
        rows: By the name of the type, the flattened arrays end to end, in one row for each device.
        layout: The shapes of the summary.
    """

    rows: dict[str, Array]
    layout: Shapes = field(metadata={"static": True})


def _pack(summary: PyTree) -> _Packed:
    parts: dict[str, list[Array]] = {}
    leaves, structure = jax.tree.flatten(summary)
    arrays = [jnp.asarray(leaf) for leaf in leaves]
    for array in arrays:
        parts.setdefault(array.dtype.name, []).append(array.ravel())
    rows = {name: jnp.concatenate(group)[None] for name, group in parts.items()}
    return _Packed(rows, Shapes.of(jax.tree.unflatten(structure, arrays)))


def _unpack(packed: _Packed, device_index: int) -> PyTree:
    used = dict.fromkeys(packed.rows, 0)
    leaves = []
    for shape, dtype in packed.layout.leaves:
        first = used[dtype.name]
        used[dtype.name] += math.prod(shape)
        leaves.append(packed.rows[dtype.name][device_index, first : used[dtype.name]].reshape(shape))
    return jax.tree.unflatten(packed.layout.structure, leaves)


def device_program(
    function: Callable[..., tuple[PyTree, PyTree]],
    static: tuple[Hashable, ...],
    size: int,
    sharded: bool,
    shared: PyTree,
    numbers: Array,
) -> tuple[_Packed, PyTree]:
    """Compute one device's chunk. `numbers` holds the seed, this process's first index, and `stop`."""
    seed, start, stop = numbers
    if sharded:
        start += size * lax.axis_index(DEVICE_AXIS).astype(jnp.int64)
    summary, per_realization = function(*static, shared, seed, start + jnp.arange(size), stop)
    return _pack(summary), per_realization


class ChunkKernel(Generic[_Summary, _Rows]):
    """A program for chunks of realizations. It starts to compile in the background when it is made.

    Attributes:
        stride: The number of realizations in one chunk on every device.
    """

    def __init__(
        self,
        function: Callable[..., tuple[_Summary, _Rows]],
        static: tuple[Hashable, ...],
        shared: PyTree,
        *,
        size: int,
        devices: tuple[Device, ...],
        work: float = math.inf,
    ) -> None:
        """Start to compile.

        Args:
            function, static: The program; see the module's description.
            shared: Its shared argument, or only the shapes of that.
            size: The number of realizations in one device's chunk.
            devices: Those of all hosts. Every host must have equally many, and make the same calls.
            work: Roughly the number of arithmetic operations in all chunks together.
        """
        own_devices = tuple(local(devices))
        self.stride = size * len(devices)
        self._device_count = len(devices)
        self._spans_hosts = len(own_devices) < len(devices)
        self._own_offset = size * len(own_devices) * hosts.index() if self._spans_hosts else 0
        self._kernel = compile_function(
            device_program,
            (function, tuple(static), size, len(own_devices) > 1),
            (shared, np.zeros(3, np.int64)),
            own_devices,
            work=work,
            chunk=True,
        )

    def _to_host(self, tree: PyTree) -> PyTree:
        """Return the arrays of all devices on all hosts, joined along their first axis."""
        arrays = jax.tree.map(np.asarray, tree)
        return hosts.concatenate(arrays) if self._spans_hosts else arrays

    def bind(self, shared: PyTree, seed: int) -> Callable[..., ChunkResult[_Summary, _Rows]]:
        """Copy `shared` to the devices, and return a function `run(start, stop, keep=0)`.

        That computes the realizations from `start` to `stop`, which is at most `stride` further, and
        returns the rows of those whose index is below `keep`. Within one host, threads may call it at once.
        Every host gets every summary, so that all stop at the same point.
        """
        placed = self._kernel.place(shared)

        def run(start: int, stop: int, keep: int = 0) -> ChunkResult[_Summary, _Rows]:
            numbers = np.array([seed, start + self._own_offset, stop], np.int64)
            packed, per_realization = self._kernel.call_placed(placed, numbers)
            with reporting_exhaustion():
                packed = self._to_host(packed)
                summaries = [_unpack(packed, index) for index in range(self._device_count)]
                kept_count = min(stop, keep) - start
                if kept_count <= 0:
                    return ChunkResult(summaries, None)
                own_count = max(kept_count - self._own_offset, 0)
                # The copy lets go of the rest of the chunk.
                kept = jax.tree.map(lambda rows: np.asarray(rows)[:own_count].copy(), per_realization)
                return ChunkResult(summaries, self._to_host(kept))

        return run

    def run_all(
        self, shared: PyTree, seed: int, count: int, *, keep: int = 0, lanes: int = 1
    ) -> Iterator[ChunkResult[_Summary, _Rows]]:
        """Yield the results for realizations 0 to `count`, in order, with `lanes` chunks running at once."""
        run = self.bind(shared, seed)
        spans = ((start, min(start + self.stride, count)) for start in range(0, count, self.stride))
        # Hosts must exchange their results in the same order, so they run one chunk at a time.
        return in_order(lambda start, stop: run(start, stop, keep), spans, 1 if self._spans_hosts else lanes)


def in_order(
    run: Callable[[int, int], _Result], spans: Iterable[tuple[int, int]], lanes: int
) -> Iterator[_Result]:
    """Yield `run(start, stop)` for each span in turn, while `lanes` threads work ahead."""
    pool = ThreadPoolExecutor(lanes, "koopjax-chunks")
    pending: deque[Future[_Result]] = deque()
    try:
        for span in spans:
            pending.append(pool.submit(run, *span))
            # With two chunks for each lane, none idles while the caller handles a result.
            if len(pending) >= 2 * lanes:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
