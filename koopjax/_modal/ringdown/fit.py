"""Least squares on sums of exponentials, by variable projection (optimized DMD).

Each segment is Y = offsets + Φ(poles)·A + noise. For given poles A is linear, so only the poles are
searched. The columns of Φ, the rows of A and the real parameters θ share one layout: a real part for
every pole, then an imaginary part for every pair. A negative eigenvalue is a pair whose imaginary part is
pinned at π, and whose second column is 0.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_RIDGE = 1e-10  # On unit columns. Keeps coincident poles finite and is far below any noise.
_MOST_GROWTH = 30.0  # e-foldings over a segment
_FASTEST_DECAY = -2.0  # e-foldings a sample; anything faster is one outlier
_TINY = 1e-300


def owners(poles: np.ndarray) -> np.ndarray:
    """The pole that each column belongs to."""
    return np.concatenate([np.arange(len(poles)), np.flatnonzero(poles.imag)])


def waves(poles: np.ndarray, rows: int) -> np.ndarray:
    """Φ, before its columns are centred."""
    # exp(s·(a + b)) from two short tables, because a complex exponential costs twenty products.
    size = math.isqrt(rows) + 1
    steps = np.arange(size)[:, None] * poles
    exponentials = (np.exp(size * steps)[:, None] * np.exp(steps)).reshape(size**2, len(poles))[:rows]
    exponentials.imag[:, poles.imag == np.pi] = 0
    return np.hstack([exponentials.real, exponentials.imag[:, poles.imag != 0]])


def centred(matrix: np.ndarray) -> np.ndarray:
    return matrix - matrix.mean(axis=0)


class Piece:
    """The linear part of the fit, on one centred segment. Its rows of NaN are 0 in all that is derived."""

    def __init__(self, poles: np.ndarray, values: np.ndarray) -> None:
        self.poles, self.values = poles, values
        self.missing = np.flatnonzero(np.isnan(values[:, 0]))
        self.waves = waves(poles, len(values))
        self.basis = self.centred(self.waves)
        if len(self.missing):
            values = values.copy()
            values[self.missing] = 0
        norms = np.maximum(np.linalg.norm(self.basis, axis=0), 1e-100)
        norms[len(poles) :][poles.imag[poles.imag != 0] == np.pi] = 1e30
        q, r = np.linalg.qr(np.vstack([self.basis / norms, _RIDGE * np.eye(len(norms))]))
        self.q = q[: len(values)]
        self.root = np.linalg.inv(r) / norms[:, None]  # (Φ'Φ)⁻¹ = root·root'
        coordinates = self.q.T @ values
        self.amplitudes = self.root @ coordinates
        fitted = self.q @ coordinates
        self.residual = np.subtract(values, fitted, out=fitted)

    @property
    def count(self) -> int:
        return len(self.values) - len(self.missing)

    def centred(self, matrix: np.ndarray) -> np.ndarray:
        if not len(self.missing):
            return centred(matrix)
        matrix = matrix - np.delete(matrix, self.missing, axis=0).mean(axis=0)
        matrix[self.missing] = 0
        return matrix

    @cached_property
    def slopes(self) -> np.ndarray:
        """D = tΦ. The fitted values move with θ_j by D·B_j."""
        return self.centred(np.arange(len(self.values))[:, None] * self.waves)

    @cached_property
    def free_slopes(self) -> np.ndarray:
        """The part of D that a change of amplitudes cannot imitate."""
        return self.slopes - self.q @ (self.q.T @ self.slopes)

    @cached_property
    def slope_gram(self) -> np.ndarray:
        return self.free_slopes.T @ self.free_slopes

    @cached_property
    def turns(self) -> np.ndarray:
        """B, parameter × column × channel."""
        a, owner = self.amplitudes, owners(self.poles)
        sines = np.arange(len(self.poles), len(owner))
        turns = np.zeros((len(owner), *a.shape))
        turns[owner, np.arange(len(owner))] = a
        turns[sines, owner[sines]] = a[sines]
        turns[sines, sines] = -a[owner[sines]]
        return turns

    @cached_property
    def phasors(self) -> np.ndarray:
        """Poles × channels: a pole's term is Re(phasor · exp(s·t))."""
        count = len(self.poles)
        phasors = self.amplitudes[:count].astype(complex)
        phasors[self.poles.imag != 0] -= 1j * self.amplitudes[count:]
        return phasors

    def own_gram(self, right: np.ndarray | None = None) -> np.ndarray:
        """Φ'Φ, or Φ'·right, without the products between different poles."""
        owner = owners(self.poles)
        return (self.basis.T @ (self.basis if right is None else right)) * (owner == owner[:, None])

    def part(self, chosen: np.ndarray) -> np.ndarray:
        """The sum of the terms of the poles where `chosen` is true."""
        columns = chosen[owners(self.poles)]
        return self.basis[:, columns] @ self.amplitudes[columns]


@dataclass(frozen=True, eq=False)
class Fit:
    """Poles, and the best amplitudes for them on centred segments whose noise is white with variance 1."""

    poles: np.ndarray
    pieces: tuple[Piece, ...]
    rss: float

    @property
    def segments(self) -> list[np.ndarray]:
        return [piece.values for piece in self.pieces]

    @property
    def rank(self) -> int:
        return len(self.poles) + int(np.count_nonzero(self.poles.imag))

    @property
    def cycles(self) -> np.ndarray:
        """Each pole's turns over the longest segment, which is its frequency in Fourier bins."""
        return self.poles.imag * self.longest / (2 * np.pi)

    @property
    def longest(self) -> int:
        return max(len(piece.values) for piece in self.pieces)

    @property
    def width(self) -> int:
        return self.pieces[0].values.shape[1]

    @property
    def freedom(self) -> float:
        """The residual's degrees of freedom on each channel."""
        rows = sum(max(piece.count - self.rank - 1, 0) for piece in self.pieces)
        return max(rows - self.rank / self.width, 1.0)

    def information(self) -> np.ndarray:
        """The Fisher information J'J of θ, with the amplitudes and offsets eliminated."""
        total = np.zeros((self.rank, self.rank))
        for piece in self.pieces:
            total += np.tensordot(piece.turns, piece.slope_gram @ piece.turns, axes=((1, 2), (1, 2)))
        pinned = len(self.poles) + np.flatnonzero(self.poles.imag[self.poles.imag != 0] == np.pi)
        total[pinned, pinned] = 1e60
        return total

    def errors(self) -> np.ndarray:
        """Each pole's standard error, as the root mean square over its two parts."""
        return np.sqrt(np.bincount(owners(self.poles), np.diag(inverse(self.information()))) / 2)

    def energies(self) -> np.ndarray:
        """Segments × poles: the sum of squares of each pole's term."""
        each = [np.sum(p.amplitudes * (p.own_gram() @ p.amplitudes), axis=1) for p in self.pieces]
        return np.array([np.bincount(owners(self.poles), row, len(self.poles)) for row in each])


def project(poles: np.ndarray, segments: Sequence[np.ndarray]) -> Fit:
    """The fit with these poles, once they are brought into the range that the segments can show."""
    rows = max(map(len, segments))
    edge = 1e-3 / rows
    angle = np.where(poles.imag != 0, np.abs(np.angle(np.exp(1j * poles.imag))).clip(edge, np.pi - edge), 0)
    angle[poles.imag == np.pi] = np.pi
    rate = poles.real.clip(_FASTEST_DECAY, _MOST_GROWTH / rows)
    # A real pole at 0 is the offset. Just beside 0 it is a ramp, which is what the search is after.
    rate = np.where((angle == 0) & (np.abs(rate) < edge / 100), edge / 100, rate)
    poles = rate + 1j * angle
    pieces = tuple(Piece(poles, values) for values in segments)
    return Fit(poles, pieces, sum(float(np.vdot(p.residual, p.residual)) for p in pieces))


def inverse(information: np.ndarray, damping: float = 1e-13) -> np.ndarray:
    """The inverse of an information matrix. What it cannot determine gets a huge variance, never none."""
    scale = np.sqrt(np.maximum(np.diag(information), _TINY))
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    vectors = vectors / scale[:, None]
    return (vectors / (np.maximum(values, 0) + damping)) @ vectors.T


def polish(fit: Fit, steps: int = 40) -> Fit:
    """Levenberg–Marquardt on the poles, with Kaufman's Jacobian."""
    count, damping = len(fit.poles), 1e-6
    for _ in range(steps if count else 0):
        information = fit.information()
        gradient = sum(np.tensordot(p.turns, p.free_slopes.T @ p.residual) for p in fit.pieces)
        # The predicted gain is a squared step in standard deviations: stop within 0.03 of one.
        if gradient @ inverse(information) @ gradient < 1e-3 * fit.rss / (fit.freedom * fit.width):
            break
        while True:
            step = inverse(information, damping) @ gradient
            poles = fit.poles + step[:count]
            poles[fit.poles.imag != 0] += 1j * step[count:]
            trial = project(poles, fit.segments)
            if trial.rss < fit.rss:
                break
            damping = max(damping * 30, 1e-9)
            if damping > 1e4:
                return fit
        fit, damping = trial, max(damping / 10, 1e-13)
    return fit
