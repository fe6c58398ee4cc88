"""A model of koopjax on a GPU, from XLA's GPU compiler. No GPU is used, and nothing here is a timing.

    make gpu-model
    bench/gpu/run.sh [--cases p=4 direct] [--gpus A100] [--kernels 10]

Each case is the chunk that `validate` would run for a million realizations. The rate is a bound: a kernel
takes the longest of a launch, its traffic at the full bandwidth and its arithmetic at the full rate.
"""

import argparse
import os
import sys
from collections.abc import Callable, Iterator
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
from koopjax._montecarlo.program import Plan
from koopjax._montecarlo.study import Study
from koopjax._noise.sigma import Noise
from koopjax._operator.prepare import prepare
from koopjax._options import Options
from koopjax._runtime import devices
from koopjax._runtime.chunks import device_program
from koopjax._runtime.compiling import compiler_options

sys.path.append(str(Path(__file__).parents[1]))
import cases as records

# These two are assumed.
LAUNCH_SECONDS = 4e-6
WAIT_SECONDS = 20e-6
_BUDGET_SHARE = 0.375  # the default budget is half of the three quarters that JAX takes
# Rows, channels and modes. The second has four directions of signal, so a rank of 8 reaches into the noise.
_WAVES = {"waves": (1800, 22, 5), "few waves": (600, 8, 2)}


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
            ("few waves", {"delays": 3, "rank": 8}),
        ):
            name = " ".join(f"{key}={value}" for key, value in options.items())
            found.append(Case(f"{sampler} {name}", record, options | {"sampler": sampler}))
    return found


def _study(case: Case, gpu: Gpu) -> tuple[Study, Plan]:
    """Return the study as this GPU would get it, and its plan."""
    if case.record in _WAVES:
        values = records.waves(*_WAVES[case.record])
        sigma = np.full(values.shape[1], 0.01)
    else:
        values, sigma = records.Case(case.record, "", "").load()
    options = Options(**case.options, samples=10**6, memory=int(_BUDGET_SHARE * gpu.memory_gib * 2**30))
    with mock.patch.object(devices, "platform_of", return_value="gpu"):
        study = prepare(as_record(values), Noise(sigma, "given"), options)
    # The CPU need not compile a chunk of this size.
    with mock.patch("koopjax._montecarlo.kernels._chunk_kernel"):
        return study, run_set_up(study, sigma)[1]


def _seconds(kernel: Kernel, gpu: Gpu) -> float:
    arithmetic = (kernel.work + kernel.float64_work * gpu.float64_slowdown / 2) / gpu.operations
    return kernel.launches * max(LAUNCH_SECONDS, kernel.traffic / gpu.bandwidth, arithmetic)


def _bytes(count: float) -> str:
    power = min(max(int(np.log10(max(count, 1))) // 3, 0), 3)
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB')[power]}"


def _chunk_of(study: Study, size: int) -> Callable[..., object]:
    return partial(device_program, run_chunk, (study.program,), size, False)


def rows_of(case: Case, options: argparse.Namespace) -> Iterator[list[str]]:
    """Yield a row of the table for each GPU."""
    turns = None
    for name in options.gpus:
        gpu = GPUS[name]
        study, plan = _study(case, gpu)
        chunk = study.chunk
        arguments = (plan, np.array([0, 0, chunk]))
        if turns is None:
            affordable = int(options.effort / limits.realization_operations(study.program, study.sizes))
            counted = min(chunk, max(affordable, 16))
            on_cpu = compiler_options("cpu", brief=True, chunk=True)
            turns = count_turns(_chunk_of(study, counted), *arguments, options=on_cpu)

        began = sum(os.times()[:4])  # with the assembler, a child process
        compiled = compile_for(gpu, named(_chunk_of(study, chunk)), *arguments)
        compiling = sum(os.times()[:4]) - began
        found, waits = kernels(compiled.as_text(), turns)
        traffic = sum(each.launches * each.traffic for each in found) / chunk
        seconds = sum(_seconds(each, gpu) for each in found) + waits * WAIT_SECONDS
        memory = compiled.memory_analysis()
        used = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / chunk
        direct = study.program.sampler.name == "direct"
        libraries = {each.origin.strip("_") for each in found if each.library and each.launches}
        yield [
            case.name,
            name,
            study.program.sampler.dtype,
            f"{chunk:,} ({counted:,})",
            str(len(found)),
            f"{sum(each.launches for each in found):,}",
            str(waits),
            _bytes(traffic),
            f"{traffic / study.record.values.size:.3g}" if direct else "",
            f"{used / limits.realization_bytes(study.program, study.sizes):.2f}",
            f"{seconds * 1e3:.3g}",
            f"{float(f'{chunk / seconds:.2g}'):,.0f}",
            f"{compiling:.0f}",
            " ".join(sorted(libraries)),
        ]
        for each in sorted(found, key=lambda each: -_seconds(each, gpu))[: options.kernels]:
            moved = _bytes(each.launches * each.traffic / chunk)
            share = _seconds(each, gpu) / seconds
            print(
                f"{share:4.0%} {moved:>8} {each.launches:5} × {each.name} {each.origin[-60:]}",
                file=sys.stderr,
            )


HEADING = [
    "case",
    "GPU",
    "noise formed in",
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
    parser.add_argument("--kernels", type=int, default=0, help="list this many kernels, by their time")
    parser.add_argument(
        "--effort", type=float, default=2e9, help="about the operations that the CPU spends to count turns"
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
