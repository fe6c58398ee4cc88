"""What `Fit.forecast` returns: the readings to come, with a band, and how that band did on the record."""

from dataclasses import dataclass, fields
from enum import StrEnum
from typing import ClassVar

import numpy as np

from .._io.record import Record
from . import forecast_text
from .base import Result, Table


class BandDoubt(StrEnum):
    """Why a forecast's band may not hold."""

    UNCHECKED = "unchecked"
    CHANGING = "changing"
    BEYOND_CHECK = "beyond check"
    UNUSUAL_START = "unusual start"
    GROWING = "growing"


@dataclass(frozen=True, eq=False, kw_only=True)
class Backtest:
    """How forecasts from earlier rows of the record did.

    Errors are root mean squares over origins and channels, in units of each channel's standard deviation.

    Attributes:
        origins: The number of rows from which a forecast was made.
        steps: The steps ahead at which they were checked: all of the first, and then ever fewer.
        held: The share of the readings that the band held, after it was corrected by these same errors.
        held_uncorrected: The share that the model's own band held.
        held_late: The share in the last third of the record, under a band corrected by the rest alone.
        held_by_step: `held` for each of `steps`.
        uncorrected_by_step: `held_uncorrected` for each of `steps`.
        widening: The mean factor by which the errors changed the band's width.
        error: The forecast's, for each of `steps`.
        error_of_operator: That of the operator's forecast alone.
        error_of_mean: That of forecasting the record's mean.
        error_of_last_value: That of forecasting that nothing changes.
        useful_steps: The horizon up to which the forecast beats both of those.
        useful_steps_of_operator: The same for the operator's forecast alone.
        operator_weight: The mean weight of that in the forecast. It is below 1 only where the operator
            describes the record poorly, and autoregressions of the readings have the rest.
    """

    origins: int
    steps: np.ndarray
    held: float
    held_uncorrected: float
    held_late: float
    held_by_step: np.ndarray
    uncorrected_by_step: np.ndarray
    widening: float
    error: np.ndarray
    error_of_operator: np.ndarray
    error_of_mean: np.ndarray
    error_of_last_value: np.ndarray
    useful_steps: int
    useful_steps_of_operator: int
    operator_weight: float


@dataclass(frozen=True, eq=False, kw_only=True)
class VarianceShares:
    """The causes of the band, as shares of its variance at each step, on average over the channels.

    Attributes:
        operator: The error of the operator and of the equilibrium.
        start: The error of the starting state. Under random forces, only what a longer filter would remove.
        noise: The random forces and the sensor noise to come.
    """

    operator: np.ndarray
    start: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Prediction:
    """A forecast's numbers without its record, which is how the command stores them within a fit.

    Attributes:
        time: The time of each step, on the clock of the readings that it starts from.
        mean: Steps × channels, in the record's own units. The inputs are not among the channels.
        interval: Where each reading to come lies with probability `level`, as (low, high) on a last axis.
        level: That of the fit.
        check: How such forecasts did on the record, or None if it is too short to tell.
        doubts: A word for each reason why the band may not hold. The warnings explain them.
        shares: The causes of the band.
        samples: The number of the fit's realizations that were rolled forward.
        start_row: The record's row after which the forecast begins, or None if it follows new readings.
        recent_time: The time of the last readings before the forecast.
        recent: Those readings.
    """

    time: np.ndarray
    mean: np.ndarray
    interval: np.ndarray
    level: float
    check: Backtest | None
    doubts: tuple[str, ...]
    shares: VarianceShares
    samples: int
    start_row: int | None
    recent_time: np.ndarray
    recent: np.ndarray

    def tables_for(self, record: Record) -> dict[str, Table]:
        """Return the forecast with a row for each step and channel, and its check with one for each step."""
        steps, channels = self.mean.shape
        found: dict[str, Table] = {
            "forecast": {
                "step": np.repeat(np.arange(1, steps + 1), channels),
                "time": np.repeat(self.time, channels),
                "channel": record.channels[:channels] * steps,
                "unit": record.units[:channels] * steps,
                "mean": self.mean.ravel(),
                "low": self.interval[..., 0].ravel(),
                "high": self.interval[..., 1].ravel(),
            }
        }
        if self.check is not None:
            found["forecast_check"] = {
                "step": self.check.steps,
                "held": self.check.held_by_step,
                "held_uncorrected": self.check.uncorrected_by_step,
                "error": self.check.error,
                "error_of_operator": self.check.error_of_operator,
                "error_of_mean": self.check.error_of_mean,
                "error_of_last_value": self.check.error_of_last_value,
            }
        return found


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast(Prediction, Result):
    """The readings to come, with a band. `Prediction` lists the fields, and `record` is the fit's."""

    kind: ClassVar[str] = "forecast"

    @property
    def channels(self) -> tuple[str, ...]:
        """The name of each column of `mean`."""
        return self.record.channels[: self.mean.shape[1]]

    def describe(self) -> str:
        return forecast_text.describe(self, self.record, self._title())

    def tables(self) -> dict[str, Table]:
        return self.tables_for(self.record)

    def _without_record(self) -> Prediction:
        return Prediction(**{field.name: getattr(self, field.name) for field in fields(Prediction)})

    def _title(self) -> str:
        return self._with_source(f"a forecast from the fit of {self._size()}")

    def _overview(self) -> tuple[list[str], list[list[str]]]:
        sentences = forecast_text.sentences(self, self.record)
        return [self._title(), *sentences], forecast_text.channel_rows(self, self.record)

    def _method_notes(self) -> list[str]:
        return [forecast_text.about_band(self)]
