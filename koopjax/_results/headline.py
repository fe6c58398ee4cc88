"""The sentences that open a validation: how far noise moves the operator and its modes, and what helps.

The thresholds here are judgements. They decide only which findings are put into words, and no stored number
depends on them.
"""

from typing import NamedTuple

import numpy as np

from .._text import percent, to_spread, with_spread
from .comparison import Comparison
from .estimates import Eigenvalues, Inputs, Sources

# Each mode takes a sentence or two, so more than this many would bury the advice.
_MOST_MODES = 3
# A pair of eigenvalues counts as a mode if it keeps this share of its amplitude at each step, or if it is
# damped less than this. Other pairs usually fit noise. The same share sets how far below the leading pair's
# modulus another may be.
_LASTING_MODULUS = 0.9
_LASTING_DAMPING = 0.3
# Under noise, a pair is still the same mode if its frequency has moved by less than this share.
_LARGEST_FREQUENCY_SHIFT = 0.25
# Confusion with a neighbour is mentioned from this share of realizations, where it reaches a 95% interval.
_NOTABLE_AMBIGUITY = 0.05
# An eigenvalue this close to 1 holds the channels' steady levels, and is no decay.
_STEADY_DISTANCE = 1e-6
# A relative scatter below this is the rounding of float64 arithmetic.
_ROUNDING = 1e-14
# Balancing only has to settle the two digits that are printed.
_BALANCING_STEPS = 60

_SOURCE_NAMES = {"noise": "random noise", "gain": "gain errors", "offset": "offsets"}


class Point(NamedTuple):
    """One finding: a sentence that can stand alone, and any sentences that explain it."""

    claim: str
    detail: str = ""


class OperatorError(NamedTuple):
    """The root-mean-square error of K as a share of its size, where total² = scatter² + bias²."""

    total: float
    scatter: float
    bias: float


class _Mode(NamedTuple):
    """An eigenvalue of the record's own fit, and its index among the noisy ones, or None if it is lost."""

    observed: complex
    match: int | None


def _balancing_weights(squares: np.ndarray) -> np.ndarray:
    """Return weights d[i] / d[j] that make a sum over the elements of K independent of the features' units.

    They minimize Σ squares[i, j] · d[i] / d[j]. This is Osborne's balancing, with half steps on all the
    features at once.
    """
    scales = np.ones(len(squares))
    off_diagonal = squares - np.diag(np.diag(squares))
    for _ in range(_BALANCING_STEPS):
        column_sums = (off_diagonal.T @ scales) / scales
        row_sums = (off_diagonal @ (1 / scales)) * scales
        linked = (column_sums > 0) & (row_sums > 0)
        scales[linked] *= (column_sums[linked] / row_sums[linked]) ** 0.25
    return scales[:, None] / scales


def _relative_size(squares: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return √(squares / reference), which is 0 where both are 0 and infinite where only the reference is."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(squares == 0, 0.0, np.sqrt(squares / reference))


def operator_error(operator: np.ndarray, squared_errors: np.ndarray, variance: np.ndarray) -> OperatorError:
    """Sum the errors of all the elements of K, with the features' units balanced out."""
    weights = _balancing_weights(operator**2 + squared_errors)
    total = np.sum(weights * squared_errors)
    scatter = np.sum(weights * variance)
    parts = np.array([total, scatter, abs(total - scatter)])
    return OperatorError(*_relative_size(parts, np.sum(weights * operator**2)).tolist())


def share_text(share: float) -> str:
    """Return a share of K's size as a percentage. Beyond the whole, its digits would mean nothing."""
    if share > 1:
        return "over 100%"
    return percent(0 if share <= _ROUNDING else share)


def _damping_ratio(eigenvalue: complex) -> float:
    exponent = np.log(eigenvalue)
    return float(-exponent.real / abs(exponent))


def _leading_modes(spectrum: Eigenvalues) -> list[_Mode]:
    """Return the record's most persistent pairs, each with the noisy pair that it becomes."""
    pairs = [
        value
        for value in spectrum.observed
        if value.imag > 0 and (abs(value) >= _LASTING_MODULUS or _damping_ratio(value) < _LASTING_DAMPING)
    ]
    pairs = [value for value in pairs if abs(value) >= _LASTING_MODULUS * min(abs(pairs[0]), 1)][:_MOST_MODES]
    observed = np.array(pairs, complex)[:, None]
    noisy = spectrum.analytic.mean
    frequency_shift = np.abs(np.angle(noisy) / np.angle(observed) - 1)
    is_candidate = (noisy.imag > 0) & (frequency_shift < _LARGEST_FREQUENCY_SHIFT)
    distance = np.where(is_candidate, np.abs(noisy - observed), np.inf)
    # The closest two are matched first, and each eigenvalue is used once.
    matches: dict[int, int] = {}
    while np.isfinite(distance).any():
        row, column = map(int, np.unravel_index(distance.argmin(), distance.shape))
        matches[row] = column
        distance[row] = np.inf
        distance[:, column] = np.inf
    return [_Mode(value, matches.get(row)) for row, value in enumerate(pairs)]


def _from_to(before: float, mean: float, variance: float, unit: str = "") -> str:
    deviation = float(np.sqrt(variance))
    return f"from {to_spread(before, deviation)}{unit} to {with_spread(mean, deviation)}{unit}"


def _operator_point(result: Comparison, error: OperatorError) -> Point:
    """Say how far the noise moves K as a whole, and how that splits into scatter and bias."""
    opening = "Noise of this size, added to the record, moves the operator K by"
    if error.total > 1:
        return Point(f"{opening} more than its own size.")
    squared_errors = result._squared_errors(result.empirical)
    clear = np.sum(np.abs(result.operator) > 2 * np.sqrt(squared_errors))
    detail = f"{clear:,} of its {squared_errors.size:,} elements are over twice their error."
    if not result._is_noise_corrected():
        detail = (
            f"That combines a scatter of {percent(error.scatter)} between noisy records with a bias of "
            f"{percent(error.bias)}. {detail}"
        )
    return Point(f"{opening} {percent(error.total)}.", detail)


def _input_point(inputs: Inputs, squared_errors: np.ndarray, feature_weights: np.ndarray) -> Point:
    """Name the input whose row of B moves most, as a share of its size."""
    shares = _relative_size(squared_errors @ feature_weights, inputs.operator**2 @ feature_weights)
    worst = shares.argmax()
    moved = "more than its own size" if shares[worst] > 1 else percent(shares[worst])
    others = "The effects of the other inputs move less." if len(shares) > 1 else ""
    return Point(f"It moves the effect of the input {inputs.names[worst]!r} by {moved}.", others)


def _mode_point(mode: _Mode, spectrum: Eigenvalues, dt: float | None) -> Point:
    """Say how the noise moves one mode's damping and frequency, or that it destroys the mode."""
    pair = f"{mode.observed.real:.6f} ± {mode.observed.imag:.6f}j"
    frequency = None if dt is None else float(np.angle(mode.observed)) / (2 * np.pi * dt)
    name = f"the pair of eigenvalues {pair}" if frequency is None else f"the {frequency:.3g} Hz mode"
    index = mode.match
    if index is None:
        return Point(f"The record's own fit has {name}, which does not survive this noise.")
    moments = spectrum.empirical
    damping = _from_to(
        100 * _damping_ratio(mode.observed),
        100 * moments.damping[index],
        100**2 * moments.damping_variance[index],
        "%",
    )
    details = []
    if frequency is not None and moments.frequency is not None and moments.frequency_variance is not None:
        moved = _from_to(frequency, moments.frequency[index], moments.frequency_variance[index], " Hz")
        details.append(f"Its frequency goes {moved}.")
    if spectrum.ambiguous[index] >= _NOTABLE_AMBIGUITY:
        details.append(
            f"In {spectrum.ambiguous[index]:.0%} of the noisy fits it could be taken for a neighbour."
        )
    return Point(f"The damping of {name} goes {damping}.", " ".join(details))


def _slowest_decay_points(spectrum: Eigenvalues) -> list[Point]:
    """For a fit without modes, describe its leading eigenvalue if that is real."""
    changing = spectrum.observed[np.abs(spectrum.observed - 1) > _STEADY_DISTANCE]
    if not changing.size or changing[0].imag:
        return []
    index = np.abs(spectrum.analytic.mean - changing[0]).argmin()
    moments = spectrum.empirical
    moved = _from_to(changing[0].real, moments.mean[index].real, moments.covariance[index, 0, 0])
    return [Point(f"This fit holds no lasting oscillation. Its leading eigenvalue goes {moved}.")]


def _variance_shares(sources: Sources | None, weights: np.ndarray) -> dict[str, float]:
    """Return each source's share of the variance of K. Heavy tails count with the random noise."""
    if sources is None:
        return {}
    parts = {name: float(np.sum(weights * part)) for name, part in vars(sources).items()}
    parts["noise"] += parts.pop("tails")
    total = sum(parts.values())
    return {name: part / total for name, part in parts.items() if part > 0 and total > 0}


def _damping_is_biased(mode: _Mode, spectrum: Eigenvalues) -> bool:
    """Return whether noise loses the mode, or shifts its damping by more than it scatters it."""
    if mode.match is None:
        return True
    bias = spectrum.empirical.damping[mode.match] - _damping_ratio(mode.observed)
    scatter = np.sqrt(spectrum.empirical.damping_variance[mode.match])
    return bool(abs(bias) > scatter > _ROUNDING)


def _advice(result: Comparison, biased: str | None, shares: dict[str, float]) -> Point:
    """Return the remedy for the largest part of the error. `biased` names what has more bias than scatter."""
    if biased is not None:
        if result.settings["estimator"] != "least-squares":
            option = "a lower --rank"
        elif result.basis is None:
            option = "--estimator total-least-squares with a --rank"
        else:
            option = "--estimator total-least-squares"
        remedy = f"try {option}, or better sensors"
        reason = f"The bias in {biased} outweighs the scatter, and a longer record will not cure that."
    elif shares and shares.get("noise", 0) < 0.5:
        remedy = "calibrate the sensors"
        reason = "Their fixed errors outweigh the random noise, and a longer record will not cure that."
    else:
        remedy = "record for longer, or ask `koopjax budget` which sensors to improve"
        reason = "The error is mostly scatter, not bias."
    return Point(f"If that is too much, {remedy}.", reason)


def headline(result: Comparison, delays_needed: int | None = None) -> list[Point]:
    """Return the Monte Carlo's findings at one level of noise, with the advice last.

    `delays_needed` is given if the record has an oscillation that the fit cannot hold, which is said first.
    """
    points = []
    if delays_needed is not None:
        claim = "The record oscillates, but this fit has too few delays to hold it."
        points.append(Point(f"{claim} Try --delays {delays_needed}."))
    squared_errors = result._squared_errors(result.empirical)
    error = operator_error(result.operator, squared_errors, result.empirical.variance)
    if error.scatter <= _ROUNDING:
        return [*points, Point("This noise does not move the operator K.")]
    points.append(_operator_point(result, error))

    weights = _balancing_weights(result.operator**2 + squared_errors)
    if result.inputs is not None:
        # Any row of the weights puts the features on one scale, up to a factor that cancels.
        points.append(
            _input_point(result.inputs, result._squared_errors(result.inputs.empirical), weights[0])
        )
    shares = _variance_shares(result.sources, weights)
    if shares.keys() - {"noise"}:
        listed = ", ".join(f"{_SOURCE_NAMES[name]} {share:.0%}" for name, share in shares.items())
        points.append(Point(f"The variance of K by source: {listed}."))

    is_mostly_bias = np.sum(weights * squared_errors) > 2 * np.sum(weights * result.empirical.variance)
    biased = "K" if is_mostly_bias else None
    if (spectrum := result.eigenvalues) is not None:
        modes = _leading_modes(spectrum)
        points += [_mode_point(mode, spectrum, result.record.dt) for mode in modes]
        if not modes and delays_needed is None:
            points += _slowest_decay_points(spectrum)
        shifts_damping = any(_damping_is_biased(mode, spectrum) for mode in modes)
        if biased is None and shifts_damping and not result._is_noise_corrected():
            biased = "damping"
    return [*points, _advice(result, biased, shares)]
