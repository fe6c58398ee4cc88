"""The compiled halves of the graph, placed on one device or sharded over many."""

import dataclasses
import math
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._errors import RunError
from .._runtime.compiling import compiler_options
from .._runtime.devices import local
from .accumulator import Accumulator, Draws
from .graph import Plan, Program, Theory, run_chunk, set_up
from .study import Study

_AXIS = "realization"
_BRIEF_SET_UP = 100_000  # rows × p²
_compiler = ThreadPoolExecutor(2)  # the two halves compile side by side


def _signature(tree: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _abstract(signature: Any, sharding: Any) -> Any:
    structure, leaves = signature
    return structure.unflatten([jax.ShapeDtypeStruct(*leaf, sharding=sharding) for leaf in leaves])


@lru_cache(maxsize=64)
def _set_up(program: Program, signature: Hashable, device: Any) -> tuple[Future, Hashable]:
    """The set-up as it compiles, and the signature of its plan."""
    lowered = jax.jit(partial(set_up, program)).lower(*_abstract(signature, _placement((device,))))
    theory, plan = lowered.out_info
    features = (theory.mean if theory.basis is None else theory.basis).shape[0]
    brief = program.pairs * features**2 <= _BRIEF_SET_UP
    return _compiler.submit(lowered.compile, compiler_options(device.platform, brief=brief)), _signature(plan)


def _placement(devices: tuple[Any, ...]) -> Any:
    """Where the plan goes: a whole copy on every device."""
    if len(devices) == 1:
        return jax.device_put(np.float32(0), devices[0]).sharding
    return NamedSharding(Mesh(np.array(devices), (_AXIS,)), PartitionSpec())


def packed_chunk(
    program: Program, chunk: int, plan: Plan, numbers: Array, shapes: list[Hashable] | None = None
) -> tuple[Array, Draws]:
    """What one device runs, given the seed, start and stop. The shapes of the tally are added to `shapes`."""
    seed, start, stop = numbers
    tally, draws = run_chunk(program, plan, seed, start + jnp.arange(chunk), stop)
    if shapes is not None:
        shapes.append(_signature(tally))
    # One array takes one copy from the device, and one exchange between hosts.
    return jnp.concatenate([part.ravel() for part in jax.tree.leaves(tally)])[None], draws


@lru_cache(maxsize=64)
def _chunk(program: Program, chunk: int, signature: Hashable, devices: tuple[Any, ...]) -> tuple[Future, Any]:
    """The chunk as it compiles, and the shapes of the tally that it packs into one row for each device."""
    shapes: list[Hashable] = []

    def on_device(plan: Plan, numbers: Array) -> tuple[Array, Draws]:
        if len(devices) > 1:
            numbers = numbers.at[1].add(chunk * lax.axis_index(_AXIS).astype(jnp.int64))
        return packed_chunk(program, chunk, plan, numbers, shapes)

    everywhere, kernel = _placement(devices), jax.jit(on_device)
    if len(devices) > 1:
        split = NamedSharding(everywhere.mesh, PartitionSpec(_AXIS))
        sharded = jax.shard_map(
            on_device, mesh=split.mesh, in_specs=everywhere.spec, out_specs=split.spec, check_vma=False
        )
        # Every host gets every tally, so that all stop at the same point.
        kernel = jax.jit(sharded, out_shardings=(everywhere if jax.process_count() > 1 else split, split))
    lowered = kernel.lower(_abstract(signature, everywhere), np.zeros(3, np.int64))
    return _compiler.submit(lowered.compile, compiler_options(devices[0].platform, chunk=True)), shapes[0]


def run_set_up(study: Study, sigma: np.ndarray) -> tuple[Theory, Plan]:
    """The theories on the host, and the plan on this process's first device."""
    # The set-up is the same for both precisions and all eigensolvers, and so is its compilation.
    solver, device = study.program.eigensolver and "lapack", local(study.devices)[0]
    program = dataclasses.replace(study.program, dtype="float64", eigensolver=solver)
    compiling, signature = _set_up(program, _signature((study.data, sigma)), device)
    _chunk(study.program, study.chunk, signature, study.devices)
    theory, plan = compiling.result()(*jax.device_put((study.data, sigma), device))
    return jax.device_get(theory), plan


def chunk_runner(study: Study, plan: Plan) -> Callable[[int, int], tuple[list[Accumulator], Draws | None]]:
    """A function from (start, stop) to each device's tally, and to the draws if any are to be kept."""
    compiling, (structure, leaves) = _chunk(study.program, study.chunk, _signature(plan), study.devices)
    kernel, ends = compiling.result(), np.cumsum([math.prod(shape) for shape, _ in leaves])[:-1]
    if len(study.devices) > 1:
        everywhere = _placement(study.devices)
        plan = jax.tree.map(
            lambda part: jax.make_array_from_callback(part.shape, everywhere, lambda _: part),
            jax.device_get(plan),
        )

    def fetch(draws: Draws) -> Any:
        if jax.process_count() == 1:
            return jax.device_get(draws)
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(draws, tiled=True)

    def unpacked(row: np.ndarray) -> Accumulator:
        parts = zip(np.split(row, ends), leaves, strict=True)
        return structure.unflatten([part.reshape(shape) for part, (shape, _) in parts])

    def compute(start: int, stop: int) -> tuple[list[Accumulator], Draws | None]:
        rows, draws = kernel(plan, np.array([study.settings["seed"], start, stop], np.int64))
        tallies, wanted = [unpacked(row) for row in np.asarray(rows)], min(stop, study.keep) - start
        if wanted <= 0:
            return tallies, None
        return tallies, jax.tree.map(lambda part: np.array(part[:wanted]), fetch(draws))

    def run(start: int, stop: int) -> tuple[list[Accumulator], Draws | None]:
        try:
            with jax.enable_x64():
                return compute(start, stop)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            cause = str(error).partition("\n")[0][:200]
            if "RESOURCE_EXHAUSTED" in cause:
                raise RunError(
                    f"The device ran out of memory ({cause}). Lower --memory and run again."
                ) from error
            if jax.process_count() > 1:
                raise RunError(
                    f"Another process was lost ({cause}). Run the same command to go on."
                ) from error
            raise

    return run
