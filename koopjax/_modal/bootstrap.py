"""The parametric bootstrap that checks the intervals: records of the fitted model, each fitted from scratch.

A refit chooses its own order, so its shapes are not known beforehand and JAX cannot trace it.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy import special

from .._errors import InputError
from .._io.record import Record
from .._noise.sigma import resolve_sigma
from .._progress import stage
from .._results.mode_flags import DOUBTS
from .._results.modes import Modes
from .._results.verdict import FALSE_ALARM
from .assembly import Assembled, assemble
from .fitting import FitRequest, fit_channels
from .model_fit import Simulator, frequency_and_damping

_Item = TypeVar("_Item")
_Outcome = TypeVar("_Outcome")

_BATCH = 16  # records that are simulated together, which shares the loop over time among them
_ENOUGH_RECORDS = 50  # must show a mode before its intervals can pass; with fewer, 85% passes for 95%
_TOLERANCE = 0.6  # of the chance of a miss: shares from 92% to 98% pass at a level of 95%
_SAME_MODE = 0.2  # of a pole's modulus, beyond its line width: a refitted pole further away is another mode
_ROUNDING = 1e-12  # lets an interval of no width hold its own value


def with_progress(
    function: Callable[[_Item], _Outcome], items: Iterable[_Item], count: int
) -> Iterator[_Outcome]:
    """Yield the function of each simulated record, timing the first to announce how long the rest take."""
    items = iter(items)
    started = time.perf_counter()
    yield function(next(items))
    seconds = (time.perf_counter() - started) * (count - 1)
    with stage("refitting simulated records", count, seconds=seconds, remedy="fewer --samples") as advance:
        for done, item in enumerate(items, 2):
            yield function(item)
            advance(done)


@dataclass(frozen=True, eq=False)
class Refitter:
    """Fits simulated records in the way that the record itself was fitted.

    Attributes:
        request: The model that the record got, and the user's rank and delays.
        sigma: The noise to state for each record, or None to estimate it afresh.
        level: The probability that an interval holds the true value.
    """

    request: FitRequest
    sigma: np.ndarray | None
    level: float

    @classmethod
    def like(cls, result: Modes, request: FitRequest, sigma_given: bool) -> "Refitter":
        is_ringdown = result.model == "ringdown"
        # The stochastic model's records come at the rate of its fit, where the user's delays do not apply.
        delays = request.delays if is_ringdown else None
        sigma = result.sigma if sigma_given and is_ringdown else None
        return cls(FitRequest(result.model, delays=delays, rank=request.rank), sigma, result.level)

    def refit(self, record: Record) -> Modes | None:
        """Return the result for one simulated record, or None if it cannot be fitted."""
        # A wide record is simulated as its components, to which the channels' sigmas do not apply.
        applies = self.sigma is not None and len(self.sigma) == len(record.channels)
        try:
            noise = resolve_sigma(record, self.sigma if applies else None)
            return assemble(record, fit_channels(record, noise, self.request).fit, self.level).result
        except InputError:
            return None

    def refits(
        self, draw: Simulator, samples: int, seed: int, factor: np.ndarray | None = None
    ) -> Iterator[Modes | None]:
        """Yield the results for `samples` records, whose sensors have `factor` times today's noise."""
        generator = np.random.default_rng(seed)
        sizes = (min(_BATCH, samples - first) for first in range(0, samples, _BATCH))
        records = (record for size in sizes for record in draw(generator, size, factor))
        return with_progress(self.refit, records, samples)


def matching_mode(refit: Modes | None, exponent: complex) -> int | None:
    """Return the index of the refit's mode that stands for this exponent, given per second, if any does."""
    if refit is None or not len(refit.frequency):
        return None
    decay_per_radian = refit.damping / np.sqrt(np.maximum(1 - refit.damping**2, _ROUNDING))
    distance = np.abs(2 * np.pi * refit.frequency * (1j - decay_per_radian) - exponent)
    reach = _SAME_MODE * abs(exponent) + abs(exponent.real)
    return int(distance.argmin()) if distance.min() < reach else None


def _outcome(held: np.ndarray, seen: np.ndarray, level: float) -> bool | None:
    """Return whether the shares that held are within the tolerance of the level; None if too few tell."""
    if not len(seen):
        return None
    slack = _TOLERANCE * min(level, 1 - level)
    chance = FALSE_ALARM / held.size
    too_narrow = special.bdtr(held, seen[:, None], level - slack) < chance
    too_wide = special.bdtr(seen[:, None] - held, seen[:, None], 1 - level - slack) < chance
    if (too_narrow | too_wide).any():
        return False
    return True if seen.min() >= _ENOUGH_RECORDS else None


def with_coverage(assembled: Assembled, refitter: Refitter, samples: int, seed: int) -> Modes:
    """Return the result with the share of simulated records in which each mode's intervals hold."""
    result, oscillations = assembled
    dt = result.record.dt
    assert dt is not None
    exponents_by_simulator: dict[Simulator, dict[int, complex]] = {}
    for k, oscillation in enumerate(oscillations):
        if (simulation := oscillation.simulation) is not None:
            exponents_by_simulator.setdefault(simulation.draw, {})[k] = simulation.exponent

    held = np.zeros((len(oscillations), 2), int)
    seen = np.zeros(len(oscillations), int)
    for draw, exponents in exponents_by_simulator.items():
        for refit in refitter.refits(draw, samples, seed):
            for k, exponent in exponents.items():
                match = matching_mode(refit, exponent / dt)
                if refit is None or match is None or not DOUBTS.isdisjoint(refit.flags[match]):
                    continue
                truth, _ = frequency_and_damping(exponent, dt)
                low, high = np.transpose([refit.frequency_interval[match], refit.damping_interval[match]])
                held[k] += (low - _ROUNDING <= truth) & (truth <= high + _ROUNDING)
                seen[k] += 1

    warnings = result.warnings
    if len(lost := np.flatnonzero(~result.flagged & (seen < samples / 2)) + 1):
        warnings += (
            f"Most simulated records lose or flag mode {', '.join(map(str, lost))}, so its coverage rests on "
            "the rest. A longer record would settle it.",
        )
    # Flagged modes are not judged: a sustained one's interval allows for a wander that the simulation lacks.
    judged = ~result.flagged & (seen > 0)
    return replace(
        result,
        samples=samples,
        coverage=np.divide(held, seen[:, None], out=np.full(held.shape, np.nan), where=seen[:, None] > 0),
        confirmed=_outcome(held[judged], seen[judged], result.level),
        warnings=warnings,
    )
