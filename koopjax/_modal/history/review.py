"""Check each oscillation of a fitted model against the record, for change, growth and forcing.

A model with constant poles fits a changing mode or a passing forcing with several poles side by side, and
then doubts each of them. So the oscillations are reviewed strongest first, whatever their flags. One that
turns out to change or to be forced takes in its other pieces, and loses the doubts that they caused.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..._io.record import Record
from .. import steady
from ..model_fit import Change, Episode, LocalEstimate, ModelFit, Oscillation
from .change import ChangeTest, FalseAlarms, Quantity, Segmentation, StretchFit
from .forcing import Envelope, envelope_of
from .isolation import Isolator, ModeSignal

# The chance that a steady record gets the flag "changing" on any of its modes. The largest share goes to
# the change that matters most, a recent fall in damping.
_FALSE_ALARMS = FalseAlarms(recent_fall=0.02, damping=0.008, frequency=0.008)

# The chance, for each steady mode, of the weaker finding that only withholds the verdict "above". A higher
# value would catch growth sooner, and would leave more healthy modes undecided.
_WARNING_FALSE_ALARM = FalseAlarms(recent_fall=0.06)

# The doubts that a change or a forcing can cause. An oscillation that has one is reviewed only if it holds
# this share of the energy, as the many weak ones would use up the false alarms.
_DOUBTS = frozenset({"noise", "fragile", "unresolved"})
_MIN_SHARE_IF_DOUBTED = 0.05

_MIN_CYCLES = 8  # A shorter record cannot show two stretches.
_MAX_DAMPING = 0.3  # A broader pole has no envelope to speak of.

# Growth is flagged at this many standard errors. Less is asked of the recent stretch once a change is
# certain, because that finding has already paid for the search.
_GROWTH_ERRORS = 3.0
_RECENT_GROWTH_ERRORS = 1.645
_MIN_GROWTH = 0.2  # E-foldings over the stretch, which is a rise of 22%.

# Two poles are pieces of one oscillation only if their shapes, or else their isolated waveforms, have this
# squared correlation. For shapes it is known as the modal assurance criterion.
_MIN_AGREEMENT = 0.8

# A forcing takes in the poles within its range of frequencies, widened by this share, that are in doubt or
# whose half-width is under this share of that range. A broader one is a mode on which the forcing lies.
_SWEEP_MARGIN = 0.01
_MAX_PIECE_WIDTH = 0.25

# An oscillation whose frequency moves, and which has less damping than this all the while, is a forcing that
# wanders, even if the grid's response to it is not level.
_MAX_WANDERING_DAMPING = 0.005

# A fundamental is taken to be forced on the word of its harmonics only below this damping ratio. Above it,
# its frequency is too vague to rule out a coincidence.
_MAX_FUNDAMENTAL_DAMPING = 0.03

_NORMAL_95 = 1.96


class _Finding(NamedTuple):
    """A reviewed oscillation. All but the first field are None for a steady mode.

    Attributes:
        oscillation: With its new flags, and its change or episode.
        envelope: Its envelope.
        sweep: The lowest and highest frequency that it takes, in radians a row.
        pooled: Its exponent and covariance over the whole record, for use if the model's is only a piece.
    """

    oscillation: Oscillation
    envelope: Envelope | None = None
    sweep: tuple[float, float] | None = None
    pooled: tuple[complex, Float[np.ndarray, "2 2"]] | None = None


def _with_flags(
    oscillation: Oscillation, add: tuple[str, ...] = (), drop: frozenset[str] = frozenset()
) -> Oscillation:
    kept = [flag for flag in oscillation.flags if flag not in drop]
    return replace(oscillation, flags=tuple(dict.fromkeys([*kept, *add])))


def _damping(exponent: complex) -> float:
    return -exponent.real / abs(exponent)


def _is_growing(
    exponent: complex, covariance: Float[np.ndarray, "2 2"], length: float, errors: float
) -> bool:
    return bool(exponent.real > max(errors * np.sqrt(covariance[0, 0]), _MIN_GROWTH / length))


def _episode(isolator: Isolator, envelope: Envelope) -> Episode:
    course = envelope.course
    signal = envelope.signal
    return Episode(
        start=isolator.seconds(signal.position(course.active.start) if course.starts_inside else 0),
        end=isolator.seconds(signal.position(course.active.stop)),
        peak_time=isolator.seconds(signal.position(course.peak + 0.5)),
        peak_amplitude=np.abs(envelope.channel_phasors(isolator.outputs, around=course.peak)),
        starts_inside=course.starts_inside,
        ends_inside=course.ends_inside,
    )


def _as_forced(isolator: Isolator, oscillation: Oscillation, envelope: Envelope) -> _Finding:
    """Return the oscillation as a forced one, whose pooled frequency has an interval that spans its wander."""
    step = envelope.signal.step
    core = envelope.course.core
    duration = (core.stop - core.start) * step
    frequencies, weights = envelope.frequencies(core)
    frequencies = frequencies / step
    mean = float(np.average(frequencies, weights=weights))
    wander = np.quantile(np.abs(frequencies - mean), 0.95, weights=weights, method="inverted_cdf")
    # A forcing has no damping. What lasts for a time T cannot be told from a rate, or a shift, of 1/T.
    covariance = np.diag([1 / duration**2, 1 / duration**2 + (wander / _NORMAL_95) ** 2])
    reach = wander + 2 * np.pi / duration + _SWEEP_MARGIN * mean
    forced = _with_flags(oscillation, add=("sustained",), drop=_DOUBTS)
    forced = replace(forced, episode=_episode(isolator, envelope))
    return _Finding(forced, envelope, (mean - reach, mean + reach), (1j * mean, covariance))


def _change(isolator: Isolator, signal: ModeSignal, found: Segmentation, *, is_clear: bool) -> Change:
    def local(stretch: StretchFit) -> LocalEstimate:
        return LocalEstimate(
            start=isolator.seconds(0 if stretch is found.stretches[0] else signal.position(stretch.first)),
            end=isolator.seconds(signal.position(stretch.stop)),
            exponent=stretch.exponent / signal.step,
            covariance=stretch.covariance / signal.step**2,
        )

    visible = [stretch for stretch in found.stretches if stretch.is_visible] or found.stretches
    return Change(
        time=isolator.seconds(signal.position(found.change_sample)),
        recent=local(visible[-1]),
        worst=local(min(visible, key=lambda stretch: stretch.damping)),
        in_damping=Quantity.DAMPING in found.quantities,
        in_frequency=Quantity.FREQUENCY in found.quantities,
        is_clear=is_clear,
    )


def _as_changing(
    isolator: Isolator, oscillation: Oscillation, envelope: Envelope, found: Segmentation
) -> _Finding:
    """Return the oscillation as a changing one, whose pooled exponent is the mean over its stretches."""
    signal = envelope.signal
    stretches = [stretch for stretch in found.stretches if stretch.is_visible] or found.stretches
    recent = stretches[-1]
    flags: tuple[str, ...] = ("changing",)
    if _is_growing(recent.exponent, recent.covariance, recent.stop - recent.first, _RECENT_GROWTH_ERRORS):
        flags = ("growing", "changing")
    changing = _with_flags(oscillation, add=flags, drop=_DOUBTS | {"sustained", "harmonic"})
    changing = replace(changing, change=_change(isolator, signal, found, is_clear=True))

    exponents = np.array([stretch.exponent for stretch in stretches]) / signal.step
    variances = np.array([np.diag(stretch.covariance) for stretch in stretches]) / signal.step**2
    weights = 1 / (variances[:, 0] + 1e-300)
    weights /= weights.sum()
    mean = complex(weights @ exponents)
    variance = weights**2 @ variances
    variance[1] += weights @ (exponents.imag - mean.imag) ** 2
    # Each stretch's line is as wide as its damping and its shortness make it.
    lengths = np.array([stretch.stop - stretch.first for stretch in stretches]) * signal.step
    widths = np.abs(exponents.real) + np.pi / lengths
    sweep = float(np.min(exponents.imag - widths)), float(np.max(exponents.imag + widths))
    return _Finding(changing, envelope, sweep, (mean, np.diag(variance)))


def _line_of(oscillation: Oscillation, rows: int) -> tuple[float, float]:
    """Return the frequencies that the record cannot tell from a narrow oscillation's own."""
    reach = _NORMAL_95 * np.sqrt(oscillation.covariance[1, 1]) + np.pi / rows
    return oscillation.exponent.imag - reach, oscillation.exponent.imag + reach


def _examine_sustained(isolator: Isolator, oscillation: Oscillation, signal: ModeSignal) -> _Finding | None:
    """Check an oscillation that the model calls sustained. None means that it must be tested for change."""
    envelope = envelope_of(signal, recentre=False)
    cleared = envelope.cleared()
    line = _line_of(oscillation, isolator.outputs.length)
    if cleared.decays_visibly():
        exponent, covariance = cleared.mean_exponent()
        decaying = replace(_with_flags(oscillation, drop=frozenset({"sustained"})), rings_down=True)
        return _Finding(decaying, cleared, line, (exponent / signal.step, covariance / signal.step**2))
    if cleared.grows_visibly():
        return None
    if envelope.is_wandering_forcing() or envelope.is_forced_burst():
        return _as_forced(isolator, oscillation, envelope_of(signal))
    if envelope.may_be_spell_of_low_damping():
        return None
    return _Finding(replace(oscillation, episode=_episode(isolator, cleared)), cleared, line)


def _examine(
    isolator: Isolator, oscillation: Oscillation, share_of_alarms: float, has_inputs: bool
) -> _Finding:
    """Return what the record says of one oscillation."""
    signal = isolator.isolate(oscillation.exponent, oscillation.phasor)
    if signal.samples.linked().sum() < _MIN_CYCLES * signal.period or not signal.samples.values.any():
        return _Finding(oscillation)
    is_sustained = "sustained" in oscillation.flags
    if is_sustained and (finding := _examine_sustained(isolator, oscillation, signal)):
        return finding
    envelope = envelope_of(signal)
    grows = envelope.cleared().grows_visibly() if is_sustained else envelope.grows_visibly()
    # What a known input drives is explained already, however it comes and goes.
    if not (has_inputs or grows) and (envelope.is_wandering_forcing() or envelope.is_forced_burst()):
        return _as_forced(isolator, oscillation, envelope)

    test = ChangeTest(signal)
    if found := test.search(FalseAlarms(*(share_of_alarms * chance for chance in _FALSE_ALARMS))):
        is_undamped = all(abs(stretch.damping) < _MAX_WANDERING_DAMPING for stretch in found.stretches)
        if (
            is_undamped
            and Quantity.FREQUENCY in found.quantities
            and not (grows or envelope.decays_visibly())
        ):
            return _as_forced(isolator, oscillation, envelope)
        return _as_changing(isolator, oscillation, envelope, found)
    if is_sustained:
        if grows:
            return _Finding(_with_flags(oscillation, add=("growing",), drop=frozenset({"sustained"})))
        return _Finding(replace(oscillation, episode=_episode(isolator, envelope)))
    if found := test.search(_WARNING_FALSE_ALARM):
        oscillation = replace(oscillation, change=_change(isolator, signal, found, is_clear=False))
    return _Finding(oscillation)


def _agree(first: Complex[np.ndarray, " n"], second: Complex[np.ndarray, " n"]) -> bool:
    norms = np.vdot(first, first).real * np.vdot(second, second).real
    return bool(abs(np.vdot(first, second)) ** 2 > _MIN_AGREEMENT * norms)


def _is_piece(
    isolator: Isolator, other: Oscillation, finding: _Finding, spread: Float[np.ndarray, " channels"]
) -> bool:
    """Return whether `other` is only another pole of the oscillation that was found."""
    if finding.sweep is None or finding.envelope is None:
        return False
    low, high = finding.sweep
    half_width = abs(other.exponent.real)
    is_doubted = bool(_DOUBTS & set(other.flags))
    # A pole that is in doubt may lie anywhere within its own width.
    slack = half_width if is_doubted else 0.0
    if not low - slack <= other.exponent.imag <= high + slack:
        return False
    if finding.oscillation.change is None and not is_doubted:
        is_narrow = "sustained" in other.flags or half_width < _MAX_PIECE_WIDTH * (high - low)
        # Beside a steady tone, a pole that the model trusts is an oscillation of its own.
        if finding.pooled is None or not is_narrow:
            return False
    if _agree(finding.oscillation.phasor / spread, other.phasor / spread):
        return True
    # Pieces that nearly cancel each other can have any shape, but they still isolate the same waveform.
    rows = isolator.outputs.length
    envelope = envelope_of(isolator.isolate(other.exponent, other.phasor), recentre=False)
    return _agree(finding.envelope.waveform(rows), envelope.waveform(rows))


def _pooled(isolator: Isolator, finding: _Finding) -> Oscillation:
    """Return the oscillation with its exponent and phasors taken from the record, and not from the model."""
    assert finding.pooled is not None and finding.envelope is not None
    oscillation = finding.oscillation
    exponent, covariance = finding.pooled
    envelope = finding.envelope
    phasor = envelope.channel_phasors(isolator.outputs)
    mean_square = np.abs(phasor) ** 2 / 2
    rings_down = oscillation.rings_down and oscillation.change is None and oscillation.episode is None
    onset = 0
    if rings_down:
        phasor = envelope.channel_phasors(isolator.outputs, around=envelope.course.peak)
        onset = isolator.row(envelope.signal.position(envelope.course.peak))
    scaling = np.abs(phasor).max() / (np.abs(oscillation.phasor).max() + 1e-300)
    return replace(
        oscillation,
        exponent=exponent,
        covariance=covariance,
        phasor=phasor,
        amplitude_error=oscillation.amplitude_error * scaling,
        mean_square=mean_square,
        onset=onset,
        rings_down=rings_down,
        energy_error=None,
        simulation=None,
    )


def _energy(oscillation: Oscillation, spread: Float[np.ndarray, " channels"]) -> float:
    return float(np.sum(oscillation.mean_square / spread**2))


def _link_harmonics(isolator: Isolator, oscillations: list[Oscillation]) -> list[Oscillation]:
    """Flag the harmonics among oscillations that are given strongest first, and make their flags agree.

    A harmonic is sustained only if its fundamental is. So a fundamental that neither decays nor grows is
    given the flag, and otherwise the harmonic loses it.
    """
    linked = list(oscillations)
    for k, harmonic in enumerate(oscillations):
        if "sustained" not in harmonic.flags:
            continue
        linked[k] = _with_flags(harmonic, drop=frozenset({"harmonic"}))
        for j, base in enumerate(linked[:k]):
            is_narrow = _damping(base.exponent) < _MAX_FUNDAMENTAL_DAMPING
            if not is_narrow or {"harmonic", "noise", "slow"} & set(base.flags):
                continue
            frequencies = harmonic.exponent.imag, base.exponent.imag
            errors = np.sqrt([harmonic.covariance[1, 1], base.covariance[1, 1]])
            if not steady.is_harmonic(frequencies[0], errors[0], frequencies[1], errors[1]):
                continue
            linked[k] = _with_flags(harmonic, add=("harmonic",), drop=frozenset({"fragile"}))
            if "sustained" not in base.flags:
                envelope = envelope_of(isolator.isolate(base.exponent, base.phasor))
                if "growing" in base.flags or envelope.decays_visibly():
                    linked[k] = replace(_with_flags(linked[k], drop=frozenset({"sustained"})), episode=None)
                else:
                    unchanged = replace(_with_flags(base, drop=frozenset({"changing"})), change=None)
                    linked[j] = _pooled(isolator, _as_forced(isolator, unchanged, envelope))
            break
    return linked


def review(record: Record, fit: ModelFit) -> ModelFit:
    """Return the fit with each oscillation's change or episode, and with the flags that follow from them."""
    rows = len(record.values)
    by_energy = sorted(fit.oscillations, key=lambda each: -_energy(each, fit.spread))
    resonant = [
        each for each in by_energy if "slow" not in each.flags and _damping(each.exponent) < _MAX_DAMPING
    ]
    total_energy = sum(_energy(each, fit.spread) for each in resonant) + 1e-300
    shares = {each: _energy(each, fit.spread) / total_energy for each in resonant}
    candidates = [
        each
        for each in resonant
        if "sustained" in each.flags or not _DOUBTS & set(each.flags) or shares[each] >= _MIN_SHARE_IF_DOUBTED
    ]
    if not candidates:
        return fit

    isolator = Isolator(record, fit.disturbances)
    reviewed = {each: each for each in by_energy}
    for oscillation in candidates:
        if oscillation not in reviewed:
            continue
        # Half of the false alarms are shared out equally, and half by energy, as trouble raises the energy.
        share_of_alarms = (1 / len(candidates) + shares[oscillation]) / 2
        finding = _examine(isolator, oscillation, share_of_alarms, bool(record.inputs))
        later = by_energy[by_energy.index(oscillation) + 1 :]
        pieces = [
            other for other in later if other in reviewed and _is_piece(isolator, other, finding, fit.spread)
        ]
        for piece in pieces:
            del reviewed[piece]

        result = finding.oscillation
        was_misread = bool(_DOUBTS & set(oscillation.flags)) or ("sustained" in oscillation.flags) != (
            "sustained" in result.flags
        )
        # A drifting frequency widens the line, which the model takes for damping.
        drifts = result.change is not None and result.change.in_frequency
        if finding.pooled and (pieces or was_misread or drifts):
            result = _pooled(isolator, finding)
        elif not (_DOUBTS | {"sustained", "changing"}) & set(result.flags):
            if _is_growing(result.exponent, result.covariance, rows, _GROWTH_ERRORS):
                result = _with_flags(result, add=("growing",))
        reviewed[oscillation] = result

    oscillations = _link_harmonics(isolator, list(reviewed.values()))
    if len(oscillations) < len(fit.oscillations):
        oscillations = [replace(each, energy_error=None) for each in oscillations]
    return replace(fit, oscillations=tuple(oscillations))
