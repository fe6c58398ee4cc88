"""The number of states, and what the doubt about it adds to each interval.

Too few states bias a pole in a way that its Fisher information cannot see. So the order is chosen by
a penalised likelihood, and higher orders are fitted too. A pole's value is its mean over these fits, and its
movement among them counts as uncertainty.
"""

import numpy as np

from .innovations import Predictor, exponents_of, polish
from .poles import poles
from .pooling import Consensus, pooled
from .series import Series
from .subspace import Subspace, lag_gram

_MOST_ORDER = 72
_MOST_PARAMETERS = 2400
_MOST_NUMBERS = 4e7  # in the filtered signals of one step
_STEPS = 6
_HOPE = 6  # of deviance for each parameter dropped, that polishing may win back
_WORK = 2.5e9  # multiplications for the steps of one fit
_FINAL_WORK = 1.2e11  # the same for the two steps of a large fit that was chosen
_RIVALS = {0: 2.0, 1: 1.0, 2: 1.0, 4: 1.0}  # weights of the subspace fits, by strides above the best order


def horizon(series: Series) -> int:
    """Rows of past and of future: twice the order of the best autoregression, as far as the rows allow."""
    p, k = series.width, series.width + len(series.inputs)
    longest = max(span.stop - span.start for span in series.spans)
    afforded = max(series.length / (6 * k), min(series.length / (3 * k), 3))
    most = int(max(min(afforded, longest / 4, max(120 / k, 4), 60), 2))
    gram, count = lag_gram(series, most + 1)
    root = np.linalg.cholesky(gram + 1e-12 * np.trace(gram) * np.eye(len(gram)))
    deviances = 2 * count * np.log(np.diag(root)).reshape(-1, k)[:, :p].sum(axis=1)
    best = int(np.argmin(deviances + 2 * p * k * np.arange(most + 1)))
    return min(max(2 * best, 3, 16 // p), most)


def _criterion(fit: Predictor) -> float:
    """Each pair of states pays what noise would gain it with a chance of 1/rows² (Laurent and Massart)."""
    series = fit.series
    each, rarity = 2 * (series.width + len(series.sources)), 2 * np.log(series.length)
    price = each + 2 * np.sqrt(each * rarity) + 2 * rarity
    return fit.cost + fit.order / 2 * price * series.length / fit.freedom


def _steps(series: Series, order: int, work: float = _WORK) -> int:
    """Large fits get few steps or none. Their start is all but efficient, as they have many outputs."""
    size = order * (len(series.sources) + 1)
    return int(min(work / (size**2 * (series.length + size)), _STEPS))


def _stride(order: int) -> int:
    return max(2, 2 * round(order / 16))


def _pruned(fit: Predictor) -> Predictor:
    """Without the zeros that only cancel a pole. Such a pair fits one chance peak of the spectrum."""
    while len(fit.zeros) > 1 and _steps(fit.series, fit.order):
        trial = fit.without(int(fit.losses().argmin()))
        if _criterion(trial) > _criterion(fit) + _HOPE * (fit.parameters - trial.parameters):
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
    return [done[best] if order else _pruned(done[best]), *(done[n] for n in (*higher, *lower))]


def consensus(series: Series, past: int | None, order: int | None) -> tuple[Consensus, Subspace]:
    past = past or max(horizon(series), -(-(order or 0) // series.width) + 1)
    subspace = Subspace(series, past, past)
    best, *others = fits(subspace, order)
    steps = _steps(series, best.order)
    if steps < 2 <= _steps(series, best.order, _FINAL_WORK):
        best = polish(best, steps := max(_steps(series, best.order, 8 * _WORK), 2))
    rivals = [(1.0, exponents_of(fit.transition)) for fit in others if _steps(series, fit.order) > 1]
    for strides, weight in _RIVALS.items():
        if (n := best.order + strides * _stride(best.order)) <= subspace.most:
            rivals.append((weight, subspace.exponents(n)))
    return pooled(poles(best), rivals, 2.0 * (steps > 1)), subspace
