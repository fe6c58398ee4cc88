"""The choice between the CPU's program and the GPU's, by where the code will run."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax import lax

_Result = TypeVar("_Result")


def on_its_platform(function: Callable[..., _Result], *arguments: object) -> _Result:
    """Return `function(platform, *arguments)`, where the platform is "cpu" or "gpu".

    Under a transformation it is not known until the graph is lowered. Then both programs are traced, and
    only one is compiled.
    """
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    # A new array goes to the default device, and is a tracer while a graph is being built.
    arrays.append(jax.device_put(np.float32(0)))
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        on_cpu = partial(function, "cpu")
        elsewhere = partial(function, "gpu")
        return lax.platform_dependent(*arguments, cpu=on_cpu, default=elsewhere)
    deciding = next((array for array in arrays if array.committed), arrays[-1])
    return function("cpu" if next(iter(deciding.devices())).platform == "cpu" else "gpu", *arguments)
