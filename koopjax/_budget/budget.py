"""The sensor accuracy that a wanted interval needs."""

from typing import Any

import jax
import numpy as np
from scipy import special

from .._errors import InputError, check_between, check_choice, check_whole, refusing_unknown_options
from .._io.coerce import as_record
from .._io.record import Record
from .._modal.assembly.choose import MODELS
from .._modal.assembly.shared import stored
from .._modal.ringdown.identify import deviations
from .._noise.sigma import resolve_sigma
from .._progress import stage
from .._results.base import origin
from .._results.budget import Budget
from .._runtime.threads import single_threaded_blas
from .._text import listing
from .aims import aim_at_mode, aim_at_operator
from .allocate import Box, Problem
from .targets import QUANTITIES, ModeTarget, OperatorTarget

_SAMPLES = {"ringdown": 500, "stochastic": 100, "": 20_000}
_TOLERANCE = 0.1  # of the half-width, unless three standard errors are more


@refusing_unknown_options
@single_threaded_blas()
def budget(
    values: Any,
    dt: float | None = None,
    sigma: Any = None,
    *,
    half_width: float | None = None,
    target: str = "damping",
    near: float | None = None,
    elements: Any = None,
    costs: Any = None,
    min_sigma: Any = None,
    max_sigma: Any = None,
    level: float = 0.95,
    samples: int | None = None,
    seed: int = 0,
    delays: int | None = None,
    rank: int | None = None,
    dictionary: Any = "identity",
    noise: str = "sensor",
    noise_filter: Any = None,
    distribution: str = "gaussian",
    gain: Any = None,
    offset: Any = None,
    model: str = "auto",
    inputs: Any = None,
) -> Budget:
    """The loosest sigma for each channel at which an interval is as narrow as wanted.

    It minimises the price Σ_c costs_c · (today's σ_c / σ_c)², subject to z·√variance(σ) ≤ `half_width`
    and the bounds, with optax on the analytic variance. A Monte Carlo then checks the answer. `modes`
    weights each channel by its noise, so the cheapest answer often improves only the few sensors that
    see the mode best; `uniform_scale` gives the answer that treats all alike.

    Args:
        values: Time × channel, a list of such arrays from one system, or a `Record`.
        dt: Seconds between rows. Not needed for the target "operator".
        sigma: Today's noise, in any form that `modes` takes. None estimates it.
        half_width: The wanted ±: a ratio for damping (0.003 is 0.3 points), Hz for frequency. Required.
        target: "damping", "frequency", or "operator" for elements of K.
        near: Aim at the mode nearest this frequency, in Hz. By default, at the leading mode.
        elements: The (row, column) pairs of K, from 0, or text such as "0:1,2:2". Channel names
            serve too, where K is channel × channel. By default all.
        costs: The relative price of each channel's sensor. By default equal.
        min_sigma: The best sensors to be had, in any form that `sigma` takes.
        max_sigma: The worst to be allowed. By default today's, or if those already meet the target,
            twice what `uniform_scale` allows.
        level: The probability that the interval holds the true value.
        samples: Noisy records in the Monte Carlo: by default 500 for a ringdown, 100 under the
            stochastic model and 20,000 for K. 0 skips it.
        seed: The seed of the Monte Carlo.
        delays: As in `modes`, or for "operator" as in `validate`.
        rank: Likewise.
        dictionary: As in `validate`, for "operator" only.
        noise: Likewise.
        noise_filter: Likewise.
        distribution: Likewise.
        gain: Likewise. It stays as it is while the sigmas change.
        offset: Likewise.
        inputs: Not taken: an exact input has no sensor to price.
        model: As in `modes`, for a frequency or a damping only.

    Example:
        >>> import numpy as np, koopjax
        >>> t = np.arange(300)[:, None] / 15
        >>> clean = np.exp(-0.15 * t) * np.cos(2 * np.pi * 0.5 * t) * [1.0, 0.3]
        >>> plan = koopjax.budget(clean, 1 / 15, 0.05, half_width=0.001, samples=0)
        >>> print(plan.feasible, plan.share.round(2), plan.sigma.round(3))
        True [0.92 0.08] [0.026 0.05 ]
    """
    target = check_choice("target", target, (*QUANTITIES, "operator"))
    if half_width is None:
        raise InputError(
            "Give the wanted half_width (--half-width), such as 0.003 for ± 0.3 points of damping."
        )
    name = "half_width, a ratio such as 0.003 for ± 0.3 points," if target == "damping" else "half_width"
    wanted = check_between(name, half_width, 0, 1 if target == "damping" else np.inf)
    level, seed = check_between("level", level, 0, 1), check_whole("seed", seed, 0, 2**63 - 1)
    if samples is not None:
        samples = 0 if samples == 0 else check_whole("samples, unless 0,", samples, 20, 10**9)
    record = as_record(values, dt)
    if inputs is not None or record.inputs:
        raise InputError(
            "budget takes no inputs. Leave --inputs out, or use validate or modes, which take them."
        )
    prices = _costs(record, costs)
    low, high = _bound(record, "min_sigma", min_sigma), _bound(record, "max_sigma", max_sigma)
    settings = {
        **{"dt": record.dt, "sigma": sigma, "half_width": wanted, "target": target, "near": near},
        **{"elements": elements, "costs": costs, "min_sigma": min_sigma, "max_sigma": max_sigma},
        **{"level": level, "samples": samples, "seed": seed, "delays": delays, "rank": rank},
        **{"dictionary": dictionary, "noise": noise, "model": check_choice("model", model, MODELS)},
        **{"noise_filter": noise_filter, "distribution": distribution, "gain": gain, "offset": offset},
    }
    quantile = special.ndtri((1 + level) / 2)
    most = np.clip(wanted / quantile, 1e-100, 1e100) ** 2
    with jax.enable_x64():
        aim = (aim_at_operator if target == "operator" else aim_at_mode)(record, settings)
        samples = settings["samples"] = _SAMPLES[aim.model] if samples is None else samples
        present, today = aim.target.present, np.zeros(len(prices))
        problem = Problem(aim.target.variances, aim.target.count, most)
        with stage("setting up the theory"):
            excess = problem.excess(today)
        if not np.isfinite(excess).all():
            raise InputError(
                "The analytic variance is not finite for this record. Run validate or modes on it to see why."
            )
        with stage("searching for the cheapest sensors"):
            uniform = problem.shift(today)
            box = _box(record, present, uniform, low, high)
            floor = (
                most * np.exp(problem.worst(today - 20))
                if isinstance(aim.target, OperatorTarget) and aim.target.calibrated
                else aim.target.floor
            )
            if floor > most:
                # Perfect sensors would be the best, but those that come within a percent of them will do.
                near_best = Problem(aim.target.variances, aim.target.count, 1.02 * floor)
                x = near_best.solve(prices, box) if near_best.worst(today) > 0 else np.clip(today, *box)
            else:
                x = problem.solve(prices, box)
        now, achieved = (float(quantile * np.sqrt(most) * np.exp(problem.worst(at) / 2)) for at in (today, x))
        simulated, error, bias = aim.target.simulate(x, level, samples, seed)
        samples = 0 if np.isnan(simulated) else samples
        share, floor, duration = problem.shares(today), float(quantile * np.sqrt(floor)), np.nan
        if not isinstance(aim.target, OperatorTarget):
            duration = aim.target.duration((wanted / (aim.today or now)) ** 2)

    confirmed = bool(abs(simulated / achieved - 1) <= max(_TOLERANCE, 3 * error)) if samples else None
    warnings = list(aim.warnings)
    if floor > wanted:
        cause = (
            "load noise alone leaves more. Record for longer"
            if aim.model
            else "gain and offset alone leave more. Calibrate better"
        )
        warnings.append(f"No sigma meets the target, as {cause}.")
    elif achieved > wanted:
        remedy = "Widen half_width" if min_sigma is None else "Lower min_sigma or widen half_width"
        warnings.append(f"No sensors within the bounds meet the target. {remedy}.")
    if np.isinf(simulated) or (isinstance(aim.target, ModeTarget) and aim.target.drowned(x)):
        warnings.append(
            "With these sensors the mode would often be lost in the noise, which the theory does not allow "
            "for. Narrow half_width, or lower max_sigma."
        )
    elif confirmed is False:
        warnings.append(
            f"The Monte Carlo gives {simulated / achieved:.3g} times the half-width of the theory, which is "
            "first order. Trust the Monte Carlo, and try a lower max_sigma."
        )
    if bias > achieved:
        warnings.append(
            f"With these sensors noise also shifts the mean of an element by {bias:.3g}, which is more than "
            "the half-width. The target limits the spread, not that bias."
        )
    return Budget(
        **origin(record),
        settings=stored(settings),
        notes=aim.notes,
        warnings=tuple(warnings),
        device=jax.default_backend(),
        target=target,
        subject=aim.subject,
        level=level,
        wanted=wanted,
        present=aim.today or now,
        achieved=achieved,
        simulated=simulated,
        simulated_error=error * (achieved if np.isfinite(simulated) else simulated),
        samples=samples,
        feasible=achieved <= wanted,
        confirmed=confirmed,
        sigma=present * np.exp(x),
        present_sigma=present,
        share=share,
        costs=prices,
        min_sigma=present * np.exp(box[0]),
        max_sigma=present * np.exp(box[1]),
        uniform_scale=float(np.exp(uniform)) if np.isfinite(uniform) else np.nan,
        model=aim.model,
        floor=floor,
        duration=duration,
    )


def _costs(record: Record, costs: Any) -> np.ndarray:
    # Costs are spelled as sigmas are: one number, a list, or NAME=VALUE pairs.
    refusal = InputError(
        f"costs must be numbers above 0, one for each of {listing(record.channels)}, or NAME=VALUE pairs "
        f"with *=VALUE for the rest, not {costs!r:.80}."
    )
    try:
        found = resolve_sigma(record, 1.0 if costs is None else costs)
    except InputError as error:
        raise refusal from error
    if found.notes or found.sigma.ndim != 1 or (found.sigma <= 0).any():
        raise refusal
    return found.sigma


def _bound(record: Record, name: str, bound: Any) -> np.ndarray | None:
    try:
        return None if bound is None else deviations(resolve_sigma(record, bound).sigma)
    except InputError as error:
        raise InputError(f"In {name}: {error}") from error


def _box(
    record: Record, present: np.ndarray, uniform: float, low: np.ndarray | None, high: np.ndarray | None
) -> Box:
    """The bounds on log(sigma / present)."""
    low = np.zeros(len(present)) if low is None else low
    if high is None:
        loosest = present * 2 * np.exp(uniform) if uniform > 0 else present
        # A variance that levels off would otherwise allow noise without end.
        high = np.maximum(
            np.maximum(record.values.std(axis=0), present) if np.isposinf(uniform) else loosest, low
        )
    if (wrong := (high < low) | (high == 0)).any():
        raise InputError(
            f"max_sigma must be above 0 and at least min_sigma, and is not for "
            f"{listing(np.array(record.channels)[wrong].tolist())}. Raise it, or lower min_sigma."
        )
    return np.log(np.maximum(low, 1e-9 * np.minimum(present, high)) / present), np.log(high / present)
