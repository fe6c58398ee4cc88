"""What the report draws of a ringdown beside its modes: the spectrum, and the poles at other ranks."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..._io.record import Record
from .. import spectra
from .hankel import embed
from .identify import Ringdown


def spectrum(
    record: Record, fitted: Float[np.ndarray, "time channels"], noise: Callable[[np.ndarray], np.ndarray]
) -> Float[np.ndarray, "bins 3"]:
    """Cycles a row, and the power of the record and of the fit, with channels scaled to unit variance.

    `noise` gives each channel's noise power at those frequencies.
    """
    spread = record.values.std(axis=0)
    spread[spread == 0] = np.inf
    both = zip(*(np.split(v / spread, record.starts[1:]) for v in (record.values, fitted)), strict=True)
    seen, modelled = zip(*((a, b) for a, b in both if len(a) > 2 and np.isfinite(b).all()), strict=True)
    size = spectra.block_rows([len(values) for values in seen])
    cycles, power = spectra.density(seen, size)
    floor = np.mean(noise(cycles) / spread**2, axis=-1)
    return np.column_stack([cycles, power, spectra.density(modelled, size)[1] + floor])


def orders(model: Ringdown) -> list[tuple[int, np.ndarray]]:
    """The exponents of the starting DMD at each even rank."""
    top = min(model.fit.rank + 12, max(model.most_rank, model.fit.rank))
    embedding = embed(model.fit.segments, model.delays, top)
    return [(rank, embedding.poles(rank)) for rank in range(2, len(embedding.values) + 1, 2)]
