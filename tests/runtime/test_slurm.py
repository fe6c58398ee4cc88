"""Layouts of `srun`, each as the environment that a task would get."""

import os

import pytest

from koopjax import InputError
from koopjax._cli import process
from koopjax._runtime import slurm

FOUR = {"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_GPUS_ON_NODE": "4"}
TWO = {"CUDA_VISIBLE_DEVICES": "0,1"}
LAYOUTS = {
    "a task for each GPU": (FOUR, "4(x2)", [[0], [1], [2], [3]]),
    "one task a node": (FOUR, "1(x2)", [[0, 1, 2, 3]]),
    "two tasks a node": (FOUR, "2(x2)", [[0, 1], [2, 3]]),
    "unequal nodes": (FOUR, "2(x3),1", [[0, 1], [2, 3]]),
    "a GPU left over": (FOUR, "3", [[0], [1], [2]]),
    "--gpus-per-task=1": ({"CUDA_VISIBLE_DEVICES": "2", "SLURM_GPUS_PER_TASK": "1"}, "4", [[0]] * 4),
    "--gpus-per-task=a100:2": (TWO | {"SLURM_GPUS_PER_TASK": "a100:2"}, "2", [[0, 1]] * 2),
    "--tres-per-task": (TWO | {"SLURM_TRES_PER_TASK": "cpu=8,gres/gpu:a100=2"}, "2", [[0, 1]] * 2),
    "--gpu-bind=none": (FOUR | {"SLURM_GPUS_PER_TASK": "2"}, "2", [[0, 1], [2, 3]]),
    "--gpu-bind=per_task:2": (FOUR | TWO, "2", [[0, 1]] * 2),
    "GPUs by name": ({"CUDA_VISIBLE_DEVICES": "GPU-8f1c,GPU-03ab"}, "2", [[0], [1]]),
    "GPUs that SLURM does not manage": ({}, "1(x2)", [[0, 1]]),
    "no GPU in the job": ({"CUDA_VISIBLE_DEVICES": "NoDevFiles"}, "2", [None] * 2),
    "the user's own choice": (FOUR | {"JAX_LOCAL_DEVICE_IDS": "1"}, "2", [[1]] * 2),
}


@pytest.fixture(autouse=True)
def two_gpus(tmp_path, monkeypatch):
    for name in ("nvidia0", "nvidia1", "nvidiactl", "nvidia-uvm"):
        (tmp_path / name).touch()
    monkeypatch.setattr(slurm, "_DEVICE_FILES", tmp_path)


def task_of_a_step(monkeypatch, tasks_by_node="4(x2)", **variables):
    step = {
        "SLURM_JOB_ID": "4242",
        "SLURM_STEP_ID": "0",
        "SLURM_NTASKS": "32",
        "SLURM_STEP_NUM_TASKS": "8",
        "SLURM_STEP_NODELIST": "node[1-2]",
        "SLURM_STEP_TASKS_PER_NODE": tasks_by_node,
    }
    monkeypatch.setattr(os, "environ", step | variables)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tasks_of_a_node_share_its_gpus(layout, monkeypatch):
    variables, tasks, expected = LAYOUTS[layout]
    for task, ids in enumerate(expected):
        task_of_a_step(monkeypatch, tasks, SLURM_LOCALID=str(task), **variables)
        assert process.hosts_wanted().gpus == (ids and tuple(ids))


@pytest.mark.parametrize("variables", [TWO, {"CUDA_VISIBLE_DEVICES": "1", "SLURM_GPUS_ON_NODE": "2"}])
def test_more_tasks_than_gpus_are_refused_unless_they_run_on_the_cpu(monkeypatch, variables):
    task_of_a_step(monkeypatch, **variables)
    with pytest.raises(InputError, match="4 tasks on a node would share its 2 GPUs"):
        process.hosts_wanted()
    assert process.hosts_wanted(device="cpu").gpus is None


@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_NTASKS": "4"},
        {"SLURM_NTASKS": "4", "SLURM_STEP_NODELIST": "node1", "SLURM_STEP_NUM_TASKS": "1"},
        {"SLURM_NTASKS": "4", "SLURM_STEP_NODELIST": "node1"},
    ],
    ids=["a batch script", "the shell of salloc", "a step of unknown size"],
)
def test_only_the_tasks_of_a_step_join(monkeypatch, variables):
    monkeypatch.setattr(os, "environ", variables)
    assert process.hosts_wanted() is None


def test_a_step_gives_the_count_the_number_and_the_leader(monkeypatch):
    task_of_a_step(monkeypatch, SLURM_PROCID="5", **FOUR)
    cluster = process.hosts_wanted()
    assert (cluster.host, cluster.count, cluster.index, cluster.listen_everywhere) == ("node1", 8, 5, True)
    assert process.hosts_wanted(coordinator="head:7733").address == "head:7733"
    assert process.hosts_wanted(processes=1) is None

    task_of_a_step(monkeypatch, "4", SLURM_STEP_ID="1", SLURM_STEP_NUM_NODES="1", **FOUR)
    beside = process.hosts_wanted()
    assert (beside.host, beside.listen_everywhere) == ("127.0.0.1", False)
    assert beside.port != cluster.port


@pytest.mark.parametrize(
    ("nodes", "first"),
    [
        ("node001", "node001"),
        ("a1,b[2-3]", "a1"),
        ("node[001,007-015],host2", "node001"),
        ("rack[1-2]n[07-09]-ib", "rack1n07-ib"),
    ],
)
def test_the_first_node_of_a_list(nodes, first):
    assert slurm.first_node(nodes) == first
