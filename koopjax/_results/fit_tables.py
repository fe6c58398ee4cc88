"""The arrays of a fit as tidy tables, with one row for each eigenvalue, element or channel."""

from typing import TYPE_CHECKING

import numpy as np

from .base import Table

if TYPE_CHECKING:
    from .fit import Fit, InputMatrix


def tables(fit: "Fit") -> dict[str, Table]:
    """Return the tables by name. That of the inputs is present only if there are any."""
    found = {
        "eigenvalues": _eigenvalues(fit),
        "elements": _elements(fit, fit.features, fit.features)
        | {"process_share": fit.process_share.operator.ravel()},
        "shapes": _shapes(fit),
        "channels": {
            "channel": fit.record.channels,
            "unit": fit.record.units,
            "sigma": fit.sigma,
            "sigma_error": fit.sigma_error,
        },
    }
    if fit.inputs is not None:
        found["inputs"] = _elements(fit.inputs, fit.inputs.names, fit.features)
    return found


def _with_bounds(name: str, value: np.ndarray, interval: np.ndarray) -> dict[str, np.ndarray]:
    return {
        name: value.ravel(),
        f"{name}_low": interval[..., 0].ravel(),
        f"{name}_high": interval[..., 1].ravel(),
    }


def excludes_zero(interval: np.ndarray) -> np.ndarray:
    """Return where a real interval lies wholly on one side of zero."""
    return (interval[..., 0] > 0) | (interval[..., 1] < 0)


def _eigenvalues(fit: "Fit") -> Table:
    return {
        "eigenvalue": np.arange(1, fit.rank + 1),
        **_with_bounds("frequency", fit.frequency, fit.frequency_interval),
        **_with_bounds("damping", fit.damping, fit.damping_interval),
        "reliable": fit.reliable,
        "reason": fit.reasons,
        "energy": fit.energy,
        **_with_bounds("real", fit.eigenvalues.real, fit.eigenvalue_interval.real),
        **_with_bounds("imaginary", fit.eigenvalues.imag, fit.eigenvalue_interval.imag),
        "uncorrected_frequency": fit.uncorrected_frequency,
        "uncorrected_damping": fit.uncorrected_damping,
        "uncorrected_real": fit.uncorrected_eigenvalues.real,
        "uncorrected_imaginary": fit.uncorrected_eigenvalues.imag,
        "frequency_process_share": fit.process_share.frequency,
        "damping_process_share": fit.process_share.damping,
    }


def _elements(matrix: "Fit | InputMatrix", rows: tuple[str, ...], columns: tuple[str, ...]) -> dict:
    return {
        "from": [row for row in rows for _ in columns],
        "to": [column for _ in rows for column in columns],
        **_with_bounds("value", matrix.operator, matrix.operator_interval),
        "significant": excludes_zero(matrix.operator_interval).ravel(),
        "uncorrected": matrix.uncorrected_operator.ravel(),
    }


def _shapes(fit: "Fit") -> Table:
    """The lower member of a pair has the conjugate shape, so it is left out."""
    modes = np.flatnonzero(fit.eigenvalues.imag >= 0)
    channels = fit.record.channels[: fit.shapes.shape[1]]
    shapes = fit.shapes[modes]
    interval = fit.shape_interval[modes]
    return {
        "eigenvalue": np.repeat(modes + 1, len(channels)),
        "channel": channels * len(modes),
        "magnitude": np.abs(shapes).ravel(),
        "phase_degrees": np.angle(shapes, deg=True).ravel(),
        **_with_bounds("real", shapes.real, interval.real),
        **_with_bounds("imaginary", shapes.imag, interval.imag),
    }
