"""How often `koopjax.modes` notices a grid that changes, and how often it raises a false alarm.

    OMP_NUM_THREADS=1 python bench/changes.py [ROW ...] [--records N] [--seed S]

This gives the tables on change and forcing in docs/modes-coverage.md. A row is a name in CASES, or a glob.
Every record has a new random grid. Record k of a row depends on the seed, the row and k alone.
"""

import argparse
import fnmatch
import sys
import time
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

import koopjax
from koopjax._results.mode_flags import DOUBTS
from koopjax._results.modes_text import worth_showing

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from modal.changing import changing, forcing, slowest_mode, step
from modal.driven import DT, Grid, machines, oscillators, sensed, size

MIN_DAMPING = 0.03
SENSOR_NOISE = 0.1  # Over the ambient level before any change.


class Truth(NamedTuple):
    """A record, and what happens in it.

    Attributes:
        values: The record.
        frequency: That of the oscillation that is watched, at the end of the record.
        damping: Its damping ratio there, or NaN if it is forced.
        time: When it changes or peaks, or NaN.
        mode: The frequency and damping of a steady mode beside a forcing.
    """

    values: np.ndarray
    frequency: float
    damping: float = np.nan
    time: float = np.nan
    mode: tuple[float, float] | None = None


def random_grid(generator: Generator) -> tuple[Grid, float, float]:
    """Return a grid, a frequency for its slowest mode between 0.25 and 0.8 Hz, and a damping of 6 to 10%.

    Half are two or three oscillators in one to five channels, and half networks of three to six machines.
    """
    while True:
        if generator.random() < 0.5:
            count = generator.integers(2, 4)
            ratios = np.cumprod([1, *generator.uniform(1.3, 1.8, count - 1)])
            dampings = generator.uniform(0.05, 0.12, count)
            channels = generator.integers(1, 6)
            grid = oscillators(
                generator.uniform(0.25, 0.8) * ratios, dampings, channels, generator.integers(2**31)
            )
        else:
            grid = machines(generator, generator.integers(3, 7), generator.choice([0, 1]))
        frequency = grid.modal[0][slowest_mode(grid)].imag / (2 * np.pi)
        if 0.25 <= frequency <= 0.8:
            return grid, frequency, generator.uniform(0.06, 0.1)


def _measured(generator: Generator, clean: np.ndarray) -> np.ndarray:
    return sensed(generator, clean, SENSOR_NOISE * size(clean[: len(clean) // 3]))


def steady(generator: Generator, seconds: float, load_factor: float = 1.0) -> Truth:
    """With `load_factor`, the loads change by that factor at some time in the second half."""
    grid, frequency, damping = random_grid(generator)
    load = step(1.0, load_factor, generator.uniform(0.5, 0.95) * seconds)
    clean = changing(grid, generator, seconds, damping=lambda _: damping, load=load)
    return Truth(_measured(generator, clean), frequency, damping)


def kicked(generator: Generator, seconds: float, at: float, loads: float = 1.0) -> Truth:
    """A steady grid with a kick that peaks at 20 times the ambient level. `loads` scales the random ones."""
    grid, frequency, _ = random_grid(generator)
    ambient = grid.ambient(generator, seconds)
    kick = 20 * size(ambient) * grid.kick(generator.standard_normal(grid.b.shape[1]), seconds, at)
    values = sensed(generator, loads * ambient + kick, SENSOR_NOISE * size(ambient))
    return Truth(values, *grid.nearest(frequency))


def fall(generator: Generator, seconds: float, last: float, to: float) -> Truth:
    grid, frequency, damping = random_grid(generator)
    clean = changing(grid, generator, seconds, damping=step(damping, to, seconds - last))
    return Truth(_measured(generator, clean), frequency, to, seconds - last)


def ramp(generator: Generator) -> Truth:
    """The damping falls evenly to 1% over ten minutes."""
    grid, frequency, damping = random_grid(generator)
    clean = changing(grid, generator, 600, damping=lambda t: damping + (0.01 - damping) * t / 600)
    return Truth(_measured(generator, clean), frequency, 0.01)


def drift(generator: Generator) -> Truth:
    """A mode at 2% loses 15% of its frequency over ten minutes."""
    grid, frequency, _ = random_grid(generator)
    clean = changing(grid, generator, 600, damping=lambda _: 0.02, frequency=lambda t: 1 - 0.15 * t / 600)
    return Truth(_measured(generator, clean), 0.85 * frequency, 0.02)


def forced(generator: Generator, kind: str) -> Truth:
    """Ten minutes with a load at 0.2 to 2 Hz, at least 20% from every mode, at 3 times the ambient level."""
    grid, slowest, _ = random_grid(generator)
    frequency = slowest
    while (np.abs(frequency / grid.truth[:, 0] - 1) < 0.2).any():
        frequency = np.exp(generator.uniform(np.log(0.2), np.log(2)))
    centre = generator.uniform(150, 450)
    width = generator.uniform(6, 20) / frequency
    depth = generator.uniform(0.02, 0.05)
    period = generator.uniform(100, 600)
    shapes = {
        "burst": {"envelope": lambda t: np.exp(-(((t - centre) / width) ** 2))},
        "switched": {"envelope": lambda t: 1.0 * (np.abs(t - centre) < 60)},
        "wander": {"wander": lambda t: 1 + depth * np.sin(2 * np.pi * (t - centre) / period)},
    }
    ambient = grid.ambient(generator, 600)
    response = forcing(grid, generator.standard_normal(grid.b.shape[1]), 600, frequency, **shapes[kind])
    values = sensed(generator, ambient + 3 * size(ambient) * response, SENSOR_NOISE * size(ambient))
    return Truth(values, frequency, time=centre if kind != "wander" else np.nan, mode=grid.nearest(slowest))


CASES: dict[str, Callable[[Generator], Truth]] = {
    "steady-2min": partial(steady, seconds=120),
    "steady-10min": partial(steady, seconds=600),
    "steady-loads-double": partial(steady, seconds=600, load_factor=2),
    "steady-kicked": partial(kicked, seconds=300, at=200),
    "steady-ringdown": partial(kicked, seconds=30, at=0),
    "steady-ringdown-no-loads": partial(kicked, seconds=30, at=0, loads=0),
    "fall-last-2min": partial(fall, seconds=1200, last=120, to=0.01),
    "fall-second-half": partial(fall, seconds=600, last=300, to=0.01),
    "fall-ramp": ramp,
    "grow-last-20s": partial(fall, seconds=600, last=20, to=-0.03),
    "grow-last-40s": partial(fall, seconds=600, last=40, to=-0.02),
    "drift": drift,
    "forced-burst": partial(forced, kind="burst"),
    "forced-switched": partial(forced, kind="switched"),
    "forced-wander": partial(forced, kind="wander"),
}


def draw(name: str, seed: int, index: int) -> Truth:
    return CASES[name](np.random.default_rng([seed, zlib.crc32(name.encode()), index]))


def _near(found: koopjax.Modes, low: float, high: float) -> list[int]:
    """Return the resonances between two frequencies, in the order of the result."""
    return np.flatnonzero((found.frequency > low) & (found.frequency < high) & (found.damping < 0.2)).tolist()


def _holds(interval: np.ndarray, value: float) -> bool:
    return bool(interval[0] <= value <= interval[1])


def score_steady(truth: Truth, found: koopjax.Modes) -> dict[str, float]:
    trusted = [k for k, flags in enumerate(found.flags) if not DOUBTS & set(flags)]
    clear = [k for k in trusted if found.damping_interval[k, 0] > MIN_DAMPING]
    return {
        "changing": any("changing" in flags for flags in found.flags),
        "growing or sustained": any({"growing", "sustained"} & set(found.flags[k]) for k in trusted),
        "'above' withheld": np.mean([found.verdicts[k] != "above" for k in clear]) if clear else np.nan,
    }


def score_change(truth: Truth, found: koopjax.Modes, drifts: bool) -> dict[str, float]:
    """The watched mode is the one nearest to the truth, among those within 10% that the terminal shows."""
    first_frequency = truth.frequency / 0.85 if drifts else truth.frequency
    near = _near(found, 0.9 * truth.frequency, 1.1 * first_frequency)
    shown = [k for k in near if k in worth_showing(found)]
    middle = (truth.frequency + first_frequency) / 2
    k = min(shown, key=lambda k: abs(found.frequency[k] - middle), default=None)
    flags = () if k is None else found.flags[k]
    scores = {
        "'above' or hidden": k is None or found.verdicts[k] == "above",
        "hidden": k is None,
        "changing": "changing" in flags,
        "growing": "growing" in flags,
        "split": len(near) > 1,
        "recent interval held": np.nan,
        "median error of the time, s": np.nan,
    }
    if "changing" in flags:
        scores["recent interval held"] = _holds(found.recent_damping_interval[k], truth.damping)
        scores["median error of the time, s"] = abs(found.change_time[k] - truth.time)
    return scores


def score_forced(truth: Truth, found: koopjax.Modes) -> dict[str, float]:
    assert truth.mode is not None
    near = _near(found, 0.91 * truth.frequency, 1.09 * truth.frequency)
    is_one = len(near) == 1 and "sustained" in found.flags[near[0]]
    mode = int(np.abs(found.frequency - truth.mode[0]).argmin())
    is_trusted = not found.flags[mode]
    return {
        "one sustained oscillation": is_one,
        "any mode changing": any("changing" in flags for flags in found.flags),
        "slowest mode unflagged": is_trusted,
        "its damping held": _holds(found.damping_interval[mode], truth.mode[1]) if is_trusted else np.nan,
        "median error of the time, s": abs(found.forced_span[near[0]].mean() - truth.time)
        if is_one
        else np.nan,
    }


def score(name: str, truth: Truth, found: koopjax.Modes) -> dict[str, float]:
    """Return one record's scores. NaN means that the record does not count towards that figure."""
    if name.startswith("steady"):
        return score_steady(truth, found)
    if name.startswith("forced"):
        return score_forced(truth, found)
    return score_change(truth, found, drifts=name == "drift")


def summary(scores: list[dict[str, float]]) -> str:
    parts = []
    for key in scores[0]:
        values = np.array([each[key] for each in scores], float)
        if len(values := values[np.isfinite(values)]):
            parts.append(
                f"{key} {np.median(values):.1f}" if "median" in key else f"{key} {values.mean():.1%}"
            )
    return "; ".join(parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", default=["*"])
    parser.add_argument("--records", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1, help="0 was used to set the method's constants")
    given = parser.parse_args()
    for name in (name for pattern in given.rows for name in fnmatch.filter(CASES, pattern)):
        started = time.process_time()
        scores = []
        for index in range(given.records):
            truth = draw(name, given.seed, index)
            scores.append(score(name, truth, koopjax.modes(truth.values, DT, min_damping=MIN_DAMPING)))
        seconds = (time.process_time() - started) / given.records
        print(f"{name}: {given.records} records; {summary(scores)}; {seconds:.2f} CPU s each", flush=True)


if __name__ == "__main__":
    main()
