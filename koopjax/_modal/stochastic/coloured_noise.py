"""The stochastic model's simplest case: a ringdown with no random loads, seen through coloured sensor noise.

The innovations model holds this case too, but on its boundary, where the intervals come out twice as wide as
they need be. Here each channel's noise is an autoregression of its own:

    Σ_j taps[c, j] · noise_c[t − j] = white noise

That filter turns a damped wave into a damped wave with the same pole, so the filtered record is a ringdown
under white noise, and the ringdown model fits it.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from ..._io.record import Record
from .. import steady
from ..ringdown import adequacy, significance, uncertainty
from ..ringdown.identify import RingdownModel, identify
from ..ringdown.quality_flags import assess
from ..ringdown.variable_projection import ExponentialFit, fit_amplitudes, levenberg_marquardt
from ..stretches import stretches
from .poles import rms_errors
from .quality_flags import is_unresolved
from .series import orthonormal_rows, project_out
from .terms import Term, independent_shape_errors

# Sensor filters are of low order. More lags would let the noise model imitate modes under random loads.
_MAX_LAGS = 4
_MIN_ROWS = 16 * _MAX_LAGS  # Half of them estimate the first filter, which leaves 8 rows a lag.

# Noise whose spectrum peaks this many times above both its ends is resonant, so loads drive it.
_MAX_RESONANCE = 1.5

_MAX_TESTED_CHANNELS = 12  # Bartlett's test needs many more rows than channels.

# A second fit skips this many radians of the leading mode (tuned), but at most this share of the rows.
_SETTLING_RADIANS = 1.5
_MAX_SKIPPED_SHARE = 0.1

_SPLIT_P_VALUE = 0.003  # Below it, a mode fits so much better as two that it may hide another.
_MAX_ABSORBED_SHARE = 0.5  # The correction for absorbed noise is of first order, so it at most doubles.


@dataclass(frozen=True, eq=False)
class ColouredRingdown:
    """A ringdown fitted to a record whose noise was whitened.

    Attributes:
        model: The fit to the filtered record.
        rows: The rows of the record that the filtered one has. Each segment loses its first few.
        taps: Each channel's whitening filter, which starts with 1.
    """

    model: RingdownModel
    rows: Int[np.ndarray, " rows"]
    taps: Float[np.ndarray, "channels lags"]

    def gain(self, exponents: Complex[np.ndarray, " poles"]) -> Complex[np.ndarray, "poles channels"]:
        """Return the factor by which each channel's filter multiplies exp(s·t)."""
        return _filter_gain(self.taps, exponents)


def _filter_gain(
    taps: Float[np.ndarray, "channels lags"], exponents: Complex[np.ndarray, " poles"]
) -> Complex[np.ndarray, "poles channels"]:
    return np.exp(-np.outer(exponents, np.arange(taps.shape[1]))) @ taps.T


def _residuals(
    record: Record, poles: Complex[np.ndarray, " poles"], *, second_half: bool
) -> list[Float[np.ndarray, "_ channels"]]:
    """Return what these poles leave of each stretch.

    Use `second_half` if some poles may be missing. By then their terms are gone, or smooth enough for the
    parabola that is taken out.
    """
    segments = [stretch.laid_out(record.values) for stretch in stretches(record)]
    if second_half:
        segments = [values[len(values) // 2 :] for values in segments]
    residuals = []
    for segment in fit_amplitudes(poles, segments).segment_fits:
        polynomials = np.vander(np.linspace(-1, 1, len(segment.residual)), 3 if second_half else 1)
        residuals.append(project_out(segment.residual.T, orthonormal_rows(polynomials.T)).T)
    return residuals


def _lagged(
    residuals: list[Float[np.ndarray, "_ channels"]], size: int
) -> Float[np.ndarray, "windows channels size"]:
    """Return all the windows of `size` rows, each with its newest row first."""
    return np.vstack([sliding_window_view(values, size, axis=0) for values in residuals])[..., ::-1]


def _whitening_taps(residuals: list[Float[np.ndarray, "_ channels"]]) -> Float[np.ndarray, "channels lags"]:
    """Return each channel's whitening filter, of the one order that Schwarz's criterion picks for all."""
    windows = _lagged(residuals, _MAX_LAGS + 1)
    count = len(windows)
    gram = np.einsum("tci,tcj->cij", windows, windows)
    gram += (1e-12 * gram[:, :1, :1] + 1e-200) * np.eye(_MAX_LAGS + 1)
    # The first row of the inverse Gram matrix is the filter divided by its residual sum of squares.
    candidates = [np.linalg.inv(gram[:, :size, :size])[:, 0] for size in range(1, _MAX_LAGS + 2)]
    best = min(candidates, key=lambda rows: rows.size * np.log(count) - count * np.log(rows[:, 0]).sum())
    return best / best[:, :1]


def _filter_record(
    record: Record, taps: Float[np.ndarray, "channels lags"]
) -> tuple[Record, Int[np.ndarray, " rows"]]:
    """Return the filtered record, and the rows of the original that it has."""
    lags = taps.shape[1] - 1
    all_rows = np.arange(len(record.values))
    starts = np.array(record.starts)
    rows_into_segment = all_rows - starts[np.searchsorted(starts, all_rows, side="right") - 1]
    rows = all_rows[rows_into_segment >= lags]
    values = np.sum([tap * record.values[rows - lag] for lag, tap in enumerate(taps.T)], axis=0)
    new_starts = tuple(np.flatnonzero(rows_into_segment[rows] == lags).tolist())
    return replace(record, values=values, time=record.time[rows], starts=new_starts), rows


def _looks_like_sensor_noise(
    residuals: list[Float[np.ndarray, "_ channels"]], taps: Float[np.ndarray, "channels lags"]
) -> bool:
    """Return whether the noise is coloured, has no resonance, and is independent between the channels."""
    channel_count, tap_count = taps.shape
    power = np.abs(_filter_gain(taps, 1j * np.linspace(0, np.pi, 200))) ** -2
    is_resonant = (power.max(axis=0) > _MAX_RESONANCE * power[[0, -1]].max(axis=0)).any()
    if tap_count == 1 or is_resonant:
        return False
    if channel_count == 1:
        # With no second channel to tell by, loads pass for any colour but the simplest.
        return tap_count == 2

    white = np.sum(_lagged(residuals, tap_count) * taps, axis=2)[:, :_MAX_TESTED_CHANNELS]
    white = white[:, white.any(axis=0)]
    white /= np.linalg.norm(white, axis=0)
    rows, width = white.shape
    if width < 2:
        return True
    bartlett = -(rows - (2 * width + 11) / 6) * np.linalg.slogdet(white.T @ white)[1]
    return bool(special.chdtrc(width * (width - 1) / 2, bartlett) > adequacy.FALSE_REJECTION)


def _rough_sigma(record: Record) -> Float[np.ndarray, " channels"]:
    return np.diff(record.values, axis=0).std(axis=0) / np.sqrt(2)


def fit_coloured_ringdown(record: Record, poles: Complex[np.ndarray, " poles"]) -> ColouredRingdown | None:
    """Return the fit if this case holds. `poles` are those of the innovations model that are not in doubt."""
    if max(map(len, record.segments)) < _MIN_ROWS:
        return None
    residuals = _residuals(record, poles, second_half=True)
    taps = _whitening_taps(residuals)
    if not _looks_like_sensor_noise(residuals, taps):
        return None
    filtered, _ = _filter_record(record, taps)
    if adequacy.has_too_many_components(filtered, _rough_sigma(filtered)):
        return None
    first_model = identify(filtered, _rough_sigma(filtered), refine=True)

    # With all the poles known, the whole record can estimate the filter.
    taps = _whitening_taps(_residuals(record, first_model.fit.poles, second_half=False))
    filtered, rows = _filter_record(record, taps)
    model = identify(filtered, _rough_sigma(filtered), refine=True)

    channel_count, tap_count = taps.shape
    marks = assess(model).flags
    if tap_count == 1 or not model.fit.poles.imag.any() or adequacy.objection(model, marks, False):
        return None
    if channel_count == 1 and (tap_count > 2 or any(marked.any() for marked in marks.values())):
        return None
    return ColouredRingdown(model, rows, taps)


def _refit_after_settling(fit: ExponentialFit) -> ExponentialFit:
    """Return the fit without the first rows, where terms that die too fast to be found bias the others."""
    leading = fit.poles[(fit.energies().sum(axis=0) * fit.poles.imag).argmax()]
    settling_rows = int(_SETTLING_RADIANS / abs(leading))
    segments = [
        values[min(settling_rows, int(_MAX_SKIPPED_SHARE * len(values))) :] for values in fit.segments
    ]
    return levenberg_marquardt(fit_amplitudes(fit.poles, segments), 3)


def _absorbed_share(ringdown: ColouredRingdown) -> float:
    """Return the share of the noise that went into the fit, and so is missing from the filter's estimate."""
    fit = ringdown.model.fit
    mean_power = np.mean(np.abs(ringdown.gain(1j * np.linspace(0, np.pi, 500))) ** -2, axis=0)
    # Each amplitude takes one row's worth of the noise at its own frequency. The offset's frequency is 0.
    relative_power = np.abs(ringdown.gain(1j * np.append(fit.poles.imag, 0))) ** -2 / mean_power
    amplitude_counts = np.append(1 + (fit.poles.imag != 0), 1) * len(fit.segment_fits)
    return min(
        float(amplitude_counts @ relative_power.mean(axis=1)) / len(ringdown.rows), _MAX_ABSORBED_SHARE
    )


def ringdown_terms(ringdown: ColouredRingdown) -> list[Term]:
    """Return the terms of the fit, whose onsets are rows of the record.

    Each pole is the mean of the whole fit's and of one that skips the first rows. Its covariance is that of
    the second fit, plus the square of its distance from either.
    """
    model = ringdown.model
    fit = model.fit
    settled = _refit_after_settling(fit)
    poles = (fit.poles + settled.poles) / 2
    full_covariance = settled.covariance() / (1 - _absorbed_share(ringdown))
    marks = assess(model).flags
    amplitude_errors = [shape.amplitude_error for shape in uncertainty.mode_shapes(model)]
    gains = ringdown.gain(fit.poles)
    energies = fit.energies()
    row_count = sum(segment.row_count for segment in fit.segment_fits)
    leading = (energies.sum(axis=0) * poles.imag).argmax()
    may_hide_another = significance.single_mode_p_values(settled) < _SPLIT_P_VALUE

    found = []
    for k, pole in enumerate(poles):
        pair = int(np.count_nonzero(poles.imag[:k]))
        parameters = [k, len(poles) + pair if pole.imag else k]
        shift = pole - fit.poles[k]
        shift_parts = np.array([shift.real, shift.imag])
        covariance = full_covariance[np.ix_(parameters, parameters)] + np.outer(shift_parts, shift_parts)

        flags = [name for name in ("noise", "fragile", "slow") if pole.imag and marks[name][pair]]
        if 0 < pole.imag < np.pi:
            error = float(rms_errors(covariance))
            if steady.is_sustained(pole, np.sqrt(covariance[0, 0]), fit.longest):
                flags.append("sustained")
            elif may_hide_another[k] or is_unresolved(poles, k, error, fit.longest, k == leading):
                flags.append("unresolved")

        strongest = energies[:, k].argmax()
        whitened_phasor = fit.segment_fits[strongest].phasors[k]
        phasor = model.whitening.undo(whitened_phasor) / gains[k]
        errors = amplitude_errors[pair] / np.abs(gains[k]) if pole.imag else np.zeros(len(phasor))
        found.append(
            Term(
                exponent=pole,
                covariance=covariance,
                phasor=phasor,
                phasor_errors=errors,
                shape_errors=independent_shape_errors(phasor, errors),
                onset=int(ringdown.rows[model.stretches[strongest].rows.start]),
                mean_square=energies[:, k].sum() / row_count / np.sum(np.abs(whitened_phasor) ** 2),
                flags=tuple(flags),
                rings_down=True,
            )
        )
    return found
