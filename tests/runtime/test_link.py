"""The link between processes, with a thread for each process, on the loopback interface."""

import dataclasses
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from koopjax import InputError, RunError
from koopjax._runtime import link
from koopjax._runtime.link import Cluster, Link, listening_address


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setattr(link, "JOIN_SECONDS", 30)
    monkeypatch.setattr(link, "_POLL_SECONDS", 0.01)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return Cluster("127.0.0.1", probe.getsockname()[1], count=2, index=0)


@pytest.fixture
def pool():
    with ThreadPoolExecutor(4) as threads:
        yield threads


def start(pool, cluster, announce=print, **changes):
    return pool.submit(Link, dataclasses.replace(cluster, **changes), announce)


def connected(pool, cluster, count=2, announce=print):
    futures = [start(pool, cluster, announce, count=count, index=index) for index in range(count)]
    return [future.result() for future in futures]


def test_every_process_gets_every_message_in_order(pool, cluster):
    messages = [b"leader", b"", bytes(range(256)) * 40_000]

    def take_part(end):
        gathered = [end.gather(messages[end.cluster.index]) for _ in range(2)]
        end.close()
        return gathered

    assert list(pool.map(take_part, connected(pool, cluster, 3))) == [[messages] * 2] * 3


@pytest.mark.parametrize(("index", "awaited"), [(0, "processes 1, 2 to connect"), (1, "process 0 at")])
def test_a_wait_says_what_it_waits_for_and_ends(cluster, monkeypatch, index, awaited):
    monkeypatch.setattr(link, "JOIN_SECONDS", 0.5)
    monkeypatch.setattr(link, "QUIET_JOIN_SECONDS", 0)
    lines = []
    with pytest.raises(RunError, match=awaited):
        Link(dataclasses.replace(cluster, count=3, index=index), lines.append)
    (line,) = lines
    assert awaited in line
    assert cluster.address in line


def test_a_process_that_ends_is_missed_at_once(pool, cluster):
    leader, follower = connected(pool, cluster)
    follower.close()
    for _ in range(2):
        with pytest.raises(RunError, match="Process 1 was lost"):
            leader.gather(b"")
    leader.close()


def test_a_silent_process_is_given_up(pool, cluster, monkeypatch):
    monkeypatch.setattr(link, "SILENCE_SECONDS", 0.2)
    leader, follower = connected(pool, cluster)
    with pytest.raises(RunError, match=r"silent for 0\.2 s"):
        leader.gather(b"")
    follower.close()
    leader.close()


def test_a_busy_process_is_waited_for(pool, cluster, monkeypatch):
    for name, seconds in [("HEARTBEAT", 0.02), ("QUIET_EXCHANGE", 0.02), ("SILENCE", 1.0)]:
        monkeypatch.setattr(link, f"{name}_SECONDS", seconds)
    lines = []
    leader, follower = connected(pool, cluster, announce=lines.append)
    waiting = pool.submit(leader.gather, b"early")
    time.sleep(1.3)
    assert follower.gather(b"late") == waiting.result() == [b"early", b"late"]
    assert any("waiting for process 1" in line for line in lines)
    follower.close()
    leader.close()


def test_a_process_of_another_job_is_turned_away(pool, cluster):
    leader = start(pool, cluster)
    stranger = start(pool, cluster, index=1, job="other").result()
    with pytest.raises(RunError, match="Process 0 was lost"):
        stranger.gather(b"")
    stranger.close()
    follower = start(pool, cluster, index=1).result()
    waiting = pool.submit(leader.result().gather, b"a")
    assert follower.gather(b"b") == waiting.result() == [b"a", b"b"]
    follower.close()
    leader.result().close()


@pytest.mark.parametrize(("counts", "cause"), [([3, 3], "Two processes have"), ([4], "another --processes")])
def test_processes_that_were_started_wrongly_are_refused(pool, cluster, counts, cause):
    leader = start(pool, cluster, count=3)
    followers = [start(pool, cluster, count=count, index=1).result() for count in counts]
    with pytest.raises(InputError, match=cause):
        leader.result()
    for follower in followers:
        follower.close()


def test_a_port_in_use_is_refused(cluster):
    with socket.create_server((cluster.host, cluster.port)), pytest.raises(InputError, match="cannot listen"):
        Link(cluster, print)


@pytest.mark.parametrize(
    ("name", "resolved", "expected"),
    [
        ("node1", "127.0.1.1", ""),
        ("node1", "192.0.2.7", "192.0.2.7"),
        ("localhost", "127.0.0.1", "127.0.0.1"),
        ("127.0.0.1", "127.0.0.1", "127.0.0.1"),
    ],
)
def test_the_leader_listens_where_the_others_can_reach_it(monkeypatch, name, resolved, expected):
    entry = (socket.AF_INET, socket.SOCK_STREAM, 0, "", (resolved, 7733))
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: [entry])
    assert listening_address(Cluster(name, 7733, 2, 0)) == (socket.AF_INET, expected)
