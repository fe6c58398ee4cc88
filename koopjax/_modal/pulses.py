"""Records that contain the source that excites the system, such as the Gaussian pulse of a field simulation.

If the record is still before the pulse, `first_row_after_pulse` says where the free motion starts. Otherwise
damped waves may fit the pulse too, but only as a comb of huge terms that cancel each other. Each is then far
larger than the record itself for as long as it lives. A true mode under the pulse is cancelled at first as
well, but it outlives its neighbours, and from then on stands alone.
"""

from dataclasses import replace

import numpy as np

from .._io.record import Record
from .._results.mode_flags import Flag
from .model_fit import ModelFit, Oscillation
from .stretches import FEWEST_ROWS

# A term's energy over the record's, during the term's life. Two true modes that start in opposite phase can
# pass this too, which is why a comb needs three terms.
_LARGER_THAN_RECORD = 4.0
_FEWEST_IN_COMB = 3
_OVERLAP = (
    2.0  # the distance between two poles over the sum of their decay rates, up to which they can cancel
)
_ALONE = 10.0  # a term's remaining energy over that of all its neighbours, from which it stands alone
_DETECTABLE = 100.0  # its remaining energy over the noise's variance, well above any threshold of detection
_TIMES_TRIED = 200  # at which a term may stand alone, in even ratios from the first row to the last

# A record is still until it reaches this share of its largest excursion, and half-way at 0.5. A Gaussian
# pulse falls to 10⁻⁵ of its peak within about 4.2 times the interval between those two, counted from the
# second.
_STILL = 0.03
_PULSE_LENGTH = 4.5
_SHORTEST_RISE = 8  # rows; a faster start is a kick, which the stochastic model cuts out by itself
_FEWEST_ROWS_AFTER = 100  # to leave room for a few modes


def first_row_after_pulse(record: Record) -> int | None:
    """Return the row by which a pulse has passed, if the record is still and then swells smoothly."""
    if len(record.starts) > 1 or record.inputs:
        return None
    at_rest = np.median(record.values[:FEWEST_ROWS], axis=0)
    spread = record.values.std(axis=0)
    excursion = np.linalg.norm((record.values - at_rest) / np.where(spread > 0, spread, 1), axis=1)
    stirs = int(np.argmax(excursion > _STILL * excursion.max()))
    half_way = int(np.argmax(excursion > 0.5 * excursion.max()))
    passed = half_way + round(_PULSE_LENGTH * (half_way - stirs))
    is_pulse = stirs >= FEWEST_ROWS and half_way - stirs >= _SHORTEST_RISE
    return passed if is_pulse and len(excursion) - passed >= _FEWEST_ROWS_AFTER else None


def _cancelling(values: np.ndarray, noise: np.ndarray, oscillations: list[Oscillation]) -> np.ndarray:
    """Mark the oscillations that are part of a comb. They all decay from the first row of `values`."""
    exponents = np.array([each.exponent for each in oscillations])
    rates = -exponents.real
    neighbours = np.abs(exponents - exponents[:, None]) < _OVERLAP * (rates + rates[:, None])
    np.fill_diagonal(neighbours, False)
    if neighbours.sum(axis=1).max() < _FEWEST_IN_COMB - 1:
        return np.zeros(len(oscillations), bool)

    # All powers are summed over the channels, each in units of its own noise.
    lives = np.exp(-2 * np.outer(np.arange(len(values)), rates))
    term_power = lives * [np.sum(np.abs(each.phasor / noise) ** 2) / 2 for each in oscillations]
    record_power = np.sum(((values - values.mean(axis=0)) / noise) ** 2, axis=1)
    too_large = np.sum(lives * term_power, axis=0) > _LARGER_THAN_RECORD * (record_power @ lives)
    in_comb = too_large & (np.sum(neighbours & too_large, axis=1) >= _FEWEST_IN_COMB - 1)
    # The outermost teeth of a comb are small, and are known by their neighbours.
    in_comb |= (neighbours & in_comb).any(axis=1)

    rows = np.unique(np.geomspace(1, len(values), _TIMES_TRIED).astype(int)) - 1
    remaining = np.cumsum(term_power[::-1], axis=0)[::-1][rows]
    stands_alone = (remaining > _DETECTABLE) & (remaining > _ALONE * remaining @ (neighbours & in_comb).T)
    return in_comb & ~stands_alone.any(axis=0)


def flag_pulse_terms(record: Record, fit: ModelFit) -> ModelFit:
    """Return the fit with the flag "cancelling" on the terms that only imitate a pulse."""
    outputs = len(fit.spread)
    noise = np.maximum((fit.sigma * fit.misfit)[:outputs], 1e-8 * fit.spread)
    decaying = [each for each in fit.oscillations if each.rings_down and each.exponent.real < 0]
    false_terms: list[Oscillation] = []
    for onset in {each.onset for each in decaying}:
        group = [each for each in decaying if each.onset == onset]
        marks = _cancelling(record.values[onset:, :outputs], noise, group)
        false_terms += [each for each, mark in zip(group, marks, strict=True) if mark]
    if not false_terms:
        return fit

    def marked(oscillation: Oscillation) -> Oscillation:
        flags = (*oscillation.flags, Flag.CANCELLING) if oscillation in false_terms else oscillation.flags
        return replace(oscillation, flags=flags, energy_error=None)

    note = (
        f"{len(false_terms)} fitted terms cancel each other, as they do when the record starts with the "
        "pulse that excites it. They are flagged 'cancelling'. A window that starts after the pulse avoids "
        "them."
    )
    return replace(fit, oscillations=tuple(map(marked, fit.oscillations)), notes=(*fit.notes, note))
