"""From a noisy record to its poles: whiten, start from a DMD, choose the order, and settle the noise."""

from dataclasses import dataclass, replace

import numpy as np

from ..._errors import InputError, check_whole
from ..._io.record import Record
from ..._noise import from_record
from ..._noise.estimation.pooling import pool_deviations
from ..stretches import Stretch, stretches
from .hankel_dmd import MOST_COMPONENTS, embed
from .order_selection import select_order
from .sidebands import merge_sidebands
from .variable_projection import ExponentialFit, fit_amplitudes, levenberg_marquardt
from .whitening import Whitening, credible_sigma, rounding_error, whitening_for

MOST_RANK = 40
"""The highest rank that the search reaches by itself. A record that needs more is seldom a clean ringdown."""

_MOST_GIVEN_RANK = 200
_ROWS_PER_EIGENVALUE = 3  # a pair has four parameters on one channel, and the noise needs some rows too
_AFFORDABLE_WORK = 3e7  # rows × rank², to which each step's time is proportional
_AFFORDABLE_RANK = 12  # is allowed however long the record is
_STEPS_AT_GIVEN_RANK = 100  # of Levenberg–Marquardt: poles beyond the true rank converge slowly

_MOST_ROUNDS = 4  # of fitting and estimating the noise in turn
_SETTLED = 0.4  # a change in log sigma, about 50%, below which a new search would find the same poles
_WHITE_MARGIN = 1.25  # a white residual's deviation over its floor at high frequency, allowing for bias
_FLOOR_SCATTER = 6  # over √rows: the further allowance for the floor's sampling error
_FEWEST_ROWS_FOR_FLOOR = 64  # with fewer, the floor's scatter makes white channels fail that test by chance
_NOISE_FREE_RESIDUAL = 0.1  # of sigma: what is left is arithmetic, and its look is nothing to warn of


@dataclass(frozen=True, eq=False)
class RingdownModel:
    """A fit to the whitened record, and what was chosen on the way.

    Attributes:
        fit: The poles and amplitudes, in whitened coordinates.
        whitening: The map to those coordinates.
        stretches: The record's rows in each of the fit's segments.
        sigma: The noise, as given or as estimated from the residual.
        delays: The number of time-shifted copies in the DMD that started the fit.
        start_rank: The rank of that DMD.
        most_rank: The rank that the search was not allowed to pass.
        modulated: For each pole, whether it stands for several sidebands.
        noise_warnings: What the estimate of the noise found odd.
    """

    fit: ExponentialFit
    whitening: Whitening
    stretches: list[Stretch]
    sigma: np.ndarray
    delays: int
    start_rank: int
    most_rank: int
    modulated: np.ndarray
    noise_warnings: tuple[str, ...] = ()

    @property
    def residual_deviation(self) -> np.ndarray:
        """The residual's standard deviation on each channel, in the channel's own unit."""
        squares = sum(np.sum(self.whitening.undo(residual) ** 2, axis=0) for residual in self.fit.residuals)
        return np.sqrt(squares / self.fit.degrees_of_freedom)

    def fitted(self, values: np.ndarray) -> np.ndarray:
        """Return the fit to the record's `values`, with NaN in segments that were too short to use."""
        fitted = np.full_like(values, np.nan)
        for stretch, residual in zip(self.stretches, self.fit.residuals, strict=True):
            fitted[stretch.rows] = values[stretch.rows] - self.whitening.undo(residual[stretch.positions])
        return fitted

    def noise_free(self, values: np.ndarray) -> np.ndarray:
        """Return the fit where there is one, and `values` elsewhere."""
        fitted = self.fitted(values)
        return np.where(np.isnan(fitted), values, fitted)


def _delays_and_most_rank(
    lengths: list[int], channel_count: int, delays: int | None, rank: int | None
) -> tuple[int, int]:
    """Return the number of delays and the highest rank, for segments of these lengths."""
    longest = max(lengths)
    typical = int(np.median(np.repeat(lengths, lengths)))  # of the segment that holds the median row
    # A third of the rows is the usual choice for a matrix pencil, where its variance is near its least.
    delays = typical // 3 if delays is None else check_whole("delays", delays, 1, longest - 6)
    if rank is None:
        affordable = np.clip(np.sqrt(_AFFORDABLE_WORK / sum(lengths)), _AFFORDABLE_RANK, MOST_RANK)
        return delays, int(min(affordable, typical // _ROWS_PER_EIGENVALUE))
    hankel_rows = delays * min(channel_count, MOST_COMPONENTS)
    most = min(hankel_rows, (longest - delays - 1) // 2, longest // _ROWS_PER_EIGENVALUE)
    if check_whole("rank", rank, 1, _MOST_GIVEN_RANK) > most:
        raise InputError(
            f"With {delays} delays, {longest} rows of {channel_count} channels support a rank of at most "
            f"{most}, not {rank}. Lower the rank, change the delays, or leave both to be chosen."
        )
    return delays, int(rank)


def _noise_in_residual(record: Record, model: RingdownModel) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return sigma as the residual shows it, with any warnings about that estimate.

    It is the residual's standard deviation where the residual is white, and elsewhere its floor at high
    frequency. Channels that are alike pool their estimates, which matters when rows are few.
    """
    deviation = model.residual_deviation
    pooled = pool_deviations(deviation, model.fit.degrees_of_freedom)
    rows = np.concatenate([np.arange(part.rows.start, part.rows.stop) for part in model.stretches])
    if len(rows) < min(_FEWEST_ROWS_FOR_FLOOR, len(record.channels)):
        return pooled, ()

    by_stretch = zip(model.stretches, model.fit.residuals, strict=True)
    residual = np.vstack([model.whitening.undo(left[part.positions]) for part, left in by_stretch])
    starts = tuple(np.flatnonzero(np.isin(rows, record.starts)).tolist())
    floor = from_record.difference(replace(record, values=residual, starts=starts))
    is_white = deviation <= floor.sigma * (_WHITE_MARGIN + _FLOOR_SCATTER / np.sqrt(len(rows)))
    noise_free = (deviation < _NOISE_FREE_RESIDUAL * model.whitening.scale).all()
    return np.where(is_white, pooled, floor.sigma), () if noise_free else floor.warnings


def identify(
    record: Record,
    sigma: np.ndarray,
    *,
    refine: bool = False,
    delays: int | None = None,
    rank: int | None = None,
) -> RingdownModel:
    """Return the maximum-likelihood sum of exponentials. With `refine`, `sigma` is only a first guess."""
    parts = stretches(record)
    segments = [part.laid_out(record.values) for part in parts]
    lengths = [len(values) for values in segments]
    delays, most_rank = _delays_and_most_rank(lengths, len(record.channels), delays, rank)

    def search(sigma: np.ndarray) -> RingdownModel:
        whitening = whitening_for(record.values, sigma)
        white = [whitening.apply(values) for values in segments]
        embedding = embed(white, delays, most_rank)
        start_rank = most_rank if rank else embedding.rank_above_noise
        start = fit_amplitudes(embedding.poles(start_rank), white)
        fit = levenberg_marquardt(start, _STEPS_AT_GIVEN_RANK) if rank else select_order(start, most_rank)
        unmodulated = np.zeros(len(fit.poles), bool)
        return RingdownModel(fit, whitening, parts, sigma, delays, start_rank, most_rank, unmodulated)

    if refine:
        rounding = rounding_error(record)
        sigma = credible_sigma(record, sigma, rounding)
        # A signal that reaches high frequencies inflates the first guess, which can hide weak modes.
        for _ in range(_MOST_ROUNDS):
            first = search(sigma)
            sigma, warnings = _noise_in_residual(record, first)
            sigma = credible_sigma(record, sigma, rounding)
            whitening = whitening_for(record.values, sigma)
            white = [whitening.apply(values) for values in segments]
            fit = levenberg_marquardt(fit_amplitudes(first.fit.poles, white))
            model = replace(first, fit=fit, whitening=whitening, sigma=sigma, noise_warnings=warnings)
            if np.abs(np.log(whitening.scale / first.whitening.scale)).max() < _SETTLED:
                break
    else:
        model = search(sigma)
    if rank:
        return model
    fit, modulated = merge_sidebands(model.fit)
    return replace(model, fit=fit, modulated=modulated)


def poles_by_order(model: RingdownModel, extra_rank: int = 12) -> list[tuple[int, np.ndarray]]:
    """Return the starting DMD's poles at each even rank, up to `extra_rank` beyond the fit's own.

    They make the stabilization diagram, in which a true mode stays put as the rank grows.
    """
    highest = min(model.fit.rank + extra_rank, max(model.most_rank, model.fit.rank))
    embedding = embed(model.fit.segments, model.delays, highest)
    return [(rank, embedding.poles(rank)) for rank in range(2, len(embedding.singular_values) + 1, 2)]
