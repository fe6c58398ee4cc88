"""The law of Δ where noise passes through a dictionary, so that its size differs from row to row.

Each source gives two variates, z and z² − 1. They are paired as if Gaussian (G10), and what their
third and fourth cumulants add within a row follows (G12). Equations are in docs/derivation.md.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._dmd.gram import products, stack
from ..._dmd.gram.features import Features, source_correlations, source_moments
from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots, remove_trend
from ..._noise import filtering
from ..._noise.distribution import Distribution
from .propagation import GramCovariance
from .stationary import overlap_root, row_gradient

_MOST_IN_TABLE, _MOST_TABLE_WORK = 4e6, 5e10
_MOST_APART = 3  # with more delays, a filter's products are told apart by their lag alone


class Response(NamedTuple):
    linear: Float[Array, "2 rows sources"]  # the weights of z and of z² − 1
    filtered: Float[Array, "2 rows sources"]  # those, summed against each variate's autocorrelation
    quadratic: Array
    own: Float[
        Array, "2 2 2 rows sources"
    ]  # of their products within a row: by kernel, then by the two orders


def _pairing(model: Model, features: Features, data: Snapshots) -> tuple[int, Callable, Callable]:
    """How many terms are kept, the products' weights from W, and their covariance by the two orders."""
    assert features.weights is not None
    (sources, rows, terms), delays = features.weights.shape, model.delays
    copies, apart = np.arange(delays + 1), model.coloured and delays <= _MOST_APART
    places = (
        tuple(np.indices((delays + 1,) * 2).reshape(2, -1)) if apart else products.first_row_places(delays)
    )
    entries = sources**2 * (4 * len(places[0]) ** 2 if model.coloured else len(copies))
    room = _MOST_IN_TABLE if model.coloured else min(_MOST_IN_TABLE, _MOST_TABLE_WORK / rows)
    terms = min(terms, max(2, int((room / entries) ** 0.25)))
    weights = features.weights[:, :, :terms]

    def by_lag(blocks: Array) -> Array:
        lagged = stack.by_lag(blocks.reshape(len(copies) * sources * 2 * terms, -1), delays)
        return lagged.reshape(len(copies), -1, sources, 2, terms, sources, 2, terms)

    if model.coloured:
        table = products.coloured_weight_table(weights, data, places)

        def slotted(blocks: Array) -> Array:
            slots = (
                blocks.transpose(0, 4, 1, 2, 3, 5, 6, 7).reshape(-1, *blocks.shape[1:4] * 2)
                if apart
                else by_lag(blocks).sum(0)
            )
            return slots.transpose(1, 4, 2, 5, 0, 3, 6).reshape(sources, sources, 2, 2, -1)

        return terms, slotted, lambda one, two: jnp.einsum("sroqi,sroqij,sroqj->sroq", one, table, two)

    table, overlap = (
        products.weight_table(weights, data, delays),
        overlap_root(data, delays) / len(data.first) ** 0.5,
    )

    def shifted(blocks: Array) -> Array:
        mixed = jnp.einsum("ja,aksolrqm->ksrjoqlm", overlap, by_lag(blocks))
        return mixed.reshape(*mixed.shape[:-2], -1)

    return terms, shifted, lambda one, two: jnp.einsum("ksrjoqi,ksrin,ksrjoqn->sroq", one, table, two)


def weighted_covariance(model: Model, features: Features, data: Snapshots) -> GramCovariance:
    assert features.weights is not None
    weights, slopes, delays = features.weights, features.slopes, model.delays
    (sources, rows, _), size, copies = weights.shape, slopes.shape[-1], np.arange(delays + 1)
    kept, slots, paired = _pairing(model, features, data)
    reach, present = (
        data.sensors.length - 1,
        jnp.stack([stack.shifted(stack.paired(data), -a) for a in range(delays + 1)]),
    )
    correlation, wider = (source_correlations(data, sources, more) for more in (reach, reach + delays))
    twice = jnp.fft.irfft(filtering.power(wider, 4 * (reach + delays)) ** 2)
    gaps = np.abs(copies - copies[:, None])
    kernels = jnp.stack([wider[:, reach + delays + gaps], twice[:, gaps]])

    def response(whole: Array) -> Response:
        whole = (whole + whole.T) / 2
        gradient = row_gradient(features.signal, whole, data, delays)
        linear = jnp.einsum("stl,tsol->ots", weights, jnp.einsum("tf,solf->tsol", gradient, slopes))
        if model.shared:
            linear = linear.at[0].set(remove_trend(linear[0], data.trend))
        filtered = [
            filtering.from_source(filtering.onto_source(part, kernel, data), kernel, data)
            for part, kernel in zip(linear, (correlation, correlation**2), strict=True)
        ]
        whole, first = whole.reshape(len(copies), size, len(copies), size), slopes[:, :, :kept]
        blocks = jnp.einsum("solf,afbg,rqmg->asolbrqm", first, whole, first)
        within = jnp.einsum("ksab,asolbsqm->kasolqm", kernels, blocks)
        own = jnp.einsum(
            "at,stl,stm,kasolqm->koqts", present, weights[:, :, :kept], weights[:, :, :kept], within
        )
        return Response(linear, jnp.stack(filtered), slots(blocks), own)

    def under(distribution: Distribution, one: Response, two: Response, pairs: Array) -> Array:
        m4, m6, m8 = source_moments(dataclasses.replace(model, distribution=distribution), data, sources)
        excess, variances = distribution.cumulants(rows)[0], jnp.stack([jnp.ones(sources), m4 - 1], axis=1)

        def half(a: Response, b: Response) -> Array:
            (z, square), (near, far) = a.linear, b.own
            total = z * b.filtered[0] / 2 + square * (b.filtered[1] + excess * b.linear[1] / 2)
            total += (2 * a.filtered[0] + excess * z) * (near[0, 1] + near[1, 0])
            total += square * (2 * far[0, 0] + excess * near[0, 0] + (m6 - 3 * m4 + 2) * far[1, 1])
            mine = a.own[0]
            total += excess * mine[0, 0] * near[0, 0] / 2
            mixed = mine[0, 0] * far[1, 1] + (mine[0, 1] + mine[1, 0]) * (far[0, 1] + far[1, 0]) / 2
            total += (m6 - 3 * m4 + 2) * mixed
            return jnp.sum(
                total + (m8 - 4 * m6 + 6 * m4 - 3 - 3 * (m4 - 1) ** 2) * mine[1, 1] * far[1, 1] / 2
            )

        return 2 * jnp.einsum("so,sroq,rq->", variances, pairs, variances) + half(one, two) + half(two, one)

    def form(one: Response, two: Response) -> Array:
        pairs = paired(one.quadratic, two.quadratic)
        gaussian = under(Distribution(), one, two, pairs)
        total = gaussian if model.distribution.gaussian else under(model.distribution, one, two, pairs)
        return jnp.stack([gaussian, total - gaussian])

    return GramCovariance(response, form)
