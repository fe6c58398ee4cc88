"""The noise on [x, x²], in units that keep every power of sigma within float32's range."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int


class UnitNoise(NamedTuple):
    """Feature i of row t gets slopes[t, i] · z + bends[i] · (z² − 1) from its channel's unit noise z (S1)."""

    slopes: Float[Array, "rows p"]  # 1 for the channels themselves
    bends: Float[Array, " p"]  # 0 for those
    correlation: Float[Array, "p p"]
    units: Float[Array, " p"]  # the root mean square of each feature's noise
    members: Int[np.ndarray, "groups size"]  # the features that covary: each channel's two, or all

    @property
    def within(self) -> Float[Array, "groups size size"]:
        """The correlations in each group."""
        return self.correlation[self.members[:, :, None], self.members[:, None]]

    @property
    def bent(self) -> Float[Array, "groups size size"]:
        """Cov(η_t) in a group is within · (slopes' slopes + 2 · bent)."""
        bends = self.bends[self.members]
        return bends[:, :, None] * bends[:, None] * self.within


def unit_noise(offsets: Float[Array, "rows n"], sigma: Float[Array, "n *correlated"]) -> UnitNoise:
    """`offsets` is the record less its mean. A square's noise leaves out 2 · mean · e, as in `expand`."""
    n, apart = len(sigma), sigma.ndim == 1
    deviation = sigma if apart else jnp.sqrt(jnp.diag(sigma))
    spread = jnp.sqrt(4 * jnp.mean(offsets**2, axis=0) + 2 * deviation**2)
    divisor, scale = (jnp.where(part > 0, part, 1) for part in (spread, deviation))
    return UnitNoise(
        jnp.concatenate([jnp.ones_like(offsets), 2 * offsets / divisor], axis=1),
        jnp.concatenate([jnp.zeros_like(deviation), deviation / divisor]),
        jnp.tile(jnp.eye(n) if apart else sigma / scale / scale[:, None], (2, 2)),
        jnp.concatenate([deviation, deviation * spread]),
        np.arange(2 * n).reshape(-1, n if apart else 1).T,
    )
