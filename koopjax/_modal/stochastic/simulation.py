"""What a fitted stochastic model says a record is like: fitted values, simulated records and a spectrum."""

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import fft
from scipy.interpolate import CubicSpline, make_interp_spline

from .. import spectra
from .identify import BandFit, StochasticModel
from .innovations import Predictor, to_real_rows
from .series import project_out

_SPECTRUM_ROWS = 30_000  # The model's spectrum is averaged over this many simulated rows, to draw smoothly.

# The stabilization diagram goes this far above the chosen order, and at least up to the second value.
_DIAGRAM_EXTRA_ORDERS = 12
_DIAGRAM_MIN_ORDERS = 24

# A model that grows by more e-foldings over a stretch would overflow when simulated, and has no spectrum.
_MAX_SIMULATED_GROWTH = 100

_SUM_SPLINE_DEGREE = 5


def simulate(
    predictor: Predictor, white: Float[np.ndarray, "time records p"]
) -> Float[np.ndarray, "time records p"]:
    """Return the outputs under these whitened innovations. Each stretch starts from its fitted state."""
    series = predictor.series
    innovations = white @ predictor.innovation_root.T
    input_gains = to_real_rows(predictor.zeros, predictor.gains[:, series.output_count : series.signal_count])
    from_inputs = (input_gains @ project_out(series.inputs, series.trends)).T
    pushes = innovations @ predictor.kalman_gain.T + from_inputs[:, None]
    transition = predictor.transition.T.copy()
    states = np.empty_like(pushes)
    for span in series.spans:
        states[span.start] = predictor.states[:, span.start]
        for row in range(span.start, span.stop - 1):
            states[row + 1] = states[row] @ transition + pushes[row]
    return states @ predictor.output_matrix.T + innovations


def _simulate_other_sensors(
    fit: BandFit, added_variance: Float[np.ndarray, " channels"], white: Float[np.ndarray, "time records p"]
) -> Float[np.ndarray, "time records p"]:
    """Return outputs once `added_variance`, which may be negative, is added to each channel's white noise.

    No filter takes noise out of a record, so the random part is drawn afresh from its new spectrum.
    """
    predictor = fit.predictor
    rows = len(white)
    eigenvalues, vectors = np.linalg.eig(predictor.transition)
    # The transfer function is taken just outside the unit circle, because a pole may lie on it.
    points = np.exp(2j * np.pi * fft.rfftfreq(rows))[:, None] * np.exp(1 / rows)
    modal_outputs = predictor.output_matrix @ vectors
    modal_drives = np.linalg.solve(vectors, predictor.kalman_gain @ predictor.innovation_root)
    transfer = (modal_outputs / (points - eigenvalues)[:, None]) @ modal_drives + predictor.innovation_root

    added = fit.weights.T * added_variance @ fit.weights * np.sum(fit.decimation.taps**2)
    powers, axes = np.linalg.eigh(transfer @ transfer.conj().swapaxes(1, 2) + added)
    spectral_root = axes * np.sqrt(powers.clip(0))[:, None] @ axes.conj().swapaxes(1, 2)
    random_part = fft.irfft(fft.rfft(white, axis=0) @ spectral_root.swapaxes(1, 2), rows, axis=0)
    return simulate(predictor, np.zeros_like(white[:, :1])) + random_part


def draw_outputs(
    model: StochasticModel,
    fit: BandFit,
    sigma: Float[np.ndarray, " channels"],
    generator: np.random.Generator,
    count: int,
    factor: Float[np.ndarray, " channels"] | None,
) -> Float[np.ndarray, "count time p"]:
    """Return `count` simulated records of one band's series, with the tones that lie below its top.

    With `factor`, each channel's sensor noise is that many times `sigma`, its present level.
    """
    series = fit.series
    white = generator.standard_normal((count, series.length, series.output_count)).swapaxes(0, 1)
    if factor is None:
        outputs = simulate(fit.predictor, white)
    else:
        outputs = _simulate_other_sensors(fit, sigma**2 * (factor**2 - 1), white)
    for tone, phasor in zip(model.tones, model.tone_removal.phasors, strict=True):
        if tone.exponent.imag < 2 * np.pi * fit.band.high:
            wave = np.exp(1j * tone.exponent.imag * fit.decimation.centres)
            outputs += np.outer(wave, phasor @ fit.weights).real[:, None]
    return outputs.swapaxes(0, 1)


def _interpolate(
    fit: BandFit,
    centres: Float[np.ndarray, " blocks"],
    means: Float[np.ndarray, "blocks channels"],
    positions: Int[np.ndarray, " rows"],
) -> Float[np.ndarray, "rows channels"]:
    """Return values at the record's own rate, from the decimated ones of one stretch."""
    step = fit.band.step
    are_block_means = step > 1 and len(fit.decimation.taps) == step
    if not are_block_means or len(centres) <= _SUM_SPLINE_DEGREE:
        return CubicSpline(centres, means)(positions)
    # A spline through plain block means would flatten the peaks. One through their running sum does not.
    edges = np.append(centres - step / 2, centres[-1] + step / 2)
    sums = step * np.vstack([np.zeros(means.shape[1]), means.cumsum(axis=0)])
    running_sum = make_interp_spline(edges, sums, _SUM_SPLINE_DEGREE)
    return running_sum(positions + 0.5) - running_sum(positions - 0.5)


def fitted_values(
    model: StochasticModel, sigma: Float[np.ndarray, " channels"]
) -> Float[np.ndarray, "time channels"]:
    """Return the timeline less sensor noise, by the leading band's Kalman filter. NaN where not fitted."""
    fit = model.band_fits[0]
    predictor = fit.predictor
    white = predictor.white_innovations
    unpredicted = project_out(fit.channels.T, fit.series.direct_terms)
    unpredicted -= (unpredicted @ predictor.dual_states.T) @ predictor.states
    on_innovations = unpredicted @ white.T / fit.series.length

    # An innovation is in part new motion, which is kept, and in part sensor noise. The sensors' part is no
    # more than all of it, whatever sigma was given.
    sensor_variance = sigma**2 * np.sum(fit.decimation.taps**2)
    from_sensors = sensor_variance[:, None] * (fit.weights @ predictor.whitener.T)
    room = np.linalg.norm(on_innovations, axis=1) / (np.linalg.norm(from_sensors, axis=1) + 1e-300)
    from_sensors *= np.minimum(1, room)[:, None]
    filtered = fit.channels - (unpredicted - (on_innovations - from_sensors) @ white).T

    values = np.full(model.timeline.values.shape, np.nan)
    half_step = fit.band.step / 2
    for span in fit.series.spans:
        centres = fit.decimation.centres[span]
        first = max(int(centres[0] - half_step) + 1, 0)
        stop = min(int(centres[-1] + half_step) + 1, len(values))
        values[first:stop] = _interpolate(fit, centres, filtered[span], np.arange(first, stop))
    return values + model.timeline.values - model.tone_removal.remainder.values


def spectrum(model: StochasticModel) -> Float[np.ndarray, "bins 3"]:
    """Return rows of frequency in cycles a row, and the survey's power in the record and in the model."""
    survey = model.timeline.combined(model.survey_weights).bridged(model.timeline.length)
    # Only the rows of the leading fit count, as it may have left out a disturbance that shows at its rate.
    leading = model.band_fits[0]
    first_rows = leading.decimation.first_rows
    spans = [
        slice(first_rows[span.start], first_rows[span.stop - 1] + len(leading.decimation.taps))
        for span in leading.series.spans
    ]
    block_rows = spectra.block_rows([span.stop - span.start for span in spans])
    frequencies, measured = spectra.density([survey.values[span] for span in spans], block_rows)

    generator = np.random.default_rng(0)
    modelled = np.full(len(frequencies), np.nan)
    for fit in model.band_fits:
        series = fit.series
        step = fit.band.step
        if fit.poles.chosen.exponents.real.max() * series.longest_span > _MAX_SIMULATED_GROWTH:
            continue
        survey_at_this_rate = project_out((fit.channels @ model.survey_weights).T, series.direct_terms)
        to_survey = np.linalg.lstsq(series.detrended_outputs.T, survey_at_this_rate.T)[0]
        record_count = _SPECTRUM_ROWS // series.length + 1
        white = generator.standard_normal((series.length, record_count, series.output_count))
        simulated = (simulate(fit.predictor, white) @ to_survey).reshape(series.length, -1)
        cycles, power = spectra.density(
            [simulated[span] for span in series.spans], max(block_rows // step, 4)
        )
        power *= step / np.abs(fit.decimation.gain(2j * np.pi * cycles / step)) ** 2
        in_band = (frequencies >= fit.band.low) & (frequencies <= fit.band.high)
        modelled[in_band] = np.exp(np.interp(frequencies[in_band], cycles / step, np.log(power + 1e-300)))

    if model.tones:
        tones = (model.timeline.values - model.tone_removal.remainder.values) @ model.survey_weights
        modelled += spectra.density([tones[span] for span in spans], block_rows)[1]
    return np.column_stack([frequencies, measured, modelled])


def stabilization(model: StochasticModel) -> list[tuple[int, Complex[np.ndarray, " m"]]]:
    """Return each order with the exponents, for one row, that its subspace start has within its band."""
    diagram = []
    for fit in model.band_fits:
        highest = min(fit.subspace.max_order, max(fit.order + _DIAGRAM_EXTRA_ORDERS, _DIAGRAM_MIN_ORDERS))
        stride = 2 * (1 + highest // 40)  # This draws at most about 20 orders.
        for order in range(2, highest + 1, stride):
            exponents = fit.subspace.exponents(order) / fit.band.step
            frequencies = exponents.imag / (2 * np.pi)
            diagram.append((order, exponents[(frequencies > fit.band.low) & (frequencies <= fit.band.high)]))
    return diagram
