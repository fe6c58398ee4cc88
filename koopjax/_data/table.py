"""A table as its file holds it, before any decision about time or channels."""

from dataclasses import dataclass, field

import numpy as np

from .._errors import InputError

MAX_BYTES = 2 * 2**30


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
        time: The time column, where the format itself marks one.
        dt: The step in seconds, where the file states one.
        index: A DataFrame's row numbers, whose jumps show that rows were removed.
    """

    columns: list[Column]
    time: Column | None = None
    dt: float | None = None
    index: np.ndarray | None = None


def check_size(size: float) -> None:
    """Refuse before allocating, since a small compressed file can hold a huge table."""
    if size > MAX_BYTES:
        raise InputError(
            f"The data are too large: at least {size / 2**30:,.1f} GiB, and the limit is "
            f"{MAX_BYTES / 2**30:.3g} GiB. Export a shorter stretch or fewer channels."
        )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
