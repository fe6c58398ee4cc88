"""The processor time that a report takes: importing the libraries, and drawing and writing it.

    python bench/report.py [OTHER_CHECKOUT]

It saves the walk-through's `validate`, `sweep` and `modes`, and draws each report in fresh processes. Given
another checkout of koopjax, it takes turns with that one, which also computes the results so that both can
read them. The least of three times is shown.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

_REPEATS = 3
_WINDOW = ["pmu.csv", "--window", "60.1:80", "--no-report"]
_COMMANDS = {
    "validate": ["validate", *_WINDOW],
    "sweep": ["sweep", *_WINDOW, "--scales", "0.1:10:5"],
    "modes": ["modes", *_WINDOW],
}
# As in the command, garbage is collected seldom, and the verdicts on the laws are known from saving.
_TIMED = """
import gc, sys, tempfile, time
gc.set_threshold(200_000)
import koopjax
result = koopjax.load(sys.argv[1])
getattr(result, "law_verdicts", None)
start = time.process_time()
from koopjax._report.write import write_report
imported = time.process_time()
with tempfile.TemporaryDirectory() as folder:
    write_report(result, folder)
print(imported - start, time.process_time() - imported)
"""


def _python(checkout: Path, folder: str, *words: str) -> str:
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    done = subprocess.run(
        [sys.executable, *words], cwd=folder, env=environment, capture_output=True, text=True, check=True
    )
    return done.stdout


def main() -> None:
    checkouts = {"this": Path(__file__).resolve().parents[1]}
    if len(sys.argv) > 1:
        checkouts["other"] = Path(sys.argv[1]).resolve()
    computing = checkouts.get("other", checkouts["this"])
    print(f"{'report':<10}{'checkout':<10}{'import (s)':>12}{'draw (s)':>10}")
    with tempfile.TemporaryDirectory() as folder:
        _python(computing, folder, "-m", "koopjax", "example", "ringdown")
        for name, words in _COMMANDS.items():
            _python(computing, folder, "-m", "koopjax", *words, "--out", name)
            times: dict[str, list[list[float]]] = {label: [] for label in checkouts}
            for _ in range(_REPEATS):
                for label, checkout in checkouts.items():
                    times[label].append([*map(float, _python(checkout, folder, "-c", _TIMED, name).split())])
            for label, repeats in times.items():
                importing, drawing = map(min, zip(*repeats, strict=True))
                print(f"{name:<10}{label:<10}{importing:>12.2f}{drawing:>10.2f}", flush=True)


if __name__ == "__main__":
    main()
