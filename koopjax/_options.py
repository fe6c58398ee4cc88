"""The options of validate, sweep and experiment. Keywords, flags and study keys all derive from this table.

It imports nothing heavy, because `koopjax --help` reads it.
"""

# ruff: noqa: RUF009  (`_option` returns a dataclass field)

import dataclasses
import functools
import inspect
import os
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ParamSpec, Protocol, TypeVar

from ._errors import check_options

_P = ParamSpec("_P")
_R = TypeVar("_R", covariant=True)


def _option(default: Any, group: str, text: str, placeholder: str = "", kind: str = "text") -> Any:
    """`kind` is how a flag is read: "number", "switch", "text", or "any" for what koopjax parses itself."""
    about = {"group": group, "help": text, "placeholder": placeholder, "kind": kind}
    return dataclasses.field(default=default, metadata=about)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The group "python" has no flags of its own, and "reading" shares them with `read`."""

    dt: float | None = _option(None, "reading", "seconds between rows, for frequencies in Hz")
    inputs: Any = _option(None, "reading", "the channels that drive the system: names, globs or indices")

    noise: str = _option(
        "sensor", "sensors", "sensor (default: X and Y share one draw) or independent (the paper's)", "M"
    )
    noise_filter: Any = _option(
        None,
        "sensors",
        "ar:RHO, pmu:M, pmu:P, fir:TAP,..., estimate, or NAME=FILTER pairs (default: white noise)",
        "F",
        "any",
    )
    distribution: str = _option(
        "gaussian", "sensors", "gaussian (default), laplace, uniform, student:NU or outliers:SHARE:SIZE", "D"
    )
    gain: Any = _option(
        None, "sensors", "the standard deviation of each channel's gain error, in sigma's forms", "G", "any"
    )
    offset: Any = _option(None, "sensors", "that of each channel's fixed offset, likewise", "O", "any")

    dictionary: str | Callable[[Any], Any] = _option(
        "identity",
        "fit",
        "identity (default), quadratic ([x, x²]), polynomial:DEGREE, or in Python a JAX function of one row",
        "D",
    )
    estimator: str = _option(
        "least-squares",
        "fit",
        "least-squares (default), total-least-squares, forward-backward or noise-corrected",
        "E",
    )
    delays: int = _option(
        1, "fit", "time-shifted copies of the features (default 1: the features alone)", "D", "number"
    )
    rank: int | float | str | None = _option(
        None, "fit", "truncate to a number of directions, an energy share below 1, or auto", "R", "number"
    )
    detrend: str = _option("none", "fit", "none (default), mean or linear, for each segment", "T")

    samples: int | None = _option(
        None, "Monte Carlo", "realizations (default 20,000; with a precision the cap, 1e7)", "N", "number"
    )
    precision: float | None = _option(
        None, "Monte Carlo", "draw until every variance has this relative standard error", "E", "number"
    )
    seed: Any = _option(
        0, "Monte Carlo", "the random seed (default 0); realization k depends on it and k", "K", "number"
    )
    sampler: str = _option("auto", "Monte Carlo", "auto (default), compressed or direct", "S")
    tolerance: float = _option(
        0.1, "Monte Carlo", "the relative error that a theory is allowed (default 0.1)", "T", "number"
    )
    eigenvalues: bool = _option(
        True, "Monte Carlo", "follow each realization's eigenvalues (default on)", "", "switch"
    )
    eigenvectors: bool = _option(
        False, "Monte Carlo", "follow its eigenvectors too (default off)", "", "switch"
    )

    device: str = _option("auto", "machine", "auto (default), cpu or gpu; all of that kind are used", "KIND")
    dtype: str = _option(
        "float64", "machine", "float64 (default), or float32 for the work of each realization", "TYPE"
    )
    eigensolver: str = _option("auto", "machine", "auto (default), jax or lapack", "S")
    memory: int | str | None = _option(
        None, "machine", "the memory budget, such as 2GB (default: half of the device's)", "SIZE", "number"
    )

    checkpoint: str | os.PathLike[str] | None = _option(
        None, "python", "a folder in which to save the state every few seconds, and to resume from"
    )
    overwrite: bool = _option(False, "python", "replace another study's results in that folder")
    progress: Callable[[int, int], None] | None = _option(
        None, "python", "called with (realizations done, realizations in all)"
    )


FIELDS = {field.name: field for field in dataclasses.fields(Options)}


class EntryPoint(Protocol[_P, _R]):
    def __call__(self, values: Any, sigma: Any = None, *_: _P.args, **options: _P.kwargs) -> _R: ...


def taking(
    table: Callable[_P, Options], *, without: tuple[str, ...] = ()
) -> Callable[[Callable[[Any, Any, Options], _R]], EntryPoint[_P, _R]]:
    """Turn f(values, sigma, options) into a function whose keywords, and their help, are the table's."""
    keywords = [item for item in inspect.signature(table).parameters.values() if item.name not in without]
    names = [item.name for item in keywords]

    def decorate(function: Callable[[Any, Any, Options], _R]) -> Any:
        @functools.wraps(function)
        def entry(values: Any, sigma: Any = None, **given: Any) -> _R:
            check_options(given, ["values", "sigma", *names])
            return function(values, sigma, Options(**given))

        own = inspect.signature(function)
        values, sigma, _ = own.parameters.values()
        entry.__signature__ = own.replace(parameters=[values, sigma.replace(default=None), *keywords])  # type: ignore[attr-defined]
        lines = (f"{name}: {FIELDS[name].metadata['help']}." for name in names)
        listed = "\n".join(
            textwrap.fill(line, 110, initial_indent=4 * " ", subsequent_indent=8 * " ") for line in lines
        )
        entry.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("    OPTIONS", listed)
        return entry

    return decorate
