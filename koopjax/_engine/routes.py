"""The two ways to pose a fit: on the products of features, or for a wide record on those of snapshots."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.basis import Frame
from .._model.gram import problem as gram
from .._model.gram.fit import Regression, raw_columns
from .._model.observed import Observed
from .._model.snapshots import Snapshots
from .._model.wide import problem as wide
from .._theory import fluctuation, second_order
from .._theory.gram import least_squares
from .._theory.gram.propagation import Law
from .._theory.gram.stationary import stationary_law
from .._theory.gram.weighted import weighted_law
from .._theory.wide import snapshot_law
from . import wide as wide_samplers
from .gram import bridge, compressed, direct, squared, validity
from .gram.errors import Errors, error_roots
from .gram.sampling import Sampler
from .program import Program


class Channels(NamedTuple):
    """How a truncated fit's modes reach the record's channels. See `shapes`."""

    along: Array  # what `fit.loadings` takes
    spread: Callable[[Array, Array, Array], tuple[Array, Array]] | None = None


class Route(NamedTuple):
    frame: Frame
    observed: Observed
    basis: Array | None
    noise_share: Array
    sampler: Sampler
    law: Law
    drift: Any  # a Δ of zeros, with the derivative of the mean in sigma
    size: int  # the elements of the largest array in a call of the law
    fresh: int  # the last columns of K vary, and the others are copies
    channels: Channels | None
    miscalibrated: Callable[[Errors], Any] | None
    inflate: Callable[[Array], Array] = lambda rows: rows
    excess: Callable[[Array], Array] | None = None
    load: Array | None = None
    faster: Any = None  # what draws the realizations, if not `sampler`


def _least_squares(route: Route, program: Program, problem: gram.Problem, data: Snapshots) -> Route:
    """With the terms of relative order 1/m."""
    shares, frame = least_squares.shares(problem, program.pairs), route.frame
    (k, p), fresh = frame.mean.shape, len(route.sampler.fit.pick)

    def with_excess(variance: Array) -> Array:
        excess = least_squares.excess(program.model, problem, data, slice(p - fresh, p))
        return shares.with_excess(variance, jnp.pad(excess, ((0, 0), (p - fresh, 0))), frame.left)

    inflate = jax.vmap(partial(second_order.inflated, inflation=shares.inflation))
    return route._replace(
        fresh=fresh, inflate=inflate, excess=with_excess if k <= fluctuation.MOST_REGRESSORS else None
    )


def of_features(program: Program, data: Snapshots, sigma: Array) -> Route:
    model, recipe, roots = program.model, program.recipe, error_roots(data)
    problem = gram.pose(model, data, sigma)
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
        (stationary_law if model.linear else weighted_law)(model, features, data),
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
    return _least_squares(route, program, problem, data) if isinstance(fitted.fit, Regression) else route


def of_snapshots(program: Program, data: Snapshots, sigma: Array) -> Route:
    model, roots = program.model, error_roots(data)
    problem = wide.pose(model, data, sigma)
    sampler = Sampler(problem.fit, roots, wide_samplers.direct(problem, data), None, None)
    if program.sampler == "compressed":
        sampler = sampler._replace(direct=None, compressed=wide_samplers.compressed(problem))
    return Route(
        problem.frame,
        problem.observed,
        problem.basis,
        problem.noise_share,
        sampler,
        snapshot_law(model, problem.noise, len(data.values)),
        problem.drift,
        problem.drift.products.size,
        len(problem.frame.core),
        Channels(*wide_samplers.channels(model, problem, roots)) if program.shapes else None,
        partial(sampler.direct.miscalibrated, model) if roots.shape[0] else None,
    )
