"""Whether a record is damped waves under white noise, as the ringdown model assumes.

The residual alone cannot tell, because enough poles side by side fit any random motion and leave it white. So
the poles are examined too: those that stand in for random motion crowd together and do not die away.
"""

import enum
from collections.abc import Sequence

import numpy as np
from scipy import special

from ..._io.record import Record
from ..._results.modes import Flag
from . import significance
from .hankel_dmd import embed
from .identify import MOST_RANK, RingdownModel
from .sidebands import SAME_SHAPE
from .variable_projection import TINY, ExponentialFit
from .whitening import whitening_for

FALSE_REJECTION = 3e-4
"""The chance that each test of the residual rejects a record for which the model holds. It is small because
the stochastic model gives wider intervals on such a record."""

_GLANCE_ROWS = 1200  # are tried first, since they settle most long ambient records cheaply
_MOST_LAGS = 12  # of the test in time, and no more than a fifth of the rows
_MOST_TESTED_CHANNELS = 16  # in that test; more would dilute a fault in a few
_HALF_BANDS = (3, 10, 30, 10**9)  # Fourier bins around each pole: from its own line to the whole spectrum
_NOISE_FREE = 0.6  # a residual this far below sigma is rounding, and no interval rests on it

# Judgements of what random motion looks like. Looser ones would send true close modes to the other model.
_LASTING = 2.5  # e-foldings over the record, below which a pole does not die away
_NEAR_BINS = 2.5  # Fourier bins beyond the line's own width
_TELLING_RANK = 10  # a search that stops at its limit says little when the limit is this low


class Objection(enum.Enum):
    """Why the ringdown model does not hold for a record."""

    TOO_MANY_COMPONENTS = enum.auto()
    COLOURED_RESIDUAL = enum.auto()
    CROWDED_POLES = enum.auto()


def has_too_many_components(record: Record, sigma: np.ndarray) -> bool:
    """Return whether more components stand above the noise than a fit may have poles, without trying one."""
    values = max(record.segments, key=len)
    if len(values) <= 2 * MOST_RANK:
        return False
    whitening = whitening_for(record.values, sigma)
    for rows in sorted({min(len(values), _GLANCE_ROWS), len(values)}):
        white = whitening.apply(values[:rows] - values[:rows].mean(axis=0))
        if embed([white], rows // 3, MOST_RANK).rank_above_noise >= MOST_RANK:
            return True
    return False


def _portmanteau_p_value(residuals: Sequence[np.ndarray]) -> float:
    """Test for correlation in time. Each score is self-normalized, so the noise's level may change."""
    scores = []
    for lag in range(1, min(_MOST_LAGS, max(map(len, residuals)) // 5) + 1):
        products = np.vstack([residual[lag:] * residual[:-lag] for residual in residuals])
        scores.append(products.sum(axis=0) / np.sqrt(np.sum(products**2, axis=0) + TINY))
    # The first lag has the most to say about coloured noise, so it is also tested alone.
    tested = (np.array(scores), scores[0])
    return len(tested) * min(float(special.chdtrc(part.size, np.sum(part**2))) for part in tested)


def _excess_power_p_value(fit: ExponentialFit, scale: np.ndarray) -> float:
    """Test the residual's power along each pole's shape, in bands around it, with Bonferroni's rule."""
    power, bin_counts = significance.power_in_bands(fit, _HALF_BANDS, scale)
    return float(special.gammaincc(bin_counts, power).min(initial=1) * max(bin_counts.size, 1))


def _whiteness_p_value(fit: ExponentialFit) -> float:
    """Test that the residual is white, and independent between the channels where the poles show."""
    squares = sum(np.sum(residual**2, axis=0) for residual in fit.residuals)
    scale = np.sqrt(squares / fit.degrees_of_freedom) + TINY
    p_value = _excess_power_p_value(fit, scale)
    # A fit takes some of the noise with it, and in a short record what is left is noticeably correlated.
    if fit.degrees_of_freedom > 3 * fit.rank * np.sqrt(fit.channel_count):
        stride = -(-fit.channel_count // _MOST_TESTED_CHANNELS)
        p_value = min(p_value, _portmanteau_p_value([(left / scale)[:, ::stride] for left in fit.residuals]))
    return p_value


def _poles_crowd(model: RingdownModel, flags: dict[str, np.ndarray]) -> bool:
    """Return whether the pairs look like stand-ins for random motion."""
    fit = model.fit
    cycles = fit.cycles[fit.is_pair]
    e_foldings = -fit.poles.real[fit.is_pair] * fit.longest
    lasting = e_foldings < _LASTING
    weak = flags[Flag.NOISE] | flags[Flag.FRAGILE]

    near = np.abs(cycles - cycles[:, None]) < _NEAR_BINS + np.abs(e_foldings) / np.pi
    np.fill_diagonal(near, False)
    similarity = significance.shape_similarity(fit)[np.ix_(fit.is_pair, fit.is_pair)]
    same_shape = (similarity > SAME_SHAPE) & (fit.channel_count > 1)
    doubtful = weak | flags[Flag.UNRESOLVED]
    crowded = (near & (same_shape | doubtful[:, None])).any(axis=1)

    at_limit = fit.rank >= model.most_rank - 1 > _TELLING_RANK
    return bool(
        at_limit or flags[Flag.MODULATED].any() or (lasting & crowded).any() or np.sum(lasting & weak) > 1
    )


def objection(model: RingdownModel, flags: dict[str, np.ndarray], rank_given: bool) -> Objection | None:
    """Return why the model does not hold, or None if it does. `flags` are those of its `Quality`."""
    has_noise = (model.residual_deviation > _NOISE_FREE * model.whitening.scale).any()
    if has_noise and _whiteness_p_value(model.fit) < FALSE_REJECTION:
        return Objection.COLOURED_RESIDUAL
    if not rank_given and model.fit.is_pair.any() and _poles_crowd(model, flags):
        return Objection.CROWDED_POLES
    return None
