"""The table of routes, the load, and the choice of precision. Little here is compiled."""

import jax
import numpy as np
import pytest
from reference import ringdown, stirred
from studies import study_of

import koopjax
from koopjax._sampling import load, routes
from koopjax._sampling.routes import Formulation, Reason

LONG = stirred(2001, 2)
WIDE = stirred(24, 60)


def route_of(values, sigma, **options):
    study = study_of(values, sigma, **options)
    sigma = np.broadcast_to(sigma, study.data.values.shape[1])
    return study.program.sampler, routes.route_for(study.program.model, study.data, sigma, correlated=False)


@pytest.mark.parametrize(
    ("values", "options", "formulation", "reason"),
    [
        (WIDE, {"rank": 2}, Formulation.SNAPSHOTS, None),
        (WIDE, {"rank": 2, "gain": 0.01}, Formulation.SNAPSHOTS, Reason.WIDE_CALIBRATION),
        (stirred(60, 8), {"rank": 2, "delays": 10}, Formulation.SNAPSHOTS, Reason.TOO_FEW_CHANNELS),
        (LONG, {}, Formulation.CLOSED_FORM, None),
        (LONG[:100], {}, Formulation.CLOSED_FORM, Reason.TOO_SHORT),
        (LONG[:8], {"noise": "independent"}, Formulation.CLOSED_FORM, None),
        (LONG, {"dictionary": "quadratic"}, Formulation.CLOSED_FORM, None),
        (LONG, {"distribution": "laplace"}, Formulation.GRAM_WITH_PLAIN_SAMPLER, Reason.NOT_GAUSSIAN),
        (LONG, {"delays": 2}, Formulation.GRAM, None),
        (LONG, {"delays": 2, "distribution": "laplace"}, Formulation.GRAM, Reason.NOT_GAUSSIAN),
        (np.array_split(LONG, 200), {"delays": 2}, Formulation.GRAM, Reason.TOO_MANY_SEGMENTS),
        (LONG, {"dictionary": "quadratic", "rank": 2}, Formulation.GRAM, None),
        (
            LONG,
            {"dictionary": "quadratic", "noise_filter": "ar:0.5"},
            Formulation.GRAM,
            Reason.COLOURED_SQUARES,
        ),
        (LONG, {"dictionary": "polynomial:2"}, Formulation.GRAM, Reason.NOT_ADDITIVE),
    ],
)
def test_each_kind_of_fit_takes_its_row(values, options, formulation, reason):
    choice, route = route_of(values, 0.01, **options)
    assert choice.formulation is formulation
    assert (route.unsupported and route.unsupported.reason) is reason
    assert choice.name == ("compressed" if reason is None else "direct")


@pytest.mark.parametrize(("rank", "filled"), [(None, 4), (2, 0), (3, 4)])
def test_the_load_counts_the_directions_that_noise_fills(rank, filled):
    """The signal spans two of six directions, and a rank of three cuts through the other four."""
    study = study_of(ringdown(401, 2), 1e-4, delays=3, rank=rank)
    found = load.noise_load(study.program.model, study.data, np.full(2, 1e-4))
    assert found * 398 == pytest.approx(filled, abs=1e-4)


def test_a_slow_filter_raises_the_load_by_its_correlation_time():
    study = study_of(np.zeros((401, 2)), 1.0, noise_filter="fir:1,1")
    # The spectrum is 1 + cos ω, whose mean cube is 5/2 and whose mean square is 3/2.
    assert load.noise_load(study.program.model, study.data, np.ones(2)) == pytest.approx(2 * (5 / 3) / 400)


def test_a_rising_load_takes_the_ring_and_then_the_direct_sampler():
    values = stirred(301, 4)
    quiet, middling, loud = (study_of(values, sigma, delays=4).program.sampler for sigma in (1e-3, 0.03, 1))
    assert (quiet.name, quiet.prepare.ring_rows) == ("compressed", 0)
    assert (middling.name, middling.prepare.ring_rows) == ("compressed", 48)
    assert loud.name == "direct"
    assert study_of(values, 1, delays=4, sampler="compressed").program.sampler.overloaded


@pytest.mark.slow
def test_a_traced_sigma_chooses_in_the_graph_as_the_host_does(monkeypatch):
    # A traced sigma always runs in float64, so the host must too for the same draws to give the same fits.
    monkeypatch.setattr("koopjax._sampling.routes.float32_suffices", lambda *arguments: False)
    values = stirred(301, 4)
    sigmas = [1e-3, 0.03, 1]
    options = {"delays": 4, "rank": 14, "samples": 16, "eigenvalues": False}
    swept = koopjax.sweep(values, sigmas=sigmas, **options)
    assert swept.sampler == ("compressed", "compressed", "direct")
    with jax.enable_x64():
        traced = jax.jit(lambda sigma: koopjax.experiment(values, sigma, **options).empirical.variance)
        np.testing.assert_allclose([traced(sigma) for sigma in sigmas], swept.empirical.variance, rtol=1e-3)


@pytest.mark.parametrize(
    ("offset", "sigma", "options", "dtype"),
    [
        (0, 0.01, {"delays": 4}, "float32"),
        (0, 0.01, {"delays": 2}, "float64"),
        (0, 1e-5, {"delays": 4}, "float64"),
        (0, [0.01, 0.01, 0.01, 0], {"delays": 4}, "float64"),
        (0, 0.01, {"delays": 4, "gain": 0.01}, "float64"),
        (1e3, 0.01, {"delays": 4}, "float64"),
        (1e3, 0.01, {"delays": 4, "detrend": "mean"}, "float32"),
        (1e3, 0.01, {"delays": 2, "dtype": "float32"}, "float32"),
    ],
)
def test_float32_is_used_only_where_it_is_safe_or_demanded(offset, sigma, options, dtype):
    assert study_of(stirred(401, 4) + offset, sigma, **options).program.sampler.dtype == dtype
