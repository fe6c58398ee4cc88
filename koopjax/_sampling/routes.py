"""The table that takes a fit and its noise to a theory and a sampler. docs/routes.md shows it in words.

`route_for` is the table. Each row gives the formulation, which fixes the theory, the direct and compressed
samplers, and the rules under which the compressed one is valid. `choose_sampler` then applies the user's
options to a row. All of this runs on the host before anything is compiled, and needs no fit.
"""

import dataclasses
import enum
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._dmd.dictionary import count_features
from .._dmd.fits.snapshot_method import SnapshotProblem
from .._dmd.gram import span
from .._dmd.model import Model
from .._dmd.snapshots import Snapshots, padded
from .._errors import InputError, check_choice
from ..linalg._small import in_lanes
from . import load, snapshot_method, squared_noise
from .base import GramSampler, GramSource, Sampler
from .gram import compressed as gram_compressed
from .gram import direct as gram_direct
from .gram import squared as gram_squared
from .plain import compressed as plain_compressed
from .plain import direct as plain_direct
from .plain import squared as plain_squared
from .plain.equations import PlainSource
from .single_precision import float32_suffices

Source = TypeVar("Source")
Built = TypeVar("Built")
Preparer: TypeAlias = Callable[[Model, Source, Snapshots], Built]
"""Builds a sampler inside the graph. It is hashable: a function, or a frozen dataclass of its settings."""


class Formulation(enum.Enum):
    """How a fit is written, which decides its theory and what its samplers are built from."""

    CLOSED_FORM = enum.auto()  # by hand, from a `PlainSource`
    GRAM = enum.auto()  # as a function of the Gram matrix, from a `GramSource`
    GRAM_WITH_PLAIN_SAMPLER = enum.auto()  # likewise, but the faster plain sampler draws the realizations
    SNAPSHOTS = enum.auto()  # as a function of the products of snapshots, from a `SnapshotProblem`


class Reason(enum.Enum):
    """Why a method cannot be used. Each value is the template of its message."""

    NOT_GAUSSIAN = "it draws Gaussian noise only"
    NOT_ADDITIVE = "this dictionary does not keep the noise Gaussian"
    TOO_SHORT = "it needs {needed} snapshot pairs here, and there are {found}"
    TOO_MANY_SEGMENTS = "it draws the ends of each segment as they are, and there are {found:,} segments"
    TOO_MANY_SHIFTS = "the shifts of the record would take too much memory"
    COLOURED_SQUARES = "under the quadratic dictionary it draws white noise only"
    LARGE_GAIN = "under the quadratic dictionary it takes gain errors of at most {needed:.0%}"
    TOO_MANY_SQUARES = "squared noise on {found} channels has too large a covariance for this fit"
    TOO_MANY_CORRELATED = (
        "squared noise on {found} correlated channels has too large a covariance for this fit"
    )
    WIDE_CALIBRATION = "on a wide record, each channel's calibration error has to be drawn"
    TOO_FEW_CHANNELS = (
        "with so many delays it needs more channels than rows, and would be no faster otherwise"
    )
    UNEVEN_NOISE = "the noise of this wide record lies in too few channels, or is correlated"
    # These concern the method of snapshots, which alone takes more than `MAX_FEATURES`.
    NO_RANK = "more need a rank"
    NOT_IDENTITY = "more need the identity dictionary"
    TOO_MANY_ROWS = "more need a record of at most {needed:,} rows"
    SEVERAL_FILTERS = "more need one noise filter for all channels"
    INEXACT_INPUTS = "more need exact inputs"


class Unsupported(NamedTuple):
    """The reason that a method cannot be used, with the figures that its message gives."""

    reason: Reason
    needed: float = 0
    found: float = 0

    def __str__(self) -> str:
        return self.reason.value.format(needed=self.needed, found=self.found)


@dataclass(frozen=True)
class Compressed(Generic[Source, Built]):
    """A compressed sampler, and the greatest load (see `load`) at which it is accurate."""

    prepare: Preparer[Source, Built]
    max_load: float = math.inf


@dataclass(frozen=True)
class Route(Generic[Source, Built]):
    """One row of the table.

    Attributes:
        formulation: How the fit and its theory are written.
        direct: Builds the direct sampler, which is always valid.
        compressed: The compressed samplers, cheapest first.
        unsupported: Why none of those is valid here, or None if they are.
    """

    formulation: Formulation
    direct: Preparer[Source, Built]
    compressed: tuple[Compressed[Source, Built], ...] = ()
    unsupported: Unsupported | None = None


PlainRoute: TypeAlias = Route[PlainSource, Sampler]
GramRoute: TypeAlias = Route[GramSource, GramSampler]
SnapshotRoute: TypeAlias = Route[SnapshotProblem, GramSampler]


def route_for(model: Model, data: Snapshots, sigma: np.ndarray | None, correlated: bool) -> Route:
    """Return the first row that applies. `sigma` is None if even its proportions are not known yet."""
    if model.snapshot_method:
        return SnapshotRoute(
            Formulation.SNAPSHOTS,
            direct=snapshot_method.prepare_direct,
            compressed=(Compressed(snapshot_method.CompressedPreparer(_equal_sigmas(model, sigma))),),
            unsupported=_unless_gaussian(model)
            or _if(model.calibrated, Reason.WIDE_CALIBRATION)
            or _if(data.values.shape[1] - model.inputs <= len(data.values), Reason.TOO_FEW_CHANNELS)
            or _if(not _evenly_spread(model, sigma), Reason.UNEVEN_NOISE),
        )
    if model.has_closed_form and model.additive_noise:
        return PlainRoute(
            Formulation.CLOSED_FORM,
            direct=plain_direct.prepare,
            compressed=(Compressed(plain_compressed.Preparer(_is_short(model, data))),),
            unsupported=_unless_pairs(data, _plain_pairs_needed(model, data)),
        )
    if model.has_closed_form:
        draws_ends = data.segment_count <= _MAX_SEGMENTS_WITH_ENDS
        return PlainRoute(
            Formulation.CLOSED_FORM,
            direct=plain_direct.prepare,
            compressed=(Compressed(plain_squared.Preparer(_strata(model, data, draws_ends), draws_ends)),),
            unsupported=_unless_squares_fit(model, data, correlated, draws_ends),
        )
    if model.plain and not (model.coloured or model.calibrated):
        return GramRoute(
            Formulation.GRAM_WITH_PLAIN_SAMPLER,
            direct=gram_direct.prepare,
            unsupported=Unsupported(Reason.NOT_GAUSSIAN),
        )
    return gram_route(model, data, correlated)


def gram_route(model: Model, data: Snapshots, correlated: bool) -> GramRoute:
    """Return one of the last three rows, which serve any function of the Gram matrix of the stack."""
    if model.additive_noise:
        return GramRoute(
            Formulation.GRAM,
            direct=gram_direct.prepare,
            compressed=(Compressed(gram_compressed.Preparer(), LIGHT_LOAD), *_with_ring(model, data)),
            unsupported=_unless_gaussian(model)
            or _unless_span_fits(model, data)
            or _unless_pairs(data, _gram_pairs_needed(model, data)),
        )
    if model.squares_noise:
        return GramRoute(
            Formulation.GRAM,
            direct=gram_direct.prepare,
            compressed=(Compressed(gram_squared.Preparer(_strata(model, data, draws_ends=True))),),
            unsupported=_unless_gaussian(model)
            or _if(model.coloured, Reason.COLOURED_SQUARES)
            or _unless_gain_is_small(data)
            or _unless_squares_fit(model, data, correlated, draws_ends=True),
        )
    return GramRoute(
        Formulation.GRAM, direct=gram_direct.prepare, unsupported=Unsupported(Reason.NOT_ADDITIVE)
    )


@dataclass(frozen=True)
class SamplerChoice(Generic[Source, Built]):
    """The sampler that will run. It shapes the graph.

    Attributes:
        formulation: That of its route.
        name: "compressed" or "direct", or "auto" if the graph holds both and chooses as it runs.
        prepare: Builds it.
        dtype: The precision in which it forms the noise's effect.
        overloaded: Whether it is a compressed sampler that was demanded beyond the load that it takes.
    """

    formulation: Formulation
    name: str
    prepare: Preparer[Source, Built]
    dtype: str = "float64"
    overloaded: bool = field(default=False, compare=False)

    def pad(self, model: Model, data: Snapshots) -> Snapshots:
        """Pad the record as coarsely as this sampler allows without being slowed."""
        return padded(model, data, sampled_rows=self.name != "compressed")


def choose_sampler(
    route: Route[Source, Built],
    model: Model,
    data: Snapshots,
    sigma: np.ndarray | None,
    *,
    requested: str = "auto",
    dtype: str = "float64",
    fitted: Model | None = None,
) -> SamplerChoice[Source, Built]:
    """Apply the options `sampler` and `dtype` to a route.

    Args:
        route: A row of the table.
        model, data: The stack whose Gram matrix is drawn, and the record.
        sigma: The noise, or None if it or the record is traced.
        requested: "auto", "compressed" or "direct".
        dtype: "float32" demands that precision, and "float64" allows it only where it loses nothing.
        fitted: The model whose regressors the fit inverts, if the stack has more delays than it.
    """
    check_choice("sampler", requested, ("auto", "compressed", "direct"))
    check_choice("dtype", dtype, ("float64", "float32"))
    if route.unsupported and requested == "compressed":
        raise InputError(
            f"The compressed sampler cannot be used: {route.unsupported}. Use sampler 'direct' or 'auto'."
        )
    if sigma is not None and float32_suffices(model, data, sigma):
        dtype = "float32"
    direct = SamplerChoice(route.formulation, "direct", route.direct, dtype)
    if route.unsupported or requested == "direct":
        return direct

    fitted = fitted or model
    cheapest = route.compressed[0]
    compressed = dataclasses.replace(direct, name="compressed", prepare=cheapest.prepare)
    if _worst_load(fitted, data) <= cheapest.max_load:
        return compressed
    if sigma is None:
        return _choose_in_graph(route, compressed, requested, _worst_load(fitted, data))
    with np.errstate(over="ignore", invalid="ignore"):
        actual_load = load.noise_load(fitted, data, sigma)
    for candidate in route.compressed:
        if actual_load <= candidate.max_load:
            return dataclasses.replace(compressed, prepare=candidate.prepare)
    if requested == "compressed":
        return dataclasses.replace(compressed, prepare=route.compressed[-1].prepare, overloaded=True)
    return direct


def _choose_in_graph(route: Route, compressed: SamplerChoice, requested: str, worst: float) -> SamplerChoice:
    """Return a choice that holds every sampler which the unknown load could call for."""
    limited = tuple((candidate.max_load, candidate.prepare) for candidate in route.compressed)
    if requested == "compressed" or worst <= route.compressed[-1].max_load:
        return dataclasses.replace(compressed, prepare=load.ByLoad(limited[:-1], limited[-1][1]))
    return dataclasses.replace(compressed, name="auto", prepare=load.ByLoad(limited, route.direct))


# Rules that several routes share. Each returns None where it is met.

# Below this many pairs the sums of the noise's products are too far from Gaussian, whatever the fit.
_MIN_PAIRS = 100
# Detrending enters the noise's own products through their mean alone, which errs by about one over this.
_PAIRS_A_TREND_TERM = 50


def _if(condition: bool, reason: Reason, needed: float = 0, found: float = 0) -> Unsupported | None:
    return Unsupported(reason, needed, found) if condition else None


def _unless_gaussian(model: Model) -> Unsupported | None:
    return _if(not model.distribution.gaussian, Reason.NOT_GAUSSIAN)


def _unless_pairs(data: Snapshots, needed: int) -> Unsupported | None:
    pairs = int(data.pair_count)
    return _if(pairs < needed, Reason.TOO_SHORT, needed, pairs)


def _row_features(model: Model, data: Snapshots) -> int:
    """Return the number of features in one row, inputs included."""
    return count_features(model.dictionary, data.values.shape[1] - model.inputs) + model.inputs


def _variances(size: ArrayLike) -> np.ndarray:
    """Return each channel's variance, from standard deviations or a covariance matrix."""
    return np.diag(size) if np.ndim(size) == 2 else np.square(size)


# The plain compressed sampler. `bench/short_records.py` measures its error at these lengths.

# Under independent noise it is exact, and needs room for a span of 2p and a Wishart matrix of p.
_PAIRS_A_FEATURE_INDEPENDENT = 3
# Under sensor noise its error falls as features / pairs. The terms of C10 allow a shorter record.
_PAIRS_A_FEATURE_SHARED = 15
_PAIRS_A_FEATURE_WITH_C10 = 8
# With fewer pairs than this for each feature, C10 is worth its cost.
_SHORT_RECORD = 100
# C10 takes the shift for a rotation, which it is not at a segment's end. So segments must be this long.
_MIN_SEGMENT_FOR_C10 = 20


def _is_short(model: Model, data: Snapshots) -> bool:
    """Return whether C10 is used. It needs a Cholesky factor, which the written-out arithmetic lacks."""
    features = _row_features(model, data)
    few_pairs = int(data.pair_count) < _SHORT_RECORD * features
    return model.shared_noise and few_pairs and not in_lanes("cpu", features)


def _plain_pairs_needed(model: Model, data: Snapshots) -> int:
    features = _row_features(model, data)
    if not model.shared_noise:
        return _PAIRS_A_FEATURE_INDEPENDENT * features
    refined = _is_short(model, data) and _MIN_SEGMENT_FOR_C10 * data.segment_count <= data.pair_count
    pairs_a_feature = _PAIRS_A_FEATURE_WITH_C10 if refined else _PAIRS_A_FEATURE_SHARED
    return max(_MIN_PAIRS, pairs_a_feature * features, _PAIRS_A_TREND_TERM * data.trend.shape[1])


# The compressed sampler of the Gram matrix. Its bounds come from comparisons with the direct one.

LIGHT_LOAD = 0.005
"""The load at which variances are about 1.5% too large, if the noise's own products are Gaussian."""
RING_LOAD = 0.04
"""The load at which they are that much too large, if a ring gives those products their third cumulants."""

# The columns that mark the segments' ends may outnumber the record's shifts only up to this count.
_MAX_END_COLUMNS = 256
# The elements of the span's factors, which is 400 MB.
_MAX_FACTOR_ELEMENTS = 5e7
# The record must hold this many correlation times of the noise.
_MIN_CORRELATION_TIMES = 25
# With too many filters the noise at the ends is not tied to its products, which errs by ends / pairs.
_PAIRS_AN_END_ROW = 50
# A ring has a few rows for each regressor, and for each lag, and several correlation times up to a cap.
_RING_ROWS_A_REGRESSOR = 3
_RING_CORRELATION_TIMES = 8
_MAX_RING_FOR_CORRELATION = 128
# Past either of these, a ring costs about as much as the direct sampler.
_MAX_RING_ROWS = 512
_MAX_RING_MULTIPLICATIONS = 2e7


def _end_rows(model: Model, data: Snapshots) -> int:
    return 2 * model.delays * data.segment_count


def _span_width(model: Model, data: Snapshots) -> int:
    has_offset = data.sensors.offset is not None and not data.has_trend
    columns = _row_features(model, data) * model.noise_draws + has_offset
    return span.width(columns, model.delays, data.segment_count)


def _worst_load(model: Model, data: Snapshots) -> float:
    """Return the load if noise filled every direction."""
    return load.correlation_time(data) * _row_features(model, data) * model.delays / int(data.pair_count)


def _unless_span_fits(model: Model, data: Snapshots) -> Unsupported | None:
    width = _span_width(model, data)
    ends = _end_rows(model, data)
    if ends > max(width - ends, _MAX_END_COLUMNS):
        return Unsupported(Reason.TOO_MANY_SEGMENTS, found=data.segment_count)
    return _if(data.sensors.filter_count * width**2 > _MAX_FACTOR_ELEMENTS, Reason.TOO_MANY_SHIFTS)


def _gram_pairs_needed(model: Model, data: Snapshots) -> int:
    ends_are_explicit = data.sensors.filter_count <= gram_compressed.MAX_EXPLICIT_FILTERS
    return max(
        _MIN_PAIRS,
        _span_width(model, data),
        round(_MIN_CORRELATION_TIMES * load.correlation_time(data)),
        _PAIRS_A_TREND_TERM * data.trend.shape[1],
        0 if ends_are_explicit else _PAIRS_AN_END_ROW * _end_rows(model, data),
    )


def _with_ring(model: Model, data: Snapshots) -> tuple[Compressed[GramSource, GramSampler], ...]:
    """Return the sampler with a ring, or nothing where it would cost too much."""
    filters = data.sensors.filter_count
    features = _row_features(model, data)
    rows = max(
        _RING_ROWS_A_REGRESSOR * features * model.delays,
        _RING_ROWS_A_REGRESSOR * model.delays + 2,
        min(round(_RING_CORRELATION_TIMES * load.correlation_time(data)), _MAX_RING_FOR_CORRELATION),
        _RING_CORRELATION_TIMES,
    )
    explicit_elements = (model.delays + 1) * filters**2 * (_span_width(model, data) ** 2 + rows**2)
    if (
        filters > gram_compressed.MAX_EXPLICIT_FILTERS
        or rows > _MAX_RING_ROWS
        or explicit_elements * features * model.noise_draws > _MAX_RING_MULTIPLICATIONS
    ):
        return ()
    return (Compressed(gram_compressed.Preparer(min(rows, int(data.pair_count))), RING_LOAD),)


# The compressed samplers of squared noise. `bench/squares.py` compares them with the direct one from these
# bounds on. None depends on sigma, because the rows that are drawn keep the error small at any noise level.

# With more segments a plain fit does without drawing their ends. With few, the ends may decide a slow mode.
_MAX_SEGMENTS_WITH_ENDS = 16
# It saves no time once it draws more than a third of the rows, as it must with fewer pairs for a feature.
_PAIRS_A_DRAWN_ROW = 3
_PAIRS_A_SQUARED_FEATURE = 90
# Detrending is exact in the terms of first degree, and errs by 2 over this in the others.
_PAIRS_A_TREND_TERM_IF_SQUARED = 200
# A gain error also scales the noise's own square there, which errs by up to 6 · gain² in a variance.
_MAX_GAIN = 0.03
# The sum of the cubed sides of the covariances whose roots the set-up takes. This many take a few seconds.
_MAX_ROOT_WORK = 1.5e10


def _strata(model: Model, data: Snapshots, draws_ends: bool, pairs: int | None = None) -> int:
    ends = 2 * data.segment_count if draws_ends else 0
    pairs = int(data.pair_count) if pairs is None else pairs
    return squared_noise.count_strata(data.values.shape[1], model.delays, ends, pairs)


def _unless_gain_is_small(data: Snapshots) -> Unsupported | None:
    gain = data.sensors.gain
    return _if(gain is not None and _variances(gain).max() > _MAX_GAIN**2, Reason.LARGE_GAIN, _MAX_GAIN)


def _unless_squares_fit(
    model: Model, data: Snapshots, correlated: bool, draws_ends: bool
) -> Unsupported | None:
    channels = data.values.shape[1]
    trend_terms = data.trend.shape[1]
    groups = 1 if correlated else channels
    group_size = 2 * channels // groups
    sums_in_group = group_size * (2 * channels * (2 * model.delays + 1) + trend_terms + group_size)
    if groups * sums_in_group**3 > _MAX_ROOT_WORK:
        return Unsupported(
            Reason.TOO_MANY_CORRELATED if correlated else Reason.TOO_MANY_SQUARES, found=channels
        )
    fewest_drawn_rows = _strata(model, data, draws_ends, pairs=0) * squared_noise.window_rows(model.delays)
    # With fewer pairs than this, the Gaussian part would cost more than drawing the rows.
    break_even = groups * sums_in_group**2 // (4 * channels**2 * (model.delays + 1))
    needed = max(
        _PAIRS_A_DRAWN_ROW * fewest_drawn_rows,
        _PAIRS_A_SQUARED_FEATURE * 2 * channels * model.delays,
        _PAIRS_A_TREND_TERM_IF_SQUARED * trend_terms,
        break_even,
    )
    return _unless_pairs(data, needed)


# The method of snapshots.

MAX_FEATURES = 4096
"""The most features in a Gram matrix, and the most rows in a matrix of the products of snapshots."""

# Unequal sigmas give the products of the noise other third cumulants than a Wishart matrix has. They are
# small when the noise is spread over this many channels in effect.
_MIN_EFFECTIVE_CHANNELS = 100


def _equal_sigmas(model: Model, sigma: np.ndarray | None) -> bool:
    return sigma is not None and sigma.ndim == 1 and bool(np.ptp(sigma[: len(sigma) - model.inputs]) == 0)


def _evenly_spread(model: Model, sigma: np.ndarray | None) -> bool:
    if sigma is None or sigma.ndim == 2:
        return False
    if _equal_sigmas(model, sigma):
        return True
    of_states = sigma[: len(sigma) - model.inputs]
    variances = (of_states / of_states.max()) ** 2
    return bool(np.sum(variances**2) ** 3 / np.sum(variances**3) ** 2 >= _MIN_EFFECTIVE_CHANNELS)


def _unless_snapshot_method(model: Model, data: Snapshots, noisy_inputs: bool) -> Unsupported | None:
    errors = [size for size in (data.sensors.gain, data.sensors.offset) if size is not None]
    miscalibrated_inputs = any(_variances(size)[len(size) - model.inputs :].any() for size in errors)
    max_rows = MAX_FEATURES // model.noise_draws
    return (
        _if(model.rank is None, Reason.NO_RANK)
        or _if(model.dictionary != "identity", Reason.NOT_IDENTITY)
        or _if(len(data.values) > max_rows, Reason.TOO_MANY_ROWS, max_rows)
        or _if(data.sensors.filter_count > 1, Reason.SEVERAL_FILTERS)
        or _if(noisy_inputs or miscalibrated_inputs, Reason.INEXACT_INPUTS)
    )


def uses_snapshot_method(model: Model, data: Snapshots, noisy_inputs: bool) -> bool:
    """Return whether the products of snapshots are fewer than those of features, and can be used.

    A fit with too many features for either is refused.
    """
    features = (_row_features(model, data) - model.inputs) * model.delays
    unsupported = _unless_snapshot_method(model, data, noisy_inputs)
    if unsupported and features > MAX_FEATURES:
        raise InputError(
            f"The dictionary and delays give {features:,} features and the limit is {MAX_FEATURES:,}: "
            f"{unsupported}. Or use fewer channels or delays, or a lower degree."
        )
    return not unsupported and features > min(int(data.pair_count) * model.noise_draws, MAX_FEATURES)
