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

from ..._data.record import Record
from ..ringdown import adequacy, intervals
from ..ringdown.fit import inverse, project
from ..ringdown.flags import judge
from ..ringdown.identify import Ringdown, identify
from ..stretches import stretches
from .series import orthonormal, without
from .terms import Term

_MOST_LAGS = 4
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
    """What these poles leave. They may lack some: in the `late` half, fast ones are gone, and slow ones smooth."""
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
    if (
        taps.shape[1] == 1
        or not model.fit.poles.imag.any()
        or adequacy.objection(model, judge(model)[0], False)
    ):
        return None
    return Undriven(model, filtered, kept, taps)


def terms_of(found: Undriven) -> list[Term]:
    """Onsets are rows of the record."""
    model, fit = found.model, found.model.fit
    marks, shapes = judge(model)[0], intervals.shapes(model)
    covariance, gains = inverse(fit.information()), found.gain(fit.poles)
    rows, strongest, terms = sum(piece.count for piece in fit.pieces), fit.energies().argmax(axis=0), []
    for k, pole in enumerate(fit.poles):
        pair, piece = int(np.count_nonzero(fit.poles.imag[:k])), fit.pieces[strongest[k]]
        own = [k, len(fit.poles) + pair if pole.imag else k]
        phasor = model.whitening.undo(piece.phasors[k]) / gains[k]
        errors = shapes.amplitude.error[pair] / np.abs(gains[k]) if pole.imag else np.zeros(len(phasor))
        top = int(np.abs(phasor).argmax())
        relative = np.hypot(errors, np.abs(phasor / phasor[top]) * errors[top]) / abs(phasor[top])
        flags = tuple(name for name in marks if pole.imag and marks[name][pair] and name != "misfit")
        duty = fit.energies()[:, k].sum() / rows / np.sum(np.abs(piece.phasors[k]) ** 2)
        onset = int(found.kept[model.stretches[strongest[k]].rows.start])
        terms.append(
            Term(pole, covariance[np.ix_(own, own)], phasor, errors, relative, onset, duty, flags, True)
        )
    return terms
