"""Why a theory and the Monte Carlo disagree."""

import numpy as np

from .._dmd.dictionary import degree_of
from .._montecarlo.program import Theory
from .._montecarlo.study import Study

_RESOLVED = 1e3 * np.finfo(float).eps  # of a channel's size; the fit's own rounding is a few times epsilon
_LARGE_TURN = 0.1  # radians
_MOST_MOVED = 1e6  # a Gram matrix holds its square
_TRUST = "Trust the Monte Carlo."


def _deviations(sigma: np.ndarray) -> np.ndarray:
    return sigma if sigma.ndim == 1 else np.sqrt(np.diag(sigma))


def below_rounding(study: Study, sigma: np.ndarray) -> bool:
    """Whether all the noise is too small for float64 to carry through a fit that is not in closed form."""
    if study.program.model.closed_form or not sigma.any():
        return False
    values = study.record.values
    return bool((_deviations(sigma) < _RESOLVED * np.maximum(values.max(axis=0), -values.min(axis=0))).all())


def swamped_by_gain(study: Study, sigma: np.ndarray) -> list[str]:
    """The channels whose gain errors move a power of the reading too far for a Gram matrix to resolve."""
    model, gain, values = study.program.model, study.data.sensors.gain, study.record.values
    if gain is None or model.linear or model.detrend != "none":
        return []
    degree = (isinstance(model.dictionary, str) and degree_of(model.dictionary)) or 2
    motion = np.hypot(values.std(axis=0), _deviations(sigma))
    moved = _deviations(np.asarray(gain)) * np.abs(values.mean(axis=0)) ** degree
    swamped = (moved > _MOST_MOVED * motion**degree) & (motion > 0)
    return [study.record.channels[c] for c in np.flatnonzero(swamped)]


def why_published_fails(study: Study, noise_share: float) -> str:
    model = study.program.model
    if model.squares_noise:
        return "It ignores the signal, and gives x² the variance 3σ⁴ where a squared reading has 4x²σ² + 2σ⁴."
    signal = f"{1 - noise_share:.1%}" if noise_share > 0.001 else "over 99.9%"
    noise = "pure noise" if model.textbook_noise else "pure, white Gaussian noise from calibrated sensors"
    return f"It holds only for {noise}, and here signal is {signal} of X'X, averaged over directions."


def why_analytic_fails(study: Study, theory: Theory, sigma: np.ndarray) -> str:
    """The first cause that is present, in the order of how surely each one breaks the comparison."""
    program, model, (regressors, order) = study.program, study.program.model, theory.mean.shape
    if below_rounding(study, sigma):
        return (
            "Sigma is at the floating-point resolution of the record, so the Monte Carlo measures its own "
            "rounding. Trust the theory, or give the sensors' real sigma."
        )
    if theory.turn is not None and not theory.turn < _LARGE_TURN:
        return (
            f"Rank {order} cuts between two directions of nearly equal strength, which noise mixes. "
            f"Choose a rank at a gap in the singular values, as rank 'auto' does. {_TRUST}"
        )
    parts = np.zeros((4, 1, 1)) if theory.sources is None else np.abs(theory.sources)
    _, tails, gain, offset = parts / np.where(theory.variance > 0, theory.variance, 1)
    miscalibrated = (gain + offset).max() > 0.5
    if (filled := round(float(theory.noise_share) * regressors)) and theory.noise_share < 0.99:
        some = f"About {filled} of the {regressors} directions of the fit hold only noise"
        if miscalibrated:
            return f"{some}, and calibration errors change how it acts there. Keep fewer, by a rank. {_TRUST}"
        if model.rank is None:
            return f"{some}, and with no rank the fit follows it. Give a rank, such as rank 'auto'. {_TRUST}"
        return f"{some}. Lower the rank. {_TRUST}"
    if miscalibrated:
        return f"The calibration errors are so large that they change how the noise acts. {_TRUST}"
    if tails.max() > 0.1 or model.distribution.cumulants(program.pairs)[0] > 0.02 * program.pairs:
        return f"The tails are so heavy that single samples move the fit of so few rows. {_TRUST}"
    if theory.noise_share >= 0.99 or program.pairs < 10 * regressors:
        return f"The record is too short for its {regressors} directions. Use a longer one. {_TRUST}"
    return f"The noise is too large for an expansion about the mean. {_TRUST}"
