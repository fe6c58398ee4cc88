"""Finding devices on made-up machines: without a CPU back end, with an idle GPU, and on unequal hosts."""

import os

import jax
import pytest

from koopjax import InputError
from koopjax._cli import process
from koopjax._runtime import cache, devices, hosts, optimization


def test_host_work_goes_to_the_default_device_where_jax_has_no_cpu(monkeypatch):
    def only_cuda(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return ["the GPU"]

    assert devices.host_device().platform == "cpu"
    monkeypatch.setattr(jax, "local_devices", only_cuda)
    assert devices.host_device() == "the GPU"


def test_a_gpu_that_jax_cannot_use_is_reported_unless_the_cpu_was_chosen(monkeypatch):
    cpu = tuple(jax.devices("cpu"))
    monkeypatch.setattr(os, "environ", {"CUDA_VISIBLE_DEVICES": "0"})
    monkeypatch.setattr(type(jax.config), "jax_platforms", None)
    (warning,) = devices.idle_gpu_warnings("auto", cpu)
    assert "cuda13" in warning
    assert not devices.idle_gpu_warnings("cpu", cpu)
    monkeypatch.setattr(os, "environ", {"CUDA_VISIBLE_DEVICES": ""})
    assert not devices.idle_gpu_warnings("auto", cpu)


def test_hosts_with_different_devices_are_refused(monkeypatch):
    monkeypatch.setattr(hosts, "count", lambda: 3)
    monkeypatch.setattr(hosts, "gather", lambda own: [own, own, "4 × gpu".encode()])
    with pytest.raises(InputError, match="4 × gpu on process 2"):
        devices.find_devices("cpu")


@pytest.mark.parametrize(("before", "after"), [({}, "false"), ({"XLA_PYTHON_CLIENT_PREALLOCATE": "1"}, "1")])
def test_the_command_takes_gpu_memory_as_needed_unless_told_otherwise(monkeypatch, before, after):
    monkeypatch.setattr(os, "environ", before | {"JAX_ENABLE_COMPILATION_CACHE": "false"})
    monkeypatch.setattr(optimization, "_limits", optimization.REPEATED_CALLS)
    monkeypatch.setattr(cache, "_active", None)
    process.configure_jax()
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == after
