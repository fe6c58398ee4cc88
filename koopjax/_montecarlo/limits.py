"""The size of a study, in operations and in memory, and the limits past which it is refused.

The counts are rough. Those of memory err on the high side, and those of operations serve to size chunks, to
choose how hard the compiler works, and to forecast a wait.
"""

import dataclasses
from typing import NamedTuple

from .._dmd.dictionary import count_features
from .._dmd.model import Model
from .._dmd.snapshots import Snapshots
from .._errors import InputError
from .._io.limits import MAX_ROWS
from .._sampling import squared_noise
from .._sampling.plain.direct import block_rows
from .._sampling.routes import Formulation
from .program import Program

# These catch, at once, a request that no machine would finish. Memory usually binds before they do.
MAX_CHANNELS = 2**20
MAX_ORDER = 512
MAX_SAMPLES = 10**12
MAX_LEVELS = 10_000
MAX_SEED = 2**63 - 1  # The seeds above it are those of the theory's fixed draws.
_MAX_TRUNCATED_FEATURES = 2**24
_MAX_THEORY_OPERATIONS = 3e13  # about half an hour on a CPU

_OPERATIONS_A_NORMAL = 60
_BYTES = 8


class Sizes(NamedTuple):
    """The sizes that a study's cost depends on.

    Attributes:
        rows, channels: Those of the record.
        features: The length of a snapshot, with its delayed copies.
        order: The side of K: the rank, or else the number of features.
        correlated: Whether sigma is a covariance matrix.
        stack: The side of the matrix of products that a realization changes.
    """

    rows: int
    channels: int
    features: int
    order: int
    correlated: bool
    stack: int


def count_snapshot_features(model: Model, data: Snapshots) -> int:
    """Return the length of a snapshot of the state."""
    return count_features(model.dictionary, data.values.shape[1] - model.inputs) * model.delays


def check_record(model: Model, data: Snapshots) -> None:
    """Refuse a record that is too large for any fit, or too short for this one."""
    rows, channels = data.values.shape
    features = count_snapshot_features(model, data)
    if rows > MAX_ROWS:
        raise InputError(f"The record has {rows:,} rows and the limit is {MAX_ROWS:,}. Choose a window.")
    if channels > MAX_CHANNELS or (model.rank is not None and features > _MAX_TRUNCATED_FEATURES):
        raise InputError(
            f"The record has {channels:,} channels and {features:,} features. The limits are "
            f"{MAX_CHANNELS:,} and {_MAX_TRUNCATED_FEATURES:,}. Use fewer channels or delays."
        )
    model.check_pairs(int(data.pair_count), features, data.values.shape)


def measure(model: Model, data: Snapshots, correlated: bool) -> Sizes:
    """Return the sizes of a study, or refuse it if they are past a limit."""
    check_record(model, data)
    rows, channels = data.values.shape
    features = count_snapshot_features(model, data)
    order = model.rank or features
    if order > MAX_ORDER:
        raise InputError(
            f"The operator would be {order} × {order} and the limit is {MAX_ORDER}. "
            f"Use fewer channels or delays, or a rank of {MAX_ORDER} or less."
        )
    stacked_row = (features // model.delays + model.inputs) * (model.delays + 1)
    stack = model.noise_draws * (rows if model.snapshot_method else stacked_row)
    sizes = Sizes(rows, channels, features, order, correlated, stack)
    _check_theory(model, sizes)
    return sizes


def _check_theory(model: Model, sizes: Sizes) -> None:
    # The second count is the one that version 0.1 refused by. Whatever it accepted must still run.
    operations = min(set_up_operations(model, sizes), 12 * sizes.rows * (sizes.features * sizes.order) ** 2)
    if model.has_closed_form or operations <= _MAX_THEORY_OPERATIONS:
        return

    def fits(rank: int) -> bool:
        truncated = dataclasses.replace(model, rank=rank)
        return set_up_operations(truncated, sizes._replace(order=rank)) <= _MAX_THEORY_OPERATIONS

    rank = next(filter(fits, range(sizes.order, 0, -1)), 1)
    raise InputError(
        f"The theory takes one backward pass for each of the {sizes.order**2:,} elements of K, which would "
        f"run for too long. A rank of {rank} would fit; so would fewer rows, channels or delays."
    )


def set_up_operations(model: Model, sizes: Sizes) -> float:
    """Return roughly the arithmetic of the set-up."""
    rows, channels, features, order, _, stack = sizes
    if model.has_closed_form:
        return 20.0 * rows * features**2 * (channels if model.squares_noise else 1)
    if model.snapshot_method:
        decompositions = 40.0 * stack**3 + 8 * features * stack**2 // model.delays
        return decompositions + 6 * order**2 * stack**2 * min(stack, channels)
    only_newest_vary = model.shared_noise and model.rank is None and model.solver.keeps_shifts
    backward_passes = order**2 / (model.delays if only_newest_vary else 1)
    if model.additive_noise:
        each_pass = 12 * stack**2 * (stack // (model.delays + 1) + order)
    else:
        each_pass = 2 * stack**2 * (rows + order)
    return 30.0 * (rows + stack) * stack**2 + backward_passes * each_pass


def set_up_bytes(model: Model, sizes: Sizes, trend_terms: int) -> tuple[int, int]:
    """Return an upper estimate of the set-up's memory: for each row of the record, and besides."""
    _, channels, features, order, correlated, stack = sizes
    if model.snapshot_method:
        bases = (4 * features + 10 * channels) * order + 6 * stack * min(features, stack * model.delays)
        return _BYTES * 4 * channels, _BYTES * (40 * stack**2 + bases)
    if not model.has_closed_form:
        return _BYTES * (10 * stack + 3 * trend_terms), _BYTES * 40 * stack**2
    covariance_terms = 1
    if model.squares_noise:
        covariance_terms += channels + (channels * (channels + 1) // 2 if correlated else channels)
    each_row = 20 * features + 3 * covariance_terms + 3 * trend_terms
    return _BYTES * each_row, _BYTES * 40 * (covariance_terms + 1) * features**2


def _uses_plain_sampler(program: Program) -> bool:
    return program.sampler.formulation in (Formulation.CLOSED_FORM, Formulation.GRAM_WITH_PLAIN_SAMPLER)


def _rows_drawn(program: Program, sizes: Sizes) -> int:
    """Return the number of rows on which one realization draws noise sample by sample."""
    model = program.model
    if program.sampler.name != "compressed":
        return sizes.rows
    if not model.squares_noise:
        return 0
    strata = squared_noise.count_strata(sizes.channels, model.delays, ends=4, pairs=sizes.rows)
    return strata * squared_noise.window_rows(model.delays)


def realization_operations(program: Program, sizes: Sizes) -> float:
    """Return roughly the arithmetic of one realization."""
    model = program.model
    stack = sizes.stack
    if model.snapshot_method:
        columns = sizes.channels if _rows_drawn(program, sizes) else min(2 * stack, sizes.channels)
        drawing = stack * columns * (_OPERATIONS_A_NORMAL + 6 * stack)
    else:
        row_width = stack // (model.delays + 1)
        # The sums that a compressed sampler draws cost about as much as three rows for each column.
        rows = _rows_drawn(program, sizes) + (3 * stack if program.sampler.name != "direct" else 0)
        drawing = rows * row_width * (_OPERATIONS_A_NORMAL + 4 * stack)
    solving = 0 if _uses_plain_sampler(program) else 20 * stack**2 * min(sizes.order + 4, stack)
    return drawing + solving + (50 if program.eigensolver else 6) * sizes.order**3


def realization_bytes(program: Program, sizes: Sizes) -> int:
    """Return an upper estimate of the memory that one realization in flight takes."""
    model = program.model
    rows_drawn = _rows_drawn(program, sizes)
    if program.sampler.name == "compressed":
        for_rows = rows_drawn * 2 * sizes.channels * (3 * model.delays + 5)
    elif _uses_plain_sampler(program):
        for_rows = 8 * sizes.features * min(rows_drawn + 16, block_rows(program.platform, sizes.features))
    else:
        for_rows = (
            3 * rows_drawn * (sizes.channels * model.noise_draws if model.snapshot_method else sizes.stack)
        )
    for_products = 0 if _uses_plain_sampler(program) else 6 * sizes.stack**2
    for_statistics = (60 if program.eigenvectors else 30) * sizes.order**2 + 30 * sizes.order
    return _BYTES * (for_rows + for_products + for_statistics)
