"""The oscillations of one record, with their intervals."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._text import columns
from .base import Result, Table

_MOST_PRINTED = 8
_MEANINGS = {
    "noise": "no stronger than noise, or than the background around its frequency",
    "fragile": "does not persist as the rank and the delays change",
    "slow": "too few cycles to tell it from drift",
    "modulated": "its amplitude or frequency wanders, so these values are averages over the record",
    "unresolved": "too weak, or too close to another mode, for its interval to be trusted",
    "misfit": "counting the misfit near its frequency as noise would widen its intervals about that much",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Modes(Result):
    """What `koopjax.modes` returns: one entry for each conjugate pair, most important first.

    Channel c holds `amplitude[k, c] · exp(−ζω₀t) · cos(2πft + angle(shape[k, c]) + φ)` of mode k.
    There may be no modes at all. An interval is (low, high) on the last axis and covers sensor noise alone.

    Attributes:
        frequency: The damped frequency f, in Hz.
        damping: The damping ratio ζ: 0.05 is 5%, and a growing mode is negative.
        frequency_interval: Modes × 2.
        damping_interval: Modes × 2.
        covariance: Modes × 2 × 2, of (frequency, damping).
        amplitude: Modes × channels, in each channel's unit, at the time `onset`.
        amplitude_interval: Modes × channels × 2.
        onset: The time of the first row of the segment in which each mode is strongest.
        energy: Each mode's share of the energy of all the modes, with channels scaled to unit variance.
            Modes flagged "slow" count as drift and get 0, unless there are no others.
        energy_interval: Modes × 2.
        shape: Modes × channels, complex, and 1 at the channel with the largest amplitude.
        shape_interval: Modes × channels × 2, of `abs(shape)`.
        phase_interval: Modes × channels × 2, of `angle(shape)`, in radians and not wrapped.
        flags: For each mode, none or more of "noise", "fragile", "slow", "modulated", "unresolved"
            and "misfit".
        widening: For each mode, about how many times wider its intervals would be if the misfit near its
            frequency counted as noise. It is 1 without the flag "misfit". `verdicts` allow for it.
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

    @property
    def flagged(self) -> np.ndarray:
        """True for each mode that has a flag."""
        return np.array([bool(flags) for flags in self.flags], dtype=bool)

    def describe(self) -> str:
        count = len(self.frequency)
        if not count:
            return "No oscillation stands out from the noise."
        shown = range(min(count, _MOST_PRINTED))
        heading = ["mode", "frequency (Hz)", "damping (%)", "energy (%)", "largest in", "flags"]
        rows = [heading, *map(self._row, shown)]
        if self.min_damping is not None:
            for row, word in zip(
                rows, [f"against {100 * self.min_damping:g}%", *self.verdicts], strict=False
            ):
                row.insert(3, word)
        lines = [columns(rows)]
        if count > len(shown):
            lines.append(f"and {count - len(shown)} less important, which the table of modes lists")
        lines += ["", f"The ± are {100 * self.level:g}% intervals. They cover sensor noise alone."]
        used = {flag for k in shown for flag in self.flags[k]}
        return "\n".join(lines + [f"{flag}: {text}." for flag, text in _MEANINGS.items() if flag in used])

    def _row(self, k: int) -> list[str]:
        return [
            str(k + 1),
            _with_error(self.frequency[k], self.frequency_interval[k], self.widening[k]),
            _with_error(100 * self.damping[k], 100 * self.damping_interval[k], self.widening[k]),
            f"{100 * self.energy[k]:.1f}",
            self.record.channels[int(np.argmax(self.amplitude[k]))],
            ", ".join(self.flags[k]).replace("misfit", f"misfit ×{float(f'{self.widening[k]:.2g}'):g}"),
        ]

    def tables(self) -> dict[str, Table]:
        count, width = self.amplitude.shape
        numbers = np.arange(1, count + 1)
        modes = {
            "mode": numbers,
            **_bounded("frequency", self.frequency, self.frequency_interval),
            **_bounded("damping", self.damping, self.damping_interval),
            **_bounded("energy", self.energy, self.energy_interval),
            "widening": self.widening,
            "flags": [" ".join(flags) for flags in self.flags],
            **({} if self.min_damping is None else {"verdict": self.verdicts}),
        }
        shapes = {
            "mode": np.repeat(numbers, width),
            "channel": self.record.channels * count,
            **_bounded("amplitude", self.amplitude, self.amplitude_interval),
            **_bounded("shape", np.abs(self.shape), self.shape_interval),
            **_bounded("phase_degrees", np.angle(self.shape, deg=True), np.degrees(self.phase_interval)),
        }
        channels = {"channel": self.record.channels, "sigma": self.sigma, "misfit": self.misfit}
        return {"modes": modes, "shapes": shapes, "channels": channels}


def _bounded(name: str, value: np.ndarray, interval: np.ndarray) -> dict[str, np.ndarray]:
    low, high = interval.reshape(-1, 2).T
    return {name: value.ravel(), f"{name}_low": low, f"{name}_high": high}


def _with_error(value: float, interval: np.ndarray, widening: float = 1) -> str:
    """`value ± half-width`, to two digits of the half-width. The value loses those that misfit blurs."""
    half = max(value - interval[0], interval[1] - value)
    if not 1e-8 <= half < 1e3:
        return f"{value:.6g} ± {half:.1g}"
    decimals = max(0, 1 - int(np.floor(np.log10(half))))
    trusted = min(decimals, max(2, decimals - int(np.log10(widening))))
    return f"{value:.{trusted}f} ± {half:.{decimals}f}"
