"""The default estimate on a record with more channels than rows, where channels can help each other."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from .differences import difference
from .residuals import captured
from .selection import Estimate, Filters, Selection

_SAMPLE = 4096  # channels that stand for all
_LONGEST = 1024  # rows; beyond, their eigen-decomposition is slow
_Method = Callable[[Selection], Estimate]


def _quiet_patterns(selection: Selection) -> np.ndarray:
    """The half of all patterns in time that these channels show least, as columns that sum to zero."""
    values = selection.record.values[:, selection.thinned(_SAMPLE).channels]
    values = values - values.mean(axis=0)
    peak = np.abs(values).max(axis=0)
    triangle = np.linalg.qr((values / np.where(peak > 0, peak, 1.0)).T, mode="r")
    quiet = np.linalg.svd(triangle)[2][len(values) // 2 :].T
    return quiet - quiet.mean(axis=0)


def _outside_signal(selection: Selection) -> _Method:
    """An estimator that needs the dynamics to be of low rank, however fast they are.

    Even channels are judged by the odd ones' patterns and the other way round, so that no channel's own
    noise shapes the patterns that measure it.
    """
    parity = np.zeros(len(selection.record.channels), int)
    parity[selection.channels[1::2]] = 1
    patterns = [_quiet_patterns(selection._replace(channels=selection.channels[k::2])) for k in (1, 0)]
    note = (
        "Noise was estimated from what is left of each channel beyond the patterns that the channels share."
    )

    def estimate(chosen: Selection) -> Estimate:
        sigma = np.zeros(len(chosen.channels))
        freedom = {id(taps): [captured(quiet, taps) for quiet in patterns] for _, taps in chosen.groups()}
        for at, values, taps in chosen.blocks():
            values -= values[:, :1].copy()
            for k, quiet in enumerate(patterns):
                rows = parity[chosen.channels[at]] == k
                sigma[at[rows]] = np.linalg.norm(values[rows] @ quiet, axis=1) / math.sqrt(
                    freedom[id(taps)][k]
                )
        return Estimate(sigma, (note,), ())

    return estimate


def _on_unit_noise(selection: Selection, taps: np.ndarray, method: _Method) -> np.ndarray:
    """What `method` finds on channels like these that hold noise of sigma 1 alone."""
    record, count = selection.record, min(_SAMPLE, len(selection.channels))
    noise = selection.unit_noise(taps, count, len(record.values))
    record = dataclasses.replace(record, values=noise.T, channels=record.channels[:count])
    return method(
        Selection(record, np.arange(count), Filters([taps], np.zeros(count, int)), selection.source)
    ).sigma


def _alike(sigma: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The estimates that differ by sampling error alone, if that is nearly all that are not zero."""
    # The cube root of a variance estimate is close to Gaussian.
    root, expected = ((x / np.median(x[x > 0])) ** (2 / 3) for x in (sigma, reference))
    spread = float(expected.std())
    alike = (sigma > 0) & (np.abs(root - 1) < spread * (math.sqrt(2 * math.log(len(sigma))) + 2))
    if alike.sum() < 0.99 * np.count_nonzero(sigma):
        return np.zeros_like(alike)
    error = math.sqrt(2 / alike.sum() + 2 / len(reference))
    # Sigmas that truly differ by 3% (2% in the root) are still better pooled than estimated one by one.
    return alike & (root[alike].var() <= spread**2 * (1 + 4 * error) + 0.02**2)


def _pooled(selection: Selection, method: _Method) -> Estimate:
    found = method(selection)
    sigma, notes = found.sigma.copy(), list(found.notes)
    for group, taps in selection.groups():
        if np.count_nonzero(sigma[group]) <= len(selection.record.values):
            continue
        reference = _on_unit_noise(selection, taps, method)
        if len(pooled := group[_alike(sigma[group], reference)]):
            peak = sigma[pooled].max()
            common = peak * math.sqrt(np.mean((sigma[pooled] / peak) ** 2) / np.mean(reference**2))
            sigma[pooled] = common
            notes.append(
                f"The estimates of {len(pooled):,} of the {len(sigma):,} channels differ only by their "
                f"sampling error, so they were pooled into one sigma, {common:.3g}."
            )
    return Estimate(sigma, tuple(notes), found.warnings)


def estimate_wide(selection: Selection) -> Estimate:
    if 8 <= len(selection.record.values) <= _LONGEST:
        # Both methods overstate the noise where they miss some signal, so the lower is the better.
        sample, shared = selection.thinned(_SAMPLE), _outside_signal(selection)
        new, usual = shared(sample).sigma.sum(), difference(sample).sigma.sum()
        if new < 1.05 * usual:
            found = _pooled(selection, shared)
            # On a tie the usual method stands, unless this one saves time or finds the sigmas equal.
            if new < 0.9 * usual or len(selection.channels) > _SAMPLE or len(found.notes) > 1:
                return found
    return _pooled(selection, difference)
