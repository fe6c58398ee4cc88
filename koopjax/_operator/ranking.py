"""The rank of a truncated fit, from the record's singular values where it is not a plain number."""

import dataclasses
import numbers

import jax
import numpy as np
from jax import Array

from .._dmd.fits.snapshot_method import snapshot_singular_values
from .._dmd.model import Model
from .._dmd.problem import singular_values
from .._dmd.rank import Rank, choose_rank
from .._dmd.snapshots import Snapshots, padded
from .._errors import InputError, check_whole
from .._montecarlo.limits import count_snapshot_features
from .._progress import stage
from .._runtime.compiling import run_compiled
from .._runtime.devices import Device


@jax.default_matmul_precision("highest")
def _singular_values(model: Model, data: Snapshots, sigma: Array) -> tuple[Array, Array]:
    return (snapshot_singular_values if model.snapshot_method else singular_values)(model, data, sigma)


def measured_rank(
    model: Model, data: Snapshots, sigma: np.ndarray, rank: Rank, device: Device
) -> tuple[int, str]:
    """Return the rank that `rank` asks for, and what it keeps. One beyond the record's is refused."""
    model = dataclasses.replace(model, rank=1)  # so that one program serves every rank
    pairs = int(data.pair_count)
    features = count_snapshot_features(model, data)
    with stage("choosing the rank"):
        arguments = (padded(model, data, sampled_rows=False), sigma)
        work = 4 * pairs * features * min(pairs, features)
        found = run_compiled(_singular_values, (model,), arguments, device, work=work)
    lengths, noise_lengths = jax.device_get(found)
    if not np.isfinite(lengths).all():
        raise InputError(
            "The dictionary gives NaN or infinite features on this record. Change it, or rescale."
        )
    return choose_rank(rank, lengths, noise_lengths, (pairs, features))


def with_rank(
    model: Model, data: Snapshots, sigma: np.ndarray, rank: Rank, device: Device
) -> tuple[Model, list[str]]:
    """Return the model with its rank, and a note if that was measured.

    A whole number is taken on trust, since the set-up shows whether the record spans that much.
    """
    if isinstance(rank, numbers.Integral):
        chosen = check_whole("rank", rank, 1, count_snapshot_features(model, data))
        return dataclasses.replace(model, rank=chosen), []
    chosen, kept = measured_rank(model, data, sigma, rank, device)
    return dataclasses.replace(model, rank=chosen), [f"Rank {chosen} keeps {kept}."] if kept else []
