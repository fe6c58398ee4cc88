"""The result of the stochastic model."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from ..._io.record import Record, unnamed
from ..._io.table import counted
from ..._noise.sigma import Noise
from ..._progress import stage
from ..._results.base import origin
from ..._results.modes import Modes
from ..._text import listing
from ..ringdown.fit import project
from ..ringdown.identify import deviations
from ..ringdown.stabilization import orders, spectrum
from ..stochastic import simulation
from ..stochastic.coloured_noise import ColouredRingdown, fit_coloured_ringdown, ringdown_terms
from ..stochastic.identify import BandFit, StochasticModel, identify
from ..stochastic.terms import Term, terms
from ..stretches import stretches
from .listing import listed
from .shared import Found, Trial, diagram, in_hertz, stored

_SETTLING = 500  # rows of simulated sensor noise that are thrown away


class _Account(NamedTuple):
    """What either form of the model says of the record, beside its terms."""

    fields: dict[str, Any]
    notes: list[str]
    trials: list[Trial]


def _draw_band(
    model: StochasticModel, band: BandFit, dt: float, sigma: np.ndarray,
    generator: np.random.Generator, count: int, factor: np.ndarray | None,
) -> list[Record]:  # fmt: skip
    series, centres = band.series, band.decimation.centres
    drawn = simulation.draw_outputs(model, band, sigma, generator, count, factor)
    layout = {"time": centres * dt, "starts": tuple(series.starts.tolist()), "inputs": len(series.inputs)}
    joined = (np.hstack([values, series.inputs.T]) for values in drawn)
    return [replace(unnamed(values, dt * band.band.step), **layout) for values in joined]


def _what_was_done(record: Record, model: StochasticModel, dt: float) -> list[str]:
    notes = []
    times = record.time[model.disturbance_rows]
    times = times[np.diff(times, prepend=record.time[0] - 25 * dt) > 30 * dt]
    if len(times):
        where = listing([f"{time:.1f}" for time in times]).replace("'", "")
        notes.append(
            f"Disturbances were found near {where} s. Their rows are left out, and the fit starts "
            "afresh after each."
        )
    if model.spike_count:
        notes.append(f"Lone spikes ({model.spike_count}) were treated as dropouts.")
    if model.tones:
        notes.append(
            f"Steady tones ({len(model.tones)}) were fitted as terms of their own, and taken out first."
        )
    for band in model.band_fits:
        series, (low, high, step, _) = band.series, band.band
        parts = f", in {len(series.starts)} stretches" if len(series.starts) > 1 else ""
        notes.append(
            f"From {low / dt:.3g} to {high / dt:.3g} Hz: {band.order} states, fitted to "
            f"{counted(series.output_count, 'combination')} of the channels "
            f"over {series.length * step * dt:.4g} s at {1 / (step * dt):.3g} Hz{parts}, "
            "less an offset and a ramp."
        )
    return [*notes, "Sigma plays no part in the intervals: the model finds the noise and its colour itself."]


def _of_innovations(
    record: Record, model: StochasticModel, kept: list[Term], sigma: np.ndarray, dt: float
) -> _Account:
    width = model.timeline.values.shape[1]
    fitted = record.values.copy()
    fitted[:, :width] = simulation.fitted_values(model, sigma[:width])[model.row_positions] + record.values[
        :, :width
    ].mean(axis=0)
    trials, free = [], {k for k, term in enumerate(kept) if term.source is None}
    for band in model.band_fits:
        truths = {
            k: band.poles.chosen.exponents[term.source[1]] / (band.band.step * dt)
            for k, term in enumerate(kept)
            if term.source and term.source[0] is band
        }
        tones = {k for k in free if band.band.low < kept[k].exponent.imag / (2 * np.pi) < band.band.high}
        truths |= {k: 1j * kept[k].exponent.imag / dt for k in tones}
        trials.append(Trial(partial(_draw_band, model, band, dt, sigma[:width]), truths))
    lead = model.band_fits[0]
    fields = {
        "fitted": fitted,
        "sigma": sigma,
        "spectrum": in_hertz(simulation.spectrum(model), dt),
        "stabilization": diagram(simulation.stabilization(model), dt),
        "delays": lead.subspace.past * lead.band.step,
        "rank": lead.order + 2 * len(model.tones),
    }
    return _Account(fields, _what_was_done(record, model, dt), trials)


def _of_undriven(record: Record, found: ColouredRingdown, kept: list[Term], dt: float) -> _Account:
    model, parts = found.model, stretches(record)
    fitted = np.full_like(record.values, np.nan)
    plain = project(model.fit.poles, [part.laid_out(record.values) for part in parts])
    for part, piece in zip(parts, plain.pieces, strict=True):
        fitted[part.rows] = record.values[part.rows] - piece.residual[part.places]
    clean = np.where(np.isnan(fitted), record.values, fitted)

    def draw(generator: np.random.Generator, count: int, factor: np.ndarray | None) -> list[Record]:
        white = generator.standard_normal((count, len(clean) + _SETTLING, clean.shape[1]))
        noise = [signal.lfilter([1.0], taps, white[:, :, c]) for c, taps in enumerate(found.taps)]
        scale = model.whitening.scale * (1 if factor is None else factor)
        return [replace(record, values=clean + each[_SETTLING:] * scale) for each in np.stack(noise, axis=2)]

    def noise_power(cycles: np.ndarray) -> np.ndarray:
        return np.abs(model.whitening.scale / found.gain(2j * np.pi * cycles)) ** 2

    fields = {
        "fitted": fitted,
        "sigma": np.sqrt(noise_power((np.arange(2000) + 0.5) / 4000).mean(axis=0)),
        "spectrum": in_hertz(spectrum(record, fitted, noise_power), dt),
        "stabilization": diagram(orders(model), dt),
        "delays": model.delays,
        "rank": model.fit.rank,
    }
    note = (
        f"No random force shows. The record is {model.fit.rank} eigenvalues ringing down under sensor "
        "noise that "
        f"is coloured: on each channel an autoregression of order {found.taps.shape[1] - 1}, which "
        "sets sigma."
    )
    return _Account(fields, [note], [Trial(draw, {k: term.exponent / dt for k, term in enumerate(kept)})])


def of_stochastic(record: Record, noise: Noise, settings: dict[str, Any], reason: str) -> Found:
    dt, (low, high) = settings["dt"], settings["band"] or (0.0, np.inf)
    band = low * dt, min(high * dt, 0.5)
    seconds = 3e-6 * len(record.values) * min(len(record.channels), 30) ** 1.5
    with stage("fitting the stochastic model", seconds=seconds, remedy="a --window, or a lower --band"):
        model: Any = identify(
            record, band, inputs=record.inputs, delays=settings["delays"], rank=settings["rank"]
        )
        found, spread = terms(model, *band), model.channel_scale
        clear = [term for term in found if not {"noise", "fragile"} & set(term.flags)]
        free = not (record.inputs or settings["rank"] or model.tones or model.disturbances.any())
        if free and any(term.rings_down and term.exponent.imag for term in clear):
            simpler = fit_coloured_ringdown(record, np.array([term.exponent for term in clear]))
        else:
            simpler = None
        if simpler:
            found = [
                t
                for t in ringdown_terms(simpler)
                if not t.exponent.imag or band[0] <= t.exponent.imag / (2 * np.pi) <= band[1]
            ]
        else:
            rows = np.searchsorted(model.row_positions, [term.onset for term in found]).clip(
                max=len(record.time) - 1
            )
            found = [replace(term, onset=int(row)) for term, row in zip(found, rows, strict=True)]
        kept, fields = listed(record, found, spread, settings)
        if simpler:
            account = _of_undriven(record, simpler, kept, dt)
        else:
            account = _of_innovations(record, model, kept, deviations(noise.sigma), dt)
    left, sigma = (
        np.sqrt(np.nanmean((record.values - account.fields["fitted"]) ** 2, axis=0)),
        account.fields["sigma"],
    )
    result = Modes(
        **origin(record),
        **fields,
        **account.fields,
        settings=stored(settings),
        notes=(reason, *account.notes),
        model="stochastic",
        misfit=np.divide(left, sigma, out=np.ones_like(left), where=sigma > 0),
    )
    return Found(result, account.trials, simpler or model, kept)
