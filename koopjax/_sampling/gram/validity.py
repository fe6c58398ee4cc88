"""Where the compressed sampler may be used. Each bound comes from a comparison with the direct one.

Its covariance of the Gram matrix is exact, so its error lies in the third cumulants. Their effect on a
variance is about the *load*: the number of directions that noise fills, over the number of pairs.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._dmd.gram import span
from ..._dmd.gram.fit import TruncatedFit
from ..._dmd.gram.problem import Problem
from ..._dmd.model import Model
from ..._dmd.snapshots import Snapshots

LIGHT_LOAD, _LOAD_WITH_SKEW = 0.005, 0.04  # at each, variances are about 1.5% too large
_MOST_EXPLICIT_WORK = 2e7  # multiplications a realization
_LONGEST_RING = 512
_MOST_FILTERS_EXPLICIT = 3
_MOST_IN_FACTORS = 5e7


class SamplerSettings(NamedTuple):
    """How much of the noise's own products the compressed sampler draws explicitly."""

    explicit: int = 0  # columns of the span, under a light load
    ring: int = 0  # under more: all of them, and a record of this many rows that gives the rest its skewness
    stretch: float = 1.0  # the rows that count as one under the slowest filter
    worst_load: float = 0.0  # if noise filled every direction
    obstacle: str = ""  # why it cannot be used at all

    @property
    def most_load(self) -> float:
        return _LOAD_WITH_SKEW if self.ring else LIGHT_LOAD


def _obstacle(model: Model, data: Snapshots, width: int, filters: int, stretch: float) -> str:
    pairs, ends = len(data.first), 2 * model.delays * len(data.spans)
    if not model.distribution.gaussian:
        return "it draws Gaussian noise only"
    if not model.linear:
        return "this dictionary does not keep the noise Gaussian"
    if ends > max(width - ends, 256):
        return f"it draws the ends of each segment as they are, and there are {len(data.spans):,} segments"
    if filters * width**2 > _MOST_IN_FACTORS:
        return "the shifts of the record would take too much memory"
    needed = max(100, width, round(25 * stretch), 50 * data.trend.shape[1])
    if filters > _MOST_FILTERS_EXPLICIT:
        needed = max(needed, 50 * ends)
    return f"it needs {needed} snapshot pairs here, and there are {pairs}" if pairs < needed else ""


def _stretch(taps: np.ndarray) -> float:
    """Third cumulants over second ones, to three digits so that it compiles the same everywhere."""
    power = np.abs(np.fft.fft(taps, 4 * taps.shape[1])) ** 2
    return float(f"{np.max(np.mean(power**3, axis=1) / np.mean(power**2, axis=1)):.3g}")


def recipe_for(model: Model, data: Snapshots, row_features: int) -> SamplerSettings:
    """`row_features` counts those of one row, inputs too."""
    delays, sources, taps = model.delays, row_features * model.copies, data.sensors.taps
    offset, filters = (
        data.sensors.offset is not None and not data.trend.shape[1],
        1 if taps is None else len(taps),
    )
    width = span.width(sources + offset, delays, len(data.spans))
    stretch = 1.0 if taps is None else _stretch(taps)
    worst = stretch * row_features * delays / len(data.first)
    if obstacle := _obstacle(model, data, width, filters, stretch):
        return SamplerSettings(0, 0, stretch, worst, obstacle)
    if filters > _MOST_FILTERS_EXPLICIT:
        return SamplerSettings(0, 0, stretch, worst)
    ring = max(3 * row_features * delays, 3 * delays + 2, min(round(8 * stretch), 128), 8)
    work = (delays + 1) * filters**2 * (width**2 + ring**2) * sources
    skewed = worst > LIGHT_LOAD and work <= _MOST_EXPLICIT_WORK and ring <= _LONGEST_RING
    return SamplerSettings(
        delays * len(data.spans), min(ring, len(data.first)) if skewed else 0, stretch, worst
    )


def wide_obstacle(model: Model, data: Snapshots, even: bool) -> str:
    rows, channels = data.values.shape
    if not model.distribution.gaussian:
        return "it draws Gaussian noise only"
    if model.calibrated:
        return "on a wide record, each channel's calibration error has to be drawn"
    if channels - model.inputs <= rows:
        return "with so many delays it needs more channels than rows, and would be no faster otherwise"
    return "" if even else "the noise of this wide record lies in too few channels, or is correlated"


def load(problem: Problem, pairs: int, stretch: float) -> Array:
    fit, into = problem.fitted.fit, problem.fitted.regressors
    filled = jnp.sum(into * (problem.expected @ into))
    if isinstance(fit, TruncatedFit):
        # A direction that is left out acts through its gap to the last one that is kept.
        rank = len(fit.scale)
        noise = jnp.sum(fit.into_x * (fit.into_x @ problem.expected), axis=1)[rank:]
        filled += jnp.sum(noise / jnp.maximum(fit.values[rank - 1] - fit.values[rank:], noise + 1e-300))
    return stretch * filled / pairs
