"""A record of very many channels, fitted through its leading principal components.

With each channel divided by its noise, the record is U·S·V'. A component with s² = θ² + channels, of which θ²
is signal, has a time course u with noise of (θ² + channels)^½ / θ² in each row. So u·θ²/s has unit noise, and
those few series are fitted in place of the channels. The work goes block by block, so that a million channels
need no array of channels × channels.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._io.record import Record, unnamed
from .._noise.estimation.pooling import pool_deviations
from .._noise.sigma import Noise
from .model_fit import ModelFit, Oscillation

WIDE = 1000
"""The number of channels beyond which a record is fitted through its components, which is then faster."""

MOST_CHANNELS = 1 << 20

_MOST_COMPONENTS = 48  # a few more than the eigenvalues that the ringdown model searches for
_BLOCK_SIZE = 1 << 21  # numbers in a block of channels, which is 16 MB
_NOISE_FREE = 1e-7  # a sigma over the channel's spread, below which the Gram matrix has no digits left
_EDGE_MARGIN = 1.1  # estimated sigmas lift the largest eigenvalue of pure noise a little
_LEAST_SIGNAL = 0.01  # of a component's power, so that one within the noise still has a finite scale
_MOST_ROUNDS = 3  # of estimating sigma from what the components leave
_SETTLED = 0.03  # the typical relative change of sigma at which that stops
_UNDERSTATED = 1.1  # what the components leave, over a given sigma, beyond which that is too small


class Components(NamedTuple):
    """The leading components of a record, which is about `means` + `time_courses` @ `loadings`.

    Attributes:
        time_courses: Each component over time, scaled so that its noise is 1.
        loadings: Each component in each channel.
        loading_errors: The standard error of a component's loadings, over the channel's sigma.
        means: Each channel's mean.
        spread: Each channel's standard deviation.
        sigma: Each channel's noise, as given or as estimated.
        left_over: Each channel's standard deviation outside the components.
        stated_noise: The noise of the time courses if `sigma` were right: below 1 if it is too small.
        truncated: Whether more components stood above the noise than were kept.
    """

    time_courses: Float[np.ndarray, "time k"]
    loadings: Float[np.ndarray, "k channels"]
    loading_errors: Float[np.ndarray, " k"]
    means: Float[np.ndarray, " channels"]
    spread: Float[np.ndarray, " channels"]
    sigma: Float[np.ndarray, " channels"]
    left_over: Float[np.ndarray, " channels"]
    stated_noise: float
    truncated: bool


def _blocks(rows: int, channels: int) -> Iterator[slice]:
    size = max(_BLOCK_SIZE // rows, 256)
    return (slice(first, first + size) for first in range(0, channels, size))


def _eigenpairs(values: np.ndarray, means: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the whitened record's squared singular values, largest first, and its leading time courses."""
    rows, channels = values.shape
    if rows > channels:
        white = (values - means) / scale
        powers, vectors = np.linalg.eigh(white.T @ white)
        return powers[::-1], np.linalg.qr(white @ vectors[:, ::-1][:, :_MOST_COMPONENTS])[0]
    gram = np.zeros((rows, rows))
    for block in _blocks(rows, channels):
        white = (values[:, block] - means[block]) / scale[block]
        gram += white @ white.T
    powers, vectors = np.linalg.eigh(gram)
    return powers[::-1], vectors[:, ::-1]


def _decompose(values: np.ndarray, means: np.ndarray, spread: np.ndarray, sigma: np.ndarray) -> Components:
    rows, channels = values.shape
    # A channel that hardly moves must not be blown up to the size of the others.
    typical_spread = np.sqrt(np.mean(spread**2))
    scale = np.maximum(sigma, _NOISE_FREE * np.maximum(spread, typical_spread * (sigma == 0)))
    scale[scale == 0] = 1.0
    powers, vectors = _eigenpairs(values, means, scale)

    moving = int(np.count_nonzero(spread))
    noise_edge = _EDGE_MARGIN * (np.sqrt(rows) + np.sqrt(moving)) ** 2  # of Marchenko and Pastur
    above_noise = int(np.sum(powers > max(noise_edge, 1e-12 * powers[0])))
    count = max(min(above_noise, _MOST_COMPONENTS, rows // 3), 1)
    powers = powers[:count]
    vectors = vectors[:, :count]
    sizes = np.maximum(powers - moving, _LEAST_SIGNAL * powers) / np.sqrt(powers)

    loadings = np.empty((count, channels))
    left_over = np.empty(channels)
    for block in _blocks(rows, channels):
        centred = values[:, block] - means[block]
        loadings[:, block] = vectors.T @ centred
        centred -= vectors @ loadings[:, block]
        left_over[block] = np.sqrt(np.einsum("tc,tc->c", centred, centred) / (rows - count - 1))
    loadings /= sizes[:, None]
    left_over = pool_deviations(left_over, rows - count - 1)
    truncated = above_noise > count
    return Components(vectors * sizes, loadings, 1 / sizes, means, spread, sigma, left_over, 1.0, truncated)


def components(
    values: Float[np.ndarray, "time channels"], sigma: Float[np.ndarray, " channels"], refine: bool
) -> Components:
    """Return the leading components. With `refine`, what they leave replaces `sigma`, a first guess.

    A given sigma weights the channels. If it is too small as a whole, the noise that the record shows decides
    which components are kept, and `stated_noise` carries the difference into the fit.
    """
    means = values.mean(axis=0)
    spread = np.concatenate([values[:, block].std(axis=0) for block in _blocks(*values.shape)])
    found = _decompose(values, means, spread, sigma)
    if refine:
        for _ in range(_MOST_ROUNDS):
            scale = found.left_over + _NOISE_FREE * spread + np.finfo(float).tiny
            if np.median(np.abs(found.left_over - found.sigma) / scale) < _SETTLED:
                break
            found = _decompose(values, means, spread, found.left_over)
        return found._replace(sigma=found.left_over)

    stated = (sigma > 0) & (spread > 0)
    factor = 1.0
    for _ in range(_MOST_ROUNDS if stated.any() else 0):
        shown = float(np.sqrt(np.mean((found.left_over[stated] / sigma[stated]) ** 2)))
        if shown < _UNDERSTATED * factor:
            break
        factor = shown
        found = _decompose(values, means, spread, factor * sigma)
    return found._replace(sigma=sigma, stated_noise=1 / factor)


def as_record(record: Record, parts: Components) -> Record:
    """Return a record of the components' time courses, followed by the inputs, on the same times."""
    inputs = record.values[:, len(parts.means) :]
    return replace(
        unnamed(np.hstack([parts.time_courses, inputs]), record.dt),
        time=record.time,
        starts=record.starts,
        inputs=record.inputs,
        has_runs=record.has_runs,
    )


def _in_channels(oscillation: Oscillation, parts: Components) -> Oscillation:
    """Return an oscillation of the components with its amplitudes, and their errors, in the channels."""
    weights = oscillation.phasor
    phasor = weights @ parts.loadings
    # A loading's error lies along its component's own phase, and so falls half on either direction.
    channel_noise = np.maximum(parts.sigma, parts.left_over)
    from_loadings = np.sum(np.abs(weights * parts.loading_errors) ** 2) / 2 * channel_noise**2
    squared_loadings = parts.loadings**2
    amplitude_error = np.sqrt(from_loadings + oscillation.amplitude_error**2 @ squared_loadings)
    mixing_error = oscillation.shape_error * np.abs(weights).max()
    error = np.sqrt(from_loadings + mixing_error**2 @ squared_loadings)

    largest = np.abs(phasor).argmax()
    reference = abs(phasor[largest]) or 1.0
    shape_error = np.hypot(error, np.abs(phasor) / reference * error[largest]) / reference
    duty = oscillation.mean_square.sum() / (np.sum(np.abs(weights) ** 2) or 1.0)
    episode = oscillation.episode
    if episode is not None:
        peak_factor = np.linalg.norm(episode.peak_amplitude) / (np.linalg.norm(weights) or 1.0)
        episode = episode._replace(peak_amplitude=peak_factor * np.abs(phasor))
    return replace(
        oscillation,
        phasor=phasor,
        amplitude_error=amplitude_error,
        shape_error=shape_error,
        phase_error=None,
        mean_square=duty * np.abs(phasor) ** 2,
        energy_error=None,
        episode=episode,
    )


def in_channels(fit: ModelFit, record: Record, parts: Components, noise: Noise) -> ModelFit:
    """Return the fit to the components as a fit to the record's own channels."""
    rows, width = record.values.shape
    count, outputs = parts.loadings.shape
    fitted = np.empty((rows, width))
    fitted[:, outputs:] = record.values[:, outputs:]
    misfit = np.ones(width)
    for block in _blocks(rows, outputs):
        block = slice(block.start, min(block.stop, outputs))
        fitted[:, block] = fit.fitted[:, :count] @ parts.loadings[:, block] + parts.means[block]
        deviation = np.sqrt(np.nanmean((record.values[:, block] - fitted[:, block]) ** 2, axis=0))
        np.divide(deviation, parts.sigma[block], out=misfit[block], where=parts.sigma[block] > 0)

    note = f"The {outputs:,} channels were fitted through their {count} leading principal components."
    if parts.truncated:
        note += " More components than these stand above the noise, so weaker modes may be missing."
    estimated = noise.method == "difference"
    estimate_note = "The sensor noise (sigma) was estimated from what those components leave."
    return replace(
        fit,
        oscillations=tuple(_in_channels(oscillation, parts) for oscillation in fit.oscillations),
        spread=np.where(parts.spread > 0, np.maximum(parts.spread, parts.sigma), 1.0),
        fitted=fitted,
        sigma=np.pad(parts.sigma, (0, record.inputs)),
        misfit=misfit,
        notes=(*fit.notes, note),
        sigma_notes=(estimate_note,) if estimated else noise.notes,
        sigma_warnings=fit.sigma_warnings if estimated else noise.warnings,
    )
