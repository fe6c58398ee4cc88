"""The ringdown model as a `ModelFit`."""

from dataclasses import replace

import numpy as np

from ..._io.record import Record
from ..._noise.sigma import Noise
from ..._results.modes import Flag
from .. import spectra, steady
from ..model_fit import Decay, ModelFit, Oscillation, Simulation, Simulator
from . import uncertainty
from .identify import RingdownModel, poles_by_order
from .quality_flags import Quality
from .whitening import STAND_IN_SIGMA, standard_deviations


def _sustained_and_harmonic(model: RingdownModel, flags: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Mark the pairs that do not decay, and those among them that are multiples of a stronger one."""
    fit = model.fit
    poles = fit.poles[fit.is_pair]
    errors = fit.errors()[fit.is_pair]
    undamped = [steady.is_sustained(s, error, fit.longest) for s, error in zip(poles, errors, strict=True)]
    sustained = np.array(undamped, bool) & ~(flags[Flag.NOISE] | flags[Flag.FRAGILE] | flags[Flag.SLOW])

    energy = fit.energies().sum(axis=0)[fit.is_pair]
    strongest_first = np.flatnonzero(sustained)[np.argsort(-energy[sustained])]
    multiples = steady.multiples(poles.imag[strongest_first], errors[strongest_first], fit.longest)
    harmonic = np.zeros(len(poles), bool)
    harmonic[strongest_first] = multiples > 1
    return {Flag.SUSTAINED: sustained, Flag.HARMONIC: harmonic}


def _simulator(record: Record, model: RingdownModel) -> Simulator:
    def draw(generator: np.random.Generator, count: int, factor: np.ndarray | None) -> list[Record]:
        clean = model.noise_free(record.values)
        noise = model.whitening.undo(generator.standard_normal((count, *clean.shape)))
        return [replace(record, values=clean + each * (1 if factor is None else factor)) for each in noise]

    return draw


def _oscillations(
    record: Record, model: RingdownModel, quality: Quality, spread: np.ndarray, widen: bool
) -> tuple[Oscillation, ...]:
    fit = model.fit
    flags = quality.flags | _sustained_and_harmonic(model, quality.flags)
    counted = ~flags[Flag.SLOW] | flags[Flag.SLOW].all()
    energy_errors = uncertainty.energy_share_errors(model, spread, counted)
    mean_squares = uncertainty.mean_squares(model)
    covariance = fit.covariance()
    draw = _simulator(record, model)

    oscillations = []
    shapes = uncertainty.mode_shapes(model)
    for pair, (k, shape) in enumerate(zip(np.flatnonzero(fit.is_pair), shapes, strict=True)):
        parameters = np.array([k, len(fit.poles) + pair])
        widening = float(quality.widening[pair])
        oscillations.append(
            Oscillation(
                exponent=complex(fit.poles[k]),
                covariance=covariance[np.ix_(parameters, parameters)] * (widening**2 if widen else 1),
                phasor=shape.phasor,
                amplitude_error=shape.amplitude_error,
                shape_error=shape.shape_error,
                phase_error=shape.phase_error,
                mean_square=mean_squares[pair],
                energy_error=float(energy_errors[pair]),
                onset=model.stretches[shape.segment].rows.start,
                flags=tuple(flag for flag, marks in flags.items() if marks[pair]),
                widening=1.0 if widen else widening,
                simulation=Simulation(draw, complex(fit.poles[k])),
            )
        )
    return tuple(oscillations)


def _sigma_notes(record: Record, model: RingdownModel, noise: Noise, sigma: np.ndarray) -> tuple[str, ...]:
    notes = list(noise.notes)
    if noise.method == "difference":
        span = " to ".join(dict.fromkeys(f"{value:.3g}" for value in (sigma.min(), sigma.max())))
        notes = [f"The sensor noise (sigma) was estimated from what the fit leaves: {span}."]
        if (sigma == STAND_IN_SIGMA * np.ptp(record.values, axis=0))[sigma > 0].any():
            notes.append(f"Where no noise was found, sigma is {STAND_IN_SIGMA:g} of the channel's range.")
    if (sigma > standard_deviations(model.sigma)).any():
        notes.append("Where sigma was below what the fit's arithmetic resolves, it was raised to that.")
    return tuple(notes)


def _method_notes(record: Record, model: RingdownModel, rank_given: bool) -> tuple[str, ...]:
    chosen = "as given" if rank_given else "as many as the record supports"
    notes = [
        f"The fit has {model.fit.rank} eigenvalues, {chosen}. It is a maximum-likelihood fit with each "
        f"channel weighted by its noise, started from a DMD with {model.delays} delays."
    ]
    if not rank_given and model.fit.rank >= model.most_rank - 1:
        notes.append(
            f"The search stops at {model.most_rank} eigenvalues for a record of this length, so weaker modes "
            "may be missing. Give a higher rank to go further."
        )
    if dropouts := sum(stretch.dropouts for stretch in model.stretches):
        notes.append(f"The modes run on through short dropouts ({dropouts}), whose rows are not fitted.")
    if (count := len(model.stretches)) > 1:
        notes.append(
            f"The {count} separate stretches share their frequencies and damping, but not their amplitudes."
        )
    if skipped := len(record.starts) - count - dropouts:
        notes.append(f"{skipped} of the {len(record.starts)} segments were too short to use.")
    return tuple(notes)


def summarize(
    record: Record, model: RingdownModel, quality: Quality, noise: Noise, *, rank_given: bool, widen: bool
) -> ModelFit:
    """Return what the model says about the record.

    With `widen`, the misfit near each mode goes into its covariance; otherwise it is reported beside it.
    """
    fit = model.fit
    estimated = noise.method == "difference"
    centred = np.vstack([model.whitening.undo(values) for values in fit.segments])
    spread = np.maximum(np.nanstd(centred, axis=0), model.whitening.scale)
    moves = np.ptp(record.values, axis=0) > 0
    sigma = np.where(moves, model.whitening.scale, standard_deviations(model.sigma))
    errors = np.sqrt(np.diag(fit.covariance()))
    fitted = model.fitted(record.values)
    noise_power = model.residual_deviation**2
    return ModelFit(
        model="ringdown",
        oscillations=_oscillations(record, model, quality, spread, widen),
        decays=tuple(Decay(fit.poles[k].real, errors[k]) for k in np.flatnonzero(~fit.is_pair)),
        spread=spread,
        fitted=fitted,
        sigma=sigma,
        misfit=model.residual_deviation / model.whitening.scale,
        spectrum=spectra.of_record_and_fit(record, fitted, lambda _: noise_power),
        poles_by_order=poles_by_order(model),
        delays=model.delays,
        rank=int(fit.rank - np.sum(fit.poles.imag == np.pi)),
        freedom=fit.degrees_of_freedom if estimated else np.inf,
        notes=_method_notes(record, model, rank_given),
        sigma_notes=_sigma_notes(record, model, noise, sigma),
        sigma_warnings=model.noise_warnings if estimated else noise.warnings,
    )
