"""The error that process noise causes in the regression.

Random forces w add X'w to the normal equations. Regressor i meets them only at the frequencies where it has
power, so its row of X'w has the covariance

    Σ_ω |X_i(ω)|² · Q(ω)

where Q(ω) is the spectrum of the regression's residual, less the sensors' share of it. In modal coordinates
each regressor has one resonance, so one matrix Q_i serves for it. Using the spectrum, and not the one-step
covariance, keeps this right when the forces are coloured and when delays smear them over a window.

An eigenvalue depends only on the forces on its own mode at its own frequency. The sensors' share of the
residual almost vanishes there, so that entry of Q_i is estimated apart, by Whittle's likelihood. This finds
forces far weaker than the sensor noise, and decides whether there are any.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from .feature_noise import NoiseSources
from .regression import Regression
from .windows import filter_windows, inverse_root, symmetric_root

# Spectra are averaged over this many Fourier bins on each side, which leaves a variance known to about 11%.
# Windows with many delays have narrower features in their spectrum, and get fewer bins, but at least 8.
_MOST_BINS = 40
_FEWEST_BINS = 8
# A taper covers this share of each end of a segment. Without it, the ends would leak sensor noise into
# the resonances.
_TAPERED_SHARE = 1 / 8
# The chance of finding process noise in a record that has none, which would only widen its intervals.
_FALSE_ALARM = 0.01
# Nearly parallel eigenvectors have large modal forces that cancel, and changing one of them would break that.
# So only modes whose condition number is below this get an estimate of their own.
_WELL_CONDITIONED = 10
_WHITTLE_STEPS = 5
# A residual below this share of the state is rounding.
_ROUNDING = 1e-12
# Keeps divisions finite. Its square is still a normal float.
_TINY = 1e-100


class ProcessNoise(NamedTuple):
    """Turns standard normals Ξ, one for each coefficient, into the error of the regression's coefficients:

        error = Re( unmix · stack over i of (mix · Ξ)[i] · roots[i] )

    Attributes:
        mix: Regressors × regressors: gives the normals the covariance of the modal regressors.
        roots: Regressors × targets × targets: a root of Q_i for each modal regressor i.
        unmix: Regressors × regressors: solves the normal equations, from modal coordinates.
    """

    mix: np.ndarray
    roots: np.ndarray
    unmix: np.ndarray


@dataclass(frozen=True)
class _Spectra:
    """Tapered Fourier transforms along the windows, with the bins gathered into bands of equal width.

    Attributes:
        residuals: Bins × targets, scaled so that its square is the periodogram.
        regressors: Bins × regressors, of the surrogate.
        freedom: For each bin, the share of the residual's power that the regression has not absorbed.
        taper_correlation: The taper's autocorrelation at each lag, in the order of the bins.
        bands: The number of bands, which is odd.
    """

    residuals: np.ndarray
    regressors: np.ndarray
    freedom: np.ndarray
    taper_correlation: np.ndarray
    bands: int

    @property
    def band_width(self) -> int:
        return len(self.freedom) // self.bands

    def by_band(self, array: np.ndarray) -> np.ndarray:
        """Return bands × bins × …, where band b is centred on the frequency b ÷ bands."""
        centred = np.roll(array, self.band_width // 2, axis=0)
        return centred.reshape(self.bands, self.band_width, *array.shape[1:])

    def by_bin(self, array: np.ndarray) -> np.ndarray:
        """Return each band's value on each of its bins."""
        return np.roll(np.repeat(array, self.band_width, axis=0), -(self.band_width // 2), axis=0)


def measure_process_noise(
    regression: Regression,
    residuals: np.ndarray,
    clean_regressors: np.ndarray,
    first_rows: np.ndarray,
) -> ProcessNoise | None:
    """Return the law of the error that process noise causes, or None if the record shows none.

    `residuals` are the record's, and `clean_regressors` the surrogate's, on the windows at `first_rows`.
    """
    order = regression.order
    inputs = regression.inputs
    length = regression.products.layout.length
    sources = regression.products.sources
    if np.linalg.norm(residuals[:, :order]) < _ROUNDING:
        return None

    spectra = _transform(residuals, clean_regressors, first_rows, 2 * (length + sources.memory))
    vectors = np.eye(inputs + order, dtype=complex)
    vectors[inputs:, inputs:] = regression.modes.right.T
    if np.linalg.cond(vectors) > 1 / _ROUNDING:
        # A defective operator has no modal coordinates, so the state's own are used.
        vectors = np.eye(inputs + order, dtype=complex)
    half_width = np.clip(len(first_rows) / (4 * regression.products.layout.delays), _FEWEST_BINS, _MOST_BINS)
    kernels = _kernels(spectra, vectors, half_width * len(spectra.freedom) / len(first_rows))

    lags, sensor_autocovariance = _sensor_autocovariance(sources, regression.to_residuals, spectra)
    sensors = fft.fft(sensor_autocovariance * np.sinc(lags / spectra.bands)[:, None, None], axis=0)
    in_bands = spectra.by_band(spectra.residuals)
    freedom = spectra.by_band(spectra.freedom).sum(axis=1)
    weights = kernels / (freedom @ kernels)
    total = np.tensordot(weights, in_bands.conj().mT @ in_bands, (0, 0))
    of_sensors = np.tensordot(weights * freedom[:, None], sensors, (0, 0))
    roots = np.stack([_root_of_excess(*pair) for pair in zip(total, of_sensors, strict=True)])

    modes = vectors[inputs:, inputs:]
    own, evidence = _own_forces(spectra, kernels[:, inputs:], modes, lags, sensor_autocovariance)
    # Under no forces, twice the log of the likelihood ratio is zero half of the time, and χ²(1) otherwise.
    if evidence.max() < special.ndtri(_FALSE_ALARM / order) ** 2:
        return None
    _impose_own_forces(roots[inputs:], modes, own)

    values, axes = np.linalg.eigh(regression.regressor_gram)
    gram_root = (axes * np.sqrt(np.abs(values))) @ axes.T
    adjoint = vectors.conj().T
    unmix = np.linalg.pinv(regression.regressor_gram, rcond=1e-14) @ np.linalg.inv(adjoint)
    return ProcessNoise(adjoint @ gram_root, roots, unmix)


def regression_series(
    regression: Regression, series: np.ndarray, first_rows: np.ndarray, trend_basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the regressors and the residuals of each window of a series, less their trends."""
    both = filter_windows(series, first_rows, np.hstack([regression.to_regressors, regression.to_residuals]))
    both -= trend_basis @ (trend_basis.T @ both)
    count = regression.inputs + regression.order
    return both[:, :count], both[:, count:]


def _transform(residuals: np.ndarray, regressors: np.ndarray, first_rows: np.ndarray, reach: int) -> _Spectra:
    """Taper and transform both series. There are enough bands to resolve correlations over `reach` lags."""
    count = len(first_rows)
    bands = _odd(np.clip(4 * reach, 65, 513))
    size = bands * _odd(count / bands)
    taper, taper_correlation = _taper(first_rows, size)
    regressors = regressors * taper[:, None]
    residuals = residuals * taper[:, None]

    # What the regression could have absorbed is taken out, and `freedom` accounts for the loss.
    orthonormal = regressors @ inverse_root(regressors.T @ regressors)
    residuals = residuals - orthonormal @ (orthonormal.T @ residuals)
    energy = np.sum(taper**2)
    leverage = np.sum(np.abs(fft.fft(orthonormal * taper[:, None], size, axis=0)) ** 2, axis=1) / energy
    return _Spectra(
        residuals=fft.fft(residuals, size, axis=0) / energy**0.5,
        regressors=fft.fft(regressors, size, axis=0),
        freedom=np.clip(1 - leverage, 1e-3, 1),
        taper_correlation=taper_correlation,
        bands=bands,
    )


def _odd(least: float) -> int:
    """Return the smallest odd number that is not below `least`."""
    return int(np.ceil(least)) // 2 * 2 + 1


def _taper(first_rows: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a Tukey taper on each unbroken run of windows, and its autocorrelation within the runs."""
    breaks = np.flatnonzero(np.diff(first_rows) > 1) + 1
    lengths = np.diff([0, *breaks, len(first_rows)])
    tapers = {}
    correlation = np.zeros(size)
    for length, runs in zip(*np.unique(lengths, return_counts=True), strict=True):
        from_end = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
        tapers[length] = np.sin(np.pi / 2 * np.minimum(from_end / (_TAPERED_SHARE * length), 1)) ** 2
        lagged = fft.irfft(np.abs(fft.rfft(tapers[length], 2 * length)) ** 2)[: min(length, size // 2 + 1)]
        correlation[: len(lagged)] += runs * lagged
    correlation[size // 2 + 1 :] = correlation[size // 2 : 0 : -1]
    return np.concatenate([tapers[length] for length in lengths]), correlation / correlation[0]


def _kernels(spectra: _Spectra, vectors: np.ndarray, half_width: float) -> np.ndarray:
    """Return bands × regressors: each one's spectrum, smoothed over `half_width` bins each way."""
    power = spectra.by_band(np.abs(spectra.regressors @ vectors) ** 2).sum(axis=1)
    steps = np.arange(spectra.bands)
    distance = np.minimum(steps, spectra.bands - steps) * spectra.band_width
    # A triangle reaches half as far again as a box that averages as many bins.
    triangle = np.maximum(1 - distance / (1.5 * half_width + spectra.band_width), 0)
    smoothed = triangle[(steps[:, None] - steps) % spectra.bands] @ (power + _TINY)
    return smoothed / smoothed.max(axis=0)


def _sensor_autocovariance(
    sources: NoiseSources, to_residuals: np.ndarray, spectra: _Spectra
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lags, and at each the autocovariance that sensor noise gives the tapered residuals."""
    bands = spectra.bands
    taps = sources.loadings @ to_residuals.reshape(-1, sources.loadings.shape[1], to_residuals.shape[1])
    # Block a of a window lies a rows ahead of its start, so it is advanced by exp(+iωa).
    advance = np.exp(2j * np.pi * np.outer(np.arange(bands), np.arange(len(taps))) / bands)
    response = np.tensordot(advance, taps, 1) * np.sqrt(sources.spectrum(bands)).T[:, :, None]
    lags = np.rint(fft.fftfreq(bands) * bands).astype(int)
    autocovariance = fft.ifft(response.conj().mT @ response, axis=0).real
    return lags, autocovariance * spectra.taper_correlation[lags][:, None, None]


def _root_of_excess(total: np.ndarray, of_sensors: np.ndarray) -> np.ndarray:
    """Return the Hermitian root of the part of `total` that exceeds `of_sensors`.

    The excess is clipped in coordinates where `total` is the identity, so that units do not matter.
    """
    size = np.sqrt(np.diag(total).real)
    size = np.where(size > 0, size, 1)
    scale = np.outer(size, size)
    values, axes = np.linalg.eigh(total / scale)
    kept = values > _ROUNDING * values[-1]
    whiten = axes[:, kept] / np.sqrt(values[kept])
    colour = axes[:, kept] * np.sqrt(values[kept])
    shares, directions = np.linalg.eigh(whiten.conj().T @ (of_sensors / scale) @ whiten)
    factor = colour @ directions * np.sqrt(np.clip(1 - shares, 0, 1))
    return symmetric_root(factor @ factor.conj().T) * size


def _own_forces(
    spectra: _Spectra, kernels: np.ndarray, modes: np.ndarray, lags: np.ndarray, autocovariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the power of the force on each mode near its resonance, and the evidence that there is any.

    The evidence is twice the logarithm of the likelihood ratio against no force.
    """
    order = len(modes)
    residuals = spectra.residuals[:, :order] @ modes
    # Modes × bins × regressors: each mode's own coordinate, and the inputs.
    own_signals = (spectra.regressors[:, -order:] @ modes).T[:, :, None]
    of_inputs = spectra.regressors[:, :-order]
    signals = np.concatenate([own_signals, np.broadcast_to(of_inputs, (order, *of_inputs.shape))], axis=2)
    modal_autocovariance = np.zeros((len(residuals), order), complex)
    modal_autocovariance[lags] = np.sum(modes.conj() * (autocovariance[:, :order, :order] @ modes), axis=1)
    floor = _ROUNDING * np.mean(np.abs(residuals) ** 2, axis=0) + _TINY
    sensors = np.maximum(fft.fft(modal_autocovariance, axis=0).real, floor)
    kernel = spectra.by_bin(kernels)

    def refitted(force: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the periodogram after each mode is fitted again under this force, and each bin's freedom.

        Errors in the fit leave multiples of the mode and of the inputs in the residual. At the resonance
        those would outweigh the sensors' share, and pass for a force.
        """
        weighted = signals.conj() / (force + sensors).T[:, :, None]
        solver = weighted @ np.linalg.pinv(weighted.mT @ signals, hermitian=True).mT
        errors = residuals.T[:, None] @ solver
        rest = residuals - np.sum(signals * errors, axis=2).T
        return np.abs(rest) ** 2, 1 - np.sum(signals * solver, axis=2).real.T

    force = np.sum(kernel * np.abs(residuals) ** 2, axis=0) / kernel.sum(axis=0)
    for _ in range(_WHITTLE_STEPS):
        periodogram, freedom = refitted(force)
        weights = kernel / (force + sensors) ** 2
        excess = np.sum(weights * (periodogram - freedom * sensors), axis=0)
        force = np.maximum(excess / np.sum(weights * freedom, axis=0), 0)

    periodogram, freedom = refitted(force)
    unforced, _ = refitted(np.zeros(order))
    gain = unforced / sensors - periodogram / (sensors + force) - freedom * np.log1p(force / sensors)
    # The taper makes neighbouring bins alike, which leaves about this share of them independent.
    independent_share = 1 - 2 * _TAPERED_SHARE
    return force, 2 * independent_share * np.sum(kernel * gain, axis=0)


def _impose_own_forces(roots: np.ndarray, modes: np.ndarray, own: np.ndarray) -> None:
    """Rescale, in place, each mode's own coordinate of its root so that it has the power in `own`."""
    order = len(modes)
    inverse = np.linalg.inv(modes)
    for index, root in enumerate(roots):
        along = root[:, :order] @ modes[:, index]
        power = np.sum(np.abs(along) ** 2)
        if power > 0 and np.linalg.norm(inverse[index]) < _WELL_CONDITIONED:
            root[:, :order] += np.outer(along * (np.sqrt(own[index] / power) - 1), inverse[index])
