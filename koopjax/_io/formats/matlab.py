"""Load MATLAB files.

SciPy reads the plain arrays of versions 4 to 7, and `hdf5` those of version 7.3. Objects such as tables,
timetables, datetimes and strings are kept in a separate part of the file, its *subsystem*. A file that has
one is read with mat-io.
"""

from __future__ import annotations

import io
import math
import warnings
import zlib
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import IO, TYPE_CHECKING, Literal

import numpy as np

from ..._text import listing
from ..limits import check_rows, check_size
from ..options import ReadOptions, named_by
from ..table import Log, NamedArrays, Table
from . import frames

if TYPE_CHECKING:
    import pandas

# The header of a version 5 or 7 file, and the places in it of the subsystem's offset and the byte order.
_HEADER_BYTES = 128
_SUBSYSTEM_OFFSET = slice(116, 124)
_BYTE_ORDER = slice(126, 128)
_COMPRESSED_ELEMENT = 15
# Whether a cell array holds only text and single numbers is judged on this many cells.
_PROBED_CELLS = 1000
# Of a large cell array of text only the top rows are kept. They are a header, and the `txt` of xlsread goes
# on with an empty cell for every number.
_MAX_HEADER_ROWS = 8
# A table is read as the file's one table if it has this many times the values of any other array.
_OBVIOUS_RATIO = 10


def _cell_text(cell: np.ndarray) -> str:
    flat = np.ravel(cell)
    return str(flat[0]) if flat.size == 1 else ""


def _flatten(name: str, value: object) -> Iterator[tuple[str, np.ndarray | pandas.DataFrame]]:
    """Yield the arrays and tables in a variable. A struct's fields get dotted names, and cells numbers."""
    if frames.is_frame(value):
        yield name, value
    if type(value) is not np.ndarray:
        return
    if value.dtype.names:
        for number, item in enumerate(value.ravel(), 1):
            struct = name if value.size == 1 else f"{name}({number})"
            for field in value.dtype.names:
                yield from _flatten(f"{struct}.{field}", item[field])
    elif value.dtype.kind == "T":  # MATLAB's string
        yield name, value.astype(object)
    elif not value.dtype.hasobject:
        yield name, value
    elif all(np.size(cell) <= 1 for cell in value.flat[:_PROBED_CELLS]):
        top = value[:_MAX_HEADER_ROWS] if min(value.shape) > _MAX_HEADER_ROWS else value
        yield name, np.array([_cell_text(cell) for cell in top.flat], dtype=object).reshape(top.shape)
    else:
        for number, cell in enumerate(value.ravel(order="F"), 1):
            yield from _flatten(f"{name}{{{number}}}", cell)


def _flatten_all(variables: dict[str, object]) -> dict[str, np.ndarray | pandas.DataFrame]:
    own = {name: value for name, value in variables.items() if not name.startswith("__")}
    return dict(pair for name, value in own.items() for pair in _flatten(name, value))


def _unpacked_size(file: IO[bytes], byte_order: Literal["little", "big"]) -> int:
    """Return the total size that the elements of a version 5 or 7 file declare, without unpacking them."""
    total = 0
    file.seek(_HEADER_BYTES)
    while len(tag := file.read(8)) == 8:
        end = file.tell() + int.from_bytes(tag[4:], byte_order)
        if int.from_bytes(tag[:4], byte_order) == _COMPRESSED_ELEMENT:
            tag = zlib.decompressobj().decompress(file.read(1024), 8)
        total += int.from_bytes(tag[4:], byte_order)
        file.seek(end)
    return total


def _read_with_mat_io(file: IO[bytes]) -> dict[str, object]:
    """Return a file's variables by name, read by mat-io, which also decodes tables and dates."""
    import shutil
    import tempfile

    import pandas

    # Importing mat-io turns this option on for the whole process, so it is put back. From pandas 3 on, it
    # is the default.
    is_pandas_2 = pandas.__version__.startswith("2.")
    string_option = pandas.option_context("future.infer_string", True) if is_pandas_2 else nullcontext()
    with string_option, warnings.catch_warnings(action="ignore"):
        from matio import load_from_mat

        if not isinstance(file, io.BytesIO):
            return load_from_mat(file.name, add_table_attrs=True)
        # The library takes only a path, and a file that was compressed with gzip has none.
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "unpacked.mat")
            file.seek(0)
            with path.open("wb") as copy:
                shutil.copyfileobj(file, copy)
            return load_from_mat(path, add_table_attrs=True)


def _units_of(frame: pandas.DataFrame) -> dict[str, str]:
    """Return the units of a table's columns by name. There are none if a variable has several columns."""
    units = frame.attrs.get("VariableUnits") or frame.attrs.get("varUnits") or []
    return dict(zip(frame.columns, units, strict=True)) if len(units) == frame.shape[1] else {}


def _as_table(frame: pandas.DataFrame, options: ReadOptions, log: Log) -> Table:
    units = _units_of(frame)
    frame.attrs = {}  # pandas copies them for every column
    table = frames.load(frame, options, log)
    for column in table.columns:
        column.unit = units.get(column.name) or column.unit
    return table


def _single_table(found: dict[str, np.ndarray | pandas.DataFrame], options: ReadOptions) -> str | None:
    """Return the name of the one table that `variable` names, or that holds nearly all the file's values."""
    names = list(found)
    if options.variable is not None:
        chosen = [names[index] for index in named_by(options.variable, names)]
        if "," in options.variable and options.variable not in names:
            return None
    else:
        largest = max((value.size for value in found.values()), default=0)
        chosen = [name for name, value in found.items() if _OBVIOUS_RATIO * value.size > largest]
    return chosen[0] if len(chosen) == 1 and frames.is_frame(found[chosen[0]]) else None


def load_objects(file: IO[bytes], options: ReadOptions, log: Log) -> Table | NamedArrays | None:
    """Return the contents of a file with a subsystem, or None, with a warning, if mat-io cannot read it.

    One table is returned as such. Among other data, its columns are arrays with dotted names.
    """
    try:
        found = _flatten_all(_read_with_mat_io(file))
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        # The library raises errors of many types, and the file's plain arrays may still be readable.
        detail = " ".join(str(error).split())[:120]
        log.warnings.append(f"The file's MATLAB objects could not be read, and were skipped ({detail}).")
        return None
    if name := _single_table(found, options):
        if len(found) > 1 and options.variable is None:
            log.notes.append(f"Read the table {name!r}; --variable chooses among {listing(found)}.")
        return _as_table(found[name], options, log)
    contents = NamedArrays({})
    for name, value in found.items():
        if isinstance(value, np.ndarray):
            contents.arrays[name] = value
        elif value.size:
            for column in _as_table(value, options._replace(time_axis=None), log).columns:
                contents.arrays[f"{name}.{column.name}"] = column.data
                contents.units[f"{name}.{column.name}"] = column.unit
    return contents


def load(file: IO[bytes], options: ReadOptions, log: Log) -> Table | NamedArrays:
    """Return the contents of a file of version 4 to 7."""
    header = file.read(_HEADER_BYTES)
    has_subsystem = header.startswith(b"MATLAB") and header[_SUBSYSTEM_OFFSET].strip(b" \0")
    if has_subsystem:
        check_size(_unpacked_size(file, "little" if header[_BYTE_ORDER] == b"IM" else "big"))
        if contents := load_objects(file, options, log):
            return contents

    from scipy.io import loadmat, whosmat

    file.seek(0)
    # SciPy cannot list a file that holds objects, but the size of such a file has been checked above.
    shapes = [] if has_subsystem else [shape for _, shape, kind in whosmat(file) if kind != "sparse"]
    check_size(sum(8 * math.prod(shape) for shape in shapes))
    if options.takes_every_row:
        check_rows(max((size for shape in shapes for size in shape), default=0))
    file.seek(0)
    return NamedArrays(_flatten_all(loadmat(file)))
