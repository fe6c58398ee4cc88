"""The memory budget under made-up control groups and resource limits, and running out of memory."""

import os
import resource
import subprocess
import sys

import jax
import numpy as np
import pytest

from koopjax import InputError, RunError
from koopjax._runtime import memory

GIB = 2**30
VERSION_2 = "30 1 0:26 {root} {mount} rw - cgroup2 cgroup2 rw"
VERSION_1 = "31 1 0:27 {root} {mount} rw shared:9 - cgroup cgroup rw,memory"
# Each is the process's line in /proc/self/cgroup, its mount, the mounted root, and the files of limits.
TWO_GIBIBYTES = {
    "a container": ("0::/", VERSION_2, "/", {"memory.max": 2 * GIB}),
    "SLURM, version 2": (
        "0::/slurm/job_7/step_0/task_0",
        VERSION_2,
        "/",
        {
            "slurm/memory.max": 9 * GIB,
            "slurm/job_7/memory.max": 2 * GIB,
            "slurm/job_7/step_0/task_0/memory.max": "max",
            "slurm/job_8/memory.max": GIB,
        },
    ),
    "a throttle": ("0::/user", VERSION_2, "/", {"user/memory.max": "max", "user/memory.high": 2 * GIB}),
    "SLURM, version 1": (
        "5:cpu,cpuacct:/other\n4:memory:/job_7/step_0\n0::/",
        VERSION_1,
        "/",
        {"job_7/memory.limit_in_bytes": 2 * GIB, "job_7/step_0/memory.limit_in_bytes": 2**63 - 4096},
    ),
    "a container, version 1": ("4:memory:/pod/a", VERSION_1, "/pod/a", {"memory.limit_in_bytes": 2 * GIB}),
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A machine of 64 GiB with no limits, whose /proc/self is the folder returned."""
    monkeypatch.setattr(memory, "_PROC_SELF", tmp_path)
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 4096, "SC_PHYS_PAGES": 64 * GIB // 4096}.get)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)
    return tmp_path


@pytest.mark.parametrize("case", TWO_GIBIBYTES)
def test_the_lowest_limit_of_the_enclosing_groups_counts(machine, case):
    membership, mount, root, files = TWO_GIBIBYTES[case]
    (machine / "cgroup").write_text(membership + "\n")
    (machine / "mountinfo").write_text(mount.format(root=root, mount=machine / "groups") + "\n")
    for name, limit in files.items():
        path = machine / "groups" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{limit}\n")
    assert memory.host_memory() == 2 * GIB
    assert memory.memory_budget(None, jax.devices("cpu")[0]) == GIB


@pytest.mark.parametrize(("kind", "left"), [(resource.RLIMIT_DATA, 7), (resource.RLIMIT_AS, 5), (None, 64)])
def test_what_is_left_of_a_resource_limit_counts(machine, monkeypatch, kind, left):
    (machine / "status").write_text(f"VmSize:\t{3 * 2**20} kB\nVmData:\t{2**20 - 5} kB\n")
    unlimited = resource.RLIM_INFINITY
    monkeypatch.setattr(resource, "getrlimit", lambda asked: (8 * GIB if asked == kind else unlimited,) * 2)
    assert memory.host_memory() == left * GIB


def test_the_compiler_is_not_started_without_room(machine, monkeypatch):
    (machine / "status").write_text(f"VmData:\t{2**20 - 1000} kB\n")
    memory.check_room_to_compile()
    monkeypatch.setattr(resource, "getrlimit", lambda _: (GIB, GIB))
    with pytest.raises(RunError, match="leaves 1 MB"):
        memory.check_room_to_compile()


def test_the_tasks_of_a_node_share_its_memory(machine):
    step = {
        "STEP_NODELIST": "n[1-3]",
        "STEP_NUM_TASKS": "10",
        "STEP_TASKS_PER_NODE": "4(x2),2",
        "NODEID": "2",
    }
    os.environ.update({f"SLURM_{name}": value for name, value in step.items()})
    assert memory.host_memory() == 32 * GIB


def test_sizes_are_read_in_both_kinds_of_unit():
    sizes = ["2GB", "1.5 GiB", "500m", "77", 1e6]
    assert list(map(memory.parse_size, sizes)) == [2 * 10**9, 3 * GIB // 2, 5 * 10**8, 77, 10**6]
    for size in ("much", "-1GB", -1):
        with pytest.raises(InputError, match="memory must be"):
            memory.parse_size(size)


def test_a_failed_allocation_is_a_run_error_and_nothing_else_is():
    with pytest.raises(RunError, match=r"out of memory \(Unable to allocate"), memory.reporting_exhaustion():
        np.empty(2**60, np.uint8)
    with pytest.raises(RunError, match="--memory"), memory.reporting_exhaustion():
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: failed to allocate 3 GiB\nbuffers ...")
    with pytest.raises(ValueError, match="shape"), memory.reporting_exhaustion():
        raise ValueError("wrong shape")


UNDER_A_LIMIT = """
import resource, jax.numpy as jnp, numpy as np
from koopjax import RunError
from koopjax._runtime.compiling import compile_function
kernel = compile_function(lambda row: jnp.outer(row, row), (), (np.ones(40_000),))  # 12.8 GB
resource.setrlimit(resource.RLIMIT_DATA, (2**33, 2**33))
try:
    kernel(np.ones(40_000))
except RunError as error:
    print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts mapped memory as data")
def test_a_program_that_exceeds_a_real_limit_gives_a_run_error(environment):
    variables = environment | {"JAX_PLATFORMS": "cpu"}
    printed = subprocess.check_output([sys.executable, "-c", UNDER_A_LIMIT], env=variables, text=True)
    assert printed.startswith("The run ran out of memory")
