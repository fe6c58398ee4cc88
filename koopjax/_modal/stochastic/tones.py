"""Sustained oscillations, fitted as terms of their own and taken out before the modes are sought.

A tone is a carrier times a Legendre series in time, so its frequency may wander. What tells it from a
lightly damped mode under random forces is its amplitude, which stays level. Frequencies are in radians a row.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial.legendre import legvander
from scipy import fft, optimize, special

from .innovations import solve
from .timeline import Timeline

_FEWEST_CYCLES = 30
_FLANK = 30  # Fourier bins on each side, whose median is the background
_CANDIDATES = 16
_BESIDE = 12  # terms of the series beyond a tone's own, which show its nearest background
_CHANCE = 1e-7
_UNEVEN = 0.2  # the amplitude's standard deviation over its mean; a random mode's is 0.52
_MOST_DEGREE = 60


class Tone(NamedTuple):
    """`exponent` is the mean over the record, and `errors` are those of its real and imaginary parts."""

    carrier: float
    degree: int
    exponent: complex
    errors: tuple[float, float]


def wander(
    envelope: Complex[np.ndarray, " time"], weights: Float[np.ndarray, " time"]
) -> tuple[float, float]:
    """The mean turn of an envelope from one row to the next, and the distance that holds 95% of its turns."""
    turns, weights = np.angle(envelope[1:] * envelope[:-1].conj()), weights[1:] * weights[:-1]
    mean = np.average(turns, weights=weights)
    return float(mean), float(np.quantile(np.abs(turns - mean), 0.95, weights=weights, method="inverted_cdf"))


def _basis(carrier: float, degree: int, rows: int) -> Float[np.ndarray, "time terms"]:
    slow, phase = legvander(np.linspace(-1, 1, rows), degree), carrier * np.arange(rows)[:, None]
    return np.hstack([slow * np.cos(phase), slow * np.sin(phase)])


def _regress(basis: np.ndarray, changes: np.ndarray, linked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of a basis, from its changes; and (X'X)⁻¹ of those."""
    slopes = np.diff(basis, axis=0) * linked[:, None]
    inverse = solve(slopes.T @ slopes, np.eye(basis.shape[1]), 1e-8)
    return inverse @ (slopes.T @ changes), inverse


def _examine(
    changes: Float[np.ndarray, "time k"], linked: np.ndarray, spectra: np.ndarray, top: int
) -> Tone | None:
    """The tone at Fourier bin `top` of the twice padded `spectra`, if that is one."""
    rows, unit = len(changes), np.pi / (len(spectra) - 1)
    flanks = spectra[max(top - 2 * _FLANK, 1) : top + 2 * _FLANK + 1]
    weights = spectra[top].conj() / (np.median(np.abs(flanks) ** 2, axis=0) + 1e-300)
    background = np.median(np.abs(flanks @ weights) ** 2) / np.log(2) / linked.sum()
    time, mixed = np.arange(rows), changes @ weights
    carrier = optimize.minimize_scalar(
        lambda w: -abs(mixed @ np.exp(-1j * w * time)),
        bounds=(unit * (top - 1), unit * (top + 1)),
        options={"xatol": 1e-3 * unit},
    ).x
    # The image at minus the carrier goes first, as block means would fold it back.
    wave = np.exp(1j * carrier * time) * linked
    mixed = (mixed - (mixed @ wave) / linked.sum() * wave.conj()) * wave.conj()
    edges = np.linspace(
        0, rows, int(min(carrier * rows / (2 * np.pi), 8 * _MOST_DEGREE)), endpoint=False
    ).astype(int)
    counts = np.add.reduceat(linked.astype(float), edges)
    centres = np.add.reduceat(time * linked, edges) / np.maximum(counts, 1)
    most, root = max(len(edges) // 6, 4), np.sqrt(counts)
    q, r = np.linalg.qr(legvander(2 * centres / rows - 1, most + _BESIDE) * root[:, None])
    coefficients = q.T @ (np.add.reduceat(mixed, edges) / np.maximum(root, 1))
    power = np.abs(coefficients) ** 2 / background
    degree = int(np.cumsum(np.append(0, power[1 : most + 1] - 3.5)).argmax())
    strength, kept = power[: degree + 1].sum(), slice(max(degree, 1) + 1)
    # The tallest bin of a broad peak clears the flanks too, but not the bins right beside it.
    ratio = power[: degree + 1].mean() / power[degree + 1 :][:_BESIDE].mean()
    if not special.fdtrc(2 * degree + 2, 2 * _BESIDE, ratio) < _CHANCE:
        return None
    grid = np.linspace(-1, 1, len(edges))
    envelope = legvander(grid, kept.stop - 1) @ np.linalg.lstsq(r[kept, kept], coefficients[kept])[0]
    size = np.abs(envelope) / np.average(np.abs(envelope), weights=counts)
    decay = -np.polyfit(grid / 2, size, 1, w=root)[0]  # e-foldings over the record
    uneven = np.average((size - 1) ** 2, weights=counts) - 2 * kept.stop / strength
    if degree > most - 3 or uneven > _UNEVEN**2 or abs(decay) > 0.3 + 3 * np.sqrt(6 / strength):
        return None
    turn, swing = wander(envelope, counts) if degree else (0.0, 0.0)
    # Random forces could hide a damping that leaves the envelope as smooth as this one.
    error = np.sqrt(6 / strength) + 30 / strength
    errors = (error + (1.5 if degree else 0)) / rows, np.hypot(error, swing * len(edges) / 1.96) / rows
    return Tone(carrier, degree, complex(-decay / rows, carrier + turn * len(edges) / rows), errors)


def find(line: Timeline) -> list[Tone]:
    """The tones in a few components, strongest against its background first."""
    changes, linked = line.changes(), line.linked()
    size = 2 * fft.next_fast_len(len(changes), real=True)
    open_, tones = np.zeros(size // 2 + 1, bool), list[Tone]()
    open_[2 * _FEWEST_CYCLES : -2 * _FLANK // 3] = True
    limit, ratios = 1.4 * np.log(100 * changes.size), None
    for _ in range(_CANDIDATES if open_.any() else 0):
        if ratios is None:
            spectra = fft.rfft(changes, size, axis=0)
            ratios = _over_background(np.abs(spectra) ** 2)
        if ratios[top := int((ratios * open_).argmax())] < limit or not open_[top]:
            break
        tone, reach = _examine(changes, linked, spectra, top), _FLANK
        if tone is not None:
            basis = _basis(tone.carrier, tone.degree, len(line.labels))
            changes = changes - linked[:, None] * np.diff(basis @ _regress(basis, changes, linked)[0], axis=0)
            tones, ratios, reach = [*tones, tone], None, 4 + tone.degree
        open_[max(top - reach, 0) : top + reach + 1] = False
    return tones


def _over_background(power: Float[np.ndarray, "bins k"]) -> Float[np.ndarray, " bins"]:
    """The largest ratio, over the components, of each bin to the level around it."""
    blocks = np.lib.stride_tricks.sliding_window_view(power, min(4 * _FLANK, len(power)), axis=0)[::_FLANK]
    centres = _FLANK * np.arange(len(blocks)) + blocks.shape[2] / 2
    levels = np.log(np.median(blocks, axis=2) / np.log(2) + 1e-300)
    around = np.exp([np.interp(np.arange(len(power)), centres, level) for level in levels.T])
    return (power.T / around).max(axis=0)


class Removal(NamedTuple):
    """The timeline without its tones; and for tones × channels, their phasors, errors and variances."""

    rest: Timeline
    phasors: Complex[np.ndarray, "tones channels"]
    errors: Float[np.ndarray, "tones channels"]


def remove(line: Timeline, tones: list[Tone]) -> Removal:
    phasors = np.zeros((len(tones), line.values.shape[1]), complex)
    rows, linked, errors, rest = len(line.labels), line.linked(), np.zeros(phasors.shape), line
    for k, tone in enumerate(tones):
        basis = _basis(tone.carrier, tone.degree, rows)
        coefficients = _regress(basis, rest.changes(), linked)[0]
        rest = Timeline(rest.values - basis @ coefficients, line.labels)
        cosines, sines = np.split(coefficients, 2)
        # Over the record, Legendre polynomial j has a mean square of 1/(2j + 1).
        series = (cosines - 1j * sines) / np.sqrt(2 * np.arange(tone.degree + 1) + 1)[:, None]
        scale = np.linalg.norm(series, axis=0) + 1e-300
        phasors[k] = np.linalg.svd(series / scale, full_matrices=False)[0][:, 0].conj() @ series
    changes, values = rest.changes(), rest.values
    for k, tone in enumerate(tones):
        # The background went out with the tone, and the hole would pass for damping. Its neighbours fill it.
        shift = 2 * np.pi * (3 + tone.degree) / rows
        beside = [
            _regress(_basis(tone.carrier + way * shift, tone.degree, rows), changes, linked)[0]
            for way in (-1, 1)
        ]
        values = values + _basis(tone.carrier, tone.degree, rows) @ (beside[0] + beside[1]) / np.sqrt(2)
        bins = np.abs(2 * np.pi * fft.rfftfreq(len(changes)) - tone.carrier) < 2 * np.pi * _FLANK / rows
        power = np.median(np.abs(fft.rfft(changes, axis=0)[bins]) ** 2, axis=0) / np.log(2)
        errors[k] = np.sqrt(power / 2) / (linked.sum() * np.sin(tone.carrier / 2))
    return Removal(Timeline(values, line.labels), phasors, errors)
