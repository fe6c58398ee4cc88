"""The compiled halves of the graph, placed on one device or sharded over many."""

import dataclasses
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._engine.graph import Draws, Plan, Program, Tally, Theory, run_chunk, set_up
from .devices import local
from .study import Study

_AXIS = "realization"
_compiled_set_up = jax.jit(set_up, static_argnums=0)


def run_set_up(study: Study, sigma: np.ndarray) -> tuple[Theory, Plan]:
    """The theories on the host, and the plan on this process's first device."""
    # The set-up is the same for both precisions and both eigensolvers, and so is its compilation.
    program = dataclasses.replace(
        study.program, dtype="float64", eigensolver=study.program.eigensolver and "lapack"
    )
    theory, plan = _compiled_set_up(program, *jax.device_put((study.data, sigma), local(study.devices)[0]))
    return jax.device_get(theory), plan


@lru_cache(maxsize=64)
def _kernel(program: Program, chunk: int, mesh: Mesh | None) -> Callable[..., tuple[Tally, Draws]]:
    def on_device(plan: Plan, numbers: Array) -> tuple[Tally, Draws]:
        seed, start, stop = numbers
        start += 0 if mesh is None else chunk * lax.axis_index(_AXIS).astype(jnp.int64)
        tally, draws = run_chunk(program, plan, seed, start + jnp.arange(chunk), stop)
        return jax.tree.map(lambda part: part[None], tally), draws

    if mesh is None:
        return jax.jit(on_device)
    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=split, check_vma=False)
    # Every host gets every tally, so that all stop at the same point.
    tallies = whole if jax.process_count() > 1 else split
    return jax.jit(sharded, out_shardings=(NamedSharding(mesh, tallies), NamedSharding(mesh, split)))


def chunk_runner(study: Study, plan: Plan) -> Callable[[int, int], tuple[list[Tally], Draws | None]]:
    """A function from (start, stop) to each device's tally, and to the draws if any are to be kept."""
    mesh = Mesh(np.array(study.devices), (_AXIS,)) if len(study.devices) > 1 else None
    kernel = _kernel(study.program, study.chunk, mesh)
    if mesh is not None:
        everywhere = NamedSharding(mesh, PartitionSpec())
        plan = jax.tree.map(
            lambda part: jax.make_array_from_callback(part.shape, everywhere, lambda _: part),
            jax.device_get(plan),
        )

    def fetch(draws: Draws) -> Any:
        if jax.process_count() == 1:
            return jax.device_get(draws)
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(draws, tiled=True)

    def run(start: int, stop: int) -> tuple[list[Tally], Draws | None]:
        with jax.enable_x64():
            stacked, draws = kernel(plan, np.array([study.settings["seed"], start, stop], np.int64))
            leaves, structure = jax.tree.flatten(stacked)
            tallies = [structure.unflatten(parts) for parts in zip(*map(np.asarray, leaves), strict=True)]
            wanted = min(stop, study.keep) - start
            return tallies, jax.tree.map(
                lambda part: np.array(part[:wanted]), fetch(draws)
            ) if wanted > 0 else None

    return run
