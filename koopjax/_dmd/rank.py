"""Choosing the rank of a truncated fit from the record's singular values."""

import numbers

import numpy as np

from .._errors import InputError, check_whole

Rank = int | float | str | None
"""A whole number, a share of the energy below 1, "auto", or None for no truncation."""


def _rank_above_noise(singular_values: np.ndarray, noise_lengths: np.ndarray, shape: tuple[int, int]) -> int:
    """Apply Gavish and Donoho's optimal hard threshold, with the noise level that each direction has.

    For a matrix with aspect ratio β ≤ 1 and longer side n, under white noise of size σ, it is

        √(2(β + 1) + 8β / (β + 1 + √(β² + 14β + 1))) · √n · σ
    """
    aspect = min(shape) / max(shape)
    factor = np.sqrt(2 * (aspect + 1) + 8 * aspect / (aspect + 1 + np.sqrt(aspect**2 + 14 * aspect + 1)))
    thresholds = factor * noise_lengths * np.sqrt(max(shape) / shape[0])
    above = np.flatnonzero(singular_values > thresholds)
    if not above.size:
        raise InputError("rank 'auto' finds no signal above the noise. Check sigma, or give a number.")
    return int(above[-1]) + 1


def choose_rank(
    rank: Rank, singular_values: np.ndarray, noise_lengths: np.ndarray, shape: tuple[int, int]
) -> tuple[int, str]:
    """Return the rank as a whole number, and a phrase for what it keeps, which is empty if it was given.

    Args:
        rank: What the user asked for.
        singular_values: Those of X in descending order, with zeros for those that are only rounding.
        noise_lengths: The length that noise alone would give X along each singular vector.
        shape: The pairs and features of X.
    """
    usable = int(np.count_nonzero(singular_values))
    if isinstance(rank, str):
        if rank != "auto":
            raise InputError(
                f"rank must be a whole number, an energy share below 1, or 'auto', not {rank!r}."
            )
        chosen = _rank_above_noise(singular_values[:usable], noise_lengths[:usable], shape)
        return chosen, "the singular values that stand above the noise"
    if isinstance(rank, numbers.Real) and 0 < float(rank) < 1 and usable:
        energy = np.cumsum(singular_values**2) / np.sum(singular_values**2)
        return min(int(np.searchsorted(energy, rank)) + 1, usable), f"{rank * 100:.10g}% of the energy"
    chosen = check_whole("rank", rank, 1, shape[1])
    if chosen > usable:
        raise InputError(f"rank is {chosen}, but the record spans only {usable} directions. Lower the rank.")
    return chosen, ""
