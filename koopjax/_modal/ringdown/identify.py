"""From a noisy record to its poles: whiten, start from DMD, choose the order, and settle the noise."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..._errors import InputError, check_whole
from ..._io.record import Record
from ..._noise import from_record
from ..._noise.rounding import find_rounding
from ..stretches import Stretch, stretches
from .fit import Fit, polish, project
from .hankel import embed
from .merge import merged
from .search import search

MOST_RANK = 40
_ROUNDS = 4
_NOISE_FREE = 1e-8  # an estimated sigma over its channel's range

STAND_IN = 1e-5
"""The sigma, over its range, of a channel in which no noise is found."""


@dataclass(frozen=True, eq=False)
class Whitening:
    """The map under which the noise has unit covariance: divide by `scale`, then apply `root`⁻¹."""

    scale: np.ndarray
    root: np.ndarray | None

    def apply(self, values: np.ndarray) -> np.ndarray:
        values = values / self.scale
        return values if self.root is None else np.linalg.solve(self.root.T, values.T).T

    def undo(self, values: np.ndarray) -> np.ndarray:
        return (values if self.root is None else values @ self.root) * self.scale

    @property
    def sigma(self) -> np.ndarray:
        """The standard deviations, or the covariance if channels are correlated."""
        return self.scale if self.root is None else self.correlation * self.scale * self.scale[:, None]

    @property
    def correlation(self) -> np.ndarray:
        return np.eye(len(self.scale)) if self.root is None else self.root.T @ self.root


def deviations(sigma: np.ndarray) -> np.ndarray:
    """Standard deviations, from themselves or from a covariance."""
    return sigma if sigma.ndim == 1 else np.sqrt(np.diag(sigma))


def whitening(values: np.ndarray, sigma: np.ndarray) -> Whitening:
    """No channel is taken as more exact than the arithmetic that fits it."""
    floor = np.maximum(1e-8 * np.ptp(values, axis=0), 1e-15 * np.abs(values).max(axis=0))
    scale = np.maximum(deviations(sigma), floor)
    scale[scale == 0] = 1.0
    if sigma.ndim == 1:
        return Whitening(scale, None)
    correlation = sigma / scale / scale[:, None]
    np.fill_diagonal(correlation, 1.0)
    powers, vectors = np.linalg.eigh(correlation)
    return Whitening(scale, (vectors * np.sqrt(np.maximum(powers, 1e-10))).T)


@dataclass(frozen=True, eq=False)
class Ringdown:
    """A fit to the whitened record, and what was chosen on the way.

    Attributes:
        stretches: The record's rows in each of the fit's pieces.
        sigma: The noise, as given or as estimated from the residual.
        start_rank: The rank of the DMD that started the fit.
        most_rank: The rank that the search was not allowed to pass.
        modulated: For each pole, whether it stands for several sidebands.
        noise_warnings: What the estimate of the noise found odd.
    """

    fit: Fit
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
        squares = sum(np.sum(self.whitening.undo(p.residual) ** 2, axis=0) for p in self.fit.pieces)
        return np.sqrt(squares / self.fit.freedom)

    def fitted(self, values: np.ndarray) -> np.ndarray:
        fitted = np.full_like(values, np.nan)
        for (rows, places), piece in zip(self.stretches, self.fit.pieces, strict=True):
            fitted[rows] = values[rows] - self.whitening.undo(piece.residual[places])
        return fitted


def _sizes(lengths: list[int], width: int, delays: int | None, rank: int | None) -> tuple[int, int]:
    """The delays, and the highest rank."""
    # The length of the segment that holds the median row.
    typical = int(np.median(np.repeat(lengths, lengths)))
    delays = typical // 3 if delays is None else check_whole("delays", delays, 1, max(lengths) - 6)
    room = min(delays * min(width, 8), (max(lengths) - delays - 1) // 2)
    if rank is None:
        # The work grows as rows × rank², so very long records get fewer poles.
        affordable = np.clip(np.sqrt(3e7 / sum(lengths)), 12, MOST_RANK)
        return delays, int(min(affordable, typical // 3))
    most = min(room, max(lengths) // 3)
    if check_whole("rank", rank, 1, 200) > most:
        raise InputError(
            f"With {delays} delays, {max(lengths)} rows of {width} channels support a rank of at most "
            f"{most}, not {rank}. Lower the rank, change the delays, or leave both to be chosen."
        )
    return delays, int(rank)


def _least(record: Record) -> np.ndarray:
    """The error of each channel's coarsest rounding. That of significant digits shrinks as a wave dies."""
    step, digits, bits = find_rounding(record)
    size = np.maximum(np.abs(record.values).max(axis=0), 1e-300)
    step = np.where(digits > 0, 10 ** (np.floor(np.log10(size)) + 1 - digits), step)
    return np.where(bits > 0, size * 2.0 ** np.where(bits == 16, -10, -23), step) / np.sqrt(12)


def credible(record: Record, estimate: np.ndarray, least: np.ndarray | None = None) -> np.ndarray:
    """A simulation has no noise, and fitting it to its last digit turns nonlinearity into false modes."""
    span, rounding = np.ptp(record.values, axis=0), _least(record) if least is None else least
    return np.where(
        estimate < _NOISE_FREE * span, np.maximum(STAND_IN * span, rounding), np.maximum(estimate, rounding)
    )


def _residual_noise(record: Record, model: Ringdown) -> tuple[np.ndarray, tuple[str, ...]]:
    """The residual's standard deviation where it is white; elsewhere its floor at high frequency."""
    pieces = zip(model.stretches, model.fit.pieces, strict=True)
    residual = np.vstack([model.whitening.undo(piece.residual[part.places]) for part, piece in pieces])
    used = np.concatenate([np.arange(part.rows.start, part.rows.stop) for part in model.stretches])
    starts = tuple(np.flatnonzero(np.isin(used, record.starts)).tolist())
    floor = from_record.difference(dataclasses.replace(record, values=residual, starts=starts))
    total = model.residual_deviation
    white = total <= floor.sigma * (1.25 + 6 / np.sqrt(len(used)))
    exact = total < model.whitening.scale / 10
    return np.where(white, total, floor.sigma), () if exact.all() else floor.warnings


def identify(
    record: Record,
    sigma: np.ndarray,
    *,
    refine: bool = False,
    delays: int | None = None,
    rank: int | None = None,
) -> Ringdown:
    """The maximum-likelihood sum of exponentials. With `refine`, `sigma` is only a first guess."""
    parts = stretches(record)
    segments = [part.laid_out(record.values) for part in parts]
    delays, most = _sizes([len(s) for s in segments], len(record.channels), delays, rank)
    warnings: tuple[str, ...] = ()
    least = _least(record) if refine else None
    sigma = credible(record, sigma, least) if refine else sigma
    for _ in range(_ROUNDS):
        weights = whitening(record.values, sigma)
        white = [weights.apply(values) for values in segments]
        embedding = embed(white, delays, most)
        start_rank = most if rank else int(np.sum(embedding.values > embedding.noise_edge))
        start = project(embedding.poles(start_rank), white)
        fit = polish(start, 100) if rank else search(start, most)
        model = Ringdown(fit, weights, parts, sigma, delays, start_rank, most, np.zeros(len(fit.poles), bool))
        if not refine:
            break
        sigma, warnings = _residual_noise(record, model)
        sigma = credible(record, sigma, least)
        previous, weights = weights, whitening(record.values, sigma)
        fit = polish(project(fit.poles, [weights.apply(values) for values in segments]))
        # A signal that reaches high frequencies inflates the first guess, which can hide weak modes.
        if np.abs(np.log(weights.scale / previous.scale)).max() < 0.4:
            break
    fit, modulated = (fit, model.modulated) if rank else merged(fit)
    return Ringdown(fit, weights, parts, sigma, delays, start_rank, most, modulated, warnings)
