"""The choice of the model order, which is the number of states.

Too few states bias a pole in a way that its Fisher information cannot see. So the order is chosen by a
penalised likelihood, higher orders are fitted too, and each pole is averaged over all of these fits.
"""

import math

import numpy as np

from .innovations import Predictor, exponents_of, levenberg_marquardt
from .order_averaging import Alternative, AveragedPoles, average_over_orders
from .poles import poles_of
from .series import Series
from .subspace import Subspace, lagged_gram

# These limits on the order bound time and memory. Only a grid with dozens of visible modes reaches them.
_MAX_ORDER = 72
_MAX_PARAMETERS = 2400  # The information matrix is this size squared.
_MAX_SIGNAL_VALUES = 4e7  # The filtered signals of one step then take 320 MB.
_ORDER_ALWAYS_AFFORDED = 16  # However long the series is, that last limit allows this order.
_MIN_ROWS_PER_STATE = 5

# The steps of one fit may take this many multiplications. Large fits therefore get few steps or none, which
# costs little: they have many outputs, and with many outputs the subspace start is nearly efficient.
_MAX_STEPS = 6
_WORK_PER_FIT = 2.5e9
_WORK_FOR_CHOSEN_FIT = 8 * _WORK_PER_FIT
_WORK_FOR_TWO_STEPS = 1.2e11  # The chosen fit gets at least two steps if they cost no more than this.

# Dropping a zero is tried only if it costs less than this much deviance for each parameter dropped, as
# refitting seldom wins back more. A higher value costs time, and a lower one leaves chance poles in.
_RECOVERABLE_DEVIANCE = 6
_STEPS_AFTER_PRUNING = 3

# The weights in the average over orders (tuned). Fits of the chosen order count double. The subspace fits
# are keyed by the number of strides above the chosen order.
_CHOSEN_WEIGHT = 2.0
_OTHER_FIT_WEIGHT = 1.0
_SUBSPACE_WEIGHTS = {0: 2.0, 1: 1.0, 2: 1.0, 4: 1.0}

# Limits on the horizon, in columns of the past, which are rows × signals. Few columns miss slow dynamics,
# and many make the canonical correlations of noise large.
_MIN_PAST_COLUMNS = 16
_MAX_PAST_COLUMNS = 120
_MAX_HORIZON = 60


def choose_horizon(series: Series) -> int:
    """Return the rows of past and of future: twice the order of the best autoregression, within limits.

    The autoregression is chosen by Akaike's criterion.
    """
    outputs = series.output_count
    signals = series.signal_count
    # Six rows for each column of the past, or three if that is what it takes to reach a horizon of 3.
    afforded = max(series.length / (6 * signals), min(series.length / (3 * signals), 3))
    limits = (afforded, series.longest_span / 4, max(_MAX_PAST_COLUMNS / signals, 4), _MAX_HORIZON)
    longest = int(max(min(limits), 2))

    # The diagonal of the Cholesky factor holds the prediction errors of the autoregressions of every order.
    gram, degrees_of_freedom = lagged_gram(series, longest + 1)
    root = np.linalg.cholesky(gram + (1e-12 * np.trace(gram) + 1e-300) * np.eye(len(gram)))
    deviances = 2 * degrees_of_freedom * np.log(np.diag(root)).reshape(-1, signals)[:, :outputs].sum(axis=1)
    best = int(np.argmin(deviances + 2 * outputs * signals * np.arange(longest + 1)))
    return min(max(2 * best, 3, _MIN_PAST_COLUMNS // outputs), longest)


def _penalised_cost(predictor: Predictor) -> float:
    """Return the cost plus, for each pair of states, what noise would gain it with a chance of 1/rows².

    Laurent and Massart's bound says that χ² with d degrees of freedom exceeds d + 2√(dx) + 2x with a chance
    of at most exp(−x).
    """
    series = predictor.series
    d = 2 * series.parameters_per_state
    x = 2 * np.log(series.length)
    price_per_pair = d + 2 * np.sqrt(d * x) + 2 * x
    return (
        predictor.cost + predictor.order / 2 * price_per_pair * series.length / predictor.degrees_of_freedom
    )


def _affordable_steps(series: Series, order: int, work: float = _WORK_PER_FIT) -> int:
    """Return the number of Levenberg–Marquardt steps that `work` multiplications pay for."""
    parameters = order * (len(series.sources) + 1)
    work_per_step = parameters**2 * (series.length + parameters)
    return int(min(work / work_per_step, _MAX_STEPS))


def _stride(order: int) -> int:
    """Return the distance between the orders that are tried: an even number near an eighth of the order."""
    return max(2, 2 * round(order / 16))


def _prune(predictor: Predictor) -> Predictor:
    """Drop the zeros that only cancel a pole. Such a pair fits one chance peak of the spectrum."""
    series = predictor.series
    while len(predictor.zeros) > 1 and _affordable_steps(series, predictor.order):
        trial = predictor.without_zero(int(predictor.removal_costs().argmin()))
        recoverable = _RECOVERABLE_DEVIANCE * (predictor.parameter_count - trial.parameter_count)
        if _penalised_cost(trial) > _penalised_cost(predictor) + recoverable:
            break
        trial = levenberg_marquardt(trial, min(_affordable_steps(series, trial.order), _STEPS_AFTER_PRUNING))
        if _penalised_cost(trial) > _penalised_cost(predictor):
            break
        predictor = trial
    return predictor


def _highest_order(subspace: Subspace, given_order: int | None) -> int:
    series = subspace.series
    parameters_per_state = len(series.sources) + 1
    affordable = min(
        series.length / _MIN_ROWS_PER_STATE,
        _MAX_ORDER,
        _MAX_PARAMETERS / parameters_per_state,
        max(_MAX_SIGNAL_VALUES / parameters_per_state / series.length, _ORDER_ALWAYS_AFFORDED),
    )
    return max(min(subspace.max_order, max(int(affordable), given_order or 0)), 1)


def _first_guess(subspace: Subspace) -> int:
    """Return the number of canonical correlations above the largest that noise gives (Wachter's edge)."""
    # The formula holds below a ratio of 1/2, at which the edge reaches 1.
    columns_per_row = min(len(subspace.correlations) / max(subspace.degrees_of_freedom, 1), 0.45)
    squared_edge = 4 * columns_per_row * (1 - columns_per_row)
    return max(int(np.sum(subspace.correlations**2 > squared_edge)), 2)


def _search_orders(subspace: Subspace, given_order: int | None) -> tuple[Predictor, list[Predictor]]:
    """Return the fit of the best order, or of the one given, and up to two fits of neighbouring orders."""
    series = subspace.series
    fits: dict[int, Predictor] = {}

    def cost_at(order: int) -> float:
        if order not in fits:
            fits[order] = levenberg_marquardt(subspace.predictor(order), _affordable_steps(series, order))
        return _penalised_cost(fits[order])

    highest = _highest_order(subspace, given_order)
    best = min(given_order or _first_guess(subspace), highest)
    stride = _stride(best)
    # Each move lowers the cost, so no order is visited twice.
    for _ in range(highest):
        higher = [order for order in (best + stride, best + 2 * stride) if order <= highest]
        better = min([best, *higher], key=cost_at)
        if given_order is not None:
            break
        if better == best and best > stride + 1 and _affordable_steps(series, best):
            better = min(best, best - stride, key=cost_at)
        if better == best:
            break
        best = better
    lower = [best - stride] if len(higher) < 2 and best - stride in fits else []
    chosen = fits[best] if given_order else _prune(fits[best])
    return chosen, [fits[order] for order in (*higher, *lower)]


def fit_series(
    series: Series, horizon: int | None = None, order: int | None = None
) -> tuple[AveragedPoles, Subspace]:
    """Return the poles of a series, and the subspace analysis that started their fit.

    The horizon of that analysis and the order are chosen unless they are given.
    """
    if not horizon:
        needed_for_order = math.ceil((order or 0) / series.output_count) + 1
        horizon = max(choose_horizon(series), needed_for_order)
    subspace = Subspace(series, horizon, horizon)
    chosen, others = _search_orders(subspace, order)

    steps = _affordable_steps(series, chosen.order)
    if steps < 2 <= _affordable_steps(series, chosen.order, _WORK_FOR_TWO_STEPS):
        steps = max(_affordable_steps(series, chosen.order, _WORK_FOR_CHOSEN_FIT), 2)
        chosen = levenberg_marquardt(chosen, steps)

    # A fit that had fewer than two steps is little more than its subspace start, which is counted below.
    chosen_weight = _CHOSEN_WEIGHT if steps > 1 else 0.0
    alternatives = [
        Alternative(_OTHER_FIT_WEIGHT, exponents_of(fit.transition))
        for fit in others
        if _affordable_steps(series, fit.order) > 1 and np.isfinite(fit.cost)
    ]
    for strides, weight in _SUBSPACE_WEIGHTS.items():
        other_order = chosen.order + strides * _stride(chosen.order)
        if other_order <= subspace.max_order:
            alternatives.append(Alternative(weight, subspace.exponents(other_order)))
    return average_over_orders(poles_of(chosen), chosen_weight, alternatives), subspace
