"""The stochastic model's simplest case: no random force, and sensors whose noise is coloured.

The innovations model holds it too, but on its boundary, where the intervals come out twice as wide as they
need be. Here each channel's noise is an autoregression of its own. Its inverse filter leaves a damped wave
a damped wave with the same pole, so the filtered record is a ringdown under white noise.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from ..._io.record import Record
from .. import steady
from ..ringdown import adequacy, evidence, intervals
from ..ringdown.fit import Fit, inverse, polish, project
from ..ringdown.flags import judge
from ..ringdown.identify import Ringdown, identify
from ..stretches import stretches
from .quality_flags import unresolved
from .series import orthonormal, without
from .terms import Term

_MOST_LAGS = 4
_SETTLING = 1.5  # radians of the leading mode
_HIDDEN = 0.003  # the p-value below which a mode may hide another
_TESTED = 12  # channels
_RESONANT = 1.5  # a peak of the noise's spectrum over both its ends


@dataclass(frozen=True, eq=False)
class Undriven:
    """`model` is fitted to `filtered`, the record's rows `kept` after each channel's `taps`."""

    model: Ringdown
    filtered: Record
    kept: np.ndarray
    taps: Float[np.ndarray, "channels lags"]

    def gain(self, exponents: np.ndarray) -> Complex[np.ndarray, "poles channels"]:
        return _gain(self.taps, exponents)


def _gain(taps: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    return np.exp(-np.outer(exponents, np.arange(taps.shape[1]))) @ taps.T


def _residuals(record: Record, poles: np.ndarray, late: bool) -> list[np.ndarray]:
    """What these poles leave. Some may be missing: in the `late` half, those are gone or smooth."""
    segments = [part.laid_out(record.values) for part in stretches(record)]
    left = [piece.residual for piece in project(poles, [v[late * (len(v) // 2) :] for v in segments]).pieces]
    trends = (orthonormal(np.vander(np.linspace(-1, 1, len(each)), 1 + 2 * late).T) for each in left)
    return [without(each.T, trend).T for each, trend in zip(left, trends, strict=True)]


def _taps(residuals: list[np.ndarray]) -> Float[np.ndarray, "channels lags"]:
    """Each channel's whitening filter, of the one order that Schwarz's criterion picks."""
    windows = np.vstack([sliding_window_view(each, _MOST_LAGS + 1, axis=0) for each in residuals])[..., ::-1]
    gram = np.einsum("tci,tcj->cij", windows, windows)
    gram += (1e-12 * gram[:, :1, :1] + 1e-200) * np.eye(_MOST_LAGS + 1)
    columns = [np.linalg.inv(gram[:, :size, :size])[:, 0] for size in range(1, _MOST_LAGS + 2)]
    costs = [c.size * np.log(len(windows)) - len(windows) * np.log(c[:, 0]).sum() for c in columns]
    best = columns[int(np.argmin(costs))]
    return best / best[:, :1]


def _filtered(record: Record, taps: np.ndarray) -> tuple[Record, np.ndarray]:
    rows, starts, lags = np.arange(len(record.values)), np.array(record.starts), taps.shape[1] - 1
    age = rows - starts[np.searchsorted(starts, rows, side="right") - 1]
    kept = rows[age >= lags]
    values = np.sum([tap * record.values[kept - lag] for lag, tap in enumerate(taps.T)], axis=0)
    starts = np.flatnonzero(age[kept] == lags)
    return replace(record, values=values, time=record.time[kept], starts=tuple(starts.tolist())), kept


def _like_sensors(residuals: list[np.ndarray], taps: np.ndarray) -> bool:
    """Whether the noise has no resonance and, by Bartlett's test, is independent between channels."""
    power = np.abs(_gain(taps, 1j * np.linspace(0, np.pi, 200))) ** -2
    if taps.shape[1] == 1 or (power.max(axis=0) > _RESONANT * power[[0, -1]].max(axis=0)).any():
        return False
    if len(taps) == 1:
        # With no second channel to tell by, loads pass for any colour but the simplest.
        return taps.shape[1] == 2
    windows = np.vstack([sliding_window_view(each, taps.shape[1], axis=0) for each in residuals])
    white = np.sum(windows[..., ::-1] * taps, axis=2)[:, :_TESTED]
    white = white[:, white.any(axis=0)]
    white /= np.linalg.norm(white, axis=0)
    rows, width = white.shape
    statistic = -(rows - (2 * width + 11) / 6) * np.linalg.slogdet(white.T @ white)[1]
    return width < 2 or bool(special.chdtrc(width * (width - 1) / 2, statistic) > adequacy.CHANCE)


def undriven(record: Record, poles: np.ndarray) -> Undriven | None:
    """The fit, if this case holds. `poles` are the clear ones of the innovations model."""
    if max(map(len, record.segments)) < 16 * _MOST_LAGS:
        return None
    residuals = _residuals(record, poles, late=True)
    if not _like_sensors(residuals, taps := _taps(residuals)):
        return None
    for again in (True, False):
        filtered, kept = _filtered(record, taps)
        guess = np.diff(filtered.values, axis=0).std(axis=0) / np.sqrt(2)
        if again and adequacy.crowded(filtered, guess):
            return None
        model = identify(filtered, guess, refine=True)
        if again:
            taps = _taps(_residuals(record, model.fit.poles, late=False))
    marks = judge(model)[0]
    if taps.shape[1] == 1 or not model.fit.poles.imag.any() or adequacy.objection(model, marks, False):
        return None
    if len(taps) == 1 and (taps.shape[1] > 2 or any(each.any() for each in marks.values())):
        return None
    return Undriven(model, filtered, kept, taps)


def _late(fit: Fit) -> Fit:
    """The fit without the first rows, where terms that die too fast to be found bias the others."""
    leading = fit.poles[(fit.energies().sum(axis=0) * fit.poles.imag).argmax()]
    first = int(_SETTLING / abs(leading))
    return polish(project(fit.poles, [values[min(first, len(values) // 10) :] for values in fit.segments]), 3)


def _absorbed(found: Undriven) -> float:
    """The share of the noise that went into the fit, and so is missing from the filter's idea of it."""
    fit = found.model.fit
    power = np.abs(found.gain(1j * np.append(fit.poles.imag, 0))) ** -2
    power /= np.mean(np.abs(found.gain(1j * np.linspace(0, np.pi, 500))) ** -2, axis=0)
    states = np.append(1 + (fit.poles.imag != 0), 1) * len(fit.pieces)
    return min(float(states @ power.mean(axis=1)) / len(found.kept), 0.5)


def terms_of(found: Undriven) -> list[Term]:
    """Onsets are rows of the record. Each pole is the mean of the whole fit's and the late one's."""
    model, fit, late = found.model, found.model.fit, _late(found.model.fit)
    marks, shapes, gains = judge(model)[0], intervals.shapes(model), found.gain(fit.poles)
    poles, covariance = (fit.poles + late.poles) / 2, inverse(late.information()) / (1 - _absorbed(found))
    rows, energies, terms = sum(piece.count for piece in fit.pieces), fit.energies(), []
    leading, split = (energies.sum(axis=0) * poles.imag).argmax(), evidence.split_chances(late) < _HIDDEN
    for k, pole in enumerate(poles):
        pair, strongest = int(np.count_nonzero(poles.imag[:k])), energies[:, k].argmax()
        piece, own = fit.pieces[strongest], [k, len(poles) + pair if pole.imag else k]
        moved = np.array([(pole - fit.poles[k]).real, (pole - fit.poles[k]).imag])
        spread = covariance[np.ix_(own, own)] + np.outer(moved, moved)
        phasor = model.whitening.undo(piece.phasors[k]) / gains[k]
        errors = shapes.amplitude.error[pair] / np.abs(gains[k]) if pole.imag else np.zeros(len(phasor))
        top = int(np.abs(phasor).argmax())
        relative = np.hypot(errors, np.abs(phasor / phasor[top]) * errors[top]) / abs(phasor[top])
        flags = [name for name in ("noise", "fragile", "slow") if pole.imag and marks[name][pair]]
        if 0 < pole.imag < np.pi:
            if steady.is_sustained(pole, np.sqrt(spread[0, 0]), fit.longest):
                flags.append("sustained")
            elif split[k] or unresolved(poles, k, np.sqrt(np.trace(spread) / 2), fit.longest, k == leading):
                flags.append("unresolved")
        duty = energies[:, k].sum() / rows / np.sum(np.abs(piece.phasors[k]) ** 2)
        onset = int(found.kept[model.stretches[strongest].rows.start])
        terms.append(Term(pole, spread, phasor, errors, relative, onset, duty, tuple(flags), True))
    return terms
