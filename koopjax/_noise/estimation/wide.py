"""The default estimate of sigma on a record with more channels than rows, where channels help each other.

They help in two ways. If the dynamics are of low rank, all channels share a few patterns in time, and what
lies outside those is noise, however fast the dynamics are. And estimates that differ only by their sampling
error are pooled into one.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from .differences import estimate_by_differences
from .pooling import find_alike, variance_roots
from .residuals import noise_in_basis
from .selection import Estimate, FilterBank, Selection

_SAMPLE_CHANNELS = 4096  # so many channels stand for all, which bounds the cost on an image
_FEWEST_ROWS = 8  # half of the rows are the degrees of freedom, and fewer than four say too little
_MOST_ROWS = 1024  # with more rows, finding the patterns is slow

# Both methods overstate the noise where they miss some signal, so the lower is the better. Between these
# ratios of the subspace estimate to that by differences, they tie.
_CLEARLY_LOWER = 0.9
_CLEARLY_HIGHER = 1.05

_Method = Callable[[Selection], Estimate]


def _noise_subspace(selection: Selection) -> np.ndarray:
    """Return the half of all patterns in time that these channels show least, as columns that sum to zero."""
    values = selection.record.values[:, selection.subsample(_SAMPLE_CHANNELS).channels]
    values = values - values.mean(axis=0)
    peak = np.abs(values).max(axis=0)
    triangle = np.linalg.qr((values / np.where(peak > 0, peak, 1.0)).T, mode="r")
    weakest = np.linalg.svd(triangle)[2][len(values) // 2 :].T
    return weakest - weakest.mean(axis=0)


def _subspace_method(selection: Selection) -> _Method:
    """Learn the noise subspace from these channels, and return the estimator that measures noise in it.

    Even channels are measured in the odd ones' subspace and the other way round, so that no channel's own
    noise shapes the subspace that measures it.
    """
    parity = np.zeros(len(selection.record.channels), int)
    parity[selection.channels[1::2]] = 1
    subspaces = [_noise_subspace(selection._replace(channels=selection.channels[k::2])) for k in (1, 0)]
    note = (
        "Noise was estimated from what is left of each channel beyond the patterns that the channels share."
    )

    def estimate(chosen: Selection) -> Estimate:
        sigma = np.zeros(len(chosen.channels))
        degrees_of_freedom = {
            id(taps): [noise_in_basis(subspace, taps) for subspace in subspaces]
            for _, taps in chosen.filter_groups()
        }
        for indices, values, taps in chosen.blocks():
            values -= values[:, :1].copy()  # which keeps a constant channel exactly zero
            for half, subspace in enumerate(subspaces):
                in_half = parity[chosen.channels[indices]] == half
                lengths = np.linalg.norm(values[in_half] @ subspace, axis=1)
                sigma[indices[in_half]] = lengths / math.sqrt(degrees_of_freedom[id(taps)][half])
        return Estimate(sigma, (note,), ())

    return estimate


def _estimates_of_unit_noise(selection: Selection, taps: np.ndarray, method: _Method) -> np.ndarray:
    """Return what `method` finds on simulated channels like these that hold only noise of sigma 1."""
    record = selection.record
    count = min(_SAMPLE_CHANNELS, len(selection.channels))
    noise = selection.simulate_unit_noise(taps, count, len(record.values))
    simulated = dataclasses.replace(record, values=noise.T, channels=record.channels[:count])
    filters = FilterBank([taps], np.zeros(count, int))
    return method(Selection(simulated, np.arange(count), filters, selection.source)).sigma


def _estimate_and_pool(selection: Selection, method: _Method) -> Estimate:
    """Run `method`, and pool the channels of each filter if they are alike.

    A simulation gives both the spread that sampling alone would cause and the method's bias on so few rows.
    """
    estimate = method(selection)
    sigma = estimate.sigma.copy()
    pooling_notes = []
    for group, taps in selection.filter_groups():
        if np.count_nonzero(sigma[group]) <= len(selection.record.values):
            continue
        simulated = _estimates_of_unit_noise(selection, taps, method)
        alike = group[find_alike(sigma[group], float(variance_roots(simulated).std()), len(simulated))]
        if len(alike):
            peak = sigma[alike].max()
            common = peak * math.sqrt(np.mean((sigma[alike] / peak) ** 2) / np.mean(simulated**2))
            sigma[alike] = common
            pooling_notes.append(
                f"The estimates of {len(alike):,} of the {len(sigma):,} channels differ only by their "
                f"sampling error, so they were pooled into one sigma, {common:.3g}."
            )
    return Estimate(sigma, (*estimate.notes, *pooling_notes), estimate.warnings, bool(pooling_notes))


def estimate_wide(selection: Selection) -> Estimate:
    """Estimate sigma in the noise subspace or by differences, whichever finds less, and pool the result."""
    if _FEWEST_ROWS <= len(selection.record.values) <= _MOST_ROWS:
        in_subspace = _subspace_method(selection)
        sample = selection.subsample(_SAMPLE_CHANNELS)
        subspace_total = in_subspace(sample).sigma.sum()
        difference_total = estimate_by_differences(sample).sigma.sum()
        if subspace_total < _CLEARLY_HIGHER * difference_total:
            estimate = _estimate_and_pool(selection, in_subspace)
            # On a tie differences stand, unless the subspace saves time or finds the sigmas equal.
            saves_time = len(selection.channels) > _SAMPLE_CHANNELS
            if subspace_total < _CLEARLY_LOWER * difference_total or saves_time or estimate.is_pooled:
                return estimate
    return _estimate_and_pool(selection, estimate_by_differences)
