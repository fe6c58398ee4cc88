"""Whether each theory agrees with the Monte Carlo and, where it does not, why."""

import dataclasses
from functools import partial

import numpy as np
from jax import Array

from .._montecarlo.program import Theory
from .._montecarlo.study import Study
from .._results.comparison import element_name
from .._results.estimates import Eigenvalues, Empirical
from .._results.verdict import DISAGREES, NOT_APPLICABLE, Verdict, judge, variance_error
from .sensing import channel_deviations

# An eigenvalue's variance below this is the rounding of the eigen-solver.
_EIGENVALUE_FLOOR = 1e-28
# Noise below this share of a channel's size is not resolved, as a fit's own rounding is a few times epsilon.
_RESOLVED_NOISE = 1e3 * np.finfo(float).eps

# The rest only choose which cause a message names, once a verdict is "disagrees". They are judgements.
_LARGE_ROTATION = 0.1  # radians, of the last direction that a rank keeps
_MOSTLY = 0.5  # the share of an element's variance at which calibration errors rule it
_NOTABLE_TAILS = 0.1  # the share of an element's variance that heavy tails supply
_HEAVY_KURTOSIS = 0.02  # excess kurtosis for each pair, at which single samples move the Gram matrix
_ALL_NOISE = 0.99  # the noise's share of X'X
_FEW_PAIRS_A_REGRESSOR = 10

_TRUST = "Trust the Monte Carlo."


def noise_is_below_rounding(study: Study, sigma: np.ndarray) -> bool:
    """Return whether all the noise is too small for float64 to carry through a fit on a Gram matrix."""
    if study.program.model.has_closed_form or not sigma.any():
        return False
    values = study.record.values
    sizes = np.maximum(values.max(axis=0), -values.min(axis=0))
    return bool((channel_deviations(sigma) < _RESOLVED_NOISE * sizes).all())


def _why_published_fails(study: Study, noise_share: float) -> str:
    model = study.program.model
    if model.squares_noise:
        return "It ignores the signal, and gives x² the variance 3σ⁴ where a squared reading has 4x²σ² + 2σ⁴."
    signal = f"{1 - noise_share:.1%}" if noise_share > 0.001 else "over 99.9%"
    noise = (
        "pure noise" if model.white_gaussian_only else "pure, white Gaussian noise from calibrated sensors"
    )
    return f"It holds only for {noise}, and here signal is {signal} of X'X, averaged over directions."


def why_analytic_fails(study: Study, theory: Theory, sigma: np.ndarray) -> str:
    """Return the first cause that is present, in the order of how surely each one breaks the comparison."""
    model = study.program.model
    pairs = int(study.data.pair_count)
    regressors, order = theory.mean.shape
    if noise_is_below_rounding(study, sigma):
        return (
            "Sigma is at the floating-point resolution of the record, so the Monte Carlo measures its own "
            "rounding. Trust the theory, or give the sensors' real sigma."
        )
    if theory.subspace_rotation is not None and not theory.subspace_rotation < _LARGE_ROTATION:
        return (
            f"Rank {order} cuts between two directions of nearly equal strength, which noise mixes. "
            f"Choose a rank at a gap in the singular values, as rank 'auto' does. {_TRUST}"
        )
    sources = np.zeros((4, 1, 1)) if theory.sources is None else np.abs(theory.sources)
    _, tails, gain, offset = sources / np.where(theory.variance > 0, theory.variance, 1)
    miscalibrated = (gain + offset).max() > _MOSTLY
    filled = round(float(theory.noise_share) * regressors)
    if filled and theory.noise_share < _ALL_NOISE:
        some = f"About {filled} of the {regressors} directions of the fit hold only noise"
        if miscalibrated:
            return f"{some}, and calibration errors change how it acts there. Keep fewer, by a rank. {_TRUST}"
        if model.rank is None:
            return f"{some}, and with no rank the fit follows it. Give a rank, such as rank 'auto'. {_TRUST}"
        return f"{some}. Lower the rank. {_TRUST}"
    if miscalibrated:
        return f"The calibration errors are so large that they change how the noise acts. {_TRUST}"
    if tails.max() > _NOTABLE_TAILS or study.data.cumulants[0] > _HEAVY_KURTOSIS * pairs:
        return f"The tails are so heavy that single samples move the fit of so few rows. {_TRUST}"
    if theory.noise_share >= _ALL_NOISE or pairs < _FEW_PAIRS_A_REGRESSOR * regressors:
        return f"The record is too short for its {regressors} directions. Use a longer one. {_TRUST}"
    return f"The noise is too large for an expansion about the mean. {_TRUST}"


def _explained(verdict: Verdict, reason: str) -> Verdict:
    return dataclasses.replace(verdict, reason=reason) if verdict.outcome == DISAGREES else verdict


def on_operator(
    study: Study, theory: Theory, empirical: Empirical, floor: np.ndarray, reason: str
) -> dict[str, Verdict]:
    """Return the verdicts on both theories' variances of K. `reason` is `why_analytic_fails`."""
    name = partial(element_name, study.features, inputs=study.input_names)
    tolerance = study.settings["tolerance"]

    def compare(variance: Array) -> Verdict:
        predicted = np.asarray(variance)
        compared = np.isfinite(predicted) & (np.maximum(predicted, empirical.variance) > floor)
        return judge(predicted, empirical.variance, empirical.variance_error, tolerance, name, compared)

    if theory.published is None:
        published = Verdict(NOT_APPLICABLE, reason="It covers only least-squares DMD and quadratic EDMD.")
    else:
        published = compare(theory.published.variance)
        published = _explained(published, _why_published_fails(study, float(theory.noise_share)))
    return {"analytic": _explained(compare(theory.variance), reason), "published": published}


def on_eigenvalues(spectrum: Eigenvalues, count: float, tolerance: float, reason: str) -> Verdict:
    """Return the verdict on the variances of the reliable eigenvalues' real and imaginary parts."""
    predicted = np.diagonal(spectrum.analytic.covariance, 0, 1, 2)
    found = np.diagonal(spectrum.empirical.covariance, 0, 1, 2)
    # A pair counts once, and a real eigenvalue has no imaginary part to compare.
    imaginary = spectrum.analytic.mean.imag
    distinct = np.stack([imaginary >= 0, imaginary > 0], axis=1)
    compared = spectrum.reliable[:, None] & distinct & (predicted > _EIGENVALUE_FLOOR)
    if not compared.any():
        return Verdict(NOT_APPLICABLE, reason="No eigenvalue both varies and stands clear of the others.")

    def name(k: int, part: int) -> str:
        return f"{('Re', 'Im')[part]} λ{k + 1}"

    error = variance_error(spectrum.kurtosis, count)
    verdict = _explained(judge(predicted, found, error, tolerance, name, compared), reason)
    if crowded := int(np.sum(~spectrum.reliable)):
        left_out = f"{crowded} of {len(imaginary)} are too crowded or too weak for first order"
        verdict = dataclasses.replace(
            verdict, reason=f"{verdict.reason} {left_out}, and were not compared.".strip()
        )
    return verdict
