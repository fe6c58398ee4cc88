"""Mode shapes, of `modes` or of a truncated `validate`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..._errors import check_whole
from ..._results.modes import Modes
from ..._results.validation import Validation
from . import needs
from .fields import Field, draw_fields
from .modes import compasses, mode_count, mode_name

_MOST_SPOKES = 200
_SHOWN = 3


def is_field(result: Modes) -> bool:
    """Whether the channels are too many, or too orderly, for a compass."""
    return len(result.record.shape) > 1 or len(result.record.channels) > _MOST_SPOKES


def _chosen(modes: Sequence[int] | None, leading: Sequence[int], count: int) -> list[int]:
    given = leading[:_SHOWN] if modes is None else needs.several("modes", modes)
    return [check_whole("The index of a mode", k, 0, count - 1) for k in given]


def _of_modes(result: Modes, k: int) -> Field:
    values = result.shape[k].ravel()
    along, across = (
        np.ptp(ends[k], axis=-1).ravel() / 2 for ends in (result.shape_interval, result.phase_interval)
    )
    return Field(mode_name(result, k), values, np.maximum(along, np.abs(values) * across))


def _of_validation(result: Validation, k: int) -> Field:
    assert result.shapes is not None
    spectrum = needs.spectrum(result)
    law = spectrum.analytic
    name = f"λ{k + 1} = {law.mean[k].real:.4g}" + (f"{law.mean[k].imag:+.3g}j" if law.mean[k].imag else "")
    if law.mean[k].imag and law.frequency is not None:
        name = f"λ{k + 1}: {law.frequency[k]:.4g} Hz, {100 * law.damping[k]:.3g}%"
    name += "" if spectrum.reliable[k] else " (gap too small)"
    return Field(name, result.shapes.mean[k].ravel(), np.sqrt(result.shapes.variance[k]).ravel())


def shapes(result: Modes | Validation, modes: Sequence[int] | None = None) -> Figure:
    """Mode shapes with their uncertainty.

    A few channels of `modes` get a compass, and magnitude and phase for the largest eight. A record of
    time × height × width gets pictures, and any other gets profiles along its channels.
    `modes` are indices into the result's arrays, from 0. By default the leading three are drawn.
    """
    if isinstance(result, Validation):
        if result.shapes is None:
            raise needs.NothingToDraw(
                "Only a truncated DMD has mode shapes. Run it again with a rank and eigenvectors."
            )
        means = needs.spectrum(result).analytic.mean
        chosen = _chosen(modes, np.flatnonzero(means.imag >= 0).tolist(), len(means))
        return draw_fields(result.record, [_of_validation(result, k) for k in chosen], "standard deviation")
    count = mode_count(result)
    chosen = _chosen(modes, range(count), count)
    if not is_field(result):
        return compasses(result, chosen)
    return draw_fields(result.record, [_of_modes(result, k) for k in chosen], f"± at {100 * result.level:g}%")
