"""From the options that describe the sensors and the fit to a `Model` and its `Snapshots`."""

from functools import partial
from typing import Any

import numpy as np

from .._dmd.model import Model
from .._dmd.snapshots import Sensors, Snapshots, snapshots
from .._errors import InputError
from .._io.record import Record
from .._noise import variates
from .._noise.distribution import parse_distribution
from .._noise.sensors import resolve_noise
from .._noise.sigma import Noise
from .._options import Options


def noise_of(record: Record, sigma: Any, options: Options) -> Noise:
    law = parse_distribution(options.distribution)
    return resolve_noise(
        record,
        sigma,
        noise_filter=options.noise_filter,
        gain=options.gain,
        offset=options.offset,
        inputs=record.inputs,
        source=None if law.gaussian else partial(variates.fixed_draws, law),
    )


def _sensors(noise: Noise) -> Sensors:
    if (taps := noise.taps) is None:
        return Sensors(None, None, noise.gain, noise.offset)
    if not taps.strides[0]:
        return Sensors(np.array(taps[:1]), np.zeros(len(taps), int), noise.gain, noise.offset)
    distinct, group = np.unique(taps, axis=0, return_inverse=True)
    group = group.ravel()
    if noise.sigma.ndim == 2 and noise.sigma[group != group[:, None]].any():
        raise InputError(
            "sigma correlates channels that have different noise filters, and that does not say how they "
            "covary over time. Give such channels the same filter, or make their covariance zero."
        )
    return Sensors(distinct, group, noise.gain, noise.offset)


def posed(values: Any, record: Record, noise: Noise, options: Options) -> tuple[Model, Snapshots]:
    """The model has no rank yet. `values` are the record's, or a tracer in their place."""
    model = Model(
        options.dictionary,
        options.noise,
        options.estimator,
        options.delays,
        detrend=options.detrend,
        inputs=record.inputs,
        distribution=parse_distribution(options.distribution),
        coloured=noise.taps is not None,
        calibrated=noise.gain is not None or noise.offset is not None,
    )
    return model, snapshots(model, values, record.starts, _sensors(noise))


def noisy_inputs(record: Record, sigma: np.ndarray) -> bool:
    return bool(sigma[len(sigma) - record.inputs :].any())
