"""The interface of an estimator."""

from collections.abc import Callable
from typing import ClassVar, Protocol

from jax import Array
from jaxtyping import Float

LeadingSubspace = Callable[[Array, int], Array]
"""A function from a symmetric matrix and a count to a basis of that many leading eigenvectors."""


class Estimator(Protocol):
    """A rule that turns the Gram matrix of the snapshots into an operator.

    Write one as a frozen dataclass that inherits from this class, because it is part of the key under
    which a compiled program is kept. The defaults of the two flags are always safe; they only save work.

    Attributes:
        uses_noise_gram: Whether `estimate` reads `noise_gram`.
        keeps_shifts: Whether a column of Y that is also a column of X is always fitted exactly. With
            delays that is most of them, and the theory then skips those columns.
    """

    uses_noise_gram: ClassVar[bool] = True
    keeps_shifts: ClassVar[bool] = False

    def estimate(
        self,
        gram: Float[Array, "joint joint"],
        noise_gram: Float[Array, "joint joint"],
        order: int,
        leading: LeadingSubspace,
    ) -> Float[Array, "regressors order"]:
        """Return [B; K] such that Y ≈ U·B + X·K, where U holds the control inputs, if there are any.

        The function must be differentiable by JAX, also where singular values repeat. The snapshots come
        in a well-conditioned basis, which is the same for X and Y, and the result is taken back from it.

        Args:
            gram: The Gram matrix of [U, X, Y].
            noise_gram: What sensor noise is assumed to add to `gram`.
            order: The number of columns of X, and of Y.
            leading: Finds leading eigenvectors. Use it, at most once, in place of `eigh`: it has a
                derivative where eigenvalues repeat, and it is fast on a batch of realizations.
        """
