"""Figures of a result, and the report that holds them.

Each function takes a result and returns a `matplotlib.figure.Figure`. None uses pyplot or changes
matplotlib's settings. A result that lacks what a figure shows raises `InputError`, with the remedy.

    result      figures
    fit         correction, operator, shapes
    forecast    forecast, forecast_check
    validate    agreement, densities, variances, eigenvalues, eigenvalue_densities, eigenvalue_moments,
                eigenvectors, convergence, and with a rank shapes
    sweep       sweep, sweep_modes
    modes       spectrum, stabilization, damping, shapes
    track       damping_over_time, spectrogram
    budget      budget
    any         record, and `report`, which writes the page and all of its figures to a folder
"""

from ._report.figures.budget import budget
from ._report.figures.densities import densities
from ._report.figures.eigenvalues import eigenvalues
from ._report.figures.fit import correction, operator
from ._report.figures.forecast import forecast, forecast_check
from ._report.figures.modes import damping
from ._report.figures.published_laws import eigenvalue_densities, eigenvalue_moments, eigenvectors
from ._report.figures.record import record
from ._report.figures.shapes import shapes
from ._report.figures.spectrum import spectrum, stabilization
from ._report.figures.sweep import sweep, sweep_modes
from ._report.figures.track import damping_over_time, spectrogram
from ._report.figures.variances import agreement, convergence, variances
from ._report.write import write_report as report

__all__ = [
    "agreement",
    "budget",
    "convergence",
    "correction",
    "damping",
    "damping_over_time",
    "densities",
    "eigenvalue_densities",
    "eigenvalue_moments",
    "eigenvalues",
    "eigenvectors",
    "forecast",
    "forecast_check",
    "operator",
    "record",
    "report",
    "shapes",
    "spectrogram",
    "spectrum",
    "stabilization",
    "sweep",
    "sweep_modes",
    "variances",
]
