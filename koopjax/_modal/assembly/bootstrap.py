"""The Monte Carlo of the intervals: records of the fitted model, each fitted again from scratch.

A refit chooses its own order, so its shapes are not known beforehand and it cannot be traced by JAX.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ..._errors import InputError
from ..._progress import stage
from ..._results.modes import DOUBTS, Modes
from ..._results.verdict import FALSE_ALARM
from .choose import find
from .shared import Found, Trial

_BATCH = 16
_ENOUGH = 50  # records that must show a mode before its intervals can pass
_TOLERANCE = 0.6  # of the chance of a miss: 92 to 98% at a level of 95%


def point(exponent: complex) -> np.ndarray:
    """Frequency and damping, from an exponent in 1/s."""
    return np.array([exponent.imag / (2 * np.pi), -exponent.real / abs(exponent)])


def nearest(refit: Modes | None, exponent: complex) -> int | None:
    """The refit's mode that stands for this one, if any is within a fifth of it."""
    if refit is None or not len(refit.frequency):
        return None
    turns = 2 * np.pi * refit.frequency
    away = np.abs(turns * (1j - refit.damping / np.sqrt(1 - refit.damping**2)) - exponent)
    return int(away.argmin()) if away.min() < 0.2 * abs(exponent) + abs(exponent.real) else None


def refits(
    result: Modes, trial: Trial, samples: int, seed: int, factor: np.ndarray | None = None
) -> Iterator[Modes | None]:
    """The results on `samples` records, with None for one that cannot be fitted."""
    generator, settings = np.random.default_rng(seed), dict[str, Any](result.settings)
    ringdown = result.model == "ringdown"
    given = ringdown and settings["sigma"] is not None
    settings |= {"model": result.model, "sigma": None, "min_damping": None, "band": None}
    settings |= {} if ringdown else {"delays": None}

    def each() -> Iterator[Modes | None]:
        for first in range(0, samples, _BATCH):
            for record in trial.draw(generator, min(_BATCH, samples - first), factor):
                sigma = result.sigma if given and len(record.channels) == len(result.sigma) else None
                try:
                    yield find(record, settings | {"dt": record.dt, "sigma": sigma}).result
                except InputError:
                    yield None

    started, fits = time.perf_counter(), each()
    yield next(fits)
    seconds = (time.perf_counter() - started) * (samples - 1)
    with stage("refitting simulated records", samples, seconds=seconds, remedy="fewer --samples") as advance:
        for done, refit in enumerate(fits, 2):
            yield refit
            advance(done)


def _outcome(held: np.ndarray, seen: np.ndarray, level: float) -> bool | None:
    """Whether the shares that held are within the tolerance of the level, as far as their number shows."""
    if not len(seen):
        return None
    slack, chance = _TOLERANCE * min(level, 1 - level), FALSE_ALARM / held.size
    narrow = special.bdtr(held, seen[:, None], level - slack) < chance
    wide = special.bdtr(seen[:, None] - held, seen[:, None], 1 - level - slack) < chance
    return False if (narrow | wide).any() else True if seen.min() >= _ENOUGH else None


def rechecked(found: Found, samples: int, seed: int) -> Modes:
    result = found.result
    held, seen = np.zeros((len(result.frequency), 2), int), np.zeros(len(result.frequency), int)
    for trial in (trial for trial in found.trials if trial.truths):
        for refit in refits(result, trial, samples, seed):
            for k, exponent in trial.truths.items():
                if refit is None or (j := nearest(refit, exponent)) is None or DOUBTS & set(refit.flags[j]):
                    continue
                low, high = np.transpose([refit.frequency_interval[j], refit.damping_interval[j]])
                held[k] += (low - 1e-12 <= point(exponent)) & (point(exponent) <= high + 1e-12)
                seen[k] += 1
    # A sustained term's interval allows for a wander that the simulated one lacks.
    judged = ~result.flagged & (seen > 0)
    coverage = np.divide(held, seen[:, None], out=np.full(held.shape, np.nan), where=seen[:, None] > 0)
    lost = np.flatnonzero(~result.flagged & (seen < samples / 2)) + 1
    warning = (
        f"Most simulated records lose or flag mode {', '.join(map(str, lost))}, so its coverage rests on the "
        "rest. A longer record would settle it."
    )
    return replace(
        result,
        samples=samples,
        coverage=coverage,
        confirmed=_outcome(held[judged], seen[judged], result.level),
        warnings=result.warnings + (warning,) * bool(len(lost)),
    )
