"""A record and options, checked and turned into something that can run."""

import dataclasses
import hashlib
from typing import Any

import jax
import numpy as np

from .._data.record import Record
from .._engine import choices
from .._errors import InputError, check_between, check_whole
from .._model.dictionary import count_features, feature_names, lift
from .._model.model import Model
from .._model.pipeline import assemble
from .._model.rank import Rank, choose_rank
from .._model.snapshots import Snapshots, embed, snapshots
from .._options import Options
from .._runner import devices
from .._runner.schedule import schedule
from .._runner.study import Study
from .._storage.codec import plain

DEFAULT_SAMPLES = 20_000
DEFAULT_CAP = 10_000_000
_KEPT_DRAWS = 10_000
_KEPT_BYTES = 2**26


def _ranked(model: Model, data: Snapshots, sigma: np.ndarray, rank: Rank) -> tuple[Model, list[str]]:
    features = count_features(model.dictionary, data.values.shape[1]) * model.delays
    choices.check_features(features)
    dataclasses.replace(model, rank=1).check_pairs(len(data.first), features, data.values.shape)

    @jax.jit
    def matrices(data: Snapshots, sigma: jax.Array) -> tuple[jax.Array, jax.Array]:
        pipeline = assemble(dataclasses.replace(model, rank=1), data, sigma)
        x = embed(lift(model.dictionary, pipeline.data.values), data.first, model.delays)
        return x, pipeline.noise_rows[:, :features]

    x, noise_rows = jax.device_get(matrices(data, sigma))
    if not np.isfinite(x).all():
        raise InputError(
            "The dictionary gives NaN or infinite features on this record. Change it, or rescale."
        )
    chosen, how = choose_rank(rank, x, noise_rows)
    return dataclasses.replace(model, rank=chosen), [f"Rank {chosen} keeps {how}."] if how else []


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


def _settings(options: Options, record: Record, model: Model) -> dict[str, Any]:
    settings = {
        name: value
        for name, value in vars(options).items()
        if name
        not in (
            "checkpoint",
            "overwrite",
            "progress",
            "inputs",
            "noise_filter",
            "distribution",
            "gain",
            "offset",
        )
    }
    default = DEFAULT_SAMPLES if options.precision is None else DEFAULT_CAP
    samples = default if options.samples is None else options.samples
    settings["samples"] = check_whole("samples", samples, 2, choices.MAX_SAMPLES)
    settings["seed"] = check_whole("seed", options.seed, 0, choices.MAX_SEED)
    settings["tolerance"] = check_between("tolerance", options.tolerance, 0, 1)
    if options.precision is not None:
        settings["precision"] = check_between("precision", options.precision, 0, 1)
    if callable(model.dictionary):
        # A name says little about a function; its values tell two studies apart.
        probe = np.asarray(lift(model.dictionary, jax.numpy.asarray(record.values[:1000])), np.float32)
        name = getattr(model.dictionary, "__name__", "function")
        settings["dictionary"] = f"{name}#{hashlib.sha256(probe.tobytes()).hexdigest()[:8]}"
    return plain(settings | {"delays": model.delays, "dt": record.dt})


def prepare(record: Record, sigma: np.ndarray, options: Options, levels: int | None = None) -> Study:
    """`levels` is the size of a sweep, which holds all their results at once and keeps no draws."""
    model = Model(options.dictionary, options.noise, options.estimator, options.delays, None, options.detrend)
    count_features(model.dictionary, len(record.channels))
    settings, found = _settings(options, record, model), devices.find_devices(options.device)
    here, platform = devices.local(found), devices.platform_of(found)
    budget = int(devices.from_leader(lambda: str(devices.memory_budget(options.memory, here[0])).encode()))
    data, notes = snapshots(model, record.values, record.starts), list[str]()
    if options.rank is not None:
        features = count_features(model.dictionary, len(record.channels)) * model.delays
        _check_memory(budget, len(record.values), 32 * features, 0)
        model, notes = _ranked(model, data, sigma, options.rank)
    shape = choices.measure(model, data, sigma.ndim == 2)
    program = choices.choose_program(
        model,
        data,
        shape,
        sampler=options.sampler,
        eigenvalues=options.eigenvalues,
        eigenvectors=options.eigenvectors,
        eigensolver=options.eigensolver,
        dtype=options.dtype,
        platform=platform,
        samples=settings["samples"],
    )

    per_row, fixed = choices.set_up_bytes(model, shape, data.trend.shape[1])
    results = 8 * (levels or 1) * (100 if options.eigenvectors else 40) * shape.order**2
    _check_memory(budget, shape.rows, per_row, fixed + results + choices.realization_bytes(program, shape))
    chunk, lanes = schedule(program, shape, found, budget, settings)
    keep = (
        0
        if levels
        else min(_KEPT_DRAWS, min(_KEPT_BYTES, budget // 8) // (8 * shape.order * (shape.order + 2)))
    )

    if model.estimator == "noise-corrected":
        notes.append(
            "The operator is corrected for noise of this sigma in the record. Realizations treat the record "
            "as clean, so they centre on its least-squares fit, and the bias shown is the correction's size."
        )
    names = feature_names(model.dictionary, record.channels, model.delays)
    if model.rank is not None:
        names = tuple(f"POD{k + 1}" for k in range(model.rank))
    return Study(record, data, program, names, settings, found, chunk, lanes, keep, tuple(notes))
