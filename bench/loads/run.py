"""How often the intervals of `koopjax.modes` hold under load noise, for docs/modes-coverage.md.

    OMP_NUM_THREADS=1 python bench/loads/run.py FOLDER [ROW ...] [--records N] [--seed S] [--pyoma ORDER]

KOOPJAX_TEST_DATA names the folder of public grids and recordings. A row is a name in cases.py, or a glob.
Each record's modes are a line of a file in FOLDER, so a run that is stopped goes on where it was, and
`--records 0` only prints. Record k of a row depends on the seed, the row and k alone.
"""

import argparse
import fnmatch
import json
import time
import zlib
from pathlib import Path

import numpy as np
from cases import CASES, DT, Drawn
from peer import by_pyoma
from scores import summary

import koopjax


def by_koopjax(drawn: Drawn) -> tuple[list[list], str]:
    """For each mode: frequency and damping, their lower and their upper ends, its flags and its verdict."""
    found = koopjax.modes(drawn.values, DT, min_damping=0.03)
    ends = np.stack([found.frequency_interval, found.damping_interval], axis=2).reshape(-1, 4)
    numbers = np.column_stack([found.frequency, found.damping, ends]).tolist()
    each = zip(numbers, found.flags, found.verdicts, strict=True)
    return [[*row, flags, verdict] for row, flags, verdict in each], found.model


def extend(path: Path, name: str, records: int, seed: int, order: int | None) -> list[dict]:
    """Fit the records that the row's file still lacks, append them to it, and return all its entries."""
    done = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    for k in range(len(done), records):
        drawn = CASES[name](np.random.default_rng([seed, zlib.crc32(name.encode()), k]))
        started = time.process_time()
        modes, model = (by_pyoma(drawn.values, DT, order), "pyoma") if order else by_koopjax(drawn)
        entry = {"modes": modes, "model": model, "cpu": time.process_time() - started}
        entry |= {"truth": drawn.truth.tolist(), "dominant": drawn.dominant.tolist()}
        done.append(entry | {"seconds": drawn.seconds, "alone": drawn.alone})
        with path.open("a") as file:
            file.write(json.dumps(done[-1]) + "\n")
    return done


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("rows", nargs="*", default=["*"])
    parser.add_argument("--records", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1, help="0 was used to set the method's constants")
    parser.add_argument("--pyoma", type=int, metavar="ORDER", help="fit with pyOMA2 instead, at this order")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    for name in (name for pattern in given.rows for name in fnmatch.filter(CASES, pattern)):
        label = f"{name}-pyoma{given.pyoma}" if given.pyoma else name
        path = given.folder / f"{label}.{given.seed}.jsonl"
        if entries := extend(path, name, given.records, given.seed, given.pyoma):
            print(f"{label}: {summary(entries)}", flush=True)


if __name__ == "__main__":
    main()
