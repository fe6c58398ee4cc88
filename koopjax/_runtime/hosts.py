"""What the processes of a run on several hosts tell each other.

The command joins them with a `Link`. A Python program calls `jax.distributed.initialize` instead, and JAX's
own collectives then carry the messages. Either way, all processes must call the functions that exchange
something in the same order. With one process, nothing is exchanged.
"""

import hashlib
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from .._errors import InputError, RunError
from .link import Announce, Cluster, Link

_Tree = TypeVar("_Tree")
# The first byte of the leader's message says whether the rest is an answer or a refusal.
_ANSWER = b"+"
_REFUSAL = b"-"

_link: Link | None = None


def join(cluster: Cluster, announce: Announce) -> None:
    """Connect to the other processes. Call this before JAX first uses a device."""
    global _link
    if cluster.gpus is not None:
        for option in ("jax_cuda_visible_devices", "jax_rocm_visible_devices"):
            jax.config.update(option, ",".join(map(str, cluster.gpus)))
    _link = Link(cluster, announce)


def leave() -> None:
    """Disconnect, after which this process is on its own."""
    global _link
    if _link is not None:
        _link.close()
        _link = None


def count() -> int:
    """Return the number of processes in the run."""
    return jax.process_count() if _link is None else _link.cluster.count


def index() -> int:
    """Return the number of this process. Process 0, the leader, is the one that prints and writes."""
    return jax.process_index() if _link is None else _link.cluster.index


def _gather_through_jax(message: bytes) -> list[bytes]:
    from jax.experimental.multihost_utils import process_allgather

    try:
        with jax.enable_x64():
            sizes = process_allgather(np.array(len(message)))
            # JAX needs equal lengths, and compiles for each. Powers of two keep those few.
            padded = message.ljust(1 << int(sizes.max()).bit_length())
            rows = process_allgather(np.frombuffer(padded, np.uint8))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise RunError(f"Another process was lost ({cause}). Run the same program to go on.") from error
    return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]


def gather(message: bytes) -> list[bytes]:
    """Return the message of every process, in their order."""
    if _link is not None:
        return _link.gather(message)
    return [message] if count() == 1 else _gather_through_jax(message)


def concatenate(tree: _Tree) -> _Tree:
    """Join each NumPy array of a pytree with those of the other processes, along its first axis."""

    def joined(array: np.ndarray) -> np.ndarray:
        if 0 in array.shape[1:]:  # The number of rows cannot be told from no bytes.
            rows = sum(map(int, gather(str(len(array)).encode())))
            return np.empty((rows, *array.shape[1:]), array.dtype)
        content = bytearray().join(gather(array.tobytes()))
        return np.frombuffer(content, array.dtype).reshape(-1, *array.shape[1:])

    return jax.tree.map(joined, tree)


def from_leader(produce: Callable[[], bytes]) -> bytes:
    """Call `produce` on process 0, and return its result, or raise its `InputError`, on every process."""
    if count() == 1:
        return produce()
    message = b""
    if index() == 0:
        try:
            message = _ANSWER + produce()
        except InputError as error:
            message = _REFUSAL + str(error).encode(errors="backslashreplace")
    message = gather(message)[0]
    if message.startswith(_REFUSAL):
        raise InputError(message[1:].decode())
    return message[1:]


def all_agree(content: bytes) -> bool:
    """Return whether every process gave the same bytes. All get the same answer."""
    return len(set(gather(hashlib.sha256(content).digest()))) == 1
