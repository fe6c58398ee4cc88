"""How often the 95% intervals of `fit` hold the truth, and how wide they are.

    python bench/fit_coverage.py [--records 300] [--first-seed 100000] [PART OF A CASE'S NAME ...]

For the modes, coverage counts those that are marked reliable. "Width" is the interval over the one that would
hold exactly 95%. "Reliable" is the share of true modes that got a reliable eigenvalue, and "silent" the share
that got one whose damping interval missed. Seeds below 1,000 were used while the method was developed.
"""

import argparse
import os
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from operators.fit.cases import CASES, Case
from operators.fit.scores import QUANTITIES, measure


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
