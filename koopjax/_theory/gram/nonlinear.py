"""The covariance of the Gram matrix where noise passes through a dictionary, and so differs between rows.

By (G3), each source gives two variates on each row: z, and q = z² − 1. An axis of length 2 called *order*
chooses between them. The products of two variates are paired as if they were Gaussian (G10). Within one row
of one source they are not, and their cumulants add what that leaves out (G12).
"""

from collections.abc import Callable
from dataclasses import dataclass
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
from .additive import overlap_root, row_gradient

# The table of (G10) grows with the fourth power of the terms of (G3). Only the largest terms are kept in it:
# as many as fit in this many elements (32 MB) and multiplications, but at least two.
_MOST_TABLE_ELEMENTS = 4e6
_MOST_TABLE_WORK = 5e10
# Under a filter, the table grows with the fourth power of the copies too. With more delays than this,
# products are told apart by their lag alone, which leaves out only effects at the segments' ends.
_MOST_DELAYS_BY_COPY = 3


class NonlinearProjection(NamedTuple):
    """The weights of ⟨W, Δ⟩ on the variates and their products.

    Attributes:
        linear: Those on z and on q, by order.
        filtered: The same, convolved with each variate's autocorrelation.
        quadratic: Those on the products of two variates, laid out for `_ProductTable`.
        own: Those on the products of two variates of one source, by their two orders. The products of
            nearby rows are included under that source's autocorrelation.
        own_filtered: The same, under that autocorrelation convolved with itself.
    """

    linear: Float[Array, "2 rows sources"]
    filtered: Float[Array, "2 rows sources"]
    quadratic: Array
    own: Float[Array, "2 2 rows sources"]
    own_filtered: Float[Array, "2 2 rows sources"]


class _ProductTable(NamedTuple):
    """The covariance (G10) of the products of two variates.

    Attributes:
        terms: The number of terms of (G3) that it covers.
        arrange: The map from W, indexed twice by copy, source, order and term, to the table's layout.
        contract: The covariance of two arranged gradients, by their two sources and their two orders.
    """

    terms: int
    arrange: Callable[[Array], Array]
    contract: Callable[[Array, Array], Array]


def _affordable_terms(terms: int, entries: int, room: float) -> int:
    return min(terms, max(2, int((room / entries) ** 0.25)))


def _by_lag(blocks: Array) -> Array:
    """Index W by the first copy and the lag, and then twice by source, order and term."""
    copies, *inner = blocks.shape[:4]
    side = copies * int(np.prod(inner))
    return stack.blocks_by_lag(blocks.reshape(side, side), copies - 1).reshape(copies, -1, *inner, *inner)


def _white_table(weights: Float[Array, "sources rows terms"], data: Snapshots, delays: int) -> _ProductTable:
    sources, rows, terms = weights.shape
    # Padding never takes a long record past a power of two, so it cannot change how many terms are kept.
    room = min(_MOST_TABLE_ELEMENTS, _MOST_TABLE_WORK / (1 << (rows - 1).bit_length()))
    terms = _affordable_terms(terms, sources**2 * (delays + 1), room)
    table = products.weight_table(weights[:, :, :terms], data, delays)
    overlap = overlap_root(data, delays) / data.pair_count**0.5

    def arrange(blocks: Array) -> Array:
        mixed = jnp.einsum("ja,aksolrqm->ksrjoqlm", overlap, _by_lag(blocks))
        return mixed.reshape(*mixed.shape[:-2], -1)

    return _ProductTable(terms, arrange, lambda a, b: jnp.einsum("ksrjoqi,ksrin,ksrjoqn->sroq", a, table, b))


def _coloured_table(
    weights: Float[Array, "sources rows terms"], data: Snapshots, delays: int
) -> _ProductTable:
    sources, _, terms = weights.shape
    by_copy = delays <= _MOST_DELAYS_BY_COPY
    if by_copy:
        first_copy, second_copy = np.indices((delays + 1, delays + 1)).reshape(2, -1)
    else:
        first_copy, second_copy = products.copies_of_lags(delays)
    terms = _affordable_terms(terms, 4 * sources**2 * len(first_copy) ** 2, _MOST_TABLE_ELEMENTS)
    table = products.coloured_weight_table(weights[:, :, :terms], data, (first_copy, second_copy))

    def arrange(blocks: Array) -> Array:
        if by_copy:
            slots = blocks.transpose(0, 4, 1, 2, 3, 5, 6, 7).reshape(-1, *blocks.shape[1:4] * 2)
        else:
            slots = _by_lag(blocks).sum(axis=0)
        return slots.transpose(1, 4, 2, 5, 0, 3, 6).reshape(sources, sources, 2, 2, -1)

    return _ProductTable(terms, arrange, lambda a, b: jnp.einsum("sroqi,sroqij,sroqj->sroq", a, table, b))


def _within_rows(a: NonlinearProjection, b: NonlinearProjection, moments: Array, kurtosis: Array) -> Array:
    """Return half of the terms that neither the variance of z nor the pairing of products covers.

    The other half has `a` and `b` swapped. `moments` are the `source_moments`, and `kurtosis` is the excess
    kurtosis of the white source.
    """
    m4, m6, m8 = moments
    third_of_q = m6 - 3 * m4 + 2
    fourth_cumulant_of_q = m8 - 4 * m6 + 6 * m4 - 3 - 3 * (m4 - 1) ** 2
    on_z, on_q = a.linear

    def on_zq(own: Array) -> Array:
        return own[0, 1] + own[1, 0]

    q_with_q = on_q * (b.filtered[1] + kurtosis * b.linear[1] / 2)
    z_with_products = (2 * a.filtered[0] + kurtosis * on_z) * on_zq(b.own)
    q_with_products = on_q * (
        2 * b.own_filtered[0, 0] + kurtosis * b.own[0, 0] + third_of_q * b.own_filtered[1, 1]
    )
    products_with_products = (
        kurtosis * a.own[0, 0] * b.own[0, 0] / 2
        + third_of_q * (a.own[0, 0] * b.own_filtered[1, 1] + on_zq(a.own) * on_zq(b.own_filtered) / 2)
        + fourth_cumulant_of_q * a.own[1, 1] * b.own_filtered[1, 1] / 2
    )
    return jnp.sum(q_with_q + z_with_products + q_with_products + products_with_products)


@dataclass(frozen=True)
class NonlinearCovariance:
    """The `GramCovariance` of noise that passes through a dictionary.

    Its linear term is that in z alone. All else that Gaussian noise would give counts as quadratic.

    Attributes:
        model: The fit's description.
        features: The terms of (G3).
        data: The record.
        table: The covariance of the products of two variates.
        correlation: Each source's autocorrelation.
        kernels: Each source's autocorrelation between any two copies, and then that convolved with itself.
        in_copy: For each copy, 1 on the rows that it holds.
    """

    model: Model
    features: Features
    data: Snapshots
    table: _ProductTable
    correlation: Float[Array, "sources lags"]
    kernels: Float[Array, "2 sources copies copies"]
    in_copy: Float[Array, "copies rows"]

    @property
    def largest_array(self) -> int:
        copies, rows = self.in_copy.shape
        stack_width = copies * self.features.signal.shape[1]
        return stack_width * (stack_width + rows)

    def _convolved(self, weights: Array, correlation: Array) -> Array:
        on_source = filtering.onto_source(weights, correlation, self.data)
        return filtering.from_source(on_source, correlation, self.data)

    def project(self, gradient: Float[Array, "stack stack"]) -> NonlinearProjection:
        row_weights = self.features.row_weights
        taylor = self.features.taylor
        assert row_weights is not None
        gradient = (gradient + gradient.T) / 2

        by_row = row_gradient(self.features.signal, gradient, self.data, self.model.delays)
        on_z, on_q = jnp.einsum("stl,tsol->ots", row_weights, jnp.einsum("tf,solf->tsol", by_row, taylor))
        if self.model.shared_noise:
            on_z = remove_trend(on_z, self.data.trend)
        filtered = [self._convolved(on_z, self.correlation), self._convolved(on_q, self.correlation**2)]

        copies = len(self.in_copy)
        width = taylor.shape[-1]
        kept_taylor = taylor[:, :, : self.table.terms]
        kept_weights = row_weights[:, :, : self.table.terms]
        blocks = gradient.reshape(copies, width, copies, width)
        blocks = jnp.einsum("solf,afbg,rqmg->asolbrqm", kept_taylor, blocks, kept_taylor)
        same_source = jnp.einsum("ksab,asolbsqm->kasolqm", self.kernels, blocks)
        own, own_filtered = jnp.einsum(
            "at,stl,stm,kasolqm->koqts", self.in_copy, kept_weights, kept_weights, same_source
        )
        return NonlinearProjection(
            jnp.stack([on_z, on_q]), jnp.stack(filtered), self.table.arrange(blocks), own, own_filtered
        )

    def covariance(self, one: NonlinearProjection, two: NonlinearProjection) -> Float[Array, "3"]:
        sources = len(self.correlation)
        paired = self.table.contract(one.quadratic, two.quadratic)

        def beyond_linear(cumulants: Array) -> Array:
            moments = source_moments(self.data, sources, cumulants)
            variances = jnp.stack([jnp.ones(sources), moments[0] - 1], axis=1)
            return (
                2 * jnp.einsum("so,sroq,rq->", variances, paired, variances)
                + _within_rows(one, two, moments, cumulants[0])
                + _within_rows(two, one, moments, cumulants[0])
            )

        linear = jnp.sum(one.linear[0] * two.filtered[0])
        quadratic = beyond_linear(jnp.zeros(3))
        gaussian = self.model.distribution.gaussian
        tails = jnp.zeros(()) if gaussian else beyond_linear(self.data.cumulants) - quadratic
        return jnp.stack([linear, quadratic, tails])


def nonlinear_covariance(model: Model, features: Features, data: Snapshots) -> NonlinearCovariance:
    """Return the covariance of the Gram matrix for noise that passes through the dictionary."""
    assert features.row_weights is not None
    delays = model.delays
    sources = len(features.row_weights)
    filter_reach = data.sensors.filter_length - 1
    reach = filter_reach + delays
    correlation = source_correlations(data, sources, reach)
    self_convolved = jnp.fft.irfft(filtering.power_spectrum(correlation, 4 * reach) ** 2)
    distances = np.abs(stack.lags_between_copies(delays))
    starts_pair = stack.pair_start_mask(data)
    return NonlinearCovariance(
        model=model,
        features=features,
        data=data,
        table=(_coloured_table if model.coloured else _white_table)(features.row_weights, data, delays),
        correlation=source_correlations(data, sources, filter_reach),
        kernels=jnp.stack([correlation[:, reach + distances], self_convolved[:, distances]]),
        in_copy=jnp.stack([stack.shifted(starts_pair, -copy) for copy in range(delays + 1)]),
    )
