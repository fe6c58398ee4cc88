"""The predictor's states as filtered signals, and the Jacobian that they make. See `innovations`."""

import numpy as np
from jaxtyping import Complex, Float, Inexact
from scipy import signal


def real_rows(zeros: Complex[np.ndarray, " terms"], rows: np.ndarray) -> np.ndarray:
    """A real part for every term, then an imaginary part for every pair: the layout of the states."""
    return np.concatenate([rows.real, rows.imag[zeros.imag != 0]])


def complex_rows(zeros: Complex[np.ndarray, " terms"], rows: np.ndarray) -> np.ndarray:
    """The inverse of `real_rows`."""
    joined = rows[: len(zeros)].astype(complex)
    joined[zeros.imag != 0] += 1j * rows[len(zeros) :]
    return joined


def blocks(zeros: Complex[np.ndarray, " terms"]) -> list[list[int]]:
    """The states of each term."""
    second = len(zeros) - 1 + np.cumsum(zeros.imag != 0)
    return [[i, int(second[i])] if zero.imag else [i] for i, zero in enumerate(zeros)]


def filtered(zero: complex, drive: np.ndarray) -> np.ndarray:
    if zero.imag:
        return signal.lfilter([1.0], [1.0, -zero], drive)
    return signal.lfilter([1.0], [1.0, -zero.real], drive.real)


def responses(
    zeros: Complex[np.ndarray, " terms"], sources: Float[np.ndarray, "k time"], own: np.ndarray | None = None
) -> Float[np.ndarray, "n columns time"]:
    """Each source through each term's filter and, last, the term's `own` signal a step late."""
    count = len(sources)
    found = np.empty((len(zeros) + np.count_nonzero(zeros.imag), count + (own is not None), sources.shape[1]))
    drive, second = np.zeros(found.shape[1:], complex), len(zeros)
    drive[:count] = sources
    for i, zero in enumerate(zeros):
        if own is not None:
            drive[count, 1:] = own[i, :-1]
        response = filtered(zero, drive)
        found[i] = response.real
        if zero.imag:
            found[second], second = response.imag, second + 1
    return found


class Slopes:
    """The Jacobian J of the whitened prediction, in the real and imaginary parts of complex coefficients.

    Its column (i, k) is direct[:, i] · signals[i, k] + crossed[:, i] · signals[partner[i], k].
    """

    def __init__(
        self,
        zeros: Complex[np.ndarray, " terms"],
        outputs: Float[np.ndarray, "p n"],
        signals: Float[np.ndarray, "n k time"],
    ) -> None:
        pairs, count = np.flatnonzero(zeros.imag), len(zeros)
        self.signals, self.shape = signals.reshape(-1, signals.shape[2]), signals.shape[:2]
        self.partner = np.concatenate([np.arange(count), pairs])
        self.partner[pairs] = count + np.arange(len(pairs))
        self.direct, self.crossed = outputs.copy(), np.zeros_like(outputs)
        self.direct[:, count:] = -outputs[:, pairs]
        self.crossed[:, pairs] = self.crossed[:, count:] = outputs[:, count:]

    def information(self) -> Float[np.ndarray, "parameters parameters"]:
        """J'J."""
        gram, swap = (self.signals @ self.signals.T).reshape(*self.shape, *self.shape), self.partner

        def weighted(left: np.ndarray, right: np.ndarray, block: np.ndarray) -> np.ndarray:
            return (left.T @ right)[:, None, :, None] * block

        swapped = gram[:, :, swap]
        total = weighted(self.direct, self.direct, gram) + weighted(self.crossed, self.crossed, swapped[swap])
        mixed = weighted(self.direct, self.crossed, swapped).reshape(len(self.signals), -1)
        return total.reshape(mixed.shape) + mixed + mixed.T

    def gather(self, products: Inexact[np.ndarray, "parameters p"]) -> Inexact[np.ndarray, " parameters"]:
        """J'e, from the products of the signals with e."""
        each = products.reshape(*self.shape, -1)
        total = each @ self.direct.T[:, :, None] + each[self.partner] @ self.crossed.T[:, :, None]
        return total.ravel()

    def weights(self, step: Float[np.ndarray, " parameters"]) -> Float[np.ndarray, "p parameters"]:
        """J·step is these times the signals."""
        each = step.reshape(self.shape)
        weights = self.direct[:, :, None] * each + (self.crossed[:, :, None] * each)[:, self.partner]
        return weights.reshape(len(weights), -1)
