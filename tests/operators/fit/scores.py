"""How far the truth is from a fit, in units of the fit's own intervals."""

from collections import defaultdict

import numpy as np
from operators.fit.cases import DT, Case, MeasuredCase, Trial

import koopjax

QUANTITIES = ("elements", "frequency", "damping", "shapes")
# Modes of the truth that decay faster than this are no oscillations to speak of, as in EDMD's products.
_MOST_DAMPING = 0.3


def scaled_errors(truth: np.ndarray, interval: np.ndarray) -> list[float]:
    """Return each error over its interval's half width, which is at most 1 where the interval holds."""
    reach = (interval[..., 1] - interval[..., 0]) / 2
    varies = np.isfinite(reach) & (reach > 1e-9 * np.abs(truth).max())
    return list(np.abs(truth - interval.mean(axis=-1))[varies] / reach[varies])


def score(trial: Trial, fitted: koopjax.Fit, errors: dict[str, list[float]]) -> None:
    """Add one fit's scaled errors, and whether each true mode got a reliable eigenvalue."""
    operator = trial.operator_in(fitted.basis)
    if operator is not None and np.isfinite(fitted.operator_interval).all():
        parts = [] if fitted.inputs is None else [fitted.inputs.operator_interval]
        errors["elements"] += scaled_errors(operator, np.concatenate([*parts, fitted.operator_interval]))

    exponents = np.log(trial.eigenvalues.astype(complex))
    dampings = -exponents.real / np.abs(exponents)
    for mode in np.flatnonzero((exponents.imag > 0) & (dampings < _MOST_DAMPING)):
        nearest = np.abs(fitted.eigenvalues - trial.eigenvalues[mode]).argmin() if fitted.rank else None
        reliable = nearest is not None and fitted.reliable[nearest]
        errors["reliable"].append(reliable)
        if not reliable:
            continue
        frequency = exponents[mode].imag / (2 * np.pi * DT)
        for name, truth, interval in (
            ("frequency", frequency, fitted.frequency_interval[nearest]),
            ("damping", dampings[mode], fitted.damping_interval[nearest]),
        ):
            errors[name].append(abs(truth - interval.mean()) / (np.ptp(interval) / 2 + 1e-300))
        # A mode that lives in the squared features alone has no shape on the channels.
        if np.linalg.norm(trial.shapes[mode]) > 1e-6 * np.linalg.norm(trial.shapes):
            errors["shapes"] += shape_errors(trial.shapes[mode], fitted, nearest)


def shape_errors(truth: np.ndarray, fitted: koopjax.Fit, index: int) -> list[float]:
    """Scale and turn the true shape to match the fit's, with each channel weighed by its own motion."""
    shape = fitted.shapes[index]
    wide = fitted.state_space.component_basis is not None
    weights = 1.0 if wide else 1 / fitted.record.values[:, : len(shape)].var(axis=0)
    truth = truth * np.sum(weights * np.abs(shape) ** 2) / np.sum(weights * shape.conj() * truth)
    interval = fitted.shape_interval[index]
    return scaled_errors(truth.real, interval.real) + scaled_errors(truth.imag, interval.imag)


def measure(case: Case | MeasuredCase, seeds: range, samples: int = 300) -> dict[str, list[float]]:
    errors: dict[str, list[float]] = defaultdict(list)
    for seed in seeds:
        trial = case.trial(np.random.default_rng(seed))
        sigma = None if case.stated is None else case.stated * trial.sigma
        score(trial, koopjax.fit(trial.values, sigma, samples=samples, seed=seed, **trial.options), errors)
    return errors
