"""What refitting the trend does to the sums, on rows that are not always drawn (S6, docs/derivation.md)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._dmd.gram.stack import shifted
from .unit import UnitNoise


class Refit(NamedTuple):
    linear_mean: Float[Array, "p c"]
    product_mean: Float[Array, "lags p p"]
    linear_slope: Float[Array, "terms p c"]
    product_slope: Float[Array, "terms p p"]

    def applied(
        self, linear: Float[Array, "p c"], products: Float[Array, "lags p p"], fitted: Float[Array, "n terms"]
    ) -> tuple[Float[Array, "p c"], Float[Array, "lags p p"]]:
        """`fitted` is the trend of each channel's unit noise."""
        fitted = jnp.tile(fitted.T, 2)[:, :, None]
        taken = jnp.sum(self.product_slope * fitted, axis=0)
        linear += self.linear_mean - jnp.sum(self.linear_slope * fitted, axis=0)
        return linear, (products + self.product_mean).at[0].add(-taken - taken.T)


def shrinkage(unit: UnitNoise, trend: Float[Array, "rows terms"]) -> Float[Array, " rows"]:
    """Of a row's products. Each power of z in one loses the row's leverage from its variance."""
    return (1 - jnp.sum(trend**2, axis=1)).clip(0) ** (1 + 4 * jnp.mean(unit.bends**2))


def prepare(
    unit: UnitNoise,
    coefficients: Float[Array, "rows c"],
    paired: Float[Array, " rows"],
    trend: Float[Array, "rows terms"],
    delays: int,
) -> Refit:
    """`coefficients` and `paired` are zero on the rows that are always drawn."""
    slopes, bends, correlation = unit[:3]
    leverage, both, means = jnp.sum(trend**2, axis=1), jnp.outer(bends, bends), []
    for lag in range(delays + 1):
        lost = jnp.sum(trend * shifted(trend, lag), axis=1)  # from the covariance of z at this lag
        mean = -correlation * ((slopes * (paired * lost)[:, None]).T @ shifted(slopes, lag))
        mean += 2 * both * correlation**2 * (paired @ (lost * (lost - 2 * (lag == 0))))
        means.append(mean + both * (paired @ (leverage * shifted(leverage, lag))))
    along = (trend * (paired * shrinkage(unit, trend))[:, None]).T @ slopes
    return Refit(
        -jnp.outer(bends, leverage @ coefficients),
        jnp.stack(means),
        lax.map(lambda term: (slopes * term[:, None]).T @ coefficients, trend.T),
        2 * along[:, None] * correlation * bends[:, None],
    )
