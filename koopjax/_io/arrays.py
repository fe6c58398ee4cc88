"""Arrays from Python: checked, flattened to time × channel, and chained where they are snapshot pairs."""

from typing import Any

import numpy as np

from .._errors import InputError

MAX_CHANNELS = 2**20
_GAPS = "Remove those rows and pass the clean stretches as a list, or let koopjax.read split the record."


def _has_masked(data: Any) -> bool:
    """NumPy forgets the masks of the arrays in a list."""
    if not isinstance(data, list | tuple):
        return bool(np.ma.is_masked(data))
    holds_more = any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in set(map(type, data)))
    return holds_more and any(map(_has_masked, data))


def check_width(width: int, remedy: str) -> None:
    if width > MAX_CHANNELS:
        raise InputError(
            f"There are {width:,} channels, and the limit is {MAX_CHANNELS:,}. Crop or thin the grid; or, if "
            f"time runs along another axis, {remedy}."
        )


def check_finite(values: np.ndarray, what: str) -> None:
    if not (np.isfinite(values.min()) and np.isfinite(values.max())):
        bad = ~np.isfinite(values)
        row, column = np.unravel_index(bad.argmax(), bad.shape)
        raise InputError(
            f"{what} must be finite, but {bad.sum():,} of the values are NaN or infinite, the first at "
            f"row {row}, column {column}. {_GAPS}"
        )


def as_matrix(data: Any, what: str) -> tuple[np.ndarray, tuple[int, ...]]:
    """A finite float64 copy of `data`, time × channel, and the grid that its channels fill, if any."""
    if _has_masked(data):
        raise InputError(f"{what} must not have masked values. {_GAPS}")
    try:
        array = np.asarray(data)
        if array.dtype.kind == "O" and array.ndim and not any(isinstance(v, str) for v in array.flat):
            array = np.array(array.tolist())
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{what} must be a concrete array of numbers, time × channel, with rows of one length."
        ) from error
    if array.dtype.kind == "c":
        raise InputError(
            f"{what} must be real, not complex. Pass the real and imaginary parts, or magnitude and "
            "angle, as separate channels."
        )
    if array.ndim == 0 or (array.dtype.kind not in "fiub" and array.dtype.name != "bfloat16"):
        found = type(data).__name__ if array.ndim == 0 else f"values of type {array.dtype}"
        raise InputError(f"{what} must be an array of numbers, time × channel, not {found}.")
    if array.size == 0:
        raise InputError(f"{what} must not be empty (shape {array.shape}). Pass time × channel values.")
    check_width(array.size // len(array), "move that to the front")
    values = np.array(array, dtype=np.float64, order="C").reshape(len(array), -1)
    check_finite(values, what)
    return values, array.shape[1:] if array.ndim > 2 else ()


def roughness(array: np.ndarray, axis: int) -> float:
    """Second differences over first along an axis: near 0 for a smooth curve, √3 for unrelated values."""
    lines = np.moveaxis(array, axis, -1)
    picks = tuple(slice(None, None, size // 32 + 1) for size in lines.shape[:-1])
    lines = np.asarray(lines[picks][..., :1000], np.float64)
    with np.errstate(all="ignore"):
        first, second = (np.nansum(np.abs(np.diff(lines, order))) for order in (1, 2))
        return float(second / first) if first and lines.shape[-1] > 2 else np.nan


def is_smooth(array: np.ndarray, axis: int) -> bool:
    return roughness(array, axis) < 1.4


def _sample_numbers(samples: np.ndarray) -> np.ndarray:
    """One number for each row, the same for equal rows."""
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault((row + 0.0).tobytes(), len(seen)) for row in samples])


def _splice_loops(following: list[int], tails: list[int]) -> None:
    """Rounded samples recur by chance, and close loops. Each joins a chain that passes through its sample."""
    owner, is_loop = list(range(len(tails))), [True] * len(tails)

    def root(piece: int) -> int:
        while owner[piece] != piece:
            owner[piece] = piece = owner[owner[piece]]
        return piece

    for piece, after in enumerate(following):
        owner[root(piece)] = root(after if after >= 0 else piece)
    for piece, after in enumerate(following):
        is_loop[root(piece)] &= after >= 0
    first: dict[int, int] = {}
    for piece, tail in enumerate(tails):
        other = first.setdefault(tail, piece)
        a, b = root(piece), root(other)
        if a != b and (is_loop[a] or is_loop[b]):
            following[piece], following[other] = following[other], following[piece]
            owner[a], is_loop[b] = b, is_loop[a] and is_loop[b]


def chain_pairs(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """The samples of the longest chains that the pairs form, where each chain starts, and the copies left.

    A copy is a sample that ends one chain or starts it, and stands elsewhere too: where paths fork,
    meet or close a loop, segments cannot share it.
    """
    # Pairs that already follow one another stay so, which settles values that recur by chance.
    first = np.flatnonzero(np.append(True, (before[1:] != after[:-1]).any(axis=1)))
    last = np.append(first[1:], len(before)) - 1
    heads, tails = np.split(_sample_numbers(np.concatenate([before[first], after[last]])), 2)
    waiting: dict[int, list[int]] = {}
    for piece in reversed(range(len(first))):
        waiting.setdefault(heads[piece], []).append(piece)
    following = [waiting[tail].pop() if waiting.get(tail) else -1 for tail in tails]
    if len(np.unique(tails)) < len(tails):
        _splice_loops(following, tails.tolist())
    order: list[int] = []
    chains: list[int] = []
    is_used = [False] * len(first)
    # What is left after the pieces that nothing leads to lies on loops.
    for piece in [*sorted(set(range(len(first))) - set(following)), *range(len(first))]:
        if not is_used[piece]:
            chains.append(len(order))
        while piece >= 0 and not is_used[piece]:
            is_used[piece] = True
            order.append(piece)
            piece = following[piece]
    sizes = (last - first + 1)[order]
    offsets = np.cumsum(sizes) - sizes
    pairs = np.repeat(first[order] - offsets, sizes) + np.arange(len(before))
    opening = offsets[chains]
    starts = opening + np.arange(len(opening))
    values = np.empty((len(before) + len(starts), before.shape[1]))
    values[starts] = before[pairs[opening]]
    values[np.delete(np.arange(len(values)), starts)] = after[pairs]
    ends = np.append(heads[order][chains], tails)
    return values, starts, len(ends) - len(np.unique(ends))
