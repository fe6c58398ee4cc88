"""What the processes of a run on several hosts tell each other.

Every function here must be called by all processes, in the same order. With one process they do nothing.
"""

import hashlib
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from .._errors import InputError, RunError

_Tree = TypeVar("_Tree")
# The first byte of the leader's message says whether the rest is an answer or a refusal.
_ANSWER = b"+"
_REFUSAL = b"-"


def count() -> int:
    """Return the number of processes in the run."""
    return jax.process_count()


def index() -> int:
    """Return the number of this process. Process 0, the leader, is the one that prints and writes."""
    return jax.process_index()


def _gather(array: np.ndarray) -> np.ndarray:
    """Return the array of each process, stacked. All must give the same shape and type."""
    from jax.experimental.multihost_utils import process_allgather

    try:
        with jax.enable_x64():
            return np.asarray(process_allgather(array))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise RunError(f"Another process was lost ({cause}). Run the same command to go on.") from error


def concatenate(tree: _Tree) -> _Tree:
    """Join each NumPy array of a pytree with those of the other processes, along its first axis."""
    if count() == 1:
        return tree
    return jax.tree.map(lambda array: np.concatenate(_gather(array)), tree)


def from_leader(produce: Callable[[], bytes]) -> bytes:
    """Call `produce` on process 0, and return its result, or raise its `InputError`, on every process."""
    if count() == 1:
        return produce()
    message = b""
    if index() == 0:
        try:
            message = _ANSWER + produce()
        except InputError as error:
            message = _REFUSAL + str(error).encode()
    size = int(_gather(np.array(len(message)))[0])
    message = _gather(np.frombuffer(message.ljust(size), np.uint8))[0].tobytes()
    if message.startswith(_REFUSAL):
        raise InputError(message[1:].decode())
    return message[1:]


def all_agree(content: bytes) -> bool:
    """Return whether every process gave the same bytes. All get the same answer."""
    if count() == 1:
        return True
    digests = _gather(np.frombuffer(hashlib.sha256(content).digest(), np.uint8))
    return bool((digests == digests[0]).all())
