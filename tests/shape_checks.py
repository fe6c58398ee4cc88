"""Under the tests, every call into the mathematical core is checked against its shape annotations."""

import types
import typing
from typing import Any

from beartype import beartype
from jaxtyping import AbstractArray, install_import_hook

CORE = ("linalg", "_dmd", "_theory", "_sampling", "_montecarlo", "_modal", "_budget")


def _shapes_of(hint):
    """The shapes and dtypes in an annotation. The rest is mypy's, and JAX takes NumPy's arrays too."""
    if isinstance(hint, type) and issubclass(hint, AbstractArray):
        return hint.dtype[Any, hint.dim_str]
    parts = [part if part in (..., type(None)) else _shapes_of(part) for part in typing.get_args(hint)]
    if all(part in (Any, ..., type(None)) for part in parts):
        return Any
    if (origin := typing.get_origin(hint)) in (tuple, list):
        return origin[*parts]
    return typing.Union[*parts] if origin in (typing.Union, types.UnionType) else Any


def checker(function):
    function.__annotations__ = {name: _shapes_of(hint) for name, hint in function.__annotations__.items()}
    return beartype(function)


def install():
    install_import_hook([f"koopjax.{name}" for name in CORE], "shape_checks.checker")
