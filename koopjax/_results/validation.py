"""What `validate` returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from .._text import columns, with_spread
from .base import Table
from .comparison import Comparison, element_name, ratio
from .estimates import Eigenvalues
from .headline import headline
from .law_checks import LawVerdict, SpectralDraws, check_laws, spectral_draws
from .tidy import tidy_tables
from .verdict import Verdict

_EIGENVALUES_SHOWN = 4
_LABELS = {"eigenvalues": "analytic, eigenvalues"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation(Comparison):
    """Both theories beside the Monte Carlo, at one noise level.

    Attributes:
        verdicts: For "analytic" and "published", and for the analytic law of the "eigenvalues".
        sampler: The sampler that ran.
        eigensolver: "jax", "lapack", "aberth" (which "auto" may pick on a CPU), or None without eigenvalues.
        samples: The number of realizations drawn.
        failed: How many of them had no finite operator or eigenvalues, and were left out of those moments.
        draws: The first realizations of K, for plots.
        eigenvalue_draws: Their eigenvalues, in the order of `eigenvalues`.
        convergence: Rows of (realizations, the largest relative standard error of a variance).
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

    def _verdict_rows(self) -> list[list[str]]:
        rows = [[_LABELS.get(name, name), v.outcome, v.ratios, v.worst] for name, v in self.verdicts.items()]
        return [["variance", "verdict", "theory ÷ Monte Carlo", "worst element"], *rows]

    def _overview(self) -> tuple[list[str], list[list[str]]]:
        rows = self._verdict_rows() if self.eigenvalues is None else _spectrum(self.eigenvalues)
        return [self._title(), *(" ".join(point) for point in headline(self))], rows

    def describe(self) -> str:
        points = ("\n  ".join(filter(None, point)) for point in headline(self))
        parts = [self._title(), "\n".join(points)]
        if self.eigenvalues is not None:
            heading, *rows = _spectrum(self.eigenvalues)
            rest = f"\nand {len(rows) - _EIGENVALUES_SHOWN} smaller" if len(rows) > _EIGENVALUES_SHOWN else ""
            parts.append(columns([heading, *rows[:_EIGENVALUES_SHOWN]]) + rest)
        run = (
            f"{self.samples:,} realizations {self._where()}, {self.sampler} sampler; "
            f"analytic theory by {self.theory}"
        )
        reasons = [f"{_LABELS.get(name, name)}: {v.reason}" for name, v in self.verdicts.items() if v.reason]
        parts += [f"{run}\n{columns(self._verdict_rows())}", "\n".join([*reasons, self._bias()])]
        return "\n\n".join(parts)

    def _bias(self) -> str:
        measured = self.empirical
        row, column = np.unravel_index(np.abs(measured.bias).argmax(), measured.bias.shape)
        excess = ratio(measured.mean_square_error, measured.variance)[row, column]
        name = element_name(self.features, int(row), int(column))
        return (
            f"bias: up to {abs(measured.bias[row, column]):.3g} standard deviations ({name}), "
            f"where the mean square error (the paper's R) is {excess:.3g} × the variance."
        )


def _with_spread(value: float, variance: float) -> str:
    return with_spread(value, np.sqrt(variance))


def _spectrum(spectrum: Eigenvalues) -> list[list[str]]:
    law, hertz = spectrum.empirical, spectrum.empirical.frequency is not None
    upper = np.flatnonzero(spectrum.analytic.mean.imag >= 0)
    rows = [
        ["eigenvalue (mean)", "± 1 sd", *(["frequency (Hz)"] if hertz else []), "damping (%)", "ambiguous"]
    ]
    for k in upper:
        value = law.mean[k]
        pair = f" ± {abs(value.imag):.6f}j" if spectrum.analytic.mean[k].imag else ""
        row = [f"{value.real:.6f}{pair}", f"{np.sqrt(law.variance[k]):.2g}"]
        if law.frequency is not None and law.frequency_variance is not None:
            row.append(_with_spread(law.frequency[k], law.frequency_variance[k]) if pair else "")
        row.append(_with_spread(100 * law.damping[k], 1e4 * law.damping_variance[k]) if pair else "")
        rows.append([*row, f"{spectrum.ambiguous[k]:.1%}"])
    return rows
