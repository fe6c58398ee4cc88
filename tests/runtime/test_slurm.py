"""Layouts of `srun`, each as the environment that a task would get."""

import os

import jax
import pytest

from koopjax._cli import process
from koopjax._runtime import devices, slurm

FOUR = {"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_GPUS_ON_NODE": "4"}
TWO = {"CUDA_VISIBLE_DEVICES": "0,1"}
LAYOUTS = {
    "a task for each GPU": (FOUR, "4(x2)", [[0], [1], [2], [3]]),
    "one task a node": (FOUR, "1(x2)", [[0, 1, 2, 3]]),
    "two tasks a node": (FOUR, "2(x2)", [[0, 1], [2, 3]]),
    "unequal nodes": (FOUR, "2(x3),1", [[0, 1], [2, 3]]),
    "a GPU left over": (FOUR, "3", [[0], [1], [2]]),
    "more tasks than GPUs": (TWO, "4", [[0], [1], [0], [1]]),
    "--gpus-per-task=1": ({"CUDA_VISIBLE_DEVICES": "2", "SLURM_GPUS_PER_TASK": "1"}, "4", [[0]] * 4),
    "--gpus-per-task=a100:2": (TWO | {"SLURM_GPUS_PER_TASK": "a100:2"}, "2", [[0, 1]] * 2),
    "--tres-per-task": (TWO | {"SLURM_TRES_PER_TASK": "cpu=8,gres/gpu:a100=2"}, "2", [[0, 1]] * 2),
    "--gpu-bind=none": (FOUR | {"SLURM_GPUS_PER_TASK": "2"}, "2", [[0, 1], [2, 3]]),
    "--gpu-bind=per_task:2": (FOUR | TWO, "2", [[0, 1]] * 2),
    "GPUs by name": ({"CUDA_VISIBLE_DEVICES": "GPU-8f1c,GPU-03ab"}, "2", [[0], [1]]),
    "GPUs that SLURM does not manage": ({}, "1(x2)", [[0, 1]]),
    "no GPU in the job": ({"CUDA_VISIBLE_DEVICES": "NoDevFiles"}, "2", [None] * 2),
    "the user's own choice": (FOUR | {"JAX_LOCAL_DEVICE_IDS": "1"}, "2", [None] * 2),
}


@pytest.fixture(autouse=True)
def two_gpus(tmp_path, monkeypatch):
    for name in ("nvidia0", "nvidia1", "nvidiactl", "nvidia-uvm"):
        (tmp_path / name).touch()
    monkeypatch.setattr(slurm, "_DEVICE_FILES", tmp_path)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tasks_of_a_node_share_its_gpus(layout, monkeypatch):
    variables, tasks, expected = LAYOUTS[layout]
    step = {"SLURM_NTASKS": "8", "SLURM_STEP_NODELIST": "node[1-2]", "SLURM_STEP_TASKS_PER_NODE": tasks}
    for task, ids in enumerate(expected):
        monkeypatch.setattr(os, "environ", step | variables | {"SLURM_LOCALID": str(task)})
        assert process.hosts_wanted()["local_device_ids"] == ids


def test_a_gpu_that_jax_cannot_use_is_reported_unless_the_cpu_was_chosen(monkeypatch):
    cpu = tuple(jax.devices("cpu"))
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(type(jax.config), "jax_platforms", None)
    (warning,) = devices.idle_gpu_warnings("auto", cpu)
    assert "cuda13" in warning
    assert not devices.idle_gpu_warnings("cpu", cpu)
    monkeypatch.setattr(os, "environ", {"CUDA_VISIBLE_DEVICES": ""})
    assert not devices.idle_gpu_warnings("auto", cpu)
