"""The size of a study, in operations and in memory, and the limits past which it is refused."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._dmd.dictionary import count_features
from .._dmd.model import Model
from .._dmd.snapshots import Snapshots
from .._errors import InputError
from .._sampling.plain.blocks import block_rows
from .._sampling.squares import extent
from .program import Program

MAX_ROWS = 50_000_000
MAX_FEATURES = 4096
MAX_CHANNELS = 2**20
_MAX_WIDE_FEATURES = 2**24
MAX_ORDER = 512
MAX_SAMPLES = 10**12
MAX_SEED = 2**63 - 1
MAX_LEVELS = 10_000
_MAX_THEORY_FLOPS = 3e13


class Shape(NamedTuple):
    rows: int
    channels: int
    features: int
    order: int  # of K: the rank, or else the number of features
    correlated: bool
    stack: int = 0  # the side of the Gram matrix that a realization moves


def _variances(sigma: Any) -> np.ndarray:
    return np.diag(sigma) if np.ndim(sigma) == 2 else np.square(sigma)


def _wide_obstacle(model: Model, data: Snapshots, noisy_inputs: bool) -> str:
    rows, sensors = len(data.values), data.sensors
    if model.dictionary != "identity":
        return "more need the identity dictionary"
    if rows * model.copies > MAX_FEATURES:
        return f"more need a record of at most {MAX_FEATURES // model.copies:,} rows"
    if sensors.taps is not None and len(sensors.taps) > 1:
        return "more need one noise filter for all channels"
    errors = (part for part in (sensors.gain, sensors.offset) if part is not None)
    if model.inputs and (noisy_inputs or any(_variances(part)[-model.inputs :].any() for part in errors)):
        return "more need exact inputs"
    return ""


def widened(model: Model, data: Snapshots, truncated: bool, noisy_inputs: bool) -> Model:
    """The model, marked as wide if snapshots are cheaper to multiply. Past a limit it is refused."""
    (rows, channels), pairs = data.values.shape, len(data.first)
    features = count_features(model.dictionary, channels - model.inputs) * model.delays
    if rows > MAX_ROWS:
        raise InputError(f"The record has {rows:,} rows and the limit is {MAX_ROWS:,}. Choose a window.")
    if channels > MAX_CHANNELS or (truncated and features > _MAX_WIDE_FEATURES):
        raise InputError(
            f"The record has {channels:,} channels and {features:,} features. The limits are "
            f"{MAX_CHANNELS:,} and {_MAX_WIDE_FEATURES:,}. Use fewer channels or delays."
        )
    checked = dataclasses.replace(model, rank=model.rank or 1) if truncated else model
    checked.check_pairs(pairs, features, data.values.shape)
    obstacle = _wide_obstacle(model, data, noisy_inputs) if truncated else "more need a rank"
    if obstacle and features > MAX_FEATURES:
        raise InputError(
            f"The dictionary and delays give {features:,} features and the limit is {MAX_FEATURES:,}: "
            f"{obstacle}. Or use fewer channels or delays, or a lower degree."
        )
    wide = not obstacle and not model.format_1 and features > min(pairs * model.copies, MAX_FEATURES)
    return dataclasses.replace(model, wide=wide)


def theory_flops(model: Model, shape: Shape) -> float:
    """A rough count, for limits and forecasts."""
    if model.closed_form:
        return 20.0 * shape.rows * shape.features**2 * (shape.channels if model.squares_noise else 1)
    stack, width = shape.stack, shape.stack // (model.delays + 1)
    if model.wide:
        return (
            40.0 * stack**3
            + 8 * shape.features * stack**2 // model.delays
            + 6 * shape.order**2 * stack**2 * min(stack, shape.channels)
        )
    copied = model.shared and model.rank is None and model.estimator == "least-squares"
    elements = shape.order**2 / (model.delays if copied else 1)
    each = (
        12 * stack**2 * (width + shape.order) if model.linear else 2 * stack**2 * (shape.rows + shape.order)
    )
    return 30.0 * (shape.rows + stack) * stack**2 + elements * each


def measure(model: Model, data: Snapshots, correlated: bool) -> Shape:
    """The sizes of a study whose model is `widened`, refused if they are past a limit."""
    rows, channels = data.values.shape
    of_row = count_features(model.dictionary, channels - model.inputs)
    features = of_row * model.delays
    model.check_pairs(len(data.first), features, data.values.shape)
    order = model.rank or features
    if order > MAX_ORDER:
        raise InputError(
            f"The operator would be {order} × {order} and the limit is {MAX_ORDER}. "
            f"Use fewer channels or delays, or a rank of {MAX_ORDER} or less."
        )
    stack = model.copies * (rows if model.wide else (of_row + model.inputs) * (model.delays + 1))
    shape = Shape(rows, channels, features, order, correlated, stack)
    # The bound of release 1 stands beside it, so that all that ran then still runs.
    if (
        not model.closed_form
        and min(theory_flops(model, shape), 12 * rows * (features * order) ** 2) > _MAX_THEORY_FLOPS
    ):
        fitting = (
            r
            for r in range(order, 0, -1)
            if theory_flops(dataclasses.replace(model, rank=r), shape._replace(order=r)) <= _MAX_THEORY_FLOPS
        )
        raise InputError(
            f"The theory takes one backward pass for each of the {order**2:,} elements of K, which would "
            f"run for too long. A rank of {next(fitting, 1)} would fit; so would fewer rows, channels "
            "or delays."
        )
    return shape


def set_up_bytes(model: Model, shape: Shape, trend_terms: int) -> tuple[int, int]:
    """An upper estimate of the set-up's memory: for each row of the record, and besides."""
    n, p = shape.channels, shape.features
    if model.wide:
        return 8 * 4 * n, 8 * (
            40 * shape.stack**2
            + (4 * p + 10 * n) * shape.order
            + 6 * shape.stack * min(p, shape.stack * model.delays)
        )
    if not model.closed_form:
        return 8 * (10 * shape.stack + 3 * trend_terms), 8 * 40 * shape.stack**2
    terms = 1
    if model.squares_noise:
        terms = 1 + n + (n * (n + 1) // 2 if shape.correlated else n)
    return 8 * (20 * p + 3 * terms + 3 * trend_terms), 8 * (40 * terms + 40) * p * p


def realization_bytes(program: Program, shape: Shape) -> int:
    """An upper estimate of the memory that one realization in flight takes."""
    p = shape.features
    if not program.model.closed_form:
        passing = shape.channels * program.model.copies if program.model.wide else shape.stack
        sampling = 6 * shape.stack**2 + (0 if program.sampler == "compressed" else 3 * passing * shape.rows)
    else:
        block = block_rows(program.platform, p) if program.sampler == "direct" else 0
        sampling = 8 * p * min(shape.rows + 16, block)
    if program.model.squares_noise and program.sampler == "compressed":
        sampling += extent.elements(program.model, shape.channels, shape.rows)
    return 8 * (sampling + (60 if program.eigenvectors else 30) * shape.order**2 + 30 * shape.order)
