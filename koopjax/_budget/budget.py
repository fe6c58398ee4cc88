"""The entry point `budget`: the sensor accuracy that a wanted interval needs."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from .._errors import InputError, check_between, check_choice, check_whole
from .._io.coerce import as_record
from .._io.record import Record
from .._modal.assembly import stored_settings
from .._modal.fitting import MODELS
from .._modal.options import BudgetOptions, with_keywords_of
from .._modal.ringdown.whitening import standard_deviations
from .._noise.sigma import resolve_sigma
from .._progress import stage
from .._results.base import origin
from .._results.budget import Budget
from .._runtime.memory import reporting_exhaustion
from .._runtime.threads import single_threaded_blas
from .._text import listing
from .allocate import Allocation, Bounds
from .mode_targets import QUANTITIES, mode_target
from .operator_target import OperatorTarget
from .target import Target

_FEWEST_SAMPLES = 20  # a 95% quantile of fewer records is only their maximum

# The Monte Carlo agrees within this share of the half-width, or within three of its own standard errors.
_TOLERANCE = 0.1
_STANDARD_ERRORS = 3

_PERFECT = 1e-9  # a factor on sigma that stands for a perfect sensor, and is the best one by default
_NEAR_FLOOR = 1.02  # in variance: sensors within 1% of the best possible half-width will do
_ROOM_TO_TRADE = 2  # times the common factor, so that one channel can get worse while another makes up for it


class _Plan(NamedTuple):
    """What the search found. Widths are half-widths, and `log_factors` is log(sigma / present sigma)."""

    log_factors: np.ndarray
    bounds: Bounds
    common_log_factor: float
    shares: np.ndarray
    present_width: float
    achieved_width: float
    floor_width: float


@with_keywords_of(BudgetOptions)
@reporting_exhaustion()
@single_threaded_blas()
def budget(values: Any, dt: float | None, sigma: Any, options: BudgetOptions) -> Budget:
    """Find the loosest sigma for each channel at which an interval is as narrow as wanted.

    It minimises the price Σ_c costs_c · (today's σ_c / σ_c)², subject to z·√variance(σ) ≤ `half_width`
    and the bounds, with optax on the analytic variance. A Monte Carlo then checks the answer. `modes`
    weights each channel by its noise, so the cheapest answer often improves only the few sensors that
    see the mode best; `uniform_scale` gives the answer that treats all alike.

    `model` applies to a frequency or a damping. The options from `dictionary` on apply to the target
    "operator", for which `delays` and `rank` mean what they do in `validate`, and `gain` and `offset` stay
    as they are while the sigmas change. `inputs` is refused: an exact input has no sensor to price.

    Args:
        values: Time × channel, a list of such arrays from one system, or a `Record`.
        dt: Seconds between rows. Not needed for the target "operator".
        sigma: Today's noise, in any form that `modes` takes. None estimates it.
        OPTIONS

    Example:
        >>> import numpy as np, koopjax
        >>> t = np.arange(300)[:, None] / 15
        >>> clean = np.exp(-0.15 * t) * np.cos(2 * np.pi * 0.5 * t) * [1.0, 0.3]
        >>> plan = koopjax.budget(clean, 1 / 15, 0.05, half_width=0.001, samples=0)
        >>> print(plan.feasible, plan.share.round(2), plan.sigma.round(3))
        True [0.92 0.08] [0.026 0.05 ]
    """
    options = _checked(options)
    wanted = options.half_width
    assert wanted is not None
    record = as_record(values, dt)
    if options.inputs is not None or record.inputs:
        raise InputError(
            "budget takes no inputs. Leave --inputs out, or use validate or modes, which take them."
        )
    costs = _costs(record, options.costs)
    best_sigma = _sigma_bound(record, "min_sigma", options.min_sigma)
    worst_sigma = _sigma_bound(record, "max_sigma", options.max_sigma)

    with jax.enable_x64():
        target = (OperatorTarget if options.target == "operator" else mode_target)(record, sigma, options)
        samples = target.default_samples if options.samples is None else options.samples
        plan = _search(record, target, wanted, options.level, costs, best_sigma, worst_sigma)
        simulated = target.simulate(plan.log_factors, options.level, samples, options.seed)
        duration = target.duration((wanted / plan.present_width) ** 2)
        is_lost = np.isinf(simulated.half_width) or target.is_lost_in_noise(plan.log_factors)

    settings = {"dt": record.dt, "sigma": sigma, **vars(options), "samples": samples}
    del settings["inputs"]
    was_simulated = not np.isnan(simulated.half_width)
    tolerance = max(_TOLERANCE, _STANDARD_ERRORS * simulated.relative_error)
    agrees = bool(abs(simulated.half_width - plan.achieved_width) <= tolerance * plan.achieved_width)
    error_scale = plan.achieved_width if np.isfinite(simulated.half_width) else simulated.half_width
    present_sigma = target.present_sigma
    result = Budget(
        **origin(record),
        settings=stored_settings(settings),
        notes=target.notes,
        device=jax.default_backend(),
        target=options.target,
        subject=target.subject,
        level=options.level,
        wanted=wanted,
        present=plan.present_width,
        achieved=plan.achieved_width,
        simulated=simulated.half_width,
        simulated_error=simulated.relative_error * error_scale,
        samples=samples if was_simulated else 0,
        feasible=plan.achieved_width <= wanted,
        confirmed=agrees if was_simulated else None,
        sigma=present_sigma * np.exp(plan.log_factors),
        present_sigma=present_sigma,
        share=plan.shares,
        costs=costs,
        min_sigma=present_sigma * np.exp(plan.bounds.low),
        max_sigma=present_sigma * np.exp(plan.bounds.high),
        uniform_scale=float(np.exp(plan.common_log_factor))
        if np.isfinite(plan.common_log_factor)
        else np.nan,
        model=target.model,
        floor=plan.floor_width,
        duration=duration,
    )
    warnings = _warnings(result, is_lost, simulated.bias, has_min_sigma=best_sigma is not None)
    return replace(result, warnings=(*target.warnings, *warnings))


def _checked(options: BudgetOptions) -> BudgetOptions:
    """Return the options as plain Python values, or refuse the first that is out of range."""
    target = check_choice("target", options.target, (*QUANTITIES, "operator"))
    if options.half_width is None:
        raise InputError(
            "Give the wanted half_width (--half-width), such as 0.003 for ± 0.3 points of damping."
        )
    if target == "damping":
        half_width = check_between(
            "half_width, a ratio such as 0.003 for ± 0.3 points,", options.half_width, 0, 1
        )
    else:
        half_width = check_between("half_width", options.half_width, 0)
    samples = options.samples
    if samples is not None:
        samples = 0 if samples == 0 else check_whole("samples, unless 0,", samples, _FEWEST_SAMPLES, 10**9)
    return replace(
        options,
        half_width=half_width,
        samples=samples,
        level=check_between("level", options.level, 0, 1),
        seed=check_whole("seed", options.seed, 0, 2**63 - 1),
        model=check_choice("model", options.model, MODELS),
    )


def _costs(record: Record, costs: Any) -> np.ndarray:
    """Return each channel's price, given like a sigma: one number, a list, or NAME=VALUE pairs."""
    refusal = InputError(
        f"costs must be numbers above 0, one for each of {listing(record.channels)}, or NAME=VALUE pairs "
        f"with *=VALUE for the rest, not {costs!r:.80}."
    )
    try:
        found = resolve_sigma(record, 1.0 if costs is None else costs)
    except InputError as error:
        raise refusal from error
    if found.method != "given" or found.sigma.ndim != 1 or (found.sigma <= 0).any():
        raise refusal
    return found.sigma


def _sigma_bound(record: Record, name: str, bound: Any) -> np.ndarray | None:
    try:
        return None if bound is None else standard_deviations(resolve_sigma(record, bound).sigma)
    except InputError as error:
        raise InputError(f"In {name}: {error}") from error


def _bounds(
    record: Record,
    present: np.ndarray,
    common_log_factor: float,
    best: np.ndarray | None,
    worst: np.ndarray | None,
) -> Bounds:
    """Return the bounds on log(sigma / present), from the best and worst sigmas or their defaults."""
    best = np.zeros(len(present)) if best is None else best
    if worst is None:
        if np.isposinf(common_log_factor):
            # A variance that levels off would allow noise without end, so the signal's own size is the limit.
            worst = np.maximum(record.values.std(axis=0), present)
        elif common_log_factor > 0:
            worst = present * _ROOM_TO_TRADE * np.exp(common_log_factor)
        else:
            worst = present
        worst = np.maximum(worst, best)
    if (wrong := (worst < best) | (worst == 0)).any():
        raise InputError(
            f"max_sigma must be above 0 and at least min_sigma, and is not for "
            f"{listing(np.array(record.channels)[wrong].tolist())}. Raise it, or lower min_sigma."
        )
    best = np.maximum(best, _PERFECT * np.minimum(present, worst))
    return Bounds(np.log(best / present), np.log(worst / present))


def _search(
    record: Record,
    target: Target,
    wanted: float,
    level: float,
    costs: np.ndarray,
    best_sigma: np.ndarray | None,
    worst_sigma: np.ndarray | None,
) -> _Plan:
    """Return the cheapest sensors that give the `wanted` half-width, or those that come nearest to it."""
    quantile = special.ndtri((1 + level) / 2)
    allowed = np.clip(wanted / quantile, 1e-100, 1e100) ** 2
    today = np.zeros(len(costs))

    def half_width(log_factors: np.ndarray) -> float:
        return float(quantile * np.sqrt(allowed) * np.exp(allocation.worst_excess(log_factors) / 2))

    with stage("setting up the theory"):
        allocation = Allocation(target.variances, len(costs), target.variance_count, allowed)
        if not np.isfinite(allocation.excess(today)).all():
            raise InputError(
                "The variance is not finite for this record. Run validate or modes on it to see why."
            )
    with stage("searching for the cheapest sensors"):
        common = allocation.common_shift(today)
        bounds = _bounds(record, target.present_sigma, common, best_sigma, worst_sigma)
        floor = half_width(today + np.log(_PERFECT)) if target.has_floor else 0.0
        if floor <= wanted:
            log_factors = allocation.cheapest(costs, bounds)
        else:
            nearly_best = allocation.allowing(_NEAR_FLOOR * (floor / quantile) ** 2)
            can_improve = nearly_best.worst_excess(today) > 0
            log_factors = nearly_best.cheapest(costs, bounds) if can_improve else bounds.clip(today)
    present = (
        float(quantile * np.sqrt(target.present_variance)) if target.present_variance else half_width(today)
    )
    return _Plan(
        log_factors, bounds, common, allocation.shares(today), present, half_width(log_factors), floor
    )


def _warnings(result: Budget, is_lost: bool, bias: float, has_min_sigma: bool) -> list[str]:
    """Return why the target is missed, and why the plan may not do what the theory says."""
    warnings = []
    if result.floor > result.wanted and result.model:
        warnings.append("No sensors meet the target, as random loads alone leave more. Record for longer.")
    elif result.floor > result.wanted:
        warnings.append("No sensors meet the target, as gain and offset alone leave more. Calibrate better.")
    elif not result.feasible:
        remedy = "Lower min_sigma or widen half_width" if has_min_sigma else "Widen half_width"
        warnings.append(f"No sensors within the bounds meet the target. {remedy}.")
    if is_lost:
        warnings.append(
            "With these sensors the mode would often be lost in the noise, which the theory does not allow "
            "for. Narrow half_width, or lower max_sigma."
        )
    elif result.confirmed is False:
        warnings.append(
            f"The Monte Carlo gives {result.simulated / result.achieved:.3g} times the half-width of the "
            "theory, which holds only for small noise. Trust the Monte Carlo, and try a lower max_sigma."
        )
    if bias > result.achieved:
        warnings.append(
            f"With these sensors noise also shifts the mean of an element by {bias:.3g}, which is more than "
            "the half-width. The target limits the spread, not that bias."
        )
    return warnings
