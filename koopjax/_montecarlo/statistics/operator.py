"""The elements of the operator, as a statistic."""

from typing import NamedTuple

from .base import Batch, Centre, Evaluated


class OperatorStatistic(NamedTuple):
    """Accumulates and keeps K − K̄, with the rows of any input matrix first."""

    @classmethod
    def prepare(cls, centre: Centre) -> "OperatorStatistic":
        return cls()

    def evaluate(self, batch: Batch) -> Evaluated:
        return Evaluated(batch.deviations, kept=batch.deviations)
