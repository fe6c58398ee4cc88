"""A record and options, checked and turned into a study that can run.

`pose` and `choose_program` need no device and take traced values, so `experiment` shares them. `prepare`
adds what a run on this machine needs: a measured rank, a memory budget and a schedule.
"""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._dmd.dictionary import feature_names, lift
from .._dmd.estimators.noise_corrected import NoiseCorrected
from .._dmd.model import Model
from .._dmd.snapshots import Snapshots
from .._errors import InputError, check_between, check_choice, check_whole
from .._io.coerce import as_record
from .._io.inputs import with_inputs
from .._io.record import Record
from .._montecarlo import limits
from .._montecarlo.limits import Sizes
from .._montecarlo.precision import expected_count
from .._montecarlo.program import Program
from .._montecarlo.schedule import choose_eigensolver, schedule
from .._montecarlo.statistics import STATISTICS
from .._montecarlo.study import Study
from .._noise.sigma import Noise
from .._options import FIELDS, Options
from .._runtime import devices, hosts
from .._runtime.memory import memory_budget
from .._sampling import routes
from .._storage.codec import plain
from . import sensing
from .ranking import with_rank

DEFAULT_SAMPLES = 20_000
"""They give each variance to 1%."""
DEFAULT_CAP = 10_000_000
"""The most realizations of a run to a precision."""

# This many first realizations are kept for plots, unless they would take more than these bytes or this share
# of the memory budget.
_KEPT_DRAWS = 10_000
_KEPT_BYTES = 2**26
_KEPT_SHARE = 1 / 8
# The arrays of the size of K that one level's result holds, without eigenvectors and with them.
_RESULT_ARRAYS = {False: 40, True: 100}
# A user's dictionary is told from another by its values on this many first rows.
_FINGERPRINT_ROWS = 1000
# A message does not offer a window of fewer rows than this as a way to fit the memory.
_MIN_SUGGESTED_ROWS = 100


def record_for(values: Any, options: Options) -> Record:
    """Return the record with its inputs last. A transposed array is caught here, before sigma is checked."""
    record, _ = with_inputs(as_record(values, options.dt), options.inputs)
    rows, channels = record.values.shape
    if options.rank is None and not callable(options.dictionary) and rows < channels:
        Model().check_pairs(rows - 1, channels, (rows, channels), grid=bool(record.shape))
    return record


def pose(
    values: ArrayLike, record: Record, noise: Noise, options: Options, sigmas: Sequence[np.ndarray]
) -> tuple[Model, Snapshots]:
    """Return the model and the pairs, for all these noise levels. A truncated fit has rank 1 for now."""
    model, data = sensing.describe_fit(values, record, noise, options)
    if options.rank is not None:
        model = dataclasses.replace(model, rank=1)
    limits.check_record(model, data)
    noisy_inputs = any(sigma[len(sigma) - record.inputs :].any() for sigma in sigmas)
    wide = routes.uses_snapshot_method(model, data, noisy_inputs)
    return dataclasses.replace(model, snapshot_method=wide), data


def choose_program(
    model: Model,
    sampler: routes.SamplerChoice,
    sizes: Sizes,
    options: Options,
    platform: str,
    realizations: int,
) -> Program:
    """Check the options of the spectrum, and return the program for so many realizations in all."""
    eigensolver = check_choice("eigensolver", options.eigensolver, ("auto", "jax", "lapack"))
    for name in ("eigenvalues", "eigenvectors"):
        if (switch := getattr(options, name)) not in (True, False):
            raise InputError(f"{name} must be True or False, not {switch!r}.")
    if options.eigenvectors and not options.eigenvalues:
        raise InputError("Eigenvectors need eigenvalues. Switch those on, or the eigenvectors off.")
    if eigensolver == "auto":
        eigensolver = choose_eigensolver(sizes.order, realizations, platform, options.eigenvectors)
    return Program(
        model=model,
        sampler=sampler,
        eigensolver=eigensolver if options.eigenvalues else None,
        statistics=tuple(STATISTICS.items()),
        platform=platform,
        eigenvectors=bool(options.eigenvectors),
    )


def _choose_sampler(
    model: Model, data: Snapshots, sigma: np.ndarray, options: Options
) -> routes.SamplerChoice:
    route = routes.route_for(model, data, sigma, correlated=sigma.ndim == 2)
    return routes.choose_sampler(route, model, data, sigma, requested=options.sampler, dtype=options.dtype)


def rounded(sizes: np.ndarray | None) -> Any:
    """Return nested lists to twelve digits, so that a sigma estimated elsewhere names the same study."""
    if sizes is None:
        return None
    distinct, place = np.unique(sizes, return_inverse=True)
    shortened = np.array([float(f"{value:.12g}") for value in distinct.tolist()])
    return shortened[place].reshape(sizes.shape).tolist()


def _megabytes(count: float) -> str:
    return f"{np.ceil(count / 1e6):,.0f}MB"


def check_memory(budget: int, rows: int, each_row: int, fixed: int) -> None:
    needed = rows * each_row + fixed
    if needed <= budget:
        return
    fitting_rows = (budget - fixed) // each_row
    smaller = "use fewer channels, delays or levels"
    if fitting_rows > _MIN_SUGGESTED_ROWS:
        smaller = f"use at most {fitting_rows:,} rows"
    raise InputError(
        f"This study needs about {_megabytes(needed)} and the memory budget is {_megabytes(budget)}. "
        f"Give --memory {_megabytes(needed)} if the machine has it, or {smaller}."
    )


def _dictionary_name(model: Model, record: Record) -> str:
    """A name says little about a user's function, so a digest of its values tells two studies apart."""
    if not callable(model.dictionary):
        return model.dictionary
    states = record.values[:_FINGERPRINT_ROWS, : len(record.channels) - record.inputs]
    features = np.asarray(lift(model.dictionary, jnp.asarray(states)), np.float32)
    name = getattr(model.dictionary, "__name__", "function")
    return f"{name}#{hashlib.sha256(features.tobytes()).hexdigest()[:8]}"


def settings_of(
    options: Options,
    record: Record,
    noise: Noise,
    model: Model,
    fields: Mapping[str, dataclasses.Field] = FIELDS,
) -> dict[str, Any]:
    """Return the checked options as plain values, in the form that results and checkpoints store."""
    settings = {
        name: getattr(options, name) for name, field in fields.items() if field.metadata["group"] != "python"
    }
    default_samples = DEFAULT_SAMPLES if options.precision is None else DEFAULT_CAP
    samples = default_samples if options.samples is None else options.samples
    settings |= {
        "dt": record.dt,
        "inputs": record.channels[-record.inputs :] if record.inputs else None,
        "distribution": str(model.distribution),
        "dictionary": _dictionary_name(model, record),
        "delays": model.delays,
        "samples": check_whole("samples", samples, 2, limits.MAX_SAMPLES),
        "seed": check_whole("seed", options.seed, 0, limits.MAX_SEED),
        "tolerance": check_between("tolerance", options.tolerance, 0, 1),
    }
    if options.precision is not None:
        settings["precision"] = check_between("precision", options.precision, 0, 1)
    if noise.polynomial_order is not None:
        settings["polynomial_order"] = noise.polynomial_order
    if hasattr(options.noise_filter, "shape"):
        settings["noise_filter"] = np.asarray(options.noise_filter)
    return plain(settings) | {"gain": rounded(noise.gain), "offset": rounded(noise.offset)}


def _notes(model: Model, noise: Noise) -> list[str]:
    notes = []
    if isinstance(model.solver, NoiseCorrected):
        notes.append(
            "The operator is corrected for noise of this sigma in the record. Realizations treat the record "
            "as clean, so they centre on its least-squares fit, and the bias shown is the correction's size."
        )
    if noise.offset is not None and model.detrend != "none":
        notes.append("Detrending takes each channel's offset away, so the offsets change nothing.")
    return notes


def _feature_names(model: Model, record: Record) -> tuple[str, ...]:
    if model.rank is not None:
        return tuple(f"POD{k + 1}" for k in range(model.rank))
    return feature_names(
        model.dictionary, record.channels[: len(record.channels) - record.inputs], model.delays
    )


def prepare(record: Record, noise: Noise, options: Options, levels: Sequence[np.ndarray] = ()) -> Study:
    """Return the study of this record under this noise.

    `levels` are the sigmas of a sweep, which holds all their results at once and keeps no draws.
    """
    sigmas = levels or [noise.sigma]
    model, data = pose(record.values, record, noise, options, sigmas)
    settings = settings_of(options, record, noise, model)
    all_devices = devices.find_devices(options.device)
    own_device = devices.local(all_devices)[0]
    budget = int(hosts.from_leader(lambda: str(memory_budget(options.memory, own_device)).encode()))

    notes: list[str] = []
    if options.rank is not None:
        # Measuring the rank takes about the memory of the smallest fit's set-up.
        smallest = limits.measure(model, data, correlated=False)
        check_memory(budget, smallest.rows, *limits.set_up_bytes(model, smallest, trend_terms=0))
        model, notes = with_rank(model, data, noise.sigma, options.rank, own_device)
    sizes = limits.measure(model, data, correlated=noise.sigma.ndim == 2)
    each_row, fixed = limits.set_up_bytes(model, sizes, data.trend.shape[1])
    fixed += 8 * len(sigmas) * _RESULT_ARRAYS[bool(options.eigenvectors)] * sizes.order**2
    check_memory(budget, sizes.rows, each_row, fixed)

    samples = settings["samples"]
    precision = settings["precision"]
    realizations = len(sigmas) * (samples if precision is None else min(samples, expected_count(precision)))
    sampler = _choose_sampler(model, data, sigmas[0], options)
    program = choose_program(model, sampler, sizes, options, devices.platform_of(all_devices), realizations)
    check_memory(budget, sizes.rows, each_row, fixed + limits.realization_bytes(program, sizes))
    if model.rank is not None and model.dictionary == "identity" and options.eigenvalues and not levels:
        is_field = model.snapshot_method or bool(record.shape)
        program = dataclasses.replace(program, mode_shapes=is_field or program.eigenvectors)

    chunk, lanes = schedule(program, sizes, all_devices, budget, samples, precision)
    bytes_a_draw = 8 * sizes.order * (sizes.order + 2)
    keep = min(_KEPT_DRAWS, min(_KEPT_BYTES, int(budget * _KEPT_SHARE)) // bytes_a_draw)
    return Study(
        record=record,
        data=data,
        program=program,
        sizes=sizes,
        features=_feature_names(model, record),
        settings=settings,
        devices=all_devices,
        budget=budget,
        chunk=chunk,
        lanes=lanes,
        keep=0 if levels else keep,
        notes=(*notes, *_notes(model, noise)),
    )


def at_level(study: Study, sigma: np.ndarray, options: Options) -> Study:
    """Return the study with the sampler and the schedule that suit another level of a sweep."""
    program = dataclasses.replace(
        study.program, sampler=_choose_sampler(study.program.model, study.data, sigma, options)
    )
    samples = study.settings["samples"]
    chunk, lanes = schedule(
        program, study.sizes, study.devices, study.budget, samples, study.settings["precision"]
    )
    return dataclasses.replace(study, program=program, chunk=chunk, lanes=lanes)
