"""Running the graph of `fit`: handing it the record's regression, and gathering what it returns."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots
from ..._errors import InputError
from ..._montecarlo import limits
from ..._montecarlo.moments import Accumulator, Moments, merge_accumulators, skewness_and_kurtosis
from ..._montecarlo.program import Program
from ..._montecarlo.schedule import choose_eigensolver, schedule
from ..._montecarlo.statistics import STATISTICS
from ..._montecarlo.statistics.eigenvalues import Row
from ..._noise.sigma import Noise
from ..._progress import stage
from ..._results.verdict import variance_error
from ..._runtime import devices
from ..._runtime.chunks import ChunkKernel
from ..._runtime.compiling import compile_function
from ..._sampling.routes import choose_sampler, gram_route
from ..._theory.spectral import EigenvalueTheory
from .. import sensing
from . import graph
from .options import FitOptions
from .posing import pose_graph
from .problem import FitProblem
from .regression import Regression

# Shapes and forecasts work from single realizations. This many place a 95% interval to about 2% of its width.
_KEPT_DRAWS = 2000
_KEPT_BYTES = 2**25


class ModeVariances(NamedTuple):
    """The analytic variances of the eigenvalues.

    Attributes:
        covariance: Eigenvalues × 2 × 2, of the real and imaginary parts.
        frequency: In cycles a row, squared.
        damping: Of the damping ratio.
    """

    covariance: np.ndarray
    frequency: np.ndarray
    damping: np.ndarray

    @classmethod
    def of(cls, theory: EigenvalueTheory) -> "ModeVariances":
        return cls(*map(np.asarray, (theory.covariance, theory.frequency_variance, theory.damping_variance)))

    @property
    def total(self) -> np.ndarray:
        """E|δλ|² of each eigenvalue."""
        return np.trace(self.covariance, axis1=1, axis2=2)


class Measured(NamedTuple):
    """The Monte Carlo's moments of one statistic, measured from its value on the record.

    Attributes:
        finite: The number of realizations in which it was finite.
        mean: Its bias.
        variance: Its variance.
        variance_error: The relative standard error of that.
    """

    finite: int
    mean: np.ndarray
    variance: np.ndarray
    variance_error: np.ndarray

    @classmethod
    def of(cls, moments: Moments, samples: int) -> "Measured":
        finite = int(moments.count)
        if finite < samples / 2:
            raise InputError(
                f"Only {finite:,} of {samples:,} realizations were finite. Use a lower rank, or check that "
                "the dictionary is defined wherever the noise can reach."
            )
        _, kurtosis = skewness_and_kurtosis(moments)
        return cls(
            finite, np.asarray(moments.mean), np.asarray(moments.variance), variance_error(kurtosis, finite)
        )

    @property
    def mean_square(self) -> np.ndarray:
        """The mean square error, which counts the bias too."""
        return self.variance + self.mean**2


@dataclass(frozen=True)
class Simulation:
    """What the graph found.

    Attributes:
        operator_variance: The analytic variance of each element of B and K.
        operator_process_variance: The part of it that process noise causes.
        mode_variances: The analytic variances of the eigenvalues.
        mode_process_variances: The part of them that process noise causes.
        operator: The Monte Carlo's moments of B and K.
        eigenvalues: Its moments of each `Row` of each eigenvalue.
        draws: The first realizations' changes in the coefficients of the next state and of the outputs.
        sampler: The name of the sampler that ran.
    """

    operator_variance: np.ndarray
    operator_process_variance: np.ndarray
    mode_variances: ModeVariances
    mode_process_variances: ModeVariances
    operator: Measured
    eigenvalues: Measured
    draws: np.ndarray
    sampler: str


def simulate(
    problem: FitProblem,
    model: Model,
    noise: Noise,
    options: FitOptions,
    samples: int,
    all_devices: tuple[devices.Device, ...],
    budget: int,
) -> Simulation:
    """Compile and run the analytic theory and the Monte Carlo."""
    regression = problem.regression
    stack_model, data, sigma = _surrogate_study(problem, model, noise)
    posed = pose_graph(problem, stack_model.delays + 1, int(data.pair_count))
    platform = devices.platform_of(all_devices)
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
    chunk, lanes = schedule(program, sizes, all_devices, budget, samples, None)

    arguments = (program.sampler.pad(stack_model, data), sigma, posed)
    with stage("working out the theory"):
        set_up = compile_function(
            graph.set_up,
            (dataclasses.replace(program, eigensolver="lapack"),),
            arguments,
            devices.local(all_devices)[0],
            work=limits.set_up_operations(sized_model, sizes),
        )
        work = samples * limits.realization_operations(program, sizes)
        # The chunk compiles in the background while the set-up compiles and runs.
        kernel = ChunkKernel(
            graph.run_chunk, (program,), set_up.output_shapes[1], size=chunk, devices=all_devices, work=work
        )
        theory, plan = set_up(*arguments)

    keep = min(_KEPT_DRAWS, _KEPT_BYTES // posed.fit.centre.nbytes)
    summaries: list[Accumulator] = []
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
    of_elements = np.asarray(theory.operator)
    return Simulation(
        operator_variance=of_elements.sum(axis=0),
        operator_process_variance=of_elements[graph.PROCESS],
        mode_variances=ModeVariances.of(theory.eigenvalues),
        mode_process_variances=ModeVariances.of(theory.of_process),
        operator=Measured.of(summaries[0]["operator"], samples),
        eigenvalues=Measured.of(summaries[0]["eigenvalues"], samples),
        draws=kept,
        sampler=program.sampler.name,
    )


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


def without_states(regression: Regression) -> Simulation:
    """Return the empty arrays of a fit that keeps no direction, for which there is nothing to simulate."""

    def unmeasured(*shape: int) -> Measured:
        return Measured(0, *np.zeros((3, *shape)))

    no_modes = ModeVariances(np.zeros((0, 2, 2)), np.zeros(0), np.zeros(0))
    elements = np.zeros((len(regression.left), regression.right.shape[1]))
    return Simulation(
        operator_variance=elements,
        operator_process_variance=elements,
        mode_variances=no_modes,
        mode_process_variances=no_modes,
        operator=unmeasured(*elements.shape),
        eigenvalues=unmeasured(len(Row), 0),
        draws=np.zeros((1, *regression.coefficients.shape)),
        sampler="none",
    )
