"""The two ways to pose a fit: on the products of features, or for a wide record on those of snapshots."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._dmd.basis import WhiteningTransform
from .._dmd.gram import problem as gram
from .._dmd.gram.fit import LeastSquaresFit, raw_columns
from .._dmd.observed import Observed
from .._dmd.snapshot_method import problem as wide
from .._dmd.snapshots import Snapshots
from .._noise.calibration import CalibrationErrors, error_roots
from .._sampling import snapshot_method as wide_samplers
from .._sampling.gram import bridge, compressed, direct, squared, validity
from .._sampling.gram.sampling import Sampler
from .._theory import finite_sample
from .._theory.gram import covariance_of
from .._theory.gram.propagation import GramCovariance
from .._theory.gram.snapshot_method import snapshot_covariance
from .program import Program


class Channels(NamedTuple):
    """How a truncated fit's modes reach the record's channels. See `shapes`."""

    along: Array  # what `fit.loadings` takes
    spread: Callable[[Array, Array, Array], tuple[Array, Array]] | None = None


class Route(NamedTuple):
    frame: WhiteningTransform
    observed: Observed
    basis: Array | None
    noise_share: Array
    sampler: Sampler
    law: GramCovariance
    drift: Any  # a Δ of zeros, with the derivative of the mean in sigma
    size: int  # the elements of the largest array in a call of the law
    fresh: int  # the last columns of K vary, and the others are copies
    channels: Channels | None
    miscalibrated: Callable[[CalibrationErrors], Any] | None
    inflate: Callable[[Array], Array] = lambda rows: rows
    excess: Callable[[Array], Array] | None = None
    load: Array | None = None
    faster: Any = None  # what draws the realizations, if not `sampler`


def _least_squares(route: Route, program: Program, problem: gram.Problem, data: Snapshots) -> Route:
    """With the terms of relative order 1/m."""
    inflation = finite_sample.gram_shares(problem, data).inflation
    return route._replace(
        fresh=route.sampler.fit.varying_columns,
        inflate=jax.vmap(partial(finite_sample.inflate, inflation=inflation)),
        excess=partial(finite_sample.corrected_variance, program.model, problem, data),
    )


def of_features(program: Program, data: Snapshots, sigma: Array) -> Route:
    model, recipe, roots = program.model, program.recipe, error_roots(data)
    problem = gram.pose_problem(model, data, sigma)
    fitted, features = problem.fitted, problem.features
    load = validity.load(problem, program.pairs, recipe.stretch)
    fast: Any = None
    if program.sampler != "direct" and model.squares_noise:
        fast = squared.prepare(model, problem, data, sigma, roots)
    elif program.sampler != "direct":
        fast = compressed.prepare(model, problem, data, roots, recipe, load)
    slow = None if program.sampler == "compressed" else direct.prepare(problem, data)
    sampler = Sampler(fitted.fit, roots, slow, fast, load <= recipe.most_load)
    miscalibrated = None
    if roots.shape[0]:
        record = (
            compressed.describe_record(model, problem, data, roots)[0]
            if model.linear
            else direct.prepare(problem, data)
        )
        miscalibrated = partial(record.miscalibrated, model)
    stack, into = len(problem.expected), fitted.regressors
    route = Route(
        fitted.frame,
        problem.observed,
        fitted.basis,
        jnp.sum(into * (problem.expected @ into)) / into.shape[1],
        sampler,
        covariance_of(model, features, data),
        problem.drift,
        stack * (stack if model.linear and len(data.spans) == 1 else stack + len(data.values)),
        len(fitted.frame.core),
        Channels(raw_columns(model, features)[1][:, : data.values.shape[1] - model.inputs])
        if program.shapes
        else None,
        miscalibrated,
        load=load,
    )
    if model.plain and not (model.coloured or model.calibrated):
        route = route._replace(faster=bridge.prepare(model, data, sigma, fitted.frame, program.platform))
    return _least_squares(route, program, problem, data) if isinstance(fitted.fit, LeastSquaresFit) else route


def of_snapshots(program: Program, data: Snapshots, sigma: Array) -> Route:
    model, roots = program.model, error_roots(data)
    problem = wide.pose_problem(model, data, sigma)
    sampler = Sampler(problem.fit, roots, wide_samplers.direct(problem, data), None, None)
    if program.sampler == "compressed":
        sampler = sampler._replace(direct=None, compressed=wide_samplers.compressed(problem))
    return Route(
        problem.frame,
        problem.observed,
        problem.basis,
        problem.noise_share,
        sampler,
        snapshot_covariance(problem.noise, data),
        problem.drift,
        problem.drift.products.size,
        len(problem.frame.core),
        Channels(*wide_samplers.channels(model, problem, roots)) if program.shapes else None,
        partial(sampler.direct.miscalibrated, model) if roots.shape[0] else None,
    )
