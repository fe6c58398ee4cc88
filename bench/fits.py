"""Time fits with delays and a rank, each kind of sensor noise, and a wide record. All find eigenvalues.

    python bench/fits.py [--parts delays noise wide] [--isone voltage.csv]

koopjax is timed warm through `validate`, so each run includes its set-up and theory. The peers get the
better of one BLAS thread and all. With --isone, the 1,800 × 22 record is ISO New England's.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from cases import median_seconds, table, waves
from threadpoolctl import threadpool_limits

import koopjax

Fit = Callable[[np.ndarray], np.ndarray]
_SAMPLES = 20_000


def numpy_fit(delays: int, rank: int, values: np.ndarray) -> np.ndarray:
    stacked = np.hstack([values[k : len(values) - delays + 1 + k] for k in range(delays)])
    u, lengths, directions = np.linalg.svd(stacked[:-1], full_matrices=False)
    return np.linalg.eigvals(u[:, :rank].T @ (stacked[1:] @ directions[:rank].T) / lengths[:rank, None])


def pydmd_fit(delays: int, rank: int, values: np.ndarray) -> np.ndarray:
    from pydmd import DMD, HankelDMD

    return (HankelDMD(svd_rank=rank, d=delays) if delays > 1 else DMD(svd_rank=rank)).fit(values.T).eigs


def peer(fit: Fit, values: np.ndarray, sigma: float, seconds: float) -> tuple[float, np.ndarray]:
    """The seconds of a realization, and the eigenvalues of all that were timed."""
    generator, found, best = np.random.default_rng(1), [], np.inf  # seed 0 made the record

    def realize() -> None:
        found.append(fit(values + sigma * generator.standard_normal(values.shape)))

    realize()
    for threads in (1, None):
        with threadpool_limits(threads):
            best = min(best, median_seconds(realize, max(3, int(seconds / 2 / median_seconds(realize)))))
    return best, np.array(found)


def ours(
    values: np.ndarray, sigma: float, samples: int, repeats: int = 1, **options: Any
) -> tuple[float, Any]:
    # A first run that is long enough to choose the same eigen-solver, and so to compile the same graph.
    result = koopjax.validate(
        values,
        sigma,
        samples=min(samples, 410_000 // (options.get("rank") or values.shape[1]) ** 2),
        **options,
    )
    return median_seconds(
        lambda: koopjax.validate(values, sigma, samples=samples, **options), repeats
    ) / samples, result


def spread_ratio(result: Any, found: np.ndarray) -> str:
    """The peer's standard deviation over ours, pooled over the reliable eigenvalues."""
    law = result.eigenvalues.empirical
    reliable = result.eigenvalues.reliable
    nearest = np.abs(found[:, :, None] - law.mean[reliable]).min(axis=1)
    return f"{np.sqrt(np.mean(nearest**2 / law.variance[reliable])):.2f} ({len(found)} draws)"


def _micro(seconds: float) -> str:
    return f"{float(f'{seconds * 1e6:.3g}'):,.10g}"


def delayed(isone: str | None) -> str:
    middle, sigma = waves(1800, 22, 5), 0.01
    if isone:
        middle = koopjax.read(isone, window="60:120").values
        middle, sigma = middle - middle.mean(axis=0), 0.005
    rows = []
    for values, noise, delays, rank in (
        (waves(600, 4, 4), 0.01, 50, 8),
        (middle, sigma, 10, 10),
        (waves(18_000, 22, 5), 0.01, 10, 10),
    ):
        each, result = ours(values, noise, _SAMPLES, delays=delays, rank=rank)
        (loop, found), (hankel, _) = (
            peer(partial(fit, delays, rank), values, noise, 3) for fit in (numpy_fit, pydmd_fit)
        )
        name = f"{len(values):,} × {values.shape[1]}, {delays} delays, rank {rank}"
        rows.append(
            [
                name,
                result.sampler,
                _micro(each),
                f"{loop / each:,.0f}",
                f"{hankel / each:,.0f}",
                spread_ratio(result, found),
            ]
        )
    return table(["fit", "sampler", "µs", "× NumPy loop", "× HankelDMD", "loop's spread ÷ ours"], rows)


def noise_kinds() -> str:
    kinds: dict[str, dict[str, Any]] = {
        "ar:0.8": {"noise_filter": "ar:0.8"},
        "gain and offset": {"gain": 0.001, "offset": 0.01},
        "laplace": {"distribution": "laplace"},
        "student:5": {"distribution": "student:5"},
    }
    fits = {
        "1,000 × 4": (waves(1000, 4, 2), {}, 500_000, 30_000),
        "5,000 × 24": (waves(5000, 24, 12), {}, 40_000, 1000),
        "1,000 × 4, 10 delays, rank 4": (waves(1000, 4, 2), {"delays": 10, "rank": 4}, 30_000, 10_000),
    }
    rows = []
    for name, (values, fit, many, few) in fits.items():
        white = ours(values, 0.01, many, 3, **fit)[0], ours(values, 0.01, few, 3, sampler="direct", **fit)[0]
        rows.append([name])
        for options in kinds.values():
            direct = "distribution" in options
            each, result = ours(values, 0.01, few if direct else many, 3, **fit, **options)
            assert result.sampler == ("direct" if direct else "compressed")
            rows[-1].append(f"{each / white[direct]:.1f}")
    return "Time over that of white Gaussian noise with the same sampler.\n\n" + table(["fit", *kinds], rows)


def wide() -> str:
    values = waves(150, 20_000, 5)
    each, result = ours(values, 0.1, _SAMPLES, rank=10)
    loop, found = peer(partial(pydmd_fit, 1, 10), values, 0.1, 12)
    rows = [["150 × 20,000, rank 10", _micro(each), f"{loop / each:,.0f}", spread_ratio(result, found)]]
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "field.npy", waves(150, 90_000, 5).reshape(150, 300, 300))
        words = [sys.executable, "-m", "koopjax", "validate", "field.npy", "--rank", "10", "--out", "out"]
        began = time.perf_counter()
        subprocess.run(words, cwd=folder, check=True, capture_output=True)
    whole = f"\n150 × 300 × 300 as a whole command, with its report: {time.perf_counter() - began:.0f} s\n"
    return table(["fit", "µs", "× PyDMD loop", "loop's spread ÷ ours"], rows) + whole


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--parts", nargs="+", default=["delays", "noise", "wide"], choices=["delays", "noise", "wide"]
    )
    parser.add_argument("--isone", help="the voltage magnitudes of ISO New England's case 3")
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # PyDMD warns of the condition number on every fit
    parts = {"delays": partial(delayed, options.isone), "noise": noise_kinds, "wide": wide}
    for part in options.parts:
        print(parts[part](), flush=True)


if __name__ == "__main__":
    main()
