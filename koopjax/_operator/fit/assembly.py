"""From the regression, the theory and the Monte Carlo to a `Fit`."""

import dataclasses
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._dmd.dictionary import feature_names, lift
from ..._dmd.model import Model
from ..._io.record import Record
from ..._montecarlo.statistics.eigenvalues import Row
from ..._noise.sigma import Noise
from ..._results.base import origin
from ..._results.comparison import element_name
from ..._results.fit import Doubt, Fit, InputMatrix, ProcessShare, StateSpace
from ..._results.verdict import DISAGREES, NOT_APPLICABLE, Verdict, judge
from ..._runtime import devices
from .. import adequacy
from ..prepare import rounded
from ..sensing import channel_deviations
from . import messages
from .problem import FitProblem
from .reliability import Reliability, judge_modes
from .sensor_noise import channel_sigma
from .shapes import energy_shares, mode_shapes
from .simulation import Simulation, without_states

# The record says nothing of an eigenvalue with one of these doubts, so its intervals are the whole range.
_UNDETERMINED = (Doubt.NOISE, Doubt.INPUTS, Doubt.DELAYS)
# A misfit is measured at a few lags only, so the interval is widened by twice what those show.
_MODEL_ERROR_MARGIN = 2
# A variance below this share of its natural scale is rounding, as in the columns that only shift delays.
_ROUNDING = 1e-22
# These give a lesser part of the variance to 8%.
_BASIS_DRAWS = 300


class _Polar(NamedTuple):
    """The frequency, in cycles a row, and the damping ratio of eigenvalues."""

    frequency: np.ndarray
    damping: np.ndarray


def _polar(values: np.ndarray) -> _Polar:
    """An eigenvalue of 0 has the damping ratio 1, and one of 1 has 0."""
    exponents = np.log(np.where(values == 0, np.exp(-1), values))
    return _Polar(
        np.abs(exponents.imag) / (2 * np.pi), -exponents.real / np.where(exponents, np.abs(exponents), 1)
    )


def _interval(
    centre: np.ndarray, reach: np.ndarray, low: float = -np.inf, high: float = np.inf
) -> np.ndarray:
    return np.clip(np.stack([centre - reach, centre + reach], axis=-1), low, high)


def _complex_interval(centre: np.ndarray, real_reach: np.ndarray, imaginary_reach: np.ndarray) -> np.ndarray:
    # The parts are set one by one, since multiplying an infinite bound by 1j would give NaN.
    interval = _interval(centre.real, real_reach).astype(complex)
    interval.imag = _interval(centre.imag, imaginary_reach)
    return interval


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    known = np.isfinite(whole) & (whole > 0)
    return np.divide(part, whole, out=np.zeros(np.shape(whole)), where=known)


def assemble(
    record: Record,
    noise: Noise,
    stated: bool,
    model: Model,
    problem: FitProblem,
    simulation: Simulation | None,
    settings: dict[str, Any],
    all_devices: tuple[devices.Device, ...],
) -> Fit:
    """Return the result.

    `stated` says whether the noise's sigma is the user's. At rank 0 nothing is simulated.
    """
    regression = problem.regression
    signal = problem.signal
    if simulation is None:
        simulation = without_states(regression)
    critical = NormalDist().inv_cdf((1 + settings["level"]) / 2)
    sigma = channel_sigma(signal.sensors, signal.components, noise if stated else None, record.inputs)
    values = problem.regression.modes.values
    uncorrected = _beside(np.linalg.eigvals(regression.uncorrected[regression.inputs :]), values)

    missing = None
    if not record.inputs:
        fixed_rank = regression.order if isinstance(settings["rank"], int) else None
        missing = adequacy.missing_delays(signal.values, signal.starts, values, model.delays, fixed_rank)
    reliability = judge_modes(
        problem,
        simulation,
        # The correction is in proportion to the variance that is corrected for.
        np.abs(values - uncorrected) * sigma.uncorrected_share,
        for_system=settings["process_noise"],
        lacks_delays=missing is not None,
    )
    delays_needed = missing.delays if missing else messages.delays_to_try(problem, reliability)

    outputs = record.channels[: len(record.channels) - record.inputs]
    basis = _basis(problem)
    if basis is None:
        features = feature_names(model.dictionary, outputs, model.delays)
    else:
        features = tuple(f"POD{index + 1}" for index in range(regression.order))
    input_names = feature_names("identity", record.channels[len(outputs) :], model.delays)
    gain = None if noise.gain is None else channel_deviations(noise.gain)[: len(outputs)]

    samples = settings["samples"] if regression.order else 0
    failed = samples - min(simulation.operator.finite, simulation.eigenvalues.finite)
    return Fit(
        **origin(record),
        **_operators(problem, simulation, input_names, critical),
        **_modes(problem, simulation, reliability, uncorrected, gain, critical, record.dt or 1.0),
        settings=settings | {"sigma": rounded(noise.sigma) if stated else None},
        device=devices.describe(all_devices),
        notes=(*noise.notes, *messages.notes(problem, record, settings, stated)),
        warnings=(
            *noise.warnings,
            *devices.idle_gpu_warnings(settings["device"], all_devices),
            *messages.about_sigma(sigma, record),
            *messages.about_fit(problem, reliability, missing, delays_needed, record, failed),
        ),
        features=features,
        rank=regression.order,
        basis=basis,
        process_share=_process_share(simulation, len(input_names)),
        sigma=sigma.in_use,
        sigma_error=sigma.error,
        sigma_source=str(sigma.source),
        verdicts=_verdicts(problem, simulation, reliability, features, input_names, settings["tolerance"]),
        sampler=simulation.sampler,
        samples=samples,
        failed=failed,
        delays_needed=delays_needed,
        state_space=_state_space(problem, simulation, model),
    )


def _beside(values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the values in the order of the targets, pairing the nearest two that are left each time."""
    distances = np.abs(targets[:, None] - values)
    matched = np.zeros(len(targets), complex)
    for _ in targets:
        target, value = np.unravel_index(distances.argmin(), distances.shape)
        matched[target] = values[value]
        distances[target] = np.inf
        distances[:, value] = np.inf
    return matched


def _basis(problem: FitProblem) -> np.ndarray | None:
    """Return the coordinates of K in the record's delayed features, or None if they are the same."""
    basis = problem.regression.basis
    components = problem.signal.components
    if components is None:
        return basis
    delays = problem.regression.products.layout.delays
    count = components.basis.shape[1]
    basis = np.eye(delays * count) if basis is None else basis
    by_delay = components.basis @ basis.reshape(delays, count, basis.shape[1])
    return by_delay.reshape(delays * len(components.basis), basis.shape[1])


def _operators(
    problem: FitProblem, simulation: Simulation, input_names: tuple[str, ...], critical: float
) -> dict[str, Any]:
    """Return the fields for K and B, which the graph holds as one matrix with the inputs' rows first."""
    regression = problem.regression
    whole = regression.left @ regression.coefficients[:, : regression.order] @ regression.right
    uncorrected = regression.left @ regression.uncorrected @ regression.right
    count = len(input_names)
    variance = simulation.operator.mean_square + _variance_from_basis(problem, whole, count)
    reach = critical * np.sqrt(variance)
    if not regression.determined or problem.biased_by_delays:
        reach = np.where(_varies(problem, simulation), np.inf, reach)
    if regression.inputs < count:
        # Inputs that are constant or repeat each other leave B undetermined.
        reach[:count] = np.inf
    interval = _interval(whole, reach)
    inputs = None
    if count:
        inputs = InputMatrix(
            names=input_names,
            operator=whole[:count],
            operator_interval=interval[:count],
            uncorrected_operator=uncorrected[:count],
        )
    return {
        "operator": whole[count:],
        "operator_interval": interval[count:],
        "uncorrected_operator": uncorrected[count:],
        "inputs": inputs,
    }


def _variance_from_basis(problem: FitProblem, whole: np.ndarray, input_rows: int) -> np.ndarray | float:
    """Return what the error of a wide record's coordinates adds to the variance of B and K."""
    components = problem.signal.components
    if components is None:
        return 0.0
    basis = problem.regression.basis
    delays = problem.regression.products.layout.delays
    count = components.values.shape[1]
    by_delay = (np.eye(delays * count) if basis is None else basis).reshape(delays, count, whole.shape[1])
    draws = components.basis_errors(_BASIS_DRAWS)
    errors = sum(block.T @ draws @ block for block in by_delay)
    changes = whole @ errors
    changes[:, input_rows:] -= errors @ whole[input_rows:]
    return np.mean(changes**2, axis=0)


def _varies(problem: FitProblem, simulation: Simulation) -> np.ndarray:
    """Return which elements of B and K vary by more than rounding."""
    regression = problem.regression
    scale = np.outer(np.sum(regression.left**2, axis=1), np.sum(regression.right**2, axis=0))
    return simulation.operator_variance > _ROUNDING * scale


def _modes(
    problem: FitProblem,
    simulation: Simulation,
    reliability: Reliability,
    uncorrected: np.ndarray,
    gain: np.ndarray | None,
    critical: float,
    dt: float,
) -> dict[str, Any]:
    """Return the fields for the eigenvalues and their modes."""
    values = problem.regression.modes.values
    squares = simulation.eigenvalues.mean_square
    undetermined = np.array([doubt in _UNDETERMINED for doubt in reliability.doubts], bool)
    model_error = np.where(undetermined, np.inf, _MODEL_ERROR_MARGIN * reliability.model_error)

    def reach(row: Row, theory: np.ndarray, model_part: np.ndarray) -> np.ndarray:
        """Where the theory and the Monte Carlo are far apart, the larger of their two variances is used."""
        doubted = np.array([doubt != Doubt.NONE for doubt in reliability.doubts], bool)
        return np.hypot(
            critical * np.sqrt(np.where(doubted, np.fmax(squares[row], theory), squares[row])), model_part
        )

    theory = simulation.mode_variances
    polar = _polar(values)
    of_uncorrected = _polar(uncorrected)
    # An error in λ moves s = log λ by that error over |λ|, and the damping ratio by at most that over |s|.
    modulus = np.maximum(np.abs(values), np.finfo(float).eps)
    exponent_error = model_error / modulus
    speed = np.maximum(np.hypot(np.log(modulus), 2 * np.pi * polar.frequency), np.finfo(float).eps)
    frequency_reach = reach(Row.FREQUENCY, theory.frequency, exponent_error / (2 * np.pi))
    damping_reach = reach(Row.DAMPING, theory.damping, exponent_error / speed)

    shapes = mode_shapes(problem, simulation, gain)
    shape_error = np.where(undetermined, np.inf, 0)[:, None]
    joint = simulation.eigenvalues.mean[Row.PRODUCT]
    covariance = np.stack([squares[Row.REAL], joint, joint, squares[Row.IMAGINARY]], axis=1)
    return {
        "eigenvalues": values,
        "eigenvalue_interval": _complex_interval(
            values,
            reach(Row.REAL, theory.covariance[:, 0, 0], model_error),
            reach(Row.IMAGINARY, theory.covariance[:, 1, 1], model_error),
        ),
        "eigenvalue_covariance": covariance.reshape(-1, 2, 2),
        "uncorrected_eigenvalues": uncorrected,
        "frequency": polar.frequency / dt,
        "frequency_interval": _interval(polar.frequency, frequency_reach, 0, 0.5) / dt,
        "uncorrected_frequency": of_uncorrected.frequency / dt,
        "damping": polar.damping,
        "damping_interval": _interval(polar.damping, damping_reach, -1, 1),
        "uncorrected_damping": of_uncorrected.damping,
        "shapes": shapes.values,
        "shape_interval": _complex_interval(
            shapes.values,
            critical * shapes.errors.real + shape_error,
            critical * shapes.errors.imag + shape_error,
        ),
        "energy": energy_shares(problem),
        "doubts": tuple(map(str, reliability.doubts)),
    }


def _process_share(simulation: Simulation, input_rows: int) -> ProcessShare:
    total = simulation.mode_variances
    process = simulation.mode_process_variances
    return ProcessShare(
        operator=_share(simulation.operator_process_variance, simulation.operator_variance)[input_rows:],
        eigenvalues=_share(process.total, total.total),
        frequency=_share(process.frequency, total.frequency),
        damping=_share(process.damping, total.damping),
    )


def _verdicts(
    problem: FitProblem,
    simulation: Simulation,
    reliability: Reliability,
    features: tuple[str, ...],
    input_names: tuple[str, ...],
    tolerance: float,
) -> dict[str, Verdict]:
    """Compare the analytic variances with the Monte Carlo's, for elements and reliable eigenvalues."""
    if not problem.regression.order:
        return dict.fromkeys(
            ("analytic", "eigenvalues"), Verdict(NOT_APPLICABLE, reason="There is no operator.")
        )

    of_operator = simulation.operator
    on_elements = judge(
        simulation.operator_variance,
        of_operator.variance,
        of_operator.variance_error,
        tolerance,
        partial(element_name, features, inputs=input_names),
        _varies(problem, simulation),
    )

    of_eigenvalues = simulation.eigenvalues
    parts = [Row.REAL, Row.IMAGINARY]
    expected = np.diagonal(simulation.mode_variances.covariance, 0, 1, 2)
    reliable = np.array([doubt == Doubt.NONE for doubt in reliability.doubts])
    # A pair counts once, and a real eigenvalue has no imaginary part to compare.
    imaginary = problem.regression.modes.values.imag
    compared = reliable[:, None] & np.stack([imaginary >= 0, imaginary > 0], axis=1) & (expected > _ROUNDING)
    on_eigenvalues = judge(
        expected,
        of_eigenvalues.variance[parts].T,
        of_eigenvalues.variance_error[parts].T,
        tolerance,
        lambda index, part: f"{('Re', 'Im')[part]} λ{index + 1}",
        compared,
    )

    def explained(verdict: Verdict) -> Verdict:
        reason = "Some directions are too weak for a first-order theory. The intervals are the Monte Carlo's."
        return dataclasses.replace(verdict, reason=reason) if verdict.outcome == DISAGREES else verdict

    return {"analytic": explained(on_elements), "eigenvalues": explained(on_eigenvalues)}


def _state_space(problem: FitProblem, simulation: Simulation, model: Model) -> StateSpace:
    """Return the fit and its realizations in the form that forecasts use."""
    regression = problem.regression
    products = regression.products
    layout = products.layout
    signal = problem.signal
    coefficients = regression.coefficients[:, : regression.order + regression.outputs]
    sources = signal.sensors.in_use
    from_features = products.on_delayed_features(products.whitening.forward)
    function = model.dictionary if callable(model.dictionary) else None
    outputs = signal.values[:, : regression.outputs]
    return StateSpace(
        coefficients=coefficients,
        draws=coefficients + simulation.draws,
        input_map=regression.left[: layout.inputs * layout.delays, : regression.inputs],
        state_map=from_features @ layout.select_x().T @ regression.to_state,
        noise_loadings=sources.loadings,
        noise_correlation=sources.correlation,
        trend=signal.trend.kind,
        trend_starts=signal.trend.starts,
        has_process_noise=problem.process_noise is not None,
        projection=None if signal.components is None else signal.components.projection,
        component_basis=None if signal.components is None else signal.components.patterns,
        dictionary=function,
        lifted=None if function is None else np.asarray(lift(function, jnp.asarray(outputs))),
    )
