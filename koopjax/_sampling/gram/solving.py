"""From a way to move the Gram matrix to the fits of a batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Float

from ..._dmd.gram import subspace
from ..._dmd.gram.fit import LeastSquaresFit, Solvers
from ..._dmd.model import Model
from ...linalg import _small as small
from ...linalg._batches import in_batches

_CACHE_ELEMENTS = 2**15
_TOLERANCE = 3e-4  # the share of a realization's turn of its subspace that may be left undone


def fits(
    model: Model, fit: Any, delta_of: Callable[[Array], Any], items: Array, platform: str
) -> Float[Array, "items k p"]:
    """The deviation D for each item, which `delta_of` turns into a change of the Gram matrix."""
    batch = max(_CACHE_ELEMENTS // fit.size, 1) if platform == "cpu" else len(items)
    if isinstance(fit, LeastSquaresFit):

        def equations(item: Array) -> small.Equations:
            return small.Equations(*fit.equations(delta_of(item)))

        found = in_batches(equations, batch)(items)
        if small.in_lanes(platform, len(fit.gram)):
            return small.solve_lanes(jax.tree.map(lambda part: jnp.moveaxis(part, 0, -1), found)) @ fit.pick
        return small.solve_batch(found, platform) @ fit.pick

    # On a CPU LAPACK gets one matrix a call, for the reason in `_batched.lapack`.
    singly: Any = sequential_vmap if platform == "cpu" else lambda function: function
    tracked = Solvers(subspace.tracked(_TOLERANCE, singly(lambda matrix: jnp.linalg.eigh(matrix))), singly)

    def exactly(item: Array) -> Array:
        return fit.deviation(model, delta_of(item), Solvers(subspace.exact))[0]

    if model.rank is None and model.estimator != "total-least-squares":
        return in_batches(lambda item: fit.deviation(model, delta_of(item), tracked)[0], batch)(items)
    if model.format_1:
        return lax.map(exactly, items)

    def mend(state: tuple[Array, Array]) -> tuple[Array, Array]:
        deviations, found = state
        place = jnp.argmin(found)
        return deviations.at[place].set(exactly(items[place])), found.at[place].set(True)

    # The few whose subspace did not settle are decomposed in full, one by one.
    state = in_batches(lambda item: fit.deviation(model, delta_of(item), tracked), batch)(items)
    return lax.while_loop(lambda state: ~state[1].all(), mend, state)[0]
