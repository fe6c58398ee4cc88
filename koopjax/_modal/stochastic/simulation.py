"""What a fitted innovations model says a record is like: its fitted values, new records, and its spectrum."""

import numpy as np
from jaxtyping import Float
from scipy import fft
from scipy.interpolate import CubicSpline, make_interp_spline

from .. import spectra
from .identify import BandFit, Stochastic
from .innovations import Predictor
from .series import without
from .slopes import real_rows

_AVERAGED = 30_000  # rows simulated for a smooth spectrum


def simulated(
    fit: Predictor, noise: Float[np.ndarray, "time records p"]
) -> Float[np.ndarray, "time records p"]:
    """Outputs under these unit innovations. Each stretch starts from its fitted state."""
    series, errors = fit.series, noise @ fit.root.T
    driving = real_rows(fit.zeros, fit.gains[:, series.width : series.width + len(series.inputs)])
    states = errors @ fit.feedback.T + (driving @ without(series.inputs, series.trends)).T[:, None]
    transition = fit.transition.T.copy()
    for span in series.spans:
        state = np.broadcast_to(fit.states[:, span.start], states.shape[1:])
        for t in range(span.start, span.stop):
            states[t], state = state, state @ transition + states[t]
    return states @ fit.outputs.T + errors


def with_other_sensors(
    band: BandFit, change: Float[np.ndarray, " channels"], noise: Float[np.ndarray, "time records p"]
) -> Float[np.ndarray, "time records p"]:
    """Outputs once `change` is added to the variance of each channel's white noise.

    No filter takes noise out of a record, so the random part is drawn afresh from its new spectrum.
    """
    fit, rows = band.poles.best.fit, len(noise)
    values, vectors = np.linalg.eig(fit.transition)
    turns = np.exp(2j * np.pi * fft.rfftfreq(rows))[:, None]
    resolvent = 1 / (turns * np.exp(1 / rows) - values)  # a hair outside the circle, for poles on it
    transfer = (fit.outputs @ vectors * resolvent[:, None]) @ np.linalg.solve(
        vectors, fit.feedback @ fit.root
    )
    transfer += fit.root
    added = band.weights.T * change @ band.weights * np.sum(band.decimation.taps**2)
    powers, axes = np.linalg.eigh(transfer @ transfer.conj().swapaxes(1, 2) + added)
    root = axes * np.sqrt(powers.clip(0))[:, None] @ axes.conj().swapaxes(1, 2)
    return simulated(fit, 0 * noise[:, :1]) + fft.irfft(
        fft.rfft(noise, axis=0) @ root.swapaxes(1, 2), rows, axis=0
    )


def _between(band: BandFit, centres: np.ndarray, means: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Values at every row. A spline through plain block means would flatten the peaks, so it takes sums."""
    step = band.band.step
    if step == 1 or len(band.decimation.taps) > step or len(centres) < 6:
        return CubicSpline(centres, means)(rows)
    edges = np.append(centres - step / 2, centres[-1] + step / 2)
    sums = make_interp_spline(edges, step * np.vstack([0 * means[0], means.cumsum(axis=0)]), 5)
    return sums(rows + 0.5) - sums(rows - 0.5)


def fitted(model: Stochastic, sigma: Float[np.ndarray, " channels"]) -> Float[np.ndarray, "time channels"]:
    """The centred record less its sensor noise, by the leading fit's Kalman filter. NaN where not fitted."""
    band = model.fits[0]
    fit, centres = band.poles.best.fit, band.decimation.centres
    white = fit.whitener @ fit.errors
    rest = without(band.channels.T, band.series.known)
    rest -= (rest @ fit.duals.T) @ fit.states
    direct = rest @ white.T / band.series.length
    sensed = (sigma**2 * np.sum(band.decimation.taps**2))[:, None] * (band.weights @ fit.whitener.T)
    # The sensors' part of an innovation is no more than all of it, whatever sigma was given.
    sensed *= np.minimum(1, np.linalg.norm(direct, axis=1) / (np.linalg.norm(sensed, axis=1) + 1e-300))[
        :, None
    ]
    smooth = band.channels - (rest - (direct - sensed) @ white).T
    values = np.full(model.line.values.shape, np.nan)
    for span in band.series.spans:
        rows = np.arange(
            int(centres[span.start] - band.band.step / 2) + 1,
            int(centres[span.stop - 1] + band.band.step / 2) + 1,
        )
        rows = rows[(rows >= 0) & (rows < len(values))]
        values[rows] = _between(band, centres[span], smooth[span], rows)
    return values + model.line.values - model.removal.rest.values


def spectrum(model: Stochastic) -> Float[np.ndarray, "bins 3"]:
    """Cycles a row, and the power of the leading components in the record and in records of the model."""
    line, generator = model.line.mixed(model.survey), np.random.default_rng(0)
    # The rows of the leading fit, which may have left out a disturbance that shows only at its rate.
    firsts, reach = model.fits[0].decimation.firsts, len(model.fits[0].decimation.taps)
    spans = [slice(firsts[span.start], firsts[span.stop - 1] + reach) for span in model.fits[0].series.spans]
    line = line.bridged(len(line.labels))
    size = spectra.block_rows([span.stop - span.start for span in spans])
    cycles, power = spectra.density([line.values[span] for span in spans], size)
    tones = (model.line.values - model.removal.rest.values) @ model.survey
    modelled = np.full(len(cycles), np.nan)
    for band in model.fits:
        series, step = band.series, band.band.step
        known = series.known
        mixing = np.linalg.lstsq(
            without(series.outputs, known).T, without((band.channels @ model.survey).T, known).T
        )[0]
        noise = generator.standard_normal((series.length, _AVERAGED // series.length + 1, series.width))
        drawn = (simulated(band.poles.best.fit, noise) @ mixing).reshape(series.length, -1)
        slow, level = spectra.density([drawn[span] for span in series.spans], max(size // step, 4))
        level *= step / np.abs(band.decimation.gain(2j * np.pi * slow / step)) ** 2
        inside = (cycles >= band.band.low) & (cycles <= band.band.high)
        modelled[inside] = np.exp(np.interp(cycles[inside], slow / step, np.log(level + 1e-300)))
    return np.column_stack(
        [cycles, power, modelled + spectra.density([tones[span] for span in spans], size)[1]]
    )


def stabilization(model: Stochastic) -> list[tuple[int, np.ndarray]]:
    """The exponents that the subspace start finds at each order, within each fit's band."""
    found = []
    for band in model.fits:
        top = min(band.subspace.most, max(band.poles.best.fit.order + 12, 24))
        for order in range(2, top + 1, 2 * (1 + top // 40)):
            exponents = band.subspace.exponents(order) / band.band.step
            cycles = exponents.imag / (2 * np.pi)
            found.append((order, exponents[(cycles > band.band.low) & (cycles <= band.band.high)]))
    return found
