"""Which level of sensor noise the fit corrects for: the stated one, or the record's own.

The correction is usually far larger than the interval, so a sigma that is 10% off can make an interval miss.
A stated sigma is therefore compared with the record, and gives way where the record contradicts it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._errors import InputError
from ..._noise.sigma import Noise
from ..._results.fit import SigmaSource
from ..sensing import channel_deviations
from .components import Components
from .feature_noise import NoiseSources
from .noise_level import NoiseLevel, estimate_noise_level
from .trend import Trend

# The chance that a correct sigma is found to conflict with the record. That costs only a wider interval.
_FALSE_CONFLICT = 0.01
# Smaller differences in variance are no conflict, however long the record. The record's may be higher by
# more, since dynamics too weak to resolve pass for noise: about 2% of it on ISO New England's voltages.
_LEAST_EXCESS_STATED = 0.02
_LEAST_EXCESS_RECORDED = 0.05
# A wide record's own sigma is always used, so there a conflict is only worth a word from 10% in sigma.
_WIDE_CONFLICT = 0.2


@dataclass(frozen=True)
class SensorNoise:
    """The sensor noise that a fit works with.

    Attributes:
        given: The sources at the level from which `level.factors` count.
        level: The record's own estimate, or None if it is too short for one.
        source: Where the level in use comes from.
        conflict: Whether a stated level contradicts the record's.
    """

    given: NoiseSources
    level: NoiseLevel | None
    source: SigmaSource
    conflict: bool = False

    @property
    def estimate_in_use(self) -> NoiseLevel | None:
        """The record's estimate if the fit uses it, so that every realization has to repeat it."""
        return None if self.source == SigmaSource.STATED else self.level

    @property
    def of_record(self) -> NoiseSources:
        """The sources at the record's own level."""
        if self.level is None:
            return self.given
        return self.given.scaled(self._with_inputs(self.level.factors, 1))

    @property
    def in_use(self) -> NoiseSources:
        """The sources at the level that the fit corrects for."""
        return self.given if self.estimate_in_use is None else self.of_record

    @property
    def uncertainty(self) -> NoiseSources | None:
        """Sources whose variance is the standard error of the variance in use, or None if that is stated."""
        if self.estimate_in_use is None:
            return None
        return self.given.scaled(self._with_inputs(self.estimate_in_use.errors, 0))

    def _with_inputs(self, factors: np.ndarray, of_inputs: float) -> np.ndarray:
        return np.pad(factors, (0, len(self.given.loadings) - len(factors)), constant_values=of_inputs)


def settle_sensor_noise(
    values: np.ndarray,
    starts: Sequence[int],
    trend: Trend,
    sources: NoiseSources,
    inputs: int,
    *,
    stated: bool,
    keep_if_lower: bool,
) -> SensorNoise:
    """Estimate the noise, and choose between that and `sources` if those were stated.

    With `keep_if_lower`, a stated level below the record's stays in use: the user may mean to remove only
    that much. A level above the record's is impossible, and never stays.
    """
    outputs = values.shape[1] - inputs
    silent = np.flatnonzero(~sources.loadings[:outputs].any(axis=1))
    # A source that is stated to be zero has no scale to count from, so it borrows the channel's size.
    loadings = sources.loadings.copy()
    loadings[silent, silent] = np.sqrt(np.mean(values[:, silent] ** 2, axis=0))
    measurable = NoiseSources(loadings, sources.correlation)

    level = estimate_noise_level(values, starts, trend, measurable, inputs)
    if level is None:
        if not stated:
            raise InputError(
                "The record is too short to tell sensor noise from the system's own motion: that takes "
                f"{8 * values.shape[1] + 2} rows here, in segments of at least 3. Give sigma, or use a "
                "longer window or fewer channels."
            )
        return SensorNoise(sources, None, SigmaSource.STATED)
    if not stated:
        return SensorNoise(measurable, level, SigmaSource.ESTIMATED)

    expected = np.ones(outputs)
    expected[silent] = 0
    too_high, too_low = _conflicts(level, expected)
    if too_high or (too_low and not keep_if_lower):
        return SensorNoise(measurable, level, SigmaSource.REPLACED, conflict=True)
    if too_low:
        return SensorNoise(sources, level, SigmaSource.STATED, conflict=True)
    return SensorNoise(sources, level, SigmaSource.STATED)


def _conflicts(level: NoiseLevel, expected: np.ndarray) -> tuple[bool, bool]:
    """Return whether the stated variances are too high, and whether too low, for a source or on average."""
    differences = level.factors - expected
    # An estimate that came out low also has a low standard error, which would overstate the conflict.
    errors = level.errors * np.where(expected > 0, 1 / np.sqrt(np.clip(level.factors, 0.5, 1)), 1)
    weights = np.divide(expected, errors**2, out=np.zeros_like(errors), where=errors > 0)
    critical = np.full(len(errors), -special.ndtri(_FALSE_CONFLICT / (4 * len(errors))))
    if weights.any():
        weights /= weights.sum()
        scale = np.divide(errors, level.errors, out=np.ones_like(errors), where=level.errors > 0)
        pooled_error = np.sqrt(weights * scale @ level.covariance @ (weights * scale))
        differences = np.append(differences, weights @ differences)
        errors = np.append(errors, pooled_error)
        critical = np.append(critical, -special.ndtri(_FALSE_CONFLICT / 4))
        expected = np.append(expected, 1)
    too_high = -differences > np.maximum(critical * errors, _LEAST_EXCESS_STATED * expected)
    too_low = differences > np.maximum(critical * errors, _LEAST_EXCESS_RECORDED * expected)
    return bool(too_high.any()), bool(too_low.any())


class ChannelSigma(NamedTuple):
    """The standard deviation of the noise on each of the record's own channels.

    Attributes:
        in_use: As it was corrected for.
        error: The standard error of `in_use`.
        of_record: As the record shows it.
        stated: As the user gave it, or None.
        source: Where `in_use` comes from.
        conflict: Whether `stated` contradicts `of_record`.
    """

    in_use: np.ndarray
    error: np.ndarray
    of_record: np.ndarray
    stated: np.ndarray | None
    source: SigmaSource
    conflict: bool

    @property
    def uncorrected_share(self) -> float:
        """The record's noise variance beyond that in use, as a share of it, if a conflict stands."""
        if not self.conflict or self.source != SigmaSource.STATED:
            return 0.0
        heard = self.in_use > 0
        return float(np.mean((self.of_record[heard] / self.in_use[heard]) ** 2) - 1) if heard.any() else 0.0


def channel_sigma(
    sensors: SensorNoise, components: Components | None, stated: Noise | None, inputs: int
) -> ChannelSigma:
    """Return the noise on the record's channels. A wide record's comes from what its components leave."""
    given = None if stated is None else channel_deviations(stated.sigma)
    in_use = sensors.in_use.deviations
    if components is None:
        doubt = 0 if sensors.uncertainty is None else sensors.uncertainty.deviations
        error = np.hypot(in_use, doubt) - in_use
        return ChannelSigma(
            in_use, error, sensors.of_record.deviations, given, sensors.source, sensors.conflict
        )

    of_record = np.concatenate([components.sigma, in_use[len(in_use) - inputs :]])
    rows = len(components.values)
    error = np.pad(components.sigma, (0, inputs)) / (2 * rows) ** 0.5
    if given is None:
        return ChannelSigma(of_record, error, of_record, None, SigmaSource.ESTIMATED, False)
    # The level is pooled over very many values, so only a difference that matters counts as a conflict.
    conflict = abs(np.sum(of_record**2) - np.sum(given**2)) > _WIDE_CONFLICT * np.sum(of_record**2)
    source = SigmaSource.REPLACED if conflict else SigmaSource.ESTIMATED
    return ChannelSigma(of_record, error, of_record, given, source, bool(conflict))
