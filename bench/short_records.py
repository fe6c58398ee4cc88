"""The error of the plain compressed sampler under sensor noise on short, wide records, against `direct`.

    python bench/short_records.py [--shapes 101x12 321x40 1800x200] [--samples 4000] [--records noise]

Each figure is followed by its standard error. A tail is the 1% or 99% quantile, over realizations, of
the largest |λ| or the least Re λ, and the worst of the four is shown.
"""

import argparse
from typing import Any

import numpy as np
from cases import table
from scipy import signal

import koopjax


def records(rows: int, p: int) -> dict[str, tuple[np.ndarray, float]]:
    """Values and sigma, from pure noise to a signal in every direction."""
    rng, time = np.random.default_rng(0), np.arange(rows)[:, None]
    waves = np.exp(time * (-2 / rows + 1j * np.array([0.1, 0.17, 0.3])))
    ringdown = np.hstack([waves.real, waves.imag]) @ rng.normal(size=(6, p))
    ambient = signal.lfilter([1], [1, -0.9], rng.normal(size=(rows, p)), axis=0)
    return {
        "noise": (np.zeros((rows, p)), 1),
        "ringdown": (ringdown, 0.01),
        "noisy ringdown": (ringdown + 0.01 * rng.normal(size=(rows, p)), 0.01),
        "ambient, loud noise": (ambient, 2),
        "ambient, faint noise": (ambient, 0.05),
    }


def _pooled(fast: Any, exact: Any, where: np.ndarray) -> str:
    """The mean ratio of variances, with its error from the spread between realizations."""
    variance = exact.empirical.variance
    errors = []
    for run in (fast, exact):
        each = ((run.draws - run.empirical.mean) ** 2 / variance)[:, where].mean(axis=1)
        errors.append(each.std() / run.samples**0.5)
    return f"{(fast.empirical.variance / variance)[where].mean():.3f} ± {np.hypot(*errors):.3f}"


def _beyond_error(difference: np.ndarray, error: np.ndarray | float) -> str:
    """The rms difference that sampling does not explain."""
    return f"{np.sqrt(max(np.mean(difference**2 - error**2), 0)):.3f}"


def _tails(fast: Any, exact: Any) -> str:
    ours, theirs = (
        np.stack([np.abs(run.eigenvalue_draws).max(axis=1), run.eigenvalue_draws.real.min(axis=1)], axis=1)
        for run in (fast, exact)
    )
    gaps = np.quantile(ours, [0.01, 0.99], axis=0) - np.quantile(theirs, [0.01, 0.99], axis=0)
    picks = np.random.default_rng(0).integers(len(theirs), size=(100, len(theirs)))
    errors = 2**0.5 * np.quantile(theirs[picks], [0.01, 0.99], axis=1).std(axis=1)
    worst = np.argmax(np.abs(gaps) / errors)
    gap, error = ((part / theirs.std(axis=0)).flat[worst] for part in (gaps, errors))
    return f"{gap:+.2f} ± {error:.2f}"


def compare(values: np.ndarray, sigma: float, samples: int) -> list[str]:
    options = {"samples": samples, "eigensolver": "lapack"}
    fast, exact = (
        koopjax.validate(values, sigma, sampler=name, **options) for name in ("compressed", "direct")
    )
    ours = fast.empirical
    theirs = exact.empirical
    diagonal = np.eye(values.shape[1], dtype=bool)
    shift = (ours.mean - theirs.mean) / theirs.variance**0.5
    return [
        _pooled(fast, exact, diagonal),
        _pooled(fast, exact, ~diagonal),
        _beyond_error(
            np.log(ours.variance / theirs.variance), np.hypot(ours.variance_error, theirs.variance_error)
        ),
        f"{shift[diagonal].mean():+.3f} ± {(2 / samples / len(shift)) ** 0.5:.3f}",
        _beyond_error(shift, (2 / samples) ** 0.5),
        _tails(fast, exact),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--shapes", nargs="+", default=["101x12", "321x40", "1800x200"], help="rows x channels"
    )
    parser.add_argument("--samples", type=int, help="by default 200,000 over the channels")
    parser.add_argument(
        "--records", nargs="+", default=[""], help="words, one of which a record's name holds"
    )
    options = parser.parse_args()
    heading = [
        "shape",
        "record",
        "variance ratio: diagonal",
        "others",
        "rms error",
        "mean shift (sd): diagonal",
    ]
    print(table([*heading, "rms", "tail shift (sd)"], []), end="")
    for shape in options.shapes:
        rows, p = map(int, shape.split("x"))
        for name, (values, sigma) in records(rows, p).items():
            if any(word in name for word in options.records):
                cells = compare(values, sigma, options.samples or 200_000 // p)
                print(f"| {' | '.join([shape, name, *cells])} |", flush=True)


if __name__ == "__main__":
    main()
