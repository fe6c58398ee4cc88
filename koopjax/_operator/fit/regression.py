"""The noise-corrected regression: its coordinates, its rank, and its solution on the record itself.

Let G be the Gram matrix of the windows, B the noise's expected share of it, and S = G − B. The state z is a
linear map of the delayed features X, and u holds the inputs. One regression gives the whole model:

    [next state, channels] ≈ [u, z] · Θ          Θ = S([u, z], [u, z])⁻¹ · S([u, z], targets)

With delays, random forces that act within a window are part of X, which biases that regression even under
perfect sensors. The rows before the window are free of them, and serve as instruments J. Then S is replaced
by (J'S)'(J'S), which is two-stage least squares, or subspace DMD.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._dmd.rank import Rank, choose_rank
from .chance import chance_correlation, chance_power
from .feature_noise import NoiseSources
from .windows import block_columns, inverse_root

# Rows of features are whitened before their products are summed, but no direction is amplified by more than
# the inverse of this. With the cut-off of `inverse_root`, features that repeat each other to 1e-11 are
# then taken as dependent.
_WHITENING_FLOOR = 1e-5
# When directions are ranked against the noise, an exact feature is given noise of this share of its size.
_LEAST_NOISE = 1e-6


@dataclass(frozen=True)
class WindowLayout:
    """Where the parts of the regression stand in a window.

    A window has `past` blocks of instruments, then the `delays` blocks of X, and one more, which ends Y. Each
    block holds a row's features and then its inputs.
    """

    features: int
    inputs: int
    delays: int
    past: int = 0

    @property
    def width(self) -> int:
        return self.features + self.inputs

    @property
    def length(self) -> int:
        return self.past + self.delays + 1

    def _selection(self, first_block: int, blocks: int, columns: range) -> np.ndarray:
        places = block_columns(range(first_block, first_block + blocks), columns, self.width)
        return np.eye(self.length * self.width)[:, places]

    def select_x(self) -> np.ndarray:
        """Return the matrix that takes a window to its delayed features."""
        return self._selection(self.past, self.delays, range(self.features))

    def select_y(self) -> np.ndarray:
        """Return the matrix that takes a window to its delayed features one step later."""
        return self._selection(self.past + 1, self.delays, range(self.features))

    def select_inputs(self) -> np.ndarray:
        """Return the matrix that takes a window to the inputs that go with X."""
        return self._selection(self.past, self.delays, range(self.features, self.width))

    def select_past(self) -> np.ndarray:
        """Return the matrix that takes a window to everything before X."""
        return self._selection(0, self.past, range(self.width))


class RowWhitening(NamedTuple):
    """A change of coordinates for a row of features and inputs, which keeps the two apart.

    Attributes:
        forward: A row times this is whitened.
        backward: The inverse of `forward`.
    """

    forward: np.ndarray
    backward: np.ndarray


def whiten_rows(features: np.ndarray, inputs: int) -> RowWhitening:
    """Return coordinates in which the columns are nearly orthonormal, so that products lose no digits."""
    factors = []
    for part in np.split(features, [features.shape[1] - inputs], axis=1):
        lengths = np.linalg.norm(part, axis=0)
        floor = np.diag(np.where(lengths > 0, _WHITENING_FLOOR * lengths, 1))
        factors.append(np.linalg.qr(np.concatenate([part, floor]), mode="r"))
    backward = linalg.block_diag(*factors)
    return RowWhitening(linalg.solve_triangular(backward, np.eye(len(backward))), backward)


@dataclass(frozen=True)
class LaggedProducts:
    """What the regression needs of the record and its noise, in whitened coordinates.

    Attributes:
        layout: The parts of a window.
        count: The number of windows.
        gram: G, with any trend regressed out.
        noise_gram: B.
        whitening: The coordinates of each block.
        sources: The noise on one whitened row.
        uncertainty: Noise whose variance is the standard error of that of `sources`, if it was estimated.
        to_channels: Takes a whitened row of features to the channels, or to their best linear estimate.
        holds_channels: Whether that estimate is exact, as it is for every built-in dictionary.
        kurtosis: That of the noise, which is 3 for Gaussian noise.
    """

    layout: WindowLayout
    count: int
    gram: np.ndarray
    noise_gram: np.ndarray
    whitening: RowWhitening
    sources: NoiseSources
    uncertainty: NoiseSources | None
    to_channels: np.ndarray
    holds_channels: bool
    kurtosis: float

    def on_delayed_features(self, matrix: np.ndarray) -> np.ndarray:
        """Return the features' part of a map of one row, repeated for each delay."""
        features = self.layout.features
        return np.kron(np.eye(self.layout.delays), matrix[:features, :features])


class Truncation(NamedTuple):
    """The principal directions of X, among which a truncated fit keeps the first.

    Attributes:
        to_x: Window × directions: takes a window to X along each direction.
        to_y: The same for Y.
        powers: The corrected power along each direction, descending.
    """

    to_x: np.ndarray
    to_y: np.ndarray
    powers: np.ndarray


class Modes(NamedTuple):
    """The eigen-decomposition of the dynamics, by descending modulus, with a pair's upper member first.

    Attributes:
        values: The eigenvalues.
        right: The right eigenvectors, one a row. The state times one is a modal coordinate.
        left: The left eigenvectors, one a row, scaled so that left[k] · right[k] = 1.
    """

    values: np.ndarray
    right: np.ndarray
    left: np.ndarray


@dataclass(frozen=True)
class Regression:
    """The regression on the record. Every `to_…` is a matrix that takes a window to some columns.

    Attributes:
        products: What it was computed from.
        instruments: J, whitened, or None.
        to_inputs: The inputs, whitened.
        to_state: The state, whitened.
        to_targets: The next state; the channels; and, if a rank truncates, X along `basis`.
        truncation: The directions from which the state was chosen, or None if all were kept.
        regressor_gram: The corrected Gram matrix of [inputs, state].
        coefficients: Θ, with a row for each input and then for each state.
        uncorrected: The inputs' and states' effect on the next state, by plain least squares.
        left: With `right`, gives the reported matrices: [B; K] = left · Θ[:, :order] · right.
        right: See `left`.
        basis: Delayed features × order: the orthonormal coordinates of a truncated K, or None.
        state_gram: The corrected Gram matrix of what the inputs do not explain of the state.
        chance_gram: The most that chance would give `state_gram`, in any direction that holds no signal.
        confounded: Whether the inputs repeat each other or the state, so that their effects cannot be parted.
    """

    products: LaggedProducts
    instruments: np.ndarray | None
    to_inputs: np.ndarray
    to_state: np.ndarray
    to_targets: np.ndarray
    truncation: Truncation | None
    regressor_gram: np.ndarray
    coefficients: np.ndarray
    uncorrected: np.ndarray
    left: np.ndarray
    right: np.ndarray
    basis: np.ndarray | None
    state_gram: np.ndarray
    chance_gram: np.ndarray
    confounded: bool

    @property
    def order(self) -> int:
        """The number of states."""
        return self.to_state.shape[1]

    @property
    def inputs(self) -> int:
        """The number of independent regressors that the inputs give."""
        return self.to_inputs.shape[1]

    @property
    def to_regressors(self) -> np.ndarray:
        return np.hstack([self.to_inputs, self.to_state])

    @property
    def to_residuals(self) -> np.ndarray:
        return self.to_targets - self.to_regressors @ self.coefficients

    @property
    def dynamics(self) -> np.ndarray:
        """The matrix that takes the state to the next one."""
        return self.coefficients[self.inputs :, : self.order]

    @cached_property
    def modes(self) -> Modes:
        """The order of these is that of every array of eigenvalues."""
        values, vectors = np.linalg.eig(self.dynamics)
        order = np.lexsort((-values.imag, -np.abs(values)))
        vectors = vectors[:, order].astype(complex)
        # The pseudo-inverse stays finite for a defective matrix.
        return Modes(values[order].astype(complex), vectors.T, np.linalg.pinv(vectors, rcond=1e-15))

    @property
    def outputs(self) -> int:
        """The number of channels among the targets."""
        return self.products.to_channels.shape[1]

    @property
    def output_loadings(self) -> np.ndarray:
        """The matrix that takes the state to those channels."""
        return self.coefficients[self.inputs :, self.order : self.order + self.outputs]

    @property
    def determined(self) -> bool:
        """Whether every direction of the state stands above the noise, so that all of K is known."""
        return not self.confounded and bool(
            np.all(np.linalg.eigvalsh(self.state_gram - self.chance_gram) > 0)
        )


class InstrumentsTooWeak(Exception):
    """The past predicts fewer directions than the rank keeps, so the fit has to do without instruments."""


@dataclass(frozen=True)
class _Powers:
    """Gram matrices of X, after the inputs have been regressed out of it.

    Attributes:
        recorded: Of the record as it is.
        signal: Corrected for the noise, and projected on the instruments if there are any.
        chance: The most that chance would give `signal`.
    """

    recorded: np.ndarray
    signal: np.ndarray
    chance: np.ndarray

    def along(self, directions: np.ndarray) -> "_Powers":
        return _Powers(
            *(directions.T @ part @ directions for part in (self.recorded, self.signal, self.chance))
        )

    def count_significant(self) -> int:
        """Return the number of independent directions in which the signal exceeds what chance gives."""
        whitened = self.along(inverse_root(self.recorded))
        return int(np.sum(np.linalg.eigvalsh(whitened.signal - whitened.chance) > 0))

    def count_leading_significant(self) -> int:
        """Return how many of the first directions span a space in which every direction is significant."""
        size = np.sqrt(np.abs(np.diag(self.recorded)))
        excess = (self.signal - self.chance) / np.outer(size, size)
        counts = range(len(excess), 0, -1)
        return next((count for count in counts if np.linalg.eigvalsh(excess[:count, :count])[0] > 0), 0)


def solve_regression(products: LaggedProducts, rank: Rank, *, rank_by_noise: bool) -> Regression:
    """Choose the state and solve for Θ.

    With `rank_by_noise`, a truncated fit keeps the directions that are strongest beside the noise. Otherwise
    it keeps the strongest in the features' own units, as plain DMD does.
    """
    layout = products.layout
    gram = products.gram
    select_x = layout.select_x()
    select_inputs = layout.select_inputs()
    whiten_inputs = inverse_root(select_inputs.T @ gram @ select_inputs)
    to_inputs = select_inputs @ whiten_inputs

    signal = gram - products.noise_gram
    instruments = None
    if layout.past:
        instruments = np.hstack([layout.select_past(), select_inputs])
        instruments = instruments @ inverse_root(instruments.T @ gram @ instruments)
        projected = instruments.T @ signal
        signal = projected.T @ projected

    powers = _powers(products, signal, instruments, to_inputs)
    # The directions that the record spans at all are judged with the inputs' effect left in.
    spanned = inverse_root(select_x.T @ gram @ select_x)
    significant = powers.along(spanned).count_significant()
    metric = _metric(products, rank_by_noise)
    strengths, directions = np.linalg.eigh(metric.T @ powers.signal @ metric)
    strengths = strengths[::-1]
    directions = metric @ directions[:, ::-1]

    if isinstance(rank, str) and rank == "auto":
        order = powers.along(directions[:, :significant]).count_leading_significant()
    else:
        order = _given_order(rank, strengths, spanned.shape[1], products.count)
    if instruments is not None and order > significant and (rank is None or order > len(projected)):
        raise InstrumentsTooWeak

    truncation = None
    if rank is None or order == select_x.shape[1]:
        to_state = spanned
    else:
        truncation = Truncation(select_x @ directions, layout.select_y() @ directions, strengths)
        to_state = directions[:, :order] / np.sqrt(np.abs(strengths[:order]))

    to_regressors = np.hstack([to_inputs, select_x @ to_state])
    regressor_gram = to_regressors.T @ signal @ to_regressors
    to_features = products.on_delayed_features(products.whitening.backward)
    to_next = layout.select_y() @ to_state
    targets = [to_next, select_x[:, : layout.features] @ products.to_channels]

    def regress(to_target: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(regressor_gram, to_regressors.T @ signal @ to_target, rcond=1e-14)[0]

    # The state reaches the delayed features through these loadings.
    loadings = regress(select_x @ to_features)[to_inputs.shape[1] :]
    basis = None
    if truncation is not None:
        basis = _orthonormal_basis(loadings)
        targets.append(select_x @ to_features @ basis)
        loadings = loadings @ basis

    of_inputs = products.whitening.forward[layout.features :, layout.features :]
    left = linalg.block_diag(
        np.kron(np.eye(layout.delays), of_inputs) @ whiten_inputs, _right_inverse(loadings)
    )
    to_targets = np.hstack(targets)
    of_state = powers.along(to_state)
    return Regression(
        products=products,
        instruments=instruments,
        to_inputs=to_inputs,
        to_state=select_x @ to_state,
        to_targets=to_targets,
        truncation=truncation,
        regressor_gram=regressor_gram,
        coefficients=regress(to_targets),
        uncorrected=np.linalg.lstsq(to_regressors.T @ gram @ to_regressors, to_regressors.T @ gram @ to_next)[
            0
        ],
        left=left,
        right=loadings,
        basis=basis,
        state_gram=of_state.signal,
        chance_gram=of_state.chance,
        confounded=_confounded(products),
    )


def _powers(
    products: LaggedProducts, signal: np.ndarray, instruments: np.ndarray | None, to_inputs: np.ndarray
) -> _Powers:
    """Return the Gram matrices of X. `signal` is that of the window, already projected on any instruments."""
    select_x = products.layout.select_x()

    def without_inputs(matrix: np.ndarray) -> np.ndarray:
        explained = np.linalg.lstsq(to_inputs.T @ matrix @ to_inputs, to_inputs.T @ matrix @ select_x)[0]
        rest = select_x - to_inputs @ explained
        return rest.T @ matrix @ rest

    recorded = without_inputs(products.gram)
    directions = len(recorded)
    independent_rows = products.count / products.sources.correlation_time
    if instruments is None:
        edge = chance_power(directions, independent_rows, products.kurtosis)
        length = products.layout.length
        excess = (edge - 1) * products.sources.window_covariance(length)
        if products.uncertainty is not None:
            # Noise that the estimate of sigma may have missed is no signal either.
            excess += 2 * products.uncertainty.window_covariance(length)
        chance = products.count * (select_x.T @ excess @ select_x)
    else:
        chance = chance_correlation(directions, instruments.shape[1], independent_rows) ** 2 * recorded
    return _Powers(recorded, without_inputs(signal), chance)


def _metric(products: LaggedProducts, rank_by_noise: bool) -> np.ndarray:
    """Return the matrix whose columns are the unit directions of X by which a truncation ranks them."""
    backward = products.whitening.backward
    if not rank_by_noise:
        return products.on_delayed_features(backward)
    features = products.layout.features
    backward = backward[:features, :features]
    floor = np.diag(_LEAST_NOISE * np.linalg.norm(backward, axis=0) / products.count**0.5)
    parts = (products.sources, products.uncertainty)
    loadings = [part.loadings[:, :features] @ backward for part in parts if part is not None]
    noise_root = np.linalg.qr(np.vstack([*loadings, floor]), mode="r")
    return products.on_delayed_features(linalg.solve_triangular(noise_root, backward.T, trans="T").T)


def _given_order(rank: Rank, strengths: np.ndarray, spanned: int, count: int) -> int:
    """Return the number of states for a rank that is a number, a share of the energy, or None."""
    if rank is None:
        return spanned
    # A direction whose corrected power is not positive can still be kept, and is then flagged.
    lengths = np.sqrt(np.maximum(strengths, np.finfo(float).tiny)) * (np.arange(len(strengths)) < spanned)
    return choose_rank(rank, lengths, np.zeros_like(lengths), (count, len(lengths)))[0]


def _orthonormal_basis(loadings: np.ndarray) -> np.ndarray:
    """Return the principal directions of the signal, as columns whose largest entry is positive."""
    basis = np.linalg.svd(loadings, full_matrices=False).Vh.T
    largest = np.take_along_axis(basis, np.abs(basis).argmax(axis=0)[None], axis=0)
    return basis * np.sign(largest)


def _right_inverse(loadings: np.ndarray) -> np.ndarray:
    """Return the inverse, or for dependent features the right inverse that gives K the least norm."""
    if loadings.shape[0] == loadings.shape[1]:
        return np.linalg.inv(loadings)
    return np.linalg.pinv(loadings, rcond=1e-15)


def _confounded(products: LaggedProducts) -> bool:
    """Return whether the inputs explain a direction of X entirely, as under pure feedback.

    Only the newest inputs are tried. Older ones rightly explain the directions that they cause in a window.
    """
    layout = products.layout
    if not layout.inputs:
        return False
    newest = layout.select_inputs()[:, -layout.inputs :]
    newest = newest @ inverse_root(newest.T @ products.gram @ newest)
    signal = products.gram - products.noise_gram
    with_inputs_out = _powers(products, signal, None, newest)
    alone = _powers(products, signal, None, newest[:, :0])
    return alone.count_significant() > with_inputs_out.count_significant()
