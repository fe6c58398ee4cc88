"""Give the columns distinct, printable names, and find those that the options ask for."""

from collections.abc import Sequence

import numpy as np

from ..._errors import InputError
from ..._text import listing, one_line
from ..options import ReadOptions, choose_channels
from ..table import NOT_REQUESTED, Log

# A refusal explains this many columns, so that it stays short for a wide table.
_REASONS_SHOWN = 4


def printable_names(names: Sequence[object]) -> list[str]:
    """Return the names with control characters spelled out, so that no file or terminal receives one."""
    texts = list(map(str, names))
    return texts if "".join(texts).isprintable() else list(map(one_line, texts))


def distinct_names(given: Sequence[str], log: Log) -> list[str]:
    """Return printable names in which blanks have become x0, x1 and so on, and a repeated V is V#2."""
    names = printable_names(given)
    if not any(names):
        return [f"x{index}" for index in range(len(names))]
    taken = set(names)
    if len(taken) == len(names) and "" not in taken:
        return names
    renamed = []
    uses: dict[str, int] = {}
    for index, original in enumerate(names):
        if not original or original in uses:
            stem = original or f"x{index}"
            name = stem
            while name in taken:
                uses[stem] = uses.get(stem, 1) + 1
                name = f"{stem}#{uses[stem]}"
            if original:
                renamed.append(name)
            names[index] = name
            taken.add(name)
        uses.setdefault(original, 1)
    if renamed:
        log.notes.append(f"Repeated names were numbered: {listing(renamed, 3)}.")
    return names


def requested_positions(names: list[str], options: ReadOptions, log: Log) -> tuple[list[int], list[int]]:
    """Return the positions of the state channels that the options ask for, and those of the inputs."""
    inputs = [] if options.inputs is None else choose_channels(options.inputs, names, "--inputs")
    if options.channels is None:
        states = list(range(len(names)))
    else:
        states = choose_channels(options.channels, names)
        others = np.setdiff1d(np.arange(len(names)), states + inputs)
        log.dropped |= dict.fromkeys([names[index] for index in others], NOT_REQUESTED)
    if input_set := set(inputs):
        states = [index for index in states if index not in input_set]
    if not states:
        found = listing(names[index] for index in inputs)
        raise InputError(f"--inputs names every channel ({found}). Leave at least one to predict.")
    return states, inputs


def no_channel_left_error(reasons: dict[str, str]) -> InputError:
    """Return the error for a table all of whose columns were left out, for these reasons by name."""
    shown = "; ".join(f"{name!r}: {reason}" for name, reason in list(reasons.items())[:_REASONS_SHOWN])
    more = "; ..." if len(reasons) > _REASONS_SHOWN else ""
    return InputError(
        f"No column is left to analyse ({shown}{more}). Choose another --window, or name numeric columns "
        "with --channels to keep them."
    )
