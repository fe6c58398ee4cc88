"""Compiling once: what is reused, what never is, and what happens to an entry that fails."""

import dataclasses
import functools
import json
import subprocess
import sys
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from koopjax import RunError
from koopjax._runtime import cache, compiling, fingerprint, optimization
from koopjax._runtime.compiling import compile_function, forget_kernels, run_compiled
from koopjax._runtime.link import Cluster

ROW = np.arange(3.0)


def scale(factor, row):
    return {"scaled": factor * row}


def apply(function, row):
    return function(row)


@pytest.fixture
def steps(tmp_path, monkeypatch):
    """Turn the disk cache on, treat `scale` and `apply` as the package's own, and count the work."""
    counts = Counter()

    def count_calls(owner, name):
        original = getattr(owner, name)

        def counted(self, *arguments):
            counts[name.strip("_")] += 1
            return original(self, *arguments)

        monkeypatch.setattr(owner, name, counted)

    count_calls(compiling._Request, "lower")
    count_calls(compiling.Kernel, "_compile")
    own_name = fingerprint._own_name
    monkeypatch.setattr(
        fingerprint, "_own_name", lambda each: each.__name__ if each in (scale, apply) else own_name(each)
    )
    monkeypatch.setattr(fingerprint, "of_source", lambda: "source")
    monkeypatch.setattr(compiling, "_jax_cache_is_on", lambda: False)
    monkeypatch.setattr(cache, "_active", cache.DiskCache(tmp_path))
    forget_kernels()
    # JAX's own cache must not supply these small programs, however slowly a busy machine compiles them.
    threshold = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 1e9)
    yield counts
    jax.config.update("jax_persistent_cache_min_compile_time_secs", threshold)
    forget_kernels()


def as_a_later_process(function, static, row=ROW):
    forget_kernels()
    return run_compiled(function, static, (row,))


def test_a_program_is_made_once_for_its_static_arguments_and_shapes(steps):
    for factor, row in [(2, ROW), (2, ROW + 1), (3, ROW), (2, ROW[:2]), (2, ROW)]:
        result = run_compiled(scale, (factor,), (row,))["scaled"]
        np.testing.assert_array_equal(result, factor * row)
    assert result.dtype == np.float64
    assert steps == {"lower": 3, "compile": 3}


def test_a_stored_program_is_neither_traced_nor_compiled(steps):
    as_a_later_process(scale, (2,))
    forget_kernels()
    kernel = compile_function(scale, (2,), (jax.ShapeDtypeStruct((3,), np.float64),))
    assert kernel.output_shapes["scaled"].shape == (3,)
    np.testing.assert_array_equal(kernel(ROW)["scaled"], 2 * ROW)
    assert steps == {"lower": 1, "compile": 1}


@pytest.mark.parametrize(("part", "compilations"), [("of_source", 1), ("_processor", 2)])
def test_new_source_is_traced_again_and_a_new_processor_compiles(steps, monkeypatch, part, compilations):
    as_a_later_process(scale, (2,))
    monkeypatch.setattr(fingerprint, part, lambda: "another")
    as_a_later_process(scale, (2,))
    assert steps == {"lower": 2, "compile": compilations}


def test_a_users_function_never_gets_a_stale_program(steps):
    row = np.ones(5000)
    weights = np.arange(5000.0)

    def weighted(values):
        return values * weights

    for middle in (1.0, 2.0, 1.0):
        weights = weights.copy()
        weights[2500] = middle
        np.testing.assert_array_equal(as_a_later_process(apply, (weighted,), row), weights)
    assert steps == {"lower": 3, "compile": 2}


def test_a_program_that_calls_python_is_not_stored(steps):
    for shift in (1, 2):

        def shifted(row, shift=shift):
            return jax.pure_callback(lambda values: np.asarray(values) + shift, row, row)

        np.testing.assert_array_equal(as_a_later_process(apply, (shifted,), np.float32(0)), shift)
    assert steps["compile"] == 2


def test_entries_that_do_not_load_are_replaced(steps, monkeypatch):
    write = cache.DiskCache.write
    with monkeypatch.context() as patch:
        patch.setattr(cache.DiskCache, "write", lambda self, key, content: write(self, key, content[:-9]))
        as_a_later_process(scale, (2,))
    for _ in range(2):
        np.testing.assert_array_equal(as_a_later_process(scale, (2,))["scaled"], 2 * ROW)
    assert steps == {"lower": 2, "compile": 2}


def test_an_entry_that_loads_but_does_not_run_is_replaced(steps, monkeypatch):
    def broken(*_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function not found")

    as_a_later_process(scale, (2,))
    monkeypatch.setattr(compiling.serialize_executable, "deserialize_and_load", lambda *_: broken)
    np.testing.assert_array_equal(as_a_later_process(scale, (2,))["scaled"], 2 * ROW)
    assert steps["compile"] == 2


def test_a_failed_compilation_is_tried_again(steps, monkeypatch):
    def exhausted(_):
        raise MemoryError

    with monkeypatch.context() as patch:
        patch.setattr(compiling.Kernel, "_compile", exhausted)
        with pytest.raises(RunError, match="out of memory"):
            run_compiled(scale, (2,), (ROW,))
    np.testing.assert_array_equal(run_compiled(scale, (2,), (ROW,))["scaled"], 2 * ROW)


def test_only_brief_work_goes_unoptimized(monkeypatch):
    monkeypatch.setattr(optimization, "_limits", optimization.BriefWork(single=100, chunks=10))
    cases = [(99, False), (100, False), (9, True), (99, True)]
    kernels = [compile_function(scale, (5,), (ROW,), work=work, chunk=chunk) for work, chunk in cases]
    assert [kernel._request.brief for kernel in kernels] == [True, False, True, False]
    assert compiling.compiler_options("cpu", brief=True)["xla_backend_optimization_level"] == 0


def test_fingerprints_tell_plain_values_apart():
    cluster = Cluster("a", 1, 2, 0)
    values = [1, 1.0, True, "1", (1,), [1], None, np.float32(1), np.dtype("f4"), frozenset([1]), cluster]
    values += [
        dataclasses.replace(cluster, gpus=(0,)),
        jax.tree.structure({"a": 0}),
        jax.tree.structure({"b": 0}),
    ]
    assert len({fingerprint.of_value(value) for value in values}) == len(values)


def test_foreign_code_has_no_fingerprint():
    class Derived(Cluster):
        pass

    disguised = functools.wraps(compiling.replicated)(lambda devices: None)
    for value in (scale, jnp.sin, disguised, Derived("a", 1, 2, 0), Cluster(scale, 1, 2, 0), object()):
        with pytest.raises(fingerprint.NoFingerprint):
            fingerprint.of_value((1, value))


def test_source_that_changed_after_the_import_has_no_fingerprint(monkeypatch):
    monkeypatch.setattr(fingerprint, "_IMPORT_TIME", float("inf"))
    assert len(fingerprint.of_source()) == 64
    monkeypatch.setattr(fingerprint, "_IMPORT_TIME", 0.0)
    with pytest.raises(fingerprint.NoFingerprint):
        fingerprint.of_source()


PROCESS = """
import json, jax, koopjax, numpy as np
from koopjax._runtime import cache, compiling, optimization
cache.enable_cache()
optimization.set_brief_work(optimization.BriefWork(1e9, 1e9))
made = []
for owner, name in [(compiling._Request, "lower"), (compiling.Kernel, "_compile")]:
    setattr(owner, name, lambda self, step=getattr(owner, name): made.append(1) or step(self))
values = np.random.default_rng(0).normal(size=(200, 2)).cumsum(axis=0)
result = koopjax.validate(values, 0.05, samples=200, delays=3, rank=0.99)
print(json.dumps([len(made), result.empirical.variance.tolist()]))
"""


@pytest.mark.slow
def test_a_second_process_gives_the_same_bits_without_tracing_or_compiling(environment, tmp_path):
    def run():
        variables = environment | {"XDG_CACHE_HOME": str(tmp_path)}
        return json.loads(subprocess.check_output([sys.executable, "-c", PROCESS], env=variables))

    first_steps, first_variances = run()
    assert first_steps >= 4
    assert run() == [0, first_variances]
