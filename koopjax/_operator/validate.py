"""The main entry point."""

from typing import Any

import jax

from .._dmd.model import Model
from .._io.coerce import as_record
from .._io.inputs import with_inputs
from .._io.record import Record
from .._options import Options, taking
from .._results.validation import Validation
from .noise_levels import run_levels
from .prepare import prepare
from .sensing import noise_of


@taking(Options)
def validate(values: Any, sigma: Any, options: Options) -> Validation:
    """Add noise to a record many times, refit K = X⁺Y each time, and compare the spread with theory.

    Rows are time, so y ≈ xK: this K is the transpose of PyDMD's. The record is treated as the truth;
    for an interval that holds the noise-free value behind a noisy record, use `modes`.

    Args:
        values: Time × channel, a `Record`, a DataFrame, or a list of separate records.
        sigma: The noise's standard deviation: one number, one a channel, a dict by channel name, or a
            rule such as "polynomial" or "0.1%". A matrix is a covariance. None estimates it.
        OPTIONS

    >>> import numpy as np, koopjax
    >>> time = np.arange(500) * 0.02
    >>> values = np.stack([np.cos(5 * time), np.sin(5 * time)], axis=1)
    >>> result = koopjax.validate(values, 0.01)
    >>> result.verdicts["analytic"].outcome, result.verdicts["published"].outcome
    ('agrees', 'disagrees')
    """
    record = record_for(values, options)
    noise = noise_of(record, sigma, options)
    with jax.enable_x64():
        study = prepare(record, noise, options)
        common, (level,) = run_levels(Validation.kind, record, noise, [(study, noise.sigma)], options)
    return Validation(**common, **level)


def record_for(values: Any, options: Options) -> Record:
    """With its inputs last. A transposed array is caught here, before its sigma has the wrong size."""
    record = with_inputs(as_record(values, options.dt), options.inputs)[0]
    rows, channels = record.values.shape
    if options.rank is None and not callable(options.dictionary) and rows < channels:
        Model().check_pairs(rows - 1, channels, (rows, channels), grid=bool(record.shape))
    return record
