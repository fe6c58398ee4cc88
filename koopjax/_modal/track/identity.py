"""Which poles of successive spans are one mode.

Each mode has a reference: a running mean of its frequency and its shape. The poles of a span are assigned to
the references together, so that no two share one (the Hungarian method). Shape keeps two modes apart where
their frequencies cross. A mode that vanishes keeps its reference, and so its identity when it returns.

Only a firm pole can start a mode, and the mode must then persist. Fainter poles may join one. If they could
not, a weak mode would be seen only when chance makes it look sharp, and its damping would read too low.
"""

from collections.abc import Iterable, Sequence
from itertools import groupby

import numpy as np
from scipy import optimize

from .spans import Pole, likeness

# A firm pole is more predictable than noise can be by this factor, most of the other model orders have it
# too, and its damping ratio is below and known to within these values (tuned).
_FIRM_STRENGTH = 1.1
_FIRM_SUPPORT = 0.6
_FIRM_DAMPING = 0.25
_FIRM_DAMPING_ERROR = 0.06

# What a pole needs to join a mode that exists (tuned).
_MIN_STRENGTH = 0.8
_MAX_DAMPING_ERROR = 0.12

# A pole may join a mode within this many standard errors, plus half-widths, plus this share of its frequency.
# The last allows for drift, and the whole is at most the share that follows.
_REACH_ERRORS = 3.0
_REACH_HALF_WIDTHS = 0.5
_REACH_SHARE = 0.03
_MAX_REACH_SHARE = 0.18

# A pole whose shape is this like a mode's may lie this many times further, as after a line is switched out.
_SAME_SHAPE = 0.9
_REACH_IF_SAME_SHAPE = 2.5
_SHAPE_WEIGHT = 2.0  # Orthogonal shapes cost this many times as much as a distance of the whole reach.

_SHAPE_MEMORY = 6  # A shape changes more slowly than a frequency, so its mean is this many times longer.

# A mode must be firm in this share of the spans over some stretch of this many span lengths. A chance pole
# stays for up to one length, since that is how long the rows that made it stay in the span.
_PERSISTENT_SHARE = 0.55
_PERSISTENT_LENGTHS = 2.0

# A pole with this strength and with clearly less than this damping is shown at once: it may be an alarm.
_URGENT_STRENGTH = 2.0
_URGENT_DAMPING = 0.03

_MAX_SHARED_SPANS = (
    0.2  # Two modes of one frequency and shape are one, if they are seen together this seldom.
)


def is_firm(pole: Pole) -> bool:
    """Return whether a pole would pass for a mode by itself."""
    return (
        pole.strength > _FIRM_STRENGTH
        and pole.support > _FIRM_SUPPORT
        and pole.damping < _FIRM_DAMPING
        and pole.error < _FIRM_DAMPING_ERROR * pole.frequency
    )


def _is_urgent(pole: Pole) -> bool:
    is_low = pole.damping + 2 * pole.error / pole.frequency < _URGENT_DAMPING
    return is_firm(pole) and pole.strength > _URGENT_STRENGTH and is_low


class _Mode:
    """One mode's poles so far, by span, and its reference frequency, half-width, error and shape."""

    def __init__(self, pole: Pole) -> None:
        self.poles = {pole.span: pole}
        self.frequency = pole.frequency
        self.rate = abs(pole.rate)
        self.error = pole.error
        self.shape = pole.shape

    def add(self, pole: Pole, memory: float, is_crowded: bool) -> None:
        """Take a pole, and move the reference towards it. The mean reaches back over `memory` poles.

        Where two lines overlap, the fit mixes their shapes. A reference that followed the mixture would come
        out of a crossing as the other mode, so a known shape is then left as it is.
        """
        self.poles[pole.span] = pole
        weight = max(1 / len(self.poles), 1 / memory)
        self.frequency += weight * (pole.frequency - self.frequency)
        self.rate += weight * (abs(pole.rate) - self.rate)
        self.error += weight * (pole.error - self.error)
        if is_crowded and len(self.poles) > memory:
            return
        aligned = pole.shape * np.exp(1j * np.angle(np.vdot(pole.shape, self.shape)))
        shape = self.shape + max(1 / len(self.poles), 1 / (_SHAPE_MEMORY * memory)) * (aligned - self.shape)
        self.shape = shape / (np.linalg.norm(shape) + 1e-300)

    def cost(self, pole: Pole) -> float:
        """Return how badly a pole suits this mode, or infinity if it is out of reach."""
        distance = abs(pole.frequency - self.frequency)
        if distance > _MAX_REACH_SHARE * self.frequency:
            return np.inf
        reach = (
            _REACH_ERRORS * np.hypot(pole.error, self.error)
            + _REACH_HALF_WIDTHS * min(abs(pole.rate), self.rate)
            + _REACH_SHARE * self.frequency
        )
        alike = likeness(self.shape, pole.shape)
        # In one or two components all shapes are much alike, so they are no reason to reach further.
        shape_tells = alike > _SAME_SHAPE and len(pole.shape) > 2
        # A shape that differs shortens the reach, down to nothing for one that is orthogonal.
        if distance > reach * (_REACH_IF_SAME_SHAPE if shape_tells else min(2 * alike, 1)):
            return np.inf
        return distance / reach + _SHAPE_WEIGHT * (1 - alike)


def _is_crowded(pole: Pole, poles: Sequence[Pole]) -> bool:
    return any(
        abs(other.frequency - pole.frequency) < abs(pole.rate) + abs(other.rate) + pole.error + other.error
        for other in poles
        if other is not pole
    )


def _assign(modes: Sequence[_Mode], poles: Sequence[Pole], memory: float) -> list[Pole]:
    """Give each mode at most one of a span's poles, and return those that are left."""
    if not (modes and poles):
        return list(poles)
    costs = np.array([[mode.cost(pole) for pole in poles] for mode in modes])
    # Leaving a mode without a pole costs a little more than the worst match, so it never forces a bad one.
    capped = np.minimum(costs, _REACH_IF_SAME_SHAPE + _SHAPE_WEIGHT)
    taken = set()
    for row, column in zip(*optimize.linear_sum_assignment(capped), strict=True):
        if np.isfinite(costs[row, column]):
            modes[row].add(poles[column], memory, _is_crowded(poles[column], poles))
            taken.add(column)
    return [pole for column, pole in enumerate(poles) if column not in taken]


def _by_span(poles: Iterable[Pole]) -> Iterable[tuple[int, list[Pole]]]:
    return ((span, list(group)) for span, group in groupby(poles, lambda pole: pole.span))


def _persists(mode: _Mode, fitted_spans: Sequence[int], spans_per_length: float) -> bool:
    if any(_is_urgent(pole) for pole in mode.poles.values()):
        return True
    firm = np.isin(fitted_spans, [span for span, pole in mode.poles.items() if is_firm(pole)])
    count = min(max(round(_PERSISTENT_LENGTHS * spans_per_length), 3), len(firm))
    return bool(np.convolve(firm, np.ones(count), "valid").max() >= _PERSISTENT_SHARE * count)


def _without_duplicates(modes: list[_Mode]) -> list[_Mode]:
    """Merge modes that took turns at one oscillation, after a stray pole had started the second."""
    kept: list[_Mode] = []
    for mode in sorted(modes, key=lambda mode: -len(mode.poles)):
        spans = np.array(list(mode.poles))
        samples = [mode.poles[span] for span in spans[:: max(len(spans) // 9, 1)]]
        for other in kept:
            if len(mode.poles.keys() & other.poles.keys()) > _MAX_SHARED_SPANS * len(spans):
                continue
            other_spans = np.array(list(other.poles))
            nearest = (other.poles[other_spans[np.abs(other_spans - pole.span).argmin()]] for pole in samples)
            costs = [_Mode(near).cost(pole) for near, pole in zip(nearest, samples, strict=True)]
            if np.mean(np.isfinite(costs)) > 0.5:
                other.poles = mode.poles | other.poles
                break
        else:
            kept.append(mode)
    return kept


def follow_modes(
    poles: Sequence[Pole], fitted_spans: Sequence[int], spans_per_length: float
) -> list[dict[int, Pole]]:
    """Return the poles of each mode, by span.

    Args:
        poles: Those of all the spans, in the order of the spans.
        fitted_spans: The spans that had enough rows, in order.
        spans_per_length: The number of spans that start within the length of one.
    """
    memory = max(spans_per_length / 2, 2)
    modes: list[_Mode] = []
    candidates: list[_Mode] = []
    for span, own in _by_span(filter(is_firm, poles)):
        # Those that have not been seen for long are tried last, and a brief one is then given up.
        recent = span - _PERSISTENT_LENGTHS * spans_per_length - 1
        lapsed = [mode for mode in candidates if next(reversed(mode.poles)) < recent]
        candidates = [mode for mode in candidates if mode not in lapsed]
        modes += [mode for mode in lapsed if _persists(mode, fitted_spans, spans_per_length)]
        left = _assign(modes, _assign(candidates, own, memory), memory)
        candidates += [_Mode(pole) for pole in left]
        candidates += [mode for mode in modes if span in mode.poles]
        modes = [mode for mode in modes if span not in mode.poles]
    modes = _without_duplicates(modes + candidates)
    modes = [mode for mode in modes if _persists(mode, fitted_spans, spans_per_length)]

    # Each mode now looks among the poles that are left, from its own pole that is nearest in time.
    taken = {pole for mode in modes for pole in mode.poles.values()}
    known_spans = [np.array(sorted(mode.poles)) for mode in modes]
    left = [
        pole
        for pole in poles
        if pole not in taken
        and pole.strength > _MIN_STRENGTH
        and pole.error < _MAX_DAMPING_ERROR * pole.frequency
    ]
    for span, own in _by_span(left):
        seekers = {
            mode: _Mode(mode.poles[spans[np.abs(spans - span).argmin()]])
            for mode, spans in zip(modes, known_spans, strict=True)
            if span not in mode.poles
        }
        _assign(list(seekers.values()), own, memory)
        for mode, seeker in seekers.items():
            if span in seeker.poles:
                mode.poles[span] = seeker.poles[span]
    return [mode.poles for mode in modes]
