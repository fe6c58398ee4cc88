"""What `validate` returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from .._text import columns, with_spread
from .base import Table
from .comparison import ADDED_NOISE, NOISE_ALREADY_THERE, Comparison, element_name, ratio
from .estimates import Eigenvalues
from .headline import Point, headline
from .law_checks import LawVerdict, SpectralDraws, check_laws, spectral_draws
from .tidy import tidy_tables
from .verdict import Verdict

# The printed table has this many rows, a pair counting once. eigenvalues.csv has them all.
_EIGENVALUES_PRINTED = 4

# What the printed text calls each entry of `verdicts`, in the order in which it lists them.
_FORMULAS = {"analytic": "analytic", "eigenvalues": "analytic, eigenvalues", "published": "published"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation(Comparison):
    """How noise of one size, added to the record, moves K: by the Monte Carlo and by both theories.

    Attributes:
        verdicts: Whether each theory agrees with the Monte Carlo: "analytic" and "published" for the
            elements of K, and "eigenvalues" for the analytic theory of those.
        sampler: The sampler that ran.
        eigensolver: "jax", "lapack", "aberth" (which "auto" may pick on a CPU), or None without eigenvalues.
        samples: The number of realizations drawn.
        failed: How many of them had no finite operator or eigenvalues, and were left out of those moments.
        draws: The first realizations of K, for plots.
        eigenvalue_draws: Their eigenvalues, in the order of `eigenvalues`.
        convergence: Rows of (realizations, the largest relative standard error of a variance).
        delays_needed: If the record oscillates but this fit cannot hold the oscillation, the number of
            delays that would. Otherwise None.
    """

    kind: ClassVar[str] = "validate"

    verdicts: dict[str, Verdict]
    sampler: str
    eigensolver: str | None
    samples: int
    failed: int
    draws: np.ndarray
    eigenvalue_draws: np.ndarray | None
    convergence: np.ndarray
    delays_needed: int | None = None

    @cached_property
    def _spectral_draws(self) -> SpectralDraws:
        return spectral_draws(self.draws, None if self.published is None else self.published.variance)

    @cached_property
    def law_verdicts(self) -> dict[str, LawVerdict]:
        """The paper's Marchenko–Pastur and Haar laws against `draws`, by what was compared."""
        if self.published is None or self.eigenvalues is None or len(self.draws) < 2:
            return {}
        return check_laws(self._spectral_draws, self.settings["tolerance"])

    def _derived(self) -> dict[str, Any]:
        return {"law_verdicts": self.law_verdicts}

    def tables(self) -> dict[str, Table]:
        return tidy_tables(self, {})

    def _headline(self) -> list[Point]:
        """Return the findings that open the printed text and the report, and what they do not cover."""
        return [*headline(self, self.delays_needed), Point(ADDED_NOISE, NOISE_ALREADY_THERE)]

    def _overview(self) -> tuple[list[str], list[list[str]]]:
        rows = self._verdict_rows() if self.eigenvalues is None else _eigenvalue_rows(self.eigenvalues)
        return [self._title(), *(" ".join(point) for point in self._headline())], rows

    def describe(self) -> str:
        points = ("\n  ".join(filter(None, point)) for point in self._headline())
        paragraphs = [self._title(), "\n".join(points)]
        if self.eigenvalues is not None:
            paragraphs.append(_eigenvalue_paragraph(self.eigenvalues))
        paragraphs.append(self._verdict_paragraph())
        return "\n\n".join(paragraphs)

    def _named_verdicts(self) -> dict[str, Verdict]:
        return {label: self.verdicts[name] for name, label in _FORMULAS.items() if name in self.verdicts}

    def _verdict_rows(self) -> list[list[str]]:
        rows = [["formula", "verdict", "variance ÷ Monte Carlo's", "farthest off at"]]
        for label, verdict in self._named_verdicts().items():
            rows.append([label, verdict.outcome, verdict.ratios, verdict.worst])
        return rows

    def _verdict_paragraph(self) -> str:
        question = (
            "Do the formulas predict the scatter? One agrees if all its variances are within "
            f"{100 * self.settings['tolerance']:g}% of the Monte Carlo's."
        )
        reasons = [
            f"  {label}: {verdict.reason}"
            for label, verdict in self._named_verdicts().items()
            if verdict.reason
        ]
        return "\n".join([question, columns(self._verdict_rows()), *reasons])

    def _method_notes(self) -> list[str]:
        measured = self.empirical
        row, column = np.unravel_index(np.abs(measured.bias).argmax(), measured.bias.shape)
        element = element_name(self.features, int(row), int(column))
        error_ratio = ratio(measured.mean_square_error, measured.variance)[row, column]
        return [
            f"The Monte Carlo fitted noisy copies of the record: {self.samples:,} realizations on "
            f"{self._devices()}, {self.sampler} sampler.",
            "The scatter, and the ± of a frequency or a damping, is one standard deviation over those fits.",
            f"The analytic formula is koopjax's own ({self.theory}), and the published one is the paper's.",
            f"The largest bias is {abs(measured.bias[row, column]):.3g} standard deviations, at "
            f"{element}, where the mean square error (the paper's R) is {error_ratio:.3g} times the "
            "variance.",
            "Every element of K is in elements.csv, with its bias and its variance by each formula.",
        ]


def _eigenvalue_rows(spectrum: Eigenvalues) -> list[list[str]]:
    """Return headings, and a row of the Monte Carlo's moments for each real eigenvalue or conjugate pair."""
    moments = spectrum.empirical
    frequency_heading = [] if moments.frequency is None else ["frequency (Hz)"]
    rows = [["eigenvalue", "scatter", *frequency_heading, "damping (%)", "confused with another"]]
    for index in np.flatnonzero(spectrum.analytic.mean.imag >= 0).tolist():
        is_pair = bool(spectrum.analytic.mean[index].imag)
        row = [mean_eigenvalue_text(spectrum, index), f"{np.sqrt(moments.variance[index]):.2g}"]
        if moments.frequency is not None and moments.frequency_variance is not None:
            frequency = with_spread(moments.frequency[index], np.sqrt(moments.frequency_variance[index]))
            row.append(frequency if is_pair else "")
        damping = with_spread(100 * moments.damping[index], 100 * np.sqrt(moments.damping_variance[index]))
        rows.append([*row, damping if is_pair else "", f"{spectrum.ambiguous[index]:.1%} of fits"])
    return rows


def mean_eigenvalue_text(spectrum: Eigenvalues, index: int) -> str:
    """Return the Monte Carlo's mean of one eigenvalue as text, with its conjugate if it has one."""
    mean = spectrum.empirical.mean[index]
    imaginary = f" ± {abs(mean.imag):.6f}j" if spectrum.analytic.mean[index].imag else ""
    return f"{mean.real:.6f}{imaginary}"


def _eigenvalue_paragraph(spectrum: Eigenvalues) -> str:
    headings, *rows = _eigenvalue_rows(spectrum)
    lines = [
        "The eigenvalues of K under the added noise, largest first:",
        columns([headings, *rows[:_EIGENVALUES_PRINTED]]),
    ]
    hidden = len(rows) - _EIGENVALUES_PRINTED
    if hidden > 0:
        lines.append(f"{hidden} more {'is' if hidden == 1 else 'are'} not shown; see eigenvalues.csv.")
    return "\n".join(lines)
