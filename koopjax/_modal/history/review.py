"""Check each oscillation of a fitted model against the record, for change, growth and forcing.

A model with constant poles fits a changing mode or a passing forcing with several poles side by side, and
then doubts each of them. So the oscillations are reviewed strongest first, whatever their flags. One that
turns out to change or to be forced takes in its other pieces, and loses the doubts that they caused.
"""

from collections.abc import Callable, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..._io.record import Record
from ..._results.mode_flags import NOT_COUNTED, Flag
from .. import steady
from ..model_fit import Change, Episode, LocalEstimate, ModelFit, Oscillation
from ..stretches import TooShortError
from .change import ChangeTest, FalseAlarms, Quantity, Segmentation, StretchFit, damping_differs
from .forcing import Envelope, envelope_of
from .isolation import Isolator, ModeSignal

# The chance that a steady record gets the flag "changing" on any of its modes. The sum is well under 5%,
# because loads that change in strength raise the true rate. A recent fall needs the least, as the weaker
# finding below guards its verdict. Five times as much would flag only 1 more in 100 late growths (tuned).
_FALSE_ALARMS = FalseAlarms(recent_fall=0.003, damping=0.006, frequency=0.006)

# The chance, for each steady mode, of the weaker finding that only withholds the verdict "above". A higher
# value would catch growth sooner, and would leave more healthy modes undecided.
_WARNING_FALSE_ALARM = FalseAlarms(recent_fall=0.05)

# The doubts that a change or a forcing can cause. An oscillation that has one is reviewed only if it holds
# this share of the energy, as the many weak ones would use up the false alarms.
_DOUBTS: frozenset[str] = frozenset({Flag.NOISE, Flag.FRAGILE, Flag.UNRESOLVED})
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

# A frequency may match a multiple by chance. So unless both are sustained and their intervals narrow, the
# harmonic must also follow the fundamental's phase, with this squared correlation.
_MIN_PHASE_LOCKING = 0.5
_MAX_FUNDAMENTAL_DAMPING = 0.03  # A broader line has no phase to follow, beyond a few cycles.

# Two poles overlap if they are closer than this many times the sum of their half-widths, or than one
# Fourier bin for each.
_OVERLAP_HALF_WIDTHS = 1.5

# The modes are fitted again without the rows of a passing forcing if that holds this share of the energy,
# and leaves this share of the rows. A weaker one does them little harm, and a longer one is nearly steady.
_MIN_SHARE_FOR_REFIT = 0.05
_MIN_ROWS_LEFT = 0.5

# In that second fit, a pole this near a forcing's frequency, as a share of it, and with less damping than
# that, is the tail of the forcing beyond its edges.
_TAIL_DISTANCE = 0.04

_NORMAL_95 = 1.96


@dataclass(frozen=True, eq=False)
class _Subject:
    """An oscillation under review, with the views of it that several checks share.

    Attributes:
        isolator: The record.
        oscillation: As the model found it.
        is_split: Whether another pole of the same shape overlaps it, so that both may be pieces of one.
    """

    isolator: Isolator
    oscillation: Oscillation
    is_split: bool = False

    @cached_property
    def signal(self) -> ModeSignal:
        return self.isolator.isolate(self.oscillation.exponent, self.oscillation.phasor)

    @property
    def can_be_followed(self) -> bool:
        samples = self.signal.samples
        return bool(samples.linked().sum() >= _MIN_CYCLES * self.signal.period and samples.values.any())

    @property
    def is_sustained(self) -> bool:
        return Flag.SUSTAINED in self.oscillation.flags

    @property
    def is_nonlinear_swing(self) -> bool:
        """Whether the oscillation is already explained as a decay whose frequency follows its amplitude."""
        return (
            Flag.MODULATED in self.oscillation.flags and self.oscillation.rings_down and not self.is_sustained
        )

    @cached_property
    def envelope(self) -> Envelope:
        """The envelope about the mean frequency of all that lies near the pole."""
        return envelope_of(self.signal)

    @cached_property
    def cleared(self) -> Envelope:
        """The envelope about the pole's own frequency, smoothed until it stands clear of the background."""
        return envelope_of(self.signal, recentre=False).cleared()

    @property
    def grows(self) -> bool:
        return (self.cleared if self.is_sustained else self.envelope).grows_visibly()


class _Finding(NamedTuple):
    """A reviewed oscillation. A steady mode has only the first field.

    Attributes:
        oscillation: With its new flags, and its change or episode.
        envelope: Its envelope.
        sweep: The lowest and highest frequency that it takes, in radians a row.
        pooled: Its exponent and covariance over the whole record, for use if the model's is only a piece.
        is_smooth: Whether its envelope is so clean that no other mode of its shape can lie near it.
    """

    oscillation: Oscillation
    envelope: Envelope | None = None
    sweep: tuple[float, float] | None = None
    pooled: tuple[complex, Float[np.ndarray, "2 2"]] | None = None
    is_smooth: bool = False


def _with_flags(
    oscillation: Oscillation, add: tuple[str, ...] = (), drop: Set[str] = frozenset()
) -> Oscillation:
    kept = [flag for flag in oscillation.flags if flag not in drop]
    return replace(oscillation, flags=tuple(dict.fromkeys(map(str, [*kept, *add]))))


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
    """Return the oscillation as a forced one. The interval of its pooled frequency spans its wander."""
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
    forced = _with_flags(oscillation, add=(Flag.SUSTAINED,), drop=_DOUBTS)
    forced = replace(forced, episode=_episode(isolator, envelope))
    is_smooth = envelope.stands_alone()
    return _Finding(forced, envelope, (mean - reach, mean + reach), (1j * mean, covariance), is_smooth)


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
    flags: tuple[str, ...] = (Flag.CHANGING,)
    if _is_growing(recent.exponent, recent.covariance, recent.stop - recent.first, _RECENT_GROWTH_ERRORS):
        flags = (Flag.GROWING, Flag.CHANGING)
    changing = _with_flags(oscillation, add=flags, drop=_DOUBTS | {Flag.SUSTAINED, Flag.HARMONIC})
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


def _check_forcing(subject: _Subject, *, has_inputs: bool) -> _Finding | None:
    """Return the oscillation as a forced one if its envelope shows that, or else None."""
    # What a known input drives is explained already, however it comes and goes.
    if has_inputs or subject.grows:
        return None
    # Beats with a neighbour can give a plain ringdown the envelope of a burst.
    if subject.oscillation.rings_down and not (subject.oscillation.flags or subject.is_split):
        return None
    if subject.is_sustained and subject.cleared.decays_visibly():
        return None
    if subject.envelope.is_wandering_forcing() or subject.envelope.is_forced_burst():
        return _as_forced(subject.isolator, subject.oscillation, subject.envelope)
    return None


def _check_sustained(subject: _Subject) -> _Finding | None:
    """Check an oscillation that the model calls sustained. None means that it must be tested for change."""
    oscillation = subject.oscillation
    cleared = subject.cleared
    line = _line_of(oscillation, subject.isolator.outputs.length)
    if cleared.decays_visibly():
        exponent, covariance = cleared.mean_exponent(cleared.course.active)
        step = subject.signal.step
        decaying = replace(_with_flags(oscillation, drop={Flag.SUSTAINED}), rings_down=True)
        return _Finding(decaying, cleared, line, (exponent / step, covariance / step**2))
    if subject.grows or subject.envelope.may_be_spell_of_low_damping():
        return None
    return _Finding(replace(oscillation, episode=_episode(subject.isolator, cleared)), cleared, line)


def _check_corner(subject: _Subject) -> _Finding | None:
    """Return the oscillation as a changing one if it decays freely at one rate, and then at another.

    The autoregression is blind to this. With no random loads, it predicts any smooth envelope.
    """
    if (parts := subject.envelope.corner()) is None:
        return None
    middle = (parts[0].stop + parts[1].start) // 2
    edges = (0, middle), (middle, subject.signal.samples.length)
    before, after = (
        StretchFit(first, stop, *subject.envelope.mean_exponent(part), error_variance=np.nan, is_visible=True)
        for (first, stop), part in zip(edges, parts, strict=True)
    )
    if not damping_differs(before.damping, after.damping):
        return None
    found = Segmentation([before, after], frozenset({Quantity.DAMPING}), middle)
    return _as_changing(subject.isolator, subject.oscillation, subject.envelope, found)._replace(
        is_smooth=True
    )


def _check_change(subject: _Subject, share_of_alarms: float) -> _Finding:
    """Return what the record says of an oscillation that is not plainly forced."""
    if (subject.is_split or subject.is_nonlinear_swing) and (finding := _check_corner(subject)):
        return finding
    if subject.is_nonlinear_swing:
        return _Finding(subject.oscillation)
    if subject.is_sustained and (finding := _check_sustained(subject)):
        return finding
    isolator = subject.isolator
    oscillation = subject.oscillation
    test = ChangeTest(subject.signal)
    false_alarms = FalseAlarms(*(share_of_alarms * chance for chance in _FALSE_ALARMS))
    if oscillation.rings_down and not oscillation.flags:
        # Once a plain ringdown has faded, the nearest mode that is left would pass for its new frequency.
        false_alarms = false_alarms._replace(frequency=0.0)
    if found := test.search(false_alarms):
        envelope = subject.envelope
        typical_damping = np.median([abs(stretch.damping) for stretch in found.stretches])
        wanders = Quantity.FREQUENCY in found.quantities and typical_damping < _MAX_WANDERING_DAMPING
        if wanders and not (subject.grows or envelope.decays_visibly()):
            return _as_forced(isolator, oscillation, envelope)
        return _as_changing(isolator, oscillation, envelope, found)
    if subject.is_sustained and subject.grows:
        return _Finding(_with_flags(oscillation, add=(Flag.GROWING,), drop={Flag.SUSTAINED}))
    if subject.is_sustained:
        return _Finding(replace(oscillation, episode=_episode(isolator, subject.cleared)))
    if found := test.search(_WARNING_FALSE_ALARM):
        oscillation = replace(oscillation, change=_change(isolator, subject.signal, found, is_clear=False))
    return _Finding(oscillation)


def _squared_correlation(first: Complex[np.ndarray, " n"], second: Complex[np.ndarray, " n"]) -> float:
    norms = np.vdot(first, first).real * np.vdot(second, second).real
    return float(abs(np.vdot(first, second)) ** 2 / (norms + 1e-300))


def _is_piece(
    isolator: Isolator, other: Oscillation, finding: _Finding, spread: Float[np.ndarray, " channels"]
) -> bool:
    """Return whether `other` is only another pole of the oscillation that was found."""
    if finding.sweep is None or finding.envelope is None:
        return False
    low, high = finding.sweep
    half_width = abs(other.exponent.real)
    is_doubted = bool(_DOUBTS & set(other.flags))
    # A mode that loads keep going is there at other times too, so no clean envelope accounts for it.
    is_accounted_for = finding.is_smooth and other.rings_down
    # A pole that is in doubt may lie anywhere within its own width.
    slack = _OVERLAP_HALF_WIDTHS * half_width if is_accounted_for else half_width if is_doubted else 0.0
    if not low - slack <= other.exponent.imag <= high + slack:
        return False
    # A pole that clearly grows must not vanish into an oscillation that does not.
    is_calm = finding.oscillation.change is not None and Flag.GROWING not in finding.oscillation.flags
    if is_calm and other.exponent.real > _GROWTH_ERRORS * np.sqrt(other.covariance[0, 0]):
        return False
    if finding.oscillation.change is None and not (is_doubted or is_accounted_for):
        is_narrow = Flag.SUSTAINED in other.flags or half_width < _MAX_PIECE_WIDTH * (high - low)
        # Beside a steady tone, a pole that the model trusts is an oscillation of its own.
        if finding.pooled is None or not is_narrow:
            return False
    if _squared_correlation(finding.oscillation.phasor / spread, other.phasor / spread) > _MIN_AGREEMENT:
        return True
    # Pieces that nearly cancel each other can have any shape, but they still isolate the same waveform.
    subject = _Subject(isolator, other)
    if not subject.can_be_followed:
        return False
    rows = isolator.outputs.length
    return (
        _squared_correlation(finding.envelope.waveform(rows), subject.envelope.waveform(rows))
        > _MIN_AGREEMENT
    )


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


def _is_phase_locked(harmonic: _Subject, fundamental: _Subject) -> bool:
    """Return whether the harmonic's phase is a whole multiple of the fundamental's, up to a constant."""
    if not (harmonic.can_be_followed and fundamental.can_be_followed):
        return False
    rows = harmonic.isolator.outputs.length
    multiple = round(harmonic.oscillation.exponent.imag / fundamental.oscillation.exponent.imag)
    observed = harmonic.cleared.waveform(rows)
    expected = np.abs(observed) * np.exp(1j * multiple * np.angle(fundamental.envelope.waveform(rows)))
    return _squared_correlation(observed, expected) > _MIN_PHASE_LOCKING


def _is_harmonic(candidate: _Subject, fundamental: _Subject) -> bool:
    """Return whether one oscillation is another's harmonic, by frequency and, if need be, by phase."""
    if {Flag.HARMONIC, Flag.NOISE, *NOT_COUNTED} & set(fundamental.oscillation.flags):
        return False
    if not fundamental.is_sustained and _damping(fundamental.oscillation.exponent) > _MAX_FUNDAMENTAL_DAMPING:
        return False
    frequencies_and_errors = (
        candidate.oscillation.exponent.imag,
        np.sqrt(candidate.oscillation.covariance[1, 1]),
        fundamental.oscillation.exponent.imag,
        np.sqrt(fundamental.oscillation.covariance[1, 1]),
    )
    if candidate.is_sustained and fundamental.is_sustained and steady.is_harmonic(*frequencies_and_errors):
        return True
    return steady.is_harmonic(*frequencies_and_errors, allow_vague=True) and _is_phase_locked(
        candidate, fundamental
    )


def _link_harmonics(isolator: Isolator, oscillations: list[Oscillation]) -> list[Oscillation]:
    """Flag the harmonics among oscillations that are given strongest first, and make their flags agree.

    A harmonic is sustained only if its fundamental is. So a fundamental that neither decays nor grows is
    given the flag, and otherwise the harmonic loses it.
    """
    linked = list(oscillations)
    for k, harmonic in enumerate(oscillations):
        if not {Flag.SUSTAINED, Flag.GROWING} & set(harmonic.flags):
            continue
        linked[k] = _with_flags(harmonic, drop={Flag.HARMONIC})
        for j, base in enumerate(linked[:k]):
            fundamental = _Subject(isolator, base)
            if not _is_harmonic(_Subject(isolator, harmonic), fundamental):
                continue
            linked[k] = _with_flags(harmonic, add=(Flag.HARMONIC,), drop={Flag.FRAGILE})
            if fundamental.is_sustained or Flag.SUSTAINED not in harmonic.flags:
                break
            if Flag.GROWING in base.flags or fundamental.envelope.decays_visibly():
                linked[k] = replace(_with_flags(linked[k], drop={Flag.SUSTAINED}), episode=None)
            else:
                unchanged = replace(_with_flags(base, drop={Flag.CHANGING}), change=None)
                linked[j] = _pooled(isolator, _as_forced(isolator, unchanged, fundamental.envelope))
            break
    return linked


def _is_split(oscillation: Oscillation, fit: ModelFit) -> bool:
    """Return whether another pole of the same shape overlaps this one, and the model flags either."""
    resolution = 2 * np.pi / len(fit.fitted)
    return any(
        abs(other.exponent.imag - oscillation.exponent.imag)
        < _OVERLAP_HALF_WIDTHS * (abs(other.exponent.real) + abs(oscillation.exponent.real)) + 2 * resolution
        and _squared_correlation(other.phasor / fit.spread, oscillation.phasor / fit.spread) > _MIN_AGREEMENT
        for other in fit.oscillations
        if other is not oscillation and (other.flags or oscillation.flags)
    )


def _flag_steady_growth(oscillation: Oscillation, rows: int) -> Oscillation:
    """Flag an oscillation that the model trusts, and that grows over the record as a whole."""
    is_plain = not (_DOUBTS | NOT_COUNTED | {Flag.SUSTAINED, Flag.CHANGING}) & set(oscillation.flags)
    if is_plain and _is_growing(oscillation.exponent, oscillation.covariance, rows, _GROWTH_ERRORS):
        return _with_flags(oscillation, add=(Flag.GROWING,))
    return oscillation


def _candidates(fit: ModelFit) -> dict[Oscillation, float]:
    """Return the oscillations to review, strongest first, each with its share of the resonant energy."""
    energies = {
        each: _energy(each, fit.spread)
        for each in fit.oscillations
        if not NOT_COUNTED & set(each.flags) and _damping(each.exponent) < _MAX_DAMPING
    }
    total = sum(energies.values()) + 1e-300
    shares = {}
    for each in sorted(energies, key=lambda each: -energies[each]):
        flags = set(each.flags)
        is_weak = (
            _DOUBTS & flags and Flag.SUSTAINED not in flags and energies[each] < _MIN_SHARE_IF_DOUBTED * total
        )
        # The ringdown model flags a wave unless one constant pole explains it down to the sensor noise.
        is_explained = fit.model == "ringdown" and not (flags or fit.warnings or _is_split(each, fit))
        is_harmonic_of_swing = Flag.HARMONIC in flags and Flag.SUSTAINED not in flags
        if not (is_weak or is_explained or is_harmonic_of_swing):
            shares[each] = energies[each] / total
    return shares


def _conclude(
    isolator: Isolator, original: Oscillation, finding: _Finding, *, had_pieces: bool
) -> Oscillation:
    """Return the reviewed oscillation, with the model's own values unless the finding discredits them."""
    result = finding.oscillation
    lost_flags = set(original.flags) - set(result.flags)
    became_sustained = Flag.SUSTAINED in result.flags and Flag.SUSTAINED not in original.flags
    # A drifting frequency widens the line, which the model takes for damping.
    drifts = result.change is not None and result.change.in_frequency
    if finding.pooled is not None and (had_pieces or lost_flags or became_sustained or drifts):
        return _pooled(isolator, finding)
    return result


def _review_each(record: Record, fit: ModelFit) -> list[Oscillation]:
    """Return the oscillations after their review, strongest first, less those that are pieces of others."""
    pending = sorted(fit.oscillations, key=lambda each: -_energy(each, fit.spread))
    shares = _candidates(fit)
    if not shares:
        return pending
    isolator = Isolator(record, fit.disturbances)
    subjects = [_Subject(isolator, each, _is_split(each, fit)) for each in shares]
    subjects = [subject for subject in subjects if subject.can_be_followed]
    reviewed = []

    def accept(subject: _Subject, finding: _Finding) -> None:
        if finding.sweep is None:
            # A steady one stays pending, as it may yet prove to be a piece of a weaker oscillation.
            pending[pending.index(subject.oscillation)] = finding.oscillation
            return
        pending.remove(subject.oscillation)
        pieces = [other for other in pending if _is_piece(isolator, other, finding, fit.spread)]
        for piece in pieces:
            pending.remove(piece)
        reviewed.append(_conclude(isolator, subject.oscillation, finding, had_pieces=bool(pieces)))

    # Forcings go first, or one could be taken for a change in the mode beside it.
    for subject in subjects:
        if subject.oscillation in pending and (
            forced := _check_forcing(subject, has_inputs=bool(record.inputs))
        ):
            accept(subject, forced)
    for subject in subjects:
        if subject.oscillation in pending:
            # Half of the false alarms are shared equally, and half by energy, as trouble raises the energy.
            share_of_alarms = (1 / len(subjects) + shares[subject.oscillation]) / 2
            accept(subject, _check_change(subject, share_of_alarms))
    return _link_harmonics(isolator, sorted(reviewed + pending, key=lambda each: -_energy(each, fit.spread)))


def _is_tail(oscillation: Oscillation, forced: list[Oscillation]) -> bool:
    """Return whether a pole of the second fit is only what a forcing left beyond its edges."""
    frequency = oscillation.exponent.imag
    is_near = any(abs(frequency / each.exponent.imag - 1) < _TAIL_DISTANCE for each in forced)
    return (
        is_near and _damping(oscillation.exponent) < _TAIL_DISTANCE and Flag.GROWING not in oscillation.flags
    )


def _passing_episodes(
    oscillations: list[Oscillation], spread: Float[np.ndarray, " channels"]
) -> list[Episode]:
    """Return the episodes of the strong forcings that are absent for a part of the record."""
    total = sum(_energy(each, spread) for each in oscillations if _damping(each.exponent) < _MAX_DAMPING)
    return [
        each.episode
        for each in oscillations
        if each.episode is not None
        and (each.episode.starts_inside or each.episode.ends_inside)
        and _energy(each, spread) > _MIN_SHARE_FOR_REFIT * total
    ]


def _refit_without(
    record: Record, episodes: list[Episode], refit: Callable[[Record], ModelFit]
) -> list[Oscillation] | None:
    """Return the reviewed modes of the record without those episodes, or None if too little is left."""
    during = [(record.time >= episode.start) & (record.time <= episode.end) for episode in episodes]
    rows = np.flatnonzero(~np.any(during, axis=0))
    # The last rows must stay, or a mode that has just lost its damping would be judged by its past.
    if len(rows) < _MIN_ROWS_LEFT * len(record.values) or not all(each.ends_inside for each in episodes):
        return None
    starts = np.flatnonzero((np.diff(rows, prepend=-2) > 1) | np.isin(rows, record.starts))
    rest = replace(
        record,
        values=record.values[rows],
        time=record.time[rows],
        starts=tuple(starts.tolist()),
        has_runs=True,
    )
    try:
        fit = refit(rest)
    except TooShortError:
        return None
    share_of_rows = len(rows) / len(record.values)
    return [
        replace(each, onset=int(rows[each.onset]), mean_square=each.mean_square * share_of_rows)
        if each.rings_down
        else replace(each, onset=int(rows[each.onset]))
        for each in _review_each(rest, fit)
        if not {Flag.SUSTAINED, Flag.HARMONIC} & set(each.flags)
    ]


def review(record: Record, fit: ModelFit, refit: Callable[[Record], ModelFit] | None = None) -> ModelFit:
    """Return the fit with each oscillation's change or episode, and with the flags that follow from them.

    Args:
        record: The record that was fitted.
        fit: The fit, by either model.
        refit: Fits the stochastic model to another record, with the same options. A forcing that comes and
            goes distorts the modes beside it, so with this they are taken from the rows without it.
    """
    oscillations = _review_each(record, fit)
    notes = fit.notes
    episodes = _passing_episodes(oscillations, fit.spread)
    if episodes and refit is not None and (modes := _refit_without(record, episodes, refit)) is not None:
        kept = [each for each in oscillations if {Flag.SUSTAINED, Flag.HARMONIC} & set(each.flags)]
        oscillations = kept + [each for each in modes if not _is_tail(each, kept)]
        spans = " and ".join(f"{episode.start:.0f} to {episode.end:.0f} s" for episode in episodes)
        notes += (f"The modes that are not sustained were fitted again without the forcing's rows, {spans}.",)

    oscillations = [_flag_steady_growth(each, len(record.values)) for each in oscillations]
    if len(oscillations) != len(fit.oscillations) or notes != fit.notes:
        # The shares of the energy have changed, and their errors with them.
        oscillations = [replace(each, energy_error=None) for each in oscillations]
    return replace(fit, oscillations=tuple(oscillations), notes=notes)
