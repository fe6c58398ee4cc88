"""The set-up for each formulation of a fit: its theory, its sampler, and the centre of its realizations.

The closed form is written out by hand. The other two pose a fit as a function of a change Δ in a matrix of
products, and share one theory: a backward pass gives each result's gradient in Δ, and the covariance of Δ
turns that into a variance (G11 in docs/derivation.md).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from .._dmd.expansion import expand
from .._dmd.fits.base import Observed, ReducedFit, Solvers
from .._dmd.fits.snapshot_method import pose_snapshot_problem
from .._dmd.model import Model
from .._dmd.problem import pose_problem
from .._dmd.snapshots import Snapshots
from .._dmd.whitening import WhiteningTransform, zero_with_gradient_of
from .._noise.calibration import error_roots
from .._sampling import snapshot_method
from .._sampling.base import CalibrationEffect, GramSource, Sampler
from .._sampling.fitted import FittedSampler
from .._sampling.gram import direct as gram_direct
from .._sampling.gram.record_sums import record_sums
from .._sampling.plain import direct as plain_direct
from .._sampling.plain.equations import PlainSource
from .._sampling.routes import Formulation
from .._theory import finite_sample, spectral
from .._theory.closed_form import plain_covariance
from .._theory.gram import covariance_of, propagation
from .._theory.gram.propagation import GramCovariance
from .._theory.gram.snapshot_method import snapshot_covariance
from ..linalg._batches import in_batches
from . import calibration, curvature, mode_shapes
from .program import Program, Theory, VarianceSources
from .statistics import Centre

# The elements of the largest array in one batch of backward passes: what fits a CPU's cache, or fills a GPU.
_BATCH_ELEMENTS = {"cpu": 2**18, "gpu": 2**22}


class SetUp(NamedTuple):
    """What a set-up gives."""

    theory: Theory
    sampler: Sampler
    centre: Centre


def in_closed_form(program: Program, data: Snapshots, sigma: Array) -> SetUp:
    """Set up a plain fit under white Gaussian noise."""
    model = program.model
    expansion = expand(model, data, sigma)
    transform = expansion.transform
    covariance = plain_covariance(model, expansion, data, sigma)

    centre = Centre(transform)
    if program.eigensolver is not None:
        eigen = spectral.decompose(transform)
        eigenvalues = spectral.eigenvalue_theory(
            eigen, *spectral.second_moments(transform, eigen, covariance)
        )
        centre = Centre(transform, eigen, eigenvalues)
        if program.eigenvectors:

            def mean_square(u: Array, v: Array) -> Array:
                return covariance(u, v, u.conj(), v.conj()).real

            centre = centre._replace(
                eigenvectors=spectral.eigenvector_theory(transform, eigen, mean_square, jax.vmap)
            )

    def variances_of_row(u: Array) -> Array:
        return jax.vmap(lambda v: covariance(u, v, u, v))(transform.right.T)

    variance = jnp.maximum(jax.vmap(variances_of_row)(transform.left), 0)
    theory = Theory(
        observed=expansion.observed,
        centre=transform.mean,
        mean=transform.mean,
        variance=finite_sample.corrected_plain_variance(model, expansion, data, variance),
        noise_share=jnp.trace(expansion.noise_gram) / len(expansion.gram),
        centre_eigenvalues=centre.eigenvalues,
        eigenvalues=centre.eigenvalues,
        eigenvectors=centre.eigenvectors,
    )
    sampler = program.sampler.prepare(model, PlainSource(expansion, program.platform), data)
    return SetUp(theory, sampler, centre)


class FiniteSample(NamedTuple):
    """The terms of relative order 1/m that the theory of least squares on all features includes.

    Attributes:
        inflate: Lengthens a direction of D's rows by the root of the mean of (A'A)⁻¹ along it.
        correct: Adds the rest of those terms to the variances of the elements.
        share: Roughly the share of an eigenvalue's variance that the inflation accounts for.
    """

    inflate: Callable[[Array], Array] = lambda direction: direction
    correct: Callable[[Array], Array] = lambda variance: variance
    share: Array | float = 0.0


class Posed(NamedTuple):
    """A fit as a function of Δ, with all that the shared theory needs.

    Attributes:
        sampler: Holds the fit, and draws Δ.
        covariance: The covariance of Δ.
        zero_change: A Δ of zeros, which carries the derivative of the mean in sigma.
        transform, observed, basis, noise_share: See `Centre` and `Theory`.
        finite_sample: The terms beyond first order.
        calibration_effect: What gain and offset errors do to the mean, if there are any.
        channel_map: How modes reach the record's channels, if their shapes are wanted.
    """

    sampler: FittedSampler
    covariance: GramCovariance
    zero_change: PyTree[Array]
    transform: WhiteningTransform
    observed: Observed
    basis: Array | None
    noise_share: Array
    finite_sample: FiniteSample
    calibration_effect: CalibrationEffect | None
    channel_map: mode_shapes.ChannelMap | None


def on_gram_matrix(program: Program, data: Snapshots, sigma: Array) -> SetUp:
    """Set up any fit as a function of the Gram matrix of its features and their delayed copies."""
    model = program.model
    problem = pose_problem(model, data, sigma)
    features = problem.features
    source = GramSource(features, problem.noise_gram, sigma)
    roots = error_roots(data)
    to_regressors = problem.posed.to_regressors
    filled_directions = jnp.sum(to_regressors * (problem.noise_gram @ to_regressors))

    terms = FiniteSample()
    if model.least_squares and model.rank is None:
        terms = FiniteSample(
            inflate=partial(
                finite_sample.inflate, inflation=finite_sample.gram_shares(problem, data).inflation
            ),
            correct=partial(finite_sample.corrected_variance, model, problem, data),
            share=filled_directions / data.pair_count,
        )
    posed = Posed(
        sampler=FittedSampler(problem.posed.fit, program.sampler.prepare(model, source, data), roots),
        covariance=covariance_of(model, features, data),
        zero_change=problem.zero_change,
        transform=problem.posed.transform,
        observed=problem.observed,
        basis=problem.posed.basis,
        noise_share=filled_directions / to_regressors.shape[1],
        finite_sample=terms,
        calibration_effect=calibration_effect(model, source, data) if roots.present else None,
        channel_map=mode_shapes.through_features(model, features) if program.mode_shapes else None,
    )
    result = _propagate(program, posed)
    if program.sampler.formulation is Formulation.GRAM_WITH_PLAIN_SAMPLER:
        return result._replace(sampler=plain_direct.prepare_from_gram(model, problem, data, program.platform))
    return result


def calibration_effect(model: Model, source: GramSource, data: Snapshots) -> CalibrationEffect:
    """Return what gain and offset errors do to the Gram matrix. With additive noise that needs no rows."""
    if model.additive_noise:
        return record_sums(model, source.features, data)
    return gram_direct.prepare(model, source, data)


def theory_batch_size(platform: str, largest_array: int) -> int:
    """Return how many backward passes run at once, if each holds an array of so many elements."""
    return _BATCH_ELEMENTS[platform] // largest_array


def on_snapshots(program: Program, data: Snapshots, sigma: Array) -> SetUp:
    """Set up the truncated fit of a wide record, as a function of the products of its snapshots."""
    model = program.model
    problem = pose_snapshot_problem(model, data, sigma)
    roots = error_roots(data)
    posed = Posed(
        sampler=FittedSampler(problem.fit, program.sampler.prepare(model, problem, data), roots),
        covariance=snapshot_covariance(problem.noise, data),
        zero_change=problem.zero_change,
        transform=problem.transform,
        observed=problem.observed,
        basis=problem.basis,
        noise_share=problem.noise_share,
        finite_sample=FiniteSample(),
        calibration_effect=snapshot_method.prepare_direct(model, problem, data) if roots.present else None,
        channel_map=mode_shapes.through_snapshots(model, problem, roots) if program.mode_shapes else None,
    )
    return _propagate(program, posed)


def propagated_moments(
    moments: Callable[[Array, Array], Array],
    transform: WhiteningTransform,
    eigen: spectral.Eigendecomposition | None,
    *,
    varying_columns: int,
    batch_size: int,
    inflate: Callable[[Array], Array] = lambda direction: direction,
) -> tuple[Float[Array, "terms k p"], Float[Array, "eigenvalues 3 terms"]]:
    """Return the terms of each element's variance, and of each eigenvalue's moments, from one loop.

    `moments` is that of `propagation.linearize`. An eigenvalue's three are the variances of its real and
    imaginary parts and their covariance. Only the last `varying_columns` of K vary, as the others are copies.
    """
    k, p = transform.mean.shape
    # Two rows of K share a backward pass, as the real and the imaginary part of one direction.
    half = -(-k // 2)
    rows = jnp.pad(jax.vmap(inflate)(transform.left), ((0, k % 2), (0, 0)))
    lefts = rows[:half] + 1j * rows[half:]
    rights = transform.right.T[p - varying_columns :].astype(complex)
    pairs = np.indices((half, varying_columns)).reshape(2, -1)
    element_count = pairs.shape[1]
    if eigen is not None:
        lefts = jnp.concatenate([lefts, jax.vmap(inflate)(jnp.pad(eigen.left, ((0, 0), (k - p, 0))))])
        rights = jnp.concatenate([rights, eigen.right])
        pairs = np.hstack([pairs, np.arange(p) + np.array([[half], [varying_columns]])])
    found = in_batches(lambda i, j: moments(lefts[i], rights[j]), batch_size)(*jnp.asarray(pairs))
    of_elements = found[:element_count, :2].transpose(2, 1, 0).reshape(-1, 2 * half, varying_columns)[:, :k]
    return jnp.pad(of_elements, ((0, 0), (0, 0), (p - varying_columns, 0))), found[element_count:]


def _propagate(program: Program, posed: Posed) -> SetUp:
    """Work out the theory of a posed fit."""
    model = program.model
    fit = posed.sampler.fit
    transform = posed.transform
    inflate = posed.finite_sample.inflate
    batch_size = theory_batch_size(program.platform, posed.covariance.largest_array)

    deviation_at_mean, moments = propagation.linearize(
        lambda change: fit.deviation(model, change, Solvers())[0], posed.zero_change, posed.covariance
    )
    eigen = None if program.eigensolver is None else spectral.decompose(transform)
    of_elements, of_eigenvalues = propagated_moments(
        moments, transform, eigen, varying_columns=fit.varying_columns, batch_size=batch_size, inflate=inflate
    )
    variance = posed.finite_sample.correct(jnp.maximum(of_elements.sum(axis=0), 0))

    centre = Centre(transform)
    if eigen is not None:
        real, imaginary, joint = of_eigenvalues.sum(axis=2).T
        eigenvalues = spectral.eigenvalue_theory(
            eigen, jnp.diag(real + imaginary), real - imaginary + 2j * joint
        )
        centre = Centre(transform, eigen, eigenvalues)
        centre = centre._replace(
            eigenvalues=curvature.check_first_order(program, posed.sampler, centre, posed.finite_sample.share)
        )
        if program.eigenvectors:
            input_rows = len(transform.mean) - len(eigen.values)

            def mean_square(u: Array, v: Array) -> Array:
                return moments(inflate(jnp.pad(u, (input_rows, 0))), v)[:2].sum()

            over = partial(in_batches, most=batch_size)
            centre = centre._replace(
                eigenvectors=spectral.eigenvector_theory(transform.state, eigen, mean_square, over)
            )

    mean = transform.mean + transform.left @ zero_with_gradient_of(deviation_at_mean) @ transform.right
    theory = Theory(
        observed=posed.observed,
        centre=mean,
        mean=mean,
        variance=variance,
        noise_share=posed.noise_share,
        centre_eigenvalues=centre.eigenvalues,
        eigenvalues=centre.eigenvalues,
        eigenvectors=centre.eigenvectors,
        basis=posed.basis,
    )
    if model.rank is not None:
        rotation = partial(cast(ReducedFit, fit).subspace_rotation, model)
        theory = theory._replace(
            subspace_rotation=propagation.standard_deviation(rotation, posed.zero_change, posed.covariance)
        )
    if not model.white_gaussian_only:
        tails = of_elements[propagation.TAILS]
        none = jnp.zeros_like(variance)
        theory = theory._replace(sources=VarianceSources(variance - tails, tails, none, none))
    if posed.calibration_effect is not None:
        theory = calibration.add_to_theory(program, theory, posed.sampler, posed.calibration_effect, centre)
    if posed.channel_map is not None:
        shapes = mode_shapes.estimate(program, posed.sampler, posed.channel_map, centre, posed.zero_change)
        theory = theory._replace(mode_shapes=shapes)
    return SetUp(theory, posed.sampler, centre)
