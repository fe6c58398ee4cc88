"""The analytic theory of any fit, from the covariance of the Gram matrix and the fit's gradient in it.

`propagation` declares that covariance, and carries it through a fit. `additive`, `nonlinear` and
`snapshot_method` implement it.
"""

from ..._dmd.gram.features import Features
from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots
from .additive import additive_covariance
from .nonlinear import nonlinear_covariance
from .propagation import GramCovariance


def covariance_of(model: Model, features: Features, data: Snapshots) -> GramCovariance:
    """Return the covariance of the Gram matrix of the stack. It needs no fit."""
    if model.additive_noise:
        return additive_covariance(model, features, data)
    return nonlinear_covariance(model, features, data)
