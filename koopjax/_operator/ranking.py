"""The rank of a truncated fit, from the record's singular values where it is not a plain number."""

import dataclasses
import numbers
from typing import Any

import jax
import numpy as np

from .._dmd.dictionary import count_features
from .._dmd.gram import problem as gram
from .._dmd.model import Model
from .._dmd.rank import Rank, choose_rank
from .._dmd.snapshot_method import problem as wide
from .._dmd.snapshots import Snapshots
from .._errors import InputError, check_whole
from .._progress import stage


@jax.jit(static_argnums=0)
def _singular_values(model: Model, data: Snapshots, sigma: jax.Array) -> tuple[jax.Array, jax.Array]:
    with jax.default_matmul_precision("highest"):
        return (wide if model.wide else gram).singular_values(model, data, sigma)


def _features(model: Model, data: Snapshots) -> int:
    return count_features(model.dictionary, data.values.shape[1] - model.inputs) * model.delays


def measured_rank(
    model: Model, data: Snapshots, sigma: np.ndarray, rank: Rank, device: Any
) -> tuple[int, str]:
    """And how it was found. A rank that the record cannot carry is refused."""
    with stage("choosing the rank"):
        found = _singular_values(dataclasses.replace(model, rank=1), *jax.device_put((data, sigma), device))
        lengths, noise = jax.device_get(found)
    if not np.isfinite(lengths).all():
        raise InputError(
            "The dictionary gives NaN or infinite features on this record. Change it, or rescale."
        )
    return choose_rank(rank, lengths, noise, (len(data.first), _features(model, data)))


def ranked(
    model: Model, data: Snapshots, sigma: np.ndarray, rank: Rank, device: Any
) -> tuple[Model, list[str]]:
    """A whole number is taken on trust, since the set-up shows whether the record spans that much."""
    if isinstance(rank, numbers.Integral):
        return dataclasses.replace(model, rank=check_whole("rank", rank, 1, _features(model, data))), []
    chosen, how = measured_rank(model, data, sigma, rank, device)
    return dataclasses.replace(model, rank=chosen), [f"Rank {chosen} keeps {how}."] if how else []
