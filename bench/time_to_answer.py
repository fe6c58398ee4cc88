"""Time whole processes, as a user waits for them, beside those of an earlier commit in the same run.

    python bench/time_to_answer.py [--rows commands warm] [--baseline db70851] [--repeats 3]

The baseline is taken from git into a temporary folder, and both versions run in this Python environment.
Every group of commands starts with an empty cache. A warm row times the second of two equal calls, with its
set-up and theory. Peak memory is that of the process, or of it and its children together if that is more.
The records are decaying oscillations in white noise. Run this on a quiet machine; it needs a POSIX system.
"""

import argparse
import compileall
import io
import json
import os
import signal
import statistics
import subprocess
import sys
import tarfile
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

REPOSITORY = Path(__file__).resolve().parent.parent
SIGMA = 0.01
ROWS_A_SECOND = 30
# Sampling the memory this often costs well under a hundredth of a core.
MEMORY_SAMPLE_SECONDS = 0.1

WARM_CALL = """
import json, sys, time, numpy as np, koopjax
values, options = np.load(sys.argv[1]), json.loads(sys.argv[2])
koopjax.validate(values, **options)
began = time.perf_counter()
koopjax.validate(values, **options)
print(time.perf_counter() - began)
"""
CALL_ON_EACH_FILE = """
import json, sys, numpy as np, koopjax
for name in sys.argv[2:]:
    koopjax.validate(np.load(name), **json.loads(sys.argv[1]))
"""
# What a user would write without koopjax. Past its time limit it stops, and prints the seconds still to go.
NUMPY_SCRIPT = """
import sys, time, numpy as np
values = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1)[:, 1:]
sigma, delays, rank, limit = float(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4]), float(sys.argv[5])
generator, spectra, began = np.random.default_rng(1), [], time.perf_counter()
while len(spectra) < 1000 and time.perf_counter() - began < limit:
    noisy = values + sigma * generator.standard_normal(values.shape)
    stack = np.hstack([noisy[k : len(noisy) - delays + 1 + k] for k in range(delays)])
    left, lengths, right = np.linalg.svd(stack[:-1], full_matrices=False)
    operator = left[:, :rank].T @ (stack[1:] @ right[:rank].T) / lengths[:rank, None]
    spectra.append(np.sort_complex(np.linalg.eigvals(operator)))
np.std(spectra, axis=0)
print((time.perf_counter() - began) * (1000 / len(spectra) - 1))
"""
NUMPY_LIMIT_SECONDS = 5


class Timing(NamedTuple):
    """One process.

    Attributes:
        seconds: Its wall time, or the time of the part that the row is about.
        mebibytes: Its peak resident memory.
        note: "stopped" if it was ended at its time limit, "scaled" if a part was timed and scaled up.
    """

    seconds: float
    mebibytes: float
    note: str = ""


def waves(rows: int, channels: int, modes: int) -> np.ndarray:
    generator = np.random.default_rng(0)
    order = np.arange(modes)
    exponents = -0.5 * (order + 1) / rows + 1j * (0.13 + 2.9 * order / max(modes, 17))
    states = np.exp(np.arange(rows)[:, None] * exponents)
    clean = np.hstack([states.real, states.imag]) @ generator.normal(size=(2 * modes, channels))
    return clean + SIGMA * generator.normal(size=clean.shape)


def resident_mebibytes(pid: int | str) -> float:
    """Return the memory of a process and its descendants now, or 0 where /proc does not tell."""
    total = 0.0
    with suppress(OSError):
        pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
        total += pages * os.sysconf("SC_PAGE_SIZE") / 2**20
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            total += sum(map(resident_mebibytes, children.read_text().split()))
    return total


@dataclass
class Session:
    """A user of one version of koopjax, with a working folder and a cache that start empty."""

    source: Path
    folder: Path
    limit_seconds: float

    def run(self, *arguments: object, limit_seconds: float | None = None) -> tuple[Timing, str]:
        """Run Python with these arguments, and return its timing and what it printed."""
        environment = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
        environment |= {"PYTHONPATH": str(self.source), "XDG_CACHE_HOME": str(self.folder / "cache")}
        # matplotlib's list of fonts is made once for a machine, so it is not part of a first command.
        environment["MPLCONFIGDIR"] = str(self.folder.parent / "matplotlib")
        command = [sys.executable, *map(str, arguments)]
        ended = threading.Event()
        stopped = threading.Event()
        samples = [0.0]
        with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
            began = time.perf_counter()
            deadline = began + (limit_seconds or self.limit_seconds)
            process = subprocess.Popen(
                command, cwd=self.folder, env=environment, stdout=output, stderr=errors
            )

            def watch() -> None:
                while not ended.wait(MEMORY_SAMPLE_SECONDS):
                    samples.append(resident_mebibytes(process.pid))
                    if time.perf_counter() > deadline:
                        stopped.set()
                        os.kill(process.pid, signal.SIGKILL)
                        return

            threading.Thread(target=watch, daemon=True).start()
            _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - began
            ended.set()
            process.returncode = os.waitstatus_to_exitcode(status)
            output.seek(0)
            errors.seek(0)
            if process.returncode and not stopped.is_set():
                raise subprocess.CalledProcessError(process.returncode, command, stderr=errors.read())
            own_peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
            return Timing(seconds, max(own_peak, *samples), "stopped" * stopped.is_set()), output.read()

    def save_array(self, values: np.ndarray) -> str:
        name = f"{len(values)}x{values.shape[1]}.npy"
        np.save(self.folder / name, values)
        return name

    def save_table(self, values: np.ndarray) -> str:
        name = f"{len(values)}x{values.shape[1]}.csv"
        header = ",".join(["time", *(f"channel{k}" for k in range(values.shape[1]))])
        table = np.column_stack([np.arange(len(values)) / ROWS_A_SECOND, values])
        np.savetxt(self.folder / name, table, "%.8g", ",", header=header, comments="")
        return name


def commands(command: str, record: tuple[int, int, int], flags: list[str], session: Session) -> list[Timing]:
    """Run a command once for each entry of `flags`, each time on a record that is three rows shorter."""
    values = waves(*record)
    timings = []
    for turn, words in enumerate(flags):
        name = session.save_table(values[: len(values) - 3 * turn])
        timings.append(session.run("-m", "koopjax", command, name, *words.split(), "--out", f"out{turn}")[0])
    return timings


def twelve_records(session: Session) -> list[Timing]:
    names = [session.save_array(waves(rows, 4, 2)) for rows in np.linspace(600, 4800, 12).astype(int)]
    return [session.run("-c", CALL_ON_EACH_FILE, json.dumps({"sigma": SIGMA}), *names)[0]]


def warm(record: tuple[int, int, int], options: dict[str, int], session: Session) -> list[Timing]:
    name = session.save_array(waves(*record))
    timing, printed = session.run("-c", WARM_CALL, name, json.dumps(options | {"sigma": SIGMA}))
    return [timing if timing.note else timing._replace(seconds=float(printed))]


def many_delays(session: Session) -> list[Timing]:
    options = json.dumps({"sigma": SIGMA, "delays": 100, "rank": 4, "samples": 1000})
    name = session.save_array(waves(400, 488, 2))
    # The baseline needs minutes. The limit is only a little over the target.
    return [session.run("-c", CALL_ON_EACH_FILE, options, name, limit_seconds=40)[0]]


def floors(session: Session) -> list[Timing]:
    timings = [session.run("-c", "import jax; jax.devices()")[0]]
    for record, delays, rank in [(SMALL, 1, 8), (DELAYED, 10, 10)]:
        name = session.save_table(waves(*record))
        timing, printed = session.run("-c", NUMPY_SCRIPT, name, SIGMA, delays, rank, NUMPY_LIMIT_SECONDS)
        remaining = float(printed)
        timings.append(Timing(timing.seconds + remaining, timing.mebibytes, "scaled" if remaining else ""))
    return timings


@dataclass
class Group:
    """Rows that are measured together, because the later ones use the cache that the first one fills.

    Attributes:
        name: What `--rows` selects it by.
        measure: Returns a timing for each row.
        rows: The title of each, with its target as a factor on the baseline's speed, or None.
        has_baseline: Whether the baseline can run it.
        target_seconds: A target for the time itself.
    """

    name: str
    measure: Callable[[Session], list[Timing]]
    rows: dict[str, float | None]
    has_baseline: bool = field(default=True, kw_only=True)
    target_seconds: float | None = field(default=None, kw_only=True)


# Rows, channels and modes.
SMALL = (600, 8, 4)
DELAYED = (1800, 22, 5)
GROUPS = [
    Group(
        "commands-small",
        partial(commands, "validate", SMALL, ["", "", "--no-report"]),
        {
            "first command, 600 × 8, with its report": 1.5,
            "next command, with its report": 2,
            "next command, without a report": 2,
        },
    ),
    Group(
        "commands-delays",
        partial(commands, "validate", DELAYED, ["--delays 10 --rank 10 --samples 1000"] * 2),
        {
            "first command, 1,800 × 22, 10 delays, rank 10, 1,000 samples": 1.5,
            "next command, the same fit": 3,
        },
    ),
    Group(
        "commands-fit",
        partial(commands, "fit", SMALL, ["", ""]),
        {"first `fit`, 600 × 8, with its report": None, "next `fit`, with its report": None},
        has_baseline=False,
    ),
    Group("twelve-records", twelve_records, {"one process, 12 records of 600 to 4,800 rows × 4": 4}),
    Group(
        "warm-1800x22",
        partial(warm, DELAYED, {"delays": 10, "rank": 10, "samples": 4000}),
        {"warm, 1,800 × 22, 10 delays, rank 10, 4,000 samples": 2},
    ),
    Group(
        "warm-600x4",
        partial(warm, (600, 4, 4), {"delays": 50, "rank": 8, "samples": 4000}),
        {"warm, 600 × 4, 50 delays, rank 8, 4,000 samples": 2},
    ),
    Group(
        "warm-3600x80",
        partial(warm, (3600, 80, 40), {"samples": 2000}),
        {"warm, 3,600 × 80, 2,000 samples": 2},
    ),
    Group(
        "warm-60000x48",
        partial(warm, (60_000, 48, 24), {"samples": 5000}),
        {"warm, 60,000 × 48, 5,000 samples": 1.3},
    ),
    Group(
        "many-delays",
        many_delays,
        {"one process, 400 × 488, 100 delays, rank 4, 1,000 samples": None},
        target_seconds=30,
    ),
    Group(
        "floors",
        floors,
        {
            "importing JAX and starting its device": None,
            "NumPy script of 1,000 realizations, 600 × 8": None,
            "NumPy script of 1,000 realizations, 1,800 × 22, 10 delays, rank 10": None,
        },
        has_baseline=False,
    ),
]


def check_out(commit: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", commit], cwd=REPOSITORY, stdout=subprocess.PIPE, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def median_timings(repeats: list[list[Timing]]) -> list[Timing]:
    """Return, for each row, the median time and the highest peak."""
    return [
        Timing(
            statistics.median(each.seconds for each in row),
            max(each.mebibytes for each in row),
            max(each.note for each in row),
        )
        for row in zip(*repeats, strict=True)
    ]


def _seconds(timing: Timing | None) -> str:
    if timing is None:
        return ""
    return {"": "{:.2f}", "stopped": "over {:.0f}", "scaled": "about {:.0f}"}[timing.note].format(
        timing.seconds
    )


def table_row(title: str, factor: float | None, most: float | None, new: Timing, old: Timing | None) -> str:
    speed_up = ""
    target = ""
    if old is not None and not old.note and not new.note:
        speed_up = f"{old.seconds / new.seconds:.2f}"
        if factor is not None:
            target = f"{factor:g} ×: {'met' if old.seconds >= factor * new.seconds else 'MISSED'}"
    if most is not None:
        target = f"{most:g} s: {'met' if new.seconds < most else 'MISSED'}"
    memory = f"{new.mebibytes:,.0f}" + ("" if old is None else f" ({old.mebibytes:,.0f})")
    return f"| {' | '.join([title, _seconds(new), _seconds(old), speed_up, target, memory])} |"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    names = ", ".join(group.name for group in GROUPS)
    parser.add_argument("--rows", nargs="+", default=[""], help=f"parts of the names to run: {names}")
    parser.add_argument("--baseline", default="db70851", help="the commit to compare with, or none")
    parser.add_argument("--repeats", type=int, default=1, help="report the median of this many runs")
    parser.add_argument("--limit", type=float, default=180, help="the seconds after which a process is ended")
    options = parser.parse_args()
    groups = [group for group in GROUPS if any(word in group.name for word in options.rows)]
    if not groups:
        parser.error(f"--rows matches none of: {names}")

    failed = False
    with tempfile.TemporaryDirectory() as scratch:
        sources = [REPOSITORY]
        if options.baseline != "none":
            sources.append(check_out(options.baseline, Path(scratch) / "baseline"))

        def new_session(source: Path) -> Session:
            return Session(source, Path(tempfile.mkdtemp(dir=scratch)), options.limit)

        for source in sources:
            compileall.compile_dir(source / "koopjax", quiet=1)  # as installing does
        new_session(REPOSITORY).run("-c", "import matplotlib.font_manager, jax, scipy.linalg, pandas")

        print(f"| case | seconds | {options.baseline} | times faster | target | peak MiB (baseline's) |")
        print("|---|---|---|---|---|---|", flush=True)
        for group in groups:
            used = sources if group.has_baseline else sources[:1]
            try:
                # The versions take turns, so that a change in the machine's speed falls on both.
                runs = [[group.measure(new_session(each)) for each in used] for _ in range(options.repeats)]
            except subprocess.CalledProcessError as error:
                print(f"{group.name} failed:\n{error.stderr}", file=sys.stderr)
                failed = True
                continue
            new, *old = (median_timings(list(repeats)) for repeats in zip(*runs, strict=True))
            for row, (title, factor) in enumerate(group.rows.items()):
                baseline = old[0][row] if old else None
                print(table_row(title, factor, group.target_seconds, new[row], baseline), flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
