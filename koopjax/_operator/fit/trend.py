"""The offsets and drifts that are taken out of a record before the operator is fitted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from ..._dmd.model import TREND_TERMS
from ..._errors import InputError, check_choice
from .windows import segment_lengths, typical_segment_length

# A mean of its own for each segment biases the fit by about one over the segment's length. So under "auto",
# segments shorter than this share one mean. So do very many, since each costs a column of a basis of at most
# 512 MB.
_SHORTEST_OWN_MEAN = 100
MOST_TREND_TERMS = 256
_MOST_BASIS_ELEMENTS = 2**26
# Shorter segments still get their own means if those lie this many times further apart than the motion within
# them. That is judged only from this length on, since a slow oscillation does the same to a few rows.
_MEANS_APART = 3
_SHORTEST_TO_COMPARE = 30
# A channel's mean is compared with this many of its slowest cosine components. It counts as an offset if a
# record without one would show so large a mean with this probability, on any channel.
_SLOW_COMPONENTS = 12
_FALSE_OFFSET = 1e-3
# What is left of a channel that is all trend is rounding, at about this share of its size.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Trend:
    """A polynomial in time for each channel, fitted to each of some groups of rows.

    Attributes:
        kind: "none", "mean" or "linear".
        starts: The first row of each group. Either every segment is a group, or the whole record is.
    """

    kind: str
    starts: tuple[int, ...] = (0,)

    @property
    def terms(self) -> int:
        """The number of coefficients for each channel."""
        return TREND_TERMS[self.kind] * len(self.starts)

    def basis(self, rows: np.ndarray) -> np.ndarray:
        """Return an orthonormal basis of the trends on these rows, with one column for each term."""
        groups = np.searchsorted(self.starts, rows, side="right") - 1
        columns = []
        for group in np.unique(groups) if self.terms else ():
            inside = groups == group
            columns.append(inside / np.sqrt(inside.sum()))
            if self.kind == "linear" and inside.sum() > 1:
                ramp = np.where(inside, rows - rows[inside].mean(), 0)
                columns.append(ramp / np.linalg.norm(ramp))
        return np.array(columns).reshape(len(columns), len(rows)).T

    def remove(self, values: np.ndarray) -> np.ndarray:
        """Return the values less their trend. A channel that is all trend becomes exactly zero."""
        if not self.terms:
            return values
        basis = self.basis(np.arange(len(values)))
        rest = values - basis @ (basis.T @ values)
        # The second pass removes the rounding of the first, which is large beside a small motion.
        rest -= basis @ (basis.T @ rest)
        moves = np.linalg.norm(rest, axis=0) > _ROUNDING * np.linalg.norm(values, axis=0)
        return rest * moves


def choose_trend(
    detrend: str, values: np.ndarray, starts: Sequence[int], *, linear_model: bool, always: bool
) -> Trend:
    """Return the trend that the option `detrend` asks for.

    Under "auto", a linear model has its means removed if `always` is set or a channel has a clear offset.
    Nothing is removed before a nonlinear dictionary, since that would change what its features mean.
    """
    check_choice("detrend", detrend, ("auto", *TREND_TERMS))
    if detrend == "none":
        return Trend("none")
    if detrend != "auto":
        trend = Trend(detrend, tuple(starts))
        if trend.terms > MOST_TREND_TERMS or 4 * trend.terms > len(values):
            raise InputError(
                f"detrend fits each segment apart, and {len(starts):,} segments in {len(values):,} rows are "
                "too many. Leave detrend at 'auto', or choose a window with fewer gaps."
            )
        return trend
    if not linear_model or not (always or _has_offset(values, starts)):
        return Trend("none")
    long_enough = typical_segment_length(len(values), starts) >= _SHORTEST_OWN_MEAN or _means_differ(
        values, starts
    )
    few_enough = len(starts) <= min(MOST_TREND_TERMS, _MOST_BASIS_ELEMENTS // len(values))
    return Trend("mean", tuple(starts) if long_enough and few_enough else (0,))


def _means_differ(values: np.ndarray, starts: Sequence[int]) -> bool:
    """Return whether the segments' means lie much further apart than a channel moves within them."""
    lengths = segment_lengths(len(values), starts)
    if typical_segment_length(len(values), starts) < _SHORTEST_TO_COMPARE:
        return False
    means = np.repeat(np.add.reduceat(values, starts) / lengths[:, None], lengths, axis=0)
    return bool((means.std(axis=0) > _MEANS_APART * (values - means).std(axis=0)).any())


def _has_offset(values: np.ndarray, starts: Sequence[int]) -> bool:
    """Return whether a channel's mean stands out from its slow motion, in the longest segment or overall."""
    if (np.abs(values.mean(axis=0)) > 2 * values.std(axis=0)).any():
        return True
    lengths = segment_lengths(len(values), starts)
    start = starts[int(lengths.argmax())]
    if lengths.max() <= 2 * _SLOW_COMPONENTS:
        return False
    components = fft.dct(values[start : start + lengths.max()], axis=0, norm="ortho")
    slow_size = np.sqrt(np.mean(components[1 : _SLOW_COMPONENTS + 1] ** 2, axis=0))
    critical = -special.stdtrit(_SLOW_COMPONENTS, _FALSE_OFFSET / (2 * values.shape[1]))
    return bool((np.abs(components[0]) > critical * slow_size).any())
