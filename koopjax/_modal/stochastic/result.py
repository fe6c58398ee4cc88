"""The stochastic model's entry point: fit a record, and report the fit in the form common to all models."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float
from scipy import signal

from ..._io.record import Record, unnamed
from ..._noise.sigma import Noise
from ..._progress import stage
from .. import spectra
from ..model_fit import Decay, ModelFit, Oscillation, Simulation, Simulator
from ..ringdown.identify import poles_by_order
from ..ringdown.variable_projection import fit_amplitudes
from ..ringdown.whitening import standard_deviations
from ..stretches import stretches
from . import simulation
from .coloured_noise import ColouredRingdown, fit_coloured_ringdown, ringdown_terms
from .identify import BandFit, StochasticModel, identify
from .terms import Term, terms

_RUN_IN_ROWS = 500  # Simulated coloured noise forgets its start from rest within this many rows.

# One disturbance can show at several rates, or as several pieces. Those this close count as one, and one
# this near the start is the kick that the record starts with.
_SAME_DISTURBANCE_ROWS = 30
_INITIAL_KICK_ROWS = 5
_MAX_LISTED_TIMES = 8


def _oscillations(
    found: list[Term], onset_row: Callable[[int], int], simulation_of: Callable[[Term], Simulation | None]
) -> tuple[Oscillation, ...]:
    """Return the terms that resonate. Beyond a damping ratio of 1/√2, a pole only shapes the background."""
    return tuple(
        Oscillation(
            exponent=complex(term.exponent),
            covariance=term.covariance,
            phasor=term.phasor,
            amplitude_error=term.phasor_errors,
            shape_error=term.shape_errors,
            mean_square=term.mean_square * np.abs(term.phasor) ** 2,
            onset=onset_row(term.onset),
            flags=term.flags,
            rings_down=term.rings_down,
            force_variance=term.drive_variance,
            simulation=simulation_of(term),
        )
        for term in found
        if term.exponent.imag > abs(term.exponent.real)
    )


def _decays(found: list[Term]) -> tuple[Decay, ...]:
    """Return the terms that do not oscillate and are not in doubt, fastest first."""
    clear = [term for term in found if not term.exponent.imag and not term.flags]
    return tuple(sorted(Decay(term.exponent.real, float(np.sqrt(term.covariance[0, 0]))) for term in clear))


def _misfit(
    record: Record, fitted: Float[np.ndarray, "time channels"], sigma: Float[np.ndarray, " channels"]
) -> Float[np.ndarray, " channels"]:
    residual = np.sqrt(np.nanmean((record.values - fitted) ** 2, axis=0))
    return np.divide(residual, sigma, out=np.ones_like(residual), where=sigma > 0)


def _draw_band_records(
    model: StochasticModel,
    fit: BandFit,
    dt: float,
    sigma: Float[np.ndarray, " channels"],
    generator: np.random.Generator,
    count: int,
    factor: Float[np.ndarray, " channels"] | None,
) -> list[Record]:
    """Return simulated records of one band's components and inputs, at that band's rate."""
    series = fit.series
    return [
        replace(
            unnamed(np.hstack([outputs, series.inputs.T]), dt * fit.band.step),
            time=fit.decimation.centres * dt,
            starts=tuple(series.starts.tolist()),
            inputs=len(series.inputs),
        )
        for outputs in simulation.draw_outputs(model, fit, sigma, generator, count, factor)
    ]


def _distinct_disturbances(model: StochasticModel) -> tuple[int, ...]:
    rows = model.disturbance_rows
    rows_since_previous = np.diff(rows, prepend=_INITIAL_KICK_ROWS - _SAME_DISTURBANCE_ROWS)
    return tuple(rows[rows_since_previous > _SAME_DISTURBANCE_ROWS].tolist())


def _method_notes(record: Record, model: StochasticModel, dt: float) -> tuple[str, ...]:
    notes = []
    if rows := _distinct_disturbances(model):
        times = ", ".join(f"{record.time[row]:.1f}" for row in rows[:_MAX_LISTED_TIMES])
        more = f" and at {len(rows) - _MAX_LISTED_TIMES} later times" if len(rows) > _MAX_LISTED_TIMES else ""
        notes.append(
            f"Disturbances were found near {times} s{more}. Their rows are left out, and the fit starts "
            "afresh after each."
        )
    if model.spike_count:
        notes.append(f"Lone spikes ({model.spike_count}) were treated as missing values.")
    if model.tones:
        notes.append(f"Steady tones ({len(model.tones)}) were fitted and subtracted before the modes.")
    for fit in model.band_fits:
        series = fit.series
        row_seconds = fit.band.step * dt
        combinations = "1 combination" if series.output_count == 1 else f"{series.output_count} combinations"
        parts = f", in {len(series.starts)} stretches" if len(series.starts) > 1 else ""
        notes.append(
            f"From {fit.band.low / dt:.3g} to {fit.band.high / dt:.3g} Hz, {fit.order} states were fitted to "
            f"{combinations} of the channels over {series.length * row_seconds:.4g} s at "
            f"{1 / row_seconds:.3g} Hz{parts}, less an offset and a ramp."
        )
    return tuple(notes)


def _report_innovations(
    record: Record, model: StochasticModel, found: list[Term], sigma: Float[np.ndarray, " channels"]
) -> ModelFit:
    assert record.dt is not None
    outputs = slice(len(model.channel_scale))
    fitted = record.values.copy()
    centred = simulation.fitted_values(model, sigma[outputs])[model.row_positions]
    fitted[:, outputs] = centred + record.values[:, outputs].mean(axis=0)
    simulators: dict[BandFit, Simulator] = {
        fit: partial(_draw_band_records, model, fit, record.dt, sigma[outputs]) for fit in model.band_fits
    }

    def simulation_of(term: Term) -> Simulation | None:
        if term.source is not None:
            fit, index = term.source
            return Simulation(simulators[fit], fit.poles.chosen.exponents[index] / fit.band.step)
        for fit, simulator in simulators.items():
            if fit.band.low < term.exponent.imag / (2 * np.pi) < fit.band.high:
                return Simulation(simulator, 1j * term.exponent.imag)
        return None

    leading = model.band_fits[0]
    return ModelFit(
        model="stochastic",
        oscillations=_oscillations(
            found, lambda onset: int(model.rows_at(np.array([onset]))[0]), simulation_of
        ),
        decays=_decays(found),
        spread=model.channel_scale,
        fitted=fitted,
        sigma=sigma,
        misfit=_misfit(record, fitted, sigma),
        spectrum=simulation.spectrum(model),
        poles_by_order=simulation.stabilization(model),
        delays=leading.subspace.past * leading.band.step,
        rank=leading.order + 2 * len(model.tones),
        disturbances=_distinct_disturbances(model),
        notes=_method_notes(record, model, record.dt),
        sigma_notes=(
            "Sigma plays no part in the intervals: the model finds the noise and its colour itself.",
        ),
    )


def _report_coloured_ringdown(
    record: Record,
    ringdown: ColouredRingdown,
    band: tuple[float, float],
    spread: Float[np.ndarray, " channels"],
) -> ModelFit:
    model = ringdown.model
    parts = stretches(record)
    fitted = np.full_like(record.values, np.nan)
    unfiltered = fit_amplitudes(model.fit.poles, [part.laid_out(record.values) for part in parts])
    for part, segment in zip(parts, unfiltered.segment_fits, strict=True):
        fitted[part.rows] = record.values[part.rows] - segment.residual[part.positions]
    clean = np.where(np.isnan(fitted), record.values, fitted)

    def draw(generator: np.random.Generator, count: int, factor: np.ndarray | None) -> list[Record]:
        white = generator.standard_normal((count, len(clean) + _RUN_IN_ROWS, clean.shape[1]))
        by_channel = [signal.lfilter([1.0], taps, white[:, :, c]) for c, taps in enumerate(ringdown.taps)]
        noise = np.stack(by_channel, axis=2)[:, _RUN_IN_ROWS:]
        scale = model.whitening.scale * (1 if factor is None else factor)
        return [replace(record, values=clean + each * scale) for each in noise]

    def noise_power(cycles: Float[np.ndarray, " bins"]) -> Float[np.ndarray, "bins channels"]:
        return np.abs(model.whitening.scale / ringdown.gain(2j * np.pi * cycles)) ** 2

    midpoints_up_to_nyquist = (np.arange(2000) + 0.5) / 4000
    sigma = np.sqrt(noise_power(midpoints_up_to_nyquist).mean(axis=0))
    found = ringdown_terms(ringdown)
    in_band = [term for term in found if band[0] <= term.exponent.imag / (2 * np.pi) <= band[1]]
    return ModelFit(
        model="stochastic",
        oscillations=_oscillations(in_band, int, lambda term: Simulation(draw, term.exponent)),
        decays=_decays(found),
        spread=spread,
        fitted=fitted,
        sigma=sigma,
        misfit=_misfit(record, fitted, sigma),
        spectrum=spectra.of_record_and_fit(record, fitted, noise_power),
        poles_by_order=poles_by_order(model),
        delays=model.delays,
        rank=model.fit.rank,
        notes=(
            f"No random force shows. The record is {model.fit.rank} eigenvalues ringing down under coloured "
            "sensor noise.",
        ),
        sigma_notes=(
            f"Sigma is that of an autoregression of order {ringdown.taps.shape[1] - 1}, fitted to each "
            "channel's residual.",
        ),
    )


def fit_stochastic(
    record: Record, noise: Noise, band: tuple[float, float], delays: int | None, rank: int | None
) -> ModelFit:
    """Fit the stochastic model, or its sharper special case if the record rings down with no random loads.

    Args:
        record: The record, on even time steps.
        noise: The sensor noise. It shapes the fitted values and the simulations, but not the intervals.
        band: The lowest and highest frequency to search, in cycles a row.
        delays: The rows of past in the subspace start, or None to choose them.
        rank: The number of states in each band, or None to choose it.

    Raises:
        TooShortError: If too few rows move to fit the model.
    """
    rough_seconds = 3e-6 * len(record.values) * min(len(record.channels), 30) ** 1.5
    with stage("fitting the stochastic model", seconds=rough_seconds, remedy="a --window, or a lower --band"):
        model = identify(record, band, inputs=record.inputs, delays=delays, rank=rank)
        found = terms(model, *band)
        clear = [term for term in found if not {"noise", "fragile"} & set(term.flags)]
        is_free_motion = not (record.inputs or model.tones or model.disturbances.any())
        if is_free_motion and not rank and any(term.rings_down and term.exponent.imag for term in clear):
            ringdown = fit_coloured_ringdown(record, np.array([term.exponent for term in clear]))
            if ringdown is not None:
                return _report_coloured_ringdown(record, ringdown, band, model.channel_scale)
        return _report_innovations(record, model, found, standard_deviations(noise.sigma))
