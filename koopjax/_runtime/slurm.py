"""Reading from SLURM's environment variables which tasks belong together, and which GPUs each one takes.

A job is an allocation, and each `srun` inside it is a step. Only the tasks of a step run side by side. A
batch script and the shell of `salloc` also have `SLURM_NTASKS`, but that counts the tasks of the allocation.
"""

import re
from collections.abc import Mapping
from pathlib import Path

from .._errors import InputError
from .link import Cluster

Environment = Mapping[str, str]

_DEVICE_FILES = Path("/dev")
# The leader takes one of the last 4,096 ports, which lie above those that Linux hands out by itself.
_PORT_COUNT = 2**12
_FIRST_PORT = 2**16 - _PORT_COUNT
# An odd stride gives 4,096 steps of a job different ports. A large one keeps them from the next jobs' ports.
_PORT_STRIDE_OF_STEPS = 1021


def _number(environment: Environment, name: str, default: int = 0) -> int:
    text = environment.get(name, "")
    return int(text) if text.isdecimal() else default


def step_task_count(environment: Environment) -> int:
    """Return the number of tasks that `srun` started together with this process, or 1 outside `srun`."""
    if "SLURM_STEP_NODELIST" not in environment:
        return 1
    return max(_number(environment, "SLURM_STEP_NUM_TASKS"), 1)


def _tasks_by_node(environment: Environment) -> list[int]:
    """Return the step's number of tasks on each node. SLURM writes [4, 4, 3] as "4(x2),3"."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment.get("SLURM_STEP_TASKS_PER_NODE", ""))
    return [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))] or [1]


def tasks_on_this_node(environment: Environment) -> int:
    """Return the number of the step's tasks that share this node, and with it the node's memory."""
    if step_task_count(environment) == 1:
        return 1
    tasks = _tasks_by_node(environment)
    node = _number(environment, "SLURM_NODEID")
    return max(tasks[node] if node < len(tasks) else max(tasks), 1)


def first_node(node_list: str) -> str:
    """Return the first name in a list such as "rack[1-2]n[007,010-015],gpu3", which is "rack1n007"."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", node_list).partition(",")[0]


def visible_gpus(environment: Environment) -> int:
    """Return the number of NVIDIA GPUs that this process may see, without starting CUDA."""
    listed = environment.get("CUDA_VISIBLE_DEVICES")
    if listed is None:
        return len(list(_DEVICE_FILES.glob("nvidia[0-9]*")))
    return sum(bool(re.match(r"\s*(\d|GPU-|MIG-)", entry)) for entry in listed.split(","))


def _gpus_per_task(environment: Environment) -> int | None:
    """Return the count from `--gpus-per-task=a100:2` or `--tres-per-task=cpu=8,gres/gpu:a100=2`."""
    found = re.search(r"(\d+)$", environment.get("SLURM_GPUS_PER_TASK", "")) or re.search(
        r"gpu(?:[:=][^,:=]*)?[:=](\d+)(?:,|$)", environment.get("SLURM_TRES_PER_TASK", "")
    )
    return int(found[1]) if found else None


def own_gpus(environment: Environment) -> tuple[int, ...] | None:
    """Return this task's share of the GPUs that it sees, or None if it sees none.

    Raises:
        InputError: The node has more tasks than GPUs.
    """
    visible = visible_gpus(environment)
    if not visible:
        return None
    if _gpus_per_task(environment) == visible:
        return tuple(range(visible))  # SLURM shows each task only its own.
    on_node = max(_number(environment, "SLURM_GPUS_ON_NODE"), visible)
    is_bound = visible < on_node
    # All tasks need equally many GPUs, so the fullest node sets the share.
    tasks = tasks_on_this_node(environment) if is_bound else max(_tasks_by_node(environment))
    if tasks > on_node:
        raise InputError(
            f"{tasks} tasks on a node would share its {on_node} GPU{'s' if on_node > 1 else ''}. Start at "
            "most one task for each GPU: with --ntasks-per-node=1, the one task uses them all. To run on "
            "the cores instead, pass --device cpu."
        )
    if is_bound:
        return tuple(range(visible))
    share = visible // tasks
    first = _number(environment, "SLURM_LOCALID") * share
    return tuple(range(first, first + share))


def step_cluster(environment: Environment) -> Cluster:
    """Return the tasks of this step as a cluster, whose leader listens on the step's first node."""
    job = _number(environment, "SLURM_JOB_ID")
    step = _number(environment, "SLURM_STEP_ID")
    port = _FIRST_PORT + (job + step * _PORT_STRIDE_OF_STEPS) % _PORT_COUNT
    on_one_node = _number(environment, "SLURM_STEP_NUM_NODES") == 1
    return Cluster(
        host="127.0.0.1" if on_one_node else first_node(environment["SLURM_STEP_NODELIST"]),
        port=_number(environment, "JAX_COORDINATOR_PORT", port),
        count=step_task_count(environment),
        index=_number(environment, "SLURM_PROCID"),
        # A node has several interfaces, and the others may know its name by another address than it does.
        listen_everywhere=not on_one_node,
        job=f"{job}.{step}",
    )
