"""The states of a run's levels, saved every few seconds when there is a checkpoint folder."""

import json
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import jax

from .._errors import InputError, RunError
from .._options import Options
from .._runtime.devices import all_agree, from_leader
from .._storage.files import check_free, write_files
from .._storage.identity import REPLACE, FolderHoldsMore, check_results
from .._storage.lock import claim
from . import checkpoint
from .checkpoint import State

_SECONDS_BETWEEN_SAVES = 3.0


class Checkpointer:
    def __init__(
        self, states: list[State], identity: dict[str, Any], folder: Path | None, version: int
    ) -> None:
        self.format = version
        self.states, self.resumed = states, sum(state.done for state in states)
        self._identity, self._folder = identity, folder
        self._saved, self._due = self.resumed, time.monotonic() + _SECONDS_BETWEEN_SAVES

    def record(self, level: int, state: State) -> None:
        self.states[level] = state
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        began, done = time.monotonic(), sum(state.done for state in self.states)
        if self._folder is not None and done != self._saved:
            write_files(
                self._folder, {checkpoint.NAME: checkpoint.pack(self._identity, self.states, self.format)}
            )
            self._saved = done
        # A slow disk gets fewer saves, not most of the run's time.
        self._due = time.monotonic() + max(_SECONDS_BETWEEN_SAVES, 10 * (time.monotonic() - began))


def _stored(folder: Path, identity: dict[str, Any]) -> bytes:
    try:
        # An empty file is a damaged checkpoint, not a missing one.
        return (folder / checkpoint.NAME).read_bytes() or b"empty"
    except FileNotFoundError:
        check_results(folder, identity)
        return b""
    except OSError as error:
        raise InputError(f"Cannot read {folder / checkpoint.NAME}: {error.strerror}. {REPLACE}") from error


def _resumed(content: bytes, folder: Path, identity: dict[str, Any], samples: int) -> tuple[list[State], int]:
    states, version = checkpoint.unpack(content, folder, identity)
    if (most := max(state.done for state in states)) > samples:
        raise FolderHoldsMore(
            f"{folder} already holds {most:,} realizations, more than the {samples:,} asked for. "
            f"Ask for at least that many. {REPLACE}",
            samples,
        )
    return states, version


@contextmanager
def open_checkpointer(
    options: Options, identity: dict[str, Any], levels: int, samples: int
) -> Iterator[Checkpointer]:
    """Resume from the checkpoint, if there is one, and save on the way out, also when interrupted."""
    folder = None if options.checkpoint is None else Path(options.checkpoint)
    mine = json.dumps([identity, samples, options.precision, options.memory, folder is None]).encode()
    if not all_agree(mine):
        raise InputError(
            "The processes were given different records or options. Run the same command on all."
        )
    states, version = [State()] * levels, checkpoint.FORMAT
    with ExitStack() as stack:
        if folder is not None:
            # Even with `overwrite`, this study's own checkpoint is used: a requeued job must not start again.
            excused = (InputError,) if options.overwrite else ()

            def take_over() -> bytes:
                stack.enter_context(claim(folder))
                check_free(folder, [checkpoint.NAME])
                with suppress(*excused):
                    return _stored(folder, identity)
                return b""

            if content := from_leader(take_over):
                with suppress(*excused):
                    states, version = _resumed(content, folder, identity, samples)
        journal = Checkpointer(states, identity, folder if jax.process_index() == 0 else None, version)
        try:
            yield journal
        except (KeyboardInterrupt, RunError):
            journal.save()
            raise
        journal.save()
