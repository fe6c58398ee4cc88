"""`sweep`: validation over a range of noise levels and record lengths."""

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
from .._runtime.memory import reporting_exhaustion
from .._runtime.threads import single_threaded_blas
from .._text import listing
from .prepare import at_level, prepare, record_for
from .run import Level, run_levels
from .sensing import noise_of

# The fields of a level that a sweep holds with one more axis, or two.
_STACKED = (
    "sigma",
    "operator",
    "empirical",
    "analytic",
    "published",
    "eigenvalues",
    "eigenvectors",
    "statistics",
    "basis",
    "inputs",
    "sources",
    "samples",
    "failed",
)


def _parse_range(name: str, text: str) -> np.ndarray:
    """Return the range "FIRST:LAST:COUNT", which is even in decibels or else in the logarithm."""
    first, last, count = map(float, text.split(":"))
    steps = check_whole(f"The number of {name}", count, 1, MAX_LEVELS)
    if name == "snr":
        return np.linspace(first, last, steps)
    if min(first, last) <= 0:
        raise InputError(f"A range of {name} is logarithmic, so both its ends must be above 0.")
    numbers = np.geomspace(first, last, steps)
    return np.round(numbers) if name == "lengths" else numbers


def _parse_numbers(name: str, given: Any) -> np.ndarray:
    """Return the values of the option `name`, from a list, from "A,B,C" or from a range."""
    forms = f"{name} must be a list of numbers such as 0.1,1,10, or a range FIRST:LAST:COUNT, not {given!r}."
    try:
        if isinstance(given, str) and ":" in given:
            numbers = _parse_range(name, given)
        else:
            numbers = np.atleast_1d(given.split(",") if isinstance(given, str) else given)
            numbers = numbers.astype(float, casting="unsafe" if numbers.dtype.kind == "U" else "same_kind")
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(forms) from error
    if not numbers.size or numbers.ndim > (2 if name == "sigmas" else 1) or not np.isfinite(numbers).all():
        raise InputError(forms)
    if name != "snr" and (numbers < 0).any():
        raise InputError(f"{name} cannot be negative, and {numbers.min():g} is.")
    return numbers


def _noise_levels(
    record: Record, sigma: Any, options: Options, axis: str, levels: np.ndarray
) -> tuple[Noise, list[np.ndarray]]:
    """Return the noise at scale 1 or at the first level, and its sigma at every level."""
    if axis == "scales":
        noise = noise_of(record, sigma, options)
        return noise, [noise.sigma * scale**noise.sigma.ndim for scale in levels]
    if sigma is not None:
        raise InputError(f"{axis} sets the noise by itself. Leave out sigma, or sweep scales on it.")
    if axis == "sigmas":
        sigmas = [resolve_sigma(record, level).sigma for level in levels]
        # A channel needs its filter if any level gives it noise.
        loudest = noise_of(record, np.max(levels, axis=0), options)
        return dataclasses.replace(loudest, sigma=sigmas[0]), sigmas

    state = record.values[:, : len(record.channels) - record.inputs]
    if (constant := np.flatnonzero(np.ptp(state, axis=0) == 0)).size:
        names = listing([record.channels[c] for c in constant])
        raise InputError(
            f"Constant channels have no signal-to-noise ratio: {names}. Leave them out, or sweep sigmas."
        )
    signal = np.pad(state.std(axis=0), (0, record.inputs))
    sigmas = [signal / 10 ** (decibels / 20) for decibels in levels]
    noise = noise_of(record, sigmas[0][: state.shape[1]], options)
    note = "Signal-to-noise is each channel's standard deviation over its sigma."
    return dataclasses.replace(noise, method="snr", notes=(note, *noise.notes)), sigmas


def _first_rows(record: Record, rows: int) -> Record:
    starts = tuple(start for start in record.starts if start < rows)
    return dataclasses.replace(record, values=record.values[:rows], time=record.time[:rows], starts=starts)


def _stack(parts: list[Any], shape: tuple[int, ...]) -> Any:
    """Join one field of every level, going into dataclasses and dictionaries, with these axes first."""
    first = parts[0]
    if first is None or isinstance(first, tuple):  # Names are the same at every level.
        return first
    if isinstance(first, dict):
        return {name: _stack([part[name] for part in parts], shape) for name in first}
    if dataclasses.is_dataclass(first) and not isinstance(first, type):
        return dataclasses.replace(first, **_stack([vars(part) for part in parts], shape))
    return np.stack(parts).reshape(shape + np.shape(first))


@reporting_exhaustion()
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
    """`validate` at several noise levels, which share their compilation and their random numbers.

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
    axes = {"scales": scales, "sigmas": sigmas, "snr": snr}
    axes = {name: given for name, given in axes.items() if given is not None}
    if len(axes) > 1 or (not axes and lengths is None):
        raise InputError("A sweep needs exactly one of scales, sigmas and snr, such as --scales 0.01,0.1,1.")
    axis, given = next(iter(axes.items()), ("scales", 1.0))
    levels = _parse_numbers(axis, given)
    all_rows = len(record.values)
    row_counts = [all_rows]
    if lengths is not None:
        row_counts = [
            check_whole("A length", n, 2, all_rows) for n in _parse_numbers("lengths", lengths).tolist()
        ]
    if (points := len(levels) * len(row_counts)) > MAX_LEVELS:
        raise InputError(
            f"The sweep has {points:,} points and the limit is {MAX_LEVELS:,}. Use fewer levels or lengths."
        )
    noise, level_sigmas = _noise_levels(record, sigma, chosen, axis, levels)

    with jax.enable_x64(), single_threaded_blas():
        all_sigmas = level_sigmas * len(row_counts)
        whole = prepare(record, noise, chosen, all_sigmas)
        same_rank = dataclasses.replace(chosen, rank=whole.program.model.rank)
        studies = [
            whole if rows == all_rows else prepare(_first_rows(record, rows), noise, same_rank, all_sigmas)
            for rows in row_counts
        ]
        runs = [Level(at_level(study, each, chosen), each) for each in level_sigmas for study in studies]
        swept = {axis: levels.tolist(), "lengths": None if lengths is None else row_counts}
        common, results = run_levels(Sweep.kind, noise, runs, chosen, whole, **swept)

    shape = (len(levels),) if lengths is None else (len(levels), len(row_counts))
    first = results[0]
    return Sweep(
        **common,
        **{name: _stack([result[name] for result in results], shape) for name in _STACKED},
        features=first["features"],
        theory=first["theory"],
        axis=axis,
        levels=levels if levels.ndim == 1 else np.sqrt(np.mean(levels**2, axis=1)),
        lengths=None if lengths is None else np.array(row_counts),
        verdicts={name: tuple(result["verdicts"][name] for result in results) for name in first["verdicts"]},
        sampler=tuple(result["sampler"] for result in results),
    )
