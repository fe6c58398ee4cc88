"""From a record and options to the regression on it, and to what the Monte Carlo needs of it."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import jax.numpy as jnp
import numpy as np

from ..._dmd.dictionary import lift
from ..._dmd.model import Model
from ..._dmd.rank import Rank
from ..._errors import InputError
from ..._io.record import Record
from ..._noise.sigma import Noise
from .components import Components, is_wide, reduce_to_components
from .feature_noise import NoiseSources, autocorrelation, channel_sources, lift_noise
from .options import FitOptions
from .process_noise import ProcessNoise, measure_process_noise, regression_series
from .regression import (
    InstrumentsTooWeak,
    LaggedProducts,
    Regression,
    WindowLayout,
    solve_regression,
    whiten_rows,
)
from .sensor_noise import SensorNoise, settle_sensor_noise
from .surrogate import make_surrogate
from .trend import Trend, choose_trend
from .windows import typical_segment_length, window_gram, window_starts

# The instruments reach as far back as the delays, up to about this many values. More would cost time, and
# each one lets a little of the noise back into the fit.
_MOST_INSTRUMENTS = 64
# Two-stage least squares needs several rows for each instrument.
_ROWS_FOR_EACH_INSTRUMENT = 6
# With fewer rows than this for each of a wide record's components, a formula gives their noise more
# precisely.
_ROWS_TO_MEASURE_A_COMPONENT = 20
# The channels count as combinations of the features if those reproduce them to this relative accuracy.
_REPRODUCED = 1e-6


@dataclass(frozen=True)
class Signal:
    """The channels that are fitted, which for a wide record are its components, with any inputs last.

    Attributes:
        values: Rows × channels, less their trend.
        starts: The first row of each segment.
        trend: What was removed.
        sensors: The noise on `values`.
        surrogate: A denoised copy of `values`.
        components: How a wide record was reduced, or None.
    """

    values: np.ndarray
    starts: tuple[int, ...]
    trend: Trend
    sensors: SensorNoise
    surrogate: np.ndarray
    components: Components | None


@dataclass(frozen=True)
class FitProblem:
    """The fit of the record itself, with all that is needed to find its errors.

    Attributes:
        signal: The channels and their noise.
        regression: The corrected fit.
        first_rows: The first row of each window of the regression.
        regressors: Windows × (inputs and state), as recorded.
        residuals: Windows × targets.
        process_noise: The law of the error from random forces, or None if there are none or they are not
            wanted.
        gram_by_source: Under a nonlinear dictionary, the derivative of the noise's Gram matrix in each
            estimated variance factor. Otherwise None.
        lacks_instruments: Whether there are delays and process noise, but the record gave no instruments.
    """

    signal: Signal
    regression: Regression
    first_rows: np.ndarray
    regressors: np.ndarray
    residuals: np.ndarray
    process_noise: ProcessNoise | None
    gram_by_source: np.ndarray | None
    lacks_instruments: bool = False

    @property
    def biased_by_delays(self) -> bool:
        """Whether process noise biases the fit. Without a rank it is a long autoregression, which escapes."""
        return self.lacks_instruments and self.regression.truncation is not None


def reduces_to_components(record: Record, model: Model, options: FitOptions) -> bool:
    """Return whether the record is wide, and this fit can work on its principal components."""
    outputs = len(record.channels) - record.inputs
    return model.additive_noise and options.rank is not None and is_wide(len(record.values), outputs)


def prepare_signal(record: Record, noise: Noise, model: Model, options: FitOptions, stated: bool) -> Signal:
    """Remove the trend, reduce a wide record, settle the noise level and make the surrogate."""
    trend = choose_trend(
        options.detrend,
        record.values,
        record.starts,
        linear_model=model.additive_noise,
        # A mean costs the system's operator nothing, but it makes a different fit of the noise-free record.
        always=options.process_noise or noise.offset is not None,
    )
    values = trend.remove(record.values)

    components = None
    if reduces_to_components(record, model, options):
        components, values, sources = _reduce(values, record, noise, trend, options.rank)
        # The spiked model gives the components' noise only roughly, so it is measured where that is possible.
        stated = len(values) < _ROWS_TO_MEASURE_A_COMPONENT * values.shape[1]
    else:
        sources = channel_sources(noise)

    sensors = settle_sensor_noise(
        values,
        record.starts,
        trend,
        sources,
        record.inputs,
        stated=stated,
        keep_if_lower=not options.process_noise,
    )
    surrogate = make_surrogate(values, record.starts, sensors.in_use, model.delays)
    return Signal(values, record.starts, trend, sensors, surrogate, components)


def _reduce(
    values: np.ndarray, record: Record, noise: Noise, trend: Trend, rank: Rank
) -> tuple[Components, np.ndarray, NoiseSources]:
    """Return a wide record's components, their values with the inputs after them, and the noise on those."""
    outputs = values.shape[1] - record.inputs
    if noise.sigma.ndim == 2:
        raise InputError(
            f"With {outputs:,} channels, fit takes their noise as independent. Give sigma as one number for "
            "each channel, leave it out, or use fewer channels."
        )
    # The components mix the channels, so they get the mean of the channels' autocorrelations.
    some_taps = None if noise.taps is None else noise.taps[: outputs : max(outputs // 64, 1)]
    correlation = autocorrelation(some_taps, 1).mean(axis=0)
    components = reduce_to_components(
        values[:, :outputs], record.starts, noise.sigma[:outputs], correlation, rank, trend.terms
    )
    count = components.values.shape[1]
    loadings = np.diag(np.concatenate([np.zeros(count), noise.sigma[outputs:]]))
    loadings[:count, :count] = components.loadings
    sources = NoiseSources(loadings, np.tile(correlation, (len(loadings), 1)))
    return components, np.hstack([components.values, values[:, outputs:]]), sources


def pose_fit(signal: Signal, model: Model, options: FitOptions) -> FitProblem:
    """Solve the corrected regression, with instruments where they are needed, and measure what is left."""
    features_of = partial(_features, model)
    features = features_of(signal.values)
    if not np.isfinite(features).all():
        raise InputError(
            "The dictionary gives NaN or infinite features on this record. Change it, or rescale."
        )
    layout = WindowLayout(features.shape[1] - model.inputs, model.inputs, model.delays)
    # The noise-free record's own fit is plain DMD, whose rank counts in the features' units.
    has_noise = bool(signal.sensors.in_use.loadings.any())
    rank_by_noise = options.rank == "auto" or (options.process_noise and has_noise)

    def pose(past: int) -> FitProblem:
        products, by_source = _lagged_products(
            signal, features, features_of, replace(layout, past=past), model
        )
        regression = solve_regression(products, options.rank, rank_by_noise=rank_by_noise)
        first_rows = window_starts(len(features), signal.starts, products.layout.length)
        trend_basis = _regressed_trend(signal, model).basis(first_rows)
        forward = products.whitening.forward
        regressors, residuals = regression_series(regression, features @ forward, first_rows, trend_basis)
        process_noise = None
        if options.process_noise and regression.order:
            clean_features = features_of(signal.surrogate) @ forward
            clean_regressors, _ = regression_series(regression, clean_features, first_rows, trend_basis)
            process_noise = measure_process_noise(regression, residuals, clean_regressors, first_rows)
        return FitProblem(signal, regression, first_rows, regressors, residuals, process_noise, by_source)

    # Instruments cost precision, so they are used only where the plain fit shows random forces.
    problem = pose(0)
    if problem.process_noise is None or layout.delays == 1:
        return problem
    if past := _instrument_lags(signal, layout, options):
        with suppress(InstrumentsTooWeak):
            return pose(past)
    return replace(problem, lacks_instruments=True)


def _features(model: Model, values: np.ndarray) -> np.ndarray:
    """Return the features of the outputs, with the inputs after them as they are."""
    if model.additive_noise:
        return values
    outputs = values.shape[1] - model.inputs
    lifted = np.asarray(lift(model.dictionary, jnp.asarray(values[:, :outputs])))
    return np.hstack([lifted, values[:, outputs:]])


def _instrument_lags(signal: Signal, layout: WindowLayout, options: FitOptions) -> int:
    """Return how many rows before X serve as instruments: none if the segments are too short."""
    rows = len(signal.values)
    lags = min(layout.delays, max(math.ceil(_MOST_INSTRUMENTS / layout.width), 2))
    if isinstance(options.rank, int):
        lags = min(max(lags, math.ceil(2 * options.rank / layout.features)), layout.delays)
    # Instruments may take up to half of the windows of a segment.
    lags = min(lags, (typical_segment_length(rows, signal.starts) - layout.delays) // 2)
    windows = len(window_starts(rows, signal.starts, layout.length + max(lags, 0)))
    return max(min(lags, windows // (_ROWS_FOR_EACH_INSTRUMENT * layout.width)), 0)


def _regressed_trend(signal: Signal, model: Model) -> Trend:
    """Return the trend that is also taken out of the regression, as an intercept.

    A ringdown's mean is not quite its equilibrium, so without the intercept it would not fit exactly. Under a
    nonlinear dictionary an intercept would be a feature that the user did not ask for.
    """
    return signal.trend if model.additive_noise else Trend("none")


def _lagged_products(
    signal: Signal,
    features: np.ndarray,
    features_of: Callable[[np.ndarray], np.ndarray],
    layout: WindowLayout,
    model: Model,
) -> tuple[LaggedProducts, np.ndarray | None]:
    """Return the Gram matrices of the record and of its noise, and `FitProblem.gram_by_source`."""
    first_rows = window_starts(len(features), signal.starts, layout.length)
    count = len(first_rows)
    whitening = whiten_rows(features, layout.inputs)
    whitened = features @ whitening.forward
    kurtosis = 3 + model.distribution.cumulants(len(features))[0]

    trend_basis = _regressed_trend(signal, model).basis(first_rows)
    gram = window_gram(whitened, first_rows, layout.length, trend_basis)

    sources = signal.sensors.in_use
    uncertainty = signal.sensors.uncertainty
    gram_by_source = None
    if model.additive_noise:
        sources = sources.through(whitening.forward)
        uncertainty = uncertainty and uncertainty.through(whitening.forward)
        noise_gram = count * sources.window_covariance(layout.length, trend_basis.shape[1] / count)
    else:
        lift_sources = partial(
            lift_noise,
            lambda values: features_of(values) @ whitening.forward,
            signal.surrogate,
            kurtosis=kurtosis,
            first_rows=first_rows,
            length=layout.length,
        )
        lifted = lift_sources(sources)
        sources = lifted.sources
        noise_gram = lifted.gram
        if uncertainty is not None and (level := signal.sensors.estimate_in_use) is not None:
            # Adding the two gives the derivative also where the estimated variance is zero.
            lifted_error = lift_sources(uncertainty)
            uncertainty = lifted_error.sources
            both = (lifted.gram_by_source + lifted_error.gram_by_source)[: len(level.factors)]
            factors = level.factors + level.errors
            gram_by_source = both / np.where(factors > 0, factors, 1)[:, None, None]

    of_features = whitened[:, : layout.features]
    outputs = signal.values[:, : signal.values.shape[1] - layout.inputs]
    if model.additive_noise:
        to_channels = whitening.backward[: layout.features, : layout.features]
    else:
        to_channels = np.linalg.lstsq(of_features, outputs, rcond=1e-6)[0]
    missed = np.linalg.norm(outputs - of_features @ to_channels, axis=0)
    holds_channels = bool(np.all(missed <= _REPRODUCED * np.linalg.norm(outputs, axis=0)))
    products = LaggedProducts(
        layout,
        count,
        gram,
        noise_gram,
        whitening,
        sources,
        uncertainty,
        to_channels,
        holds_channels,
        kurtosis,
    )
    return products, gram_by_source
