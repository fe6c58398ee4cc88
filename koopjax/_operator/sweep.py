"""Validation over a range of noise levels and record lengths."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._errors import InputError, check_options, check_whole
from .._io.record import Record
from .._montecarlo.limits import MAX_LEVELS
from .._noise.sigma import Noise, resolve_sigma
from .._options import FIELDS, Options
from .._results.sweep import Sweep
from .._text import listing
from .noise_levels import run_levels
from .prepare import prepare
from .sensing import noise_of
from .validate import record_for

_STACKED = (
    "sigma",
    "operator",
    "empirical",
    "analytic",
    "published",
    "eigenvalues",
    "eigenvectors",
    "basis",
    "inputs",
    "sources",
)


def _numbers(name: str, given: Any) -> np.ndarray:
    """A list, "A,B,C", or the range "FIRST:LAST:COUNT", which is even in decibels or in the logarithm."""
    forms = f"{name} must be a list of numbers such as 0.1,1,10, or a range FIRST:LAST:COUNT, not {given!r}."
    try:
        if isinstance(given, str) and ":" in given:
            first, last, count = map(float, given.split(":"))
            count = check_whole(f"The number of {name}", count, 1, MAX_LEVELS)
            if name != "snr" and min(first, last) <= 0:
                raise InputError(f"A range of {name} is logarithmic, so both its ends must be above 0.")
            found = (np.linspace if name == "snr" else np.geomspace)(first, last, count)
            found = np.round(found) if name == "lengths" else found
        else:
            found = np.atleast_1d(given.split(",") if isinstance(given, str) else given)
            found = found.astype(float, casting="unsafe" if found.dtype.kind == "U" else "same_kind")
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(forms) from error
    if not found.size or found.ndim > (2 if name == "sigmas" else 1) or not np.isfinite(found).all():
        raise InputError(forms)
    if name != "snr" and (found < 0).any():
        raise InputError(f"{name} cannot be negative, and {found.min():g} is.")
    return found


def _noise_levels(
    record: Record, sigma: Any, options: Options, axis: str, levels: np.ndarray
) -> tuple[Noise, list[np.ndarray]]:
    """The noise at scale 1 (or the first level), and its sigma at every level."""
    if axis == "scales":
        base = noise_of(record, sigma, options)
        return base, [base.sigma * scale**base.sigma.ndim for scale in levels]
    if sigma is not None:
        raise InputError(f"{axis} sets the noise by itself. Leave out sigma, or sweep scales on it.")
    if axis == "sigmas":
        sigmas = [resolve_sigma(record, level).sigma for level in levels]
        return dataclasses.replace(noise_of(record, np.max(levels, axis=0), options), sigma=sigmas[0]), sigmas
    state = record.values[:, : len(record.channels) - record.inputs]
    if (flat := np.flatnonzero(np.ptp(state, axis=0) == 0)).size:
        names = listing([record.channels[c] for c in flat])
        raise InputError(
            f"Constant channels have no signal-to-noise ratio: {names}. Leave them out, or sweep sigmas."
        )
    signal = np.pad(state.std(axis=0), (0, record.inputs))
    sigmas = [signal / 10 ** (level / 20) for level in levels]
    base = noise_of(record, sigmas[0][: state.shape[1]], options)
    note = "Signal-to-noise is each channel's standard deviation over its sigma."
    return dataclasses.replace(base, method="snr", notes=(note, *base.notes)), sigmas


def _head(record: Record, rows: int) -> Record:
    starts = tuple(start for start in record.starts if start < rows)
    return dataclasses.replace(record, values=record.values[:rows], time=record.time[:rows], starts=starts)


def _stack(parts: list[Any], shape: tuple[int, ...]) -> Any:
    if parts[0] is None or isinstance(parts[0], tuple):  # names are the same at every level
        return parts[0]
    kind: Any = type(parts[0])
    if dataclasses.is_dataclass(parts[0]):
        return kind(
            **{name: _stack([getattr(part, name) for part in parts], shape) for name in vars(parts[0])}
        )
    return np.stack(parts).reshape(shape + np.shape(parts[0]))


def sweep(
    values: Any,
    sigma: Any = None,
    *,
    scales: Any = None,
    sigmas: Any = None,
    snr: Any = None,
    lengths: Any = None,
    dt: float | None = None,
    **options: Any,
) -> Sweep:
    """`validate` at several noise levels, with one compilation and the same random numbers at each.

    Levels are a list, or a range "FIRST:LAST:COUNT" that is even in the logarithm (in dB for `snr`).
    The other options are those of `validate`. A rank that depends on the noise is chosen once, at
    scale 1 or at the first level, on the whole record.

    Args:
        scales: Factors on `sigma`. Gain and offset errors stay as they are.
        sigmas: Standard deviations: for each level one number, or one a channel.
        snr: Signal-to-noise ratios in dB: 20·log10 of each channel's standard deviation over its sigma.
        lengths: Numbers of rows, counted from the start of the record, as a second axis.

    >>> import numpy as np, koopjax
    >>> values = np.random.default_rng(0).normal(size=(300, 2)).cumsum(axis=0)
    >>> koopjax.sweep(values, 0.1, scales="0.01:1:3", samples=500).empirical.variance.shape
    (3, 2, 2)
    """
    check_options(options, [*FIELDS, "scales", "sigmas", "snr", "lengths"])
    chosen = Options(dt=dt, **options)
    record = record_for(values, chosen)
    axes = {
        name: given
        for name, given in (("scales", scales), ("sigmas", sigmas), ("snr", snr))
        if given is not None
    }
    if len(axes) > 1 or (not axes and lengths is None):
        raise InputError("A sweep needs exactly one of scales, sigmas and snr, such as --scales 0.01,0.1,1.")
    axis, given = next(iter(axes.items()), ("scales", 1.0))
    levels, total = _numbers(axis, given), len(record.values)
    rows = (
        [total]
        if lengths is None
        else [check_whole("A length", k, 2, total) for k in _numbers("lengths", lengths).tolist()]
    )
    if (count := len(levels) * len(rows)) > MAX_LEVELS:
        raise InputError(
            f"The sweep has {count:,} points and the limit is {MAX_LEVELS:,}. Use fewer levels or lengths."
        )
    base, noises = _noise_levels(record, sigma, chosen, axis, levels)

    with jax.enable_x64():
        whole = prepare(record, base, chosen, noises * len(rows))
        fixed = dataclasses.replace(chosen, rank=whole.program.model.rank)
        studies = [
            whole if k == total else prepare(_head(record, k), base, fixed, noises * len(rows)) for k in rows
        ]
        studies = [
            dataclasses.replace(study, settings=whole.settings, notes=whole.notes) for study in studies
        ]
        runs = [(study, noise) for noise in noises for study in studies]
        swept = {axis: levels.tolist(), "lengths": None if lengths is None else rows}
        common, found = run_levels(Sweep.kind, record, base, runs, chosen, **swept)

    shape = (len(levels),) if lengths is None else (len(levels), len(rows))
    return Sweep(
        **common,
        **{
            name: _stack([level[name] for level in found], shape) for name in (*_STACKED, "samples", "failed")
        },
        features=found[0]["features"],
        theory=found[0]["theory"],
        axis=axis,
        levels=levels if levels.ndim == 1 else np.sqrt(np.mean(levels**2, axis=1)),
        lengths=None if lengths is None else np.array(rows),
        verdicts={name: tuple(level["verdicts"][name] for level in found) for name in found[0]["verdicts"]},
        sampler=tuple(level["sampler"] for level in found),
    )
