"""From a `ModelFit` to the result of `modes`: rank the oscillations, give them intervals, and judge them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._io.record import Record
from .._results.base import origin
from .._results.mode_flags import ARTEFACTS, DOUBTS, HEAVY_DAMPING, NOT_COUNTED, Flag, is_major
from .._results.modes import Modes
from .._storage.codec import plain
from .._text import listing
from .model_fit import LocalEstimate, ModelFit, Oscillation, frequency_and_damping

# A mode is "faint" if it has less than this share of the strongest mode's energy, and of every channel's
# variance less than the second. Both are judgements of what an engineer would not act on.
_FAINT_ENERGY = 1e-3
_VISIBLE_IN_A_CHANNEL = 0.05

_DOUBT_DISCOUNT = 4.0  # on a doubted term's peak: such terms partly cancel, and so look larger than they are
_LARGE_MISFIT = 2.0  # a residual's standard deviation over sigma, far beyond what chance gives
_BACKGROUND_TERMS = 3  # terms flagged "noise" which, under misfit, show that a random background was fitted
_TINY = 1e-300


class Assembled(NamedTuple):
    """A result, and its oscillations in the same order, which the bootstrap and the budget need."""

    result: Modes
    oscillations: list[Oscillation]


def _interval(
    value: np.ndarray, half_width: np.ndarray, low: float = -np.inf, high: float = np.inf
) -> np.ndarray:
    return np.stack([value - half_width, value + half_width], axis=-1).clip(low, high)


def _with_faint_flags(oscillations: Sequence[Oscillation], spread: np.ndarray) -> list[Oscillation]:
    """Flag negligible oscillations. Drift and cancelling terms can dwarf a mode, so they set no scale."""
    inflated = NOT_COUNTED | {Flag.UNRESOLVED}
    strongest = max(
        (each.power(spread) for each in oscillations if inflated.isdisjoint(each.flags)), default=0
    )

    def is_faint(oscillation: Oscillation) -> bool:
        visible = np.max(oscillation.mean_square / spread**2) >= _VISIBLE_IN_A_CHANNEL
        return oscillation.power(spread) < _FAINT_ENERGY * strongest and not visible

    return [
        replace(each, flags=(*each.flags, Flag.FAINT)) if is_faint(each) else each for each in oscillations
    ]


def _energy_shares(oscillations: Sequence[Oscillation], spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each oscillation's share of the energy of them all, and the standard error of that share."""
    powers = np.array([each.power(spread) for each in oscillations])
    counted = np.array([NOT_COUNTED.isdisjoint(each.flags) for each in oscillations], bool)
    if counted.any():
        powers[~counted] = 0
    shares = powers / max(powers.sum(), _TINY)
    exact = [each.energy_error for each in oscillations]
    if None not in exact:
        return shares, np.array(exact, float)
    # A power has twice the relative error of its phasors, and the others' errors move a share too.
    relative_errors = [
        np.linalg.norm(each.amplitude_error / spread) / (np.linalg.norm(each.phasor / spread) + _TINY)
        for each in oscillations
    ]
    sensitivity = np.eye(len(shares)) - shares[:, None]
    return shares, np.linalg.norm(sensitivity * (2 * shares * relative_errors), axis=1)


def _rank_key(oscillation: Oscillation, energy: float, fit: ModelFit) -> tuple[bool | float, ...]:
    """Return the key that sorts the most important oscillation first.

    Growth leads. Then the modes follow by the height of their peaks in the spectrum, then the terms whose
    damping is too heavy or too uncertain to mean much, and last the artefacts. A mode that holds much of the
    energy keeps its place by height, whatever the doubts about it.
    """
    flags = oscillation.flags
    major = is_major(flags, energy)
    rate = abs(oscillation.exponent.real)
    heavily_damped = rate > HEAVY_DAMPING * abs(oscillation.exponent)
    # A clean ringdown can resolve a heavily damped mode. Otherwise such a term is more often background.
    vague = heavily_damped and (fit.model == "stochastic" or Flag.MISFIT in flags)
    vague |= Flag.UNRESOLVED in flags and not major and np.sqrt(oscillation.covariance[0, 0]) > rate / 3

    if oscillation.change is not None and oscillation.change.is_clear:
        rate = min(rate, abs(oscillation.change.worst.exponent.real))
    height = oscillation.power(fit.spread) / (rate + 2 / len(fit.fitted))
    if fit.model == "stochastic":
        # Loads are strongest at low frequency, and would lift every slow term to the top.
        height *= np.sqrt(oscillation.exponent.imag)
    if Flag.UNRESOLVED in flags or Flag.NOISE in flags:
        height /= _DOUBT_DISCOUNT

    artefact = not major and not ARTEFACTS.isdisjoint(flags)
    leads = Flag.GROWING in flags and (major or DOUBTS.isdisjoint(flags))
    return not leads, not NOT_COUNTED.isdisjoint(flags), artefact, bool(vague), -height


class _Estimates(NamedTuple):
    """Frequencies and damping ratios with their intervals. Each field has an entry for each mode."""

    frequency: np.ndarray
    damping: np.ndarray
    frequency_interval: np.ndarray
    damping_interval: np.ndarray
    covariance: np.ndarray


def _estimates(poles: Sequence[Oscillation | LocalEstimate | None], dt: float, quantile: float) -> _Estimates:
    """Convert exponents and their covariances, with NaN for each None."""
    points = np.full((len(poles), 2), np.nan)
    covariance = np.full((len(poles), 2, 2), np.nan)
    for k, pole in enumerate(poles):
        if pole is not None:
            points[k], jacobian = frequency_and_damping(pole.exponent, dt)
            covariance[k] = jacobian @ pole.covariance @ jacobian.T
    frequency, damping = points.T
    frequency_error, damping_error = np.sqrt(np.maximum(covariance.diagonal(axis1=1, axis2=2), 0)).T
    return _Estimates(
        frequency,
        damping,
        _interval(frequency, quantile * frequency_error, 0, 0.5 / dt),
        _interval(damping, quantile * damping_error, -1, 1),
        covariance,
    )


def _by_channel(rows: Sequence[np.ndarray], width: int, dtype: type = float) -> np.ndarray:
    """Stack one array for each mode. Inputs have no part in a mode, and get 0."""
    table: np.ndarray = np.zeros((len(rows), width), dtype)
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table


def _shape_fields(oscillations: Sequence[Oscillation], width: int, quantile: float) -> dict[str, np.ndarray]:
    """Return the amplitudes, the shapes and their intervals."""
    phasors = _by_channel([each.phasor for each in oscillations], width, complex)
    amplitude = np.abs(phasors)
    amplitude_error = _by_channel([each.amplitude_error for each in oscillations], width)
    largest = np.arange(len(phasors)), amplitude.argmax(axis=1)
    shape = phasors / np.where(phasors[largest] == 0, 1, phasors[largest])[:, None]
    shape[largest] = 1
    shape_error = _by_channel([each.shape_error for each in oscillations], width)
    shape_error[largest] = 0
    phase_error = shape_error / np.maximum(np.abs(shape), 1e-100)
    for row, oscillation in zip(phase_error, oscillations, strict=True):
        if oscillation.phase_error is not None:
            row[: len(oscillation.phase_error)] = oscillation.phase_error
    return {
        "amplitude": amplitude,
        "amplitude_interval": _interval(amplitude, quantile * amplitude_error, low=0),
        "shape": shape,
        "shape_interval": _interval(np.abs(shape), quantile * shape_error, low=0),
        "phase_interval": _interval(np.angle(shape), np.minimum(quantile * phase_error, np.pi)),
    }


def _change_fields(oscillations: Sequence[Oscillation], dt: float, quantile: float) -> dict[str, np.ndarray]:
    """Return when each mode changed, with its recent and its worst values."""
    changes = [each.change for each in oscillations]
    recent = _estimates([change.recent if change else None for change in changes], dt, quantile)
    worst = _estimates([change.worst if change else None for change in changes], dt, quantile)
    spans = [(change.worst.start, change.worst.end) if change else (np.nan, np.nan) for change in changes]
    return {
        "change_time": np.array(
            [change.time if change and change.is_clear else np.nan for change in changes]
        ),
        "recent_frequency": recent.frequency,
        "recent_frequency_interval": recent.frequency_interval,
        "recent_damping": recent.damping,
        "recent_damping_interval": recent.damping_interval,
        "worst_damping": worst.damping,
        "worst_damping_interval": worst.damping_interval,
        "worst_span": np.reshape(spans, (-1, 2)),
    }


def _episode_fields(oscillations: Sequence[Oscillation], record: Record) -> dict[str, np.ndarray]:
    """Return the start, the end and the peak of each sustained oscillation."""
    width = len(record.channels)
    span = np.full((len(oscillations), 2), np.nan)
    peak_time = np.full(len(oscillations), np.nan)
    peak_amplitude = np.full((len(oscillations), width), np.nan)
    for k, oscillation in enumerate(oscillations):
        if (episode := oscillation.episode) is not None:
            span[k, 0] = episode.start if episode.starts_inside else record.time[0]
            span[k, 1] = episode.end if episode.ends_inside else record.time[-1]
            peak_time[k] = episode.peak_time
            peak_amplitude[k] = _by_channel([episode.peak_amplitude], width)[0]
    return {"forced_span": span, "peak_time": peak_time, "peak_amplitude": peak_amplitude}


def _verdict(oscillation: Oscillation, min_damping: float, quantile: float) -> str:
    """Judge one mode. It is "above" only if the whole record and its worst stretch both are."""
    if not DOUBTS.isdisjoint(oscillation.flags):
        return "undecided"
    if Flag.GROWING in oscillation.flags and min_damping >= 0:
        return "below"
    change = oscillation.change
    poles = [oscillation, change.worst if change else oscillation]
    whole, worst = _estimates(poles, 1.0, quantile * oscillation.widening).damping_interval
    # The worst of several stretches is low by chance too, so only a clear change can condemn a mode.
    if whole[1] < min_damping or (change and change.is_clear and worst[1] < min_damping):
        return "below"
    # A varying mode that the model does not fit has an average, but nothing is known of its worst stretch.
    is_only_an_average = Flag.MODULATED in oscillation.flags and Flag.MISFIT in oscillation.flags
    return "above" if min(whole[0], worst[0]) > min_damping and not is_only_an_average else "undecided"


def _warnings(record: Record, fit: ModelFit, oscillations: Sequence[Oscillation]) -> tuple[str, ...]:
    """Return the fit's warnings, and those about a ringdown model that leaves more than the sensor noise."""
    poor = (fit.misfit > _LARGE_MISFIT) & (fit.model == "ringdown")
    # A residual full of misfit does not look like white noise, and there is no need to say that too.
    warnings = [] if poor.any() and np.isfinite(fit.freedom) else list(fit.sigma_warnings)
    if poor.any():
        names = listing((record.channels[c] for c in np.argsort(-fit.misfit)[: poor.sum()]), 3)
        warnings.append(
            f"What the fit leaves (the misfit) is up to {fit.misfit.max():.3g} times the sensor noise, in "
            f"{names}. Either sigma is too small, or the record is more than freely decaying waves: it may "
            "hold random loads, forcing or nonlinearity. For intervals that allow for this, leave sigma out "
            "and choose the model 'auto'."
        )
    if oscillations and oscillations[0].widening > 1:
        warnings.append(
            f"The misfit near the leading mode makes its printed intervals {oscillations[0].widening:.3g} "
            "times as wide as those in the stored fields and tables."
        )
    if poor.any() and sum(Flag.NOISE in each.flags for each in oscillations) >= _BACKGROUND_TERMS:
        warnings.append(
            "Part of the record is fitted as a random background. A mode that random loads or forcing keep "
            "going looks undamped to the ringdown model."
        )
    return (*warnings, *fit.warnings)


def _stabilization_rows(fit: ModelFit, dt: float) -> np.ndarray:
    """Return rows of order, frequency and damping, for the oscillating poles at each order."""
    rows = [
        (order, *frequency_and_damping(pole, dt)[0])
        for order, poles in fit.poles_by_order
        for pole in poles
        if pole.imag > 0
    ]
    return np.reshape(rows, (-1, 3))


def stored_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings as JSON can hold them: any array as a list, and a function by its name."""

    def convert(value: Any) -> Any:
        if callable(value):
            return getattr(value, "__name__", type(value).__name__)
        if isinstance(value, Mapping):
            return {key: convert(item) for key, item in value.items()}
        if isinstance(value, list | tuple | range):
            return [convert(item) for item in value]
        return np.asarray(value) if hasattr(value, "__array__") else value

    return plain(convert(settings))


def assemble(
    record: Record,
    fit: ModelFit,
    level: float,
    *,
    min_damping: float | None = None,
    band: tuple[float, float] = (0.0, 0.5),
) -> Assembled:
    """Return the result, without its settings, for the oscillations within `band` (in cycles a row)."""
    assert record.dt is not None
    dt = record.dt
    upper = (1 + level) / 2
    quantile = float(
        special.stdtrit(fit.freedom, upper) if np.isfinite(fit.freedom) else special.ndtri(upper)
    )

    candidates = _with_faint_flags(fit.oscillations, fit.spread)
    energy, energy_error = _energy_shares(candidates, fit.spread)
    cycles = np.array([each.exponent.imag for each in candidates]) / (2 * np.pi)
    in_band = np.flatnonzero((cycles >= band[0]) & (cycles <= band[1] * (1 + 1e-12))).tolist()
    order = sorted(in_band, key=lambda k: _rank_key(candidates[k], energy[k], fit))
    oscillations = [candidates[k] for k in order]

    verdicts: tuple[str, ...] = ()
    if min_damping is not None and record.repeats_every:
        # A replayed recording says nothing about the system's damping now.
        verdicts = ("undecided",) * len(oscillations)
    elif min_damping is not None:
        verdicts = tuple(_verdict(each, min_damping, quantile) for each in oscillations)
    rates, rate_errors = np.reshape(sorted(fit.decays), (-1, 2)).T / dt
    fields: dict[str, Any] = {
        **origin(record),
        **_estimates(oscillations, dt, quantile)._asdict(),
        **_shape_fields(oscillations, len(record.channels), quantile),
        **_change_fields(oscillations, dt, quantile),
        **_episode_fields(oscillations, record),
    }
    result = Modes(
        **fields,
        settings={},
        notes=fit.notes + fit.sigma_notes,
        warnings=_warnings(record, fit, oscillations),
        onset=record.time[[each.onset for each in oscillations]],
        energy=energy[order],
        energy_interval=_interval(energy, quantile * energy_error, 0, 1)[order],
        flags=tuple(tuple(map(str, each.flags)) for each in oscillations),
        widening=np.array([each.widening for each in oscillations]),
        verdicts=verdicts,
        rates=rates,
        rate_interval=_interval(rates, quantile * rate_errors),
        fitted=fit.fitted,
        sigma=fit.sigma,
        misfit=fit.misfit,
        level=level,
        min_damping=min_damping,
        delays=fit.delays,
        rank=fit.rank,
        model=fit.model,
        # One-sided power per hertz, from power per row.
        spectrum=fit.spectrum * [1 / dt, 2 * dt, 2 * dt],
        stabilization=_stabilization_rows(fit, dt),
        disturbances=record.time[list(fit.disturbances)],
    )
    return Assembled(result, oscillations)
