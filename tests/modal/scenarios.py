"""Records with known modes, by name, and how a set of answers on them is scored."""

import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from modal.driven import DT, oscillators, public_grid, sensed, size

import koopjax

SENSORS = 0.05  # their noise over the ambient level
SMALL = oscillators((0.3, 0.7, 1.3), (0.08, 0.06, 0.07), 4)


class Scenario(NamedTuple):
    grid: Callable  # gives the system
    draw: Callable  # from the system and a generator, a record
    watched: tuple[float, ...]  # the frequencies of the modes that matter, the dominant one first
    seconds: float | None = None  # of ambient data, which sets the bound


def _ambient(seconds):
    def draw(grid, generator):
        values = grid.ambient(generator, seconds)
        return sensed(generator, values, SENSORS * size(values))

    return draw


def _ringdown(times, seconds=20):
    """Its root mean square over the record is `times` the ambient one."""

    def draw(grid, generator):
        values, kick = grid.ambient(generator, seconds), grid.kick(np.eye(grid.b.shape[1])[0], seconds)
        return sensed(generator, values + times * size(values) * kick / size(kick), SENSORS * size(values))

    return draw


def _coloured(correlation):
    def draw(grid, generator):
        kick = grid.kick(np.eye(grid.b.shape[1])[0], 20)
        return sensed(generator, kick, 0.05 * size(kick), correlation)

    return draw


def _forced(frequency):
    def draw(grid, generator):
        values, forced = grid.ambient(generator, 300), grid.forced(np.eye(grid.b.shape[1])[0], 300, frequency)
        return sensed(generator, values + size(values) * forced, SENSORS * size(values))

    return draw


def _struck_everywhere(grid, generator):
    values, kick = grid.ambient(generator, 20), grid.kick(generator.standard_normal(grid.b.shape[1]), 20)
    return sensed(generator, values + 20 * size(values) * kick / size(kick), SENSORS * size(values))


@cache
def _backgrounds(name, window):
    record = koopjax.read(Path(os.environ["KOOPJAX_TEST_DATA"]) / name, window=window)
    return [values for values in record.segments if len(values) > 600]


def _over(name, window=None):
    """The system's ringdown at five times the level of each channel of 20 s of a real record."""

    def draw(grid, generator):
        stretches = _backgrounds(name, window)
        room = np.array([len(values) - 600 for values in stretches])
        chosen = generator.choice(len(room), p=room / room.sum())
        values = stretches[chosen][generator.integers(room[chosen]) :][:600]
        time, pole = np.arange(600)[:, None] * DT, grid.modal[0][0]
        level = (
            values - np.polynomial.polynomial.polyval(time, np.polyfit(time[:, 0], values, 1)[::-1], False)
        ).std(0)
        shape = generator.standard_normal(len(level)) * np.exp(0.3j * generator.standard_normal(len(level)))
        return values + 5 * level * (shape * np.exp(pole * time + 2j * np.pi * generator.random())).real

    return draw


def _two_area():
    return public_grid("two_area", c="C_speed")


def _wecc(case, channels=None):
    return lambda: public_grid("wecc179", a=f"A_{case}", channels=channels)


def _lone():
    return oscillators((0.7,), (0.05,), 1)


SCENARIOS = {
    "two-area, 5 min": Scenario(_two_area, _ambient(300), (0.606,), 300),
    "two-area, 20 min": Scenario(_two_area, _ambient(1200), (0.606,), 1200),
    "two-area, ringdown 5×": Scenario(_two_area, _ringdown(5), (0.606,)),
    "two-area, ringdown 20×": Scenario(_two_area, _ringdown(20), (0.606,)),
    "two-area, AR(1) 0.5": Scenario(_two_area, _coloured(0.5), (0.606,)),
    "two-area, AR(1) 0.9": Scenario(_two_area, _coloured(0.9), (0.606,)),
    "two-area, forced": Scenario(_two_area, _forced(0.656), (0.606,), 300),
    "small, 5 min": Scenario(lambda: SMALL, _ambient(300), (0.3, 0.7, 1.3), 300),
    "small, ringdown 5×": Scenario(lambda: SMALL, _ringdown(5), (0.3, 0.7, 1.3)),
    "small, ringdown 20×": Scenario(lambda: SMALL, _ringdown(20), (0.3, 0.7, 1.3)),
    "small, AR(1) 0.9": Scenario(lambda: SMALL, _coloured(0.9), (0.3, 0.7, 1.3)),
    "small, forced": Scenario(lambda: SMALL, _forced(0.35), (0.3, 0.7, 1.3), 300),
    "WECC, 29 speeds": Scenario(_wecc("base"), _ambient(300), (0.263,), 300),
    "WECC, 8 speeds": Scenario(_wecc("base", 8), _ambient(300), (0.263,), 300),
    "ND2, ambient": Scenario(_wecc("ND2"), _ambient(300), (0.3785,)),
    "ND3, ringdown": Scenario(_wecc("ND3"), _struck_everywhere, (0.456, 0.7035, 1.6349)),
    "ISO-NE background": Scenario(_lone, _over("isone/voltage.csv", "0:50"), (0.7,)),
    "OG&E background": Scenario(_lone, _over("oge/Sample WAN-OGE.csv"), (0.7,)),
}


def record(name, seed):
    scenario = SCENARIOS[name]
    return scenario.draw(scenario.grid(), np.random.default_rng([seed, *name.encode()]))


def poles_of(points):
    frequency, damping = np.moveaxis(points, -1, 0)
    return frequency * (1j - damping / np.sqrt(np.maximum(1 - damping**2, 1e-12)))


def matched(truth, points):
    """For each of the points (frequency, damping), the index of the nearest true mode."""
    return np.abs(poles_of(points)[:, None] - poles_of(truth)).argmin(axis=1)
