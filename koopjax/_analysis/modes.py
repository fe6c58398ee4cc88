"""Frequency and damping, with intervals, from one noisy record."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from .._data.coerce import as_record
from .._data.noise.sigma import Noise, resolve_sigma
from .._data.record import Record
from .._errors import InputError, check_between, refusing_unknown_options
from .._oscillations.ringdown import intervals
from .._oscillations.ringdown.fit import inverse
from .._oscillations.ringdown.flags import judge
from .._oscillations.ringdown.identify import STAND_IN, Ringdown, deviations, identify
from .._oscillations.stretches import stretches
from .._results.base import origin
from .._results.modes import Modes
from .._runner.threads import single_threaded_blas
from .._storage.codec import plain
from .._text import listing

# Modes with these flags go after the others, the last named last.
_DEMOTING = ("fragile", "noise", "slow")
_HEAVY_DAMPING = 0.3
_MUCH_LARGER = 2.0
_BACKGROUND = 3  # modes flagged as noise


@refusing_unknown_options
@single_threaded_blas()
def modes(
    values: Any,
    dt: float | None = None,
    sigma: Any = None,
    *,
    level: float = 0.95,
    delays: int | None = None,
    rank: int | None = None,
    min_damping: float | None = None,
) -> Modes:
    """The oscillations in a record that is noisy already, with intervals for their noise-free values.

    The model is x(t) = offset + Σ_k Re(a_k exp(λ_k t)) + noise, with a vector a_k over the channels.
    A delay-embedded total-least-squares DMD gives the first λ_k, and variable projection moves them to
    the maximum likelihood. Then f = Im λ / 2π and ζ = −Re λ / |λ|, and the intervals come from the
    Fisher information. They cover white Gaussian sensor noise alone: not load noise, nonlinearity or a
    system that changes. Read `flags` before quoting a mode.

    Args:
        values: Time × channel, a list of such arrays from one system, or a `Record`.
        dt: Seconds between rows. A `Record` may bring its own.
        sigma: The noise's standard deviation: one number, one for each channel, or any other form that
            `validate` takes. None estimates it from the residual.
        level: The probability that an interval holds the true value.
        delays: Time-shifted copies of the record in the starting DMD; 1 is plain DMD. By default a
            third of the rows.
        rank: The number of eigenvalues: two for each mode and one for each plain decay. Offsets take
            none. By default, as many as are significant.
        min_damping: A damping ratio (0.03 is 3%) to judge each mode against.

    Returns:
        One entry for each conjugate pair, by the height of its peak in the spectrum, with likely
        artefacts last. Pure noise usually gives none.

    Example:
        >>> import numpy as np, koopjax
        >>> t = np.arange(600) / 30
        >>> clean = np.exp(-0.15 * t) * np.cos(2 * np.pi * 0.5 * t)
        >>> noisy = clean + 0.01 * np.random.default_rng(0).standard_normal(600)
        >>> found = koopjax.modes(noisy, 1 / 30, min_damping=0.03)
        >>> print(found.frequency.round(2), found.damping.round(2), found.verdicts)
        [0.5] [0.05] ('above',)
    """
    level = check_between("level", level, 0, 1)
    if min_damping is not None:
        min_damping = check_between("min_damping, a ratio such as 0.03 for 3%,", min_damping, -1, 1)
    record = as_record(values, dt)
    model, noise = fit_record(record, sigma, delays, rank)
    settings = {"dt": record.dt, "sigma": sigma, "level": level, "delays": delays, "rank": rank}
    return report(record, model, noise, settings | {"min_damping": min_damping})[0]


def fit_record(record: Record, sigma: Any, delays: int | None, rank: int | None) -> tuple[Ringdown, Noise]:
    """Check the record, and fit it."""
    if record.dt is None:
        raise InputError("Frequencies need the time between rows. Give dt in seconds (--dt).")
    stretches(record)
    if not np.ptp(record.values, axis=0).any():
        raise InputError("Every channel is constant, so there is nothing to fit. Choose another window.")
    noise = resolve_sigma(record, sigma)
    return identify(record, noise.sigma, refine=noise.method == "difference", delays=delays, rank=rank), noise


def quantile_of(model: Ringdown, noise: Noise, level: float) -> float:
    """Half an interval, in standard errors. Student's t allows for a sigma taken from the residual."""
    upper = (1 + level) / 2
    is_estimated = noise.method == "difference"
    return float(special.stdtrit(model.fit.freedom, upper) if is_estimated else special.ndtri(upper))


def report(
    record: Record, model: Ringdown, noise: Noise, settings: dict[str, Any]
) -> tuple[Modes, np.ndarray]:
    """The result, and the place of each of its modes among the model's pairs."""
    fit, dt, least = model.fit, settings["dt"], settings["min_damping"]
    quantile = quantile_of(model, noise, settings["level"])
    centred = np.vstack([model.whitening.undo(segment) for segment in fit.segments])
    spread = np.maximum(np.nanstd(centred, axis=0), model.whitening.scale)
    marks, widening = judge(model)
    energy = intervals.energy_shares(model, spread, ~marks["slow"] | marks["slow"].all())
    shapes = intervals.shapes(model)
    point, jacobian = intervals.frequency_and_damping(fit.poles, dt)
    # Where the model does not fit, a heavily damped term is more often a transient than a mode.
    transient = (point[:, 1] > _HEAVY_DAMPING) & (widening > 1)
    order = np.lexsort([-intervals.dominance(model, spread), transient, *(marks[name] for name in _DEMOTING)])
    flags = tuple(tuple(name for name in marks if marks[name][k]) for k in order)

    point, jacobian = point[order], jacobian[order]
    covariance = jacobian @ inverse(fit.information()) @ jacobian.swapaxes(1, 2)
    frequency, damping = (intervals.Estimate(point[:, i], np.sqrt(covariance[:, i, i])) for i in range(2))
    widened = intervals.Estimate(damping.value, damping.error * widening[order]).interval(quantile)
    phase = intervals.Estimate(shapes.phase.value, np.minimum(shapes.phase.error, np.pi / quantile))
    misfit = model.residual_deviation / model.whitening.scale
    result = Modes(
        **origin(record),
        settings=stored(settings),
        notes=_notes(record, model, noise, settings),
        warnings=_warnings(record, model, noise, misfit, flags, widening[order]),
        frequency=frequency.value,
        damping=damping.value,
        frequency_interval=frequency.interval(quantile, 0),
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
        widening=widening[order],
        verdicts=() if least is None else tuple(map(_verdict, widened - least, flags)),
        rates=np.sort(fit.poles.real[fit.poles.imag == 0]) / dt,
        fitted=model.fitted(record.values),
        sigma=_sigma_used(record, model),
        misfit=misfit,
        level=settings["level"],
        min_damping=least,
        delays=model.delays,
        rank=int(fit.rank),
    )
    return result, order


def stored(settings: dict[str, Any]) -> dict[str, Any]:
    """Settings as JSON can hold them: any array as a list, and a function by its name."""

    def convert(value: Any) -> Any:
        if callable(value):
            return getattr(value, "__name__", type(value).__name__)
        if isinstance(value, Mapping):
            return {key: convert(item) for key, item in value.items()}
        if isinstance(value, list | tuple | range):
            return [convert(item) for item in value]
        return np.asarray(value) if hasattr(value, "__array__") else value

    return plain(convert(settings))


def _sigma_used(record: Record, model: Ringdown) -> np.ndarray:
    return np.where(np.ptp(record.values, axis=0) > 0, model.whitening.scale, deviations(model.sigma))


def _verdict(excess: np.ndarray, flags: tuple[str, ...]) -> str:
    if set(flags) - {"misfit", "modulated"} or excess[0] <= 0 <= excess[1]:
        return "undecided"
    return "above" if excess[0] > 0 else "below"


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
    if poor.any():
        names = listing((record.channels[c] for c in np.argsort(-misfit)[: poor.sum()]), 3)
        warnings.append(
            f"The misfit is up to {misfit.max():.3g} times what sensor noise explains, in {names}. Either "
            "the record is not a sum of damped oscillations (load noise, forcing, nonlinearity) or sigma is "
            "too small. The intervals leave that out. If a disturbance starts within the record, choose a "
            "window after it."
        )
    if flags and "misfit" in flags[0]:
        warnings.append(
            f"Allowing for the misfit near the leading mode would widen its intervals about "
            f"{widening[0]:.3g} times."
        )
    if poor.any() and sum("noise" in marks for marks in flags) >= _BACKGROUND:
        warnings.append(
            "Part of the record is fitted as a random background. A mode that load noise or forcing keeps "
            "going looks undamped here: only a ringdown shows the system's own damping."
        )
    return tuple(warnings)
