"""Which numeric column is the time. Each is weighed by its values first, and by its name second."""

import numpy as np

from .. import kinds
from ..options import Request, spelled_out
from ..table import Column, finite, is_whole
from .grid import fit_grid
from .links import typical_step
from .units import is_epoch

# What the values do. The sum with the name's weight decides, so no name outranks an even rise alone.
_RISES_EVENLY, _FALLS_EVENLY, _RISES, _SHUFFLED_GRID, _FALLS = 6, 5, 4, 4, 3
_PLAIN_NAME, _LETTER = 3, 1


def moves(values: np.ndarray) -> int:
    return int(np.count_nonzero(np.diff(finite(values))))


def direction(values: np.ndarray) -> int:
    """1 or -1 where nearly every step goes that way, otherwise 0."""
    steps = np.diff(values)
    up, down = int((steps > 0).sum()), int((steps < 0).sum())
    return int(np.sign(up - down)) if max(up, down) >= max(1, 9 * min(up, down)) else 0


def _fills_a_grid(values: np.ndarray) -> bool:
    """Strict, since a slow monotone signal must not be taken for time."""
    values = np.sort(values)
    if is_epoch(values) and (np.diff(values[:1000]) > 0).mean() > 0.9:
        return True
    grid = fit_grid(values) if (np.diff(values) > 0).sum() >= 4 else None
    return bool(
        grid and grid.linked.mean() > 0.7 and grid.scatter <= max(0.05 * grid.dt, 1.01 * grid.quantum)
    )


def rises_evenly(column: Column) -> bool:
    return direction(column.known) > 0 and _fills_a_grid(column.known)


def _starts_over(values: np.ndarray) -> bool:
    """Whether the values keep rising by one step from their least, as the time of short runs does."""
    steps = np.diff(values)
    up = steps[steps > 0]
    return bool(len(up) and np.ptp(up) < 0.1 * up.min() and (values[1:][steps <= 0] == values.min()).all())


def _weight(column: Column) -> int:
    """How well a column that is named for time fits the part, or 0 if its values rule it out."""
    values, is_plain = column.known, kinds.names_time_plainly(column.name, column.unit)
    is_soc = not is_plain and kinds.words(column.name) == ("soc",)
    if is_soc and not (is_epoch(values) or _ticks(values)):
        return 0
    way, is_even = direction(values) or _starts_over(values), _fills_a_grid(values)
    # "T" is as often a temperature or a torque, so it has to start from 0 or keep to a grid.
    is_likely = is_plain or is_soc or column.name.islower() or is_epoch(values)
    if way and is_even:
        weight = _RISES_EVENLY if way > 0 else _FALLS_EVENLY if is_likely or values[-1] == 0 else 0
    elif way:
        weight = (_RISES if is_likely or values[0] == 0 else 0) if way > 0 else _FALLS * is_plain
    else:
        weight = _SHUFFLED_GRID * (is_even and (is_likely or len(np.unique(values)) > 0.9 * len(values)))
    return weight and weight + (_PLAIN_NAME if is_plain else _LETTER)


def _ticks(values: np.ndarray) -> bool:
    """Whole seconds, as a PMU's SOC counts them, and beyond what a battery's percentage can be."""
    return is_whole(values) and direction(values) > 0 and (values.max() > 100 or values[0] == 0)


def _named(columns: list[Column]) -> list[Column]:
    return [c for c in columns if c.is_numeric and kinds.names_time(c.name, c.unit) and moves(c.data)]


def _best(named: list[Column]) -> tuple[Column | None, int]:
    if (
        len(named) == 1
        and kinds.names_time_plainly(named[0].name, named[0].unit)
        and direction(named[0].known)
    ):
        return named[0], _RISES + _PLAIN_NAME  # nothing can outweigh it, so no grid is fitted twice
    weights = {column: weight for column in named if (weight := _weight(column))}

    def rank(column: Column) -> tuple[bool, int, int, bool, bool]:
        # Of a date and a time, or whole and exact seconds, the finer one.
        is_plain = kinds.names_time_plainly(column.name, column.unit)
        is_sure = is_plain or column.name.islower() or is_epoch(column.known)
        fineness = round(10 * moves(column.data) / len(column.data)) * bool(direction(column.known))
        return (
            is_sure and weights[column] >= _RISES + _LETTER + 1,
            fineness * is_sure,
            weights[column],
            is_plain,
            column.name == "t",
        )

    best = max(weights, key=rank, default=None)
    return best, weights[best] if best else 0


def by_name(columns: list[Column]) -> Column | None:
    """The best of the columns that are named for time, among those whose values bear the name out."""
    return _best(_named(columns))[0]


def _by_values(columns: list[Column]) -> Column | None:
    """The first column of substance, if it rises evenly."""
    for column in [column for column in columns[:3] if column.is_numeric]:
        values = column.known
        if len(values) < 5 or (typical_step(values) == 1 and not is_epoch(values) and is_whole(values)):
            continue  # a row number
        if kinds.names_bookkeeping(column.name) or kinds.names_time(column.name) or not np.ptp(values):
            continue
        way = direction(values)
        rises = way > 0 or (way < 0 and not column.name)
        return (
            column
            if rises and not kinds.names_quantity(column.label, column.unit) and _fills_a_grid(values)
            else None
        )
    return None


def asked_as_signals(names: list[str], asked: Request) -> set[str]:
    """The names that an option calls signals, which settles "T" or a ramp. "Time" stays the time."""
    given = spelled_out(names, asked.channels, asked.inputs, asked.variable)
    return {n for n in given if n == "T" or not (kinds.mentions_time(n) or kinds.names_time_plainly(n))}


def choose(columns: list[Column]) -> Column | None:
    """The time column, or None."""
    named = _named(columns)
    best, weight = _best(named)
    if weight < _RISES_EVENLY and (unnamed := _by_values(columns)):
        return unnamed
    # Stamps in no order and on no grid are still the time if they say so, and are refused for it later.
    return best or next((c for c in named if kinds.words(c.name)[0] in ("time", "timestamp")), None)
