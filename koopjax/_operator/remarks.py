"""Verdicts with their reasons, and warnings about the record and the arithmetic."""

import dataclasses
from functools import partial

import jax
import numpy as np

from .._montecarlo.graph import Plan, Theory
from .._montecarlo.kernels import chunk_runner
from .._montecarlo.study import Study
from .._results.comparison import element_name
from .._results.estimates import Eigenvalues, Empirical
from .._results.verdict import DISAGREES, NOT_APPLICABLE, Verdict, judge, variance_error
from .._runtime.devices import local
from .._text import listing
from . import reasons

_EIGENVALUE_FLOOR = 1e-28  # a variance below this is the rounding of the eigensolver
_PROBES = 256


def _explained(verdict: Verdict, reason: str) -> Verdict:
    return dataclasses.replace(verdict, reason=reason) if verdict.outcome == DISAGREES else verdict


def operator_verdicts(
    study: Study, theory: Theory, empirical: Empirical, floor: np.ndarray, sigma: np.ndarray
) -> dict[str, Verdict]:
    def compare(variance: jax.Array) -> Verdict:
        expected = np.asarray(variance)
        compared = np.isfinite(expected) & (np.maximum(expected, empirical.variance) > floor)
        name, tolerance = (
            partial(element_name, study.features, inputs=study.input_names),
            study.settings["tolerance"],
        )
        return judge(expected, empirical.variance, empirical.variance_error, tolerance, name, compared)

    analytic = _explained(
        compare(theory.variance),
        reasons.why_analytic_fails(study, theory, sigma),
    )
    if theory.published is None:
        published = Verdict(NOT_APPLICABLE, reason="It covers only least-squares DMD and quadratic EDMD.")
    else:
        published = _explained(
            compare(theory.published.variance), reasons.why_published_fails(study, float(theory.noise_share))
        )
    return {"analytic": analytic, "published": published}


def eigenvalue_verdict(spectrum: Eigenvalues, count: float, tolerance: float, reason: str) -> Verdict:
    expected, found = (
        np.diagonal(law.covariance, 0, 1, 2) for law in (spectrum.analytic, spectrum.empirical)
    )
    # A pair counts once, and a real eigenvalue has no imaginary part to compare.
    upper = spectrum.analytic.mean.imag
    compared = (
        spectrum.reliable[:, None]
        & np.stack([upper >= 0, upper > 0], axis=1)
        & (expected > _EIGENVALUE_FLOOR)
    )
    if not compared.any():
        return Verdict(NOT_APPLICABLE, reason="No eigenvalue both varies and stands clear of the others.")
    error = variance_error(spectrum.kurtosis, count)
    verdict = judge(
        expected, found, error, tolerance, lambda k, part: f"{('Re', 'Im')[part]} λ{k + 1}", compared
    )
    verdict = _explained(verdict, reason)
    if crowded := int(np.sum(~spectrum.reliable)):
        left_out = (
            f"{crowded} of {len(upper)} are too crowded or too weak for first order, and were not compared."
        )
        verdict = dataclasses.replace(verdict, reason=f"{verdict.reason} {left_out}".strip())
    return verdict


def record_warnings(study: Study, theory: Theory) -> list[str]:
    values, names, warnings = study.record.values, study.record.channels, []
    features, dependent = np.array(study.input_names + study.features), np.asarray(theory.observed.dependent)
    # Most channels differ within their first rows, which spares a pass over a long record.
    suspects = np.flatnonzero((values[:50] == values[0]).all(axis=0))
    suspects = suspects[suspects < len(names) - study.record.inputs]
    constant = [names[c] for c in suspects[(values[:, suspects] == values[0, suspects]).all(axis=0)]]
    if constant and values.any():
        warnings.append(f"Constant channels, which carry no dynamics: {listing(constant)}.")
    if dependent.any() and values.any():
        seen: dict[bytes, str] = {}
        for name, column in zip(names, values.T, strict=True):
            if (first := seen.setdefault(column.tobytes(), name)) != name:
                warnings.append(f"Channel {name!r} duplicates {first!r}.")
        warnings.append(
            f"These features are combinations of others: {listing(features[dependent].tolist())}. "
            "The operator is the minimum-norm one. Leave out redundant channels, or give a rank."
        )
    if theory.published is not None and (silent := np.isinf(theory.published.pinv_variance)).any():
        warnings.append(
            f"The published formula divides by the noise of {listing(features[silent].tolist())}, "
            "which is nil. Those rows of its variance are infinite, and were not compared."
        )
    return warnings


def sampler_that_runs(study: Study, theory: Theory) -> str:
    program = study.program
    if program.sampler != "auto":
        return program.sampler
    return "compressed" if theory.load is not None and theory.load <= program.recipe.most_load else "direct"


def noise_warnings(study: Study, theory: Theory, sigma: np.ndarray) -> list[str]:
    program, law, warnings = study.program, study.program.model.distribution, []
    if program.sampler == "compressed" and theory.load is not None and theory.load > program.recipe.most_load:
        warnings.append(
            "The compressed sampler was asked for, but noise fills too many directions for so few rows, "
            "so its variances may be off by more than a few percent. Use sampler 'auto'."
        )
    if reasons.below_rounding(study, sigma):
        warnings.append(
            "Sigma is at the floating-point resolution of the record, so the Monte Carlo's spread may be "
            "its own rounding. Give the sensors' real sigma."
        )
    if swamped := reasons.swamped_by_gain(study, sigma):
        warnings.append(
            f"The gain errors of {listing(swamped)} are so much larger than their motion that the fit loses "
            "its precision, and its variances may be too large. Use detrend 'mean'."
        )
    if law.kind == "student" and law.numbers[0] <= 8 and not program.model.linear:
        warnings.append(
            f"Student's t with {law.numbers[0]:g} degrees of freedom has no eighth moment, so the products "
            "of this dictionary's features have no variance. K keeps one, but rare draws rule it, and both "
            "the theory and the Monte Carlo are rough. Use more than 8 degrees, or outliers:SHARE:SIZE."
        )
    return warnings


def precision_warnings(study: Study, plan: Plan) -> list[str]:
    """Repeat a few float32 realizations in float64, from the same random numbers."""
    if study.settings["dtype"] == "float64":
        return []
    if not study.program.model.closed_form:
        return [
            "float32 covers only least-squares DMD and quadratic EDMD under white Gaussian noise, "
            "so this fit ran in float64."
        ]
    probe = dataclasses.replace(
        study, devices=(local(study.devices)[0],), keep=_PROBES, chunk=min(study.chunk, _PROBES)
    )

    def draws(dtype: str) -> list[np.ndarray]:
        run = chunk_runner(
            dataclasses.replace(probe, program=dataclasses.replace(probe.program, dtype=dtype)), plan
        )
        parts = [run(start, _PROBES)[1] or () for start in range(0, _PROBES, probe.chunk)]
        return [np.concatenate(part) for part in zip(*parts, strict=True) if part[0] is not None]

    warnings = []
    for name, narrow, wide in zip(
        ("elements of K", "eigenvalues"), draws("float32"), draws("float64"), strict=False
    ):
        spread = wide.std(axis=0)
        # A few bad realizations can supply most of a variance. A large error is only a swapped match.
        error = np.abs(narrow - wide)
        rounding = np.sqrt(np.mean(np.where(error < 1e-3 * np.abs(wide), error, 0) ** 2, axis=0))
        resolved = np.maximum(np.median(error, axis=0), rounding) <= 0.05 * spread
        if blurred := int(np.sum(~resolved & (spread > 0))):
            warnings.append(
                f"float32 rounding exceeds 5% of the spread of {blurred} {name}. Use dtype float64."
            )
    return warnings
