"""A record of very many channels as a few components, in blocks, with no array of channels × channels.

With the channels divided by their noise, the record is U·S·V'. A component with s² = θ² + channels, of which
θ² is signal, has a time course u with noise of (θ² + channels)^½ / θ² in each row. So u·θ²/s has unit noise.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_MOST_COMPONENTS = 48
_BLOCK = 1 << 21  # numbers
_NOISE_FREE = 1e-7  # a sigma over the typical spread, below which the Gram matrix has no digits left


class Components(NamedTuple):
    """The record is about `means` + `courses` @ `loadings`.

    Attributes:
        errors: The standard error of a component's loadings, over the channel's sigma.
        left: Each channel's standard deviation outside the components.
        full: Whether more components stood above the noise than were kept.
    """

    courses: Float[np.ndarray, "time k"]
    loadings: Float[np.ndarray, "k channels"]
    errors: Float[np.ndarray, " k"]
    means: Float[np.ndarray, " channels"]
    sigma: Float[np.ndarray, " channels"]
    left: Float[np.ndarray, " channels"]
    full: bool


def blocks(rows: int, channels: int) -> Iterator[slice]:
    size = max(_BLOCK // rows, 256)
    return (slice(first, first + size) for first in range(0, channels, size))


def _decomposed(values: np.ndarray, means: np.ndarray, sigma: np.ndarray, spread: np.ndarray) -> Components:
    rows, channels = values.shape
    # A channel that hardly moves must not be blown up to the size of the others.
    scale = np.maximum(sigma, _NOISE_FREE * np.maximum(spread, np.sqrt(np.mean(spread**2)) * (sigma == 0)))
    scale[scale == 0] = 1.0
    if rows <= channels:
        gram = np.zeros((rows, rows))
        for part in blocks(rows, channels):
            white = (values[:, part] - means[part]) / scale[part]
            gram += white @ white.T
        powers, vectors = (each[..., ::-1] for each in np.linalg.eigh(gram))
    else:
        white = (values - means) / scale
        powers, vectors = (each[..., ::-1] for each in np.linalg.eigh(white.T @ white))
        vectors = np.linalg.qr(white @ vectors[:, :_MOST_COMPONENTS])[0]
    live = int(np.count_nonzero(spread))
    # Estimated sigmas lift the Marchenko–Pastur edge a little.
    above = int(np.sum(powers > max(1.1 * (np.sqrt(rows) + np.sqrt(live)) ** 2, 1e-12 * powers[0])))
    count = max(min(above, _MOST_COMPONENTS, rows // 3), 1)
    powers, vectors = powers[:count], vectors[:, :count]
    sizes = np.maximum(powers - live, powers / 100) / np.sqrt(powers)
    loadings, left = np.empty((count, channels)), np.empty(channels)
    for part in blocks(rows, channels):
        centred = values[:, part] - means[part]
        loadings[:, part] = vectors.T @ centred
        centred -= vectors @ loadings[:, part]
        left[part] = np.sqrt(np.einsum("tc,tc->c", centred, centred) / (rows - count - 1))
    loadings /= sizes[:, None]
    return Components(vectors * sizes, loadings, 1 / sizes, means, sigma, left, above > count)


def components(
    values: Float[np.ndarray, "time channels"], sigma: Float[np.ndarray, " channels"], refine: bool
) -> Components:
    """With `refine`, `sigma` is only a first guess, which what the components leave replaces."""
    means = values.mean(axis=0)
    spread = np.concatenate([values[:, part].std(axis=0) for part in blocks(*values.shape)])
    found = _decomposed(values, means, sigma, spread)
    for _ in range(3 if refine else 0):
        if np.median(np.abs(found.left - found.sigma) / (found.left + _NOISE_FREE * spread + 1e-300)) < 0.03:
            break
        found = _decomposed(values, means, found.left, spread)
    return found._replace(sigma=found.left) if refine else found
