"""One noise level, from the set-up to the fields of its result."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import InputError
from .._montecarlo.checkpoint import State
from .._montecarlo.graph import Plan, Theory
from .._montecarlo.kernels import run_set_up
from .._montecarlo.precision import worst_error
from .._montecarlo.stream import stream
from .._montecarlo.study import Study
from .._progress import stage
from .._results.estimates import Empirical, Estimate, Inputs, Published, Sources
from .._runtime.devices import local
from . import driving, ranking, reasons, remarks, statistics

_FLOPS = 2e10  # a second, for the forecast


def _check(study: Study, theory: Theory, plan: Plan, sigma: np.ndarray) -> None:
    model = study.program.model
    if not all(np.isfinite(part).all() for part in (theory.observed.operator, theory.mean, theory.variance)):
        if model.rank is not None:
            ranking.measured_rank(model, study.data, sigma, model.rank, local(study.devices)[0])
        raise InputError(
            "The fit is not finite on this record: its features overflow, the dictionary is undefined on "
            "it, or the estimator has no solution. Rescale the channels, or use least squares or a "
            "lower rank."
        )
    if study.program.eigenvectors and not np.asarray(plan.frame.state.left).any(axis=0).all():
        raise InputError(
            "Eigenvectors are not defined here, because some noise-free features are combinations of others. "
            "Leave out constant or duplicated channels, or give a rank."
        )


def _rounding_floor(study: Study, plan: Plan) -> np.ndarray:
    """The variance that rounding alone gives an element."""
    left, back = np.asarray(plan.frame.left), np.asarray(plan.frame.back)
    scale = 1e-30 if study.program.model.closed_form else 1e-27
    return scale * np.outer(np.sum(left**2, axis=1), np.sum(back**2, axis=0))


def _convergence(state: State, error: float) -> np.ndarray:
    return np.array([*(row for row in state.convergence if row[0] < state.done), (state.done, error)])


def _operators(study: Study, theory: Theory, empirical: Empirical) -> dict[str, Any]:
    """K and the input matrix, which the engine holds as one."""
    analytic, names = (
        Estimate(mean=np.asarray(theory.mean), variance=np.asarray(theory.variance)),
        study.input_names,
    )

    def part(rows: slice) -> dict[str, Any]:
        estimates = {
            "empirical": statistics.in_rows(empirical, rows),
            "analytic": statistics.in_rows(analytic, rows),
        }
        return {"operator": theory.observed.operator[rows], **estimates}

    sources = None
    if theory.sources is not None:
        noise, tails, gain, offset = np.asarray(theory.sources)[:, len(names) :]
        sources = Sources(noise=noise, tails=tails, gain=gain, offset=offset)
    inputs = Inputs(names=names, **part(slice(len(names)))) if names else None
    return part(slice(len(names), None)) | {"inputs": inputs, "sources": sources}


def _shapes(study: Study, theory: Theory) -> Estimate | None:
    if theory.shapes is None:
        return None
    mean, variance = (np.reshape(part, (len(part), *(study.record.shape or (-1,)))) for part in theory.shapes)
    return Estimate(mean=mean, variance=variance)


def run_level(
    study: Study, sigma: np.ndarray, state: State, report: Callable[[State], None]
) -> dict[str, Any]:
    """Go on from `state`, and return the fields of a `Validation` that depend on the noise."""
    model = study.program.model
    smaller = "fewer --channels" if model.delays == 1 else "fewer --delays"
    remedy = f"{smaller} or a {'lower ' if model.rank else ''}--rank"
    with stage("working out the theory", seconds=study.work / _FLOPS, remedy=remedy):
        theory, plan = run_set_up(study, sigma)
    _check(study, theory, plan, sigma)
    floor, settings = _rounding_floor(study, plan), study.settings
    warnings = remarks.record_warnings(study, theory) + remarks.precision_warnings(study, plan)
    warnings += remarks.noise_warnings(study, theory, sigma) + driving.input_warnings(study, theory, sigma)
    for state in stream(study, plan, state, floor):  # noqa: B020
        report(state)

    tally = state.tally
    finite = 0 if tally is None else int(min(part.count for part in tally if part is not None))
    if tally is None or finite < 2:
        raise InputError(
            f"Only {finite} of {state.done:,} realizations were finite. Lower sigma, use float64, or "
            "check that the dictionary is defined wherever the noise can reach."
        )
    if finite < state.done:
        warnings.append(
            f"{state.done - finite:,} of {state.done:,} realizations were not finite and were left out "
            f"({state.done - int(tally.operator.count):,} of them in K itself), so the spread may "
            "be understated."
        )
    error = worst_error(tally, floor)
    if settings["precision"] is not None and error > settings["precision"]:
        warnings.append(
            f"The precision {settings['precision']:g} was not reached: it is {error:.2g} at the cap of "
            f"{state.done:,} samples. Raise the cap."
        )

    empirical = statistics.of_operator(theory, tally.operator, floor)
    verdicts, spectrum, vectors = (
        remarks.operator_verdicts(study, theory, empirical, floor, sigma),
        None,
        None,
    )
    if theory.eigenvalues is not None and tally.eigenvalues is not None:
        spectrum = statistics.of_eigenvalues(theory.eigenvalues, theory, tally.eigenvalues, study.record.dt)
        verdicts["eigenvalues"] = remarks.eigenvalue_verdict(
            spectrum,
            tally.eigenvalues.count,
            settings["tolerance"],
            reasons.why_analytic_fails(study, theory, sigma),
        )
    if theory.eigenvectors is not None and tally.eigenvectors is not None:
        vectors = statistics.of_eigenvectors(theory.eigenvectors, tally.eigenvectors)

    k, p = theory.mean.shape
    deviations, values = (
        state.joined_draws() if state.draws else (np.zeros((0, k, p)), np.zeros((0, p), complex))
    )
    good = np.isfinite(deviations).all(axis=(1, 2)) & (
        True if values is None else np.isfinite(values).all(axis=1)
    )
    if not good.all():
        deviations, values = deviations[good], None if values is None else values[good]
    return {
        "features": study.features,
        "sigma": sigma,
        **_operators(study, theory, empirical),
        "published": None if theory.published is None else Published(**theory.published._asdict()),
        "theory": "closed form" if study.program.model.closed_form else "autodiff",
        "eigenvalues": spectrum,
        "eigenvectors": vectors,
        "basis": theory.basis,
        "shapes": _shapes(study, theory),
        "verdicts": verdicts,
        "sampler": remarks.sampler_that_runs(study, theory),
        "eigensolver": study.program.eigensolver,
        "samples": state.done,
        "failed": state.done - finite,
        "draws": (np.asarray(theory.centre) + deviations)[:, k - p :],
        "eigenvalue_draws": None if spectrum is None else values,
        "convergence": _convergence(state, error),
        "warnings": tuple(warnings),
    }
