"""How often the 95% intervals of `fit` hold the truth, and how wide they are.

    python bench/fit/coverage.py [--records 300] [--first-seed 100000] [PART OF A CASE'S NAME ...]

For the modes, coverage counts those that are marked reliable. "Width" is the interval over the one that would
hold exactly 95%. "Reliable" is the share of true modes that got a reliable eigenvalue, and "silent" the share
that got one whose damping interval missed. Seeds below 1,000 were used while the method was developed.
"""

import argparse
import os
from collections import defaultdict

import numpy as np
from cases import CASES, DT, Case, MeasuredCase, Trial

import koopjax

QUANTITIES = ("elements", "frequency", "damping", "shapes")
# Modes of the truth that decay faster than this are no oscillations to speak of, as in EDMD's products.
_MOST_DAMPING = 0.3


def scaled_errors(truth: np.ndarray, interval: np.ndarray) -> list[float]:
    """Return each error over its interval's half width, which is at most 1 where the interval holds."""
    reach = (interval[..., 1] - interval[..., 0]) / 2
    varies = np.isfinite(reach) & (reach > 1e-9 * np.abs(truth).max())
    return list(np.abs(truth - interval.mean(axis=-1))[varies] / reach[varies])


def score(trial: Trial, fitted: koopjax.Fit, errors: dict[str, list[float]]) -> None:
    """Add one fit's scaled errors, and whether each true mode got a reliable eigenvalue."""
    operator = trial.operator_in(fitted.basis)
    if operator is not None and np.isfinite(fitted.operator_interval).all():
        parts = [] if fitted.inputs is None else [fitted.inputs.operator_interval]
        errors["elements"] += scaled_errors(operator, np.concatenate([*parts, fitted.operator_interval]))

    exponents = np.log(trial.eigenvalues.astype(complex))
    dampings = -exponents.real / np.abs(exponents)
    for mode in np.flatnonzero((exponents.imag > 0) & (dampings < _MOST_DAMPING)):
        nearest = np.abs(fitted.eigenvalues - trial.eigenvalues[mode]).argmin() if fitted.rank else None
        reliable = nearest is not None and fitted.reliable[nearest]
        errors["reliable"].append(reliable)
        if not reliable:
            continue
        frequency = exponents[mode].imag / (2 * np.pi * DT)
        for name, truth, interval in (
            ("frequency", frequency, fitted.frequency_interval[nearest]),
            ("damping", dampings[mode], fitted.damping_interval[nearest]),
        ):
            errors[name].append(abs(truth - interval.mean()) / (np.ptp(interval) / 2 + 1e-300))
        if trial.shapes is not None:
            errors["shapes"] += shape_errors(trial.shapes[mode], fitted, nearest)


def shape_errors(truth: np.ndarray, fitted: koopjax.Fit, index: int) -> list[float]:
    """Scale and turn the true shape to match the fit's, with each channel weighed by its own motion."""
    shape = fitted.shapes[index]
    wide = fitted.state_space.component_basis is not None
    weights = 1.0 if wide else 1 / fitted.record.values[:, : len(shape)].var(axis=0)
    truth = truth * np.sum(weights * np.abs(shape) ** 2) / np.sum(weights * shape.conj() * truth)
    interval = fitted.shape_interval[index]
    return scaled_errors(truth.real, interval.real) + scaled_errors(truth.imag, interval.imag)


def measure(case: Case | MeasuredCase, seeds: range) -> dict[str, list[float]]:
    errors: dict[str, list[float]] = defaultdict(list)
    for seed in seeds:
        trial = case.trial(np.random.default_rng(seed))
        sigma = None if case.stated is None else case.stated * trial.sigma
        score(trial, koopjax.fit(trial.values, sigma, samples=500, seed=seed, **trial.options), errors)
    return errors


def row(name: str, errors: dict[str, list[float]]) -> str:
    cells = [
        f"{100 * np.mean(np.less_equal(errors[key], 1)):.1f} ({1 / np.quantile(errors[key], 0.95):.2f})"
        if errors[key]
        else ""
        for key in QUANTITIES
    ]
    silent = np.sum(np.greater(errors["damping"], 1)) / len(errors["reliable"])
    return f"| {name} | {' | '.join(cells)} | {100 * np.mean(errors['reliable']):.0f} | {100 * silent:.1f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--records", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=100_000)
    parser.add_argument("names", nargs="*", default=[""])
    arguments = parser.parse_args()
    print(f"| case | {' | '.join(f'{key}: % held (width)' for key in QUANTITIES)} | reliable % | silent % |")
    print("|---" * (len(QUANTITIES) + 3) + "|")
    for index, (name, case) in enumerate(CASES.items()):
        available = isinstance(case, Case) or "KOOPJAX_TEST_DATA" in os.environ
        if available and any(part in name for part in arguments.names):
            # Each case has seeds of its own, unless they are the few that were used in development.
            first = arguments.first_seed + (10_000 * index if arguments.first_seed >= 1000 else 0)
            print(row(name, measure(case, range(first, first + arguments.records))), flush=True)


if __name__ == "__main__":
    main()
