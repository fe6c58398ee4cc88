"""The options of `modes` and `budget`, declared once. Keywords, flags and study keys derive from here.

Each option is a dataclass field whose metadata holds its `group`, its `help`, and the `placeholder` and
`kind` of its flag. The module imports nothing heavy, because `koopjax --help` reads it.
"""

# ruff: noqa: RUF009  (`_option` and `_as_in_validate` return dataclass fields)

import dataclasses
import functools
import inspect
import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, ParamSpec, Protocol, TypeVar

from .._errors import InputError, check_options
from .._options import FIELDS

_Keywords = ParamSpec("_Keywords")
_Options = TypeVar("_Options")
_Result = TypeVar("_Result", covariant=True)

_DOCSTRING_WIDTH = 110


def _option(
    default: object, group: str, text: str, placeholder: str, kind: Literal["number", "text", "any"]
) -> Any:
    """Declare one option. A flag of the kind "any" is passed on as it was typed, for koopjax to parse."""
    metadata = {"group": group, "help": text, "placeholder": placeholder, "kind": kind}
    return dataclasses.field(default=default, metadata=metadata)


def _as_in_validate(name: str) -> Any:
    """Declare an option that `budget` hands on to `validate`'s theory, with that default and help."""
    metadata = {**FIELDS[name].metadata, "group": "target operator only"}
    return dataclasses.field(default=FIELDS[name].default, metadata=metadata)


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The options that `modes` and `budget` share. The group "reading" has its flags from `read`."""

    model: str = _option(
        "auto",
        "fit",
        "ringdown (free decay), stochastic (random loads), or auto (default): the first if it fits",
        "M",
        "text",
    )
    level: float = _option(
        0.95, "fit", "the probability that an interval holds the true value (default 0.95)", "P", "number"
    )
    delays: int | None = _option(
        None, "fit", "time-shifted copies of the record in the DMD (default: chosen)", "D", "number"
    )
    rank: int | None = _option(
        None, "fit", "the number of eigenvalues: two a mode, one a decay (default: chosen)", "R", "number"
    )
    seed: int = _option(0, "Monte Carlo", "the seed of the simulated records (default 0)", "K", "number")
    inputs: Any = _option(
        None, "reading", "the channels that drive the system: names, globs or indices", "PATTERN,...", "any"
    )


@dataclass(frozen=True, kw_only=True)
class ModesOptions(FitOptions):
    """The keywords of `modes`."""

    band: Any = _option(
        None, "fit", "the frequencies to search, in Hz, such as 0.1:2.5 (default: all)", "LOW:HIGH", "any"
    )
    min_damping: float | None = _option(
        None, "fit", "judge each mode against this damping ratio (0.03 is 3%)", "Z", "number"
    )
    samples: int = _option(
        0,
        "Monte Carlo",
        "records to simulate and fit again, to check the intervals (default 0)",
        "N",
        "number",
    )


@dataclass(frozen=True, kw_only=True)
class BudgetOptions(FitOptions):
    """The keywords of `budget`. It refuses `inputs`, since an exact input has no sensor to price."""

    half_width: float | None = _option(
        None,
        "target",
        "the wanted ±: a ratio for damping (0.003 is 0.3 points), or Hz; required",
        "W",
        "number",
    )
    target: str = _option(
        "damping", "target", "damping (default), frequency, or operator for elements of K", "T", "text"
    )
    near: float | None = _option(
        None, "target", "aim at the mode nearest this frequency (default: the leading mode)", "HZ", "number"
    )
    elements: Any = _option(
        None,
        "target",
        "the (row, column) pairs of K, by index from 0 or by channel, as in 0:1,2:2 (default: all)",
        "I:J,...",
        "any",
    )
    costs: Any = _option(
        None, "target", "the relative price of each channel's sensor (default: equal)", "C,...", "any"
    )
    min_sigma: Any = _option(
        None, "target", "the best sensors to be had, in any form that sigma takes", "S[,S...]", "any"
    )
    max_sigma: Any = _option(
        None,
        "target",
        "the worst sensors allowed (default: today's, unless those already meet the target)",
        "S[,S...]",
        "any",
    )
    samples: int | None = _option(
        None,
        "Monte Carlo",
        "noisy records that check the plan; 0 skips the check (default: 500 for a ringdown, 100 for "
        "ambient data, 20,000 for K)",
        "N",
        "number",
    )

    dictionary: Any = _as_in_validate("dictionary")
    noise: str = _as_in_validate("noise")
    noise_filter: Any = _as_in_validate("noise_filter")
    distribution: str = _as_in_validate("distribution")
    gain: Any = _as_in_validate("gain")
    offset: Any = _as_in_validate("offset")


MODES_FIELDS = {field.name: field for field in dataclasses.fields(ModesOptions)}
BUDGET_FIELDS = {field.name: field for field in dataclasses.fields(BudgetOptions)}
OPERATOR_ONLY = tuple(
    name for name, field in BUDGET_FIELDS.items() if field.metadata["group"] == "target operator only"
)


def band_in_hertz(band: Any, dt: float) -> tuple[float, float] | None:
    """Read the option `band`: (low, high) or "LOW:HIGH", in which either side may be left out."""
    if band is None:
        return None
    refusal = InputError(f"band must be LOW:HIGH in Hz, such as 0.1:2.5, not {band!r:.80}.")
    try:
        sides = band.replace(",", ":").split(":") if isinstance(band, str) else band
        low, high = (
            default if side is None or not str(side).strip() else float(side)
            for side, default in zip(sides, (0.0, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise refusal from None
    if not 0 <= low < high:
        raise refusal
    nyquist = 0.5 / dt
    if low >= nyquist:
        raise InputError(
            f"band starts at {low:g} Hz, but this record shows only up to {nyquist:.4g} Hz. Lower it."
        )
    return low, min(high, nyquist)


class EntryPoint(Protocol[_Keywords, _Result]):
    """A public function that takes a record, its time step, its noise, and the options of one table."""

    def __call__(
        self,
        values: Any,
        dt: float | None = None,
        sigma: Any = None,
        *_: _Keywords.args,
        **options: _Keywords.kwargs,
    ) -> _Result: ...


def with_keywords_of(
    table: Callable[_Keywords, _Options],
) -> Callable[[Callable[[Any, float | None, Any, _Options], _Result]], EntryPoint[_Keywords, _Result]]:
    """Turn f(values, dt, sigma, options) into a function whose keywords are the fields of `table`.

    The line "OPTIONS" in the function's docstring is replaced by the help of each option.
    """
    fields = dataclasses.fields(table)  # type: ignore[arg-type]
    known = ["values", "dt", "sigma", *(field.name for field in fields)]

    def decorate(function: Callable[[Any, float | None, Any, _Options], _Result]) -> Any:
        @functools.wraps(function)
        def entry(values: Any, dt: float | None = None, sigma: Any = None, **given: Any) -> _Result:
            check_options(given, known)
            return function(values, dt, sigma, table(**given))  # type: ignore[call-arg]

        signature = inspect.signature(function)
        values, dt, sigma, _ = signature.parameters.values()
        keywords = inspect.signature(table).parameters.values()
        parameters = [values, dt.replace(default=None), sigma.replace(default=None), *keywords]
        entry.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        listed = "\n".join(_documented(field) for field in fields)
        entry.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("    OPTIONS", listed)
        return entry

    return decorate


def _documented(field: dataclasses.Field[Any]) -> str:
    """Return the option's entry under "Args" in a docstring."""
    line = f"{field.name}: {field.metadata['help']}."
    return textwrap.fill(line, _DOCSTRING_WIDTH, initial_indent=4 * " ", subsequent_indent=8 * " ")
