"""How often the intervals of `koopjax.modes` hold the true values, for ringdowns under white noise.

    OMP_NUM_THREADS=1 python bench/coverage.py [coverage] [low] [noise] [bopdmd] [--records N] [--only TEXT]

Times are CPU time of this process. Each cell has its own noise, which all its methods share, and more
records extend the same sequence.
"""

import argparse
import importlib
import itertools
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import koopjax

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "modal"))
from ringdowns import SYSTEMS, TWINS, Found, Ringdown, Score, by_koopjax, score

Row = list[str]
_BAGGED = 40  # Bagging is slow, so it gets the first fortieth of the records.

_FEWEST_FOR_A_SHARE = 100  # records; with fewer, a share's standard error passes two points


def chosen(only: str, *labels: object) -> bool:
    """Return whether the option --only selects the row with these labels."""
    return only in " ".join(map(str, labels))


def by_bagging(system: Ringdown, sigma: np.ndarray, values: np.ndarray) -> Found:
    """PyDMD's BOPDMD with every advantage: whitened channels, the true rank, and the truth as its start."""
    from pydmd import BOPDMD

    damping = np.array(system.damping)
    poles = 2 * np.pi * np.array(system.frequency) * (1j - damping / np.sqrt(1 - damping**2))
    # The offsets are known too, so that it need not spend an eigenvalue on them.
    white = (values - np.array(system.offsets)) / sigma
    delays = -(-2 * len(poles) // white.shape[1])
    stacked = np.vstack([white[k : len(white) - delays + 1 + k].T for k in range(delays)])
    start = np.concatenate([poles, poles.conj()])
    dmd = BOPDMD(svd_rank=len(start), num_trials=100, init_alpha=start, eig_sort="imag", use_proj=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dmd.fit(stacked, system.time[: stacked.shape[1]])
    upper = dmd.eigs.imag > 0
    # It gives one deviation for a complex eigenvalue, which the two parts share.
    found = dmd.eigs[upper]
    error = dmd.eigenvalues_std[upper] / np.sqrt(2)
    point = np.array([found.imag / (2 * np.pi), -found.real / np.abs(found)])
    half_width = 1.96 * np.array([error / (2 * np.pi), error * found.imag / np.abs(found) ** 2])
    intervals = np.stack([point - half_width, point + half_width], axis=-1)
    return Found(point[0], intervals, np.zeros(len(found), bool))


def timed(system: Ringdown, snr: float, records: int, method: Callable[..., Found]) -> tuple[Score, str]:
    """Return the score of a method, and its CPU time for each record in milliseconds."""
    begin = time.process_time()
    found = score(system, snr, records, method)
    return found, f"{1e3 * (time.process_time() - begin) / records:.0f}"


def span(values: np.ndarray, scale: float = 100, digits: int = 1) -> str:
    """Return the lowest and the highest value over a system's modes, as text."""
    values = scale * values[np.isfinite(values)]
    ends = (f"{end:.{digits}f}" for end in (values.min(), values.max())) if values.size else ["–"]
    return "–".join(dict.fromkeys(ends))


def summary(found: Score) -> Row:
    """Return the coverage of frequency and of damping, and the width over that at the Cramér–Rao bound."""
    return [*map(span, found.covered.mean(axis=0)), span(np.nanmedian(found.width, axis=0), 1, 2)]


def coverage(records: int, only: str) -> Iterator[Row]:
    """Yield the table of coverage at signal-to-noise ratios from 40 dB down to 15 dB."""
    yield ["system", "dB", "sigma", "frequency (%)", "damping (%)", "width ÷ bound", "flagged (%)", "ms"]
    for (name, system), snr, given in itertools.product(SYSTEMS.items(), (40, 25, 15), (True, False)):
        sigma = "given" if given else "estimated"
        if not chosen(only, name, snr, sigma):
            continue
        found, cost = timed(system, snr, records, partial(by_koopjax, given=given))
        flagged = span(1 - found.trusted.mean(axis=0))
        yield [name, str(snr), sigma, *summary(found), flagged, cost]


def low(records: int, only: str) -> Iterator[Row]:
    """Yield the table for weak and for twin modes, where a wrong interval should at least be flagged."""
    yield ["system", "dB", "unflagged (%)", "frequency (%)", "damping (%)", "unflagged and missed (%)"]
    cells = [*itertools.product(SYSTEMS.items(), (5, -5)), *((("twins", TWINS), s) for s in (40, 25, 20, 15))]
    for (name, system), snr in cells:
        if not chosen(only, name, snr):
            continue
        found = score(system, snr, records, partial(by_koopjax, given=False))
        trusted = found.trusted[:, None]
        count = trusted.sum(axis=0)
        held = (found.covered & trusted).sum(axis=0) / np.where(count >= _FEWEST_FOR_A_SHARE, count, np.nan)
        missed = (~found.covered & trusted).mean(axis=0).max()
        yield [name, str(snr), span(trusted.mean(axis=0), digits=0), *map(span, held), f"{100 * missed:.1f}"]


def bopdmd(records: int, only: str) -> Iterator[Row]:
    """Yield the comparison with PyDMD's bagged BOPDMD at 15 dB."""
    yield ["system", "dB", "method", "frequency (%)", "damping (%)", "width ÷ bound", "ms"]
    methods = {"koopjax": partial(by_koopjax, given=True), "BOPDMD": by_bagging}
    importlib.import_module("pydmd")  # not to be timed
    for (name, system), method in itertools.product(SYSTEMS.items(), methods):
        if not chosen(only, name, 15, method):
            continue
        found, cost = timed(system, 15, max(records // _BAGGED, 1), methods[method])
        # The records are few, so the modes are pooled.
        pooled = (f"{100 * share:.0f}" for share in found.covered.mean(axis=(0, 2)))
        yield [name, "15", method, *pooled, summary(found)[-1], cost]


def noise(records: int, only: str) -> Iterator[Row]:
    """Yield how often pure noise gives no mode, and how often none without a flag."""
    yield ["rows × channels", "sigma", "no mode (%)", "no unflagged mode (%)"]
    for shape, sigma in itertools.product([(100, 1), (450, 3), (300, 20)], (1.0, None)):
        if not chosen(only, "{} × {}".format(*shape)):
            continue
        generator = np.random.default_rng(shape)
        found = (koopjax.modes(generator.standard_normal(shape), 1 / 30, sigma) for _ in range(records))
        shares = np.mean([(not one.flags, one.flagged.all()) for one in found], axis=0)
        yield [
            "{} × {}".format(*shape),
            "given" if sigma else "estimated",
            *(f"{100 * s:.1f}" for s in shares),
        ]


def main() -> None:
    tables = {table.__name__: table for table in (coverage, low, noise, bopdmd)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; by default all")
    parser.add_argument("--records", type=int, default=1000, help="noisy records in each cell")
    parser.add_argument("--only", default="", help="the rows whose labels hold this, as 'offsets 15 given'")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(tables):
        parser.error(f"no such table: {', '.join(unknown)}")
    for name in options.tables or tables:
        for index, row in enumerate(tables[name](options.records, options.only)):
            print(f"| {' | '.join(row)} |" + ("" if index else "\n" + "|---" * len(row) + "|"), flush=True)
        print()


if __name__ == "__main__":
    main()
