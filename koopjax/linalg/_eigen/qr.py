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

from .._lanes import COMPLEX_NAN, cache_group_size, solve_in_groups, times_real
from .balance import balancing_diagonal, block_triangular_order, matrix_scale
from .schur import Schur, schur
from .vectors import (
    complex_schur,
    eigenvectors,
    lane_matmul,
    least_singular_vectors,
    normalize_vectors,
    relative_residuals,
    schur_eigenvalues,
)

# The residual allowed to a balanced answer, in units of p·eps·‖A‖.
# With the error of the Schur form it stays under the promised 100.
_MAX_RESIDUAL = 40
# Balancing doubles the work, so it is tried only where its factors differ by more than this, and it could
# gain more than about a digit.
_MAX_IMBALANCE = 16
_ENTRIES_PER_LANE = 1024  # sets the size of a CPU's groups: 256 matrices up to order 11, and 32 from order 23

_Solution = tuple[Schur, Complex[Array, "p batch"], Complex[Array, "rows p batch"]]
"""The Schur form, the eigenvalues and the eigenvectors."""


@functools.partial(jax.jit, static_argnames=("vectors", "balance", "platform"))
def decompose(
    matrices: Float[Array, "batch p p"], vectors: bool, balance: bool = True, platform: str | None = None
) -> tuple[Complex[Array, "batch p"], Complex[Array, "batch rows p"]]:
    """Return the values and vectors, which are NaN on failure. Vectors that are not asked for have no rows.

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
    group_size = cache_group_size(p, _ENTRIES_PER_LANE) if platform == "cpu" else count
    return solve_in_groups(
        functools.partial(_decompose_group, vectors=vectors, balance=balance, platform=platform),
        matrices,
        group_size,
    )


@jax.jit
def needs_balance(matrices: Float[Array, "batch p p"]) -> Bool[Array, ""]:
    """Return whether any matrix of the batch is scaled badly enough for balancing to be tried."""
    a, _ = _batch_last_and_finite(matrices)
    return _is_badly_scaled(balancing_diagonal(a, "cpu")).any()


def _decompose_group(
    matrices: Float[Array, "batch p p"], vectors: bool, balance: bool, platform: str
) -> tuple[Complex[Array, "batch p"], Complex[Array, "batch rows p"]]:
    """Permute, solve and restore one group of matrices, with the batch last in between."""
    a, finite = _batch_last_and_finite(matrices)
    order, inverse_order = block_triangular_order(a)
    a = _permute_rows(_permute_rows(a, order).swapaxes(0, 1), order).swapaxes(0, 1)
    if balance:
        values, columns, scale, converged = _decompose_both_ways(a, vectors, platform)
    else:
        scale = matrix_scale(a)
        decomposition, values, columns = _decompose_scaled(a / scale, vectors, platform)
        converged = decomposition.converged
    if vectors:
        columns = normalize_vectors(_permute_rows(columns, inverse_order), values)
    values = times_real(values, scale)
    converged = converged & finite & jnp.isfinite(values).all(axis=0)
    return jnp.where(converged, values, COMPLEX_NAN).T, jnp.where(converged, columns, COMPLEX_NAN).transpose(
        2, 0, 1
    )


@functools.partial(jax.jit, static_argnames=("vectors", "platform"))
def _decompose_scaled(a: Float[Array, "p p batch"], vectors: bool, platform: str) -> _Solution:
    """Return the Schur form, values and vectors of matrices whose largest entries are about 1."""
    decomposition = schur(a, vectors, platform)
    values = schur_eigenvalues(decomposition.form)
    return (
        decomposition,
        values,
        eigenvectors(decomposition, values) if vectors else decomposition.basis.astype(values.dtype),
    )


def _decompose_both_ways(a: Array, vectors: bool, platform: str) -> tuple[Array, ...]:
    """Solve with and without balancing, and keep the better answer for each matrix.

    Return the values, their vectors, the scale by which to multiply the values, and whether QR converged.
    """
    balancing = balancing_diagonal(a, platform)
    b = a * (balancing / balancing[:, None])  # B = D⁻¹AD
    badly_scaled = _is_badly_scaled(balancing)
    # Rounding D to powers of two can push an entry past the largest float.
    b = jnp.where(jnp.isfinite(b), b, 0)
    plain_scale = matrix_scale(a)
    balanced_scale = matrix_scale(b)
    a = a / plain_scale
    b = b / balanced_scale

    # A loop rather than two calls, so that the iteration is compiled once. Pass 0 solves B, and is skipped if
    # no matrix needs it. Pass 1 solves A. The state holds the last two answers.
    def attempt(k: Array, done: tuple[_Solution, _Solution]) -> tuple[_Solution, _Solution]:
        return done[1], _decompose_scaled(jnp.where(k == 0, b, a), vectors, platform)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: _decompose_scaled(a, vectors, platform)))
    attempts = lax.fori_loop(jnp.where(badly_scaled.any(), 0, 1), 2, attempt, (blank, blank))
    (balanced, balanced_values, balanced_columns), (plain, values, columns) = attempts

    def check_balanced() -> tuple[Array, Array]:
        """Return where the balanced values also fit the original matrix, and the vectors to use.

        A value μ fits if some witness x has a small ‖(A − μ)x‖/‖x‖, which is found in A's own Schur form.
        """
        # The longest column is a lower bound on ‖A‖.
        limit = _MAX_RESIDUAL * len(a) * jnp.finfo(a.dtype).eps * jnp.sqrt((a * a).sum(axis=0).max(axis=0))
        shifts = times_real(balanced_values, balanced_scale / plain_scale)
        triangular, basis = complex_schur(plain)
        witness = least_singular_vectors(triangular, values, shifts)
        use_balanced = (
            badly_scaled
            & balanced.converged
            & (relative_residuals(triangular, shifts, witness) <= limit).all(axis=0)
        )
        if not vectors:
            return use_balanced, columns
        restored = times_real(balanced_columns, balancing[:, None])
        best = jnp.where(
            relative_residuals(a, shifts, restored) <= limit, restored, lane_matmul(basis, witness)
        )
        return use_balanced, jnp.where(use_balanced, best, columns)

    use_balanced, columns = lax.cond(badly_scaled.any(), check_balanced, lambda: (badly_scaled, columns))
    return (
        jnp.where(use_balanced, balanced_values, values),
        columns,
        jnp.where(use_balanced, balanced_scale, plain_scale),
        plain.converged,
    )


def _batch_last_and_finite(
    matrices: Float[Array, "batch p p"],
) -> tuple[Float[Array, "p p batch"], Bool[Array, " batch"]]:
    """Move the batch last, and say which matrices are finite. The others are replaced by zeros."""
    finite = jnp.isfinite(matrices).all(axis=(1, 2))
    return jnp.where(finite, matrices.transpose(1, 2, 0), 0), finite


def _is_badly_scaled(balancing: Float[Array, "p batch"]) -> Bool[Array, " batch"]:
    return balancing.max(axis=0) > _MAX_IMBALANCE * balancing.min(axis=0)


def _permute_rows(a: Array, rows: Array) -> Array:
    return jnp.take_along_axis(a, rows[:, None], axis=0, mode="promise_in_bounds")
