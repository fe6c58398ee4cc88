"""The operator of the record as it was given."""

from typing import NamedTuple

from jax import Array

from .basis import whiten
from .dictionary import lift
from .model import Model
from .snapshots import Snapshots, detrended, gather, rounding_scales


class Observed(NamedTuple):
    operator: Array
    core: Array  # a well-conditioned matrix with the same eigenvalues
    dependent: Array  # the features that are combinations of earlier ones


def observe(model: Model, data: Snapshots) -> Observed:
    """Of a plain fit."""
    features = lift(model.dictionary, detrended(data))
    x, y = gather(features, data), gather(features, data, 1)
    basis = whiten(x, rounding_scales(model, data))
    signal = x @ basis.forward
    # The whitened columns are orthonormal only to cond·eps; one refinement squares that error.
    fitted = signal.T @ y
    fitted += signal.T @ (y - signal @ fitted)
    return Observed(basis.forward @ fitted, fitted @ basis.forward, ~basis.kept)
