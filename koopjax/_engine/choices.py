"""From the user's options to a program, within the limits."""

from typing import NamedTuple

from .._batched import faster_solver
from .._errors import InputError, check_choice
from .._model.dictionary import count_features
from .._model.model import Model
from .._model.snapshots import Snapshots
from . import small
from .graph import Program
from .plain import compressed, direct

MAX_ROWS = 50_000_000
MAX_FEATURES = 4096
MAX_ORDER = 512
MAX_SAMPLES = 10**12
MAX_SEED = 2**63 - 1
MAX_LEVELS = 10_000
_MAX_PROPAGATION_FLOPS = 3e13

# Below this many elements in all, LAPACK takes a CPU a few hundredths of a second and compiles faster.
_WORTH_COMPILING = 150_000


class Shape(NamedTuple):
    rows: int
    channels: int
    features: int
    order: int  # of K: the rank, or else the number of features
    correlated: bool


def measure(model: Model, data: Snapshots, correlated: bool) -> Shape:
    """The sizes of a study, refused if they are past a limit."""
    rows, channels = data.values.shape
    features = count_features(model.dictionary, channels) * model.delays
    if rows > MAX_ROWS:
        raise InputError(f"The record has {rows:,} rows and the limit is {MAX_ROWS:,}. Choose a window.")
    model.check_pairs(len(data.first), features, data.values.shape)
    check_features(features)
    order = model.rank or features
    if order > MAX_ORDER:
        raise InputError(
            f"The operator would be {order} × {order} and the limit is {MAX_ORDER}. "
            f"Use fewer channels or delays, or a rank of {MAX_ORDER} or less."
        )
    fitting = int((_MAX_PROPAGATION_FLOPS / (12 * rows * features**2)) ** 0.5)
    if not model.closed_form and order > fitting:
        raise InputError(
            f"The theory takes one backward pass for each of the {order**2:,} elements of K, which would "
            f"run for too long. A rank of {max(fitting, 1)} would fit; so would fewer rows, channels "
            "or delays."
        )
    return Shape(rows, channels, features, order, correlated)


def check_features(features: int) -> None:
    if features > MAX_FEATURES:
        raise InputError(
            f"The dictionary and delays give {features:,} features and the limit is {MAX_FEATURES:,}. "
            "Use fewer channels or delays, or a lower degree."
        )


def choose_program(
    model: Model,
    data: Snapshots,
    shape: Shape,
    *,
    sampler: str,
    eigenvalues: bool,
    eigenvectors: bool,
    eigensolver: str,
    dtype: str,
    platform: str,
    samples: int,
) -> Program:
    check_choice("sampler", sampler, ("auto", "compressed", "direct"))
    check_choice("eigensolver", eigensolver, ("auto", "jax", "lapack"))
    check_choice("dtype", dtype, ("float64", "float32"))
    for name, switch in (("eigenvalues", eigenvalues), ("eigenvectors", eigenvectors)):
        if switch not in (True, False):
            raise InputError(f"{name} must be True or False, not {switch!r}.")
    if eigenvectors and not eigenvalues:
        raise InputError("Eigenvectors need eigenvalues. Switch those on, or the eigenvectors off.")
    obstacle = compressed.obstacle(model, len(data.first), shape.features, data.trend.shape[1])
    if obstacle and sampler == "compressed":
        raise InputError(
            f"The compressed sampler cannot be used: {obstacle}. Use sampler 'direct' or 'auto'."
        )
    if sampler == "auto":
        sampler = "direct" if obstacle else "compressed"
    if eigensolver == "auto":
        brief = platform == "cpu" and samples * shape.order**2 < _WORTH_COMPILING
        eigensolver = "lapack" if brief else faster_solver(shape.order, platform, eigenvectors)
    dtype = dtype if model.closed_form else "float64"
    return Program(
        model,
        len(data.first),
        sampler,
        eigensolver if eigenvalues else None,
        bool(eigenvectors),
        dtype,
        platform,
    )


def set_up_bytes(model: Model, shape: Shape, trend_terms: int) -> tuple[int, int]:
    """An upper estimate of the set-up's memory: for each row of the record, and besides."""
    n, p = shape.channels, shape.features
    terms = 1
    if model.closed_form and model.squares_noise:
        terms = 1 + n + (n * (n + 1) // 2 if shape.correlated else n)
    return 8 * (20 * p + 3 * terms + 3 * trend_terms), 8 * (40 * terms + 40) * p * p


def realization_bytes(program: Program, shape: Shape) -> int:
    """An upper estimate of the memory that one realization in flight takes."""
    p = shape.features
    if not program.model.closed_form:
        sampling = 8 * p * (shape.rows + 2 * p)
    else:
        block = direct.block_rows(small.in_lanes(program.platform, p)) if program.sampler == "direct" else 0
        sampling = 8 * p * min(shape.rows + 16, block)
    return 8 * (sampling + (60 if program.eigenvectors else 30) * shape.order**2 + 30 * shape.order)
