"""The main entry point."""

import dataclasses
import inspect
import os
from collections.abc import Callable
from typing import Any

import jax

from .._data.coerce import as_record
from .._data.noise.sigma import resolve_sigma
from .._errors import check_options, refusing_unknown_options
from .._model.dictionary import Dictionary
from .._model.model import Model
from .._model.rank import Rank
from .._results.validation import Validation
from .._runner.study import Options
from .campaign import run_levels
from .prepare import prepare


@refusing_unknown_options
def validate(
    values: Any,
    sigma: Any = None,
    *,
    dt: float | None = None,
    samples: int | None = None,
    seed: int = 0,
    dictionary: Dictionary = "identity",
    noise: str = "sensor",
    sampler: str = "auto",
    estimator: str = "least-squares",
    delays: int = 1,
    rank: Rank = None,
    detrend: str = "none",
    eigenvalues: bool = True,
    eigenvectors: bool = False,
    tolerance: float = 0.1,
    precision: float | None = None,
    eigensolver: str = "auto",
    dtype: str = "float64",
    device: str = "auto",
    memory: int | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Validation:
    """Add noise to a record many times, refit K = X⁺Y each time, and compare the spread with theory.

    Rows are time, so y ≈ xK: this K is the transpose of PyDMD's. The record is treated as the truth;
    for an interval that holds the noise-free value behind a noisy record, use `modes`.

    Args:
        values: Time × channel, a `Record`, a DataFrame, or a list of separate records.
        sigma: The noise's standard deviation: one number, one a channel, a dict by channel name, or a
            rule such as "polynomial" or "0.1%". A matrix is a covariance. None estimates it.
        dt: Seconds between rows, for frequencies in Hz.
        samples: The number of realizations (default 20,000), or with `precision` its cap (default 10⁷).
        seed: Realization k depends on this and on k alone.
        dictionary: "identity", "quadratic" ([x, x²]), "polynomial:DEGREE" (all monomials and a constant),
            or a JAX function from one row to its features.
        noise: "sensor" (one draw on the record, shared by X and Y) or "independent" (the paper's).
        sampler: "compressed", "direct", or "auto" for the faster one that is valid.
        estimator: "least-squares", "total-least-squares", "forward-backward" or "noise-corrected".
        delays: The number of time-shifted copies of the features; 1 is the features alone.
        rank: Truncate to this many directions, to this share of the energy, or to what stands above the
            noise ("auto"). K is then rank × rank, in the directions `result.basis`.
        detrend: Take the "mean" or a "linear" trend out of each segment, in every realization.
        eigenvalues: Follow each realization's eigenvalues.
        eigenvectors: Follow its eigenvectors too.
        tolerance: The relative error in a variance that a theory is allowed.
        precision: Stop once every variance has this relative standard error.
        eigensolver: "jax", "lapack", or "auto" for the faster on the device.
        dtype: "float64", or "float32" for the work of each realization.
        device: "cpu", "gpu", or "auto" for JAX's default. All devices of that kind are used.
        memory: The budget, in bytes or as "2GB". The default is half of the device's memory.
        checkpoint: A folder in which to save the state every few seconds, and to resume from.
        overwrite: Replace what that folder holds, unless it is this study's own checkpoint.
        progress: Called with (realizations done, realizations in all).

    >>> import numpy as np, koopjax
    >>> time = np.arange(500) * 0.02
    >>> values = np.stack([np.cos(5 * time), np.sin(5 * time)], axis=1)
    >>> result = koopjax.validate(values, 0.01)
    >>> result.verdicts["analytic"].outcome, result.verdicts["published"].outcome
    ('agrees', 'disagrees')
    """
    given = locals()
    options = Options(**{field.name: given[field.name] for field in dataclasses.fields(Options)})
    record = as_record(values, dt)
    check_rows(record.values.shape, options)
    found = resolve_sigma(record, sigma)
    with jax.enable_x64():
        study = prepare(record, found.sigma, options)
        common, (level,) = run_levels(Validation.kind, record, found, [(study, found.sigma)], options)
    return Validation(**common, **level)


def read_options(given: dict[str, Any]) -> Options:
    """Some of `validate`'s keywords, with its defaults for the rest."""
    parameters = inspect.signature(validate).parameters
    check_options(given, parameters)
    defaults = {field.name: parameters[field.name].default for field in dataclasses.fields(Options)}
    return Options(**defaults | given)


def check_rows(shape: tuple[int, ...], options: Options) -> None:
    """Catch a transposed array before its sigma is found to have the wrong size."""
    if options.rank is None and not callable(options.dictionary) and shape[0] < shape[1]:
        Model().check_pairs(shape[0] - 1, shape[1], shape)
