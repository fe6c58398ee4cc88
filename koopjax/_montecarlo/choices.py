"""From the user's options to a program: its sampler, eigen-solver and precision."""

import numpy as np

from .._dmd.model import Model
from .._dmd.snapshots import Snapshots
from .._errors import InputError, check_choice
from .._options import Options
from .._sampling.gram import validity
from .._sampling.plain import compressed
from .._sampling.squares import extent
from ..linalg._eigen import faster_solver
from .limits import Shape
from .program import Program

DEFAULT_SAMPLES = 20_000
_FEWEST_UNEVEN = 100  # channels that a wide record's noise must be spread over, to be compressed

# Below this many elements in all, LAPACK takes a CPU a few hundredths of a second and compiles faster.
_WORTH_COMPILING = 150_000


def spread_evenly(sigma: np.ndarray, inputs: int) -> bool:
    """Whether the noise of a wide record is as good as equal on all channels, for its products' sake."""
    sigma = sigma[: len(sigma) - inputs]
    if sigma.ndim == 2 or np.ptp(sigma) == 0:
        return sigma.ndim == 1
    variances = (sigma / sigma.max()) ** 2
    return bool(np.sum(variances**2) ** 3 / np.sum(variances**3) ** 2 >= _FEWEST_UNEVEN)


def _recipe(model: Model, data: Snapshots, shape: Shape, even: bool) -> validity.SamplerSettings:
    if model.closed_form and not model.squares_noise:
        return validity.SamplerSettings(obstacle=compressed.obstacle(model, data, shape.features))
    if model.format_1:
        return validity.SamplerSettings(obstacle="this checkpoint was begun with the direct one")
    if model.squares_noise:
        return validity.SamplerSettings(obstacle=extent.obstacle(model, data, shape.correlated))
    if model.wide:
        return validity.SamplerSettings(obstacle=validity.wide_obstacle(model, data, even))
    return validity.recipe_for(model, data, shape.stack // (model.delays + 1) // model.copies)


def choose_program(
    model: Model, data: Snapshots, shape: Shape, options: Options, platform: str, samples: int, even: bool
) -> Program:
    """`even` is `spread_evenly` at every noise level."""
    sampler, eigensolver, dtype = options.sampler, options.eigensolver, options.dtype
    eigenvalues, eigenvectors = options.eigenvalues, options.eigenvectors
    check_choice("sampler", sampler, ("auto", "compressed", "direct"))
    check_choice("eigensolver", eigensolver, ("auto", "jax", "lapack"))
    check_choice("dtype", dtype, ("float64", "float32"))
    for name, switch in (("eigenvalues", eigenvalues), ("eigenvectors", eigenvectors)):
        if switch not in (True, False):
            raise InputError(f"{name} must be True or False, not {switch!r}.")
    if eigenvectors and not eigenvalues:
        raise InputError("Eigenvectors need eigenvalues. Switch those on, or the eigenvectors off.")
    recipe = _recipe(model, data, shape, even)
    obstacle = recipe.obstacle
    if obstacle and sampler == "compressed":
        raise InputError(
            f"The compressed sampler cannot be used: {obstacle}. Use sampler 'direct' or 'auto'."
        )
    if sampler == "auto" and (obstacle or recipe.worst_load <= recipe.most_load):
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
        recipe,
    )
