"""The result of the ringdown model."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ..._io.record import Record
from ..._noise.sigma import Noise
from ..._results.base import origin
from ..._results.modes import HEAVY_DAMPING, Modes
from ..._text import listing
from .. import steady
from ..ringdown import intervals
from ..ringdown import stabilization as outlook
from ..ringdown.fit import inverse
from ..ringdown.identify import STAND_IN, Ringdown, deviations
from .shared import Found, Trial, diagram, faint, in_hertz, stored, verdicts

# Modes with these flags go after the others, the last named last.
_DEMOTING = ("fragile", "noise", "slow")
_MUCH_LARGER = 2.0
_BACKGROUND = 3  # modes flagged as noise


def quantile_of(model: Ringdown, noise: Noise, level: float) -> float:
    """Half an interval, in standard errors. Student's t allows for a sigma taken from the residual."""
    upper = (1 + level) / 2
    is_estimated = noise.method == "difference"
    return float(special.stdtrit(model.fit.freedom, upper) if is_estimated else special.ndtri(upper))


def _more_marks(
    model: Ringdown, spread: np.ndarray, heights: np.ndarray, marks: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    fit, pairs = model.fit, np.flatnonzero(model.fit.poles.imag)
    poles, errors = fit.poles[pairs], fit.errors()[pairs]
    clear = ~(marks["noise"] | marks["fragile"] | marks["slow"])
    sustained = clear & np.array(
        [steady.is_sustained(*each, fit.longest) for each in zip(poles, errors, strict=True)], bool
    )
    harmonic, by_height = (
        np.zeros(len(pairs), bool),
        np.flatnonzero(sustained)[np.argsort(-heights[sustained])],
    )
    harmonic[by_height] = steady.multiples(poles.imag[by_height], errors[by_height], fit.longest) > 1
    negligible = faint(intervals.variance_shares(model, spread), marks["slow"])
    return {"sustained": sustained, "harmonic": harmonic, "faint": negligible}


def _trial(record: Record, model: Ringdown, fitted: np.ndarray, exponents: np.ndarray) -> Trial:
    def draw(generator: np.random.Generator, count: int, factor: np.ndarray | None) -> list[Record]:
        clean = np.where(np.isnan(fitted), record.values, fitted)
        noise = model.whitening.undo(generator.standard_normal((count, *clean.shape)))
        return [replace(record, values=clean + each * (1 if factor is None else factor)) for each in noise]

    return Trial(draw, dict(enumerate(exponents)))


def of_ringdown(
    record: Record,
    model: Ringdown,
    judged: tuple[dict[str, np.ndarray], np.ndarray],
    noise: Noise,
    settings: dict[str, Any],
    objection: str,
) -> Found:
    """`objection` says why the model does not hold, where it is used for want of rows."""
    fit, dt, least = model.fit, settings["dt"], settings["min_damping"]
    quantile = quantile_of(model, noise, settings["level"])
    centred = np.vstack([model.whitening.undo(segment) for segment in fit.segments])
    spread = np.maximum(np.nanstd(centred, axis=0), model.whitening.scale)
    (marks, widening), heights = judged, intervals.dominance(model, spread)
    marks = marks | _more_marks(model, spread, heights, marks)
    energy = intervals.energy_shares(model, spread, ~marks["slow"] | marks["slow"].all())
    shapes = intervals.shapes(model)
    point, jacobian = intervals.frequency_and_damping(fit.poles, dt)
    # Where the model does not fit, a heavily damped term is more often a transient than a mode.
    transient = (point[:, 1] > HEAVY_DAMPING) & (widening > 1)
    order = np.lexsort([-heights, transient, *(marks[name] for name in _DEMOTING)])
    low, high = settings["band"] or (0, np.inf)
    order = order[(point[order, 0] >= low) & (point[order, 0] <= high * (1 + 1e-12))]
    flags = tuple(tuple(name for name in marks if marks[name][k]) for k in order)

    point, jacobian, parameters = point[order], jacobian[order], inverse(fit.information())
    covariance = jacobian @ parameters @ jacobian.swapaxes(1, 2)
    widening = widening[order]
    warnings = _warnings(
        record,
        model,
        noise,
        misfit := model.residual_deviation / model.whitening.scale,
        flags,
        widening if settings["model"] == "ringdown" else np.ones(len(order)),
    )
    if settings["model"] != "ringdown":
        covariance, widening = covariance * widening[:, None, None] ** 2, np.ones(len(order))
    frequency, damping = (intervals.Estimate(point[:, i], np.sqrt(covariance[:, i, i])) for i in range(2))
    widened = intervals.Estimate(damping.value, damping.error * widening).interval(quantile)
    phase = intervals.Estimate(shapes.phase.value, np.minimum(shapes.phase.error, np.pi / quantile))
    plain = np.flatnonzero(fit.poles.imag == 0)[np.argsort(fit.poles.real[fit.poles.imag == 0])]
    rates = intervals.Estimate(fit.poles.real[plain] / dt, np.sqrt(np.diag(parameters)[plain]) / dt)
    fitted, chosen = (
        model.fitted(record.values),
        "The ringdown model was used, as it passes the test of its residual.",
    )
    if objection:
        warnings += (
            f"The ringdown model is in doubt, as {objection}, but the record is too short for the "
            "stochastic one. Widen the window.",
        )
    result = Modes(
        **origin(record),
        settings=stored(settings),
        notes=(chosen,) * (settings["model"] == "auto" and not objection)
        + _notes(record, model, noise, settings),
        warnings=warnings,
        frequency=frequency.value,
        damping=damping.value,
        frequency_interval=frequency.interval(quantile, 0, 0.5 / dt),
        damping_interval=damping.interval(quantile, -1, 1),
        covariance=covariance,
        amplitude=shapes.amplitude.value[order],
        amplitude_interval=shapes.amplitude.interval(quantile, 0)[order],
        onset=record.time[[model.stretches[index].rows.start for index in shapes.segment[order]]],
        energy=energy.value[order],
        energy_interval=energy.interval(quantile, 0, 1)[order],
        shape=(shapes.magnitude.value * np.exp(1j * shapes.phase.value))[order],
        shape_interval=shapes.magnitude.interval(quantile, 0)[order],
        phase_interval=phase.interval(quantile)[order],
        flags=flags,
        widening=widening,
        verdicts=verdicts(widened, flags, least),
        rates=rates.value,
        rate_interval=rates.interval(quantile),
        fitted=fitted,
        spectrum=in_hertz(outlook.spectrum(record, fitted, lambda _: model.residual_deviation**2), dt),
        stabilization=diagram(outlook.orders(model), dt),
        sigma=_sigma_used(record, model),
        misfit=misfit,
        level=settings["level"],
        min_damping=least,
        delays=model.delays,
        rank=int(fit.rank - np.sum(fit.poles.imag == np.pi)),
    )
    poles = fit.poles[fit.poles.imag != 0][order]
    return Found(result, [_trial(record, model, fitted, poles / dt)], model, list(poles))


def _sigma_used(record: Record, model: Ringdown) -> np.ndarray:
    return np.where(np.ptp(record.values, axis=0) > 0, model.whitening.scale, deviations(model.sigma))


def _notes(record: Record, model: Ringdown, noise: Noise, settings: dict[str, Any]) -> tuple[str, ...]:
    notes = list(noise.notes)
    used = _sigma_used(record, model)
    if noise.method == "difference":
        span = " to ".join(dict.fromkeys(f"{value:.3g}" for value in (used.min(), used.max())))
        notes = [f"Sigma was estimated from the white part of the fit's residual: {span}."]
        if (used == STAND_IN * np.ptp(record.values, axis=0))[used > 0].any():
            notes.append(f"Where no noise was found, sigma is taken as {STAND_IN:g} of the channel's range.")
    if (used > deviations(model.sigma)).any():
        notes.append("Where sigma was below what the fit's arithmetic resolves, it was raised to that.")
    chosen = "as given" if settings["rank"] else f"chosen by significance from a start of {model.start_rank}"
    notes.append(
        f"Channels were centred and weighted by their noise. A total-least-squares DMD with {model.delays} "
        f"delays started a maximum-likelihood fit of rank {model.fit.rank}, {chosen}."
    )
    if not settings["rank"] and model.fit.rank >= model.most_rank - 1:
        notes.append(
            f"The search stops at rank {model.most_rank} for a record of this length; rank can raise that."
        )
    if dropouts := sum(part.dropouts for part in model.stretches):
        notes.append(f"The modes run on through short dropouts ({dropouts}), whose rows are not fitted.")
    if (count := len(model.stretches)) > 1:
        notes.append(
            f"The {count} separate stretches share their eigenvalues, but not amplitudes or offsets."
        )
    if skipped := len(record.starts) - count - dropouts:
        notes.append(f"{skipped} of the {len(record.starts)} segments were too short to use.")
    return tuple(notes)


def _warnings(
    record: Record,
    model: Ringdown,
    noise: Noise,
    misfit: np.ndarray,
    flags: tuple[tuple[str, ...], ...],
    widening: np.ndarray,
) -> tuple[str, ...]:
    poor = misfit > _MUCH_LARGER
    # That a residual full of misfit does not look like white noise goes without saying.
    of_residual = () if poor.any() else model.noise_warnings
    warnings = list(of_residual if noise.method == "difference" else noise.warnings)
    # That remedy is an option of validate.
    warnings = [text.partition(" If the sensors' tails")[0] for text in warnings]
    if poor.any():
        names = listing((record.channels[c] for c in np.argsort(-misfit)[: poor.sum()]), 3)
        warnings.append(
            f"The misfit is up to {misfit.max():.3g} times what sensor noise explains, in {names}. Either "
            "the record is not a sum of damped oscillations (load noise, forcing, nonlinearity) or sigma is "
            "too small. Leave sigma out, and choose the model 'auto', for intervals that allow for that."
        )
    if flags and widening[0] > 1:
        warnings.append(
            f"Allowing for the misfit near the leading mode would widen its intervals about "
            f"{widening[0]:.3g} times."
        )
    if poor.any() and sum("noise" in marks for marks in flags) >= _BACKGROUND:
        warnings.append(
            "Part of the record is fitted as a random background. A mode that load noise or forcing keeps "
            "going looks undamped to the ringdown model."
        )
    return tuple(warnings)
