"""First-order perturbation theory for the eigenvalues, frequencies, dampings and eigenvectors of K.

An eigenvalue with the left and right eigenvectors w and v, scaled so that w'v = 1, moves by w'(K − K̄)v. So
its covariance is that of one bilinear form in D, which either analytic theory provides.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from .._dmd.whitening import WhiteningTransform
from .closed_form import Covariance

# The three limits below say where first order is trusted. They trade eigenvalues that are flagged needlessly
# against eigenvalues whose variance is wrong by more than the usual tolerance.
# An eigenvalue's own spread, as a share of the gap to its nearest neighbour.
_MOST_OWN_SPREAD = 0.07
# The spread of Σⱼ δλⱼ/(λ − λⱼ), which is about the ratio of second order to first.
_MOST_NEIGHBOURS_SPREAD = 0.15
# For the damping, the eigenvalue's spread as a share of its distance to 0, where the logarithm is singular,
# and to 1, where the damping ratio is.
_MOST_SPREAD_NEAR_SINGULARITY = 0.25

Mapper = Callable[[Callable[..., Array]], Callable[..., Array]]
"""`jax.vmap`, or a function like it that takes less memory."""


class Elementary(Protocol):
    """A module that has the two functions that `frequency_and_damping` needs, such as `jax.numpy`."""

    def log(self, x: Array, /) -> Array: ...

    def arctan2(self, y: Array, x: Array, /) -> Array: ...


class Eigendecomposition(NamedTuple):
    """The eigendecomposition of K̄ in the whitened basis, by descending modulus.

    Attributes:
        values: The eigenvalues. Of a conjugate pair, the one above the real axis comes first.
        right: The right eigenvectors, one a row.
        left: The left eigenvectors, one a row, scaled so that left[k]·right[k] = 1.
    """

    values: Complex[Array, " p"]
    right: Complex[Array, "p p"]
    left: Complex[Array, "p p"]


class EigenvalueTheory(NamedTuple):
    """What first order predicts for each eigenvalue. A variance that does not exist is infinite.

    Attributes:
        mean: The eigenvalues of K̄.
        covariance: The covariance of the real and imaginary parts.
        frequency: The frequency in cycles a sample.
        frequency_variance: Its variance.
        damping: The damping ratio.
        damping_variance: Its variance.
        reliable: Whether first order holds for the eigenvalue.
        damping_reliable: Whether it also holds for the damping.
    """

    mean: Complex[Array, " p"]
    covariance: Float[Array, "p 2 2"]
    frequency: Float[Array, " p"]
    frequency_variance: Float[Array, " p"]
    damping: Float[Array, " p"]
    damping_variance: Float[Array, " p"]
    reliable: Bool[Array, " p"]
    damping_reliable: Bool[Array, " p"]


class EigenvectorTheory(NamedTuple):
    """Unit vectors whose largest entry is real and positive, and the variance of each entry.

    For the eigenvectors of K̄, both arrays are indexed by side (right, then left), eigenvalue and feature.
    """

    mean: Array
    variance: Array


def decompose(transform: WhiteningTransform) -> Eigendecomposition:
    """Return the eigendecomposition of K̄. It carries no derivative."""
    values, vectors = jnp.linalg.eig(lax.stop_gradient(transform.whitened_mean))
    order = jnp.lexsort((-values.imag, -jnp.abs(values)))
    return Eigendecomposition(values[order], vectors[:, order].T, jnp.linalg.inv(vectors[:, order]))


def frequency_and_damping(real: Array, imaginary: Array, functions: Elementary = jnp) -> tuple[Array, Array]:
    """Return the frequency in cycles a sample, |Im s|/2π, and the damping ratio, −Re s/|s|, where s = log λ.

    A negative real eigenvalue oscillates at the Nyquist frequency, 0 has damping 1, and 1 has damping 0.
    """
    square = real**2 + imaginary**2
    nonzero = square > 0
    growth = functions.log(jnp.where(nonzero, square, 1)) / 2
    angle = jnp.where(nonzero, functions.arctan2(jnp.abs(imaginary), real), 0)
    modulus = jnp.sqrt(growth**2 + angle**2)
    return angle / (2 * jnp.pi), jnp.where(nonzero, -growth / jnp.where(modulus > 0, modulus, 1), 1)


def _real_covariance(variance: Array, pseudo_variance: Array) -> Float[Array, "p 2 2"]:
    """Return the covariance of the real and imaginary parts of z, from E|z|² and E[z²]."""
    of_real = jnp.maximum(variance + pseudo_variance.real, 0)
    of_imaginary = jnp.maximum(variance - pseudo_variance.real, 0)
    joint = pseudo_variance.imag
    return jnp.stack([of_real, joint, joint, of_imaginary], axis=1).reshape(-1, 2, 2) / 2


def second_moments(
    transform: WhiteningTransform, reference: Eigendecomposition, covariance: Covariance
) -> tuple[Complex[Array, "p p"], Complex[Array, " p"]]:
    """Return E[δλᵢ · conj δλⱼ] for all i and j, and E[δλᵢ²], from the covariance of a plain fit."""
    left = reference.left
    right = reference.right @ transform.output_whitening.T

    def with_all_conjugates(u: Array, v: Array) -> Array:
        return jax.vmap(covariance, (None, None, 0, 0))(u, v, left.conj(), right.conj())

    joint = jax.vmap(with_all_conjugates)(left, right)
    # K is real, so the conjugate of δλᵢ is the motion of the conjugate eigenvalue.
    return joint, joint[jnp.arange(len(left)), _conjugate_indices(reference.values)]


def _conjugate_indices(values: Complex[Array, " p"]) -> Array:
    """Return the index of each eigenvalue's conjugate. Repeated eigenvalues pair up in order."""
    index = jnp.arange(len(values))
    earlier_repeats = jnp.sum((values == values[:, None]) & (index < index[:, None]), axis=1)
    return jnp.argmax(values == values.conj()[:, None], axis=1) + earlier_repeats


def _first_order_holds(values: Array, joint: Array) -> Bool[Array, " p"]:
    """Return whether each eigenvalue stands far enough from the others for second order to be negligible.

    The members of a tight cluster move far, but against each other. So their effect on an eigenvalue outside
    the cluster is judged from their covariances, and not one by one.
    """
    others = ~jnp.eye(len(values), dtype=bool)
    inverse_gaps = others / jnp.where(others, values[:, None] - values, 1)
    own = jnp.diag(joint).real * jnp.max(jnp.abs(inverse_gaps), axis=1) ** 2
    of_neighbours = jnp.abs(jnp.sum((inverse_gaps @ joint) * inverse_gaps.conj(), axis=1))
    return (own < _MOST_OWN_SPREAD**2) & (of_neighbours < _MOST_NEIGHBOURS_SPREAD**2)


def eigenvalue_theory(reference: Eigendecomposition, joint: Array, pseudo: Array) -> EigenvalueTheory:
    """Return the predictions that follow from the two results of `second_moments`.

    Zeros off the diagonal of `joint` are allowed. They only make `reliable` more cautious.
    """
    values = reference.values
    is_real = values.imag == 0
    # A defective K̄ has no first-order theory: its eigenvalues move by a root of the noise.
    exists = jnp.isfinite(jnp.diag(joint))
    variance = jnp.where(exists, jnp.maximum(jnp.diag(joint).real, 0), 0)
    pseudo = jnp.where(exists, jnp.where(is_real, variance, pseudo), 0)

    def or_infinite(array: Array) -> Array:
        return jnp.where(exists, array.T, jnp.inf).T

    # The exponent s = log λ moves by δλ/λ.
    nonzero = jnp.where(values == 0, 1, values)
    exponent = jnp.log(nonzero)
    exponent_covariance = _real_covariance(variance / jnp.abs(nonzero) ** 2, pseudo / nonzero**2)
    damping_gradient = jnp.stack([-exponent.imag, exponent.real], axis=1) * exponent.imag[:, None]
    damping_gradient /= jnp.where(exponent == 0, 1, jnp.abs(exponent))[:, None] ** 3
    frequency, damping = frequency_and_damping(values.real, values.imag)
    frequency_variance = jnp.where(is_real, 0, exponent_covariance[:, 1, 1]) / (2 * jnp.pi) ** 2
    damping_variance = jnp.einsum("ka,kab,kb->k", damping_gradient, exponent_covariance, damping_gradient)

    reliable = _first_order_holds(values, joint)
    to_singularity = jnp.minimum(jnp.abs(values), jnp.abs(values - 1))
    smooth = or_infinite(variance) < (_MOST_SPREAD_NEAR_SINGULARITY * to_singularity) ** 2
    return EigenvalueTheory(
        mean=values,
        covariance=or_infinite(_real_covariance(variance, pseudo)),
        frequency=frequency,
        frequency_variance=or_infinite(frequency_variance),
        damping=damping,
        damping_variance=or_infinite(damping_variance),
        reliable=reliable,
        damping_reliable=reliable & smooth,
    )


def eigenvector_theory(
    transform: WhiteningTransform,
    reference: Eigendecomposition,
    variance_of: Callable[[Array, Array], Array],
    mapper: Mapper,
) -> EigenvectorTheory:
    """Return the unit eigenvectors of K̄, and the variance of each entry. `variance_of` gives E|u'Dv|².

    Eigenvector j moves towards eigenvector k by the (k, j) entry of K − K̄ in the eigenbasis, over their gap.
    """
    values = reference.values
    outputs = reference.right @ transform.output_whitening.T
    vectors = jnp.stack([reference.right @ transform.left.T, reference.left @ transform.left_inverse])
    lengths = jnp.linalg.norm(vectors, axis=2)
    largest = jnp.take_along_axis(vectors, jnp.abs(vectors).argmax(axis=2, keepdims=True), axis=2)
    units = vectors / lengths[:, :, None] * (jnp.abs(largest) / largest)

    def variances(j: Array) -> Array:
        inverse_gaps = jnp.where(jnp.arange(len(values)) == j, 0, 1 / (values[j] - values))
        own = units[:, j, None]
        # Unit length and an aligned phase remove all motion along the vector itself.
        across = vectors - (vectors * own.conj()).sum(axis=2, keepdims=True) * own
        right, left = (across * inverse_gaps[:, None] / lengths[:, j, None, None]).mT
        of_right = mapper(lambda u: variance_of(u, outputs[j]))(right @ reference.left)
        of_left = mapper(lambda v: variance_of(reference.left[j], v))(left @ outputs)
        return jnp.stack([of_right, of_left])

    variance = lax.map(variances, jnp.arange(len(values))).swapaxes(0, 1)
    return EigenvectorTheory(units, jnp.where(jnp.isfinite(variance), jnp.maximum(variance, 0), jnp.inf))
