"""The accuracy of the plain JAX solver. Compiling dominates, so all families of one order share a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from koopjax.linalg import eig, eigvals
from koopjax.linalg._eigen import schur

WELL_CONDITIONED = ["random", "symmetric", "skew", "orthogonal", "repeated", "permutation", "cycle"]
WELL_CONDITIONED += ["coupled swaps", "zero", "near identity", "huge", "tiny"]
CASES = [
    (1, 2, np.float64),
    (2, 50, np.float64),
    (5, 50, np.float64),
    (5, 50, np.float32),
    (64, 1, np.float64),
]


def solve_all(solve, batches):
    """Each family with its share of one call."""
    with jax.enable_x64():
        found = jax.tree.map(np.asarray, solve(jnp.asarray(np.concatenate(list(batches.values())))))
    count = len(batches["random"])
    return {
        name: (a, jax.tree.map(lambda x, k=k: x[k * count : (k + 1) * count], found))
        for k, (name, a) in enumerate(batches.items())
    }


@pytest.fixture(scope="module", params=CASES, ids=lambda case: f"{case[0]}-{case[2].__name__}")
def solved(request, families):
    return solve_all(eig, families(*request.param))


@pytest.mark.slow
def test_residuals_against_the_original_matrix(solved, measure):
    for name, (a, (values, vectors, converged)) in solved.items():
        assert converged.all(), name
        assert values.dtype == vectors.dtype == np.result_type(a, np.complex64)
        assert measure.residual(a, values, vectors) <= 100, name
        np.testing.assert_allclose(np.linalg.norm(vectors, axis=1), 1, atol=10 * np.finfo(a.dtype).eps)


def test_values_match_lapack(solved, measure):
    for name in WELL_CONDITIONED:
        a, found = solved[name]
        expected = np.linalg.eigvals(a.astype(float))
        assert measure.distance(found.values, expected) < 1000 * np.finfo(a.dtype).eps, name


def test_scaling_does_not_cost_the_eigenvalues_their_digits(solved, measure):
    a, found = solved["badly scaled"]
    expected = np.linalg.eigvals(solved["random"][0].astype(float))
    assert measure.distance(found.values, expected) < 1000 * np.finfo(a.dtype).eps


def test_a_permuted_triangle_gives_its_diagonal_exactly(solved):
    a, found = solved["triangular"]
    np.testing.assert_array_equal(np.sort(found.values), np.sort(np.diagonal(a, axis1=1, axis2=2)))


@pytest.mark.slow
def test_pairs_are_exactly_conjugate_and_the_rest_exactly_real(solved):
    for name, (_, (values, vectors, _)) in solved.items():
        upper, lower, rows = values.imag > 0, values.imag < 0, vectors.mT
        np.testing.assert_array_equal(np.roll(upper, 1, axis=1), lower, name)
        np.testing.assert_array_equal(values[upper].conj(), values[lower], name)
        np.testing.assert_array_equal(rows[upper].conj(), rows[lower], name)
        assert not rows[~upper & ~lower].imag.any(), name
    a, found = solved["random"]
    np.testing.assert_array_equal((found.values.imag == 0).sum(1), (np.linalg.eigvals(a).imag == 0).sum(1))


def test_repeated_eigenvalues_get_independent_vectors(solved):
    for name in ("zero", "permutation"):
        assert np.linalg.cond(solved[name][1].vectors).max() < 1e3, name


@pytest.mark.slow
@pytest.mark.parametrize(("p", "count"), [(5, 50), (24, 2)])
def test_values_without_vectors(p, count, families, realizations, measure):
    batches = families(p, count) | {
        "low noise": realizations(p, count, 1e-5),
        "noisy": realizations(p, count, 0.5),
    }
    solved = solve_all(eigvals, batches)
    for name, (a, values) in solved.items():
        assert measure.backward(a, values) <= 100, name
        np.testing.assert_array_equal(np.sort(values), np.sort(values.conj()), name)
    for name in [*WELL_CONDITIONED, "badly scaled", "low noise", "noisy"]:
        a, values = solved[name]
        assert measure.distance(values, np.linalg.eigvals(a)) < 1e-11, name


@pytest.mark.slow
def test_neighbours_in_the_batch_change_nothing(families, x64):
    batch = np.concatenate(list(families(5, 50).values()))
    among_others = eig(jnp.asarray(batch))
    order = np.random.default_rng(0).permutation(len(batch))
    shuffled = batch[order]
    shuffled[::3, 1, 2], shuffled[1::30, 4, 4] = np.nan, np.inf
    finite = np.isfinite(shuffled).all(axis=(1, 2))
    values, vectors, converged = map(np.asarray, eig(jnp.asarray(shuffled)))
    np.testing.assert_array_equal(converged, finite)
    assert np.isnan(values[~finite]).all() and np.isnan(vectors[~finite]).all()
    ordinary = finite & (order < 50)
    np.testing.assert_allclose(values[ordinary], np.asarray(among_others.values)[order][ordinary], atol=1e-12)
    np.testing.assert_allclose(
        vectors[ordinary], np.asarray(among_others.vectors)[order][ordinary], atol=1e-11
    )


@pytest.mark.slow
def test_running_out_of_sweeps_is_reported(monkeypatch):
    monkeypatch.setattr(schur, "_SWEEPS_PER_ROW", 0)
    # No other test has order 11, so no graph with the usual limit is cached, and none is spoilt.
    values = eigvals(np.stack([np.roll(np.eye(11), 1, axis=0), np.diag(np.arange(11.0))]))
    assert np.isnan(values[0]).all()
    np.testing.assert_array_equal(np.sort(values[1]), np.arange(11))
