"""The function `koopjax.fit`."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..._dmd.dictionary import count_features
from ..._dmd.model import Model
from ..._errors import InputError, check_between, check_choice, check_whole
from ..._io.record import Record
from ..._montecarlo import limits
from ..._noise.sigma import Noise
from ..._options import taking
from ..._progress import stage
from ..._results.fit import Fit
from ..._runtime import devices
from ..._runtime.memory import memory_budget, reporting_exhaustion
from ..._runtime.threads import single_threaded_blas
from .. import sensing
from ..prepare import check_memory, record_for, settings_of
from .assembly import assemble
from .components import is_wide
from .options import FIT_FIELDS, OF_VALIDATE_ALONE, FitOptions
from .problem import pose_fit, prepare_signal, reduces_to_components
from .simulation import simulate
from .trend import MOST_TREND_TERMS

# The regression works on dense matrices of this side, and decomposes several. That takes about a minute here.
_LARGEST_WINDOW = 2048


@taking(FitOptions, without=OF_VALIDATE_ALONE)
@reporting_exhaustion()
def fit(values: Any, sigma: Any, options: FitOptions) -> Fit:
    """Return the operator behind a noisy record, and its modes, with intervals that hold the true values.

    Sensor noise biases plain DMD towards too much damping. This corrects for it, and finds the intervals by
    a Monte Carlo on a denoised copy of the record, with an analytic variance beside it. Rows are time, so
    y ≈ xK: this K is the transpose of PyDMD's.

    Args:
        values: Time × channel, a `Record`, a DataFrame, or a list of separate records.
        sigma: The standard deviation of the sensors' noise, in any form that `validate` takes. It is checked
            against the record. None estimates it, and the intervals then include that estimate's error.
        OPTIONS

    >>> import numpy as np, koopjax
    >>> time = np.arange(600) / 30
    >>> wave = np.exp((-0.04 + 1j) * 2 * np.pi * time)  # 1 Hz, with 4% damping
    >>> noise = np.random.default_rng(0).normal(scale=0.02, size=(600, 2))
    >>> fitted = koopjax.fit(np.stack([wave.real, wave.imag], axis=1) + noise, dt=1 / 30)
    >>> low, high = fitted.damping_interval[0]
    >>> bool(low < 0.04 < high), bool(fitted.uncorrected_damping[0] > 0.06)
    (True, True)
    """
    options = _checked(options)
    record = record_for(values, options)
    # The rule "difference" counts process noise as sensor noise, so the fit's own estimate takes its place.
    stated = sigma is not None and not (isinstance(sigma, str) and sigma.strip().lower() == "difference")
    noise = sensing.noise_of(record, sigma, options) if stated else _noise_without_sigma(record, options)

    with jax.enable_x64(), single_threaded_blas():
        model, data = sensing.describe_fit(
            record.values, record, noise, dataclasses.replace(options, detrend="none")
        )
        limits.check_record(dataclasses.replace(model, rank=None if options.rank is None else 1), data)
        settings = settings_of(options, record, noise, model, FIT_FIELDS)
        all_devices = devices.find_devices(options.device)
        budget = memory_budget(options.memory, devices.local(all_devices)[0])

        reduces = reduces_to_components(record, model, options)
        if not reduces:
            _check_size(record.values.shape, len(record.starts), model, budget)
        with stage("estimating the noise"):
            signal = prepare_signal(record, noise, model, options, stated)
        if reduces:
            _check_size(signal.values.shape, len(record.starts), model, budget)
        with stage("fitting the operator"):
            problem = pose_fit(signal, model, options)
        simulation = None
        if problem.regression.order:
            model.check_pairs(
                problem.regression.products.count, problem.regression.order, record.values.shape
            )
            simulation = simulate(problem, model, noise, options, settings["samples"], all_devices, budget)
        return assemble(record, noise, stated, model, problem, simulation, settings, all_devices)


def _checked(options: FitOptions) -> FitOptions:
    """Return the options after checking those that are not checked where they are used."""
    check_between("level", options.level, 0, 1)
    check_choice("sampler", options.sampler, ("auto", "compressed", "direct"))
    check_choice("eigensolver", options.eigensolver, ("auto", "jax", "lapack"))
    check_choice("dtype", options.dtype, ("float64", "float32"))
    if options.process_noise not in (True, False):
        raise InputError(f"process_noise must be True or False, not {options.process_noise!r}.")
    rank = options.rank
    if isinstance(rank, str) and rank.lower() == "none":
        rank = None
    elif isinstance(rank, np.integer):
        rank = int(rank)
    samples = FitOptions.samples if options.samples is None else options.samples
    # With fewer realizations, the width of an interval would itself be uncertain by over 7%.
    samples = check_whole("samples", samples, 100, limits.MAX_SAMPLES)
    return dataclasses.replace(options, rank=rank, samples=samples)


def _noise_without_sigma(record: Record, options: FitOptions) -> Noise:
    """Return the sensors' other errors, with a provisional sigma from which the fit's own estimate starts.

    For most records that is only a scale to count from. A wide record's components need a rough true value.
    """
    noise = sensing.noise_of(record, 1.0, options)
    if is_wide(len(record.values), len(record.channels) - record.inputs):
        return dataclasses.replace(noise, sigma=sensing.noise_of(record, None, options).sigma)
    return dataclasses.replace(noise, sigma=noise.sigma * record.values.std(axis=0))


def _check_size(shape: tuple[int, ...], segments: int, model: Model, budget: int) -> None:
    """Refuse a fit whose windows are too large to decompose, or to hold in memory."""
    rows, channels = shape
    width = count_features(model.dictionary, channels - model.inputs) + model.inputs
    window = width * (model.delays + 1)
    if window > _LARGEST_WINDOW:
        raise InputError(
            f"With these channels, dictionary and delays, a row and its delayed copies hold {window:,} "
            f"values, and fit takes at most {_LARGEST_WINDOW:,}. Use fewer channels or delays."
        )
    check_memory(budget, rows, 8 * (10 * window + 3 * min(segments, MOST_TREND_TERMS)), 8 * 40 * window**2)
