"""The named arrays in MATLAB v7.3 and plain HDF5 files.

The libraries for v7.3 load without a limit on size and follow links into other files, so h5py is used bare.
"""

from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from ..table import check_size
from .containers import Variables, fields_of

_DEEPEST = 16  # references may form a loop


def _kind(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _array(node: Any) -> np.ndarray:
    """MATLAB stores arrays transposed, and text as 16-bit codes."""
    array = np.asarray(node[()])
    if _kind(node) == "char":
        return np.array(["".join(map(chr, row)).strip("\0") for row in np.atleast_2d(array.T).tolist()])
    if array.dtype.names == ("real", "imag"):
        array = array["real"] + 1j * array["imag"]
    return array.T if _kind(node) else array


def _is_skipped(node: Any) -> bool:
    """External and virtual datasets would read other files."""
    if {"MATLAB_empty", "MATLAB_object_decode", "MATLAB_sparse"} & set(node.attrs):
        return True
    return hasattr(node, "dtype") and (not node.size or bool(node.external) or node.is_virtual)


def _walk(name: str, node: Any, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Each dataset, or array of text, under the name that it has in a v7 file."""
    import h5py

    if depth > _DEEPEST or _is_skipped(node):
        return
    if isinstance(node, h5py.Group):
        for key in node:
            if not key.startswith("#") and isinstance(node.get(key, getlink=True), h5py.HardLink):
                yield from _walk(f"{name}.{key}".lstrip("."), node[key], depth + 1)
    elif isinstance(node, h5py.Dataset) and not h5py.check_ref_dtype(node.dtype):
        yield name, node
    elif isinstance(node, h5py.Dataset):
        check_size(1000 * node.size)
        cells = [node.file[reference] for reference in node[()].flat]
        owner, _, field = name.rpartition(".")
        if owner and not _kind(node):  # one field of an array of structs
            for index, cell in enumerate(cells):
                yield from _walk(f"{owner}({index + 1}).{field}" if len(cells) > 1 else name, cell, depth + 1)
        elif all(
            _kind(cell) == "char" or _is_skipped(cell) or getattr(cell, "size", 2) < 2 for cell in cells
        ):
            texts = ["".join(_array(c)) if _kind(c) == "char" and not _is_skipped(c) else "" for c in cells]
            yield name, np.array(texts, dtype=object).reshape(node.shape).T
        else:
            for index, cell in enumerate(cells):
                yield from _walk(f"{name}{{{index + 1}}}", cell, depth + 1)


def load(file: IO[bytes]) -> Variables:
    import h5py

    variables: Variables = {}
    with h5py.File(file, "r") as root:
        found, size = [], 0
        for name, node in _walk("", root):
            check_size(size := size + 8 * node.size + 2**16)
            found.append((name, node))
        for name, node in found:
            variables |= fields_of(name, node if isinstance(node, np.ndarray) else _array(node))
    return variables
