"""The stochastic model's simplest case: no random force, and sensors whose noise is coloured.

The innovations model holds it too, but on its boundary, where the intervals come out twice as wide as they
need be. Here each channel's noise is an autoregression of its own. Its inverse filter leaves a damped wave
a damped wave with the same pole, so the filtered record is a ringdown under white noise.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float
from numpy.lib.stride_tricks import sliding_window_view

from ..._data.record import Record
from ..ringdown import adequacy, intervals
from ..ringdown.fit import Fit, inverse, polish, project
from ..ringdown.flags import judge
from ..ringdown.identify import Ringdown, identify
from ..stretches import stretches
from .terms import Term

_MOST_LAGS = 4
_HOPELESS = 1e-8  # a p-value that a better search for poles will not mend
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


def _taps(record: Record, poles: np.ndarray) -> Float[np.ndarray, "channels lags"]:
    """The whitening filters of what these poles leave, of the one order that Schwarz's criterion picks."""
    fit = project(poles, [part.laid_out(record.values) for part in stretches(record)])
    windows = np.vstack([sliding_window_view(p.residual, _MOST_LAGS + 1, axis=0) for p in fit.pieces])[
        ..., ::-1
    ]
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


def _refitted(record: Record, poles: np.ndarray) -> tuple[Fit, np.ndarray]:
    scale = np.diff(record.values, axis=0).std(axis=0) + 1e-300
    return polish(
        project(poles, [part.laid_out(record.values) / scale for part in stretches(record)]), 6
    ), scale


def undriven(record: Record, poles: np.ndarray) -> Undriven | None:
    """The fit, if this case holds. `poles` are the clear ones of the innovations model."""
    if max(map(len, record.segments)) < 12 * _MOST_LAGS:
        return None
    for _ in range(2):
        taps = _taps(record, poles)
        fit, scale = _refitted(_filtered(record, taps)[0], poles)
        poles = fit.poles
    power = np.abs(_gain(taps, 1j * np.linspace(0, np.pi, 200))) ** -2
    if (
        adequacy.whiteness(fit) < _HOPELESS
        or (power.max(axis=0) > _RESONANT * power[[0, -1]].max(axis=0)).any()
    ):
        return None
    for _ in range(2):
        filtered, kept = _filtered(record, taps := _taps(record, poles))
        model = identify(filtered, filtered.values.std(axis=0).clip(max=scale / np.sqrt(2)), refine=True)
        settled, poles = model.fit.rank == fit.rank, model.fit.poles
        if settled:
            break
    if taps.shape[1] == 1 or not poles.imag.any() or adequacy.objection(model, judge(model)[0], False):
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
