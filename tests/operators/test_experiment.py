import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import ringdown
from studies import study_of

import koopjax
from koopjax._montecarlo import graph

VALUES = ringdown()


@pytest.fixture
def compilations():
    seen = []

    def listen(event, *_, **__):
        seen.extend([event] if event.endswith("backend_compile_duration") else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.slow
def test_one_graph_under_jit_and_vmap_traces_once_and_equals_validate(compilations):
    traces = []

    def run(sigma, seed):
        traces.append(sigma)
        return koopjax.experiment(VALUES, sigma, samples=3000, seed=seed)

    with jax.enable_x64():
        batched = jax.jit(jax.vmap(run, (0, None)))
        assert "callback" not in batched.lower(np.array([1.0, 2.0]), 0).as_text()
        batched(np.array([1.0, 2.0]), 0)
        compiled = len(compilations)
        found = jax.device_get(batched(np.array([0.01, -0.1]), 7))
    assert len(traces) == 1
    assert len(compilations) == compiled > 0

    expected = koopjax.validate(VALUES, 0.01, samples=3000, seed=7)
    for name in ("empirical", "analytic", "published"):
        np.testing.assert_allclose(
            getattr(found, name).variance[0], getattr(expected, name).variance, rtol=1e-5
        )
        assert np.isnan(getattr(found, name).variance[1]).all()
    np.testing.assert_allclose(
        found.empirical_eigenvalues.variance[0], expected.eigenvalues.empirical.variance, 1e-5
    )
    assert found.failed.tolist() == [0, 3000]


def test_validate_compiles_nothing_for_a_new_sigma_seed_or_sweep(compilations):
    koopjax.validate(VALUES, 0.1, samples=500)
    compilations.clear()
    koopjax.validate(2 * VALUES, [0.3, 0.1, 0], samples=700, seed=5)
    koopjax.sweep(VALUES, 0.1, scales=[0.1, 1, 10], samples=500)
    assert not compilations


@pytest.mark.slow
def test_the_analytic_variance_has_the_gradient_of_finite_differences():
    def total(sigma):
        return koopjax.experiment(VALUES, sigma, samples=0, eigenvalues=False).analytic.variance.sum()

    sigma, steps = np.array([0.1, 0.05, 0.2]), 1e-6 * np.eye(3)
    with jax.enable_x64():
        both = jax.jit(jax.value_and_grad(total))
        slopes = [(both(sigma + step)[0] - both(sigma - step)[0]) / 2e-6 for step in steps]
        np.testing.assert_allclose(both(sigma)[1], slopes, rtol=1e-6)


@pytest.mark.slow
def test_no_global_setting_changes():
    before = dict(jax.config.values)
    outcome = koopjax.experiment(VALUES, 0.1, samples=0, eigenvalues=False)
    koopjax.validate(VALUES, 0.1, samples=500)
    assert outcome.operator.dtype == np.float64
    assert jax.config.values == before
    assert jnp.zeros(1).dtype == np.float32
    with pytest.raises(koopjax.InputError, match="enable_x64"):
        jax.jit(lambda sigma: koopjax.experiment(VALUES, sigma))(0.1)


def custom_calls(function, *arguments):
    """Each custom call in the lowering for CUDA, as (name, the type of its first operand)."""
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    return re.findall(r"custom_call @(\w+)\(.*? : \((tensor<[^>]*>)", text)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dictionary": "quadratic", "eigenvectors": True},
        {"dictionary": "quadratic", "noise": "independent", "dtype": "float32"},
        {"estimator": "noise-corrected", "delays": 2},
    ],
)
def test_on_cuda_realizations_need_no_eig_svd_or_callback(options):
    study = study_of(np.random.default_rng(0).normal(size=(500, 3)), 1.0, "gpu", samples=100, **options)
    program = study.program
    data = study.data

    def realizations(plan):
        return graph.run_chunk(program, plan, 0, jnp.arange(77), 77)

    def whole(data, sigma):
        theory, plan = graph.set_up(program, data, sigma)
        return theory, realizations(plan)

    def decompositions(calls):
        return [operand for name, operand in calls if re.search("geev|eig|svd|syev|lapack", name)]

    with jax.enable_x64():
        plan = jax.eval_shape(partial(graph.set_up, program), data, np.ones(3))[1]
        assert decompositions(custom_calls(realizations, plan)) == []
        calls = custom_calls(whole, data, np.ones(3))
    # The set-up decomposes K̄, and outside the closed form takes roots of a few single matrices.
    found, of_mean = set(decompositions(calls)), f"tensor<{study.sizes.order}x{study.sizes.order}xf64>"
    assert of_mean in found and (found == {of_mean} or not program.model.has_closed_form)
    assert all(re.fullmatch(r"tensor<(1x)*\d+x\d+xf64>", operand) for operand in found), found
    assert sum(bool(re.search("geev|_eig", name)) for name, _ in calls) == 1


@pytest.mark.slow
def test_what_cannot_be_computed_is_refused_or_nan():
    def variance(sigma, samples=0):
        return koopjax.experiment(VALUES, sigma, samples=samples, eigenvalues=False).analytic.variance.sum()

    with jax.enable_x64():
        traced = jax.jit(variance)
        assert traced(np.ones((3, 3))) > 0
        assert np.isnan(traced(2 * np.ones((3, 3)) - np.eye(3)))
        with pytest.raises(koopjax.InputError, match="samples=0"):
            jax.grad(variance)(0.1, 100)
    too_deep = koopjax.experiment(VALUES[:, [0, 1, 0]], 0.1, rank=3, samples=0, eigenvalues=False)
    assert np.isnan(too_deep.operator).all()
