"""The records and noise that the benchmarks share."""

import json
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from koopjax._examples import simulate
from koopjax._noise.sigma import resolve_sigma

PAPER_SIGMA = np.sqrt([0.39745, 0.0026435, 0.5936, 0.23668])


class Case(NamedTuple):
    record: str
    dictionary: str
    noise: str

    @property
    def name(self) -> str:
        return f"{self.record} {'DMD' if self.dictionary == 'identity' else 'EDMD'}, {self.noise}"

    def load(self) -> tuple[np.ndarray, np.ndarray]:
        """The values and sigma of the shipped study."""
        if self.record == "three-bus":
            return simulate.three_bus().values, PAPER_SIGMA
        record = simulate.synthetic_field()
        return record.values, resolve_sigma(record, "polynomial").sigma


CASES = [
    Case(record, dictionary, noise)
    for noise in ("independent", "sensor")
    for record in ("three-bus", "field")
    for dictionary in ("identity", "quadratic")
]


def waves(rows: int, channels: int, modes: int) -> np.ndarray:
    """Decaying oscillations, mixed into every channel, over a floor of noise as a real record has."""
    generator, order = np.random.default_rng(0), np.arange(modes)
    states = np.exp(np.arange(rows)[:, None] * (-0.5 * (order + 1) / rows + 1j * (0.13 + 0.17 * order)))
    clean = np.hstack([states.real, states.imag]) @ generator.normal(size=(2 * modes, channels))
    return clean + 0.01 * generator.normal(size=clean.shape)


def median_seconds(run: Callable[[], object], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def peak_mebibytes() -> float:
    """This process's peak resident memory."""
    try:
        # Unlike ru_maxrss, this is not inherited from the parent.
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**10
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_new_process(script: str, **job: Any) -> Any:
    """Run `script --job JSON`, so that it has its own compilations and peak memory, and read its JSON."""
    words = [sys.executable, script, "--job", json.dumps(job)]
    return json.loads(subprocess.run(words, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])


def table(heading: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [heading, ["---"] * len(heading), *rows]) + "\n"
