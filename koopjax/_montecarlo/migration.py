"""Brings the state in an older checkpoint up to today's format, keeping every realization.

Every version draws from the same distribution, so old and new realizations may be pooled. But a checkpoint
holds deviations from a centre, and format 1 had another centre for two kinds of fit:

- Through a nonlinear dictionary it took the mean Gram matrix only to first order in the noise's variance.
- For a wide record it was the fit at the mean X'X, where today's is the fit at the mean XX'.

Moving to today's centre shifts the means and leaves the central moments as they are. The eigenvalues of the
two centres may also come in different orders.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._dmd.model import Model
from .._dmd.problem import first_order_mean
from .._dmd.snapshots import Snapshots
from .._dmd.whitening import WhiteningTransform
from .._runtime.compiling import run_compiled
from .._runtime.devices import local
from .._theory import spectral
from .checkpoint import State
from .kernels import run_set_up
from .moments import Moments
from .statistics import Centre
from .statistics.eigenvalues import Row
from .study import Study


def centre_without_variance(transform: WhiteningTransform) -> Centre:
    """Return a centre with its eigenvalues and eigenvectors. Only their means matter here."""
    eigen = spectral.decompose(transform)
    no_variance = jnp.zeros_like(eigen.values)
    return Centre(
        transform,
        eigen,
        spectral.eigenvalue_theory(eigen, jnp.diag(no_variance), no_variance),
        spectral.eigenvector_theory(transform, eigen, lambda u, v: jnp.zeros(()), jax.vmap),
    )


@jax.default_matmul_precision("highest")
def _centre_of_format_1(model: Model, data: Snapshots, sigma: Array) -> Centre:
    on_features = dataclasses.replace(model, snapshot_method=False)
    return centre_without_variance(first_order_mean(on_features, data, sigma))


def _reordered(moments: Moments, order: np.ndarray, axis: int) -> Moments:
    return Moments(moments.count, *(np.take(part, order, axis) for part in moments[1:]))


def _recentred_eigenvalues(
    moments: Moments, old: spectral.EigenvalueTheory, new: spectral.EigenvalueTheory, order: np.ndarray
) -> Moments:
    moved = _reordered(moments, order, axis=1)
    for part, original in zip(moved[1:], moments[1:], strict=True):
        part[Row.ORDERED] = original[Row.ORDERED]  # This row is sorted, not matched.
    mean = np.asarray(moved.mean)
    shift = old.mean[order] - new.mean
    # Of the product's moments, only the mean is ever used.
    mean[Row.PRODUCT] += (
        shift.real * mean[Row.IMAGINARY] + shift.imag * mean[Row.REAL] + shift.real * shift.imag
    )
    mean[Row.REAL] += shift.real
    mean[Row.IMAGINARY] += shift.imag
    mean[Row.FREQUENCY] += old.frequency[order] - new.frequency
    mean[Row.DAMPING] += old.damping[order] - new.damping
    mean[Row.ORDERED] += (np.sort(old.mean.real) - np.sort(new.mean.real))[::-1]
    return moved


def _recentred_eigenvectors(moments: Moments, old: np.ndarray, new: np.ndarray, order: np.ndarray) -> Moments:
    """The phase changes too. That mixes real and imaginary parts, but only their summed variance is used."""
    moved = _reordered(moments, order, axis=2)
    old = old[:, order]
    phase = np.exp(1j * np.angle(np.sum(old.conj() * new, axis=2, keepdims=True)))
    mean = (old + moved.mean[0] + 1j * moved.mean[1]) * phase - new
    return moved._replace(mean=np.stack([mean.real, mean.imag]))


def recentre(state: State, old: Centre, new: Centre) -> State:
    """Return the same realizations, measured from another centre. Both centres are on the host."""
    from scipy.optimize import linear_sum_assignment

    accumulator = dict(state.accumulator)
    draws = state.joined_draws()
    shift = old.transform.mean - new.transform.mean
    accumulator["operator"] = accumulator["operator"]._replace(mean=accumulator["operator"].mean + shift)
    if draws:
        draws["operator"] = draws["operator"] + shift
    if old.eigenvalues is not None and new.eigenvalues is not None:
        _, order = linear_sum_assignment(np.abs(new.eigenvalues.mean[:, None] - old.eigenvalues.mean) ** 2)
        moments = accumulator["eigenvalues"]
        accumulator["eigenvalues"] = _recentred_eigenvalues(moments, old.eigenvalues, new.eigenvalues, order)
        if draws:
            draws["eigenvalues"] = draws["eigenvalues"][:, order]
        if old.eigenvectors is not None and new.eigenvectors is not None:
            old_units = np.asarray(old.eigenvectors.mean)
            new_units = np.asarray(new.eigenvectors.mean)
            accumulator["eigenvectors"] = _recentred_eigenvectors(
                accumulator["eigenvectors"], old_units, new_units, order
            )
    return dataclasses.replace(state, accumulator=accumulator, draws=(dict(draws),) if draws else ())


def migrate(study: Study, sigma: np.ndarray, state: State, stored_format: int) -> State:
    """Return a level's state from a checkpoint of this format, as today's run would hold it."""
    model = study.program.model
    same_centre = model.has_closed_form or (model.additive_noise and not model.snapshot_method)
    if stored_format > 1 or same_centre or not state.done:
        return state
    old = run_compiled(_centre_of_format_1, (model,), (study.data, sigma), local(study.devices)[0])
    _, plan = run_set_up(study, sigma)
    return recentre(state, *jax.device_get((old, plan.centre)))
