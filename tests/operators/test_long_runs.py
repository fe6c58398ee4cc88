import numpy as np
import pytest
from reference import PAPER_SIGMA, critical, ringdown

import koopjax

VALUES = ringdown()


def run(**options):
    return koopjax.validate(VALUES, **{"sigma": 0.1, "samples": 9000, "eigensolver": "lapack"} | options)


def stop_after(count):
    def progress(done, _):
        if done >= count:
            raise KeyboardInterrupt

    return progress


def assert_same(found, expected):
    for field in ("mean", "variance", "kurtosis"):
        np.testing.assert_allclose(getattr(found.empirical, field), getattr(expected.empirical, field), 1e-10)
    np.testing.assert_allclose(
        found.eigenvalues.empirical.variance, expected.eigenvalues.empirical.variance, 1e-9
    )


@pytest.mark.slow
def test_a_run_stops_at_the_wanted_precision():
    result = run(samples=None, precision=0.01)
    assert result.empirical.variance_error.max() <= 0.01
    # A normal variable needs 2/0.01² draws, and the check comes every 19%.
    assert 19_000 < result.samples < 27_000
    counts, errors = np.log(result.convergence.T)
    assert np.polyfit(counts, errors, 1)[0] == pytest.approx(-0.5, abs=0.05)
    assert run(samples=None, precision=0.01, memory="3MB").samples == result.samples


def test_a_cap_that_is_reached_first_is_reported():
    result = run(samples=3000, precision=0.001)
    assert result.samples == 3000
    assert any("was not reached" in warning for warning in result.warnings)


def test_an_interrupted_run_resumes_and_a_finished_one_extends(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path, progress=stop_after(3000))
    seen = []
    resumed = run(checkpoint=tmp_path, progress=lambda done, _: seen.append(done))
    assert min(seen) > 3000
    assert_same(resumed, run())

    extended, whole = run(checkpoint=tmp_path, samples=15_000), run(samples=15_000)
    assert "9,000 realizations came from the checkpoint." in extended.notes
    assert_same(extended, whole)
    np.testing.assert_allclose(extended.draws, whole.draws, rtol=1e-12)
    with pytest.raises(koopjax.InputError, match="already holds 15,000"):
        run(checkpoint=tmp_path)


def test_a_sweep_resumes_within_a_level(tmp_path):
    def sweep(**options):
        return koopjax.sweep(VALUES, 0.1, scales=[0.1, 1, 2], samples=5000, eigensolver="lapack", **options)

    with pytest.raises(KeyboardInterrupt):
        sweep(checkpoint=tmp_path, progress=stop_after(6000))
    resumed = sweep(checkpoint=tmp_path)
    assert any("came from the checkpoint" in note for note in resumed.notes)
    assert_same(resumed, sweep())


@pytest.mark.parametrize("change", [{"sigma": 0.2}, {"seed": 1}, {"dt": 0.1}])
def test_another_study_is_refused_unless_it_may_overwrite(tmp_path, change):
    run(checkpoint=tmp_path, samples=500)
    before = (tmp_path / "checkpoint.npz").read_bytes()
    with pytest.raises(koopjax.InputError, match=f"differs in its {next(iter(change))}"):
        run(checkpoint=tmp_path, **change)
    assert (tmp_path / "checkpoint.npz").read_bytes() == before
    assert_same(run(checkpoint=tmp_path, overwrite=True, **change), run(**change))


def test_a_damaged_checkpoint_never_changes_the_answer(tmp_path):
    expected, path = run(checkpoint=tmp_path, samples=20), tmp_path / "checkpoint.npz"
    good, rng = path.read_bytes(), np.random.default_rng(0)
    damaged = [b"", b"text", good[: len(good) // 2]]
    # The last bytes are the archive's directory, which has no checksum.
    for position in [*rng.integers(len(good), size=60), *(len(good) - rng.integers(1, 1000, size=150))]:
        flipped = bytearray(good)
        flipped[position] ^= 1 << rng.integers(8)
        damaged.append(bytes(flipped))
    messages = []
    for content in damaged:
        path.write_bytes(content)
        try:
            found = run(checkpoint=tmp_path, samples=20)
        except koopjax.InputError as error:
            messages.append(str(error))
            assert path.read_bytes() == content
        else:
            assert_same(found, expected)
            np.testing.assert_array_equal(found.draws, expected.draws)
    assert len(messages) > 50
    assert all("is damaged" in message for message in messages)


def assert_float32_matches(record, sigmas, samples, **options):
    for sigma in sigmas:
        narrow, wide = (
            koopjax.validate(record, sigma, samples=samples, dtype=dtype, **options)
            for dtype in ("float32", "float64")
        )
        assert narrow.failed == 0
        assert not any("float32" in warning for warning in narrow.warnings)
        # Both use the same draws, so they must agree within one standard error, not several.
        excess = np.abs(narrow.empirical.variance / wide.empirical.variance - 1)
        assert (excess < wide.empirical.variance_error).all()
        assert np.abs(narrow.empirical.bias - wide.empirical.bias).max() < samples**-0.5
        spreads = narrow.eigenvalues.empirical.variance / wide.eigenvalues.empirical.variance
        error = np.sqrt((wide.eigenvalues.kurtosis.max(axis=1) - 1) / samples)
        assert (np.abs(spreads - 1) < critical(spreads.size) * error).all()


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["compressed", "direct"])
def test_float32_matches_float64_on_three_bus(three_bus, sampler):
    assert_float32_matches(three_bus, [1e-6, 1e-3, PAPER_SIGMA], 4000, sampler=sampler, eigensolver="lapack")


@pytest.mark.slow
def test_float32_matches_float64_on_isone(isone):
    assert_float32_matches(isone, [None], 2000, eigensolver="lapack")


@pytest.mark.slow
def test_float32_resolves_eigenvalues_that_crowd_below_its_own_resolution(isone):
    # Two eigenvalues 1e-9 apart, which noise moves by less than float32 can show.
    values = np.exp(np.outer(np.arange(301), [-0.01, -0.01 - 1e-9, -0.05]))
    assert_float32_matches([values, values * [1, -1, 2]], [1e-9], 200)
    assert_float32_matches(isone.values[:161, [3, 10, 20]], [1e-2], 200, dictionary="quadratic")


@pytest.mark.slow
def test_float32_warns_where_it_cannot_resolve_the_spread():
    result = koopjax.validate(VALUES, 1e-45, samples=200, dtype="float32", noise="independent")
    assert any("float32 rounding" in warning for warning in result.warnings)
