"""What the record says of one oscillation: that it is forced, that it changes, or that it is steady.

    the record shows                                    finding
    a level amplitude whose phase wanders               "sustained", with an episode
    a burst where nothing resonates at other times      "sustained", with an episode
    a steady fall, though the model says "sustained"    a plain decay
    a corner in the envelope of a free decay            "changing"
    a change in the autoregression                      "changing", and "growing" if its last stretch grows
    a steady rise                                       "growing"
    a hint of a recent fall in damping                  no flag, but a change that withholds "above"

The first row that applies decides. Exponents count in rows of the record.
"""

from collections.abc import Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..._results.mode_flags import Flag
from ..model_fit import Change, Episode, LocalEstimate, Oscillation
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

# The doubts that a change or a forcing can cause, and that finding one therefore removes.
CURABLE_DOUBTS: frozenset[str] = frozenset({Flag.NOISE, Flag.FRAGILE, Flag.UNRESOLVED})

_MIN_CYCLES = 8  # A shorter record cannot show two stretches.

# Once a change is certain, its last stretch is growing at this many standard errors, a one-sided 5% test.
_RECENT_GROWTH_ERRORS = 1.645
_MIN_GROWTH = 0.2  # E-foldings over the stretch, which is a rise of 22%.

# A forcing's range of frequencies is widened by this share, as the smoother rounds off its extremes.
_SWEEP_MARGIN = 0.01

# An oscillation whose frequency moves, and which has less damping than this all the while, is a forcing that
# wanders, even if the grid's response to it is not level.
_MAX_WANDERING_DAMPING = 0.005

_NORMAL_95 = 1.96


@dataclass(frozen=True, eq=False)
class Subject:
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


class Finding(NamedTuple):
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


def with_flags(
    oscillation: Oscillation, add: tuple[str, ...] = (), drop: Set[str] = frozenset()
) -> Oscillation:
    kept = [flag for flag in oscillation.flags if flag not in drop]
    return replace(oscillation, flags=tuple(dict.fromkeys(map(str, [*kept, *add]))))


def damping_ratio(exponent: complex) -> float:
    return -exponent.real / abs(exponent)


def is_growing(exponent: complex, covariance: Float[np.ndarray, "2 2"], length: float, errors: float) -> bool:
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


def as_forced(isolator: Isolator, oscillation: Oscillation, envelope: Envelope) -> Finding:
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
    forced = with_flags(oscillation, add=(Flag.SUSTAINED,), drop=CURABLE_DOUBTS)
    forced = replace(forced, episode=_episode(isolator, envelope))
    is_smooth = envelope.stands_alone()
    return Finding(forced, envelope, (mean - reach, mean + reach), (1j * mean, covariance), is_smooth)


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
) -> Finding:
    """Return the oscillation as a changing one, whose pooled exponent is the mean over its stretches."""
    signal = envelope.signal
    stretches = [stretch for stretch in found.stretches if stretch.is_visible] or found.stretches
    recent = stretches[-1]
    flags: tuple[str, ...] = (Flag.CHANGING,)
    if is_growing(recent.exponent, recent.covariance, recent.stop - recent.first, _RECENT_GROWTH_ERRORS):
        flags = (Flag.GROWING, Flag.CHANGING)
    changing = with_flags(oscillation, add=flags, drop=CURABLE_DOUBTS | {Flag.SUSTAINED, Flag.HARMONIC})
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
    return Finding(changing, envelope, sweep, (mean, np.diag(variance)))


def _line_of(oscillation: Oscillation, rows: int) -> tuple[float, float]:
    """Return the frequencies that the record cannot tell from a narrow oscillation's own."""
    reach = _NORMAL_95 * np.sqrt(oscillation.covariance[1, 1]) + np.pi / rows
    return oscillation.exponent.imag - reach, oscillation.exponent.imag + reach


def check_forcing(subject: Subject) -> Finding | None:
    """Return the oscillation as a forced one if its envelope shows that, or else None."""
    if subject.grows:
        return None
    # Beats with a neighbour can give a plain ringdown the envelope of a burst.
    if subject.oscillation.rings_down and not (subject.oscillation.flags or subject.is_split):
        return None
    if subject.is_sustained and subject.cleared.decays_visibly():
        return None
    if subject.envelope.is_wandering_forcing() or subject.envelope.is_forced_burst():
        return as_forced(subject.isolator, subject.oscillation, subject.envelope)
    return None


def _check_sustained(subject: Subject) -> Finding | None:
    """Check an oscillation that the model calls sustained. None means that it must be tested for change."""
    oscillation = subject.oscillation
    cleared = subject.cleared
    line = _line_of(oscillation, subject.isolator.outputs.length)
    if cleared.decays_visibly():
        exponent, covariance = cleared.mean_exponent(cleared.course.active)
        step = subject.signal.step
        decaying = replace(with_flags(oscillation, drop={Flag.SUSTAINED}), rings_down=True)
        return Finding(decaying, cleared, line, (exponent / step, covariance / step**2))
    if subject.grows or subject.envelope.may_be_spell_of_low_damping():
        return None
    return Finding(replace(oscillation, episode=_episode(subject.isolator, cleared)), cleared, line)


def _check_corner(subject: Subject) -> Finding | None:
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
    finding = _as_changing(subject.isolator, subject.oscillation, subject.envelope, found)
    return finding._replace(is_smooth=True)


def check_change(subject: Subject, share_of_alarms: float) -> Finding:
    """Return what the record says of an oscillation that is not plainly forced."""
    if (subject.is_split or subject.is_nonlinear_swing) and (finding := _check_corner(subject)):
        return finding
    if subject.is_nonlinear_swing:
        return Finding(subject.oscillation)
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
            return as_forced(isolator, oscillation, envelope)
        return _as_changing(isolator, oscillation, envelope, found)
    model_sees_growth = is_growing(
        oscillation.exponent, oscillation.covariance, isolator.outputs.length, _NORMAL_95
    )
    if (subject.is_sustained or model_sees_growth) and subject.grows:
        # The record itself shows the growth, whatever doubts the model has of the pole.
        return Finding(with_flags(oscillation, add=(Flag.GROWING,), drop=CURABLE_DOUBTS | {Flag.SUSTAINED}))
    if subject.is_sustained:
        return Finding(replace(oscillation, episode=_episode(isolator, subject.cleared)))
    if found := test.search(_WARNING_FALSE_ALARM):
        oscillation = replace(oscillation, change=_change(isolator, subject.signal, found, is_clear=False))
    return Finding(oscillation)


def squared_correlation(first: Complex[np.ndarray, " n"], second: Complex[np.ndarray, " n"]) -> float:
    norms = np.vdot(first, first).real * np.vdot(second, second).real
    return float(abs(np.vdot(first, second)) ** 2 / (norms + 1e-300))


def with_pooled_values(isolator: Isolator, finding: Finding) -> Oscillation:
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
