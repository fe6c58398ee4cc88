"""Check each oscillation of a fitted model against the record, for change, growth and forcing.

A model with constant poles fits a changing mode or a passing forcing with several poles side by side, and
then doubts each of them. So the oscillations are reviewed strongest first, whatever their flags. One that
turns out to change or to be forced takes in its other pieces, and loses the doubts that they caused.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ..._io.record import Record
from ..._results.mode_flags import NOT_COUNTED, Flag
from ..model_fit import Episode, ModelFit, Oscillation
from ..stretches import TooShortError
from .findings import (
    CURABLE_DOUBTS,
    Finding,
    Subject,
    check_change,
    check_forcing,
    damping_ratio,
    is_growing,
    squared_correlation,
    with_flags,
    with_pooled_values,
)
from .harmonics import link_harmonics
from .isolation import Isolator

# An oscillation in doubt is reviewed only if it holds this share of the energy, as the many weak ones would
# use up the false alarms.
_MIN_SHARE_IF_DOUBTED = 0.05

_MAX_DAMPING = 0.3  # A broader pole has no envelope to speak of.

# With no other evidence, growth is flagged at this many standard errors, as a record has many modes to test.
_GROWTH_ERRORS = 3.0

# Two poles are pieces of one oscillation only if their shapes, or else their isolated waveforms, have this
# squared correlation. For shapes it is known as the modal assurance criterion.
_MIN_AGREEMENT = 0.8

# A forcing takes in a trusted pole only if its half-width is under this share of the forcing's range of
# frequencies. A broader one is a mode on which the forcing lies.
_MAX_PIECE_WIDTH = 0.25

# Two poles overlap if they are closer than this many times the sum of their half-widths, plus one Fourier
# bin for each.
_OVERLAP_HALF_WIDTHS = 1.5

# The modes are fitted again without the rows of a passing forcing if that holds this share of the energy,
# and leaves this share of the rows. A weaker one does them little harm, and a longer one is nearly steady.
_MIN_SHARE_FOR_REFIT = 0.05
_MIN_ROWS_LEFT = 0.5

# In that second fit, a pole this near a forcing's frequency, as a share of it, and with less damping than
# that, is the tail of the forcing beyond its edges.
_TAIL_DISTANCE = 0.04


def _is_piece(
    isolator: Isolator, other: Oscillation, finding: Finding, spread: Float[np.ndarray, " channels"]
) -> bool:
    """Return whether `other` is only another pole of the oscillation that was found."""
    if finding.sweep is None or finding.envelope is None:
        return False
    low, high = finding.sweep
    half_width = abs(other.exponent.real)
    is_doubted = bool(CURABLE_DOUBTS & set(other.flags))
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
    if squared_correlation(finding.oscillation.phasor / spread, other.phasor / spread) > _MIN_AGREEMENT:
        return True
    # Pieces that nearly cancel each other can have any shape, but they still isolate the same waveform.
    subject = Subject(isolator, other)
    if not subject.can_be_followed:
        return False
    rows = isolator.outputs.length
    return (
        squared_correlation(finding.envelope.waveform(rows), subject.envelope.waveform(rows)) > _MIN_AGREEMENT
    )


def _energy(oscillation: Oscillation, spread: Float[np.ndarray, " channels"]) -> float:
    return float(np.sum(oscillation.mean_square / spread**2))


def _is_split(oscillation: Oscillation, fit: ModelFit) -> bool:
    """Return whether another pole of the same shape overlaps this one, and the model flags either."""
    resolution = 2 * np.pi / len(fit.fitted)
    return any(
        abs(other.exponent.imag - oscillation.exponent.imag)
        < _OVERLAP_HALF_WIDTHS * (abs(other.exponent.real) + abs(oscillation.exponent.real)) + 2 * resolution
        and squared_correlation(other.phasor / fit.spread, oscillation.phasor / fit.spread) > _MIN_AGREEMENT
        for other in fit.oscillations
        if other is not oscillation and (other.flags or oscillation.flags)
    )


def _flag_steady_growth(oscillation: Oscillation, rows: int) -> Oscillation:
    """Flag an oscillation that the model trusts, and that grows over the record as a whole."""
    is_plain = not (CURABLE_DOUBTS | NOT_COUNTED | {Flag.SUSTAINED, Flag.CHANGING}) & set(oscillation.flags)
    if is_plain and is_growing(oscillation.exponent, oscillation.covariance, rows, _GROWTH_ERRORS):
        return with_flags(oscillation, add=(Flag.GROWING,))
    return oscillation


def _candidates(fit: ModelFit) -> dict[Oscillation, float]:
    """Return the oscillations to review, strongest first, each with its share of the resonant energy."""
    energies = {
        each: _energy(each, fit.spread)
        for each in fit.oscillations
        if not NOT_COUNTED & set(each.flags) and damping_ratio(each.exponent) < _MAX_DAMPING
    }
    total = sum(energies.values()) + 1e-300
    shares = {}
    for each in sorted(energies, key=lambda each: -energies[each]):
        flags = set(each.flags)
        is_weak = (
            CURABLE_DOUBTS & flags
            and Flag.SUSTAINED not in flags
            and energies[each] < _MIN_SHARE_IF_DOUBTED * total
        )
        # The ringdown model flags a wave unless one constant pole explains it down to the sensor noise.
        is_explained = fit.model == "ringdown" and not (flags or fit.warnings or _is_split(each, fit))
        is_harmonic_of_swing = Flag.HARMONIC in flags and Flag.SUSTAINED not in flags
        if not (is_weak or is_explained or is_harmonic_of_swing):
            shares[each] = energies[each] / total
    return shares


def _conclude(
    isolator: Isolator, original: Oscillation, finding: Finding, *, had_pieces: bool
) -> Oscillation:
    """Return the reviewed oscillation, with the model's own values unless the finding discredits them."""
    result = finding.oscillation
    lost_flags = set(original.flags) - set(result.flags)
    became_sustained = Flag.SUSTAINED in result.flags and Flag.SUSTAINED not in original.flags
    # A drifting frequency widens the line, which the model takes for damping.
    drifts = result.change is not None and result.change.in_frequency
    if finding.pooled is not None and (had_pieces or lost_flags or became_sustained or drifts):
        return with_pooled_values(isolator, finding)
    return result


def _review_each(record: Record, fit: ModelFit) -> list[Oscillation]:
    """Return the oscillations after their review, strongest first, less those that are pieces of others."""
    pending = sorted(fit.oscillations, key=lambda each: -_energy(each, fit.spread))
    shares = _candidates(fit)
    if not shares:
        return pending
    isolator = Isolator(record, fit.disturbances)
    subjects = [Subject(isolator, each, _is_split(each, fit)) for each in shares]
    subjects = [subject for subject in subjects if subject.can_be_followed]
    reviewed = []

    def accept(subject: Subject, finding: Finding) -> None:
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
        # What a known input drives is explained already, however it comes and goes.
        if not record.inputs and subject.oscillation in pending and (forced := check_forcing(subject)):
            accept(subject, forced)
    for subject in subjects:
        if subject.oscillation in pending:
            # Half of the false alarms are shared equally, and half by energy, as trouble raises the energy.
            share_of_alarms = (1 / len(subjects) + shares[subject.oscillation]) / 2
            accept(subject, check_change(subject, share_of_alarms))
    return link_harmonics(isolator, sorted(reviewed + pending, key=lambda each: -_energy(each, fit.spread)))


def _is_tail(oscillation: Oscillation, forced: list[Oscillation]) -> bool:
    """Return whether a pole of the second fit is only what a forcing left beyond its edges."""
    frequency = oscillation.exponent.imag
    is_near = any(abs(frequency / each.exponent.imag - 1) < _TAIL_DISTANCE for each in forced)
    return (
        is_near
        and damping_ratio(oscillation.exponent) < _TAIL_DISTANCE
        and Flag.GROWING not in oscillation.flags
    )


def _passing_episodes(
    oscillations: list[Oscillation], spread: Float[np.ndarray, " channels"]
) -> list[Episode]:
    """Return the episodes of the strong forcings that are absent for a part of the record."""
    total = sum(_energy(each, spread) for each in oscillations if damping_ratio(each.exponent) < _MAX_DAMPING)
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
        switches=None,
    )
    try:
        fit = refit(rest)
    except TooShortError:
        return None
    share_of_rows = len(rows) / len(record.values)
    modes = []
    for each in _review_each(rest, fit):
        if not {Flag.SUSTAINED, Flag.HARMONIC} & set(each.flags):
            # A ringdown's energy is now spread over all the rows. A driven mode runs on through the forcing.
            mean_square = each.mean_square * (share_of_rows if each.rings_down else 1)
            modes.append(replace(each, onset=int(rows[each.onset]), mean_square=mean_square))
    return modes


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
