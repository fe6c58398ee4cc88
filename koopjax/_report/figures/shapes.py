"""Mode shapes, of `fit`, of `modes` or of a truncated `validate`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..._errors import check_whole
from ..._results.fit import Fit
from ..._results.modes import Modes
from ..._results.validation import Validation
from . import needs
from .fields import Field, draw_fields
from .fit import fit_shapes, leading_modes
from .modes import compasses, mode_count, mode_name

_MOST_SPOKES = 200  # A compass with more spokes than this is a blur.
_MODES_SHOWN = 3  # Each takes a row of panels, and more would not fit a page.


def is_field(result: Modes) -> bool:
    """Return whether the channels lie on a grid, or are too many for a compass."""
    return len(result.record.shape) > 1 or len(result.record.channels) > _MOST_SPOKES


def _chosen(modes: Sequence[int] | None, leading: Sequence[int], count: int) -> list[int]:
    """Return the indices that the user gave, checked, or else the first few of `leading`."""
    given = leading[:_MODES_SHOWN] if modes is None else needs.several("modes", modes)
    return [check_whole("The index of a mode", index, 0, count - 1) for index in given]


def _of_modes(result: Modes, index: int) -> Field:
    """Return a mode whose error is the larger half-width: that of its magnitude, or that of its phase."""
    values = result.shape[index].ravel()
    magnitude_error = np.ptp(result.shape_interval[index], axis=-1).ravel() / 2
    phase_error = np.ptp(result.phase_interval[index], axis=-1).ravel() / 2
    return Field(mode_name(result, index), values, np.maximum(magnitude_error, np.abs(values) * phase_error))


def _of_validation(result: Validation, index: int) -> Field:
    """Return a mode whose error is the analytic standard deviation."""
    assert result.shapes is not None
    spectrum = needs.spectrum(result)
    theory = spectrum.analytic
    eigenvalue = theory.mean[index]
    name = f"λ{index + 1}"
    if not eigenvalue.imag:
        name += f" = {eigenvalue.real:.4g}"
    elif theory.frequency is None:
        name += f" = {eigenvalue.real:.4g}{eigenvalue.imag:+.3g}j"
    else:
        name += f": {theory.frequency[index]:.4g} Hz, {100 * theory.damping[index]:.3g}%"
    if not spectrum.reliable[index]:
        name += " (unreliable)"
    return Field(name, result.shapes.mean[index].ravel(), np.sqrt(result.shapes.variance[index]).ravel())


def shapes(result: Fit | Modes | Validation, modes: Sequence[int] | None = None) -> Figure:
    """Draw mode shapes with their uncertainty.

    A few channels of `modes` get a compass, and magnitude and phase for the largest eight. A record of
    time × height × width gets pictures, and any other gets profiles along its channels.
    `modes` are indices into the result's arrays, from 0. By default the leading three are drawn.
    """
    if isinstance(result, Fit):
        return fit_shapes(result, _chosen(modes, leading_modes(result), result.rank))
    if isinstance(result, Validation):
        if result.shapes is None:
            raise needs.NothingToDraw(
                "Only a truncated DMD has mode shapes. Run it again with a rank and eigenvectors."
            )
        means = needs.spectrum(result).analytic.mean
        chosen = _chosen(modes, np.flatnonzero(means.imag >= 0).tolist(), len(means))
        return draw_fields(
            result.record, [_of_validation(result, index) for index in chosen], "standard deviation"
        )
    count = mode_count(result)
    chosen = _chosen(modes, range(count), count)
    if not is_field(result):
        return compasses(result, chosen)
    return draw_fields(
        result.record, [_of_modes(result, index) for index in chosen], f"± at {100 * result.level:g}%"
    )
