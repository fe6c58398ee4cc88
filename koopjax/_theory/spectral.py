"""First-order laws of the eigenvalues, frequencies, dampings and eigenvectors of K."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._dmd.basis import WhiteningTransform
from .closed_form import Covariance

# First order is trusted while spreads stay below these shares of the distances that they are set against.
_OWN, _OTHERS, _SMALL = 0.07, 0.15, 0.25

Map = Callable[[Callable[..., Array]], Callable[..., Array]]
"""`jax.vmap`, or something like it that takes less memory."""


class Eigendecomposition(NamedTuple):
    """The eigen-decomposition of K̄ in the whitened basis, by descending modulus."""

    values: Array
    right: Array  # one eigenvector a row
    left: Array  # one a row, with left[k] · right[k] = 1


class EigenvalueTheory(NamedTuple):
    mean: Array
    covariance: Array  # p × 2 × 2, of the real and imaginary parts
    frequency: Array  # cycles a sample
    frequency_variance: Array
    damping: Array
    damping_variance: Array
    reliable: Array
    damping_reliable: Array


class EigenvectorTheory(NamedTuple):
    """Right and left unit eigenvectors of K̄ (2 × eigenvalue × feature), and each entry's variance."""

    mean: Array
    variance: Array


def decompose(frame: WhiteningTransform) -> Eigendecomposition:
    values, vectors = jnp.linalg.eig(lax.stop_gradient(frame.core))
    order = jnp.lexsort((-values.imag, -jnp.abs(values)))
    return Eigendecomposition(values[order], vectors[:, order].T, jnp.linalg.inv(vectors[:, order]))


def frequency_and_damping(real: Array, imaginary: Array, functions: Any = jnp) -> tuple[Array, Array]:
    """Cycles a sample and damping ratio, from s = log λ. `functions` has `log` and `arctan2`.

    A negative real eigenvalue oscillates at the Nyquist frequency, 0 has damping 1, and 1 has damping 0.
    """
    square = real**2 + imaginary**2
    growth = functions.log(jnp.where(square > 0, square, 1)) / 2
    angle = jnp.where(square > 0, functions.arctan2(jnp.abs(imaginary), real), 0)
    speed = jnp.sqrt(growth**2 + angle**2)
    return angle / (2 * jnp.pi), jnp.where(square > 0, -growth / jnp.where(speed > 0, speed, 1), 1)


def _split(power: Array, pseudo: Array) -> Array:
    """The covariance of the real and imaginary parts of z, from E|z|² and E[z²]."""
    real, imaginary = jnp.maximum(power + pseudo.real, 0), jnp.maximum(power - pseudo.real, 0)
    return jnp.stack([real, pseudo.imag, pseudo.imag, imaginary], axis=1).reshape(-1, 2, 2) / 2


def second_moments(
    frame: WhiteningTransform, reference: Eigendecomposition, covariance: Covariance
) -> tuple[Array, Array]:
    """E[δλᵢ·conj δλⱼ] and E[δλᵢ²]. An eigenvalue moves by w'(K − K̄)v."""
    left, right = reference.left, reference.right @ frame.turn.T
    partners = jnp.stack([left.conj(), left]), jnp.stack([right.conj(), right])
    against = jax.vmap(jax.vmap(covariance, (None, None, 0, 0)), (None, None, 0, 0))
    found = jax.vmap(lambda u, v: against(u, v, *partners))(left, right)
    return found[:, 0], jnp.diag(found[:, 1])


def _stands_clear(values: Array, joint: Array) -> Array:
    """Whether second order is negligible. Against first order it is about Σⱼ δλⱼ/(λ − λⱼ).

    The members of a tight cluster move far, but against each other, so the sum needs their covariances.
    """
    others = ~jnp.eye(len(values), dtype=bool)
    pull = others / jnp.where(others, values[:, None] - values, 1)
    own = jnp.diag(joint).real * jnp.max(jnp.abs(pull), axis=1) ** 2
    together = jnp.abs(jnp.sum((pull @ joint) * pull.conj(), axis=1))
    return (own < _OWN**2) & (together < _OTHERS**2)


def eigenvalue_theory(reference: Eigendecomposition, joint: Array, pseudo: Array) -> EigenvalueTheory:
    """From `second_moments`. Zeros off the diagonal of `joint` only make `reliable` more cautious."""
    values = reference.values
    power = jnp.diag(joint)
    # A defective K̄ has no first-order law: its eigenvalues move by a root of the noise.
    known = jnp.isfinite(power)
    power = jnp.where(known, jnp.maximum(power.real, 0), 0)
    pseudo = jnp.where(known, jnp.where(values.imag == 0, power, pseudo), 0)

    safe = jnp.where(values == 0, 1, values)
    of_log = _split(power / jnp.abs(safe) ** 2, pseudo / safe**2)
    rate = jnp.log(safe)
    slope = jnp.stack([-rate.imag, rate.real], axis=1) * rate.imag[:, None]
    slope /= jnp.where(rate == 0, 1, jnp.abs(rate))[:, None] ** 3
    frequency, damping = frequency_and_damping(values.real, values.imag)

    def unless_unknown(variance: Array) -> Array:
        return jnp.where(known, variance.T, jnp.inf).T

    spread, reliable = unless_unknown(power), _stands_clear(values, joint)
    # The logarithm breaks at 0, and the damping ratio at 1.
    smooth = spread < (_SMALL * jnp.minimum(jnp.abs(values), jnp.abs(values - 1))) ** 2
    return EigenvalueTheory(
        values,
        unless_unknown(_split(power, pseudo)),
        frequency,
        unless_unknown(jnp.where(values.imag == 0, 0, of_log[:, 1, 1]) / (2 * jnp.pi) ** 2),
        damping,
        unless_unknown(jnp.einsum("ka,kab,kb->k", slope, of_log, slope)),
        reliable,
        reliable & smooth,
    )


def eigenvector_theory(
    frame: WhiteningTransform,
    reference: Eigendecomposition,
    power: Callable[[Array, Array], Array],
    over: Map,
) -> EigenvectorTheory:
    """Eigenvector j turns towards eigenvector k by the (k, j) entry of K − K̄ over their gap.

    `power` gives E|u'Dv|².
    """
    values, outputs = reference.values, reference.right @ frame.turn.T
    vectors = jnp.stack([reference.right @ frame.left.T, reference.left @ frame.back])
    lengths = jnp.linalg.norm(vectors, axis=2)
    largest = jnp.take_along_axis(vectors, jnp.abs(vectors).argmax(axis=2, keepdims=True), axis=2)
    units = vectors / lengths[:, :, None] * (jnp.abs(largest) / largest)

    def variances(j: Array) -> Array:
        pull = jnp.where(jnp.arange(len(values)) == j, 0, 1 / (values[j] - values))
        own = units[:, j, None]
        # Unit length and aligned phase remove all motion along the vector itself.
        across = vectors - (vectors * own.conj()).sum(axis=2, keepdims=True) * own
        right, left = (across * pull[:, None] / lengths[:, j, None, None]).mT
        of_right = over(lambda u: power(u, outputs[j]))(right @ reference.left)
        return jnp.stack([of_right, over(lambda v: power(reference.left[j], v))(left @ outputs)])

    variance = lax.map(variances, jnp.arange(len(values))).swapaxes(0, 1)
    return EigenvectorTheory(units, jnp.where(jnp.isfinite(variance), jnp.maximum(variance, 0), jnp.inf))
