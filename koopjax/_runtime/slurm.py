"""Which GPUs a task of `srun` takes. JAX's own rule, the one numbered SLURM_LOCALID, fits one layout."""

import re
from collections.abc import Mapping
from pathlib import Path

_DEVICE_FILES = Path("/dev")


def visible_gpus(environment: Mapping[str, str]) -> int:
    """The NVIDIA GPUs that this process may see, found without starting CUDA."""
    if (listed := environment.get("CUDA_VISIBLE_DEVICES")) is None:
        return len(list(_DEVICE_FILES.glob("nvidia[0-9]*")))
    return sum(bool(re.match(r"\s*(\d|GPU-|MIG-)", entry)) for entry in listed.split(","))


def _most_tasks_on_a_node(environment: Mapping[str, str]) -> int:
    """From a list such as "4(x2),3". The most, so that all tasks take equally many GPUs, as JAX needs."""
    layout = environment.get("SLURM_STEP_TASKS_PER_NODE") or environment.get("SLURM_TASKS_PER_NODE", "")
    return max(map(int, re.findall(r"(?:^|,)(\d+)", layout)), default=0)


def _bound(environment: Mapping[str, str], visible: int) -> bool:
    """Whether SLURM shows this task only GPUs of its own."""
    each = re.search(r"(\d+)$", environment.get("SLURM_GPUS_PER_TASK", "")) or re.search(
        r"gpu(?:[:=][^,:=]*)?[:=](\d+)(?:,|$)", environment.get("SLURM_TRES_PER_TASK", "")
    )
    on_node = environment.get("SLURM_GPUS_ON_NODE", "")
    return int(each[1]) == visible if each else on_node.isdecimal() and visible < int(on_node)


def local_device_ids(environment: Mapping[str, str]) -> list[int] | None:
    """This task's share of the visible GPUs. None leaves the choice to JAX."""
    visible, tasks = visible_gpus(environment), _most_tasks_on_a_node(environment)
    if not visible or not tasks or "JAX_LOCAL_DEVICE_IDS" in environment:
        return None
    if _bound(environment, visible):
        return list(range(visible))
    share = max(visible // tasks, 1)
    first = int(environment.get("SLURM_LOCALID", 0)) * share % visible
    return list(range(first, first + share))
