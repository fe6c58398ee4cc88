"""Keeps the states of a run's levels, and saves them every few seconds if there is a checkpoint folder."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from .._errors import InputError, RunError
from .._options import Options
from .._runtime import hosts
from .._storage.files import check_free, write_files
from .._storage.identity import REPLACE, FolderHoldsMore, check_results
from .._storage.lock import claim
from . import checkpoint
from .checkpoint import State

# A killed run loses at most this much work.
_SECONDS_BETWEEN_SAVES = 3.0
# On a slow disk the wait is this many times as long as a save, so that saving takes at most a tenth of a run.
_WAITS_A_SAVE = 10

Migration = Callable[[int, State, int], State]
"""Takes a level's number, its stored state and the checkpoint's format, to a state of today's format."""


class Checkpointer:
    """The state of every level of a run.

    Attributes:
        states: The latest state of each level.
        resumed: The number of realizations that came from a checkpoint.
    """

    def __init__(self, states: list[State], identity: dict[str, Any], folder: Path | None) -> None:
        self.states = states
        self.resumed = sum(state.done for state in states)
        self._identity = identity
        self._folder = folder
        self._saved_count = self.resumed
        self._next_save = time.monotonic() + _SECONDS_BETWEEN_SAVES

    def record(self, level: int, state: State) -> None:
        """Take a level's new state, and save if that is due."""
        self.states[level] = state
        if time.monotonic() >= self._next_save:
            self.save()

    def save(self) -> None:
        """Write the checkpoint, if there is a folder and anything new."""
        began = time.monotonic()
        count = sum(state.done for state in self.states)
        if self._folder is not None and count != self._saved_count:
            write_files(self._folder, {checkpoint.NAME: checkpoint.pack(self._identity, self.states)})
            self._saved_count = count
        ended = time.monotonic()
        self._next_save = ended + max(_SECONDS_BETWEEN_SAVES, _WAITS_A_SAVE * (ended - began))


def _read_stored(folder: Path, identity: dict[str, Any]) -> bytes:
    """Return the folder's checkpoint, or no bytes if it has none."""
    try:
        # An empty file is a damaged checkpoint, not a missing one.
        return (folder / checkpoint.NAME).read_bytes() or b"empty"
    except FileNotFoundError:
        check_results(folder, identity)
        return b""
    except OSError as error:
        raise InputError(f"Cannot read {folder / checkpoint.NAME}: {error.strerror}. {REPLACE}") from error


def _check_not_longer(states: list[State], folder: Path, samples: int) -> None:
    if (most := max(state.done for state in states)) > samples:
        raise FolderHoldsMore(
            f"{folder} already holds {most:,} realizations, more than the {samples:,} asked for. "
            f"Ask for at least that many. {REPLACE}",
            samples,
        )


@contextmanager
def open_checkpointer(
    options: Options, identity: dict[str, Any], levels: int, samples: int, migrate: Migration | None = None
) -> Iterator[Checkpointer]:
    """Resume from the checkpoint, if there is one, and save on the way out, also when interrupted.

    `migrate` is applied to every level of a checkpoint of an older format, before anything is added to it.
    """
    folder = None if options.checkpoint is None else Path(options.checkpoint)
    request = json.dumps([identity, samples, options.precision, options.memory, folder is None]).encode()
    if not hosts.all_agree(request):
        raise InputError(
            "The processes were given different records or options. Run the same command on all."
        )
    states = [State()] * levels
    stored_format = checkpoint.FORMAT
    with ExitStack() as held:
        if folder is not None:
            # Even with `overwrite`, this study's own checkpoint is used: a requeued job must not start again.
            excused = (InputError,) if options.overwrite else ()

            def take_over() -> bytes:
                held.enter_context(claim(folder))
                check_free(folder, [checkpoint.NAME])
                with suppress(*excused):
                    return _read_stored(folder, identity)
                return b""

            if content := hosts.from_leader(take_over):
                with suppress(*excused):
                    stored, its_format = checkpoint.unpack(content, folder, identity)
                    _check_not_longer(stored, folder, samples)
                    states = stored
                    stored_format = its_format
        if migrate is not None and stored_format < checkpoint.FORMAT:
            states = [migrate(level, state, stored_format) for level, state in enumerate(states)]
        checkpointer = Checkpointer(states, identity, folder if hosts.index() == 0 else None)
        try:
            yield checkpointer
        except (KeyboardInterrupt, RunError):
            checkpointer.save()
            raise
        checkpointer.save()
