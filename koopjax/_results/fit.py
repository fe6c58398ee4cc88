"""What `fit` returns: the operator behind a noisy record, and its modes, with intervals."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, ClassVar

import numpy as np

from . import fit_tables, fit_text, forecast_text
from .base import Result, Table
from .forecast import Forecast, Prediction
from .verdict import Verdict


class SigmaSource(StrEnum):
    """Where the noise level that a fit corrects for comes from."""

    STATED = "stated"
    ESTIMATED = "estimated"
    REPLACED = "replaced"  # it was stated, but the record contradicted it, and the record's value was used


class Doubt(StrEnum):
    """Why an eigenvalue is not reliable."""

    NONE = ""
    NOISE = "noise"
    INPUTS = "inputs"
    DELAYS = "delays"
    MISFIT = "misfit"
    CROWDED = "crowded"
    UNSTEADY = "unsteady"
    SIGMA = "sigma"


DOUBT_TEXTS = {
    Doubt.NOISE: "it does not stand above the sensor noise",
    Doubt.INPUTS: "the record cannot tell the inputs' effect from the system's own dynamics",
    Doubt.DELAYS: "process noise biases a fit with delays, and the segments are too short to correct that",
    Doubt.MISFIT: "the model does not describe the record: at longer lags this mode behaves differently",
    Doubt.CROWDED: "noise can swap it with a neighbouring eigenvalue",
    Doubt.UNSTEADY: "it is so weakly determined that its error is far from Gaussian",
    Doubt.SIGMA: "it depends on whether the stated sigma or the record's is right",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class InputMatrix:
    """The effect of the control inputs, in y ≈ xK + uB.

    Attributes:
        names: The name of each row of B.
        operator: B, corrected for the noise: `operator[i, j]` carries input i to feature j a step later.
        operator_interval: Its interval, as (low, high) on a last axis.
        uncorrected_operator: B by plain least squares.
    """

    names: tuple[str, ...]
    operator: np.ndarray
    operator_interval: np.ndarray
    uncorrected_operator: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class ProcessShare:
    """The share of each variance that process noise causes. The sensors cause the rest.

    Attributes:
        operator: For each element of K.
        eigenvalues: For each eigenvalue.
        frequency: For each eigenvalue's frequency.
        damping: For each eigenvalue's damping ratio.
    """

    operator: np.ndarray
    eigenvalues: np.ndarray
    frequency: np.ndarray
    damping: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class StateSpace:
    """The fit in the form that forecasts use. It is stored with the result, but is not public.

    With u the inputs of `delays` successive rows, side by side, and everything less its trend:

        [state a step later, outputs] = [u · input_map, state] · coefficients

    The outputs are the record's channels on the first of those rows, or a wide record's components.

    Attributes:
        coefficients: (Inputs + states) × (states + outputs).
        draws: Realizations of `coefficients`, on a first axis.
        input_map: Takes u to the regressors that stand for it.
        state_map: Takes the features of the outputs on `delays` successive rows to the state.
        noise_loadings: Sources × (outputs + inputs): the sensor noise, as independent sources.
        noise_correlation: Sources × lags: each source's autocorrelation.
        trend: The kind of trend that was removed: "none", "mean" or "linear".
        trend_starts: The first row of each group of rows that has a trend of its own.
        has_process_noise: Whether the record showed random forces, if they were looked for.
        projection: For a wide record, channels × components: takes the channels to the outputs.
        component_basis: For a wide record, channels × components: the outputs' signal, times this
            transposed, is the channels'.
        dictionary: The dictionary, if it is a function. It is not stored.
        lifted: The record's features under such a function, so that a loaded fit can forecast without it.
    """

    coefficients: np.ndarray
    draws: np.ndarray
    input_map: np.ndarray
    state_map: np.ndarray
    noise_loadings: np.ndarray
    noise_correlation: np.ndarray
    trend: str
    trend_starts: tuple[int, ...]
    has_process_noise: bool
    projection: np.ndarray | None = None
    component_basis: np.ndarray | None = None
    dictionary: Callable[[Any], Any] | None = field(default=None, metadata={"stored": False})
    lifted: np.ndarray | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Result):
    """The operator behind a noisy record, corrected for the noise, with intervals.

    Every interval adds a last axis of (low, high). Those of complex numbers are complex too, and bound the
    real and the imaginary parts. The arrays of the modes have one entry for each eigenvalue, by descending
    modulus, with both members of a pair. They are empty if nothing in the record stands above the noise.

    Attributes:
        features: The names of the rows and columns of K.
        operator: K, in y ≈ xK. It is in the features' coordinates, or in those of `basis` if there is one.
        operator_interval: It is infinite where the record does not determine K.
        uncorrected_operator: K by plain least squares, in the same coordinates.
        inputs: The input matrix B, or None if there are no inputs.
        rank: The number of directions that were kept, and so of eigenvalues.
        basis: Features × rank, orthonormal, if a rank truncates K. Otherwise None.
        eigenvalues: Those of `operator`.
        eigenvalue_interval: Their intervals.
        eigenvalue_covariance: Eigenvalues × 2 × 2: the covariance of each one's real and imaginary parts.
        uncorrected_eigenvalues: Those of `uncorrected_operator`, each beside its nearest corrected one.
        frequency: In Hz, or in cycles a row if the time step is unknown.
        frequency_interval: Its interval.
        uncorrected_frequency: That of `uncorrected_eigenvalues`.
        damping: The damping ratio −Re s ÷ |s| of s = log λ: 0.05 is 5%.
        damping_interval: Its interval.
        uncorrected_damping: That of `uncorrected_eigenvalues`.
        shapes: Eigenvalues × channels, complex: the pattern of each mode, with 1 on the channel where it is
            largest beside that channel's own motion.
        shape_interval: Where the true shape lies, once it is scaled and turned to match `shapes` best.
        energy: The share of the record's motion that each eigenvalue holds.
        doubts: For each eigenvalue, a word that says why it is not reliable, or "" if it is.
        process_share: How each error splits between process noise and the sensors.
        sigma: The standard deviation of each channel's sensor noise, as it was corrected for.
        sigma_error: Its standard error, which the intervals include. It is 0 for a stated sigma.
        sigma_source: "stated", "estimated", or "replaced" if the record contradicted a stated sigma.
        verdicts: Whether the analytic variance agrees with the Monte Carlo's, for the elements of K
            ("analytic") and for the reliable "eigenvalues".
        sampler: The sampler that ran.
        samples: The number of realizations drawn.
        failed: How many of them were not finite, and were left out.
        delays_needed: The delays that would hold the record's oscillations, if this fit cannot.
        state_space: For forecasts.
        prediction: The forecast that the command's `--forecast` asked for, or None.
    """

    kind: ClassVar[str] = "fit"

    features: tuple[str, ...]
    operator: np.ndarray
    operator_interval: np.ndarray
    uncorrected_operator: np.ndarray
    inputs: InputMatrix | None
    rank: int
    basis: np.ndarray | None = None
    eigenvalues: np.ndarray
    eigenvalue_interval: np.ndarray
    eigenvalue_covariance: np.ndarray
    uncorrected_eigenvalues: np.ndarray
    frequency: np.ndarray
    frequency_interval: np.ndarray
    uncorrected_frequency: np.ndarray
    damping: np.ndarray
    damping_interval: np.ndarray
    uncorrected_damping: np.ndarray
    shapes: np.ndarray
    shape_interval: np.ndarray
    energy: np.ndarray
    doubts: tuple[str, ...]
    process_share: ProcessShare
    sigma: np.ndarray
    sigma_error: np.ndarray
    sigma_source: str
    verdicts: dict[str, Verdict]
    sampler: str
    samples: int
    failed: int
    delays_needed: int | None
    state_space: StateSpace
    prediction: Prediction | None = None

    @property
    def reliable(self) -> np.ndarray:
        """For each eigenvalue, whether it and its intervals can be trusted. `reasons` says why not."""
        return np.array([not doubt for doubt in self.doubts], bool)

    @property
    def reasons(self) -> tuple[str, ...]:
        """For each eigenvalue, why it is not reliable, in words, or "" if it is."""
        return tuple(DOUBT_TEXTS[Doubt(doubt)] if doubt else "" for doubt in self.doubts)

    def forecast(self, steps: int | str, start: Any = None, inputs: Any = None) -> Forecast:
        """Return the readings to come, with a band that has been checked on the record.

        The band is for single readings, at the fit's `level`. It covers the operator's error, the error of
        the starting state, random forces and sensor noise.

        Args:
            steps: The number of rows to forecast, or a duration such as "5s".
            start: The last reading that the forecast knows; its first row is one step later. An integer is a
                row of the record, and a float or a text such as "12s" is a time in it. An array, a DataFrame
                or a `Record` holds new readings, with any inputs. The default is the record's last row.
            inputs: Steps × inputs: their values on the rows that are forecast. Within the record, the
                recorded ones are the default.

        >>> import numpy as np, koopjax
        >>> wave = np.exp((-0.01 + 1j) * 2 * np.pi * np.arange(660) / 30)
        >>> clean = np.stack([wave.real, wave.imag], axis=1)
        >>> readings = clean + np.random.default_rng(0).normal(scale=0.02, size=clean.shape)
        >>> ahead = koopjax.fit(readings[:600], dt=1 / 30).forecast("2s")
        >>> ahead.mean.shape, bool(np.abs(ahead.mean - clean[600:]).max() < 0.02)
        ((60, 2), True)
        """
        from .._operator.forecast.api import forecast

        return forecast(self, steps, start, inputs)

    def describe(self) -> str:
        if self.prediction is None:
            return fit_text.describe(self)
        return f"{fit_text.describe(self)}\n\n{forecast_text.describe(self.prediction, self.record)}"

    def tables(self) -> dict[str, Table]:
        of_forecast = {} if self.prediction is None else self.prediction.tables_for(self.record)
        return fit_tables.tables(self) | of_forecast

    def _title(self) -> str:
        return self._with_source(f"the operator behind {self._size()}")

    def _overview(self) -> tuple[list[str], list[list[str]]]:
        return [self._title(), fit_text.headline(self), fit_text.meaning(self)], fit_text.mode_rows(self)

    def _method_notes(self) -> list[str]:
        of_forecast = [] if self.prediction is None else [forecast_text.about_band(self.prediction)]
        return [*fit_text.method_notes(self), *of_forecast]

    def _derived(self) -> dict[str, list[bool]]:
        return {"reliable": self.reliable.tolist()}
