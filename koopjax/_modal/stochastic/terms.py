"""The terms of a stochastic model, in the record's own rows and channels, with the reasons to doubt each."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from .. import steady
from .identify import BandFit, Stochastic
from .quality_flags import doubts
from .series import without
from .tones import wander

_SIDEBAND = 4.0  # standard deviations of a wandering frequency
_RINGING = 12.0  # a stretch's first power over the usual one


@dataclass(frozen=True, eq=False)
class Term:
    """Channel c holds Re(phasor[c] · exp(exponent · t)), where t counts rows from `onset`.

    Attributes:
        covariance: Of the exponent's real and imaginary parts.
        phasor: At the start of a ringdown. If the term is kept going, the root mean square of its envelope.
        errors: The standard error of each phasor, in any one direction.
        relative: The same once the phasors are divided by the largest.
        onset: A place on the timeline.
        duty: The term's mean square over the record, divided by |phasor|².
        ringing: Whether it is mostly the decay from one start.
        force: The variance that random forces add to its envelope in a row, divided by |phasor|².
        source: The fit that it comes from and its place among the poles there, or None for a tone.
    """

    exponent: complex
    covariance: Float[np.ndarray, "2 2"]
    phasor: Complex[np.ndarray, " channels"]
    errors: Float[np.ndarray, " channels"]
    relative: Float[np.ndarray, " channels"]
    onset: int
    duty: float
    flags: tuple[str, ...]
    ringing: bool
    force: float = 0.0
    source: tuple[BandFit, int] | None = None

    def power(self, spread: Float[np.ndarray, " channels"]) -> float:
        return float(self.duty * np.sum(np.abs(self.phasor / spread) ** 2))


def _start(fit: BandFit, k: int) -> tuple[float, complex, bool]:
    """The place from which a term is counted, its coordinate there, and whether it rings down from it."""
    coordinate, pole = fit.poles.best.coordinates[k], fit.poles.exponents[k]
    power = np.abs(coordinate) ** 2
    first = int(fit.series.starts[power[fit.series.starts].argmax()])
    early = next(span for span in fit.series.spans if span.start == first)
    usual = np.median(power) / np.log(2)
    # A record that is all ringdown has no usual level, but follows the decay.
    wave = np.exp(np.arange(early.stop - first) * complex(min(pole.real, 20 / len(power)), pole.imag))
    size = np.vdot(wave, coordinate[early]) / np.vdot(wave, wave)
    if power[first] > _RINGING * usual or np.sum(np.abs(size * wave) ** 2) > 0.8 * power.sum():
        return fit.decimation.centres[first], complex(size), True
    return fit.decimation.centres[0], complex(np.sqrt(power.mean())), False


def _swing(fit: BandFit, k: int) -> float:
    """The standard deviation of a sustained pole's frequency from one part of the record to the next."""
    time = (fit.decimation.firsts - fit.decimation.firsts[0]) / fit.band.step
    turn = fit.poles.exponents[k].imag
    size = max(time[-1] / 16, 10 * np.pi / turn)
    parts = (time / size).astype(int)
    # The pole's own coordinate would not do, as other poles take up its sidebands.
    outputs = without(fit.series.outputs, fit.series.known)
    envelope = (outputs @ fit.poles.best.duals[k]).conj() @ outputs * np.exp(-1j * turn * time)
    means = np.bincount(parts, envelope.real) + 1j * np.bincount(parts, envelope.imag)
    if np.count_nonzero(means[1:] * means[:-1]) < 2:
        return 0.0
    return wander(means, np.abs(means) ** 2)[1] / size / 1.96


def _of_band(fit: BandFit, low: float, high: float) -> list[Term]:
    best, step = fit.poles.best, fit.band.step
    channels, white = without(fit.channels.T, fit.series.known), best.fit.whitener @ best.fit.errors
    shapes, values = best.duals @ channels.T, np.exp(best.exponents)
    rest = channels - (shapes.T @ best.coordinates).real
    direct = rest @ white.T / fit.series.length
    outside = np.abs(fft.fft(rest - direct @ white)) ** 2 / fit.series.length**2
    halves = shapes / (1 + (values.imag != 0))[:, None]
    marks, found = doubts(fit.poles), []
    swings = {k: _swing(fit, k) + 1e-300 for k, flags in enumerate(marks) if flags == ("sustained",)}
    for k, pole in enumerate(fit.poles.exponents):
        cycles = pole.imag / (2 * np.pi * step)
        if pole.imag and not (max(low, fit.band.low) <= cycles <= min(high, fit.band.high) + 1e-12):
            continue
        # To first order a shape takes in some of every other, through the error of A.
        gaps = values[k] - np.concatenate([values, values.conj()])
        mixing = np.divide(1, gaps, out=np.zeros_like(gaps), where=np.abs(gaps) > 1e-12)
        mixing[len(values) :] *= values.imag != 0
        leak = direct + (np.vstack([halves, halves.conj()]).T * mixing) @ np.vstack(
            [best.pushes, best.pushes.conj()]
        )
        leak *= np.linalg.norm(best.duals[k])
        apart = outside @ np.abs(fft.fft(best.duals[k].conj())) ** 2
        top = int(np.abs(shapes[k]).argmax())
        shape = shapes[k] / (shapes[k, top] or 1.0)
        errors = np.sqrt((np.sum(np.abs(leak) ** 2, axis=1) + apart) / 2)
        relative = np.sum(np.abs(leak - np.outer(shape, leak[top])) ** 2, axis=1) + apart
        relative = np.sqrt((relative + np.abs(shape) ** 2 * apart[top]) / 2) / (abs(shapes[k, top]) or 1.0)
        flags, covariance = marks[k], fit.poles.covariance[k].copy()
        covariance[1, 1] = max(covariance[1, 1], swings.get(k, 0) ** 2)
        away = [abs(pole.imag - fit.poles.exponents[j].imag) / swing for j, swing in swings.items() if j != k]
        if not flags and min(away, default=np.inf) < _SIDEBAND:
            flags = ("unresolved",)
        exponent, (centre, size, ringing) = pole / step, _start(fit, k)
        # Back from the middle of a block to its first row.
        back = (len(fit.decimation.taps) - 1) / 2
        bounded = complex(np.clip(exponent.real, -1 / (back + 1), 1 / (back + 1)), exponent.imag)
        factor = size * np.exp(-bounded * back * ringing) / fit.decimation.gain(np.array(bounded))
        duty = (
            np.mean(np.abs(best.coordinates[k]) ** 2)
            / (abs(size) ** 2 + 1e-300)
            / (1 + (values[k].imag != 0))
        )
        force = np.sum(np.abs(best.pushes[k]) ** 2) / (abs(size) ** 2 + 1e-300) / step
        found.append(
            Term(
                exponent, covariance / step**2, shapes[k] * factor, errors * abs(factor), relative,
                round(centre - back), float(duty), flags, ringing, float(force), (fit, k),
            )
        )  # fmt: skip
    return found


def _of_tones(model: Stochastic) -> list[Term]:
    found = []
    for tone, phasor, errors in zip(model.tones, model.removal.phasors, model.removal.errors, strict=True):
        top = int(np.abs(phasor).argmax())
        relative = np.hypot(errors, np.abs(phasor / phasor[top]) * errors[top]) / abs(phasor[top])
        covariance = np.diag(np.square(tone.errors))
        found.append(Term(tone.exponent, covariance, phasor, errors, relative, 0, 0.5, ("sustained",), False))
    return found


def _named(terms: list[Term], rows: int) -> list[Term]:
    """Sustained terms, strongest first, with harmonics flagged."""
    turns, errors = np.reshape([(t.exponent.imag, t.covariance[1, 1] ** 0.5) for t in terms], (-1, 2)).T
    # What a tone leaves behind can come back as a pole, which is no second oscillation.
    each = zip(terms, steady.multiples(turns, errors, rows), strict=True)
    return [replace(t, flags=("sustained", "harmonic")) if times else t for t, times in each if times != 1]


def terms(model: Stochastic, low: float, high: float) -> list[Term]:
    """The terms that oscillate between `low` and `high` cycles a row, and the slowest fit's plain decays."""
    slowest = max(model.fits, key=lambda fit: fit.band.step)
    found = _of_tones(model)
    for fit in model.fits:
        found += [term for term in _of_band(fit, low, high) if term.exponent.imag or fit is slowest]
    # A weak harmonic comes and goes with the order, but its place vouches for it.
    kinds = (("sustained",), ("fragile", "sustained"))
    going, rest = ([term for term in found if (term.flags in kinds) == wanted] for wanted in (True, False))
    going = _named(
        sorted(going, key=lambda term: (len(term.flags), -term.power(model.spread))), len(model.line.labels)
    )
    return [term for term in going if low <= term.exponent.imag / (2 * np.pi) <= high] + rest
