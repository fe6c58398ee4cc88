"""The poles of every span, by canonical variate analysis of sums that overlapping spans share.

Each window of rows is split into a past p[t] and a future f[t]. The poles are the eigenvalues of the pencil

    H₁ − λ·H₀        H₀ = Σ f[t]·p[t]'        H₁ = Σ f[t+1]·p[t]'

within the leading canonical directions of past and future. This is the stochastic form of delay DMD, and all
that it needs is the Gram matrix of the windows. That matrix is a sum over rows, so each row is multiplied
once for a whole batch of spans, however many of them it lies in.

A pole λ has a coordinate a[t] that is read from the future, and an instrument b[t] that is read from the
past, with Σ a[t]·b[t] = 1. The drive r[t] = a[t+1] − λ·a[t] holds only what the past cannot predict. To first
order,

    the error of λ = Σ r[t]·b[t]        its variance = Σ_k γ_r(k)·γ_b(k) / rows

where γ are sums of lagged products, and γ_r ends at the length of the future. The same sum over the last rows
of a span tells whether the damping has just fallen.

Exponents s = log λ count in rows. A pole's decay rate is −Re s, and its angular frequency is Im s.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg

from ..stochastic.series import orthonormal_rows, project_out
from ..stochastic.timeline import Timeline, true_runs

# The past has one column for this many rows of a span, within the limits below. More columns find weaker
# modes, but raise the correlations that noise reaches by chance (tuned).
_ROWS_PER_COLUMN = 15
_MAX_COLUMNS = 96
_MIN_HORIZON = 3
_MAX_HORIZON = 24

# With many components the horizon is a small part of a slow mode's cycle, too little to tell that mode from
# its neighbours. So the past and the future go on to this many rows, as means of this many rows of the few
# slowest components (tuned).
_REACH = 15
_BLOCK_ROWS = 3
_SLOW_COMPONENTS = 6

# A span is fitted if it has this share of its windows, and this many for each column of the past.
_MIN_PRESENT_SHARE = 0.5
_MIN_WINDOWS_PER_COLUMN = 5
_MIN_WINDOWS_FOR_RAMP = 30  # A shorter stretch gets an offset but no ramp.

# Too few states bias a pole in a way that its variance cannot show. So each pole is averaged over models with
# this many states more than the canonical correlations call for, and its scatter adds to its variance.
_EXTRA_STATES = (0, 2, 4, 6)

# A spare state may settle beside a true pole and blur it. The pole's error and shape come from the second of
# those models, unless the first has an error below this share of the second's.
_CLEARLY_SHARPER = 0.75

# First order leaves out a little of the error at these lengths of span, and this factor makes up for it
# (tuned).
_ERROR_ALLOWANCE = 1.06

# A pole of another order is the same one if it lies within this many standard errors plus half-widths.
_MATCH_ERRORS = 3.0
_MATCH_HALF_WIDTHS = 0.5

# A fit to n rows overstates a decay rate by about this number over n (tuned). Where the motion is unusually
# large, as in growth or after a kick, the bias shrinks with the error, so the correction is at most this
# share of that.
_BIAS = 0.6
_MAX_BIAS_ERRORS = 0.5

_USUAL_UNEVENNESS = 1.2  # Steady loads reach about this by chance.
_MAX_EDGE = 0.8  # The squared correlation that is never put down to noise.

_MAX_DAMPING = 0.35  # A pole with more is part of the background, and is not examined.

# The last parts of a span in which a fall of damping is sought, and the fewest cycles that one must hold.
_RECENT_SHARES = (1 / 2, 1 / 4, 1 / 8, 1 / 16)
_MIN_RECENT_CYCLES = 3

SUSPECT_FALL = 2.0
"""The fall of damping within a span, in standard errors, that is reason for doubt. Four parts of each span
are tested, so chance reaches it in at most about one span of eleven."""

# A batch has up to this many spans, which start within this many span lengths. That bounds the memory,
# whatever the length of the record.
_BATCH = 48
_BATCH_LENGTHS = 3

KnownTerms = Callable[[int, int], Float[np.ndarray, "terms rows"]]
"""A function that gives, for the rows from a first to a stop, waveforms that are no part of any mode."""


class Recent(NamedTuple):
    """A pole's decay rate over one of the last parts of its span.

    Attributes:
        rate: The estimate.
        error: Its standard error.
        fall: By how many standard errors it lies below the rate over the rest of the span.
    """

    rate: float
    error: float
    fall: float


@dataclass(frozen=True, eq=False)
class Pole:
    """One oscillating pole of one span.

    Attributes:
        span: The index of the span.
        exponent: log λ.
        error: The standard error of its real part, and of its imaginary part.
        rows: The number of windows that it rests on.
        shape: Its phasor in each component, of unit length.
        amplitude: The length of its phasor before that scaling, in the root mean square over the span.
        strength: Its squared correlation of past and future, over the largest that noise reaches.
        support: The share of the other model orders that have it too.
        recent: Its decay rate over the last parts of the span.
    """

    span: int
    exponent: complex
    error: float
    rows: int
    shape: Complex[np.ndarray, " components"]
    amplitude: float
    strength: float
    support: float
    recent: tuple[Recent, ...]

    @property
    def rate(self) -> float:
        return -self.exponent.real

    @property
    def frequency(self) -> float:
        return self.exponent.imag

    @property
    def damping(self) -> float:
        return self.rate / abs(self.exponent)

    @property
    def is_rising(self) -> bool:
        """Whether it seems to have begun to grow within its span."""
        return any(part.fall > SUSPECT_FALL and part.rate < 0 for part in self.recent)


def likeness(shape: Complex[np.ndarray, " k"], other: Complex[np.ndarray, " k"]) -> float:
    """Return the modal assurance criterion of two shapes of unit length: 1 if alike, 0 if orthogonal."""
    return float(abs(np.vdot(shape, other)) ** 2)


def _longest_reach(timeline: Timeline) -> int:
    """Return the rows of past that cost a typical stretch no more than a quarter of its windows."""
    lengths = [stretch.stop - stretch.start for stretch in timeline.spans]
    return int(np.median(np.repeat(lengths, lengths))) // 8 if lengths else 0


def choose_horizon(timeline: Timeline, span_rows: int) -> int:
    """Return the number of whole rows in the past, and in the future. Frequent gaps make it shorter."""
    columns = min(span_rows / _ROWS_PER_COLUMN, _MAX_COLUMNS)
    horizon = min(round(columns / timeline.values.shape[1]), _longest_reach(timeline), _MAX_HORIZON)
    return max(horizon, _MIN_HORIZON)


def windows_of(
    timeline: Timeline, first: int, stop: int, length: int
) -> tuple[Float[np.ndarray, "windows columns"], Bool[np.ndarray, " windows"]]:
    """Return the windows of `length` rows within a range, oldest row first, and which of them are unbroken.

    A broken window holds zeros. Each stretch loses most of its trend first, so that drift costs no digits.
    """
    part = Timeline(timeline.values[first:stop].copy(), timeline.labels[first:stop])
    for stretch in part.spans:
        values = part.values[stretch]
        has_ramp = len(values) - length + 1 >= _MIN_WINDOWS_FOR_RAMP
        values -= np.linspace(values[0], values[-1 if has_ramp else 0], len(values))
    is_whole = np.asarray(sliding_window_view(part.linked(), length - 1).all(axis=1))
    windows = sliding_window_view(part.values, length, axis=0).swapaxes(1, 2)
    return windows.reshape(len(is_whole), -1) * is_whole[:, None], is_whole


class _Embedding(NamedTuple):
    """What a past and a future are made of.

    Attributes:
        horizon: The number of rows, nearest to the present, that go in whole.
        blocks: The number of means over further rows.
        slow_weights: What turns the components into the slow ones, of which those means are taken.
    """

    horizon: int
    blocks: int
    slow_weights: Float[np.ndarray, "components slow"]

    @property
    def reach(self) -> int:
        """The number of rows in the past, and in the future."""
        return self.horizon + self.blocks * _BLOCK_ROWS

    @property
    def columns(self) -> int:
        """The number of values in the past, and in the future."""
        width, slow = self.slow_weights.shape
        return self.horizon * width + self.blocks * slow

    def apply(self, windows: Float[np.ndarray, "count values"]) -> Float[np.ndarray, "count three_columns"]:
        """Return p[t], f[t] and f[t+1] side by side. Each begins with the row that is nearest the present."""
        count = len(windows)
        rows = windows.reshape(count, 2 * self.reach + 1, -1)
        parts = []
        for side in (rows[:, self.reach - 1 :: -1], rows[:, self.reach : -1], rows[:, self.reach + 1 :]):
            blocks = side[:, self.horizon :].reshape(count, self.blocks, _BLOCK_ROWS, rows.shape[2])
            parts += [side[:, : self.horizon], blocks.mean(axis=2) @ self.slow_weights]
        return np.hstack([part.reshape(count, -1) for part in parts])


def _choose_embedding(timeline: Timeline, span_rows: int) -> _Embedding:
    width = timeline.values.shape[1]
    horizon = choose_horizon(timeline, span_rows)
    slow = min(width, _SLOW_COMPONENTS)
    afforded = int(span_rows / _ROWS_PER_COLUMN / 3) // slow
    blocks = max(min((min(_REACH, _longest_reach(timeline)) - horizon) // _BLOCK_ROWS, afforded), 0)
    if not blocks:
        return _Embedding(horizon, 0, np.eye(width, slow))
    # The slow components are those in which the means of neighbouring blocks differ most.
    changes = timeline.differences(2 * _BLOCK_ROWS)
    smoothed = sliding_window_view(changes, 2 * _BLOCK_ROWS, axis=0)[::_BLOCK_ROWS].mean(axis=2)
    sizes = np.linalg.norm(smoothed, axis=1, keepdims=True)
    smoothed /= np.maximum(sizes, np.median(sizes)) + 1e-300  # So that no single event decides.
    return _Embedding(horizon, blocks, np.linalg.eigh(smoothed.T @ smoothed)[1][:, -slow:])


def nuisance_basis(
    is_whole: Bool[np.ndarray, " windows"], known: Float[np.ndarray, "terms windows"]
) -> Float[np.ndarray, "rank windows"]:
    """Return an orthonormal basis of each stretch's offset and ramp, and of the known waveforms."""
    rows = []
    for first, stop in true_runs(is_whole).tolist():
        shapes = [np.ones(stop - first)]
        if stop - first >= _MIN_WINDOWS_FOR_RAMP:
            shapes.append(np.linspace(-1, 1, stop - first))
        for shape in shapes:
            row = np.zeros(len(is_whole))
            row[first:stop] = shape / np.linalg.norm(shape)
            rows.append(row)
    trends = np.array(rows)
    if not len(known):
        return trends
    return orthonormal_rows(np.vstack([trends, known * is_whole / np.sqrt(len(is_whole))]))


def _shared_grams(
    windows: Float[np.ndarray, "windows columns"], ranges: Int[np.ndarray, "spans 2"]
) -> Float[np.ndarray, "spans columns columns"]:
    """Return the Gram matrix of each range of windows, from those of the pieces between their edges.

    The pieces are added up for each span. A running sum would lose a quiet span's digits after a loud one.
    """
    edges = np.unique(ranges)
    pieces = np.array([windows[first:stop].T @ windows[first:stop] for first, stop in pairwise(edges)])
    membership = (edges[:-1] >= ranges[:, :1]) & (edges[1:] <= ranges[:, 1:])
    return np.tensordot(membership.astype(float), pieces, 1)


class _Canonical(NamedTuple):
    """The canonical variates of a batch of spans, or of one. Each is scaled so that H₀ is the identity.

    Attributes:
        correlations: The canonical correlations, largest first.
        from_past: The rows that turn a past into instruments.
        from_future: The rows that turn a future into states.
        transition: H₁ in these variates. Its leading n × n block is the model with n states.
    """

    correlations: np.ndarray
    from_past: np.ndarray
    from_future: np.ndarray
    transition: np.ndarray


def _whiteners(grams: Float[np.ndarray, "spans n n"]) -> Float[np.ndarray, "spans n n"]:
    """Return W with W·gram·W' = I. A ridge at the level of rounding keeps the matrices positive."""
    ridge = 1e-12 * np.trace(grams, axis1=1, axis2=2) + 1e-200
    roots = np.linalg.cholesky(grams + ridge[:, None, None] * np.eye(grams.shape[1]))
    return np.array([linalg.lapack.dtrtri(root, lower=True)[0] for root in roots])


def _canonical_variates(grams: Float[np.ndarray, "spans n n"]) -> _Canonical:
    columns = grams.shape[1] // 3
    past = slice(columns)
    future = slice(columns, 2 * columns)
    next_future = slice(2 * columns, None)
    past_whitener = _whiteners(grams[:, past, past])
    future_whitener = _whiteners(grams[:, future, future])
    left, correlations, right = np.linalg.svd(future_whitener @ grams[:, future, past] @ past_whitener.mT)
    scale = 1 / np.sqrt(correlations[:, :, None] + 1e-12)
    from_past = scale * right @ past_whitener
    from_future = scale * left.mT @ future_whitener
    transition = from_future @ grams[:, next_future, past] @ from_past.mT
    return _Canonical(correlations, from_past, from_future, transition)


def _noise_edge(columns: int, rows: int) -> float:
    """Return the largest squared canonical correlation that white noise reaches (Wachter's edge)."""
    return 4 * columns / rows * (1 - columns / rows)


def _exponents(eigenvalues: Inexact[np.ndarray, " n"]) -> Complex[np.ndarray, " n"]:
    return np.log(eigenvalues.astype(complex) + 1e-300)


def _error_variances(
    drives: Complex[np.ndarray, "m rows"], instruments: Complex[np.ndarray, "m rows"], horizon: int, rows: int
) -> Float[np.ndarray, " m"]:
    """Return the variance of Σ r[t]·b[t] for each pole, as if the loads were steady."""
    size = fft.next_fast_len(drives.shape[1] + horizon)
    lagged = fft.ifft(np.abs(fft.fft([drives, instruments], size)) ** 2)[:, :, : horizon + 1]
    products = (lagged[0] * lagged[1]).real
    plain = 2 * products.sum(axis=1) - products[:, 0]
    # The plain sum can fall below zero by chance. Under Bartlett's taper it cannot, so that gives a floor.
    tapered = 2 * products @ (1 - np.arange(horizon + 1) / (horizon + 1)) - products[:, 0]
    return np.maximum(plain, tapered / 2) / rows


def _unevenness(
    drives: Complex[np.ndarray, "m rows"], instruments: Complex[np.ndarray, "m rows"], rows: int
) -> Float[np.ndarray, " m"]:
    """Return the factor by which unsteady loads reduce the number of rows that count, for each pole.

    Where the loads are stronger the mode is larger too, and the error grows with the product of the two.
    """
    drive_powers = np.abs(drives) ** 2
    instrument_powers = np.abs(instruments) ** 2
    if_steady = drive_powers.sum(axis=1) * instrument_powers.sum(axis=1) / rows
    return np.maximum(np.sum(drive_powers * instrument_powers, axis=1) / (if_steady + 1e-300), 1)


def _recent_rates(
    exponent: complex,
    variance: float,
    errors: Complex[np.ndarray, " rows"],
    weights: Float[np.ndarray, " rows"],
) -> tuple[Recent, ...]:
    """Return a pole's decay rate over the last parts of its span.

    Args:
        exponent: The estimate over the whole span.
        variance: That of its real part.
        errors: Each row's term r·b/λ in the error of the exponent. They add up to 0.
        weights: Each row's share a·b of the estimate. They add up to 1.
    """
    powers = np.abs(errors) ** 2
    found = []
    for share in _RECENT_SHARES:
        count = int(share * len(errors))
        weight = weights[-count:].sum()
        if count * exponent.imag < 2 * np.pi * _MIN_RECENT_CYCLES or weight <= 0:
            continue
        rise = errors[-count:].sum().real
        # A lull in the loads, which may be chance, must not make the part seem better known than the whole.
        own = variance * max(powers[-count:].sum() / (powers.sum() + 1e-300), min(weight, 1))
        of_rise = (1 - weight) ** 2 * own + weight**2 * max(variance - own, variance * abs(1 - weight))
        fall = rise / np.sqrt(of_rise + 1e-300)
        found.append(Recent(-exponent.real - rise / weight, np.sqrt(own) / weight, fall))
    return tuple(found)


class _SpanModel:
    """The models of every order for one span.

    Attributes:
        rows: The number of its unbroken windows, less the terms that were fitted beside the modes.
        orders: The numbers of states over which poles are averaged. There are none if it holds only noise.
    """

    def __init__(
        self,
        variates: _Canonical,
        embedding: _Embedding,
        windows: Float[np.ndarray, "windows three_columns"],
        nuisance: Float[np.ndarray, "rank windows"],
        rows: int,
    ) -> None:
        columns = embedding.columns
        self.rows = rows
        self._reach = embedding.reach
        self._edge = _noise_edge(columns, rows)
        needed = int(np.sum(variates.correlations**2 > self._edge))
        self.orders = [min(needed + extra, columns) for extra in _EXTRA_STATES] if needed else []
        self._transition = variates.transition
        self._present = windows[:, columns : columns + len(embedding.slow_weights)]
        count = needed + _EXTRA_STATES[1]
        weights = (variates.from_past, variates.from_future, variates.from_future)
        self._instruments, self._states, self._next_states = (
            project_out(each[:count] @ part.T, nuisance)
            for each, part in zip(weights, np.hsplit(windows, 3), strict=True)
        )

    def exponents(self, order: int) -> Complex[np.ndarray, " order"]:
        return _exponents(np.linalg.eigvals(self._transition[:order, :order]))

    def poles(self, span: int, order: int, angular_range: tuple[float, float]) -> list[Pole]:
        """Return the oscillating poles of one order that lie within the range, with first-order errors."""
        eigenvalues, vectors = np.linalg.eig(self._transition[:order, :order])
        exponents = _exponents(eigenvalues)
        low, high = angular_range
        is_resonance = np.abs(exponents.real) < _MAX_DAMPING * np.abs(exponents)
        chosen = is_resonance & (exponents.imag > low) & (exponents.imag < high) & (eigenvalues.imag > 0)
        if not chosen.any():
            return []
        left = np.linalg.pinv(vectors)[chosen]
        instruments = vectors.T[chosen] @ self._instruments[:order]
        coordinates = left @ self._states[:order]
        drives = left @ self._next_states[:order] / eigenvalues[chosen, None] - coordinates
        # The error is circular in the complex plane, so each of its parts has half of the variance.
        unevenness = _unevenness(drives, instruments, self.rows)
        variances = unevenness * _error_variances(drives, instruments, self._reach, self.rows) / 2
        # Noise reaches higher correlations in fewer rows, but it never predicts as well as a clear mode does.
        edges = np.minimum(
            self._edge * np.maximum(unevenness / _USUAL_UNEVENNESS, 1), max(self._edge, _MAX_EDGE)
        )
        instrument_powers = np.sum(np.abs(instruments) ** 2, axis=1)
        squared_correlations = 1 / (np.sum(np.abs(coordinates) ** 2, axis=1) * instrument_powers + 1e-300)
        shapes = instruments @ self._present
        lengths = np.linalg.norm(shapes, axis=1) + 1e-300
        return [
            Pole(
                span=span,
                exponent=complex(exponent),
                error=float(np.sqrt(variances[k])),
                rows=self.rows,
                shape=shapes[k] / lengths[k],
                amplitude=float(2 * lengths[k] / np.sqrt(self.rows * instrument_powers[k] + 1e-300)),
                strength=float(squared_correlations[k] / edges[k]),
                support=0.0,
                recent=_recent_rates(
                    exponent, variances[k], drives[k] * instruments[k], (coordinates[k] * instruments[k]).real
                ),
            )
            for k, exponent in enumerate(exponents[chosen])
        ]


def _match(pole: Pole, own: Complex[np.ndarray, " n"], other: Complex[np.ndarray, " m"]) -> complex | None:
    """Return the exponent of another model that is the same as a pole. Each must be the other's nearest."""
    nearest = other[np.abs(other - pole.exponent).argmin()]
    is_mutual = np.abs(own - nearest).argmin() == np.abs(own - pole.exponent).argmin()
    reach = _MATCH_ERRORS * pole.error + _MATCH_HALF_WIDTHS * abs(pole.rate) + 1 / pole.rows
    return complex(nearest) if is_mutual and abs(nearest - pole.exponent) < reach else None


def _averaged_poles(model: _SpanModel, span: int, angular_range: tuple[float, float]) -> list[Pole]:
    """Return a span's poles, each averaged with its matches at the other orders."""
    if not model.orders:
        return []
    by_order = [model.exponents(order) for order in model.orders]
    lean, full = (model.poles(span, order, angular_range) for order in model.orders[:2])
    chosen = [(pole, by_order[1]) for pole in full]
    for pole in lean:
        distances = [abs(other.exponent - pole.exponent) for other in full]
        twin = int(np.argmin(distances)) if full else None
        if twin is None or distances[twin] > abs(pole.rate) + _MATCH_ERRORS * (pole.error + full[twin].error):
            continue
        if pole.error < _CLEARLY_SHARPER * chosen[twin][0].error and _match(full[twin], *by_order[1::-1]):
            chosen[twin] = pole, by_order[0]

    poles = []
    for pole, own in chosen:
        matches = [match for other in by_order if (match := _match(pole, own, other)) is not None]
        values = np.array(matches or [pole.exponent])
        mean = complex(values.mean()) + min(_BIAS / pole.rows, _MAX_BIAS_ERRORS * pole.error)
        shift = (pole.exponent - mean).real
        averaged = replace(
            pole,
            exponent=mean,
            error=float(_ERROR_ALLOWANCE * np.sqrt(pole.error**2 + values.var() / 2)),
            support=(len(values) - 1) / (len(by_order) - 1),
            recent=tuple(part._replace(rate=part.rate + shift) for part in pole.recent),
        )
        poles.append(averaged)
    return poles


def fit_spans(
    timeline: Timeline,
    ranges: Int[np.ndarray, "spans 2"],
    angular_range: tuple[float, float],
    known_terms: KnownTerms,
) -> Iterator[list[Pole] | None]:
    """Yield the poles of each span in turn, or None for a span that has too few unbroken rows.

    Args:
        timeline: The components.
        ranges: The first row of each span, and the row after its last. Both rise from span to span.
        angular_range: The lowest and the highest frequency to report.
        known_terms: Gives the forced oscillations, which are fitted beside each span's trends.
    """
    span_rows = int(ranges[0, 1] - ranges[0, 0])
    embedding = _choose_embedding(timeline, span_rows)
    length = 2 * embedding.reach + 1
    fewest = max(_MIN_PRESENT_SHARE * (span_rows - length), _MIN_WINDOWS_PER_COLUMN * embedding.columns)
    # A batch holds the windows of a few span lengths at most, however far apart its spans lie.
    is_first = np.diff((ranges[:, 0] - ranges[0, 0]) // (_BATCH_LENGTHS * span_rows), prepend=-1) > 0
    is_first[::_BATCH] = True

    for first_span, stop_span in pairwise([*np.flatnonzero(is_first).tolist(), len(ranges)]):
        batch = ranges[first_span:stop_span]
        origin = batch[0, 0]
        windows, is_whole = windows_of(timeline, origin, batch[-1, 1], length)
        windows = embedding.apply(windows)
        window_ranges = batch - origin - [0, length - 1]
        grams = _shared_grams(windows, window_ranges)
        usable: dict[int, tuple[slice, np.ndarray, int]] = {}
        for k, (first, stop) in enumerate(window_ranges.tolist()):
            part = slice(first, stop)
            if is_whole[part].sum() < fewest:
                continue
            nuisance = nuisance_basis(is_whole[part], known_terms(origin + first, origin + stop))
            along_nuisance = nuisance @ windows[part]
            # What is subtracted can be far larger than what is left, and the ridge covers its rounding.
            grams[k] += 1e-13 * np.trace(grams[k]) * np.eye(grams.shape[1])
            grams[k] -= along_nuisance.T @ along_nuisance
            usable[k] = part, nuisance, int(is_whole[part].sum()) - len(nuisance)
        variates = _canonical_variates(grams)
        for k in range(len(batch)):
            if k not in usable:
                yield None
                continue
            part, nuisance, rows = usable[k]
            own = _Canonical(*(array[k] for array in variates))
            model = _SpanModel(own, embedding, windows[part], nuisance, rows)
            yield _averaged_poles(model, first_span + k, angular_range)
