"""The frequency or the damping of one mode as a budget's target, under either model of `modes`."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special
from scipy.optimize import brentq

from .._errors import InputError, check_between
from .._io.record import Record
from .._modal.assembly import Assembled, assemble
from .._modal.bootstrap import Refitter, matching_mode, with_progress
from .._modal.fitting import FitRequest, fit_channels
from .._modal.model_fit import frequency_and_damping
from .._modal.options import BUDGET_FIELDS, OPERATOR_ONLY, BudgetOptions
from .._modal.phasors import rotation_warnings
from .._modal.ringdown.identify import RingdownModel, identify
from .._modal.ringdown.variable_projection import (
    INFORMATION_RIDGE,
    TINY,
    fit_amplitudes,
    levenberg_marquardt,
)
from .._modal.ringdown.whitening import Whitening, whitening_for
from .._modal.screening import check_record, first_pass
from .._modal.stamps import on_even_grid
from .._noise.sigma import resolve_sigma
from .._results.mode_flags import Flag
from .._results.modes import Modes
from .._text import listing
from .single_mode_bound import SingleMode, free_wave_variance, rows_for_share
from .target import SimulatedWidth, Target, require_noise, width_that_holds

QUANTITIES = ("frequency", "damping")

_NEAR = 0.2  # of the frequency that the user names; a mode further away is hardly the one that was meant
_MUCH_LOOSER = 2.0  # a factor on sigma from which the fit is repeated, since faint poles may then vanish
_MOST_REFITS = 3  # each of which changes the factor that the target allows
_STEPS_FROM_TRUTH = 8  # of Levenberg–Marquardt, which starts from the true poles
_BACKGROUND_RANGE = 60.0  # e-foldings to either side of the sensors' noise, within which one is sought


class RingdownTarget(Target):
    """A mode of the ringdown model. The fit weights the channels anew for each set of sensors.

    Its variance is g'(J'J)⁻¹g, where J is the Jacobian of the record whitened for those sensors, and g is the
    gradient of the quantity in the poles.
    """

    model = "ringdown"
    default_samples = 500

    def __init__(
        self,
        record: Record,
        ringdown: RingdownModel,
        pole: complex,
        quantity: str,
        present_sigma: np.ndarray,
        request: FitRequest | None,
    ) -> None:
        """Aim at the pair nearest `pole`. Without a `request`, the Monte Carlo keeps the number of poles."""
        assert record.dt is not None
        self.record = record
        self.dt = record.dt
        self.ringdown = ringdown
        self.request = request
        self.present_sigma = present_sigma
        self.quantity = QUANTITIES.index(quantity)

        fit = ringdown.fit
        pairs = np.flatnonzero(fit.is_pair)
        pair = int(np.abs(fit.poles[pairs] - pole).argmin())
        self.pole = complex(fit.poles[pairs[pair]])
        point, jacobian = frequency_and_damping(self.pole, self.dt)
        self.truth = point[self.quantity]
        self.gradient = np.zeros(fit.rank)
        self.gradient[[pairs[pair], len(fit.poles) + pair]] = jacobian[self.quantity]

    @property
    def fitted_variance(self) -> float:
        """The variance under the noise for which the model was fitted."""
        return float(self.gradient @ self.ringdown.fit.covariance() @ self.gradient)

    def variances(self, log_factors: Array) -> Array:
        whitening = self.ringdown.whitening
        channel_weights = jnp.exp(-log_factors) * (whitening.scale / self.present_sigma)
        information = jnp.zeros(())
        for segment in self.ringdown.fit.segment_fits:
            weights = segment.derivative_weights
            if whitening.root is None:
                by_channel = np.sum(weights[:, None] * (segment.derivative_gram @ weights), axis=2)
                information += by_channel @ channel_weights**2
            else:
                rescaled = (weights @ whitening.root) * channel_weights @ np.linalg.inv(whitening.root)
                information += jnp.tensordot(rescaled, segment.derivative_gram @ rescaled, ((1, 2), (1, 2)))
        scale = jnp.sqrt(jnp.maximum(jnp.diag(information), TINY))
        balanced = information / scale / scale[:, None] + INFORMATION_RIDGE * jnp.eye(len(scale))
        gradient = self.gradient / scale
        return (gradient @ jnp.linalg.solve(balanced, gradient))[None]

    def duration(self, share: float) -> float:
        variance = partial(free_wave_variance, self.pole.real)
        return rows_for_share(variance, self.ringdown.fit.longest, share) * self.dt

    def _whitening(self, log_factors: np.ndarray) -> Whitening:
        return replace(self.ringdown.whitening, scale=self.present_sigma * np.exp(log_factors))

    def is_lost_in_noise(self, log_factors: np.ndarray) -> bool:
        if log_factors.max() <= 0:
            return False
        clean = replace(self.record, values=self.ringdown.noise_free(self.record.values))
        fit = identify(clean, self._whitening(log_factors).sigma).fit
        line_width = abs(self.pole.real) + np.pi / fit.longest
        return bool(np.abs(fit.poles - self.pole).min(initial=np.inf) > line_width)

    def simulate(self, log_factors: np.ndarray, level: float, samples: int, seed: int) -> SimulatedWidth:
        """Add noise to the fitted record and fit it again. A refit without the mode is infinitely far off."""
        if not samples:
            return SimulatedWidth()
        whitening = self._whitening(log_factors)
        clean = self.ringdown.noise_free(self.record.values)
        generator = np.random.default_rng(seed)

        def error_of(values: np.ndarray) -> float:
            poles = self._refitted_poles(values, whitening.sigma)
            pairs = poles[poles.imag != 0]
            if not len(pairs):
                return np.inf
            point, _ = frequency_and_damping(pairs[np.abs(pairs - self.pole).argmin()], self.dt)
            return abs(point[self.quantity] - self.truth)

        records = (clean + whitening.undo(generator.standard_normal(clean.shape)) for _ in range(samples))
        return width_that_holds(np.fromiter(with_progress(error_of, records, samples), float), level)

    def _refitted_poles(self, values: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        if self.request is not None:
            noisy = replace(self.record, values=values)
            return identify(noisy, sigma, delays=self.request.delays, rank=self.request.rank).fit.poles
        whitening = whitening_for(values, sigma)
        segments = [whitening.apply(stretch.laid_out(values)) for stretch in self.ringdown.stretches]
        return levenberg_marquardt(fit_amplitudes(self.ringdown.fit.poles, segments), _STEPS_FROM_TRUTH).poles


class AmbientTarget(Target):
    """A mode of the stochastic model, where the sensors make only a part of the interval.

    The bound of the mode alone falls short of today's variance, because of the other modes and the doubt
    about the order. The shortfall could be a background that sensors do not touch, or a factor on the whole.
    The variance is worked out under both readings, and the larger is used.
    """

    model = "stochastic"
    default_samples = 100

    def __init__(self, assembled: Assembled, k: int, quantity: str, request: FitRequest) -> None:
        result, oscillations = assembled
        assert result.record.dt is not None
        require_noise(result.sigma)
        oscillation = oscillations[k]
        self.dt = result.record.dt
        self.rows = int(np.isfinite(result.fitted[:, 0]).sum())
        self.present_sigma = result.sigma
        self.quantity = QUANTITIES.index(quantity)
        self.todays_variance = result.covariance[k, self.quantity, self.quantity]
        self.simulation = oscillation.simulation
        self.refitter = Refitter.like(result, request, sigma_given=False)

        undriven = oscillation.force_variance == 0
        of_frequency = quantity == "frequency"
        start = float(oscillation.rings_down or undriven)
        self.mode = SingleMode(
            abs(oscillation.exponent.real), oscillation.force_variance, start, of_frequency
        )
        # A real wave of amplitude a is two complex ones of amplitude a/2.
        self.signal_to_noise = np.abs(result.amplitude[k] / self.present_sigma) ** 2 / 4
        self.noise = 1 / self.signal_to_noise.sum()
        self.background = 0.0
        if not (undriven and oscillation.rings_down):
            part = int(of_frequency)
            self.background = self._background_that_explains(oscillation.covariance[part, part])

    def _background_that_explains(self, variance: float) -> float:
        """Return the noise to add so that the bound of the mode alone is this variance, or 0 if none does."""

        def excess(log_ratio: float) -> float:
            noise = self.noise * (1 + np.exp(log_ratio))
            return float(np.log(self.mode.variance(noise, self.rows) / variance))

        if not excess(-_BACKGROUND_RANGE) < 0 < excess(_BACKGROUND_RANGE):
            return 0.0
        return self.noise * np.exp(brentq(excess, -_BACKGROUND_RANGE, _BACKGROUND_RANGE))

    def _relative_variance(self, noise: ArrayLike, background: float) -> Array:
        today = self.mode.variance(self.noise + background, self.rows)
        return self.mode.variance(noise + background, self.rows) / today

    def variances(self, log_factors: Array) -> Array:
        noise = 1 / (self.signal_to_noise @ jnp.exp(-2 * log_factors))
        as_factor = self._relative_variance(noise, 0.0)
        as_background = self._relative_variance(noise, self.background)
        return (self.todays_variance * jnp.maximum(as_factor, as_background))[None]

    @property
    def has_floor(self) -> bool:
        return True

    def duration(self, share: float) -> float:
        variance = partial(self.mode.variance, self.noise + self.background)
        return rows_for_share(variance, self.rows, share) * self.dt

    def simulate(self, log_factors: np.ndarray, level: float, samples: int, seed: int) -> SimulatedWidth:
        """Simulate the whole model under these sensors. A refit without the mode is infinitely far off."""
        if not samples or self.simulation is None:
            return SimulatedWidth()
        draw, exponent = self.simulation
        truth = frequency_and_damping(exponent, self.dt)[0][self.quantity]
        errors = np.full(samples, np.inf)
        for index, refit in enumerate(self.refitter.refits(draw, samples, seed, np.exp(log_factors))):
            if refit is not None and (match := matching_mode(refit, exponent / self.dt)) is not None:
                errors[index] = abs((refit.frequency, refit.damping)[self.quantity][match] - truth)
        return width_that_holds(errors, level)


def _refuse_operator_options(options: BudgetOptions) -> None:
    for name in ("elements", *OPERATOR_ONLY):
        given = getattr(options, name)
        default = BUDGET_FIELDS[name].default
        if not isinstance(given, type(default)) or given != default:
            raise InputError(
                f"{name} applies to the target 'operator' only. Leave it out, or choose that target."
            )


def _chosen_mode(found: Modes, near: float | None) -> int:
    if not len(found.frequency):
        raise InputError("No oscillation stands out from the noise. Choose a window that holds one.")
    if near is None:
        return 0
    k = int(np.abs(found.frequency - near).argmin())
    if abs(found.frequency[k] - near) > _NEAR * near:
        known = ", ".join(f"{frequency:.3g}" for frequency in found.frequency[:6])
        raise InputError(f"No mode is within {_NEAR:.0%} of {near:g} Hz. Set near to one of {known}.")
    return k


def _as_seen_by_looser_sensors(
    target: RingdownTarget, wanted_variance: float, options: BudgetOptions
) -> RingdownTarget:
    """Return the target in the model that the loosest adequate sensors would support.

    A clean record shows faint poles that noisier sensors would neither see nor pay for in variance.
    """
    looser = target
    for _ in range(0 if options.rank else _MOST_REFITS):
        factor = np.sqrt(wanted_variance / looser.fitted_variance)
        if not _MUCH_LOOSER <= factor < np.inf:
            break
        whitening = looser.ringdown.whitening
        model = identify(
            target.record, replace(whitening, scale=whitening.scale * factor).sigma, delays=options.delays
        )
        pairs = model.fit.poles[model.fit.is_pair]
        if np.abs(pairs - target.pole).min(initial=np.inf) > 1 / model.fit.longest:
            break
        looser = RingdownTarget(
            target.record, model, target.pole, options.target, target.present_sigma, target.request
        )
    return looser if looser.ringdown.fit.rank < target.ringdown.fit.rank else target


def _ringdown_target(
    assembled: Assembled, k: int, model: RingdownModel, request: FitRequest, options: BudgetOptions
) -> RingdownTarget:
    result, oscillations = assembled
    # Poles that describe misfit are not all significant by themselves, so a new search would not find the
    # model that the theory is about.
    search = None if Flag.MISFIT in result.flags[k] else request
    pole = oscillations[k].exponent
    today = RingdownTarget(result.record, model, pole, options.target, model.whitening.scale, search)
    assert options.half_width is not None
    wanted_variance = (options.half_width / special.ndtri((1 + options.level) / 2)) ** 2
    target = _as_seen_by_looser_sensors(today, wanted_variance, options)
    target.present_variance = today.fitted_variance
    target.notes = result.notes
    if target is not today:
        target.notes += (
            f"Sensors as loose as the target allows would show only {target.ringdown.fit.rank} eigenvalues, "
            "so the budget uses that many.",
        )
    if options.samples != 0:
        how = "from scratch" if search else "with the number of modes held"
        target.notes += (f"The Monte Carlo adds noise to the fitted record and fits it again, {how}.",)
    return target


def mode_target(record: Record, sigma: object, options: BudgetOptions) -> Target:
    """Fit the record as `modes` does, and return the target for the mode that the options name."""
    _refuse_operator_options(options)
    near = None if options.near is None else check_between("near, in Hz,", options.near, 0)
    check_record(record, options.model)
    record = first_pass(on_even_grid(record))
    request = FitRequest(options.model, delays=options.delays, rank=options.rank)
    fit, ringdown = fit_channels(record, resolve_sigma(record, sigma), request)
    assembled = assemble(record, fit, options.level)
    found = assembled.result
    k = _chosen_mode(found, near)

    target: Target
    if ringdown is None:
        target = AmbientTarget(assembled, k, options.target, request)
        target.notes = (
            *fit.notes,
            "The budget takes the mode alone, under its random forces, the sensors' noise and a background "
            "that accounts for the rest of today's interval. The Monte Carlo simulates the whole model.",
        )
    else:
        target = _ringdown_target(assembled, k, ringdown, request, options)
    target.subject = f"the {options.target} of the {found.frequency[k]:.4g} Hz mode"
    target.warnings = (*rotation_warnings(record), *found.warnings)
    if options.samples != 0 and isinstance(target, AmbientTarget) and target.simulation is None:
        target.warnings += (
            "This mode is not steady, so no Monte Carlo can check the plan. Choose a window in which it is.",
        )
    if found.flags[k]:
        target.warnings += (
            f"This mode is flagged {listing(found.flags[k])} by modes. Better sensors may not cure that.",
        )
    return target
