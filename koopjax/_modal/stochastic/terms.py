"""The poles and tones of a stochastic model, as terms in the record's own rows and channels."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from .. import steady
from .free_decay import FreeDecay, fit_free_decay
from .identify import BandFit, StochasticModel
from .quality_flags import flags_of
from .series import project_out
from .tones import frequency_wander

# A pole within this many standard deviations of a sustained pole's wandering frequency may be its sideband.
_SIDEBAND_DEVIATIONS = 4.0

# The wander of a sustained pole is measured between this many parts of the record, each of at least this
# many cycles. Shorter parts would follow faster wander, but would count more noise as wander.
_WANDER_PARTS = 16
_MIN_CYCLES_PER_PART = 5

# A term rings down if a stretch starts with this many times its usual power, which random loads reach with
# a chance of exp(−12), or if one free decay explains this share of its energy.
_RINGDOWN_POWER_RATIO = 12.0
_RINGDOWN_ENERGY_SHARE = 0.8

# A ringdown is tried as a free decay only if its stretch has this share of the rows. Longer ambient stretches
# beside it say more about the loads than that fit would heed.
_MIN_FREE_DECAY_ROWS = 0.8

_MAX_GROWTH = 20  # A wave that is fitted to a coordinate grows by at most this many e-foldings.


@dataclass(frozen=True, eq=False)
class Term:
    """One oscillation or plain decay. Channel c holds Re(phasor[c] · exp(exponent · t)), t rows from `onset`.

    Attributes:
        exponent: log λ, for one row of the record.
        covariance: Of the exponent's real and imaginary parts.
        phasor: At the start of a ringdown. If the term is kept going, the root mean square of its envelope.
        phasor_errors: The standard error of each phasor, in any one direction.
        shape_errors: The same once the phasors are divided by the largest.
        onset: Where its time starts: a position on the timeline, or a row of the record once it is listed.
        mean_square: The term's mean square over the record, divided by |phasor|².
        flags: The reasons to doubt it, and what kind of oscillation it is.
        rings_down: Whether it is mostly the free decay from one start.
        drive_variance: The variance that random loads add to its envelope in a row, divided by |phasor|².
        source: The fit that it comes from and its index among the poles there, or None if there is none.
    """

    exponent: complex
    covariance: Float[np.ndarray, "2 2"]
    phasor: Complex[np.ndarray, " channels"]
    phasor_errors: Float[np.ndarray, " channels"]
    shape_errors: Float[np.ndarray, " channels"]
    onset: int
    mean_square: float
    flags: tuple[str, ...]
    rings_down: bool
    drive_variance: float = 0.0
    source: tuple[BandFit, int] | None = None

    def power(self, channel_scale: Float[np.ndarray, " channels"]) -> float:
        """Return the term's mean square, summed over the channels once each is divided by its scale."""
        return float(self.mean_square * np.sum(np.abs(self.phasor / channel_scale) ** 2))


def independent_shape_errors(
    phasor: Complex[np.ndarray, " channels"], errors: Float[np.ndarray, " channels"]
) -> Float[np.ndarray, " channels"]:
    """Return the standard errors of phasors divided by the largest, if their own errors are independent."""
    largest = int(np.abs(phasor).argmax())
    size = abs(phasor[largest]) or 1.0
    return np.hypot(errors, np.abs(phasor) / size * errors[largest]) / size


class _Excitation(NamedTuple):
    """How large a modal coordinate is.

    Attributes:
        position: Where on the timeline it is counted from.
        size: Its value there if it rings down, and otherwise its root mean square.
        rings_down: Whether it is mostly the free decay from that position.
    """

    position: float
    size: complex
    rings_down: bool


def _excitation(fit: BandFit, index: int) -> _Excitation:
    coordinate = fit.poles.chosen.coordinates[index]
    pole = fit.poles.exponents[index]
    power = np.abs(coordinate) ** 2
    span = fit.series.spans[power[fit.series.starts].argmax()]
    usual_power = np.median(power) / np.log(2)
    # A record that is all ringdown has no usual level, but it follows the free decay.
    exponent = complex(min(pole.real, _MAX_GROWTH / len(power)), pole.imag)
    wave = np.exp(np.arange(span.stop - span.start) * exponent)
    initial = np.vdot(wave, coordinate[span]) / np.vdot(wave, wave)
    starts_high = power[span.start] > _RINGDOWN_POWER_RATIO * usual_power
    follows_decay = np.sum(np.abs(initial * wave) ** 2) > _RINGDOWN_ENERGY_SHARE * power.sum()
    if starts_high or follows_decay:
        return _Excitation(fit.decimation.centres[span.start], complex(initial), True)
    return _Excitation(fit.decimation.centres[0], complex(np.sqrt(power.mean())), False)


def _as_free_decay(fit: BandFit, index: int) -> FreeDecay | None:
    """Return the sharper estimate of a pole that rings down, if no load drives it."""
    series = fit.series
    span = series.spans[np.abs(fit.poles.chosen.coordinates[index, series.starts]).argmax()]
    if len(series.inputs) or span.stop - span.start < _MIN_FREE_DECAY_ROWS * series.length:
        return None
    start = FreeDecay(fit.poles.exponents[index], fit.poles.covariance[index])
    others = [
        complex(min(pole.real, 0), pole.imag)
        for k, pole in enumerate(fit.poles.exponents)
        if k != index and _excitation(fit, k).rings_down
    ]
    return fit_free_decay(series.outputs[:, span], start, others)


def _wander(fit: BandFit, index: int) -> float:
    """Return the standard deviation of a sustained pole's frequency between parts of the record."""
    time = (fit.decimation.first_rows - fit.decimation.first_rows[0]) / fit.band.step
    frequency = fit.poles.exponents[index].imag
    part_rows = max(time[-1] / _WANDER_PARTS, _MIN_CYCLES_PER_PART * 2 * np.pi / frequency)
    parts = (time / part_rows).astype(int)
    # The pole's own coordinate would not do, as other poles take up its sidebands.
    outputs = fit.series.detrended_outputs
    shape = outputs @ fit.poles.chosen.dual_coordinates[index]
    envelope = shape.conj() @ outputs * np.exp(-1j * frequency * time)
    sums = np.bincount(parts, envelope.real) + 1j * np.bincount(parts, envelope.imag)
    if np.count_nonzero(sums[1:] * sums[:-1]) < 2:
        return 0.0
    return frequency_wander(sums, np.abs(sums) ** 2)[1] / part_rows


class _Shapes:
    """The shapes of one fit's poles in all the channels, by regression on the modal coordinates.

    Attributes:
        values: Poles × channels.
    """

    def __init__(self, fit: BandFit) -> None:
        self._poles = fit.poles.chosen
        rows = fit.series.length
        channels = project_out(fit.channels.T, fit.series.direct_terms)
        self.values = self._poles.dual_coordinates @ channels.T
        # What the modes leave is in part the innovations, and in part noise that the fit never saw.
        white = fit.predictor.white_innovations
        residual = channels - (self.values.T @ self._poles.coordinates).real
        self._on_innovations = residual @ white.T / rows
        self._unseen_spectrum = np.abs(fft.fft(residual - self._on_innovations @ white)) ** 2 / rows**2

    def errors(self, index: int) -> tuple[Float[np.ndarray, " channels"], Float[np.ndarray, " channels"]]:
        """Return the standard errors of one shape, and of that shape divided by its largest entry."""
        poles = self._poles
        eigenvalues = np.exp(poles.exponents)
        is_pair = eigenvalues.imag != 0
        dual = poles.dual_coordinates[index]

        # Through the error of A, a shape takes in some of every other, in inverse proportion to the
        # distance between their eigenvalues. The conjugates count among the others.
        distances = eigenvalues[index] - np.concatenate([eigenvalues, eigenvalues.conj()])
        mixing = np.divide(1, distances, out=np.zeros_like(distances), where=np.abs(distances) > 1e-12)
        mixing[len(eigenvalues) :] *= is_pair
        eigenvectors = self.values / (1 + is_pair)[:, None]
        all_eigenvectors = np.vstack([eigenvectors, eigenvectors.conj()])
        all_drives = np.vstack([poles.drives, poles.drives.conj()])
        sensitivity = (self._on_innovations + (all_eigenvectors.T * mixing) @ all_drives) * np.linalg.norm(
            dual
        )
        unseen_variance = self._unseen_spectrum @ np.abs(fft.fft(dual.conj())) ** 2
        variance = np.sum(np.abs(sensitivity) ** 2, axis=1) + unseen_variance

        largest = int(np.abs(self.values[index]).argmax())
        reference = self.values[index, largest] or 1.0
        shape = self.values[index] / reference
        relative_sensitivity = sensitivity - np.outer(shape, sensitivity[largest])
        relative_variance = np.sum(np.abs(relative_sensitivity) ** 2, axis=1) + unseen_variance
        relative_variance += np.abs(shape) ** 2 * unseen_variance[largest]
        return np.sqrt(variance / 2), np.sqrt(relative_variance / 2) / abs(reference)


def band_terms(fit: BandFit, low: float, high: float) -> list[Term]:
    """Return one fit's plain decays, and its oscillations within both its band and `low` to `high`."""
    chosen = fit.poles.chosen
    exponents = fit.poles.exponents
    step = fit.band.step
    delay = fit.decimation.delay
    shapes = _Shapes(fit)
    all_flags = flags_of(fit.poles)
    wanders = {k: _wander(fit, k) for k, flags in enumerate(all_flags) if flags == ("sustained",)}

    found = []
    for k, pole in enumerate(exponents):
        cycles_per_row = pole.imag / (2 * np.pi * step)
        if pole.imag and not max(low, fit.band.low) <= cycles_per_row <= min(high, fit.band.high) + 1e-12:
            continue
        covariance = fit.poles.covariance[k].copy()
        covariance[1, 1] = max(covariance[1, 1], wanders.get(k, 0) ** 2)
        flags = all_flags[k]
        if not flags and any(
            abs(pole.imag - exponents[j].imag) < _SIDEBAND_DEVIATIONS * wander
            for j, wander in wanders.items()
        ):
            flags = ("unresolved",)

        excitation = _excitation(fit, k)
        if excitation.rings_down and pole.imag and not flags and (decay := _as_free_decay(fit, k)):
            pole, covariance = decay

        # The phasor undoes the decimation's gain and, for a ringdown, goes back from the middle of a block
        # to its first row. The rate is bounded for this, or a very fast decay would be blown up.
        exponent = pole / step
        bounded = complex(np.clip(exponent.real, -1 / (delay + 1), 1 / (delay + 1)), exponent.imag)
        factor = excitation.size / fit.decimation.gain(np.array(bounded))
        if excitation.rings_down:
            factor *= np.exp(-bounded * delay)

        squared_size = abs(excitation.size) ** 2 + 1e-300
        is_pair = np.exp(chosen.exponents[k]).imag != 0
        errors, shape_errors = shapes.errors(k)
        found.append(
            Term(
                exponent=exponent,
                covariance=covariance / step**2,
                phasor=shapes.values[k] * factor,
                phasor_errors=errors * abs(factor),
                shape_errors=shape_errors,
                onset=round(excitation.position - delay),
                mean_square=float(np.mean(np.abs(chosen.coordinates[k]) ** 2) / squared_size / (1 + is_pair)),
                flags=flags,
                rings_down=excitation.rings_down,
                drive_variance=float(np.sum(np.abs(chosen.drives[k]) ** 2) / squared_size / step),
                source=(fit, k),
            )
        )
    return found


def _tone_terms(model: StochasticModel) -> list[Term]:
    removal = model.tone_removal
    return [
        Term(
            exponent=tone.exponent,
            covariance=np.diag(np.square(tone.errors)),
            phasor=phasor,
            phasor_errors=errors,
            shape_errors=independent_shape_errors(phasor, errors),
            onset=0,
            mean_square=0.5,
            flags=("sustained",),
            rings_down=False,
        )
        for tone, phasor, errors in zip(model.tones, removal.phasors, removal.errors, strict=True)
    ]


def _flag_harmonics(sustained: list[Term], rows: int) -> list[Term]:
    """Return sustained terms, which are given strongest first, with harmonics flagged and repeats dropped."""
    frequencies = np.array([term.exponent.imag for term in sustained])
    errors = np.sqrt([term.covariance[1, 1] for term in sustained])
    kept = []
    for term, multiple in zip(sustained, steady.multiples(frequencies, errors, rows), strict=True):
        if multiple == 0:
            kept.append(term)
        elif multiple > 1:
            kept.append(replace(term, flags=("sustained", "harmonic")))
        # A multiple of 1 is what a tone left behind, come back as a pole. It is no second oscillation.
    return kept


def terms(model: StochasticModel, low: float, high: float) -> list[Term]:
    """Return the oscillations between `low` and `high` cycles a row, and the slowest band's plain decays."""
    slowest = max(model.band_fits, key=lambda fit: fit.band.step)
    found = _tone_terms(model)
    for fit in model.band_fits:
        found += [term for term in band_terms(fit, low, high) if term.exponent.imag or fit is slowest]

    # A weak harmonic comes and goes with the order, but its frequency vouches for it.
    sustained_flags = (("sustained",), ("fragile", "sustained"))
    sustained = [term for term in found if term.flags in sustained_flags]
    others = [term for term in found if term.flags not in sustained_flags]
    sustained.sort(key=lambda term: (len(term.flags), -term.power(model.channel_scale)))
    sustained = _flag_harmonics(sustained, model.timeline.length)
    return [term for term in sustained if low <= term.exponent.imag / (2 * np.pi) <= high] + others
