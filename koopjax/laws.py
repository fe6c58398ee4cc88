"""The spectral laws of the published theory: Marchenko–Pastur values and Haar vectors.

The paper takes the eigenvalues of a p × p operator K as the ordered square roots of p independent
Marchenko–Pastur draws, and its eigenvectors as uniform on O(p). What the first law describes is
the singular values of K/√p, and only when the entries of K have zero mean and equal variance.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ._errors import InputError, check_between, check_whole

__all__ = ["MarchenkoPastur", "haar", "haar_entry_cdf"]

_MAX_SIZE = 4096  # one Haar matrix of this order already takes 128 MiB
_MAX_COUNT = 2**63 - 1  # the largest length that NumPy can index
_MAX_MOMENT = 100  # higher powers soon leave the range of float64
_BISECTIONS = 53  # one for each bit of a float64
# The tanh-sinh rule runs over |t| ≤ this. Its outermost angles then lie within 1e-22 of the edges.
_QUADRATURE_RANGE = 3.5
_MOMENT_NODES = 400  # on each side; generous, because negative powers peak sharply at a ratio near 1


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
        """The edges a and b of the interval in which the values lie."""
        root = math.sqrt(self.ratio)
        return self.variance * (1 - root) ** 2, self.variance * (1 + root) ** 2

    def pdf(self, x: ArrayLike) -> np.ndarray:
        """Return the density. At ratio 1 it is unbounded near 0; at 0 itself it is given as 0."""
        x = _real_array("x", x)
        with np.errstate(divide="ignore", invalid="ignore"):
            density = np.prod(self._edge_roots(x), axis=0) / x / (2 * np.pi * self.variance * self.ratio)
        return np.where(x <= 0, 0.0, density)

    def cdf(self, x: ArrayLike) -> np.ndarray:
        """Return the probability of a value at most x."""
        from_low, from_high = self._edge_roots(_real_array("x", x))
        return self._cdf_at(2 * np.arctan2(from_low, from_high))

    def quantile(self, q: ArrayLike) -> np.ndarray:
        """Return the inverse of `cdf`, found by bisection."""
        q = _real_array("q", q)
        if not np.all((q >= 0) & (q <= 1)):
            raise InputError("q must hold probabilities, from 0 to 1.")
        angle = np.zeros(q.shape)
        for step in np.pi / 2.0 ** np.arange(1, _BISECTIONS + 1):
            angle += step * (self._cdf_at(angle + step) < q)
        return np.where(q == 1, self.support[1], self._value_at(angle))

    def sample(self, shape: int | tuple[int, ...], seed: int = 0) -> np.ndarray:
        """Return independent draws. The eigenvalues of one matrix repel each other, and these do not.

        For u drawn from the semicircle law on (−√c, √c), and d² = 1 − c + u²,

            √x / σ = d ± u        each sign with probability (d ± u) / 2d
        """
        lengths = shape if isinstance(shape, tuple | list) else (shape,)
        shape = tuple(check_whole("shape", length, 0, _MAX_COUNT) for length in lengths)
        squared_radius, direction, coin = _generator(seed).random((3, *shape))
        # One coordinate of a point that is uniform in a disc follows the semicircle law.
        u = np.sqrt(self.ratio * squared_radius) * np.cos(np.pi * direction)
        d = np.sqrt(1 - self.ratio + u * u)
        return self.variance * np.where(2 * d * coin < d + u, d + u, d - u) ** 2

    def moment(self, k: float) -> float:
        """Return E[xᵏ] for real k, so that 0.5 gives the mean of the root.

        At ratio 1 it is (4σ²)ᵏ Γ(k + ½) / (√π Γ(k + 2)), and infinite for k ≤ −0.5.
        """
        k = check_between("k", k, -_MAX_MOMENT, _MAX_MOMENT)
        if self.ratio < 1:
            angle, weight = self._quadrature(_MOMENT_NODES)
            return float(weight @ self._value_at(angle) ** k)
        if k <= -0.5:
            return math.inf
        gamma_ratio = math.exp(math.lgamma(k + 0.5) - math.lgamma(k + 2))
        return float(np.power(4 * self.variance, k) * gamma_ratio / math.sqrt(math.pi))

    def ordered_root_pdf(self, x: ArrayLike, size: int) -> np.ndarray:
        """Return the densities of the square roots of `size` independent draws, largest first.

        The result has shape (size, len(x)).
        """
        size = check_whole("size", size, 1, _MAX_SIZE)
        x = np.atleast_1d(_real_array("x", x))
        # The root's density is 2x f(x²). At ratio 1, x is cancelled by hand, which keeps it finite at 0.
        from_low, from_high = self._edge_roots(x * x)
        with np.errstate(divide="ignore", invalid="ignore"):
            low_over_x = 1.0 if self.ratio == 1 else np.where(x == 0, 0.0, from_low / x)
        density = np.where(x < 0, 0.0, low_over_x * from_high / (np.pi * self.variance * self.ratio))
        return _order_statistic_densities(self.cdf(x * x), size) * density

    def ordered_root_moments(self, size: int) -> np.ndarray:
        """Return raw moments 1 to 4 of the square roots of `size` independent draws, largest first.

        The result has shape (size, 4).
        """
        size = check_whole("size", size, 1, _MAX_SIZE)
        # The density of one rank is about 1/√size wide, so the number of nodes grows as √size.
        angle, weight = self._quadrature(100 + 20 * math.isqrt(size))
        powers = np.sqrt(self._value_at(angle))[:, None] ** np.arange(1, 5)
        return (_order_statistic_densities(self._cdf_at(angle), size) * weight) @ powers

    # The methods below work in the angle θ, where x = σ²(1 + c − 2√c cos θ). Unlike the density of x, that
    # of θ on (0, π) is smooth: (2/π) σ² sin²θ / x.

    def _edge_roots(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return √(x − a) and √(b − x), with x clipped to the support."""
        low, high = self.support
        x = np.clip(x, low, high)
        return np.sqrt(x - low), np.sqrt(high - x)

    def _value_at(self, angle: np.ndarray) -> np.ndarray:
        """Return the x that belongs to the angle θ."""
        low, high = self.support
        return low + (high - low) * np.sin(angle / 2) ** 2

    def _cdf_at(self, angle: np.ndarray) -> np.ndarray:
        """Return F = (θ + sin θ / √c − (1/c − 1) φ) / π, where φ = arg(1 − √c e^(−iθ))."""
        root = math.sqrt(self.ratio)
        sine = np.sin(angle)
        phase = np.arctan2(root * sine, 1 - root * np.cos(angle))
        probability = (angle + sine / root - (1 / self.ratio - 1) * phase) / np.pi
        return np.where(angle >= np.pi, 1.0, np.clip(probability, 0, 1))

    def _quadrature(self, nodes_per_side: int) -> tuple[np.ndarray, np.ndarray]:
        """Return angles and their probabilities by the tanh-sinh rule, which resolves both edges."""
        t, step = np.linspace(-_QUADRATURE_RANGE, _QUADRATURE_RANGE, 2 * nodes_per_side + 1, retstep=True)
        angle = np.pi / (1 + np.exp(-np.pi * np.sinh(t)))
        width = step * angle * (np.pi - angle) * np.cosh(t)
        return angle, width * 2 / np.pi * self.variance * np.sin(angle) ** 2 / self._value_at(angle)


def haar(size: int, samples: int, seed: int = 0) -> np.ndarray:
    """Return orthogonal matrices drawn uniformly from O(size), in shape (samples, size, size).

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
    """Return the distribution function of one entry of a Haar matrix.

    Its density is ∝ (1 − x²)^((size − 3)/2). At size 1 the entry is −1 or 1, and at size 3 it is uniform.

    >>> float(haar_entry_cdf(0.5, size=3))
    0.75
    """
    size = check_whole("size", size, 1, _MAX_SIZE)
    x = _real_array("x", x)
    if size == 1:
        return (np.heaviside(x + 1, 1) + np.heaviside(x - 1, 1)) / 2
    x = np.clip(x, -1, 1)
    # Integration by parts steps the size by two, from the arcsine law or the uniform one.
    if size % 2:
        total = x / 2
        term = x * (1 - x * x) / 4
    else:
        total = np.arcsin(x) / np.pi
        term = x * np.sqrt(1 - x * x) / np.pi
    for n in range(4 + size % 2, size + 1, 2):
        total = total + term
        term = term * (1 - x * x) * (n - 2) / (n - 1)
    return np.clip(0.5 + total, 0, 1)


def _order_statistic_densities(u: np.ndarray, size: int) -> np.ndarray:
    """Return the density of each order statistic of n = `size` uniform draws, largest first.

    At a probability u, with k draws larger and j = n − 1 − k smaller, it is n! / (j! k!) uʲ (1 − u)ᵏ.
    """
    log_factorial = np.array([math.lgamma(n + 1) for n in range(size + 1)])
    larger = np.arange(size).reshape(-1, *[1] * u.ndim)
    smaller = size - 1 - larger
    tiny = np.finfo(float).tiny
    logs = smaller * np.log(np.maximum(u, tiny)) + larger * np.log(np.maximum(1 - u, tiny))
    return np.exp(logs + log_factorial[size] - log_factorial[larger] - log_factorial[smaller])


def _real_array(name: str, value: ArrayLike) -> np.ndarray:
    try:
        return np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a real number or an array of them.") from None


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(check_whole("seed", seed, 0, _MAX_COUNT))
