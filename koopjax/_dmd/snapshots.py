"""A record laid out for fitting: which rows form snapshot pairs, its trend, and its padding.

A *snapshot* is `delays` successive rows of features. A *pair* is a snapshot, which is a row of X, and the
snapshot that starts one row later, which is a row of Y. No pair crosses a gap between segments.

JAX compiles a program for each shape of its arrays. So that records of different lengths share a program,
`padded` adds rows and pairs up to one of a few sizes, and the true counts travel as data. The length of an
array is therefore only a shape, and a formula must use `row_count` or `pair_count`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from .._errors import InputError
from .._noise.layout import Sensors
from .dictionary import count_features, lift
from .model import TREND_TERMS, Model

# The trend's basis is a dense array with columns for each segment, so their number bounds its memory.
_MAX_TREND_COLUMNS = 256
# A trend that took more than one in this many of a record's degrees of freedom would leave little to fit.
_LEAST_ROWS_PER_TREND_COLUMN = 4

# Padded sizes are at least this many to a doubling, so that padding adds at most an eighth to the work.
_SIZES_PER_DOUBLING = 8
# Where only the set-up reads the rows, far coarser sizes cost next to nothing. The padding is then bounded by
# a number of rows, by its elements in the stack of delayed copies (1 MB), and by the multiplications that it
# adds to one Gram matrix (a few milliseconds). These are judgements: a compilation takes seconds.
_MOST_FREE_ROWS = 2**13
_MOST_FREE_ELEMENTS = 2**17
_MOST_FREE_WORK = 2**25


class Snapshots(NamedTuple):
    """A record and the layout of its snapshot pairs. The arrays are NumPy's until a program is called.

    Attributes:
        values: The readings. Rows of padding repeat the last real row, so any dictionary is finite on them.
        pair_starts: The first row of each pair. Entries of padding repeat the last real one.
        trend: An orthonormal basis of the trends to remove, with no columns if there are none.
        starts: The first row of each segment.
        segment_bounds: The first row, and the row after the last, of each segment that holds a pair.
        sensors: The noise filters and calibration errors.
        row_count: The number of real rows.
        pair_count: The number of real pairs, m.
        cumulants: The fourth, sixth and eighth cumulants of the noise's white source. They are data
            because those of Student's t depend on the number of rows.
    """

    values: Float[Array, "rows channels"]
    pair_starts: Int[Array, " pairs"]
    trend: Float[Array, "rows terms"]
    starts: Int[Array, " segments"]
    segment_bounds: Int[Array, "paired_segments 2"]
    sensors: Sensors
    row_count: Int[Array, ""]
    pair_count: Int[Array, ""]
    cumulants: Float[Array, "3"]

    @property
    def gapless(self) -> bool:
        """Whether the record is one segment, so that slices can stand in for indexing."""
        return len(self.starts) == 1

    @property
    def segment_count(self) -> int:
        """The number of segments that hold a pair. It shapes a program, since each has its own ends."""
        return len(self.segment_bounds)

    @property
    def has_trend(self) -> bool:
        """Whether a trend is removed."""
        return self.trend.shape[1] > 0

    @property
    def unpaired_rows(self) -> Int[Array, " segments"]:
        """The last row of each segment. With one delay, these are the rows that start no pair."""
        return jnp.append(self.starts[1:], self.row_count) - 1

    @property
    def row_mask(self) -> Bool[Array, " rows"]:
        """True for the real rows."""
        return jnp.arange(len(self.values)) < self.row_count

    @property
    def pair_mask(self) -> Bool[Array, " pairs"]:
        """True for the real pairs."""
        return jnp.arange(len(self.pair_starts)) < self.pair_count

    def mask_rows(self, series: Array) -> Array:
        """Return `series`, whose first axis runs over the rows, with zeros on the padding."""
        return _zero_from(series, self.row_count)

    def mask_pairs(self, series: Array) -> Array:
        """Return `series`, whose first axis runs over the pairs, with zeros on the padding."""
        return _zero_from(series, self.pair_count)


def _zero_from(series: Array, count: Array) -> Array:
    index = lax.broadcasted_iota(jnp.int32, series.shape, 0)
    return lax.select(index < lax.convert_element_type(count, jnp.int32), series, jnp.zeros_like(series))


def _trend_basis(bounds: np.ndarray, terms: int) -> np.ndarray:
    """Return orthonormal polynomials of `terms` coefficients on each of the segments between `bounds`."""
    segments = len(bounds) - 1
    rows = bounds[-1]
    columns = terms * segments
    if columns > _MAX_TREND_COLUMNS or _LEAST_ROWS_PER_TREND_COLUMN * columns > rows:
        raise InputError(
            f"detrend fits each segment apart, and {segments} segments in {rows} rows are too many. "
            "Leave detrend out, or choose a window with fewer gaps."
        )
    basis = np.zeros((rows, columns))
    for k in range(segments if terms else 0):
        ramp = np.linspace(-1, 1, bounds[k + 1] - bounds[k])
        block = np.linalg.qr(np.vander(ramp, terms, increasing=True)).Q
        basis[bounds[k] : bounds[k + 1], k * terms : k * terms + block.shape[1]] = block
    return basis


def pair_rows(rows: int, starts: Sequence[int], delays: int) -> np.ndarray:
    """Return whether each row is followed, within its segment, by the rows that a pair needs."""
    lengths = np.diff([*starts, rows])
    return np.arange(rows) + delays < np.repeat(np.cumsum(lengths), lengths)


def snapshots(
    model: Model, values: ArrayLike, starts: Sequence[int], sensors: Sensors | None = None
) -> Snapshots:
    """Lay out a record whose segments begin at `starts`, with no padding. `values` may be traced."""
    rows = np.shape(values)[0]
    pair_starts = np.flatnonzero(pair_rows(rows, starts, model.delays))
    bounds = np.array([*starts, rows])
    segment_bounds = np.stack([bounds[:-1], bounds[1:]], axis=1)
    return Snapshots._make(
        [
            values,
            pair_starts,
            _trend_basis(bounds, TREND_TERMS[model.detrend]),
            bounds[:-1],
            segment_bounds[np.diff(bounds) > model.delays],
            sensors or Sensors(),
            np.array(rows),
            np.array(len(pair_starts)),
            np.array(model.distribution.cumulants(rows)),
        ]
    )


def _power_of_two_below(number: int) -> int:
    return 1 << (max(number, 1).bit_length() - 1)


def _free_rows(model: Model, data: Snapshots) -> int:
    """Return how many rows of padding would cost next to nothing, if no realization reads the rows."""
    row_features = count_features(model.dictionary, data.values.shape[1] - model.inputs) + model.inputs
    width = model.noise_draws * row_features * (model.delays + 1)
    if not model.additive_noise or (data.segment_count > 1 and not model.has_closed_form):
        return 0  # The theory may then pass over the rows once for each element of K.
    elements = width + data.trend.shape[1]
    return min(_MOST_FREE_ROWS, _MOST_FREE_ELEMENTS // elements, _MOST_FREE_WORK // width**2)


def padded(model: Model, data: Snapshots, sampled_rows: bool) -> Snapshots:
    """Pad a record to one of a few sizes, so that it shares its programs with others of similar length.

    `sampled_rows` says that the cost of a realization grows with the rows, which keeps the padding small.
    The method of snapshots gets none, because its rows are the order of the matrices that it decomposes.
    """
    if model.snapshot_method:
        return data
    free_rows = 0 if sampled_rows else _free_rows(model, data)

    def rounded_up(count: int) -> int:
        step = _power_of_two_below(max(free_rows, count // _SIZES_PER_DOUBLING))
        return -(-count // step) * step

    rows = rounded_up(len(data.values))
    pairs = rows - model.delays if data.gapless else rounded_up(len(data.pair_starts))
    return padded_to(data, rows, pairs)


def _pad(array: Array, widths: Sequence[int | tuple[int, int]], mode: str) -> Array:
    """Pad a NumPy array with NumPy, since JAX would compile a program for each shape."""
    pad: Callable[..., Array] = (
        jnp.pad if isinstance(array, jax.Array) else cast(Callable[..., Array], np.pad)
    )
    return pad(array, widths, mode=mode)


def padded_to(data: Snapshots, rows: int, pairs: int) -> Snapshots:
    """Pad a record to these sizes. One without gaps must get as many more pairs as rows."""
    more_rows = ((0, rows - len(data.values)), (0, 0))
    more_pairs = (0, pairs - len(data.pair_starts))
    return data._replace(
        values=_pad(data.values, more_rows, "edge"),
        pair_starts=_pad(data.pair_starts, more_pairs, "edge"),
        trend=_pad(data.trend, more_rows, "constant"),
    )


def remove_trend(series: Array, trend: Array) -> Array:
    """Project each column of `series` off the orthonormal columns of `trend`."""
    if not trend.shape[1]:
        return series
    trend = trend.astype(series.real.dtype)
    return series - trend @ (trend.T @ series)


def detrended(data: Snapshots) -> Float[Array, "rows channels"]:
    """Return the record less its trend, with the last real row repeated on the padding."""
    if not data.has_trend:
        return data.values
    # The second pass removes the rounding error of the first, which is large beside what a big mean leaves.
    rest = remove_trend(remove_trend(data.values, data.trend), data.trend)
    return jnp.where(data.row_mask[:, None], rest, jnp.asarray(rest)[data.row_count - 1])


def rounding_scales(model: Model, data: Snapshots) -> Float[Array, " regressors"]:
    """Return, for each regressor, the length of the numbers whose rounding errors it carries.

    A detrended channel may be the tiny rest of large readings, and then it has their rounding. The scale
    is the regressor's response to a relative change in the readings. The inputs come first. With no trend
    the scales are zero, because a regressor's own length then tells its rounding.
    """
    states = data.values.shape[1] - model.inputs
    if not data.has_trend:
        return jnp.zeros((model.inputs + count_features(model.dictionary, states)) * model.delays)
    readings = data.values[:, :states]
    _, response = jax.jvp(partial(lift, model.dictionary), (detrended(data)[:, :states],), (readings,))
    parts = [data.values[:, states:], jnp.nan_to_num(response, posinf=0, neginf=0)]
    lengths = [jnp.tile(jnp.linalg.norm(data.mask_rows(part), axis=0), model.delays) for part in parts]
    return lax.stop_gradient(jnp.concatenate(lengths))


def embed(series: Array, first_rows: Array, copies: int) -> Array:
    """Return, for each of `first_rows`, that many successive rows side by side, oldest first."""
    return series[first_rows[:, None] + np.arange(copies)].reshape(len(first_rows), -1)


def embed_pairs(series: Array, data: Snapshots, copies: int) -> Array:
    """Apply `embed` at the start of each pair, with zeros on the padding."""
    return data.mask_pairs(embed(series, data.pair_starts, copies))


def gather(series: Array, data: Snapshots, step: int = 0) -> Array:
    """Return, for each pair, the row that lies `step` after its first, with zeros on the padding."""
    if data.gapless:
        return data.mask_pairs(series[step : step + len(data.pair_starts)])
    return data.mask_pairs(series.at[data.pair_starts + step].get(mode="promise_in_bounds"))


def scatter(of_pairs: Float[Array, "pairs c"], data: Snapshots, step: int = 0) -> Float[Array, "rows c"]:
    """Apply the transpose of `gather`: put each pair's values on its row, and zeros on the other rows."""
    of_pairs = data.mask_pairs(of_pairs)
    rows = len(data.values)
    if data.gapless:
        return jnp.pad(of_pairs, ((step, rows - len(of_pairs) - step), (0, 0)))
    empty = jnp.zeros((rows, of_pairs.shape[1]), of_pairs.dtype)
    return empty.at[data.pair_starts + step].add(of_pairs, indices_are_sorted=True)
