"""Compiler options. They change how long a device takes to compile and to run, not what it computes."""

from functools import cache
from typing import Any

import jax

# XLA's older loop emitters compile these graphs three times faster, and their code is as quick.
_ALWAYS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}
# Every core has a chunk of its own, so splitting a loop between threads only adds waits.
_UNSPLIT = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_UNOPTIMIZED = {"xla_backend_optimization_level": 0}
# JAX 0.10 finds no tiling for some products of a batch with one matrix, and fails. cuBLAS takes any.
_NO_TRITON = {"xla_gpu_enable_triton_gemm": False}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def compiler_options(platform: str, *, brief: bool = False, chunk: bool = False) -> dict[str, Any]:
    """Those that this version of XLA knows. `brief` is for work that takes less time than optimizing it."""
    if platform != "cpu":
        return _NO_TRITON if platform == "gpu" and jax.__version_info__ < (0, 11) else {}
    wanted = _ALWAYS | (_UNOPTIMIZED if brief else {}) | (_UNSPLIT if chunk else {})
    return (
        wanted
        if _accepted(wanted)
        else {name: value for name, value in wanted.items() if _accepted({name: value})}
    )
