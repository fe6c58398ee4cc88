"""From a chunk's deviations to its moments."""

from typing import Any, NamedTuple

from jax import Array

from .._dmd.basis import WhiteningTransform
from ..linalg._small import times
from . import spectrum
from .moments import Moments, merge, summarize


class Accumulator(NamedTuple):
    """The moments of the deviations from K̄. Each part counts its own finite realizations."""

    operator: Moments
    eigenvalues: Moments | None
    eigenvectors: Moments | None


class Draws(NamedTuple):
    deviations: Any
    eigenvalues: Any


def merge_accumulators(a: Accumulator, b: Accumulator) -> Accumulator:
    return Accumulator(*(None if x is None or y is None else merge(x, y) for x, y in zip(a, b, strict=True)))  # type: ignore[arg-type]


def count(
    whitened: Array,
    frame: WhiteningTransform,
    targets: spectrum.Targets | None,
    wanted: Array,
    *,
    solver: str | None,
    platform: str,
    mixed: bool,
) -> tuple[Accumulator, Draws]:
    """The moments of the wanted deviations D. Unless `mixed`, `frame.right` is the identity.

    Rows of D beyond a square come first and belong to inputs, which have no part in the eigenvalues.
    """
    deviations = times(frame.left.astype(whitened.dtype), whitened, platform)
    if mixed:
        deviations = times(deviations, frame.right.astype(whitened.dtype), platform)
    operator = summarize(deviations, wanted)
    if targets is None or solver is None:
        return Accumulator(operator, None, None), Draws(deviations, None)
    found = spectrum.analyse(whitened[:, -len(frame.core) :], frame, targets, solver, platform)
    vectors = None if found.vectors is None else summarize(found.vectors, wanted)
    return Accumulator(operator, summarize(found.statistics, wanted), vectors), Draws(
        deviations, found.values
    )
