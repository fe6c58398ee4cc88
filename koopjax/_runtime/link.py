"""A plain TCP link between the processes of one command, over which they exchange small summaries.

Each process runs JAX by itself, on its own devices, so the run needs neither NCCL nor MPI. Process 0, the
leader, listens, and every other process connects to it. A message is its length followed by its bytes. The
bytes are only ever read as numbers or text, but they are neither authenticated nor encrypted.

Every wait says what it waits for once it grows long, and Ctrl-C ends it. A process that does not arrive, or
falls silent, ends the run with a `RunError`. One that is only busy keeps sending signs of life.
"""

import ipaddress
import json
import queue
import socket
import struct
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from .. import __version__
from .._errors import InputError, RunError

# Long enough to start the processes by hand, or from a slow network file system. JAX waits as long.
JOIN_SECONDS = 300.0
# A process sends a sign of life this often, and is given up after a silence of many times that. The margin
# is for a process that is swapped out, or in a long call that blocks Python's other threads.
HEARTBEAT_SECONDS = 5.0
SILENCE_SECONDS = 120.0
# Shorter waits are not worth a line: processes start a little apart, and compile at their own pace.
QUIET_JOIN_SECONDS = 3.0
QUIET_EXCHANGE_SECONDS = 60.0
# Another program that connects to the port may hold up the leader for this long.
_GREETING_SECONDS = 5.0
_GREETING_BYTES = 1024
# How often a wait looks at the clock, and a follower tries to connect.
_POLL_SECONDS = 0.2
_LENGTH = struct.Struct("!Q")
_HEARTBEAT = 2**64 - 1  # in the place of a length

Announce = Callable[[str], None]
"""Shows the user one line on what is being waited for."""


@dataclass(frozen=True)
class Cluster:
    """The processes of one run, as one of them sees it.

    Attributes:
        host, port: Where the leader is reached.
        count: The number of processes.
        index: The number of this one, from 0.
        listen_everywhere: Whether the leader listens on all its interfaces, whatever `host` resolves to.
        job: A name that all share, which keeps out the processes of another job that has the same port.
        gpus: Which of the GPUs that this process sees it should use, or None for all.
    """

    host: str
    port: int
    count: int
    index: int
    listen_everywhere: bool = False
    job: str = ""
    gpus: tuple[int, ...] | None = None

    @property
    def address(self) -> str:
        return f"{self.host}:{self.port}"


def listening_address(cluster: Cluster) -> tuple[socket.AddressFamily, str]:
    """Return the address that the leader listens on. Empty text stands for all of its interfaces.

    Debian resolves a machine's own name to 127.0.1.1, which no other host can reach. So the leader keeps to
    the loopback interface only if it was named outright, by its number or as localhost.
    """
    found = socket.getaddrinfo(cluster.host, cluster.port, type=socket.SOCK_STREAM)
    family, _, _, _, (address, *_) = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    named_outright = cluster.host.lower() in ("localhost", address)
    unreachable = ipaddress.ip_address(address).is_loopback and not named_outright
    return family, "" if cluster.listen_everywhere or unreachable else str(address)


def _receive_exactly(connection: socket.socket, size: int) -> bytes:
    parts = []
    while size:
        # Reading a megabyte at a time keeps a false length from taking memory.
        part = connection.recv(min(size, 2**20))
        if not part:
            raise ConnectionError("it has ended")
        parts.append(part)
        size -= len(part)
    return b"".join(parts)


class _Peer:
    """The connection to one other process, with a thread that reads it and one that sends signs of life."""

    def __init__(self, connection: socket.socket, index: int, announce: Announce) -> None:
        connection.settimeout(SILENCE_SECONDS)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._connection = connection
        self._index = index
        self._announce = announce
        self._inbox: queue.SimpleQueue[bytes | OSError] = queue.SimpleQueue()
        self._sending = threading.Lock()
        self._ended = threading.Event()
        for task in (self._read, self._beat):
            threading.Thread(target=task, daemon=True).start()

    def _read(self) -> None:
        try:
            while True:
                (length,) = _LENGTH.unpack(_receive_exactly(self._connection, _LENGTH.size))
                if length != _HEARTBEAT:
                    self._inbox.put(_receive_exactly(self._connection, length))
        except OSError as error:
            self._inbox.put(error)
            self._ended.set()

    def _beat(self) -> None:
        with suppress(OSError):
            while not self._ended.wait(HEARTBEAT_SECONDS):
                with self._sending:
                    self._connection.sendall(_LENGTH.pack(_HEARTBEAT))

    def _lost(self, error: OSError) -> RunError:
        silent = isinstance(error, TimeoutError)
        cause = f"it was silent for {SILENCE_SECONDS:g} s" if silent else error.strerror or error
        return RunError(f"Process {self._index} was lost ({cause}). Run the same command to go on.")

    def send(self, messages: Sequence[bytes]) -> None:
        try:
            with self._sending:
                self._connection.sendall(b"".join(_LENGTH.pack(len(each)) + each for each in messages))
        except OSError as error:
            raise self._lost(error) from error

    def receive(self) -> bytes:
        try:
            message = self._inbox.get(timeout=QUIET_EXCHANGE_SECONDS)
        except queue.Empty:
            self._announce(f"waiting for process {self._index}, which is still connected")
            message = self._inbox.get()  # The reading thread ends this wait if the process falls silent.
        if isinstance(message, OSError):
            self._inbox.put(message)  # Later calls must fail too.
            raise self._lost(message) from message
        return message

    def close(self, linger: float) -> None:
        """Close, after up to `linger` seconds in which the other end may read the rest and close first."""
        self._ended.wait(linger)
        with suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)
        self._connection.close()


def _identity(cluster: Cluster) -> dict[str, str | int]:
    return {"koopjax": __version__, "job": cluster.job, "count": cluster.count}


def _read_greeting(connection: socket.socket, cluster: Cluster) -> int | None:
    """Return the number of the process that has connected, or None if it is no process of this job."""
    connection.settimeout(_GREETING_SECONDS)
    try:
        greeting = json.loads(_receive_exactly(connection, _GREETING_BYTES))
        index = int(greeting["index"])
        identity = {name: greeting[name] for name in _identity(cluster)}
    except (OSError, ValueError, LookupError, TypeError, ArithmeticError):
        return None
    if identity["job"] != cluster.job:
        return None
    if identity != _identity(cluster) or not 0 < index < cluster.count:
        raise InputError(
            f"Process {index} has another version of koopjax or another --processes than process 0. "
            "Run the same command on all."
        )
    return index


class _Patience:
    """The clock of one wait for other processes to arrive."""

    def __init__(self, announce: Announce) -> None:
        self._announce = announce
        self._began = time.monotonic()
        self._announced = False

    def check(self, awaited: str) -> None:
        """Say once what is awaited, and raise a `RunError` when the time is up."""
        waited = time.monotonic() - self._began
        if waited > JOIN_SECONDS:
            raise RunError(
                f"Gave up after {JOIN_SECONDS:g} s of waiting for {awaited}. Start the same command on every "
                "host, and check that they can reach that address. To run alone, pass --processes 1."
            )
        if waited > QUIET_JOIN_SECONDS and not self._announced:
            self._announced = True
            self._announce(f"waiting up to {JOIN_SECONDS:g} s for {awaited} (--processes 1 runs alone)")


def _name_processes(indices: Sequence[int]) -> str:
    shown = 8  # Enough to find a pattern, such as one node's tasks, in one line.
    names = ", ".join(map(str, indices[:shown]))
    more = f" and {len(indices) - shown:,} more" if len(indices) > shown else ""
    return f"process{'es' if len(indices) > 1 else ''} {names}{more}"


class Link:
    """This process's connections to the others. Making one waits for them to arrive."""

    def __init__(self, cluster: Cluster, announce: Announce) -> None:
        self.cluster = cluster
        self._peers: dict[int, _Peer] = {}
        try:
            if cluster.index == 0:
                self._accept_followers(announce)
            else:
                self._connect_to_leader(announce)
        except BaseException:
            for peer in self._peers.values():
                peer.close(linger=0)
            raise

    def _accept_followers(self, announce: Announce) -> None:
        cluster = self.cluster
        try:
            family, address = listening_address(cluster)
            server = socket.create_server((address, cluster.port), family=family, backlog=socket.SOMAXCONN)
        except (OSError, UnicodeError) as error:
            raise InputError(
                f"Process 0 cannot listen on {cluster.address}: {error}. Give --coordinator the name of its "
                "host and a free port."
            ) from error
        patience = _Patience(announce)
        with server:
            server.settimeout(_POLL_SECONDS)
            while missing := [index for index in range(1, cluster.count) if index not in self._peers]:
                patience.check(f"{_name_processes(missing)} to connect to {cluster.address}")
                try:
                    connection, _ = server.accept()
                except (TimeoutError, ConnectionError):
                    continue
                with connection:
                    index = _read_greeting(connection, cluster)
                    if index in self._peers:
                        raise InputError(f"Two processes have --process-id {index}. Give each its own.")
                    if index is not None:
                        self._peers[index] = _Peer(connection.dup(), index, announce)

    def _connect_to_leader(self, announce: Announce) -> None:
        cluster = self.cluster
        greeting = json.dumps(_identity(cluster) | {"index": cluster.index}).encode().ljust(_GREETING_BYTES)
        patience = _Patience(announce)
        while not self._peers:
            try:
                with socket.create_connection((cluster.host, cluster.port), _GREETING_SECONDS) as connection:
                    connection.sendall(greeting)
                    self._peers[0] = _Peer(connection.dup(), 0, announce)
            except (OSError, UnicodeError) as error:
                patience.check(
                    f"process 0 at {cluster.address} ({getattr(error, 'strerror', None) or error})"
                )
                time.sleep(_POLL_SECONDS)

    def gather(self, message: bytes) -> list[bytes]:
        """Return the message of every process, in their order. All must call this, from one thread each."""
        if self.cluster.index != 0:
            self._peers[0].send([message])
            return [self._peers[0].receive() for _ in range(self.cluster.count)]
        messages = [message, *(self._peers[index].receive() for index in range(1, self.cluster.count))]
        for peer in self._peers.values():
            peer.send(messages)
        return messages

    def close(self) -> None:
        """Hang up. The leader lets the others go first, so that its last message reaches them whole."""
        deadline = time.monotonic() + (SILENCE_SECONDS if self.cluster.index == 0 else 0)
        for peer in self._peers.values():
            peer.close(linger=max(deadline - time.monotonic(), 0))
