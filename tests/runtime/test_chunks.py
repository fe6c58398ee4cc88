"""A toy Monte Carlo program in chunks: on one device, on several, and on two hosts joined by JAX."""

import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from koopjax._runtime.chunks import ChunkKernel, in_order

COUNT = 103  # which no chunk or number of devices divides
SEED = 7


def powers(exponent, weights, seed, indices, stop):
    values = (indices[:, None] + seed) ** exponent * weights
    counted = indices < stop
    summary = {"sum": jnp.sum(values * counted[:, None], axis=0), "count": counted.sum(), "none": None}
    return summary, {"values": values, "empty": values[:, :0]}


def check_all_realizations(devices, keep):
    weights = np.array([1.0, 0.5])
    kernel = ChunkKernel(powers, (2,), weights, size=8, devices=tuple(devices))
    results = list(kernel.run_all(weights, SEED, COUNT, keep=keep, lanes=2))
    summaries = [summary for result in results for summary in result.summaries]
    expected = (np.arange(COUNT)[:, None] + SEED) ** 2 * weights
    counts = np.clip(COUNT - 8 * np.arange(len(summaries)), 0, 8)
    np.testing.assert_array_equal([summary["count"] for summary in summaries], counts)
    assert summaries[0]["count"].dtype == np.int64
    np.testing.assert_array_equal(sum(summary["sum"] for summary in summaries), expected.sum(axis=0))
    kept = [result.kept for result in results if result.kept is not None]
    np.testing.assert_array_equal(np.concatenate([rows["values"] for rows in kept]), expected[:keep])
    assert sum(len(rows["empty"]) for rows in kept) == min(keep, COUNT)


@pytest.mark.parametrize("keep", [1, 20, 1000])
def test_every_realization_counts_once_and_the_first_are_kept(keep):
    check_all_realizations(jax.devices()[:1], keep)


def test_an_endless_run_works_only_a_little_ahead():
    started = []
    spans = ((start, start + 1) for start in range(10**12))
    results = in_order(lambda start, _: started.append(start) or start, spans, lanes=2)
    assert [next(results) for _ in range(5)] == [0, 1, 2, 3, 4]
    results.close()
    assert max(started) < 5 + 4


HOST = """
import runpy, sys, jax
from koopjax._runtime import devices, hosts, link
test_file, joined_by, port, index = sys.argv[1:]
address = f"127.0.0.1:{port}"
if joined_by == "jax":
    jax.distributed.initialize(
        address, 2, int(index), cluster_detection_method="deactivate", coordinator_bind_address=address
    )
else:
    hosts.join(link.Cluster("127.0.0.1", int(port), 2, int(index)), print)
found = devices.find_devices("cpu")
assert devices.describe(found) == "4 × cpu on 2 hosts"
runpy.run_path(test_file)["check_all_realizations"](found, keep=40)
assert hosts.from_leader(index.encode) == b"0"
assert hosts.all_agree(b"same") and not hosts.all_agree(index.encode())
hosts.leave()
"""


@pytest.mark.slow
@pytest.mark.parametrize("joined_by", ["jax", "link"])
def test_two_hosts_with_two_devices_each(environment, joined_by):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    variables = environment | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", HOST, str(Path(__file__)), joined_by, str(port)]
    processes = [subprocess.Popen([*command, index], env=variables) for index in "01"]
    try:
        assert [process.wait(timeout=120) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
