"""The oscillations of one record, with their intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from .._storage.codec import LONGEST_LIST
from .._text import columns
from .base import Result, Table

ARTEFACTS = frozenset({"noise", "fragile", "slow", "faint"})
"""The flags of terms that are probably no mode at all."""

DOUBTS = ARTEFACTS | {"unresolved", "harmonic"}
"""The flags under which there is no verdict."""

HEAVY_DAMPING = 0.3

_MOST_PRINTED = 8
_SCOPES = {
    "ringdown": "They cover white sensor noise",
    "stochastic": "They cover load noise, sensor noise of any colour and the doubt about the model's order",
}
MEANINGS = {
    "noise": "no stronger than noise, or than the background around its frequency",
    "fragile": "does not persist as the rank and the delays change",
    "slow": "too few cycles to tell it from drift",
    "modulated": "its amplitude or frequency wanders, so these values are averages over the record",
    "unresolved": "too weak, or too close to another mode, for its interval to be trusted",
    "misfit": "the residual near its frequency exceeds sigma, and the printed intervals are widened for that",
    "sustained": "it does not die away: it is forced, or natural with no damping",
    "harmonic": "its frequency is a multiple of a stronger sustained oscillation's",
    "faint": "a negligible share of the record",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Modes(Result):
    """What `koopjax.modes` returns: one entry for each conjugate pair, most important first.

    Channel c holds `amplitude[k, c] · exp(−ζω₀t) · cos(2πft + angle(shape[k, c]) + φ)` of mode k.
    There may be no modes at all. An interval is (low, high) on the last axis.
    For a record of time × height × width, "channels" stands for height × width in the five fields of a shape.

    Attributes:
        frequency: The damped frequency f, in Hz.
        damping: The damping ratio ζ: 0.05 is 5%, and a growing mode is negative.
        frequency_interval: Modes × 2.
        damping_interval: Modes × 2.
        covariance: Modes × 2 × 2, of (frequency, damping).
        amplitude: Modes × channels, in each channel's unit, at the time `onset`. For a mode that
            is kept going, the root mean square of its envelope.
        amplitude_interval: Modes × channels × 2.
        onset: The time of the first row of the segment in which each mode is strongest.
        energy: Each mode's share of the energy of all the modes, with channels scaled to unit variance.
            Modes flagged "slow" count as drift and get 0, unless there are no others.
        energy_interval: Modes × 2.
        shape: Modes × channels, complex, and 1 at the channel with the largest amplitude.
        shape_interval: Modes × channels × 2, of `abs(shape)`.
        phase_interval: Modes × channels × 2, of `angle(shape)`, in radians and not wrapped.
        flags: For each mode, none or more of "noise", "fragile", "slow", "faint", "unresolved",
            "sustained", "harmonic", "modulated" and "misfit".
        widening: For each mode, about how many times wider its intervals would be if the misfit near its
            frequency counted as noise. It is 1 unless the model "ringdown" was forced, and then
            `verdicts` and the printed intervals allow for it.
        verdicts: For each mode "above", "below" or "undecided". Empty without `min_damping`.
        rates: The exponents, in 1/s, of the terms that decay or grow without oscillating.
        fitted: Time × channel: the modes, those terms and the offsets. NaN in segments too short to use.
        sigma: The noise's standard deviation on each channel, as given or estimated, and no less than
            10⁻⁸ of the channel's range. Where no noise is found, it is 10⁻⁵ of that range.
        misfit: For each channel, the standard deviation of the residual over `sigma`. About 1 in a good fit.
        level: The probability that an interval holds the true value.
        min_damping: The damping ratio that `verdicts` refer to, or None.
        delays: The number of time-shifted copies of the record in the DMD that started the fit.
        rank: The number of eigenvalues fitted: two a mode and one a rate.
        model: "ringdown" or "stochastic", whichever was fitted.
        rate_interval: Rates × 2.
        spectrum: Rows of frequency, the record's power and the model's, for channels scaled alike.
        stabilization: Rows of order, frequency and damping: the poles of the starting DMD at each order.
        samples: The number of records in the Monte Carlo of the intervals.
        coverage: Modes × 2: the share of them whose intervals held the frequency and the damping, among
            those that found the mode without doubt. Empty without samples.
        confirmed: Whether those shares fit `level` for every unflagged mode. None if too few samples tell.
    """

    kind: ClassVar[str] = "modes"

    frequency: np.ndarray
    damping: np.ndarray
    frequency_interval: np.ndarray
    damping_interval: np.ndarray
    covariance: np.ndarray
    amplitude: np.ndarray
    amplitude_interval: np.ndarray
    onset: np.ndarray
    energy: np.ndarray
    energy_interval: np.ndarray
    shape: np.ndarray
    shape_interval: np.ndarray
    phase_interval: np.ndarray
    flags: tuple[tuple[str, ...], ...]
    widening: np.ndarray
    verdicts: tuple[str, ...]
    rates: np.ndarray
    fitted: np.ndarray
    sigma: np.ndarray
    misfit: np.ndarray
    level: float
    min_damping: float | None
    delays: int
    rank: int
    model: str = "ringdown"
    rate_interval: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    spectrum: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    stabilization: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    samples: int = 0
    coverage: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    confirmed: bool | None = None

    @property
    def flagged(self) -> np.ndarray:
        """True for each mode that has a flag."""
        return np.array([bool(flags) for flags in self.flags], dtype=bool)

    def describe(self) -> str:
        alarms = [k for k, verdict in enumerate(self.verdicts) if verdict == "below"]
        shown = [k for place, k in enumerate(self._worth_showing()) if place < _MOST_PRINTED or k in alarms]
        lines = [columns(self._rows(shown))] if shown else ["No oscillation stands out from the noise."]
        if hidden := len(self.frequency) - len(shown):
            lines.append(f"The table of modes also lists {hidden} less important or doubtful.")
        lines += self._plain_terms()
        if shown or self._plain_terms():
            lines += ["", self._scope()]
        used = {flag for k in shown for flag in self.flags[k]}
        lines += [f"{flag}: {text}." for flag, text in MEANINGS.items() if flag in used]
        return "\n".join(lines + ([self._check()] if self.samples else []))

    def _worth_showing(self) -> list[int]:
        vague = self.damping_interval[:, 1] > HEAVY_DAMPING
        vague |= (self.damping > HEAVY_DAMPING / 3) & (self.energy < 0.005)
        vague[:1] = self.damping[:1] > HEAVY_DAMPING
        return [
            k
            for k, cycles in enumerate(self.frequency * (self.record.dt or 0))
            if not (ARTEFACTS & set(self.flags[k]) or (self.flags[k] and (vague[k] or cycles > 0.4999999)))
        ]

    def _scope(self) -> str:
        return f"The ± are {100 * self.level:g}% intervals of the {self.model} model. {_SCOPES[self.model]}."

    def _plain_terms(self) -> list[str]:
        lines = []
        if len(self.rate_interval):
            rates = ", ".join(map(with_error, self.rates, self.rate_interval))
            lines.append(f"Terms that do not oscillate, as rates a second: {rates}.")
        if (self.rate_interval[:, 0] > 0).any():
            lines.append("A rate above 0 is growth: the record is unstable, or drifts.")
        for k in self._worth_showing():
            if np.isclose(self.frequency[k] * (self.record.dt or 0), 0.5, rtol=1e-12, atol=0):
                ratios = np.append(self.damping[k], self.damping_interval[k])
                value, *ends = -np.exp(-np.pi * ratios / np.sqrt(np.maximum(1 - ratios**2, 1e-4)))
                lines.append(
                    f"Mode {k + 1} changes sign at every row: it is the real eigenvalue "
                    f"{with_error(value, np.sort(ends))}."
                )
        return lines

    def _check(self) -> str:
        shares = self.coverage[~self.flagged]
        if not np.isfinite(shares).any():
            return f"The Monte Carlo of {self.samples:,} records has no unflagged mode to judge."
        word = {True: "agrees", False: "DISAGREES", None: "has too few samples to tell"}[self.confirmed]
        span = " to ".join(dict.fromkeys(f"{100 * each(shares):.0f}%" for each in (np.nanmin, np.nanmax)))
        held = f"the unflagged modes' intervals held in {span} of {self.samples:,} records"
        return f"The Monte Carlo {word}: {held}."

    def _estimates(self, k: int) -> tuple[str, str]:
        """A mode's frequency and its damping in percent, to the digits that their intervals support."""
        return (
            with_error(self.frequency[k], self.frequency_interval[k], self.widening[k]),
            with_error(100 * self.damping[k], 100 * self.damping_interval[k], self.widening[k]),
        )

    def _rows(self, shown: Sequence[int]) -> list[list[str]]:
        cells = {
            "mode": [str(k + 1) for k in shown],
            "frequency (Hz)": [self._estimates(k)[0] for k in shown],
            "damping (%)": [self._estimates(k)[1] for k in shown],
        }
        if self.min_damping is not None:
            cells[f"against {100 * self.min_damping:g}%"] = [self.verdicts[k] for k in shown]
        cells["energy (%)"] = [
            f"{100 * self.energy[k]:.{int(np.ptp(self.energy_interval[k]) < 0.02)}f}" for k in shown
        ]
        cells["largest in"] = [self.record.channels[int(np.argmax(self.amplitude[k]))] for k in shown]
        if self.samples:
            cells["held (%)"] = [
                ", ".join(f"{100 * s:.0f}" for s in self.coverage[k]).replace("nan, nan", "–") for k in shown
            ]
        cells["flags"] = [", ".join(self.flags[k]) for k in shown]
        return [list(cells), *map(list, zip(*cells.values(), strict=True))]

    def _overview(self) -> tuple[list[str], Sequence[Sequence[str]]]:
        checked = [self._check()] if self.samples else []
        return [self._scope(), *self._plain_terms(), *checked], self._rows(range(len(self.frequency)))

    def _stored_tables(self) -> dict[str, Table]:
        return {"modes": self._table()} if len(self.record.channels) > LONGEST_LIST else self.tables()

    def _table(self) -> Table:
        held = dict(zip(("frequency_held", "damping_held"), self.coverage.T, strict=True))
        return {
            "mode": np.arange(1, len(self.frequency) + 1),
            **_bounded("frequency", self.frequency, self.frequency_interval),
            **_bounded("damping", self.damping, self.damping_interval),
            **_bounded("energy", self.energy, self.energy_interval),
            "widening": self.widening,
            "flags": [" ".join(flags) for flags in self.flags],
            **({} if self.min_damping is None else {"verdict": self.verdicts}),
            **(held if self.samples else {}),
        }

    def tables(self) -> dict[str, Table]:
        count, width = len(self.frequency), len(self.record.channels)
        numbers = np.arange(1, count + 1)
        shapes = {
            "mode": np.repeat(numbers, width),
            "channel": self.record.channels * count,
            **_bounded("amplitude", self.amplitude, self.amplitude_interval),
            **_bounded("shape", np.abs(self.shape), self.shape_interval),
            **_bounded("phase_degrees", np.angle(self.shape, deg=True), np.degrees(self.phase_interval)),
        }
        channels = {"channel": self.record.channels, "sigma": self.sigma, "misfit": self.misfit}
        return {"modes": self._table(), "shapes": shapes, "channels": channels}


def _bounded(name: str, value: np.ndarray, interval: np.ndarray) -> dict[str, np.ndarray]:
    low, high = interval.reshape(-1, 2).T
    return {name: value.ravel(), f"{name}_low": low, f"{name}_high": high}


def with_error(value: float, interval: np.ndarray, widening: float = 1) -> str:
    """`value ± half-width`, both to the second digit of the half-width."""
    half = widening * max(value - interval[0], interval[1] - value)
    if not 1e-8 <= half < 1e3:
        return f"{value:.6g} ± {half:.1g}"
    decimals = max(0, 1 - int(np.floor(np.log10(float(f"{half:.2g}")))))
    return f"{value:z.{decimals}f} ± {half:.{decimals}f}"
