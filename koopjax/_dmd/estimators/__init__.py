"""The estimators of the operator, and the registry that finds one by its name.

To add an estimator, write a file with a subclass of `Estimator`, and add one line to `ESTIMATORS`. The
theory, the samplers, delays, ranks and control inputs then all work with it.
"""

from ..._errors import check_choice
from .base import Estimator
from .forward_backward import ForwardBackward
from .least_squares import LeastSquares
from .noise_corrected import NoiseCorrected
from .total_least_squares import TotalLeastSquares

__all__ = ["ESTIMATORS", "Estimator", "LeastSquares", "estimator_named"]

ESTIMATORS: dict[str, Estimator] = {
    "least-squares": LeastSquares(),
    "total-least-squares": TotalLeastSquares(),
    "forward-backward": ForwardBackward(),
    "noise-corrected": NoiseCorrected(),
}


def estimator_named(name: str) -> Estimator:
    """Return the registered estimator, or raise an `InputError` that lists the known names."""
    return ESTIMATORS[check_choice("estimator", name, ESTIMATORS)]
