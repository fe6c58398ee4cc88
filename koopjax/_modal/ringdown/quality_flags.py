"""The reasons to doubt each mode of a ringdown fit.

The thresholds that are not probabilities are judgements. A stricter one lets more wrong intervals pass
unflagged, and a looser one flags sound modes; `bench/coverage.py` measures both.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._results.modes import Flag
from . import significance
from .hankel_dmd import MOST_COMPONENTS, embed
from .identify import RingdownModel
from .variable_projection import ExponentialFit

_NOISE_CHANCE = 0.005  # that pure noise gives a mode without the flag "noise"
_BEYOND_DOUBT = 1e4  # times the threshold of significance: no background explains such a pole
_COMB_SPACING = 2  # Fourier bins; poles this close together can fit anything between them
_COMB_WIDTH = 3  # Fourier bins; a narrower cluster may be two true modes

# The DMDs that vote on a pole: a factor on the delays, and the ranks to add. It takes two votes of the four.
_VOTERS = ((2 / 3, (0, 2)), (3 / 2, (2, 4)))
_VOTES_NEEDED = 2
_VOTE_ERRORS = 4  # standard errors within which a DMD's pole is the same; a DMD scatters more than the fit
_VOTE_BINS = 0.25  # or Fourier bins beyond half the decay rate; a whole bin if the pole is modulated

_LINEAR_RANGE = 0.15  # the standard error, over the scale on which the model bends, up to which it is linear
_LEANING = 0.5  # the |cosine| in time above which a mode's interval rests on its neighbour's
_HIDDEN_MODE_CHANCE = 0.01  # the p-value below which a mode may hide another
_CANCELLING = 10.0  # a term's energy over the whole record's, which it reaches only by cancelling others
_TWIN_SHAPE = 0.99  # the |cosine| between the shapes of two poles within one Fourier bin
_TWIN_ENERGY = 0.01  # of a pole's own; a weaker twin hardly moves it


class Quality(NamedTuple):
    """What is doubtful about each pair of a fit.

    Attributes:
        flags: For each flag, which pairs carry it.
        widening: The factor by which each pair's intervals would widen if the misfit counted as noise.
    """

    flags: dict[str, np.ndarray]
    widening: np.ndarray


def _slow(fit: ExponentialFit, has_misfit: bool) -> np.ndarray:
    """Mark the poles that may be drift: too few cycles, or a damping above 1/√2, where no peak is left."""
    fewest_cycles = 2 if has_misfit else 1
    return (fit.cycles < fewest_cycles) | (np.abs(fit.poles.real) > fit.poles.imag)


def _in_comb(fit: ExponentialFit) -> np.ndarray:
    """Mark the poles that stand in a row, about one to each Fourier bin."""
    cycles = fit.cycles
    labels = connected_components(np.abs(cycles - cycles[:, None]) < _COMB_SPACING, directed=False)[1]
    return np.array([np.ptp(cycles[labels == label]) > _COMB_WIDTH for label in labels])


def _noise(fit: ExponentialFit, slow: np.ndarray, fragile: np.ndarray, has_misfit: bool) -> np.ndarray:
    """Mark the poles that are no stronger than the sensor noise or, under misfit, than the background.

    A random background is fitted by a comb of poles, which empties the residual around them. So the poles
    still in doubt count as background, and those that stand out from it are peeled off in turn.
    """
    strengths = significance.strengths(fit, _NOISE_CHANCE)
    if not has_misfit:
        return strengths < 1
    energy = fit.energies().sum(axis=0)
    # The threshold is doubled, because the background is only a rough median.
    threshold = 2 * significance.detection_threshold(fit, _NOISE_CHANCE, directions=1)
    in_doubt = ~slow & ((strengths < _BEYOND_DOUBT) | _in_comb(fit))
    # Slow swings and fragile poles stay in the background, or a red spectrum would be peeled from its top.
    always_background = fit.is_pair & (fragile | (slow & (np.abs(fit.poles.real) < fit.poles.imag)))

    def transforms_of(chosen: np.ndarray) -> list[np.ndarray]:
        return significance.fourier_transforms([part.sum_of_terms(chosen) for part in fit.segment_fits])

    of_residual = significance.fourier_transforms(fit.residuals)
    for _ in fit.poles:
        of_background = transforms_of(in_doubt | always_background)
        cleared = []
        for k in np.flatnonzero(in_doubt & (strengths > 1)).tolist():
            own = transforms_of(np.arange(len(fit.poles)) == k)
            others = [a + b - c for a, b, c in zip(of_residual, of_background, own, strict=True)]
            if energy[k] > threshold * significance.background(fit, k, others).along_shape:
                cleared.append(k)
        if not cleared:
            break
        in_doubt[cleared] = False
    return in_doubt | (strengths < 1)


def _fragile(model: RingdownModel, errors: np.ndarray) -> np.ndarray:
    """Mark the poles that most DMDs with other delays and ranks lack."""
    fit = model.fit
    bins = np.where(model.modulated, 1, _VOTE_BINS)
    reach = np.maximum(_VOTE_ERRORS * errors, np.abs(fit.poles.real) / 2 + bins * 2 * np.pi / fit.longest)
    rank = max(fit.rank, model.start_rank)
    highest_rank = rank + max(max(extra_ranks) for _, extra_ranks in _VOTERS)
    fewest_delays = -(-highest_rank // min(fit.channel_count, MOST_COMPONENTS))
    votes = np.zeros(len(fit.poles))
    for factor, extra_ranks in _VOTERS:
        delays = min(max(round(factor * model.delays), fewest_delays), 2 * fit.longest // 3)
        embedding = embed(fit.segments, delays, rank + max(extra_ranks))
        for extra in extra_ranks:
            distance = np.abs(fit.poles[:, None] - embedding.poles(rank + extra))
            votes += distance.min(axis=1, initial=np.inf) < reach
    # The DMD gives no negative eigenvalue to compare with.
    return (votes < _VOTES_NEEDED) & (fit.poles.imag != np.pi)


def _unresolved(fit: ExponentialFit, errors: np.ndarray) -> np.ndarray:
    """Mark the poles whose first-order interval cannot be trusted.

    First order holds while a pole's error is small beside the scale on which the model bends. That scale is
    the pole's own line width, or the distance to a neighbour or to its own conjugate.
    """
    time = np.arange(fit.longest)[:, None]
    weights = np.exp(2 * time * fit.poles.real)
    weights /= weights.sum(axis=0)
    mean_time = np.sum(weights * time, axis=0)
    duration = np.sqrt(np.sum(weights * (time - mean_time) ** 2, axis=0))

    at_nyquist = fit.poles.imag == np.pi
    to_neighbours = np.abs(fit.poles[:, None] - fit.poles)
    np.fill_diagonal(to_neighbours, np.inf)
    to_conjugate = np.where(at_nyquist, np.inf, 2 * np.minimum(fit.poles.imag, np.pi - fit.poles.imag))
    bending_scale = np.minimum.reduce([0.5 / duration, to_neighbours.min(axis=1), to_conjugate])

    nonlinear = errors > _LINEAR_RANGE * bending_scale
    leaning = (significance.overlap_in_time(fit)[:, nonlinear & fit.is_pair] > _LEANING).any(axis=1)
    hides_another = (significance.single_mode_p_values(fit) < _HIDDEN_MODE_CHANCE) & ~at_nyquist
    return nonlinear | leaning | hides_another


def _larger_than_record(fit: ExponentialFit) -> np.ndarray:
    """Mark the terms that cancel each other, and so mean nothing one by one."""
    return fit.energies().sum(axis=0) > _CANCELLING * sum(np.nansum(values**2) for values in fit.segments)


def _has_twin(fit: ExponentialFit) -> np.ndarray:
    """Mark close poles of one shape, which are more likely one nonlinear mode than two linear ones."""
    if fit.channel_count == 1:  # one channel has no shape to compare
        return np.zeros(len(fit.poles), bool)
    cycles = fit.cycles
    energy = fit.energies().sum(axis=0)
    close = (np.abs(cycles - cycles[:, None]) < 1) & (cycles > 0)
    twins = close & (significance.shape_similarity(fit) > _TWIN_SHAPE)
    return np.sum(twins & (energy > _TWIN_ENERGY * energy[:, None]), axis=1) > 1  # each pole counts itself


def assess(model: RingdownModel) -> Quality:
    """Return the flags of each pair, and how much the misfit would widen its intervals."""
    fit = model.fit
    if not fit.is_pair.any():
        return Quality(dict.fromkeys((Flag.NOISE, Flag.FRAGILE, Flag.SLOW), np.zeros(0, bool)), np.zeros(0))
    errors = fit.errors()
    local = significance.local_misfit(fit)
    broad = significance.broad_misfit(fit)
    # A comb of poles can empty the residual right beside them, so the wide band counts too.
    misfit = np.maximum(local, broad) > significance.MISFIT_POWER
    widening = np.sqrt(np.where(local > significance.MISFIT_POWER, local, broad))

    slow = _slow(fit, bool(misfit.any()))
    fragile = _fragile(model, errors)
    # Under misfit the test for a hidden neighbour always fires, and says nothing new.
    unresolved = np.where(misfit, _larger_than_record(fit), _unresolved(fit, errors))
    flags = {
        Flag.NOISE: _noise(fit, slow, fragile, bool(misfit.any())),
        Flag.FRAGILE: fragile,
        Flag.SLOW: slow,
        Flag.MODULATED: model.modulated,
        Flag.UNRESOLVED: unresolved | _has_twin(fit),
        Flag.MISFIT: widening > 1,
    }
    return Quality({flag: marks[fit.is_pair] for flag, marks in flags.items()}, widening[fit.is_pair])
