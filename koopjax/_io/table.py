"""A table as its file holds it, before any decision about time or channels."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from .._errors import InputError

MAX_BYTES = 2 * 2**30
WIDE = 4096  # columns beyond which a table is held as one block
_EDGE = 16
PROBE = 2000  # rows that settle most questions, so that long records are not scanned for each


@dataclass(eq=False)
class Column:
    """One column.

    Attributes:
        name: Empty where the file gives none.
        data: float64 with NaN for missing values, or bool, datetime64, timedelta64, or text as objects.
        unit: Empty where unknown.
        hint: Other words about the column, such as further header rows.
    """

    name: str
    data: np.ndarray
    unit: str = ""
    hint: str = ""

    @property
    def label(self) -> str:
        return f"{self.name} {self.hint}".strip()

    @property
    def is_numeric(self) -> bool:
        return self.data.dtype.kind == "f"

    @property
    def is_text(self) -> bool:
        return self.data.dtype.kind == "O"

    @property
    def known(self) -> np.ndarray:
        return finite(self.data)


@dataclass(eq=False)
class Block:
    """The columns of a grid or a very wide table as one matrix, since there are too many to take in turn.

    Attributes:
        values: Row × column, in the file's own type. A column that holds no numbers is NaN.
        names: Empty where the file gives none.
        apart: The table's `Column` for each position that may hold a time, a run, a status or an input.
        shape: The grid that the first columns fill, or empty.
    """

    values: np.ndarray
    names: list[str]
    apart: dict[int, Column]
    shape: tuple[int, ...] = ()


@dataclass
class Log:
    """What was decided so far. It becomes the Record's fields of the same names."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    dropped: dict[str, str] = field(default_factory=dict)


@dataclass(eq=False)
class Table:
    """Columns of one length.

    Attributes:
        columns: All of them, or those that a block sets apart.
        time: The time vector, where the file holds one apart from the columns.
        steps: Each step in seconds that the file states, by the name it gives it.
        index: Row numbers, whose jumps show that rows were removed or empty.
        block: All the columns as one matrix, for a grid or a very wide table.
        peers: The columns of further devices, each with a time vector of its own.
    """

    columns: list[Column]
    time: Column | None = None
    steps: dict[str, float] = field(default_factory=dict)
    index: np.ndarray | None = None
    block: Block | None = None
    peers: list["Table"] = field(default_factory=list)

    @property
    def length(self) -> int:
        return len(self.block.values) if self.block else len(self.columns[0].data) if self.columns else 0


def notable(width: int) -> list[int]:
    """The positions in a block that are looked at one by one: a time, a run or an input stands at an edge."""
    return sorted({*range(min(_EDGE, width)), *range(max(width - _EDGE, 0), width)})


def check_size(size: float) -> None:
    """Refuse before allocating, since a small compressed file can hold a huge table."""
    if size > MAX_BYTES:
        raise InputError(
            f"The data are too large: at least {size / 2**30:,.1f} GiB, and the limit is "
            f"{MAX_BYTES / 2**30:.3g} GiB. Export a shorter stretch or fewer channels."
        )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def finite(values: np.ndarray) -> np.ndarray:
    is_finite = np.isfinite(values)
    return values if is_finite.all() else values[is_finite]


def numbered(labels: np.ndarray) -> np.ndarray:
    """A number for each label, counting from 0 in the order in which they first appear."""
    if labels.dtype.kind == "O":
        numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
        return np.fromiter(map(numbers.__getitem__, labels), int, len(labels))
    _, first, group = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[group]


def is_whole(values: np.ndarray) -> bool:
    return not any((np.floor(part) < part).any() for part in (values[:20], values[:PROBE], values))


def counter_step(values: np.ndarray) -> float:
    """The step of whole numbers that count up, with a few skips or wraps; otherwise 0."""
    if len(values) < 4 or not is_whole(values):
        return 0.0
    with np.errstate(invalid="ignore"):
        steps = np.diff(values)
    step = np.median(known) if len(known := finite(steps)) else 0
    return float(step) if step > 0 and np.mean(steps == step) >= 0.85 else 0.0


def signals_jump(columns: Iterable[Column], rows: np.ndarray, across: np.ndarray) -> bool:
    """Whether, along `rows`, the signals move far more over the steps marked `across` than over the rest."""
    votes = []
    for column in [c for c in columns if c.is_numeric and not counter_step(c.data)][:20]:
        with np.errstate(invalid="ignore"):
            moves = np.abs(np.diff(column.data[rows]))
        marked, rest = finite(moves[across]), finite(moves[~across])
        if len(marked) and len(rest) and (marked.any() or rest.any()):
            votes.append(np.median(marked) > 4 * np.mean(rest))
    return bool(votes) and bool(np.mean(votes) >= 0.5)


def signals_take_turns(columns: Iterable[Column], rows: np.ndarray, time: np.ndarray) -> int:
    """The rows under each stamp, if each resembles its like under the last stamp and not its neighbour."""
    rows, votes = rows[:5000], []
    lag = round(len(rows) / len(np.unique(time[:5000])))
    for column in columns if 1 < lag < len(rows) / 3 else []:
        if column.is_numeric and np.isfinite(data := column.data[rows]).all() and not counter_step(data):
            near, far = np.median(np.abs(np.diff(data))), np.median(np.abs(data[lag:] - data[:-lag]))
            # A smooth wave whose period is the stamps' step comes back too, but in small steps.
            is_rough = lag < 4 or np.median(np.abs(np.diff(data, 2))) > 0.5 * near
            votes += [far < 0.2 * near and is_rough] if near else []
    return lag if votes and np.mean(votes) >= 0.5 else 0
