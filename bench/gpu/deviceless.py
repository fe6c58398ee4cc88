"""Three GPUs as XLA's compiler and the model know them. The compiler needs no device, only a description."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

from koopjax._runtime.compiling import compiler_options


class Gpu(NamedTuple):
    """From NVIDIA's data sheets for the 80 GB SXM parts and a consumer card, without tensor cores."""

    name: str
    capability: tuple[int, int]
    cores: int
    units: int  # float32 units in a core
    gigahertz: float
    shared_kib: int
    cache_mib: int
    bandwidth: float  # bytes a second
    memory_gib: int
    float64_slowdown: int

    @property
    def operations(self) -> float:
        """Those of a second in 32 bits, with a fused multiply-add as two."""
        return 2e9 * self.cores * self.units * self.gigahertz


GPUS = {
    "A100": Gpu("NVIDIA A100-SXM4-80GB", (8, 0), 108, 64, 1.41, 164, 40, 2.039e12, 80, 2),
    "H100": Gpu("NVIDIA H100 80GB HBM3", (9, 0), 132, 128, 1.98, 228, 50, 3.35e12, 80, 2),
    "RTX4060": Gpu("NVIDIA GeForce RTX 4060", (8, 9), 24, 128, 2.46, 100, 24, 2.72e11, 8, 64),
}


def _description(gpu: Gpu) -> str:
    fields = {
        "core_count": gpu.cores,
        "fpus_per_core": gpu.units,
        "clock_rate_ghz": gpu.gigahertz,
        "memory_bandwidth": int(gpu.bandwidth),
        "device_memory_size": gpu.memory_gib * 2**30,
        "l2_cache_size": gpu.cache_mib * 2**20,
        "shared_memory_per_core": gpu.shared_kib * 2**10,
        "shared_memory_per_block_optin": (gpu.shared_kib - 1) * 2**10,
        "shared_memory_per_block": 48 * 2**10,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": 1536 if gpu.capability == (8, 9) else 2048,
        "registers_per_block_limit": 2**16,
        "registers_per_core_limit": 2**16,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
    }
    major, minor = gpu.capability
    listed = " ".join(f"{name}: {value}" for name, value in fields.items())
    return (
        f"gpu_device_info {{ {listed} cuda_compute_capability {{ major: {major} minor: {minor} }} }} "
        f'platform_name: "CUDA" device_description_str: "{gpu.name}" '
        "runtime_version { major: 12 minor: 9 } dnn_version_info { major: 9 minor: 10 }"
    )


def compile_for(gpu: Gpu, function: Callable[..., Any], *arguments: Any) -> jax.stages.Compiled:
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=_description(gpu), topology="1x1x1"
    )
    placed = jax.NamedSharding(jax.sharding.Mesh(np.array(topology.devices), "device"), jax.P())
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=placed), arguments)
    # These two spare the work on machine code, which comes after the choice of kernels.
    quick = {"xla_backend_optimization_level": 0, "xla_gpu_disable_gpuasm_optimizations": True}
    return jax.jit(function).lower(*shapes).compile(quick | compiler_options("gpu"))
