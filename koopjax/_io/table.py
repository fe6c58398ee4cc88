"""A table as its file holds it, before any decision about time or channels."""

from dataclasses import dataclass, field

import numpy as np

# The reason that `Record.dropped` gives for a column which the user did not ask for.
NOT_REQUESTED = "not in --channels"
# In a very wide table, a time, run, status or input column is looked for only this close to either side.
_EDGE_COLUMNS = 16


@dataclass(eq=False)
class Column:
    """One column of a table. Columns compare by identity, so they can be keys of a dict.

    Attributes:
        name: The name, or empty where the file gives none.
        data: float64 with NaN for missing values, or bool, datetime64, timedelta64, or text as objects.
        unit: The unit, or empty where it is unknown.
        hint: Other words about the column, such as those of further header rows.
        leads_matrix: Whether this is the first column of a stored matrix, where a time is often kept.
    """

    name: str
    data: np.ndarray
    unit: str = ""
    hint: str = ""
    leads_matrix: bool = False

    @property
    def label(self) -> str:
        """The name together with the hint."""
        return f"{self.name} {self.hint}".strip()

    @property
    def is_numeric(self) -> bool:
        return self.data.dtype.kind == "f"

    @property
    def is_text(self) -> bool:
        return self.data.dtype.kind == "O"

    @property
    def finite_values(self) -> np.ndarray:
        return finite(self.data)


@dataclass(eq=False)
class Block:
    """The columns of a grid or a very wide table, held as one matrix.

    Attributes:
        values: Row × column, in the file's own type. A column that holds no numbers is NaN.
        names: A name for each column, empty where the file gives none.
        column_at: The table's `Column` for each position that may hold a time, a run, a status or an input.
        shape: The grid that the first columns fill, or empty.
    """

    values: np.ndarray
    names: list[str]
    column_at: dict[int, Column]
    shape: tuple[int, ...] = ()


@dataclass(eq=False)
class Table:
    """Columns of one length.

    Attributes:
        columns: All the columns or, if there is a block, only those of its `column_at`.
        time: The time vector, where the file holds one apart from the columns.
        stated_steps: Each sampling step in seconds that the file states, by the name that it gives it.
        row_numbers: Where each row stood in the file. A jump shows that rows were removed or were empty.
        block: All the columns as one matrix, for a grid or a very wide table.
        other_devices: The columns of further devices, each with a time vector of its own.
    """

    columns: list[Column]
    time: Column | None = None
    stated_steps: dict[str, float] = field(default_factory=dict)
    row_numbers: np.ndarray | None = None
    block: Block | None = None
    other_devices: list["Table"] = field(default_factory=list)

    @property
    def length(self) -> int:
        """The number of rows."""
        if self.block:
            return len(self.block.values)
        return len(self.columns[0].data) if self.columns else 0


Arrays = dict[str, np.ndarray]
"""Arrays by name. The fields of a struct and the members of a group have dotted names."""


@dataclass(eq=False)
class NamedArrays:
    """The contents of a file that holds arrays and no single table.

    Attributes:
        arrays: The arrays, by name.
        units: The unit of each array for which the file states one.
    """

    arrays: Arrays
    units: dict[str, str] = field(default_factory=dict)


@dataclass
class Log:
    """What has been decided so far. Its fields become the `Record` fields of the same names."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    dropped: dict[str, str] = field(default_factory=dict)

    def add(self, sentence: str, *, is_warning: bool) -> None:
        """Log a sentence as a warning or as a note."""
        (self.warnings if is_warning else self.notes).append(sentence)


def edge_positions(width: int) -> list[int]:
    """Return the positions in a block of `width` columns that are examined one by one."""
    first = range(min(_EDGE_COLUMNS, width))
    last = range(max(width - _EDGE_COLUMNS, 0), width)
    return sorted({*first, *last})


def finite(values: np.ndarray) -> np.ndarray:
    """Return the finite values, without a copy if all of them are."""
    is_finite = np.isfinite(values)
    return values if is_finite.all() else values[is_finite]


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
