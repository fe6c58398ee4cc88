"""Time `koopjax.read` against `pandas.read_csv` on one large CSV. The target is a ratio of at most 2."""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

import koopjax


def write(path: Path, rows: int, channels: int, stamps: str) -> None:
    """Write a 30 Hz record with stamps rounded to 1 ms, a gap and a dropout."""
    rng = np.random.default_rng(0)
    milliseconds = np.round((np.arange(rows) + 90 * (np.arange(rows) > rows // 2)) * 1000 / 30)
    dates = np.datetime64("2024-03-04T20:00:00") + milliseconds.astype("timedelta64[ms]")
    columns = {"Time": dates if stamps == "dates" else milliseconds / 1000}
    for index in range(channels):
        columns[f"V{index}"] = np.round(230 + 0.1 * rng.normal(size=rows), 4)
    columns["V0"][rows // 3] = np.nan
    csv.write_csv(pa.table(columns), path)


def measure(load: Callable[[Path], object], path: Path) -> tuple[float, float]:
    """Return the wall time and the CPU time of one load."""
    wall = time.perf_counter()
    cpu = time.process_time()
    load(path)
    return time.perf_counter() - wall, time.process_time() - cpu


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--channels", type=int, default=24)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print(f"{options.rows:,} rows × {options.channels} channels, best of {options.repeats}")
    print(f"{'time column':12} {'clock':6} {'pandas':>8} {'koopjax':>8} {'ratio':>6}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "pmu.csv")
        for stamps in ("seconds", "dates"):
            write(path, options.rows, options.channels, stamps)
            # In turns, so that a busy spell slows both.
            runs = [
                [measure(load, path) for load in (pd.read_csv, koopjax.read)] for _ in range(options.repeats)
            ]
            for clock, (theirs, ours) in zip(("wall", "CPU"), np.min(runs, axis=0).T, strict=True):
                print(f"{stamps:12} {clock:6} {theirs:7.2f}s {ours:7.2f}s {ours / theirs:6.2f}")


if __name__ == "__main__":
    main()
