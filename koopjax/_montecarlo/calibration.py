"""What gain and offset errors add to the theory. They are independent of the noise, so variances add."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._sampling.gram import cubature
from .._sampling.gram.solving import fits
from . import spectrum
from .accumulator import Accumulator, count, merge_accumulators
from .program import Program, Theory
from .routes import Route

_BLOCK_ELEMENTS = 2**18


def _tallies(program: Program, route: Route, targets: spectrum.Targets | None) -> Accumulator:
    """The moments over the nodes of the rule: for the gains alone if there are offsets too, and for all."""
    roots, miscalibrated = route.sampler.errors, route.miscalibrated
    assert miscalibrated is not None
    total, node = cubature.rule(roots.shape)
    block = min(max(_BLOCK_ELEMENTS // route.frame.mean.size, 1), 128)

    def with_errors(present: Array) -> Accumulator:
        def tally_from(start: Array | int) -> Accumulator:
            indices = start + jnp.arange(block)
            whitened = fits(
                program.model,
                route.sampler.fit,
                lambda index: miscalibrated(roots.scaled(node(index) * present[:, None])),
                jnp.minimum(indices, total - 1),
                program.platform,
            )

            def counted(solver: str | None) -> Accumulator:
                wanted, platform = indices < total, program.platform
                return count(
                    whitened, route.frame, targets, wanted, solver=solver, platform=platform, mixed=True
                )[0]

            if len(present) == 1:
                return counted(program.eigensolver)
            # Only K's variance is split by source, and eigenvalues are most of the cost.
            whole = jax.jit(partial(counted, program.eigensolver))
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(whole))
            return lax.cond(present.all(), whole, lambda: blank._replace(operator=counted(None).operator))

        empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(tally_from, 0))
        return lax.fori_loop(
            0, -(-total // block), lambda k, sofar: merge_accumulators(sofar, tally_from(k * block)), empty
        )

    return lax.map(with_errors, jnp.tril(jnp.ones((roots.shape[0],) * 2)))


def added(program: Program, theory: Theory, route: Route, targets: spectrum.Targets | None) -> Theory:
    fixed, targets = lax.stop_gradient((route.frame, targets))
    tallies = lax.stop_gradient(_tallies(program, route._replace(frame=fixed), targets))
    variances = tallies.operator.second / tallies.operator.count[:, None, None]
    tally: Accumulator = jax.tree.map(lambda part: part[-1], tallies)
    of_gain = 0 * variances[0] if route.sampler.errors.gain is None else variances[0]
    assert theory.sources is not None
    theory = theory._replace(
        mean=theory.mean + tally.operator.mean,
        shift=tally.operator.mean,
        variance=theory.variance + variances[-1],
        sources=theory.sources.at[2].set(of_gain).at[3].set(variances[-1] - of_gain),
    )
    if theory.eigenvalues is not None and tally.eigenvalues is not None:
        law, moments = theory.eigenvalues, tally.eigenvalues
        mean, variance = (
            dict(zip(spectrum.STATISTICS, part, strict=True))
            for part in (moments.mean, moments.second / moments.count)
        )
        joint = mean["product"] - mean["real"] * mean["imaginary"]
        clear = mean["ambiguous"] == 0
        law = law._replace(
            covariance=law.covariance
            + jnp.stack([variance["real"], joint, joint, variance["imaginary"]], axis=1).reshape(-1, 2, 2),
            frequency_variance=law.frequency_variance + variance["frequency"],
            damping_variance=law.damping_variance + variance["damping"],
            reliable=law.reliable & clear,
            damping_reliable=law.damping_reliable & clear,
        )
        theory = theory._replace(eigenvalues=law, pull=moments.mean)
    if theory.eigenvectors is not None and tally.eigenvectors is not None:
        more = tally.eigenvectors.second.sum(axis=0) / tally.eigenvectors.count
        theory = theory._replace(
            eigenvectors=theory.eigenvectors._replace(variance=theory.eigenvectors.variance + more)
        )
    return theory
