"""The largest input that is read. Each limit is checked before the memory for it is allocated."""

from .._errors import InputError

# A file is held in memory whole, with a few working copies, and this much fits a common workstation.
MAX_BYTES = 2 * 2**30
# The most rows that an analysis accepts. A longer file can still be read through a window.
MAX_ROWS = 50_000_000
# Enough for a grid of 1,024 × 1,024 cells.
MAX_CHANNELS = 2**20
# Beyond this many columns, examining each in Python is slow, so the table is handled as one matrix.
WIDE_COLUMNS = 4096


def check_size(size: float) -> None:
    """Refuse data of `size` bytes if that is over the limit. A small compressed file can hold far more."""
    if size > MAX_BYTES:
        raise InputError(
            f"The data are too large: at least {size / 2**30:,.1f} GiB, and the limit is "
            f"{MAX_BYTES / 2**30:.3g} GiB. Export a shorter stretch or fewer channels."
        )


def check_rows(rows: int) -> None:
    """Refuse a file that is known to have at least `rows` rows, if that is over the limit."""
    if rows > MAX_ROWS:
        raise InputError(
            f"The file has more than {MAX_ROWS:,} rows, which is the limit. Choose a stretch with --window, "
            "or export a shorter one."
        )


def check_width(width: int, remedy: str) -> None:
    """Refuse too many channels. `remedy` says what to do if time runs along another axis."""
    if width > MAX_CHANNELS:
        raise InputError(
            f"There are {width:,} channels, and the limit is {MAX_CHANNELS:,}. Crop or thin the grid; or, if "
            f"time runs along another axis, {remedy}."
        )
