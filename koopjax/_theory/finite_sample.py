"""The corrections of relative order 1/m to the variance of least squares, from the fluctuation of A'A.

With A'A = I + E and μ = A'Bv, the deviation is μ − Eμ + E²μ − …, and first order keeps only μ. Two steps add
the rest. The *inflation* (P4) treats E as independent of μ, and also serves eigenvalues and eigenvectors. For
the elements of K, it is then completed to the whole term of order 1/m:

    E[(u'Eμ)²] + 2·E[(u'μ)(u'E²μ)] − 2·E[(u'μ)(u'Eμ)]                                             (P5)
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Inexact, Int

from .._dmd.expansion import Expansion
from .._dmd.fits.least_squares import LeastSquaresFit
from .._dmd.gram.features import source_correlations, source_moments
from .._dmd.gram.stack import shifted
from .._dmd.model import Model
from .._dmd.problem import GramProblem
from .._dmd.snapshots import Snapshots, embed_pairs, gather
from .._dmd.whitening import solve_positive
from .._noise import filtering
from .._noise.covariance import differentiable_root

# (G14) takes arrays with the fourth power of the number of regressors, which is 8 MB each at this size.
# Larger fits get the inflation alone.
_MOST_REGRESSORS = 32
# The grid of frequencies resolves this many lags of a noise filter. The cost grows with it, and the term that
# it refines is itself a small correction.
_MOST_FILTER_LAGS = 16


class GramShares(NamedTuple):
    """The split of the whitened mean Gram matrix into a share N from noise and a share S from signal.

    Attributes:
        noise: N.
        dependent_diagonal: Ones on the diagonal at the dependent regressors, which hold neither.
        pairs: The number of pairs, m.
    """

    noise: Float[Array, "k k"]
    dependent_diagonal: Float[Array, "k k"]
    pairs: Int[Array, ""]

    @property
    def signal(self) -> Float[Array, "k k"]:
        """S."""
        return jnp.eye(len(self.noise)) - self.dependent_diagonal - self.noise

    @property
    def mean_square_fluctuation(self) -> Float[Array, "k k"]:
        """m·E[E²] = (tr W + 1)·W − (tr S)·S − S², where W = N + S (P4)."""
        signal = self.signal
        whole = signal + self.noise
        return (jnp.trace(whole) + 1) * whole - jnp.trace(signal) * signal - signal @ signal

    @property
    def inflation(self) -> Float[Array, "k k"]:
        """E[(A'A)⁻¹], which is exactly m/(m − p − 1) at zero signal, and 1 where signal dominates."""
        identity = jnp.eye(len(self.noise))
        return solve_positive(identity - self.mean_square_fluctuation / self.pairs, identity)


def plain_shares(expansion: Expansion) -> GramShares:
    """Return the shares of a plain fit."""
    return GramShares(expansion.noise_gram, expansion.dependent_diagonal, expansion.pair_count)


def gram_shares(problem: GramProblem, data: Snapshots) -> GramShares:
    """Return the shares of any fit by least squares on all features."""
    to_regressors = problem.posed.to_regressors
    noise = to_regressors.T @ problem.noise_gram @ to_regressors
    # This term is zero. It gives N the derivative in sigma that it has in a basis that stays white.
    gram_change = to_regressors.T @ problem.zero_change @ to_regressors
    noise -= (gram_change @ noise + noise @ gram_change) / 2
    return GramShares(noise, jnp.diag(problem.posed.dependent).astype(float), data.pair_count)


def inflate(u: Inexact[Array, " k"], inflation: Float[Array, "k k"]) -> Inexact[Array, " k"]:
    """Lengthen a direction of the rows of D by the root of the inflation along it."""
    square = (u.conj() @ u).real
    inflated_square = (u.conj() @ inflation @ u).real
    nonzero = square > 0
    return u * jnp.sqrt(jnp.where(nonzero, inflated_square, 1) / jnp.where(nonzero, square, 1))


def _row_products(a: Array, b: Array) -> Array:
    """Return the inner product of each row of `a` with the same row of `b`, as a column."""
    return jnp.sum(a * b, axis=1, keepdims=True)


def _add_correction(variance: Float[Array, "k p"], correction: Float[Array, "k p"]) -> Float[Array, "k p"]:
    """On a very short record the series may overshoot, so it is allowed to halve a variance at most."""
    return jnp.maximum(variance + correction, variance / 2)


def _replace_inflation(variance: Array, whole_term: Array, shares: GramShares, left: Array) -> Array:
    """Add the whole of (P5) to an inflated variance, less the part that the inflation already holds."""
    inflated = _row_products(left, left @ shares.inflation)
    counted = _row_products(left, left @ shares.mean_square_fluctuation) / shares.pairs
    return _add_correction(variance, whole_term - variance * counted / jnp.where(inflated > 0, inflated, 1))


def _spectra(
    series: Float[Array, "pairs j"],
    forms: Float[Array, "copies sources j"],
    correlation: Float[Array, "sources lags"],
    pairs: Array,
) -> tuple[Complex[Array, "bins j j"], Complex[Array, "bins j j"], np.ndarray]:
    """Return the cross-spectra of the signal and of the noise, and each frequency's weight in a mean."""
    reach = len(forms) - 1 + min(correlation.shape[1] // 2, _MOST_FILTER_LAGS)
    points = 4 * reach + 1
    steps = np.arange(2 * reach + 1)
    phases = np.exp(2j * np.pi * steps[:, None] * steps / points)

    lag_products = lax.map(lambda lag: series.T @ shifted(series, lag), steps) / pairs
    one_sided = jnp.tensordot(phases.conj() * np.where(steps, 1, 0.5), lag_products, 1)
    signal = one_sided + one_sided.conj().mT

    response = jnp.tensordot(phases[:, : len(forms)], forms, 1)
    power = filtering.power_spectrum(correlation, points)
    noise = jnp.einsum("sf,fsx,fsy->fxy", power, response.conj(), response)
    return signal, noise, np.where(steps, 2, 1) / points


def _shared_noise_term(
    series: Float[Array, "pairs j"],
    forms: Float[Array, "copies sources j"],
    correlation: Float[Array, "sources lags"],
    left: Float[Array, "k k"],
    pairs: Array,
) -> Float[Array, "k p"]:
    """Return (P5) for each element of left·D, under noise that neighbouring pairs share.

    Every entry of E and μ is a sum over the pairs of a product of two columns. So their joint cumulants are
    means over frequency of products of cross-spectra (G14). In the subscripts below, u runs over the rows of
    the result and v over its columns, and w and x run over the whitened regressors.

    Args:
        series: The mean of the columns of [A, B].
        forms: Source s adds to those columns forms[a, s] times its value a rows later.
        correlation: The autocorrelation of each source.
        left: The directions u, one a row.
        pairs: The number of real pairs.
    """
    k = len(left)
    series = jnp.concatenate([series[..., :k] @ left.T, series], axis=-1)
    forms = jnp.concatenate([forms[..., :k] @ left.T, forms], axis=-1)
    signal, noise, bin_weights = _spectra(series, forms, correlation, pairs)
    both = signal + noise
    columns = {"u": slice(k), "w": slice(k, 2 * k), "x": slice(k, 2 * k), "v": slice(2 * k, None)}

    def frequency_sum(products: list[list[Array]], edges: list[str], kept: str) -> Array:
        """Sum products of spectra, one factor for each edge, over all subscripts that are not `kept`."""
        factors = [
            jnp.concatenate(spectra)[:, columns[edge[0]], columns[edge[1]]]
            for spectra, edge in zip(zip(*products, strict=True), edges, strict=True)
        ]
        formula = "f," + ",".join("f" + edge for edge in edges) + "->" + kept
        return pairs * jnp.einsum(formula, np.tile(bin_weights, len(products)), *factors).real

    # The record is fixed, so a cumulant holds at most one spectrum of the signal.
    two_spectra = [[both, noise], [noise, signal]]
    three_spectra = [[both, noise, noise], [noise, signal, noise], [noise, noise, signal]]

    def covariance(one: str, two: str, kept: str) -> Array:
        """Return the covariance of two sums of products, each named by the subscripts of its two columns."""
        straight = frequency_sum(two_spectra, [one[1] + two[0], two[1] + one[0]], kept)
        swapped = frequency_sum(two_spectra, [one[1] + two[1], two[0] + one[0]], kept)
        return straight + swapped

    # E[(u'μ)(u'Eμ)] is a third cumulant: a sum over the triangles that join its three sums.
    triangles = itertools.product(("uv", "vu"), ("uw", "wu"), ("wv", "vw"))
    third_cumulant = jnp.stack(
        [frequency_sum(three_spectra, [a[1] + b[0], b[1] + c[0], c[1] + a[0]], "uv") for a, b, c in triangles]
    ).sum(axis=0)

    # The fourth moments are sums over the pairings of four sums.
    gram_with_mu = covariance("uw", "xv", "uwxv")
    squared = jnp.einsum("uwx,wxv->uv", covariance("uw", "ux", "uwx"), covariance("wv", "xv", "wxv"))
    squared += jnp.einsum("uwxv,uxwv->uv", gram_with_mu, gram_with_mu)
    crossed = jnp.einsum("uvw,wv->uv", covariance("uv", "uw", "uvw"), covariance("wx", "xv", "wv"))
    crossed += jnp.einsum("uwxv,uwxv->uv", covariance("uv", "wx", "uwxv"), gram_with_mu)
    crossed += jnp.einsum("uxv,ux->uv", covariance("uv", "xv", "uxv"), covariance("uw", "wx", "ux"))
    return squared + 2 * crossed - 2 * third_cumulant


def _independent_noise_term(expansion: Expansion) -> Float[Array, "p p"]:
    """Return (P5) for each element of a plain fit under `independent` noise, less what the inflation holds.

    Through E, the large variance of noisy directions leaks into quiet ones. For each column of K,

        m·Cov(μ) = ρ·N + ω·I − cc'

    where ρ is the squared length of its residual, ω is the noise that X adds to its prediction, and c is the
    product of the signal with its residual. Below, a name such as `u_s_c` stands for the product u'Sc. Each
    array has a row for each u, a column for each c, or both.
    """
    shares = plain_shares(expansion)
    noise = shares.noise
    signal = shares.signal
    pairs = expansion.pair_count
    prediction = expansion.noise_to_prediction
    rho = jnp.sum(expansion.residual**2, axis=0)
    omega = pairs * jnp.sum(prediction * (expansion.covariance_terms[0] @ prediction), axis=0)
    c = expansion.signal.T @ expansion.residual

    def mu_covariance(a: Array, b: Array) -> Array:
        return rho * _row_products(a @ noise, b) + omega * _row_products(a, b) - (a @ c) * (b @ c)

    u = expansion.transform.left
    u_n = u @ noise
    u_s = u @ signal
    u_fluctuation = u @ shares.mean_square_fluctuation
    u_u = _row_products(u, u)
    u_n_u = _row_products(u, u_n)
    u_s_u = _row_products(u, u_s)
    u_nn_u = _row_products(u_n, u_n)
    u_ns_u = _row_products(u_n, u_s)
    u_ss_u = _row_products(u_s, u_s)
    u_c = u @ c
    u_n_c = u_n @ c
    u_s_c = u_s @ c
    u_ss_c = u_s @ signal @ c
    c_c = jnp.sum(c * c, axis=0)
    c_s_c = jnp.sum(c * (signal @ c), axis=0)
    trace_n = jnp.trace(noise)
    trace_s = jnp.trace(signal)

    # The traces of m·Cov(μ), alone and against S.
    total_variance = rho * trace_n + omega * (trace_n + trace_s) - c_c
    variance_in_signal = rho * jnp.sum(signal * noise) + omega * trace_s - c_s_c
    squared = (
        u_u * total_variance + mu_covariance(u, u) - u_s_u * variance_in_signal - mu_covariance(u_s, u_s)
    )
    squared += u_s_c**2 + 2 * u_c * u_ss_c + u_c**2 * jnp.sum(signal**2)

    crossed = mu_covariance(u_fluctuation, u) + u_s_u * (trace_s * c_c + c_s_c)
    crossed += u_c * (trace_s * u_s_c + 3 * u_ss_c) + u_s_c**2 + c_c * u_ss_u

    third_cumulant = rho * (u_n_u * trace_n + u_nn_u)
    third_cumulant += omega * (u_u * trace_n + u_n_u * trace_s + 2 * u_ns_u + u_nn_u)
    third_cumulant += u_c * (4 * u_s_c - 4 * u_n_c + u_c * (trace_s - trace_n)) + (u_s_u - u_n_u) * c_c

    in_inflation = mu_covariance(u, u) * _row_products(u, u_fluctuation) / jnp.where(u_u > 0, u_u, 1)
    return (squared + 2 * crossed - 2 * third_cumulant - in_inflation) / pairs**2


def corrected_plain_variance(
    model: Model, expansion: Expansion, data: Snapshots, variance: Float[Array, "p p"]
) -> Float[Array, "p p"]:
    """Complete the inflated variance of each element of a plain fit to order 1/m.

    Squared noise is taken at its mean covariance over the rows.
    """
    if not model.shared_noise:
        return _add_correction(variance, _independent_noise_term(expansion))
    if len(variance) > _MOST_REGRESSORS:
        return variance
    left = expansion.transform.left
    right = expansion.transform.right
    mean_weights = gather(expansion.covariance_weights, data).sum(axis=0) / data.pair_count
    root = differentiable_root(jnp.tensordot(mean_weights, expansion.covariance_terms, 1))
    of_x = jnp.concatenate([expansion.noise_to_regressors, -expansion.noise_to_prediction @ right], axis=1)
    of_y = jnp.concatenate([jnp.zeros_like(right), right], axis=1)
    series = jnp.concatenate([expansion.signal, expansion.residual @ right], axis=1)
    white = jnp.ones((len(right), 1))
    whole_term = _shared_noise_term(series, root @ jnp.stack([of_x, of_y]), white, left, data.pair_count)
    return _replace_inflation(variance, whole_term, plain_shares(expansion), left)


def corrected_variance(
    model: Model, problem: GramProblem, data: Snapshots, variance: Float[Array, "k p"]
) -> Float[Array, "k p"]:
    """Complete the inflated variance of each element to order 1/m, for least squares on all features.

    Noise that differs from row to row is taken at its mean covariance.
    """
    fit = problem.posed.fit
    if not isinstance(fit, LeastSquaresFit) or len(variance) > _MOST_REGRESSORS:
        return variance
    features = problem.features
    transform = problem.posed.transform
    sources, _, _, width = features.taylor.shape
    fixed_columns = variance.shape[1] - fit.varying_columns
    to_residuals = fit.to_residuals @ (fit.to_columns @ transform.right[:, fixed_columns:])
    to_columns = jnp.concatenate([fit.to_regressors, to_residuals], axis=1)

    # Each order and term of (G3) counts as a source of its own.
    correlation = source_correlations(data, sources, data.sensors.filter_length - 1)
    if features.row_weights is None:
        by_order = correlation[:, None]
    else:
        variance_of_square = source_moments(data, sources, data.cumulants)[0][:, None] - 1
        by_order = jnp.stack([correlation, variance_of_square * correlation**2], axis=1) / data.row_count
    lags = correlation.shape[-1]
    by_term = jnp.broadcast_to(by_order[:, :, None], (*features.taylor.shape[:3], lags)).reshape(-1, lags)
    forms = features.taylor.reshape(-1, width) @ to_columns.reshape(model.delays + 1, width, -1)

    series = embed_pairs(features.signal, data, model.delays + 1) @ to_columns
    whole_term = _shared_noise_term(series, forms, by_term, transform.left, data.pair_count)
    whole_term = jnp.pad(whole_term, ((0, 0), (fixed_columns, 0)))
    return _replace_inflation(variance, whole_term, gram_shares(problem, data), transform.left)
