"""The compressed sampler of a plain fit whose noise is simply added to the features.

Gaussian noise is unchanged by a rotation of the rows. So with Q an orthonormal basis of the record's columns
C = Q · span, the unit noise G on X splits into

    G = Q · within + U · outside        (C3)

`within` is standard normal. U is a random frame in the remaining dimensions and is never formed, because only
outside' · outside enters, and Bartlett's construction draws that. The cost does not depend on the record's
length. The sampler is exact under independent noise. Under sensor noise the product of the noise with itself
one row later is approximate (C7 to C10). The equations are in docs/derivation.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, UInt64

from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots, gather, remove_trend, scatter
from ..._dmd.whitening import triangular_factor
from ..._noise import random
from ...linalg._batches import in_batches
from ...linalg._small import NormalEquations, in_lanes, product, transposed, upper_cholesky
from ..base import cast
from .equations import PlainSource, UnitNoiseMaps, solve, unit_noise_maps

# Columns that depend on each other would leave Q, and so the draws, to rounding. A fixed random pattern of
# this relative size decides Q instead, and changes a variance by its square.
_DITHER = 1e-8
# The pattern covers this many rows for each column, which makes its own columns nearly orthogonal.
_DITHERED_ROWS_A_COLUMN = 8
# The record passes in blocks of about this many elements (1 MB), so that neither C nor Q is ever whole.
_BLOCK_ELEMENTS = 2**17
# Each block leaves a triangular factor to be merged, so it must be several times taller than wide.
_MIN_BLOCK_ASPECT = 8
# A CPU draws as many realizations at once as have spans of this many elements in all, to stay in its cache.
_CACHE_ELEMENTS = 2**14


class SharedNoise(NamedTuple):
    """What sensor noise needs besides, since the noise on Y is then that on X shifted by one row (S).

    Attributes:
        shift: Q'SQ, the shift within the span.
        mixing: The weights of a Gaussian matrix, its transpose, its trace and I, in U'SU (C8).
        detrended: What detrending takes from the noise's products at lags 0 and 1.
        last_rows: The coefficients of the noise on the rows that start no pair.
        leak: The share of the span that S takes out of it. Only a short record has it, for C10.
    """

    shift: Float[Array, "inside inside"]
    mixing: Float[Array, " 4"]
    detrended: Float[Array, " 2"]
    last_rows: Float[Array, "ends inside"]
    leak: Float[Array, ""] | None


class CompressedSampler(NamedTuple):
    """A `Sampler` whose cost does not depend on the record's length.

    Attributes:
        span: The triangular coefficients of C in the basis Q.
        maps: Turns sums of the unit noise into the normal equations.
        noise_root: Takes the unit noise on Y to the noise on its features.
        freedom: The number of dimensions outside the span.
        shared: Present under sensor noise.
    """

    span: Float[Array, "inside inside"]
    maps: UnitNoiseMaps
    noise_root: Float[Array, "p *correlated"]
    freedom: Int[Array, ""]
    shared: SharedNoise | None

    def realize(
        self, model: Model, keys: UInt64[Array, " batch"], platform: str, dtype: str
    ) -> Float[Array, "batch p p"]:
        draw = partial(_draw_equations, cast(self, dtype))
        batch_last = in_lanes(platform, len(self.noise_root))
        if batch_last:
            return solve(draw(keys), batch_last, platform)
        in_cache = _CACHE_ELEMENTS // self.span.size if platform == "cpu" else len(keys)
        return solve(in_batches(draw, in_cache)(keys), batch_last, platform)


# Drawing a realization. A vector of keys gives one for each, along a last axis of every array.


def _bartlett_factor(
    key: UInt64[Array, "*lanes"], freedom: Array, normals: Float[Array, "p p *lanes"]
) -> Float[Array, "p p *lanes"]:
    """Return an upper triangular T such that T'T is Wishart with these degrees of freedom (C4)."""
    p = len(normals)
    shape = (p, p) + (1,) * key.ndim
    diagonal = jnp.sqrt(random.chi_square(key, freedom - np.arange(p))).astype(normals.dtype)
    on_diagonal = jnp.where(np.eye(p, dtype=bool).reshape(shape), diagonal, 0)
    return jnp.where(np.tri(p, dtype=bool).reshape(shape), on_diagonal, normals)


def _separate(part: Float[Array, "rows p *lanes"]) -> Float[Array, "rows p *lanes"]:
    """Make a slice an array of its own. JAX 0.10's GPU compiler fails on one that it fuses into a product."""
    if part.ndim > 2:
        return part
    return lax.platform_dependent(part, cpu=lambda part: part, default=lax.optimization_barrier)


def _outer_shift(
    shared: SharedNoise, normals: Float[Array, "p p *lanes"], identity: Array
) -> Float[Array, "p p *lanes"]:
    """Return the random part of U'SU (C8)."""
    trace = jnp.sum(normals * identity, axis=(0, 1))
    own, mirrored, traced, _ = shared.mixing
    return own * normals + mirrored * transposed(normals) + traced * trace * identity


def _shared_products(
    shared: SharedNoise,
    within: Float[Array, "inside p *lanes"],
    outside: Float[Array, "p p *lanes"],
    normals: Float[Array, "p p *lanes"],
    identity: Array,
) -> tuple[Float[Array, "p p *lanes"], Float[Array, "p p *lanes"]]:
    """Return G'G and G'SG, by C4 and C7."""
    outer_shift = _outer_shift(shared, normals, identity) + shared.mixing[3] * identity
    same_row = product(transposed(within), within) + product(transposed(outside), outside)
    next_row = product(transposed(within), product(shared.shift, within))
    return same_row, next_row + product(transposed(outside), product(outer_shift, outside))


def _shared_products_if_short(
    shared: SharedNoise,
    within: Float[Array, "inside p"],
    outside: Float[Array, "p p"],
    normals: Float[Array, "p p"],
    freedom: Array,
) -> tuple[Float[Array, "p p"], Float[Array, "p p"]]:
    """Return G'G and G'SG with the terms of order p/m that spread the eigenvalues of K (C10).

    The record has no part in these products, so they stay in the float32 of the normals.
    """
    p = len(normals)
    dtype = normals.dtype
    shared, within, outside, normals, freedom = jax.tree.map(
        lambda part: part.astype(jnp.float32), (shared, within, outside, normals, freedom)
    )
    inner = within.T @ within
    outer = outside.T @ outside
    reach = freedom + shared.leak * len(within)
    wider = upper_cholesky(outer + shared.leak * inner)
    normals -= (normals @ (normals.T @ normals) - (2 * p + 1) * normals) / (4 * reach)
    outer_shift = _outer_shift(shared, normals, jnp.eye(p, dtype=normals.dtype)) * (freedom / reach)
    next_row = within.T @ (shared.shift @ within) + wider.T @ (outer_shift @ wider) + shared.mixing[3] * outer
    return (inner + outer).astype(dtype), next_row.astype(dtype)


def _draw_equations(sampler: CompressedSampler, key: UInt64[Array, "*lanes"]) -> NormalEquations:
    """Return the normal equations of one realization."""
    p = len(sampler.noise_root)
    inside = len(sampler.span)
    dtype = sampler.span.dtype
    span, maps, noise_root, shared, identity = jax.tree.map(
        lambda part: part.reshape(part.shape + (1,) * key.ndim),
        (sampler.span, sampler.maps, sampler.noise_root, sampler.shared, jnp.eye(p, dtype=dtype)),
    )
    last_rows = 0 if shared is None else len(shared.last_rows)
    normals = random.normal(random.stream(key, 0), (inside + 2 * p + last_rows, p), dtype)
    within, for_outside, for_y, on_last_rows = map(
        _separate, jnp.split(normals, [inside, inside + p, inside + 2 * p])
    )
    outside = _bartlett_factor(random.stream(key, 1), sampler.freedom, for_outside)

    def to_features(unit: Array) -> Array:
        return unit * noise_root if noise_root.ndim < unit.ndim else product(unit, noise_root)

    def with_record(block: int) -> Array:
        """Return a block of C'G (C5). The span is triangular, so later rows of `within` take no part."""
        columns = slice(block * p, (block + 1) * p)
        total = product(transposed(span[: columns.stop, columns]), _separate(within[: columns.stop]))
        if shared is None:
            return total
        return total + product(transposed(shared.last_rows[:, columns]), on_last_rows)

    if shared is None:
        same_row = product(transposed(within), within) + product(transposed(outside), outside)
        gram, cross = maps.normal_equations(with_record(0), with_record(1), same_row)
        return NormalEquations(gram, cross, to_features(for_y))  # C6

    if shared.leak is None:
        same_row, next_row = _shared_products(shared, within, outside, for_y, identity)
    else:
        same_row, next_row = _shared_products_if_short(shared, within, outside, for_y, sampler.freedom)
    same_row -= shared.detrended[0] * identity
    next_row -= shared.detrended[1] * identity
    gram, cross = maps.normal_equations(with_record(0), with_record(2), same_row)
    with_y = with_record(1) + product(transposed(maps.to_regressors), next_row)
    return NormalEquations(gram, cross + to_features(with_y))


# Building the sampler from the record.


def _dither(lengths: Float[Array, " inside"], rows: int, pair_count: Array) -> Float[Array, "rows inside"]:
    """Return what is added to the first rows of columns with these lengths."""
    pattern = random.normal(jnp.uint64(0), (rows, len(lengths)), jnp.float64)
    pattern *= (jnp.arange(rows) < pair_count)[:, None] / jnp.sqrt(
        jnp.minimum(rows, pair_count).astype(float)
    )
    return jnp.where(lengths == 0, 1, _DITHER * lengths) * pattern


def factor_span(
    parts: Sequence[Float[Array, "pairs _"]], pair_count: Array, follows: Bool[Array, " pairs"] | None = None
) -> tuple[Float[Array, "inside inside"], Float[Array, "inside inside"] | None]:
    """Return the triangular `span` of C = [parts], and Q'SQ if `follows` is given.

    `follows` marks the pairs that come straight after the one before. Rows from `pair_count` on are zero.
    """
    sizes = jnp.concatenate([jnp.linalg.norm(part, axis=0) for part in parts])
    width = len(sizes)
    rows = len(parts[0])
    count = -(-(rows - 1) // max(_BLOCK_ELEMENTS // width, _MIN_BLOCK_ASPECT * width))
    stride = -(-(rows - 1) // count)
    dither = _dither(sizes, min(rows, _DITHERED_ROWS_A_COLUMN * width), pair_count)
    dither = jnp.pad(dither, ((0, stride + 1), (0, 0)))

    def block(k: Array) -> tuple[Array, Array]:
        """Return the dithered rows of block k, and their numbers.

        A block begins with the last row of the one before, and the last block moves up to fit. So a row that
        another block counts is given the number −1.
        """
        first = jnp.minimum(k * stride, rows - 1 - stride)
        numbers = first + jnp.arange(stride + 1)
        columns = jnp.concatenate([lax.dynamic_slice_in_dim(part, first, stride + 1) for part in parts], 1)
        # A slice past the dithered rows is clamped to the zeros that follow them.
        columns += lax.dynamic_slice_in_dim(dither, first, stride + 1)
        return columns, jnp.where((numbers > k * stride) | (k == 0), numbers, -1)

    def factor_of(k: Array) -> Array:
        columns, numbers = block(k)
        return triangular_factor(columns * (numbers >= 0)[:, None])

    factors = lax.map(factor_of, jnp.arange(count))
    factor = factors[0] if count == 1 else triangular_factor(factors.reshape(-1, len(sizes)))
    span = factor * (sizes != 0)
    if follows is None:
        return span, None
    to_basis = lax.linalg.triangular_solve(factor, jnp.eye(len(factor)), left_side=True)

    def add_shift(total: Array, k: Array) -> tuple[Array, None]:
        columns, numbers = block(k)
        basis = columns @ to_basis
        counted = (numbers >= 0) & follows[numbers]
        return total + basis[:-1].T @ (basis * counted[:, None])[1:], None

    return span, lax.scan(add_shift, jnp.zeros_like(factor), jnp.arange(count))[0]


def _mixing_weights(shift: Float[Array, "inside inside"], pairs: Array, p: int) -> Float[Array, " 4"]:
    """Return the weights that give a Gaussian matrix the mean and covariance of U'SU (C9)."""
    freedom = (pairs - len(shift)).astype(float)
    mean = -jnp.trace(shift) / freedom
    own = (pairs - jnp.sum(shift**2)) / freedom - mean**2
    mirrored = -jnp.sum(shift * shift.T) / freedom - mean**2
    symmetric = jnp.sqrt((own + mirrored) * freedom / ((freedom - 1) * (freedom + 2)))
    skew = jnp.sqrt((own - mirrored) / (freedom - 1))
    trace_shrinkage = ((1 - p / freedom) ** 0.5 - 1) / p
    return jnp.stack([(symmetric + skew) / 2, (symmetric - skew) / 2, symmetric * trace_shrinkage, mean])


@dataclass(frozen=True)
class Preparer:
    """Builds the sampler.

    Attributes:
        short: Whether the record is so short that sensor noise needs the terms of C10.
    """

    short: bool = False

    def __call__(self, model: Model, source: PlainSource, data: Snapshots) -> CompressedSampler:
        expansion = source.expansion
        if model.shared_noise:
            span, shared = self._shared_span(expansion.signal, expansion.residual, data)
        else:
            span, _ = factor_span([expansion.signal, expansion.residual], data.pair_count)
            shared = None
        maps = unit_noise_maps(expansion, expansion.noise_root)
        return CompressedSampler(span, maps, expansion.noise_root, data.pair_count - len(span), shared)

    def _shared_span(
        self, signal: Float[Array, "pairs p"], residual: Float[Array, "pairs p"], data: Snapshots
    ) -> tuple[Float[Array, "inside inside"], SharedNoise]:
        # A sample is in X of the pair that it starts, and in Y of the pair that it ends.
        places = ((signal, 0), (signal, 1), (residual, 0))
        by_row = [remove_trend(scatter(part, data, step), data.trend) for part, step in places]
        follows = jnp.diff(data.pair_starts, prepend=-2) == 1
        span, shift = factor_span([gather(part, data) for part in by_row], data.pair_count, follows)
        assert shift is not None
        detrended = [jnp.sum(gather(data.trend, data) * gather(data.trend, data, step)) for step in (0, 1)]
        return span, SharedNoise(
            shift=shift,
            mixing=_mixing_weights(shift, data.pair_count, signal.shape[1]),
            detrended=jnp.stack(detrended),
            last_rows=triangular_factor(
                jnp.concatenate([part[data.unpaired_rows] for part in by_row], axis=1)
            ),
            leak=1 - jnp.sum(lax.stop_gradient(shift) ** 2) / len(shift) if self.short else None,
        )
