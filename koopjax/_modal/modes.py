"""The entry point `modes`: frequency and damping, with intervals, from one noisy record."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import InputError, check_between, check_choice, check_whole
from .._io.coerce import as_record
from .._io.inputs import with_inputs
from .._io.record import Record
from .._noise.sigma import resolve_sigma
from .._results.base import hash_record
from .._results.modes import Modes
from .._runtime.memory import reporting_exhaustion
from .._runtime.threads import single_threaded_blas
from .assembly import assemble, stored_settings
from .bootstrap import Refitter, with_coverage
from .fitting import MODELS, FitRequest, fit_record
from .options import ModesOptions, band_in_hertz, with_keywords_of
from .phasors import in_polar_form, rotation_warnings
from .screening import check_record
from .stamps import on_even_grid
from .wide import MOST_CHANNELS

_FIELDS_BY_CHANNEL = (
    "amplitude",
    "amplitude_interval",
    "shape",
    "shape_interval",
    "phase_interval",
    "peak_amplitude",
)


@with_keywords_of(ModesOptions)
@reporting_exhaustion()
@single_threaded_blas()
def modes(values: Any, dt: float | None, sigma: Any, options: ModesOptions) -> Modes:
    """Find the oscillations of the system behind a noisy record, with intervals.

    The ringdown model is x(t) = offset + Σ_k Re(a_k exp(λ_k t)) + white noise. The stochastic model is

        state[t+1] = A·state[t] + L·ε[t]        x[t] = C·state[t] + ε[t] + trend + tones

    with white ε, which also holds random loads and coloured noise. Either is fitted by maximum likelihood
    from a delay DMD. Then f = Im λ / 2π and ζ = −Re λ / |λ|. Read `flags` before quoting a mode.

    Args:
        values: Time × channel, time × height × width, a list of records of one system, or a `Record`.
        dt: Seconds between rows. A `Record` may bring its own.
        sigma: The sensor noise's standard deviation, in any form that `validate` takes. None estimates it.
            Only the ringdown model's intervals rest on it.
        OPTIONS

    Returns:
        One entry for each oscillation. Any that grows comes first, the others follow by the height of their
        peaks in the spectrum, and likely artefacts come last. Pure noise usually gives none.

    Example:
        >>> import numpy as np, koopjax
        >>> t = np.arange(600) / 30
        >>> clean = np.exp(-0.15 * t) * np.cos(2 * np.pi * 0.5 * t)
        >>> noisy = clean + 0.01 * np.random.default_rng(0).standard_normal(600)
        >>> found = koopjax.modes(noisy, 1 / 30, min_damping=0.03)
        >>> print(found.model, found.frequency.round(2), found.damping.round(2), found.verdicts)
        ringdown [0.5] [0.05] ('above',)
    """
    options = _checked(options)
    record = with_inputs(as_record(values, dt), options.inputs)[0]
    if len(record.channels) > MOST_CHANNELS:
        raise InputError(
            f"modes takes up to {MOST_CHANNELS:,} channels, not {len(record.channels):,}. Thin or crop the "
            "grid."
        )
    check_record(record, options.model)
    assert record.dt is not None
    band = band_in_hertz(options.band, record.dt)
    low, high = band or (0.0, np.inf)
    cycles_per_row = (low * record.dt, min(high * record.dt, 0.5))
    request = FitRequest(options.model, cycles_per_row, options.delays, options.rank)

    even = on_even_grid(record)
    prepared, noise = in_polar_form(even, resolve_sigma(even, sigma))
    fit = fit_record(prepared, noise, request)
    assembled = assemble(prepared, fit, options.level, min_damping=options.min_damping, band=request.band)
    result = assembled.result
    if options.samples:
        refitter = Refitter.like(result, request, sigma_given=sigma is not None)
        result = with_coverage(assembled, refitter, options.samples, options.seed)
    if even is not record:
        note = "The samples were taken at their uneven time stamps, so they were interpolated to even times."
        result = replace(result, notes=(note, *result.notes))
    result = replace(
        result,
        # The result keeps the values that were read, unless its channels are others than those.
        record=record if prepared is even else prepared,
        input_hash=result.input_hash if prepared is record else hash_record(record),
        warnings=(*rotation_warnings(prepared), *result.warnings),
    )
    settings = {"dt": record.dt, "sigma": sigma, **vars(options), "band": band}
    return _on_grid(replace(result, settings=stored_settings(settings)), record)


def _checked(options: ModesOptions) -> ModesOptions:
    """Return the options as plain Python values, or refuse the first that is out of range."""
    min_damping = options.min_damping
    if min_damping is not None:
        min_damping = check_between("min_damping, a ratio such as 0.03 for 3%,", min_damping, -1, 1)
    return replace(
        options,
        model=check_choice("model", options.model, MODELS),
        level=check_between("level", options.level, 0, 1),
        min_damping=min_damping,
        samples=check_whole("samples", options.samples, 0, 10**6),
        seed=check_whole("seed", options.seed, 0, 2**63 - 1),
    )


def _on_grid(result: Modes, record: Record) -> Modes:
    """Return the result with its amplitudes and shapes as height × width, if the record is a grid."""
    if not record.shape or record.inputs:
        return result
    flat = {name: getattr(result, name) for name in _FIELDS_BY_CHANNEL}
    gridded = {
        name: array.reshape(len(array), *record.shape, *array.shape[2:]) for name, array in flat.items()
    }
    return replace(result, **gridded)
