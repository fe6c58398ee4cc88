"""Load the plain arrays of HDF5 files, which include MATLAB's v7.3 files.

The libraries for v7.3 load without a limit on size, follow links into other files, and reject HDF5 that
MATLAB did not write. So plain arrays are read here with h5py, and `check_safe_to_load` is called before a
library is given a file.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..._errors import InputError
from ..limits import check_rows, check_size
from ..options import ReadOptions
from ..table import Arrays, NamedArrays
from .numpy_files import split_fields

if TYPE_CHECKING:
    import h5py

# References may form a loop, and no real file is nested this deeply.
_MAX_DEPTH = 16
# The bytes that are charged for each reference and each dataset, beyond its values. They bound the time
# that a small file with very many of them can take.
_REFERENCE_COST = 1000
_DATASET_COST = 2**16
_NOT_PLAIN_ATTRIBUTES = frozenset({"MATLAB_empty", "MATLAB_object_decode", "MATLAB_sparse"})


def _matlab_class(node: h5py.HLObject) -> str:
    """Return the MATLAB class of a group or a dataset, or an empty string if it has none."""
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _read_dataset(dataset: h5py.Dataset) -> np.ndarray:
    """Return a dataset's values. MATLAB stores arrays transposed, and text as 16-bit codes."""
    array = np.asarray(dataset[()])
    if _matlab_class(dataset) == "char":
        return np.array(["".join(map(chr, row)).strip("\0") for row in np.atleast_2d(array.T).tolist()])
    if array.dtype.names == ("real", "imag"):
        array = array["real"] + 1j * array["imag"]
    return array.T if _matlab_class(dataset) else array


def _reads_other_files(dataset: h5py.Dataset) -> bool:
    return bool(dataset.external) or dataset.is_virtual


def _is_skipped(node: h5py.HLObject) -> bool:
    """Return whether a node is empty, sparse, an object, or stored in another file."""
    if _NOT_PLAIN_ATTRIBUTES.intersection(node.attrs):
        return True
    return hasattr(node, "dtype") and (not node.size or _reads_other_files(node))


def _is_text_or_scalar(node: h5py.HLObject) -> bool:
    return _matlab_class(node) == "char" or _is_skipped(node) or getattr(node, "size", 2) < 2


def _cell_text(node: h5py.HLObject) -> str:
    return "".join(_read_dataset(node)) if _matlab_class(node) == "char" and not _is_skipped(node) else ""


def _walk(name: str, node: h5py.HLObject, depth: int = 0) -> Iterator[tuple[str, h5py.Dataset | np.ndarray]]:
    """Yield each dataset, or array of text, under the name that it would have in a v7 file."""
    import h5py

    if depth > _MAX_DEPTH or _is_skipped(node):
        return
    if isinstance(node, h5py.Group):
        for key in node:
            if not key.startswith("#") and isinstance(node.get(key, getlink=True), h5py.HardLink):
                yield from _walk(f"{name}.{key}".lstrip("."), node[key], depth + 1)
        return
    if not isinstance(node, h5py.Dataset):
        return
    if not h5py.check_ref_dtype(node.dtype):
        yield name, node
        return
    check_size(_REFERENCE_COST * node.size)
    targets = [node.file[reference] for reference in node[()].flat]
    struct, _, field = name.rpartition(".")
    is_field_of_struct_array = struct and not _matlab_class(node)
    if is_field_of_struct_array:
        for number, target in enumerate(targets, 1):
            yield from _walk(f"{struct}({number}).{field}" if len(targets) > 1 else name, target, depth + 1)
    elif all(map(_is_text_or_scalar, targets)):
        yield name, np.array(list(map(_cell_text, targets)), dtype=object).reshape(node.shape).T
    else:
        for number, target in enumerate(targets, 1):
            yield from _walk(f"{name}{{{number}}}", target, depth + 1)


def load(root: h5py.File, options: ReadOptions) -> NamedArrays:
    """Return the plain arrays of an open file. All their sizes are checked before any is read."""
    found = []
    size = 0
    for name, node in _walk("", root):
        size += 8 * node.size + _DATASET_COST
        check_size(size)
        if options.takes_every_row:
            check_rows(max(node.shape, default=0))
        found.append((name, node))
    arrays: Arrays = {}
    for name, node in found:
        arrays |= split_fields(name, node if isinstance(node, np.ndarray) else _read_dataset(node))
    return NamedArrays(arrays)


def check_safe_to_load(root: h5py.File) -> None:
    """Refuse a file that links to others, or that is too large once every reference is followed."""
    import h5py

    other_files = InputError("The file links to data in other files. Save it with all its data inside.")
    sizes: dict[h5py.HLObject, int] = {}

    def loaded_size(node: h5py.HLObject) -> int:
        if node in sizes:
            return sizes[node]
        sizes[node] = 0  # which ends a loop
        size = _REFERENCE_COST
        if isinstance(node, h5py.Group):
            if any(isinstance(node.get(key, getlink=True), h5py.ExternalLink) for key in node):
                raise other_files
            # MATLAB's store of referenced arrays is counted through the references to it.
            size += sum(loaded_size(node[key]) for key in node if key != "#refs#")
        elif isinstance(node, h5py.Dataset) and node.size:
            if _reads_other_files(node):
                raise other_files
            size += max(node.dtype.itemsize, 8) * node.size
            if h5py.check_ref_dtype(node.dtype):
                check_size(_REFERENCE_COST * node.size)
                size += sum(loaded_size(root[reference]) for reference in node[()].flat if reference)
        check_size(size)
        sizes[node] = size
        return size

    loaded_size(root)
