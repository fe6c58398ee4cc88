"""Running the graph of `fit`: handing it the record's regression, and gathering what it returns."""

import dataclasses
import functools
from dataclasses import dataclass

import jax
import numpy as np
from scipy import linalg

from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots
from ..._dmd.whitening import WhiteningTransform
from ..._montecarlo import limits
from ..._montecarlo.moments import Accumulator, Moments, merge_accumulators
from ..._montecarlo.program import Program
from ..._montecarlo.schedule import choose_eigensolver, schedule
from ..._montecarlo.statistics import STATISTICS
from ..._montecarlo.statistics.eigenvalues import Row
from ..._noise.sigma import Noise
from ..._progress import stage
from ..._runtime import devices
from ..._runtime.chunks import ChunkKernel
from ..._runtime.compiling import compile_function
from ..._sampling.routes import choose_sampler, gram_route
from ..._theory.spectral import Eigendecomposition, EigenvalueTheory
from .. import sensing
from . import graph
from .options import FitOptions
from .problem import FitProblem
from .regression import Regression
from .windows import covariance_root

# Shapes and forecasts work from single realizations. This many place a 95% interval to about 2% of its width.
_KEPT_DRAWS = 2000
_KEPT_BYTES = 2**25


@dataclass(frozen=True)
class Simulation:
    """What the graph found.

    Attributes:
        eigen: The eigen-decomposition of the state's dynamics, whose order all arrays of modes follow.
        theory: The analytic variances.
        moments: The Monte Carlo's moments of the operator and of the eigenvalues, measured from the fit.
        draws: The first realizations' changes in the coefficients of the next state and of the outputs.
        sampler: The name of the sampler that ran.
    """

    eigen: Eigendecomposition
    theory: graph.FitTheory
    moments: Accumulator
    draws: np.ndarray
    sampler: str


def simulate(
    problem: FitProblem,
    model: Model,
    noise: Noise,
    options: FitOptions,
    samples: int,
    found: tuple[devices.Device, ...],
    budget: int,
) -> Simulation:
    """Compile and run the analytic theory and the Monte Carlo."""
    regression = problem.regression
    stack_model, data, sigma = _surrogate_study(problem, model, noise)
    posed = _pose(problem, stack_model.delays + 1, int(data.pair_count))
    platform = devices.platform_of(found)
    route = gram_route(stack_model, data, sigma.ndim == 2)
    fitted = dataclasses.replace(model, rank=None if regression.truncation is None else regression.order)
    program = Program(
        stack_model,
        choose_sampler(
            route, stack_model, data, sigma, requested=options.sampler, dtype=options.dtype, fitted=fitted
        ),
        choose_eigensolver(regression.order, samples, platform, False)
        if options.eigensolver == "auto"
        else options.eigensolver,
        tuple((name, STATISTICS[name]) for name in ("operator", "eigenvalues")),
        platform,
    )
    sized_model = dataclasses.replace(stack_model, rank=regression.order)
    sizes = limits.measure(sized_model, data, sigma.ndim == 2)
    chunk, lanes = schedule(program, sizes, found, budget, samples, None)

    arguments = (program.sampler.pad(stack_model, data), sigma, posed)
    with stage("working out the theory"):
        set_up = compile_function(
            graph.set_up,
            (dataclasses.replace(program, eigensolver="lapack"),),
            arguments,
            devices.local(found)[0],
            work=limits.set_up_operations(sized_model, sizes),
        )
        work = samples * limits.realization_operations(program, sizes)
        # The chunk compiles in the background while the set-up compiles and runs.
        kernel = ChunkKernel(
            graph.run_chunk, (program,), set_up.output_shapes[1], size=chunk, devices=found, work=work
        )
        theory, plan = set_up(*arguments)

    keep = min(_KEPT_DRAWS, _KEPT_BYTES // posed.fit.centre.nbytes)
    summaries = []
    draws = []
    with stage("the Monte Carlo", samples, remedy="a lower --samples") as advance:
        for index, result in enumerate(kernel.run_all(plan, options.seed, samples, keep=keep, lanes=lanes)):
            summaries = [functools.reduce(merge_accumulators, [*summaries, *result.summaries])]
            if result.kept is not None:
                draws.append(result.kept)
            done = min((index + 1) * kernel.stride, samples)
            advance(done)
            if options.progress is not None:
                options.progress(done, samples)
    kept = np.concatenate(draws)
    kept = kept[np.isfinite(kept).all(axis=(1, 2))]
    return Simulation(posed.eigen, jax.device_get(theory), summaries[0], kept, program.sampler.name)


def _surrogate_study(problem: FitProblem, model: Model, noise: Noise) -> tuple[Model, Snapshots, np.ndarray]:
    """Return the stack that holds every lag in use, the surrogate laid out for it, and the noise's sigma."""
    signal = problem.signal
    level = signal.sensors.estimate_in_use
    length = max(problem.regression.products.layout.length, 0 if level is None else level.length)
    loadings = signal.sensors.in_use.loadings
    independent = not np.any(loadings - np.diag(np.diag(loadings)))
    sigma = np.abs(np.diag(loadings)) if independent else loadings.T @ loadings

    # Detrending has removed any offset. A wide record's gain errors change only its shapes.
    noise = dataclasses.replace(noise, sigma=sigma, offset=None if signal.trend.terms else noise.offset)
    if signal.components is not None:
        taps = (
            None if noise.taps is None else np.broadcast_to(noise.taps[0], (len(sigma), noise.taps.shape[1]))
        )
        noise = dataclasses.replace(noise, taps=taps, gain=None, offset=None)
    calibrated = noise.gain is not None or noise.offset is not None
    stack_model = dataclasses.replace(model, delays=length - 1, calibrated=calibrated)
    return stack_model, sensing.lay_out(stack_model, signal.surrogate, signal.starts, noise), sigma


def _pose(problem: FitProblem, stack_length: int, stack_windows: int) -> graph.Posed:
    """Return the regression in the form that the graph takes."""
    regression = problem.regression
    products = regression.products
    order = regression.order
    coefficients = regression.coefficients
    directions = None
    if regression.truncation is not None:
        to_x, to_y, powers = regression.truncation
        scale = 1 / np.sqrt(np.abs(powers[:order]))
        directions = graph.Directions(to_x, to_y, powers, scale, regression.left[-order:, -order:])
        coefficients = coefficients[:, :-order]

    fit = graph.CorrectedFit(
        signal=products.gram - products.noise_gram,
        change_scale=np.sqrt(np.array(products.count / stack_windows)),
        instruments=regression.instruments,
        to_inputs=regression.to_inputs,
        to_state=regression.to_state,
        to_targets=regression.to_targets,
        directions=directions,
        level=_level_refit(problem, stack_length, stack_windows),
        process=None if problem.process_noise is None else graph.ProcessError(*problem.process_noise),
        centre=coefficients,
    )
    transform = WhiteningTransform(
        mean=regression.left @ coefficients[:, :order] @ regression.right,
        left=regression.left,
        right=regression.right,
        whitened_mean=regression.dynamics,
        output_whitening=np.eye(order),
        left_inverse=regression.right,
    )
    return graph.Posed(fit, *products.whitening, transform, decompose(regression.dynamics))


def decompose(dynamics: np.ndarray) -> Eigendecomposition:
    """Return the eigen-decomposition by descending modulus, with the upper member of a pair first."""
    values, vectors = np.linalg.eig(dynamics)
    order = np.lexsort((-values.imag, -np.abs(values)))
    vectors = vectors[:, order].astype(complex)
    return Eigendecomposition(values[order].astype(complex), vectors.T, np.linalg.pinv(vectors, rcond=0))


def _level_refit(problem: FitProblem, stack_length: int, stack_windows: int) -> graph.LevelRefit | None:
    """Return the estimate of sigma as a function of Δ, or None if a stated sigma is in use."""
    signal = problem.signal
    level = signal.sensors.estimate_in_use
    if level is None:
        return None
    products = problem.regression.products
    features = products.layout.features
    to_row = linalg.block_diag(products.to_channels, products.whitening.backward[features:, features:])

    def on_stack(weights: np.ndarray) -> np.ndarray:
        by_block = to_row @ weights.reshape(level.length, to_row.shape[1], -1)
        padded = np.pad(by_block, ((0, stack_length - level.length), (0, 0), (0, 0)))
        return padded.reshape(-1, weights.shape[1])

    if products.holds_channels:
        # Δ brings all of the estimate's error that involves the sensors, and the surrogate shows the rest.
        solution = level.solution * np.sqrt(level.windows / stack_windows)
        scatter = level.scatter(signal.surrogate, signal.starts)
    else:
        solution = np.zeros_like(level.solution)
        scatter = level.covariance

    loadings = None
    correlation = None
    if problem.gram_by_source is None:
        estimated = slice(len(level.factors))
        loadings = signal.sensors.given.loadings[estimated] @ products.whitening.forward
        correlation = (
            products.count * signal.sensors.given.block_correlation(products.layout.length)[estimated]
        )
    return graph.LevelRefit(
        on_stack(level.innovation),
        on_stack(level.retrodiction),
        solution,
        covariance_root(scatter).T,
        loadings,
        correlation,
        problem.gram_by_source,
    )


def without_states(regression: Regression) -> Simulation:
    """Return the empty arrays of a fit that keeps no direction, for which there is nothing to simulate."""
    none = np.zeros(0)
    elements = np.zeros((len(regression.left), 0))
    spectrum = EigenvalueTheory(none, np.zeros((0, 2, 2)), none, none, none, none, none, none)
    moments = {
        "operator": Moments(0.0, *[elements] * 4),
        "eigenvalues": Moments(0.0, *[np.zeros((len(Row), 0))] * 4),
    }
    theory = graph.FitTheory(np.stack([elements, elements]), spectrum, spectrum)
    draws = np.zeros((1, *regression.coefficients.shape))
    return Simulation(decompose(regression.dynamics), theory, moments, draws, "none")
