"""The result of `modes`: the oscillations of one record, with their intervals."""

# ruff: noqa: RUF009  (`_empty` returns a dataclass field)

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from .._storage.codec import LONGEST_LIST
from . import modes_text
from .base import Result, Table
from .mode_flags import DOUBTS, Flag

__all__ = ["DOUBTS", "Flag", "Modes"]

# A channel without noise is given this share of its range, so that channels can still be compared.
_LEAST_NOISE = 1e-5

# The fields that hold NaN for a mode to which they do not apply, with the shape of one mode's entry.
_OPTIONAL_BY_MODE = {
    "change_time": (),
    "recent_frequency": (),
    "recent_frequency_interval": (2,),
    "recent_damping": (),
    "recent_damping_interval": (2,),
    "worst_damping": (),
    "worst_damping_interval": (2,),
    "worst_span": (2,),
    "forced_span": (2,),
    "peak_time": (),
}


def _empty(*shape: int) -> Any:
    """Declare a field whose default is an array without rows, which results stored without it receive."""
    return field(default_factory=lambda: np.zeros((0, *shape)))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Modes(Result):
    """What `koopjax.modes` returns: one entry for each oscillation, the most important first.

    Channel c holds `amplitude[k, c] · exp(−ζω₀t) · cos(2πft + angle(shape[k, c]) + φ)` of mode k.
    There may be no modes at all. An interval is (low, high) on the last axis, and times are in the seconds
    of `record.time`. For a record of time × height × width, "channels" stands for height × width in the
    fields of amplitudes and shapes.

    Attributes:
        frequency: The damped frequency f, in Hz.
        damping: The damping ratio ζ: 0.05 is 5%, and a negative ratio means growth.
        frequency_interval: Modes × 2.
        damping_interval: Modes × 2.
        covariance: Modes × 2 × 2, of (frequency, damping).
        amplitude: Modes × channels, in each channel's unit, at the time `onset`. For a mode that
            is kept going, it is the root mean square of the envelope.
        amplitude_interval: Modes × channels × 2.
        onset: The time of the first row of the segment in which each mode is strongest.
        energy: Each mode's share of the energy of all the modes, with channels scaled to unit variance.
            Terms flagged "slow" or "cancelling" get 0, unless there are no others.
        energy_interval: Modes × 2.
        shape: Modes × channels, complex, and 1 at the channel with the largest amplitude.
        shape_interval: Modes × channels × 2, of `abs(shape)`.
        phase_interval: Modes × channels × 2, of `angle(shape)`, in radians and not wrapped.
        flags: For each mode, none or more of "growing", "changing", "sustained", "harmonic", "modulated",
            "misfit", "unresolved", "noise", "fragile", "slow", "faint" and "cancelling".
        widening: For each mode, about how many times wider its intervals would be if the misfit near its
            frequency counted as noise. It is 1 unless the model "ringdown" was forced, and then
            `verdicts` and the printed intervals allow for it.
        verdicts: For each mode "above", "below" or "undecided". Empty without `min_damping`. A mode that
            changes is "above" only if its worst stretch is.
        rates: The exponents, in 1/s, of the terms that decay or grow without oscillating.
        fitted: Time × channel: the modes, those terms and the offsets. NaN in segments too short to use.
        sigma: The noise's standard deviation on each channel, as given or estimated, and no less than
            10⁻⁸ of the channel's range. Where no noise is found, it is 10⁻⁵ of that range.
        misfit: For each channel, the standard deviation of the residual over `sigma`. About 1 in a good fit.
        level: The probability that an interval holds the true value.
        min_damping: The damping ratio that `verdicts` refer to, or None.
        delays: The number of time-shifted copies of the record in the DMD that started the fit.
        rank: The number of eigenvalues fitted: two for each mode and one for each rate.
        model: "ringdown" or "stochastic", whichever was fitted.
        rate_interval: Rates × 2.
        spectrum: Rows of frequency, the record's power and the model's, for channels scaled alike.
        stabilization: Rows of order, frequency and damping: the poles of the starting DMD at each order.
        samples: The number of records in the Monte Carlo of the intervals.
        coverage: Modes × 2: the share of them whose intervals held the frequency and the damping, among
            those that found the mode without doubt. Empty without samples.
        confirmed: Whether those shares fit `level` for every unflagged mode. None if too few samples tell.
        change_time: When each mode's damping or frequency changed. NaN unless it is flagged "changing".
        recent_frequency: Its frequency over the last stretch of the record; NaN where no change shows.
        recent_frequency_interval: Modes × 2.
        recent_damping: Its damping over that stretch.
        recent_damping_interval: Modes × 2.
        worst_damping: Its damping over the stretch in which that is least; NaN where no change shows.
        worst_damping_interval: Modes × 2.
        worst_span: Modes × 2: the start and the end of that stretch.
        forced_span: Modes × 2: the start and the end of a sustained oscillation, and NaN for other modes.
            Where it runs to an edge of the record, the entry is the record's first or last time.
        peak_time: When a sustained oscillation is strongest.
        peak_amplitude: Modes × channels: its amplitude at that time, in each channel's unit.
        disturbances: The times at which something struck the system, as the stochastic model finds them.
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
    rate_interval: np.ndarray = _empty(2)
    spectrum: np.ndarray = _empty(3)
    stabilization: np.ndarray = _empty(3)
    samples: int = 0
    coverage: np.ndarray = _empty(2)
    confirmed: bool | None = None
    change_time: np.ndarray = _empty()
    recent_frequency: np.ndarray = _empty()
    recent_frequency_interval: np.ndarray = _empty(2)
    recent_damping: np.ndarray = _empty()
    recent_damping_interval: np.ndarray = _empty(2)
    worst_damping: np.ndarray = _empty()
    worst_damping_interval: np.ndarray = _empty(2)
    worst_span: np.ndarray = _empty(2)
    forced_span: np.ndarray = _empty(2)
    peak_time: np.ndarray = _empty()
    peak_amplitude: np.ndarray = _empty()
    disturbances: np.ndarray = _empty()

    def __post_init__(self) -> None:
        super().__post_init__()
        # A result that was stored without these fields still gets an entry for each mode.
        for name, shape in {**_OPTIONAL_BY_MODE, "peak_amplitude": self.amplitude.shape[1:]}.items():
            if not getattr(self, name).size:
                object.__setattr__(self, name, np.full((len(self.frequency), *shape), np.nan))

    @property
    def flagged(self) -> np.ndarray:
        """True for each mode that has a flag."""
        return np.array([bool(flags) for flags in self.flags], dtype=bool)

    @property
    def largest_in(self) -> np.ndarray:
        """For each mode, the index of the channel in which it is largest against that channel's noise.

        Amplitudes in different units cannot be compared, and this ratio has no unit.
        """
        noise = np.fmax(self.sigma * self.misfit, _LEAST_NOISE * np.ptp(self.record.values, axis=0))
        ratios = self.amplitude.reshape(-1, len(noise)) / np.where(noise > 0, noise, np.inf)
        # Without noise, channels can tie to within rounding, and then the first of them is named.
        return np.argmax(ratios >= (1 - 1e-6) * ratios.max(axis=1, keepdims=True), axis=1)

    def describe(self) -> str:
        return modes_text.describe(self)

    def _overview(self) -> tuple[list[str], Sequence[Sequence[str]]]:
        sentences = [finding.sentence for finding in modes_text.findings(self)]
        rows = modes_text.table_rows(self, range(len(self.frequency)))
        return [*sentences, modes_text.interval_scope(self)], rows

    def _stored_tables(self) -> dict[str, Table]:
        return {"modes": self._modes_table()} if len(self.record.channels) > LONGEST_LIST else self.tables()

    def _modes_table(self) -> Table:
        """Return the table of modes. A group of columns is there only if it applies to some mode."""
        table: dict[str, Any] = {
            "mode": np.arange(1, len(self.frequency) + 1),
            **_with_bounds("frequency", self.frequency, self.frequency_interval),
            **_with_bounds("damping", self.damping, self.damping_interval),
            **_with_bounds("energy", self.energy, self.energy_interval),
            "widening": self.widening,
            "flags": [" ".join(flags) for flags in self.flags],
        }
        if self.min_damping is not None:
            table["verdict"] = self.verdicts
        if self.samples:
            table["frequency_held"], table["damping_held"] = self.coverage.T
        if np.isfinite(self.worst_damping).any():
            table["change_time"] = self.change_time
            table |= _with_bounds("recent_frequency", self.recent_frequency, self.recent_frequency_interval)
            table |= _with_bounds("recent_damping", self.recent_damping, self.recent_damping_interval)
            table |= _with_bounds("worst_damping", self.worst_damping, self.worst_damping_interval)
            table["worst_start"], table["worst_end"] = self.worst_span.T
        if np.isfinite(self.peak_time).any():
            peaks = [modes_text.peak(self, k) for k in range(len(self.frequency))]
            table["forced_start"], table["forced_end"] = self.forced_span.T
            table["peak_time"] = self.peak_time
            table["peak_amplitude"] = np.array([peak.amplitude for peak in peaks])
            table["peak_channel"] = ["" if np.isnan(size) else self.record.channels[c] for size, c in peaks]
        return table

    def tables(self) -> dict[str, Table]:
        count = len(self.frequency)
        shapes = {
            "mode": np.repeat(np.arange(1, count + 1), len(self.record.channels)),
            "channel": self.record.channels * count,
            **_with_bounds("amplitude", self.amplitude, self.amplitude_interval),
            **_with_bounds("shape", np.abs(self.shape), self.shape_interval),
            **_with_bounds("phase_degrees", np.angle(self.shape, deg=True), np.degrees(self.phase_interval)),
        }
        if np.isfinite(self.peak_time).any():
            shapes["peak_amplitude"] = self.peak_amplitude.ravel()
        channels = {"channel": self.record.channels, "sigma": self.sigma, "misfit": self.misfit}
        return {"modes": self._modes_table(), "shapes": shapes, "channels": channels}


def _with_bounds(name: str, value: np.ndarray, interval: np.ndarray) -> dict[str, np.ndarray]:
    """Return the three columns of a value and its interval."""
    low, high = interval.reshape(-1, 2).T
    return {name: value.ravel(), f"{name}_low": low, f"{name}_high": high}
