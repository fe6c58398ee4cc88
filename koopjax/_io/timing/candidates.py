"""Choose the numeric column that is the time. Each is scored by its values first, and by its name second."""

import numpy as np

from .. import kinds
from ..options import ReadOptions, spelled_out
from ..patterns import is_whole
from ..table import Column, finite
from .grid import fit_grid
from .steps import typical_step
from .units import is_epoch

# A column's score is one of these for what its values do...
_RISES_EVENLY = 6
_FALLS_EVENLY = 5
_RISES = 4
_SHUFFLED_GRID = 4
_FALLS = 3
# ...plus one of these for its name. An abbreviation cannot lift an uneven rise to the score of an even one.
_PLAIN_NAME = 3
_ABBREVIATED_NAME = 1

# A column has a direction if its steps that way outnumber the others this many times.
_DIRECTION_MAJORITY = 9
# To pass for time without help from its name, a column needs this share of its steps on a grid, and may
# scatter about the grid by only this share of a step, or by its rounding.
_MIN_LINKED_SHARE = 0.7
_MAX_SCATTER = 0.05
# An unnamed time column is looked for among this many columns at the left, and needs this many values.
_LEADING_COLUMNS = 3
_MIN_VALUES = 5
# The largest state of charge, in percent. A column named SOC that goes higher is a second of century.
_FULL_CHARGE = 100


def count_changes(values: np.ndarray) -> int:
    """Return how often a column changes its value, ignoring missing ones."""
    return int(np.count_nonzero(np.diff(finite(values))))


def direction(values: np.ndarray) -> int:
    """Return 1 if nearly every step rises, -1 if nearly every step falls, and otherwise 0."""
    steps = np.diff(values)
    rises = int((steps > 0).sum())
    falls = int((steps < 0).sum())
    is_clear = max(rises, falls) >= max(1, _DIRECTION_MAJORITY * min(rises, falls))
    return int(np.sign(rises - falls)) if is_clear else 0


def _fills_a_grid(values: np.ndarray) -> bool:
    """Return whether the sorted values are evenly spaced. It is strict, to keep out slow signals."""
    values = np.sort(values)
    if is_epoch(values) and (np.diff(values[:1000]) > 0).mean() > 0.9:
        return True
    if (np.diff(values) > 0).sum() < _MIN_VALUES - 1 or (grid := fit_grid(values)) is None:
        return False
    allowed_scatter = max(_MAX_SCATTER * grid.dt, 1.01 * grid.quantum)
    return bool(grid.linked.mean() > _MIN_LINKED_SHARE and grid.scatter <= allowed_scatter)


def rises_evenly(column: Column) -> bool:
    """Return whether a column's values rise as a clock's do."""
    values = column.finite_values
    return direction(values) > 0 and _fills_a_grid(values)


def _keeps_restarting(values: np.ndarray) -> bool:
    """Return whether the values keep rising by one step from their least, as the time of short runs does."""
    steps = np.diff(values)
    rises = steps[steps > 0]
    has_one_step = len(rises) and np.ptp(rises) < 0.1 * rises.min()
    return bool(has_one_step and (values[1:][steps <= 0] == values.min()).all())


def _is_second_of_century(values: np.ndarray) -> bool:
    """Return whether a column named SOC counts a PMU's seconds, and is no battery's state of charge."""
    if is_epoch(values):
        return True
    return is_whole(values) and direction(values) > 0 and (values.max() > _FULL_CHARGE or values[0] == 0)


def _score_of_values(values: np.ndarray, is_plain_name: bool, is_likely: bool) -> int:
    """Return the score for what the values do. Unless the name makes time likely, they must show more."""
    heading = direction(values) or int(_keeps_restarting(values))
    is_even = _fills_a_grid(values)
    if heading > 0:
        if is_even:
            return _RISES_EVENLY
        return _RISES if is_likely or values[0] == 0 else 0
    if heading < 0:
        if is_even:
            return _FALLS_EVENLY if is_likely or values[-1] == 0 else 0
        return _FALLS if is_plain_name else 0
    if is_even and (is_likely or len(np.unique(values)) > 0.9 * len(values)):
        return _SHUFFLED_GRID
    return 0


def _score(column: Column) -> int:
    """Return how well a column that is named for time fits the part, or 0 if its values rule it out."""
    values = column.finite_values
    is_plain = kinds.names_time_plainly(column.name, column.unit)
    is_soc = not is_plain and kinds.words(column.name) == ("soc",)
    if is_soc and not _is_second_of_century(values):
        return 0
    # A capital "T" is as often a temperature or a torque.
    is_likely = is_plain or is_soc or column.name.islower() or is_epoch(values)
    score = _score_of_values(values, is_plain, is_likely)
    return score + (_PLAIN_NAME if is_plain else _ABBREVIATED_NAME) if score else 0


def _named_for_time(columns: list[Column]) -> list[Column]:
    return [
        column
        for column in columns
        if column.is_numeric and kinds.names_time(column.name, column.unit) and count_changes(column.data)
    ]


def _best(named: list[Column]) -> tuple[Column | None, int]:
    """Return the best of the columns that are named for time, and its score."""
    if len(named) == 1:
        only = named[0]
        if kinds.names_time_plainly(only.name, only.unit) and direction(only.finite_values):
            # Nothing can outscore it, which saves fitting a grid to a long record twice.
            return only, _RISES + _PLAIN_NAME
    scores = {column: score for column in named if (score := _score(column))}

    def rank(column: Column) -> tuple[bool, int, int, bool, bool]:
        is_plain = kinds.names_time_plainly(column.name, column.unit)
        is_likely = is_plain or column.name.islower() or is_epoch(column.finite_values)
        is_convincing = is_likely and scores[column] > _RISES + _ABBREVIATED_NAME
        # Of a date and a time, or of whole and exact seconds, the one that changes more often is finer.
        fineness = 0
        if is_likely and direction(column.finite_values):
            fineness = round(10 * count_changes(column.data) / len(column.data))
        return is_convincing, fineness, scores[column], is_plain, column.name == "t"

    best = max(scores, key=rank, default=None)
    return best, scores[best] if best else 0


def best_named(columns: list[Column]) -> Column | None:
    """Return the best of the columns that are named for time and whose values bear the name out."""
    return _best(_named_for_time(columns))[0]


def _leading_clock(columns: list[Column]) -> Column | None:
    """Return the first column that is no row number, label or constant, if it moves as a clock does."""
    for column in columns[:_LEADING_COLUMNS]:
        if not column.is_numeric:
            continue
        values = column.finite_values
        if len(values) < _MIN_VALUES or not np.ptp(values):
            continue
        is_row_number = typical_step(values) == 1 and not is_epoch(values) and is_whole(values)
        if is_row_number or kinds.names_bookkeeping(column.name) or kinds.names_time(column.name):
            continue
        heading = direction(values)
        advances = heading > 0 or (heading < 0 and not column.name)
        is_clock = advances and not kinds.names_quantity(column.label, column.unit) and _fills_a_grid(values)
        return column if is_clock else None
    return None


def requested_signals(names: list[str], options: ReadOptions) -> set[str]:
    """Return the names that an option calls signals. That settles "T" or a ramp, but not "Time"."""
    given = spelled_out(names, options.channels, options.inputs, options.variable)
    return {
        name
        for name in given
        if name == "T" or not (kinds.mentions_time(name) or kinds.names_time_plainly(name))
    }


def choose_time_column(columns: list[Column]) -> Column | None:
    """Return the numeric column that is the time, or None."""
    named = _named_for_time(columns)
    best, score = _best(named)
    if score < _RISES_EVENLY and (leading := _leading_clock(columns)):
        return leading
    # Stamps in no order and on no grid are still the time if their name says so. They are refused later.
    return best or next((each for each in named if kinds.words(each.name)[0] in ("time", "timestamp")), None)
