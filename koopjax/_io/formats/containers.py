"""The named arrays in MATLAB and NumPy files. Nothing here unpickles."""

import math
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from ..._errors import InputError
from ..table import Log, check_size

Variables = dict[str, np.ndarray]
_PICKLED = "holds Python objects, which koopjax never unpickles"


def _npy(file: IO[bytes]) -> np.ndarray | None:
    """The array, or None if it is pickled."""
    version = np.lib.format.read_magic(file)
    header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject:
        return None
    check_size(math.prod(shape) * max(dtype.itemsize, 8))
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def fields_of(name: str, array: np.ndarray) -> Variables:
    if array.dtype.names is None:
        return {name: array}
    return {f"{name}.{field}".lstrip("."): array[field] for field in array.dtype.names}


def load_npy(file: IO[bytes]) -> Variables:
    array = _npy(file)
    if array is None:
        raise InputError(f"The file {_PICKLED}. Save a numeric array: np.save(path, values.astype(float)).")
    return fields_of("", array)


def load_npz(archive: Any, log: Log) -> Variables:
    variables: Variables = {}
    for member in archive.namelist():
        name = member.removesuffix(".npy")
        with archive.open(member) as file:
            array = _npy(file)
        if array is None:
            log.warnings.append(f"The array {name!r} {_PICKLED}; it was skipped.")
        else:
            variables |= fields_of(name, array)
    if not variables:
        raise InputError(f"The file only {_PICKLED}. Save numeric arrays with np.savez.")
    return variables


def _cell_text(cell: Any) -> str:
    flat = np.ravel(cell)
    return str(flat[0]) if flat.size == 1 else ""


def _flatten(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """A struct's fields under dotted names, and a cell array of text as an array of text."""
    if type(value) is not np.ndarray:
        return
    if value.dtype.names:
        for index, item in enumerate(value.ravel()):
            owner = name if value.size == 1 else f"{name}({index + 1})"
            for field in value.dtype.names:
                yield from _flatten(f"{owner}.{field}", item[field])
    elif not value.dtype.hasobject:
        yield name, value
    elif all(np.size(cell) <= 1 for cell in value.flat[:1000]):
        # Only a header is wanted, and xlsread's `txt` goes on with an empty cell for every number.
        top = value[:8] if min(value.shape) > 8 else value
        yield name, np.array([_cell_text(cell) for cell in top.flat], dtype=object).reshape(top.shape)
    else:
        for index, cell in enumerate(value.ravel(order="F")):
            yield from _flatten(f"{name}{{{index + 1}}}", cell)


def load_mat(file: IO[bytes]) -> Variables:
    from scipy import io

    check_size(sum(8 * math.prod(shape) for _, shape, kind in io.whosmat(file) if kind != "sparse"))
    file.seek(0)
    stored = io.loadmat(file)
    return dict(pair for name in stored if not name.startswith("__") for pair in _flatten(name, stored[name]))
