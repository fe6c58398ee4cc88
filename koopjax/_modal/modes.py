"""Frequency and damping, with intervals, from one noisy record."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import InputError, check_between, check_choice, check_whole, refusing_unknown_options
from .._io.coerce import as_record
from .._io.inputs import with_inputs
from .._io.record import Record
from .._results.base import origin
from .._results.modes import Modes
from .._runtime.threads import single_threaded_blas
from .assembly.bootstrap import rechecked
from .assembly.choose import MODELS, check_record, find
from .assembly.of_wide import MOST_CHANNELS, WIDE, of_wide
from .stamps import evened

_BY_CHANNEL = ("amplitude", "amplitude_interval", "shape", "shape_interval", "phase_interval")


@refusing_unknown_options
@single_threaded_blas()
def modes(
    values: Any,
    dt: float | None = None,
    sigma: Any = None,
    *,
    model: str = "auto",
    band: Any = None,
    level: float = 0.95,
    delays: int | None = None,
    rank: int | None = None,
    min_damping: float | None = None,
    samples: int = 0,
    seed: int = 0,
    inputs: Any = None,
) -> Modes:
    """The oscillations of the system behind a noisy record, with intervals.

    The ringdown model is x(t) = offset + Σ_k Re(a_k exp(λ_k t)) + white noise. The stochastic model is

        state[t+1] = A·state[t] + L·ε[t]        x[t] = C·state[t] + ε[t] + trend + tones

    with white ε, which also holds random loads and coloured noise. Either is fitted by maximum likelihood
    from a delay DMD. Then f = Im λ / 2π and ζ = −Re λ / |λ|. Read `flags` before quoting a mode.

    Args:
        values: Time × channel, time × height × width, a list of records of one system, or a `Record`.
        dt: Seconds between rows. A `Record` may bring its own.
        sigma: The sensor noise's standard deviation, in any form that `validate` takes. None estimates it.
            Only the ringdown model's intervals rest on it.
        model: "ringdown", "stochastic", or "auto" for the first wherever it passes a test of its residual.
        band: The frequencies to search, in Hz, as (low, high) or "LOW:HIGH". By default all.
        level: The probability that an interval holds the true value.
        delays: Time-shifted copies of the record in the starting DMD; 1 is plain DMD. By default chosen.
        rank: The number of eigenvalues: two for each mode and one for each plain decay. Offsets take
            none. By default, as many as the record supports.
        min_damping: A damping ratio (0.03 is 3%) to judge each mode against.
        samples: Records to simulate from the fitted model and fit again, to check the intervals.
        seed: The seed of those records.
        inputs: The channels that drive the system: names, globs or indices.

    Returns:
        One entry for each conjugate pair, by the height of its peak in the spectrum, with likely
        artefacts last. Pure noise usually gives none.

    Example:
        >>> import numpy as np, koopjax
        >>> t = np.arange(600) / 30
        >>> clean = np.exp(-0.15 * t) * np.cos(2 * np.pi * 0.5 * t)
        >>> noisy = clean + 0.01 * np.random.default_rng(0).standard_normal(600)
        >>> found = koopjax.modes(noisy, 1 / 30, min_damping=0.03)
        >>> print(found.model, found.frequency.round(2), found.damping.round(2), found.verdicts)
        ringdown [0.5] [0.05] ('above',)
    """
    model, level = check_choice("model", model, MODELS), check_between("level", level, 0, 1)
    if min_damping is not None:
        min_damping = check_between("min_damping, a ratio such as 0.03 for 3%,", min_damping, -1, 1)
    samples, seed = check_whole("samples", samples, 0, 10**6), check_whole("seed", seed, 0, 2**63 - 1)
    record = with_inputs(as_record(values, dt), inputs)[0]
    if len(record.channels) > MOST_CHANNELS:
        raise InputError(
            f"modes takes up to {MOST_CHANNELS:,} channels, not {len(record.channels):,}. Thin or "
            "crop the grid."
        )
    check_record(record, model)
    settings = {"dt": record.dt, "sigma": sigma, "level": level, "delays": delays, "rank": rank}
    settings |= {"min_damping": min_damping, "model": model, "band": _band(band, record)}
    settings |= {"samples": samples, "seed": seed, "inputs": inputs}
    even = evened(record)
    found = (of_wide if len(record.channels) > WIDE else find)(even, settings)
    result = rechecked(found, samples, seed) if samples else found.result
    if even is not record:
        note = "The values follow their uneven stamps, and were interpolated to even times."
        result = replace(result, **origin(record), notes=(note, *result.notes))
    if not record.shape or record.inputs:
        return result
    arrays = {name: getattr(result, name) for name in _BY_CHANNEL}
    return replace(result, **{k: v.reshape(len(v), *record.shape, *v.shape[2:]) for k, v in arrays.items()})


def _band(band: Any, record: Record) -> tuple[float, float] | None:
    if band is None:
        return None
    assert record.dt is not None
    try:
        sides = band.replace(",", ":").split(":") if isinstance(band, str) else band
        low, high = (
            default if side is None or not str(side).strip() else float(side)
            for side, default in zip(sides, (0.0, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < high:
        raise InputError(f"band must be LOW:HIGH in Hz, such as 0.1:2.5, not {band!r:.80}.")
    if low >= 0.5 / record.dt:
        raise InputError(
            f"band starts at {low:g} Hz, but this record shows only up to {0.5 / record.dt:.4g} Hz. Lower it."
        )
    return low, min(high, 0.5 / record.dt)
