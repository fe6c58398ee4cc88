"""What `sweep` returns."""

import itertools
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._text import columns
from .base import Table
from .comparison import Comparison
from .tidy import tidy_tables
from .verdict import AGREES, DISAGREES, Verdict

LEVEL_NAMES = {"scales": "scale", "sigmas": "sigma", "snr": "snr_db"}
_MOST_ROWS = 40


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep(Comparison):
    """The arrays of a validation with a leading axis of levels, and a second one if lengths were swept.

    Attributes:
        axis: What was swept: "scales", "sigmas" or "snr".
        levels: Its values. For sigmas given by channel, their root mean square.
        lengths: The numbers of rows used, or None.
        verdicts: By theory, one for each level, or for each (level, length) with lengths varying fastest.
        sampler: The sampler that ran, in the same order.
        samples: The number of realizations of each.
        failed: How many of them were not finite.
    """

    kind: ClassVar[str] = "sweep"

    axis: str
    levels: np.ndarray
    lengths: np.ndarray | None
    verdicts: dict[str, tuple[Verdict, ...]]
    sampler: tuple[str, ...]
    samples: np.ndarray
    failed: np.ndarray

    def holds(self, theory: str = "analytic", length: int = -1) -> list[tuple[float, float]]:
        """The ranges of levels over which a theory agrees. `length` is an index into `lengths`."""
        agrees = np.array([verdict.outcome == AGREES for verdict in self.verdicts[theory]])
        agrees, order = agrees.reshape(len(self.levels), -1)[:, length], np.argsort(self.levels)
        runs = (list(run) for good, run in itertools.groupby(order, key=lambda k: agrees[k]) if good)
        return [(float(self.levels[run[0]]), float(self.levels[run[-1]])) for run in runs]

    def _ranges(self) -> list[str]:
        lines, name = [], LEVEL_NAMES[self.axis]
        lengths = [""] if self.lengths is None else [f" with {rows:,} rows" for rows in self.lengths]
        for theory, (k, where) in itertools.product(("analytic", "published"), enumerate(lengths)):
            spans = [
                f"{low:.3g}" + (f" to {high:.3g}" if high > low else "")
                for low, high in self.holds(theory, k)
            ]
            found = (
                f"holds for {name} {' and '.join(spans)}" if spans else "is not shown to hold at any level"
            )
            if all(verdict.outcome == DISAGREES for verdict in self.verdicts[theory][k :: len(lengths)]):
                found = "fails at every level"
            if theory == "published" and self.published is None:
                found = "is not applicable to this fit"
            lines.append(f"The {theory} theory {found}{where}.")
        return lines

    def _derived(self) -> dict[str, Any]:
        return {"holds": self._ranges()}

    def _leading(self) -> dict[str, np.ndarray]:
        if self.lengths is None:
            return {LEVEL_NAMES[self.axis]: self.levels}
        level, rows = np.meshgrid(self.levels, self.lengths, indexing="ij")
        return {LEVEL_NAMES[self.axis]: level, "rows": rows}

    def tables(self) -> dict[str, Table]:
        levels: dict[str, Any] = {name: value.ravel() for name, value in self._leading().items()}
        levels |= {"sampler": self.sampler, "samples": self.samples.ravel(), "failed": self.failed.ravel()}
        for theory, verdicts in self.verdicts.items():
            for field in ("outcome", "lowest", "highest", "worst"):
                levels[f"{theory}_{field}"] = [getattr(verdict, field) for verdict in verdicts]
        return {"levels": levels, **tidy_tables(self, self._leading())}

    def _rows(self) -> list[list[str]]:
        leading = self._leading()
        rows = [[*leading, "analytic", "÷ Monte Carlo", "published", "÷ Monte Carlo", "bias (sd)"]]
        bias = np.abs(self.empirical.bias).max(axis=(-2, -1)).ravel()
        for k in range(min(len(bias), _MOST_ROWS)):
            row = [f"{value.flat[k]:{'d' if name == 'rows' else '.3g'}}" for name, value in leading.items()]
            for theory in ("analytic", "published"):
                row += [self.verdicts[theory][k].outcome, self.verdicts[theory][k].ratios]
            rows.append([*row, f"{bias[k]:.3g}"])
        return rows

    def _overview(self) -> tuple[list[str], list[list[str]]]:
        return [self._title(), *self._ranges()], self._rows()

    def describe(self) -> str:
        unlisted = self.samples.size - _MOST_ROWS
        rest = f"\nand {unlisted} more in the table of levels" if unlisted > 0 else ""
        counts = " to ".join(f"{count:,}" for count in sorted({self.samples.min(), self.samples.max()}))
        samplers = " and ".join(sorted(set(self.sampler)))
        head = f"{counts} realizations a level {self._where()}, {samplers} sampler"
        return f"{self._title()}\n{head}\n\n{columns(self._rows())}{rest}\n\n" + "\n".join(self._ranges())
