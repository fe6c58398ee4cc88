"""How often forecasts' bands hold the readings to come, how wide they are, and how long they take.

    python bench/forecast.py linear [--records 40] [--seed 1000] [--only TEXT]
    python bench/forecast.py nonlinear [--records 10]
    python bench/forecast.py real          (needs KOOPJAX_TEST_DATA)
    python bench/forecast.py speed
    python bench/forecast.py bopdmd [--records 4]

Every fit sees only the rows before its forecast. docs/forecast.md holds the figures.
"""

import argparse
import dataclasses
import os
import re
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, linalg

import koopjax
from koopjax._examples.simulate import three_bus

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from operators.fit.cases import CASES, DT, Case

STEPS = 100
# The operator's error is a small part of most bands, so fewer realizations than the default serve here.
SAMPLES = 256
# The horizons that are reported together, as the first and the last step.
SPANS = ((1, 1), (2, 10), (11, 40), (41, 100))

LINEAR = {
    name: CASES[name]
    for name in (
        "ringdown, 40 dB",
        "ringdown, 15 dB, estimated",
        "loads, 40 dB",
        "loads, 15 dB, estimated",
        "rank, loads, mixed units, estimated",
        "delays, ringdown",
        "delays, loads",
        "inputs, loads, estimated",
        "AR noise",
        "PMU noise, loads, estimated",
        "wide, 2,000 channels, 0 dB",
        "two channels, loads, no delays",
    )
} | {
    "ringdown cut off at 5 s": Case(rows=150),
    "inputs and delays": Case(2, inputs=2, options={"delays": 6}),
}


class Task(NamedTuple):
    """A record to fit, the readings that followed it, and the inputs on those."""

    past: np.ndarray
    future: np.ndarray
    options: dict[str, Any]
    inputs: np.ndarray | None = None


def split(values: np.ndarray, rows: int, inputs: int = 0, **options: Any) -> Task:
    """Return the task of forecasting the rows that follow the first ones."""
    future, drive = np.split(values[rows : rows + STEPS], [values.shape[1] - inputs], axis=1)
    if inputs:
        options["inputs"] = list(range(future.shape[1], values.shape[1]))
    return Task(values[:rows], future, options, drive if inputs else None)


def linear_tasks(case: Any, records: int, seed: int) -> Iterator[Task]:
    """Yield records of this kind, each from a random system of its own."""
    for index in range(records):
        trial = dataclasses.replace(case, rows=case.rows + STEPS).trial(np.random.default_rng([seed, index]))
        options = {name: value for name, value in trial.options.items() if name != "inputs"}
        sigma = None if case.stated is None else np.append(trial.sigma, np.zeros(case.inputs))
        yield split(trial.values, case.rows, case.inputs, sigma=sigma, **options)


def nonlinear_tasks(records: int, seed: int) -> dict[str, list[Task]]:
    """Return the three-bus grid at 40 dB, cut at different times, and Lorenz's system at 30 dB."""

    def lorenz(_: float, state: np.ndarray) -> list[float]:
        x, y, z = state
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 * z / 3]

    generator = np.random.default_rng(seed)

    def noisy(clean: np.ndarray, share: float) -> np.ndarray:
        return clean + share * clean.std(axis=0) * generator.normal(size=clean.shape)

    grid = three_bus().values
    cuts = np.linspace(len(grid) // 3, len(grid) - STEPS, records).astype(int)
    times = 10 + 0.02 * np.arange(3000 + STEPS)
    chaos = [
        integrate.solve_ivp(lorenz, (0, times[-1]), generator.normal(size=3), t_eval=times, rtol=1e-7).y.T
        for _ in range(records)
    ]
    return {
        "three-bus": [split(noisy(grid[cut - cuts[0] : cut + STEPS], 0.01), cuts[0]) for cut in cuts],
        "Lorenz": [split(noisy(run, 0.03), 3000) for run in chaos],
        "Lorenz, polynomial:3": [split(noisy(run, 0.03), 3000, dictionary="polynomial:3") for run in chaos],
    }


def real_tasks(shift: int) -> dict[str, list[Task]]:
    """Return stretches of 30 s and 60 s of the real records. `shift` moves them all by that many rows."""
    folder = Path(os.environ["KOOPJAX_TEST_DATA"])
    isone = koopjax.read(folder / "isone" / "voltage.csv").values
    # This is the longest part of the record that has no gap. It follows a line's trip.
    oge = max(koopjax.read(folder / "oge" / "Sample WAN-OGE.csv").segments, key=len)

    def stretches(values: np.ndarray, rows: int, every: int, **options: Any) -> list[Task]:
        firsts = range(shift, len(values) - rows - STEPS + 1, every)
        return [split(values[first:], rows, dt=DT, **options) for first in firsts]

    return {
        "ISO-NE, ambient": [*stretches(isone[:1650], 900, 150), *stretches(isone[3750:], 900, 150)],
        "ISO-NE, oscillating": stretches(isone[1200:3750], 900, 300),
        "OG&E, ambient": stretches(oge[800:], 1800, 250),
        "OG&E, ambient, 10 delays": stretches(oge[800:], 1800, 250, delays=10, rank=10),
    }


def fit(task: Task) -> koopjax.Fit:
    return koopjax.fit(task.past, samples=SAMPLES, **task.options)


def report(name: str, tasks: Iterable[Task]) -> None:
    """Print the share of readings held and the width over that needed, by horizon, and the error."""
    scores = []
    errors = []
    warned = []
    for task in tasks:
        ahead = fit(task).forecast(STEPS, inputs=task.inputs)
        scores.append(np.abs(task.future - ahead.mean) / (np.ptp(ahead.interval, axis=-1) / 2))
        past = task.past[:, : task.future.shape[1]]
        rivals = (ahead.mean, past.mean(axis=0), past[-1])
        errors.append([np.mean(((task.future - rival) / past.std(axis=0)) ** 2, axis=1) for rival in rivals])
        warned.append(bool(ahead.doubts))
    cells = []
    for first, last in SPANS:
        part = np.array(scores)[:, first - 1 : last]
        cells.append(f"{100 * np.mean(part <= 1):5.1f}% ×{1 / np.quantile(part, 0.95):4.2f}")
    held = np.mean(np.array(scores) <= 1, axis=(1, 2))
    silent = np.sum((held < 0.88) & ~np.array(warned))
    rms = [np.sqrt(np.mean(np.array(errors)[:, :, :last], axis=(0, 2))) for last in (10, STEPS)]
    against = "  ".join("/".join(f"{value:.2f}" for value in row) for row in rms)
    summary = f"{100 * held.mean():.1f}% ± {100 * held.std() / len(held) ** 0.5:.1f}"
    print(
        f"{name:36} {'  '.join(cells)}  {summary}  {sum(warned)}, {silent} of {len(held)}  {against}",
        flush=True,
    )


def speed() -> None:
    """Time a warm fit and its forecast of 300 steps on 24 channels, with 4 states and with 24."""
    generator = np.random.default_rng(0)
    for order in (4, 24):
        angles = np.linspace(0.06, 0.4, order // 2)
        dynamics = linalg.block_diag(
            *(linalg.expm(angle * np.array([[-0.05, 1], [-1, -0.05]])) for angle in angles)
        )
        states = generator.normal(size=(3600, order))
        for row in range(1, len(states)):
            states[row] += states[row - 1] @ dynamics
        mixing = np.linalg.qr(generator.normal(size=(24, 24))).Q[:order]
        values = states @ mixing + 0.2 * generator.normal(size=(len(states), 24))
        times = []
        for _ in range(4):
            clocks = [(time.perf_counter(), time.process_time())]
            fitted = koopjax.fit(values, sigma=0.2)
            clocks.append((time.perf_counter(), time.process_time()))
            fitted.forecast(300)
            clocks.append((time.perf_counter(), time.process_time()))
            times.append(np.diff(clocks, axis=0))
        of_fit, of_forecast = np.min(times[1:], axis=0)
        print(
            f"rank {fitted.rank:2}: fit {of_fit[0]:.2f} s ({of_fit[1]:.2f} s of CPU), "
            f"forecast {of_forecast[0]:.2f} s ({of_forecast[1]:.2f} s of CPU)"
        )


def bopdmd(name: str, tasks: Iterable[Task], rank: int) -> None:
    """Print the error and the share held of PyDMD's bagged optimized DMD, beside koopjax's."""
    from pydmd import BOPDMD

    found = []
    for task in tasks:
        centre = task.past.mean(axis=0)
        scale = task.past.std(axis=0)
        times = DT * np.arange(len(task.past) + STEPS)
        # One more eigenvalue can stand for the difference between the mean and the equilibrium.
        peer = BOPDMD(
            svd_rank=min(rank + 1, len(scale)), num_trials=20, trial_size=0.8, eig_constraints={"stable"}
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            peer.fit(((task.past - centre) / scale).T, times[:-STEPS])
            mean, variance = peer.forecast(times[-STEPS:])
        theirs = (task.future - centre) / scale - mean.real.T
        # Its variance is that of the signal, so the sensors' is added for a band on the readings.
        fitted = fit(task)
        reach = 1.96 * np.sqrt(np.abs(variance.T) + (fitted.sigma / scale) ** 2)
        ahead = fitted.forecast(STEPS)
        inside = (ahead.interval[..., 0] <= task.future) & (task.future <= ahead.interval[..., 1])
        ours = (task.future - ahead.mean) / scale
        found.append([np.mean(ours**2), inside.mean(), np.mean(theirs**2), np.mean(np.abs(theirs) <= reach)])
    error, held, their_error, their_held = np.mean(found, axis=0)
    print(
        f"{name:28} koopjax: error {error**0.5:.3f}, held {held:.1%}.  "
        f"BOPDMD: error {their_error**0.5:.3f}, held {their_held:.1%}.  {len(found)} records",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=("linear", "nonlinear", "real", "speed", "bopdmd"))
    parser.add_argument("--records", type=int)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--shift", type=int, default=75, help="moves the real stretches by this many rows")
    parser.add_argument("--only", default="", help="run the cases whose name matches this pattern")
    given = parser.parse_args()
    if given.part == "speed":
        return speed()
    if given.part == "bopdmd":
        records = given.records or 4
        for name in ("ringdown, 40 dB", "ringdown cut off at 5 s", "loads, 40 dB"):
            bopdmd(name, linear_tasks(LINEAR[name], records, given.seed), 4)
        if "KOOPJAX_TEST_DATA" in os.environ:
            bopdmd("ISO-NE, ambient", real_tasks(given.shift)["ISO-NE, ambient"][::2][:records], 6)
        return None

    groups: dict[str, Any]
    if given.part == "linear":
        groups = {name: linear_tasks(case, given.records or 40, given.seed) for name, case in LINEAR.items()}
    elif given.part == "nonlinear":
        groups = nonlinear_tasks(given.records or 10, given.seed)
    else:
        groups = real_tasks(given.shift)
    print(
        f"Held × width over that needed, for steps {SPANS}; held in all; records with a warning, and below "
        "88% without one; error of the forecast / the mean / the last value, over 10 and 100 steps."
    )
    for name, tasks in groups.items():
        if re.search(given.only, name):
            report(name, tasks)
    return None


if __name__ == "__main__":
    main()
