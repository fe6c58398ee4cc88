"""Load the arrays of NumPy's .npy and .npz files. Nothing is unpickled."""

import math
import zipfile
from typing import IO

import numpy as np

from ..._errors import InputError
from ..limits import check_rows, check_size
from ..options import ReadOptions
from ..table import Arrays, Log, NamedArrays

_IS_PICKLED = "holds Python objects, which koopjax never unpickles"


def _read_array(file: IO[bytes], options: ReadOptions) -> np.ndarray | None:
    """Return the array in a .npy stream, or None if it is pickled. Its size is checked from its header."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        return None
    check_size(math.prod(shape) * max(dtype.itemsize, 8))
    if options.takes_every_row:
        check_rows(max(shape, default=0))
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def split_fields(name: str, array: np.ndarray) -> Arrays:
    """Return each field of a structured array under a dotted name, or a plain array under its own."""
    if array.dtype.names is None:
        return {name: array}
    return {f"{name}.{field}".lstrip("."): array[field] for field in array.dtype.names}


def load_npy(file: IO[bytes], options: ReadOptions) -> NamedArrays:
    """Return the one array of a .npy file, which has no name, or its fields."""
    array = _read_array(file, options)
    if array is None:
        raise InputError(
            f"The file {_IS_PICKLED}. Save a numeric array: np.save(path, values.astype(float))."
        )
    return NamedArrays(split_fields("", array))


def load_npz(archive: zipfile.ZipFile, options: ReadOptions, log: Log) -> NamedArrays:
    """Return the arrays of a .npz file, without those that are pickled."""
    arrays: Arrays = {}
    for member in archive.namelist():
        name = member.removesuffix(".npy")
        with archive.open(member) as file:
            array = _read_array(file, options)
        if array is None:
            log.warnings.append(f"The array {name!r} {_IS_PICKLED}; it was skipped.")
        else:
            arrays |= split_fields(name, array)
    if not arrays:
        raise InputError(f"The file only {_IS_PICKLED}. Save numeric arrays with np.savez.")
    return NamedArrays(arrays)
