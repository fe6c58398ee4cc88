"""The spectral laws of the published theory: Marchenko–Pastur values and Haar vectors.

The paper takes the eigenvalues of a p × p operator K as the ordered square roots of p independent
Marchenko–Pastur draws, and its eigenvectors as uniform on O(p). What the first law describes is
the singular values of K/√p, and only when the entries of K have zero mean and equal variance.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._errors import InputError, check_between, check_whole

__all__ = ["MarchenkoPastur", "haar", "haar_entry_cdf"]

_MAX_SIZE = 4096
_MAX_COUNT = 2**63 - 1


@dataclass(frozen=True)
class MarchenkoPastur:
    """The limiting law of the eigenvalues of GG'/n, for a p × n matrix G of independent entries.

        f(x) = √((b − x)(x − a)) / (2π σ² c x)        a, b = σ² (1 ∓ √c)²

    `variance` is σ², that of one entry, and `ratio` is c = p/n, in (0, 1]. The paper prints f
    without the c below the line, which is the same at its c = 1.

    >>> law = MarchenkoPastur(variance=2.0)
    >>> law.support
    (0.0, 8.0)
    >>> round(law.moment(2), 9)
    8.0
    """

    variance: float = 1.0
    ratio: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "variance", check_between("variance", self.variance, 0))
        object.__setattr__(self, "ratio", check_between("ratio", self.ratio, 0))
        if self.ratio > 1:
            raise InputError(
                f"ratio must be at most 1, not {self.ratio!r}. For a tall matrix, use its transpose."
            )

    @property
    def support(self) -> tuple[float, float]:
        """The edges a and b."""
        root = math.sqrt(self.ratio)
        return self.variance * (1 - root) ** 2, self.variance * (1 + root) ** 2

    def pdf(self, x: ArrayLike) -> np.ndarray:
        """The density. At ratio 1 it is unbounded near 0; at 0 itself it is given as 0."""
        x = _numbers("x", x)
        with np.errstate(divide="ignore", invalid="ignore"):
            density = np.prod(self._edge_roots(x), axis=0) / x / (2 * np.pi * self.variance * self.ratio)
        return np.where(x <= 0, 0.0, density)

    def cdf(self, x: ArrayLike) -> np.ndarray:
        """The probability of a value at most x."""
        return self._cdf_at(2 * np.arctan2(*self._edge_roots(_numbers("x", x))))

    def quantile(self, q: ArrayLike) -> np.ndarray:
        """The inverse of `cdf`."""
        q = _numbers("q", q)
        if not np.all((q >= 0) & (q <= 1)):
            raise InputError("q must hold probabilities, from 0 to 1.")
        angle = np.zeros(q.shape)
        for step in np.pi / 2.0 ** np.arange(1, 54):
            angle += step * (self._cdf_at(angle + step) < q)
        return np.where(q == 1, self.support[1], self._value_at(angle))

    def sample(self, shape: int | tuple[int, ...], seed: int = 0) -> np.ndarray:
        """Independent draws. The eigenvalues of one matrix repel each other, and these do not."""
        lengths = shape if isinstance(shape, tuple | list) else (shape,)
        shape = tuple(check_whole("shape", length, 0, _MAX_COUNT) for length in lengths)
        radius, turn, coin = _generator(seed).random((3, *shape))
        # √x/σ = d ± u, for a semicircular u and d² = 1 − c + u², each sign with probability (d ± u)/2d.
        u = np.sqrt(self.ratio * radius) * np.cos(np.pi * turn)
        d = np.sqrt(1 - self.ratio + u * u)
        return self.variance * np.where(2 * d * coin < d + u, d + u, d - u) ** 2

    def moment(self, k: float) -> float:
        """E[xᵏ] for real k, so 0.5 gives the mean of the root. At ratio 1 it is infinite for k ≤ −0.5."""
        k = check_between("k", k, -100, 100)
        if self.ratio < 1:
            angle, weight = self._quadrature(400)
            return float(weight @ self._value_at(angle) ** k)
        if k <= -0.5:
            return math.inf
        gammas = math.exp(math.lgamma(k + 0.5) - math.lgamma(k + 2))
        return float(np.power(4 * self.variance, k) * gammas / math.sqrt(math.pi))

    def ordered_root_pdf(self, x: ArrayLike, size: int) -> np.ndarray:
        """The densities of the square roots of `size` independent draws, largest first: (size, len(x))."""
        size = check_whole("size", size, 1, _MAX_SIZE)
        x = np.atleast_1d(_numbers("x", x))
        # 2x f(x²) with x cancelled by hand at ratio 1, where it is finite at 0.
        below, above = self._edge_roots(x * x)
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = 1.0 if self.ratio == 1 else np.where(x == 0, 0.0, below / x)
        density = np.where(x < 0, 0.0, slope * above / (np.pi * self.variance * self.ratio))
        return _rank_weights(self.cdf(x * x), size) * density

    def ordered_root_moments(self, size: int) -> np.ndarray:
        """Raw moments 1 to 4 of the square roots of `size` independent draws, largest first: (size, 4)."""
        size = check_whole("size", size, 1, _MAX_SIZE)
        # The density of one rank is about 1/√size wide.
        angle, weight = self._quadrature(100 + 20 * math.isqrt(size))
        powers = np.sqrt(self._value_at(angle))[:, None] ** np.arange(1, 5)
        return (_rank_weights(self._cdf_at(angle), size) * weight) @ powers

    # With x = σ²(1 + c − 2√c cos θ), the density of θ on (0, π) is smooth: (2/π) σ² sin²θ / x.

    def _edge_roots(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = self.support
        x = np.clip(x, low, high)
        return np.sqrt(x - low), np.sqrt(high - x)

    def _value_at(self, angle: np.ndarray) -> np.ndarray:
        low, high = self.support
        return low + (high - low) * np.sin(angle / 2) ** 2

    def _cdf_at(self, angle: np.ndarray) -> np.ndarray:
        root, sine = math.sqrt(self.ratio), np.sin(angle)
        turn = np.arctan2(root * sine, 1 - root * np.cos(angle))
        probability = (angle + sine / root - (1 / self.ratio - 1) * turn) / np.pi
        return np.where(angle >= np.pi, 1.0, np.clip(probability, 0, 1))

    def _quadrature(self, half: int) -> tuple[np.ndarray, np.ndarray]:
        """Angles and their probabilities by the tanh-sinh rule, which resolves both edges."""
        t, step = np.linspace(-3.5, 3.5, 2 * half + 1, retstep=True)
        angle = np.pi / (1 + np.exp(-np.pi * np.sinh(t)))
        width = step * angle * (np.pi - angle) * np.cosh(t)
        return angle, width * 2 / np.pi * self.variance * np.sin(angle) ** 2 / self._value_at(angle)


def haar(size: int, samples: int, seed: int = 0) -> np.ndarray:
    """Orthogonal matrices drawn uniformly from O(size): (samples, size, size).

    Each is Q diag(sign Rᵢᵢ) for a Gaussian matrix QR. Without the signs, Q is not uniform.
    Half of the matrices are reflections, with determinant −1.

    >>> q = haar(3, samples=5)
    >>> np.allclose(q @ q.mT, np.eye(3))
    True
    """
    size = check_whole("size", size, 1, _MAX_SIZE)
    samples = check_whole("samples", samples, 1, _MAX_COUNT)
    q, r = np.linalg.qr(_generator(seed).standard_normal((samples, size, size)))
    return q * np.copysign(1.0, np.diagonal(r, axis1=1, axis2=2))[:, None, :]


def haar_entry_cdf(x: ArrayLike, size: int) -> np.ndarray:
    """The distribution function of one entry of a Haar matrix, whose density is ∝ (1 − x²)^((size − 3)/2).

    At size 1 the entry is −1 or 1, and at size 3 it is uniform.

    >>> float(haar_entry_cdf(0.5, size=3))
    0.75
    """
    size = check_whole("size", size, 1, _MAX_SIZE)
    x = _numbers("x", x)
    if size == 1:
        return (np.heaviside(x + 1, 1) + np.heaviside(x - 1, 1)) / 2
    x = np.clip(x, -1, 1)
    # Integration by parts steps the size by two, from the arcsine law or the uniform one.
    total, term = (
        (x / 2, x * (1 - x * x) / 4) if size % 2 else (np.arcsin(x) / np.pi, x * np.sqrt(1 - x * x) / np.pi)
    )
    for n in range(4 + size % 2, size + 1, 2):
        total, term = total + term, term * (1 - x * x) * (n - 2) / (n - 1)
    return np.clip(0.5 + total, 0, 1)


def _rank_weights(below: np.ndarray, size: int) -> np.ndarray:
    """The density of each rank among `size` uniform draws, largest first, at the points `below`."""
    log_factorial = np.array([math.lgamma(n + 1) for n in range(size + 1)])
    larger = np.arange(size).reshape(-1, *[1] * below.ndim)
    smaller = size - 1 - larger
    tiny = np.finfo(float).tiny
    logs = smaller * np.log(np.maximum(below, tiny)) + larger * np.log(np.maximum(1 - below, tiny))
    return np.exp(logs + log_factorial[size] - log_factorial[larger] - log_factorial[smaller])


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        return np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a real number or an array of them.") from None


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(check_whole("seed", seed, 0, _MAX_COUNT))
