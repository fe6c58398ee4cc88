"""Time the eigen-solvers on noisy DMD operators, and print a Markdown table.

    python bench/eigen.py [--orders 4 8 24 48] [--sigma 1e-3] [--vectors]

On a CPU the figures are the process's CPU time: run under `taskset -c 0` for those of one core.
"""

import argparse
import statistics
import time

import jax
import numpy as np

from koopjax.linalg._eigen import SOLVERS, eigenpairs, eigenvalues, faster_solver

ROWS = 1000


def operators(p: int, count: int, sigma: float) -> np.ndarray:
    """Least squares on a noisy ringdown, in the basis that whitens it."""
    rng = np.random.default_rng(p)
    t, pairs = 0.01 * np.arange(ROWS + 1)[:, None], max(1, p // 2 - 1)
    waves = np.exp(t * (-rng.uniform(0.05, 0.5, pairs) + 1j * rng.uniform(2, 4 + pairs, pairs)))
    record = np.hstack([waves.real, waves.imag, t**0, np.exp(-90 * t)]) @ rng.normal(size=(2 * pairs + 2, p))
    whiten = np.linalg.inv(np.linalg.qr(np.vstack([record, ROWS**0.5 * sigma * np.eye(p)]), mode="r"))
    noisy = ((record + sigma * rng.normal(size=record.shape)) @ whiten for _ in range(count))
    return np.array([np.linalg.solve(x[:-1].T @ x[:-1], x[:-1].T @ x[1:]) for x in noisy])


def timed(solver: str, matrices: jax.Array, vectors: bool) -> tuple[float, float, np.ndarray]:
    """The median seconds for one matrix, the seconds to compile, and the eigenvalues."""
    clock = time.process_time if jax.default_backend() == "cpu" else time.perf_counter
    solve = jax.jit(lambda a: eigenpairs(a, solver) if vectors else (eigenvalues(a, solver),))
    start = clock()
    compiled = solve.lower(matrices).compile()
    compiling = clock() - start
    values = np.asarray(compiled(matrices)[0])
    runs = []
    for _ in range(7):
        start = clock()
        jax.block_until_ready(compiled(matrices))
        runs.append(clock() - start)
    return statistics.median(runs) / len(matrices), compiling, values


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--orders", type=int, nargs="+", default=[4, 8, 24, 48])
    parser.add_argument("--sigma", type=float, default=1e-3, help="the noise, on a signal of about 1")
    parser.add_argument("--vectors", action="store_true", help="find eigenvectors too")
    parser.add_argument(
        "--batch", type=int, help="matrices in a call; by default 2048, or fewer for a large p"
    )
    options = parser.parse_args()
    platform = jax.default_backend()
    solvers = [name for name in SOLVERS if name != "aberth" or (platform == "cpu" and not options.vectors)]

    print(f"Microseconds for one float64 matrix on {jax.devices()[0].device_kind} (seconds to compile).\n")
    print(f"| p | batch | {' | '.join(solvers)} | largest difference | chosen |")
    print("|---" * (len(solvers) + 4) + "|")
    for p in options.orders:
        count = options.batch or min(2048, max(128, 2**16 // p**2))
        matrices = jax.device_put(operators(p, count, options.sigma))
        results = {name: timed(name, matrices, options.vectors) for name in solvers}
        reference = results["lapack"][2][:, None]
        difference = np.max(
            [np.abs(found[..., None] - reference).min(axis=1) for *_, found in results.values()]
        )
        cells = " | ".join(f"{each * 1e6:,.2f} ({compiling:.1f})" for each, compiling, _ in results.values())
        chosen = faster_solver(p, platform, options.vectors)
        print(f"| {p} | {count} | {cells} | {difference:.0e} | {chosen} |", flush=True)


if __name__ == "__main__":
    with jax.enable_x64():
        main()
