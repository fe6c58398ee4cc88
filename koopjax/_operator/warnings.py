"""Warnings about a fit at one noise level: about its record, its noise, its inputs and its arithmetic."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from .._dmd.dictionary import degree_of, lift
from .._montecarlo.kernels import chunk_runner
from .._montecarlo.program import Plan, Theory
from .._montecarlo.study import Study
from .._noise.distribution import Student
from .._runtime.devices import local
from .._text import listing, percent
from .sensing import channel_deviations
from .verdicts import noise_is_below_rounding

# Most channels differ within this many first rows, which spares a pass over a long record.
_ROWS_TO_SCREEN = 50
# What is below this share of the readings that it was computed from is taken to be their rounding.
_ROUNDING = 1e-12

# K = 0 leaves all of Y as its residual, and least squares can only do better, up to rounding. The other
# estimators undo the shrinkage of least squares, which on pure noise leaves √2 times as much.
_MAX_LEAST_SQUARES_RESIDUAL = 1.001
_MAX_OTHER_RESIDUAL = 2.0

# An input must have this share of its energy to itself, or its effect is over ten times less certain.
_MIN_OWN_ENERGY = 0.01
# Its own energy must also be this many times what the sensors' noise leaves of an input under feedback.
_ABOVE_NOISE = 4

# A Gram matrix holds squares, so past this ratio of a gain error to the motion it keeps under four digits.
_MAX_GAIN_TO_MOTION = 1e6
# The products of squared readings have a variance only if the noise has moments up to this order.
_MOMENTS_NEEDED = 8

# So many float32 realizations are repeated in float64, and rounding may be this share of their spread.
_PRECISION_PROBES = 256
_MAX_ROUNDING_SHARE = 0.05
# A difference above this share of a value is no rounding, but a match of eigenvalues that went the other way.
_SWAPPED = 1e-3
# A value with this share of the largest spread or less only has the rounding of float64.
_CONSTANT = 1e-9


def before_realizations(study: Study, theory: Theory, plan: Plan, sigma: np.ndarray) -> list[str]:
    """Return all the warnings that the set-up gives grounds for."""
    return [
        *_about_residual(study, theory),
        *_about_record(study, theory),
        *_about_float32(study, plan),
        *_about_noise(study, sigma),
        *_about_inputs(study, theory, sigma),
    ]


def _about_residual(study: Study, theory: Theory) -> list[str]:
    """Check that the operator, as it is returned, predicts the record at least about as well as K = 0."""
    ratio = float(theory.observed.relative_residual)
    if study.program.model.least_squares:
        limit = _MAX_LEAST_SQUARES_RESIDUAL
        cause = "Rounding has spoiled it, because some features nearly repeat others"
    else:
        limit = _MAX_OTHER_RESIDUAL
        cause = "This estimator is unstable in directions that hold only noise, or that nearly repeat others"
    if not ratio > limit:
        return []
    return [
        f"Do not use this K: its error one step ahead is {ratio:.3g} times that of K = 0. {cause}. "
        "Give a lower rank, such as rank 'auto', or leave out redundant channels."
    ]


def _about_record(study: Study, theory: Theory) -> list[str]:
    values = study.record.values
    names = study.record.channels
    features = np.array(study.input_names + study.features)
    dependent = np.asarray(theory.observed.dependent)
    warnings = []

    suspects = np.flatnonzero((values[:_ROWS_TO_SCREEN] == values[0]).all(axis=0))
    suspects = suspects[suspects < len(names) - study.record.inputs]
    constant = [names[c] for c in suspects[(values[:, suspects] == values[0, suspects]).all(axis=0)]]
    if constant and values.any():
        warnings.append(f"Constant channels, which carry no dynamics: {listing(constant)}.")
    if dependent.any() and values.any():
        seen: dict[bytes, str] = {}
        for name, column in zip(names, values.T, strict=True):
            if (first := seen.setdefault(column.tobytes(), name)) != name:
                warnings.append(f"Channel {name!r} duplicates {first!r}.")
        warnings.append(
            f"These features are combinations of others: {listing(features[dependent].tolist())}. "
            "The operator is the minimum-norm one. Leave out redundant channels, or give a rank."
        )
    if theory.published is not None and (noiseless := np.isinf(theory.published.pinv_variance)).any():
        warnings.append(
            f"The published formula divides by the noise of {listing(features[noiseless].tolist())}, "
            "which is nil. Those rows of its variance are infinite, and were not compared."
        )
    return warnings


def _swamped_by_gain(study: Study, sigma: np.ndarray) -> list[str]:
    """Return the channels whose gain errors move a power of the reading too far for a Gram matrix."""
    model = study.program.model
    gain = study.data.sensors.gain
    if gain is None or model.additive_noise or model.detrend != "none":
        return []
    values = study.record.values
    # The quadratic dictionary has degree 2, and a user's function is taken to have that too.
    degree = (isinstance(model.dictionary, str) and degree_of(model.dictionary)) or 2
    motion = np.hypot(values.std(axis=0), channel_deviations(sigma))
    moved = channel_deviations(np.asarray(gain)) * np.abs(values.mean(axis=0)) ** degree
    swamped = (moved > _MAX_GAIN_TO_MOTION * motion**degree) & (motion > 0)
    return [study.record.channels[c] for c in np.flatnonzero(swamped)]


def _about_noise(study: Study, sigma: np.ndarray) -> list[str]:
    model = study.program.model
    warnings = []
    if study.program.sampler.overloaded:
        warnings.append(
            "The compressed sampler was asked for, but noise fills too many directions for so few rows, "
            "so its variances may be off by more than a few percent. Use sampler 'auto'."
        )
    if noise_is_below_rounding(study, sigma):
        warnings.append(
            "Sigma is at the floating-point resolution of the record, so the Monte Carlo's spread may be "
            "its own rounding. Give the sensors' real sigma."
        )
    if swamped := _swamped_by_gain(study, sigma):
        warnings.append(
            f"The gain errors of {listing(swamped)} are so much larger than their motion that the fit loses "
            "its precision, and its variances may be too large. Use detrend 'mean'."
        )
    law = model.distribution
    if isinstance(law, Student) and law.freedom <= _MOMENTS_NEEDED and not model.additive_noise:
        warnings.append(
            f"Student's t with {law.freedom:g} degrees of freedom has no eighth moment, so the products "
            "of this dictionary's features have no variance. K keeps one, but rare draws rule it, and both "
            "the theory and the Monte Carlo are rough. Use more than 8 degrees, or outliers:SHARE:SIZE."
        )
    return warnings


def _about_inputs(study: Study, theory: Theory, sigma: np.ndarray) -> list[str]:
    """Regress each input's newest value on the state and the other inputs, to see whether it is its own."""
    model = study.program.model
    if not model.inputs:
        return []
    starts = np.asarray(study.data.pair_starts)
    values = study.detrended_values()
    features = np.asarray(lift(model.dictionary, jnp.asarray(values[:, : -model.inputs])))
    if theory.basis is None:
        state = np.hstack([features[starts + delay] for delay in range(model.delays)])
    else:
        blocks = np.split(np.asarray(theory.basis), model.delays)
        state = np.sum([(features @ block)[starts + delay] for delay, block in enumerate(blocks)], axis=0)
    newest = values[starts + model.delays - 1, -model.inputs :]
    rounding = _ROUNDING * np.linalg.norm(study.record.values[:, -model.inputs :], axis=0)
    state_variances = channel_deviations(sigma)[: -model.inputs] ** 2

    warnings = []
    for k, name in enumerate(study.record.channels[-model.inputs :]):
        energy = np.sum(newest[:, k] ** 2)
        if energy <= rounding[k] ** 2:
            warnings.append(
                f"The input {name!r} is zero throughout, so the record says nothing of its effect."
            )
            continue
        others = np.hstack([state, np.delete(newest, k, axis=1)])
        lengths = np.linalg.norm(others, axis=0) + np.finfo(float).tiny
        gains = np.linalg.lstsq(others / lengths, newest[:, k])[0] / lengths
        own_energy = np.sum((newest[:, k] - others @ gains) ** 2)
        needed = _MIN_OWN_ENERGY * energy
        if model.dictionary == "identity":
            # Under feedback from the true state, the record's own noise is all that the regression leaves.
            on_state = gains[: state.shape[1]]
            on_channels = on_state if theory.basis is None else theory.basis @ on_state
            from_noise = len(starts) * np.sum(on_channels.reshape(model.delays, -1) ** 2 @ state_variances)
            needed = np.clip(_ABOVE_NOISE * from_noise, needed, energy / 2)
        if own_energy < needed:
            warnings.append(
                f"The input {name!r} cannot be told from the state or the other inputs, as under feedback: "
                f"they explain {percent(1 - own_energy / energy)} of it. The fit may credit its effect to K, "
                "and so move the eigenvalues. Excite it independently, or leave it out to fit the "
                "closed loop."
            )
    return warnings


def _about_float32(study: Study, plan: Plan) -> list[str]:
    """If the user demanded float32, repeat a few realizations in float64 from the same random numbers."""
    if study.settings["dtype"] == "float64":
        return []
    chunk = min(study.chunk, _PRECISION_PROBES)

    def draws_in(dtype: str) -> dict[str, np.ndarray]:
        program = dataclasses.replace(
            study.program, sampler=dataclasses.replace(study.program.sampler, dtype=dtype)
        )
        probe = dataclasses.replace(
            study, program=program, devices=(local(study.devices)[0],), keep=_PRECISION_PROBES, chunk=chunk
        )
        run = chunk_runner(probe, plan)
        chunks = [run(start, _PRECISION_PROBES).kept or {} for start in range(0, _PRECISION_PROBES, chunk)]
        return {name: np.concatenate([kept[name] for kept in chunks]) for name in chunks[0]}

    single = draws_in("float32")
    double = draws_in("float64")
    warnings = []
    compared = (
        ("operator", "elements of K", plan.centre.variance_scales()),
        ("eigenvalues", "eigenvalues", 1.0),
    )
    for statistic, label, variance_scales in compared:
        if statistic not in double:
            continue
        exact = double[statistic]
        spread = exact.std(axis=0)
        error = np.abs(single[statistic] - exact)
        # A few bad realizations can supply most of a variance, so the median alone is not enough.
        root_mean_square = np.sqrt(np.mean(np.where(error < _SWAPPED * np.abs(exact), error, 0) ** 2, axis=0))
        resolved = np.maximum(np.median(error, axis=0), root_mean_square) <= _MAX_ROUNDING_SHARE * spread
        whitened_spread = spread / np.sqrt(np.where(variance_scales > 0, variance_scales, np.inf))
        varies = whitened_spread > _CONSTANT * whitened_spread.max()
        if blurred := int(np.sum(~resolved & varies)):
            warnings.append(
                f"float32 rounding exceeds {_MAX_ROUNDING_SHARE:.0%} of the spread of {blurred} {label}. "
                "Use dtype float64."
            )
    return warnings
