"""What a budget can aim at: its variance as a JAX function of the sensors, and a Monte Carlo of it.

`x` is log(sigma / present sigma). Correlations between channels stay as they are.
"""

import dataclasses
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from .._io.record import Record
from .._modal.ringdown.fit import polish, project
from .._modal.ringdown.identify import Ringdown, Whitening, deviations, identify, whitening
from .._modal.ringdown.intervals import frequency_and_damping
from .._operator.experiment import experiment
from .._progress import stage
from .lone_mode import rows_needed

QUANTITIES = ("frequency", "damping")


class Check(NamedTuple):
    """What a Monte Carlo found. Without samples the first two are NaN."""

    half_width: float
    error: float  # the relative standard error of `half_width`
    bias: float = 0.0  # the largest shift of a mean, which a variance does not show


def holding(errors: np.ndarray, level: float) -> Check:
    """The half-width that holds `level` of these absolute errors."""
    z = special.ndtri((1 + level) / 2)
    density = np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2)
    width = np.quantile(errors, level, method="inverted_cdf")
    return Check(float(width), float(np.sqrt(level * (1 - level) / len(errors)) / (density * z)))


def _rescaled(sigma: np.ndarray, factor: Any) -> Any:
    return sigma * factor if sigma.ndim == 1 else sigma * factor * factor[:, None]


class ModeTarget:
    """The frequency or damping of one pair. The fit weights channels anew for each set of sensors."""

    count = 1
    floor = 0.0  # the variance with perfect sensors

    def __init__(
        self,
        record: Record,
        model: Ringdown,
        pole: complex,
        quantity: str,
        present: np.ndarray,
        options: dict[str, Any] | None,
    ) -> None:
        """The Monte Carlo passes `options` to `identify`. With None it keeps the number of poles."""
        assert record.dt is not None
        self.record, self.dt, self.model, self.options = record, record.dt, model, options
        self.column, self.present = QUANTITIES.index(quantity), present
        pair = np.abs(model.fit.poles[model.fit.poles.imag != 0] - pole).argmin()
        point, jacobian = frequency_and_damping(model.fit.poles, self.dt)
        self.truth, self.gradient = point[pair, self.column], jacobian[pair, self.column]
        self.pole = model.fit.poles[model.fit.poles.imag != 0][pair]

    def variances(self, x: Array) -> Array:
        """g'(J'J)⁻¹g, with J the Jacobian of the record whitened for these sensors."""
        root, information = self.model.whitening.root, jnp.zeros(())
        x = x + np.log(self.present / self.model.whitening.scale)
        for piece in self.model.fit.pieces:
            if root is None:
                each = np.sum(piece.turns[:, None] * (piece.slope_gram @ piece.turns), axis=2)
                information += each @ jnp.exp(-2 * x)
            else:
                turns = (piece.turns @ root) * jnp.exp(-x) @ np.linalg.inv(root)
                information += jnp.tensordot(turns, piece.slope_gram @ turns, ((1, 2), (1, 2)))
        scale = jnp.sqrt(jnp.maximum(jnp.diag(information), 1e-300))
        balanced = information / scale / scale[:, None] + 1e-13 * jnp.eye(len(scale))
        return (self.gradient / scale @ jnp.linalg.solve(balanced, self.gradient / scale))[None]

    def duration(self, share: float) -> float:
        """The seconds of the same ringdown that leave this share of today's variance."""
        return rows_needed(self.pole.real, self.model.fit.longest, share) * self.dt

    def _weights(self, x: np.ndarray) -> Whitening:
        return dataclasses.replace(self.model.whitening, scale=self.present * np.exp(x))

    def _clean(self) -> np.ndarray:
        fitted = self.model.fitted(self.record.values)
        return np.where(np.isnan(fitted), self.record.values, fitted)

    def drowned(self, x: np.ndarray) -> bool:
        """Whether looser sensors would leave the pair too weak for the search to keep it."""
        if x.max() <= 0:
            return False
        fit = identify(dataclasses.replace(self.record, values=self._clean()), self._weights(x).sigma).fit
        reach = abs(self.pole.real) + np.pi / fit.longest
        return bool(np.abs(fit.poles - self.pole).min(initial=np.inf) > reach)

    def simulate(self, x: np.ndarray, level: float, samples: int, seed: int) -> Check:
        """The half-width that holds `level` of the refitted values.

        The fitted record is the truth. A refit that loses the mode counts as infinitely far off.
        """
        if not samples:
            return Check(np.nan, np.nan)
        weights, clean = self._weights(x), self._clean()
        sigma = weights.sigma
        generator, errors = np.random.default_rng(seed), np.full(samples, np.inf)

        def refit(index: int) -> None:
            poles = self._refit(clean + weights.undo(generator.standard_normal(clean.shape)), sigma)
            if len(pairs := poles[poles.imag != 0]):
                nearest = pairs[[np.abs(pairs - self.pole).argmin()]]
                errors[index] = abs(frequency_and_damping(nearest, self.dt)[0][0, self.column] - self.truth)

        started = time.perf_counter()
        refit(0)
        seconds = (time.perf_counter() - started) * samples
        with stage(
            "refitting simulated records", samples, seconds=seconds, remedy="fewer --samples"
        ) as advance:
            for index in range(1, samples):
                refit(index)
                advance(index + 1)
        return holding(errors, level)

    def _refit(self, values: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        if self.options is not None:
            return identify(dataclasses.replace(self.record, values=values), sigma, **self.options).fit.poles
        weights = whitening(values, sigma)
        segments = [weights.apply(part.laid_out(values)) for part in self.model.stretches]
        return polish(project(self.model.fit.poles, segments), 8).poles


class OperatorTarget:
    """Elements of K, as `validate` treats them: the record is the truth, and noise is added to it."""

    floor = 0.0

    def __init__(self, record: Record, sigma: np.ndarray, options: dict[str, Any]) -> None:
        self.record, self.sigma, self.options = record, sigma, options
        self.present, self.calibrated = deviations(sigma), bool({"gain", "offset"} & options.keys())
        self.size = jax.eval_shape(self._run, np.zeros(len(self.present))).operator.shape[0]
        self.elements = np.arange(self.size**2)

    @property
    def count(self) -> int:
        return len(self.elements)

    def _run(self, x: Any, samples: int = 0, seed: int = 0) -> Any:
        sigma = _rescaled(self.sigma, jnp.exp(x))
        return experiment(self.record, sigma, samples=samples, seed=seed, eigenvalues=False, **self.options)

    def variances(self, x: Array) -> Array:
        return self._run(x).analytic.variance.ravel()[self.elements]

    def simulate(self, x: np.ndarray, level: float, samples: int, seed: int) -> Check:
        """The half-width of the widest element."""
        with stage("running the Monte Carlo", remedy="fewer --samples"):
            outcome = jax.block_until_ready(self._run(x, samples, seed))
        bias = float(np.abs(outcome.analytic.mean - outcome.operator).ravel()[self.elements].max())
        if not samples:
            return Check(np.nan, np.nan, bias)
        deviation = np.sqrt(np.ravel(outcome.empirical.variance)[self.elements].max())
        return Check(float(special.ndtri((1 + level) / 2) * deviation), (2 * (samples - 1)) ** -0.5, bias)
