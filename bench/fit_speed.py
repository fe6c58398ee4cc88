"""The warm time of `fit` beside that of `validate`, and its accuracy beside PyDMD's bagged BOPDMD.

    python bench/fit_speed.py [--records 20] [--skip-peer]

Both commands get the same record, options and 2,000 samples. The time is the least of five calls.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import koopjax

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from operators.fit.cases import CASES, DT, Case, Trial

TIMED = {
    "600 × 4": Case(),
    "600 × 8, rank 4": Case(8, options={"rank": 4}),
    "3,600 × 8, rank 4, loads": Case(8, rows=3600, kick=0, loads=1, options={"rank": 4}),
    "600 × 2, 10 delays, rank 4": Case(2, options={"delays": 10, "rank": 4}),
    "1,800 × 22, 10 delays, rank 4": Case(22, rows=1800, options={"delays": 10, "rank": 4}),
    "600 × 4, quadratic": Case(options={"dictionary": "quadratic", "rank": None}),
    "300 × 2,000, rank 4": Case(2000, rows=300, decibels=0, options={"rank": 4}),
}
COMPARED = ("ringdown, 25 dB", "ringdown under loads, estimated", "loads, 15 dB")
# PyDMD's own examples use 100 bags of 80% of the snapshots.
BAGS = 100


def least_time(call: Callable[[], object]) -> float:
    call()
    times = []
    for _ in range(5):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def time_against_validate() -> None:
    print("| record and fit | validate (ms) | fit (ms) | ratio | without sigma: validate | fit | ratio |")
    print("|---" * 7 + "|")
    for name, case in TIMED.items():
        trial = case.trial(np.random.default_rng(0))
        cells = []
        for sigma in (trial.sigma, None):
            validate, fit = (
                least_time(partial(command, trial.values, sigma, samples=2000, **trial.options))
                for command in (koopjax.validate, koopjax.fit)
            )
            cells += [f"{1e3 * validate:.0f}", f"{1e3 * fit:.0f}", f"{fit / validate:.1f}"]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def by_fit(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """Return the continuous-time eigenvalues, and the 95% radius of each."""
    fitted = koopjax.fit(trial.values, **trial.options)
    deviation = np.sqrt(np.trace(fitted.eigenvalue_covariance, axis1=1, axis2=2))
    return np.log(fitted.eigenvalues) / DT, 3**0.5 * deviation / np.abs(fitted.eigenvalues) / DT


def by_bopdmd(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """The same. The channels are centred and scaled, as `fit` does for itself."""
    from pydmd import BOPDMD

    values = (trial.values - trial.values.mean(axis=0)) / trial.values.std(axis=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = BOPDMD(svd_rank=4, num_trials=BAGS, trial_size=0.8).fit(values.T, DT * np.arange(len(values)))
    # A circular Gaussian lies within √3 of its complex standard deviation 95% of the time.
    return model.eigs, 3**0.5 * model.eigenvalues_std


def compare_with_bopdmd(records: int) -> None:
    print("| record | method | eigenvalues held (%) | median damping error (points) | seconds |")
    print("|---" * 5 + "|")
    np.random.seed(0)  # PyDMD draws its bags from the global generator.
    for name in COMPARED:
        for label, method in (("fit", by_fit), ("BOPDMD", by_bopdmd)):
            held = []
            errors = []
            seconds = []
            for seed in range(900_000, 900_000 + records):
                trial = CASES[name].trial(np.random.default_rng(seed))
                start = time.perf_counter()
                found, radii = method(trial)
                seconds.append(time.perf_counter() - start)
                for truth in np.log(trial.eigenvalues[trial.eigenvalues.imag > 0]) / DT:
                    nearest = np.abs(found - truth).argmin()
                    held.append(abs(found[nearest] - truth) <= radii[nearest])
                    errors.append(abs(found[nearest].real / abs(found[nearest]) - truth.real / abs(truth)))
            figures = f"{100 * np.mean(held):.0f} | {100 * np.median(errors):.2g} | {np.median(seconds):.2f}"
            print(f"| {name} | {label} | {figures} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--records", type=int, default=20)
    parser.add_argument("--skip-peer", action="store_true")
    arguments = parser.parse_args()
    time_against_validate()
    if not arguments.skip_peer:
        print()
        compare_with_bopdmd(arguments.records)


if __name__ == "__main__":
    main()
