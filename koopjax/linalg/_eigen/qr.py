"""The eigen-decomposition in plain JAX: the QR algorithm, with balancing only where it does no harm.

Balancing recovers the eigenvalues of a badly scaled matrix, but its errors are small only against
the balanced matrix. So such a matrix is solved both ways, and the balanced answer is kept where
its residual against the original is small too.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from .._lanes import NAN, in_groups, scaled
from .balance import block_order, scaling, unit
from .schur import Schur, schur
from .vectors import eigenvectors, least_singular, normalized, product, residuals, spectrum, triangular

# In units of p·eps·‖A‖. With the error of the Schur form it stays under the promised 100.
_TOLERANCE = 40


@functools.partial(jax.jit, static_argnames=("vectors", "balance", "platform"))
def decompose(
    matrices: Float[Array, "batch p p"], vectors: bool, balance: bool = True, platform: str | None = None
) -> tuple[Complex[Array, "batch p"], Complex[Array, "batch rows p"]]:
    """Values and vectors, NaN on failure. Vectors not asked for have no rows.

    Without `balance` the graph is half the size, and the result is the same unless `needs_balance`.
    Without a `platform`, the program is that of the one it is lowered for.
    """
    count, p, _ = matrices.shape
    if count == 0:
        empty = lax.complex(matrices, matrices)
        return empty[:, 0], empty[:, : p * vectors]
    if platform is None:
        solve = functools.partial(decompose, vectors=vectors, balance=balance)
        on_cpu, elsewhere = (functools.partial(solve, platform=name) for name in ("cpu", "gpu"))
        return lax.platform_dependent(matrices, cpu=on_cpu, default=elsewhere)
    # An accelerator wants the whole batch in each of the many small kernels.
    most = 32 * max(1, min(8, 1024 // p**2)) if platform == "cpu" else count
    return in_groups(
        functools.partial(_group, vectors=vectors, balance=balance, platform=platform), matrices, most
    )


@jax.jit
def needs_balance(matrices: Float[Array, "batch p p"]) -> Bool[Array, ""]:
    a, _ = _finite(matrices)
    return _skewed(scaling(a, "cpu")).any()


def _group(
    matrices: Float[Array, "batch p p"], vectors: bool, balance: bool, platform: str
) -> tuple[Complex[Array, "batch p"], Complex[Array, "batch rows p"]]:
    a, finite = _finite(matrices)
    order, back = block_order(a)
    a = _permuted(_permuted(a, order).swapaxes(0, 1), order).swapaxes(0, 1)
    if balance:
        values, columns, units, converged = _both_ways(a, vectors, platform)
    else:
        units = unit(a)
        found, values, columns = _solve(a / units, vectors, platform)
        converged = found.converged
    if vectors:
        columns = normalized(_permuted(columns, back), values)
    values = scaled(values, units)
    converged = converged & finite & jnp.isfinite(values).all(axis=0)
    return jnp.where(converged, values, NAN).T, jnp.where(converged, columns, NAN).transpose(2, 0, 1)


@functools.partial(jax.jit, static_argnames=("vectors", "platform"))
def _solve(
    a: Float[Array, "p p batch"], vectors: bool, platform: str
) -> tuple[Schur, Complex[Array, "p batch"], Complex[Array, "rows p batch"]]:
    found = schur(a, vectors, platform)
    values = spectrum(found.form)
    return found, values, eigenvectors(found, values) if vectors else found.basis.astype(values.dtype)


def _both_ways(a: Array, vectors: bool, platform: str) -> tuple[Array, ...]:
    """The values, their vectors, the unit that the values are in, and the status."""
    d = scaling(a, platform)
    b, skewed = a * (d / d[:, None]), _skewed(d)
    # Rounding D to powers of two can push an entry past the largest float.
    b = jnp.where(jnp.isfinite(b), b, 0)
    a_unit, b_unit = unit(a), unit(b)
    a, b = a / a_unit, b / b_unit

    # A loop rather than two calls, so that the iteration is compiled once.
    def attempt(k: Array, done: tuple) -> tuple:
        return done[1], _solve(jnp.where(k == 0, b, a), vectors, platform)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: _solve(a, vectors, platform)))
    attempts = lax.fori_loop(jnp.where(skewed.any(), 0, 1), 2, attempt, (blank, blank))
    (balanced, b_values, b_columns), (plain, values, columns) = attempts

    def vet() -> tuple[Array, Array]:
        # The longest column is a lower bound on ‖A‖.
        limit = _TOLERANCE * len(a) * jnp.finfo(a.dtype).eps * jnp.sqrt((a * a).sum(axis=0).max(axis=0))
        shifts = scaled(b_values, b_unit / a_unit)
        t, basis = triangular(plain)
        witness = least_singular(t, values, shifts)
        good = skewed & balanced.converged & (residuals(t, shifts, witness) <= limit).all(axis=0)
        if not vectors:
            return good, columns
        restored = scaled(b_columns, d[:, None])
        best = jnp.where(residuals(a, shifts, restored) <= limit, restored, product(basis, witness))
        return good, jnp.where(good, best, columns)

    good, columns = lax.cond(skewed.any(), vet, lambda: (skewed, columns))
    return jnp.where(good, b_values, values), columns, jnp.where(good, b_unit, a_unit), plain.converged


def _finite(matrices: Float[Array, "batch p p"]) -> tuple[Float[Array, "p p batch"], Bool[Array, " batch"]]:
    """The batch last, with zero for each matrix that is not finite: that converges at once."""
    finite = jnp.isfinite(matrices).all(axis=(1, 2))
    return jnp.where(finite, matrices.transpose(1, 2, 0), 0), finite


def _skewed(d: Float[Array, "p batch"]) -> Bool[Array, " batch"]:
    return d.max(axis=0) > 16 * d.min(axis=0)


def _permuted(a: Array, rows: Array) -> Array:
    return jnp.take_along_axis(a, rows[:, None], axis=0, mode="promise_in_bounds")
