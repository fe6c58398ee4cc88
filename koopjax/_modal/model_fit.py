"""What a fitted model reports about a record, in a form that is the same for every model.

The ringdown model and the stochastic model each end in a `ModelFit`. Every later step (the tests for change,
the assembly of the result, the bootstrap and the budget) reads that, and needs no knowledge of the model.

An exponent s stands for exp(s·t) with t in rows of the record. The assembly converts it to hertz.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .._io.record import Record

Simulator = Callable[[np.random.Generator, int, np.ndarray | None], list[Record]]
"""Draws records from a fitted model. It takes a generator, the number of records and, to simulate other
sensors than today's, a factor on each channel's sigma."""


class Simulation(NamedTuple):
    """How to simulate records that contain one oscillation.

    Attributes:
        draw: The simulator. Oscillations that share one object are checked on the same records.
        exponent: The exponent that the oscillation truly has in those records, per row of the original.
    """

    draw: Simulator
    exponent: complex


class LocalEstimate(NamedTuple):
    """An oscillation's exponent over one stretch of the record.

    Attributes:
        start: The time at which the stretch starts, in seconds of `Record.time`.
        end: The time at which it ends.
        exponent: The estimate over that stretch alone, per row.
        covariance: The 2 × 2 covariance of the estimate's real and imaginary parts.
    """

    start: float
    end: float
    exponent: complex
    covariance: np.ndarray


class Change(NamedTuple):
    """Evidence that an oscillation's damping or frequency is not the same throughout the record.

    Attributes:
        time: When it changed, in seconds of `Record.time`.
        recent: The stretch that runs to the end of the record.
        worst: The stretch with the least damping, which may be the recent one.
        in_damping: Whether the damping changed.
        in_frequency: Whether the frequency changed.
        is_clear: Whether the evidence warrants the flag "changing". Weaker evidence only withholds the
            verdict "above".
    """

    time: float
    recent: LocalEstimate
    worst: LocalEstimate
    in_damping: bool = True
    in_frequency: bool = False
    is_clear: bool = True


class Episode(NamedTuple):
    """The course in time of a sustained oscillation. Times are in seconds of `Record.time`.

    Attributes:
        start: When it rises out of the background, or the record's start.
        end: When it sinks into the background again, or the record's end.
        peak_time: When it is strongest.
        peak_amplitude: Its amplitude at that time, in each channel's own unit.
        starts_inside: False if it is there from the first row.
        ends_inside: False if it lasts to the last row.
    """

    start: float
    end: float
    peak_time: float
    peak_amplitude: np.ndarray
    starts_inside: bool
    ends_inside: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Oscillation:
    """One conjugate pair of poles. Channel c holds Re(phasor[c] · exp(exponent · (t − onset))).

    Attributes:
        exponent: The pole with a positive imaginary part.
        covariance: The covariance of the exponent's real and imaginary parts.
        phasor: The complex amplitude in each channel's own unit, at the row `onset`. For an oscillation that
            is kept going, its modulus is the root mean square of the envelope.
        amplitude_error: The standard error of the modulus of each phasor.
        shape_error: The same, once all phasors are divided by the largest.
        mean_square: The oscillation's mean square over the record, in each channel.
        onset: The first row of the segment in which the oscillation is strongest.
        flags: The model's doubts and remarks, as values of `koopjax._results.modes.Flag`.
            The assembly adds "faint".
        phase_error: The standard error of each phase relative to the largest channel's. With None it is
            derived from `shape_error`.
        energy_error: The standard error of the oscillation's share of the energy. With None it is derived
            from `amplitude_error`.
        widening: How many times wider its intervals would be if the misfit near it counted as noise.
        rings_down: Whether it is mostly the free decay from one start.
        force_variance: The variance that random forces add to its envelope in one row, divided by
            |phasor|². It is 0 for a tone and for a wave that nothing drives.
        simulation: How to simulate it, or None if the model cannot.
        change: What the test for change found, or None if the oscillation is steady or was not tested.
        episode: Its course in time if it is sustained, or else None.
    """

    exponent: complex
    covariance: Float[np.ndarray, "2 2"]
    phasor: Complex[np.ndarray, " channels"]
    amplitude_error: Float[np.ndarray, " channels"]
    shape_error: Float[np.ndarray, " channels"]
    mean_square: Float[np.ndarray, " channels"]
    onset: int
    flags: tuple[str, ...] = ()
    phase_error: Float[np.ndarray, " channels"] | None = None
    energy_error: float | None = None
    widening: float = 1.0
    rings_down: bool = True
    force_variance: float = 0.0
    simulation: Simulation | None = None
    change: Change | None = None
    episode: Episode | None = None

    def power(self, spread: np.ndarray) -> float:
        """Return the sum of its shares of each channel's variance, given their standard deviations."""
        return float(np.sum(self.mean_square / spread**2))


def frequency_and_damping(exponent: complex, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Return (f, ζ) = (Im s / 2π·dt, −Re s / |s|), and its 2 × 2 Jacobian in (Re s, Im s)."""
    modulus = abs(exponent)
    point = np.array([exponent.imag / (2 * np.pi * dt), -exponent.real / modulus])
    is_negative_eigenvalue = exponent.imag == np.pi  # and so has no frequency to estimate
    of_frequency = [0.0, 0.0 if is_negative_eigenvalue else 1 / (2 * np.pi * dt)]
    of_damping = [-(exponent.imag**2) / modulus**3, exponent.real * exponent.imag / modulus**3]
    return point, np.array([of_frequency, of_damping])


class Decay(NamedTuple):
    """A term that decays or grows without oscillating: its real exponent, with the standard error."""

    rate: float
    error: float


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelFit:
    """A model fitted to one record.

    Attributes:
        model: Which model it is.
        oscillations: Its oscillations, in any order. Their arrays cover the channels that are not inputs.
        decays: Its terms that do not oscillate.
        spread: The standard deviation by which each of those channels is divided before channels are
            compared, so that units do not matter.
        fitted: The record without its sensor noise, inputs included, with NaN in rows that were not fitted.
        sigma: The standard deviation of each channel's sensor noise.
        misfit: The standard deviation of each channel's residual, divided by `sigma`.
        spectrum: Rows of frequency in cycles a row, the record's power and the model's power.
        poles_by_order: For the stabilization diagram, each model order with the exponents found at it.
        delays: The number of time-shifted copies of the record in the DMD that started the fit.
        rank: The number of eigenvalues fitted.
        freedom: The degrees of freedom of Student's t for the intervals; infinite for the normal law.
        disturbances: The rows at which something struck the system.
        notes: How the fit was made, a sentence each.
        warnings: What may make it misleading, a sentence each.
        sigma_notes: Where sigma came from and what rests on it, a sentence each.
        sigma_warnings: Why sigma may mislead, a sentence each.
    """

    model: Literal["ringdown", "stochastic"]
    oscillations: tuple[Oscillation, ...]
    decays: tuple[Decay, ...]
    spread: Float[np.ndarray, " outputs"]
    fitted: Float[np.ndarray, "time channels"]
    sigma: Float[np.ndarray, " channels"]
    misfit: Float[np.ndarray, " channels"]
    spectrum: Float[np.ndarray, "bins 3"]
    poles_by_order: list[tuple[int, np.ndarray]]
    delays: int
    rank: int
    freedom: float = np.inf
    disturbances: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    sigma_notes: tuple[str, ...] = ()
    sigma_warnings: tuple[str, ...] = ()
