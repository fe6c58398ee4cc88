"""pyOMA2's covariance-driven subspace identification, with its standard deviations."""

import logging
import os

import numpy as np
from scipy import signal

os.environ["TQDM_DISABLE"] = "1"
_STEP = 6
_BLOCK_ROWS = 12


def by_pyoma(values: np.ndarray, dt: float, order: int) -> list[list]:
    """Modes in the form that `run.py` stores, from the record at 5 Hz."""
    from pyoma2.functions import ssi

    logging.disable(logging.INFO)
    slow = signal.decimate(signal.detrend(values, axis=0), _STEP, axis=0).T
    hankel, spread = ssi.build_hank(slow, slow, _BLOCK_ROWS, "cov", calc_unc=True)
    fitted = ssi.SSI_fast(hankel, _BLOCK_ROWS, order)[:3]
    found = ssi.SSI_poles(*fitted, order, dt * _STEP, HC=False, calc_unc=True, H=hankel, T=spread)
    natural, damping, poles, natural_error, damping_error = (found[k][:, order] for k in (0, 1, 3, 4, 5))
    modes = []
    for k in np.flatnonzero(poles.imag > np.abs(poles.real)):
        # Its frequency is the undamped one.
        root = np.sqrt(1 - damping[k] ** 2)
        point, half = np.array([[natural[k] * root, damping[k]], [natural_error[k] * root, damping_error[k]]])
        modes.append([*point, *(point - 1.96 * half), *(point + 1.96 * half), [], ""])
    return modes
