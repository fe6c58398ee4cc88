"""The flags that `modes` puts on a mode, and what each one means."""

import enum


class Flag(enum.StrEnum):
    """A doubt or a remark about one mode. A result holds the plain strings, which compare equal to these."""

    GROWING = "growing"
    CHANGING = "changing"
    SUSTAINED = "sustained"
    HARMONIC = "harmonic"
    MODULATED = "modulated"
    MISFIT = "misfit"
    UNRESOLVED = "unresolved"
    NOISE = "noise"
    FRAGILE = "fragile"
    SLOW = "slow"
    FAINT = "faint"
    CANCELLING = "cancelling"


MEANINGS: dict[str, str] = {
    Flag.GROWING: "its amplitude rises with time",
    Flag.CHANGING: "its damping or frequency changes during the record; the table gives the average",
    Flag.SUSTAINED: "it does not decay while it lasts: something forces it, or it has no damping",
    Flag.HARMONIC: "its frequency is a multiple of a stronger oscillation's, so it is no mode of its own",
    Flag.MODULATED: "its frequency or amplitude varies, so the values are averages over the record",
    Flag.MISFIT: "near its frequency the fit leaves more than sensor noise; the ± are widened for that",
    Flag.UNRESOLVED: "it is too weak, or too close to another mode, for its interval to be trusted",
    Flag.NOISE: "it is no stronger than the noise, or than the background around its frequency",
    Flag.FRAGILE: "it comes and goes as the size of the fitted model changes",
    Flag.SLOW: "the record holds too few of its cycles to tell it from drift",
    Flag.FAINT: "it is a negligible share of the record",
    Flag.CANCELLING: "it and its neighbours cancel each other, and together only imitate a pulse",
}

NOT_COUNTED: frozenset[str] = frozenset({Flag.SLOW, Flag.CANCELLING})
"""The flags of terms whose size says nothing about any mode. They get no share of the energy."""

ARTEFACTS: frozenset[str] = NOT_COUNTED | {Flag.NOISE, Flag.FRAGILE, Flag.FAINT}
"""The flags of terms that are probably no mode at all."""

DOUBTS: frozenset[str] = ARTEFACTS | {Flag.UNRESOLVED, Flag.HARMONIC}
"""The flags under which there is no verdict."""

HEAVY_DAMPING = 0.3
"""Above this damping ratio a swing loses 86% in each cycle, and is hard to tell from the background."""

MAJOR_ENERGY = 0.2
"""A mode with this share of the energy is shown and ranked by its size, whatever doubts it carries. At most
five modes can have it, so they all fit on the screen."""


def is_major(flags: tuple[str, ...], energy: float) -> bool:
    """Return whether a mode holds so much of the energy that no doubt may hide it."""
    return energy >= MAJOR_ENERGY and NOT_COUNTED.isdisjoint(flags)
