"""Tests of the paper's laws of eigenvalues and eigenvectors, on the realizations that a run kept.

The paper treats K as a matrix of independent normal entries. The squared singular values of K/√p then follow
the Marchenko–Pastur law, which the paper also applies to eigenvalues, and it takes the eigenvectors to be
those of a uniformly random (Haar) orthogonal matrix. Each law is compared with the Monte Carlo by the largest
gap between the two distribution functions.
"""

from dataclasses import dataclass
from math import comb

import numpy as np

from ..laws import MarchenkoPastur, haar_entry_cdf
from .verdict import AGREES, DISAGREES, UNDECIDED, critical_value

# The distribution functions of the values are compared at this many equal steps of the law's probability.
_QUANTILE_STEPS = 64
# Those of the vectors' entries are compared at this many steps, which span this many standard deviations.
_ENTRY_STEPS = 8
_ENTRY_DEVIATIONS = 3

# Each realization needs an eigendecomposition and an SVD, so the larger K is, the fewer are used.
_MOST_ELEMENTS = 1e6
_FEWEST_DRAWS = 50
_MOST_DRAWS = 2000

HAAR_COMPARISONS = ("eigenfunctions", "modes", "orthogonality")
"""The verdicts on the Haar law. All others are on the Marchenko–Pastur law."""


@dataclass(frozen=True)
class LawVerdict:
    """The outcome of comparing one published law with the Monte Carlo.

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
    """The spectra of the kept realizations, in the paper's order: descending, and eigenvalues by real part.

    Attributes:
        law: The published law of the squares of `singular`, or None where the paper gives no scale for it.
        singular: The singular values of K/√p, draw × p.
        eigenvalues: The complex eigenvalues, draw × p.
        right: The unit right eigenvectors (the eigenfunctions' coefficients) as columns, draw × p × p.
        left: The unit left eigenvectors (the modes), arranged in the same way.
    """

    law: MarchenkoPastur | None
    singular: np.ndarray
    eigenvalues: np.ndarray
    right: np.ndarray
    left: np.ndarray


def spectral_draws(draws: np.ndarray, published_variance: np.ndarray | None) -> SpectralDraws:
    """Decompose the first realizations of K. The mean published variance gives the law its scale."""
    size = draws.shape[-1]
    draws = draws[: int(np.clip(_MOST_ELEMENTS / size**2, _FEWEST_DRAWS, _MOST_DRAWS))]
    scale = np.nan if published_variance is None else float(np.mean(published_variance))
    eigenvalues, right = np.linalg.eig(draws)
    order = np.lexsort((-eigenvalues.imag, -eigenvalues.real))
    right = np.take_along_axis(right, order[:, None], axis=2)
    left = np.linalg.pinv(right).mT
    left_norms = np.maximum(np.linalg.norm(left, axis=1, keepdims=True), np.finfo(float).tiny)
    return SpectralDraws(
        law=MarchenkoPastur(scale) if 0 < scale < np.inf else None,
        singular=np.linalg.svd(draws, compute_uv=False) / np.sqrt(size),
        eigenvalues=np.take_along_axis(eigenvalues, order, axis=1),
        right=right,
        left=left / left_norms,
    )


def _verdict(shares: np.ndarray, expected: np.ndarray | float, tolerance: float) -> LawVerdict:
    """Test whether values from 0 to 1, with draws on the first axis, have the expected means."""
    count = len(shares)
    gaps = np.abs(shares.mean(axis=0) - expected)
    critical = critical_value(gaps.size)
    # The second term covers values that the sample happens never to show.
    margins = critical * shares.std(axis=0) / np.sqrt(count) + critical**2 / (2 * count)
    if np.any(gaps - margins > tolerance):
        outcome = DISAGREES
    elif np.all(gaps + margins <= tolerance):
        outcome = AGREES
    else:
        outcome = UNDECIDED
    return LawVerdict(outcome, float(gaps.max()), float(margins.flat[gaps.argmax()]), count)


def _order_statistic_cdf(probabilities: np.ndarray, size: int) -> np.ndarray:
    """Return, for each k, the chance that the k-th largest of `size` independent values is below a point.

    With F the chance that one value is below it, that is the chance that fewer than k are above:
    Σ_{j<k} C(size, j) (1 − F)^j F^(size − j).
    """
    above = np.arange(size)[:, None]
    ways = np.array([float(comb(size, count)) for count in range(size)])[:, None]
    return np.cumsum(ways * (1 - probabilities) ** above * probabilities ** (size - above), axis=0)


def _check_marchenko_pastur(
    draws: SpectralDraws, law: MarchenkoPastur, tolerance: float
) -> dict[str, LawVerdict]:
    probabilities = np.linspace(0, 1, _QUANTILE_STEPS + 1)
    quantiles = np.sqrt(law.quantile(probabilities))
    ordered_probabilities = _order_statistic_cdf(probabilities, draws.singular.shape[1])
    verdicts = {}
    for name, values in (("singular values", draws.singular), ("eigenvalues", draws.eigenvalues.real)):
        below = values[:, :, None] <= quantiles
        verdicts[name] = _verdict(below.mean(axis=1), probabilities, tolerance)
        verdicts[f"ordered {name}"] = _verdict(below, ordered_probabilities, tolerance)
    return verdicts


def _check_haar(draws: SpectralDraws, tolerance: float) -> dict[str, LawVerdict]:
    size = draws.singular.shape[1]
    # An eigenvector has no sign of its own, so only magnitudes can be compared.
    magnitudes = np.linspace(0, min(1, _ENTRY_DEVIATIONS / np.sqrt(size)), _ENTRY_STEPS + 1)[1:-1]
    expected = 2 * haar_entry_cdf(magnitudes, size) - 1
    verdicts = {
        name: _verdict(np.abs(vectors)[..., None] <= magnitudes, expected, tolerance)
        for name, vectors in (("eigenfunctions", draws.right), ("modes", draws.left))
    }
    cosines = np.abs(draws.right.conj().mT @ draws.right)
    mean_off_diagonal = (cosines.sum(axis=(1, 2)) - size) / (size * (size - 1))
    verdicts["orthogonality"] = _verdict(mean_off_diagonal[:, None], 0.0, tolerance)
    return verdicts


def check_laws(draws: SpectralDraws, tolerance: float) -> dict[str, LawVerdict]:
    """Return a verdict for each law that applies, under the name of what was compared."""
    verdicts: dict[str, LawVerdict] = {}
    if draws.law is not None:
        verdicts |= _check_marchenko_pastur(draws, draws.law, tolerance)
    if draws.singular.shape[1] > 1:
        verdicts |= _check_haar(draws, tolerance)
    return verdicts
