"""Chain snapshot pairs, given in any order, back into the trajectories that they came from.

The samples are the vertices of a directed graph, and the pairs are its edges. The task is to cover the
edges with as few paths as possible. Pairs that already follow one another form a *piece*. Each piece is
continued by one that starts where it ends, and closed loops are then spliced into the paths that touch
them, as in Hierholzer's algorithm for Eulerian paths.
"""

from typing import NamedTuple

import numpy as np

_NO_PIECE = -1


class Chains(NamedTuple):
    """Snapshot pairs laid out as the segments of a record.

    Attributes:
        values: The samples, chain after chain.
        starts: The first row of each chain.
        pair_of_row: The pair that starts at each row. For a chain's last row, the pair that ends there.
        copies: How many samples at the ends of chains also stand elsewhere. Where paths fork, meet or
            close a loop, segments cannot share the sample.
    """

    values: np.ndarray
    starts: np.ndarray
    pair_of_row: np.ndarray
    copies: int


def _number_samples(samples: np.ndarray) -> np.ndarray:
    """Return one number for each row, the same for equal rows."""
    numbers: dict[bytes, int] = {}
    # Adding 0 turns −0.0 into 0.0, whose bytes differ.
    return np.array([numbers.setdefault((row + 0.0).tobytes(), len(numbers)) for row in samples])


def _successors(heads: np.ndarray, tails: np.ndarray) -> list[int]:
    """Return, for each piece, a piece that starts at its last sample. No piece is used twice."""
    unused: dict[int, list[int]] = {}
    for piece in reversed(range(len(heads))):
        unused.setdefault(heads[piece], []).append(piece)
    return [unused[tail].pop() if unused.get(tail) else _NO_PIECE for tail in tails]


def _splice_loops(successors: list[int], tails: list[int]) -> None:
    """Splice each closed loop into a chain that passes through one of its samples, in place.

    Rounded samples recur by chance, which closes such loops. A union-find structure tracks the chains.
    """
    parent = list(range(len(tails)))
    is_loop = [True] * len(tails)

    def chain_of(piece: int) -> int:
        while parent[piece] != piece:
            parent[piece] = parent[parent[piece]]
            piece = parent[piece]
        return piece

    for piece, successor in enumerate(successors):
        if successor != _NO_PIECE:
            parent[chain_of(piece)] = chain_of(successor)
    for piece, successor in enumerate(successors):
        if successor == _NO_PIECE:
            is_loop[chain_of(piece)] = False
    first_ending_at: dict[int, int] = {}
    for piece, tail in enumerate(tails):
        other = first_ending_at.setdefault(tail, piece)
        chain = chain_of(piece)
        other_chain = chain_of(other)
        if chain != other_chain and (is_loop[chain] or is_loop[other_chain]):
            # The two pieces end at one sample, so exchanging their successors joins their chains.
            successor = successors[piece]
            successors[piece] = successors[other]
            successors[other] = successor
            parent[chain] = other_chain
            is_loop[other_chain] = is_loop[chain] and is_loop[other_chain]


def _walk_chains(successors: list[int]) -> tuple[list[int], list[int]]:
    """Return the pieces in the order of their chains, and the places in that order where chains start."""
    pieces = range(len(successors))
    order: list[int] = []
    chain_starts = []
    is_used = [False] * len(successors)
    # Open chains start at the pieces that nothing leads to. Whatever is left after them lies on loops.
    for piece in [*sorted(set(pieces) - set(successors)), *pieces]:
        if not is_used[piece]:
            chain_starts.append(len(order))
        while piece != _NO_PIECE and not is_used[piece]:
            is_used[piece] = True
            order.append(piece)
            piece = successors[piece]
    return order, chain_starts


def chain_pairs(before: np.ndarray, after: np.ndarray) -> Chains:
    """Return the longest chains that the pairs (before[t], after[t]) form."""
    # Pairs that already follow one another stay together, which settles values that recur by chance.
    first_pair = np.flatnonzero(np.append(True, (before[1:] != after[:-1]).any(axis=1)))
    piece_sizes = np.diff(first_pair, append=len(before))
    last_pair = first_pair + piece_sizes - 1
    heads, tails = np.split(_number_samples(np.concatenate([before[first_pair], after[last_pair]])), 2)
    successors = _successors(heads, tails)
    if len(np.unique(tails)) < len(tails):
        _splice_loops(successors, tails.tolist())
    order, chain_starts = _walk_chains(successors)

    sizes = piece_sizes[order]
    offsets = np.cumsum(sizes) - sizes
    pairs = np.repeat(first_pair[order] - offsets, sizes) + np.arange(len(before))
    # A chain of n pairs has n + 1 samples: the first pair's start, and then every pair's end.
    opening = offsets[chain_starts]
    closing = np.append(opening[1:], len(pairs))
    ends = np.append(heads[order][chain_starts], tails)
    return Chains(
        values=np.insert(after[pairs], opening, before[pairs[opening]], axis=0),
        starts=opening + np.arange(len(opening)),
        pair_of_row=np.insert(pairs, closing, pairs[closing - 1]),
        copies=len(ends) - len(np.unique(ends)),
    )
