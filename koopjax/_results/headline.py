"""What a validation opens with: how far noise moves the operator and its modes, and what to do about it."""

from operator import attrgetter
from typing import NamedTuple

import numpy as np

from .._text import percent, to_spread, with_spread
from .comparison import Comparison
from .estimates import Eigenvalues, Inputs, Sources

_MOST_MODES = 3
_BALANCING_STEPS = 60
_ROUNDING = 1e-14
_SOURCES = {"noise": "random noise", "gain": "gain errors", "offset": "offsets"}


class Point(NamedTuple):
    claim: str
    detail: str = ""


class _Mode(NamedTuple):
    observed: complex
    match: int | None  # its place among the noisy eigenvalues, if it survives


def _unit_free(squares: np.ndarray) -> np.ndarray:
    """Weights d[i] / d[j] that make a sum over the elements of K independent of the features' units.

    They minimize the weighted sum of `squares`: Osborne's balancing, with half steps on all at once.
    """
    d, off = np.ones(len(squares)), squares - np.diag(np.diag(squares))
    for _ in range(_BALANCING_STEPS):
        into, out = (off.T @ d) / d, (off @ (1 / d)) * d
        linked = (into > 0) & (out > 0)
        d[linked] *= (into[linked] / out[linked]) ** 0.25
    return d[:, None] / d


def _damping(value: complex) -> float:
    rate = np.log(value)
    return float(-rate.real / abs(rate))


def _leading_modes(spectrum: Eigenvalues) -> list[_Mode]:
    """The record's most persistent pairs, each with the noisy pair that it becomes."""
    pairs = [z for z in spectrum.observed if z.imag > 0 and (abs(z) >= 0.9 or _damping(z) < 0.3)]
    pairs = [z for z in pairs if abs(z) >= 0.9 * min(abs(pairs[0]), 1)][:_MOST_MODES]
    observed, noisy = np.array(pairs, complex)[:, None], spectrum.analytic.mean
    near = (noisy.imag > 0) & (np.abs(np.angle(noisy) - np.angle(observed)) < np.angle(observed) / 4)
    distance = np.where(near, np.abs(noisy - observed), np.inf)
    matches: dict[int, int] = {}
    while np.isfinite(distance).any():
        row, column = map(int, np.unravel_index(distance.argmin(), distance.shape))
        matches[row], distance[row], distance[:, column] = column, np.inf, np.inf
    return [_Mode(z, matches.get(row)) for row, z in enumerate(pairs)]


def _move(before: float, mean: float, variance: float, unit: str = "") -> str:
    spread = float(np.sqrt(variance))
    return f"from {to_spread(before, spread)} to {with_spread(mean, spread)}{unit}"


def _mode(mode: _Mode, spectrum: Eigenvalues, dt: float | None) -> Point:
    value, k, law = mode.observed, mode.match, spectrum.empirical
    pair, cycles = f"{value.real:.6f} ± {value.imag:.6f}j", np.angle(value) / (2 * np.pi)
    if k is None:
        hertz = "" if dt is None else f" ({cycles / dt:.3g} Hz)"
        return Point(f"The record's own pair {pair}{hertz} does not survive this noise.")
    name = f"the pair {pair}" if dt is None else f"the {cycles / dt:.3g} Hz mode"
    damping = _move(100 * _damping(value), 100 * law.damping[k], 1e4 * law.damping_variance[k], "%")
    details = []
    if dt is not None and law.frequency is not None and law.frequency_variance is not None:
        moved = _move(cycles / dt, law.frequency[k], law.frequency_variance[k], " Hz")
        details.append(f"Its frequency goes {moved}.")
    if spectrum.ambiguous[k] >= 0.05:
        details.append(f"In {spectrum.ambiguous[k]:.0%} of realizations it could be taken for a neighbour.")
    return Point(f"The damping of {name} goes {damping}.", " ".join(details))


def _slowest_decay(spectrum: Eigenvalues) -> list[Point]:
    """For a fit without modes. An eigenvalue at 1 only holds the channels' steady levels."""
    law = spectrum.empirical
    for value in spectrum.observed[np.abs(spectrum.observed - 1) > 1e-6][:1]:
        k = np.abs(spectrum.analytic.mean - value).argmin()
        if not value.imag:
            moved = _move(value.real, law.mean[k].real, law.covariance[k, 0, 0])
            return [Point(f"No mode oscillates for long. The leading eigenvalue goes {moved}.")]
    return []


def _inputs(inputs: Inputs, errors: np.ndarray, weights: np.ndarray) -> Point:
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.nan_to_num(np.sqrt((errors @ weights) / (inputs.operator**2 @ weights)), posinf=np.inf)
    worst = shares.argmax()
    moved = "more than its own size" if shares[worst] > 1 else percent(shares[worst])
    others = "Those of the other inputs move less." if len(shares) > 1 else ""
    return Point(f"It moves the effect of the input {inputs.names[worst]!r} by {moved}.", others)


def _shares(sources: Sources | None, weights: np.ndarray) -> dict[str, float]:
    """Of K's variance. Heavy tails are a property of the random noise, so they count with it."""
    if sources is None:
        return {}
    parts = {name: float(np.sum(weights * part)) for name, part in vars(sources).items()}
    parts["noise"] += parts.pop("tails")
    total = sum(parts.values())
    return {name: part / total for name, part in parts.items() if part > 0 < total}


def _advice(result: Comparison, shifted: str, shares: dict[str, float], has_modes: bool) -> Point:
    """`shifted` names what noise shifts by more than it spreads it, if anything."""
    if shifted:
        estimator = "--estimator total-least-squares" + (" with a --rank" if result.basis is None else "")
        remedy = estimator if result.settings["estimator"] == "least-squares" else "a lower --rank"
        remedy = f"try {remedy}, or better sensors"
        reason = f"The shift in {shifted} outweighs its spread, and a longer record will not cure that."
    elif shares and shares.get("noise", 0) < 0.5:
        remedy = "calibrate the sensors"
        reason = "Their fixed errors outweigh the random noise, and a longer record will not cure that."
    else:
        remedy = "record for longer, or ask `koopjax budget` which sensors to improve"
        reason = "The error is mostly spread, not bias."
    intervals = " `koopjax modes` gives intervals for the true modes." if has_modes else ""
    return Point(f"If that is too much, {remedy}.", reason + intervals)


def _operator(operator: np.ndarray, errors: np.ndarray, variance: np.ndarray, weights: np.ndarray) -> Point:
    size, error, spread = (np.sum(weights * part) for part in (operator**2, errors, variance))
    opening = "Noise of this size, added to the record, moves K by"
    if error > size:
        return Point(f"{opening} more than its own size.")
    whole, scatter, shift = (percent(np.sqrt(part / size)) for part in (error, spread, abs(error - spread)))
    parts = "" if errors is variance else f"That is a spread of {scatter} and a shift (bias) of {shift}. "
    clear = f"{np.sum(np.abs(operator) > 2 * np.sqrt(errors)):,} of {errors.size:,}"
    return Point(f"{opening} {whole}.", f"{parts}Elements that are over twice their error: {clear}.")


def _shifts_damping(mode: _Mode, spectrum: Eigenvalues) -> bool:
    law, k = spectrum.empirical, mode.match
    return (
        k is None or (law.damping[k] - _damping(mode.observed)) ** 2 > law.damping_variance[k] > _ROUNDING**2
    )


def headline(result: Comparison) -> list[Point]:
    """The Monte Carlo's findings at one level of noise. The last point is the advice."""
    # A corrected fit lies apart from its realizations by the correction, which is no error.
    corrected = result.settings["estimator"] == "noise-corrected"
    measure = attrgetter("variance" if corrected else "mean_square_error")
    errors, variance = measure(result.empirical), result.empirical.variance
    weights = _unit_free(result.operator**2 + errors)
    if np.sum(weights * variance) <= _ROUNDING**2 * np.sum(weights * result.operator**2):
        return [Point("This noise does not move K.")]
    points, modes = [_operator(result.operator, errors, variance, weights)], []
    shifted = "K" if np.sum(weights * errors) > 2 * np.sum(weights * variance) else ""
    if result.inputs is not None:
        points.append(_inputs(result.inputs, measure(result.inputs.empirical), weights[0]))
    if (shares := _shares(result.sources, weights)).keys() - {"noise"}:
        listed = ", ".join(f"{_SOURCES[name]} {share:.0%}" for name, share in shares.items())
        points.append(Point(f"The variance of K by source: {listed}."))
    if (spectrum := result.eigenvalues) is not None:
        modes = _leading_modes(spectrum)
        points += [_mode(mode, spectrum, result.record.dt) for mode in modes] or _slowest_decay(spectrum)
        if not (shifted or corrected) and any(_shifts_damping(mode, spectrum) for mode in modes):
            shifted = "damping"
    return [*points, _advice(result, shifted, shares, bool(modes))]
