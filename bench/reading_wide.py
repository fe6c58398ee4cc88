"""Time and peak memory of `koopjax.read` on wide records, against the record's own size."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

import koopjax

CASES = {"grid.npy": (40, 1000, 1000), "flat.npy": (40, 1_000_000), "text.csv": (150, 20_000)}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, shape in CASES.items():
            path = Path(folder) / name
            values = np.random.default_rng(0).normal(size=shape)
            if path.suffix == ".csv":
                np.savetxt(path, values, fmt="%.5f", delimiter=",")
            else:
                np.save(path, values)
            start = time.perf_counter()
            koopjax.read(path, time_axis=0)
            seconds = time.perf_counter() - start
            tracemalloc.start()  # apart from the timing, since it slows every allocation
            koopjax.read(path, time_axis=0)
            ratio = tracemalloc.get_traced_memory()[1] / values.nbytes
            tracemalloc.stop()
            print(f"{name} {shape}: {seconds:.1f} s, {ratio:.1f} times the record's memory")
            path.unlink()


if __name__ == "__main__":
    main()
