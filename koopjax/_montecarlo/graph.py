"""The two halves of the traced graph: the set-up with both theories, and a chunk of realizations."""

import jax
from jax import Array

from .._dmd.snapshots import Snapshots
from .._noise import random
from .._sampling.routes import Formulation
from .._theory.published import published
from . import set_ups
from .moments import Accumulator, summarize
from .program import Plan, Program, Theory
from .statistics import Batch, Draws

_SET_UPS = {
    Formulation.CLOSED_FORM: set_ups.in_closed_form,
    Formulation.GRAM: set_ups.on_gram_matrix,
    Formulation.GRAM_WITH_PLAIN_SAMPLER: set_ups.on_gram_matrix,
    Formulation.SNAPSHOTS: set_ups.on_snapshots,
}


# Without this setting, a recent GPU would multiply float32 matrices with ten-bit mantissas.
@jax.default_matmul_precision("highest")
def set_up(program: Program, data: Snapshots, sigma: Array) -> tuple[Theory, Plan]:
    """Return the theories of the fit under this noise, and what its realizations need."""
    theory, sampler, centre = _SET_UPS[program.sampler.formulation](program, data, sigma)
    if program.model.plain:
        paper = published(program.model, theory.observed.operator, sigma, data.pair_count)
        theory = theory._replace(published=paper)
    prepared = {name: kind.prepare(centre) for name, kind in program.statistics}
    statistics = {name: statistic for name, statistic in prepared.items() if statistic is not None}
    return theory, Plan(sampler, centre, statistics)


@jax.default_matmul_precision("highest")
def run_chunk(
    program: Program, plan: Plan, seed: Array, indices: Array, stop: Array | int
) -> tuple[Accumulator, Draws]:
    """Return the moments of the realizations with these indices, and what is kept of each.

    Those from `stop` on only fill the chunk, and are not counted.
    """
    model = program.model
    keys = random.realization_keys(seed, indices)
    whitened = plan.sampler.realize(model, keys, program.platform, program.sampler.dtype)
    mixes_columns = model.squares_noise or program.sampler.formulation is not Formulation.CLOSED_FORM
    batch = Batch(whitened, plan.centre, program.eigensolver, program.platform, mixes_columns)
    evaluated = {name: statistic.evaluate(batch) for name, statistic in plan.statistics.items()}
    accumulator = {name: summarize(each.values, indices < stop) for name, each in evaluated.items()}
    return accumulator, {name: each.kept for name, each in evaluated.items() if each.kept is not None}
