"""The traced graph of `fit`: the corrected estimator as a function of the noise, and its two uses.

One realization asks what the estimate would have been under other noise. The engine's sampler draws the
change Δ that fresh sensor errors make to the surrogate's Gram matrix. The estimator then repeats what was
done to the record: it estimates sigma again, corrects for it, finds the leading directions and solves the
regression. The error from process noise is added last. The analytic variance is that of the same function, to
first order.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree, UInt64

from ..._dmd.fits.base import Solvers
from ..._dmd.gram.features import describe_features, noise_grams
from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots
from ..._dmd.whitening import WhiteningTransform
from ..._montecarlo.moments import Accumulator, summarize
from ..._montecarlo.program import Program
from ..._montecarlo.set_ups import calibration_effect, propagated_moments, theory_batch_size
from ..._montecarlo.statistics import Batch, Centre, Statistic
from ..._noise import random
from ..._noise.calibration import CalibrationErrors, error_roots
from ..._sampling.base import GramSampler, GramSource
from ..._sampling.solving import solve_all
from ..._theory import spectral
from ..._theory.gram import covariance_of, propagation
from ..._theory.gram.propagation import GramCovariance

# The counters of a realization's key from which the two other kinds of randomness come. The sensor noise
# and the calibration errors never reach them.
_LEVEL_STREAM = 2**62 + 1
_PROCESS_STREAM = 2**62 + 2

# The positions of the two parts along the last axis of a variance.
SENSORS = 0
PROCESS = 1


class Randomness(NamedTuple):
    """All that differs between realizations. A part that is None is absent.

    Attributes:
        change: Δ, over the whole stack.
        level: Standard normals for what the system's own random motion does to the estimate of sigma.
        process: Standard normals for the process noise, one for each coefficient.
    """

    change: Float[Array, "stack stack"]
    level: Float[Array, " estimated"] | None
    process: Float[Array, "k targets"] | None


class LevelRefit(NamedTuple):
    """How a realization's own estimate of sigma changes its correction. See `noise_level`.

    Attributes:
        innovation: The first filter, on the stack.
        retrodiction: The second.
        solution: Takes the changes in the filters' products to those in the sources' variance factors.
        scatter: A root of the covariance that the factors have besides.
        loadings: Each source's effect on a row, if the noise is additive.
        correlation: Each source's autocorrelation, as far as a window sees it, times the number of windows.
        gram_by_source: Each source's Gram matrix, in place of those two under a nonlinear dictionary.
    """

    innovation: Float[Array, "stack n"]
    retrodiction: Float[Array, "stack n"]
    solution: Float[Array, "estimated n"]
    scatter: Float[Array, "estimated estimated"]
    loadings: Float[Array, "estimated f"] | None
    correlation: Float[Array, "estimated lags"] | None
    gram_by_source: Float[Array, "estimated size size"] | None

    def correction(self, change: Array, normals: Array, size: int) -> Float[Array, "size size"]:
        """Return by how much this realization's correction exceeds the record's."""
        products = jnp.sum(self.innovation * (change @ self.retrodiction.astype(change.dtype)), axis=0)
        factors = self.solution @ products + self.scatter @ normals
        if self.loadings is None or self.correlation is None:
            assert self.gram_by_source is not None
            return jnp.tensordot(factors, self.gram_by_source, 1)
        # Blocks depend on their lag alone, and are zero beyond the noise's memory.
        by_lag = (self.loadings.T * (factors * self.correlation.T)[:, None]) @ self.loadings
        blocks = np.arange(size // self.loadings.shape[1])
        lags = np.abs(blocks - blocks[:, None])[:, None, :, None]
        terms = (jnp.where(lags == lag, block[:, None], 0) for lag, block in enumerate(by_lag))
        return functools.reduce(jnp.add, terms).reshape(size, size)


class Directions(NamedTuple):
    """The principal directions of X, from which each realization of a truncated fit chooses its state.

    Attributes:
        to_x: Takes a window to X along each direction.
        to_y: The same for Y.
        powers: The record's corrected power along each.
        scale: Whitens the directions that are kept.
        from_basis: Takes the coordinates in which K is reported to the record's state.
    """

    to_x: Float[Array, "size p"]
    to_y: Float[Array, "size p"]
    powers: Float[Array, " p"]
    scale: Float[Array, " r"]
    from_basis: Float[Array, "r r"]


class ProcessError(NamedTuple):
    """The error that process noise causes. The parts are those of `process_noise.ProcessNoise`."""

    mix: Array
    roots: Array
    unmix: Array

    def of(self, normals: Float[Array, "k targets"]) -> Float[Array, "k targets"]:
        modal = jnp.sum((self.mix @ normals)[:, :, None] * self.roots, axis=1)
        return (self.unmix @ modal).real


class CorrectedFit(NamedTuple):
    """The estimator of `regression`, as a function of a realization's `Randomness`.

    The regression's window is the start of the stack, which is longer if sigma is estimated from more lags.

    Attributes:
        signal: The record's corrected Gram matrix.
        change_scale: Brings Δ to the number of the regression's windows, which may exceed the stack's.
        instruments: J, or None.
        to_inputs: Takes a window to the inputs.
        to_state: Takes it to the record's state.
        to_targets: Takes it to the next state, the outputs, and any reported coordinates.
        directions: Those of a truncated fit, or None.
        level: The estimate of sigma, or None if that is stated.
        process: The error from process noise, or None.
        centre: The coefficients on the record itself, from which deviations are measured.
    """

    signal: Float[Array, "size size"]
    change_scale: Float[Array, ""]
    instruments: Float[Array, "size instruments"] | None
    to_inputs: Float[Array, "size inputs"]
    to_state: Float[Array, "size r"]
    to_targets: Float[Array, "size targets"]
    directions: Directions | None
    level: LevelRefit | None
    process: ProcessError | None
    centre: Float[Array, "k columns"]

    @property
    def largest_array(self) -> int:
        stack = len(self.signal) if self.level is None else len(self.level.innovation)
        return stack**2

    @property
    def varying_columns(self) -> int:
        return self.to_state.shape[1]

    def deviation(self, model: Model, change: Randomness, solvers: Solvers) -> tuple[Array, Bool[Array, ""]]:
        """Return the change in the coefficients of the next state and of the outputs."""
        size = len(self.signal)
        order = self.to_state.shape[1]
        inputs = self.to_inputs.shape[1]
        signal = self.signal + self.change_scale * change.change[:size, :size].astype(jnp.float64)
        if self.level is not None and change.level is not None:
            signal -= self.level.correction(change.change, change.level, size)
        times_signal = _multiplier(signal, self.instruments)
        solve = solvers.unbatched(lambda matrix, right: jnp.linalg.solve(matrix, right))

        to_state = self.to_state
        to_targets = self.to_targets
        converged = jnp.array(True)
        if self.directions is not None:
            weights, converged = self._leading(self.directions, times_signal, solve, solvers)
            to_state = self.directions.to_x @ weights
            to_targets = jnp.hstack([self.directions.to_y @ weights, to_targets[:, order:]])

        to_regressors = jnp.hstack([self.to_inputs, to_state])
        products = times_signal(to_regressors).T
        coefficients = solve(products @ to_regressors, products @ to_targets)
        if self.process is not None and change.process is not None:
            coefficients += self.process.of(change.process)

        if self.directions is not None:
            # K is reported along fixed directions of the features, so the state is changed to follow those.
            to_fixed = coefficients[inputs:, -order:] @ self.directions.from_basis
            coefficients = jnp.hstack([coefficients[:, :order] @ to_fixed, coefficients[:, order:-order]])
            coefficients = jnp.vstack([coefficients[:inputs], solve(to_fixed, coefficients[inputs:])])
        return coefficients - self.centre, converged

    def _leading(
        self,
        directions: Directions,
        times_signal: Callable[[Array], Array],
        solve: Callable[[Array, Array], Array],
        solvers: Solvers,
    ) -> tuple[Float[Array, "p r"], Bool[Array, ""]]:
        """Return this realization's state as weights on the directions, scaled to be nearest the record's."""
        order = len(directions.scale)
        along = directions.to_x
        if self.to_inputs.shape[1]:
            with_inputs = times_signal(self.to_inputs).T
            along = along - self.to_inputs @ solve(with_inputs @ self.to_inputs, with_inputs @ along)

        def change_times(vectors: Array) -> Array:
            return along.T @ times_signal(along @ vectors) - directions.powers[:, None] * vectors

        span, converged = solvers.subspace(directions.powers, change_times, order)
        return span @ (solvers.inverse(span[:order]) * directions.scale), converged

    def in_coordinates(self, into: Float[Array, "f f"], out_of: Float[Array, "f f"]) -> "CorrectedFit":
        """Return the same fit for rows that, times `into`, are this one's. `out_of` is its inverse."""

        def by_block(matrix: Array, weights: Array) -> Array:
            blocks = len(weights) // len(matrix)
            return (matrix @ weights.reshape(blocks, len(matrix), -1)).reshape(weights.shape)

        def on_window(weights: Array) -> Array:
            return by_block(into, weights) if weights.size else weights

        def of_gram(gram: Array) -> Array:
            return by_block(out_of.T, by_block(out_of.T, gram).T)

        directions = self.directions
        if directions is not None:
            directions = directions._replace(to_x=on_window(directions.to_x), to_y=on_window(directions.to_y))
        level = self.level
        if level is not None:
            level = level._replace(
                innovation=on_window(level.innovation),
                retrodiction=on_window(level.retrodiction),
                loadings=None if level.loadings is None else level.loadings @ out_of,
                gram_by_source=None
                if level.gram_by_source is None
                else jax.vmap(of_gram)(level.gram_by_source),
            )
        return self._replace(
            signal=of_gram(self.signal),
            instruments=None if self.instruments is None else on_window(self.instruments),
            to_inputs=on_window(self.to_inputs),
            to_state=on_window(self.to_state),
            to_targets=on_window(self.to_targets),
            directions=directions,
            level=level,
        )

    def randomness(self, change: Array, normals: Callable[[int, tuple[int, ...]], Array]) -> Randomness:
        """Return Δ with the normals that this fit needs. `normals` takes a stream's number and a shape."""
        level = None if self.level is None else normals(_LEVEL_STREAM, (len(self.level.scatter),))
        process = None if self.process is None else normals(_PROCESS_STREAM, self.process.roots.shape[:2])
        return Randomness(change, level, process)


def _multiplier(signal: Array, instruments: Array | None) -> Callable[[Array], Array]:
    """Return the function that multiplies by the corrected Gram matrix, projected on any instruments."""
    if instruments is None:
        return lambda vectors: signal @ vectors
    projected = instruments.T @ signal
    return lambda vectors: projected.T @ (projected @ vectors)


class Posed(NamedTuple):
    """What the set-up is given besides the surrogate.

    Attributes:
        fit: The estimator, for rows in the coordinates of the regression.
        forward: Takes a row of features to those coordinates.
        backward: Its inverse.
        transform: Takes a deviation of the state's dynamics to one of the reported B and K.
        eigen: The eigen-decomposition of the state's dynamics.
    """

    fit: CorrectedFit
    forward: Float[Array, "f f"]
    backward: Float[Array, "f f"]
    transform: WhiteningTransform
    eigen: spectral.Eigendecomposition


class FitTheory(NamedTuple):
    """The analytic variances.

    Attributes:
        operator: Of each element of B and K, with the parts `SENSORS` and `PROCESS` on the first axis.
        eigenvalues: Of the eigenvalues, their frequencies and their damping ratios.
        of_process: The same from process noise alone.
    """

    operator: Float[Array, "2 rows columns"]
    eigenvalues: spectral.EigenvalueTheory
    of_process: spectral.EigenvalueTheory


class FitPlan(NamedTuple):
    """What a chunk of realizations needs."""

    fit: CorrectedFit
    changes: GramSampler
    calibration: CalibrationErrors
    centre: Centre
    statistics: dict[str, Statistic]


class _JointCovariance(NamedTuple):
    """The covariance of a `Randomness` and of the normals behind the calibration errors, in two parts."""

    of_change: GramCovariance

    @property
    def largest_array(self) -> int:
        return self.of_change.largest_array

    def project(self, gradient: tuple[Randomness, Array]) -> PyTree[Array]:
        randomness, calibration = gradient
        return self.of_change.project(randomness.change), (randomness.level, calibration), randomness.process

    def covariance(self, one: PyTree[Array], two: PyTree[Array]) -> Float[Array, "2"]:
        def of_normals(part: int) -> Array:
            pairs = zip(jax.tree.leaves(one[part]), jax.tree.leaves(two[part]), strict=True)
            return sum((jnp.sum(a * b) for a, b in pairs), jnp.zeros(()))

        return jnp.stack([self.of_change.covariance(one[0], two[0]).sum() + of_normals(1), of_normals(2)])


@jax.default_matmul_precision("highest")
def set_up(program: Program, data: Snapshots, sigma: Array, posed: Posed) -> tuple[FitTheory, FitPlan]:
    """Return the analytic variances, and the plan of the realizations. `data` holds the surrogate."""
    model = program.model
    features = describe_features(model, data, sigma)
    source = GramSource(features, noise_grams(model, features, data).expected, sigma)
    fit = posed.fit.in_coordinates(features.backward @ posed.forward, posed.backward @ features.forward)
    calibration = error_roots(data)
    effect = calibration_effect(model, source, data) if calibration.present else None
    order = fit.varying_columns

    def deviation(at: tuple[Randomness, Array]) -> Array:
        randomness, normals = at
        if effect is not None:
            moved = effect.mean_change(model, calibration.from_normals(normals))
            randomness = randomness._replace(change=randomness.change + moved)
        return fit.deviation(model, randomness, Solvers())[0][:, :order]

    nothing = fit.randomness(jnp.zeros_like(source.noise_gram), lambda _, shape: jnp.zeros(shape))
    covariance = _JointCovariance(covariance_of(model, features, data))
    _, moments = propagation.linearize(deviation, (nothing, jnp.zeros(calibration.shape)), covariance)
    of_elements, of_eigenvalues = propagated_moments(
        moments,
        posed.transform,
        posed.eigen,
        varying_columns=posed.transform.mean.shape[1],
        batch_size=theory_batch_size(program.platform, covariance.largest_array),
    )

    def eigenvalue_theory(parts: Array) -> spectral.EigenvalueTheory:
        real, imaginary, joint = parts.T
        return spectral.eigenvalue_theory(
            posed.eigen, jnp.diag(real + imaginary), real - imaginary + 2j * joint
        )

    eigenvalues = eigenvalue_theory(of_eigenvalues.sum(axis=2))
    theory = FitTheory(
        jnp.maximum(of_elements, 0), eigenvalues, eigenvalue_theory(of_eigenvalues[..., PROCESS])
    )
    centre = Centre(posed.transform, posed.eigen, eigenvalues)
    prepared = {name: kind.prepare(centre) for name, kind in program.statistics}
    statistics = {name: statistic for name, statistic in prepared.items() if statistic is not None}
    return theory, FitPlan(fit, program.sampler.prepare(model, source, data), calibration, centre, statistics)


@jax.default_matmul_precision("highest")
def run_chunk(
    program: Program, plan: FitPlan, seed: Array, indices: Array, stop: Array
) -> tuple[Accumulator, Float[Array, "batch k columns"]]:
    """Return the moments of these realizations, and each one's change in the coefficients."""
    model = program.model
    changes = plan.changes.in_dtype(program.sampler.dtype)

    def draw(key: UInt64[Array, ""]) -> Randomness:
        def normals(stream: int, shape: tuple[int, ...]) -> Array:
            return random.normal(random.bits(key, stream), shape, jnp.float64)

        return plan.fit.randomness(changes.draw(model, key, plan.calibration.draw(key)), normals)

    deviations = solve_all(model, plan.fit, draw, random.realization_keys(seed, indices), program.platform)
    batch = Batch(
        deviations[:, :, : plan.fit.varying_columns], plan.centre, program.eigensolver, program.platform
    )
    wanted = indices < stop
    accumulator = {
        name: summarize(statistic.evaluate(batch).values, wanted)
        for name, statistic in plan.statistics.items()
    }
    return accumulator, deviations
