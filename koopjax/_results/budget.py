"""The result of `budget`: the sensor accuracy that a wanted interval needs."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._text import columns, listing
from .base import Result, Table
from .modes_text import Finding

_MOST_PRINTED = 12  # channels, so that the answer fits on one screen
_SECONDS_IN = {"days": 86400, "hours": 3600, "minutes": 60}
_UNCHANGED = 1e-3  # a change of sigma below this is the search's own inaccuracy
_NEGLIGIBLE_FLOOR = 0.005  # of today's half-width; less would print as 0%


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Budget(Result):
    """What `koopjax.budget` returns. Arrays have one entry a channel.

    Half-widths are in Hz for a frequency and are ratios for a damping (0.003 is 0.3 points). For
    elements of K they are those of the widest element.

    Attributes:
        target: "damping", "frequency" or "operator".
        subject: The target in words, such as "the damping of the 0.548 Hz mode".
        level: The probability that an interval holds the true value.
        wanted: The half-width that was asked for.
        present: The half-width at `present_sigma`, by the theory.
        achieved: The half-width at `sigma`, by the theory.
        simulated: The half-width at `sigma`, by the Monte Carlo. NaN when `samples` is 0, and infinite
            if the mode is lost in more than 1 − `level` of the records.
        simulated_error: The standard error of `simulated` if the theory is right, as `confirmed` takes it.
        samples: The number of noisy records in the Monte Carlo.
        feasible: Whether `wanted` can be met within the bounds. If not, `achieved` is the best there is.
        confirmed: Whether the Monte Carlo agrees with `achieved`. None when `samples` is 0.
        sigma: The loosest standard deviations that meet the target, or the best ones if none do.
        present_sigma: Today's standard deviations, as given or estimated.
        share: Each channel's share of the present variance, ∂ log variance / ∂ log σ², scaled so that
            the magnitudes sum to 1. It is negative where more noise would shrink the spread.
        costs: The weight of each channel in the price, Σ costs · (present_sigma / sigma)².
        min_sigma: The lower bounds that were used.
        max_sigma: The upper bounds that were used.
        uniform_scale: The factor that meets the target when every sigma is scaled alike, whatever the
            bounds. NaN if there is none.
        model: The model that `modes` fitted, "ringdown" or "stochastic". Empty for K.
        floor: The half-width that perfect sensors would leave, because loads drive the mode or, for K,
            because of gain and offset.
        duration: The seconds of record that would meet the target with today's sensors. Infinite if the
            mode dies away first, and NaN for K.
    """

    kind: ClassVar[str] = "budget"

    target: str
    subject: str
    level: float
    wanted: float
    present: float
    achieved: float
    simulated: float
    simulated_error: float
    samples: int
    feasible: bool
    confirmed: bool | None
    sigma: np.ndarray
    present_sigma: np.ndarray
    share: np.ndarray
    costs: np.ndarray
    min_sigma: np.ndarray
    max_sigma: np.ndarray
    uniform_scale: float
    model: str = ""
    floor: float = 0.0
    duration: float = np.nan

    def describe(self) -> str:
        lines = [finding.sentence for finding in findings(self)]
        lines += ["", columns(_channel_rows(self))]
        if (hidden := len(self.sigma) - _MOST_PRINTED) > 0:
            lines.append(f"{hidden:,} channels that need less change are not shown; see budget.csv.")
        lines += ["", "Sigma is the standard deviation of a sensor's noise, in the channel's own unit."]
        if self.share.round(3).min() < 0:
            lines.append("A share is negative where more noise would shrink the spread.")
        return "\n".join(lines)

    def tables(self) -> dict[str, Table]:
        names = ("share", "present_sigma", "sigma", "costs", "min_sigma", "max_sigma")
        return {"budget": {"channel": self.record.channels, **{name: getattr(self, name) for name in names}}}


def channel_order(result: Budget) -> np.ndarray:
    """Return the channels that must improve most first, and then those that matter most."""
    return np.lexsort((-np.abs(result.share), (result.sigma / result.present_sigma).round(3)))


def _width(result: Budget, half_width: float, digits: int = 3) -> str:
    """Return a half-width with its sign and its unit."""
    scale, unit = {"damping": (100, " points"), "frequency": (1, " Hz")}.get(result.target, (1, ""))
    return f"± {scale * half_width:.{digits}g}{unit}"


def _length(seconds: float) -> str:
    """Return a duration to two digits, in the largest unit of which it holds two or more."""
    unit = next((unit for unit, size in _SECONDS_IN.items() if seconds >= 2 * size), "seconds")
    return f"{float(f'{seconds / _SECONDS_IN.get(unit, 1):.2g}'):,g} {unit}"


def _outcome(result: Budget) -> list[Finding]:
    """Say whether the target can be met, and which sensors that takes."""
    factors = result.sigma / result.present_sigma
    better = [result.record.channels[c] for c in channel_order(result) if factors[c] < 1 - _UNCHANGED]
    if not result.feasible:
        answer = Finding("bad", "The target cannot be met by better sensors.")
    elif better and result.present > result.wanted:
        channels = f"{len(better)} of {len(factors)} channels: {listing(better)}"
        answer = Finding("good", f"The target can be met with better sensors on {channels}.")
    else:
        answer = Finding("good", "Today's sensors already meet the target.")
    widths = (
        f"The {100 * result.level:g}% interval of {result.subject} is {_width(result, result.present)} "
        f"today, and {_width(result, result.wanted)} is wanted. The "
        f"{'plan' if result.feasible else 'best plan'} below gives {_width(result, result.achieved)}."
    )
    return [answer, Finding("plain", widths)]


def _alternatives(result: Budget) -> list[Finding]:
    """Say what uniform sensors or a longer record would do, and what no sensor can."""
    sentences = []
    if np.isfinite(result.uniform_scale):
        sentences.append(
            f"Multiplying every sigma by {result.uniform_scale:.3g} would just meet the target too."
        )
    if result.model and result.floor > _NEGLIGIBLE_FLOOR * result.present:
        sentences.append(
            f"Perfect sensors would still leave {_width(result, result.floor)}, which is "
            f"{100 * result.floor / result.present:.0f}% of today's interval: that part comes from random "
            "loads."
        )
    if np.isinf(result.duration):
        sentences.append("A longer record would not meet the target, because the mode dies away.")
    elif np.isfinite(result.duration):
        sentences.append(
            f"With today's sensors, the target takes about {_length(result.duration)} of record."
        )
    return [Finding("plain", sentence) for sentence in sentences]


def _monte_carlo(result: Budget) -> Finding:
    if result.confirmed is None:
        return Finding("plain", "No Monte Carlo was run to check the plan.")
    records = f"{result.samples:,} simulated records"
    if np.isinf(result.simulated):
        return Finding("bad", f"The Monte Carlo DISAGREES: too many of {records} lose the mode in the noise.")
    error = _width(result, result.simulated_error, digits=2).removeprefix("± ")
    found = f"{records} give {_width(result, result.simulated)}, with a standard error of {error}"
    if result.confirmed:
        return Finding("good", f"The Monte Carlo agrees: {found}.")
    return Finding("bad", f"The Monte Carlo DISAGREES: {found}.")


def findings(result: Budget) -> list[Finding]:
    """Return what the budget shows, with the answer first."""
    return [*_outcome(result), _monte_carlo(result), *_alternatives(result)]


def _channel_rows(result: Budget) -> list[list[str]]:
    """Return the table of the channels that matter most, under a row of headings."""
    rows = [["channel", "share of variance (%)", "sigma today", "sigma needed", "factor"]]
    for c in channel_order(result)[:_MOST_PRINTED]:
        sigmas = (result.present_sigma[c], result.sigma[c], result.sigma[c] / result.present_sigma[c])
        rows.append(
            [result.record.channels[c], f"{100 * result.share[c]:.1f}", *(f"{s:.3g}" for s in sigmas)]
        )
    return rows
