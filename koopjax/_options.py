"""The options of validate, sweep and experiment. Keywords, flags and study keys all derive from this table.

It imports nothing heavy, because `koopjax --help` reads it.
"""

# ruff: noqa: RUF009  (`option` returns a dataclass field)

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
_Table = TypeVar("_Table", bound="Options")


def option(default: Any, group: str, text: str, placeholder: str = "", kind: str = "text") -> Any:
    """Return a dataclass field that also describes its flag.

    Args:
        default: The value if the option is not given.
        group: The heading under which `--help` lists it.
        text: Its help, for the flag and for the keyword.
        placeholder: What stands for its value in `--help`.
        kind: How a flag is read: "number", "switch", "text", or "any" for what koopjax parses itself.
    """
    about = {"group": group, "help": text, "placeholder": placeholder, "kind": kind}
    return dataclasses.field(default=default, metadata=about)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options as the caller gave them, unchecked. Each field's help text explains it.

    The group "python" has no flags of its own, and "reading" shares its flags with `read`.
    """

    dt: float | None = option(None, "reading", "seconds between rows, for frequencies in Hz")
    inputs: Any = option(None, "reading", "the channels that drive the system: names, globs or indices")

    noise: str = option(
        "sensor",
        "sensors",
        "how noise enters the fit: sensor (default) adds it once to the record, as real sensors do; "
        "independent draws it separately for the rows before and after each step, as the paper does",
        "M",
    )
    noise_filter: Any = option(
        None,
        "sensors",
        "how the noise is correlated in time: ar:RHO (autoregressive), pmu:M or pmu:P (the filter of a "
        "phasor measurement unit of that class), fir:TAP,..., estimate, or NAME=FILTER pairs "
        "(default: white noise)",
        "F",
        "any",
    )
    distribution: str = option(
        "gaussian",
        "sensors",
        "the distribution of the noise: gaussian (default), laplace, uniform, student:DEGREES_OF_FREEDOM, or "
        "outliers:SHARE:SIZE with SIZE in sigmas",
        "D",
    )
    gain: Any = option(
        None,
        "sensors",
        "the standard deviation of each sensor's fixed gain error, such as 0.5% (default: none)",
        "G",
        "any",
    )
    offset: Any = option(
        None,
        "sensors",
        "the standard deviation of each sensor's fixed offset, stated as sigma is (default: none)",
        "O",
        "any",
    )

    dictionary: str | Callable[[Any], Any] = option(
        "identity",
        "fit",
        "the features that K acts on: identity (default) for the channels themselves, quadratic for the "
        "channels and their squares, polynomial:DEGREE, or in Python a JAX function of one row",
        "D",
    )
    estimator: str = option(
        "least-squares",
        "fit",
        "how K is fitted: least-squares (default), which noise biases towards more damping, or one that "
        "reduces that bias: total-least-squares, forward-backward or noise-corrected",
        "E",
    )
    delays: int = option(
        1,
        "fit",
        "the number of consecutive rows that make one state. Raise it if there are fewer than two channels "
        "for each oscillation (default 1)",
        "D",
        "number",
    )
    rank: int | float | str | None = option(
        None,
        "fit",
        "fit only the strongest directions of the data: their number, the share of the energy to keep (below "
        "1), or auto for those that stand above the noise (default: all)",
        "R",
        "number",
    )
    detrend: str = option(
        "none",
        "fit",
        "what to subtract from each unbroken segment of the record: none (default), mean or linear",
        "T",
    )

    samples: int | None = option(
        None,
        "Monte Carlo",
        "the number of noisy copies of the record to fit (default 20,000). With a precision, it is the most "
        "to fit (default 1e7)",
        "N",
        "number",
    )
    precision: float | None = option(
        None,
        "Monte Carlo",
        "stop once every variance has this relative standard error, such as 0.005",
        "E",
        "number",
    )
    seed: Any = option(
        0, "Monte Carlo", "the random seed; the same seed gives the same noise (default 0)", "K", "number"
    )
    sampler: str = option(
        "auto",
        "Monte Carlo",
        "how noise is drawn: direct adds it to every row; compressed draws only its effect on the fit, which "
        "is faster; auto (default) takes compressed wherever that is valid",
        "S",
    )
    tolerance: float = option(
        0.1,
        "Monte Carlo",
        "the relative error in a variance up to which a formula still agrees (default 0.1)",
        "T",
        "number",
    )
    eigenvalues: bool = option(
        True,
        "Monte Carlo",
        "also find how far the eigenvalues, frequencies and damping move (default on)",
        "",
        "switch",
    )
    eigenvectors: bool = option(
        False, "Monte Carlo", "also find how far the eigenvectors move (default off)", "", "switch"
    )

    device: str = option(
        "auto",
        "machine",
        "where to compute: cpu, gpu, or auto (default) for GPUs if there are any. All of that kind are used",
        "KIND",
    )
    dtype: str = option(
        "float64",
        "machine",
        "the arithmetic for each noisy copy: float64 (default), or float32, which suits consumer GPUs",
        "TYPE",
    )
    eigensolver: str = option(
        "auto",
        "machine",
        "what finds the eigenvalues: jax (in batches, on the device), lapack, or auto (default)",
        "S",
    )
    memory: int | str | None = option(
        None,
        "machine",
        "how much memory the run may plan to use, such as 2GB (default: half of the device's)",
        "SIZE",
        "number",
    )

    checkpoint: str | os.PathLike[str] | None = option(
        None, "python", "a folder in which to save the state every few seconds, and to resume from"
    )
    overwrite: bool = option(False, "python", "replace another study's results in that folder")
    progress: Callable[[int, int], None] | None = option(
        None, "python", "called with (realizations done, realizations in all)"
    )


FIELDS = {field.name: field for field in dataclasses.fields(Options)}


class EntryPoint(Protocol[_P, _R]):
    """A public function that takes a record, sigma, and the fields of a table as keywords."""

    def __call__(self, values: Any, sigma: Any = None, *_: _P.args, **options: _P.kwargs) -> _R: ...


def taking(
    table: Callable[_P, _Table], *, without: tuple[str, ...] = ()
) -> Callable[[Callable[[Any, Any, _Table], _R]], EntryPoint[_P, _R]]:
    """Turn f(values, sigma, options) into a function whose keywords, and their help, are the table's."""
    keywords = [item for item in inspect.signature(table).parameters.values() if item.name not in without]
    names = [item.name for item in keywords]
    fields = {field.name: field for field in dataclasses.fields(table)}  # type: ignore[arg-type]

    def decorate(function: Callable[[Any, Any, _Table], _R]) -> Any:
        @functools.wraps(function)
        def entry(values: Any, sigma: Any = None, **given: Any) -> _R:
            check_options(given, ["values", "sigma", *names])
            return function(values, sigma, table(**given))  # type: ignore[call-arg]

        own = inspect.signature(function)
        values, sigma, _ = own.parameters.values()
        entry.__signature__ = own.replace(parameters=[values, sigma.replace(default=None), *keywords])  # type: ignore[attr-defined]
        lines = (f"{name}: {fields[name].metadata['help']}." for name in names)
        listed = "\n".join(
            textwrap.fill(line, 110, initial_indent=4 * " ", subsequent_indent=8 * " ") for line in lines
        )
        entry.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("    OPTIONS", listed)
        return entry

    return decorate
