"""The number of states, and what the doubt about it adds to each interval.

Too few states bias a pole in a way that its Fisher information cannot see. So the order is chosen by
Akaike's criterion, which errs on the high side, and two higher orders are fitted too. A pole's value is its
mean over these fits, and its movement among them counts as uncertainty.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import special

from .innovations import Predictor, exponents_of, polish
from .poles import Poles, poles
from .series import Series
from .subspace import Subspace, lag_gram

_MOST_ORDER = 72
_MOST_PARAMETERS = 2400
_MOST_NUMBERS = 4e7  # in the filtered signals of one step
STEPS = 6
HOPE = 6
PRUNE = True
_WORK = 2.5e9  # multiplications for the steps of one fit
_FINAL_WORK = 1.2e11  # the same for the two steps of a large fit that was chosen
_NEAR, _SHIFT = 7.0, 0.2  # of a line's half-width
_FALSE_ALARM = 1e-3
PENALTY = 2.0
SUPPORT = 0.5
FAR = 4


def horizon(series: Series) -> int:
    """Rows of past and of future: twice the order of the best autoregression, as far as the rows allow."""
    p, k = series.width, series.width + len(series.inputs)
    longest = max(span.stop - span.start for span in series.spans)
    most = int(
        max(
            min(
                max(series.length / (6 * k), min(series.length / (3 * k), 3)),
                longest / 4,
                max(120 / k, 4),
                60,
            ),
            2,
        )
    )
    gram, count = lag_gram(series, most + 1)
    root = np.linalg.cholesky(gram + 1e-12 * np.trace(gram) * np.eye(len(gram)))
    deviances = 2 * count * np.log(np.diag(root)).reshape(-1, k)[:, :p].sum(axis=1)
    best = int(np.argmin(deviances + 2 * p * k * np.arange(most + 1)))
    return min(max(2 * best, 3, 16 // p), most)


def _criterion(fit: Predictor) -> float:
    """Each pair of states pays what noise would gain it with a chance of 1/rows² (Laurent and Massart)."""
    series = fit.series
    each, rarity = 2 * (series.width + len(series.sources)), PENALTY * np.log(series.length)
    price = each + 2 * np.sqrt(each * rarity) + 2 * rarity
    return fit.cost + fit.order / 2 * price * series.length / fit.freedom


def _steps(series: Series, order: int, work: float = _WORK) -> int:
    """Large fits get few steps or none. Their start is all but efficient, as they have many outputs."""
    size = order * (len(series.sources) + 1)
    return int(min(work / (size**2 * (series.length + size)), STEPS))


def _stride(order: int) -> int:
    return max(2, 2 * round(order / 16))


def _pruned(fit: Predictor) -> Predictor:
    """Without the zeros that only cancel a pole. Such a pair fits one chance peak of the spectrum."""
    while len(fit.zeros) > 1 and _steps(fit.series, fit.order):
        trial = fit.without(int(fit.losses().argmin()))
        if _criterion(trial) > _criterion(fit) + HOPE * (fit.parameters - trial.parameters):
            break
        trial = polish(trial, min(_steps(fit.series, trial.order), 3))
        if _criterion(trial) > _criterion(fit):
            break
        fit = trial
    return fit


def fits(subspace: Subspace, order: int | None) -> list[Predictor]:
    """The fit of the best order, or of the one given, and up to two of higher orders."""
    series, done = subspace.series, dict[int, Predictor]()
    each = len(series.sources) + 1
    most = min(series.length / 5, _MOST_ORDER, _MOST_PARAMETERS / each)
    most = min(most, max(_MOST_NUMBERS / each / series.length, 16))
    most = max(min(subspace.most, max(int(most), order or 0)), 1)

    def fitted(n: int) -> float:
        if n not in done:
            done[n] = polish(subspace.start(n), _steps(series, n))
        return _criterion(done[n])

    # Wachter's edge: the largest squared canonical correlation that noise gives.
    crowding = min(len(subspace.correlations) / subspace.count, 0.45)
    edge = 4 * crowding * (1 - crowding)
    best = min(order or max(int(np.sum(subspace.correlations**2 > edge)), 2), most)
    step = _stride(best)
    while True:
        higher = [n for n in (best + step, best + 2 * step) if n <= most]
        better = min([best, *higher], key=fitted)
        if better == best and best > step + 1 and order is None and _steps(series, best):
            better = min(best, best - step, key=fitted)
        if better == best or order is not None:
            break
        best = better
    lower = [best - step] if len(higher) < 2 and best - step in done else []
    return [done[best] if order or not PRUNE else _pruned(done[best]), *(done[n] for n in (*higher, *lower))]


@dataclass(frozen=True, eq=False)
class Consensus:
    """The poles of the best order, each pooled with its like at the other orders.

    Attributes:
        exponents: For each row of the series.
        covariance: Of their real and imaginary parts.
        weak: No stronger than the best that noise would offer.
        fragile: Missing at the other orders.
    """

    best: Poles
    exponents: Complex[np.ndarray, " m"]
    covariance: Float[np.ndarray, "m 2 2"]
    weak: Bool[np.ndarray, " m"]
    fragile: Bool[np.ndarray, " m"]

    @property
    def errors(self) -> Float[np.ndarray, " m"]:
        return np.sqrt(np.trace(self.covariance, axis1=1, axis2=2) / 2)


def _evidence_needed(fit: Predictor) -> float:
    series = fit.series
    freedom = 2 * (series.width + len(series.sources))
    return float(special.chdtri(freedom, _FALSE_ALARM / series.length)) * series.length / fit.freedom


def _hidden(best: Poles) -> Float[np.ndarray, " m"]:
    """The standard error that an unseen neighbour adds to each pole.

    Where sharp poles crowd and outnumber the outputs, which then cannot tell them by shape, two modes within
    a line's width come out as one between them. That shift is a part of the width, and cannot be many times
    the pole's error, or the fit would have shown both.
    """
    rates, turns = -best.exponents.real, best.exponents.imag
    sharp = np.abs(rates) < turns / 4
    neighbours = np.sum(sharp & (np.abs(turns - turns[:, None]) < _NEAR * rates[:, None]), axis=1) - sharp
    crowded = (neighbours >= 2) & (np.count_nonzero(sharp) > best.fit.series.width)
    return crowded * np.minimum(_SHIFT * rates, 1.5 * best.errors)


def pooled(best: Poles, rivals: list[tuple[float, np.ndarray]], weight: float) -> Consensus:
    """`rivals` are weights and exponents. `weight` is that of the best fit's own."""
    exponents, covariance = (
        best.exponents.copy(),
        best.covariance + _hidden(best)[:, None, None] ** 2 * np.eye(2),
    )
    fragile = np.zeros(len(exponents), bool)
    for k, pole in enumerate(best.exponents):
        values, weights = [pole], [weight + 1e-9]
        reach = 3 * best.errors[k] + abs(pole.real) / 2 + 1 / best.fit.series.length
        for share, other in rivals:
            like = other[np.abs(other - pole).argmin()]
            mutual = np.abs(best.exponents - like).argmin() == k and (like.imag > 0) == (pole.imag > 0)
            if mutual and abs(like - pole) < reach:
                values, weights = [*values, like], [*weights, share]
        fragile[k] = sum(weights[1:]) < SUPPORT * sum(share for share, _ in rivals)
        exponents[k] = pole + np.average(np.subtract(values, pole), weights=weights)
        moved = np.array([np.real(values - exponents[k]), np.imag(values - exponents[k])])
        covariance[k] += (moved * weights) @ moved.T / sum(weights)
    return Consensus(best, exponents, covariance, best.evidence < _evidence_needed(best.fit), fragile)


def consensus(series: Series, past: int | None, order: int | None) -> tuple[Consensus, Subspace]:
    past = past or max(horizon(series), -(-(order or 0) // series.width) + 1)
    subspace = Subspace(series, past, past)
    best, *others = fits(subspace, order)
    steps = _steps(series, best.order)
    if steps < 2 <= _steps(series, best.order, _FINAL_WORK):
        best = polish(best, steps := max(_steps(series, best.order, 8 * _WORK), 2))
    rivals = [(1.0, exponents_of(fit.transition)) for fit in others if _steps(series, fit.order) > 1]
    for weight, n in zip(
        (2.0, 1.0, 1.0, 1.0), (best.order + k * _stride(best.order) for k in (0, 1, 2, FAR)), strict=True
    ):
        if n <= subspace.most:
            rivals.append((weight, subspace.exponents(n)))
    return pooled(poles(best), rivals, 2.0 * (steps > 1)), subspace
