"""Runs a list of noise levels under one checkpoint and one count of progress, and assembles their results."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._montecarlo.checkpoint import State
from .._montecarlo.checkpointer import open_checkpointer
from .._montecarlo.kernels import run_set_up
from .._montecarlo.limits import set_up_operations
from .._montecarlo.migration import migrate
from .._montecarlo.precision import worst_error
from .._montecarlo.program import Plan, Theory
from .._montecarlo.statistics import BUILT_IN
from .._montecarlo.stream import stream
from .._montecarlo.study import Study
from .._noise.sigma import Noise
from .._options import Options
from .._progress import stage
from .._results.base import origin
from .._results.estimates import Empirical, Estimate, Inputs, Published, Sources
from .._runtime import devices
from .._runtime.threads import single_threaded_blas
from .._storage.identity import identify
from . import estimates, verdicts, warnings
from .prepare import rounded
from .ranking import measured_rank

Fields = dict[str, Any]
"""Keyword arguments for a result's class."""

# A CPU's rate, for the forecast of how long the set-up will take.
_OPERATIONS_A_SECOND = 2e10
# The variance that rounding alone gives a whitened element: about (5ε)² in closed form, and more where the
# fit passes through a Gram matrix.
_CLOSED_FORM_ROUNDING = 1e-30
_GRAM_ROUNDING = 1e-27
# In float32 an element that noise cannot move gets up to this share of the largest whitened variance.
_FLOAT32_ROUNDING = 1e-11


class Level(NamedTuple):
    """One noise level of a run."""

    study: Study
    sigma: np.ndarray


def run_levels(
    kind: str, noise: Noise, levels: Sequence[Level], options: Options, whole: Study, **swept: Any
) -> tuple[Fields, list[Fields]]:
    """Return the fields that every result has, and those of each level.

    `whole` is the study of the whole record, which names the run, and `swept` are further settings that do.
    """
    record = whole.record
    common = origin(record)
    settings = {"sigma": rounded(noise.sigma), "sigma_method": noise.method, **swept, **whole.settings}
    samples = settings["samples"]
    total = len(levels) * samples
    identity = identify(kind, common["input_hash"], settings)
    remedy = "a lower --samples" if options.precision is None else "a coarser --precision"

    def migrate_level(index: int, state: State, stored_format: int) -> State:
        return migrate(*levels[index], state, stored_format)

    with (
        single_threaded_blas(),
        open_checkpointer(options, identity, len(levels), samples, migrate_level) as checkpointer,
        stage("the Monte Carlo", total, remedy=remedy) as advance,
    ):

        def report(index: int, state: State) -> None:
            checkpointer.record(index, state)
            advance(round((index + _share_done(state, samples, options.precision)) * samples))
            if options.progress is not None:
                options.progress(index * samples + state.done, total)

        results = [
            _run_level(*level, checkpointer.states[index], partial(report, index))
            for index, level in enumerate(levels)
        ]

    notes = [*record.notes, *noise.notes, *whole.notes]
    if checkpointer.resumed:
        notes.append(f"{checkpointer.resumed:,} realizations came from the checkpoint.")
    all_warnings = [
        *record.warnings,
        *noise.warnings,
        *devices.idle_gpu_warnings(options.device, whole.devices),
        *(text for result in results for text in result.pop("warnings")),
    ]
    common |= {
        "settings": settings,
        "device": devices.describe(whole.devices),
        "notes": tuple(notes),
        "warnings": tuple(dict.fromkeys(all_warnings)),
    }
    return common, results


def _share_done(state: State, samples: int, precision: float | None) -> float:
    """A run to a precision ends before its cap, at a count that follows from an error that falls as 1/√N."""
    if precision is None or not state.convergence:
        return state.done / samples
    count, error = state.convergence[-1]
    return state.done / max(min(samples, count * (error / precision) ** 2), state.done)


def _run_level(study: Study, sigma: np.ndarray, state: State, report: Callable[[State], None]) -> Fields:
    """Go on from `state`, and return the fields of a `Validation` that depend on the noise."""
    model = study.program.model
    smaller = "fewer --channels" if model.delays == 1 else "fewer --delays"
    remedy = f"{smaller} or a {'lower ' if model.rank else ''}--rank"
    seconds = set_up_operations(model, study.sizes) / _OPERATIONS_A_SECOND
    with stage("working out the theory", seconds=seconds, remedy=remedy):
        theory, plan = run_set_up(study, sigma)
    _check_theory(study, theory, plan, sigma)
    early_warnings = warnings.before_realizations(study, theory, plan, sigma)
    floor = _rounding_floor(study, theory, plan)
    for state in stream(study, plan, state, floor):  # noqa: B020
        report(state)

    fields = _run_fields(study, theory, state, floor)
    fields["warnings"] = (*early_warnings, *fields["warnings"])
    return fields | _estimate_fields(study, theory, state, floor, sigma)


def _check_theory(study: Study, theory: Theory, plan: Plan, sigma: np.ndarray) -> None:
    """Refuse a fit that does not exist, with the most specific cause that can be found."""
    model = study.program.model
    if not all(np.isfinite(part).all() for part in (theory.observed.operator, theory.mean, theory.variance)):
        if model.rank is not None:
            measured_rank(model, study.data, sigma, model.rank, devices.local(study.devices)[0])
        raise InputError(
            "The fit is not finite on this record: its features overflow, the dictionary is undefined on "
            "it, or the estimator has no solution. Rescale the channels, or use least squares or a "
            "lower rank."
        )
    left = np.asarray(plan.centre.transform.left)[-study.sizes.order :, -study.sizes.order :]
    if study.program.eigenvectors and not left.any(axis=0).all():
        raise InputError(
            "Eigenvectors are not defined here, because some noise-free features are combinations of others. "
            "Leave out constant or duplicated channels, or give a rank."
        )


def _rounding_floor(study: Study, theory: Theory, plan: Plan) -> np.ndarray:
    """Return the variance that rounding alone gives each element of the operator."""
    scales = plan.centre.variance_scales()
    whitened = _CLOSED_FORM_ROUNDING if study.program.model.has_closed_form else _GRAM_ROUNDING
    if study.settings["dtype"] == "float32":
        largest = np.max(theory.variance / np.where(scales > 0, scales, np.inf))
        whitened = max(whitened, _FLOAT32_ROUNDING * float(largest))
    return whitened * scales


def _run_fields(study: Study, theory: Theory, state: State, floor: np.ndarray) -> Fields:
    """Return the fields that say how the Monte Carlo went, and its kept draws."""
    accumulator = state.accumulator
    finite = int(min(accumulator[name].count for name in BUILT_IN if name in accumulator))
    if finite < 2:
        raise InputError(
            f"Only {finite} of {state.done:,} realizations were finite. Lower sigma, use float64, or "
            "check that the dictionary is defined wherever the noise can reach."
        )
    late_warnings = []
    if finite < state.done:
        late_warnings.append(
            f"{state.done - finite:,} of {state.done:,} realizations were not finite and were left out "
            f"({state.done - int(accumulator['operator'].count):,} of them in K itself), so the spread may "
            "be understated."
        )
    error = worst_error(accumulator, floor)
    precision = study.settings["precision"]
    if precision is not None and error > precision:
        late_warnings.append(
            f"The precision {precision:g} was not reached: it is {error:.2g} at the cap of "
            f"{state.done:,} samples. Raise the cap."
        )

    k, p = theory.mean.shape
    draws = state.joined_draws()
    deviations = draws.get("operator", np.zeros((0, k, p)))
    eigenvalues = draws.get("eigenvalues", np.zeros((len(deviations), p), complex))
    is_finite = np.isfinite(deviations).all(axis=(1, 2)) & np.isfinite(eigenvalues).all(axis=1)
    if not is_finite.all():
        deviations = deviations[is_finite]
        eigenvalues = eigenvalues[is_finite]
    return {
        "sampler": study.program.sampler.name,
        "eigensolver": study.program.eigensolver,
        "samples": state.done,
        "failed": state.done - finite,
        "draws": np.asarray(theory.centre)[k - p :] + deviations[:, k - p :],
        "eigenvalue_draws": None if theory.eigenvalues is None else eigenvalues,
        "convergence": np.array(
            [*(row for row in state.convergence if row[0] < state.done), (state.done, error)]
        ),
        "warnings": late_warnings,
    }


def _estimate_fields(
    study: Study, theory: Theory, state: State, floor: np.ndarray, sigma: np.ndarray
) -> Fields:
    """Return the fields that hold the estimates and the verdicts on them."""
    accumulator = state.accumulator
    empirical = estimates.of_operator(theory, accumulator["operator"], floor)
    reason = verdicts.why_analytic_fails(study, theory, sigma)
    fields = {
        "features": study.features,
        "sigma": sigma,
        **_operator_fields(study, theory, empirical),
        "published": None if theory.published is None else Published(**theory.published._asdict()),
        "theory": "closed form" if study.program.model.has_closed_form else "autodiff",
        "basis": theory.basis,
        "statistics": estimates.of_other_statistics(accumulator),
        "verdicts": verdicts.on_operator(study, theory, empirical, floor, reason),
        "eigenvalues": None,
        "eigenvectors": None,
        "shapes": None,
    }
    if theory.eigenvalues is not None:
        moments = accumulator["eigenvalues"]
        spectrum = estimates.of_eigenvalues(theory, moments, study.record.dt)
        fields["eigenvalues"] = spectrum
        tolerance = study.settings["tolerance"]
        fields["verdicts"]["eigenvalues"] = verdicts.on_eigenvalues(
            spectrum, float(moments.count), tolerance, reason
        )
    if theory.eigenvectors is not None:
        fields["eigenvectors"] = estimates.of_eigenvectors(theory.eigenvectors, accumulator["eigenvectors"])
    if theory.mode_shapes is not None:
        grid = study.record.shape or (-1,)
        mean, variance = (np.reshape(part, (len(part), *grid)) for part in theory.mode_shapes)
        fields["shapes"] = Estimate(mean=mean, variance=variance)
    return fields


def _operator_fields(study: Study, theory: Theory, empirical: Empirical) -> Fields:
    """Return the fields of K and of the input matrix, which the engine holds as one array."""
    analytic = Estimate(mean=np.asarray(theory.mean), variance=np.asarray(theory.variance))
    input_rows = slice(len(study.input_names))
    state_rows = slice(len(study.input_names), None)

    def of_rows(rows: slice) -> Fields:
        return {
            "operator": theory.observed.operator[rows],
            "empirical": estimates.in_rows(empirical, rows),
            "analytic": estimates.in_rows(analytic, rows),
        }

    sources = None
    if theory.sources is not None:
        sources = Sources(**{name: part[state_rows] for name, part in theory.sources._asdict().items()})
    inputs = Inputs(names=study.input_names, **of_rows(input_rows)) if study.input_names else None
    return of_rows(state_rows) | {"inputs": inputs, "sources": sources}
