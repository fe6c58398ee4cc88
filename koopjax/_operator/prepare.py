"""A record and options, checked and turned into something that can run."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._dmd.dictionary import feature_names, lift
from .._dmd.model import Model
from .._errors import InputError, check_between, check_whole
from .._io.record import Record
from .._montecarlo import choices, limits
from .._montecarlo.schedule import schedule
from .._montecarlo.study import Study
from .._noise.sigma import Noise
from .._options import FIELDS, Options
from .._runtime import devices
from .._storage.codec import plain
from . import sensing
from .ranking import ranked

DEFAULT_CAP = 10_000_000
_KEPT_DRAWS = 10_000
_KEPT_BYTES = 2**26


def rounded(sizes: np.ndarray | None) -> Any:
    """To twelve digits, so that a sigma estimated on another machine still names the same study."""
    if sizes is None:
        return None
    distinct, place = np.unique(sizes, return_inverse=True)
    return (
        np.array([float(f"{value:.12g}") for value in distinct.tolist()])[place].reshape(sizes.shape).tolist()
    )


def _size(count: float) -> str:
    return f"{np.ceil(count / 1e6):,.0f}MB"


def _check_memory(budget: int, rows: int, per_row: int, fixed: int) -> None:
    if (needed := rows * per_row + fixed) <= budget:
        return
    fitting = (budget - fixed) // per_row
    smaller = f"use at most {fitting:,} rows" if fitting > 100 else "use fewer channels, delays or levels"
    raise InputError(
        f"This study needs about {_size(needed)} and the memory budget is {_size(budget)}. "
        f"Give --memory {_size(needed)} if the machine has it, or {smaller}."
    )


def _settings(options: Options, record: Record, noise: Noise, model: Model) -> dict[str, Any]:
    settings = {
        name: value for name, value in vars(options).items() if FIELDS[name].metadata["group"] != "python"
    }
    settings["inputs"] = record.channels[-record.inputs :] if record.inputs else None
    settings["distribution"] = str(model.distribution)
    settings["noise_filter"] = (
        np.asarray(options.noise_filter) if hasattr(options.noise_filter, "shape") else options.noise_filter
    )
    default = choices.DEFAULT_SAMPLES if options.precision is None else DEFAULT_CAP
    samples = default if options.samples is None else options.samples
    settings["samples"] = check_whole("samples", samples, 2, limits.MAX_SAMPLES)
    settings["seed"] = check_whole("seed", options.seed, 0, limits.MAX_SEED)
    settings["tolerance"] = check_between("tolerance", options.tolerance, 0, 1)
    if options.precision is not None:
        settings["precision"] = check_between("precision", options.precision, 0, 1)
    if callable(model.dictionary):
        # A name says little about a function; its values tell two studies apart.
        probe = np.asarray(
            lift(
                model.dictionary,
                jax.numpy.asarray(record.values[:1000, : len(record.channels) - record.inputs]),
            ),
            np.float32,
        )
        name = getattr(model.dictionary, "__name__", "function")
        settings["dictionary"] = f"{name}#{hashlib.sha256(probe.tobytes()).hexdigest()[:8]}"
    return plain(settings | {"delays": model.delays, "dt": record.dt}) | {
        "gain": rounded(noise.gain),
        "offset": rounded(noise.offset),
    }


def _notes(model: Model, noise: Noise) -> list[str]:
    notes = []
    if model.estimator == "noise-corrected":
        notes.append(
            "The operator is corrected for noise of this sigma in the record. Realizations treat the record "
            "as clean, so they centre on its least-squares fit, and the bias shown is the correction's size."
        )
    if noise.offset is not None and model.detrend != "none":
        notes.append("Detrending takes each channel's offset away, so the offsets change nothing.")
    return notes


def prepare(
    record: Record, noise: Noise, options: Options, levels: Sequence[np.ndarray] = (), format_1: bool = False
) -> Study:
    """`levels` are the sigmas of a sweep, which holds all their results at once and keeps no draws."""
    model, data = sensing.posed(record.values, record, noise, options)
    sigmas, truncated = levels or [noise.sigma], options.rank is not None
    noisy_inputs = any(sensing.noisy_inputs(record, sigma) for sigma in sigmas)
    model = limits.widened(dataclasses.replace(model, format_1=format_1), data, truncated, noisy_inputs)
    settings, found = _settings(options, record, noise, model), devices.find_devices(options.device)
    here, platform = devices.local(found), devices.platform_of(found)
    budget = int(devices.from_leader(lambda: str(devices.memory_budget(options.memory, here[0])).encode()))
    notes: list[str] = []
    if truncated:
        least = dataclasses.replace(model, rank=1)
        _check_memory(
            budget, len(record.values), *limits.set_up_bytes(least, limits.measure(least, data, False), 0)
        )
        model, notes = ranked(model, data, noise.sigma, options.rank, here[0])
    shape = limits.measure(model, data, noise.sigma.ndim == 2)
    even = model.wide and all(choices.spread_evenly(sigma, record.inputs) for sigma in sigmas)
    program = choices.choose_program(model, data, shape, options, platform, settings["samples"], even)
    if truncated and model.dictionary == "identity" and options.eigenvalues and not levels:
        program = dataclasses.replace(
            program, shapes=model.wide or bool(record.shape) or options.eigenvectors
        )

    per_row, fixed = limits.set_up_bytes(model, shape, data.trend.shape[1])
    results = 8 * len(sigmas) * (100 if options.eigenvectors else 40) * shape.order**2
    _check_memory(budget, shape.rows, per_row, fixed + results + limits.realization_bytes(program, shape))
    chunk, lanes = schedule(program, shape, found, budget, settings)
    keep = (
        0
        if levels
        else min(_KEPT_DRAWS, min(_KEPT_BYTES, budget // 8) // (8 * shape.order * (shape.order + 2)))
    )

    if model.rank is None:
        names = feature_names(
            model.dictionary, record.channels[: len(record.channels) - record.inputs], model.delays
        )
    else:
        names = tuple(f"POD{k + 1}" for k in range(model.rank))
    work = limits.theory_flops(model, shape)
    return Study(
        record,
        data,
        program,
        names,
        settings,
        found,
        chunk,
        lanes,
        keep,
        (*notes, *_notes(model, noise)),
        work,
    )
