"""The cheapest sensors that meet a target, by optax through a differentiable variance.

The unknown is x = log(sigma / present sigma), within a box. The price is Σ costs · exp(−2x), which is
what it would take to get there by averaging sensors like today's. Call these within `jax.enable_x64()`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy.optimize import brentq

_STEPS = 800
_PENALTY = 10.0
_DUAL_RATE = 0.5
_REACH = 30  # e-foldings that a common factor may span

Box = tuple[np.ndarray, np.ndarray]


class Problem:
    """Keep every entry of `variances(x)` at or below `most`."""

    def __init__(self, variances: Callable[[Any], Array], most: float) -> None:
        self.excess = jax.jit(lambda x: jnp.log(jnp.maximum(variances(x) / most, 1e-300)))

    def worst(self, x: np.ndarray) -> float:
        """The log of the largest variance over the allowed one. A failed theory counts as too large."""
        return float(np.nan_to_num(np.max(self.excess(x)), nan=1e3, posinf=1e3))

    def shares(self, x: np.ndarray) -> np.ndarray:
        """∂ log variance / ∂ log σ² of the largest variance, scaled so that the magnitudes sum to 1."""
        slopes = np.asarray(jax.jit(jax.grad(lambda x: self.excess(x).max()))(x))
        return slopes / (np.abs(slopes).sum() or 1.0)

    def shift(self, x: np.ndarray, box: Box | None = None) -> float:
        """The nearest common shift of `x`, clipped to the box, that just meets the target.

        It is +inf if loosening never breaks the target, and −inf if tightening never meets it.
        """

        def along(t: float) -> float:
            # The hair's breadth puts the root on the side that meets the target.
            return self.worst(x + t if box is None else np.clip(x + t, *box)) + 1e-7

        way = 1 if along(0) <= 0 else -1
        for t in way * np.arange(1, 2 * _REACH + 1) / 2:
            if (along(t) <= 0) != (way > 0):
                return brentq(along, *sorted((t, t - way / 2)))
        return way * np.inf

    def _descend(
        self, loss: Callable[[Array], Array], start: np.ndarray, box: Box, limited: bool
    ) -> np.ndarray:
        """Projected Adam on `loss`; if `limited`, on its augmented Lagrangian with the target."""
        adam = optax.adam(optax.exponential_decay(0.1, _STEPS, 0.01), b1=0.7, b2=0.95, eps=1e-12)

        def lagrangian(x: Array, multipliers: Array) -> tuple[Array, Array]:
            if not limited:
                return loss(x), jnp.zeros_like(multipliers)
            excess = self.excess(x)
            pull = jnp.maximum(multipliers + _PENALTY * excess, 0)
            return loss(x) + jnp.sum(pull**2) / (2 * _PENALTY), excess

        def step(_: Array, carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            x, multipliers, state = carry
            gradient, excess = jax.grad(lagrangian, has_aux=True)(x, multipliers)
            update, state = adam.update(gradient, state)
            x = optax.projections.projection_box(optax.apply_updates(x, update), *box)
            return x, jnp.maximum(multipliers + _DUAL_RATE * excess, 0), state

        x = jnp.asarray(start)
        carry = x, jnp.zeros_like(self.excess(start)), adam.init(x)
        found = np.asarray(jax.lax.fori_loop(0, _STEPS, step, carry)[0])
        return found if np.isfinite(found).all() else start

    def _landed(self, x: np.ndarray, box: Box) -> np.ndarray:
        return np.clip(x + self.shift(x, box), *box)

    def solve(self, costs: np.ndarray, box: Box) -> np.ndarray:
        """The cheapest x that meets the target or, if there is none, the x that comes nearest."""

        def price(x: Any) -> Array:
            return jax.nn.logsumexp(np.log(costs) - 2 * x)

        start = self._landed(np.zeros(len(costs)), box)
        if self.worst(start) > 0:
            # The variance of an element of K can fall as one channel gets noisier.
            nearest = self._descend(lambda x: self.excess(x).max(), start, box, limited=False)
            start = min(start, nearest, key=self.worst)
            if self.worst(start) > 0:
                return start
        best = self._landed(self._descend(price, start, box, limited=True), box)
        return best if self.worst(best) <= 0 and price(best) <= price(start) else start
