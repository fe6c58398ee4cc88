"""What `sweep` returns."""

import itertools
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._text import columns
from .base import Table
from .comparison import ADDED_NOISE, NOISE_ALREADY_THERE, Comparison
from .headline import OperatorError, Point, operator_error, share_text
from .tidy import tidy_tables
from .verdict import AGREES, DISAGREES, UNDECIDED, Verdict

LEVEL_NAMES = {"scales": "scale", "sigmas": "sigma", "snr": "snr_db"}
"""The name of the column of levels, by what was swept."""

THEORIES = ("analytic", "published")

# The printed table stops at about one screen. levels.csv has every point.
_POINTS_PRINTED = 40


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep(Comparison):
    """A validation at each of several noise levels, and perhaps of several record lengths.

    Its arrays are those of a `Validation`, with a leading axis of levels and a second one of any lengths.
    One level at one length is a point of the sweep.

    Attributes:
        axis: What was swept: "scales", "sigmas" or "snr".
        levels: Its values. For sigmas given by channel, their root mean square.
        lengths: The numbers of rows used, or None.
        verdicts: By theory, one for each level, or for each (level, length) with lengths varying fastest.
        sampler: The sampler that ran, in the same order.
        samples: The number of realizations at each point.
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
        """Return the ranges of levels over which a theory agrees. `length` is an index into `lengths`."""
        agrees = np.array([verdict.outcome == AGREES for verdict in self.verdicts[theory]])
        agrees_by_level = agrees.reshape(len(self.levels), -1)[:, length]
        ranges = []
        for is_agreement, group in itertools.groupby(np.argsort(self.levels), agrees_by_level.__getitem__):
            if is_agreement:
                levels = self.levels[list(group)]
                ranges.append((float(levels[0]), float(levels[-1])))
        return ranges

    def _length_count(self) -> int:
        return 1 if self.lengths is None else len(self.lengths)

    def _verdicts_at(self, theory: str, length: int) -> tuple[Verdict, ...]:
        """Return a theory's verdict at each level, for the record length with this index."""
        return self.verdicts[theory][length :: self._length_count()]

    def _with_rows(self, length: int) -> str:
        return "" if self.lengths is None else f" with {self.lengths[length]:,} rows"

    def _where_it_holds(self, theory: str, length: int) -> str:
        """Return a sentence on the levels at which a theory agrees, for one record length."""
        ranges = [
            f"{low:.3g} to {high:.3g}" if high > low else f"{low:.3g}"
            for low, high in self.holds(theory, length)
        ]
        outcomes = {verdict.outcome for verdict in self._verdicts_at(theory, length)}
        if theory not in self._theories():
            finding = "is not applicable to this fit"
        elif ranges:
            finding = f"holds for {LEVEL_NAMES[self.axis]} {' and '.join(ranges)}"
        elif outcomes == {DISAGREES}:
            finding = "fails at every level"
        elif outcomes == {UNDECIDED}:
            finding = "needs more --samples to be judged"
        else:
            finding = "is not shown to hold at any level"
        return f"The {theory} theory {finding}{self._with_rows(length)}."

    def _ranges(self) -> list[str]:
        lengths = range(self._length_count())
        return [self._where_it_holds(theory, length) for theory in THEORIES for length in lengths]

    def _derived(self) -> dict[str, Any]:
        return {"holds": self._ranges()}

    def _point_columns(self) -> dict[str, np.ndarray]:
        """Return the level, and any length, of each point."""
        if self.lengths is None:
            return {LEVEL_NAMES[self.axis]: self.levels}
        level, rows = np.meshgrid(self.levels, self.lengths, indexing="ij")
        return {LEVEL_NAMES[self.axis]: level, "rows": rows}

    def tables(self) -> dict[str, Table]:
        levels: dict[str, Any] = {name: value.ravel() for name, value in self._point_columns().items()}
        levels |= {"sampler": self.sampler, "samples": self.samples.ravel(), "failed": self.failed.ravel()}
        for theory, verdicts in self.verdicts.items():
            for field in ("outcome", "lowest", "highest", "worst"):
                levels[f"{theory}_{field}"] = [getattr(verdict, field) for verdict in verdicts]
        return {"levels": levels, **tidy_tables(self, self._point_columns())}

    def _error_at(self, point: int) -> OperatorError:
        index = np.unravel_index(point, self.samples.shape)
        squared_errors = self._squared_errors(self.empirical)
        return operator_error(self.operator[index], squared_errors[index], self.empirical.variance[index])

    def _headline(self) -> list[Point]:
        """Return how far K moves at the least and the most noise, on the longest record."""
        longest = 0 if self.lengths is None else int(self.lengths.argmax())
        quietest_first = np.argsort(-self.levels if self.axis == "snr" else self.levels)
        moves = []
        for level in dict.fromkeys(quietest_first[[0, -1]].tolist()):
            error = self._error_at(level * self._length_count() + longest)
            moves.append(f"by {share_text(error.total)} at {LEVEL_NAMES[self.axis]} {self.levels[level]:.3g}")
        record = f"the record{self._with_rows(longest)}"
        claim = f"Noise added to {record} moves the operator K {', and '.join(moves)}."
        detail = (
            "Part of that is scatter from one noisy record to the next, and part is a bias that all share."
        )
        return [Point(claim, detail), Point(ADDED_NOISE, NOISE_ALREADY_THERE)]

    def _rows(self, most: int | None = None) -> list[list[str]]:
        """Return headings, and a row of text for each of the first `most` points, or for all."""
        point_columns = self._point_columns()
        headings = [*point_columns, "K moves by", "scatter", "bias"]
        for theory in self._theories():
            headings += [theory, f"{theory} ratio"]
        rows = [headings]
        for point in range(self.samples.size)[:most]:
            row = [
                f"{values.flat[point]:,}" if name == "rows" else f"{values.flat[point]:.3g}"
                for name, values in point_columns.items()
            ]
            row += [share_text(share) for share in self._error_at(point)]
            for theory in self._theories():
                verdict = self.verdicts[theory][point]
                row += [verdict.outcome, verdict.ratios]
            rows.append(row)
        return rows

    def _overview(self) -> tuple[list[str], list[list[str]]]:
        points = (" ".join(point) for point in self._headline())
        return [self._title(), *points, *self._ranges()], self._rows(_POINTS_PRINTED)

    def describe(self) -> str:
        answer, scope = ("\n  ".join(point) for point in self._headline())
        table = columns(self._rows(_POINTS_PRINTED))
        hidden = self.samples.size - _POINTS_PRINTED
        if hidden > 0:
            table += f"\n{hidden} more {'is' if hidden == 1 else 'are'} not shown; see levels.csv."
        return "\n\n".join([self._title(), "\n".join([answer, *self._ranges(), scope]), table])

    def _method_notes(self) -> list[str]:
        counts = " to ".join(f"{count:,}" for count in sorted({self.samples.min(), self.samples.max()}))
        samplers = " and ".join(sorted(set(self.sampler)))
        return [
            f"The Monte Carlo fitted noisy copies of the record: {counts} realizations a level on "
            f"{self._devices()}, {samplers} sampler.",
            "The analytic theory is koopjax's own, and the published one is the paper's.",
            "A ratio is a theory's variance over the Monte Carlo's. The theory agrees if all are within "
            f"{100 * self.settings['tolerance']:g}% of 1.",
            "Every element of K is in elements.csv, at each level.",
        ]
