"""The error of the compressed sampler of `quadratic` under sensor noise, against `direct`.

    python bench/squares.py [--fits plain rank] [--records spike] [--times 1 8] [--samples 40000]

Each fit runs on the shortest record that the sampler takes, `--times` over. Errors are the root mean
square that sampling does not explain, and then the worst one with its standard error. A tail is the share
of realizations past direct's 1% or 99% quantile of one of the sorted |λ| or Re λ, so it should be 1%.
Where K has no variance, as under a rank with no gap, its outer 4% are clipped.
"""

import argparse
import itertools
import re
import zlib
from typing import Any, NamedTuple

import numpy as np
from cases import table
from scipy import signal

import koopjax


class Fit(NamedTuple):
    channels: int
    options: dict[str, Any]
    segments: int = 1
    correlation: float = 0.0


FITS = {
    "plain": Fit(3, {}),
    "one channel": Fit(1, {}),
    "16 channels": Fit(16, {}),
    "correlated": Fit(3, {}, correlation=0.8),
    "detrended segments": Fit(3, {"detrend": "linear"}, segments=4),
    "short segments": Fit(2, {}, segments=128),
    "rank": Fit(4, {"rank": 4}),
    "delays": Fit(2, {"delays": 3}),
    "delays, rank, segments": Fit(2, {"delays": 5, "rank": 4, "detrend": "mean"}, 2, 0.8),
    "total least squares": Fit(2, {"estimator": "total-least-squares"}),
    "calibration": Fit(2, {"gain": 0.03, "offset": 0.05}),
}


def records(rows: int, n: int) -> dict[str, tuple[np.ndarray, float]]:
    """Values and sigma, from pure noise to a few rows that decide the fit."""
    rng, time = np.random.default_rng(0), np.arange(rows)[:, None]
    mixing = rng.normal(size=(4, n))

    def ringdown(decay: float) -> np.ndarray:
        waves = np.exp(time * (-1 / decay + 1j * np.array([0.1, 0.23])))
        return np.hstack([waves.real, waves.imag]) @ mixing

    ambient = signal.lfilter([1], [1, -0.9], rng.normal(size=(rows, n)), axis=0)
    return {
        "noise": (1e-3 * ambient, 1),
        "ringdown": (ringdown(rows / 3), 0.01),
        "loud noise": (ringdown(rows / 3), 0.5),
        "transient": (ringdown(30), 0.05),
        "spikes": (ambient + 30 * (rng.random((rows, n)) < 12 / rows), 0.3),
        "ambient": (ambient, 1),
        "ill conditioned": (205 + 0.01 * ambient[:, :1] + 0.001 * ambient, 0.001),
    }


def _run(fit: Fit, values: np.ndarray, sigma: float, **options: Any) -> Any:
    if fit.correlation:
        sigma = sigma**2 * (fit.correlation + (1 - fit.correlation) * np.eye(fit.channels))
    parts = np.array_split(values, fit.segments)
    return koopjax.validate(parts, sigma, dictionary="quadratic", **fit.options, **options)


def shortest(fit: Fit) -> int:
    """The rows that the sampler asks for when it refuses a record."""
    spare = fit.segments * fit.options.get("delays", 1)
    try:
        _run(fit, records(spare + 200, fit.channels)["ambient"][0], 1, sampler="compressed")
    except koopjax.InputError as error:
        if needed := re.search(r"needs (\d+) snapshot pairs", str(error)):
            return int(needed[1]) + spare
        raise
    return spare + 200


def _draws(fit: Fit, values: np.ndarray, sigma: float, sampler: str, samples: int) -> list[np.ndarray]:
    """The elements of K, and the sorted moduli and real parts of its eigenvalues."""
    runs, each = list[Any](), min(samples, 10_000)
    first = zlib.crc32(
        f"{fit}{values.shape}{sigma}{values[0]}".encode()
    )  # each row has its own sampling error
    while sum(len(run.draws) for run in runs) < samples:
        runs.append(
            _run(
                fit,
                values,
                sigma,
                sampler=sampler,
                samples=each,
                seed=first + len(runs),
                eigensolver="lapack",
            )
        )
    elements = np.concatenate([run.draws[:, run.analytic.variance > 0] for run in runs])
    found = np.concatenate([run.eigenvalue_draws for run in runs])
    return [elements, np.hstack([np.sort(np.abs(found)), np.sort(found.real)])]


def _cells(difference: np.ndarray, error: np.ndarray | float, form: str, centre: float = 0) -> list[str]:
    error, worst = np.broadcast_to(error, difference.shape), np.argmax(np.abs(difference / error))
    unexplained = np.sqrt(max(np.mean(difference**2 - error**2), 0))
    return [f"{unexplained:{form}}", f"{centre + difference.flat[worst]:{form}} ± {error.flat[worst]:{form}}"]


def _variance_error(draws: np.ndarray) -> np.ndarray:
    return np.std((draws - draws.mean(axis=0)) ** 2, axis=0) / draws.var(axis=0) / len(draws) ** 0.5


def compare(fit: Fit, values: np.ndarray, sigma: float, samples: int) -> list[str]:
    (ours, our_values), (theirs, their_values) = (
        _draws(fit, values, sigma, sampler, samples) for sampler in ("compressed", "direct")
    )
    both = (1 / len(ours) + 1 / len(theirs)) ** 0.5
    if _variance_error(theirs).max() > 0.1:
        ours, theirs = (np.clip(x, *np.quantile(theirs, [0.02, 0.98], axis=0)) for x in (ours, theirs))
    errors = _variance_error(ours), _variance_error(theirs)
    low, high = np.quantile(their_values, [0.01, 0.99], axis=0)
    tails = np.stack([np.mean(our_values < low, axis=0), np.mean(our_values > high, axis=0)])
    return [
        *_cells(np.log(ours.var(axis=0) / theirs.var(axis=0)), np.hypot(*errors), ".1%"),
        *_cells((ours.mean(axis=0) - theirs.mean(axis=0)) / theirs.std(axis=0), both, ".3f"),
        *_cells(tails - 0.01, 0.0099**0.5 * both, ".2%", 0.01),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--fits", nargs="+", default=list(FITS), choices=list(FITS))
    parser.add_argument("--records", nargs="+", default=list(records(2, 1)), choices=list(records(2, 1)))
    parser.add_argument("--times", nargs="+", type=int, default=[1, 8])
    parser.add_argument("--samples", type=int, default=40_000)
    options = parser.parse_args()
    heading = ["fit", "rows", "record", "variance", "worst", "mean (sd)", "worst", "tail", "worst"]
    print(table(heading, []), end="")
    for name, times in itertools.product(options.fits, options.times):
        fit = FITS[name]
        rows = times * shortest(fit)
        for record in options.records:
            cells = compare(fit, *records(rows, fit.channels)[record], options.samples)
            print(f"| {' | '.join([name, f'{rows:,}', record, *cells])} |", flush=True)


if __name__ == "__main__":
    main()
