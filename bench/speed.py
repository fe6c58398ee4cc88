"""Time koopjax beside its peers, on whatever device JAX finds. Every method finds K and its eigenvalues.

    python bench/speed.py [--cases three-bus] [--methods koopjax loop] [--out out/bench]

Each method runs in a process of its own. The NumPy ones get the better of one BLAS thread and all.
"""

import argparse
import json
import statistics
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from cases import CASES, Case, in_new_process, median_seconds, peak_mebibytes, table
from methods import FLOORS, LOOP, METHODS, PEERS, SAMPLERS, Run
from threadpoolctl import threadpool_limits

import koopjax
from koopjax._runtime.devices import core_count, describe

_CHECKED_DRAWS = 200


def _seconds(run: Run, count: int) -> float:
    return median_seconds(lambda: run(count))


def _compile_clock() -> list[tuple[float, float]]:
    """The spans in which JAX traces, lowers or compiles, as they happen."""
    spans: list[tuple[float, float]] = []
    jax.monitoring.register_event_time_span_listener(
        lambda event, start, end, **_: spans.append((start, end)) if "/compile/" in event else None
    )
    return spans


def _covered(spans: list[tuple[float, float]]) -> float:
    """Return the total length of the union of the spans."""
    total = 0.0
    reached = 0.0
    for start, end in sorted(spans):
        total += max(0, end - max(start, reached))
        reached = max(reached, end)
    return total


def measure(case: Case, method: str, seconds: float, repeats: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")  # PyDMD warns of the condition number on every fit
    spans = _compile_clock()
    run = METHODS[method](case)
    threads = None
    step = getattr(run, "step", 1)
    count = step
    if method in SAMPLERS:
        # A call includes the set-up and both theories, and a brief one would pick another eigensolver.
        count = 25_000 if case.record == "three-bus" else 20_000 if "compressed" in method else 700
        seconds *= 1.5
    run(count)
    compiling = _covered(spans)
    while (took := _seconds(run, count)) < 0.7 * seconds:
        count = step * int(np.ceil(count * min(30, seconds / took) / step))
    if method in PEERS:
        with threadpool_limits(1):
            threads = 1 if _seconds(run, count) < took else None
    with threadpool_limits(threads):
        times = [_seconds(run, count) / count for _ in range(repeats)]
    found = {"times": times, "samples": count, "compile": compiling, "memory": peak_mebibytes()}
    found["device"] = (
        f"{core_count()} CPU cores" if jax.default_backend() == "cpu" else describe(jax.devices())
    )
    if method not in FLOORS:
        enough = max(min(count, _CHECKED_DRAWS), 4)
        operators, values = (np.array(part[:_CHECKED_DRAWS]) for part in run(enough))
        gaps = np.abs(np.linalg.eigvals(operators)[:, :, None] - values[:, None]).min(axis=2)
        found |= {"draws": operators.tolist(), "eigenvalue_error": gaps.max()}
    return found


def agreement(found: dict[str, Any], reference: Any) -> str:
    """Whether the draws have the mean and variance of a long koopjax run, and the eigenvalues are theirs."""
    draws = np.array(found.pop("draws"))
    ratio = np.mean((draws - reference.mean) ** 2 / reference.variance)
    # The elements of a draw are correlated, so it counts as p of them, not p².
    allowed = 5 * np.sqrt(2 / draws[:, 0].size)
    agrees = abs(ratio - 1) < allowed and found["eigenvalue_error"] < 1e-5
    return "yes" if agrees else f"NO: variance × {ratio:.3g}, eigenvalues ± {found['eigenvalue_error']:.0e}"


def _micro(seconds: float) -> str:
    return f"{float(f'{seconds * 1e6:.3g}'):,.10g}"


def case_table(results: dict[str, dict[str, Any]]) -> str:
    medians = {method: statistics.median(found["times"]) for method, found in results.items()}
    rows = []
    for method, found in results.items():
        spread = f"{_micro(medians[method])} ({_micro(min(found['times']))}–{_micro(max(found['times']))})"
        if method in FLOORS:
            rows.append([f"floor: {method}", spread, *[""] * 6])
            continue
        floor = [medians.get(name) for name in (f"normals, {method.split()[-1]}", "eigenvalues")]
        rows.append(
            [
                method,
                spread,
                f"{medians[LOOP] / medians[method]:,.1f}" if LOOP in medians else "",
                f"{medians[method] / sum(floor):.1f}" if all(floor) else "",
                f"{found['samples']:,}",
                f"{found['compile']:.1f}" if found["compile"] else "",
                f"{found['memory']:,.0f}",
                found["agrees"],
            ]
        )
    heading = [
        "method",
        "µs: median (range)",
        "× loop",
        "÷ floor",
        "N",
        "compile (s)",
        "peak (MiB)",
        "agrees",
    ]
    return table(heading, rows)


def plot(results: dict[str, dict[str, Any]], device: str, path: Path) -> None:
    from matplotlib.figure import Figure

    names = [*PEERS, *SAMPLERS]
    height = -(-len(results) // 2)
    figure = Figure(figsize=(10, 0.6 + 1.9 * height), layout="constrained")
    panels = figure.subplots(height, 2, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, (case, found) in zip(panels, results.items(), strict=False):
        for place, name in enumerate(names):
            if name in found:
                low, rate, high = np.percentile(1 / np.array(found[name]["times"]), [0, 50, 100])
                colour = "#0072B2" if name in SAMPLERS else "#999999"
                axes.barh(place, rate, xerr=[[rate - low], [high - rate]], color=colour)
                axes.annotate(f"  {float(f'{rate:.2g}'):,.10g}", (high, place), va="center", fontsize=8)
        axes.set(title=case, xscale="log", xlim=(0.5, None), ylim=(len(names) - 0.4, -0.6))
        axes.set_yticks(range(len(names)), names)
    fastest = max(1 / min(run[name]["times"]) for run in results.values() for name in run.keys() - FLOORS)
    panels[0].set_xlim(0.5, 20 * fastest)
    figure.supxlabel(f"realizations a second, with eigenvalues, in float64 ({device})")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", nargs="+", default=[""], help="words that a case's name must hold")
    parser.add_argument(
        "--methods", nargs="+", default=[""], help="words, one of which a method's name holds"
    )
    parser.add_argument("--seconds", type=float, default=0.5, help="the length of one timing")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--out", type=Path, default=Path("out/bench"))
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        print(json.dumps(measure(Case(*options.job.pop("case")), **options.job)))
        return
    jax.config.update("jax_platforms", "cpu")  # leave a GPU to the processes that are timed

    results = {}
    text = ""
    for case in (case for case in CASES if all(word in case.name for word in options.cases)):
        settings = {"dictionary": case.dictionary, "noise": case.noise, "eigenvalues": False}
        reference = koopjax.validate(*case.load(), samples=5000, seed=1, **settings).empirical
        results[case.name] = found = {}
        for method in METHODS:
            if any(word in method for word in options.methods):
                job = {"case": case, "method": method, "seconds": options.seconds, "repeats": options.repeats}
                found[method] = in_new_process(__file__, **job)
                device = found[method].pop("device")
                if method not in FLOORS:
                    found[method]["agrees"] = agreement(found[method], reference)
        text += (section := f"### {case.name}\n\n{case_table(found)}\n")
        print(section, end="", flush=True)
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "speed.md").write_text(f"On {device}.\n\n{text}", encoding="utf-8")
    plot(results, device, options.out / "speed.png")
    print(f"Wrote speed.md and speed.png in {options.out}")


if __name__ == "__main__":
    with jax.enable_x64():
        main()
