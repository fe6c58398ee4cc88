"""Steady forced oscillations (tones), which are fitted and subtracted before the modes are sought.

Left in, a tone pulls the damping of a nearby mode towards zero. A tone is modelled as

    Re(envelope(t) · exp(i · carrier · t))

where the complex envelope is a Legendre series in time, so that the frequency may wander a little. What tells
a tone from a lightly damped mode under random loads is its amplitude, which stays level. All fits are to the
differences between rows, which are blind to drift. Frequencies are in radians a row.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.legendre import legvander
from scipy import fft, optimize, special

from .innovations import solve_regularized
from .timeline import Timeline

# The background at a frequency is the median over this many Fourier bins on each side. A tone therefore
# needs as many cycles in the record. Fewer bins would make the background noisy, and more would blur it.
_FLANK_BINS = 30
_MIN_CYCLES = 30
_MIN_BINS_BELOW_NYQUIST = 10

# A peak is examined if it exceeds, by this factor, the level that the tallest bin of noise reaches in one
# record of a hundred. The factor allows for the error of the background.
_PEAK_ALLOWANCE = 1.4
_MAX_CANDIDATES = 16  # Bounds the time on a spectrum that is full of peaks.

# A term joins the envelope's series if its power is this many times the background's, which noise reaches
# with a chance of 3%. The series has at most one term for every 6 cycles, so the envelope stays slow.
_TERM_PRICE = 3.5
_CYCLES_PER_TERM = 6
_MAX_BLOCKS = 480  # The envelope is fitted to means over a cycle, or over more if there would be too many.
_SPARE_TERMS = 3  # A series that ends this close to its limit has not captured the line.

# The tallest bin of a broad peak clears its flanks too, but not the bins right beside it. So the terms of a
# tone must pass an F test against the next few terms. The level is strict because every bin is a candidate.
_NEXT_TERMS = 12
_FALSE_ALARM = 1e-7

# A tone's amplitude has at most this standard deviation over its mean. A mode under random loads has a
# Rayleigh amplitude, for which the ratio is 0.52.
_MAX_AMPLITUDE_VARIATION = 0.2

# A tone decays or grows by at most this many e-foldings over the record, plus three standard errors.
_MAX_E_FOLDINGS = 0.3

# Random loads could hide a damping that leaves the envelope as smooth as a tone's. These allowances for it
# are added to the standard error of the e-foldings over the record (tuned).
_HIDDEN_DECAY_TIMES_STRENGTH = 30
_HIDDEN_DECAY_IF_WANDERING = 1.5

_MEDIAN_OVER_MEAN = np.log(2)  # Of an exponential variable, such as a periodogram's value.
_NORMAL_95 = 1.96


class Tone(NamedTuple):
    """One steady oscillation.

    Attributes:
        carrier: The frequency about which its envelope is taken.
        degree: The degree of the envelope's Legendre series.
        exponent: Its mean rate of growth plus i times its mean frequency.
        errors: The standard errors of those two parts. The second includes the wander.
    """

    carrier: float
    degree: int
    exponent: complex
    errors: tuple[float, float]


class ToneRemoval(NamedTuple):
    """A timeline's tones, taken out of all its channels.

    Attributes:
        remainder: The timeline without them.
        phasors: Each tone's root-mean-square envelope in each channel, with its phase.
        errors: The standard errors of the phasors, in any one direction.
    """

    remainder: Timeline
    phasors: Complex[np.ndarray, "tones channels"]
    errors: Float[np.ndarray, "tones channels"]


def frequency_wander(
    envelope: Complex[np.ndarray, " time"], weights: Float[np.ndarray, " time"]
) -> tuple[float, float]:
    """Return the mean phase step of an envelope, and the spread of its steps.

    The spread is the standard deviation of the normal distribution that has the same 95% range.
    """
    phase_steps = np.angle(envelope[1:] * envelope[:-1].conj())
    step_weights = weights[1:] * weights[:-1]
    if not step_weights.any():
        return 0.0, 0.0
    mean = np.average(phase_steps, weights=step_weights)
    reach = np.quantile(np.abs(phase_steps - mean), 0.95, weights=step_weights, method="inverted_cdf")
    return float(mean), float(reach) / _NORMAL_95


def _tone_basis(carrier: float, degree: int, rows: int) -> Float[np.ndarray, "time terms"]:
    """Return the Legendre polynomials times the carrier's cosine, and then times its sine."""
    polynomials = legvander(np.linspace(-1, 1, rows), degree)
    phase = carrier * np.arange(rows)[:, None]
    return np.hstack([polynomials * np.cos(phase), polynomials * np.sin(phase)])


def _fit_differences(
    basis: Float[np.ndarray, "time terms"],
    differences: Float[np.ndarray, "pairs channels"],
    linked: Bool[np.ndarray, " pairs"],
) -> Float[np.ndarray, "terms channels"]:
    """Return the coefficients of the basis whose differences fit those given."""
    regressors = np.diff(basis, axis=0) * linked[:, None]
    return solve_regularized(regressors.T @ regressors, regressors.T @ differences, 1e-8)


class _Baseband(NamedTuple):
    """A signal demodulated at its carrier, and summed over blocks of about a cycle.

    Attributes:
        sums: The sum over each block.
        counts: The number of rows in each sum.
        times: The centre of each block, from −1 at the start of the record to 1 at its end.
    """

    sums: Complex[np.ndarray, " blocks"]
    counts: Float[np.ndarray, " blocks"]
    times: Float[np.ndarray, " blocks"]


def _demodulate(
    values: Complex[np.ndarray, " pairs"], linked: Bool[np.ndarray, " pairs"], carrier: float
) -> _Baseband:
    rows = len(values)
    time = np.arange(rows)
    wave = np.exp(1j * carrier * time) * linked
    # The image at minus the carrier goes first, as sums over blocks would fold it back.
    image = (values @ wave) / linked.sum() * wave.conj()
    shifted = (values - image) * wave.conj()
    block_count = int(min(carrier * rows / (2 * np.pi), _MAX_BLOCKS))
    edges = np.linspace(0, rows, block_count, endpoint=False).astype(int)
    counts = np.add.reduceat(linked.astype(float), edges)
    centres = np.add.reduceat(time * linked, edges) / np.maximum(counts, 1)
    return _Baseband(np.add.reduceat(shifted, edges), counts, 2 * centres / rows - 1)


def _examine_peak(
    differences: Float[np.ndarray, "pairs k"],
    linked: Bool[np.ndarray, " pairs"],
    spectra: Complex[np.ndarray, "bins k"],
    peak: int,
) -> Tone | None:
    """Return the tone at bin `peak` of the spectra, which are padded to twice the rows, if that is one."""
    rows = len(differences)
    bin_width = np.pi / (len(spectra) - 1)

    # The matched filter for the peak's shape combines the components into one complex signal.
    flanks = spectra[max(peak - 2 * _FLANK_BINS, 1) : peak + 2 * _FLANK_BINS + 1]
    weights = spectra[peak].conj() / (np.median(np.abs(flanks) ** 2, axis=0) + 1e-300)
    background = np.median(np.abs(flanks @ weights) ** 2) / _MEDIAN_OVER_MEAN / linked.sum()
    if not 0 < background < np.inf:
        return None
    combined = differences @ weights
    time = np.arange(rows)
    carrier = optimize.minimize_scalar(
        lambda frequency: -abs(combined @ np.exp(-1j * frequency * time)),
        bounds=(bin_width * (peak - 1), bin_width * (peak + 1)),
        options={"xatol": 1e-3 * bin_width},
    ).x

    # The envelope is expanded in polynomials that are orthonormal over the rows that are present.
    baseband = _demodulate(combined, linked, carrier)
    block_count = len(baseband.sums)
    max_degree = max(block_count // _CYCLES_PER_TERM, 4)
    root_counts = np.sqrt(baseband.counts)
    q, r = np.linalg.qr(legvander(baseband.times, max_degree + _NEXT_TERMS) * root_counts[:, None])
    coefficients = q.T @ (baseband.sums / np.maximum(root_counts, 1))
    term_power = np.abs(coefficients) ** 2 / background
    degree = int(np.cumsum(np.append(0, term_power[1 : max_degree + 1] - _TERM_PRICE)).argmax())
    own_power = term_power[: degree + 1]
    next_power = term_power[degree + 1 :][:_NEXT_TERMS]
    chance = special.fdtrc(2 * len(own_power), 2 * _NEXT_TERMS, own_power.mean() / next_power.mean())
    if not chance < _FALSE_ALARM or degree > max_degree - _SPARE_TERMS:
        return None

    # The envelope keeps its linear term in any case, so that a decay can show.
    term_count = max(degree, 1) + 1
    series = np.linalg.lstsq(r[:term_count, :term_count], coefficients[:term_count])[0]
    grid = np.linspace(-1, 1, block_count)
    envelope = legvander(grid, term_count - 1) @ series
    amplitude = np.abs(envelope) / np.average(np.abs(envelope), weights=baseband.counts)
    strength = own_power.sum()
    variance_beyond_noise = (
        np.average((amplitude - 1) ** 2, weights=baseband.counts) - 2 * term_count / strength
    )
    e_foldings = -np.polyfit(grid / 2, amplitude, 1, w=root_counts)[0]
    slope_error = np.sqrt(6 / strength)  # The Cramér–Rao bound on the e-foldings, and on the phase gained.
    if (
        variance_beyond_noise > _MAX_AMPLITUDE_VARIATION**2
        or abs(e_foldings) > _MAX_E_FOLDINGS + 3 * slope_error
    ):
        return None

    mean_step, step_spread = frequency_wander(envelope, baseband.counts) if degree else (0.0, 0.0)
    error = slope_error + _HIDDEN_DECAY_TIMES_STRENGTH / strength
    rate_error = (error + (_HIDDEN_DECAY_IF_WANDERING if degree else 0)) / rows
    frequency_error = np.hypot(error, step_spread * block_count) / rows
    exponent = complex(-e_foldings / rows, carrier + mean_step * block_count / rows)
    return Tone(carrier, degree, exponent, (rate_error, frequency_error))


def _over_background(power: Float[np.ndarray, "bins k"]) -> Float[np.ndarray, " bins"]:
    """Return the largest ratio, over the components, of each bin of a padded spectrum to its background."""
    windows = sliding_window_view(power, min(4 * _FLANK_BINS, len(power)), axis=0)[::_FLANK_BINS]
    centres = _FLANK_BINS * np.arange(len(windows)) + windows.shape[2] / 2
    log_levels = np.log(np.median(windows, axis=2) / _MEDIAN_OVER_MEAN + 1e-300)
    background = np.exp([np.interp(np.arange(len(power)), centres, level) for level in log_levels.T])
    return (power.T / background).max(axis=0)


def find_tones(components: Timeline) -> list[Tone]:
    """Return the tones in a few components, the strongest against its background first."""
    differences = components.differences()
    linked = components.linked()
    padded_rows = 2 * fft.next_fast_len(len(differences), real=True)
    untried = np.zeros(padded_rows // 2 + 1, bool)
    untried[2 * _MIN_CYCLES : -2 * _MIN_BINS_BELOW_NYQUIST] = True
    min_height = _PEAK_ALLOWANCE * np.log(100 * differences.size)

    tones: list[Tone] = []
    heights = None
    for _ in range(_MAX_CANDIDATES if untried.any() else 0):
        if heights is None:
            spectra = fft.rfft(differences, padded_rows, axis=0)
            heights = _over_background(np.abs(spectra) ** 2)
        peak = int((heights * untried).argmax())
        if heights[peak] < min_height or not untried[peak]:
            break
        tone = _examine_peak(differences, linked, spectra, peak)
        if tone is None:
            peak_reach = _FLANK_BINS
        else:
            tones.append(tone)
            basis = _tone_basis(tone.carrier, tone.degree, components.length)
            fitted = basis @ _fit_differences(basis, differences, linked)
            differences = differences - linked[:, None] * np.diff(fitted, axis=0)
            heights = None
            peak_reach = 4 + tone.degree
        untried[max(peak - peak_reach, 0) : peak + peak_reach + 1] = False
    return tones


def _rms_phasors(coefficients: Float[np.ndarray, "terms channels"]) -> Complex[np.ndarray, " channels"]:
    """Return each channel's phasor along the one envelope that the channels share best."""
    cosines, sines = np.split(coefficients, 2)
    # Over the record, Legendre polynomial j has a mean square of 1/(2j + 1).
    series = (cosines - 1j * sines) / np.sqrt(2 * np.arange(len(cosines)) + 1)[:, None]
    scale = np.linalg.norm(series, axis=0) + 1e-300
    shared_envelope = np.linalg.svd(series / scale, full_matrices=False)[0][:, 0]
    return shared_envelope.conj() @ series


def remove_tones(timeline: Timeline, tones: list[Tone]) -> ToneRemoval:
    """Fit the tones to every channel, and subtract them."""
    rows = timeline.length
    linked = timeline.linked()
    phasors = np.zeros((len(tones), timeline.values.shape[1]), complex)
    errors = np.zeros(phasors.shape)
    if not tones:
        return ToneRemoval(timeline, phasors, errors)

    remainder = timeline
    for k, tone in enumerate(tones):
        basis = _tone_basis(tone.carrier, tone.degree, rows)
        coefficients = _fit_differences(basis, remainder.differences(), linked)
        remainder = Timeline(remainder.values - basis @ coefficients, timeline.labels)
        phasors[k] = _rms_phasors(coefficients)

    differences = remainder.differences()
    power = np.abs(fft.rfft(differences, axis=0)) ** 2
    frequencies = 2 * np.pi * fft.rfftfreq(len(differences))
    values = remainder.values
    for k, tone in enumerate(tones):
        # The background went out with the tone, and the hole in the spectrum would pass for damping. It is
        # filled with the background from just below and just above.
        shift = 2 * np.pi * (3 + tone.degree) / rows
        below = _fit_differences(_tone_basis(tone.carrier - shift, tone.degree, rows), differences, linked)
        above = _fit_differences(_tone_basis(tone.carrier + shift, tone.degree, rows), differences, linked)
        values = values + _tone_basis(tone.carrier, tone.degree, rows) @ (below + above) / np.sqrt(2)

        flanks = np.abs(frequencies - tone.carrier) < 2 * np.pi * _FLANK_BINS / rows
        background = np.median(power[flanks], axis=0) / _MEDIAN_OVER_MEAN
        errors[k] = np.sqrt(background / 2) / (linked.sum() * np.sin(tone.carrier / 2))
    return ToneRemoval(Timeline(values, timeline.labels), phasors, errors)
