"""The interface of a statistic, and what it is given to work on."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._dmd.whitening import WhiteningTransform
from ..._theory.spectral import Eigendecomposition, EigenvalueTheory, EigenvectorTheory
from ...linalg._small import times
from ..moments import AnyArray
from ..spectrum import Spectrum, matched_spectrum

Draws: TypeAlias = dict[str, AnyArray]
"""What statistics keep of single realizations, by their names. The first axis runs over realizations."""


class Centre(NamedTuple):
    """The fit at the mean Gram matrix, K̄, from which realizations are measured.

    Attributes:
        transform: K̄ itself is its `mean`, and it takes a whitened deviation D to K.
        eigen: The eigen-decomposition of K̄, or None if eigenvalues are not followed.
        eigenvalues: Their theory under the random noise, or None likewise.
        eigenvectors: The theory of the unit eigenvectors, or None if those are not followed.
    """

    transform: WhiteningTransform
    eigen: Eigendecomposition | None = None
    eigenvalues: EigenvalueTheory | None = None
    eigenvectors: EigenvectorTheory | None = None

    def variance_scales(self) -> Float[np.ndarray, "k p"]:
        """Return, on the host, the variance that each element of K has if every whitened one has 1."""
        left = np.asarray(self.transform.left)
        left_inverse = np.asarray(self.transform.left_inverse)
        return np.outer(np.sum(left**2, axis=1), np.sum(left_inverse**2, axis=0))


@dataclass(frozen=True)
class Batch:
    """The realizations of one chunk. Each view of them is computed once, and only if a statistic uses it.

    With control inputs, the k rows of an operator are those of the input matrix and then the p rows of K.

    Attributes:
        whitened: The deviations D, as the sampler drew them.
        centre: What they are measured from.
        eigensolver: The solver for `spectrum`, or None if eigenvalues are not followed.
        platform: "cpu" or "gpu".
        mixes_columns: False if the transform's `right` is the identity, which spares a product.
    """

    whitened: Float[Array, "batch k p"]
    centre: Centre
    eigensolver: str | None
    platform: str
    mixes_columns: bool = True

    @cached_property
    def deviations(self) -> Float[Array, "batch k p"]:
        """K − K̄, which keeps the digits of a small variance that `operators` would round away."""
        transform = self.centre.transform
        # Features may be in any units, so the transform can be beyond the range of float32.
        deviations = times(transform.left, self.whitened.astype(jnp.float64), self.platform)
        return times(deviations, transform.right, self.platform) if self.mixes_columns else deviations

    @cached_property
    def operators(self) -> Float[Array, "batch k p"]:
        """K itself."""
        return self.centre.transform.mean + self.deviations

    @cached_property
    def spectrum(self) -> Spectrum:
        """The eigenvalues of K, and its eigenvectors if those are followed, matched to those of K̄."""
        theory = self.centre.eigenvalues
        assert theory is not None and self.eigensolver is not None, "eigenvalues are not followed"
        return matched_spectrum(
            self.whitened[:, -len(theory.mean) :],
            self.centre.transform,
            theory.mean,
            jnp.trace(theory.covariance, axis1=1, axis2=2),
            solver=self.eigensolver,
            platform=self.platform,
            with_vectors=self.centre.eigenvectors is not None,
        )


class Evaluated(NamedTuple):
    """A statistic on a batch. The first axis of each array runs over the realizations.

    Attributes:
        values: Real numbers, whose first four moments are accumulated element by element. A realization with
            any value that is not finite is left out of this statistic's moments.
        kept: What to keep of the first realizations one by one, if anything.
    """

    values: Array
    kept: Array | None = None


class Statistic(Protocol):
    """A function of K that is computed for each realization, inside the graph, and accumulated.

    It is a pytree, usually a NamedTuple, of the arrays that it needs. The set-up builds it once, and every
    chunk receives it as an argument.
    """

    @classmethod
    def prepare(cls, centre: Centre) -> Self | None:
        """Build the statistic in the set-up, or return None if it does not apply to this run.

        The arrays of `centre` are traced, so the decision may rest only on shapes and on what is None.
        """
        ...

    def evaluate(self, batch: Batch) -> Evaluated:
        """Compute it for every realization in the batch."""
        ...
