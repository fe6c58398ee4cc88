"""The statistics of K that are computed for each realization and accumulated, and their registry.

To add one, write a file with a class that follows `Statistic`, and add one line to `STATISTICS`. Its mean and
variance then appear in the `statistics` of every result, and checkpoints hold its moments. docs/extending.md
has an example.
"""

from .base import Batch, Centre, Draws, Evaluated, Statistic
from .eigenvalues import EigenvalueStatistic
from .eigenvectors import EigenvectorStatistic
from .operator import OperatorStatistic

__all__ = ["BUILT_IN", "STATISTICS", "Batch", "Centre", "Draws", "Evaluated", "Statistic"]

STATISTICS: dict[str, type[Statistic]] = {
    "operator": OperatorStatistic,
    "eigenvalues": EigenvalueStatistic,
    "eigenvectors": EigenvectorStatistic,
}
"""The statistics by name. Checkpoints store their arrays under these names, so a name never changes."""

BUILT_IN = ("operator", "eigenvalues", "eigenvectors")
"""Those that have fields of their own in a result."""
