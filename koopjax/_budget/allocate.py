"""The cheapest sensors that meet a target, found by optax through a differentiable variance.

    minimize Σ_c costs_c · exp(−2·x_c)    subject to    variances(x) ≤ allowed,    low ≤ x ≤ high

Here x is `log_factors`, the logarithm of each sigma over today's. The price is what it would take to get
there by averaging sensors like today's. The method is projected Adam on an augmented Lagrangian. Call
everything here within `jax.enable_x64()`.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike
from scipy.optimize import brentq

from .._runtime.compiling import compile_function

# With these settings the search meets the optima that the tests know in closed form to a few parts in 1,000.
_STEPS = 800
_FIRST_STEP = 0.1  # in log sigma
_STEP_DECAY = 0.01  # over the whole search
_MOMENT_DECAYS = {"b1": 0.7, "b2": 0.95}  # shorter memories than Adam's usual ones: the gradient has no noise
_PENALTY = 10.0  # on the squared excess of a log variance
_MULTIPLIER_STEP = 0.5

_SCAN_STEP = 0.5  # in log sigma, of the search for a common factor
_SCAN_RANGE = 30  # which spans 13 decades to either side
_MARGIN = 1e-7  # in log variance: it puts a root on the side that meets the target
_FAILED = 1e3  # the log excess that stands for a theory that is not finite


class Bounds(NamedTuple):
    """The least and the greatest `log_factors` allowed."""

    low: np.ndarray
    high: np.ndarray

    def clip(self, log_factors: np.ndarray) -> np.ndarray:
        return np.clip(log_factors, self.low, self.high)


def _log_price(log_factors: ArrayLike, costs: np.ndarray) -> Array:
    return jax.nn.logsumexp(np.log(costs) - 2 * log_factors)


class Allocation:
    """The problem of keeping all `count` entries of `variances(log_factors)` at or below `allowed`."""

    def __init__(
        self, variances: Callable[[Array], Array], channels: int, count: int, allowed: float
    ) -> None:
        def evaluate(
            log_factors: Array, allowed: Array, multipliers: Array, constrained: Array
        ) -> tuple[Array, Array]:
            """Return the excess, and the gradient of its augmented Lagrangian or of its largest entry."""
            excess, pull_back = jax.vjp(
                lambda x: jnp.log(jnp.maximum(variances(x) / allowed, 1e-300)), log_factors
            )
            is_largest = jnp.arange(len(excess)) == excess.argmax()
            weights = jnp.where(constrained, jnp.maximum(multipliers + _PENALTY * excess, 0), is_largest)
            return excess, pull_back(weights)[0]

        self._allowed = np.float64(allowed)
        self._no_multipliers = np.zeros(count)
        # One graph serves every step, because compiling the variance of K takes longer than running it.
        arguments = (np.zeros(channels), self._allowed, self._no_multipliers, np.False_)
        self._kernel = compile_function(evaluate, (), arguments)

    def allowing(self, allowed: float) -> "Allocation":
        """Return the same problem with another limit on the variances."""
        other = copy.copy(self)
        other._allowed = np.float64(allowed)
        return other

    def _evaluate(
        self, log_factors: np.ndarray, multipliers: np.ndarray, constrained: bool
    ) -> tuple[Array, Array]:
        return self._kernel(log_factors, self._allowed, multipliers, np.bool_(constrained))

    def excess(self, log_factors: np.ndarray) -> np.ndarray:
        """Return the logarithm of each variance over the allowed one."""
        return np.asarray(self._evaluate(log_factors, self._no_multipliers, False)[0])

    def worst_excess(self, log_factors: np.ndarray) -> float:
        """Return the largest excess: at most 0 where the target is met, and large if the theory fails."""
        return float(np.nan_to_num(np.max(self.excess(log_factors)), nan=_FAILED, posinf=_FAILED))

    def shares(self, log_factors: np.ndarray) -> np.ndarray:
        """Return ∂ log variance / ∂ log σ² of the largest variance, with magnitudes that sum to 1."""
        gradient = np.asarray(self._evaluate(log_factors, self._no_multipliers, False)[1])
        return gradient / (np.abs(gradient).sum() or 1.0)

    def common_shift(self, log_factors: np.ndarray, bounds: Bounds | None = None) -> float:
        """Return the nearest shift of all `log_factors` alike, within any bounds, that meets the target.

        It is +inf if loosening never breaks the target, and −inf if tightening never meets it.
        """

        def excess_after(shift: float) -> float:
            shifted = log_factors + shift
            return self.worst_excess(shifted if bounds is None else bounds.clip(shifted)) + _MARGIN

        met_now = excess_after(0) <= 0
        step = _SCAN_STEP if met_now else -_SCAN_STEP
        for shift in step * np.arange(1, _SCAN_RANGE / _SCAN_STEP + 1):
            if (excess_after(shift) <= 0) != met_now:
                return brentq(excess_after, *sorted((shift, shift - step)))
        return np.inf if met_now else -np.inf

    def _descend(self, start: np.ndarray, bounds: Bounds, costs: np.ndarray | None) -> np.ndarray:
        """Minimize the log price under the target or, without costs, the largest variance."""
        schedule = optax.exponential_decay(_FIRST_STEP, _STEPS, _STEP_DECAY)
        adam = optax.adam(schedule, eps=1e-12, **_MOMENT_DECAYS)

        @jax.jit
        def step(log_factors: Array, gradient: Array, state: optax.OptState) -> tuple[Array, optax.OptState]:
            if costs is not None:
                gradient += jax.grad(_log_price)(log_factors, costs)
            update, state = adam.update(gradient, state)
            return optax.projections.projection_box(optax.apply_updates(log_factors, update), *bounds), state

        log_factors = start
        state = adam.init(start)
        multipliers = self._no_multipliers
        for _ in range(_STEPS):
            excess, gradient = self._evaluate(np.asarray(log_factors), multipliers, costs is not None)
            log_factors, state = step(log_factors, gradient, state)
            multipliers = np.maximum(multipliers + _MULTIPLIER_STEP * np.asarray(excess), 0)
        return np.asarray(log_factors) if np.isfinite(log_factors).all() else start

    def _onto_target(self, log_factors: np.ndarray, bounds: Bounds) -> np.ndarray:
        return bounds.clip(log_factors + self.common_shift(log_factors, bounds))

    def cheapest(self, costs: np.ndarray, bounds: Bounds) -> np.ndarray:
        """Return the cheapest `log_factors` that meet the target or, if none do, those that come nearest."""
        start = self._onto_target(np.zeros(len(costs)), bounds)
        if self.worst_excess(start) > 0:
            # The variance of an element of K can fall as one channel gets noisier.
            start = min(start, self._descend(start, bounds, None), key=self.worst_excess)
            if self.worst_excess(start) > 0:
                return start
        best = self._onto_target(self._descend(start, bounds, costs), bounds)
        is_better = self.worst_excess(best) <= 0 and _log_price(best, costs) <= _log_price(start, costs)
        return best if is_better else start
