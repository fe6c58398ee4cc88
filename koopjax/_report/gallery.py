"""Which figures a report has, in order, and how to read each."""

from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from .._results.base import Result
from .._results.sweep import Sweep
from .figures import budget, densities, eigenvalues, laws, modes, record, sweep, variances


class Entry(NamedTuple):
    name: str  # of the file
    heading: str
    draw: Callable[[Any], Figure]
    caption: str


def _by_length(result: Sweep) -> Figure:
    return sweep.sweep(result, level=len(result.levels) // 2)


_RECORD = Entry(
    "record",
    "The record",
    record.record,
    "Channels with a polynomial trend (left), and what the trend leaves (right). A residual that swings "
    "smoothly, or far beyond the noise, is dynamics rather than sensor noise.",
)
_LENGTHS = Entry(
    "sweep_lengths",
    "Against record length",
    _by_length,
    "The same panels against the number of rows, at the middle level of noise.",
)
_GALLERIES = {
    "validate": (
        Entry(
            "agreement",
            "Theory against Monte Carlo",
            variances.agreement,
            "Each point is one element of K, and a theory that holds lies on the line. The right panel "
            "magnifies the analytic theory against the tolerance; bars, where drawn, are two standard "
            "errors.",
        ),
        Entry(
            "densities",
            "Densities of the elements",
            densities.densities,
            "A theory that holds traces the histogram. Each panel gives the Monte Carlo's mean ± standard "
            "deviation on the left and, on the right, how many times wider the published law is and how "
            "far off centre.",
        ),
        Entry(
            "variances",
            "Variances and their ratios",
            variances.variances,
            "Above, each element's variance; below, ratios to the Monte Carlo's, where pale is agreement "
            "and dark grey is zero or infinite. The paper's R is variance plus squared bias, so its panel "
            "shows where bias dominates.",
        ),
        Entry(
            "eigenvalues",
            "Eigenvalue clouds",
            eigenvalues.eigenvalues,
            "Each grey point is an eigenvalue of one realization, and an analytic ellipse should hold 95% "
            "of its cloud. Close-ups are centred on the analytic mean; a dashed law is one whose "
            "neighbours are too near for first order.",
        ),
        Entry(
            "eigenvalue_densities",
            "Densities of the eigenvalues",
            laws.eigenvalue_densities,
            "The paper takes eigenvalues, in descending order of real part, to follow the root of a "
            "Marchenko–Pastur law (top). That law describes singular values (bottom), and those only with "
            "no signal and equal sigmas.",
        ),
        Entry(
            "eigenvalue_moments",
            "Moments of the eigenvalues",
            laws.eigenvalue_moments,
            "The first four raw moments of the largest value, the second largest, and so on. Where the "
            "published law holds, the Monte Carlo's points lie on its dashed line.",
        ),
        Entry(
            "eigenvectors",
            "Eigenvector clouds",
            laws.eigenvectors,
            "Magnitudes of the two heaviest entries of unit eigenvectors, numbered by descending real "
            "part, with a point for each realization. The paper's Haar law scatters them evenly, as on the "
            "right; tight clusters mean that the signal fixes the vectors.",
        ),
        Entry(
            "convergence",
            "Convergence",
            variances.convergence,
            "How well the Monte Carlo knows its least certain variance. The error falls as 1/√N, so "
            "halving it takes four times the realizations; a curve far above the dashed line means heavy "
            "tails.",
        ),
        _RECORD,
    ),
    "sweep": (
        Entry(
            "sweep",
            "Variance, bias and ratio",
            sweep.sweep,
            "Below, the lowest and highest ratio of theory to Monte Carlo, with filled markers where the "
            "verdict is “agrees”. Above, the variances themselves and the bias, which outweighs the spread "
            "once it passes 1.",
        ),
        _LENGTHS,
        Entry(
            "sweep_modes",
            "Frequency and damping",
            sweep.sweep_modes,
            "Each row follows one mode through the sweep: a drift of the mean is bias, and the bars are "
            "spread. The analytic spread is left out where first order does not hold.",
        ),
        _RECORD,
    ),
    "modes": (
        Entry(
            "damping",
            "Damping against frequency",
            modes.damping,
            "Modes are numbered by importance, and those below 0 grow. An ellipse holds the true frequency "
            "and damping together, allowing for sensor noise alone; hollow markers carry a flag.",
        ),
        Entry(
            "shapes",
            "Mode shapes",
            modes.shapes,
            "Each spoke is a channel: those that point the same way swing together, and opposite ones "
            "swing against each other. Beside it are the largest channels, with their intervals.",
        ),
        _RECORD._replace(
            heading="The fit over the record",
            caption="The fitted modes over the record (left), and what they leave (right). In a good fit "
            "the residual has no pattern, and about 95% of it stays within ±2σ.",
        ),
    ),
    "budget": (
        Entry(
            "budget",
            "The plan",
            budget.budget,
            "Above, the interval today and with the planned sensors. Below, what each channel adds to "
            "today's variance, and the factor on its sigma: points left of 1 are sensors to improve.",
        ),
        _RECORD,
    ),
}

NAMES = frozenset(entry.name for entries in _GALLERIES.values() for entry in entries)


def gallery(result: Result) -> list[Entry]:
    two_axes = isinstance(result, Sweep) and result.samples.ndim == 2 and min(result.samples.shape) > 1
    return [entry for entry in _GALLERIES[result.kind] if entry is not _LENGTHS or two_axes]
