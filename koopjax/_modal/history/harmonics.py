"""Which oscillations are harmonics of others, and the flags that they share with their fundamentals."""

from dataclasses import replace

import numpy as np

from ..._results.mode_flags import NOT_COUNTED, Flag
from .. import steady
from ..model_fit import Oscillation
from .findings import Subject, as_forced, damping_ratio, squared_correlation, with_flags, with_pooled_values
from .isolation import Isolator

# A frequency may match a multiple by chance. So unless both are sustained and their intervals narrow, the
# harmonic must also follow the fundamental's phase, with this squared correlation.
_MIN_PHASE_LOCKING = 0.5
_MAX_FUNDAMENTAL_DAMPING = 0.03  # A broader line has no phase to follow, beyond a few cycles.


def _is_phase_locked(harmonic: Subject, fundamental: Subject) -> bool:
    """Return whether the harmonic's phase is a whole multiple of the fundamental's, up to a constant."""
    if not (harmonic.can_be_followed and fundamental.can_be_followed):
        return False
    rows = harmonic.isolator.outputs.length
    multiple = round(harmonic.oscillation.exponent.imag / fundamental.oscillation.exponent.imag)
    observed = harmonic.cleared.waveform(rows)
    expected = np.abs(observed) * np.exp(1j * multiple * np.angle(fundamental.envelope.waveform(rows)))
    return squared_correlation(observed, expected) > _MIN_PHASE_LOCKING


def _is_harmonic(candidate: Subject, fundamental: Subject) -> bool:
    """Return whether one oscillation is another's harmonic, by frequency and, if need be, by phase."""
    if {Flag.HARMONIC, Flag.NOISE, *NOT_COUNTED} & set(fundamental.oscillation.flags):
        return False
    if (
        not fundamental.is_sustained
        and damping_ratio(fundamental.oscillation.exponent) > _MAX_FUNDAMENTAL_DAMPING
    ):
        return False
    frequencies_and_errors = (
        candidate.oscillation.exponent.imag,
        np.sqrt(candidate.oscillation.covariance[1, 1]),
        fundamental.oscillation.exponent.imag,
        np.sqrt(fundamental.oscillation.covariance[1, 1]),
    )
    if candidate.is_sustained and fundamental.is_sustained and steady.is_harmonic(*frequencies_and_errors):
        return True
    may_be_multiple = steady.is_harmonic(*frequencies_and_errors, allow_vague=True)
    return may_be_multiple and _is_phase_locked(candidate, fundamental)


def link_harmonics(isolator: Isolator, oscillations: list[Oscillation]) -> list[Oscillation]:
    """Flag the harmonics among oscillations that are given strongest first, and make their flags agree.

    A harmonic is sustained only if its fundamental is. So a fundamental that neither decays nor grows is
    given the flag, and otherwise the harmonic loses it.
    """
    linked = list(oscillations)
    for k, harmonic in enumerate(oscillations):
        if not {Flag.SUSTAINED, Flag.GROWING} & set(harmonic.flags):
            continue
        linked[k] = with_flags(harmonic, drop={Flag.HARMONIC})
        for j, base in enumerate(linked[:k]):
            fundamental = Subject(isolator, base)
            if not _is_harmonic(Subject(isolator, harmonic), fundamental):
                continue
            linked[k] = with_flags(harmonic, add=(Flag.HARMONIC,), drop={Flag.FRAGILE})
            if fundamental.is_sustained or Flag.SUSTAINED not in harmonic.flags:
                break
            if Flag.GROWING in base.flags or fundamental.envelope.decays_visibly():
                linked[k] = replace(with_flags(linked[k], drop={Flag.SUSTAINED}), episode=None)
            else:
                unchanged = replace(with_flags(base, drop={Flag.CHANGING}), change=None)
                linked[j] = with_pooled_values(isolator, as_forced(isolator, unchanged, fundamental.envelope))
            break
    return linked
