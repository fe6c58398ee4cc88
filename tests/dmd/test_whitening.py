"""The rank of the regressors, and the minimum-norm operator where columns repeat each other."""

import jax
import numpy as np
import pytest
from reference import stirred

from koopjax._dmd.expansion import expand
from koopjax._dmd.fits.snapshot_method import snapshot_singular_values
from koopjax._dmd.model import Model
from koopjax._dmd.problem import pose_problem, singular_values
from koopjax._dmd.snapshots import snapshots
from koopjax._dmd.whitening import whiten
from koopjax._runtime.compiling import run_compiled

DISTINCT = stirred(240, 6) + 2
MIXING = np.hstack([np.eye(6), np.eye(6), 20 * np.eye(6), np.random.default_rng(1).normal(size=(6, 6))])


def repeated(tolerance, seed=0):
    """Return 24 channels that repeat six to within a solver's relative tolerance."""
    values = DISTINCT @ MIXING
    return values * (1 + tolerance * np.random.default_rng(seed).normal(size=values.shape))


def observed(model, data, sigma):
    return (expand if model.plain else pose_problem)(model, data, sigma).observed


def fitted(model, values, function=observed):
    arguments = (snapshots(model, values, [0]), np.full(values.shape[1], 1e-3))
    return jax.device_get(run_compiled(function, (model,), arguments, work=0))


def whitened(rows):
    return jax.device_get(run_compiled(whiten, (), (rows,), work=0))


@pytest.mark.parametrize("tolerance", [0, 1e-15, 3e-14, 1e-13, 5e-13])
def test_repeated_columns_give_the_minimum_norm_operator(tolerance):
    values = repeated(tolerance)
    found = fitted(Model(), values)
    np.testing.assert_allclose(found.operator, np.linalg.lstsq(values[:-1], values[1:], 1e-10)[0], atol=1e-9)
    assert found.dependent.tolist() == [False] * 6 + [True] * 18


def test_least_squares_beats_no_operator_wherever_the_rank_is_cut():
    """Between 1e-12 and 1e-11 the cut passes through the cluster of small singular values."""
    best = fitted(Model(), repeated(0)).relative_residual
    residual = DISTINCT[1:] - DISTINCT[:-1] @ np.linalg.lstsq(DISTINCT[:-1], DISTINCT[1:])[0]
    np.testing.assert_allclose(
        best, np.linalg.norm(residual @ MIXING) / np.linalg.norm(DISTINCT[1:] @ MIXING)
    )
    for seed, tolerance in enumerate(np.geomspace(1e-13, 1e-8, 31)):
        assert 0.9 * best < fitted(Model(), repeated(tolerance, seed)).relative_residual < 1.001 * best


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"delays": 2, "detrend": "mean"},
        {"estimator": "total-least-squares"},
        {"estimator": "forward-backward"},
        {"estimator": "noise-corrected", "inputs": 1},
        {"dictionary": "quadratic"},
    ],
    ids=lambda options: ", ".join(map(str, options.values())),
)
def test_every_kind_of_fit_ignores_differences_at_a_solvers_tolerance(options):
    model = Model(**options)
    control = np.random.default_rng(2).normal(size=(240, model.inputs))
    exact, rough = (fitted(model, np.hstack([repeated(tolerance), control])) for tolerance in (0, 1e-13))
    np.testing.assert_allclose(rough.operator, exact.operator, atol=1e-6 * np.abs(exact.operator).max())
    assert rough.relative_residual < 0.5
    assert rough.dependent.sum() == exact.dependent.sum() >= 18


@pytest.mark.parametrize(("function", "rows"), [(singular_values, 240), (snapshot_singular_values, 16)])
def test_a_truncated_fit_counts_the_same_rank(function, rows):
    lengths, _ = fitted(Model(rank=1), repeated(2e-13)[:rows], function)
    assert np.count_nonzero(lengths) == 6


def test_the_rank_does_not_depend_on_units_and_keeps_ill_conditioned_features():
    voltages = 205 + 0.02 * stirred(240, 12)
    features = np.hstack([voltages, voltages**2])
    assert np.linalg.cond(features) > 1e11
    for units in (1, 10.0 ** np.arange(-12, 12)):
        whitening = whitened(features * units)
        assert whitening.independent.all()
        columns = features * units @ whitening.forward
        np.testing.assert_allclose(columns.T @ columns, np.eye(24), atol=1e-4)
