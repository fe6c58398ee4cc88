"""Mark some channels of a clean record as control inputs, which drive the system and are not predicted."""

import dataclasses
import math

import numpy as np

from .._errors import InputError
from .._text import listing
from .channels.screening import switch_warnings
from .options import Selector, choose_channels
from .record import Record


def _switch_values(record: Record, name: str) -> np.ndarray:
    """Return the values of a 0/1 column that reading left out."""
    switches = record.switches
    if switches is None or name not in switches.names or len(switches.values) != len(record.values):
        raise InputError(
            f"--inputs names {name!r}, which reading left out ({record.dropped.get(name, 'not a channel')}). "
            "To keep a numeric column, give inputs to koopjax.read too."
        )
    values = switches.values[:, switches.names.index(name)]
    if np.isnan(values).any():
        raise InputError(
            f"The input {name!r} has missing values. Give inputs to koopjax.read too, to split there."
        )
    return values


def _updated_warnings(record: Record, input_names: list[str]) -> tuple[str, ...]:
    """Return the record's warnings, with that of unused 0/1 columns rebuilt for those that stay unused."""
    unused = [name for name in record.switches.names if name in record.dropped] if record.switches else []
    outdated = switch_warnings(unused)
    current = switch_warnings([name for name in unused if name not in input_names])
    return (*(warning for warning in record.warnings if warning not in outdated), *current)


def with_inputs(record: Record, inputs: Selector | None) -> tuple[Record, int]:
    """Return the record with its state channels first and its inputs last, and the number of inputs.

    `inputs` holds names, globs or indices, which count the file's columns as they do for `channels`. With
    None, the record keeps the inputs that it was read with.
    """
    if inputs is None:
        return record, record.inputs
    position = {name: index for index, name in enumerate(record.channels)}
    columns = record.columns if position.keys() <= set(record.columns) else record.channels
    names = [columns[index] for index in choose_channels(inputs, columns, "--inputs")]
    if record.channels[len(position) - record.inputs :] == tuple(names):
        return record, record.inputs
    input_units = [record.units[position[name]] if name in position else "" for name in names]
    input_values = [
        record.values[:, position[name]] if name in position else _switch_values(record, name)
        for name in names
    ]
    states = np.setdiff1d(np.arange(len(position)), [position[name] for name in names if name in position])
    if not len(states):
        raise InputError(f"--inputs names every channel ({listing(names)}). Leave at least one to predict.")
    record = dataclasses.replace(
        record,
        values=np.column_stack([record.values[:, states], *input_values]),
        channels=(*(record.channels[index] for index in states), *names),
        units=(*(record.units[index] for index in states), *input_units),
        dropped={name: reason for name, reason in record.dropped.items() if name not in names},
        warnings=_updated_warnings(record, names),
        columns=columns,
        shape=record.shape if len(states) == math.prod(record.shape) else (),
        inputs=len(names),
    )
    return record, len(names)
