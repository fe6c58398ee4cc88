"""The mode meter on grids whose modes are known: coverage, response to a change, forcing, time and memory.

    python bench/track.py [steady] [change] [forced] [speed] [--seed 1] [--records 20]

Each seed draws other grids and loads. The thresholds were tuned on seed 0. The rows on the two-area and WECC
models need KOOPJAX_TEST_DATA. Spans are 3 minutes long, and the limit is 3%.
"""

import argparse
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.random import Generator

import koopjax

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from modal.changing import changing, forcing, slowest_mode, step
from modal.driven import DT, Grid, machines, oscillators, public_grid, sensed, size

SPAN = 180
LIMIT = 0.03
SENSORS = 0.1  # white noise, over the ambient level
SAME_MODE = 0.15  # a tracked mode stands for the nearest true one within this share of its frequency

GridMaker = Callable[[Generator], Grid]


def small(generator: Generator) -> Grid:
    """Two or three modes between 0.25 and 2 Hz with 2 to 12% damping, in one to five channels."""
    count = generator.integers(2, 4)
    frequencies = generator.uniform(0.25, 0.6) * np.cumprod([1, *generator.uniform(1.3, 1.8, count - 1)])
    dampings = generator.uniform(0.02, 0.12, count)
    return oscillators(frequencies, dampings, generator.integers(1, 6), generator.integers(2**31))


def network(generator: Generator) -> Grid:
    """The speeds of three to six machines, of which one may have no sensor, under white or slow loads."""
    grid = machines(generator, generator.integers(3, 7), generator.choice([0, 1, 10]))
    return replace(grid, c=grid.c[generator.integers(2) :])


def wide(generator: Generator) -> Grid:
    """Five modes in 20 channels."""
    frequencies = generator.uniform(0.2, 0.35) * np.cumprod([1, *generator.uniform(1.3, 1.6, 4)])
    return oscillators(frequencies, generator.uniform(0.03, 0.12, 5), 20, generator.integers(2**31))


GRIDS: dict[str, GridMaker] = {"small": small, "network": network, "20 channels": wide}
if "KOOPJAX_TEST_DATA" in os.environ:
    GRIDS["two-area"] = lambda generator: public_grid("two_area", c="C_speed")
    GRIDS["WECC"] = lambda generator: public_grid("wecc179", a="A_base", channels=20)


def measured(generator: Generator, clean: np.ndarray) -> np.ndarray:
    return sensed(generator, clean, SENSORS * size(clean[: round(SPAN / DT)]))


def with_gaps(generator: Generator, values: np.ndarray) -> koopjax.Record:
    """Return a record that loses 1% of its rows singly, and 2 to 15 s about once a minute."""
    lost = generator.random(len(values)) < 0.01
    for first in generator.integers(len(values), size=round(len(values) * DT / 60)):
        lost[first : first + round(generator.uniform(2, 15) / DT)] = True
    rows = np.flatnonzero(~lost)
    names = tuple(f"x{k}" for k in range(values.shape[1]))
    starts = tuple(np.flatnonzero(np.diff(rows, prepend=-2) > 1).tolist())
    return koopjax.Record(values[rows], DT, names, ("",) * len(names), rows * DT, starts)


def holds(interval: np.ndarray, truth: np.ndarray | float) -> np.ndarray:
    return (interval[..., 0] <= truth) & (truth <= interval[..., 1])


def column_near(meter: koopjax.Track, frequency: float) -> int | None:
    """Return the tracked mode that lies nearest to a frequency, if one is near."""
    distances = np.abs(np.nanmedian(meter.frequency, axis=0) / frequency - 1) if meter.frequency.size else []
    return int(np.argmin(distances)) if np.min(distances, initial=1) < SAME_MODE else None


def show(name: str, cells: list[str]) -> None:
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def share(values: list) -> str:
    flat = np.concatenate([np.ravel(each) for each in values] or [[]])
    return f"{flat.mean():.1%}" if len(flat) else "–"


def steady(generator: Generator, records: int) -> None:
    """Score every reading of 15 steady minutes against the true mode that is nearest to it."""
    headings = "readings", "damping held", "frequency held", "flagged", "held if flagged", "width ÷ bound"
    show("grid", [*headings, "modes found", "false modes", "wrong verdicts", "records with a false event"])
    rows = [(name, maker, False) for name, maker in GRIDS.items()] + [("small, with gaps", small, True)]
    for name, maker, has_gaps in rows:
        held, frequency_held, flagged, held_if_flagged, widths, found, false, wrong, alarmed = (
            [] for _ in range(9)
        )
        for _ in range(records):
            grid = maker(generator)
            values = measured(generator, grid.ambient(generator, 900, settling=60))
            record = with_gaps(generator, values) if has_gaps else values
            meter = koopjax.track(record, DT, SPAN, 45, min_damping=LIMIT)
            truth = grid.truth[grid.truth[:, 1] < 0.35]
            distances = np.hypot(
                meter.frequency[..., None] / truth[:, 0] - 1, meter.damping[..., None] - truth[:, 1]
            )
            frequency, damping = truth[np.nan_to_num(distances).argmin(axis=2)].transpose(2, 0, 1)
            seen = np.isfinite(meter.damping)
            plain = seen & (meter.flags == "")
            held.append(holds(meter.damping_interval, damping)[plain])
            frequency_held.append(holds(meter.frequency_interval, frequency)[plain])
            flagged.append(~plain[seen])
            held_if_flagged.append(holds(meter.damping_interval, damping)[seen & ~plain])
            bound = 1.96 * np.sqrt(damping / (2 * np.pi * frequency * SPAN))
            widths.append((np.diff(meter.damping_interval)[..., 0] / 2 / bound)[plain])
            columns = {column_near(meter, each) for each in truth[:, 0]} - {None}
            found.append(np.arange(len(truth)) < len(columns))
            false.append([k not in columns for k in range(seen.shape[1])])
            wrong.append((meter.verdicts == np.where(damping > LIMIT, "below", "above"))[seen])
            is_low = [
                each.kind == "low damping" and np.median(damping[seen[:, each.mode], each.mode]) < LIMIT
                for each in meter.events
            ]
            alarmed.append(not all(is_low))
        width = f"{np.median(np.concatenate(widths)):.2f}"
        counts = f"{sum(map(len, flagged)):,}"
        scores = map(share, (held, frequency_held, flagged, held_if_flagged))
        show(name, [counts, *scores, width, *map(share, (found, false, wrong, alarmed))])


def change(generator: Generator, records: int) -> None:
    """The slowest mode's damping falls from 8% to 1% at 300 s of 660, or to −3% for the last 20 s of 300."""
    show(
        "grid",
        [
            "last 'above' after the fall (s)",
            "alarm after (s): median",
            "9 in 10",
            "growth: 'above' or hidden",
            "growth event",
        ],
    )
    for name, maker in GRIDS.items():
        last_above, delays, missed, announced = [], [], [], []
        for _ in range(records):
            grid = maker(generator)
            frequency = grid.modal[0][slowest_mode(grid)].imag / (2 * np.pi)
            values = measured(generator, changing(grid, generator, 660, step(0.08, 0.01, 300)))
            meter = koopjax.track(values, DT, SPAN, min_damping=LIMIT)
            column = column_near(meter, frequency)
            after = meter.time[meter.time > 300] - 300
            verdicts = (
                meter.verdicts[-len(after) :, column] if column is not None else np.full(len(after), "")
            )
            last_above.append(after[verdicts == "above"].max(initial=0))
            delays.append(after[verdicts == "below"].min(initial=np.inf))

            values = measured(generator, changing(grid, generator, 300, step(0.08, -0.03, 280)))
            meter = koopjax.track(values, DT, SPAN, min_damping=LIMIT)
            column = column_near(meter, frequency)
            missed.append(column is None or meter.verdicts[-1, column] in ("above", ""))
            announced.append(any(event.kind == "growth" for event in meter.events))
        quantiles = np.quantile(delays, [0.5, 0.9], method="inverted_cdf")
        show(
            name,
            [
                f"{np.median(last_above):.0f}",
                *(f"{each:.0f}" for each in quantiles),
                share(missed),
                share(announced),
            ],
        )


def forced(generator: Generator, records: int) -> None:
    """A load swings 3 to 10% off the slowest mode, which has 5% damping or more, from 240 to 660 s of 900."""
    show(
        "forcing",
        [
            "listed",
            "error of start and end (s)",
            "mode seen",
            "damping held",
            "damping ÷ truth",
            "false alarms",
        ],
    )
    kinds = {
        "as strong as the ambient motion": (1, 0),
        "10 times as strong": (10, 0),
        "3 times, wandering by 1%": (3, 0.01),
    }
    makers = [maker for name, maker in GRIDS.items() if name != "WECC"]
    for name, (strength, wander) in kinds.items():
        listed, errors, seen, held, dampings, alarmed = [], [], [], [], [], []
        for k in range(records):
            damping = 0
            while damping < 0.05:
                grid = makers[k % len(makers)](generator)
                pole = grid.modal[0][slowest_mode(grid)]
                damping = -pole.real / abs(pole)
            frequency = pole.imag / (2 * np.pi)
            tone = frequency * (1 + generator.choice([-1, 1]) * generator.uniform(0.03, 0.1))
            clean = grid.ambient(generator, 900)
            response = forcing(
                grid,
                generator.standard_normal(grid.b.shape[1]),
                900,
                tone,
                envelope=lambda time: (time > 240) & (time < 660),
                wander=lambda time, wander=wander: 1 + wander * np.sin(2 * np.pi * time / 300),
            )
            values = measured(generator, clean + strength * size(clean) * response)
            meter = koopjax.track(values, DT, SPAN, 30, min_damping=LIMIT)
            events = [e for e in meter.events if e.mode is None and abs(e.frequency / tone - 1) < 0.03]
            listed.append(bool(events))
            if events:
                errors += [abs(events[0].start - 240), abs(events[-1].end - 660)]
            near = [e for e in meter.events if e.mode is not None and abs(e.frequency / tone - 1) < 0.05]
            alarmed.append(bool(near))
            during = (meter.time > 240) & (meter.time < 660 + SPAN)
            if (column := column_near(meter, frequency)) is None:
                seen.append(np.zeros(during.sum(), bool))
                continue
            is_seen = np.isfinite(meter.damping[:, column])
            seen.append(is_seen[during])
            held.append(holds(meter.damping_interval[during & is_seen, column], damping))
            dampings += list(meter.damping[during & is_seen, column] / damping)
        show(
            name,
            [
                share(listed),
                f"{np.median(errors):.1f}",
                share(seen),
                share(held),
                f"{np.median(dampings):.2f}",
                share(alarmed),
            ],
        )


def one_timed_run(generator: Generator, hours: int) -> None:
    grid = wide(generator)
    values = np.empty((hours * 108_000, 20))
    for hour in np.split(values, hours):
        hour[:] = measured(generator, grid.ambient(generator, 3600))
    wall = time.perf_counter()
    processor = time.process_time()
    meter = koopjax.track(values, DT, SPAN, 10)
    seconds = f"{time.perf_counter() - wall:.1f}", f"{time.process_time() - processor:.1f}"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    show(f"{hours} h", [f"{len(meter.time):,}", *seconds, f"{peak:.2f}", str(meter.damping.shape[1])])


def speed(seed: int) -> None:
    """Time 20 channels at 30 Hz with a step of 10 s, each in a fresh process, with the imports."""
    show("record", ["spans", "wall (s)", "CPU (s)", "peak memory (GB)", "modes, of 5"])
    for hours in (1, 10):
        subprocess.run([sys.executable, __file__, "--seed", str(seed), "--hours", str(hours)], check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["steady", "change", "forced", "speed"])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--records", type=int, default=20)
    parser.add_argument("--hours", type=int, help="time one record of this length, and nothing else")
    arguments = parser.parse_args()
    if arguments.hours:
        one_timed_run(np.random.default_rng(arguments.seed), arguments.hours)
        return
    for number, part in enumerate((steady, change, forced)):
        if part.__name__ in arguments.parts:
            part(np.random.default_rng([arguments.seed, number]), arguments.records)
            print()
    if "speed" in arguments.parts:
        speed(arguments.seed)


if __name__ == "__main__":
    main()
