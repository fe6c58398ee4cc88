"""The channels that drive the system, set apart from those that it answers with."""

import dataclasses
from typing import Any

import numpy as np

from .._errors import InputError
from .._text import listing
from .channels.statuses import switch_warnings
from .options import choose_channels
from .record import Record


def _switch(record: Record, name: str) -> np.ndarray:
    held = record.switches
    if held is None or name not in held.names or len(held.values) != len(record.values):
        raise InputError(
            f"--inputs names {name!r}, which reading left out ({record.dropped.get(name, 'not a channel')}). "
            "To keep a numeric column, give inputs to koopjax.read too."
        )
    values = held.values[:, held.names.index(name)]
    if np.isnan(values).any():
        raise InputError(
            f"The input {name!r} has missing values. Give inputs to koopjax.read too, to split there."
        )
    return values


def with_inputs(record: Record, inputs: Any) -> tuple[Record, int]:
    """The record with the state channels first and the inputs last, and the number of inputs.

    `inputs` is names, globs or indices, which count the file's columns as for `channels`. With None,
    the record keeps the inputs that it was read with.
    """
    if inputs is None:
        return record, record.inputs
    place = {name: index for index, name in enumerate(record.channels)}
    columns = record.columns if place.keys() <= set(record.columns) else record.channels
    names = [columns[i] for i in choose_channels(inputs, columns, "--inputs")]
    if record.channels[len(place) - record.inputs :] == tuple(names):
        return record, record.inputs
    units = tuple(record.units[place[name]] if name in place else "" for name in names)
    driving = [record.values[:, place[name]] if name in place else _switch(record, name) for name in names]
    state = np.setdiff1d(np.arange(len(place)), [place[name] for name in names if name in place])
    if not len(state):
        raise InputError(f"--inputs names every channel ({listing(names)}). Leave at least one to predict.")
    held = [name for name in record.switches.names if name in record.dropped] if record.switches else []
    warnings = [text for text in record.warnings if text not in switch_warnings(held)]
    record = dataclasses.replace(
        record,
        warnings=(*warnings, *switch_warnings([name for name in held if name not in names])),
        values=np.column_stack([record.values[:, state], *driving]),
        channels=(*(record.channels[i] for i in state), *names),
        units=(*(record.units[i] for i in state), *units),
        dropped={name: why for name, why in record.dropped.items() if name not in names},
        columns=columns,
        shape=record.shape if len(state) == np.prod(record.shape) else (),
        inputs=len(names),
    )
    return record, len(names)
