"""Dataclasses as JSON plus named arrays, without pickles.

An array field goes under its path joined by underscores (`empirical.mean` is `empirical_mean`), and
everything else into JSON. A field that a stored result lacks takes its default, so fields added
later need one. Names and settings that run to more than `LONGEST_LIST` entries are arrays too, so that the
JSON of a wide record stays small.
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


def plain(value: Any) -> Any:
    """`value` as strict JSON, which has no NaN or infinity: those become strings."""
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


def _is_long(value: Any) -> bool:
    return isinstance(value, list | tuple | dict) and len(value) > LONGEST_LIST


def abridged(setting: Any) -> Any:
    """A setting as the JSON holds it: a long list of numbers or of names gives way to its digest."""
    if not (
        isinstance(setting, list) and _is_long(setting) and {*map(type, setting)} in ({float}, {int}, {str})
    ):
        return setting
    return f"{len(setting):,} values, SHA-256 {hashlib.sha256(np.array(setting).data).hexdigest()}"


def _names(value: Any) -> np.ndarray | None:
    """A long tuple of names, or a long dict of names to words, as an array."""
    if not _is_long(value):
        return None
    if isinstance(value, dict):
        return np.array([*value.items()]) if {*map(type, value.values())} == {str} else None
    return np.array(value) if all(isinstance(item, str) for item in value) else None


def encode(instance: Any, arrays: dict[str, np.ndarray], prefix: str = "") -> dict[str, Any]:
    """The JSON part of a dataclass. Its arrays are added to `arrays`."""
    tree = {}
    for field in dataclasses.fields(instance):
        value = getattr(instance, field.name)
        if not field.metadata.get("stored", True):
            continue
        if (array := value if isinstance(value, np.ndarray) else _names(value)) is not None:
            arrays[prefix + field.name] = array
        elif isinstance(value, dict):
            entries = plain(value)
            tree[field.name] = {key: abridged(item) for key, item in entries.items()}
            for key, item in entries.items():
                if tree[field.name][key] is not item:
                    arrays[f"{prefix}{field.name}_{key}"] = np.array(item)
        elif dataclasses.is_dataclass(value):
            tree[field.name] = encode(value, arrays, f"{prefix}{field.name}_")
        else:
            tree[field.name] = plain(value)
    return tree


def decode(kind: Any, tree: Any, arrays: Mapping[str, np.ndarray], prefix: str = "") -> Any:
    """Rebuild a value of the annotated type `kind`."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if tree is None:
        return None
    if origin in (types.UnionType, typing.Union):
        return decode(arguments[0], tree, arrays, prefix)
    if origin is tuple:
        return tuple(decode(arguments[0], item, {}) for item in tree)
    if origin is dict:
        long = {key: arrays[prefix + key].tolist() for key in tree if prefix + key in arrays}
        return {key: decode(arguments[1], item, {}) for key, item in tree.items()} | long
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        values = {}
        for name in (field.name for field in dataclasses.fields(kind)):
            if name in tree:
                values[name] = decode(hints[name], tree[name], arrays, f"{prefix}{name}_")
            elif prefix + name in arrays:
                array, container = arrays[prefix + name], typing.get_origin(hints[name])
                values[name] = container(array.tolist()) if container in (tuple, dict) else array
        return kind(**values)
    return float(tree) if kind is float else tree
