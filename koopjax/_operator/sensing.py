"""From the options that describe the sensors and the fit, to a `Noise`, a `Model` and its `Snapshots`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from .._dmd.model import Model
from .._dmd.snapshots import Snapshots, snapshots
from .._errors import InputError
from .._io.record import Record
from .._noise.distribution import parse_distribution
from .._noise.layout import Sensors
from .._noise.sensors import resolve_noise
from .._noise.sigma import Noise
from .._options import Options


def noise_of(record: Record, sigma: Any, options: Options) -> Noise:
    """Return the sensors' errors as numbers, from `sigma` in any of its forms and from the options."""
    distribution = parse_distribution(options.distribution)
    return resolve_noise(
        record,
        sigma,
        noise_filter=options.noise_filter,
        gain=options.gain,
        offset=options.offset,
        inputs=record.inputs,
        source=None if distribution.gaussian else distribution.fixed_draws,
    )


def _sensors(noise: Noise) -> Sensors:
    """Return the sensors with each distinct filter listed once."""
    taps = noise.taps
    if taps is None:
        return Sensors._make([None, None, noise.gain, noise.offset])
    if taps.strides[0] == 0:  # All channels view one row, which spares sorting a million of them.
        return Sensors._make([np.array(taps[:1]), np.zeros(len(taps), int), noise.gain, noise.offset])
    distinct, filter_of = np.unique(taps, axis=0, return_inverse=True)
    filter_of = filter_of.ravel()
    if noise.sigma.ndim == 2 and noise.sigma[filter_of != filter_of[:, None]].any():
        raise InputError(
            "sigma correlates channels that have different noise filters, and that does not say how they "
            "covary over time. Give such channels the same filter, or make their covariance zero."
        )
    return Sensors._make([distinct, filter_of, noise.gain, noise.offset])


def describe_fit(
    values: ArrayLike, record: Record, noise: Noise, options: Options
) -> tuple[Model, Snapshots]:
    """Return the model, which has no rank yet, and the pairs. `values` are the record's, or are traced."""
    model = Model(
        dictionary=options.dictionary,
        noise=options.noise,
        estimator=options.estimator,
        delays=options.delays,
        detrend=options.detrend,
        inputs=record.inputs,
        distribution=parse_distribution(options.distribution),
        coloured=noise.taps is not None,
        calibrated=noise.gain is not None or noise.offset is not None,
    )
    return model, lay_out(model, values, record.starts, noise)


def lay_out(model: Model, values: ArrayLike, starts: Sequence[int], noise: Noise) -> Snapshots:
    """Return the values in the pairs of this model, with what the graph needs to know of their sensors."""
    return snapshots(model, values, starts, _sensors(noise))


def channel_deviations(sigma: np.ndarray) -> np.ndarray:
    """Return each channel's standard deviation, from a vector of them or from a covariance matrix."""
    return sigma if sigma.ndim == 1 else np.sqrt(np.diag(sigma))
