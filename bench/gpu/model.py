"""A model of koopjax on a GPU, from XLA's GPU compiler. No GPU is used, and nothing here is a timing.

    make gpu-model
    bench/gpu/run.sh [--cases p=4 direct] [--gpus A100] [--kernels 10]

Each case is the chunk that `validate` would run for a million realizations. The rate is a bound: a kernel
takes the longest of a launch, its traffic at the full bandwidth and its arithmetic at the full rate.
"""

import argparse
import os
import sys
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from deviceless import GPUS, Gpu, compile_for
from hlo import Kernel, kernels
from turns import count_turns, named

from koopjax._io.coerce import as_record
from koopjax._montecarlo import limits
from koopjax._montecarlo.graph import run_chunk
from koopjax._montecarlo.kernels import run_set_up
from koopjax._noise.sigma import Noise
from koopjax._operator.prepare import prepare
from koopjax._options import Options
from koopjax._runtime import devices
from koopjax._runtime.chunks import device_program
from koopjax._runtime.compiling import compiler_options

sys.path.append(str(Path(__file__).parents[1]))
import cases as records

LAUNCH_SECONDS, WAIT_SECONDS = 4e-6, 20e-6  # assumed
_MEMORY = "30GB"  # the default budget: half of the three quarters that JAX takes


class Case(NamedTuple):
    name: str
    record: str
    options: dict[str, Any]


def _cases() -> list[Case]:
    plain = {4: ("three-bus", "identity"), 8: ("three-bus", "quadratic")}
    plain |= {24: ("field", "identity"), 48: ("field", "quadratic")}
    found = []
    for dtype in ("float64", "float32"):
        for sampler, noise, orders in (
            ("compressed", "independent", (4, 8, 24, 48)),
            ("compressed", "sensor", (4, 24)),
            ("direct", "independent", (4, 24)),
            ("direct", "sensor", (4, 8, 24)),
        ):
            for p in orders if dtype == "float64" or noise == "independent" else ():
                options = {"dictionary": plain[p][1], "noise": noise, "sampler": sampler, "dtype": dtype}
                found.append(Case(f"{sampler} {noise} p={p} {dtype}", plain[p][0], options))
    for sampler in ("auto", "direct"):
        for record, options in (
            ("three-bus", {"delays": 3}),
            ("waves", {"rank": 10}),
            ("waves", {"delays": 10, "rank": 10}),
        ):
            name = " ".join(f"{key}={value}" for key, value in options.items())
            found.append(Case(f"{sampler} {name}", record, options | {"sampler": sampler}))
    return found


def _study(case: Case) -> tuple[Any, Any, int]:
    """The study as a GPU would get it, its plan, and the bytes that we allow for a realization."""
    if case.record == "waves":
        values, sigma = records.waves(1800, 22, 5), np.full(22, 0.01)
    else:
        values, sigma = records.Case(case.record, "", "").load()
    options = Options(**case.options, samples=10**6, memory=_MEMORY)
    with (
        mock.patch.object(devices, "platform_of", return_value="gpu"),
        mock.patch.object(limits, "realization_bytes", wraps=limits.realization_bytes) as estimate,
    ):
        study = prepare(as_record(values), Noise(sigma, "given"), options)
    with mock.patch(
        "koopjax._montecarlo.kernels._chunk_kernel"
    ):  # the CPU need not compile it
        plan = run_set_up(study, sigma)[1]
    return study, plan, limits.realization_bytes(*estimate.call_args.args)


def _seconds(kernel: Kernel, gpu: Gpu) -> float:
    return kernel.launches * max(LAUNCH_SECONDS, kernel.traffic / gpu.bandwidth, kernel.work / gpu.operations)


def _bytes(count: float) -> str:
    power = min(max(int(np.log10(max(count, 1))) // 3, 0), 3)
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB')[power]}"


def rows_of(case: Case, options: argparse.Namespace) -> list[list[str]]:
    study, plan, allowed = _study(case)
    (rows, channels), chunk = study.record.values.shape, study.chunk
    direct = study.program.sampler == "direct"
    effort = len(study.features) ** 3 + direct * rows * channels * study.program.model.delays**2 * 10
    counted = min(chunk, max(int(options.effort / effort), 16))
    arguments = plan, np.array([0, 0, chunk])

    def kernel(size: int, *arguments: object) -> object:
        return device_program(run_chunk, (study.program,), size, False, *arguments)

    turns = count_turns(partial(kernel, counted), *arguments, options=compiler_options("cpu", chunk=True))
    table = []
    for name in options.gpus:
        began = sum(os.times()[:4])  # with the assembler, a child process
        compiled = compile_for(GPUS[name], named(partial(kernel, chunk)), *arguments)
        compiling = sum(os.times()[:4]) - began
        found, waits = kernels(compiled.as_text(), turns)
        traffic = sum(each.launches * each.traffic for each in found) / chunk
        seconds = sum(_seconds(each, GPUS[name]) for each in found) + waits * WAIT_SECONDS
        memory = compiled.memory_analysis()
        used = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / chunk
        cells = f"{chunk:,} ({counted:,})", len(found), f"{sum(each.launches for each in found):,}", waits
        cells += (_bytes(traffic), f"{traffic / (rows * channels):.3g}" if direct else "")
        cells += (f"{used / allowed:.2f}", f"{seconds * 1e3:.3g}", f"{float(f'{chunk / seconds:.2g}'):,.0f}")
        libraries = {each.origin.strip("_") for each in found if each.library and each.launches}
        table.append([case.name, name, *map(str, cells), f"{compiling:.0f}", " ".join(sorted(libraries))])
        for each in sorted(found, key=lambda each: -each.launches * each.traffic)[: options.kernels]:
            moved, share = _bytes(each.launches * each.traffic / chunk), _seconds(each, GPUS[name]) / seconds
            line = f"{share:4.0%} {moved:>8} {each.launches:5} × {each.name} {each.origin[-60:]}"
            print(line, file=sys.stderr)
    return table


HEADING = [
    "case",
    "GPU",
    "chunk (turns counted on)",
    "kernels",
    "launches",
    "round trips",
    "traffic a realization",
    "bytes a sample",
    "memory ÷ our estimate",
    "ms a chunk, at least",
    "realizations a second, at most",
    "CPU seconds to compile",
    "libraries",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", nargs="+", default=[""], help="texts, one of which a case's name holds")
    parser.add_argument("--gpus", nargs="+", choices=GPUS, default=list(GPUS))
    parser.add_argument("--kernels", type=int, default=0, help="list this many kernels, by their traffic")
    parser.add_argument(
        "--effort", type=float, default=1e8, help="about the operations that the CPU spends to count turns"
    )
    options = parser.parse_args()
    print(f"Modelled under JAX {jax.__version__}.\n\n{records.table(HEADING, [])}", end="", flush=True)
    for case in _cases():
        if any(text in case.name for text in options.cases):
            for row in rows_of(case, options):
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")  # the plug-in then gives its compiler and opens no device
    with jax.enable_x64():
        main()
