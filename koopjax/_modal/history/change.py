"""The test for a change in one oscillation's damping or frequency, and its values before and after.

The oscillation's signal y is modelled as an autoregression with the oscillation's own pole λ factored out.
With q the delay of one sample, and e white,

    (1 − λq)(1 − λ̄q) · B(q) y = e

The background filter B whitens all else: sensor noise, and what is left of other modes. It is the same
throughout the record, while λ may differ from one stretch to the next. To first order, a shift δ of log λ
adds Re δ · x_rate + Im δ · x_frequency to e, where the two regressors are known from the past of B(q)y. So
running sums give the z score of a shift in every window at once (a score test, scanned over the record).

The best window is then confirmed by a fuller fit, in which the background may differ there too. Otherwise a
change in the loads, in the sensors or in another mode could pass for a change in this one. Each confirmed
window splits the record, and the search is repeated within the parts (binary segmentation).

Exponents count in samples of the signal.
"""

import enum
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special

from ..stochastic.innovations import solve_regularized
from .isolation import ModeSignal

_MIN_WINDOW_CYCLES = 4  # A shorter stretch says next to nothing about damping.
_MIN_WINDOW_SAMPLES = 24  # With fewer, the z scores would be far from normal.
_WINDOW_GROWTH = 1.25  # Each length of window is this many times the one before.
_WINDOWS_PER_LENGTH = 5  # A window moves on by its length divided by this.
_MAX_STRETCHES = 8

# The background filter spans about three cycles at most. A longer one could imitate the oscillation.
_MAX_BACKGROUND_LAGS = 24
_SAMPLES_PER_LAG = 8

# An error of this many local standard deviations is a kick or a spike, and the cycle after it is left out.
_OUTLIER_DEVIATIONS = 5.0
_LOCAL_SCALE_SAMPLES = 65

# Overlapping windows are far from independent. For each doubling of their length, they count as this many
# tests if they end with the record, and otherwise as this many for each one that fits side by side (tuned).
_RECENT_TESTS_PER_OCTAVE = 0.7
_TESTS_PER_WINDOW = 4.0

# A window that ends with the record is the simpler account, and wins unless another beats its z² by this.
_PRICE_OF_RETURN = 6.0

# A window counts as recent if it ends with the record and holds at most this share of it.
_MAX_RECENT_SHARE = 0.75

# Once the frequency is known to change, further changes are sought with this chance of a false alarm. A drift
# that is left inside a stretch would pass for damping, while a needless split only widens the intervals.
_REFINING_FALSE_ALARM = 0.5

_CONFIRMATION_SHARE = 0.85  # The fuller fit is noisier, so it must reach only this share of the threshold.

# A very clean record makes trifling changes significant. To count, the damping ratio must change by this
# much and by this share of its larger value, or the frequency by this share.
_MIN_DAMPING_CHANGE = 0.005
_MIN_RELATIVE_DAMPING_CHANGE = 0.25
_MIN_RELATIVE_FREQUENCY_CHANGE = 0.01

# An oscillation is visible in a stretch if the fitted spectrum there peaks this many times above its level
# at this share of the frequency to either side. Where it has sunk into the noise, its pole means nothing.
_MIN_PROMINENCE = 2.5
_FLANK_DISTANCE = 0.4

_MAX_FREQUENCY_CHANGE = (
    0.2  # A pole that lies further from the oscillation, as a share of it, is another one.
)

_EXTRA_LAG_CHOICES = (0, 2, 4, 8, 12)  # The lags by which a stretch's background may differ from the rest.


# A change in damping leaves the size of the prediction errors as it was. Where that size differs by this many
# standard errors, the loads have changed, and the background gets at least this many lags of its own (tuned).
_LOAD_CHANGE_ERRORS = 3.0
_LAGS_IF_LOADS_DIFFER = 4

# Least squares overstates the decay rate of n samples by about 1/n. Where the amplitude is unusually large,
# as in growth, the bias is smaller, so the correction is at most this many standard errors.
_MAX_BIAS_ERRORS = 0.5

# The standard errors of a stretch are widened by this factor, as its edges are estimated too (tuned).
_EDGE_ALLOWANCE = 1.15


class Quantity(enum.IntEnum):
    """What may change. The value is its index in an exponent's (real, imaginary) parts."""

    DAMPING = 0
    FREQUENCY = 1


class FalseAlarms(NamedTuple):
    """The chance that each search finds a change in an oscillation that is steady.

    Attributes:
        recent_fall: A fall in damping that lasts to the end of the record.
        damping: Any other change in damping.
        frequency: A change in frequency.
    """

    recent_fall: float
    damping: float = 0.0
    frequency: float = 0.0


class StretchFit(NamedTuple):
    """The oscillation's exponent over one stretch of the signal.

    Attributes:
        first: The stretch's first sample.
        stop: The sample after its last.
        exponent: The estimate.
        covariance: Of its real and imaginary parts.
        error_variance: The variance of the prediction errors there.
        is_visible: Whether the oscillation stands out of the background there.
    """

    first: int
    stop: int
    exponent: complex
    covariance: Float[np.ndarray, "2 2"]
    error_variance: float
    is_visible: bool

    @property
    def damping(self) -> float:
        return -self.exponent.real / abs(self.exponent)


class Segmentation(NamedTuple):
    """A signal that is not steady.

    Attributes:
        stretches: The parts within which no change was found, in order of time.
        quantities: What differs among them.
        change_sample: Where the strongest change starts.
    """

    stretches: list[StretchFit]
    quantities: frozenset[Quantity]
    change_sample: int


class _Window(NamedTuple):
    """Equations `first` to `stop`, whose z score for a shift in `quantity` passed `threshold`."""

    first: int
    stop: int
    quantity: Quantity
    score: float
    threshold: float


def damping_differs(first: float, second: float) -> bool:
    """Return whether two damping ratios differ by enough to matter."""
    larger = max(abs(first), abs(second))
    return abs(first - second) > max(_MIN_DAMPING_CHANGE, _MIN_RELATIVE_DAMPING_CHANGE * larger)


def _corrected(fit: StretchFit, equation_count: int) -> StretchFit:
    """Return a stretch's estimate as it is reported: less its bias, and allowing for its uncertain edges."""
    bias = min(1 / equation_count, _MAX_BIAS_ERRORS * np.sqrt(fit.covariance[0, 0]))
    return fit._replace(exponent=fit.exponent + bias, covariance=_EDGE_ALLOWANCE**2 * fit.covariance)


def _pole_polynomial(exponent: complex) -> Float[np.ndarray, " 3"]:
    """Return the coefficients of (1 − λq)(1 − λ̄q)."""
    pole = np.exp(exponent)
    return np.array([1, -2 * pole.real, abs(pole) ** 2])


def _delayed(values: Float[np.ndarray, " n"], lag: int) -> Float[np.ndarray, " n"]:
    return np.concatenate([np.zeros(lag), values[:-lag]])


def _shift_regressors(
    filtered: Float[np.ndarray, "rows 3"], exponent: complex
) -> Float[np.ndarray, "rows 2"]:
    """Return x_rate and x_frequency, from B(q)y at lags 0, 1 and 2."""
    pole = np.exp(exponent)
    predicted = pole * filtered[:, 1] - abs(pole) ** 2 * filtered[:, 2]
    return 2 * np.column_stack([predicted.real, -predicted.imag])


def _best_nested_fit(
    regressors: Float[np.ndarray, "rows k"],
    target: Float[np.ndarray, " rows"],
    sizes: list[int],
    price: float,
) -> tuple[Float[np.ndarray, " size"], Float[np.ndarray, "size size"]]:
    """Regress on the first few columns, and return the coefficients with their covariance.

    Their number is the one of `sizes` that minimizes the deviance plus `price` for each.
    """
    rows = len(target)
    gram = regressors.T @ regressors
    products = regressors.T @ target
    total = target @ target + 1e-300
    scale = np.sqrt(np.diag(gram)) + 1e-150
    root = np.linalg.cholesky(gram / scale / scale[:, None] + 1e-10 * np.eye(len(gram)))
    explained = np.append(0, np.cumsum(np.linalg.solve(root, products / scale) ** 2))
    residuals = np.maximum(total - explained, 1e-12 * total)
    size = min(sizes, key=lambda size: rows * np.log(residuals[size]) + price * size)
    inverse = solve_regularized(gram[:size, :size], np.eye(size))
    return inverse @ products[:size], inverse * residuals[size] / max(rows - size, 1)


@dataclass(frozen=True, eq=False)
class _Whitened:
    """A signal under one background filter.

    Attributes:
        background: The coefficients of B, starting with 1.
        filtered: B(q)y at lags 0, 1 and 2, for each equation. Lag 0 is less the effect of any inputs.
    """

    background: Float[np.ndarray, " lags"]
    filtered: Float[np.ndarray, "equations 3"]


class ChangeTest:
    """The autoregression of one signal, with one equation for each sample that has a whole past."""

    def __init__(self, mode: ModeSignal) -> None:
        self._signal = mode
        self._min_window = max(round(_MIN_WINDOW_CYCLES * mode.period), _MIN_WINDOW_SAMPLES)
        self._samples = np.zeros(0, int)
        lengths = [span.stop - span.start for span in mode.samples.spans]
        if sum(lengths) < 2 * self._min_window:
            return
        typical_length = int(np.median(np.repeat(lengths, lengths)))
        self._lags = min(_MAX_BACKGROUND_LAGS, typical_length // _SAMPLES_PER_LAG)
        reach = self._lags + 2
        has_past = sliding_window_view(mode.samples.linked(), reach).all(axis=1)
        self._keep_samples(np.flatnonzero(has_past) + reach)
        if self.is_possible:
            self._keep_samples(self._samples[~self._after_outlier()])
        if self.is_possible:
            self._steady = self._whiten([0, len(self._samples)], [mode.exponent])

    @property
    def is_possible(self) -> bool:
        """Whether the signal is long enough to hold two stretches."""
        return len(self._samples) >= 2 * self._min_window

    def _keep_samples(self, samples: Int[np.ndarray, " equations"]) -> None:
        self._samples = samples
        past = samples[:, None] - np.arange(self._lags + 3)
        self._lagged = self._signal.samples.values[past, 0]
        inputs = self._signal.inputs - self._signal.inputs.mean(axis=0)
        self._lagged_inputs = inputs[past].reshape(len(samples), past.shape[1] * inputs.shape[1])

    def _after_outlier(self) -> Bool[np.ndarray, " equations"]:
        exponent = self._signal.exponent
        sizes = np.abs(
            self._whiten([0, len(self._samples)], [exponent]).filtered @ _pole_polynomial(exponent)
        )
        local_median = ndimage.median_filter(sizes, _LOCAL_SCALE_SAMPLES, mode="mirror")
        deviation = np.maximum(local_median, np.median(sizes)) / special.ndtri(0.75)
        is_outlier = sizes > _OUTLIER_DEVIATIONS * deviation
        return np.convolve(is_outlier, np.ones(round(self._signal.period)))[: len(sizes)] > 0

    def _whiten(self, edges: list[int], exponents: list[complex]) -> _Whitened:
        """Fit the background filter, given the oscillation's exponent between each pair of edges."""
        width = self._lags + 1
        shifted = [self._lagged[:, lag : lag + width] for lag in range(3)]
        polynomials = np.repeat([_pole_polynomial(each) for each in exponents], np.diff(edges), axis=0)
        without_pole = shifted[0] + polynomials[:, 1:2] * shifted[1] + polynomials[:, 2:] * shifted[2]
        input_count = self._lagged_inputs.shape[1]
        regressors = np.hstack([self._lagged_inputs, without_pole[:, 1:]])
        sizes = list(range(input_count, input_count + width))
        coefficients = _best_nested_fit(regressors, without_pole[:, 0], sizes, price=2.0)[0]  # Akaike's
        background = np.append(1, -coefficients[input_count:])
        filtered = np.column_stack([each[:, : len(background)] @ background for each in shifted])
        filtered[:, 0] -= self._lagged_inputs @ coefficients[:input_count]
        return _Whitened(background, filtered)

    def _local_autoregression(
        self, filtered: Float[np.ndarray, "n 3"], lag_choices: list[int]
    ) -> tuple[complex, Float[np.ndarray, " lags"]] | None:
        """Return the oscillation's exponent in an autoregression of B(q)y, and the factor of its other poles.

        The number of extra lags is chosen by Schwarz's criterion. None means that no pole oscillates.
        """
        older = [_delayed(filtered[:, 2], lag) for lag in range(1, lag_choices[-1] + 1)]
        settled = slice(lag_choices[-1], None)
        regressors = np.column_stack([filtered[:, 1:], *older])[settled]
        sizes = [2 + lags for lags in lag_choices]
        coefficients = _best_nested_fit(regressors, filtered[settled, 0], sizes, np.log(len(filtered)))[0]
        polynomial = np.append(1, -coefficients)
        roots = np.roots(polynomial)
        if not (roots.imag > 0).any():
            return None
        exponents = np.log(roots[roots.imag > 0])
        exponent = complex(exponents[np.abs(exponents - self._signal.exponent).argmin()])
        return exponent, np.polydiv(polynomial, _pole_polynomial(exponent))[0]

    def _fit_pole(
        self, whitened: _Whitened, equations: Int[np.ndarray, " n"], *, loads_differ: bool = False
    ) -> StretchFit:
        """Estimate the exponent from these equations.

        The background may differ there if they show it, and in any case with `loads_differ`.
        """
        filtered = whitened.filtered[equations]
        first = int(self._samples[equations[0]])
        stop = int(self._samples[equations[-1]]) + 1
        lag_choices = [lags for lags in _EXTRA_LAG_CHOICES if lags * _SAMPLES_PER_LAG <= len(equations)]
        if loads_differ:
            lag_choices = [
                lags for lags in lag_choices if lags >= min(_LAGS_IF_LOADS_DIFFER, lag_choices[-1])
            ]
        local = self._local_autoregression(filtered, lag_choices)
        if local is None:
            return StretchFit(first, stop, self._signal.exponent, np.eye(2), np.nan, is_visible=False)
        exponent, own_background = local
        filtered = np.column_stack([np.convolve(column, own_background, "valid") for column in filtered.T])
        errors = filtered @ _pole_polynomial(exponent)
        whitener = np.convolve(_pole_polynomial(exponent), np.convolve(whitened.background, own_background))

        # One Gauss–Newton step gives the covariance. It may also allow for a change in the ratio of the
        # loads to the sensor noise: white noise adds the whitener's own autocorrelation to the errors'.
        autocorrelation = np.correlate(whitener, whitener, "full")[len(whitener) :]
        noise_regressor = np.convolve(errors, np.append(0, autocorrelation))[: len(errors)]
        lagged_errors = [_delayed(errors, lag) for lag in range(1, len(own_background))]
        regressors = np.column_stack([_shift_regressors(filtered, exponent), *lagged_errors, noise_regressor])
        sizes = [regressors.shape[1]] if loads_differ else [regressors.shape[1] - 1, regressors.shape[1]]
        step, covariance = _best_nested_fit(regressors, errors, sizes, np.log(len(errors)))

        frequencies = exponent.imag * np.array([1, 1 - _FLANK_DISTANCE, 1 + _FLANK_DISTANCE])
        gains = np.abs(np.polyval(whitener, np.exp(1j * frequencies))) ** 2
        stands_out = np.sqrt(gains[1] * gains[2]) > _MIN_PROMINENCE * gains[0]
        is_same_mode = abs(exponent.imag / self._signal.exponent.imag - 1) < _MAX_FREQUENCY_CHANGE
        is_visible = bool(stands_out and is_same_mode)
        return StretchFit(
            first,
            stop,
            exponent + complex(*step[:2]),
            covariance[:2, :2],
            float(np.mean(errors**2)),
            is_visible,
        )

    def _windows(self, count: int) -> Int[np.ndarray, "2 windows"]:
        """Return the first and stop of the windows among `count` equations that leave a stretch outside."""
        shortest = self._min_window
        steps = int(np.log((count - shortest) / shortest) / np.log(_WINDOW_GROWTH)) + 1
        lengths = np.unique(np.round(shortest * _WINDOW_GROWTH ** np.arange(steps)).astype(int))
        # Windows that touch an end of the record also come in every length that the others leave over.
        cuts = np.unique(np.concatenate([lengths, count - lengths]))
        windows = [np.array([cuts, np.full(len(cuts), count)])]
        for length in lengths[2 * lengths <= count]:
            firsts = np.arange(shortest, count - shortest - length + 1, length // _WINDOWS_PER_LENGTH)
            windows.append(np.array([firsts, firsts + length]))
        return np.hstack(windows)

    def _scan(
        self, whitened: _Whitened, first: int, stop: int, exponent: complex, false_alarms: FalseAlarms
    ) -> list[_Window]:
        """Return the best significant window among equations `first` to `stop`, for each quantity."""
        count = stop - first
        if count < 2 * self._min_window:
            return []
        filtered = whitened.filtered[first:stop]
        errors = filtered @ _pole_polynomial(exponent)
        regressors = _shift_regressors(filtered, exponent)
        summands = np.column_stack([regressors * errors[:, None], regressors**2, errors**2])
        running = np.vstack([np.zeros(summands.shape[1]), summands.cumsum(axis=0)])
        firsts, stops = self._windows(count)
        lengths = stops - firsts

        def shift_and_variance(sums: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            information = np.maximum(sums[:, 2:4], 1e-12 * running[-1, 2:4]) + 1e-300
            shift = sums[:, :2] / information
            residual = sums[:, 4] - np.sum(shift * sums[:, :2], axis=1)
            # Noisier stretches count for less, but a chance lull must not make one count for more.
            noise = np.maximum(residual / (rows - 2), running[-1, 4] / count)
            return shift, noise[:, None] / information

        inside = running[stops] - running[firsts]
        shift_inside, variance_inside = shift_and_variance(inside, lengths)
        shift_outside, variance_outside = shift_and_variance(running[-1] - inside, count - lengths)
        scores = (shift_inside - shift_outside) / np.sqrt(variance_inside + variance_outside + 1e-300)

        # Each octave of lengths gets an equal share of the false alarms.
        octaves = np.log2(count / self._min_window)
        tests = 2 * _TESTS_PER_WINDOW * octaves * count / np.minimum(lengths, count - lengths)
        chances = np.array([false_alarms.damping, false_alarms.frequency]) / tests[:, None]
        is_last = stops == count
        if stop == len(self._samples):
            is_recent_fall = (
                is_last & (lengths <= _MAX_RECENT_SHARE * count) & (scores[:, Quantity.DAMPING] > 0)
            )
            chances[is_recent_fall, Quantity.DAMPING] = false_alarms.recent_fall / (
                1 + _RECENT_TESTS_PER_OCTAVE * octaves
            )
        thresholds = -special.ndtri(chances)

        merits = np.where(np.abs(scores) > thresholds, scores**2 + _PRICE_OF_RETURN * is_last[:, None], 0)
        found = []
        for quantity in Quantity:
            if merits[best := int(merits[:, quantity].argmax()), quantity]:
                edges = first + int(firsts[best]), first + int(stops[best])
                found.append(
                    _Window(*edges, quantity, abs(scores[best, quantity]), thresholds[best, quantity])
                )
        return found

    def _is_confirmed(self, whitened: _Whitened, first: int, stop: int, window: _Window) -> bool:
        """Return whether a window differs, by enough to matter, from the rest of `first` to `stop`."""
        parts = np.arange(window.first, window.stop), np.r_[first : window.first, window.stop : stop]
        inside, outside = (self._fit_pole(whitened, equations) for equations in parts)
        log_ratio = np.log((inside.error_variance + 1e-300) / (outside.error_variance + 1e-300))
        if abs(log_ratio) > _LOAD_CHANGE_ERRORS * np.sqrt(sum(2 / len(equations) for equations in parts)):
            inside, outside = (self._fit_pole(whitened, equations, loads_differ=True) for equations in parts)
        if not (inside.is_visible and outside.is_visible):
            # What rises out of the noise and is still growing at the end has changed, whatever it was before.
            is_last = window.stop == len(self._samples)
            if not (is_last and inside.is_visible and inside.exponent.real > 0):
                return False
            return window.quantity is Quantity.DAMPING
        difference = inside.exponent - outside.exponent
        error = np.sqrt((inside.covariance + outside.covariance)[window.quantity, window.quantity])
        if window.quantity is Quantity.FREQUENCY:
            size = abs(difference.imag)
            matters = size > _MIN_RELATIVE_FREQUENCY_CHANGE * outside.exponent.imag
        else:
            size = abs(difference.real)
            matters = damping_differs(inside.damping, outside.damping)
        return bool(matters and size > _CONFIRMATION_SHARE * window.threshold * error)

    def _refit(self, whitened: _Whitened, edges: list[int]) -> tuple[_Whitened, list[complex]]:
        """Fit the exponents and the background filter in turn, as the filter imitated some change."""
        for _ in range(2):
            fits = [self._fit_pole(whitened, np.arange(first, stop)) for first, stop in pairwise(edges)]
            exponents = [fit.exponent if fit.is_visible else self._signal.exponent for fit in fits]
            whitened = self._whiten(edges, exponents)
        return whitened, exponents

    def _refine_edges(self, whitened: _Whitened, edges: list[int], exponents: list[complex]) -> list[int]:
        """Move each inner edge to the median of its likelihood, as the scan tried only a few places."""
        edges = list(edges)
        for k in range(1, len(edges) - 1):
            # An edge moves by less than half the shorter stretch, so the two exponents remain about right.
            reach = min(edges[k] - edges[k - 1], edges[k + 1] - edges[k]) // 2
            first = max(edges[k] - reach, edges[k - 1] + self._min_window)
            stop = min(edges[k] + reach, edges[k + 1] - self._min_window)
            if stop <= first:
                continue
            filtered = whitened.filtered[first:stop]
            before, after = ((filtered @ _pole_polynomial(each)) ** 2 for each in exponents[k - 1 : k + 1])
            log_likelihood = np.cumsum(after - before) / (2 * min(before.mean(), after.mean()) + 1e-300)
            cumulative = np.cumsum(np.exp(log_likelihood - log_likelihood.max()))
            edges[k] = first + int(np.searchsorted(cumulative, cumulative[-1] / 2))
        return edges

    def search(self, false_alarms: FalseAlarms) -> Segmentation | None:
        """Return the stretches into which the signal falls, or None if it is steady or too short to tell."""
        if not self.is_possible:
            return None
        whitened = self._steady
        edges = [0, len(self._samples)]
        exponents = [self._signal.exponent]
        accepted: list[_Window] = []
        while len(exponents) < _MAX_STRETCHES:
            confirmed = [
                window
                for (first, stop), exponent in zip(pairwise(edges), exponents, strict=True)
                for window in self._scan(whitened, first, stop, exponent, false_alarms)
                if self._is_confirmed(whitened, first, stop, window)
            ]
            if not confirmed:
                break
            window = max(confirmed, key=lambda window: window.score)
            new_edges = sorted({*edges, window.first, window.stop})
            refitted, new_exponents = self._refit(whitened, new_edges)
            if not accepted and not self._is_confirmed(refitted, 0, len(self._samples), window):
                break
            accepted.append(window)
            whitened = refitted
            edges = new_edges
            exponents = new_exponents
            if window.quantity is Quantity.FREQUENCY:
                false_alarms = false_alarms._replace(frequency=_REFINING_FALSE_ALARM)
        if not accepted:
            return None
        strongest = edges.index(accepted[0].first)
        edges = self._refine_edges(whitened, edges, exponents)
        stretches = [
            _corrected(self._fit_pole(whitened, np.arange(first, stop)), stop - first)
            for first, stop in pairwise(edges)
        ]
        quantities = frozenset(window.quantity for window in accepted)
        return Segmentation(stretches, quantities, int(self._samples[edges[strongest]]))
