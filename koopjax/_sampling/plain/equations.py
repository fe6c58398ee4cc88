"""What the samplers of a plain fit share: their source, and the way from sums of noise to the deviation D."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from ..._dmd.expansion import Expansion
from ..._noise.covariance import root_matrix
from ...linalg import _small


class PlainSource(NamedTuple):
    """All that a sampler of a plain fit is built from, besides the record.

    Attributes:
        expansion: The fit, written about the expected Gram matrix.
        platform: "cpu" or "gpu", which decides how the direct sampler lays out the rows.
    """

    expansion: Expansion
    platform: str


class UnitNoiseMaps(NamedTuple):
    """The normal equations in terms of G and G_y, the unit noise on X and on Y (C1).

    Attributes:
        signal_gram: A'A without noise, with ones on the diagonal for features that depend on others.
        signal_residual: A'B without noise.
        to_regressors: Takes G to its part of A.
        to_prediction: Takes G to what the mean operator predicts of Y from it.
    """

    signal_gram: Float[Array, "p p *lanes"]
    signal_residual: Float[Array, "p p *lanes"]
    to_regressors: Float[Array, "p p *lanes"]
    to_prediction: Float[Array, "p p *lanes"]

    def normal_equations(
        self,
        with_signal: Float[Array, "p p *lanes"],
        with_residual: Float[Array, "p p *lanes"],
        same_row: Float[Array, "p p *lanes"],
    ) -> tuple[Float[Array, "p p *lanes"], Float[Array, "p p *lanes"]]:
        """Return A'A, and A'B but for the noise on Y, from signal'G, residual'G and G'G (C2)."""
        from_regressors = _small.transposed(self.to_regressors)
        with_itself = _small.product(from_regressors, same_row)
        half = _small.product(with_signal + with_itself / 2, self.to_regressors)
        cross = self.signal_residual + _small.product(from_regressors, _small.transposed(with_residual))
        cross -= _small.product(with_signal + with_itself, self.to_prediction)
        return self.signal_gram + half + _small.transposed(half), cross


def unit_noise_maps(expansion: "Expansion | RowExpansion", root: Array) -> UnitNoiseMaps:
    """`root` takes the unit noise to the noise on the features."""
    return UnitNoiseMaps(
        signal_gram=expansion.signal.T @ expansion.signal + expansion.dependent_diagonal,
        signal_residual=expansion.signal.T @ expansion.residual,
        to_regressors=root_matrix(root) @ expansion.noise_to_regressors,
        to_prediction=root_matrix(root) @ expansion.noise_to_prediction,
    )


class RowExpansion(NamedTuple):
    """The fields of an `Expansion` that the direct sampler reads, for a fit that was posed without one."""

    signal: Float[Array, "pairs p"]
    residual: Float[Array, "pairs p"]
    noise_to_regressors: Float[Array, "p p"]
    noise_to_prediction: Float[Array, "p p"]
    dependent_diagonal: Float[Array, "p p"]
    noise_root: Array
    centred: Float[Array, "rows n"]


def solve(equations: _small.NormalEquations, batch_last: bool, platform: str) -> Float[Array, "batch p p"]:
    """Solve a batch of normal equations, whose batch axis is the first or the last."""
    return _small.solve_lanes(equations) if batch_last else _small.solve_batch(equations, platform)
