"""The reasons to doubt a mode."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from . import evidence
from .fit import Fit
from .hankel import embed
from .identify import Ringdown

_FALSE_ALARM = 0.005
_BEYOND_DOUBT = 1e4  # times the threshold of significance
_BEND = 0.15  # a standard error over the scale on which the model bends
_CANCELLING = 10.0  # a term's energy over the record's
_HIDDEN = 0.01  # the p-value below which a mode may hide another


def _slow(fit: Fit, explained: bool) -> np.ndarray:
    """Drift is fitted by pairs too. Beyond a damping of 1/√2 there is no resonance."""
    cycles = fit.cycles
    return (cycles < (1 if explained else 2)) | (np.abs(fit.poles.real) > fit.poles.imag)


def _in_comb(fit: Fit) -> np.ndarray:
    """Poles in a row, about one to each Fourier bin, can fit anything in their band."""
    cycles = fit.cycles
    same = connected_components(np.abs(cycles - cycles[:, None]) < 2, directed=False)[1]
    return np.array([np.ptp(cycles[same == label]) > 3 for label in same])


def _noise(fit: Fit, slow: np.ndarray, fragile: np.ndarray, explained: bool) -> np.ndarray:
    strengths = evidence.strengths(fit, _FALSE_ALARM)
    if explained:
        return strengths < 1
    # A random background is fitted by a comb of poles, which empties the residual around them. So the
    # poles still in doubt count as background, and those that stand out from it are peeled off in turn.
    energy = fit.energies().sum(axis=0)
    limit = 2 * evidence.threshold(fit, _FALSE_ALARM, 1)  # doubled, as the background is a rough median
    doubted = ~slow & ((strengths < _BEYOND_DOUBT) | _in_comb(fit))
    # Slow swings and fragile poles stay in it, or a red spectrum would be peeled off from its top down.
    always = (fit.poles.imag != 0) & (fragile | (slow & (np.abs(fit.poles.real) < fit.poles.imag)))
    while True:
        rest = evidence.spectra([piece.residual + piece.part(doubted | always) for piece in fit.pieces])
        clear = []
        for k in np.flatnonzero(doubted & (strengths > 1)).tolist():
            own = evidence.spectra([piece.part(np.arange(len(slow)) == k) for piece in fit.pieces])
            along, _ = evidence.background(fit, k, [a - b for a, b in zip(rest, own, strict=True)])
            if energy[k] > along * limit:
                clear.append(k)
        if not clear:
            return doubted | (strengths < 1)
        doubted[clear] = False


def _fragile(model: Ringdown, errors: np.ndarray) -> np.ndarray:
    """Whether most DMDs with other delays and ranks lack the pole."""
    fit = model.fit
    bin_width = 2 * np.pi / fit.longest
    reach = np.maximum(
        4 * errors, np.abs(fit.poles.real) / 2 + bin_width * np.where(model.modulated, 1, 0.25)
    )
    rank, votes = max(fit.rank, model.start_rank), np.zeros(len(fit.poles))
    least = -(-(rank + 4) // min(fit.width, 8))
    for factor, extras in ((2 / 3, (0, 2)), (3 / 2, (2, 4))):
        delays = min(max(round(factor * model.delays), least), 2 * fit.longest // 3)
        embedding = embed(fit.segments, delays, rank + max(extras))
        for extra in extras:
            distance = np.abs(fit.poles[:, None] - embedding.poles(rank + extra))
            votes += distance.min(axis=1, initial=np.inf) < reach
    # The DMD gives no negative eigenvalue to compare with.
    return (votes < 2) & (fit.poles.imag != np.pi)


def _unresolved(fit: Fit, errors: np.ndarray) -> np.ndarray:
    """First order holds while a pole's error is small beside the scale on which the model bends.

    That scale is the pole's own line width, or the gap to a neighbour or to its conjugate.
    """
    time = np.arange(fit.longest)[:, None]
    weight = np.exp(2 * time * fit.poles.real)
    weight /= weight.sum(axis=0)
    duration = np.sqrt(np.sum(weight * (time - np.sum(weight * time, axis=0)) ** 2, axis=0))
    gaps = np.abs(fit.poles[:, None] - fit.poles) + np.diag(np.full(len(errors), np.inf))
    mirror = 2 * np.minimum(fit.poles.imag, np.pi - fit.poles.imag)
    mirror[fit.poles.imag == np.pi] = np.inf
    scale = np.minimum.reduce([0.5 / duration, gaps.min(axis=1), mirror])
    bent = errors > _BEND * scale
    # The interval of a mode also rests on any neighbour that it overlaps.
    leaning = (evidence.overlap(fit)[:, bent & (fit.poles.imag > 0)] > 0.5).any(axis=1)
    return bent | leaning | ((evidence.split_chances(fit) < _HIDDEN) & (fit.poles.imag != np.pi))


def _cancelling(fit: Fit) -> np.ndarray:
    """Terms far larger than the record cancel each other, and mean nothing one by one."""
    return fit.energies().sum(axis=0) > _CANCELLING * sum(np.nansum(s**2) for s in fit.segments)


def _sidebands(fit: Fit) -> np.ndarray:
    """Close poles of one shape are more likely one nonlinear mode than two. One channel has no shape."""
    cycles, energy = fit.cycles, fit.energies().sum(axis=0)
    twins = (np.abs(cycles - cycles[:, None]) < 1) & (evidence.likeness(fit) > 0.99) & (cycles > 0)
    return (np.sum(twins & (energy > energy[:, None] / 100), axis=1) > 1) & (fit.width > 1)


def judge(model: Ringdown) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """For each flag, which pairs carry it; and the factor by which misfit would widen each interval."""
    fit, pairs = model.fit, model.fit.poles.imag != 0
    if not pairs.any():
        return dict.fromkeys(("noise", "fragile", "slow"), pairs[:0]), np.zeros(0)
    errors = fit.errors()
    local, broad = evidence.misfits(fit), evidence.broad_misfits(fit)
    # A comb of poles can empty the residual right beside them, so the wide band counts too.
    misfit = np.maximum(local, broad) > evidence.MISFIT
    slow = _slow(fit, not misfit.any())
    fragile = _fragile(model, errors)
    widening = np.sqrt(np.where(local > evidence.MISFIT, local, broad))
    flags = {
        "noise": _noise(fit, slow, fragile, not misfit.any()),
        "fragile": fragile,
        "slow": slow,
        "modulated": model.modulated,
        # Under misfit the test for a hidden neighbour always fires, and says nothing new.
        "unresolved": np.where(misfit, _cancelling(fit), _unresolved(fit, errors)) | _sidebands(fit),
        "misfit": widening > 1,
    }
    return {name: marks[pairs] for name, marks in flags.items()}, widening[pairs]
