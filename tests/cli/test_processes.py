"""Real processes, real signals, several devices, and several hosts on loopback."""

import functools
import itertools
import signal
import socket
import time
from pathlib import Path

import numpy as np
import pytest

import koopjax

SAMPLES = 600_001  # which neither chunks nor devices divide
STUDY = "validate pmu.csv --window 60:70 --sigma 0.01 --eigensolver lapack --no-report --out run"
RUN = f"{STUDY} --samples {SAMPLES}"
ENDLESS = f"{STUDY} --samples 1e9"
CHECKPOINT = Path("run/checkpoint.npz")


@functools.cache
def unbroken():
    record = koopjax.read("pmu.csv", window="60:70")
    return koopjax.validate(record, 0.01, samples=SAMPLES, eigensolver="lapack")


def assert_unbroken():
    found, expected = koopjax.load("run"), unbroken()
    assert found.samples == SAMPLES
    np.testing.assert_allclose(found.empirical.mean, expected.empirical.mean, rtol=1e-9)
    np.testing.assert_allclose(found.empirical.variance, expected.empirical.variance, rtol=1e-9)
    np.testing.assert_allclose(found.draws, expected.draws, rtol=1e-7, atol=1e-10)
    spreads = (result.eigenvalues.empirical.variance for result in (found, expected))
    np.testing.assert_allclose(*spreads, rtol=1e-7)
    return found


def wait_for_a_save(running):
    before, deadline = CHECKPOINT.exists() and CHECKPOINT.stat().st_mtime_ns, time.monotonic() + 120
    while not CHECKPOINT.exists() or CHECKPOINT.stat().st_mtime_ns == before:
        assert running.poll() is None, running.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.01)


def finish(running):
    out, error = running.communicate(timeout=120)
    return running.returncode, out, error


@pytest.mark.slow
def test_every_signal_leaves_a_run_that_resumes_on_any_devices(start):
    for number, devices, status in [
        (signal.SIGINT, 1, 130),
        (signal.SIGTERM, 3, 143),
        (signal.SIGKILL, 1, -9),
    ]:
        running = start(RUN, devices)
        wait_for_a_save(running)
        running.send_signal(number)
        found, _, error = finish(running)
        assert found == status
        assert "Traceback" not in error
    status, out, _ = finish(start(RUN, devices=3))
    assert status == 0
    assert "came from the checkpoint" in out
    assert assert_unbroken().device.startswith("3 ×")


@pytest.mark.slow
def test_a_folder_in_use_is_refused_even_with_overwrite(start, command):
    running = start(ENDLESS)
    wait_for_a_save(running)
    refused = command(f"{RUN} --overwrite")
    assert refused.status == 2
    assert "Another run is using" in refused.error
    assert running.poll() is None


@pytest.mark.slow
def test_a_full_disk_leaves_the_last_good_state(start, command):
    command(f"{STUDY} --samples 100")
    before = {path: path.read_bytes() for path in Path("run").iterdir() if path.name != ".lock"}
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))"
    status, _, error = finish(start(RUN, prelude=limit))
    assert status == 2
    assert "Cannot write to run" in error
    assert "Traceback" not in error
    assert {path: path.read_bytes() for path in Path("run").iterdir() if path.name != ".lock"} == before
    assert command(RUN).status == 0
    assert_unbroken()


def two_hosts(start, *lines):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    cluster = f"--coordinator 127.0.0.1:{port} --processes 2"
    return [start(f"{line} {cluster} --process-id {k}") for k, line in enumerate(lines)]


@pytest.mark.slow
def test_two_hosts_lose_nothing_when_one_is_killed(start):
    leader, other = two_hosts(start, RUN, RUN)
    wait_for_a_save(leader)
    other.kill()
    status, _, error = finish(leader)
    assert status == 3
    assert "Run the same command to go on" in error

    leader, other = map(finish, two_hosts(start, RUN, RUN))
    assert (leader[0], other[0]) == (0, 0)
    assert "came from the checkpoint" in leader[1]
    assert "realizations" not in other[1]
    assert "on 2 hosts" in assert_unbroken().device


def test_hosts_with_different_options_are_both_refused(start):
    for status, _, error in map(finish, two_hosts(start, RUN, f"{RUN} --seed 1")):
        assert status == 2
        assert "same command on all" in error


@pytest.mark.slow
def test_a_process_that_waits_says_so_and_ctrl_c_ends_it(start):
    (leader,) = two_hosts(start, RUN)
    assert "waiting up to 300 s for process 1 to connect" in "".join(
        itertools.islice((line for line in leader.stderr if "waiting" in line), 1)
    )
    leader.send_signal(signal.SIGINT)
    assert leader.wait(timeout=30) == 130
