"""The rows of the coverage benchmark. Each draws one record, and knows its true modes."""

import os
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

import koopjax

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from modal.driven import DT, Grid, machines, oscillators, public_grid, sensed, size

SENSORS = 0.1  # white noise, over the ambient level


class Drawn(NamedTuple):
    """One record, and what is known of it.

    Attributes:
        values: The record.
        truth: The frequency and damping of each true mode.
        dominant: The row of `truth` that the figures are about.
        seconds: The length of its ambient data, which sets the bound on the error. NaN for a ringdown.
        alone: Whether the record also has other modes, which nobody knows.
    """

    values: "np.ndarray | koopjax.Record"
    truth: np.ndarray
    dominant: np.ndarray
    seconds: float = np.nan
    alone: bool = False


def two_area(outputs: str = "C_speed") -> Grid:
    return public_grid("two_area", c=outputs)


def wecc(case: str = "base", channels: int | None = None) -> Grid:
    return public_grid("wecc179", a=f"A_{case}", channels=channels)


def _known(grid: Grid, values: np.ndarray, near: float | None, seconds: float = np.nan) -> Drawn:
    """Return the record with its true modes.

    The dominant mode is the one nearest to the frequency `near`.
    Without it, the dominant mode is the one with the tallest peak under white loads.
    """
    poles, pushes, shapes = grid.modal
    height = np.linalg.norm(pushes, axis=1) * np.linalg.norm(shapes, axis=0) / np.abs(poles.real)
    height = (height * (poles.imag > 3 * np.abs(poles.real)))[poles.imag > 0]
    return Drawn(values, grid.truth, grid.nearest(near) if near else grid.truth[height.argmax()], seconds)


def ambient(grid: Grid, generator: Generator, minutes: float, near: float | None = None) -> Drawn:
    clean = grid.ambient(generator, 60 * minutes, settling=60)
    return _known(grid, sensed(generator, clean, SENSORS * size(clean)), near, 60 * minutes)


def ringdown(grid: Grid, generator: Generator, times: float, near: float | None, before: float = 0) -> Drawn:
    """Twenty seconds after a kick whose peak is so many `times` the ambient level."""
    clean = grid.ambient(generator, before + 20)
    level = size(clean)
    direction = generator.standard_normal(grid.b.shape[1])
    if grid.b.shape[1] == 2:
        direction = np.array([1.0, -1.0])  # one area against the other
    clean += times * level * grid.kick(direction, before + 20, before)
    return _known(grid, sensed(generator, clean, SENSORS * level), near)


def coloured(generator: Generator, correlation: float) -> Drawn:
    """A ringdown with no random loads, under sensor noise with this correlation from one row to the next."""
    grid = two_area()
    return _known(grid, sensed(generator, grid.kick([1, -1], 20), 0.02, correlation), 0.606)


def forced(generator: Generator) -> Drawn:
    """Five minutes with a sinusoid as strong as the ambient motion, 0.05 Hz above the mode."""
    grid = two_area()
    clean = grid.ambient(generator, 300)
    frequency = grid.nearest(0.606)[0] + 0.05
    level = size(clean)
    clean += level * grid.forced([1, 0], 300, frequency)
    return _known(grid, sensed(generator, clean, SENSORS * level), 0.606, 300)


def small(generator: Generator, dampings: tuple[float, float] = (0.02, 0.12)) -> Grid:
    """Two or three modes between 0.25 and 2 Hz, in one to five channels."""
    count = generator.integers(2, 4)
    frequencies = generator.uniform(0.25, 0.6) * np.cumprod([1, *generator.uniform(1.3, 1.8, count - 1)])
    ratios = generator.uniform(*dampings, count)
    channels = generator.integers(1, 6)
    return oscillators(frequencies, ratios, channels, generator.integers(2**31))


def network(generator: Generator) -> Grid:
    """Three to six machines, of which one may have no sensor, under white or slow loads."""
    grid = machines(generator, generator.integers(3, 7), generator.choice([0, 1, 10]))
    return replace(grid, c=grid.c[generator.integers(2) :])


def small_coloured(generator: Generator) -> Drawn:
    """The same as `coloured`, for random oscillators and a random correlation."""
    grid = small(generator)
    clean = grid.kick(generator.standard_normal(len(grid.a)), 20)
    return _known(grid, sensed(generator, clean, 0.02, generator.uniform(0.5, 0.9)), None)


def nd3(generator: Generator, times: float) -> Drawn:
    """Forty seconds after a kick that rings the three poorly damped modes, and the rest by chance.

    The case grows, so it has no steady ambient level: the loads start with the kick.
    """
    grid = wecc("ND3")
    clean = grid.ambient(generator, 40, settling=0)
    level = size(clean)
    poles, pushes, _ = grid.modal
    poor = pushes[(poles.imag > 0) & (-poles.real < 0.0225 * np.abs(poles))]
    poor *= np.exp(-1j * np.angle(np.sum(poor**2, axis=1, keepdims=True)) / 2)
    aimed = np.sum(poor.real / np.linalg.norm(poor, axis=1, keepdims=True), axis=0)
    kick = grid.kick(aimed + 0.1 * generator.standard_normal(len(aimed)), 40)
    clean += times * level * kick / np.abs(kick[:150]).max()
    return _known(grid, sensed(generator, clean, SENSORS * level), 0.703)


@cache
def _background(name: str) -> np.ndarray:
    folder = Path(os.environ["KOOPJAX_TEST_DATA"])
    if name == "isone":
        return koopjax.read(folder / "isone/voltage.csv", window="0:50").values
    return max(koopjax.read(folder / "oge/Sample WAN-OGE.csv").segments, key=len)


def on_real(generator: Generator, name: str) -> Drawn:
    """Any 20 s of a real record, plus a ringdown of 5 to 20 times each channel's level about its trend."""
    whole = _background(name)
    time = np.arange(600) * DT
    first = generator.integers(len(whole) - len(time))
    values = whole[first : first + len(time)]
    level = (values - np.vander(time, 2) @ np.polyfit(time, values, 1)).std(axis=0)
    truth = generator.uniform([0.3, 0.03], [1.0, 0.1])
    frequency, damping = truth
    pole = 2 * np.pi * frequency * (1j - damping / np.sqrt(1 - damping**2))
    shape = level * generator.uniform(0.3, 1, len(level)) * np.exp(2j * np.pi * generator.random(len(level)))
    wave = generator.uniform(5, 20) * np.outer(np.exp(pole * time), shape).real
    return Drawn(values + wave, truth[None], truth, alone=True)


CASES: dict[str, Callable[[Generator], Drawn]] = {
    "two-area-5min": lambda g: ambient(two_area(), g, 5, 0.606),
    "two-area-20min": lambda g: ambient(two_area(), g, 20, 0.606),
    "two-area-kick5": lambda g: ringdown(two_area(), g, 5, 0.606),
    "two-area-kick20": lambda g: ringdown(two_area(), g, 20, 0.606),
    "two-area-ar0.5": partial(coloured, correlation=0.5),
    "two-area-ar0.9": partial(coloured, correlation=0.9),
    "two-area-forced": forced,
    "small-5min": lambda g: ambient(small(g), g, 5),
    "small-1min": lambda g: ambient(small(g), g, 1),
    "small-kick5": lambda g: ringdown(small(g), g, 5, None),
    "small-kick20": lambda g: ringdown(small(g), g, 20, None),
    "small-ar": small_coloured,
    "small-damped": lambda g: ambient(small(g, (0.05, 0.07)), g, 5),
    "network-5min": lambda g: ambient(network(g), g, 5),
    "network-kick20": lambda g: ringdown(network(g), g, 20, None, before=20),
    "isone": partial(on_real, name="isone"),
    "oge": partial(on_real, name="oge"),
    "wecc-8": lambda g: ambient(wecc(channels=8), g, 10),
    "wecc-29": lambda g: ambient(wecc(), g, 10),
    "wecc-nd2": lambda g: ambient(wecc("ND2", 8), g, 5, 0.3785),
    "wecc-nd3-kick20": partial(nd3, times=20),
    "wecc-nd3-kick100": partial(nd3, times=100),
}
