"""Dataclasses as JSON plus named arrays, without pickles.

An array field is stored under its path joined by underscores (`empirical.mean` is `empirical_mean`), and
everything else goes into JSON. Names and settings that run to more than `LONGEST_LIST` entries are arrays
too, so that the JSON of a record with very many channels stays small.

A field that a stored result lacks takes its default, so every field added later needs one. Two keys of a
field's metadata change what happens:

- `"stored": False` leaves the field out.
- `"if_missing": function` derives the field of an older result from a dict of the fields that it has.
"""

import dataclasses
import hashlib
import math
import types
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np

LONGEST_LIST = 10_000
"""The most entries in a JSON list. Beyond, the summary would be slow to parse and of no use to a reader."""


def plain(value: Any) -> Any:
    """Return `value` in the types of strict JSON, which has no NaN or infinity: those become strings."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return plain(dataclasses.asdict(value))
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value


def _is_long(value: object) -> bool:
    return isinstance(value, list | tuple | dict) and len(value) > LONGEST_LIST


def abridged(setting: object) -> object:
    """Return a setting as the JSON holds it: a long list of numbers or of names is replaced by its digest."""
    if not isinstance(setting, list) or not _is_long(setting):
        return setting
    if {*map(type, setting)} not in ({float}, {int}, {str}):
        return setting
    return f"{len(setting):,} values, SHA-256 {hashlib.sha256(np.array(setting).data).hexdigest()}"


def _as_array(value: Any) -> np.ndarray | None:
    """Return the array that stores an array, a long tuple of names or a long dict of words, or else None."""
    if isinstance(value, np.ndarray):
        return value
    if not _is_long(value):
        return None
    if isinstance(value, dict):
        return np.array([*value.items()]) if {*map(type, value.values())} == {str} else None
    return np.array(value) if all(isinstance(item, str) for item in value) else None


def _encode_dict(value: dict[str, Any], arrays: dict[str, np.ndarray], prefix: str) -> dict[str, Any]:
    """Return a dict as JSON. An entry that had to be abridged is added to `arrays` in full."""
    tree = {}
    for key, item in plain(value).items():
        tree[key] = abridged(item)
        if tree[key] is not item:
            arrays[prefix + key] = np.array(item)
    return tree


def encode(instance: Any, arrays: dict[str, np.ndarray], prefix: str = "") -> dict[str, Any]:
    """Return the JSON part of a dataclass, and add its arrays to `arrays`."""
    tree = {}
    for field in dataclasses.fields(instance):
        if not field.metadata.get("stored", True):
            continue
        value = getattr(instance, field.name)
        path = prefix + field.name
        if (array := _as_array(value)) is not None:
            arrays[path] = array
        elif isinstance(value, dict):
            tree[field.name] = _encode_dict(value, arrays, f"{path}_")
        elif dataclasses.is_dataclass(value):
            tree[field.name] = encode(value, arrays, f"{path}_")
        else:
            tree[field.name] = plain(value)
    return tree


def _decode_dataclass(kind: Any, tree: dict[str, Any], arrays: Mapping[str, np.ndarray], prefix: str) -> Any:
    """Rebuild a dataclass, taking each field from the JSON, from the arrays, or from its fallback."""
    annotations = typing.get_type_hints(kind)
    values = {}
    for field in dataclasses.fields(kind):
        name = field.name
        if name in tree:
            values[name] = decode(annotations[name], tree[name], arrays, f"{prefix}{name}_")
        elif prefix + name in arrays:
            array = arrays[prefix + name]
            container = typing.get_origin(annotations[name])
            values[name] = container(array.tolist()) if container in (tuple, dict) else array
    for field in dataclasses.fields(kind):
        if field.name not in values and "if_missing" in field.metadata:
            values[field.name] = field.metadata["if_missing"](values)
    return kind(**values)


def decode(kind: Any, tree: Any, arrays: Mapping[str, np.ndarray], prefix: str = "") -> Any:
    """Rebuild a value of the annotated type `kind` from what `encode` made of it."""
    if tree is None:
        return None
    container = typing.get_origin(kind)
    item_types = typing.get_args(kind)
    if container in (types.UnionType, typing.Union):  # a stored union is always `X | None`
        return decode(item_types[0], tree, arrays, prefix)
    if container is tuple:
        return tuple(decode(item_types[0], item, {}) for item in tree)
    if container is dict:
        entries = {key: decode(item_types[1], item, {}) for key, item in tree.items()}
        unabridged = {key: arrays[prefix + key].tolist() for key in tree if prefix + key in arrays}
        return entries | unabridged
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return _decode_dataclass(kind, tree, arrays, prefix)
    return float(tree) if kind is float else tree  # `float` also restores "nan" and "inf"
