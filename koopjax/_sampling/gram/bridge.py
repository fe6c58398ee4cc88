"""A plain fit under white noise of another law, drawn by the plain direct sampler, which is faster."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..._dmd.basis import WhiteningTransform
from ..._dmd.expansion import expand
from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots
from ..._noise import variates
from ..plain import sampling as plain


class Bridge(NamedTuple):
    """That sampler has a basis and a centre of its own. Ours is left · D · right + shift."""

    sampler: Any
    left: Float[Array, "p p"]
    right: Float[Array, "p p"]
    shift: Float[Array, "p p"]

    def realize(self, model: Model, keys: Array, platform: str) -> Float[Array, "keys p p"]:
        theirs = plain.realize(
            model, self.sampler, keys, 0, "float64", platform, variates.variate_of(model.distribution)
        )
        return self.left @ theirs @ self.right + self.shift


def prepare(model: Model, data: Snapshots, sigma: Array, frame: WhiteningTransform, platform: str) -> Bridge:
    expansion = expand(model, data, sigma)
    theirs, change = expansion.frame, frame.back @ expansion.frame.left
    inverse = jnp.linalg.inv(change + expansion.padding) - expansion.padding
    sampler = plain.prepare(model, expansion, data, "direct", platform)
    return Bridge(sampler, change, theirs.turn @ inverse, change @ theirs.core @ inverse - frame.core)
