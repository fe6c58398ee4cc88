import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from koopjax import InputError
from koopjax._runtime.compiling import compiler_options
from koopjax.linalg import eig, eigvals
from koopjax.linalg._eigen import SOLVERS, eigenpairs, eigenvalues, faster_solver, lapack, similar

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.slow
@pytest.mark.parametrize(("p", "count"), [(4, 300), (7, 100), (48, 20)])
def test_aberth_solves_realizations_itself_and_passes_on_the_rest(
    p, count, families, realizations, measure, monkeypatch
):
    calls, by_lapack = [], lapack.eigenvalues

    def counted(matrices):
        jax.debug.callback(lambda: calls.append(1))
        return by_lapack(matrices)

    monkeypatch.setattr(lapack, "eigenvalues", counted)
    compiled = jax.jit(lambda a: similar.on_cpu(a))

    def solve(a):
        calls.clear()
        values = np.asarray(compiled(a))
        jax.effects_barrier()
        np.testing.assert_array_equal(np.sort(values), np.sort(values.conj()))
        return values

    hard = families(p, count)
    for a in (*(realizations(p, count, sigma) for sigma in (1e-6, 1e-3, 0.5)), hard["random"]):
        values, expected = solve(a), np.linalg.eigvals(a)
        assert 1 <= len(calls) <= 1 + count // 20
        assert measure.distance(values, expected) < 1e-11
        np.testing.assert_array_equal((values.imag == 0).sum(axis=1), (expected.imag == 0).sum(axis=1))

    # LAPACK's balancing breaks the bound on some families, and what is passed on is LAPACK's answer.
    mixed = np.random.default_rng(0).permutation(np.concatenate(list(hard.values())))[:count]
    for name, a in (hard | {"mixed": mixed}).items():
        values = solve(a)
        own = (values != np.asarray(by_lapack(a))).any(axis=1)
        if own.any():
            assert measure.backward(a[own][: 200 // p], values[own][: 200 // p]) <= 100, name
    assert measure.distance(solve(hard["badly scaled"]), np.linalg.eigvals(hard["random"])) < 1e-10


@pytest.mark.slow
def test_on_a_gpu_aberth_solves_realizations_itself_and_qr_the_rest(
    families, realizations, measure, monkeypatch
):
    calls, by_qr, p, count = [], similar.decompose, 5, 200

    def counted(matrices, **options):
        jax.debug.callback(lambda: calls.append(1))
        return by_qr(matrices, **options)

    monkeypatch.setattr(similar, "decompose", counted)
    compiled = jax.jit(similar.on_gpu, compiler_options=compiler_options("cpu", brief=True))
    for sigma in (1e-6, 1e-3, 0.5):
        a = realizations(p, count, sigma)
        values = np.asarray(compiled(a, np.linalg.eigvals(a.mean(axis=0)) + 0j, np.full(p, a.std(0).max())))
        assert measure.distance(values, np.linalg.eigvals(a)) < 1e-11
    jax.effects_barrier()
    assert not calls
    for name, a in families(p, count).items():
        values = np.asarray(compiled(a, np.zeros(p, complex), np.ones(p)))
        assert measure.backward(a, values) <= 100, name
    jax.effects_barrier()
    assert calls


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_failures_under_jit_shard_map_scan_and_vmap(solver, realizations, measure):
    devices = jax.devices()
    a = realizations(3, len(devices) * 2 * 2 * 8, 1e-2)
    a[0, 0, 0], a[11, 2, 1] = np.nan, -np.inf
    finite = np.isfinite(a).all(axis=(1, 2))

    def on_device(blocks):
        return lax.scan(
            lambda _, block: (None, jax.vmap(lambda m: eigenvalues(m, solver))(block)), None, blocks
        )[1]

    spec = PartitionSpec("device")
    run = jax.shard_map(
        on_device, mesh=Mesh(devices, "device"), in_specs=spec, out_specs=spec, check_vma=False
    )
    values = np.asarray(jax.jit(run)(a.reshape(-1, 2, 8, 3, 3))).reshape(-1, 3)
    assert np.isnan(values[~finite]).all()
    assert measure.distance(values[finite], np.linalg.eigvals(a[finite])) < 1e-12


def test_lapack_eigenpairs_report_failure(realizations, measure):
    a = realizations(3, 4, 1e-2)
    a[0, 1, 1] = np.inf
    values, vectors, converged = map(np.asarray, jax.jit(lambda a: eigenpairs(a, "lapack"))(a))
    assert converged.tolist() == [False, True, True, True]
    assert np.isnan(values[0]).all() and np.isnan(vectors[0]).all()
    assert measure.residual(a[1:], values[1:], vectors[1:]) <= 100


@pytest.mark.parametrize("solve", [eigvals, eig])
def test_lowers_for_cuda_with_no_library_call_and_full_precision(solve):
    matrices = jax.ShapeDtypeStruct((32, 6, 6), jnp.float32)
    text = jax.export.export(jax.jit(solve), platforms=["cuda"])(matrices).mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in line for line in products)


def test_choice_of_solver():
    for vectors in (False, True):
        assert {faster_solver(p, "gpu", vectors) for p in (1, 512)} == {"jax"}
        assert faster_solver(512, "cpu", vectors) == "lapack"
    assert faster_solver(8, "cpu") == faster_solver(8, "gpu") == "aberth"
    assert faster_solver(8, "gpu", vectors=True) == "jax"
    with pytest.raises(InputError, match="lapack"):
        eigenvalues(jnp.ones((1, 2, 2)), "lapak")
