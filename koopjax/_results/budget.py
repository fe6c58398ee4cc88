"""The sensor accuracy that a wanted interval needs."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._text import columns
from .base import Result, Table

_MOST_PRINTED = 12
_TIMES = ((86400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds"))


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
        widths = [
            ["wanted", self._width(self.wanted), ""],
            ["today", self._width(self.present), ""],
            ["theory", self._width(self.achieved), "with the sigmas below"],
        ]
        if np.isinf(self.simulated):
            widths.append(["Monte Carlo", "loses the mode", f"DISAGREES ({self.samples:,} records)"])
        elif self.samples:
            error = f"{self.samples:,} records, standard error {self._width(self.simulated_error, 2)[2:]}"
            verdict = "agrees" if self.confirmed else "DISAGREES"
            widths.append(["Monte Carlo", self._width(self.simulated), f"{verdict} ({error})"])
        outcome = "The target can be met." if self.feasible else "The target cannot be met; this is the best."
        if self.feasible and self.present <= self.wanted:
            outcome = "Today's sensors already meet the target."
        lines = [f"The {100 * self.level:g}% interval of {self.subject}. {outcome}", columns(widths), ""]
        lines += [*self._limits(), ""] if self.model else []
        lines.append(self._channels())
        if self.share.min() < -0.0005:
            lines.append("A share is negative where more noise would shrink the spread.")
        if np.isfinite(self.uniform_scale):
            lines.append(f"\nScaling every sigma alike would take a factor of {self.uniform_scale:.3g}.")
        return "\n".join(lines)

    def _limits(self) -> list[str]:
        """What better sensors cannot do, and what a longer record can."""
        if not self.model:
            return []
        sensors = "No load noise shows in this record, so all of the interval is the sensors' doing."
        if self.floor > 0.005 * self.present:
            sensors = (
                f"Perfect sensors would still leave {self._width(self.floor)}, which is "
                f"{100 * self.floor / self.present:.0f}% of today's interval: that part is load noise."
            )
        if np.isinf(self.duration):
            return [sensors, "No longer record meets the target with today's sensors, as the mode dies away."]
        value, unit = next(
            (self.duration / size, unit) for size, unit in _TIMES if self.duration >= 2 * size or size == 1
        )
        return [
            sensors,
            f"With today's sensors, the target takes about {float(f'{value:.2g}'):g} {unit} of record.",
        ]

    def _width(self, value: float, digits: int = 3) -> str:
        scale, unit = {"damping": (100, " points"), "frequency": (1, " Hz")}.get(self.target, (1, ""))
        return f"± {scale * value:.{digits}g}{unit}"

    def _channels(self) -> str:
        factor = self.sigma / self.present_sigma
        order = np.lexsort((-np.abs(self.share), factor.round(3)))
        rows = [["channel", "share of variance (%)", "sigma today", "sigma needed", "factor"]]
        rows += [
            [self.record.channels[c], f"{100 * self.share[c]:.1f}"]
            + [f"{column[c]:.3g}" for column in (self.present_sigma, self.sigma, factor)]
            for c in order[:_MOST_PRINTED]
        ]
        rest = len(order) - _MOST_PRINTED
        return columns(rows) + (f"\nand {rest} more, which the table of channels lists" if rest > 0 else "")

    def tables(self) -> dict[str, Table]:
        names = ("share", "present_sigma", "sigma", "costs", "min_sigma", "max_sigma")
        return {"budget": {"channel": self.record.channels, **{name: getattr(self, name) for name in names}}}
