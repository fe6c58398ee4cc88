"""Memory and time against N and rows, a sweep, the theory alone, and whole commands.

    python bench/scaling.py [--largest 1e8]

Each line is measured in a process of its own, on the three-bus study unless it says otherwise.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from cases import CASES, in_new_process, median_seconds, peak_mebibytes, table
from methods import LOOP, PEERS

import koopjax


def size(samples: int, copies: int = 1, sampler: str = "auto") -> list[str]:
    values, sigma = CASES[0].load()
    values, options = np.tile(values, (copies, 1)), {"noise": "independent", "sampler": sampler}
    koopjax.validate(values, sigma, samples=min(samples, 10_000), **options)
    start = time.perf_counter()
    result = koopjax.validate(values, sigma, samples=samples, **options)
    figures = f"{time.perf_counter() - start:.2f}", f"{peak_mebibytes():.0f}", str(result.failed)
    return [result.sampler, f"{len(values):,}", f"{samples:,}", *figures]


def sweep(as_one: bool) -> float:
    """25 levels, with their compilation."""
    values, sigma = CASES[0].load()
    scales, options = np.geomspace(1e-6, 1, 25), {"noise": "independent", "samples": 100_000}
    if as_one:
        return median_seconds(lambda: koopjax.sweep(values, sigma, scales=scales, **options))
    return median_seconds(lambda: [koopjax.validate(values, sigma * scale, **options) for scale in scales])


def theory(index: int) -> list[str]:
    case = CASES[index]
    values, sigma = case.load()
    options = {"samples": 0, "dictionary": case.dictionary, "noise": case.noise}
    koopjax.experiment(values, sigma, **options)
    alone, loop = median_seconds(lambda: koopjax.experiment(values, sigma, **options), 3), PEERS[LOOP](case)
    thousand = 100 * median_seconds(lambda: loop(10))
    return [case.name, f"{alone:.2f}", f"{thousand:.0f}", f"{alone / thousand:.2%}"]


def command(line: str) -> list[str]:
    """The median of three first runs, each with an empty compilation cache, and of three later ones."""
    words = [sys.executable, "-m", "koopjax", *line.split()]
    times = []

    def run(cache: str) -> float:
        with tempfile.TemporaryDirectory() as folder:
            variables = os.environ | {"XDG_CACHE_HOME": cache}
            return median_seconds(lambda: subprocess.check_output(words, cwd=folder, env=variables))

    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            times.append([run(cache), run(cache)])
    return [f"`koopjax {line}`", *(f"{each:.2f}" for each in np.median(times, axis=0))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--largest", type=float, default=1e8, help="the N of the longest run")
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        print(json.dumps(globals()[options.job.pop("name")](**options.job)))
        return

    def apart(function: Callable, **arguments: Any) -> Any:
        return in_new_process(__file__, name=function.__name__, **arguments)

    rows = [apart(size, samples=int(count)) for count in (1e5, 1e6, 1e7, options.largest)]
    rows += [apart(size, samples=10**6, copies=copies) for copies in (100, 1000)]
    rows += [apart(size, samples=10**4, copies=copies, sampler="direct") for copies in (1, 10)]
    print(table(["sampler", "rows", "N", "warm seconds", "peak (MiB)", "failed"], rows), flush=True)
    times = [f"{apart(sweep, as_one=as_one):.2f}" for as_one in (True, False)]
    print(table(["25-level sweep (s)", "25 runs and one compilation (s)"], [times]), flush=True)
    rows = [apart(theory, index=index) for index, case in enumerate(CASES) if case.record == "field"]
    print(table(["case", "theory (s)", "loop, N = 1000 (s)", "share"], rows), flush=True)
    study = "validate three_bus --samples 1000"
    rows = [command(line) for line in ("--help", f"{study} --no-report", study)]
    print(table(["command", "first time (s)", "later (s)"], rows))


if __name__ == "__main__":
    main()
