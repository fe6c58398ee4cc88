"""`validate`: how noise of a given size would move the fit to a record, by Monte Carlo and by theory."""

from typing import Any

import jax

from .._montecarlo.study import Study
from .._options import Options, taking
from .._results.estimates import Eigenvalues
from .._results.validation import Validation
from .._runtime.memory import reporting_exhaustion
from .._runtime.threads import single_threaded_blas
from . import adequacy
from .prepare import prepare, record_for
from .run import Level, run_levels
from .sensing import noise_of


@taking(Options)
@reporting_exhaustion()
def validate(values: Any, sigma: Any, options: Options) -> Validation:
    """Add noise to a record many times, refit K = X⁺Y each time, and compare the spread with theory.

    Rows are time, so y ≈ xK: this K is the transpose of PyDMD's. The record is treated as exact, and the
    noise is added to it. For the operator behind a record that is noisy already, use `fit`.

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
    with jax.enable_x64(), single_threaded_blas():
        study = prepare(record, noise, options)
        common, (level,) = run_levels(Validation.kind, noise, [Level(study, noise.sigma)], options, study)
        missing = _missing_delays(study, level["eigenvalues"])
    if missing is not None:
        common["warnings"] += (_delays_warning(missing, record.dt),)
    if adequacy.is_visibly_noisy(record.values[:, : len(record.channels) - record.inputs], record.starts):
        common["warnings"] += (
            "This record is visibly noisy already, so its own fit is biased, and these figures are for noise "
            "added on top of that. For the operator behind the record, use `koopjax fit`.",
        )
    return Validation(**common, **level, delays_needed=None if missing is None else missing.delays)


def _missing_delays(study: Study, spectrum: Eigenvalues | None) -> adequacy.MissingDelays | None:
    """A record with control inputs is not checked, since they can force oscillations that are not its own."""
    model = study.program.model
    if spectrum is None or model.inputs:
        return None
    values = study.detrended_values()
    # Only a rank that was given as a number would stay as it is with more delays.
    fixed_rank = model.rank if study.settings["rank"] == model.rank else None
    return adequacy.missing_delays(values, study.record.starts, spectrum.observed, model.delays, fixed_rank)


def _delays_warning(missing: adequacy.MissingDelays, dt: float | None) -> str:
    frequencies = ", ".join(f"{frequency / (dt or 1):.3g}" for frequency in missing.frequencies)
    unit = "cycles a sample" if dt is None else "Hz"
    return (
        f"The record oscillates at about {frequencies} {unit}, but the fit has no such mode. With more "
        f"delays it has: use --delays {missing.delays}."
    )
