"""Elements of the operator K as a budget's target."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from .._errors import InputError, check_whole
from .._io.record import Record
from .._modal.options import BudgetOptions
from .._modal.ringdown.whitening import standard_deviations
from .._operator import sensing
from .._operator.experiment import experiment
from .._options import Options
from .._progress import stage
from .target import SimulatedWidth, Target, require_noise


class OperatorTarget(Target):
    """Elements of K, as `validate` treats them: the record is the truth, and noise is added to it."""

    model = ""
    default_samples = 20_000

    def __init__(self, record: Record, sigma: object, options: BudgetOptions) -> None:
        if options.near is not None:
            raise InputError("near chooses a mode. For the target 'operator', give elements instead.")
        if options.model != "auto":
            raise InputError("model chooses how a mode is fitted. For the target 'operator', leave it out.")
        names = ("noise", "noise_filter", "distribution", "gain", "offset")
        sensors = {name: getattr(options, name) for name in names}
        noise = sensing.noise_of(record, sigma, Options(**sensors))
        self.record = record
        self.sigma = noise.sigma
        self.present_sigma = standard_deviations(noise.sigma)
        self.notes = noise.notes
        self.warnings = noise.warnings
        require_noise(self.present_sigma)

        # A total vector error in sigma may have added to the gain and the offset.
        keywords = sensors | {"gain": noise.gain, "offset": noise.offset}
        keywords |= {"dictionary": options.dictionary, "delays": options.delays, "rank": options.rank}
        self.keywords: dict[str, Any] = {name: value for name, value in keywords.items() if value is not None}

        size = jax.eval_shape(self._experiment, np.zeros(len(self.present_sigma))).operator.shape[0]
        self.elements = np.arange(size**2)
        self.subject = "the widest element of K"
        if options.elements is not None:
            is_by_channel = options.dictionary == "identity" and size == len(record.channels)
            pairs = _index_pairs(options.elements, size, record.channels if is_by_channel else ())
            self.elements = np.array([row * size + column for row, column in pairs])
            several = f"the widest of {len(pairs)} elements of K"
            self.subject = "K[{}, {}]".format(*pairs[0]) if len(pairs) == 1 else several
        self.variance_count = len(self.elements)

    def _experiment(self, log_factors: ArrayLike, samples: int = 0, seed: int = 0) -> Any:
        factors = jnp.exp(log_factors)
        sigma = self.sigma * (factors if self.sigma.ndim == 1 else factors * factors[:, None])
        return experiment(self.record, sigma, samples=samples, seed=seed, eigenvalues=False, **self.keywords)

    def variances(self, log_factors: Array) -> Array:
        return self._experiment(log_factors).analytic.variance.ravel()[self.elements]

    @property
    def has_floor(self) -> bool:
        return "gain" in self.keywords or "offset" in self.keywords

    def simulate(self, log_factors: np.ndarray, level: float, samples: int, seed: int) -> SimulatedWidth:
        """Return the half-width of the widest element, from its standard deviation."""
        with stage("running the Monte Carlo", remedy="fewer --samples"):
            outcome = jax.block_until_ready(self._experiment(log_factors, samples, seed))
        bias = float(np.abs(outcome.analytic.mean - outcome.operator).ravel()[self.elements].max())
        if not samples:
            return SimulatedWidth(bias=bias)
        deviation = np.sqrt(np.ravel(outcome.empirical.variance)[self.elements].max())
        half_width = float(special.ndtri((1 + level) / 2) * deviation)
        return SimulatedWidth(half_width, 1 / np.sqrt(2 * (samples - 1)), bias)


def _as_indices(item: Any, names: tuple[str, ...]) -> Any:
    """Replace each name, and each text such as "0:1" or "V1:V2", by indices, however they are nested."""
    if isinstance(item, list | tuple):
        return [_as_indices(part, names) for part in item]
    if not isinstance(item, str):
        return item
    text = item.strip()
    if text in names:
        return names.index(text)
    # A name may hold colons of its own.
    for row in names:
        column = text.removeprefix(f"{row}:")
        if column != text and column in names:
            return _as_indices([row, column], names)
    return _as_indices(text.split(":"), names) if ":" in text else int(text)


def _index_pairs(elements: Any, size: int, names: tuple[str, ...]) -> list[tuple[int, int]]:
    """Return the distinct (row, column) pairs that the option `elements` names."""
    refusal = InputError(
        f"elements must be (row, column) pairs of indices or names, as in 0:1,2:2, not {elements!r:.80}."
    )
    is_text = isinstance(elements, str)
    try:
        table = np.atleast_2d(_as_indices(elements.split(",") if is_text else list(elements), names))
    except (TypeError, ValueError):
        raise refusal from None
    if table.shape[1:] != (2,) or (is_text and ":" not in elements):
        raise refusal

    def checked(index: object) -> int:
        return check_whole("Each row and column in elements", index, 0, size - 1)

    return list(dict.fromkeys((checked(row), checked(column)) for row, column in table.tolist()))
