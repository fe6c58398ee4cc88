"""On ramps, steps, constants, repeats and spikes, every command gives a result or an InputError."""

import numpy as np
import pytest
from degenerate import WITHOUT_OSCILLATION, draw, each_kind, result_or_refusal

import koopjax

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

MODELS = ("auto", "stochastic", "ringdown")
ONE_SHAPE = {"rows": 45, "channels": 2}  # so that validate and sweep compile once for all the kinds


def check_modes(kind, values, model):
    found = result_or_refusal(koopjax.modes, values, dt=1 / 30, min_damping=0.03, model=model)
    if found is None:
        return
    for interval in (found.frequency_interval, found.damping_interval, found.amplitude_interval):
        assert np.isfinite(interval).all()
    if kind in WITHOUT_OSCILLATION and model == "auto":
        assert set(found.verdicts) <= {"undecided"}


@each_kind
def test_modes(kind):
    check_modes(kind, draw(kind, 0, rows=130), "auto")


@pytest.mark.slow
@each_kind
def test_modes_of_every_size_under_every_model(kind):
    for seed in range(1, 7):
        check_modes(kind, draw(kind, seed), MODELS[seed % len(MODELS)])


@pytest.mark.slow
@each_kind
def test_budget(kind):
    plan = result_or_refusal(
        koopjax.budget, draw(kind, 0, **ONE_SHAPE), dt=1 / 30, half_width=0.01, samples=0
    )
    assert plan is None or np.isfinite([*plan.sigma, plan.present, plan.achieved]).all()


@pytest.mark.slow
@each_kind
def test_validate(kind):
    for seed, sigma in enumerate((None, 0.01)):
        result = result_or_refusal(koopjax.validate, draw(kind, seed, **ONE_SHAPE), sigma=sigma, samples=64)
        assert result is None or np.isfinite(result.operator).all()


@pytest.mark.slow
@each_kind
def test_sweep(kind):
    result = result_or_refusal(koopjax.sweep, draw(kind, 2, **ONE_SHAPE), sigmas=[0.001, 0.1], samples=64)
    assert result is None or np.isfinite(result.operator).all()
