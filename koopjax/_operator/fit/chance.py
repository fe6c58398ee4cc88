"""How large a direction can look by chance alone, which decides what counts as signal.

The largest eigenvalues of random matrices have known limits. The margins on them are judgements: a spurious
direction gives a spurious eigenvalue, and a missed one biases the others, so they are kept just wide enough
that pure noise gives none.
"""

# The limits hold for independent rows. Overlapping windows spread the eigenvalues further, by these factors.
_OVERLAP_IN_POWER = 1.2
_OVERLAP_IN_CORRELATION = 1.15
# With few directions, the largest scatters widely about its limit. These allow for that, in units of one over
# the root of the number of rows.
_SCATTER_IN_POWER = 2.0
_SCATTER_IN_CORRELATION = 1.5
# No record is so short that a correlation above this is put down to chance.
_ALWAYS_SIGNIFICANT = 0.9


def chance_power(directions: int, independent_rows: float, kurtosis: float) -> float:
    """Return the most power that noise shows in any direction, as a multiple of its mean.

    The limit is the Marchenko–Pastur edge, (1 + √(directions ÷ rows))². Heavy tails add to the scatter.
    """
    scatter = _SCATTER_IN_POWER * max((kurtosis - 1) / 2, 1) ** 0.5
    return (1 + _OVERLAP_IN_POWER * (directions**0.5 + scatter) / independent_rows**0.5) ** 2


def chance_correlation(one_side: int, other_side: int, independent_rows: float) -> float:
    """Return the largest canonical correlation of two unrelated sets of so many series.

    The limit is about (√one_side + √other_side) ÷ √rows.
    """
    limit = (one_side**0.5 + other_side**0.5 + _SCATTER_IN_CORRELATION) / independent_rows**0.5
    return min(_OVERLAP_IN_CORRELATION * limit, _ALWAYS_SIGNIFICANT)
