"""Dataclasses as JSON plus named arrays, without pickles.

An array field goes under its path joined by underscores (`empirical.mean` is `empirical_mean`), and
everything else into JSON. A field that a stored result lacks takes its default, so fields added
later need one.
"""

import dataclasses
import math
import types
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np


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


def encode(instance: Any, arrays: dict[str, np.ndarray], prefix: str = "") -> dict[str, Any]:
    """The JSON part of a dataclass. Its arrays are added to `arrays`."""
    tree = {}
    for field in dataclasses.fields(instance):
        value = getattr(instance, field.name)
        if isinstance(value, np.ndarray):
            arrays[prefix + field.name] = value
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
        return {key: decode(arguments[1], item, {}) for key, item in tree.items()}
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        values = {}
        for name in (field.name for field in dataclasses.fields(kind)):
            if name in tree:
                values[name] = decode(hints[name], tree[name], arrays, f"{prefix}{name}_")
            elif prefix + name in arrays:
                values[name] = arrays[prefix + name]
        return kind(**values)
    return float(tree) if kind is float else tree
