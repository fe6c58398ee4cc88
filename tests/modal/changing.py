"""Records of a grid whose slowest mode changes in time, or that is forced for a while."""

import numpy as np
from modal.driven import DT
from scipy import signal

_RUN_IN = 60  # seconds before the record starts
_BLOCK = 15  # rows over which the changing pole is held


def slowest_mode(grid):
    """The index, among the grid's poles, of the slowest one that resonates."""
    poles = grid.modal[0]
    return np.where(poles.imag > 3 * np.abs(poles.real), poles.imag, np.inf).argmin()


def step(before, after, at):
    """A function of time that jumps once."""
    return lambda time: np.where(time < at, before, after)


def changing(grid, generator, seconds, damping=None, frequency=None, load=None):
    """The grid's response to random loads.

    Each optional argument is a function of time: the slowest mode's damping ratio, a factor on its frequency,
    and a factor on all the loads. The mode keeps its shape and its coupling to the loads.
    """
    poles, pushes, shapes = grid.modal
    run_in = round(_RUN_IN / DT)
    time = np.maximum(np.arange(-run_in, round(seconds / DT)) * DT, 0)
    loads = generator.standard_normal((len(time), grid.b.shape[1]))
    if load:
        loads *= load(time)[:, None]
    drives = pushes @ loads.T
    coordinates = np.array(
        [
            signal.lfilter([1], [1, -np.exp(pole * DT)], drive)
            for pole, drive in zip(poles, drives, strict=True)
        ]
    )

    k = slowest_mode(grid)
    ratio = damping(time) if damping else -poles[k].real / abs(poles[k])
    angular = poles[k].imag * (frequency(time) if frequency else 1)
    factors = np.exp(angular * (1j - ratio / np.sqrt(1 - ratio**2)) * DT) * np.ones(len(time))
    state = 0j
    for first in range(0, len(time), _BLOCK):
        powers = factors[first] ** np.arange(1, len(time[first : first + _BLOCK]) + 1)
        block = powers * (state + np.cumsum(drives[k, first : first + _BLOCK] / powers))
        coordinates[k, first : first + _BLOCK] = block
        state = block[-1]
    return (shapes @ coordinates).real.T[run_in:]


def forcing(grid, direction, seconds, frequency, envelope=None, wander=None):
    """The response to a sinusoidal load, scaled so that its root mean square at the peak is about 1.

    `envelope` and `wander` are functions of time: factors on the load's amplitude and on its frequency.
    """
    run_in = round(_RUN_IN / DT)
    time = np.maximum(np.arange(-run_in, round(seconds / DT)) * DT, 0)
    phase = 2 * np.pi * frequency * DT * np.cumsum(wander(time) if wander else np.ones(len(time)))
    load = np.cos(phase) * (envelope(time) if envelope else 1)
    response = grid.response(np.outer(load, direction))[run_in:]
    return response / np.sqrt(np.mean(np.abs(response).max(axis=0) ** 2) / 2)
