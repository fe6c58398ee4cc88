"""The paper's laws of eigenvalues and eigenvectors, against the draws that a run kept."""

from dataclasses import dataclass
from math import comb

import numpy as np

from ..laws import MarchenkoPastur, haar_entry_cdf
from .verdict import AGREES, DISAGREES, UNDECIDED, critical_value

_GRID = 64


@dataclass(frozen=True)
class LawVerdict:
    """A published law against the Monte Carlo.

    Attributes:
        outcome: "agrees", "disagrees" or "too few samples to tell".
        distance: The largest gap between the two distribution functions, from 0 to 1. For
            orthogonality it is the mean |cosine| between different eigenvectors.
        margin: How much of `distance` sampling error could explain.
        draws: The number of realizations compared.
    """

    outcome: str
    distance: float
    margin: float
    draws: int


@dataclass(frozen=True, eq=False)
class SpectralDraws:
    """Each kept realization in the paper's view: all in descending order, eigenvalues by real part."""

    law: MarchenkoPastur | None  # of the squares of `singular`; None where the paper gives no scale
    singular: np.ndarray  # draw × p, of K/√p
    eigenvalues: np.ndarray  # draw × p, complex
    right: np.ndarray  # draw × p × p: unit eigenfunction coefficients, one a column
    left: np.ndarray  # likewise, the modes


def spectral_draws(draws: np.ndarray, published_variance: np.ndarray | None) -> SpectralDraws:
    p = draws.shape[-1]
    draws = draws[: int(np.clip(1e6 / p**2, 50, 2000))]
    scale = np.nan if published_variance is None else float(np.mean(published_variance))
    values, right = np.linalg.eig(draws)
    order = np.lexsort((-values.imag, -values.real))
    right = np.take_along_axis(right, order[:, None], axis=2)
    left = np.linalg.pinv(right).mT
    return SpectralDraws(
        MarchenkoPastur(scale) if 0 < scale < np.inf else None,
        np.linalg.svd(draws, compute_uv=False) / np.sqrt(p),
        np.take_along_axis(values, order, axis=1),
        right,
        left / np.maximum(np.linalg.norm(left, axis=1, keepdims=True), 1e-300),
    )


def _verdict(shares: np.ndarray, expected: np.ndarray | float, tolerance: float) -> LawVerdict:
    """`shares` holds values from 0 to 1 for each draw, whose means should be `expected`."""
    count, gaps = len(shares), np.abs(shares.mean(axis=0) - expected)
    critical = critical_value(gaps.size)
    # The second term covers values that the sample happens never to show.
    margins = critical * shares.std(axis=0) / np.sqrt(count) + critical**2 / (2 * count)
    outcome = AGREES if np.all(gaps + margins <= tolerance) else UNDECIDED
    outcome = DISAGREES if np.any(gaps - margins > tolerance) else outcome
    return LawVerdict(outcome, float(gaps.max()), float(margins.flat[gaps.argmax()]), count)


def check_laws(draws: SpectralDraws, tolerance: float) -> dict[str, LawVerdict]:
    p, verdicts = draws.singular.shape[1], {}
    levels = np.linspace(0, 1, _GRID + 1)
    if draws.law is not None:
        edges = np.sqrt(draws.law.quantile(levels))
        # The k-th largest of p draws is below a point when fewer than k are above it.
        above = np.arange(p)[:, None]
        ways = np.array([float(comb(p, k)) for k in range(p)])[:, None]
        ordered = np.cumsum(ways * (1 - levels) ** above * levels ** (p - above), axis=0)
        for name, values in (("singular values", draws.singular), ("eigenvalues", draws.eigenvalues.real)):
            below = values[:, :, None] <= edges
            verdicts[name] = _verdict(below.mean(axis=1), levels, tolerance)
            verdicts[f"ordered {name}"] = _verdict(below, ordered, tolerance)
    if p > 1:
        # An eigenvector has no sign of its own, so only magnitudes can be compared.
        edges = np.linspace(0, min(1, 3 / np.sqrt(p)), 9)[1:-1]
        expected = 2 * haar_entry_cdf(edges, p) - 1
        for name, vectors in (("eigenfunctions", draws.right), ("modes", draws.left)):
            verdicts[name] = _verdict(np.abs(vectors)[..., None] <= edges, expected, tolerance)
        cosines = np.abs(draws.right.conj().mT @ draws.right).sum(axis=(1, 2)) - p
        verdicts["orthogonality"] = _verdict(cosines[:, None] / (p * (p - 1)), 0.0, tolerance)
    return verdicts
