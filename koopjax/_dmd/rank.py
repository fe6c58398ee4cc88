"""Choosing the rank of a truncated fit."""

import numbers

import numpy as np

from .._errors import InputError, check_whole

Rank = int | float | str | None


def choose_rank(
    rank: Rank, lengths: np.ndarray, noise: np.ndarray, shape: tuple[int, int]
) -> tuple[int, str]:
    """The rank, from a number, an energy share or "auto", and how it was found.

    `lengths` are the singular values of snapshots of this shape, zero where they are rounding. `noise`
    is the length that noise alone would have along the direction of each.
    """
    usable = int(np.count_nonzero(lengths))
    if isinstance(rank, str):
        if rank != "auto":
            raise InputError(
                f"rank must be a whole number, an energy share below 1, or 'auto', not {rank!r}."
            )
        # Gavish and Donoho's threshold, with the noise level that each direction really has.
        aspect = min(shape) / max(shape)
        factor = np.sqrt(2 * (aspect + 1) + 8 * aspect / (aspect + 1 + np.sqrt(aspect**2 + 14 * aspect + 1)))
        floor = noise * np.sqrt(max(shape) / shape[0])
        above = np.flatnonzero(lengths[:usable] > factor * floor[:usable])
        if not above.size:
            raise InputError("rank 'auto' finds no signal above the noise. Check sigma, or give a number.")
        return int(above[-1]) + 1, "the singular values that stand above the noise"
    if isinstance(rank, numbers.Real) and 0 < float(rank) < 1 and usable:
        energy = np.cumsum(lengths**2) / np.sum(lengths**2)
        return min(int(np.searchsorted(energy, rank)) + 1, usable), f"{rank * 100:.10g}% of the energy"
    chosen = check_whole("rank", rank, 1, shape[1])
    if chosen > usable:
        raise InputError(f"rank is {chosen}, but the record spans only {usable} directions. Lower the rank.")
    return chosen, ""
