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


def _price(x: Any, costs: np.ndarray) -> Array:
    return jax.nn.logsumexp(np.log(costs) - 2 * x)


class Problem:
    """Keep all `count` entries of `variances(x)` at or below `most`."""

    def __init__(self, variances: Callable[[Any], Array], count: int, most: float) -> None:
        def excess(x: Array) -> Array:
            return jnp.log(jnp.maximum(variances(x) / most, 1e-300))

        def evaluate(x: Array, multipliers: Array, limited: Array) -> tuple[Array, Array]:
            """The excess, and the gradient of its augmented Lagrangian or else of its largest entry."""
            value, pull_back = jax.vjp(excess, x)
            largest = jnp.arange(len(value)) == value.argmax()
            weights = jnp.where(limited, jnp.maximum(multipliers + _PENALTY * value, 0), largest)
            return value, pull_back(weights)[0]

        # One graph serves every step, because compiling the variance of K takes longer than running it.
        self._evaluate, self._idle = jax.jit(evaluate), np.zeros(count)

    def excess(self, x: np.ndarray) -> np.ndarray:
        """The log of each variance over the allowed one."""
        return np.asarray(self._evaluate(x, self._idle, False)[0])

    def worst(self, x: np.ndarray) -> float:
        """The log of the largest variance over the allowed one. A failed theory counts as too large."""
        return float(np.nan_to_num(np.max(self.excess(x)), nan=1e3, posinf=1e3))

    def shares(self, x: np.ndarray) -> np.ndarray:
        """∂ log variance / ∂ log σ² of the largest variance, scaled so that the magnitudes sum to 1."""
        slopes = np.asarray(self._evaluate(x, self._idle, False)[1])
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

    def _descend(self, start: np.ndarray, box: Box, costs: np.ndarray | None) -> np.ndarray:
        """Projected Adam on the log price under the target or, without costs, on the largest variance."""
        adam = optax.adam(optax.exponential_decay(0.1, _STEPS, 0.01), b1=0.7, b2=0.95, eps=1e-12)

        @jax.jit
        def step(x: Array, gradient: Array, state: Any) -> tuple[Array, Any]:
            update, state = adam.update(
                gradient if costs is None else gradient + jax.grad(_price)(x, costs), state
            )
            return optax.projections.projection_box(optax.apply_updates(x, update), *box), state

        x, state, multipliers = start, adam.init(start), self._idle
        for _ in range(_STEPS):
            excess, gradient = self._evaluate(np.asarray(x), multipliers, costs is not None)
            x, state = step(x, gradient, state)
            multipliers = np.maximum(multipliers + _DUAL_RATE * np.asarray(excess), 0)
        return np.asarray(x) if np.isfinite(x).all() else start

    def _landed(self, x: np.ndarray, box: Box) -> np.ndarray:
        return np.clip(x + self.shift(x, box), *box)

    def solve(self, costs: np.ndarray, box: Box) -> np.ndarray:
        """The cheapest x that meets the target or, if there is none, the x that comes nearest."""
        start = self._landed(np.zeros(len(costs)), box)
        if self.worst(start) > 0:
            # The variance of an element of K can fall as one channel gets noisier.
            nearest = self._descend(start, box, None)
            start = min(start, nearest, key=self.worst)
            if self.worst(start) > 0:
                return start
        best = self._landed(self._descend(start, box, costs), box)
        return best if self.worst(best) <= 0 and _price(best, costs) <= _price(start, costs) else start
