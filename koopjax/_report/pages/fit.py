"""The report of `fit`."""

from collections.abc import Sequence

import numpy as np

from ..._results import fit_text
from ..._results.fit import Fit
from ..figures import fit, shapes
from ..parts import RECORD, Entry, Finding, Page, Table, numbers
from . import forecast

_MOST_ROWS = 30

_GALLERY = (
    *(entry._replace(applies=lambda result: result.prediction is not None) for entry in forecast.FIGURES),
    Entry(
        "correction",
        "Eigenvalues before and after the correction",
        fit.correction,
        "Sensor noise pulls the eigenvalues of plain least squares (crosses) towards zero, which looks like "
        "extra damping. The dots are corrected for it, and each ellipse holds the true eigenvalue with the "
        "stated probability. A mode on the dotted circle would never die away.",
    ),
    Entry(
        "operator",
        "The operator K",
        fit.operator,
        "An element carries the feature of its row to that of its column one step later. On the left the "
        "identity is subtracted, which leaves what changes in a step. On the right, a value beyond ±1 means "
        "that plain least squares lies outside the element's interval.",
    ),
    Entry(
        "shapes",
        "Mode shapes",
        shapes.shapes,
        "This is how strongly each channel takes part in a mode, with its interval. Channels of opposite "
        "sign swing against each other. Where the channels are few, each is scaled by its own motion, so "
        "that units do not matter; shapes.csv has them in their own units.",
    ),
    RECORD,
)

_TERMS = (
    ("operator K", "The matrix that carries one row of the record to the next: y ≈ xK."),
    ("eigenvalue, mode", "One pattern of motion of K. A complex pair of eigenvalues is an oscillation."),
    ("damping", "The damping ratio, which says how fast an oscillation dies away. Below zero it grows."),
    ("sensor noise, sigma", "Random errors of the readings, and their standard deviation."),
    ("process noise", "Random forces on the system itself, such as the changing loads of a power grid."),
    ("POD1, POD2, …", "The strongest directions of the record, in which a truncated K is expressed."),
    ("realization", "One simulated record, with fresh noise, on which the whole fit is repeated."),
)


def _findings(result: Fit) -> list[Finding]:
    of_forecast = [] if result.prediction is None else forecast.findings(result.prediction, result.record)
    return [*_about_operator(result), *of_forecast]


def _about_operator(result: Fit) -> list[Finding]:
    if not result.rank:
        return [Finding("bad", fit_text.headline(result))]
    tone = "plain" if result.reliable.any() and result.delays_needed is None else "bad"
    return [
        Finding(tone, fit_text.headline(result), fit_text.meaning(result)),
        Finding("plain", fit_text.about_operator(result)),
    ]


def _as_columns(rows: list[list[str]]) -> dict[str, Sequence[str]]:
    return {heading: cells for heading, *cells in zip(*rows, strict=True)}


def _tables(result: Fit) -> list[Table]:
    tables = [] if result.prediction is None else [forecast.table(result.prediction, result.record)]
    oscillations = fit_text.oscillations(result)[:_MOST_ROWS]
    if oscillations.size:
        note = (
            "“Uncorrected” is the damping by plain least squares, and “error” splits the variance of the "
            "damping between its two causes. eigenvalues.csv holds every eigenvalue."
        )
        note = " ".join([note, *fit_text.doubts_explained(result, oscillations)])
        tables.append(Table("Oscillations", note, _as_columns(fit_text.mode_rows(result, oscillations))))
    real = np.flatnonzero(result.eigenvalues.imag == 0)[:_MOST_ROWS]
    if real.size:
        columns: dict[str, Sequence[str]] = {
            "eigenvalue": numbers(result.eigenvalues.real[real], 5),
            "low": numbers(result.eigenvalue_interval.real[real, 0], 5),
            "high": numbers(result.eigenvalue_interval.real[real, 1], 5),
            "uncorrected": numbers(result.uncorrected_eigenvalues.real[real], 5),
            "reliable": [f"no: {result.doubts[index]}" if result.doubts[index] else "yes" for index in real],
        }
        note = " ".join(
            ["These are motions that decay without swinging.", *fit_text.doubts_explained(result, real)]
        )
        tables.append(Table("Real eigenvalues", note, columns))
    return tables


def _run(result: Fit) -> dict[str, str]:
    return {"realizations": f"{result.samples:,}", "sampler": result.sampler, "sigma": result.sigma_source}


def _channels(result: Fit) -> dict[str, np.ndarray]:
    return {"standard error of sigma": result.sigma_error}


PAGE = Page("The operator behind the record", _findings, _GALLERY, _tables, _run, _channels, _TERMS)
