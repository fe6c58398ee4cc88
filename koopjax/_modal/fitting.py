"""Which model a record gets, and its fit.

    record                                            model
    has inputs, or "stochastic" was asked for         stochastic
    "ringdown" was asked for                          ringdown
    more components above the noise than poles        stochastic
    the ringdown model passes its tests               ringdown
    it fails them                                     stochastic, or ringdown with a warning if too short

A record of very many channels takes the same route through its leading components. One that was replayed in a
loop is fitted over its first pass, and a ringdown that a pulse excites is fitted from the end of the pulse.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._io.record import Record
from .._noise.sigma import Noise, resolve_sigma
from .._progress import stage
from .._results.mode_flags import Flag
from . import wide
from .history.review import review
from .model_fit import ModelFit
from .nonlinear_swings import join_nonlinear_swings
from .pulses import first_row_after_pulse, flag_pulse_terms
from .ringdown import adequacy
from .ringdown.adequacy import Objection
from .ringdown.identify import RingdownModel, identify
from .ringdown.quality_flags import Quality, assess
from .ringdown.summary import summarize
from .ringdown.whitening import credible_sigma
from .screening import check_record, first_pass
from .stretches import TooShortError

MODELS = ("auto", "ringdown", "stochastic")

# The record's noise over a given sigma, beyond which the ringdown model gets a second trial with the former.
_UNDERSTATED = 1.5

_LONG_ENOUGH = 120  # rows: three times what the stochastic model needs of a record that moves throughout

# Rough timings, which only decide whether a long run is announced.
_RINGDOWN_SECONDS = 2e-8  # for each value and each of up to 1,500 rows
_COMPONENT_SECONDS = 2e-10  # for each value and each row or channel, whichever are fewer

_OBJECTIONS = {
    Objection.TOO_MANY_COMPONENTS: "The record looks like a response to random loads, not a clean ringdown",
    Objection.COLOURED_RESIDUAL: "Freely decaying waves leave more of this record than white sensor noise",
    Objection.CROWDED_POLES: "Freely decaying waves fit this record only by crowding together",
}


@dataclass(frozen=True)
class FitRequest:
    """What the user asked of the fit.

    Attributes:
        model: One of `MODELS`.
        band: The frequencies to search, in cycles a row.
        delays: The number of time-shifted copies in the starting DMD, or None to choose it.
        rank: The number of eigenvalues, or None to choose it.
    """

    model: str = "auto"
    band: tuple[float, float] = (0.0, 0.5)
    delays: int | None = None
    rank: int | None = None


class Fitted(NamedTuple):
    """A fit and, if that is the ringdown model on the record's own channels, the model itself."""

    fit: ModelFit
    ringdown: RingdownModel | None = None


def _noise_shown(record: Record, noise: Noise) -> np.ndarray:
    """Return sigma, raised to what the record shows: one that is too small is no reason for another model."""
    if noise.sigma.ndim == 2:
        return noise.sigma
    shown = noise if noise.method == "difference" else resolve_sigma(record, None)
    return credible_sigma(record, np.maximum(noise.sigma, shown.sigma))


def _try_ringdown(
    record: Record, sigma: np.ndarray, refine: bool, request: FitRequest
) -> tuple[RingdownModel, Quality]:
    seconds = _RINGDOWN_SECONDS * record.values.size * min(len(record.values), 1500)
    with stage("fitting damped waves", seconds=seconds, remedy="a --window, or fewer --channels"):
        model = identify(record, sigma, refine=refine, delays=request.delays, rank=request.rank)
        return model, assess(model)


def _stochastic(record: Record, noise: Noise, request: FitRequest, reason: str) -> Fitted:
    # SciPy's filters take a while to import, and most ringdowns never need them.
    from .stochastic.result import fit_stochastic

    try:
        fit = fit_stochastic(record, noise, request.band, request.delays, request.rank)
    except np.linalg.LinAlgError as error:
        # Its covariances are singular only if nothing random is left once trends and disturbances are out.
        raise TooShortError(
            "The stochastic model needs a record that keeps moving, and this one is exactly still or "
            "straight between its disturbances. Choose another window, or the model 'ringdown'."
        ) from error
    return Fitted(replace(fit, notes=(reason, *fit.notes)))


def _choose_and_fit(record: Record, noise: Noise, request: FitRequest) -> Fitted:
    """Follow the table at the top of this module."""
    if record.inputs:
        return _stochastic(record, noise, request, "The record has inputs, so the stochastic model was used.")
    if request.model == "stochastic":
        return _stochastic(record, noise, request, "The stochastic model was used, as requested.")

    estimated = noise.method == "difference"
    rank_given = bool(request.rank)
    if request.model == "ringdown":
        model, quality = _try_ringdown(record, noise.sigma, estimated, request)
        return Fitted(summarize(record, model, quality, noise, rank_given=rank_given, widen=False), model)

    trial = None
    shown = _noise_shown(record, noise)
    objection: Objection | None = Objection.TOO_MANY_COMPONENTS
    if not adequacy.has_too_many_components(record, shown):
        trial = _try_ringdown(record, noise.sigma, estimated, request)
        objection = adequacy.objection(trial[0], trial[1].flags, rank_given)
        understated = not estimated and shown.ndim == 1 and (shown > _UNDERSTATED * noise.sigma).any()
        if objection and understated:
            fairer, quality = _try_ringdown(record, shown, True, request)
            objection = adequacy.objection(fairer, quality.flags, rank_given)

    notes: tuple[str, ...] = ("The record passes the tests of a clean ringdown, so that model was used.",)
    warnings: tuple[str, ...] = ()
    if objection:
        reason = _OBJECTIONS[objection]
        try:
            return _stochastic(record, noise, request, f"{reason}, so the stochastic model was used.")
        except TooShortError:
            notes = ()
            warnings = (
                f"{reason}. But too little of it moves for the stochastic model, so the intervals are the "
                "ringdown model's and may be too narrow. Widen the window.",
            )
    model, quality = trial or _try_ringdown(record, noise.sigma, estimated, request)
    fit = summarize(record, model, quality, noise, rank_given=rank_given, widen=True)
    if objection and len(record.values) >= _LONG_ENOUGH:
        # The record is not short but mostly still, so the waves only imitate its steps and spikes.
        doubted = (
            replace(each, flags=tuple(dict.fromkeys((*each.flags, Flag.UNRESOLVED))))
            for each in fit.oscillations
        )
        fit = replace(fit, oscillations=tuple(doubted))
    return Fitted(replace(fit, notes=notes + fit.notes, warnings=warnings), model)


def fit_channels(record: Record, noise: Noise, request: FitRequest) -> Fitted:
    """Return the fit to the record's own channels, however many. The record has passed `check_record`."""
    fit, ringdown = _choose_and_fit(record, noise, request)
    fit = flag_pulse_terms(record, fit)
    if not request.rank:
        fit = join_nonlinear_swings(record, fit)

    def refit(part: Record) -> ModelFit:
        return _stochastic(part, noise, request, reason="").fit

    return Fitted(review(record, fit, refit if fit.model == "stochastic" else None), ringdown)


def _fit_any_width(record: Record, noise: Noise, request: FitRequest) -> ModelFit:
    """Return the fit to a record, by way of its components if it is wide."""
    if len(record.channels) <= wide.WIDE or noise.sigma.ndim == 2:
        return fit_channels(record, noise, request).fit
    outputs = len(record.channels) - record.inputs
    estimated = noise.method == "difference"
    seconds = _COMPONENT_SECONDS * record.values.size * (100 + min(record.values.shape))
    with stage("finding the leading components", seconds=seconds, remedy="a --window, or fewer --channels"):
        parts = wide.components(record.values[:, :outputs], noise.sigma[:outputs], estimated)
    reduced = wide.as_record(record, parts)
    stated = np.pad(np.full(len(parts.loadings), parts.stated_noise), (0, record.inputs))
    reduced_noise = resolve_sigma(reduced, None) if estimated else Noise(stated, "given")
    return wide.in_channels(fit_channels(reduced, reduced_noise, request).fit, record, parts, noise)


def _within_record(fit: ModelFit, record: Record, first_row: int, note: str) -> ModelFit:
    """Return a fit to the rows from `first_row` on as a fit to the whole record, and note why."""
    rows_after = len(record.values) - first_row - len(fit.fitted)
    return replace(
        fit,
        oscillations=tuple(replace(each, onset=each.onset + first_row) for each in fit.oscillations),
        disturbances=tuple(row + first_row for row in fit.disturbances),
        fitted=np.pad(fit.fitted, ((first_row, rows_after), (0, 0)), constant_values=np.nan),
        notes=(note, *fit.notes),
    )


def _ringdown_after_pulse(record: Record, noise: Noise, request: FitRequest) -> ModelFit | None:
    """Return the fit to the rows after a pulse, if there is one and they are a clean, decaying ringdown."""
    first = first_row_after_pulse(record)
    if first is None or not np.ptp(record.values[first:], axis=0).any():
        return None
    after = replace(record, values=record.values[first:], time=record.time[first:], jitter=None)
    fit = _fit_any_width(after, noise, request)
    flags = {flag for oscillation in fit.oscillations for flag in oscillation.flags}
    # A forcing that sets in and stays starts in the same way, and then its start belongs to the answer.
    is_free_decay = flags.isdisjoint({Flag.SUSTAINED, Flag.GROWING})
    if fit.model != "ringdown" or not is_free_decay or all(each.flags for each in fit.oscillations):
        return None
    note = f"A pulse excites the record, so the fit starts after that, at {after.time[0]:.4g} s."
    return replace(_within_record(fit, record, first, note), disturbances=(first,))


def fit_record(record: Record, noise: Noise, request: FitRequest) -> ModelFit:
    """Return the fit to the rows that are worth fitting. The record has passed `check_record`."""
    once = first_pass(record)
    if once is not record:
        check_record(once, request.model)
        note = f"Only the first {len(once.values):,} rows were fitted, since the rest repeat them."
        return _within_record(_fit_any_width(once, noise, request), record, 0, note)
    after_pulse = _ringdown_after_pulse(record, noise, request) if request.model == "auto" else None
    return after_pulse or _fit_any_width(record, noise, request)
