"""Koopman operators from noisy sensor records, and how far to trust them. Start with `fit`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

# Names load on first use, so that `koopjax --help` does not wait for JAX.
_HOMES = {
    "InputError": "_errors",
    "RunError": "_errors",
    "Record": "_io.record",
    "read": "_io.read",
    "fit": "_operator.fit.api",
    "validate": "_operator.validate",
    "sweep": "_operator.sweep",
    "modes": "_modal.modes",
    "track": "_modal.track.api",
    "budget": "_budget.budget",
    "experiment": "_operator.experiment",
    "load": "_results.load",
    "enable_cache": "_runtime.cache",
    "Fit": "_results.fit",
    "Forecast": "_results.forecast",
    "Validation": "_results.validation",
    "Sweep": "_results.sweep",
    "Modes": "_results.modes",
    "Track": "_results.track",
    "Budget": "_results.budget",
}
_MODULES = ("laws", "linalg", "plots")

__all__ = [
    "Budget",
    "Fit",
    "Forecast",
    "InputError",
    "Modes",
    "Record",
    "RunError",
    "Sweep",
    "Track",
    "Validation",
    "budget",
    "enable_cache",
    "experiment",
    "fit",
    "laws",
    "linalg",
    "load",
    "modes",
    "plots",
    "read",
    "sweep",
    "track",
    "validate",
]

if TYPE_CHECKING:
    from . import laws, linalg, plots
    from ._budget.budget import budget
    from ._errors import InputError, RunError
    from ._io.read import read
    from ._io.record import Record
    from ._modal.modes import modes
    from ._modal.track.api import track
    from ._operator.experiment import experiment
    from ._operator.fit.api import fit
    from ._operator.sweep import sweep
    from ._operator.validate import validate
    from ._results.budget import Budget
    from ._results.fit import Fit
    from ._results.forecast import Forecast
    from ._results.load import load
    from ._results.modes import Modes
    from ._results.sweep import Sweep
    from ._results.track import Track
    from ._results.validation import Validation
    from ._runtime.cache import enable_cache


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module 'koopjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
